"""Check 1: an independent integrator, fed the returned controls, on the model as the user wrote it."""

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.constraints import breaches
from epidsl.numeric.runs.outcome import Check
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.simulation.stepping import Stepper


def replay_checks(setup: Setup, candidate: Candidate, tol: float, advice: str) -> dict[str, Check]:
    error, breach_error, broken = np.nan, np.nan, ""
    if replayed := _replay(setup, candidate, tol):
        path, price_of_resets = replayed
        reporter = Reporter(path.trajectory())
        tail = 0.0 if candidate.tail is None else candidate.tail.value
        try:
            cost = setup.problem.sign * reporter.objective() + tail + price_of_resets
            error = abs(cost - candidate.cost) / candidate.size
        except NoValue:
            pass
        worst = breaches(reporter, path.at_nodes(np.linspace(0, 1, 21)))[:1]
        breach_error, broken = (worst[0].relative, f"{worst[0]}; ") if worst else (0.0, "")
    return {
        "objective": Check("an independent integrator reproduces the objective", error, tol, advice),
        "constraints": Check(
            "the constraints hold between mesh points", breach_error, 10 * tol, broken + advice
        ),
    }


def _replay(setup: Setup, candidate: Candidate, tol: float) -> tuple[Path, float] | None:
    """The path under the candidate's controls, and the worth of the corrections that it needed.

    An unstable system magnifies any rounding error, however good the controls. So the path is put back on the
    candidate's whenever it has drifted by `tol`, and each such correction is charged at the shadow values.
    """
    path = candidate.path
    accuracy, sizes = min(max(1e-6 * tol, 1e-13), 1e-10), setup.scaling.states(path)
    stepper = Stepper(path.coordinates, accuracy, enough=30 * accuracy)
    origins, allowed, prices = path.z.values[:, 0], tol * sizes, [0.0]
    has_switches = bool(path.coordinates.system.model.switches)

    def origin(k: int, z: Array) -> Array:
        if has_switches:
            z = path.coordinates.after_resets(float(path.edges[k]), z, path.u.values[k - 1, -1])
        if not np.count_nonzero(abs(drift := z - origins[k]) > allowed[k]):
            return z
        prices.append(candidate.duals.costates.values[k, 0] @ drift)
        return origins[k]

    z = stepper.along(path.edges, path.coordinates.start, path.u.values, sizes, origin)
    return None if z is None else (Path(path.coordinates, z, path.u), float(sum(prices)))
