import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from epidsl.cli.main import run

# With a = 0 and no discounting, the least cost over [0, 1] is x(0)^2 * tanh(1).
REGULATOR = """
parameters: a = 0
states: x = 1
controls: u
dynamics: x' = a*x + u
minimize: x^2 + u^2
horizon: 1
reports: end = final(x)
scenarios: growing: a = 1, x = 2
"""


@dataclass
class Answer:
    status: int
    out: str
    err: str

    @property
    def data(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command within this process, in a folder that holds only `model.epi`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EPIDSL_DEBUG", raising=False)
    Path("model.epi").write_text(REGULATOR)
    return lambda *arguments: Answer(run(arguments), *capsys.readouterr())
