"""Which method suits a model, and why."""

from epidsl.model.model import Agent, Model
from epidsl.numeric.problem.switching import random_switches
from epidsl.numeric.restate.hazards import without_random_switches
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE


def default_tolerance(model: Model, method: str) -> float:
    on_grid = method == "grid" or (
        method == "auto" and model.controls and without_random_switches(model) is None
    )
    if not on_grid:
        return DEFAULT_TOLERANCE

    from epidsl.numeric.grid.scope import grid_tolerance

    return grid_tolerance(model)


def reason_for(model: Model, method: str, agent: Agent) -> str:
    """Why `auto` came to `method`."""
    if method == "grid":
        if random_switches(model):
            return "under random switches the policy is needed in every regime and state"
        return "a range for the grid was given"
    if method == "simulation":
        reason = "no control is free"
    elif method == "search":
        reason = (
            "every control is a constant in a rule that switches on the states, which simulations follow best"
        )
    elif agent == "private":
        reason = "an equilibrium solves conditions, and is not the optimum of one objective"
    else:
        reason = "with nothing random, one best path is all there is to find"
    return (
        f"random switches end all payoffs, so they only add to discounting; {reason}"
        if random_switches(model)
        else reason
    )
