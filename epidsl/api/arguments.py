"""What the public functions share: their arguments, checked, and the release that they record."""

import math
import os
from importlib import import_module
from numbers import Integral, Real

from epidsl.language.loading import load
from epidsl.model.model import Model
from epidsl.numeric.runs.outcome import DEFAULT_TOLERANCE
from epidsl.output.errors import bad_argument

ModelLike = Model | str | os.PathLike[str]

METHODS = ("auto", "collocation", "bvp", "grid")
OPTIMIZERS = ("auto", "ipopt")
_SMALLEST_TOLERANCE = 1e-14


def version() -> str:
    # By name, since the package lists `replicate`, which lies in a layer above this one.
    return str(import_module("epidsl").__version__)


def as_model(model: ModelLike) -> Model:
    if isinstance(model, Model):
        return model if model.states else model.set()  # the stand-in for a model that was not saved refuses
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"expected a Model, a path or a bundled model's name, not {type(model).__name__}")
    return load(model)


def by_regime(dates: list[tuple[str, float]]) -> dict[str, list[float]]:
    return {regime: [date for name, date in dates if name == regime] for regime, _ in dates}


def whole_number(name: str, value: int, least: int, most: int) -> int:
    if not (_is_number(value) and isinstance(value, Integral) and least <= value <= most):
        raise bad_argument(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def checked_until(until: float | None) -> float | None:
    if until is not None and not (_is_number(until) and 0 < until < math.inf):
        raise bad_argument(f"until must be a finite time above 0, not {until!r}")
    return None if until is None else float(until)


def checked_time_limit(seconds: float | None) -> float | None:
    if seconds is not None and not (_is_number(seconds) and 0 < seconds < math.inf):
        raise bad_argument(f"time_limit must be a finite number of seconds above 0, not {seconds!r}")
    return None if seconds is None else float(seconds)


def checked_worker_wait(seconds: float | None) -> float | None:
    if seconds is not None and not (_is_number(seconds) and seconds >= 0):
        raise bad_argument(f"worker_wait must be a number of seconds, or inf, not {seconds!r}")
    return None if seconds is None else float(seconds)


def chosen_tolerance(given: float | None, method: str, *models: Model) -> float:
    from epidsl.numeric.choice import default_tolerance

    return max(default_tolerance(model, method) for model in models) if given is None else float(given)


def check_tolerance(tol: float | None) -> None:
    if tol is not None and not (_is_number(tol) and _SMALLEST_TOLERANCE <= tol < 1):
        raise bad_argument(
            f"tol must be a number from {_SMALLEST_TOLERANCE:g} to below 1, not {tol!r}",
            f"it is a relative error; the default is {DEFAULT_TOLERANCE:g}",
        )


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
