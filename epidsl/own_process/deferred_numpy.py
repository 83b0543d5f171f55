"""numpy's masked arrays and type hints are imported when first needed, which halves the time of its import.

`unique` and `median` load the first only to ask whether an array is masked, and none can be until then.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_HINTS = {"NDArray": list, "ArrayLike": list}  # any generic class serves in an annotation
_ANSWERS: dict[str, dict[str, Any]] = {
    "numpy.ma": {"is_masked": lambda _: False, "isMaskedArray": lambda _: False},
    "numpy._typing": _HINTS,
    "numpy.typing": _HINTS,
}
_SERVED = ("epidsl.", "numpy.linalg.", "numpy.lib.", "importlib.")


def install() -> None:
    if "numpy" not in sys.modules:
        sys.meta_path.insert(0, _Finder())


def _give_way(name: str) -> ModuleType:
    if _ANSWERS.pop(name, None) and (stand_in := sys.modules.pop(name, None)):
        vars(stand_in).update(vars(import_module(name)))
    return import_module(name)


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        answers = _ANSWERS.get(self.__name__, {})
        if name in answers and sys._getframe(1).f_globals.get("__name__", "").startswith(_SERVED):
            return answers[name]
        return getattr(_give_way(self.__name__), name)


class _Finder:
    """This finds and loads the stand-ins."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if spec := PathFinder.find_spec(name, path) if name in _ANSWERS else None:
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        module.__class__ = _StandIn
