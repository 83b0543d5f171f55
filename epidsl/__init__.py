"""A modelling language for the economics of epidemics.

The names in `__all__` are the public interface; every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from epidsl.model import display as _display

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "Derivation",
    "Model",
    "ModelError",
    "Replication",
    "Report",
    "Solution",
    "SteadyState",
    "SteadyStates",
    "Sweep",
    "__version__",
    "compare",
    "derive",
    "load",
    "load_solution",
    "parse",
    "replicate",
    "report",
    "simulate",
    "solve",
    "steady_states",
    "sweep",
]

# Each name is imported on first use, so that `epidsl --help` does not wait for sympy and CasADi.
_HOMES = {
    "Comparison": "epidsl.output.results.comparison",
    "Derivation": "epidsl.output.results.derivation",
    "Model": "epidsl.model.model",
    "ModelError": "epidsl.model.diagnostics",
    "Replication": "epidsl.replication.results",
    "Report": "epidsl.output.html.report",
    "Solution": "epidsl.output.results.solution",
    "SteadyState": "epidsl.output.results.steady",
    "SteadyStates": "epidsl.output.results.steady",
    "Sweep": "epidsl.output.results.sweep",
    "compare": "epidsl.api",
    "derive": "epidsl.api",
    "load": "epidsl.language.loading",
    "load_solution": "epidsl.api",
    "parse": "epidsl.language.loading",
    "replicate": "epidsl.replication.running",
    "report": "epidsl.api",
    "simulate": "epidsl.api",
    "solve": "epidsl.api",
    "steady_states": "epidsl.api",
    "sweep": "epidsl.api",
}

if TYPE_CHECKING:
    from epidsl.api import compare, derive, load_solution, report, simulate, solve, steady_states, sweep
    from epidsl.language.loading import load, parse
    from epidsl.model.diagnostics import ModelError
    from epidsl.model.model import Model
    from epidsl.output.html.report import Report
    from epidsl.output.results.comparison import Comparison
    from epidsl.output.results.derivation import Derivation
    from epidsl.output.results.solution import Solution
    from epidsl.output.results.steady import SteadyState, SteadyStates
    from epidsl.output.results.sweep import Sweep
    from epidsl.replication.results import Replication
    from epidsl.replication.running import replicate
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'epidsl' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return list(__all__)


def _model_html(model: "Model") -> str:
    from epidsl.output.html.notebook import model_html

    return model_html(model)


_display.as_html = _model_html
