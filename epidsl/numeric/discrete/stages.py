"""The derived conditions of one period, of the tail and of the end, as functions of two adjacent periods."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import Discounted, Final
from epidsl.numeric.constraints import constraint_size
from epidsl.numeric.discrete.path import tail_mean
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.discrete.totals import Totals
from epidsl.numeric.lowering import Lowering
from epidsl.numeric.newton import complementary, stationary
from epidsl.numeric.system import column


@dataclass(frozen=True)
class Layout:
    """Where things are among a period's unknowns, in the order that keeps the band narrow.

    A constant of the run is copied into every period, and a sum over the run is carried as a running total,
    so that no equation reaches beyond the next period.
    """

    adjoints: slice
    constants: slice
    states: slice
    discount: slice
    sums: slice
    controls: slice
    multipliers: slice

    @classmethod
    def of(cls, *counts: int) -> "Layout":
        edges = np.cumsum([0, *counts]).tolist()
        return cls(*map(slice, edges, edges[1:]))

    @property
    def carried(self) -> slice:
        """What the past determines."""
        return slice(self.states.start, self.sums.stop)

    @property
    def width(self) -> int:
        return int(self.multipliers.stop)


class Stage:
    """Equations in `[now, later]`, `dated` inputs and `shared` ones, with their Jacobian's nonzeros."""

    def __init__(self, inputs: list[ca.SX], equations: ca.SX) -> None:
        # In reverse mode a NaN would leak out of a branch that is not taken.
        jacobian = ca.jacobian(equations := ca.cse(equations), inputs[0], {"allow_reverse": False})
        self.residual = ca.Function("residual", inputs, [ca.densify(equations)])
        self.jacobian = ca.Function("jacobian", inputs, [jacobian], {"cse": True})
        self.rows, self.columns = (np.array(places, int) for places in jacobian.sparsity().get_triplet())


