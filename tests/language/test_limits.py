"""Within the limits a model loads. Past them it is refused, under a cap on memory and processor time."""

import json
import math
import subprocess
import sys

import pytest

from epidsl import ModelError, parse, simulate

BASE = "compartments: S = 1; I = 0.1\nparameters: p = 9; n = 2\nsets: few = 1..n\n"
THOUSAND = "sets: s = 1..1000\n"
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
import epidsl
for path, settings in json.load(sys.stdin):
    try:
        print(json.dumps(repr(epidsl.load(path).set(settings))), flush=True)
    except epidsl.ModelError as error:
        print(json.dumps(str(error)), flush=True)
"""


def lines(form, count):
    return "".join(form.format(n=n, next=n + 1) + "\n" for n in range(count))


DOUBLING = "definitions: f0(x) = sin(x)\n" + lines("f{next}(x) = f{n}(x)*f{n}(x + 1)", 11)
TWICE = "{{0}}{next} = sin({{0}}{n}) + cos({{0}}{n})"
REFUSED = {
    "too large: it may have 1,000,000 bytes": ["#" * 1_000_000],
    "nested more than 100 deep": [
        "definitions: y = " + "(" * 3000 + "1" + ")" * 3000,
        "definitions: y = " + "-" * 3000 + "1",
        "definitions: y = " + "I^" * 3000 + "1",
    ],
    "not a finite real number": [
        "parameters: y = 9^9^9^9",
        "parameters: y = p^p^p^p",
        {"p": "9^9^9^9"},
        "scenarios: big: p = 1e300\nparameters: y = p^p",
        "definitions: f(x) = x^x; y = f(f(f(9)))",
        "definitions: f(x) = 9^9*x\nflows: S -> I: (f(S)/S)^(f(S)/S)",
        "definitions: y = (2*I)^1000000000000",
        "definitions: y = (9^I)^(9^9/I)",
        "definitions: y = exp(1000000000000*log(2))",
        "definitions: y = " + "(" * 9 + "3*I" + ")^64" * 9,
        "parameters: y = " + "*".join(["9" * 300] * 2000),
    ],
    "functions written out, it has over 1,000,000 terms": [
        "definitions: f0(x) = x*(x + 1)\n" + lines("f{next}(x) = f{n}(f{n}(x))", 40),
        DOUBLING + lines("y{n} = f11(I + {n})", 500),
    ],
    "too deeply nested once it is written out": [
        "definitions: f0(x) = x\n" + lines("f{next}(x) = f{n}(x)", 120),
        "parameters: y = d60\ndefinitions: d0 = p\n" + lines(TWICE, 60).format("d"),
        "minimize: r60\nreports: r0 = final(I)\n" + lines(TWICE, 60).format("r"),
    ],
    "nested over 5,000 deep": [
        "definitions: d0 = I\n" + lines("d{next} = " + "1 + I*(" * 20 + "d{n}" + ")" * 20, 130)
    ],
    "the limit is 50,000": ["sets: s = 1..10^10", {"n": 10**9}],
    "over 1,000,000 members": ["sets:\n" + lines("s{n} = 1..49999", 500)],
    "over 50,000 names": [THOUSAND + "parameters: y[s, s, s] = 1"],
    "groups written out, it has over 1,000,000 terms": [
        THOUSAND + "parameters: y = sum(sum(sum(i*j*k for i in s) for j in s) for k in s)",
        THOUSAND + "parameters: y[i in s] = sum(i*j for j in s)",
        THOUSAND + "constraints: sum(I*i*j for i in s for j in s) <= 1",
    ],
    "over 2,000,000 items": [THOUSAND + "parameters: y[s] = 1\nscenarios:\n" + lines("s{n}: I = {n}", 1500)],
    "more than 20 files deep": ['extends: "base0.epi"'],
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_past_a_limit_the_refusal_is_short_and_clear(tmp_path):
    for n in range(25):
        (tmp_path / f"base{n}.epi").write_text(f'extends: "base{n + 1}.epi"')
    cases = [(message, case) for message, found in REFUSED.items() for case in found]
    calls = []
    for number, (_, case) in enumerate(cases):
        text, settings = (case, {}) if isinstance(case, str) else ("", case)
        (tmp_path / f"{number}.epi").write_text(BASE + text)
        calls.append((str(tmp_path / f"{number}.epi"), settings))
    run = subprocess.run(
        [sys.executable, "-c", CAPPED], input=json.dumps(calls), capture_output=True, text=True, timeout=300
    )
    replies = list(map(json.loads, run.stdout.splitlines()))
    assert run.returncode == 0, (str(cases[len(replies)])[:200], run.stderr)
    for (message, case), reply in zip(cases, replies, strict=True):
        assert message in reply and len(reply) < 20_000, str(case)[:200]


def test_deep_nesting_within_the_limit():
    model = parse(f"{BASE}definitions: y = {'if(t < 1, I, ' * 95}S{')' * 95}")
    assert model.depends_on(model.definitions[-1].expr) == {"t", "S", "I"}


def test_long_sums_and_chains():
    chain = lines("p{n} = p{next} + 1", 1500)
    model = parse(f"{BASE}parameters: total = {' + '.join(['1'] * 5000)}; p1500 = 0\n{chain}")
    assert (model.parameter_values["total"], model.parameter_values["p0"]) == (5000, 1500)


def test_a_running_total_over_many_stages_runs():
    text = "sets: s = 1..300\ndefinitions: c[k in s] = I/300 + if(k > 1, c[k - 1], 0)\nflows: I ->: c[300]"
    assert simulate(parse(BASE + text), until=1)["I"][-1] == pytest.approx(0.1 / math.e, rel=1e-5)


def test_fractions_too_long_to_keep_exact_keep_their_value():
    text = "sets: s = 1..300\nparameters: a = ((1 + 1/365)^60)^60; b = sum(1/k^2 for k in s); c = (7^-64)^64"
    values = parse(BASE + text).parameter_values
    expected = (366 / 365) ** 3600, math.fsum(k**-2 for k in range(1, 301)), 0
    assert (values["a"], values["b"], values["c"]) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_call_with_a_large_argument_in_an_exponent():
    model = parse(
        f"{BASE}definitions: f(c) = 5000/c; y = 2^f(2500)\nparameters: z = y\nhorizon: exp(log(3)*f(5000))"
    )
    assert model.parameter_values["z"] == pytest.approx(4)
    with pytest.raises(ModelError, match="'I'"):
        parse(f"{BASE}definitions: f(c) = I/c\nparameters: z = 2^f(2500)")
