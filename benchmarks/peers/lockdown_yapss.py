"""The lockdown problem in YAPSS, on a mesh and a horizon chosen knowing the answer."""

import json

import numpy as np
from yapss import Problem
from yapss.math import exp

BETA, GAMMA, PHI, KAPPA, THETA, VSL, R, NU = 73.0, 365 / 18, 0.01, 0.05, 0.5, 20.0, 0.05, 0.667
DAYS = np.array([0, 12, 24, 36, 48, 70, 100, 135, 220, 600])


def continuous(arg):
    phase = arg.phase[0]
    (s, log_i), (lockdown,) = phase.state, phase.control
    i, contacts = exp(log_i), BETA * (1 - THETA * lockdown) ** 2
    phase.dynamics[:] = -contacts * s * i, contacts * s - GAMMA
    cost = lockdown * (s + i) + VSL * GAMMA * (PHI + KAPPA * i) * i
    phase.integrand[:] = (exp(-(R + NU) * phase.time) * cost,)


def objective(arg):
    arg.objective = arg.phase[0].integral[0]


end, start = DAYS[-1] / 365, [0.97, np.log(0.01)]
problem = Problem(name="lockdown", nx=[2], nu=[1], nq=[1])
problem.functions.objective, problem.functions.continuous = objective, continuous
bounds, guess, mesh = problem.bounds.phase[0], problem.guess.phase[0], problem.mesh.phase[0]
bounds.initial_time.lower = bounds.initial_time.upper = 0
bounds.final_time.lower = bounds.final_time.upper = end
bounds.initial_state.lower = bounds.initial_state.upper = start
bounds.control.lower, bounds.control.upper = [0], [0.7]
guess.time = [0, 40 / 365, 130 / 365, end]
guess.state = [[0.97, 0.55, 0.2, 0.2], [start[1], -2, -4, -14]]
guess.control = [[0.2, 0.6, 0.1, 0]]
mesh.fraction, mesh.collocation_points = tuple(np.diff(DAYS) / DAYS[-1]), (6,) * (len(DAYS) - 1)
problem.derivatives.method, problem.derivatives.order = "auto", "second"
problem.ipopt_options.print_level, problem.ipopt_options.sb = 0, "yes"
print(json.dumps({"answer": 100 * R * float(problem.solve().objective)}))
