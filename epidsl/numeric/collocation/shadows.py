"""A candidate's multipliers as the user's shadow values, under the names that the derived conditions use."""

from dataclasses import replace
from functools import cache

import numpy as np
import sympy

from epidsl.model.expressions import Peak, Trough
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.faded_shadows import with_faded_shadows
from epidsl.numeric.collocation.multipliers import density_of, kept_positive, without_atoms
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.atoms import Atom
from epidsl.numeric.runs.constraints import constraint_size
from epidsl.numeric.runs.outcome import Check
from epidsl.numeric.runs.piecewise import Piecewise, node_times, over_nodes
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.verify.flatness import may_be_flat
from epidsl.numeric.verify.optimality import Excuses, Scales, optimality_checks
from epidsl.symbolic.problem import PathConstraint

_PATH_ACCURACY = 2e-4  # the noise in a solved path, relative to its size
_RETURN = 10.0  # in logs
_SLACK = 1e-2  # of a constraint's size: more room than any mesh leaves on one that binds
_BARRIER_MASS = 1e-7  # of the objective: what an interior-point method leaves on a constraint that is slack


class Shadows:
    """`run` gives every symbol of the conditions."""

    def __init__(self, setup: Setup, candidate: Candidate) -> None:
        conditions, system = setup.conditions, setup.conditions_system
        self.setup, self.conditions, self.candidate = setup, conditions, candidate
        path, problem = candidate.path, setup.problem
        self._count, self._logs = path.coordinates.count, path.coordinates.in_logs
        self._nodes = path.at_nodes(radau.STATE_NODES)
        self._unmatched = candidate.duals.lower_bounds.copy()
        with np.errstate(all="ignore"):
            self._prepare_costates()
        self._mass = {c.multiplier.name: self._masses(c) for c in conditions.path_constraints}
        self._densities = {
            name: self._polynomial(density_of(path.edges, m)) for name, m in self._mass.items()
        }
        multipliers = zip(problem.end_rows, candidate.duals.end_rows, strict=True)
        by_constraint = {constraint: float(value) for (_, constraint), value in multipliers}
        self.numbers = {
            c.multiplier.name: by_constraint.get(c.constraint, 0.0) for c in conditions.end_constraints
        }
        # What binds at the very end is in the last interval's multipliers already.
        self.numbers |= {c.end_multiplier.name: 0.0 for c in conditions.path_constraints if c.end_multiplier}
        finite = replace(path.trajectory(), system=system)
        for name, expr in conditions.constants.items():
            try:
                self.numbers[name.name] = Reporter(finite, self.numbers).value(expr)
            except NoValue:
                self.numbers[name.name] = np.nan
        run = Trajectory(system, path.edges, self._sample, problem.infinite, _PATH_ACCURACY, path.sample)
        # Reports seldom read a shadow value, and a sweep reads nothing else of the coarser answers.
        mended = cache(
            np.errstate(all="ignore")(lambda: with_faded_shadows(conditions, run, self._faded_from()))
        )
        self.run = replace(run, sample=lambda t, side: mended().sample(t, side))

    def public_run(self) -> Trajectory:
        """On the user's model, with the shadow values and the multipliers of named constraints."""
        costates = [costate.symbol.name for costate in self.conditions.costates]
        named = [c for c in self.conditions.path_constraints if c.constraint and c.constraint.name]
        measures = {c.multiplier.name: self._measure(c) for c in named}
        floors = {c.multiplier.name: -np.inf if c.is_equality else 0.0 for c in named}

        def sample(t: Array, side: Array) -> Points:
            points = self.run.sample(t, side)
            densities = {
                name: np.maximum(density(t, side)[0] / points.discount, floors[name])
                for name, (density, _) in measures.items()
            }
            return replace(points, extras={name: points.extras[name] for name in costates} | densities)

        atoms = {name: found for name, (_, found) in measures.items()}
        return replace(self.run, system=self.setup.problem.system, sample=sample, atoms=atoms)

    def _measure(self, limit: PathConstraint) -> tuple[Piecewise, tuple[Atom, ...]]:
        """Return a multiplier's density in present value, and its atoms."""
        path, masses, atoms = (
            self.candidate.path,
            self._mass[limit.multiplier.name],
            list[tuple[float, float]](),
        )
        if limit.is_equality:
            return self._densities[limit.multiplier.name], ()
        assert limit.constraint is not None
        size = constraint_size(self.setup.problem.system, limit.constraint, self._nodes)
        excess = self.setup.problem.system.evaluate([limit.constraint.excess], self._nodes)[0]
        # Where there is room to spare, a mass is only the optimiser's barrier.
        masses = masses * (excess.reshape(-1, 4).max(axis=1, keepdims=True) > -_SLACK * size)
        if limit.on_states_only:
            masses, atoms = without_atoms(path.edges, masses, _BARRIER_MASS * self.candidate.size / size)
        times = np.array([time for time, _ in atoms])
        discounts = path.sample(times, times).discount if atoms else ()
        current = (Atom(time, float(mass / d)) for (time, mass), d in zip(atoms, discounts, strict=True))
        return self._polynomial(kept_positive(density_of(path.edges, masses))), tuple(current)

    def public_multipliers(self) -> dict[str, float]:
        """Return the multipliers of named constraints on totals and final values. A slack one's is zero."""
        found = {}
        for limit in (each for each in self.conditions.end_constraints if each.constraint.name):
            value = self.numbers[limit.multiplier.name]
            worth = value * constraint_size(self.setup.problem.system, limit.constraint, self._nodes)
            is_idle = not limit.is_equality and worth < _BARRIER_MASS / 100 * self.candidate.size
            found[limit.multiplier.name] = 0.0 if is_idle else value
        return found

    def checks(self, tol: float, advice: str) -> dict[str, Check]:
        candidate, setup = self.candidate, self.setup
        path, mesh, problem = candidate.path, candidate.mesh, setup.problem
        z_sizes = setup.scaling.states(path)
        states = np.where(
            self._logs, np.exp(np.minimum(over_nodes(np.minimum, path.z.values), 300)), z_sizes
        )[:, : self._count]
        sizes = Scales(
            setup.scaling.cost(path), states, setup.scaling.controls(path, True), problem.probe.control_bounds
        )
        on_domain_edge = (self._unmatched * z_sizes[:, None]).sum(axis=(1, 2)) > 1e-6 * sizes.objective
        dated = [mesh.node(float(switch.expr)) for switch in problem.model.switches]
        jumps = {*dated, *(node for moment, node in mesh.moments.items() if moment != problem.end)}
        excuses = Excuses(on_domain_edge | self._on_kinks(), jumps, bool(mesh.moments))
        return optimality_checks(self.conditions, self.run, sizes, excuses, tol, advice)

    def may_be_flat(self) -> bool:
        """Return whether the conditions leave room for many best policies."""
        candidate, path = self.candidate, self.candidate.path
        points = self.run.sample(*node_times(path.edges, (0.5,)))
        weights, sizes = candidate.mesh.lengths * points.discount, self.setup.scaling.controls(path, False).T
        return may_be_flat(self.conditions, self.run.system, points, weights, sizes, candidate.size)

    def _on_kinks(self) -> Mask:
        smoothing, candidate = self.setup.kernels.smoothing, self.candidate
        points = replace(self._nodes, extras=candidate.quantities)
        gaps = self.setup.problem.system.evaluate(list(smoothing.sizes), points)
        gaps = gaps.reshape(len(gaps), candidate.mesh.count, 4)
        width = 30 * candidate.smoothing * self.setup.scaling.gaps[:, None]
        return ((gaps.min(axis=2) < width) & (gaps.max(axis=2) > -width)).any(axis=0)

    def _polynomial(self, values: Array) -> Piecewise:
        return Piecewise(self.candidate.path.edges, radau.POINTS, values[..., None])

    def _prepare_costates(self) -> None:
        """A shadow value is interpolated as it is, or times its state in logs, or times the discount.

        Each of these is exponential somewhere, so each interval takes the flattest.
        """
        path = self.candidate.path
        present = self.setup.problem.sign * self.candidate.duals.costates.values
        discount = self._nodes.discount.reshape(-1, 4, 1)
        self._in_z, level = present / discount, _exp(np.where(self._logs, path.z.values, 0))
        forms = np.array([self._in_z / level, self._in_z, present / level, present])
        by_node = forms.transpose(2, 0, 1, 3).copy()
        variation = (by_node.max(axis=0) - by_node.min(axis=0)) / abs(by_node).max(axis=0)
        flattest = np.where(np.isnan(variation), np.inf, variation).argmin(axis=0)[:, None]
        self._costates = Piecewise(path.edges, radau.STATE_NODES, np.choose(flattest, forms))
        self._times_state = Piecewise(path.edges, (0.0,), 1.0 * self._logs * (flattest % 2))
        self._times_discount = Piecewise(path.edges, (0.0,), 1.0 * (flattest // 2))

    def _sample(self, t: Array, side: Array) -> Points:
        path, conditions = self.candidate.path, self.conditions
        where = path.z.locate(t, side)
        z = path.z.at(*where)
        points = path.points_from(t, side, z, path.u.at(*where))
        costates = self._costates.at(*where) / _exp(self._times_state.at(*where) * z)
        costates /= np.where(self._times_discount.at(*where), points.discount, 1.0)
        extras: dict[str, Array | float] = dict(self.numbers)
        extras |= {
            costate.symbol.name: row for costate, row in zip(conditions.costates, costates, strict=False)
        }
        if conditions.value is not None:
            extras[conditions.value.symbol.name] = -costates[-1]
        if conditions.discount.is_Symbol:
            extras[conditions.discount.name] = points.discount
        extras |= {name: each.at(*where)[0] / points.discount for name, each in self._densities.items()}
        return replace(points, extras=extras)

    def _masses(self, constraint: PathConstraint) -> Array:
        """The present value of a constraint's multiplier around each collocation point."""
        duals, problem = self.candidate.duals, self.setup.problem
        if constraint.origin == "bound":
            i, state = next(
                (i, s) for i, s in enumerate(problem.model.states) if constraint.excess.has(s.symbol)
            )
            from_below = constraint.excess.coeff(state.symbol) == -1
            self._unmatched[..., i] *= not from_below
            masses = (duals.lower_bounds if from_below else duals.upper_bounds)[..., i]
            return masses / _exp(self.candidate.path.z.values[:, 1:, i] * self._logs[i])
        wanted: object = constraint.constraint
        for extreme in self.conditions.extremes:
            if extreme.constraint is constraint:
                node = problem.model.inline_functions(self.conditions.constants[extreme.bound])
                wanted = Peak(-node.args[0]) if isinstance(node, Trough) else node
        for i, row in enumerate(problem.path_rows):
            if (
                getattr(row.source, "original", None) if isinstance(wanted, sympy.Basic) else row.source
            ) == wanted:
                return duals.path_rows[..., i]
        return np.zeros((self.candidate.mesh.count, 3))

    def _faded_from(self) -> Array:
        path, problem, mesh = self.candidate.path, self.setup.problem, self.candidate.mesh
        z, worth = over_nodes(np.maximum, path.z.values), over_nodes(np.maximum, abs(self._in_z))
        sound = (
            ~self._logs
            | (z > z.max(axis=0) + np.log(0.03))
            | (worth > 1e-3 * np.nanmax(worth, axis=0) + 1e-9 * self.candidate.size)
        )
        # One that comes back from the depths, as after a pause in vaccination, may keep a small true price.
        has_returned = z > np.minimum.accumulate(z, axis=0) + _RETURN
        sound |= has_returned & (worth > 1e-6 * self.candidate.size)
        marks = [mesh.node(q.end) for q in problem.quantities if q.kind != "integral" and q.end != "end"]
        marks += [mesh.node(float(switch.expr)) for switch in problem.model.switches]
        sound[: max([1, *marks])] = True
        first = mesh.count - np.argmax(sound[::-1], axis=0)
        return np.where(first < mesh.count, path.edges[first], np.inf)[problem.probe.measured_against]


def _exp(z: Array) -> Array:
    """Kept within a range where products with the discount stay finite."""
    return np.exp(np.minimum(np.maximum(z, -350.0), 350.0))
