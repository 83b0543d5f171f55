"""Splitting a multiplier's masses at the collocation points into a density and atoms, with the same total."""

import numpy as np

from epidsl.numeric.collocation import radau
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.piecewise import lagrange, node_times

_REACH = 6  # points on each side of a running median: an atom spreads over two intervals at most
_IRREGULAR = 0.2  # a density this far from the median, as a share of the highest nearby, is part of a spike
_SAMPLES = tuple(np.linspace(0, 1, 21))


def density_of(edges: Array, masses: Array) -> Array:
    """Return the density at the Radau points whose quadrature gives these masses."""
    return masses / np.outer(np.diff(edges), radau.WEIGHTS)


def spread_over(edges: Array, old_edges: Array, masses: Array) -> Array:
    """Return the masses at the Radau points of another mesh, with the same running total."""
    new, old = (np.append(0, np.outer(np.diff(each), radau.WEIGHTS).cumsum()) for each in (edges, old_edges))
    return np.diff(np.interp(new, old, np.append(0, masses.cumsum()))).reshape(-1, len(radau.POINTS))


def without_atoms(edges: Array, masses: Array, least: float) -> tuple[Array, list[tuple[float, float]]]:
    """Return the masses that belong to the density, and the time and mass of each atom above `least`.

    A running median follows a density even across a jump, but not up a spike. A spike is an atom if it holds
    more than a misplaced jump could explain, which is the density's own mass in one interval.
    """
    times, spans = node_times(edges, radau.POINTS)[0], np.outer(np.diff(edges), radau.WEIGHTS).ravel()
    left = masses.ravel().copy()
    usual = np.median(_windows(left / spans), axis=1)
    nearby, excess = _windows(usual).max(axis=1), left - usual * spans
    is_odd = (abs(excess) > _IRREGULAR * nearby * spans) & (abs(excess) > least)
    odd, atoms = np.flatnonzero(is_odd), []
    for spike in np.split(odd, np.flatnonzero(np.diff(odd) > len(radau.POINTS)) + 1) if len(odd) else ():
        part, widest = slice(spike[0], spike[-1] + 1), np.diff(edges)[spike // len(radau.POINTS)].max()
        if (mass := excess[part].sum()) > max(least, nearby[part].max() * widest):
            time = np.average(times[part], weights=np.maximum(excess[part], 0))
            atoms.append((float(np.clip(time, times[spike[0]], times[spike[-1]])), float(mass)))
            left[part] -= excess[part]
    return left.reshape(masses.shape), atoms


def kept_positive(density: Array) -> Array:
    """Return each interval's parabola drawn towards its mean until it is not negative (Zhang and Shu 2010).

    Cutting off the negative part instead would add to the total.
    """
    mean = np.maximum(density @ radau.WEIGHTS, 0)[:, None]
    lowest = (density @ lagrange(radau.POINTS, _SAMPLES).T).min(axis=1, keepdims=True)
    share = np.divide(mean, mean - lowest, out=np.ones_like(mean), where=lowest < 0)
    return mean + share * (density - mean)


def _windows(values: Array) -> Array:
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, _REACH, "reflect"), 2 * _REACH + 1)
