"""A fault is planted in each restatement and each scheme, and none may come back `solved`."""

from dataclasses import replace

import pytest
import sympy

import epidsl
from epidsl.model.parts import Formula
from epidsl.numeric.bvp import stacking
from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation import solver as collocation
from epidsl.numeric.discrete.stacked import Stacked
from epidsl.numeric.discrete.transcription import Transcription
from epidsl.numeric.grid.schemes import Scheme
from epidsl.numeric.restate import cycles, dated_regimes, hazards
from epidsl.numeric.restate.order import RESTATEMENTS
from tests.numeric.known_answers import REGULATOR, ROUGH, solved

PERIODS = "time: discrete\nstates: x = 1\ncontrols: u\ndynamics: x(+1) = x + u\nminimize: x^2 + u^2\n"
DRIFT = "states: x = 1\ncontrols: u\nminimize: on*(x^2 + u^2)\nhorizon: 4\nparameters: a = 0.1; on = 1\n"
FLOWING, STEPPING = "dynamics: x' = a*x + u\n", "time: discrete\ndynamics: x(+1) = x + a*x + u\n"
DATED = "regimes: calm: a = 0.1; storm: a = 0.6\nswitches: calm -> storm: at 2 then x = x + 1\n"
RANDOM = "regimes: before: on = 1; after: on = 0\nswitches: before -> after: "
CHAIN = """
sets: stage = 1..8
compartments: S = 0.999; I[k in stage] = if(k == 1, 0.001, 0)
controls: L in [0, 0.6] constant
definitions: sick = sum(I[k] for k in stage)
flows: S -> I[1]: 0.3*(1 - L)*S*sick; I[k] -> I[k + 1]: 0.8*I[k]; I[8] ->: 0.8*I[8]
minimize: sick + 0.1*L^2
horizon: 40
"""
SIRS = """
compartments: S = 0.99; I = 0.01; R = 0
controls: L in [0, 0.8]
flows: S -> I: 0.4*(1 - L)*S*I; I -> R: 0.1*I; R -> S: 0.02*R
minimize: L^2 + 3*I
horizon: 60
"""
SUITED = {
    "hazards": DRIFT + FLOWING + RANDOM + "rate 0.2*x^2",
    "dated regimes": DRIFT + FLOWING + DATED,
    "moving bounds": REGULATOR.replace("controls: u", "controls: u in [-t, 1]") + "horizon: 2",
    "differences": (
        "compartments: I = 1; Q = 0\ncontrols: u in [0, 2]\nflows: I ->: 0.2*I; Q ->: 0.2*Q\n"
        "  -> Q: u*(I - Q)\nminimize: I - Q + u^2\nhorizon: 3\nconstraints: Q <= I"
    ),
    "unseeded": (
        "compartments: S = 1; I = 0\ncontrols: u in [0, 1]\nflows: S -> I: 3*S*I; I ->: I; S ->: u*S\n"
        "minimize: S + u^2\nhorizon: 20"
    ),
    "flat kinks": (
        "states: x = 1\ncontrols: u in [0, inf)\ndynamics: x' = u - 1\nminimize: max(2 - u, 0) + x\n"
        "horizon: 3"
    ),
    "cycles": SIRS,
    "chains": CHAIN,
    "per head": (
        "compartments: X = 1\ncontrols: T in [0, 5]\nflows: X ->: T\nminimize: X + 0.1*(T/X)^2\nhorizon: 3"
    ),
}


def failed_checks(text, **options):
    solution = epidsl.solve(epidsl.parse(text), **options)
    assert solution.status != "solved"
    return {name for name, check in solution.checks.items() if not check.passed}


def with_faster_laws(restate):
    """The restatement, with every law of its result 1% too fast."""

    def faulty(form, *more):
        made = restate(form, *more)
        if made is form:
            return form
        model = made.model
        states = [
            replace(x, law=Formula(expr=1.01 * model.laws[x.name], source=x.source)) for x in model.states
        ]
        return replace(made, model=replace(model, states=tuple(states)))

    return faulty


def test_every_restatement_has_a_model_here():
    assert SUITED.keys() == RESTATEMENTS.keys()


@pytest.mark.parametrize("name", SUITED)
def test_a_restatement_with_wrong_laws(name, monkeypatch):
    solved(SUITED[name])
    right = RESTATEMENTS[name]
    monkeypatch.setitem(RESTATEMENTS, name, right._replace(apply=with_faster_laws(right.apply)))
    assert "objective" in failed_checks(SUITED[name])


def test_a_jump_that_is_wrongly_restated_as_a_constraint(monkeypatch):
    monkeypatch.setattr(collocation, "keep_to_sides", with_faster_laws(collocation.keep_to_sides))
    assert "objective" in failed_checks(ROUGH["stopping short of a jump"][0])


