"""One bad model per message. `@` marks the place that the error must point at."""

import pytest

from epidsl import ModelError, parse

BASE = """\
parameters: beta = 0.3; gamma = 0.1
compartments: S = 0.99; I = 0.01
controls: L in [0, 1]
flows: S -> I: beta*S*I*(1 - L); I ->: gamma*I
"""
REGIMES = "regimes: a:\n b: beta = 1\nswitches: "
STATE = "states: k = 1\n"

CASES = [
    ("parameters: a = 2@x", "unexpected 'x'", "2*x"),
    ("minimize: beta @S", "unexpected 'S'", "beta*S"),
    ("minimize: @beta(1 - L)", "not a function", "beta*(1 - L)"),
    ("minimize: @I(t)", "not a function", "current value"),
    ("minimize: @βS", "unknown name 'betaS'", "beta*S"),
    ("parameters: a = @0,5", "not a number", "0.5"),
    ("controls: u in [0, @0,7]", "not a number", "0.7"),
    ("parameters: a = @exp(0,5)", "cannot take 2 arguments", "decimal point"),
    ("parameters: a = 1@, b = 2\nminimize: a + b", "unexpected ','", "';'"),
    ("parameters: a = @(1 + 2\n b = 3\nminimize: a + b", "never closed", "')'"),
    ("parameters: a = 1 + 2@)", "closes nothing", "remove"),
    ("parameters: a = 1 @+\n b = 2", "missing after '+'", "beta = 0.3"),
    ("definitions: a = S\n @+ I", "unexpected '+'", "line above"),
    ("minimize: L\n @I", "unexpected 'I'", "operator is missing"),
    ("minimize: L@ⁿ", "unexpected character", "x^2"),
    ('title: @"open', "unexpected character", "close the text"),
    ("minimize: if(t @!= 1, 0, 1)", "unexpected character", "not a == b"),
    ("constraints: L @= 1", "unexpected '='", "'=='"),
    ("minimize: if(t @= 1, 0, 1)", "unexpected '='", "'=='"),
    ("@paramters: a = 1\nminimize: a", "unknown section", "'parameters:'"),
    ("constraints: L <= 1\n@minimze: L", "unknown section", "'minimize:'"),
    ("@reports\n x = final(I)", "needs a colon", "'reports:'"),
    ("@minimize:", "is empty", "fill"),
    ("time: @daily", "unexpected 'daily'", "'discrete'"),
    ("minimize: @gama*I", "unknown name 'gama'", "'gamma'"),
    ("minimize: @expp(I)", "unknown function", "'exp'"),
    ("minimize: @max(I)", "cannot take 1 argument", "peak(e)"),
    ("definitions: u(c) = c\nminimize: @u(1, 2)", "cannot take 2", "u(c)"),
    ("definitions: u(c, @c) = c", "two arguments", "rename"),
    ("definitions: @exp(c) = c", "built-in", "another name"),
    ("definitions: @beta = 1", "declared twice", "line 1"),
    ("minimize: L\nmaximize: @I", "only one objective", "line 5"),
    ("parameters: @a = b; b = c; c = a; d = a", "depends on itself", "a -> b -> c -> a"),
    ("definitions: @f(x) = f(x)", "depends on itself", "f -> f"),
    ("compartments: @A = B; B = A", "depends on itself", "A -> B -> A"),
    ("parameters: @t = 1", "is taken", "another name"),
    ("reports: @lambda_S = 1", "shadow value of S", "another name"),
    ("constraints: cap: I <= 1\nparameters: @mu_cap = 1", "multiplier", "another name"),
    ("parameters: N = 1 + @S", "cannot depend on 'S'", "'definitions:'"),
    ("parameters: a = @1/0", "not a finite real", "division by zero"),
    ("parameters: a = @1/(beta - 0.3)", "not a finite real", "division by zero"),
    ("definitions: a = @log(beta - 1)", "not a finite real", "negative"),
    ("minimize: I*@sqrt(-1)", "not a finite real", "negative"),
    ("parameters: a = 9^@9^9^9", "not a finite real", "1e308"),
    ("definitions: f(x) = x^x^x\nminimize: @f(9)", "not a finite real", "1e308"),
    ("parameters: a = @1e999", "too large", "'inf'"),
    ("minimize: L*(@I > 0.1)", "is a condition", "if(I > 0.1, 1, 0)"),
    ("definitions: high = @I > 0.1", "is a condition", "1, 0)"),
    ("minimize: if(@I, 1, 0)", "is a number", "compare"),
    ("compartments: R = @-1", "below zero", "'states:'"),
    ("compartments: R = @L", "cannot depend on 'L'", "parameters"),
    ("compartments: R = @t", "cannot depend on time", "parameters"),
    ("compartments: A = steady; @B = 1 - A", "steady state", "'= steady'"),
    ("states: k = @2 in [0, 1]\ndynamics: k' = 0", "outside its bounds", "[0, 1]"),
    ("controls: u @in [1, 0]", "no value of 'u'", "lower bound"),
    ("controls: u @in (1, 1]", "no value of 'u'", "lower bound"),
    ("states: @k = 1", "no law of motion", "k' = "),
    (STATE + "dynamics: @kk' = 1", "unknown state", "'k'"),
    ("dynamics: @S' = 1", "is a compartment", "'flows:'"),
    (STATE + "dynamics: @k(+1) = k", "written for discrete time", "k' = "),
    (STATE + "time: discrete\ndynamics: @k' = k", "written for continuous time", "k(+1) = "),
    (STATE + "time: discrete\ndynamics: k@(+2) = k", "one period", "k(+1)"),
    (STATE + "dynamics: k' = 0\nflows: I -> @k: I", "not a compartment", "'compartments:'"),
    ("flows: I -> @s: I", "unknown compartment", "'S'"),
    ("flows: @I -> I: I", "two different ends", "outside world"),
    ("flows: I -> S: @peak(I)", "report function", "'reports:'"),
    ("infected: @beta", "is a parameter", "S, I"),
    ("minimize: peak(I) + @I", "'I' changes over time", "final(I)"),
    ("minimize: @shadow(S)", "shadow value", "'reports:'"),
    ("minimize: @r\nreports: r = 2*objective", "the objective", "'reports:'"),
    ("constraints: @I <= 2*initial(I)", "'I' changes over time", "final(I)"),
    ("constraints: @I", "must be a comparison", "<="),
    ("constraints: @cap: 0 <= I <= 1", "names two constraints", "split"),
    ("reports: x = final(I)/@I", "'I' changes over time", "final(I)"),
    ("reports: x = at(I, @t)", "a date is one number", "which value"),
    ("reports: x = @objective", "without an objective", "'minimize:'"),
    ("minimize: L\nreports: x = initial(@lambda_S)", "unknown name", "shadow(S)"),
    ("minimize: L\nreports: x = initial(shadow(@L))", "is a control", "S, I"),
    ("minimize: L\nconstraints: c: I <= 1\nreports: x = @mu_c", "changes over time", "peak(mu_c)"),
    ("horizon: @0", "above 0", "starts at 0"),
    ("horizon: 2*@L", "cannot depend on 'L'", "free"),
    ("horizon: @free", "needs an objective", "'minimize:'"),
    ("time: discrete\nhorizon: @2.5", "whole number", "3"),
    ("discount factor: @0", "above 0", "0.95"),
    ("minimize: L\nterminal value: @I", "horizon is infinite", "'horizon:'"),
    ("horizon: 1\nterminal value: @I", "needs an objective", "'maximize: 0'"),
    ("scenarios: a: @bta = 1", "unknown parameter or state", "'beta'"),
    ("scenarios: a: S = @-1", "below zero", "'states:'"),
    ("guess: @beta = 1", "is a parameter", "S, I, L"),
    ("calibrate: @L: I == 0.1", "not a parameter", "beta, gamma"),
    ("calibrate: beta: @I <= 0.1", "one equation", "=="),
    ("remove: @beta", "nothing to remove", "'extends:'"),
    ('extends: @"lockdwn"', "no file or bundled model", "'lockdown'"),
    ("regimes: a: @S = 1", "not a parameter", "'then'"),
    ("regimes: a:\n b: @bta = 1", "unknown parameter", "'beta'"),
    ("regimes: a:\n b: beta = @I", "cannot depend on 'I'", "definitions"),
    ("regimes: a:\n b: @beta = t", "changes over time", "constant"),
    ("regimes: a: beta = 1, @beta = 2", "given twice", "keep one"),
    (REGIMES + "a -> @c: rate 1", "unknown regime", "a, b"),
    (REGIMES + "@a ->: rate 1", "each end", "->"),
    (REGIMES + "a -> b: @probability 0.1", "continuous time", "'rate ...'"),
    (REGIMES + "a -> b: @rate 0.1\ntime: discrete", "discrete time", "'probability ...'"),
    (REGIMES + "a -> b: rate @-1", "is -1", "0 or more"),
    (REGIMES + "a -> b: probability 0.6; a -> a: probability @0.6\ntime: discrete", "1.2", "at most"),
    (REGIMES + "a -> b: at @I", "cannot depend on 'I'", "parameters"),
    (REGIMES + "a -> b: at @1.5\ntime: discrete", "whole number", "2"),
    (REGIMES + "a -> b: at 3; a -> a: at @3", "two switches", "keep one"),
    (REGIMES + "a -> b: at 3 then @beta = 1", "not a state", "'regimes:'"),
    ("uncertain: beta ~ @gauss(1, 2)", "unknown distribution", "normal"),
    ("uncertain: beta ~ normal(1, @-2)", "standard deviation", "negative"),
    ("uncertain: beta ~ @uniform(2, 1)", "no value", "lower end"),
    ("uncertain: @S ~ normal(1, 2)", "not a parameter", "initial value"),
    ("constraints: I <= 1 @with probability 0.9", "nothing is uncertain", "'uncertain:'"),
    ("uncertain: beta ~ normal(1, 2)\nconstraints: I <= 1 with probability @95", "below 1", "95%"),
]


