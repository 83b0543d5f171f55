"""The two monotone schemes: upwind differences in continuous time, interpolation in discrete time.

Each turns the model into a Markov chain on the nodes, so policy iteration on it converges.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.grid.chains import Moves
from epidsl.numeric.grid.choosing import Chooser, Merit
from epidsl.numeric.grid.equations import Equations, Place, Rows, Terms
from epidsl.numeric.grid.mesh import Indices, Mesh
from epidsl.numeric.grid.stages import Stage

Lookup = Callable[[int, Rows], Array]  # a regime's value at some states

_PENALTY = 30.0  # times the objective's size, for breaking a constraint by its own size
_CHUNK = 4096  # nodes searched together, which keeps the work in the processor's cache
_LEAST_DISCOUNT = 1e-9  # per quick time; without any, a resting point would have no value of its own


@dataclass
class Chain:
    """A chain is one stage under a fixed policy, in all regimes: `V = gain + now V + later V_later`."""

    gain: Array
    penalty: Array  # the part of `gain` that stands for broken constraints
    crossing: Array  # for each axis, the chance that a visit ends by moving along it
    faded: Array  # the discount that a visit owes to the scheme and not to the model
    now: Moves = field(default_factory=Moves)
    later: Moves = field(default_factory=Moves)


def expectation(equations: Equations, here: int, terms: Terms, value_at: Lookup) -> Array:
    """Return the right side of the Bellman equation."""
    ahead = (1 - sum(terms.hazards)) * value_at(here, terms.motion)
    return terms.payoff + terms.discount * (ahead + after_switches(equations, terms, value_at))


def after_switches(equations: Equations, terms: Terms, value_at: Lookup) -> Array | float:
    """Return the value after each random switch, weighted by its hazard."""
    switches = zip(equations.regime.random, terms.hazards, terms.landings, strict=True)
    return sum(hazard * value_at(equations.problem.index[s.target], x) for s, hazard, x in switches)


def hamiltonian(equations: Equations, value: Array, ups: Rows, downs: Rows, value_at: Lookup) -> Merit:
    """Return the Hamiltonian, given the value's slopes towards higher and towards lower states."""
    landed: dict[int, tuple[Rows, Array]] = {}

    def remembered(regime: int, x: Rows) -> Array:
        # Where a switch lands seldom depends on the controls.
        if regime not in landed or not all(map(np.array_equal, landed[regime][0], x)):
            landed[regime] = x, value_at(regime, x)
        return landed[regime][1]

    def merit(terms: Terms) -> Array:
        total = terms.payoff - (terms.discount + sum(terms.hazards)) * value
        for motion, up, down in zip(terms.motion, ups, downs, strict=True):
            total = total + motion * np.where(motion > 0, up, down)
        return total + after_switches(equations, terms, remembered)

    return merit


def best_everywhere(
    chooser: Chooser, stage: Stage, points: Array, merit_on: Callable[[slice], Merit], known: Array | None
) -> Array:
    size, found = points.shape[1], []
    for part in (slice(first, min(first + _CHUNK, size)) for first in range(0, size, _CHUNK)):
        at, start = Place(stage.t, stage.side, points[:, part]), None if known is None else known[:, part]
        found.append(chooser.best(at, merit_on(part), part.stop - part.start, start))
    return np.hstack(found)


class Scheme(ABC):
    """A scheme builds one regime's part of the chain. Values are flat, one regime after another."""

    def __init__(self, chooser: Chooser, meshes: Sequence[Mesh], here: int) -> None:
        self.chooser, self.equations, self.meshes, self.here = chooser, chooser.equations, meshes, here
        self.problem, self.mesh = self.equations.problem, meshes[here]
        self._firsts = np.cumsum([0, *(mesh.size for mesh in meshes)])
        self.part = slice(self._firsts[here], self._firsts[here + 1])
        self._rows = np.arange(self.part.start, self.part.stop)
        self._price = _PENALTY * self.problem.value_size

    def improve(self, stage: Stage, values: Array, known: Array | None) -> Array:
        """Return the best controls.

        `values` are this stage's in continuous time, and next period's in discrete time.
        """
        return best_everywhere(self.chooser, stage, self.mesh.points, self._merits(values), known)

    @abstractmethod
    def add_step(self, chain: Chain, stage: Stage, u: Array) -> None: ...

    def add_jump(self, chain: Chain, stage: Stage) -> None:
        switch = self.equations.regime.dated.get(stage.t)
        if switch is None:
            chain.later.add(self._rows, self._rows, np.ones(1))
            return
        landing, breach = self.equations.jump(switch, self._place(stage))
        chain.gain[self.part] = chain.penalty[self.part] = -self._price * breach
        self._add_landing(chain.later, self.problem.index[switch.target], landing, np.ones(1))

    def add_end(self, chain: Chain, stage: Stage) -> None:
        value = self.equations.terminal_value(self._place(stage))
        chain.penalty[self.part] = np.where(np.isfinite(value), 0, -self._price)
        chain.gain[self.part] = np.where(np.isfinite(value), value, -self._price)

    @abstractmethod
    def _merits(self, values: Array) -> Callable[[slice], Merit]:
        """Return what to maximise, on each run of nodes."""

    def _place(self, stage: Stage) -> Place:
        return Place(stage.t, stage.side, self.mesh.points)

    def _lookup(self, values: Array) -> Lookup:
        tables = np.split(values, self._firsts[1:-1])
        return lambda regime, x: self.meshes[regime].interpolate(tables[regime], x)

    def _add_landing(self, moves: Moves, regime: int, x: Rows, weight: Array) -> None:
        for node, share in self.meshes[regime].stencil(x):
            moves.add(self._rows, self._firsts[regime] + node, weight * share)

    def _add_switches(self, moves: Moves, terms: Terms, weight: Array, is_defined: Array) -> None:
        for switch, hazard, x in zip(
            self.equations.regime.random, terms.hazards, terms.landings, strict=True
        ):
            self._add_landing(
                moves, self.problem.index[switch.target], x, np.where(is_defined, weight * hazard, 0)
            )

    def _add_gain(self, chain: Chain, terms: Terms, weight: Array, is_defined: Array) -> None:
        """A node where the model is undefined leads nowhere, at the price of a broken constraint."""
        penalty = np.where(
            is_defined, -self._price * np.maximum(terms.breach - 1e-9, 0) * weight, -self._price
        )
        chain.penalty[self.part] = penalty
        chain.gain[self.part] = np.where(is_defined, terms.payoff * weight, 0) + penalty

    def _terms(self, stage: Stage, u: Array) -> tuple[Terms, Array]:
        terms = self.equations.terms(self._place(stage), u)
        total = terms.payoff + terms.discount + terms.breach + sum(terms.motion) + sum(terms.hazards)
        return terms, np.broadcast_to(np.isfinite(total), self.mesh.size)


