"""The conditions are stacked on one mesh, by three-point Gauss collocation.

The scheme is of order six, and stable for fast modes in both directions of time, which a saddle path needs.
It never evaluates the ends of an interval, where a marginal product may be infinite.
"""

from dataclasses import replace

import numpy as np
import sympy

from epidsl.model import expressions as nodes
from epidsl.numeric.bvp.ending import add_end_conditions
from epidsl.numeric.bvp.equations import Equations, Unknown
from epidsl.numeric.collocation.candidate import Guess
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.times import MeshTimes
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.constraints import size_on
from epidsl.numeric.runs.piecewise import lagrange, lagrange_slopes, node_times
from epidsl.numeric.runs.reports import NoValue, Reporter
from epidsl.numeric.runs.trajectory import Trajectory
from epidsl.numeric.solvers.program import Block, Index, Kernel, Program

POINTS = (0.5 - 15**0.5 / 10, 0.5, 0.5 + 15**0.5 / 10)
WEIGHTS = np.array([5, 8, 5]) / 18
NODES = (0.0, *POINTS)
_FAR = 1e12  # stands for the room to a bound that is infinite
_PROXIMAL = 1e-7  # ties an equality's multiplier to its guess, since a surplus equality leaves it open


class Stack:
    """`run` is the guess, with every symbol of the conditions. `softness` rounds the complementarity."""

    def __init__(
        self,
        setup: Setup,
        equations: Equations,
        box: Kernel,
        guess: Guess,
        run: Trajectory,
        softness: float,
    ) -> None:
        self.setup, self.equations, self.guess, self.run = setup, equations, guess, run
        self._box, self._softness = box, softness
        self.mesh, self.system, problem = guess.mesh, setup.conditions_system, setup.problem
        self._settings, self.cost = setup.coordinates.settings, setup.scaling.cost(guess.path)
        self.program = Program(1.0)
        self.times = MeshTimes(self.program, problem, self.mesh)
        self.needs_last_point = problem.infinite or problem.end is not None
        t, side = node_times(self.mesh.edges, POINTS)
        self.points = run.sample(np.append(t, self.mesh.edges[-1]), np.append(side, side[-1]))
        self._add_differential_unknowns()
        self._add_other_unknowns()
        self._add_collocation()
        self._add_measures()
        self.tail_value = add_end_conditions(self)

    def _add_differential_unknowns(self) -> None:
        setup, path, count = self.setup, self.guess.path, self.mesh.count
        coordinates = setup.coordinates
        t, side = node_times(self.mesh.edges, (*NODES, 1.0))
        adjoints = np.nan_to_num(
            self.system.evaluate(self.equations.adjoints, self.run.sample(t, side)), posinf=0, neginf=0
        )
        adjoints, z_sizes = adjoints.T.reshape(count, 5, -1), setup.scaling.states(path)
        worth = self.cost / np.append(setup.problem.probe.size, 1.0)[: adjoints.shape[2]]
        largest = abs(adjoints).max(axis=1)
        typical = np.median(largest, axis=0)
        typical[coordinates.count :] = 0  # the value to go may fade, but counts only beside the objective
        self.sizes = np.hstack(
            [z_sizes, np.maximum(largest, np.where(typical > 1e-9 * worth, 0.03 * typical, 1e-3 * worth))]
        )
        values = np.concatenate([path.z.at_nodes((*NODES, 1.0)), adjoints], axis=2)
        floor = np.full(values.shape[2], -np.inf)
        floor[: coordinates.count][
            coordinates.probe.domain[0] & ~coordinates.in_logs[: coordinates.count]
        ] = 0
        inside = np.maximum(values[:, 1:4], floor + 1e-9 * self.sizes[:, None])
        stages = self.program.variables(inside, self.sizes[:, None], floor)
        first = np.append(
            self.program.constants(coordinates.start),
            self.program.variables(adjoints[0, 0], self.sizes[0, coordinates.size :]),
        )
        self.nodes = np.vstack([first, self.program.variables(values[:, 4], self.sizes)])
        self.y = np.concatenate([self.nodes[:-1, None], stages], axis=1)

    def _add_other_unknowns(self) -> None:
        equations, program, points = self.equations, self.program, self.points
        reporter = Reporter(replace(self.run, infinite=False))
        extras, measures = dict(points.extras), []
        for (node, name), is_needed in zip(equations.measures, equations.is_needed, strict=True):
            try:
                extras[name.name] = value = reporter.value(node) if is_needed else 0.0
            except NoValue:
                extras[name.name] = value = 0.0
            size = (size_on(self.system, node, points) if is_needed else 0) or 1.0
            measures.append((program.variables(value, size) if is_needed else program.constants(0.0), size))
        self.points = points = replace(points, extras=extras)
        self.measures = np.array([variable for variable, _ in measures], int)
        self._measure_sizes = [size for _, size in measures]
        count = len(points.t) - (not self.needs_last_point)
        self.moving, self.moving_pushes, self.free_at_end = self._complementary(equations.moving, count)
        constant, constant_pushes, _ = self._complementary(equations.constant, 1)
        self.constant, self._constant_pushes = constant[0], constant_pushes[0]

    def _complementary(self, unknowns: list[Unknown], count: int) -> tuple[Index, Index, list[bool]]:
        """Return variables at `count` points, the rows of their pushes, and which end off their bounds."""
        program, variables, rows, is_free = self.program, [], [], []
        for unknown in unknowns:
            value, push, size, push_size = (row[:count] for row in self._scales(unknown, count == 1))
            lower, upper, floor, ceiling = self._limits(unknown)
            value = np.clip(
                value, np.maximum(lower, floor + 1e-6 * size), np.minimum(upper, ceiling - 1e-6 * size)
            )
            variables.append(variable := program.variables(value, size, floor, ceiling))
            pushed, one = program.variables(push, push_size), program.constants(1.0)
            rows.append(program.rows(push_size))
            program.add_linear(rows[-1], pushed, -1.0)
            block = program.block(self._box, count, np.empty(0))
            for slot, (bound, direction) in enumerate(((lower, 1), (upper, -1))):
                block.feed(
                    block.inputs[:, slot], one, -direction * bound / size if np.isfinite(bound) else _FAR
                )
                block.feed(block.inputs[:, slot], variable, np.isfinite(bound) * direction / size)
            is_equality = unknown.control is None and unknown.is_signed
            share = 1 / (1 + _PROXIMAL * is_equality)
            block.feed(block.inputs[:, 2], pushed, share / push_size)
            block.feed(block.inputs[:, 2], variable, (share - 1) / size)
            block.feed(block.inputs[:, 2], one, (1 - share) * value / size)
            block.feed(block.inputs[:, 3], one, self._softness)
            block.collect(program.rows(np.ones(count)), block.outputs[:, 0])
            is_free.append(lower < value[-1] + size[-1] * push[-1] / push_size[-1] < upper)
        shape = len(unknowns), count
        return np.array(variables, int).reshape(shape).T, np.array(rows, int).reshape(shape).T, is_free

    def _limits(self, unknown: Unknown) -> tuple[float, float, float, float]:
        """Return the bounds that the unknown may rest on, then those that it must stay strictly within."""
        if unknown.control is None:
            return -np.inf if unknown.is_signed else 0.0, np.inf, -np.inf, np.inf
        j, probe = unknown.control, self.setup.problem.probe
        bounds, lower, upper = (
            probe.system.model.controls[j].bounds,
            probe.control_bounds[0][j],
            probe.control_bounds[1][j],
        )
        is_floor = bounds.lower_open or (probe.domain[1][j] and lower == 0)
        return (
            -np.inf if bounds.lower_open else lower,
            np.inf if bounds.upper_open else upper,
            lower if is_floor else -np.inf,
            upper if bounds.upper_open else np.inf,
        )

    def _scales(self, unknown: Unknown, is_constant: bool) -> tuple[Array, Array, Array, Array]:
        """Return value and push at each point, and sizes such that a unit push makes a unit move."""
        points = self.points
        value, push = np.nan_to_num(
            self.system.evaluate([unknown.symbol, unknown.push], points), posinf=0, neginf=0
        )
        written = unknown.push.xreplace({name: node for node, name in self.equations.measures})
        reach = max(size_on(self.system, term, points) for term in sympy.Add.make_args(written)) or 1.0
        if unknown.control is None:
            duration = 1.0 if is_constant else self.mesh.lengths @ points.discount[1::3]
            size = max(np.median(abs(value)), 0.1 * self.cost / (reach * duration))
            return value, push, np.maximum(abs(value), size), np.full(len(value), reach)
        sizes = np.repeat(self.setup.scaling.controls(self.guess.path, solved=False)[:, unknown.control], 3)
        size = np.append(sizes, sizes[-1])
        if np.isfinite(floor := self._limits(unknown)[2]):
            size = np.clip(3 * (value - floor), 1e-9 * size, size)
        nudged = points.controls.copy()
        nudged[unknown.control] += 1e-6 * size
        curvature = np.nan_to_num(
            abs(self.system.evaluate([unknown.push], replace(points, controls=nudged))[0] - push) / 1e-6
        )
        typical = np.quantile(abs(push), 0.7)
        return (
            value,
            push,
            size,
            np.where(curvature > 1e-3 * typical, curvature, reach if is_constant else typical or reach),
        )

    def _feed(
        self, block: Block, y: Index, moving: Index, interval: Index | int, fraction: Array | float
    ) -> Index:
        inputs = block.inputs.reshape(*y.shape[:-1], -1)
        self.times.feed(block, inputs, interval, fraction)
        constants = np.append(self.constant, self.measures)
        block.feed(
            inputs[..., 3:],
            np.concatenate([y, moving, np.broadcast_to(constants, (*y.shape[:-1], len(constants)))], axis=-1),
        )
        return block.outputs.reshape(*y.shape[:-1], -1)

    def at_node(self, kernel: Kernel, node: int) -> tuple[Block, Index]:
        block, at_end = self.program.block(kernel, 1, self._settings), node == self.mesh.count
        moving = self.moving[-1 if at_end else 3 * node]
        return block, self._feed(block, self.nodes[node], moving, node - at_end, float(at_end))

    def _add_collocation(self) -> None:
        program, equations, count = self.program, self.equations, self.mesh.count
        self._block = block = program.block(equations.point, 3 * count, self._settings)
        moving = self.moving[: 3 * count].reshape(count, 3, len(equations.moving))
        self._outputs = self._feed(block, self.y[:, 1:], moving, np.arange(count)[:, None], np.array(POINTS))
        defects = program.rows(np.repeat(self.sizes[:, None], 3, axis=1))
        block.collect(defects, self._outputs[..., : equations.size])
        program.add_linear(defects[:, :, None], self.y[:, None], -lagrange_slopes(NODES, POINTS)[..., None])
        block.collect(
            self.moving_pushes[: 3 * count].reshape(moving.shape), self._outputs[..., equations.pushes]
        )
        joins = program.rows(self.sizes)
        program.add_linear(joins[:, None], self.y, lagrange(NODES, (1.0,)).T)
        program.add_linear(joins, self.nodes[1:], -1.0)

    def _add_measures(self) -> None:
        program, equations = self.program, self.equations
        self.measure_values = program.rows(np.ones(len(equations.measures)), -np.inf, np.inf)
        for i, (node, _) in enumerate(equations.measures):
            rows = [self.measure_values[i]]
            if equations.is_needed[i]:
                rows.append(program.rows(self._measure_sizes[i]))
                program.add_linear(rows[1], self.measures[i], -1.0)
            if i in equations.summed:
                outputs = self._outputs[..., equations.pushes.stop + equations.summed.index(i)]
                self._block.collect(np.array(rows)[:, None, None], outputs, WEIGHTS)
            else:
                block, outputs = self.at_node(
                    equations.marks[i], 0 if isinstance(node, nodes.Initial) else self.mesh.count
                )
                block.collect(np.array(rows), outputs)
        if equations.outer is not None:
            block, outputs = self.at_node(equations.outer, 0)
            block.collect(self._constant_pushes, outputs)


def without_prices(setup: Setup, guess: Guess) -> Trajectory:
    """Return a guess that no solve has priced yet, with all shadow values and multipliers at zero."""
    conditions = setup.conditions
    names = [adjoint.symbol for adjoint in conditions.adjoints]
    names += [c.multiplier for c in conditions.path_constraints]
    names += [c.multiplier for c in conditions.end_constraints]
    names += [c.end_multiplier for c in conditions.path_constraints if c.end_multiplier]
    zeros = dict.fromkeys((name.name for name in (*names, *conditions.constants)), 0.0)

    def sample(t: Array, side: Array) -> Points:
        points = guess.path.sample(t, side)
        return replace(points, extras={**zeros, str(conditions.discount): points.discount})

    return Trajectory(setup.conditions_system, guess.mesh.edges, sample)
