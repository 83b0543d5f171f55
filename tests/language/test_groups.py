"""Sets and indices: what they expand to, how they are changed, and what is said of mistakes."""

import math
import pickle
import random
import re

import numpy as np
import pytest

from epidsl import ModelError, load, parse, simulate, solve
from epidsl.model.constants import evaluate
from epidsl.model.expressions import symbol

AGES = """\
sets: age = young, middle, old
parameters:
  pop[age] = [0.5, 0.3, 0.2] "share"
  C[age, age] = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
  beta = 0.2; gamma = 0.1
compartments: S[a in age] = 0.99*pop[a]; I[a in age] = 0.01*pop[a]; R[age] = 0
controls: L[age] in [0, 0.7]
definitions: force[a in age] = beta*sum(C[a, b]*(1 - L[b])*I[b] for b in age)
flows: S[a] -> I[a]: force[a]*S[a]; I[a] -> R[a]: gamma*I[a]
infected: I
"""
CHAIN = """\
sets: stage = 1..n
parameters: n = 5; g = 1
compartments: I[k in stage] = if(k == 1, 1, 0); R = 0
flows: I[k] -> I[k + 1]: n*g*I[k]; I[n] -> R: n*g*I[n]
horizon: 1
reports: done = final(R)
"""


def names(parts):
    return [part.name for part in parts]


def flows(model):
    return [(flow.origin, flow.target) for flow in model.flows]


def initial(model):
    return {state.name: evaluate(state.initial, model.parameter_values) for state in model.states}


def variant(tmp_path, base, text):
    (tmp_path / "base.epi").write_text(base)
    (tmp_path / "mine.epi").write_text(f'extends: "base.epi"\n{text}')
    return load(tmp_path / "mine.epi")


def test_members_are_plain_parts():
    model = pickle.loads(pickle.dumps(parse(AGES)))
    assert model.infected == ("I[young]", "I[middle]", "I[old]")
    assert model.parameter_values["C[middle,old]"] == 6
    assert initial(model)["S[old]"] == pytest.approx(0.198)
    assert model.laws["R[old]"] == symbol("gamma") * symbol("I[old]")
    point = {f"{x}[{a}]": v for a in model.sets["age"] for x, v in (("I", 0.1), ("L", 0.5))}
    assert evaluate(model.definitions[1].expr, model.parameter_values | point) == pytest.approx(0.15)
    assert not model.warnings


@pytest.mark.parametrize("n", [1, 2, 30])
def test_a_chain_of_stages_has_the_erlang_distribution(n):
    expected = 1 - sum(math.exp(-n) * n**k / math.factorial(k) for k in range(n))
    assert simulate(parse(CHAIN).set(n=n)).reports["done"] == pytest.approx(expected, rel=1e-6)


def test_migration_between_regions_follows_the_matrix_exponential():
    from scipy.linalg import expm

    rates = np.array([[0, 0.1, 0.3], [0.2, 0, 0], [0.5, 0.4, 0]])
    model = parse("""
        sets: region = north, south, west
        parameters: m[region, region] = 0
        compartments: N[region] = [3, 1, 0]
        flows: N[r] -> N[s]: m[r, s]*N[r]
        horizon: 2
        reports: end[r] = final(N[r])
    """).set(m=rates)
    expected = np.array([3, 1, 0]) @ expm(2 * (rates - np.diag(rates.sum(axis=1))))
    assert list(simulate(model).reports.values()) == pytest.approx(expected, rel=1e-6)


def test_each_member_has_its_own_constraint_and_multiplier():
    solution = solve(
        parse("""
        sets: sector = farm, mill
        parameters: want[sector] = [1, 3]; most = 2
        states: x[sector] = 0
        controls: u[sector]
        dynamics: x[s]' = u[s]
        minimize: sum((u[s] - want[s])^2 for s in sector)
        horizon: 1
        constraints: cap: final(x[s]) <= most
        reports: price[s in sector] = mu_cap[s]; worth = at(shadow(x[mill]), 0.5)
    """)
    )
    assert solution.objective == pytest.approx(1, rel=1e-5)
    assert solution.reports == pytest.approx({"price[farm]": 0, "price[mill]": 2, "worth": 2}, abs=1e-4)


