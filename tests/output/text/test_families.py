"""Models with many groups stay short in print, and what is printed still holds for each member."""

import pytest

import epidsl
from epidsl.output.text.equations import equations_document, equations_text

MODEL = """
sets: group = 1..6
parameters: C[a in group, b in group] = 1/(a + b); gamma = 0.1
compartments: S[group] = 0.9; I[group] = 0.1
controls: L[group] in [0, 1]
definitions: force[a] = sum(C[a, b]*(1 - L[b])*I[b] for b in group)
flows: S[a] -> I[a]: force[a]*(1 - L[a])*S[a]; I[a] ->: gamma*I[a]
minimize: sum(L[a]^2 + I[a] for a in group)
horizon: 5
"""


@pytest.fixture(scope="module")
def model():
    return epidsl.parse(MODEL)


def test_check_prints_a_family_once(model):
    text = equations_text(model)
    assert "S[a]' = -force[a]*S[a]*(1 - L[a])  # for each a in group" in text
    assert "force[a] = sum(C[a,i]*I[i]*(1 - L[i]) for i in group)" in text
    assert "# and 33 more, to C[6,6]" in text
    assert "--full" in text


def test_every_member_can_be_had(model):
    assert equations_text(model, full=True).count("' = ") == 12
    assert len(equations_document(model)["equations"]["dynamics"]) == 12


def test_one_odd_member_spoils_the_pattern():
    text = equations_text(
        epidsl.parse(MODEL + "flows: S[5] ->: S[5]\ndefinitions: most = I[1] + I[2] + I[3] + I[4] + I[6]")
    )
    assert "S[a]'" not in text
    assert "I[a]'" in text
    assert "most = I[1] + I[2] + I[3] + I[4] + I[6]" in text


def test_a_long_sum_without_a_pattern_is_cut():
    model = epidsl.parse(
        "sets: ks = 1..40\ncompartments: I[ks] = 1\nreports: mean = final(sum(k*I[k] for k in ks))"
    )
    assert "final(I[1] + 2*I[2] + 3*I[3] + [37 more terms])" in equations_text(model)


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
def test_derive_prints_a_family_once(clock):
    derivation = epidsl.derive(epidsl.parse(f"{MODEL}time: {clock}"))
    text = " ".join(str(derivation).split())
    assert "for i in group except a)" in text
    assert "L[6]" not in text
    assert "L[6]:" in derivation.to_text(full=True)
    assert r"\sum_{i \in" in derivation.to_latex()
    assert len(derivation.first_order) == 6


def test_the_summary_joins_members_that_read_alike(model):
    summary = str(epidsl.simulate(model.fix({"L": 0, "L[6]": 1})))
    assert "L[1] to L[5]  0 throughout" in summary
    assert "L[6]          1 throughout" in summary
    assert "(2 more)" in summary
