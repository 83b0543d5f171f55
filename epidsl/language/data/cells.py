"""The number in a cell, under either decimal mark."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "..", "..."}

_CONFUSABLES = str.maketrans({"−": "-", "–": "-", "’": "'", **dict.fromkeys("$€£¥", "")})
_NUMBERS = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d{{1,4}}))? ?(?P<percent>%?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


class Cell(NamedTuple):
    text: str
    line: int


@lru_cache(maxsize=1 << 14)  # a cell is read several times while its table is made out
def readings(text: str) -> Mapping[str, float]:
    """Return the value under each decimal mark that makes `text` a number. `1,234` has two, and `0,5` one."""
    if not text.isascii():
        # Only spaces and wide digits are made plain: the superscript in 10² is no digit.
        text = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or c >= "\uff00" else c for c in text)
    text = text.translate(_CONFUSABLES).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    found = {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text):
            whole = match["whole"].replace(match["gap"] or " ", "")
            power = int(match["power"] or 0) - 2 * len(match["percent"])
            found[mark] = float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{power}")
    return found


def label_key(text: str) -> str:
    """Return a key that is equal for labels that differ in letter case, accents, spaces or punctuation."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", text).casefold() if letter.isalnum())
