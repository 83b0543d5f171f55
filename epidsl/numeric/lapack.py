"""SciPy's LAPACK and BLAS, without the rest of `scipy.linalg`, which takes thirty times as long to import."""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType


def lapack() -> ModuleType:
    return _routines("lapack")


def blas() -> ModuleType:
    return _routines("blas")


@cache
def _routines(name: str) -> ModuleType:
    """The extension is private to SciPy, so where it cannot be loaded alone the public module stands in."""
    if "scipy.linalg" not in sys.modules:
        with suppress(ImportError, OSError):
            package = find_spec("scipy")
            folder = Path(package.origin if package and package.origin else "").parent / "linalg"
            if (spec := PathFinder.find_spec(f"scipy.linalg._f{name}", [str(folder)])) and spec.loader:
                spec.loader.exec_module(module := module_from_spec(spec))
                # Or a later import of the package would find it here, and not bind it as an attribute.
                sys.modules.pop(spec.name, None)
                return module
    return import_module(f"scipy.linalg.{name}")
