import numpy as np
import pytest

import epidsl
from epidsl.numeric.runs.outcome import Check, Outcome

DECAY = """
title: "Decay"
time: continuous "day"
parameters: rate = 0.1
states: x = 2 "stock"
controls: u in [0, 0.5] "effort"
dynamics: x' = -rate*x - u
minimize: x^2 + u^2
discount rate: 0.01
reports: half_life = when(x <= 1) "time to halve"
"""


def known_paths(t):
    return {"x": 2 * np.exp(-0.1 * t), "u": np.clip(1 - np.abs(t - 20) / 10, 0, 0.5)}


@pytest.fixture
def make_solution():
    """A solution with paths in closed form, so that output is tested apart from any solver."""

    def make(text=DECAY, until=None, **changes):
        t = np.linspace(0, 1000, 2001)
        values = {
            "model": epidsl.parse(text),
            "status": "solved",
            "method": "collocation",
            "objective": 1.25,
            "t": t,
            "paths": known_paths(t),
            "sampler": known_paths,
            "reports": {"half_life": 10 * np.log(2)},
            "checks": {"replay": Check("an integrator agrees", 2e-9, 1e-5)},
        }
        return epidsl.Solution.from_outcome(Outcome(**values | changes), until=until)

    return make


@pytest.fixture
def decay_text():
    return DECAY