class Stages:
    """`dated` is t, whether each path constraint applies, and each sum's weight then and in the tail.

    `shared` is the parameters, the slack in complementarity, the tail's horizon and its geometric states.
    """

    def __init__(self, starts: Starts) -> None:
        self.starts, problem = starts, starts.problem
        self.problem, self.conditions, self.system = problem, problem.conditions, problem.derived
        conditions, source = self.conditions, problem.source
        self.varying = [j for j, c in enumerate(conditions.controls) if not c.control.constant]
        self.held = [j for j, c in enumerate(conditions.controls) if c.control.constant]
        levels = {extreme.bound: extreme for extreme in conditions.extremes}
        self.totals = Totals(problem.probe, {conditions.constants[bound]: bound for bound in levels})
        self.constants = [conditions.controls[j].control.symbol for j in self.held]
        self.constants += [*(c.multiplier for c in conditions.end_constraints), *conditions.constants]
        closing = [
            Discounted(conditions.controls[j].slope) + conditions.controls[j].end_terms for j in self.held
        ]
        closing += [constraint.excess for constraint in conditions.end_constraints]
        for name, expr in conditions.constants.items():
            closing.append(self._unspent_mass(name) if name in levels else name - expr)
        self._closing = [self.totals.replaced(conditions.model.inline_functions(e), source) for e in closing]

        count, limits, sums = (
            len(conditions.costates),
            len(conditions.path_constraints),
            len(self.totals.items),
        )
        carries_discount = int(bool(conditions.discount.is_Symbol))
        counts = len(conditions.adjoints), len(self.constants), count, carries_discount, sums
        self.layout = Layout.of(*counts, len(self.varying), limits)
        self._now, self._later = (ca.SX.sym(name, self.layout.width) for name in ("now", "later"))
        self._applies, self._weights, self._tail_weights = (
            ca.SX.sym("dated", n) for n in (limits, sums, sums)
        )
        self._slack, self._forever, self._geometric = (
            ca.SX.sym("slack"),
            ca.SX.sym("forever"),
            ca.SX.sym("geometric", count),
        )
        self._trial = starts.guesses(min(problem.first_end, 2000))[0].points(problem.system)
        self.limit_sizes = np.array([problem.limit_size(c, self._trial) for c in conditions.path_constraints])
        self.period, self.last = self._stage(self._period()), self._stage(self._last())
        last, following, factor = ca.SX.sym("last", count), ca.SX.sym("next", count), ca.SX.sym("factor")
        inputs = [last, following, factor, self._geometric]
        self.mean = ca.Function("mean", inputs, [tail_mean(*inputs)])
        self.tail = self._stage(self._tail()) if problem.has_tail else None

    def _unspent_mass(self, bound: sympy.Symbol) -> sympy.Expr:
        extreme = next(extreme for extreme in self.conditions.extremes if extreme.bound == bound)
        at_end = extreme.constraint.end_multiplier
        spent = Discounted(extreme.constraint.multiplier)
        return extreme.mass - spent - (Final(self.conditions.discount * at_end) if at_end else 0)

    def _stage(self, equations: list[ca.SX]) -> Stage:
        dated = ca.vertcat(self.system.t, self._applies, self._weights, self._tail_weights)
        shared = ca.vertcat(self.system.p, self._slack, self._forever, self._geometric)
        return Stage([ca.vertcat(self._now, self._later), dated, shared], column(equations))

    def _lowering(self, z: ca.SX, states: ca.SX | None = None, following: ca.SX | None = None) -> Lowering:
        """At the unknowns `z`, with other states if given. `following` are next period's adjoints."""
        conditions, layout = self.conditions, self.layout
        controls = ca.SX.zeros(len(conditions.controls))
        for i, j in enumerate(self.varying):
            controls[j] = z[layout.controls.start + i]
        names = self.system.bindings(_part(z, layout.states) if states is None else states, controls)
        limits = conditions.path_constraints
        for symbols, values in (
            (self.constants, _part(z, layout.constants)),
            ([conditions.discount], _part(z, layout.discount)),
            ([limit.multiplier for limit in limits], _part(z, layout.multipliers)),
            ([limit.end_multiplier for limit in limits], _part(z, layout.multipliers)),
            (
                [adjoint.next for adjoint in conditions.adjoints],
                ca.SX(0, 1) if following is None else following,
            ),
        ):
            pairs = zip(symbols, map(values.__getitem__, range(values.numel())), strict=False)
            names |= {name.name: value for name, value in pairs if name is not None}
        return Lowering(conditions.model, names)

    def _period(self) -> list[ca.SX]:
        lower = self._lowering(self._now, following=_part(self._later, self.layout.adjoints))
        return self._step(lower, _part(self._now, self.layout.adjoints), self._added(lower, self._weights))

    def _tail(self) -> list[ca.SX]:
        """A period's conditions at the mean state, with each stock worth the same a period later."""
        layout, conditions = self.layout, self.conditions
        last, following = _part(self._now, layout.states), _part(self._later, layout.states)
        at_last = self._lowering(self._now)
        factor = ca.if_else(self._forever, self._forever, at_last(conditions.model.discount_factor))
        mean = tail_mean(last, following, factor, self._geometric)
        own = _part(self._now, layout.adjoints) - column([at_last(a.terminal) for a in conditions.adjoints])
        others = ca.SX.ones(own.numel() - last.numel())
        now, later = (
            own * ca.vertcat(ca.if_else(self._geometric, last / x, 1), others) for x in (mean, following)
        )
        lower = self._lowering(self._now, mean, later)
        return self._step(
            lower, now, self._added(at_last, self._weights) + self._added(lower, self._tail_weights, True)
        )

    def _step(self, lower: Lowering, adjoints: ca.SX, added: ca.SX) -> list[ca.SX]:
        layout, conditions, model = self.layout, self.conditions, self.conditions.model
        states = column([lower(law) for law in model.laws.values()])
        discount = _part(self._now, layout.discount) * lower(model.discount_factor)
        factors = self.problem.probe.values(
            [c.factor for c in conditions.controls], self.starts.state_size, self._trial.controls[:, 0]
        )
        return [
            adjoints - column([lower(adjoint.law) for adjoint in conditions.adjoints]),
            _part(self._now - self._later, layout.constants),
            *(
                self._optimal(
                    j, lower(conditions.controls[j].reduced) * factors[j, 0] / self.starts.worth, lower
                )
                for j in self.varying
            ),
            *self._limits(lower, self._now),
            _part(self._later, layout.carried)
            - ca.vertcat(states, discount, _part(self._now, layout.sums) + added),
        ]

    def _last(self) -> list[ca.SX]:
        """The terminal conditions, and the equations of the constants. After a tail only those are left."""
        layout, conditions, z = self.layout, self.conditions, self._later
        lower = self._lowering(z)
        terminal = column([lower(adjoint.terminal) for adjoint in conditions.adjoints])
        totals = _part(z, layout.sums) + (0 if self.problem.has_tail else self._added(lower, self._weights))
        lower.bindings.update({total.symbol.name: totals[i] for i, total in enumerate(self.totals.items)})
        closing, stake = iter(map(lower, self._closing)), self.starts.stake
        equations = [
            _part(z, layout.adjoints)
            - (_part(self._now, layout.adjoints) if self.problem.has_tail else terminal)
        ]
        equations += [self._optimal(j, next(closing) / stake, lower) for j in self.held]
        for limit in conditions.end_constraints:
            size = constraint_size(self.problem.system, limit.constraint, self._trial)
            equations.append(
                self._priced(next(closing) / size, lower(limit.multiplier) * size / stake, limit.is_equality)
            )
        return [*equations, *closing, _part(z - self._now, layout.controls), *self._limits(lower, z)]

    def _added(self, lower: Lowering, weights: ca.SX, is_tail: bool = False) -> ca.SX:
        discount, terms = lower(self.conditions.discount), []
        for i, total in enumerate(self.totals.items):
            weight = weights[i] * discount if total.is_discounted else weights[i]
            if is_tail and total.is_discounted:
                weight /= 1 - lower(self.conditions.model.discount_factor)
            # The slopes of a constant control need next period's adjoints, which the end does not have.
            is_known = (
                self.conditions.model.depends_on(total.expr) <= self.system.names | lower.bindings.keys()
            )
            terms.append(ca.if_else(weights[i], weight * lower(total.expr), 0) if is_known else 0)
        return column(terms)

    def _optimal(self, j: int, slope: ca.SX, lower: Lowering) -> ca.SX:
        value = lower(self.conditions.controls[j].control.symbol)
        size, (lowest, highest) = self.problem.probe.control_size[j], self.starts.reachable_bounds[:, j]
        below = None if np.isinf(lowest) else (value - lowest) / size
        above = None if np.isinf(highest) else (highest - value) / size
        return stationary(self.conditions.sign * slope * size, below, above, self._slack)

    def _limits(self, lower: Lowering, z: ca.SX) -> list[ca.SX]:
        equations = []
        for i, (limit, size) in enumerate(
            zip(self.conditions.path_constraints, self.limit_sizes, strict=True)
        ):
            price = z[self.layout.multipliers.start + i] * size / self.starts.worth
            equations.append(
                ca.if_else(
                    self._applies[i],
                    self._priced(lower(limit.excess) / size, price, limit.is_equality),
                    price,
                )
            )
        return equations

    def _priced(self, excess: ca.SX, price: ca.SX, is_equality: bool) -> ca.SX:
        return excess if is_equality else complementary(-excess, price, self._slack)


def _part(z: ca.SX, places: slice) -> ca.SX:
    """As a column, even when empty."""
    return column([z[i] for i in range(places.start, places.stop)])
