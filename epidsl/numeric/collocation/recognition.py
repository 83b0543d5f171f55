"""Seeing that a start is arriving at an optimum already found, which saves the end of its solve."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from epidsl.numeric.collocation import radau
from epidsl.numeric.collocation.candidate import Candidate
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.path import CONTROL_NODES
from epidsl.numeric.search.thresholds import ARRIVING_GAP, ARRIVING_POLICY, SAME_UNREFINED
from epidsl.numeric.solvers.program import OBJECTIVE_ROW

if TYPE_CHECKING:
    from epidsl.numeric.collocation.transcription import Transcription


class Recognition:
    """A test for the iterates of one solve. Once it has passed, `reached` is the optimum."""

    def __init__(self, stages: "Transcription", known: Sequence[Candidate]) -> None:
        self._stages, mesh = stages, stages.mesh
        # Where nodes move, two policies have no common clock.
        self._known = [
            optimum
            for optimum in known
            if not (mesh.moments or optimum.mesh.moments) and optimum.path.end == mesh.edges[-1]
        ]
        self._policies: dict[Candidate, tuple[Array, Array]] = {}
        self.reached: Candidate | None = None

    def __call__(self, values: Array, rows: Array, gap: float) -> bool:
        """The iterate's cost may still fall by the duality `gap`."""
        cost = rows[OBJECTIVE_ROW] - rows[self._stages.surcharge]
        for optimum in self._known:
            excess, allowed = (cost - optimum.cost) / optimum.size, min(gap / optimum.size, ARRIVING_GAP)
            if -SAME_UNREFINED <= excess <= SAME_UNREFINED + allowed and self._has_policy_of(optimum, values):
                self.reached = optimum
                return True
        return False

    def _has_policy_of(self, optimum: Candidate, values: Array) -> bool:
        stages, mesh = self._stages, self._stages.mesh
        if optimum not in self._policies:
            u, weights = optimum.path.u, mesh.lengths * stages.guess.path.start_discounts
            sizes = stages.setup.scaling.controls(optimum.path, solved=False)[u.locate(mesh.edges[:-1])[0]]
            shares = weights[:, None] / (len(CONTROL_NODES) * weights.sum() * sizes)
            self._policies[optimum] = u.on(mesh.edges, CONTROL_NODES), shares[:, None]
        policy, shares = self._policies[optimum]
        gaps = abs(radau.BERNSTEIN_AT_CONTROL_NODES @ values[stages.u] - policy)
        return bool(((gaps * shares).sum(axis=(0, 1)) <= ARRIVING_POLICY).all())
