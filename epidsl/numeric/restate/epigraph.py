"""A payoff that is flat beyond a kink in a control, as `max(2 - b, 0)` is, is restated by its epigraph.

The kink becomes a further control s with s >= 2 - b and s >= 0, which is exact and needs no rounding.
"""

from dataclasses import replace

import numpy as np
import sympy

from epidsl.model.expressions import Abs, Discounted, Functional, If, Integral, Max, Min
from epidsl.model.parts import Bounds, Constraint, Control
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.restate.restated import Restated
from epidsl.symbolic.calculus import Calculus
from epidsl.symbolic.ranges import Ranges

_KINKS = Max, Min, Abs, If
_DEEPEST = 40  # keeps the stack short; a kink that lies deeper in the objective is rounded like any other
_STEPS = 10.0 ** np.arange(-3, 9.1, 0.25)  # times a control's size, where a kink is looked for
_UNITS = 1.0, 1e-8  # the size of an unbounded control is a guess, and a rate per head lies far below it

Corners = dict[tuple[int, int], float]  # by control and direction, how far out the payoff turns flat


def lift_flat_kinks(form: Restated) -> Restated:
    """Restate with a slack each convex kink of the cost that a control moves, if it is flat beyond one."""
    if not (corners := flat_corners(form)):
        return form
    model, lifting = form.model, _Lifting(form.probe, corners)
    assert model.objective is not None
    expr = lifting.lifted(model.objective.expr, 1 if model.objective.sense == "minimize" else -1)
    lifted = replace(
        model,
        controls=(*model.controls, *lifting.slacks),
        constraints=(*model.constraints, *lifting.constraints),
        objective=replace(model.objective, expr=expr),
    )
    return form.into(lifted)


def flat_corners(form: Restated) -> Corners:
    """Return where the payoff turns flat in each control, as seen from the initial state."""
    model, corners = form.model, Corners()
    assert model.objective is not None
    bodies = [d.expr for d in model.definitions] + [f.expr for f in model.functions]
    if not any(expr.has(*_KINKS) for expr in (model.objective.expr, *bodies)):
        return corners
    totals = model.objective.expr.atoms(Integral, Discounted)
    payoff = sympy.Add(*(total.args[0] for total in totals)) if totals else model.objective.expr
    names = model.depends_on(payoff) & set(form.original.policy_names)
    for j, control in enumerate(model.controls):
        if control.name in names and not control.constant and not payoff.has(Functional):
            for direction in (-1, 1):
                found = (_corner(form.probe, payoff, j, direction, unit) for unit in _UNITS)
                if corner := next(filter(None, found), None):
                    corners[j, direction] = corner
    return corners


def _corner(probe: Probe, payoff: sympy.Expr, j: int, direction: int, unit: float) -> float | None:
    steps = unit * probe.control_size[j] * _STEPS
    controls = probe.controls_at(0.5)[:, None].repeat(len(_STEPS), 1)
    controls[j] = direction * steps
    with np.errstate(all="ignore"):
        slopes = abs(np.diff(probe.values([payoff], probe.start, controls)[0])) / np.diff(steps)
    if not np.isfinite(slopes).all():
        return None
    # The slope must fall to rounding all at once, and not fade as that of a logarithm does.
    (sloping,) = np.nonzero(slopes > 1e-13 * slopes.max())
    if not len(sloping) or sloping[-1] + 1 == len(slopes) or slopes[sloping[-1]] < 1e-7 * slopes.max():
        return None
    corner = float(steps[sloping[-1] + 1])
    return corner if corner < direction * probe.control_bounds[direction > 0][j] else None


class _Lifting:
    """A walk down the objective, through whatever is monotone, replaces kinks and gathers their slacks."""

    def __init__(self, probe: Probe, corners: Corners) -> None:
        self._probe, self._model = probe, probe.system.model
        self._names = {self._model.controls[j].name for j, _ in corners}
        self._around = probe.controls_at(0.5)[:, None].repeat(2, 1)  # controls on both sides of the kinks
        for (j, direction), corner in corners.items():
            self._around[j] = direction * corner * np.array([0.1, 1.5])
        self._calculus = Calculus(self._model)
        self._ranges = Ranges(self._calculus)
        self._done: dict[tuple[sympy.Expr, int], sympy.Expr] = {}
        self.slacks: list[Control] = []
        self.constraints: list[Constraint] = []

    def lifted(self, expr: sympy.Expr, sign: int, depth: int = 0) -> sympy.Expr:
        """Return `expr` with slacks for its kinks. The optimiser wants `sign` times `expr` to be low."""
        if (expr, sign) not in self._done:
            may_change = sign and depth < _DEEPEST and self._names & self._model.depends_on(expr)
            self._done[expr, sign] = self._rewritten(expr, sign, depth + 1) if may_change else expr
        return self._done[expr, sign]

    def _rewritten(self, expr: sympy.Expr, sign: int, depth: int) -> sympy.Expr:
        if (body := self._calculus.body(expr)) is not None:
            return expr if (new := self.lifted(body, sign, depth)) == body else new
        if sides := self._sides(expr, sign):
            return self._slack(expr, sides, sign)
        if expr.is_Add:
            return sympy.Add(*(self.lifted(term, sign, depth) for term in expr.args))
        for i, factor in enumerate(expr.args if expr.is_Mul else ()):
            rest = sympy.Mul(*expr.args[:i], *expr.args[i + 1 :])
            if (new := self.lifted(factor, sign * self._ranges(rest).sign, depth)) != factor:
                return new * rest
        is_power = expr.is_Pow and self._ranges(expr.base).sign > 0 and self._ranges(expr.exp).low > 0
        if is_power or isinstance(expr, sympy.exp | sympy.log | Integral | Discounted):  # each is increasing
            return expr.func(self.lifted(expr.args[0], sign, depth), *expr.args[1:])
        return expr

    def _sides(self, expr: sympy.Expr, sign: int) -> tuple[sympy.Expr, ...]:
        """Return the expressions of which `expr` is the worst for the optimiser, if it is such a kink."""
        if isinstance(expr, Max if sign > 0 else Min):
            return tuple(expr.args)
        if isinstance(expr, Abs) and sign > 0:
            return expr.args[0], -expr.args[0]
        if isinstance(expr, If) and getattr(expr.args[0], "rel_op", "") in ("<", "<=", ">", ">="):
            condition, then, otherwise = expr.args
            ratio = sympy.factor_terms(then - otherwise) / sympy.factor_terms(condition.gts - condition.lts)
            if self._ranges(sympy.signsimp(ratio)).sign == sign:
                return then, otherwise
        return ()

    def _slack(self, kink: sympy.Expr, sides: tuple[sympy.Expr, ...], sign: int) -> sympy.Expr:
        probe, source = self._probe, self._model.source
        sizes = abs(probe.values(list(sides), probe.start, self._around))
        size = float(np.nan_to_num(sizes, posinf=0).max()) or 1.0
        values = [self._ranges(side).value for side in sides]
        floor = max((sign * value / size for value in values if value is not None), default=-np.inf)
        slack = Control(
            name=f"kink {len(self.slacks)}", source=source, bounds=Bounds(lower=sympy.Float(floor))
        )
        self.slacks.append(slack)
        # The 1 on both sides is what a breach is measured against.
        excesses = [
            sign * side / size - slack.symbol for side, v in zip(sides, values, strict=True) if v is None
        ]
        self.constraints += [
            Constraint(left=excess + 1, relation="<=", right=sympy.S.One, text=str(kink), source=source)
            for excess in excesses
        ]
        return sign * size * slack.symbol