@pytest.mark.parametrize(
    ("declaration", "values"),
    [
        ("x[age] = 2", [2, 2, 2]),
        ("x[age] = 10*pop[age]", [5, 3, 2]),
        ("x[a] = C[a, a]", [1, 5, 9]),
        ("x[young] = 1; x[middle] = 2*x[young]; x[old] = 0", [1, 2, 0]),
        ("x[a in age] = if(a == old, 1, 0)", [0, 0, 1]),
        ("x[a in age] = sum(if(b < a, C[a, b], 0) for b in age)", [0, 4, 15]),
        ("x[a in age] = max(C[a, b] for b in age)", [3, 6, 9]),
        ("x = sum(C[a, b] for a in age for b in age)", [45]),
        ("x = sum(pop[a] for a in working)\nsets: working = young, middle", [0.8]),
        ("x[k in ks] = if(k > 0, k*x[k - 1], 1)\nsets: ks = 0..4", [1, 1, 2, 6, 24]),
        ("x[k in ks] = if(k > lag, x[k - lag] + 1, 0); lag = 2\nsets: ks = 1..5", [0, 0, 1, 1, 2]),
        ("x[k in ks] = k^2\nsets: ks = -2..0", [4, 1, 0]),
        ("x[k in ks] = 2*k\nsets: ks = 0.5, 10", [1, 20]),
    ],
)
def test_indexed_parameters(declaration, values):
    found = parse(f"{AGES}parameters: {declaration}").parameter_values
    assert [value for name, value in found.items() if name[0] == "x"] == pytest.approx(values)


def test_constraints_cover_the_members_that_exist():
    model = parse(CHAIN + "constraints: I[k + 1] <= I[k]; top[k]: I[k] <= 1/k; I[n] <= 1")
    assert len({c.label for c in model.constraints}) == len(model.constraints) == 4 + 5 + 1
    assert (model.constraints[5].name, evaluate(model.constraints[5].right, {})) == ("top[2]", 0.5)


def test_settings_for_members_and_families():
    model = parse(AGES).set({"S[young]": 0.1, "C[young, old]": 0, "pop": [0.2, 0.2, 0.6], "R[a]": "pop[a]/2"})
    assert [initial(model)[name] for name in ("S[young]", "S[old]", "R[old]")] == pytest.approx(
        [0.1, 0.594, 0.3]
    )
    assert (model.parameter_values["C[young,old]"], model.parameter_values["C[old,young]"]) == (0, 7)
    assert initial(model.set(S="pop[a]"))["S[young]"] == 0.2
    assert model.parameters[0].description == "share"


def test_a_member_is_fixed_over_its_family():
    assert names(parse(AGES).fix({"L[old]": 0.5}).controls) == ["L[young]", "L[middle]"]
    model = parse(AGES + "guess: L = 0.1").fix({"L[old]": 0.5, "L": 0})
    assert not model.controls + model.guesses
    assert [d.expr for d in model.definitions if d.origin == "control"] == [0, 0, 0.5]


def test_a_size_and_its_table_change_together():
    model = parse(CHAIN + "parameters: w[stage] = [1, 2, 3, 4, 5]\nscenarios: short: n = 2, w = [8, 9]")
    assert model.scenario("short").parameter_values["w[2]"] == 9
    with pytest.raises(ModelError, match="has 5 entries"):
        model.set(n=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"S[yuong]": 1}, "did you mean 'young'"),
        ({"beta[old]": 1}, "takes no index"),
        ({"L[old]": 1}, "is a control"),
        ({"pop": [1, 2]}, "has 2 entries"),
        ({"S[old] + 1": 1}, "not a name"),
        ({"S[old]": -1}, "below zero"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ModelError, match=message) as raised:
        parse(AGES).set(settings)
    assert [error.source.file for error in raised.value.errors] == ["--set"]


def test_regimes_resets_and_distributions_take_indices():
    model = parse(f"""{AGES}
        regimes: before:
                 after: pop[a] = 2*pop[a], C = 0
        switches: before -> after: at 10 then S = 0, R[a] = R[a] + S[a]
        uncertain: pop[a] ~ normal(pop[a], 0.01)
    """)
    assert (model.regimes[1].values["pop[old]"], model.regimes[1].values["C[old,old]"]) == (0.4, 0)
    assert dict(model.switches[0].resets)["R[old]"] == symbol("R[old]") + symbol("S[old]")
    assert model.uncertain[2].arguments[0] == symbol("pop[old]")


def test_a_variant_replaces_and_removes_members(tmp_path):
    model = variant(
        tmp_path,
        AGES + "constraints: cap: I[a] <= 1",
        "parameters: pop[old] = 0.7; L[young] = 0\nflows: S[b] -> I[b]: beta*S[b]; I[old] -> R[old]: I[old]\n"
        "remove: I[young] -> R[young], cap[old]",
    )
    assert [model.parameter_values[f"pop[{a}]"] for a in ("young", "old")] == [0.5, 0.7]
    assert names(model.controls) == ["L[middle]", "L[old]"]
    assert model.laws["S[old]"] == -symbol("beta") * symbol("S[old]")
    assert (model.laws["R[young]"], model.laws["R[old]"]) == (0, symbol("I[old]"))
    assert names(model.constraints) == ["cap[young]", "cap[middle]"]


