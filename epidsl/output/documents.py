"""The JSON objects that commands print."""

import json
import math
from collections.abc import Mapping
from typing import Any

from epidsl.model.diagnostics import Diagnostic

FORMAT = 1

Document = dict[str, Any]


def document(status: str, **fields: object) -> Document:
    """Plain data that strict JSON can hold: arrays become lists, and NaN and infinity become None."""
    return _plain({"format": FORMAT, "status": status, **fields})


def json_text(data: Document) -> str:
    return json.dumps(data, allow_nan=False)


def _diagnostic_data(diagnostic: Diagnostic) -> Document:
    source = diagnostic.source
    place = {"file": source.file, "line": source.line, "column": source.column}
    return {**place, "message": diagnostic.message, "hint": diagnostic.hint}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Diagnostic):
        return _diagnostic_data(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if not hasattr(value, "tolist"):
        return value
    is_finite = value.dtype.kind == "f" and bool((abs(value) < math.inf).all())
    return value.tolist() if is_finite else _plain(value.tolist())
