"""An equilibrium is checked by letting one agent, who faces its aggregates, optimise directly."""

from dataclasses import replace
from itertools import count

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import TIME, Aggregate
from epidsl.model.model import Model
from epidsl.model.parts import Control, Formula, Horizon
from epidsl.model.rewriting import placed_expressions, rewrite_expressions
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.kernels import Kernels
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.problem import Problem
from epidsl.numeric.collocation.refinement import Refiner
from epidsl.numeric.collocation.scaling import Scaling
from epidsl.numeric.collocation.shadows import Shadows
from epidsl.numeric.collocation.starts import HIGH_START, LOW_START, MIDDLING_START, Starts
from epidsl.numeric.collocation.transcription import DirectSetup, Transcription
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.coordinates import Coordinates
from epidsl.numeric.problem.lowering import Profile
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.runs.outcome import Check, Progress
from epidsl.numeric.runs.path import Path
from epidsl.numeric.runs.piecewise import node_times
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.search.thresholds import HIGH_LEVEL, LOW_LEVEL, RIVAL_EFFORT, ROUGH
from epidsl.numeric.solvers.program import OBJECTIVE_ROW

_NODES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2  # Chebyshev's, at which interpolation errs least
_REACH = 4  # times a control's size, so that the limits lie well clear of the equilibrium
_serial = count()


def deviation_check(shadows: Shadows, mesh: Mesh, tol: float, progress: Progress) -> Check:
    """Return the check that the agent's best reply, sought from four starts, earns what the equilibrium does.

    `mesh` resolves the equilibrium, and so the aggregates.
    """
    equilibrium = shadows.candidate
    # Where profits are competed away, the equilibrium's own payoff is no yardstick.
    size = max(equilibrium.size, 1e-2 * shadows.setup.scaling.typical_cost)
    refiner, guesses = _alone(shadows, mesh, size, tol, progress)
    gains: list[float] = []
    for guess in guesses:
        if not any(gain > 10 * tol for gain in gains):
            gains.append(_gain(refiner, guess, equilibrium.cost, size))
    advice = (
        "the conditions hold, but an agent's problem is not concave, so all may not choose alike; "
        "make its costs more convex, or give a `guess:` near another equilibrium"
    )
    description = "one agent gains nothing by deviating from the equilibrium"
    return Check(description, float(abs(np.fmax.reduce(gains))), 10 * tol, advice)


def _alone(
    shadows: Shadows, mesh: Mesh, size: float, tol: float, progress: Progress
) -> tuple[Refiner, list[Guess]]:
    """Return the agent's problem and its starts. It is in levels, since nothing of one agent's spreads."""
    problem = Problem(Probe.of(_own_problem(shadows)))
    coordinates = Coordinates(problem.probe, use_logs=False)
    starts, kernels = Starts(problem, coordinates, None, mesh.edges[-1]), Kernels.of(problem, coordinates)
    path = Path.fitted(coordinates, mesh.edges, shadows.candidate.path.sample)
    guesses = [starts.guess("the equilibrium", path, mesh.edges)]
    for name, level in ((LOW_START, LOW_LEVEL), (MIDDLING_START, 0.5), (HIGH_START, HIGH_LEVEL)):
        held = np.broadcast_to(problem.probe.controls_at(level), path.u.values.shape)
        guesses.append(starts.guess(name, replace(path, u=replace(path.u, values=held)), mesh.edges))
    scaling = replace(Scaling.from_trials(problem, kernels, guesses[:1]), least_cost=size)
    return Refiner(DirectSetup(problem, coordinates, kernels, scaling), starts, tol, progress), guesses


def _gain(refiner: Refiner, guess: Guess, cost: float, size: float) -> float:
    """Return what the optimum reached from `guess` saves of `cost`, as a share of `size`, or NaN.

    Where agents mix, every reply is about as good as any other and an optimiser takes long to settle. So it
    stops once its duality gap shows that it will end within 3 tol of the equilibrium, and that bound counts.
    """
    refiner.progress(f"one agent's best reply, from {guess.start}")
    stages, bound = Transcription(refiner.setup, guess, False), np.nan

    def is_no_better(values: Array, rows: Array, gap: float) -> bool:
        nonlocal bound
        bound = (abs(rows[OBJECTIVE_ROW] - rows[stages.surcharge] - cost) + gap) / size
        return bool(bound < 3 * refiner.tol)

    answer = stages.program.solve(False, np.inf, is_no_better)
    if answer.verdict == "known":
        return bound
    if not (reply := stages.read(answer)).converged:
        return np.nan
    gain = (cost - reply.cost) / size
    if abs(gain) < 3 * refiner.tol or gain < -ROUGH:  # the equilibrium itself, or clearly a poorer optimum
        return gain
    with refiner.within(RIVAL_EFFORT):
        return (cost - refiner.adapted(reply, 3 * refiner.tol).cost) / size


