"""The public functions that run a model. Each imports its solver when called, to keep start-up short."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["compare", "derive", "load_solution", "report", "simulate", "solve", "steady_states", "sweep"]

_HOMES = {
    "compare": "studies",
    "derive": "analyses",
    "load_solution": "runs",
    "report": "reporting",
    "simulate": "runs",
    "solve": "runs",
    "steady_states": "analyses",
    "sweep": "studies",
}

if TYPE_CHECKING:
    from epidsl.api.analyses import derive, steady_states
    from epidsl.api.reporting import report
    from epidsl.api.runs import load_solution, simulate, solve
    from epidsl.api.studies import compare, sweep
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'epidsl.api' has no attribute {name!r}")
        return getattr(import_module(f"epidsl.api.{_HOMES[name]}"), name)
