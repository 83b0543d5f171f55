"""From a file as it was saved to lines of text, and from a name as it was typed to its one spelling."""

import codecs
import re
import unicodedata
from pathlib import Path

from epidsl.model.diagnostics import Source, refusal

LARGEST_FILE = 1_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAVE_AS_TEXT = "save it as plain text, in UTF-8"


def read_text(path: Path, asked_at: Source, largest: int = LARGEST_FILE) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise refusal(f"cannot read '{path}': {error.strerror}", asked_at) from None
    _check_size(len(data), str(path), largest)
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise refusal("this is not a text file", Source(str(path)), _SAVE_AS_TEXT) from None
    return "\n".join(map(_decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines()))


def split_lines(text: str, file: str, largest: int = LARGEST_FILE) -> list[str]:
    _check_size(len(text), file, largest)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text or text.startswith("{\\rtf"):
        raise refusal("this is not a text file", Source(file), _SAVE_AS_TEXT)
    printable = text.encode(errors="replace").decode()
    return re.split("\r{0,2}\n|[\r\x85\u2028\u2029]", printable)


def spelled_out(name: str) -> str:
    """`β₁` as `beta1`."""
    return name if name.isascii() else "".join(map(_spelling, unicodedata.normalize("NFKC", name)))


def _spelling(letter: str) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(letter, ""))
    if not greek:
        return letter
    word = greek[2].lower().replace("lamda", "lambda")
    return word if greek[1] == "SMALL" else word.capitalize()


def _check_size(size: int, file: str, largest: int) -> None:
    if size > largest:
        raise refusal(f"the file is too large: it may have {largest:,} bytes", Source(file))


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_line(line: bytes) -> str:
    """By the line, since a UTF-8 file may have had a line added in a Windows editor."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")
