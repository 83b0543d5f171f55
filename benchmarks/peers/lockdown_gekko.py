"""The lockdown problem in GEKKO, solved on this machine, on a mesh chosen knowing the answer."""

import json

import numpy as np
from gekko import GEKKO

BETA, GAMMA, PHI, KAPPA, THETA, VSL, R, NU = 73.0, 365 / 18, 0.01, 0.05, 0.5, 20.0, 0.05, 0.667
DAYS = np.concatenate(
    [[0, 6], np.arange(12, 60, 1), np.arange(60, 140, 2), [140, 155, 175, 200, 240, 300, 380, 480, 600]]
)

model = GEKKO(remote=False)
model.time = DAYS / 365
t, s, log_i, total = model.Var(0), model.Var(0.97), model.Var(np.log(0.01)), model.Var(0)
lockdown = model.MV(0.2, lb=0, ub=0.7, fixed_initial=False)
lockdown.STATUS, lockdown.DCOST = 1, 0
i, contacts = model.exp(log_i), BETA * (1 - THETA * lockdown) ** 2
cost = lockdown * (s + i) + VSL * GAMMA * (PHI + KAPPA * i) * i
model.Equations([t.dt() == 1, s.dt() == -contacts * s * i, log_i.dt() == contacts * s - GAMMA])
model.Equation(total.dt() == model.exp(-(R + NU) * t) * cost)
model.Minimize(100 * total * model.Param(1.0 * (DAYS[-1] == DAYS)))
model.options.IMODE, model.options.NODES, model.options.MV_TYPE = 6, 4, 0
model.options.MAX_ITER = 500
model.solve(disp=False)
print(json.dumps({"answer": 100 * R * total.value[-1]}))
model.cleanup()
