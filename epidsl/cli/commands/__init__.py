"""A command is a module with `add_arguments(parser)` and `run(options) -> Reply`; its docstring is its help.

`--help` imports them all, so each keeps its heavy imports inside `run`.
"""

from importlib import import_module

_NAMES = (
    "check",
    "derive",
    "simulate",
    "steady",
    "solve",
    "compare",
    "sweep",
    "report",
    "replicate",
    "models",
    "new",
)

COMMANDS = {name: import_module(f"{__name__}.{name}") for name in _NAMES}
