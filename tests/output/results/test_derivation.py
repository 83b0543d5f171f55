import json
import re
import shutil
import subprocess

import pytest
import sympy

from epidsl import ModelError, derive, parse
from epidsl.model.expressions import symbol
from epidsl.output.text.latex_text import escaped, word_latex
from epidsl.output.text.typesetting import name_words
from tests.symbolic import derivation_models as models
from tests.symbolic.derivation_models import Sample, same

AWKWARD = r"""
title: "50% & more_{x} #1 \input{y} $ ^ ~ é β 疫 <b>"
parameters: rate_1 = 1e-9 "in $ & %"; größe = 0.5
compartments: I_very_old = 0.1
states: stock_ = 1 in [0, 4]
controls: L1 in [0, 1]; level in [0, 1] constant
definitions:
  g(x, y) = exp(-x*y)*stock_ + abs(x)^1.5
  load = I_very_old^2*g(L1, level) + sqrt(1 + I_very_old*L1)
flows: I_very_old ->: L1 + if(t > 1 and t < 2, 1/3, 0)*min(I_very_old, 1e-7)
dynamics: stock_' = -load^2/(1 + load)
minimize: peak(load) + final(stock_)*integral(load^3, 0, 1) + at(stock_, 1) + when(load > 1)
constraints: beds: I_very_old <= größe; L1 == level; integral(load) <= rate_1
discount rate: load
horizon: 2 + level
"""
LONG = " + ".join(f"{n + 2}*x^{n + 2}*log(v + {n + 1})" for n in range(25))
WIDE = f"states: x = 1\ncontrols: v\ndynamics: x' = sqrt({LONG})\nmaximize: ({LONG})^2/(1 + exp({LONG}))"


def test_ramsey_reads_like_an_appendix():
    text = str(derive(parse(models.RAMSEY)))
    assert "c:  u'(c) = lambda_k" in text
    assert "lim(exp(-rho*t)*k*lambda_k) = 0" in text
    assert "Yes: the Hamiltonian is concave" in text


def test_expanding_writes_functions_out():
    model = parse(models.RAMSEY)
    derivation, p = derive(model, expand=True), Sample(model)
    assert not derivation.definitions and not derivation.euler["k"].atoms(sympy.Function)
    same(p(derivation.first_order["c"].lhs), p.c**-2)
    same(p(derivation.euler["k"].rhs), p.c * (p.alpha * p.k ** (p.alpha - 1) - p.delta - p.rho) / p.sigma)


def test_what_is_too_long_to_expand_stays_named_and_says_so():
    chain = "\n".join(f"d{n + 1} = sin(d{n}) + cos(d{n})" for n in range(14))
    model = parse(f"states: x = 1\ndefinitions: d0 = x\n{chain}\ndynamics: x' = -x\nmaximize: d14")
    derivation = derive(model, expand=True)
    assert "d14" in derivation.definitions and "too long written out" in str(derivation)


@pytest.mark.parametrize(("sense", "sign"), [("maximize", 1), ("minimize", -1)])
def test_printed_first_order_conditions_are_the_slopes_of_the_printed_lagrangian(sense, sign):
    model = parse(
        f"states: x = 1\ncontrols: v in [0, 2]\ndynamics: x' = x*v\n{sense}: v^3\nconstraints: c: v <= x"
    )
    derivation, p = derive(model), Sample(model)
    slope = 3 * p.v**2 + p.lambda_x * p.x + sign * (p.mu_v_min - p.mu_v_max - p.mu_c)
    same(p(derivation.first_order["v"].lhs - derivation.first_order["v"].rhs), slope)
    same(p(derivation.lagrangian.diff(symbol("v"))), slope)
    same(p(derivation.slackness["v max"][2].lhs), p.mu_v_max * (2 - p.v))


@pytest.mark.parametrize(("sense", "raised"), [("maximize", "positive"), ("minimize", "negative")])
def test_a_linear_control_has_a_switching_function(sense, raised):
    model = parse(f"states: x = 1\ncontrols: v in [0, 2]; q\ndynamics: x' = x*v\n{sense}: x*(1 - v) - q^2")
    derivation, p = derive(model), Sample(model)
    assert list(derivation.switching) == ["v"]
    same(p(derivation.switching["v"]), p.x * (p.lambda_x - 1))
    assert f"goes to 2 where this is {raised}" in derivation.to_dict()["switching"]["v"]["note"]


def test_dates_are_subscripts_in_latex():
    euler = derive(parse(models.DISCRETE_GROWTH)).to_dict()["euler"]["k"]
    assert euler["text"].startswith("u'(c) = beta*") and "u'(c(+1))" in euler["text"]
    assert euler["latex"].startswith(r"u'(c_{t}) = \beta") and "u'(c_{t+1})" in euler["latex"]


def test_every_name_in_the_conditions_is_declared_priced_or_defined():
    derivation = derive(parse(models.FAMILY), agent="private")
    used = {name.name for formula in derivation.costates.values() for name in formula.free_symbols}
    assert {name for name in used if "/" in name} <= derivation.definitions.keys()
    assert "aggregate" in str(derivation.definitions["F"]) and "aggregate" not in str(derivation.costates)
    assert "aggregate" not in str(derive(parse(models.FAMILY)))


def test_json_is_strict_and_says_what_is_missing():
    data = json.loads(derive(parse(AWKWARD)).to_json(), parse_constant=pytest.fail)
    assert (data["format"], data["status"], data["agent"]) == (1, "solved", "planner")
    assert list(data["first_order"]) == ["L1", "level"]
    assert any("when(" in missing for missing in data["not_derived"])


def test_a_notebook_gets_mathematics_and_no_markup_from_the_model():
    markdown = derive(parse(AWKWARD))._repr_markdown_()
    assert r"$$\mathcal{H} = " in markdown and "<b>" not in markdown


def test_text_is_escaped_for_latex():
    assert escaped(r"5% \x{é} β_疫") == r"5\% $\backslash$x\{\'{e}\} $\beta$\_(U+75AB)"
    assert [*map(word_latex, name_words("lambda_S[old, 2]"))] == [r"\lambda", "S", r"\mathit{old}", "2"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    ("text", "options"),
    [(AWKWARD, {}), (WIDE, {}), (models.WANING, {}), (models.FAMILY, {"agent": "private", "expand": True})],
    ids=["awkward", "wide", "waning", "family"],
)
def test_latex_compiles_and_fits_the_page(text, options, tmp_path):
    (tmp_path / "conditions.tex").write_text(derive(parse(text), **options).to_latex(), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "conditions.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert run.returncode == 0, run.stdout
    assert not re.findall("Overfull.*", run.stdout)


def test_an_unknown_agent_is_refused():
    with pytest.raises(ModelError, match="agent"):
        derive(parse(models.RAMSEY), agent="market")
