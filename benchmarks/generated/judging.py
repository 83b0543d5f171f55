"""Judging an optimum from outside, by simple policies that LSODA or a plain loop runs."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import ode

from .writing import Variant

Policy = Callable[[float, float], list[float]]  # controls, from time and the cases that no lockdown gives

MARGIN = 1e-4  # of the objective: ten times the solver's tolerance
_FAINT = 1e-6  # the discount factor at which an infinite horizon's costs are no longer summed
_DEEP = -200.0  # in logs: infections below this are linear, and are rescaled so that they cannot underflow


class Judge:
    """Infected compartments are run in logs, so that suppression never passes for eradication."""

    def __init__(self, variant: Variant) -> None:
        self.variant, self.draw = variant, variant.draw
        self.names = {"cos": math.cos, "log": math.log, "pi": math.pi, "aggregate": lambda value: value}
        for name, expr in variant.parameters.items():
            self.names[name] = eval(expr, self.names)
        self.rate = self.names["r"] + self.names.get("nu", 0.0)
        self.logs = [i for i, name in enumerate(variant.compartments) if name in variant.infected]
        self.formulas = self._compiled()

    def better_policy(self, objective: float) -> tuple[str, float] | None:
        """Return the name and cost of the best feasible simple policy, if it beats `objective`."""
        best, bar = None, objective * (1 - MARGIN)
        for name, policy, release in self._policies():
            if (cost := self.cost(policy, release, bar)) < bar:
                best, bar = (name, cost), cost
        return best

    def cost(self, policy: Policy, release: float = math.inf, bar: float = math.inf) -> float:
        """Return a policy's cost, which is infinite if it breaks a constraint or passes `bar`.

        From the date of `release` on there is no lockdown.
        """
        names, draw = self.names, self.draw
        start = np.array([eval(expr, names) for expr in self.variant.compartments.values()], float)
        z = np.append(start, [0.0, 0.0])  # then the cost and the doses so far
        z[self.logs] = np.log(np.maximum(start[self.logs], 1e-9 * draw.first_cases * draw.people))
        cap, stock = ((share or math.inf) * draw.people for share in (draw.cap, draw.budget))
        end = self.variant.horizon or -math.log(_FAINT) / self.rate
        run = self._periods if draw.is_discrete else self._integrated
        for z in run(z, policy, release, end):  # noqa: B020
            ill = sum(math.exp(z[i]) for i in self.logs[:: 1 + ("E" in draw.structure)])
            if not (z[-2] < bar and ill <= cap and z[-1] <= stock):
                return math.inf
        return float(z[-2])

    def _compiled(self) -> Callable:
        variant = self.variant
        laws = [
            " ".join(
                ["0"]
                + [
                    f"{'+' if to == name else '-'} ({rate})"
                    for of, to, rate in variant.flows
                    if name in (of, to)
                ]
            )
            for name in variant.compartments
        ]
        doses = variant.doses if self.draw.budget else "0"
        lines = [
            f"def formulas(t, {', '.join([*variant.compartments, *variant.controls])}):",
            *(f"{name} = {expr}" for name, expr in variant.definitions.items()),
            f"return [{', '.join(laws)}, {' + '.join(variant.costs)}, {doses}], cases",
        ]
        exec("\n    ".join(lines).replace("^", "**"), self.names)
        return self.names["formulas"]

    def _changes(self, t: float, z: np.ndarray, policy: Policy, release: float) -> list[float]:
        """Return the rates of change, which are per head for the compartments in logs."""
        x = z[:-2].tolist()
        lift = max(0.0, _DEEP - max(x[i] for i in self.logs))
        for i in self.logs:
            x[i] = math.exp(min(x[i] + lift, 50))
        controls = policy(t, self.formulas(t, *x, *[0.0] * len(self.variant.controls))[1])
        if t >= release:
            controls = [0.0, *controls[1:]]
        rates = self.formulas(t, *x, *controls)[0]
        for i in self.logs:
            rates[i] /= max(x[i], 1e-300)
        rates[-2] *= (1 + self.rate) ** -t if self.draw.is_discrete else math.exp(-self.rate * t)
        return rates

    def _periods(self, z: np.ndarray, policy: Policy, release: float, end: float) -> Iterator[np.ndarray]:
        for t in range(round(end)):
            changes = self._changes(t, z, policy, release)
            for i in self.logs:
                changes[i] = math.log1p(changes[i]) if changes[i] > -1 else math.nan
            yield (z := z + changes)

    def _integrated(self, z: np.ndarray, policy: Policy, release: float, end: float) -> Iterator[np.ndarray]:
        sizes = np.full(len(z), float(self.draw.people))
        sizes[self.logs] = 1e3
        solver = ode(self._changes).set_integrator("lsoda", rtol=1e-8, atol=1e-11 * sizes, nsteps=10**5)
        solver.set_initial_value(z, 0.0).set_f_params(policy, release)
        # A cap is looked at often enough to catch a wave's peak.
        step = 0.25 / self.names["gamma"] if self.draw.cap else end / 100
        for t in np.linspace(0, end, math.ceil(end / step) + 1)[1:]:
            with warnings.catch_warnings(action="ignore"):
                z = solver.integrate(t)
            yield z if solver.successful() else z * math.nan

    def _policies(self) -> Iterator[tuple[str, Policy, float]]:
        names, most = list(self.variant.controls), list(self.variant.controls.values())

        def constant(shares: tuple[float, ...]) -> Policy:
            levels = [share * top for share, top in zip(shares, most, strict=True)]
            return lambda t, cases: levels

        corners = list(itertools.product((0.0, 1.0), repeat=len(most)))
        for shares in (*corners, *((share,) * len(most) for share in (0.05, 0.15, 0.3, 0.5, 0.75))):
            yield f"constant shares {shares}", constant(shares), math.inf
        for others in (0.0, 1.0)[: len(most)] if names[0] == "L" else ():
            rest = [others * top for top in most[1:]]
            for share, days in itertools.product((0.5, 1.0), (30, 60, 120, 240, 480)):
                policy = constant((share, *[others] * len(rest)))
                yield f"suppress at {share} for {days} days", policy, days / self.variant.days
            for level in (0.99 * self.draw.cap,) if self.draw.cap else (0.003, 0.01, 0.03):
                yield f"hold prevalence at {level:.3g}", self._holding(level, rest), math.inf

    def _holding(self, level: float, rest: list[float]) -> Policy:
        """Return the lockdown that lets no more fall ill than recover at that prevalence."""
        allowed, most = level * self.draw.people * self.names["gamma"], self.variant.controls["L"]
        power = 1 / self.draw.contact_power
        return lambda t, cases: [min(1 - (allowed / max(cases, allowed)) ** power, most), *rest]
