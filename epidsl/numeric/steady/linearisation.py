"""The motion near a steady state gives its eigenvalues, its stability and its stable subspace."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.steady.distinct import Root
from epidsl.numeric.steady.equations import RestEquations
from epidsl.numeric.steady.newton import NEARLY_ZERO

Stability = Literal["stable", "saddle", "unstable"]


@dataclass(frozen=True)
class Linearisation:
    """Binding bounds and constraints stay binding, and conserved totals stay as they are.

    `names` are the states that do not merely accumulate, then their costates and the objective-to-go. The
    columns of `stable_basis` span the deviations, in model units, that die out or run along a continuum.
    """

    names: tuple[str, ...]
    state_count: int
    eigenvalues: NDArray[np.complex128]  # most stable first
    stability: Stability
    stable_basis: Array
    scales: Array  # a typical deviation of each of `names`

    @property
    def costate_slopes(self) -> Array:
        """Return the map from the states' deviations to those of the rest, on the stable manifold."""
        count, basis = self.state_count, self.stable_basis / self.scales[:, None]
        return (
            self.scales[count:, None] * (basis[count:] @ np.linalg.pinv(basis[:count])) / self.scales[:count]
        )


def linearise(equations: RestEquations, root: Root, sizes: Array) -> Linearisation:
    z, x = root.z, equations.states
    kept = x[~equations.accumulates[x]]
    adjoints = (
        np.setdiff1d(equations.adjoints, equations.adjoints[: len(x)][equations.accumulates[x]])
        if len(equations.adjoints)
        else equations.adjoints
    )
    shown = np.concatenate([kept, adjoints])
    scales = np.where((z > 1e-50) & (equations.lower == 0), z, abs(z) + sizes)
    names = tuple(equations.names[i] for i in shown)
    if not len(kept):
        return Linearisation(
            names, 0, np.zeros(0, complex), "stable", np.zeros((len(shown), 0)), scales[shown]
        )

    present, future = _pencil(equations, z)
    # A control or multiplier that the conditions leave open is held where it is.
    free = root.point.free[0]
    controls, multipliers = (part[free[part]] for part in (equations.controls, equations.multipliers))
    for instant in (np.concatenate([controls, multipliers]), controls, controls[:0]):
        used = np.concatenate([shown, instant])
        block = np.ix_(used, used)
        shift, inverse, is_regular = _shift_inverted(
            present[block] * scales[used], future[block] * scales[used], equations.is_discrete
        )
        if is_regular:
            break
    moving = np.flatnonzero(np.isin(used, shown) & ~np.isin(used, equations.pivots))
    is_pinned = len(instant) > 0 and _is_singular(present[np.ix_(instant, instant)] * scales[instant])
    span = _finite_part(inverse[np.ix_(moving, moving)], is_pinned and not equations.is_discrete)
    reduced = span.T @ inverse[np.ix_(moving, moving)] @ span
    inverted = np.linalg.eigvals(reduced).astype(complex)
    eigenvalues = shift + 1 / inverted[abs(inverted) > 1e-11 * abs(inverted).max(initial=0)]

    growth = abs(eigenvalues) - 1 if equations.is_discrete else eigenvalues.real
    order = np.lexsort((-eigenvalues.imag, growth))
    eigenvalues, growth = eigenvalues[order], growth[order]
    noise = 1e-12 * max(abs(shift), abs(eigenvalues).max(initial=0) if not equations.is_discrete else 0)
    still = abs(eigenvalues - equations.is_discrete) <= noise
    eigenvalues[still], growth[still] = equations.is_discrete, 0
    count = int((growth < -noise).sum() + min(still.sum(), root.dimension))

    basis = np.zeros((len(shown), count))
    if count:
        beyond = growth[count] if count < len(growth) else growth[-1] + abs(shift)
        divide = (growth[count - 1] + beyond) / 2 if beyond > growth[count - 1] else -noise
        directions = span @ _decaying(reduced, shift, divide, count, equations.is_discrete)
        basis[moving] = directions
        for pivot, weights in zip(equations.pivots, equations.totals, strict=True):
            basis[np.flatnonzero(kept == pivot)] = (
                -(weights * scales[x])[kept] @ basis[: len(kept)] / scales[pivot]
            )

    stability: Stability
    if not len(equations.controls):
        stability = "unstable" if (growth > noise).any() else "stable"
    else:
        needed = len(kept) - len(equations.pivots) - (len(moving) - span.shape[1]) // 2
        if equations.is_discrete:
            on_states = equations.multipliers[[c.on_states_only for c in equations.constraints]]
            needed -= int(np.isin(on_states, instant).sum())
        # A direction that decays in the costates alone leads no state back.
        reach = np.linalg.matrix_rank(basis[: len(kept)], 1e-9) if count else 0
        is_repelling = reach < needed or _is_a_worst_arc(equations, z, instant)
        stability = "unstable" if is_repelling else "saddle" if count == needed else "stable"
    return Linearisation(names, len(kept), eigenvalues, stability, basis * scales[shown, None], scales[shown])


