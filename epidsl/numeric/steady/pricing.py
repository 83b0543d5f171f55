"""Shadow values and multipliers get a first fit, and a size below which one counts as zero."""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.steady.newton import Batch, Newton, least_step

_FLOOR = 1e-3  # of a typical price


class Pricing:
    def __init__(self, newton: Newton) -> None:
        equations = self._equations = newton.equations
        self._newton, self._prices = newton, equations.prices
        self._units = np.ones(len(self._prices))
        if len(self._prices):
            self._units[: len(equations.states)] = 1 / equations.size[equations.states]
            z = equations.sample(np.random.default_rng(0), 16, spread=0)
            everything = np.ones(z.shape, bool)
            worth = self._worth(self.fitted(Batch(z, everything, everything)).z)
            worth = worth[np.isfinite(worth) & (worth > 0)]
            newton.size[self._prices] = _FLOOR * self._units * (np.median(worth) if len(worth) else 1)

    def fitted(self, batch: Batch) -> Batch:
        """Return the points with the prices that fit best. The conditions are linear in them."""
        equations, prices, z = self._equations, self._prices, batch.z.copy()
        if not (len(prices) and len(batch)):
            return batch
        rows = np.concatenate([equations.controls, equations.adjoints])
        residuals, slopes = equations(z)
        slopes = np.nan_to_num(slopes[:, rows[:, None], prices], posinf=0, neginf=0) * self._units
        slopes *= batch.enforced[:, rows, None] & batch.free[:, None, prices]
        weights = abs(slopes).max(axis=2)
        weights = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 1e-60)
        gaps = np.nan_to_num(residuals[:, rows], posinf=0, neginf=0) * weights
        z[:, prices] += self._units * least_step(slopes * weights[:, :, None], gaps, damping=0)
        z[:, prices] = np.where(batch.free[:, prices], z[:, prices], 0)
        return Batch(z, batch.free, batch.enforced)

    def solve(self, batch: Batch) -> tuple[Batch, Mask]:
        """Prices far below the floor would satisfy any costate equation, so the floor follows them down."""
        newton, prices = self._newton, self._prices
        ended, solved = newton.solve(batch)
        for _ in range(4 if len(prices) else 0):
            floor, worth = newton.size[prices[0]] / self._units[0], self._worth(ended.z)
            faint = np.flatnonzero(solved & (worth < 1e-2 * floor))
            faint = faint[self._needs_prices(ended[faint])] if len(faint) else faint
            if not len(faint):
                break
            refitted = ended[faint]
            refitted.z[:, prices] = 0
            refitted = self.fitted(refitted)
            newton.size[prices] *= _FLOOR * np.clip(self._worth(refitted.z).min() / floor, 1e-30, 1)
            again, solved[faint] = newton.solve(refitted)
            ended.z[faint] = again.z
        return ended, solved

    def _needs_prices(self, batch: Batch) -> Mask:
        size, prices = self._newton.size, self._prices
        batch.z[:, prices], usual = 0, size[prices]
        size[prices] = 0
        residuals = self._newton.measured(batch)[0]
        size[prices] = usual
        return np.where(batch.enforced, abs(residuals), 0).max(axis=1) > 1e-8

    def _worth(self, z: Array) -> Array:
        return abs(z[:, self._prices] / self._units).max(axis=1)
