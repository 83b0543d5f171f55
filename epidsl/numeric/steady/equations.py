"""With nothing moving, the derived conditions are one square system in CasADi."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
import sympy

from epidsl.model.diagnostics import refusal
from epidsl.model.expressions import (
    TIME,
    At,
    Discounted,
    Final,
    Functional,
    Initial,
    Integral,
    names_in,
    shadow_symbol,
)
from epidsl.model.model import Model
from epidsl.model.parts import Calibration
from epidsl.numeric.evaluation.arrays import Array, column
from epidsl.numeric.problem.lowering import Lowering
from epidsl.numeric.problem.system import call_at_columns
from epidsl.numeric.steady.conservation import conserved_combinations
from epidsl.numeric.steady.region import Region, stand_in
from epidsl.symbolic.conditions import Conditions, ControlCondition

LARGE = 30  # unknowns, above which each start is dear


class RestEquations:
    """Unknown `i` is paired with equation `i`:

        states      their change, or for one state in each conserved total, that total
        controls    the first-order condition
        parameters  the calibration target, for those of `model.calibrations` in `targets`
        adjoints    the costate and value equations
        multipliers the constraint

    `conditions` is None for the dynamics alone. Controls that they have and `model` lacks are held.
    """

    def __init__(
        self,
        model: Model,
        conditions: Conditions | None,
        region: Region,
        time: float,
        targets: Sequence[Calibration] = (),
    ) -> None:
        self.model, self.conditions, self.region, self.time = model, conditions, region, time
        self.is_discrete = model.clock == "discrete"
        self.sign = conditions.sign if conditions else 1
        self.constraints = conditions.path_constraints if conditions else ()
        adjoints = conditions.adjoints if conditions else ()
        groups = (
            [state.name for state in model.states],
            [control.name for control in model.controls],
            [part.name for part in model.calibrations if targets],
            [adjoint.symbol.name for adjoint in adjoints],
            [constraint.multiplier.name for constraint in self.constraints],
        )
        self.names = [name for group in groups for name in group]
        self.count = len(self.names)
        blocks = np.split(np.arange(self.count), np.cumsum([len(group) for group in groups])[:-1])
        self.states, self.controls, self.parameters, self.adjoints, self.multipliers = blocks
        self.choices = np.concatenate(blocks[:3])
        self.prices = np.concatenate(blocks[3:])
        self.targeted = np.array([self.names.index(target.name) for target in targets], int)

        self.z, self._next = ca.SX.sym("z", self.count), ca.SX.sym("next", self.count)
        self._known = {TIME.name: time, **self._known_parameters()}
        self._lower = self._lowering([*map(ca.SX, self._known.values())])
        self.exprs = self._expressions(targets)
        # Known parameters go in as numbers, so that a term which they switch off is gone from the structure.
        self._dated = self._formulas()(self.z, self._next, ca.SX(ca.DM([*self._known.values()])))
        self._rest = ca.substitute(self._dated, self._next, self.z)
        self._set_ranges()
        self._motion = ca.Function("motion", [self.z], [self._rest[: len(self.states)]])
        self.accumulates = self._accumulating()
        self._find_totals()
        self._rows = self._with_totals()
        self._system = self._linearised(allow_forward=False)
        self._places = np.array(self._system.sparsity_out(1).find(), int)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """Return the residuals and Jacobians at the rows of `z`."""
        residuals, entries = call_at_columns(self._system, z.T)
        if not np.isfinite(entries).all():
            leaks = np.isfinite(residuals).all(axis=0) & np.isnan(entries).any(axis=0)
            if leaks.any():
                entries[:, leaks] = call_at_columns(self._safe_system, z[leaks].T)[1]
        slopes = np.zeros((len(z), self.count**2))
        slopes[:, self._places] = entries.T
        return residuals.T, slopes.reshape(len(z), self.count, self.count)

    @cached_property
    def _safe_system(self) -> ca.Function:
        """Return the system in a form twice as dear, where no NaN leaks out of a branch not taken."""
        return self._linearised(allow_reverse=False)

    def _linearised(self, **modes: bool) -> ca.Function:
        slopes = ca.jacobian(self._rows, self.z, modes).T
        return ca.Function("rest", [self.z], [self._rows, slopes], {"cse": True})

    def motion(self, z: Array) -> Array:
        return call_at_columns(self._motion, z.T)[0].T

    def values(self, exprs: Sequence[sympy.Basic], z: Array) -> Array:
        """Return a row for each row of `z`, and a column for each expression."""
        lowered = ca.substitute(column([self._lower(self._at_rest(e)) for e in exprs]), self._next, self.z)
        return call_at_columns(ca.Function("values", [self.z], [lowered]), z.T)[0].T

    def slopes(self, exprs: Sequence[sympy.Basic], z: Array) -> Array:
        """Return the Jacobian of expressions in states and controls, at one point."""
        slopes = ca.jacobian(column([*map(self._lower, exprs)]), self.z)
        return ca.Function("slopes", [self.z], [slopes])(z).full()

    def dated_slopes(self, z: Array) -> tuple[Array, Array]:
        """Return the Jacobians of the conditions in this period's unknowns and in the next period's."""
        now, later = self._dated_slopes(z, z)
        return now.full(), later.full()

    @cached_property
    def _dated_slopes(self) -> ca.Function:
        inputs = [self.z, self._next]
        return ca.Function("dated", inputs, [ca.jacobian(self._dated, part) for part in inputs])

    def _known_parameters(self) -> dict[str, float]:
        """Return the parameters that are neither calibrated nor built on one that is."""
        moving, known = set(self.names), {}
        for parameter in self.model.parameters:
            if parameter.name in moving or not moving.isdisjoint(self.model.depends_on(parameter.expr)):
                moving.add(parameter.name)
            else:
                known[parameter.name] = parameter.value
        return known

    def _formulas(self) -> ca.Function:
        """Return `exprs` in this period's unknowns, the next period's and the known numbers."""

        def build() -> ca.Function:
            known = ca.SX.sym("known", len(self._known))
            rows = column([*map(self._lowering(ca.vertsplit(known)), self.exprs)])
            return ca.Function("formulas", [self.z, self._next, known], [rows])

        extended = self._lower.model
        built_on = tuple(part.expr for part in self.model.parameters if part.name not in self._known)
        form = (
            (*self.names,),
            (*self._known,),
            built_on,
            extended.definitions,
            extended.functions,
            *self.exprs,
        )
        return self.region.probe.system.shared(("rest", *form), build)

    def _lowering(self, known: Sequence[ca.SX]) -> Lowering:
        model, conditions = self.model, self.conditions
        bindings = dict(zip([*self._known, *self.names], [*known, *self.z.nonzeros()], strict=True))
        lower = Lowering(conditions.model if conditions else model, bindings)
        for parameter in model.parameters:
            if parameter.name not in lower.bindings:
                lower.bindings[parameter.name] = lower(parameter.expr)
        if conditions:
            for i, adjoint in zip(self.adjoints, conditions.adjoints, strict=True):
                lower.bindings[adjoint.next.name] = self._next[i]
                if adjoint.state:
                    lower.bindings.setdefault(shadow_symbol(adjoint.state.name).name, self.z[i])
            held = {control.name for control in conditions.model.controls} - lower.bindings.keys()
            lower.bindings |= {part.name: lower(part.expr) for part in model.definitions if part.name in held}
        return lower

    def _at_rest(self, expr: sympy.Basic) -> sympy.Basic:
        """Constraints on the end of a run, or on its total, have no price in a steady state."""
        ends = self.conditions.end_constraints if self.conditions else ()
        return expr.xreplace({end.multiplier: sympy.S.Zero for end in ends}) if ends else expr

    def _expressions(self, targets: Sequence[Calibration]) -> list[sympy.Expr]:
        model, conditions, carried = self.model, self.conditions, int(self.is_discrete)
        gaps = {target.name: target.left - target.right for target in targets}
        rows = [model.laws[state.name] - carried * state.symbol for state in model.states]
        slopes = {c.control.name: self.first_order(c) for c in conditions.controls} if conditions else {}
        rows += [slopes[control.name] for control in model.controls]
        rows += [gaps.get(self.names[i], sympy.S.Zero) for i in self.parameters]
        if conditions is None:
            return rows
        rows += [adjoint.law - carried * adjoint.symbol for adjoint in conditions.adjoints]
        rows = [*map(self._at_rest, rows), *(constraint.excess for constraint in self.constraints)]
        known = self._lower.bindings.keys() | {part.name for part in conditions.model.definitions}
        assert model.objective is not None
        mixes_discounts = model.objective.expr.has(Integral) and not self.is_undiscounted
        is_unknown = not set().union(*map(names_in, rows)) <= known or any(
            row.has(Functional) for row in rows
        )
        if conditions.extremes or mixes_discounts or is_unknown:
            raise refusal(
                "the best policy here depends on the whole run, so the optimal system has no steady state",
                model.objective.source,
                'for the steady states under a given policy, fix it, as in --fix "CONTROL=0"',
            )
        return rows

    def first_order(self, condition: ControlCondition) -> sympy.Expr:
        """Return the condition. For a constant control it is that of an economy that starts at rest."""
        model = self.model
        at_ends = condition.end_terms.replace(
            lambda e: isinstance(e, Initial | Final | At), lambda e: e.args[0]
        )
        assert model.objective is not None
        if model.objective.is_whole and not model.objective.expr.has(Integral, Discounted):
            return condition.reduced + at_ends
        return condition.reduced + at_ends * (
            1 - model.discount_factor if self.is_discrete else model.discount_rate
        )

    @cached_property
    def relations(self) -> list[sympy.Expr]:
        """Return the equations in sympy, for closed forms."""
        adjoints = self.conditions.adjoints if self.conditions and self.is_discrete else ()
        relations = [expr.xreplace({a.next: a.symbol for a in adjoints}) for expr in self.exprs]
        states = self.region.probe.system.model.states
        for pivot, weights, is_assumed in zip(self.pivots, self.totals, self.total_is_assumed, strict=True):
            terms = [
                (sympy.Rational(w) if w.is_integer() else w, x)
                for w, x in zip(weights.tolist(), states, strict=True)
            ]
            total = 1 if is_assumed else sum(weight * x.initial for weight, x in terms)
            relations[pivot] = sum(weight * x.symbol for weight, x in terms) - total
        return relations

    def _set_ranges(self) -> None:
        region, more = self.region, self.count - len(self.region.size)
        self.guesses = np.array([self.model.parameter_values[self.names[i]] for i in self.parameters])
        self.lower = np.concatenate([region.lower, np.full(more, -np.inf)])
        self.upper = np.concatenate([region.upper, np.full(more, np.inf)])
        self.size = np.concatenate([region.size, np.ones(more)])
        self.size[self.parameters] = np.where(self.guesses, 0.1 * abs(self.guesses), 1.0)

    def sample(self, random: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        z = np.zeros((count, self.count))
        z[:, : len(self.region.size)] = self.region.sample(random, count, spread)
        z[:, self.parameters] = self.guesses
        return z

    def _accumulating(self) -> np.ndarray:
        """Return the states that no equation reads, apart from the laws of other such states."""
        reads = np.array(ca.DM(ca.jacobian_sparsity(self._rest, self.z), 1).full(), bool)
        idle = np.zeros(self.count, bool)
        while True:
            unread = ~reads[~idle].any(axis=0) & (np.arange(self.count) < len(self.states))
            if (unread == idle).all():
                return idle & reads.any(axis=1)
            idle = unread

    def _find_totals(self) -> None:
        random, start = np.random.default_rng(0), self.region.probe.start
        z = self.sample(random, 40 + 8 * len(start), spread=0)
        z[:, self.parameters] *= random.uniform(0.9, 1.1, z[:, self.parameters].shape)
        changes = self.motion(z)
        self.typical_change = np.median(np.nan_to_num(abs(changes), posinf=0), axis=0)
        kept = np.flatnonzero(~self.accumulates[self.states])
        weights, pivots = conserved_combinations(changes[:, kept], abs(start[kept]))
        self.pivots = kept[pivots]
        self.totals = np.zeros((len(pivots), len(start)))
        self.totals[:, kept] = weights
        # People who have left for an accumulating compartment cannot be fewer than none.
        every, _ = conserved_combinations(changes, abs(start))
        is_sum = ((every == 0) | ((every > 0) & (self.lower[self.states] >= 0))).all(axis=1)
        self.ceilings = every[is_sum & every[:, self.accumulates[self.states]].any(axis=1)]

    @cached_property
    def total_is_assumed(self) -> list[bool]:
        """Return for each total whether `= steady` leaves it open. It is then taken to be 1."""
        unknown = np.array([stand_in(state, self.model) is None for state in self.model.states])
        return [bool(weights[unknown].any()) for weights in self.totals]

    @cached_property
    def is_undiscounted(self) -> bool:
        rate = self._lower(self.model.discount_rate)
        return self.conditions is not None and rate.is_constant() and float(rate) == 0

    def _with_totals(self) -> ca.SX:
        rows, count = ca.SX(self._rest), len(self.states)
        starts = column([self._lower(state.initial) for state in self.region.probe.system.model.states])
        for pivot, weights, is_assumed in zip(self.pivots, self.totals, self.total_is_assumed, strict=True):
            sparse = ca.sparsify(ca.DM(weights)).T
            rows[pivot] = sparse @ self.z[:count] - (1 if is_assumed else sparse @ starts)
        if self.conditions and self.is_undiscounted:
            # Without discounting, one more person is worth an endless sum: only differences are finite.
            prices = self.adjoints[:count].tolist()
            for pivot, weights in zip(self.pivots, self.totals, strict=True):
                rows[prices] -= ca.sparsify(ca.DM(weights)) * rows[prices[pivot]]
                rows[prices[pivot]] = self.z[prices[pivot]]
            for i in np.flatnonzero(self.accumulates):
                if ca.simplify(rows[prices[i]]).is_zero():
                    end = self._lower(self._at_rest(self.conditions.costates[i].terminal))
                    rows[prices[i]] = self.z[prices[i]] - end
        return ca.densify(rows)
