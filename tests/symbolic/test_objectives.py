"""Along any path, the costates give the objective's gradient. Finite differences are the second method."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from epidsl import parse
from epidsl.model.expressions import Final
from epidsl.numeric.problem.system import Points, System
from epidsl.symbolic.conditions import derive_conditions
from tests.symbolic.derivation_models import Sample, same

STEP = 1e-5


def evaluator(conditions):
    system = System(conditions.model)

    def evaluate(expr, t, x, v, extras):
        time = np.array([float(t)])
        return system.evaluate([expr], Points(time, time, np.array([[x]]), np.array([[v]]), time, extras))[
            0, 0
        ]

    return evaluate


def run(x, controls):
    states, discounts = [x], [1.0]
    for v in controls:
        discounts.append(discounts[-1] / (1.05 + 0.1 * states[-1] * v))
        states.append(0.8 * states[-1] + v - 0.1 * states[-1] ** 2)
    return np.array(states), np.array(discounts)


def flow_objective(x, v, discount):
    return discount[:-1] @ (np.log(v) + x[:-1] ** 2) + discount[-1] * x[-1] ** 3


def whole_objective(x, v, discount):
    paid = discount[:-1] @ (v * x[:-1])
    return x[-1] ** 2 * paid + np.sum((v * x[:-1])[1:3]) + x[2] ** 2 + x[4] + discount[-1] * x[-1] ** 3


@pytest.mark.parametrize("sense", ["maximize", "minimize"])
@pytest.mark.parametrize(
    ("formula", "objective"),
    [
        ("log(v) + x^2", flow_objective),
        ("final(x)^2*discounted(v*x) + integral(v*x, 1, 3) + at(x^2, 2) + at(x, 4)", whole_objective),
    ],
)
def test_discrete_costates_are_the_gradient_when_the_agent_moves_the_discount(sense, formula, objective):
    conditions = derive_conditions(
        parse(f"""
        time: discrete
        states: x = 0.7
        controls: v
        dynamics: x(+1) = 0.8*x + v - 0.1*x^2
        {sense}: {formula}
        terminal value: x^3
        discount rate: 0.05 + 0.1*x*v
        horizon: 4
        """)
    )
    evaluate, controls = evaluator(conditions), np.array([0.3, 0.5, 0.2, 0.4])
    x, discount = run(0.7, controls)
    paid = discount[:-1] @ (controls * x[:-1])
    weights = {
        name.name: float(
            expr.replace(Final, lambda _: x[-1]).replace(lambda e: e.is_Function, lambda _: paid)
        )
        for name, expr in conditions.constants.items()
    }

    def change(start, nudge):
        values = []
        for step in (STEP, -STEP):
            states, discounts = run(0.7 + step * start, controls + step * nudge)
            values.append(objective(states, controls + step * nudge, discounts))
        return (values[0] - values[1]) / (2 * STEP)

    known = weights | {"Delta": discount[4]}
    later = {c.next.name: evaluate(c.terminal, 4, x[4], 0.0, known) for c in conditions.adjoints}
    for t in (3, 2, 1, 0):
        point = (t, x[t], controls[t], weights | later | {"Delta": discount[t]})
        slope = evaluate(conditions.controls[0].slope, *point)
        assert discount[t] * slope == pytest.approx(change(0, np.eye(4)[t]), rel=1e-7)
        later = {c.next.name: evaluate(c.law, *point) for c in conditions.adjoints}
    assert later["lambda_x(+1)"] == pytest.approx(change(1, 0), rel=1e-7)


def test_a_constant_control_that_also_sets_the_horizon():
    conditions = derive_conditions(
        parse("""
        states: x = 1
        controls: v in [0, 5] constant
        dynamics: x' = -v*x
        maximize: integral(v*x) + at(x^2, 0.5) + final(t*x) - v^2
        terminal value: v*x
        discount rate: 0.3
        horizon: 1 + v
        """)
    )
    evaluate, (costate,), (jump,), (control,) = (
        evaluator(conditions),
        conditions.costates,
        conditions.jumps,
        conditions.controls,
    )

    def objective(start, v):
        end = start * np.exp(-v * (1 + v))
        return start - end + start**2 * np.exp(-v) + (1 + v) * end - v**2 + np.exp(-0.3 * (1 + v)) * v * end

    def along(expr, t, shadow):
        return evaluate(expr, t, np.exp(-0.6 * t), 0.6, {"lambda_x": shadow})

    def backwards(span, shadow):
        return solve_ivp(
            lambda t, y: [along(costate.law, t, y[0])], span, [shadow], dense_output=True, rtol=1e-9
        ).sol

    late = backwards((1.6, 0.5), along(costate.terminal, 1.6, 0))
    early = backwards((0.5, 0), late(0.5)[0] + along(jump.falls[costate.symbol], 0.5, 0))
    assert early(0)[0] == pytest.approx(
        (objective(1 + STEP, 0.6) - objective(1 - STEP, 0.6)) / (2 * STEP), rel=1e-5
    )

    def slope(t):
        return np.exp(-0.3 * t) * along(control.slope, t, (early if t < 0.5 else late)(t)[0])

    at_end = control.end_terms.replace(Final, lambda expr: along(expr, 1.6, late(1.6)[0]))
    total = quad(slope, 0, 1.6, points=[0.5])[0] + along(at_end, 0, 0)
    assert total == pytest.approx(
        (objective(1, 0.6 + STEP) - objective(1, 0.6 - STEP)) / (2 * STEP), rel=1e-5
    )


def test_a_free_end_comes_when_waiting_gains_nothing():
    # A tree worth x = sqrt(t) is best felled at t = 1/(2*rate).
    conditions = derive_conditions(
        parse("""
        states: x = 0.1
        dynamics: x' = 1/(2*x)
        maximize: 0
        terminal value: x
        discount rate: 0.05
        horizon: free
        constraints: final(x) <= 100
        """)
    )
    evaluate = evaluator(conditions)
    assert evaluate(conditions.costates[0].terminal, 10, 10**0.5, 0, {"mu_1": 0}) == 1
    gains = [evaluate(conditions.free_end, t, t**0.5, 0, {"lambda_x": 1, "mu_1": 0}) for t in (9, 10, 11)]
    assert gains[0] > 0 > gains[2] and gains[1] == pytest.approx(0, abs=1e-14)


PLAIN = "states: x = 1\ncontrols: v in [0, 1]; start in [0, 1] constant\ndynamics: x' = x - v\nhorizon: 2\n"


def test_a_peak_is_a_bound_whose_multipliers_add_up_to_its_weight():
    conditions = derive_conditions(parse(PLAIN + "minimize: 3*peak(x) + integral(v^2)"))
    (peak,), p = conditions.extremes, Sample(conditions.model)
    assert peak.mass == 3 and str(conditions.constants[peak.bound]) == "peak(x)"
    same(p(peak.constraint.excess), p.x - p.peak_x)
    same(p(conditions.costates[0].law), -p.lambda_x - p.mu_peak_x)
    assert not conditions.gaps


@pytest.mark.parametrize(
    ("aim", "missing"),
    [
        ("minimize: when(x > 2)", "when"),
        ("minimize: peak_time(x)", "peak_time"),
        ("maximize: peak(x)", "pushed outwards"),
        ("minimize: integral((x - peak(x))^2)", "nests"),
        ("minimize: integral(v, start, 2)", "dates in report functions"),
        ("minimize: if(t > start, x, 0)", "jump terms"),
        ("minimize: if(x > 2, 1, 0)", "jump terms"),
        ("minimize: final(v*x)", "last value"),
    ],
)
def test_what_cannot_be_derived_is_named(aim, missing):
    (gap,) = derive_conditions(parse(PLAIN + aim)).gaps
    assert missing in gap.message and gap.source.line == 5


def test_a_second_derivation_speaks_of_the_second_model():
    text = PLAIN + "parameters: cap = 2\nminimize: v^2\nconstraints: x <= cap; final(x) >= cap/2"
    derive_conditions(parse(text))
    model = parse(text).set(cap=3, x=0.5)
    conditions = derive_conditions(model)
    assert conditions.original is model and conditions.model.parameter_values["cap"] == 3
    assert conditions.costates[0].state is model.states[0]
    assert [id(c.constraint) for c in conditions.constraints] == [*map(id, model.constraints)]


def test_a_weight_that_changes_sign_turns_a_peak_from_a_bound_into_a_gap():
    model = parse(PLAIN + "parameters: weight = 1\nminimize: weight*peak(x) + integral(v^2)")
    assert [len(derive_conditions(model.set(weight=w)).extremes) for w in (1, -1, 2)] == [1, 0, 1]
