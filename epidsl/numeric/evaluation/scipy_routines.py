"""SciPy's compiled routines are found here.

A process of epidsl's own loads them without the packages around them, which take thirty times as long.
"""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

from epidsl import own_process


@cache
def lapack() -> ModuleType:
    return extension("linalg", "_flapack") or import_module("scipy.linalg.lapack")


@cache
def blas() -> ModuleType:
    return extension("linalg", "_fblas") or import_module("scipy.linalg.blas")


def extension(package: str, name: str) -> ModuleType | None:
    """Return a module that is private to SciPy, and so may be missing. Each caller has a fallback."""
    if f"scipy.{package}" in sys.modules or not own_process.is_claimed:
        import_module(f"scipy.{package}")
        return sys.modules.get(f"scipy.{package}.{name}")
    with suppress(ImportError, OSError):
        scipy = find_spec("scipy")
        folder = Path(scipy.origin if scipy and scipy.origin else "").parent / package
        if (spec := PathFinder.find_spec(f"scipy.{package}.{name}", [str(folder)])) and spec.loader:
            spec.loader.exec_module(module := module_from_spec(spec))
            # Or a later import of the package would find it here, and not bind it as an attribute.
            sys.modules.pop(spec.name, None)
            return module
    return None
