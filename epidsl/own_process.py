"""These shortcuts speed up a process that is epidsl's own: the command, or a worker of a sweep.

They change the state of the interpreter, so the library never takes them in a user's process.
"""

import gc
import sys
from importlib import import_module
from types import ModuleType

# The matrices are small and sparse: more threads only spin, and starting them costs time.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TENSORS = "sympy.tensor.tensor"

is_claimed = False


def claim() -> None:
    """Take the shortcuts, which pay most before sympy and SciPy are imported."""
    global is_claimed
    is_claimed = True
    gc.set_threshold(200_000)  # at Python's default, collections take a fifth of the time of importing
    sys.modules.setdefault(_TENSORS, _DeferredTensors(_TENSORS))


class _NoTensor:
    pass


class _DeferredTensors(ModuleType):
    """Spares sympy's first sum an import that takes longer than reading a model.

    `Add` imports the tensor module, and with it all of combinatorics, only to ask whether a term is a tensor.
    None can be while that module is not loaded. So this stand-in answers `Add`, and gives way to the real
    module as soon as anything else asks for it.
    """

    def __getattr__(self, name: str) -> object:
        if name in ("__path__", "__file__"):  # asked of every module, by `import` and by `inspect`
            raise AttributeError(name)
        if sys._getframe(1).f_code.co_qualname == "Add.flatten":
            return _NoTensor
        if sys.modules.get(_TENSORS) is self:
            del sys.modules[_TENSORS]
        real = import_module(_TENSORS)
        vars(self).update(vars(real))  # for `import *`
        return getattr(real, name)
