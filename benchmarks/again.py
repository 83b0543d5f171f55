"""Solve a model, change one parameter, and time a second solve: again.py MODEL NAME FIRST SECOND REPORT"""

import json
import sys
import time

import epidsl

name, parameter, first, second, report = sys.argv[1:]
model = epidsl.load(name)
epidsl.solve(model.set({parameter: float(first)}))
began = time.perf_counter()
solution = epidsl.solve(model.set({parameter: float(second)}))
seconds = time.perf_counter() - began
assert solution.status == "solved", solution.reason
print(json.dumps({"answer": solution.reports[report], "seconds": seconds}))
