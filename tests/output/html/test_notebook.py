import re
from xml.etree import ElementTree

import pytest

import epidsl
from epidsl.output.html.mathml import Typesetter, _MathMLPrinter
from epidsl.output.html.models import Notation
from epidsl.output.text.expression_latex import LatexPrinter
from epidsl.resources import bundled_models

DECAY = """
title: "<script>$a$"
parameters: rate = 0.5
compartments: I = 1 "<script>"
flows: I ->: rate*I
horizon: 2
reports: left = final(I)
"""
CHILDREN = {"mfrac": 2, "msub": 2, "msup": 2, "mover": 2, "munder": 2, "msubsup": 3}
BRACKETED = {"mfrac": "[{}/{}]", "msub": "{}_[{}]", "msup": "{}^[{}]", "msubsup": "{}_[{}]^[{}]"}


def spelled(element):
    parts = [spelled(child) for child in element]
    assert len(parts) == CHILDREN.get(element.tag, len(parts))
    inner = BRACKETED[element.tag].format(*parts) if element.tag in BRACKETED else "".join(parts)
    return f"√[{inner}]" if element.tag == "msqrt" else (element.text or "") + inner


def formulas(html):
    return [spelled(ElementTree.fromstring(math)) for math in re.findall("<math.*?</math>", html)]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("beta*x/(1 + x)", "[βx/x+1]"),
        ("-x^2 + lambda_1^3", "λ_[1]^[3]−x^[2]"),
        ("sqrt(x)*exp(-x)", "√[x]e^[−x]"),
        ("if(x <= 1.5e-9, abs(x), max(x, 2))", "[|x| if x≤1.5×10^[−9], else max(x,2)]"),
        ("疫_é + _x", "_x+疫_[é]"),
    ],
)
def test_a_formula_is_set_as_it_was_written(written, expected):
    model = epidsl.parse(
        f"parameters: beta = 1; lambda_1 = 1; _x = 1; 疫_é = 1\nstates: x = 1\ndynamics: x' = {written}"
    )
    html = Typesetter(Notation(model)).formula(model.laws["x"])
    assert "".join(formulas(html)).replace("\xa0", " ") == expected


@pytest.mark.parametrize(
    "name", ["sais", "capacity_vaccine", "logistic_waves", "age_groups", "capacity_chance"]
)
def test_unlike_models_are_set_without_any_latex_left(name):
    html = epidsl.load(bundled_models()[name])._repr_html_()
    assert "<svg" in html and formulas(html)
    assert not re.search(r"[\\{}]", "".join(formulas(html)))


def test_latex_and_mathml_spell_the_same_forms():
    assert LatexPrinter.forms.keys() <= _MathMLPrinter.forms.keys()
    for form, latex in LatexPrinter.forms.items():
        assert latex.count("%s") == _MathMLPrinter.forms[form].count("%s"), form


def test_each_kind_of_result_shows_its_numbers_and_keeps_text_as_text(parsed):
    model = epidsl.parse(DECAY)
    chosen = epidsl.parse(DECAY + "controls: u\nminimize: u^2 + I")
    for result, shown, pictures in [
        (model, "I → outside: rateI", 0),
        (epidsl.derive(chosen), "Costate equations", 0),
        (epidsl.steady_states(model), "eigenvalues -0.5", 0),
        (epidsl.simulate(model), "left 0.367879", 1),
        (epidsl.compare(model, model.set(rate=1)), "left 0.367879 0.135335", 1),
        (epidsl.sweep(model, {"rate": [1, 2]}, workers=1), "2 solved 0.0183156", 1),
    ]:
        page = parsed(result._repr_html_())
        assert shown in page.text and "<script>$a$" in page.text
        assert (len(page.all("img")), page.all("script")) == (pictures, [])
