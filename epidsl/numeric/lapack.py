"""SciPy's LAPACK routines, without the rest of `scipy.linalg`, which takes thirty times as long to import."""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

_EXTENSION = "scipy.linalg._flapack"


@cache
def lapack() -> ModuleType:
    """The extension is private to SciPy, so where it cannot be loaded alone the public module stands in."""
    if "scipy.linalg" not in sys.modules:
        with suppress(ImportError, OSError):
            package = find_spec("scipy")
            folder = Path(package.origin if package and package.origin else "").parent / "linalg"
            if (spec := PathFinder.find_spec(_EXTENSION, [str(folder)])) and spec.loader:
                spec.loader.exec_module(module := module_from_spec(spec))
                return module
    return import_module("scipy.linalg.lapack")