class Upwind(Scheme):
    def __init__(self, chooser: Chooser, meshes: Sequence[Mesh], here: int) -> None:
        super().__init__(chooser, meshes, here)
        mesh = self.mesh
        # For each axis, up and then down: the neighbour, and the cells passed per unit of the state.
        self._neighbours: list[list[tuple[Indices, Array]]] = []
        for i, axis in enumerate(mesh.axes):
            per_cell = 1 / np.diff(axis.positions)
            sides = np.append(per_cell, 0), np.append(0, per_cell)
            rates = [mesh.on_nodes(i, side * axis.stretch) for side in sides]
            steps = mesh.strides[i], -mesh.strides[i]
            self._neighbours.append(
                [(self._rows + s * (r > 0), r) for s, r in zip(steps, rates, strict=True)]
            )

    def _merits(self, values: Array) -> Callable[[slice], Merit]:
        own, value_at = values[self.part], self._lookup(values)
        ups = np.array([(values[node] - own) * rate for (node, rate), _ in self._neighbours]).reshape(
            -1, len(own)
        )
        downs = np.array([(own - values[node]) * rate for _, (node, rate) in self._neighbours]).reshape(
            ups.shape
        )
        return lambda part: hamiltonian(self.equations, own[part], ups[:, part], downs[:, part], value_at)

    def add_step(self, chain: Chain, stage: Stage, u: Array) -> None:
        terms, is_defined = self._terms(stage, u)
        flows = [
            (i, node, np.where(is_defined, np.maximum(direction * motion, 0) * rate, 0))
            for i, motion in enumerate(terms.motion)
            for direction, (node, rate) in zip((1, -1), self._neighbours[i], strict=True)
        ]
        fading = 1 / stage.length if stage.kind == "step" else _LEAST_DISCOUNT / self.problem.quick_time
        leaving = fading + terms.discount + sum(terms.hazards) + sum(flow for _, _, flow in flows)
        stay = np.where(is_defined, 1 / leaving, 0)
        self._add_gain(chain, terms, stay, is_defined)
        self._add_switches(chain.now, terms, stay, is_defined)
        for i, node, flow in flows:
            chain.now.add(self._rows, node, flow * stay)
            chain.crossing[i, self.part] += flow * stay
        if stage.kind == "step":
            chain.later.add(self._rows, self._rows, fading * stay)
        else:
            chain.faded[self.part] = fading * stay


class Bellman(Scheme):
    def _merits(self, values: Array) -> Callable[[slice], Merit]:
        value_at = self._lookup(values)
        return lambda part: lambda terms: expectation(self.equations, self.here, terms, value_at)

    def add_step(self, chain: Chain, stage: Stage, u: Array) -> None:
        terms, is_defined = self._terms(stage, u)
        moves, fading = (chain.later, 0) if stage.kind == "step" else (chain.now, _LEAST_DISCOUNT)
        chain.faded[self.part] = faded = fading / self.problem.quick_time
        factor = terms.discount * (1 - faded)
        self._add_gain(chain, terms, np.ones(1), is_defined)
        self._add_switches(moves, terms, factor, is_defined)
        self._add_landing(
            moves, self.here, terms.motion, np.where(is_defined, factor * (1 - sum(terms.hazards)), 0)
        )
        for i, axis in enumerate(self.mesh.axes):
            cells = np.add(*axis.locate(terms.motion[i])) - np.add(*axis.locate(self.mesh.points[i]))
            chain.crossing[i, self.part] = np.minimum(abs(cells), 0.5)
