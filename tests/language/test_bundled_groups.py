"""The bundled models with groups, against recomputed figures and a second integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epidsl
from epidsl.resources import shipped


def lockdowns(solution):
    return np.array([solution[control.name][0] for control in solution.model.controls])


def test_under_homogeneous_mixing_the_least_productive_types_are_locked_down_in_full():
    cells, share = 7, 0.199935  # the least uniform lockdown, from the formula for the peak
    solution = epidsl.solve(epidsl.load("capacity_types").set(n=cells, m=0.5))
    assert solution.status == "solved"
    assert lockdowns(solution) == pytest.approx([0, 0, 0, 0, 0, cells * share - 1, 1], abs=1e-3)
    assert solution.reports["cutoff"] == pytest.approx(68.0039, abs=0.01)
    # Within the split cell, the grid cannot pick out the less productive.
    split = cells * share - 1
    grid_error = split * (1 - split) / (3 * cells**2)
    assert solution.reports["output"] == pytest.approx(0.920030 - grid_error, abs=1e-5)


@pytest.mark.parametrize(
    ("slope", "cutoff", "output"), [(0, 67.0795, None), (0.05, 67.5722, None), (0.5, 70.9292, 0.941988)]
)
def test_the_cutoff_when_the_open_and_the_locked_do_not_mix(slope, cutoff, output):
    solution = epidsl.solve(epidsl.load("capacity_types_separate").set(m=slope))
    assert solution.status == "solved"
    assert solution.reports["cutoff"] == pytest.approx(cutoff, abs=0.01)
    assert np.diff(lockdowns(solution)).min() > -1e-3
    assert output is None or solution.reports["output"] == pytest.approx(output, abs=1e-4)


def test_the_age_groups_follow_their_data_files():
    def numbers(name, count):
        path = shipped("models") / "examples" / f"age_groups_{name}.csv"
        return np.loadtxt(path, delimiter=",", skiprows=2, usecols=range(1, count + 1))

    contacts, (pop, _, fatality) = numbers("contacts", 16), numbers("people", 3).T
    active = np.append(np.full(15, 1 - 0.75 * 0.2), 1 - 0.75 * 0.6)

    def rates(_, state):
        s, i, _ = state.reshape(3, -1)
        new = 0.025 * active * s * (contacts @ (active * i / pop))
        return np.concatenate([-new, new - 0.1 * i, 0.1 * fatality * i])

    end = solve_ivp(rates, (0, 365), np.outer([0.999, 0.001, 0], pop).ravel(), rtol=1e-9, atol=1e-14).y[:, -1]
    run = epidsl.simulate(epidsl.load("age_groups").fix({"L": 0.2, "L[age75]": 0.6}))
    assert run.reports["deaths"] == pytest.approx(end[32:].sum(), rel=1e-6)
