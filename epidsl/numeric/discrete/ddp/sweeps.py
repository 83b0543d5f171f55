"""The two passes of differential dynamic programming (Jacobson and Mayne, 1970), compiled for one period.

Backwards, the slope of the value function is expanded as `p + P dz`, and each period's first-order
conditions give its controls a step and a feedback, `du = k + K dz`. Forwards, the model runs under that rule.
Everything is in current value. For private agents P is the slope of their prices in equilibrium, and is not
symmetric. A control's bounds have a barrier. A constraint has an augmented Lagrangian, which it rounds.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
import sympy

from epidsl.numeric.discrete.ddp.period import Period
from epidsl.numeric.discrete.ddp.scan import Scan
from epidsl.numeric.discrete.problem import Problem
from epidsl.numeric.evaluation.arrays import Mask, column

_STATE_DAMPING = 0.03  # of the controls' damping; it keeps a wave from being moved by more than its width
_FREE = 1e-3  # of a period's usual cost: a control that costs less over its whole range is all but free
_NEAREST = 1e-13  # of a control's size: closer to a bound, the distance would have no digits left
_LEAST_PUSH = 0.1  # of the barrier's force: with less, a control would leap off its bound


class Settings(NamedTuple):
    """These are the same in every period. Costs are divided by `worth`, and constraints by `limit_sizes`.

    `factors` has the usual size of what each of a private agent's conditions was divided by, and
    `units` that of each relevant state in `z`.
    """

    worth: ca.SX
    lower: ca.SX
    upper: ca.SX
    control_sizes: ca.SX
    factors: ca.SX
    limit_sizes: ca.SX
    units: ca.SX


class Dated(NamedTuple):
    """These change from period to period. The weight of a control's barrier is `barrier` times the gross
    size of the terms of its slope, kept between `least_weight` and `most_weight`. A control that is off its
    anchor by a share d of its size costs `pull d^2 / 2`.
    """

    t: ca.SX
    is_last: ca.SX
    barrier: ca.SX
    penalty: ca.SX
    rounding: ca.SX
    least_weight: ca.SX
    most_weight: ca.SX
    pull: ca.SX


class _Expansion(NamedTuple):
    """`slopes` has this period's prices and then the cost's slopes in the controls.

    `curvature` has their own slopes in `[z, u]`. For each control, `gross` is the size of its slope's terms,
    and `ahead` the part of its curvature that comes from later periods.
    """

    slopes: ca.SX
    curvature: ca.SX
    gross: ca.SX
    ahead: ca.SX


class Sweeps:
    """Both passes read `Dated`, `Settings` and `[z, u, multipliers, anchors]` of the nominal path.

    `backward` also reads a damping, and gives `[k, leap, K, weights, p, gain]`. The leap is the step of an
    all but free control at fixed prices. `forward` also reads k, K, the length of the step and the share of
    the distance to a bound that it must keep, and gives `[z, u, multipliers, cost, penalties, discount]`.
    The planner's p is the slope in z of the scaled cost to go, and a private agent's is the shadow value.
    """

    def __init__(
        self, problem: Problem, in_logs: Mask, is_bounded: Mask, is_mixed: Mask, bequest: sympy.Expr
    ) -> None:
        self.period = period = Period(problem, in_logs, bequest)
        self._is_bounded, self._is_planner = is_bounded, problem.agent == "planner"
        limits, count = problem.conditions.path_constraints, period.u.numel()
        self._settings = Settings(
            *(ca.SX.sym("setting", n) for n in (1, *[count] * 4, len(limits), len(period.relevant)))
        )
        period.relax(is_mixed, self._settings.lower, self._settings.upper)
        dated = Dated(*(ca.SX.sym(name) for name in Dated._fields))
        self._dated = dated._replace(t=problem.system.t, rounding=period.smoothing.share)
        self._shared = ca.vertcat(problem.system.p, *period.smoothing.sizes.values(), *self._settings)
        self._multipliers = ca.SX.sym("multipliers", len(limits))
        self._anchors = ca.SX.sym("anchors", count)
        self._cost = ca.if_else(dated.is_last, period.last_cost, period.cost) / self._settings.worth
        self._excess = period.excess / self._settings.limit_sizes
        self._prices, self._stiffness, self._penalties = self._augmented(problem)
        self.forward, self.backward = self._forward(), self._backward()

    def _augmented(self, problem: Problem) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the first and second slopes in c, and the sum, of min_s y(c+s) + rho/2 (c+s)^2 - mu log s.

        A bound on a state has no barrier, since a path may near it for ever.
        """
        prices, stiffness, total, rho = [], [], ca.SX(0), self._dated.penalty
        for i, limit in enumerate(problem.conditions.path_constraints):
            y, has_barrier = self._multipliers[i], limit.origin != "bound"
            mu, pressed = (
                has_barrier * self._dated.barrier * self._dated.most_weight,
                y + rho * self._excess[i],
            )
            root = ca.sqrt(pressed**2 + 4 * rho * mu + 1e-200)
            price = ca.if_else(pressed > 0, (root + pressed) / 2, 2 * rho * mu / (root - pressed))
            value = (price**2 - y**2) / (2 * rho) + (mu * ca.log(price) if has_barrier else 0)
            applies = 1 if limit.end_multiplier else 1 - self._dated.is_last
            applies *= self._dated.t > 0 if problem.is_given_at_first(limit) else 1
            prices.append(applies * price)
            stiffness.append(applies * rho * price / root)
            total += applies * value
        return column(prices), column(stiffness), total

    def _forward(self) -> Scan:
        period, settings, relevant = self.period, self._settings, self.period.relevant
        z, u, k = (ca.SX.sym("nominal", each.numel()) for each in (period.z, period.u, period.u))
        length, kept = ca.SX.sym("length"), ca.SX.sym("kept")
        gains = ca.SX.sym("K", u.numel(), len(relevant))
        controls = u + length * k + gains @ column([period.z[i] - z[i] for i in relevant])
        nearest = _NEAREST * settings.control_sizes
        for j in np.flatnonzero(self._is_bounded[0]).tolist():
            room = ca.fmax(kept * (u[j] - settings.lower[j]), nearest[j])
            controls[j] = ca.fmax(controls[j], settings.lower[j] + room)
        for j in np.flatnonzero(self._is_bounded[1]).tolist():
            room = ca.fmax(kept * (settings.upper[j] - u[j]), nearest[j])
            controls[j] = ca.fmin(controls[j], settings.upper[j] - room)
        following = ca.if_else(self._dated.is_last, period.z, period.following)
        pulled = self._dated.pull * ca.sumsqr((period.u - self._anchors) / settings.control_sizes) / 2
        out = ca.vertcat(
            period.z, period.u, self._prices, self._cost, self._penalties + pulled, period.factor
        )
        row = ca.vertcat(z, u, self._multipliers, self._anchors, k, ca.vec(gains))
        inputs = [period.z, ca.vertcat(*self._dated), row, ca.vertcat(length, kept, self._shared)]
        return Scan(inputs, *ca.substitute([following, out], [period.u], [controls]))

    def _backward(self) -> Scan:
        period, settings, dated = self.period, self._settings, self._dated
        n, m = len(period.relevant), period.u.numel()
        x, c = slice(0, n), slice(n, n + m)
        p, damping, sizes = ca.SX.sym("p", n), ca.SX.sym("damping"), settings.control_sizes
        later = ca.SX.sym("P", ca.Sparsity.upper(n) if self._is_planner else ca.Sparsity.dense(n, n))
        moved = column([*(period.z[i] for i in period.relevant), period.u])
        expand = self._planners if self._is_planner else self._agents
        slopes, curvature, gross, ahead = map(ca.densify, expand(moved, p, later))

        if self._is_planner:
            curvature[x, x] += ca.diag(_STATE_DAMPING * damping * ca.fabs(p) / settings.units)
        # An unlimited control may be far larger than the size that was probed.
        scales = column(
            [
                sizes[j] if self._is_bounded[:, j].all() else ca.fmax(sizes[j], ca.fabs(period.u[j]))
                for j in range(m)
            ]
        )
        weights = ca.fmin(ca.fmax(gross * scales, dated.least_weight), dated.most_weight)
        pushed = slopes[c, 0] + dated.pull * (period.u - self._anchors) / sizes**2
        held = ca.SX.ones(m) * dated.pull / sizes**2
        for j in range(m):
            rooms = period.u[j] - settings.lower[j], settings.upper[j] - period.u[j]
            below, above = (
                dated.barrier * weights[j] / rooms[i] if self._is_bounded[i, j] else 0 for i in (0, 1)
            )
            # A bound's multiplier is read off the slope, as in affine scaling, so that none need be stored.
            if self._is_bounded[0, j]:
                held[j] += ca.fmax(above + pushed[j], _LEAST_PUSH * below) / rooms[0]
            if self._is_bounded[1, j]:
                held[j] += ca.fmax(below - pushed[j], _LEAST_PUSH * above) / rooms[1]
            pushed[j] += above - below
        damped = damping * (ca.fmax(gross * scales, weights) / scales**2 + ca.fabs(ahead))
        rule = -_solved(curvature[c, c] + ca.diag(held + damped), ca.horzcat(pushed, curvature[c, x]))
        rule = ca.if_else(dated.is_last, ca.SX.zeros(rule.shape), rule)
        k, gains = rule[:, 0], rule[:, 1:]
        prices, bends = slopes[x, 0] + curvature[x, c] @ k, curvature[x, x] + curvature[x, c] @ gains

        slope = ca.gradient(self._cost, period.u)
        bend = ca.fabs(ca.densify(ca.diag(ca.jacobian(slope, period.u))))
        is_free = ca.fabs(slope) * scales + bend * scales**2 < _FREE * dated.most_weight
        leap = ca.if_else(is_free, -pushed / (bend + held + 1e-300), 0)

        out = ca.vertcat(k, leap, ca.vec(gains), weights, prices, -ca.dot(k, pushed))
        row = ca.vertcat(period.z, period.u, self._multipliers, self._anchors)
        carried = ca.vertcat(prices, *ca.project(bends, later.sparsity()).nonzeros())
        inputs = [
            ca.vertcat(p, *later.nonzeros()),
            ca.vertcat(*dated),
            row,
            ca.vertcat(damping, self._shared),
        ]
        return Scan(inputs, carried, out)

    def _planners(self, moved: ca.SX, p: ca.SX, later: ca.SX) -> _Expansion:
        """Expand the cost from this period on, whose gradient and Hessian a period later are given."""
        period, n = self.period, p.numel()
        factor = (1 - self._dated.is_last) * period.factor
        parts = column([self._cost, self._excess, *(period.following[i] for i in period.relevant)])
        worths, jacobian = ca.SX.sym("worths", parts.numel()), ca.jacobian(parts, moved)
        hessian, slopes = ca.hessian(ca.dot(worths, parts), moved)
        bends = ca.diagcat(ca.SX(1, 1), ca.diag(self._stiffness), factor * ca.triu2symm(later))
        ahead = jacobian.T @ (bends @ jacobian)
        gross = ca.fabs(jacobian[:, n:]).T @ ca.fabs(worths)
        found = [slopes, ca.triu2symm(ca.triu(hessian + ahead)), gross, ca.diag(ahead)[n:, 0]]
        return _Expansion(*ca.substitute(found, [worths], [ca.vertcat(1, self._prices, factor * p)]))

    def _agents(self, moved: ca.SX, p: ca.SX, later: ca.SX) -> _Expansion:
        """Expand the derived conditions, given next period's shadow values and how the states move them."""
        period, settings, n = self.period, self._settings, p.numel()
        shadows = ca.if_else(self._dated.is_last, period.last_shadows, period.shadows)
        rows = column(
            [*(shadows[i] for i in period.relevant), period.slopes * settings.factors / settings.worth]
        )
        prices = ca.SX.zeros(period.later.numel())
        for i, state in enumerate(period.relevant):
            prices[state] = p[i]
        multipliers = self._prices * settings.worth / settings.limit_sizes
        rows = ca.substitute([rows], [period.later, period.multipliers], [prices, multipliers])[0]
        by_prices = ca.jacobian(rows, p)
        motion = ca.jacobian(column([period.following[i] for i in period.relevant]), moved)
        ahead = by_prices @ (later @ motion)
        gross = ca.fabs(rows - by_prices @ p) + ca.fabs(by_prices) @ ca.fabs(p)
        return _Expansion(rows, ca.jacobian(rows, moved) + ahead, gross[n:, 0], ca.diag(ahead)[n:, 0])


def _solved(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Return the solution by Gauss-Jordan elimination, which is NaN unless every pivot is positive."""
    count = matrix.shape[0]
    rows = ca.vertsplit(ca.horzcat(matrix, right))
    for j in range(count):
        rows[j] = rows[j] * ca.if_else(rows[j][j] > 0, 1 / rows[j][j], np.nan)
        rows = [row if i == j else row - row[j] * rows[j] for i, row in enumerate(rows)]
    return ca.vertcat(*rows)[:, count:]
