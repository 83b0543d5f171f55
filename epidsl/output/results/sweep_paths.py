"""The paths of a sweep's runs on common times, and their quantiles over samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.timeline import eventful_until
from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.sweep import Swept

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

_TIMES = 401


@dataclass(frozen=True)
class Band:
    """Each path has a row for each of QUANTILES, over `count` runs. A single run is all its own quantiles."""

    t: Array
    paths: dict[str, Array]
    count: int


def bands_by_cell(swept: Swept) -> dict[Point, Band]:
    """For each point of the grid that has a solved run."""
    model, runs = swept.job.model, dict[Point, list[Outcome]]()
    for point in swept.plan.points:
        result = swept.results[point]
        if result.sketch and result.rows[0].status == "solved":
            t, paths = result.sketch.unpacked()
            runs.setdefault(point.cell, []).append(
                Outcome(model=model, status="solved", method="", t=t, paths=paths)
            )
    if not runs:
        return {}
    is_endless = model.horizon.kind == "infinite" and swept.job.until is None
    every = [run for cell in runs.values() for run in cell]
    end = _eventful_end(every) if is_endless else max(run.t[-1] for run in every)
    t = np.linspace(0, end, _TIMES)
    t = np.unique(t.round()) if model.clock == "discrete" else t
    return {cell: _band(found, t, is_endless) for cell, found in runs.items()}


def _eventful_end(runs: Sequence[Outcome]) -> float:
    """By when most runs have settled. The last few may take far longer, and would flatten the picture."""
    return float(np.quantile([eventful_until(run, run.paths) for run in runs], 0.9, method="higher"))


def _band(runs: Sequence[Outcome], t: Array, is_endless: bool) -> Band:
    """Undefined from the time at which the first of the runs ends, unless that run has come to rest."""
    at_rest = [is_endless and _has_settled(run) for run in runs]
    paths = {}
    for name in runs[0].paths:
        values = [
            np.interp(t, run.t, run.paths[name], right=None if rests else np.nan)
            for run, rests in zip(runs, at_rest, strict=True)
        ]
        with np.errstate(invalid="ignore"):
            paths[name] = np.quantile(values, QUANTILES, axis=0)
    return Band(t, paths, len(runs))


def _has_settled(run: Outcome) -> bool:
    return all(
        abs(np.interp(0.8 * run.t[-1], run.t, path) - path[-1]) <= 0.01 * np.ptp(path) + 1e-6 * abs(path[-1])
        for path in run.paths.values()
    )
