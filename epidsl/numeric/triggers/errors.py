"""What a search leaves uncertain shows in how the rules that it found equally good differ."""

from dataclasses import replace

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.verify.accuracy import DOUBTFUL, doubt
from epidsl.numeric.verify.evidence import UNDETERMINED, beside_a_jump


def with_search_errors(best: Outcome, others: list[Outcome]) -> Outcome:
    """Return the simulation of the best rule, with each error widened by its distance from the `others`.

    The optimum may lie beyond them all, so that distance counts twice.
    """
    errors, warnings = dict(best.report_errors), list(best.warnings)
    for report in best.model.reports:
        value, own = best.reports.get(report.name), errors.get(report.name)
        if value is None or own is None:
            continue
        values = np.array([other.reports.get(report.name) for other in others], float)
        change = float(abs(values - value).max()) if others else np.nan
        scale = max(abs(value), own / DOUBTFUL)
        error = own + 2 * change if change <= UNDETERMINED * scale else np.inf
        errors[report.name] = error if np.isfinite(error) else None
        if others and error > DOUBTFUL * scale > own:
            message, hint = doubt(report.name, error)
            warnings.append(Diagnostic(message, report.source, hint, "warning"))
    return replace(
        best, report_errors=errors, path_errors=_path_errors(best, others), warnings=tuple(warnings)
    )


def _path_errors(best: Outcome, others: list[Outcome]) -> dict[str, float | None]:
    samplers = [(other.sampler, other.t[-1]) for other in others if other.sampler]
    if not samplers:
        return {}
    t, names = best.t, list(best.paths)
    own = np.array([best.paths[name] for name in names])
    counted = np.isfinite(own) & (best.model.clock == "discrete" or ~beside_a_jump(t, own))
    changes = np.zeros(len(names))
    for sampler, end in samplers:
        paths = sampler(np.minimum(t, end))
        gaps = abs(np.array([paths[name] for name in names]) - own)
        changes = np.fmax(changes, np.where(counted & (t <= end), gaps, 0).max(axis=1))
    sizes = np.where(counted, abs(own), 0).max(axis=1)
    noise = best.checks["rounding" if best.model.clock == "discrete" else "integration"].error
    return {
        name: float(2 * change + noise * size) if change <= UNDETERMINED * size else None
        for name, change, size in zip(names, changes, sizes, strict=True)
    }
