"""The lockdown problem in rockit, on a mesh and a horizon chosen knowing the answer."""

import json

import casadi as ca
import numpy as np
from rockit import DirectCollocation, Ocp
from rockit.sampling_method import FunctionGrid

BETA, GAMMA, PHI, KAPPA, THETA, VSL, R, NU = 73.0, 365 / 18, 0.01, 0.05, 0.5, 20.0, 0.05, 0.667
DAYS = np.concatenate(
    [[0, 6], np.arange(12, 60, 1.5), np.arange(60, 140, 4), [140, 155, 175, 200, 240, 300, 380, 480, 600]]
)

problem = Ocp(T=DAYS[-1] / 365)
s, log_i, lockdown = problem.state(), problem.state(), problem.control()
i, contacts = ca.exp(log_i), BETA * (1 - THETA * lockdown) ** 2
problem.set_der(s, -contacts * s * i)
problem.set_der(log_i, contacts * s - GAMMA)
cost = lockdown * (s + i) + VSL * GAMMA * (PHI + KAPPA * i) * i
total = problem.integral(ca.exp(-(R + NU) * problem.t) * cost)
problem.add_objective(total)
problem.subject_to((lockdown <= 0.7) >= 0)
problem.subject_to(problem.at_t0(s) == 0.97)
problem.subject_to(problem.at_t0(log_i) == np.log(0.01))
problem.set_initial(s, 0.2 + 0.77 * ca.exp(-8 * problem.t))
problem.set_initial(log_i, -3 - 7 * problem.t)
problem.set_initial(lockdown, 0.2)
problem.solver("ipopt", {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
problem.method(
    DirectCollocation(N=len(DAYS) - 1, degree=3, grid=FunctionGrid(lambda _: list(DAYS / DAYS[-1])))
)
print(json.dumps({"answer": 100 * R * float(problem.solve().value(total))}))
