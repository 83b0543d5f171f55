"""This is where a model finds its HTML for a notebook. The drawing is done in a layer above this one."""

from collections.abc import Callable
from typing import Any

as_html: Callable[[Any], str]  # supplied by the package's `__init__`, which runs before any model exists
