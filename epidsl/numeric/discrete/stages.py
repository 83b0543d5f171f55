"""The derived conditions of one period, of the tail and of the end, as functions of two adjacent periods."""

from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy

from epidsl.model.expressions import Discounted, Final
from epidsl.numeric.discrete.path import tail_mean
from epidsl.numeric.discrete.stage import Layout, Period, Stage, part
from epidsl.numeric.discrete.starts import Starts
from epidsl.numeric.evaluation.arrays import column
from epidsl.numeric.problem.form import Measures
from epidsl.numeric.problem.lowering import Lowering
from epidsl.numeric.runs.constraints import constraint_size
from epidsl.numeric.solvers.newton import complementary, equal, stationary


class Compiled(NamedTuple):
    period: Period
    tail: Stage | None
    last: Stage
    mean: ca.Function


class Stages:
    """`dated` is t, whether each path constraint applies, and each sum's weight then and in the tail.

    `shared` is the parameters, the slack in complementarity, the tail's horizon, its geometric states,
    and `sizes`, by which the equations are scaled.
    """

    def __init__(self, starts: Starts) -> None:
        self.starts, problem = starts, starts.problem
        self.problem, self.conditions, self.system = problem, problem.conditions, problem.derived
        conditions, source = self.conditions, problem.source
        self.varying = [j for j, c in enumerate(conditions.controls) if not c.control.constant]
        self.held = [j for j, c in enumerate(conditions.controls) if c.control.constant]
        levels = {extreme.bound: extreme for extreme in conditions.extremes}
        self.totals = Measures(problem.probe, {conditions.constants[bound]: bound for bound in levels})
        self.constants = [conditions.controls[j].control.symbol for j in self.held]
        self.constants += [*(c.multiplier for c in conditions.end_constraints), *conditions.constants]
        closing = [
            Discounted(conditions.controls[j].slope) + conditions.controls[j].end_terms for j in self.held
        ]
        closing += [constraint.excess for constraint in conditions.end_constraints]
        for name, expr in conditions.constants.items():
            closing.append(self._unspent_mass(name) if name in levels else name - expr)
        self.closing = [self.totals.replaced(conditions.model.inline_functions(e), source) for e in closing]

        count, limits, sums = (
            len(conditions.costates),
            len(conditions.path_constraints),
            len(self.totals.items),
        )
        carries_discount = int(bool(conditions.discount.is_Symbol))
        counts = len(conditions.adjoints), len(self.constants), count, carries_discount, sums
        self.layout = Layout.of(*counts, len(self.varying), limits)
        probe, trial = problem.probe, starts.guesses(min(problem.first_end, 2000))[0].points(problem.system)
        self.limit_sizes = np.array([problem.limit_size(c, trial) for c in conditions.path_constraints])
        factors = probe.values(
            [c.factor for c in conditions.controls], starts.state_size, trial.controls[:, 0]
        )
        self.sizes = {
            "stake": np.array([starts.stake]),
            "worth": np.array([starts.worth]),
            "factors": factors[:, 0],
            "controls": probe.control_size,
            "lowest": starts.reachable_bounds[0],
            "highest": starts.reachable_bounds[1],
            "limits": self.limit_sizes,
            "ends": np.array(
                [constraint_size(problem.system, c.constraint, trial) for c in conditions.end_constraints]
            ),
        }
        self.is_bounded = np.isfinite(starts.reachable_bounds)
        form = problem.has_tail, self.is_bounded.tobytes(), *conditions.expressions(), *self.closing
        self.period, self.tail, self.last, self.mean = self.system.shared(
            ("stages", *form), lambda: _Writer(self).compiled()
        )

    def _unspent_mass(self, bound: sympy.Symbol) -> sympy.Expr:
        extreme = next(extreme for extreme in self.conditions.extremes if extreme.bound == bound)
        at_end = extreme.constraint.end_multiplier
        spent = Discounted(extreme.constraint.multiplier)
        return extreme.mass - spent - (Final(self.conditions.discount * at_end) if at_end else 0)


