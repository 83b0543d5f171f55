"""A program is made of small functions, each applied at many points, and of sparse maps around them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epidsl.numeric.evaluation.arrays import Array, Mask
from epidsl.numeric.evaluation.sparse import Index, Sparse, stacked

Verdict = Literal["converged", "known", "infeasible", "diverging", "not a number", "stalled", "stopped"]
OBJECTIVE_ROW = 0


class Kernel:
    """A kernel is a small function with its derivatives. Its first `inert` inputs are never variables.

    `has_branches` keeps to forward differentiation, since in reverse a NaN leaks out of the branch not taken.
    The outputs numbered in `idle` go into no imposed row, and get no derivatives.
    """

    def __init__(
        self,
        inputs: ca.SX,
        settings: ca.SX,
        outputs: ca.SX,
        inert: int = 0,
        has_branches: bool = False,
        idle: Sequence[int] = (),
    ):
        outputs = ca.densify(ca.cse(outputs))
        self._inputs, self._settings, self._outputs = inputs, settings, ca.SX(outputs)
        for i in idle:
            self._outputs[i] = 0
        self._inert, self._has_branches = inert, has_branches
        self.input_count, self.output_count = inputs.numel(), outputs.numel()
        self._weights = ca.SX.sym("weights", self.output_count)
        options = {"allow_reverse": False} if has_branches else {}
        self._slopes = ca.jacobian(self._outputs, inputs[inert:], options)
        self._jacobian = ca.horzcat(ca.SX(self.output_count, inert), self._slopes)
        self.value = ca.Function("value", [inputs, settings], [outputs])

    @cached_property
    def jacobian(self) -> ca.Function:
        return ca.Function("jacobian", [self._inputs, self._settings], [self._jacobian], {"cse": True})

    @cached_property
    def hessian(self) -> ca.Function:
        """Return the Hessian of the outputs' weighted sum."""
        return self._weighted("hessian", [self._hessian])

    @cached_property
    def derivatives(self) -> ca.Function:
        """Return the Jacobian and the Hessian as one function, since they share most of their work."""
        return self._weighted("derivatives", [self._jacobian, self._hessian])

    @cached_property
    def jacobian_places(self) -> Index:
        """Return the output and the input of each entry of the Jacobian."""
        return np.array(self._jacobian.sparsity().get_triplet(), int)

    @cached_property
    def hessian_places(self) -> Index:
        return np.array(self._hessian.sparsity().get_triplet(), int)

    @cached_property
    def entry_counts(self) -> tuple[int, int]:
        """Return the numbers of entries in the Jacobian and the Hessian."""
        return self.jacobian_places.shape[1], self.hessian_places.shape[1]

    @cached_property
    def is_read(self) -> Mask:
        return np.bincount(self.jacobian_places[1], minlength=self.input_count) > 0

    def reads(self, index: int) -> bool:
        return bool(self.is_read[index])

    def is_linear_in(self, index: int) -> bool:
        return not (self.hessian_places == index).all(axis=0).any()

    @cached_property
    def _hessian(self) -> ca.SX:
        active = self._inputs[self._inert :]
        gradient = (
            self._slopes.T @ self._weights
            if self._has_branches
            else ca.gradient(ca.dot(self._weights, self._outputs), active)
        )
        # The other triangle would come to the same values by formulas of its own.
        hessian = ca.triu2symm(ca.triu(ca.jacobian(gradient, active, {"allow_reverse": False})))
        return ca.diagcat(ca.SX(self._inert, self._inert), hessian)

    def _weighted(self, name: str, outputs: list[ca.SX]) -> ca.Function:
        return ca.Function(name, [self._inputs, self._settings, self._weights], outputs, {"cse": True})


class Entries:
    """Entries of a sparse matrix are given as index arrays that broadcast. Repeated ones add up.

    The arrays are read only by `triplets`, and must not change until then.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[tuple[int, ...], int, tuple[ArrayLike, ...]]] = []

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0) -> None:
        if (spread := np.broadcast(rows, columns, values)).size:
            self._parts.append((spread.shape, spread.size, (rows, columns, values)))

    def triplets(self) -> Sparse:
        size, start = sum([count for _, count, _ in self._parts]), 0
        whole = rows, columns, values = np.empty(size, int), np.empty(size, int), np.empty(size)
        for shape, count, part in self._parts:
            for array, given in zip(whole, part, strict=True):
                array[start : start + count].reshape(shape)[...] = given
            start += count
        if np.count_nonzero(values) == size:
            return Sparse(*whole)
        used = values != 0
        return Sparse(rows[used], columns[used], values[used])


class Block:
    """A block applies a kernel `count` times. Index `inputs` and `outputs` to `feed` and `collect`.

    `settings` is one vector for all points, or has a column for each.
    """

    def __init__(self, kernel: Kernel, count: int, settings: Array) -> None:
        self.kernel, self.count, self.settings = (
            kernel,
            count,
            np.asarray(settings.full() if isinstance(settings, ca.DM) else settings, float),
        )
        self.inputs = np.arange(count * kernel.input_count).reshape(count, -1)
        self.outputs = np.arange(count * kernel.output_count).reshape(count, -1)
        self.fed, self.collected = Entries(), Entries()
        self.feed, self.collect = self.fed.add, self.collected.add


@dataclass(frozen=True)
class Statement:
    """A statement is a whole program, with the guess and the limits already divided by the scales.

    `stages` orders the variables in time. It is NaN for one that belongs to no time in particular.
    `weights` has the share of the barrier that each variable's bounds get.
    `determined` has for each row the state that it is the equation of, or else -1.
    """

    blocks: list[Block]
    linear: Entries
    scale: Array
    guess: Array
    lower: Array
    upper: Array
    stages: Array
    weights: Array
    row_scale: Array
    row_lower: Array
    row_upper: Array
    determined: Index

    @cached_property
    def unscaled_fed(self) -> Sparse:
        return stacked([b.fed.triplets() for b in self.blocks], [b.inputs.size for b in self.blocks])

    @cached_property
    def fed(self) -> Sparse:
        """Return the map from the scaled variables to the inputs of all blocks."""
        slots, variables, factors = self.unscaled_fed
        return Sparse(slots, variables, factors * self.scale[variables])

    @cached_property
    def unscaled_collected(self) -> Sparse:
        parts = [
            entries.triplets().transposed for entries in (*(b.collected for b in self.blocks), self.linear)
        ]
        return stacked(parts, [block.outputs.size for block in self.blocks]).transposed

    @cached_property
    def collected(self) -> Sparse:
        """Return the map from all blocks' outputs, and then the scaled variables, to the scaled rows."""
        rows, slots, factors = self.unscaled_collected
        units = np.concatenate([np.ones(sum(block.outputs.size for block in self.blocks)), self.scale])
        return Sparse(rows, slots, factors * units[slots] / self.row_scale[rows])

    @cached_property
    def imposed(self) -> Index:
        return np.flatnonzero(np.isfinite(self.row_lower) | np.isfinite(self.row_upper))

    @property
    def is_overdetermined(self) -> bool:
        return int(np.count_nonzero(self.row_lower == self.row_upper)) > len(self.free)

    @cached_property
    def free(self) -> Index:
        """Return the variables that can move, in order of their stages."""
        free = np.flatnonzero(self.lower < self.upper)
        return free[np.argsort(self.stages[free], kind="stable")]


@dataclass(frozen=True)
class Iterate:
    """An iterate holds every variable, and a multiplier for each imposed row and variable, all scaled."""

    verdict: Verdict
    values: Array
    multipliers: Array
    bound_multipliers: Array
    iterations: int
