"""Check 1: an independent integrator, fed the returned controls, on the model as the user wrote it."""

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.constraints import breaches
from epidsl.numeric.continuous.path import Path
from epidsl.numeric.continuous.piecewise import Piecewise
from epidsl.numeric.continuous.stepping import NODES, Stepper
from epidsl.numeric.outcome import Check
from epidsl.numeric.reports import NoValue, Reporter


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
    z, values, price = path.coordinates.start, [], 0.0
    edges, origins, allowed = path.edges.tolist(), path.z.values[:, 0], tol * sizes
    for k, controls in enumerate(path.u.values):
        if path.coordinates.system.model.switches:
            z = path.coordinates.after_resets(edges[k], z, path.u.values[k - 1, -1])
        if (abs(drift := z - origins[k]) > allowed[k]).any():
            price += candidate.duals.costates.values[k, 0] @ drift
            z = origins[k]
        stepped = stepper.step(edges[k], edges[k + 1], z, controls, sizes[k])
        if stepped is None:
            return None
        values.append(stepped)
        z = stepped[-1]
    return Path(path.coordinates, Piecewise(path.edges, NODES, np.array(values)), path.u), float(price)
