"""Reading the parts of a JSON object that may be damaged, and packing long arrays into one."""

import base64
import math
import sys
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from epidsl.numeric.evaluation.arrays import Array

_MOST_PACKED = 100_000_000


class Damaged(Exception):
    """Says which part of a saved result is wrong, and how."""


class Field:
    """A JSON value with its place in the file. Each reader raises `Damaged` if it is of another kind."""

    def __init__(self, value: Any, place: str = "") -> None:
        self.value, self._place = value, place

    def __getitem__(self, key: str) -> "Field":
        """A missing key reads as null."""
        return Field(self._as(dict, "an object").get(key), f"{self._place}.{key}".removeprefix("."))

    @property
    def is_null(self) -> bool:
        return self.value is None

    def entries(self) -> list[tuple[str, "Field"]]:
        return [] if self.is_null else [(key, self[key]) for key in self._as(dict, "an object")]

    def items(self) -> list["Field"]:
        values = [] if self.is_null else self._as(list, "a list")
        return [Field(value, f"{self._place}[{index}]") for index, value in enumerate(values)]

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
                values = _unpacked(self.value, math.prod(shape) if shape else _MOST_PACKED)
                values = values.reshape(shape or -1)
            else:
                values = np.array(self._as(list, "a list of numbers"), float)
        except (ValueError, TypeError, OverflowError, zlib.error):
            raise Damaged(f"'{self._place}' does not hold the numbers that it should") from None
        wanted = shape or (len(values),)
        self.require(values.shape == wanted, f"{' by '.join(map(str, wanted))} numbers")
        return values

    def increasing(self, fewest: int = 0) -> Array:
        values = self.array()
        is_sound = len(values) >= fewest and np.isfinite(values).all() and (np.diff(values) >= 0).all()
        self.require(bool(is_sound), "increasing numbers")
        return values

    def require(self, holds: bool, kind: str) -> None:
        if not holds:
            raise Damaged(f"'{self._place}' " + ("is missing" if self.is_null else f"should be {kind}"))

    def _as(self, kind: type, name: str) -> Any:
        self.require(isinstance(self.value, kind), name)
        return self.value


def packed(values: Array) -> str:
    """Exact, and under half the size of a list."""
    return base64.b64encode(zlib.compress(np.asarray(values, "<f8").tobytes(), 1)).decode()


def _unpacked(text: str, most: int) -> Array:
    stream = zlib.decompressobj()
    content = stream.decompress(base64.b64decode(text, validate=True), 8 * min(most, _MOST_PACKED) + 1)
    if not stream.eof:
        raise ValueError("too long, or cut short")
    return np.frombuffer(content, "<f8").astype(float)
