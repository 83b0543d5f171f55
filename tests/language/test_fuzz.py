"""Whatever is read, the outcome is a model or a diagnostic. `EPIDSL_FUZZ=100` runs 100 rounds."""

import os
import random
import re
from functools import cache

import pytest

from epidsl import ModelError, load, parse
from epidsl.language.builtin_functions import FUNCTION_NAMES
from epidsl.language.grammar import GRAMMAR_FILE
from epidsl.language.grammar_compiler import lark_parser
from epidsl.language.tokens import SECTIONS
from epidsl.resources import bundled_models

ROUNDS = range(int(os.environ.get("EPIDSL_FUZZ", 1)))
BASE = """\
sets: age = young, old; stage = 1..n
parameters: n = 2; p = 0.5; w[age] = [1, 2]
compartments: S = 1 - I; I = 1%; E[stage] = 0
states: k = 1 in [0, inf)
controls: L in [0, 1]
definitions: u(c) = log(c); x = p*I
flows: S -> I: x*S*(1 - L); E[j] -> E[j + 1]: E[j]
dynamics: k' = -k
constraints: cap: I <= 0.5
"""
NAMES = re.findall(r"\w+", "S I E k L p n w x t y z a j age stage young inf pi objective steady free mu_cap")
FUNCTIONS = [*FUNCTION_NAMES, "u", "sum", "read", "series", "normal", "uniform"]
SPELLINGS = {
    "NUMBER": ["0", "1", "2", "3", "0.5", "0.0", "64", "1e308", "1e-320", "5%", "9" * 30],
    "STRING": ['"day"', '""', '"sir"', '"."'],
    "SUPERSCRIPT": ["²", "⁻¹", "⁰"],
    "RELATION": ["<", "<=", "==", ">"],
    "ARROW": ["->"],
    "MINUS": ["-"],
    "TIMES": ["*"],
    "DIVIDE": ["/"],
    "PRIME": ["'"],
    "_POWER": ["^"],
    "_TILDE": ["~"],
}


@cache
def productions():
    parser = lark_parser(GRAMMAR_FILE.read_text(encoding="utf-8"))
    rules = {}
    for rule in parser.rules:
        rules.setdefault(rule.origin.name, []).append([symbol.name for symbol in rule.expansion])
    return rules, {terminal.name: [terminal.pattern.value] for terminal in parser.terminals} | SPELLINGS


def sentence(rule, generator, budget):
    """Text that the grammar accepts. Once the budget is spent, the shortest choices end it."""
    rules, spellings = productions()
    if rule not in rules:
        return generator.choice(NAMES if rule == "NAME" else spellings[rule])
    options = rules[rule]
    is_logic = rule in ("expr", "conjunction", "negation", "comparison")
    is_short = budget <= 0 or generator.random() < (0.9 if is_logic else 0 if rule == "atom" else 0.5)
    if is_short and "call" not in rule:
        options = [each for each in options if len(each) == min(map(len, options))]
    symbols = generator.choice([each for each in options if budget > 0 or each != ["call"]])
    parts = [sentence(symbol, generator, budget - (len(symbols) > 1)) for symbol in symbols]
    return " ".join([generator.choice(FUNCTIONS), *parts[1:]] if rule == "call" else parts)


def is_accepted(read, *arguments):
    try:
        model = read(*arguments)
    except ModelError as error:
        assert error.errors, arguments
        assert all(found.source.line > 0 and ": error: " in str(found) for found in error.errors)
        return False
    return bool(model.laws)


@pytest.mark.parametrize("seed", ROUNDS)
def test_sentences_of_the_grammar(seed):
    generator = random.Random(seed)
    base = parse(BASE)
    accepted = []
    for _ in range(60):
        header, (_, rule) = generator.choice(list(SECTIONS.items()))
        value = sentence("value", generator, 4)
        place = generator.choice(["definitions: y =", "parameters: y =", "reports: y =", "minimize:"])
        accepted += [
            is_accepted(parse, f"{BASE}{header}: {sentence(rule, generator, 4)}"),
            is_accepted(parse, f"{BASE}{place} {value}"),
            is_accepted(generator.choice([base.set, base.fix]), {generator.choice("pnwSkL"): value}),
        ]
    assert any(accepted) and not all(accepted)


@pytest.mark.parametrize("seed", ROUNDS)
def test_bundled_models_with_bytes_or_words_changed(tmp_path, seed):
    generator = random.Random(seed)
    texts = [re.sub(rb"#.*", b"", path.read_bytes()) for path in bundled_models().values()]
    texts = [text for text in texts if b"sets:" not in text]  # too slow to load often; BASE has sets
    accepted = []
    for _ in range(60):
        text = generator.choice([BASE.encode() + b"minimize: L", generator.choice(texts)])
        parts = re.findall(generator.choice([rb"(?s).", rb"(?s)\w+|.", rb"(?s)\w+|.", rb".*\n?"]), text)
        for _ in range(generator.randint(1, 3)):
            start = generator.randrange(len(parts))
            new = [generator.randbytes(1), chr(generator.randrange(0x2300)).encode()]
            new += [generator.choice(NAMES + SPELLINGS["NUMBER"]).encode(), b""]
            parts[start : start + generator.randint(0, 2)] = [
                generator.choice(new + generator.sample(parts, 4))
            ]
        (tmp_path / "a.epi").write_bytes(b"".join(parts))
        accepted.append(is_accepted(load, tmp_path / "a.epi"))
    assert not all(accepted)


def awkward(generator, depth):
    """A well-typed expression, to reach the arithmetic that most sentences are refused before."""
    if depth == 0 or generator.random() < 0.2:
        return generator.choice(["I", "p", "t", "inf", "pi", "(-1)", "(1/3)", *SPELLINGS["NUMBER"]])
    forms = ["({}+{})", "({}-{})", "({}*{})", "({}/{})", "({}^{})", "({}^{})", "max({},{})", "if({}<{},{},1)"]
    forms += [
        f"{name}({{}})" for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "u", "aggregate")
    ]
    return generator.choice(forms).format(*(awkward(generator, depth - 1) for _ in range(3)))


@pytest.mark.parametrize("seed", ROUNDS)
def test_awkward_arithmetic(seed):
    generator = random.Random(seed)
    start = "compartments: I = 1\nparameters: p = 2\ndefinitions: u(c) = c^c/(1 - c)\n"
    places = ["flows: -> I: {}", "compartments: S = {}", "minimize: {}", "reports: y = final({})"]
    places += ["constraints: {} <= I", "controls: L in [0, {}]", "discount factor: {}", "horizon: {}"]
    texts = [start + generator.choice(places).format(awkward(generator, 3)) for _ in range(100)]
    assert 0 < sum(is_accepted(parse, text) for text in texts) < len(texts)
