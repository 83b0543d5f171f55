"""Random epidemics, written in ways that must give the same result. `EPIDSL_FUZZ=20` runs 20 of each."""

import os
import random
import re
from functools import cache

import numpy as np
import pytest

import epidsl

SEEDS = range(int(os.environ.get("EPIDSL_FUZZ", 1)))
RUNS = [
    (s, clock, run) for s in SEEDS for clock in ("continuous", "discrete") for run in ("simulate", "solve")
]
every_run = pytest.mark.parametrize(("seed", "clock", "run"), RUNS)
DAYS = np.arange(0, 40, 3)
# Of the objective, and of paths and reports. The second are less sharply defined at an optimum.
TOLERANCES = {"simulate": (1e-6, 1e-6), "solve": (2e-5, 3e-3)}


def model(seed, clock, days=1, people=1):
    """A closed population as {header: items}. The unit of time is `days`, and the population `people`."""
    draw = random.Random(seed)

    def rate(low, high):
        return repr(draw.uniform(low, high) * days)

    stages = ["S", *draw.choice([[], ["E"]]), "I", *draw.choice([[], ["H"]]), "R"]
    flows = [f"S -> {stages[1]}: force*S"]
    flows += [f"{a} -> {b}: {rate(0.1, 0.25)}*{a}" for a, b in zip(stages[1:], stages[2:], strict=False)]
    origin, target = draw.sample(stages, 2)
    flows.append(f"{origin} -> {target}: {rate(0, 0.02)}*{origin}")
    ill = draw.uniform(0.005, 0.05)
    return {
        "time": [clock],
        "parameters": [
            f"N = {people!r}",
            f"beta = {rate(0.3, 0.6)}",
            f"harm = {rate(0.5, 2)}",
            f"w = {days}",
        ],
        "compartments": [
            "S = N - I",
            f"I = {ill}*N",
            *(f"{name} = 0" for name in stages if name not in "SI"),
        ],
        "controls": [f"L in [0, {draw.uniform(0.3, 0.8)}]"],
        "definitions": [
            "share = I/N",
            f"force = beta*share*(1 - L)^{draw.choice([1, 2])}",
            f"cost = w*N*L^2 + harm*I*(1 + {draw.random()}*share)",
        ],
        "flows": flows,
        "minimize": ["cost"],
        "discount rate": [rate(0, 0.02)],
        "horizon": [repr(draw.randint(40, 60) / days)],
        "reports": ["top = peak(I)", "burden = integral(I)"],
    }


def text_of(sections):
    return "\n".join(f"{header}: {'; '.join(items)}" for header, items in sections.items())


def result(text, run, names=None, days=1, people=1):
    """The objective, and all else by name, in days and shares. `names` are those that the text uses."""
    names = names or {}
    loaded = epidsl.parse(text)
    if run == "simulate":
        loaded = loaded.fix({names.get("L", "L"): f"0.2*exp(-t*{days}/30)"})
    solution = getattr(epidsl, run)(loaded)
    assert solution.status == "solved"
    paths = solution.at(DAYS / days)
    found = {name: paths[names.get(name, name)] / people for name in "SIR"}
    found["L"] = paths[names.get("L", "L")]
    found["top"] = solution.reports[names.get("top", "top")] / people
    found["burden"] = solution.reports[names.get("burden", "burden")] * days / people
    found["total"] = sum(solution[state.name] for state in loaded.states).take([0, len(solution.t) // 2, -1])
    found["total"] /= people
    if run == "solve":
        found["shadow"] = paths[f"lambda_{names.get('I', 'I')}"]
    return solution.objective / people, found


@cache
def reference(seed, clock, run):
    return result(text_of(model(seed, clock)), run)


def assert_same(found, seed, clock, run):
    objective, rest = reference(seed, clock, run)
    sharp, loose = TOLERANCES[run]
    assert found[0] == pytest.approx(objective, rel=sharp)
    for name, expected in rest.items():
        assert found[1][name] == pytest.approx(expected, abs=loose * np.max(np.abs(expected))), name


@every_run
def test_flows_conserve_a_closed_population(seed, clock, run):
    _, found = reference(seed, clock, run)
    assert found["total"] == pytest.approx(1, abs=1e-6)
    assert found["S"][-1] < 0.99 * found["S"][0]


@every_run
def test_renaming_and_reordering_change_nothing(seed, clock, run):
    draw = random.Random(seed)
    old = re.findall(r"\w+", "S E I H R L N beta harm w share force cost top burden")
    new = re.findall(r"\w+", "I S lambda gamma E rate discount x0 pi None año peak in_ state Symbol")
    names = dict(zip(old, draw.sample(new, len(new)), strict=True))
    sections = {
        header: [
            re.sub(r"\w+", lambda m: names.get(m[0], m[0]), item) for item in draw.sample(items, len(items))
        ]
        for header, items in draw.sample(list(model(seed, clock).items()), 10)
    }
    assert_same(result(text_of(sections), run, names), seed, clock, run)


@every_run
def test_inlining_definitions_changes_nothing(seed, clock, run):
    sections = model(seed, clock)
    definitions = sections.pop("definitions")
    text = text_of(sections)
    for name, expression in (item.split(" = ") for item in reversed(definitions)):
        text = text.replace(name, f"({expression})")
    assert_same(result(text, run), seed, clock, run)


@every_run
def test_the_unit_of_population_only_scales_results(seed, clock, run):
    people = [3.3e8, 100, 1e-3][seed % 3]
    assert_same(result(text_of(model(seed, clock, people=people)), run, people=people), seed, clock, run)


# In discrete time another period makes another model.
@pytest.mark.parametrize(("seed", "clock", "run"), [each for each in RUNS if "continuous" in each])
def test_the_unit_of_time_only_scales_results(seed, clock, run):
    days = [365, 1 / 24, 7][seed % 3]
    assert_same(result(text_of(model(seed, clock, days=days)), run, days=days), seed, clock, run)


@every_run
def test_minimizing_is_maximizing_the_negative(seed, clock, run):
    objective, found = result(text_of(model(seed, clock)).replace("minimize: ", "maximize: -"), run)
    found["shadow"] = -found.get("shadow", 0)
    assert_same((-objective, found), seed, clock, run)