def _own_problem(shadows: Shadows) -> Model:
    """Return the agent's problem, with aggregates as data and shadow values beyond the last date."""
    model, run = shadows.setup.problem.model, shadows.run
    found = {
        node
        for expr, _ in placed_expressions(model)
        for node in model.inline_functions(expr).atoms(Aggregate)
    }
    profiles = {node: _profile(run, node) for node in sorted(found, key=sympy.default_sort_key)}
    own = rewrite_expressions(
        replace(model, functions=()), lambda expr: model.inline_functions(expr).xreplace(profiles)
    )
    own = replace(own, controls=_within_reach(shadows), reports=(), guesses=())
    if model.horizon.kind != "infinite":
        return own
    horizon = Horizon(kind="finite", source=model.horizon.source, expr=sympy.Float(run.end))
    return replace(own, horizon=horizon, terminal_value=_later_worth(shadows, shadows.candidate))


def _within_reach(shadows: Shadows) -> tuple[Control, ...]:
    """Return the controls with wide limits, so that a gain shows as a number and indifference as none."""
    setup, controls = shadows.setup, []
    sizes = setup.scaling.controls(shadows.candidate.path, solved=False).max(axis=0)
    for control, low, high, size in zip(
        setup.problem.model.controls, *setup.problem.probe.control_bounds, sizes, strict=True
    ):
        lower = control.bounds.lower if np.isfinite(low) else sympy.Float(-_REACH * size)
        upper = control.bounds.upper if np.isfinite(high) else sympy.Float(_REACH * size)
        controls.append(replace(control, bounds=replace(control.bounds, lower=lower, upper=upper)))
    return tuple(controls)


def _later_worth(shadows: Shadows, equilibrium: Candidate) -> Formula | None:
    if equilibrium.tail is None:
        return None
    problem, end = shadows.setup.problem, shadows.run.points(equilibrium.path.edges[-1:])
    worth = sympy.Float(problem.sign * equilibrium.tail.value / end.discount[0])
    for costate, state, level in zip(
        shadows.conditions.costates, problem.model.states, end.states[:, 0], strict=True
    ):
        worth += float(np.nan_to_num(end.extras[costate.symbol.name]).item()) * (state.symbol - float(level))
    return Formula(expr=worth, source=problem.model.source)


def _profile(run: Trajectory, aggregate: Aggregate) -> sympy.Expr:
    """Return the aggregate's path as a quartic on each interval, in logs if it stays positive."""
    values = run.system.evaluate([aggregate], run.sample(*node_times(run.edges, _NODES)))[0].reshape(
        -1, len(_NODES)
    )
    at_start = run.system.evaluate([aggregate], run.start())[0, 0]
    in_logs = bool((values > 0).all() and at_start > 0.1 * values[0].max())
    coefficients = (np.log(values) if in_logs else values) @ np.linalg.inv(np.vander(_NODES)).T
    rows: Array = np.column_stack([run.edges[:-1], np.diff(run.edges), coefficients])
    numbers = np.arange(len(run.edges), dtype=float)
    position = ca.interpolant("position", "linear", [run.edges], numbers)
    table = ca.interpolant("table", "linear", [numbers], np.vstack([rows, rows[-1]]).ravel())

    def lowered(t: ca.SX, side: ca.SX) -> ca.SX:
        interval = ca.floor(position(t + 1e-9 * (side - t)))
        start, length, *terms = ca.vertsplit(table(ca.fmin(ca.fmax(interval, 0), len(rows) - 1)))
        value = ca.polyval(ca.vertcat(*terms), ca.fmin(ca.fmax((t - start) / length, 0), 1))
        return ca.exp(value) if in_logs else value

    return type(f"Profile{next(_serial)}", (Profile,), {"lowered": staticmethod(lowered)})(TIME)
