"""A solved grid in full, so that a loaded solution has the very same policy and value."""

import math
from dataclasses import asdict
from typing import get_args

from epidsl.model.model import Agent, Model
from epidsl.numeric.grid.feedback import Feedback
from epidsl.numeric.grid.iteration import Level
from epidsl.numeric.grid.mesh import Axis, End, Mesh
from epidsl.numeric.grid.problem import Problem
from epidsl.numeric.grid.stages import Stage
from epidsl.numeric.restate.dated_regimes import with_dated_regimes
from epidsl.numeric.runs.constraints import without_idle_constraints
from epidsl.output.documents import Document
from epidsl.output.saved.fields import Field, packed


def grid_data(feedback: Feedback) -> Document:
    level, problem = feedback.level, feedback.problem
    return {
        "regimes": {
            regime.name: {
                name: {**asdict(axis), "nodes": packed(axis.nodes)}
                for name, axis in zip(problem.names, mesh.axes, strict=True)
            }
            for regime, mesh in zip(problem.regimes, level.meshes, strict=True)
        },
        "stages": [
            [s.kind, float(s.t), float(s.side), float(s.place), float(s.length), bool(s.ends_on_date)]
            for s in level.stages
        ],
        "values": packed(level.values),
        "penalties": packed(level.penalties),
        "braking": float(level.braking),
        "precision": float(feedback.precision),
    }


def read_grid(saved: Field, model: Model, agent: Agent) -> Feedback:
    saved.require(model.objective is not None, "left out, as the model has no objective")
    regimes, model = dict(saved["regimes"].entries()), without_idle_constraints(model)
    # One regime without a name stands for none, or for those that were turned into dates.
    problem = Problem(with_dated_regimes(model) if list(regimes) == [""] else model, agent)
    saved["regimes"].require(list(regimes) == list(problem.index), "the model's regimes")
    meshes = []
    for axes in regimes.values():
        axes.require([name for name, _ in axes.entries()] == problem.names, "the model's states")
        meshes.append(Mesh(tuple(_axis(axis) for _, axis in axes.entries())))
    stages = [_stage(stage) for stage in saved["stages"].items()]
    saved["stages"].require(bool(stages) and stages[-1].kind in ("end", "forever"), "a whole horizon")
    shape = len(stages), sum(mesh.size for mesh in meshes)
    values, penalties = (saved[key].array(*shape) for key in ("values", "penalties"))
    level = Level(meshes, stages, values, penalties, saved["braking"].number())
    precision = saved["precision"].number()
    saved["precision"].require(1e-12 < precision < 1, "a small positive number")
    return Feedback(problem, level, precision)


def _axis(saved: Field) -> Axis:
    ends = [end.choice(get_args(End)) for end in saved["ends"].items()]
    saved["ends"].require(len(ends) == 2, "a pair")
    return Axis(
        nodes=saved["nodes"].increasing(4),
        ends=(ends[0], ends[1]),
        floor=saved["floor"].number(math.inf),
        ceiling=saved["ceiling"].number(math.inf),
        is_asked_for=saved["is_asked_for"].value is True,
    )


def _stage(saved: Field) -> Stage:
    saved.require(isinstance(saved.value, list) and len(saved.value) == 6, "a list of six")
    kind, *numbers, ends_on_date = saved.items()
    t, side, place, length = (number.number() for number in numbers)
    return Stage(
        kind.choice(("step", "jump", "end", "forever")), t, side, place, length, ends_on_date.value is True
    )