def test_a_doubled_flow_in_a_cycle(monkeypatch):
    right = cycles._flows_for

    def doubled(flow, total):
        return right(replace(flow, expr=2 * flow.expr) if flow.origin == "I" else flow, total)

    monkeypatch.setattr(cycles, "_flows_for", doubled)
    assert failed_checks(SIRS) == {"objective", "paths"}


def test_a_wrong_law_for_a_state_that_costs_nothing(monkeypatch):
    right = cycles._flows_for

    def doubled(flow, total):
        return right(replace(flow, expr=2 * flow.expr) if flow.target == "cases" else flow, total)

    monkeypatch.setattr(cycles, "_flows_for", doubled)
    counted = SIRS.replace("R = 0", "R = 0; cases = 0").replace("0.02*R", "0.02*R; -> cases: 0.1*I")
    assert failed_checks(counted) == {"paths"}


@pytest.mark.parametrize("motion", [FLOWING, STEPPING])
@pytest.mark.parametrize("fault", [{"expr": sympy.Float(3)}, {"resets": ()}])
def test_a_switch_on_the_wrong_date_or_without_its_reset(motion, fault, monkeypatch):
    right = dated_regimes._history
    solved(DRIFT + motion + DATED)
    monkeypatch.setattr(
        dated_regimes, "_history", lambda model: (right(model)[0], [replace(right(model)[1][0], **fault)])
    )
    assert "paths" in failed_checks(DRIFT + motion + DATED)
    simulated = epidsl.simulate(epidsl.parse(DRIFT + motion + DATED).fix(u=0.1))
    assert simulated.status == "inaccurate" and not simulated.checks["paths"].passed


@pytest.mark.parametrize("text", [FLOWING + RANDOM + "rate 0.2", STEPPING + RANDOM + "probability 0.2"])
def test_a_hazard_that_is_miscounted(text, monkeypatch):
    text = DRIFT + text + "\nreports: held = discounted(x)"
    solved(text)
    with monkeypatch.context() as patch:
        patch.setattr(hazards, "_with_own_discounting", lambda model, rate: model)
        assert failed_checks(text) == {"reports"}
    right = hazards.random_switches
    monkeypatch.setattr(hazards, "random_switches", lambda m: [replace(s, expr=s.expr / 2) for s in right(m)])
    assert "objective" in failed_checks(text)


def test_a_bound_that_is_restated_too_wide(monkeypatch):
    right = dated_regimes._widened
    monkeypatch.setattr(dated_regimes, "_widened", lambda *arguments: right(*arguments[:3], []))
    text = DRIFT.replace("controls: u", "controls: u in [-a, 1]") + FLOWING + DATED
    assert "constraints" in failed_checks(text)


def test_a_wrong_coefficient_at_the_radau_points(monkeypatch):
    monkeypatch.setattr(radau, "SLOPES", 1.01 * radau.SLOPES)
    assert "objective" in failed_checks(REGULATOR + "horizon: 1", intervals=10)


def test_a_wrong_coefficient_at_the_gauss_points(monkeypatch):
    right = stacking.lagrange_slopes
    monkeypatch.setattr(stacking, "lagrange_slopes", lambda nodes, points: 1.01 * right(nodes, points))
    assert "objective" in failed_checks(REGULATOR + "horizon: 1", method="bvp", intervals=10)


def test_a_wrong_law_in_the_transcription_of_periods(monkeypatch):
    right = Transcription._add_motion

    def leaky(self):
        right(self)
        self.program.add_linear(self._arrivals[1:], self._z[1:], -0.1)

    monkeypatch.setattr(Transcription, "_add_motion", leaky)
    assert "objective" in failed_checks(PERIODS + "horizon: 5", method="collocation")


def test_a_wrong_residual_in_the_stacked_conditions(monkeypatch):
    right = Stacked.residual
    monkeypatch.setattr(Stacked, "residual", lambda self, z: right(self, z) + 0.01)
    assert "objective" in failed_checks(PERIODS + "horizon: 5", method="bvp")


@pytest.mark.parametrize("motion", ["dynamics: x' = u", "time: discrete\ndynamics: x(+1) = x + u"])
def test_a_wrong_payoff_on_the_grid(motion, monkeypatch):
    right = Scheme._add_gain
    monkeypatch.setattr(
        Scheme, "_add_gain", lambda s, chain, terms, w, ok: right(s, chain, terms, 1.05 * w, ok)
    )
    monkeypatch.setattr("epidsl.numeric.grid.scope.MOST_WORK", 2e4)
    text = (
        f"states: x = 1 in [-1, 2]\ncontrols: u in [-2, 2]\n{motion}\nminimize: x^2 + u^2\ndiscount rate: 0.2"
    )
    assert "objective" in failed_checks(text, method="grid")
