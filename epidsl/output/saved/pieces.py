"""A run's paths between its points, as cubic pieces that need no solver to be read."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.documents import Document
from epidsl.output.saved.fields import Field, packed

# How far across a piece its values are taken. None is at its end, where a control may jump.
_NODES = (0.0, 0.3, 0.65, 0.95)
_TRIALS = (0.12, 0.5, 0.999)
_CLOSE = 1e-7  # of a path's largest value
_MOST_HALVINGS = 16
_NOISE = 1e-9


@dataclass(frozen=True)
class Pieces:
    """A sampler. Each table has a row for each piece between `edges`, and a column for each of `nodes`."""

    edges: Array
    nodes: tuple[float, ...]
    tables: Mapping[str, Array]
    last: Mapping[str, float]
    later: Mapping[str, float] | None = None  # where the run goes on for ever: NaN unless a path has settled

    @classmethod
    def joining(cls, t: Array, paths: Mapping[str, Array], is_discrete: bool) -> "Pieces":
        """Steps or straight lines between the points."""
        nodes = (0.0,) if is_discrete else (0.0, 1.0)
        tables = {name: np.column_stack([x[:-1], x[1:]])[:, : len(nodes)] for name, x in paths.items()}
        return cls(t, nodes, tables, {name: path[-1] for name, path in paths.items()})

    def __call__(self, times: Array) -> dict[str, Array]:
        if len(self.nodes) == 1:
            times = np.floor(times + _NOISE)
        start, end = self.edges[[0, -1]]
        is_later = times > end * (1 + _NOISE)
        if (times < start).any() or (self.later is None and is_later.any()):
            raise ValueError(
                f"times must lie between {start:g} and {'infinity' if self.later else f'{end:g}'}"
            )
        inside = times < end
        piece = np.searchsorted(self.edges, times[inside], "right") - 1
        share = (times[inside] - self.edges[piece]) / np.diff(self.edges)[piece]
        weights = _weights(self.nodes, share)
        paths = {}
        for name, table in self.tables.items():
            paths[name] = np.where(is_later, (self.later or self.last)[name], self.last[name])
            with np.errstate(invalid="ignore"):
                between = _within_plateaus((weights * table[piece]).sum(axis=1), table)
            paths[name][inside] = np.where(share == 0, table[piece, 0], between)
        return paths


def between_data(outcome: Outcome) -> Document:
    """What a reader needs beyond `t` and `paths` to give the same `at`."""
    assert outcome.sampler is not None
    data: Document = {"later": _later(outcome.sampler, outcome.t[-1])}
    if outcome.model.clock == "discrete" or len(outcome.t) < 2:
        return data
    pieces = outcome.sampler if isinstance(outcome.sampler, Pieces) else _fitted(outcome)
    tables = {name: packed(table) for name, table in pieces.tables.items()}
    return data | {"edges": packed(pieces.edges), "nodes": pieces.nodes, "paths": tables}


def read_pieces(saved: Field, t: Array, paths: Mapping[str, Array], is_discrete: bool) -> Pieces:
    if saved.is_null:
        return Pieces.joining(t, paths, is_discrete)
    later = None if saved["later"].is_null else {n: saved["later"][n].number(math.nan) for n in paths}
    if saved["edges"].is_null:
        return replace(Pieces.joining(t, paths, is_discrete), later=later)
    edges, nodes = saved["edges"].increasing(2), tuple(saved["nodes"].listed())
    are_fractions = all(0 <= node <= 1 for node in nodes)
    saved["nodes"].require(
        are_fractions and 2 <= len(set(nodes)) == len(nodes) <= 16, "a few distinct fractions"
    )
    saved.allowance.require(len(paths) * (len(edges) - 1) * len(nodes))
    saved["edges"].require(edges[0] == t[0] and edges[-1] == t[-1], "times from the first of 't' to its last")
    tables = {name: saved["paths"][name].array(len(edges) - 1, len(nodes)) for name in paths}
    return Pieces(edges, nodes, tables, {name: path[-1] for name, path in paths.items()}, later)


def _later(sampler: Callable[[Array], Mapping[str, Array]], end: float) -> dict[str, float] | None:
    try:
        return {name: float(path[0]) for name, path in sampler(np.array([2 * end + 1])).items()}
    except ValueError:
        return None


@np.errstate(all="ignore")
def _fitted(outcome: Outcome) -> Pieces:
    """Pieces with a kink or a jump inside are halved, the worst first, until their number has doubled."""
    sampler, names = outcome.sampler, list(outcome.paths)
    assert sampler is not None
    sizes = np.array([abs(np.nan_to_num(path, posinf=0, neginf=0)).max() for path in outcome.paths.values()])
    shares, to_trials = np.array([*_NODES, *_TRIALS]), _weights(_NODES, np.array(_TRIALS)).T

    def sampled(spans: Array) -> tuple[Array, Array]:
        """The values by piece, path and node, and each piece's error."""
        found = sampler((spans[:, :1] + np.diff(spans) * shares).ravel())
        values = np.stack([np.reshape(found[name], (len(spans), -1)) for name in names], axis=1)
        nodes, trials = np.split(values, [len(_NODES)], axis=2)
        errors = np.nan_to_num(abs(nodes @ to_trials - trials) / sizes[:, None], posinf=0).max(axis=(1, 2))
        return nodes, np.where(np.diff(spans)[:, 0] > 1e-7 * spans[:, 1], errors, 0)

    spans = np.column_stack([outcome.t[:-1], outcome.t[1:]])
    values, errors = sampled(spans)
    most = max(len(spans) // _MOST_HALVINGS, 32)
    for _ in range(_MOST_HALVINGS):
        worst = np.argsort(-errors, kind="stable")[: min(most, int((errors > _CLOSE).sum()))]
        if not len(worst):
            break
        start, end = spans[worst].T
        halves = np.column_stack([start, (start + end) / 2, (start + end) / 2, end]).reshape(-1, 2)
        spans, values, errors = (
            np.concatenate([np.delete(old, worst, axis=0), new])
            for old, new in zip((spans, values, errors), (halves, *sampled(halves)), strict=True)
        )
    order = np.argsort(spans[:, 0])
    tables = {name: values[order, row] for row, name in enumerate(names)}
    last = {name: path[-1] for name, path in outcome.paths.items()}
    return Pieces(np.append(spans[order, 0], outcome.t[-1]), _NODES, tables, last)


def _weights(nodes: tuple[float, ...], shares: Array) -> Array:
    """Lagrange's, with a row for each share and a column for each node."""
    ones = np.ones(len(shares))
    return np.column_stack(
        [math.prod(((shares - b) / (a - b) for b in nodes if b != a), start=ones) for a in nodes]
    )


def _within_plateaus(values: Array, table: Array) -> Array:
    """A path that rests at its highest or lowest value is at a bound, which a cubic must not overshoot."""
    ends = np.fmin.reduce(table, axis=None, initial=np.inf), np.fmax.reduce(table, axis=None, initial=-np.inf)
    low, high = (
        end if (table == end).all(axis=1).any() else sign * np.inf
        for sign, end in zip((-1, 1), ends, strict=True)
    )
    return np.minimum(np.maximum(values, low), high)
