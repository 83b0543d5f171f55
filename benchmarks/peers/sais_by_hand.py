"""The social planner's 11,000-day SAIS pandemic, by a Newton method written for this model alone.

It is given what a general solver has to find: the calibrated parameters, the horizon, a start from which full
steps converge, and an order of the unknowns that keeps the Jacobian banded. It checks only its own step.
"""

import json
import time

import casadi as ca
import numpy as np
from scipy.linalg import lapack

DAYS, FIRST_DAYS, BATCH = 11_000, 600, 200
BETA, DELTA, THETA = 0.96 ** (1 / 365), 1 - 0.92 ** (1 / 365), 0.3
OMEGA, PHI, SMIN = 1.92834506810, 0.701216388400, 0.05
MU = 0.547621313956, 24.0, 40.0
WANE, NU_H, NU_AS, NU_AI, NU_I = 1.5 / 365, 1e-4, 1 / 5, 1 / 5, 1 / 11
ALPHA, MILD = 0.00684125270032, (0.6, 0.4, 0.2)
ILL_AT_REST_SQUARED = 0.25 / 6312.10395127  # among private agents, where illness costs 5
START = np.array([0, 0, 1 - 2e-5, 1e-5, 1e-5, 0, 4031.9852])  # sl, sm, sh, as, ai, i, K
FREE_CONTROLS = [3.6521588, 3.6521588, 0.25, 0.2]  # c, ci, h, s

# A day's unknowns are its controls, the prices of tomorrow's stocks, and those stocks.
CONTROLS, PRICES, STOCKS, WIDTH = slice(0, 4), slice(4, 11), slice(11, 18), 18


def next_shares(x, contacts):
    sl, sm, sh, mild, severe, ill = (x[k] for k in range(6))
    infectious = (mild + severe) / (sl + sm + sh + mild + severe)
    cases = [-ca.expm1(contacts * ca.log1p(-(j + 1) * ALPHA * infectious)) * x[j] for j in range(3)]
    low, medium, high = (x[j] - cases[j] for j in range(3))
    new_mild = sum(share * case for share, case in zip(MILD, cases, strict=True))
    return ca.vertcat(
        (1 - NU_H) * (1 - WANE) * low + NU_AS * mild + NU_I * ill,
        (1 - NU_H) * (medium + WANE * low),
        high + NU_H * (low + medium),
        (1 - NU_AS) * mild + new_mild,
        (1 - NU_AI) * severe + sum(cases) - new_mild,
        (1 - NU_I) * ill + NU_AI * severe,
    )


def conditions(xi1: float) -> ca.Function:
    """From stocks, controls and prices: the first-order conditions, dH/dstocks and the next stocks."""
    x, u, prices = ca.SX.sym("x", 7), ca.SX.sym("u", 4), ca.SX.sym("prices", 7)
    (c, ci, h, s), well, ill, capital = ca.vertsplit(u), ca.sum1(x[:5]), x[5], x[6]
    cost = xi1 + (5 - xi1) / ILL_AT_REST_SQUARED * ill**2
    utility = well * (ca.log(c) + OMEGA * ca.log(1 - h - s) + PHI * ca.log(s))
    utility += ill * (ca.log(ci) + OMEGA * np.log(1 - SMIN) + PHI * np.log(SMIN) - cost)
    saved = capital**THETA * (well * h) ** (1 - THETA) + (1 - DELTA) * capital - well * c - ill * ci
    following = ca.vertcat(next_shares(x, MU[0] * c + MU[1] * h + MU[2] * s), saved)
    slopes = ca.gradient(utility + ca.dot(prices, following), ca.vertcat(u, x))
    slopes[1] = 1 / ci - prices[6]  # divided by the share ill, which starts at zero
    return ca.Function("conditions", [x, u, prices], [slopes[:4], slopes[4:], following], {"cse": True})


def steady_state(day: ca.Function, shares: np.ndarray) -> np.ndarray:
    z = ca.SX.sym("z", WIDTH)
    optimal, worth, following = day(z[STOCKS], z[CONTROLS], z[PRICES])
    rows = ca.vertcat(optimal, z[PRICES] - BETA * worth, following - z[STOCKS])
    rows[STOCKS.start] = ca.sum1(z[STOCKS][:6]) - 1
    system = ca.Function("rest", [z], [rows, ca.jacobian(rows, z)])
    point = np.concatenate([FREE_CONTROLS, np.zeros(6), [1 / FREE_CONTROLS[0]], shares, START[6:]])
    moving = slice(4, 10)  # at first only the prices of the shares, in which the conditions are linear
    for _ in range(30):
        residual, slopes = (part.full() for part in system(point))
        step = np.linalg.solve(slopes[moving, moving], residual[moving, 0])
        point[moving] -= step
        if len(step) == WIDTH and abs(step / point).max() < 1e-9:
            return point
        moving = slice(None)
    raise RuntimeError("no steady state")


