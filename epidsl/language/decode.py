"""From a file as it was saved to lines of text, and from a name as it was typed to its one spelling."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from epidsl.language.inputs import open_input
from epidsl.model.diagnostics import Source, refusal

LARGEST_FILE = 1_000_000  # far beyond what anyone writes, so a larger file is taken for a mistake

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A byte that is not UTF-8 is held as a surrogate. 0xD7 and 0xF7 are signs in the Western code page.
_LETTER = "[\udcc0-\udcd6\udcd8-\udcf6\udcf8-\udcff]"
_UNDECODED = re.compile("(?<![^\0-\x7f])[^\0-\x7f]*?[\udc80-\udcff][^\0-\x7f]*")
_SAVE_AS_TEXT = "save it as plain text, in UTF-8"


def read_text(path: Path, asked_at: Source, largest: int = LARGEST_FILE) -> str:
    try:
        with open_input(path, asked_at) as file:
            size = os.fstat(file.fileno()).st_size
            _check_size(size, str(path), largest)
            data = file.read((size or largest) + 1)  # a pipe has no size
            if 0 < size < len(data):  # it is still being written
                data += file.read(largest + 1 - len(data))
    except OSError as error:
        raise refusal(f"cannot read '{path}': {error.strerror}", asked_at) from None
    _check_size(len(data), str(path), largest)
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise refusal("this is not a text file", Source(str(path)), _SAVE_AS_TEXT) from None
    return _from_code_page(data)


def split_lines(text: str, file: str, largest: int = LARGEST_FILE) -> list[str]:
    _check_size(len(text), file, largest)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text or text.startswith("{\\rtf"):
        raise refusal("this is not a text file", Source(file), _SAVE_AS_TEXT)
    printable = text.encode(errors="replace").decode()
    return re.split("\r{0,2}\n|[\r\v\x85\u2028\u2029]", printable)


def spelled_out(name: str) -> str:
    """Return a name in plain letters and digits, such as `beta1` for `β₁`."""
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
    if max(even, odd) > max(len(data) / 20, 3 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(data: bytes) -> str:
    """What is sound UTF-8 stays, since such a file may have been added to in a Windows editor."""
    lines = [line.decode(errors="surrogateescape") for line in data.splitlines()]
    page = _code_page("\n".join(line for line in lines if _UNDECODED.search(line)))

    def decoded(run: re.Match[str]) -> str:
        return run[0].encode(errors="surrogateescape").decode(page, errors="replace")

    return "\n".join(_UNDECODED.sub(decoded, line) for line in lines)


def _code_page(text: str) -> str:
    """Western letters with accents stand among plain ones. Greek and Cyrillic fill whole words."""
    western = re.findall(f"[A-Za-z]{_LETTER}|{_LETTER}[a-z]{{3}}", text)
    code = re.sub('"[^"\n]*"|#.*', "", text)
    symbols = re.findall(f"(?<![A-Za-z]){_LETTER}(?![a-z]{{3}})", code)
    words = re.findall(f"(?<![A-Za-z]){_LETTER}{{3,}}", text)
    if len(symbols) + len(words) <= len(western):
        return "cp1252"
    # These bytes are common letters in Cyrillic, and in Greek rare or none.
    letters = "".join(words)
    return "cp1251" if 20 * sum(map(letters.count, "\udce0\udcff")) > len(letters) else "cp1253"