class _Writer:
    """Writes the equations out. Every number that depends on a parameter's value is an input."""

    def __init__(self, stages: Stages) -> None:
        self.stages, self.problem, self.conditions = stages, stages.problem, stages.conditions
        self.system, self.layout, self.totals = stages.system, stages.layout, stages.totals
        self._now, self._later = (ca.SX.sym(name, self.layout.width) for name in ("now", "later"))
        counts = len(self.conditions.path_constraints), len(self.totals.items), len(self.totals.items)
        self._applies, self._weights, self._tail_weights = (ca.SX.sym("dated", n) for n in counts)
        self._slack, self._forever = ca.SX.sym("slack"), ca.SX.sym("forever")
        self._geometric = ca.SX.sym("geometric", len(self.conditions.costates))
        self._sizes = {name: ca.SX.sym(name, len(values)) for name, values in stages.sizes.items()}

    def compiled(self) -> Compiled:
        dated = ca.vertcat(self.system.t, self._applies, self._weights, self._tail_weights)
        shared = ca.vertcat(self.system.p, self._slack, self._forever, self._geometric, *self._sizes.values())
        inputs, count = [ca.vertcat(self._now, self._later), dated, shared], self._geometric.numel()
        ends = [ca.SX.sym("last", count), ca.SX.sym("next", count), ca.SX.sym("factor"), self._geometric]
        return Compiled(
            Period(inputs, column(self._period()), self.layout),
            Stage(inputs, column(self._tail())) if self.problem.has_tail else None,
            Stage(inputs, column(self._last())),
            ca.Function("mean", ends, [tail_mean(*ends)]),
        )

    def _lowering(self, z: ca.SX, states: ca.SX | None = None, following: ca.SX | None = None) -> Lowering:
        """At the unknowns `z`, with other states if given. `following` are next period's adjoints."""
        conditions, layout = self.conditions, self.layout
        controls = ca.SX.zeros(len(conditions.controls))
        for i, j in enumerate(self.stages.varying):
            controls[j] = z[layout.controls.start + i]
        names = self.system.bindings(part(z, layout.states) if states is None else states, controls)
        limits = conditions.path_constraints
        for symbols, values in (
            (self.stages.constants, part(z, layout.constants)),
            ([conditions.discount], part(z, layout.discount)),
            ([limit.multiplier for limit in limits], part(z, layout.multipliers)),
            ([limit.end_multiplier for limit in limits], part(z, layout.multipliers)),
            (
                [adjoint.next for adjoint in conditions.adjoints],
                ca.SX(0, 1) if following is None else following,
            ),
        ):
            pairs = zip(symbols, map(values.__getitem__, range(values.numel())), strict=False)
            names |= {name.name: value for name, value in pairs if name is not None}
        return Lowering(conditions.model, names)

    def _period(self) -> list[ca.SX]:
        """The constants are read from the next period, so that this one's prices are all given outright."""
        layout = self.layout
        z = ca.vertcat(part(self._later, layout.priced), self._now[layout.priced.stop :])
        lower = self._lowering(z, following=part(self._later, layout.adjoints))
        return self._step(lower, part(self._now, self.layout.adjoints), self._added(lower, self._weights))

    def _tail(self) -> list[ca.SX]:
        """A period's conditions at the mean state, with each stock worth the same a period later."""
        layout, conditions = self.layout, self.conditions
        last, following = part(self._now, layout.states), part(self._later, layout.states)
        at_last = self._lowering(self._now)
        factor = ca.if_else(self._forever, self._forever, at_last(conditions.model.discount_factor))
        mean = tail_mean(last, following, factor, self._geometric)
        own = part(self._now, layout.adjoints) - column([at_last(a.terminal) for a in conditions.adjoints])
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
        discount = part(self._now, layout.discount) * lower(model.discount_factor)
        units = self._sizes["factors"] / self._sizes["worth"]
        return [
            adjoints - column([lower(adjoint.law) for adjoint in conditions.adjoints]),
            part(self._now - self._later, layout.constants),
            *(
                self._optimal(j, lower(conditions.controls[j].reduced) * units[j], lower)
                for j in self.stages.varying
            ),
            *self._limits(lower, self._now),
            part(self._later, layout.carried)
            - ca.vertcat(states, discount, part(self._now, layout.sums) + added),
        ]

    def _last(self) -> list[ca.SX]:
        """The terminal conditions, and the equations of the constants. After a tail only those are left."""
        layout, conditions, z = self.layout, self.conditions, self._later
        lower = self._lowering(z)
        terminal = column([lower(adjoint.terminal) for adjoint in conditions.adjoints])
        totals = part(z, layout.sums) + (0 if self.problem.has_tail else self._added(lower, self._weights))
        lower.bindings.update({total.symbol.name: totals[i] for i, total in enumerate(self.totals.items)})
        closing, stake = iter(map(lower, self.stages.closing)), self._sizes["stake"]
        equations = [
            part(z, layout.adjoints)
            - (part(self._now, layout.adjoints) if self.problem.has_tail else terminal)
        ]
        equations += [self._optimal(j, next(closing) / stake, lower) for j in self.stages.held]
        for i, limit in enumerate(conditions.end_constraints):
            size = self._sizes["ends"][i]
            equations.append(
                self._priced(next(closing) / size, lower(limit.multiplier) * size / stake, limit.is_equality)
            )
        return [*equations, *closing, part(z - self._now, layout.controls), *self._limits(lower, z)]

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
        size, lowest, highest = (self._sizes[name][j] for name in ("controls", "lowest", "highest"))
        below = (value - lowest) / size if self.stages.is_bounded[0, j] else None
        above = (highest - value) / size if self.stages.is_bounded[1, j] else None
        return stationary(self.conditions.sign * slope * size, below, above, self._slack)

    def _limits(self, lower: Lowering, z: ca.SX) -> list[ca.SX]:
        equations = []
        for i, limit in enumerate(self.conditions.path_constraints):
            size = self._sizes["limits"][i]
            price = z[self.layout.multipliers.start + i] * size / self._sizes["worth"]
            equations.append(
                ca.if_else(
                    self._applies[i],
                    self._priced(lower(limit.excess) / size, price, limit.is_equality),
                    price,
                )
            )
        return equations

    def _priced(self, excess: ca.SX, price: ca.SX, is_equality: bool) -> ca.SX:
        return equal(excess, price) if is_equality else complementary(-excess, price, self._slack)
