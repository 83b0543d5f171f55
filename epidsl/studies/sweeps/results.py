"""What is kept of one point of a sweep. It is plain data, for it crosses processes and goes to disk."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from epidsl.numeric.evaluation.arrays import Array

_PATH_ERROR = 5e-4  # of a path's range
_MOST_TIMES = 400


@dataclass(frozen=True)
class Row:
    status: str
    values: dict[str, float | None] = field(default_factory=dict)
    reason: str = ""
    warnings: str = ""
    stability: str = ""
    kind: str = ""  # steady states of different kinds never lie on one branch
    errors: dict[str, float | None] = field(default_factory=dict)  # of the reports among the `values`


@dataclass(frozen=True)
class Sketch:
    """Paths at just enough times to be drawn, packed small because a sweep holds thousands."""

    names: list[str]
    packed: str

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, t: Array, paths: Mapping[str, Array]) -> Self:
        rows = np.array([t, *paths.values()])
        kept = rows[:, _telling_times(t, np.nan_to_num(rows[1:], posinf=0, neginf=0))]
        return cls(list(paths), base64.b64encode(kept.astype("<f4").tobytes()).decode())

    def unpacked(self) -> tuple[Array, dict[str, Array]]:
        t, *rows = np.frombuffer(base64.b64decode(self.packed), "<f4").reshape(len(self.names) + 1, -1)
        return t.astype(float), {name: row.astype(float) for name, row in zip(self.names, rows, strict=True)}


@dataclass(frozen=True)
class Result:
    """One row, or one for each steady state. An `accident` says nothing of the point, so it is not saved."""

    rows: list[Row]
    drawn: dict[str, float] = field(default_factory=dict)
    sketch: Sketch | None = None
    accident: bool = False
    link: str = "none"  # as a solver's: how it stands to the point before

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """Invert `dataclasses.asdict`. Other data raise ValueError, TypeError or KeyError."""
        rows, drawn = [Row(**row) for row in data["rows"]], data["drawn"]
        sketch = None if data["sketch"] is None else Sketch(**data["sketch"])
        texts = [x for row in rows for x in (row.status, row.reason, row.warnings, row.stability, row.kind)]
        if sketch:
            t, _ = sketch.unpacked()
            if not (len(t) and np.isfinite(t).all() and isinstance(sketch.names, list)):
                raise ValueError("the sketch has no times")
            texts += sketch.names
        tables = [drawn, *(table for row in rows for table in (row.values, row.errors))]
        if not (rows and all(isinstance(text, str) for text in texts) and all(map(_are_numbers, tables))):
            raise ValueError("these are not the fields of a result")
        return cls(rows, drawn, sketch)

    @classmethod
    def lost(cls, reason: str) -> Self:
        return cls([Row("failed", reason=reason)], accident=True)


def _are_numbers(table: object) -> bool:
    return isinstance(table, dict) and all(
        isinstance(x, float | None) or (type(x) is int and abs(x) < 2**53) for x in table.values()
    )


def _telling_times(t: Array, rows: Array) -> np.ndarray:
    """Indices between which every row is nearly straight: each stretch is split where it bends most."""
    sizes = np.maximum(np.ptp(rows, axis=1), 1e-4 * abs(rows).max(axis=1)) + 1e-300
    kept = np.unique([0, len(t) - 1])
    while 1 < len(kept) < _MOST_TIMES:
        straight = np.array([np.interp(t, t[kept], row[kept]) for row in rows])
        errors = (abs(rows - straight) / sizes[:, None]).max(axis=0)
        stretches = np.repeat(np.arange(len(kept) - 1), np.diff(kept))
        is_worst = errors[:-1] == np.maximum.reduceat(errors[:-1], kept[:-1])[stretches]
        worst = np.flatnonzero(is_worst & (errors[:-1] > _PATH_ERROR))
        if not len(worst):
            break
        kept = np.sort(np.append(kept, worst[np.diff(stretches[worst], prepend=-1) > 0]))
    return kept
