"""Continuation: following one problem's optima to another that is close to it, with no fresh starts."""

from dataclasses import dataclass, replace

import numpy as np

from epidsl.numeric.collocation.candidate import Candidate, Guess
from epidsl.numeric.collocation.results import outcome_of
from epidsl.numeric.collocation.search import Search
from epidsl.numeric.restate.order import usual_form
from epidsl.numeric.restate.restated import Restated
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.search.diagnosis import Diverges
from epidsl.numeric.search.thresholds import FARTHEST_STEP, ROUGH


@dataclass(frozen=True)
class Branches:
    """A search on a form of some model, and its optima before their last refinements."""

    form: Restated
    search: Search
    optima: list[Candidate]

    @np.errstate(all="ignore")
    def continued_to(self, stated: Restated) -> "Branches | None":
        """Return the optima of another problem, or None if that has another form or one is lost."""
        form = usual_form(stated)
        search = self.search.like(form.probe)
        if search is None:
            return None
        optima = []
        for known in self.optima:
            path = replace(known.path, coordinates=search.coordinates)
            guess = Guess("a neighbouring optimum", known.mesh, path, known.quantities, tail=known.tail)
            found = search.refiner.solve(guess, retry=False)
            if not (found.converged and found.distance(known) < FARTHEST_STEP):
                return None
            optima.append(search.refiner.adapted(found, ROUGH))
        best, *others = sorted(optima, key=search.cautious_cost)
        return Branches(form, search, [search.refiner.polished(best), *others])

    @np.errstate(all="ignore")
    def outcome(self) -> Outcome | None:
        """Return the best optimum, if it passes every check."""
        try:
            found = self.search.finish(self.optima)
        except Diverges:
            return None
        if found is None or not found[0].passed or self.search.unresolved:
            return None
        return outcome_of(self.form, self.search, *found)

    def foretell(self, other: "Branches") -> bool:
        """Return whether a search from every start found nothing that these branches do not hold."""
        best, found = self.optima[0], other.optima[0]
        return (
            len(other.optima) <= len(self.optima)
            and best.cost <= found.cost + 3 * self.search.tol * found.size
        )
