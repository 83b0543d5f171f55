"""Radau collocation of a problem on one mesh, as a nonlinear program."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epidsl.model.expressions import TIME
from epidsl.model.parts import Constraint
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate, Duals, Guess
from epidsl.numeric.collocation.leeway import LEEWAY
from epidsl.numeric.collocation.multipliers import spread_over
from epidsl.numeric.collocation.problem import PathRow, Problem, Quantity
from epidsl.numeric.collocation.recognition import Recognition
from epidsl.numeric.collocation.regularisation import add_regularisation
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.collocation.starts import GUARDED_START, VISITING_START
from epidsl.numeric.collocation.tail import add_tail
from epidsl.numeric.collocation.times import MeshTimes
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.system import Points
from epidsl.numeric.runs.constraints import constraint_size, size_on
from epidsl.numeric.runs.path import CONTROL_NODES, Path
from epidsl.numeric.runs.piecewise import Piecewise, node_times
from epidsl.numeric.search.thresholds import NEAR_BARRIER, NEGLIGIBLE_GAIN, NEGLIGIBLE_IN_A_START
from epidsl.numeric.solvers.interior import Aims
from epidsl.numeric.solvers.program import OBJECTIVE_ROW, Answer, Block, Index, Program

# A large objective keeps late controls, whose discounted weight is small, above the optimiser's tolerance.
_OBJECTIVE_SIZE = 1e3
_LEAST_WEIGHT = 1e-7  # of an interval in the barrier: below this its controls are lost in rounding anyway
_SURPLUS_LEEWAY = 1e-2  # a first mesh may err by this much, and so set equalities at odds that agree
HAIR = 3e-7  # of a quantity's size: how far past its threshold a `when` in the objective is put


class DirectSetup(Setup):
    method = "collocation"

    @property
    def rounds_kinks(self) -> bool:
        return bool(self.kernels.smoothing.sizes)

    def solve(
        self, guess: Guess, warm: bool, patience: float, known: Sequence[Candidate], insist: bool
    ) -> Candidate:
        transcription = Transcription(self, guess, warm, has_ceiling=not (warm or insist))
        recognition = Recognition(transcription, known) if known else None
        # On a long chain, one iteration of IPOPT from a hopeless start can take seconds.
        insist = insist and not (known and len(self.problem.probe.multiples))
        is_a_start = not warm and guess.solved is None
        is_near = not warm and (not is_a_start or guess.start in (GUARDED_START, VISITING_START))
        transcription.program.aims = Aims(
            NEGLIGIBLE_IN_A_START if is_a_start else NEGLIGIBLE_GAIN * self.tol,
            min((optimum.cost for optimum in known), default=np.inf),
            NEAR_BARRIER if is_near else None,
        )
        answer = transcription.program.solve(warm, patience, recognition, insist)
        if recognition and recognition.reached:
            return replace(recognition.reached, iterations=answer.iterations)
        return transcription.read(answer)


def row_sizes(problem: Problem, points: Points) -> Array:
    return np.array(
        [
            constraint_size(problem.system, row.source, points)
            if isinstance(row.source, Constraint)
            else _watched_size(problem, row.source, points)
            for row in problem.path_rows
        ]
    )


def _watched_size(problem: Problem, quantity: Quantity, points: Points) -> float:
    """The size of what a peak or a `when` looks at."""
    inner = quantity.original.args[0]
    return size_on(problem.system, inner.lhs - inner.rhs if inner.is_Relational else inner, points) or 1.0


class Transcription:
    def __init__(self, setup: Setup, guess: Guess, warm: bool, has_ceiling: bool = False) -> None:
        self.setup, self.guess, self.mesh = setup, guess, guess.mesh
        self.kernels, self.problem = setup.kernels, setup.problem
        # A refinement's cost is as large as that of the solution it was made from, which is known.
        parent = guess.parent
        like = parent if warm and parent and parent.path.end == guess.path.end else guess
        self.cost_size = setup.scaling.cost(like.path)
        self.z_size, self.u_size = setup.scaling.states(guess.path), setup.scaling.controls(guess.path, warm)
        self.z_size = setup.scaling.with_depths(self.z_size, guess.path)
        self.settings = setup.settings(guess)
        self.ceiling = (
            setup.scaling.ceiling(guess.path) if has_ceiling else np.full(setup.coordinates.size, np.inf)
        )
        self.program = Program(self.cost_size / _OBJECTIVE_SIZE, setup.spare_wiring)
        weights = guess.path.start_discounts
        if self.problem.infinite:  # where a late interval is long, and an early one a small part of the whole
            shares = weights * self.mesh.lengths
            weights = np.maximum(shares / shares.mean(), 1e-2 * weights)
        self.program.weigh_stages(np.clip(weights, _LEAST_WEIGHT, 1))
        self.times = MeshTimes(self.program, self.problem, self.mesh)
        self._add_variables()
        self._add_collocation()
        self._add_quantities()
        self._add_resets()
        self._add_moments()
        self._add_path_rows()
        self._add_outer()
        self.program.allow_surplus([self.end_rows, *(rows for rows, _ in self.path_rows)], _SURPLUS_LEEWAY)
        self.tail = add_tail(self)
        self.surcharge = add_regularisation(self)
        if isinstance(like, Candidate) and like.converged and warm:
            self._expect(like)

    @property
    def points(self) -> Points:
        return self.guess.path.at_nodes(radau.STATE_NODES)

    def _add_variables(self) -> None:
        program, path, count = self.program, self.guess.path, self.mesh.count
        coordinates, varying = path.coordinates, self.kernels.varying
        t = node_times(path.edges, radau.POINTS)[0]
        lower, upper = (bound.T.reshape(count, 3, -1) for bound in coordinates.bounds(t))
        if self.setup.has_floors:
            lower = np.where(coordinates.keeps_sign, np.maximum(lower, 0), lower)
        if eased := self.setup.leeway:
            room = LEEWAY * np.where(coordinates.in_logs, 1.0, self.z_size[:, None])
            lower, upper = (
                bound + sign * room * np.append(marks, [False] * coordinates.carries_discount)
                for bound, sign, marks in ((lower, -1, eased.lower), (upper, 1, eased.upper))
            )
        # A state that decays towards its bound would leave an interior-point method no room at all.
        self.leeway = 1e-9 * self.z_size
        self.leeway[:, np.flatnonzero(self.problem.probe.domain[0])] = 0
        self.z_floor = np.concatenate([np.full_like(lower[:, :1], -np.inf), lower], axis=1)
        # States that nothing depends on stay out of the optimisation, and are integrated afterwards.
        is_free = coordinates.is_unbounded or np.isinf([lower, upper]).all(axis=(0, 1, 2))
        self.is_passive = self.kernels.is_unread & is_free & (not self.kernels.resets)
        self.is_passive[coordinates.count :] = False
        guess = path.z.values[:, 1:]
        upper = np.minimum(upper, self.ceiling)
        lower, upper = (
            np.where(self.is_passive, guess, bound) for bound in (lower - self.leeway[:, None], upper)
        )
        # What the next interval reads comes last.
        interval = np.arange(count)[:, None, None]
        stages = program.variables(
            guess, self.z_size[:, None], lower, upper, stage=interval + [[0], [0], [0.7]]
        )
        left = np.vstack([program.constants(coordinates.start), stages[:-1, -1]])
        dates = self.problem.probe.dates
        self.resets = {
            node: due for node in self.mesh.pinned[1:-1] if (due := dates.resets_at(self.mesh.edges[node]))
        }
        for node in self.resets:
            left[node] = program.variables(path.z.values[node, 0], self.z_size[node], stage=node - 0.1)
        self.z = np.concatenate([left[:, None], stages], axis=1)
        lower, upper = self.problem.probe.control_bounds
        coefficients = radau.BERNSTEIN_FROM_CONTROL_NODES @ path.u.values
        self.u = np.empty(coefficients.shape, int)
        for chosen, values, size, stage in (
            (varying, coefficients, self.u_size[:, None], interval + 0.5),
            (~varying, coefficients[0, 0], self.u_size[0], np.array(np.nan)),
        ):
            if np.count_nonzero(chosen):
                parts = (part[..., chosen] for part in (values, size, lower, upper))
                self.u[..., chosen] = program.variables(*parts, stage=stage)
        quantities = self.problem.quantities
        self.q_size = np.array(
            [size_on(self.problem.system, q.original, self.points) or 1.0 for q in quantities]
        )
        self.q = program.variables([self.guess.quantities[q.symbol.name] for q in quantities], self.q_size)

    def _add_collocation(self) -> None:
        program, kernels, count = self.program, self.kernels, self.mesh.count
        kernel = kernels.point_without(tuple(np.flatnonzero(self.is_passive).tolist()))
        self.block = block = program.block(kernel, 3 * count, self.settings)
        inputs, self.outputs = block.inputs.reshape(count, 3, -1), block.outputs.reshape(count, 3, -1)
        self.times.feed(block, inputs, np.arange(count)[:, None], np.array(radau.POINTS))
        block.feed(inputs[..., kernels.z], self.z[:, 1:])
        block.feed(inputs[:, :, None, kernels.u], self.u[:, None], radau.BERNSTEIN_AT_POINTS[..., None])
        block.feed(inputs[..., kernels.q], self.q)
        slack = np.where(self.is_passive, np.inf, 0.0)
        self.defects = program.rows(np.repeat(self.z_size[:, None], 3, axis=1), -slack, slack)
        program.determine(self.defects, self.z[:, 1:])
        block.collect(self.defects, self.outputs[..., kernels.rates])
        program.add_linear(self.defects[:, :, None], self.z[:, None], -radau.SLOPES[..., None])
        block.collect(OBJECTIVE_ROW, self.outputs[..., kernels.payoff], radau.WEIGHTS)

    def _at_node(self, block: Block, node: int, before: bool = False) -> None:
        """Feed the values just after a node, or just before it if asked or if it is the last."""
        at_end = float(before or node == self.mesh.count)
        interval, inputs, kernels = node - int(at_end), block.inputs[0], self.kernels
        self.times.feed(block, inputs, interval, at_end)
        block.feed(inputs[kernels.z], self.z[interval, -int(at_end)])
        block.feed(inputs[kernels.u], self.u[interval, -int(at_end)])
        block.feed(inputs[kernels.q], self.q)

    def _add_quantities(self) -> None:
        program, kernels, mesh = self.program, self.kernels, self.mesh
        self.quantity_rows: dict[str, Index] = {}
        for quantity, variable, size in zip(self.problem.quantities, self.q, self.q_size, strict=True):
            if quantity.kind == "bound":
                continue
            if quantity.kind == "turning":
                row = program.rows(_watched_size(self.problem, quantity, self.points) / mesh.edges[-1])
            elif quantity.kind == "crossing":
                # The optimum often stops just at the threshold. A hair past it, the event surely happens.
                hair = HAIR * _watched_size(self.problem, quantity, self.points)
                row = program.rows(3e4 * hair, hair, hair)
            else:
                row = program.rows(size)
                program.add_linear(row, variable, -1.0)
            self.quantity_rows[quantity.symbol.name] = row
            if quantity in kernels.integrals:
                output = kernels.integrands.start + kernels.integrals.index(quantity)
                first, last = mesh.node(quantity.start), mesh.node(quantity.end)
                within = self.outputs[min(first, last) : max(first, last), :, output]
                self.block.collect(row, within, np.sign(last - first) * radau.WEIGHTS)
            else:
                block = program.block(kernels.marks[kernels.marked.index(quantity)], 1, self.settings)
                self._at_node(block, mesh.node(quantity.end))
                block.collect(row, block.outputs)

    def _add_resets(self) -> None:
        for node, (switch, *_) in self.resets.items():  # switches on one date have been joined
            block = self.program.block(self.kernels.resets[switch], 1, self.settings)
            self._at_node(block, node, before=True)
            rows = self.program.rows(self.z_size[node])
            self.program.determine(rows, self.z[node, 0])
            block.collect(rows, block.outputs[0])
            self.program.add_linear(rows, self.z[node, 0], -1.0)

    def _add_moments(self) -> None:
        mesh, sizes = self.mesh, dict(zip(self.kernels.smoothing.sizes, self.setup.scaling.gaps, strict=True))
        for moment, node in mesh.moments.items():
            if moment.gap is not None:
                block = self.program.block(self.kernels.gaps[moment.gap], 1, self.settings)
                self._at_node(block, node)
                size = sizes.get(moment.gap, max(mesh.edges[node], 1e-2 * mesh.edges[-1]))
                block.collect(self.program.rows(size), block.outputs)

    def _row_limits(self, row: PathRow, size: float) -> tuple[Array, Array]:
        mesh, problem = self.mesh, self.problem
        imposed = np.ones((mesh.count, 3), bool)
        if row.until:
            imposed[mesh.moments[row.until] :] = False
        if row.skipping:
            imposed[mesh.moments[row.skipping] - 1, -1] = False
        if not problem.system.lower.moves_with_path(row.excess) and TIME.name not in problem.model.depends_on(
            row.excess
        ):
            imposed.flat[1:] = False
        # Two limits may close up, and the optimiser needs room between them.
        slack = 0.0 if row.is_equality else 1e-10 * size
        return np.where(imposed & row.is_equality, 0, -np.inf), np.where(imposed, slack, np.inf)

    def _add_path_rows(self) -> None:
        program, kernels = self.program, self.kernels
        self.row_sizes = row_sizes(self.problem, self.points) if self.problem.path_rows else np.empty(0)
        self.path_rows: list[tuple[Index, Array]] = []
        for i, row in enumerate(self.problem.path_rows):
            lower, upper = self._row_limits(row, self.row_sizes[i])
            room = LEEWAY * self.row_sizes[i] if self.setup.leeway and self.setup.leeway.rows[i] else 0.0
            rows = program.rows(self.row_sizes[i], lower, upper + room)
            # A control may jump inside an interval, so a bound at three points would not hold between them.
            mixing = radau.BERNSTEIN_FROM_POINTS if kernels.is_mixed[i] else np.eye(3)
            self.block.collect(rows[..., None], self.outputs[:, None, :, kernels.path_rows.start + i], mixing)
            self.path_rows.append((rows, mixing))
            if not isinstance(row.source, Constraint) and row.until is None and not kernels.is_mixed[i]:
                block = program.block(kernels.point, 1, self.settings)
                self._at_node(block, 0)
                block.collect(
                    program.rows(self.row_sizes[i], -np.inf), block.outputs[0, kernels.path_rows.start + i]
                )

    def _add_outer(self) -> None:
        self.end_rows = np.empty(0, int)
        if self.problem.outer == 0 and not self.problem.end_rows:
            return
        block = self.program.block(self.kernels.outer, 1, self.settings)
        self._at_node(block, 0)
        constraints = [constraint for _, constraint in self.problem.end_rows]
        sizes = [constraint_size(self.problem.system, constraint, self.points) for constraint in constraints]
        self.end_rows = self.program.rows(sizes, [0 if c.relation == "==" else -np.inf for c in constraints])
        block.collect(np.append(OBJECTIVE_ROW, self.end_rows), block.outputs[0])

    def _expect(self, known: Candidate) -> None:
        """Guess the multipliers from those on another mesh, as `_duals` reads them."""
        duals = known.duals
        costates = duals.costates.on(self.mesh.edges, radau.POINTS)
        self.program.expect(self.defects, costates * radau.WEIGHTS[:, None])
        self.program.expect(self.end_rows, duals.end_rows)
        if self.tail:
            self.program.expect(self.tail.balances, costates[-1, -1, ~self.is_passive])
        for (rows, mixing), masses in zip(self.path_rows, duals.path_rows.transpose(2, 0, 1), strict=True):
            self.program.expect(
                rows, spread_over(self.mesh.edges, known.mesh.edges, masses) @ np.linalg.inv(mixing)
            )
        for name, row in self.quantity_rows.items():
            self.program.expect(row, duals.quantities.get(name, np.nan))

    def read(self, answer: Answer) -> Candidate:
        values, guess = answer.values, self.guess
        mesh = self.times.solved(values)
        edges = mesh.edges
        controls = radau.BERNSTEIN_AT_CONTROL_NODES @ values[self.u]
        z = Piecewise(edges, radau.STATE_NODES, self._states(answer))
        path = Path(guess.path.coordinates, z, Piecewise(edges, CONTROL_NODES, controls))
        cost = float(answer.rows[OBJECTIVE_ROW] - answer.rows[self.surcharge])
        names = [quantity.symbol.name for quantity in self.problem.quantities]
        return Candidate(
            start=guess.start,
            mesh=mesh,
            path=path,
            quantities=dict(zip(names, values[self.q], strict=True)),
            smoothing=guess.smoothing,
            tail=self.tail.read(answer) if self.tail else None,
            verdict=answer.verdict if np.isfinite(cost) else "not a number",
            cost=cost,
            size=self.setup.scaling.yardstick(path, cost),
            duals=self._duals(answer, edges),
            row_sizes=self.row_sizes,
            iterations=answer.iterations,
        )

    def _states(self, answer: Answer) -> Array:
        z, floor = answer.values[self.z], self.z_floor.copy()
        missing = radau.RISES @ (answer.rows[self.defects] * self.is_passive)
        z[:, 1:] += missing
        z[1:] += np.cumsum(missing[:-1, -1], axis=0)[:, None]
        floor[1:, 0] = floor[:-1, -1]
        # What is left of an emptied compartment is rounding, which may look like the seed of another wave.
        coordinates = self.setup.coordinates
        levels = np.flatnonzero(self.problem.probe.is_compartment & ~coordinates.in_logs[: coordinates.count])
        z[..., levels] *= abs(z[..., levels]) > 1e-12 * abs(z[..., levels]).max(axis=(0, 1))
        return np.where(z < floor + 1e-8 * self.z_size[:, None], floor, z)

    def _duals(self, answer: Answer, edges: Array) -> Duals:
        multipliers = answer.multipliers
        defects = multipliers[self.defects]
        left = -np.einsum("i,kin->kn", radau.SLOPES[:, 0], defects)
        costates = np.concatenate([left[:, None], defects / radau.WEIGHTS[:, None]], axis=1)
        masses = [multipliers[rows] @ mixing for rows, mixing in self.path_rows]
        bounds = answer.bound_multipliers[self.z[:, 1:]]
        return Duals(
            Piecewise(edges, radau.STATE_NODES, costates),
            np.stack(masses, axis=-1) if masses else np.empty((self.mesh.count, 3, 0)),
            np.maximum(-bounds, 0),
            np.maximum(bounds, 0),
            multipliers[self.end_rows],
            {name: float(multipliers[row]) for name, row in self.quantity_rows.items()},
        )