def test_a_variant_changes_a_set_or_drops_a_family(tmp_path):
    text = "sets: age = x, y\nparameters: pop[age] = [0.4, 0.6]; C[age, age] = 1\nremove: R, I -> R"
    assert flows(variant(tmp_path, AGES, text)) == [("S[x]", "I[x]"), ("S[y]", "I[y]")]


def test_a_variant_splits_a_plain_model_into_groups(tmp_path):
    base = "compartments: I = 1\nflows: I ->: I\ninfected: I"
    model = variant(tmp_path, base, "sets: age = x, y\ncompartments: I[age] = 1\nflows: I[a] ->: I[a]")
    assert (flows(model), model.infected) == ([("I[x]", None), ("I[y]", None)], ("I[x]", "I[y]"))


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("minimize: I[@elderly]", "not a member of 'age'"),
        ("constraints: I[@olde] <= 1", "did you mean 'old'"),
        ("constraints: I[@north] <= 1\nsets: region = north, south", "not a member of 'age'"),
        ("flows: S[a] -> R[a]: C[a, @b]*S[a]", "sum(... for b in age)"),
        ("minimize: @I", "sum(I[i] for i in age)"),
        ("flows: @S -> R[a]: 1", "needs an index"),
        ("minimize: @C[old]", "takes 2 indices"),
        ("minimize: @beta[old]", "takes no index"),
        ("minimize: @popp[old]", "did you mean 'pop'"),
        ("minimize: sum(I[a] for a in @ages)", "did you mean 'age'"),
        ("minimize: @exp(I[a] for a in age)", "cannot run over a set"),
        ("parameters: x[@ages] = 1\nminimize: x[old]", "unknown set"),
        ("parameters: x[age] = @[1, 2]\nminimize: x[old]", "has 2 entries"),
        ("parameters: x[age, age] = [[1, 2, 3], @[1], [1, 2, 3]]", "3 by 3"),
        ("parameters: x[age] = [1, 2, @[3]]", "one level"),
        ("parameters: x = @[1, 2, 3]", "needs a name with an index"),
        ("parameters: x[a in age] = 2*@a", "not a number"),
        ("parameters: x[a in age] = if(a == @odl, 1, 0)", "did you mean 'old'"),
        ("parameters: @pop[old] = 1", "declared twice"),
        ("parameters: x[a in age] = pop[a]*@typo", "unknown name 'typo'"),
        ("parameters: x[k in ks] = x[@k - 1]\nsets: ks = 1..3", "reaches 0"),
        ("sets: ks = 1..@beta", "whole numbers"),
        ("sets: ks = 1..@pop[old]", "need no index"),
        ("sets: ks = @3..1", "empty"),
        ("sets: ks = @1..1e9", "too large"),
        ("sets: ks = 1..300\nparameters: @x[ks, ks] = 1", "too large"),
        ("sets: s = x, y, @x", "listed twice"),
        ("sets: ks = 1..n\nparameters: n = 2\nuncertain: @n ~ normal(2, 1)", "must keep one value"),
    ],
)
def test_one_mistake_gives_one_error_at_its_place(marked, message):
    before = (AGES + marked).partition("@")[0].split("\n")
    with pytest.raises(ModelError) as raised:
        parse(AGES + marked.replace("@", ""))
    (error,) = raised.value.errors
    assert message in str(error)
    assert (error.source.line, error.source.column) == (len(before), len(before[-1]) + 1)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("parameters: spare[stage] = 1", "'spare' is never used"),
        ("flows: I[k] ->: g", "per head"),
        ("constraints: I[g] <= 1", "also a parameter"),
    ],
)
def test_a_warning_comes_once_for_a_family(addition, message):
    (warning,) = parse(CHAIN + addition).warnings
    assert message in warning.message


def test_a_long_chain_loads():
    assert flows(parse(CHAIN).set(n=1000))[-2:] == [("I[999]", "I[1000]"), ("I[1000]", "R")]


def test_mutated_models_load_or_are_refused():
    generator = random.Random(2)
    more = (
        "constraints: cap[k]: X[k + 1] <= X[k]\nscenarios: s: pop[old] = 1, n = 2\nreports: r[a] = peak(I[a])"
    )
    words = re.findall(r"\w+|\s+|.", AGES + CHAIN.replace("I[", "X[").replace("R", "Y") + more)
    loaded = 0
    for _ in range(200):
        mutant = list(words)
        start = generator.randrange(len(mutant))
        mutant[start : start + generator.randint(0, 2)] = generator.choices(words, k=generator.randint(0, 1))
        try:
            loaded += bool(parse("".join(mutant)).laws)
        except ModelError as error:
            assert ": error: " in str(error)
    assert 0 < loaded < 200
