"""The import contracts see only import statements, so a module named in a string could get round them."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "epidsl"
LAYERS = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
MODULE_NAME = re.compile(rf"(?:\bepidsl\.|^\.+)({'|'.join(LAYERS)})\b(?!\()")


def layers_named_in_strings(code):
    tree = ast.parse(code)
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    strings = (node for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings)
    return {layer for node in strings for layer in MODULE_NAME.findall(str(node.value))}


@pytest.mark.parametrize(
    "code",
    [
        "import_module('epidsl.output.html.notebook')",
        "import_module('..output.html', __package__)",
        "__import__(f'epidsl.output.{name}')",
        "HOME = 'epidsl.output'",
    ],
)
def test_an_import_by_string_is_seen(code):
    assert layers_named_in_strings(code) == {"output"}


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_names_another_in_a_string(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        assert layers_named_in_strings(file.read_text(encoding="utf-8")) <= {layer}, file
