"""What simulations of both clocks hand back, and the checks that they share."""

from dataclasses import dataclass

import numpy as np

from epidsl.model.diagnostics import Diagnostic
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.constraints import Breach
from epidsl.numeric.runs.outcome import Check, Outcome
from epidsl.numeric.runs.reports import NoValue, Reporter, Reports, Run, evaluate_reports

# A state that never reaches this share of its typical size may be nothing but the rounding of larger terms.
NEGLIGIBLE = 1e-6
_OVERDRAFT = 1e-2  # of the tolerance: a simulation is that much more exact, so a larger overdraft is real


@dataclass(frozen=True)
class Simulated:
    """A simulation gives an outcome, and the evidence from which the errors of its reports follow.

    Each of `others` has the reports of a run that is off in one way, by about the error of this one.
    `relative_error` is what every report is off by besides.
    """

    outcome: Outcome
    reports: Reports | None = None
    others: tuple[Reports, ...] = ()
    relative_error: float = 0.0


def reports_of(run: Run) -> Reports:
    """Return the reports of a run, which may read its objective."""
    try:
        return evaluate_reports(run, Reporter(run).objective() if run.system.model.objective else None)
    except NoValue:
        return evaluate_reports(run, None)


def with_objective_shaken(reporter: Reporter, objective: float | None) -> list[Reports]:
    """Return the reports with the objective moved by the error of each of its limits, if they read it."""
    model = reporter.run.system.model
    if objective is None or not any("objective" in model.depends_on(report.expr) for report in model.reports):
        return []
    return [evaluate_reports(reporter.run, shaken.objective()) for shaken in list(reporter.shaken())]


def distance(states: Array, misses: Array, floor: Array) -> float:
    """Return the largest of `misses`, each relative to the largest that its state has been so far."""
    sizes = np.maximum.accumulate(abs(states), axis=1)
    # A state that has hardly left zero is judged by where it is going.
    sizes = np.maximum(sizes, np.maximum(1e-3 * sizes[:, -1:], floor[:, None])) + 1e-300
    return float((abs(misses) / sizes).max(initial=0.0))


def compartment_checks(probe: Probe, points: Points, infinite: bool, tol: float) -> dict[str, Check]:
    """Return the check that no compartment falls below zero by more than noise, if there are any."""
    if not len(rows := np.flatnonzero(probe.is_compartment)):
        return {}
    amounts, tolerance, model = points.states[rows], _OVERDRAFT * tol, probe.system.model
    sizes = np.maximum(abs(amounts).max(axis=1), NEGLIGIBLE * probe.size[rows])
    overdrafts = np.maximum(-amounts / sizes[:, None], 0.0)
    error, row, fate = float(overdrafts.max()), None, ""
    if error > tolerance:
        moment = int(np.argmax((overdrafts > tolerance).any(axis=0)))
        row = int(rows[np.argmax(overdrafts[:, moment])])
        fate = f"by t = {points.t[moment]:.3g} and falls to {points.states[row].min():.3g}"
    elif infinite and (doomed := [i for i in rows.tolist() if _will_run_out(probe, points, i, tolerance)]):
        error, row, fate = 1.0, doomed[0], f"after t = {points.t[-1]:.3g}, where the computed path ends"
    advice = ""
    if row is not None:
        name = model.states[row].name
        cure = f"min(amount, {name})" if model.clock == "discrete" else f"if({name} > 0, rate, 0)"
        advice = f"{name} runs out {fate}; stop its outflow when it is empty, as in {cure}"
    return {"compartments": Check("no compartment is negative", error, tolerance, advice)}


def _will_run_out(probe: Probe, points: Points, row: int, noise: float) -> bool:
    """Return whether a state falls too steadily at the end to stop above zero, and drains even when empty."""
    amounts = np.interp(points.t[-1] * np.array([0.5, 0.75, 1.0]), points.t, points.states[row])
    earlier, later = -np.diff(amounts)
    # If the falls shrink geometrically, those to come add up to later^2/(earlier - later).
    is_steady = min(earlier, later) > noise * amounts[0] and later**2 > 2 * amounts[-1] * (earlier - later)
    late = points.states[row, points.t >= points.t[-1] / 2]
    if not is_steady or (np.diff(late) > noise * amounts[0]).any():
        return False
    emptied = np.where(np.arange(len(points.states)) == row, 0.0, points.states[:, -1])
    rate = probe.values(probe.laws, emptied, points.controls[:, -1], points.t[-1])[row, 0]
    return bool(-rate * points.t[-1] / 4 > later / 2)


def broken(
    breaches: list[Breach], checks: dict[str, Check], probe: Probe, tol: float
) -> tuple[Diagnostic, ...]:
    """Return a warning for each breach beyond `tol`, but none for a compartment that is zero up to noise."""
    states = probe.system.model.states
    is_sound = "compartments" in checks and checks["compartments"].passed
    sound = {f"{state.name} >= 0" for state in states if state.is_compartment and is_sound}
    return tuple(b.as_warning() for b in breaches if b.relative > tol and b.constraint.text not in sound)
