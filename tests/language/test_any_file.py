"""Whatever is read, the outcome is a model or a ModelError."""

import random
import re

import pytest

from epidsl import ModelError, load, parse

CLEAN = """\
title: "Café"
parameters:
  beta = 0.3; lambda = 1e-1 "exit"
compartments: S = 1 - I; I = 1%
states: k = 1 in [0, inf)
controls: L in [0, k]; l in (0, 1] constant
definitions: u(c) = log(c); x = if(t < 5 and I > 0.1, 2^3, max(S, 1/2))
flows:
  S -> I: beta*S*I*(1 - L)
  I ->: lambda*I
dynamics: k' = -k*x
maximize: u(l) - I
horizon: 10
terminal value: k
constraints: cap: I <= 0.5
reports: top = peak(I); price = at(shadow(S), 1)*top
scenarios: mild: beta = 0.2, I = 0.02
"""
TYPESET = {"beta": "β", "lambda": "λ", "->": "→", "-": "−", "*": "×", "<=": "≤", "'": "′", " ": "\u00a0"}


def content(model):
    return model.title, model.parameter_values, model.laws, [c.excess for c in model.constraints]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "a.epi").write_bytes(CLEAN.replace("\n", newline).replace("  ", "\t").encode(encoding))
    assert content(load(tmp_path / "a.epi")) == content(parse(CLEAN))


def test_typographic_signs():
    text = re.sub('"(.*?)"', r"“\1”", CLEAN)
    for plain, typeset in TYPESET.items():
        text = text.replace(plain, typeset)
    assert content(parse(text)) == content(parse(CLEAN))


def test_columns_count_characters_as_typed():
    with pytest.raises(ModelError) as raised:
        parse(CLEAN + "flows: I → S: β×oops")
    assert raised.value.errors[0].source.column == 17


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"PK\3\4\0\0\x08\xff\xfe" * 9, "not a text file"), (b"#" * 2_000_000, "too large")],
    ids=len,
)
def test_files_that_are_no_models(tmp_path, data, message):
    (tmp_path / "a.epi").write_bytes(data)
    with pytest.raises(ModelError, match=message):
        load(tmp_path / "a.epi")
    with pytest.raises(ModelError, match="is a folder"):
        load(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "y = " + "(" * 3000 + "1" + ")" * 3000,
        "y = " + "-" * 3000 + "1",
        "y = " + "I^" * 3000 + "1",
        "y = (2*I)^1000000000000",
        "y = exp(1000000000000*log(2))",
        "y = " + "(" * 9 + "I/3" + ")^64" * 9,
        "f0(x) = x*(x + 1)\n" + "\n".join(f"f{n + 1}(x) = f{n}(f{n}(x))" for n in range(40)),
        "f0(x) = x\n" + "\n".join(f"f{n + 1}(x) = f{n}(x)" for n in range(120)),
    ],
    ids=range(8),
)
def test_limits(text):
    with pytest.raises(ModelError, match="nested|not a finite"):
        parse(f"{CLEAN}definitions: {text}")


def test_deep_nesting_within_the_limit():
    model = parse(f"{CLEAN}definitions: y = {'if(t < 1, I, ' * 95}S{')' * 95}")
    assert model.depends_on(model.definitions[-1].expr) == {"t", "S", "I"}


def test_long_sums_and_chains():
    chain = "\n".join(f"p{n} = p{n + 1} + 1" for n in range(1500))
    model = parse(f"{CLEAN}parameters: total = {' + '.join(['1'] * 5000)}; p1500 = 0\n{chain}")
    assert (model.parameter_values["total"], model.parameter_values["p0"]) == (5000, 1500)


def test_mutated_models_load_or_are_refused():
    generator = random.Random(1)
    words = re.findall(r"\w+|\s+|.", CLEAN)
    pool = [*words, "inf", "0", "1e308", "steady", "free", "objective", "mu_cap", "not", *"%²{\\\ud800"]
    loaded = 0
    for _ in range(300):
        mutant = list(words)
        for _ in range(generator.randint(1, 3)):
            start = generator.randrange(len(mutant))
            mutant[start : start + generator.randint(0, 2)] = generator.choices(
                pool, k=generator.randint(0, 2)
            )
        try:
            loaded += bool(parse("".join(mutant)).laws)
        except ModelError as error:
            assert ": error: " in str(error)
    assert 0 < loaded < 300