class Days:
    """Each day's equations read 32 neighbouring unknowns, from yesterday's prices to its own stocks."""

    def __init__(self, day: ca.Function) -> None:
        window = ca.SX.sym("window", 14 + WIDTH)
        before, stocks, z = window[:7], window[7:14], window[14:]
        optimal, worth, following = day(stocks, z[CONTROLS], z[PRICES])
        rows = ca.vertcat(before - BETA * worth, optimal, z[STOCKS] - following)
        slopes = ca.jacobian(rows, window)
        self.rows, self.columns = map(np.array, slopes.sparsity().get_triplet())
        self.residual, self.slopes = (
            ca.Function("day", [window], [output], {"cse": True}).map(BATCH) for output in (rows, slopes)
        )

    def solve(self, guess: np.ndarray, last_prices: np.ndarray) -> np.ndarray:
        """Full Newton steps. The factors are kept while each step is under a fifth of the one before."""
        z = np.concatenate([guess[0, PRICES], START, guess.ravel()])
        scale = np.tile(abs(guess).max(axis=0), len(guess) + 1)[4:]
        last, reuse = np.inf, False
        for _ in range(40):
            windows = np.lib.stride_tricks.sliding_window_view(z, 14 + WIDTH)[::WIDTH].copy()
            if not reuse:
                factors = None
                factors, pivots, below, above = self._factored(windows)
            rows = self._evaluated(self.residual, windows).ravel()
            residual = np.concatenate([np.zeros(7), rows, z[-14:-7] - last_prices])
            step = lapack.dgbtrs(factors, below, above, residual, pivots)[0]
            z -= step
            if (size := abs(step / scale).max()) < 1e-8:
                return z[14:].reshape(-1, WIDTH)
            last, reuse = size, size < 0.2 * min(last, 1)
        raise RuntimeError("no convergence")

    def _factored(self, windows: np.ndarray) -> tuple:
        count = 14 + WIDTH * len(windows)
        offsets = 7 + self.rows - self.columns
        below, above = max(offsets.max(), 7), max(-offsets.min(), 7)
        height = 2 * below + above + 1
        band = np.zeros((count, height))
        days = np.lib.stride_tricks.sliding_window_view(band.ravel(), (14 + WIDTH) * height, writeable=True)
        days[:: WIDTH * height, self.columns * height + below + above + offsets] = self._evaluated(
            self.slopes, windows
        )
        band[7:14, below + above - 7] = band[-14:-7, below + above + 7] = 1  # first stocks, last prices
        return *lapack.dgbtrf(band.T, below, above, overwrite_ab=1)[:2], below, above

    @staticmethod
    def _evaluated(function: ca.Function, windows: np.ndarray) -> np.ndarray:
        values = np.empty((len(windows), function.nnz_out(0) // BATCH))
        buffer, run = function.buffer()
        for first in range(0, len(windows), BATCH):
            buffer.set_arg(0, windows[first : first + BATCH].data)
            buffer.set_res(0, values[first : first + BATCH].data)
            run()
        return values


def solve(xi1: float = 4.75) -> float:
    """The peak share ill, in percent."""
    day, x = conditions(xi1), ca.SX.sym("x", 6)
    cautious = ca.Function("cautious", [x], [next_shares(x, 16 / (1 + 10 * x[5]))])
    shares = cautious.mapaccum(4 * FIRST_DAYS)(START[:6]).full().T
    rest, days = steady_state(day, shares[-1]), Days(day)

    guess = np.tile(rest, (FIRST_DAYS, 1))
    guess[:, STOCKS] = np.column_stack([shares[:FIRST_DAYS], np.full(FIRST_DAYS, START[6])])
    early = days.solve(guess, rest[PRICES])[: 3 * FIRST_DAYS // 4]  # without the end effect
    fading = np.exp(-np.arange(1, DAYS - len(early) + 1) / 300)
    path = days.solve(np.vstack([early, rest + np.outer(fading, early[-1] - rest)]), rest[PRICES])
    return 100 * float(path[:, STOCKS][:, 5].max())


if __name__ == "__main__":
    began = time.perf_counter()
    answer = solve()
    print(json.dumps({"answer": answer, "seconds": time.perf_counter() - began}))
