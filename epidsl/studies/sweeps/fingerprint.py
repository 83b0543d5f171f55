"""A digest of what a model says, the same in every process and wherever its file lies."""

import hashlib
from collections.abc import Mapping, Set
from dataclasses import fields, is_dataclass

import numpy as np
import sympy

from epidsl.model.diagnostics import Diagnostic, Source


def fingerprint(subject: object) -> str:
    """Walks every field, so that a part added to the model is covered without being named here."""
    # Each object is kept beside its digest, or another could take over its id.
    known: dict[int, tuple[object, str]] = {}

    def digest(value: object) -> str:
        if value is None or isinstance(value, str | bytes | int | float):
            return repr(value)
        if id(value) not in known:
            text = f"{type(value).__name__}({','.join(parts(value))})"
            known[id(value)] = value, hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
        return known[id(value)][1]

    def parts(value: object) -> list[str]:
        if isinstance(value, Source | Diagnostic):
            return []
        if isinstance(value, sympy.Basic):
            if value.is_Symbol:  # srepr would give a function's argument its random index
                return [value.name]
            return [digest(part) for part in value.args] if value.args else [sympy.srepr(value)]
        if is_dataclass(value):
            return [digest(getattr(value, field.name)) for field in fields(value)]
        if isinstance(value, Mapping):
            return [digest(item) for item in value.items()]
        if isinstance(value, Set):
            return sorted(map(digest, value))
        if isinstance(value, list | tuple):
            return [digest(item) for item in value]
        if isinstance(value, np.ndarray):
            return [digest(value.tolist())]
        return [digest(vars(value)) if hasattr(value, "__dict__") else repr(value)]

    return digest(subject)
