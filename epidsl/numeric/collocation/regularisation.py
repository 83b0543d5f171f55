"""Control regularisation: a price on bends and jumps that vanishes with the mesh, and is not counted."""

from typing import TYPE_CHECKING

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.collocation.mesh import Mesh
from epidsl.numeric.collocation.setup import Setup
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.search.thresholds import SPURIOUS
from epidsl.numeric.solvers.program import OBJECTIVE_ROW, Index
from epidsl.numeric.verify.flatness import tilt

if TYPE_CHECKING:
    from epidsl.numeric.collocation.transcription import Transcription

_LINEAR_PRICE = 1e-3  # where a control enters linearly, and chattering would cost nothing
_FIRM_PRICE = 3e-2  # where it would even earn, as by breaking a limit on the states between mesh points
_CALMING_PRICE = 30.0  # in the long intervals of a calmed setup
_MOST_SHAKEN = 2e-3  # relative error in the objective
_BEND = np.array([1, -2, 1])[:, None]


def is_shaken(setup: Setup, candidate: Candidate, errors: Array) -> bool:
    """Whether controls earn from the errors that they cause by bending inside long intervals.

    Refining would only drive them on to the next long interval.
    """
    u = candidate.path.u.values / setup.scaling.controls(candidate.path, True)[:, None]
    is_bent = (abs((_BEND * u).sum(axis=1)) > 0.1).any(axis=1)
    is_long = _longness(setup, candidate.mesh) == 1
    return bool(errors[is_bent & is_long].sum() > _MOST_SHAKEN or (is_bent.any() and errors.sum() > SPURIOUS))


def add_regularisation(stages: "Transcription") -> Index:
    """Add the prices to the objective, and return the row that holds the total paid."""
    program, kernels, mesh, setup = stages.program, stages.kernels, stages.mesh, stages.setup
    paid, varying = program.rows(stages.cost_size, -np.inf, np.inf), np.flatnonzero(kernels.varying)
    if setup.is_tilted:
        weights = (mesh.lengths * stages.guess.path.start_discounts).repeat(3)
        faint = stages.cost_size * tilt(
            weights, setup.scaling.controls(stages.guess.path, False).T.repeat(3, axis=1)
        )
        for row in (OBJECTIVE_ROW, paid):
            program.add_linear(row, stages.u, faint.T.reshape(stages.u.shape))
    is_linear = np.array([stages.block.kernel.is_linear_in(kernels.u.start + j) for j in varying.tolist()])
    linear_price = _FIRM_PRICE if setup.is_firm else _LINEAR_PRICE
    prices = _CALMING_PRICE * setup.is_calmed * _longness(setup, mesh)[:, None] + linear_price * is_linear
    if not (is_priced := prices.any(axis=0)).any():
        return paid
    u, size = stages.u[..., varying[is_priced]], stages.u_size[:, varying[is_priced]]
    block = program.block(kernels.square, 2 * size.size, np.empty(0))
    bends, jumps = block.inputs.reshape(2, *size.shape)
    block.feed(bends[:, None], u, _BEND / size[:, None])
    joined = np.setdiff1d(np.arange(1, mesh.count), mesh.anchors)
    block.feed(jumps[joined], u[joined, 0], 1 / size[joined])
    block.feed(jumps[joined], u[joined - 1, -1], -1 / size[joined])
    lengths, discount = np.minimum(mesh.lengths, np.roll(mesh.lengths, 1)), stages.points.discount[::4]
    worth = stages.cost_size * lengths * discount / (mesh.lengths @ discount)
    for row in (OBJECTIVE_ROW, paid):
        block.collect(row, block.outputs.reshape(2, *size.shape), worth[:, None] * prices[:, is_priced])
    return paid


def _longness(setup: Setup, mesh: Mesh) -> Array:
    """1 for an interval that outlasts the model's quick motions, and soon nothing for a shorter one."""
    return np.minimum(1, mesh.lengths / (3 * setup.problem.probe.quick_time)) ** 4
