"""The public functions that run a model. Each imports its solver when called, to keep start-up short."""

from epidsl.api.analyses import derive, steady_states
from epidsl.api.reporting import report
from epidsl.api.runs import load_solution, simulate, solve
from epidsl.api.studies import compare, sweep

__all__ = ["compare", "derive", "load_solution", "report", "simulate", "solve", "steady_states", "sweep"]
