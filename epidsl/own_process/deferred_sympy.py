"""Only the core of sympy is imported at first, which saves a quarter of the time of a small solve.

Every other module of sympy gets a stand-in. The core imports from those mostly to ask whether a term is a
matrix, a tensor or the like, and none can be until they are loaded. So it is given placeholders. When one of
these is really used, or anything else asks a stand-in for a name, all of sympy is imported in its own order.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_VERSIONS = ("1.13.", "1.14.")  # those whose imports are known to fit the tables below
_WHOLE_PACKAGES = {"core", "external", "multipledispatch", "release", "utilities"}
# The modules that are loaded at once, with those of their names that the packages above them give too.
_LOADED = {
    "core": "Add Basic Dummy Eq Expr Float Function Ge Gt Integer Le Lt Mul Ne Pow Rational Rel S Symbol "
    "Tuple default_sort_key expand_mul factor_terms nan oo pi preorder_traversal zoo",
    "logic.boolalg": "And Not Or false true",
    "ntheory.factor_": "factorint multiplicity perfect_power",
    "functions.elementary.complexes": "Abs im re sign",
    "functions.elementary.exponential": "exp log",
    "functions.elementary.hyperbolic": "cosh sinh tanh",
    "functions.elementary.integers": "ceiling floor",
    "functions.elementary.miscellaneous": "sqrt",
    "functions.elementary.trigonometric": "cos sin tan",
    "printing.repr": "srepr",
    "printing.str": "sstr",
    "sets.fancysets": "",
    "simplify.radsimp": "",
    "polys.orderings": "",
    "polys.polyerrors": "",
}
_THEIR_IMPORTS = {
    *(f"functions.elementary.{name}" for name in ("piecewise", "_trigonometric_special")),
    *(f"ntheory.{name}" for name in ("digits", "ecm", "generate", "primetest")),
    *(f"printing.{name}" for name in ("precedence", "printer")),
    *(f"sets.{name}" for name in ("contains", "sets")),
}
# These functions only test for what they import, or call it.
_SERVED = {
    "Add.flatten",
    "Mul.flatten",
    "exp.eval",
    "log.eval",
    "factor_terms.<locals>.do",
    "Expr._eval_is_extended_positive_negative",
    "_create_evalf_table",
}
_FRAMES_TO_IMPORT = 500  # since the rest may be needed deep inside a formula


def install() -> None:
    if "sympy" not in sys.modules:
        sys.meta_path.insert(0, _FINDER)


def complete() -> None:
    """Import all of sympy, and put its own objects where placeholders and stand-ins were."""
    if _FINDER not in sys.meta_path:
        return
    sys.meta_path.remove(_FINDER)
    modules = {name: module for name, module in sys.modules.items() if name.partition(".")[0] == "sympy"}
    stand_ins = {name: sys.modules.pop(name) for name in modules if isinstance(modules[name], _StandIn)}
    limit, tracer = sys.getrecursionlimit(), sys.gettrace()
    sys.setrecursionlimit(limit + _FRAMES_TO_IMPORT)
    sys.settrace(None)  # a limit on symbolic work must not leave sympy half imported
    try:
        for name, stand_in in stand_ins.items():
            vars(stand_in).update(vars(import_module(name)))
        for name in modules.keys() - stand_ins.keys():
            package, _, own_name = name.rpartition(".")
            vars(sys.modules[package]).setdefault(own_name, modules[name])
            names = vars(modules[name])
            names.update({key: _real(value) for key, value in names.items() if type(value) is _Placeholder})
    finally:
        sys.settrace(tracer)
        sys.setrecursionlimit(limit)


def _real(value: Any) -> Any:
    if type(value) is not _Placeholder:
        return value
    complete()
    return getattr(import_module(value.__module__), value.__name__)


def _is_loaded(name: str) -> bool:
    package, _, inner = name.partition(".")
    is_listed = inner in _LOADED or inner in _THEIR_IMPORTS or inner.partition(".")[0] in _WHOLE_PACKAGES
    return package == "sympy" and is_listed


class _Placeholder(type):
    """A placeholder is named for a class or function of sympy that is not loaded yet."""

    def __instancecheck__(cls, value: object) -> bool:
        return _FINDER not in sys.meta_path and isinstance(value, _real(cls))

    def __call__(cls, *arguments: Any, **named: Any) -> Any:
        # Each exponential of a product tries to combine the logarithms in it.
        if cls.__name__ == "logcombine" and not arguments[0].has(sys.modules["sympy"].log):
            return arguments[0]
        return _real(cls)(*arguments, **named)

    def __getattr__(cls, name: str) -> Any:
        return getattr(_real(cls), name)


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in ("__all__", "__version__"):  # asked of every module
            raise AttributeError(name)
        if _FINDER in sys.meta_path:
            asker = sys._getframe(1)
            if asker.f_code.co_name == "_handle_fromlist":  # `import` looks before it takes
                asker = sys._getframe(2)
            is_served = asker.f_code.co_qualname in _SERVED
            if is_served and (known := _PLACEHOLDERS.get((self.__name__, name))):
                return known
            for inner, names in _LOADED.items():
                if f"sympy.{inner}".startswith(f"{self.__name__}.") and name in names.split():
                    return vars(self).setdefault(name, getattr(import_module(f"sympy.{inner}"), name))
            is_importing = asker.f_code.co_name == "<module>"
            if (is_served or is_importing) and _is_loaded(asker.f_globals["__name__"]):
                made = _PLACEHOLDERS[self.__name__, name] = _Placeholder(name, (), {})
                made.__module__ = self.__name__
                return made
            complete()
        return getattr(import_module(self.__name__), name)


class _Finder:
    """This finds and loads the stand-ins."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name.partition(".")[0] != "sympy" or _is_loaded(name):
            return None
        if spec := PathFinder.find_spec(name, path):
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIn(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ != "sympy":
            return
        if not import_module("sympy.release").__version__.startswith(_VERSIONS):
            complete()
            return
        for inner in _LOADED:
            import_module(f"sympy.{inner}")
        import_module("sympy.core.evalf")._create_evalf_table()


_FINDER = _Finder()
_PLACEHOLDERS: dict[tuple[str, str], _Placeholder] = {}
