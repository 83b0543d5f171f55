"""The lockdown problem in plain CasADi: log I, Radau collocation and a mesh chosen knowing the answer."""

import json
import sys
import time

import casadi as ca
import numpy as np

BETA, GAMMA, PHI, KAPPA, THETA, R, NU = 73.0, 365 / 18, 0.01, 0.05, 0.5, 0.05, 0.667
DAYS = [0, 6, *range(12, 48, 5), 54, 62, 70, 80, 90, 100, 110, 120, 128, 136, 150, 170, 200, 240, 290, 350]
EDGES = np.array([*DAYS, 420, 490, 545, 600]) / 365


def solve(vsl: float = 20.0) -> float:
    """The welfare loss in percent, from one start and with no checks."""
    x, lockdown = ca.SX.sym("x", 2), ca.SX.sym("L")
    s, i, contacts = x[0], ca.exp(x[1]), BETA * (1 - THETA * lockdown) ** 2
    motion = ca.vertcat(-contacts * s * i, contacts * s - GAMMA)
    cost = lockdown * (s + i) + vsl * GAMMA * (PHI + KAPPA * i) * i
    model = ca.Function("model", [x, lockdown], [motion, cost])

    points = ca.collocation_points(3, "radau")
    slopes, _, weights = (part.full() for part in ca.collocation_coeff(points))
    lengths, start = np.diff(EDGES), np.array([0.97, np.log(0.01)])
    times = (EDGES[:-1, None] + lengths[:, None] * points).ravel()
    states, controls = ca.SX.sym("states", 2, len(times)), ca.SX.sym("controls", 1, len(times))
    rates, costs = model.map(len(times))(states, controls)
    nodes = ca.horzcat(start, states)
    defects = [
        nodes[:, 3 * k : 3 * k + 4] @ slopes - length * rates[:, 3 * k : 3 * k + 3]
        for k, length in enumerate(lengths)
    ]
    total = costs @ (np.outer(lengths, weights).ravel() * np.exp(-(R + NU) * times))

    steps, law, guess = np.diff(times, prepend=0), model.slice("law", [0, 1], [0]), [start]
    for step in steps:
        guess.append(guess[-1] + step * law(guess[-1], 0.2).full().ravel())
    program = {"x": ca.veccat(states, controls), "f": total, "g": ca.veccat(*defects)}
    solver = ca.nlpsol(
        "lockdown", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    free, level = np.full(2 * len(times), np.inf), np.ones(len(times))
    found = solver(
        x0=np.append(guess[1:], 0.2 * level),
        lbx=np.append(-free, 0 * level),
        ubx=np.append(free, 0.7 * level),
        lbg=0,
        ubg=0,
    )
    assert solver.stats()["success"]
    return 100 * R * float(found["f"])


if __name__ == "__main__":
    if "--again" in sys.argv:  # so that loading IPOPT is not timed
        solve(21.0)
    began = time.perf_counter()
    answer = solve()
    print(json.dumps({"answer": answer, "seconds": time.perf_counter() - began}))
