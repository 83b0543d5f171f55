"""A model as a solver sees it, with the way back through each restatement to the model as loaded.

Every restatement keeps the variables that it replaces as definitions, so their paths need no way back.
Shadow values belong to the states, and do.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from epidsl.model.expressions import shadow_symbol
from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.problem.system import Points, System
from epidsl.numeric.runs.trajectory import Trajectory

Prices = Mapping[str, Array | float]  # shadow values and multipliers, by name
WayBack = Callable[[Points], Prices]  # gives the prices of the model before, from those of the model after


@dataclass(frozen=True, eq=False)
class Restated:
    model: Model
    before: "Restated | None" = None
    way_back: WayBack | None = None
    probing: Callable[[System], Probe] = Probe

    def into(
        self, model: Model, way_back: WayBack | None = None, probing: Callable[[System], Probe] = Probe
    ) -> "Restated":
        """Return one more step. Without `way_back`, the states that stay keep their shadow values."""
        return self if model is self.model else Restated(model, self, way_back, probing)

    @cached_property
    def probe(self) -> Probe:
        return Probe.of(self.model) if self.probing is Probe else self.probing(System(self.model))

    @property
    def original(self) -> Model:
        return self.before.original if self.before else self.model

    @cached_property
    def variable_names(self) -> list[str]:
        """The paths that a user sees: the original's variables, and its parameters that change over time."""
        original = self.original
        changing = [d for d in self.model.definitions if d.name in original.parameter_values]
        return [p.name for p in (*original.states, *original.controls, *changing, *original.definitions)]

    def prices(self, points: Points) -> Prices:
        """Return the original's shadow values and named multipliers, from points on this model."""
        if self.before is not None:
            return self.before.prices(
                replace(points, extras=self.way_back(points)) if self.way_back else points
            )
        names = [shadow_symbol(state.name).name for state in self.model.states]
        names += [f"mu_{constraint.name}" for constraint in self.model.constraints if constraint.name]
        return {name: points.extras[name] for name in names if name in points.extras}

    def with_original_prices(self, run: Trajectory) -> Trajectory:
        """Return a run on this model whose extras are the original's prices."""

        def sample(t: Array, side: Array) -> Points:
            points = run.sample(t, side)
            return replace(points, extras=self.prices(points))

        return replace(run, sample=sample) if self.before else run

    def in_original_variables(self, system: System, points: Points) -> Points:
        """Return points on this model, which `system` evaluates, in the original's states and controls."""
        if self.before is None:
            return points
        states, controls = (
            system.evaluate([part.symbol for part in parts], points)
            for parts in (self.original.states, self.original.controls)
        )
        return replace(points, states=states, controls=controls)
