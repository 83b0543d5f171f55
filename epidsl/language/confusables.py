"""Confusables are characters that only look like those that the grammar knows, or cannot be seen."""

import re
import unicodedata
from collections.abc import Sequence

_INVISIBLE = (
    "\u00ad\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u202d\u202e"
    "\u2060\u2061\u2066\u2067\u2068\u2069\ufe0e\ufe0f\ufeff"
)
# Text in the Symbol font leaves Word and PDF files as code points from U+F000.
_SYMBOL_FONT = {
    **{sign: sign for sign in "0123456789()[]+-*/=<>.,"},
    **dict(zip("abcdefghijklmnpqrstuwxyz", "αβχδεφγηιφκλμνπθρστυωξψζ", strict=True)),
    **dict(zip("DFGLPQSWXY\xa2\xa3\xae\xb3\xb4\xd7\xe0", "ΔΦΓΛΠΘΣΩΞΨ′≤→≥×·→", strict=True)),
}
_CONFUSABLES = {
    **dict.fromkeys(_INVISIBLE, ""),
    **{chr(0xFEE0 + code): chr(code) for code in range(ord("#"), ord("~") + 1)},  # full-width forms
    **{chr(0xF000 + ord(key)): sign for key, sign in _SYMBOL_FONT.items()},
    **dict(zip("∆ɑɣɛɸˆ´ʹʼ∶\u037e\u2062", "Δαγεφ^''':;*", strict=True)),
    "∞": " inf ",
    "∈": " in ",
}
_ANY_CONFUSABLE = re.compile(f"[{''.join(_CONFUSABLES)}]")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_LOOKS_LATIN = str.maketrans("АВЕКМНОРСТХІЅаеорсухіѕ", "ABEKMHOPCTXISaeopcyxis")
_SPELLED_LOOKS_LATIN = {
    "ß": "beta",
    "Epsilon": "E",
    "Iota": "I",
    "Kappa": "K",
    "Nu": "N",
    "Alpha": "A",
    "Tau": "T",
}


def without_confusables(line: str) -> tuple[str, Sequence[int]]:
    """Return the line as the grammar reads it, and where each of its characters was typed."""
    if line.isascii() or not _ANY_CONFUSABLE.search(line):
        return line, range(len(line))
    parts = [_CONFUSABLES.get(letter, letter) for letter in line]
    return "".join(parts), [place for place, part in enumerate(parts) for _ in part]


def with_plain_spaces(text: str) -> str:
    """Return the text with no-break and thin spaces as ordinary ones."""
    return text if text.isascii() else _ODD_SPACE.sub(" ", text)


def look_alike(name: str) -> str:
    """Return what a name seems to be. Other alphabets' letters are not read so, as they may be meant."""
    return _SPELLED_LOOKS_LATIN.get(name) or name.translate(_LOOKS_LATIN)


def foreign_letter(typed: str) -> str:
    """Return the first letter that is not ASCII, by its Unicode name."""
    letter = next((letter for letter in typed if not letter.isascii()), "")
    return letter and unicodedata.name(letter, "").lower()
