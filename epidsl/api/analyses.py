"""What a model implies without a path: its conditions and its steady states."""

from typing import TYPE_CHECKING, get_args

from epidsl.api.arguments import ModelLike, as_model
from epidsl.interrupts import keeping_interrupts
from epidsl.model.diagnostics import ModelError
from epidsl.model.model import Agent
from epidsl.output.errors import require_choice
from epidsl.output.text.progress import terminal_progress
from epidsl.studies.calibration import calibrated
from epidsl.studies.extremes import blaming_extremes

if TYPE_CHECKING:
    from epidsl.output.results.derivation import Derivation
    from epidsl.output.results.steady import SteadyStates


@keeping_interrupts
def derive(model: ModelLike, *, agent: Agent = "planner", expand: bool = False) -> "Derivation":
    """The optimality conditions, as sympy objects. `expand` writes definitions and functions out."""
    require_choice("agent", agent, get_args(Agent))
    model = as_model(model)

    from epidsl.numeric.support import in_one_regime, unsupported_chances
    from epidsl.output.results.derivation import Derivation

    if errors := unsupported_chances(model):
        raise ModelError(errors)
    with terminal_progress("Deriving"):
        return Derivation(in_one_regime(model), agent, expand)


@keeping_interrupts
def steady_states(model: ModelLike, *, agent: Agent = "planner") -> "SteadyStates":
    """Every steady state of the optimal system, or of the dynamics where no control is free, and R0."""
    require_choice("agent", agent, get_args(Agent))
    model = as_model(model)

    from epidsl.numeric.steady.search import find_steady_states
    from epidsl.output.results.steady import SteadyStates

    with terminal_progress("Finding steady states"), blaming_extremes(model):
        return SteadyStates(find_steady_states(calibrated(model), agent))
