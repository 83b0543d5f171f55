import casadi as ca
import numpy as np
import pytest
from pytest import approx

import epidsl
from epidsl.numeric.evaluation.tape import Tape
from epidsl.numeric.problem.lookup import interpolated


def lookup(rows):
    random = np.random.default_rng(rows)
    times, values, t = random.uniform(0.1, 2, rows).cumsum(), random.normal(size=rows), ca.SX.sym("t")
    value = interpolated(tuple(times), tuple(values), t)
    return times, values, ca.Function("f", [t], [value**2]), ca.Function("g", [t], [ca.gradient(value, t)])


@pytest.mark.parametrize("rows", [2, 20, 3000])
def test_a_series_is_linear_between_uneven_rows_and_flat_outside(rows):
    times, values, squared, slope = lookup(rows)
    middles = (times[1:] + times[:-1]) / 2
    t = np.concatenate([[-5, 1e6], times, middles])
    expected = approx(np.interp(t, times, values) ** 2)
    assert squared(t[None]).full()[0] == expected
    assert Tape(squared, ()).at_columns(len(t), [t[None]])[0][0] == expected
    assert slope(middles[None]).full()[0] == approx(np.diff(values) / np.diff(times))
    assert float(slope(1e6)) == 0


def test_the_work_of_a_lookup_does_not_grow_with_the_rows():
    assert lookup(100)[2].n_instructions() == lookup(10_000)[2].n_instructions()


@pytest.mark.parametrize(
    ("law", "total"),
    [("dynamics: x' = u - d", 299 * 1.5), ("time: discrete\ndynamics: x(+1) = x + u - d", 299 + 149)],
)
def test_a_long_series_is_met_at_an_even_pace(tmp_path, law, total):
    (tmp_path / "d.csv").write_text("t,d\n" + "".join(f"{t},{1 + t % 2}\n" for t in range(300)))
    text = f'parameters: d = series("d.csv")\nstates: x = 0\ncontrols: u\n{law}\n'
    (tmp_path / "m.epi").write_text(text + "minimize: u^2\nhorizon: 299\nconstraints: final(x) == 0")
    solution = epidsl.solve(epidsl.load(tmp_path / "m.epi"))
    assert (solution.status, solution.objective) == ("solved", approx(total**2 / 299))
