"""Following one problem's optima to another that differs a little in its values, with no fresh starts."""

from dataclasses import dataclass, replace

import numpy as np

from epidsl.model.model import Model
from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.refinement import Diverges
from epidsl.numeric.collocation.results import outcome_of
from epidsl.numeric.collocation.search import ROUGH, Search
from epidsl.numeric.problem.probing import Probe
from epidsl.numeric.restate.cycles import with_cycles_totalled
from epidsl.numeric.restate.differences import with_difference_as_state
from epidsl.numeric.restate.moving_bounds import with_fixed_bounds
from epidsl.numeric.restate.unseeded import with_unseeded_held
from epidsl.numeric.runs.outcome import Outcome

_FARTHEST = 0.15  # relative change in an optimum's value that is still one step along its branch


def probe_for(model: Model) -> Probe:
    bounded = with_fixed_bounds(model)
    probe = Probe.of(restated := with_difference_as_state(bounded))
    return with_unseeded_held(probe) if restated is bounded else probe


@dataclass(frozen=True)
class Trail:
    """A search, and its optima before their last refinements."""

    search: Search
    optima: list[Candidate]

    @np.errstate(all="ignore")
    def moved_to(self, model: Model) -> "Trail | None":
        """None if the problem has another form, or an optimum is lost on the way."""
        old = self.search
        probe = probe_for(model)
        search = old.like(with_cycles_totalled(probe) or probe)
        if search is None:
            return None
        optima = []
        for known in self.optima:
            path = replace(known.path, coordinates=search.coordinates)
            guess = Guess("a neighbouring optimum", known.mesh, path, known.quantities, tail=known.tail)
            found = search.refiner.solve(guess, retry=False)
            if not (found.converged and found.distance(known) < _FARTHEST):
                return None
            optima.append(search.refiner.adapted(found, ROUGH))
        best, *others = sorted(optima, key=search.cautious_cost)
        return Trail(search, [search.refiner.polished(best), *others])

    @np.errstate(all="ignore")
    def outcome(self, model: Model) -> Outcome | None:
        """None unless it passes every check."""
        try:
            found = self.search.finish(self.optima)
        except Diverges:
            return None
        if found is None or not found[0].passed or self.search.unresolved:
            return None
        return outcome_of(model, self.search, *found)

    def foretells(self, other: "Trail") -> bool:
        """Whether a search from every start found nothing that this trail does not hold."""
        best, found = self.optima[0], other.optima[0]
        return (
            len(other.optima) <= len(self.optima)
            and best.cost <= found.cost + 3 * self.search.tol * found.size
        )
