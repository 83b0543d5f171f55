"""Spares sympy's first sum an import that takes longer than reading a model.

`Add` imports the tensor module, and with it all of combinatorics, only to ask whether a term is a tensor.
None can be while that module is not loaded. So a stand-in answers `Add`, and gives way to the real module as
soon as anything else asks for it.
"""

import sys
from importlib import import_module
from types import ModuleType

import sympy.tensor

_NAME = "sympy.tensor.tensor"


class _NoTensor:
    pass


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name in ("__path__", "__file__"):  # asked of every module, by `import` and by `inspect`
            raise AttributeError(name)
        if sys._getframe(1).f_code is sympy.Add.flatten.__code__:
            return _NoTensor
        if sys.modules.get(_NAME) is self:
            sys.modules.pop(_NAME, None)
        real = import_module(_NAME)
        vars(self).update(vars(real))  # for `import *`
        return getattr(real, name)


def defer_tensors() -> None:
    if _NAME not in sys.modules:
        sys.modules[_NAME] = sympy.tensor.tensor = _StandIn(_NAME)
