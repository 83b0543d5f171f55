"""Random switches into regimes with no further payoff, restated as extra discounting."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import sympy

from epidsl.model.constants import evaluate
from epidsl.model.expressions import TIME, Discounted, symbol
from epidsl.model.model import Model
from epidsl.model.parts import Discount, Formula, Parameter, State, Switch
from epidsl.model.rewriting import define_controls
from epidsl.numeric.problem.period_probing import DiscreteProbe
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.switching import random_switches
from epidsl.numeric.problem.system import System
from epidsl.numeric.restate.dated_regimes import with_dated_regimes
from epidsl.numeric.restate.restated import Restated
from epidsl.symbolic.calculus import Calculus
from epidsl.symbolic.ranges import Range, Ranges, exactly

_MOST_MIXED_CONTROLS = 3
_MOST_PERIODS_SCANNED = 10_000


def discount_hazards(form: Restated) -> Restated:
    """Restate a model whose random switches all end its payoffs."""
    return form.into(without_random_switches(form.model) or form.model)


def without_random_switches(model: Model) -> Model | None:
    """Return the same problem for the methods that find a single path, if they can take it."""
    return with_hazards_discounted(model) if random_switches(model) else model


def with_hazards_discounted(model: Model) -> Model | None:
    """None unless every random switch ends all payoffs. The result has dated switches at most."""
    random = random_switches(model)
    if not random or model.objective is None or model.objective.is_whole:
        return None
    if not all(_ends_payoffs(model, switch) for switch in random):
        return None
    dated = tuple(switch for switch in model.switches if switch.kind == "date")
    flags = (
        {name: f"in {name}" for name in dict.fromkeys(switch.origin for switch in random)} if dated else {}
    )
    counted = [switch for switch in random if dated or switch.origin == model.regimes[0].name]
    hazard = sympy.Add(*(s.expr * (symbol(flags[s.origin]) if dated else 1) for s in counted))
    regimes = tuple(
        replace(
            regime,
            values={**regime.values, **{flag: float(name == regime.name) for name, flag in flags.items()}},
        )
        for regime in model.regimes
    )
    source, first = random[0].source, regimes[0].values
    added = [
        Parameter(name=f, source=source, expr=sympy.Float(first[f]), value=first[f]) for f in flags.values()
    ]
    if model.clock == "discrete":
        discount = Discount(form="factor", expr=model.discount_factor * (1 - hazard), source=source)
    else:
        discount = Discount(form="rate", expr=model.discount_rate + hazard, source=source)
    restated = replace(
        model,
        parameters=(*model.parameters, *added),
        discount=discount,
        regimes=regimes if dated else (),
        switches=dated,
    )
    if model.clock == "discrete" and _becomes_certain(restated):
        return None
    return _with_own_discounting(restated, -sympy.log(1 - hazard) if model.clock == "discrete" else hazard)


def _becomes_certain(restated: Model) -> bool:
    """A sure switch makes the discount factor zero, and so leaves the choices after it undetermined."""
    model = with_dated_regimes(restated)
    probe = _probe(model)
    t = np.arange(min(probe.fixed_end or probe.dates.last_known + 2, _MOST_PERIODS_SCANNED), dtype=float)
    states = np.repeat(probe.start[:, None], len(t), axis=1)
    factors = [probe.values([model.discount_factor], states, probe.controls_at(u), t) for u in (0, 0.5, 1)]
    return bool((np.array(factors) <= 0).any())


def _with_own_discounting(model: Model, rate: sympy.Expr) -> Model:
    """Reports follow the history with no switch, so `discounted(...)` in them must not count the hazard."""
    exprs = [report.expr for report in model.reports] + [
        constraint.excess for constraint in model.constraints
    ]
    if not any(model.inline_functions(expr).has(Discounted) for expr in exprs):
        return model
    accumulated, states = rate * TIME, model.states
    if (
        model.regimes
        or not model.depends_on(rate) - {d.name for d in model.definitions} <= model.parameter_values.keys()
    ):
        accumulated = symbol("accumulated hazard")
        law = Formula(expr=rate + (accumulated if model.clock == "discrete" else 0), source=model.source)
        states = (*states, State(name=accumulated.name, source=model.source, initial=sympy.S.Zero, law=law))

    def undone(expr: sympy.Expr) -> sympy.Expr:
        return model.inline_functions(expr).replace(
            Discounted, lambda e: Discounted(e * sympy.exp(accumulated))
        )

    return replace(
        model,
        states=states,
        reports=tuple(replace(report, expr=undone(report.expr)) for report in model.reports),
        constraints=tuple(replace(c, left=undone(c.left), right=undone(c.right)) for c in model.constraints),
    )


def _ends_payoffs(model: Model, switch: Switch) -> bool:
    """Whether some constant controls make the payoff vanish for good after `switch`, and none does better."""
    assert model.objective is not None
    if any(other.origin == switch.target for other in model.switches):
        return False
    origin, target = (
        next(r.values for r in model.regimes if r.name == n) for n in (switch.origin, switch.target)
    )
    after = replace(
        model, parameters=tuple(replace(p, value=target[p.name]) for p in model.parameters), switches=()
    )
    calculus = Calculus(after)
    resets = [(name, model.inline_functions(expr)) for name, expr in switch.resets]
    empty = {n for n, e in resets if model.depends_on(e) <= origin.keys() and evaluate(e, origin) == 0}

    def ranges(controls: Mapping[sympy.Symbol, Range]) -> Ranges:
        return Ranges(calculus, {**controls, **{symbol(name): exactly(0) for name in empty}})

    while refilled := {name for name in empty if ranges({})(model.laws[name]).value != 0}:
        empty -= refilled
    if model.terminal_value and ranges({})(model.terminal_value.expr).value != 0:
        return False
    if ranges({})(model.objective.expr).value == 0:
        return True
    probe = _probe(after)
    for rest in _resting_controls(probe):
        at_rest = ranges(
            {control.symbol: exactly(u) for control, u in zip(model.controls, rest, strict=True)}
        )
        limits = [(c.relation, at_rest(c.excess)) for c in model.constraints if c.along_path]
        if at_rest(model.objective.expr).value == 0 and all(
            excess.high <= 0 and (relation != "==" or excess.low >= 0) for relation, excess in limits
        ):
            policy = {control.name: sympy.Float(u) for control, u in zip(model.controls, rest, strict=True)}
            is_bounded = np.isfinite(_probe(define_controls(after, policy)).state_bounds).sum(axis=0)
            if all(state.name in empty for state, b in zip(model.states, is_bounded, strict=True) if b):
                return _never_gains(probe, empty)
    return False


def _probe(model: Model) -> Probe:
    return (DiscreteProbe if model.clock == "discrete" else Probe)(System(model))


def _resting_controls(probe: Probe) -> Iterator[tuple[float, ...]]:
    """Where doing nothing usually lies: at zero, at a bound, or at one."""
    lower, upper = probe.system.control_bounds
    options = np.array([np.clip(value, lower, upper) for value in (0.0, 1.0, -np.inf, np.inf)])
    options = np.where(np.isfinite(options), options, options[0])
    if len(lower) > _MOST_MIXED_CONTROLS:
        return map(tuple, options.tolist())
    return product(*(dict.fromkeys(column) for column in options.T.tolist()))


def _never_gains(probe: Probe, empty: set[str]) -> bool:
    model = probe.system.model
    assert model.objective is not None
    states, controls, times = probe.samples(probe.stays_positive | (probe.state_bounds[0] >= 0))
    states[[state.name in empty for state in model.states]] = 0
    shares = np.concatenate([np.linspace(0.001, 0.999, 21), [1e-5, 1 - 1e-5]])
    tried = [controls, *(probe.controls_at(share) for share in shares)]
    payoffs = np.array([probe.values([model.objective.expr], states, u, times) for u in tried])
    gains = payoffs if model.objective.sense == "maximize" else -payoffs
    return not (gains > 1e-14 * np.nanmax(abs(payoffs))).any()
