"""Upwinding of a control that enters linearly, which damps the swings that a mesh cannot follow.

Agents who mix act like a relay. If their control acts with a lag it overshoots, and switches ever faster
without end. A price on bends, being symmetric in time, resonates with those swings. A pull towards what comes
next acts as a lead and damps them. It is nothing for a control that is straight, and vanishes with the mesh.
"""

import numpy as np

from epidsl.numeric.collocation.transcription import Transcription
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.blocks import Entries

_PULL = 0.3  # times (interval/quickest change)^2, which is the gain of a relay with a lag over one interval
_FARTHEST = 2.0  # the next interval's line is continued backwards by no more than this many of its lengths


def upwinding(stages: Transcription, shares: Array, controls: list[int]) -> Entries:
    """Return linear terms for the slopes in these controls, given each interval's share of the time."""
    mesh, pulls, u = stages.mesh, Entries(), stages.u[..., controls]
    now = np.setdiff1d(np.arange(mesh.count - 1), mesh.anchors - 1)
    lengths, unit = mesh.lengths[:, None], stages.cost_size / stages.u_size[now][:, controls] ** 2
    gain = np.minimum(1, (lengths[now] / stages.problem.probe.quick_time) ** 2)
    for k, before in enumerate((1.0, 0.5, 0.0)):  # the place of each Bernstein coefficient
        # The last one is tied firmly, as a discontinuous Galerkin method ties it.
        weights = (
            _PULL * gain * shares[now, None]
            + (not before) * np.minimum(shares[now], shares[now + 1])[:, None]
        )
        back = np.minimum(before * lengths[now] / lengths[now + 1], _FARTHEST)
        for other, share in ((u[now, k], 1.0), (u[now + 1, 0], -1 - back), (u[now + 1, -1], back)):
            pulls.add(u[now, k], other, unit * weights * share)
    return pulls
