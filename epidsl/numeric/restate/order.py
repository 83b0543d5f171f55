"""The restatements in their one order, and the formulations of a model that they lead to.

A restatement takes a `Restated` and returns it with one more step, or as it is if it does not apply.
"""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Mask
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.restate import per_head
from epidsl.numeric.restate.chains import scale_chain
from epidsl.numeric.restate.cycles import total_cycles
from epidsl.numeric.restate.dated_regimes import merge_dated_regimes
from epidsl.numeric.restate.differences import make_difference_a_state
from epidsl.numeric.restate.epigraph import lift_flat_kinks
from epidsl.numeric.restate.hazards import discount_hazards
from epidsl.numeric.restate.moving_bounds import fix_moving_bounds
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.restate.unseeded import hold_unseeded


class Restatement(NamedTuple):
    """A rewriting of a model, for the `methods` that gain by it in continuous time, or else for all."""

    apply: Callable[[Restated], Restated]
    methods: tuple[str, ...] = ()
    in_periods: bool = False  # whether both methods of discrete time gain by it too


RESTATEMENTS = {
    "hazards": Restatement(discount_hazards),
    "dated regimes": Restatement(merge_dated_regimes),
    "moving bounds": Restatement(fix_moving_bounds, ("collocation",), in_periods=True),
    "differences": Restatement(make_difference_a_state, ("collocation",)),
    "unseeded": Restatement(hold_unseeded, ("collocation", "bvp")),
    "flat kinks": Restatement(lift_flat_kinks),
    "cycles": Restatement(total_cycles, ("collocation",)),
    "chains": Restatement(scale_chain, ("collocation",)),
    "per head": Restatement(per_head.drain_per_head, ("collocation",)),
}
# These suit most models of their kind but not all, so a search tries with and without them.
_OPTIONAL = ("flat kinks", "cycles", "chains", "per head")


def restated(model: Model, method: str, without: Collection[str] = _OPTIONAL) -> Restated:
    """Return the model after each restatement that suits it and the method, in order."""
    form = Restated(model)
    for name, (apply, methods, in_periods) in RESTATEMENTS.items():
        is_suited = not methods or (method in methods if model.clock == "continuous" else in_periods)
        form = apply(form) if is_suited and name not in without else form
    return form


class Formulation(NamedTuple):
    """A way to put a problem to collocation. A `plain` one does without logs and without a tail."""

    form: Restated
    plain: bool = False


def formulations(stated: Restated) -> Iterator[Formulation]:
    """Yield the choices among the optional restatements, likeliest first, each built only when asked for."""
    usual = usual_form(stated)
    if (chain := RESTATEMENTS["chains"].apply(usual)) is not usual:
        yield Formulation(chain)
    if not (is_needed := per_head.is_needed(usual.probe)):
        yield Formulation(usual)
    if (drained := RESTATEMENTS["per head"].apply(usual)) is not usual:
        yield Formulation(drained)
    if is_needed:
        yield Formulation(usual)
    if stated is not usual:
        yield Formulation(stated)
    yield Formulation(Restated(stated.model, stated, probing=_Cautious), plain=True)


def usual_form(stated: Restated) -> Restated:
    """Return the formulation that most models take first, and that continuation follows."""
    return RESTATEMENTS["cycles"].apply(stated)


class _Cautious(Probe):
    """Imposes every declared bound, in case the samples missed a way to cross one."""

    @cached_property
    def stays_positive(self) -> Mask:
        return np.zeros(len(self.start), bool)