def errors_of(text):
    with pytest.raises(ModelError) as raised:
        parse(text, name="bad.epi")
    return raised.value.errors


@pytest.mark.parametrize(("marked", "message", "hint"), CASES)
def test_one_mistake_gives_one_error_at_its_place(marked, message, hint):
    before = (BASE + marked).partition("@")[0].split("\n")
    (error,) = errors_of(BASE + marked.replace("@", ""))
    assert message in error.message
    assert hint in error.hint
    assert str(error.source) == f"bad.epi:{len(before)}:{len(before[-1]) + 1}"


def test_errors_of_all_kinds_come_together_in_order():
    errors = errors_of(BASE + "parameters: a = 2x\n b = (1\n c = a + b\nminimize: c + one + two")
    assert [error.source.line for error in errors] == [5, 6, 8, 8]


def test_text_without_a_model():
    assert "no state" in errors_of("# nothing\n")[0].message
    assert "in no section" in errors_of("beta = 1")[0].message
    assert "a saved result" in errors_of('{"format": 1, "status": "solved"}')[0].hint


@pytest.mark.parametrize(
    ("addition", "warning"),
    [
        ("parameters: spare = 1", "'spare' is never used"),
        ("flows: I -> S: gamma", "per head"),
        ("flows: S ->: 0.01*L", None),
        ("flows: -> S: gamma", None),
        ("definitions: exits = gamma*I\nflows: I -> S: exits", None),
        ("parameters: most = 1\ncontrols: u in [0, most]", None),
    ],
)
def test_warnings(addition, warning):
    model = parse(BASE + addition)
    for variant in (model, model.fix(L=0)):
        assert [warning in found.message for found in variant.warnings] == ([True] if warning else [])
