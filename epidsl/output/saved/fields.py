"""Reading the parts of a JSON object that may be damaged, and packing long arrays into one."""

import base64
import math
import sys
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from epidsl.numeric.evaluation.arrays import Array

# zlib packs a thousand bytes into one, so a small file could otherwise fill the memory.
_PACKED_IN_ANY_FILE = 20_000_000  # numbers: more than the values and penalties of the largest grid
_PACKED_PER_BYTE = 2  # a point of a path takes five bytes or more, and has at most eight numbers between
_MOST_PACKED = 100_000_000
_DEEPEST_NOTE = 8  # settings are nested two deep


class Damaged(Exception):
    """Says which part of a saved result is wrong, and how."""


class TooLarge(Exception):
    """Says that a saved result would take more memory than any of its size that epidsl writes."""


class Allowance:
    """How many more numbers may be unpacked from one file."""

    def __init__(self, file_size: int) -> None:
        self.left = self._total = min(_PACKED_IN_ANY_FILE + _PACKED_PER_BYTE * file_size, _MOST_PACKED)

    def require(self, count: int) -> None:
        if count > self.left:
            raise TooLarge(f"it unpacks to more than {self._total:,} numbers")

    def take(self, count: int) -> None:
        self.require(count)
        self.left -= count


class Field:
    """A JSON value with its place in the file. Each reader raises `Damaged` if it is of another kind."""

    def __init__(self, value: Any, allowance: Allowance, place: str = "") -> None:
        self.value, self.allowance, self._place = value, allowance, place

    def __getitem__(self, key: str) -> "Field":
        """A missing key reads as null."""
        return Field(
            self._as(dict, "an object").get(key), self.allowance, f"{self._place}.{key}".removeprefix(".")
        )

    @property
    def is_null(self) -> bool:
        return self.value is None

    def entries(self) -> Iterator[tuple[str, "Field"]]:
        keys = {} if self.is_null else self._as(dict, "an object")
        return ((key, self[key]) for key in keys)

    def items(self) -> Iterator["Field"]:
        """Return them one at a time, since a field takes a hundred times the memory of a short value."""
        values = [] if self.is_null else self._as(list, "a list")
        return (Field(value, self.allowance, f"{self._place}[{index}]") for index, value in enumerate(values))

    def text(self, default: str | None = None) -> str:
        return default if self.is_null and default is not None else self._as(str, "text")

    def choice(self, known: Collection[str], default: str | None = None) -> Any:
        self.require(self.text(default) in known, f"one of {', '.join(known)}")
        return self.text(default)

    def number(self, default: float | None = None) -> float:
        if self.is_null and default is not None:
            return default
        self.require(type(self.value) in (int, float) and abs(self.value) <= sys.float_info.max, "a number")
        return float(self.value)

    def number_or_none(self) -> float | None:
        return None if self.is_null else self.number()

    def whole(self, default: int | None = None, most: int = 10**7) -> int:
        number = self.number(default)
        self.require(number == int(number) and 0 <= number <= most, f"a whole number from 0 to {most}")
        return int(number)

    def array(self, *shape: int) -> Array:
        """From nested lists, in which null is NaN, or from `packed` text. Without a shape it is flat."""
        try:
            if isinstance(self.value, str):
                values = _unpacked(self.value, math.prod(shape) if shape else None, self.allowance)
                values = values.reshape(shape or -1)
            else:
                values = np.array(self._as(list, "a list of numbers"), float)
        except (ValueError, TypeError, OverflowError, zlib.error):
            raise Damaged(f"'{self._place}' does not hold the numbers that it should") from None
        wanted = shape or (len(values),)
        self.require(values.shape == wanted, f"{' by '.join(map(str, wanted))} numbers")
        return values

    def listed(self, *length: int) -> list[float]:
        numbers: list[float] = self.plain().array(*length).tolist()
        return numbers

    def plain(self) -> "Field":
        """Return this list, which may not be packed since it is copied many times over."""
        self._as(list, "a list of numbers")
        return self

    def note(self, depth: int = 0) -> Any:
        """Return a value of any kind, which is only handed on, provided that it is shallow."""
        self.require(depth <= _DEEPEST_NOTE, "less deeply nested")
        if isinstance(self.value, dict):
            return {key: part.note(depth + 1) for key, part in self.entries()}
        return [part.note(depth + 1) for part in self.items()] if isinstance(self.value, list) else self.value

    def increasing(self, fewest: int = 0) -> Array:
        values = self.array()
        is_sound = len(values) >= fewest and np.isfinite(values).all() and (values[1:] >= values[:-1]).all()
        self.require(bool(is_sound), "increasing numbers")
        return values

    def require(self, holds: bool, kind: str) -> None:
        if not holds:
            raise self.damage(kind)

    def damage(self, kind: str) -> Damaged:
        return Damaged(f"'{self._place}' " + ("is missing" if self.is_null else f"should be {kind}"))

    def _as(self, kind: type, name: str) -> Any:
        self.require(isinstance(self.value, kind), name)
        return self.value


def packed(values: Array) -> str:
    """Exact, and under half the size of a list."""
    return base64.b64encode(zlib.compress(np.asarray(values, "<f8").tobytes(), 1)).decode()


def _unpacked(text: str, count: int | None, allowance: Allowance) -> Array:
    """Return the `count` numbers in `text`, or all of them. Their size is known before any is kept."""
    allowance.require(count or 0)
    content, size = base64.b64decode(text, validate=True), 0
    for chunk in _chunks(content):
        size += len(chunk)
        allowance.require(size // 8)
    if count is not None and size != 8 * count:
        raise ValueError("another size")
    allowance.take(size // 8)
    unpacked = bytearray()
    for chunk in _chunks(content):
        unpacked += chunk
    return np.frombuffer(unpacked, "<f8").astype(float, copy=False)


def _chunks(content: bytes) -> Iterator[bytes]:
    stream, step = zlib.decompressobj(), 4096  # which unpacks to 4 MB at most
    for start in range(0, len(content), step):
        yield stream.decompress(content[start : start + step])
        if stream.eof:
            return
    raise ValueError("cut short")