def _is_a_worst_arc(equations: RestEquations, z: Array, instant: np.ndarray) -> bool:
    """Return whether a lone singular control fails Kelley's condition, so that paths leave on both sides."""
    if equations.is_discrete or len(instant) != 1 or instant[0] not in equations.controls:
        return False
    slopes, u = equations.dated_slopes(z)[0], instant[0]
    moving = np.concatenate([equations.states, equations.adjoints])
    kelley = slopes[u, moving] @ slopes[np.ix_(moving, moving)] @ slopes[moving, u]
    return bool(slopes[u, u] == 0 and equations.sign * kelley < 0)


def _pencil(equations: RestEquations, z: Array) -> tuple[Array, Array]:
    """Return `A, E` with `E dz' = A dz`, or `E dz(+1) = A dz`."""
    x = equations.states
    present, later = equations.dated_slopes(z)
    if not np.isfinite(present + later).all():
        nudged = z.copy()
        nudged[x] = np.where(z[x] == 0, NEARLY_ZERO, z[x])
        present, later = (np.clip(np.nan_to_num(m), -1e30, 1e30) for m in equations.dated_slopes(nudged))
    future = -later
    future[x, x] = 1
    if equations.is_discrete:
        present[x, x] += 1
    else:
        future[equations.adjoints, equations.adjoints] = 1
    present[equations.pivots] = future[equations.pivots] = 0
    present[np.ix_(equations.pivots, x)] = equations.totals
    return present, future


def _shift_inverted(present: Array, future: Array, is_discrete: bool) -> tuple[float, Array, bool]:
    """Return `shift`, `(A - shift E)^-1 E` with eigenvalues `1/(root - shift)`, and whether it exists."""
    own = np.diag(future) != 0
    rates = abs(np.diag(present)[own] / np.diag(future)[own])
    shift = -1.6180339887 if is_discrete else 1.6180339887 * (min(rates.max(initial=0), 1e12) or 1.0)
    matrix = present - shift * future
    if _is_singular(matrix):
        return shift, np.linalg.pinv(matrix) @ future, False
    rows = abs(matrix).max(axis=1, keepdims=True)
    return shift, np.linalg.solve(matrix / rows, future / rows), True


def _is_singular(matrix: Array) -> bool:
    for axis in (1, 0, 1, 0):
        largest = abs(matrix).max(axis=axis, keepdims=True)
        if not (largest > 1e-80).all():
            return True
        matrix = matrix / largest
    return bool(np.linalg.cond(matrix) > 1e13)


def _finite_part(inverse: Array, has_hidden_constraints: bool) -> Array:
    """Return a basis without the directions that a binding constraint or singular control rules out."""
    span = np.eye(len(inverse))
    while has_hidden_constraints and span.shape[1]:
        image, singular, _ = np.linalg.svd(inverse @ span, full_matrices=False)
        kept = singular > 1e-11 * np.linalg.norm(inverse, 2)
        if kept.all():
            break
        span = image[:, kept]
    return span


@np.errstate(all="ignore")
def _decaying(inverse: Array, shift: float, divide: float, count: int, is_discrete: bool) -> Array:
    """Return the invariant subspace that grows slower than `divide`, by the matrix sign function.

    Eigenvectors would not do: equal rates, as in a chain of stages, leave too few of them.
    """
    identity = np.eye(len(inverse))
    if is_discrete:
        above, below = identity + (shift - 1 - divide) * inverse, identity + (shift + 1 + divide) * inverse
    else:
        above, below = inverse, identity + (shift - divide) * inverse
    try:
        sign = np.linalg.solve(below, above)
        for _ in range(60):
            balance = np.exp(-np.linalg.slogdet(sign)[1] / len(sign))
            sign, before = (balance * sign + np.linalg.inv(sign) / balance) / 2, sign
            if abs(sign - before).max() <= 1e-11 * abs(sign).max():
                break
        return np.linalg.svd(identity - sign)[0][:, :count]
    except np.linalg.LinAlgError:
        return np.zeros((len(inverse), count))
