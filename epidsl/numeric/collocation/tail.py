"""The time after an infinite horizon's cut-off, as one more point of a transcription."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epidsl.numeric.collocation.candidate import Tail
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.program import OBJECTIVE_ROW, Answer, Index

if TYPE_CHECKING:
    from epidsl.numeric.collocation.transcription import Transcription

_FADED = 12.0  # in logs, below the highest value


@dataclass(frozen=True)
class TailVariables:
    z: Index
    last_z: Index
    controls: Index
    value: Index
    balances: Index

    def read(self, answer: Answer) -> Tail:
        values = answer.values
        return Tail(
            values[self.z] - values[self.last_z], values[self.controls], float(answer.rows[self.value])
        )


def add_tail(stages: "Transcription") -> TailVariables | None:
    """None where there is no tail to value: the horizon is finite, or discounting does not last."""
    program, kernels, problem, path = stages.program, stages.kernels, stages.problem, stages.guess.path
    rate = path.lasting_rate() if stages.setup.values_tail and problem.infinite else 0.0
    if not rate > 0:
        return None
    drift = (path.z.values[-1, -1] - path.z.values[-1, 0]) / stages.mesh.lengths[-1] / rate
    coordinates, time = path.coordinates, path.end + 1 / rate
    # A compartment that has faded may come back, and only the mean of its log shows how soon.
    highest = path.z.values.max(axis=(0, 1))
    may_fade = np.isfinite(stages.ceiling) | (path.z.values[-1, -1] < highest - _FADED)
    may_fade[: coordinates.count] &= problem.probe.is_compartment
    growing = coordinates.in_logs & ((drift > 0.05) | may_fade)
    z, u = _mean_states(stages, drift, growing, time), _held_controls(stages)
    block, times = program.block(kernels.tail, 1, stages.settings), program.constants([time, 1 / rate, time])
    inputs = [times, z, u, stages.q, stages.z[-1, -1], program.constants(growing)]
    block.feed(block.inputs[0], np.concatenate(inputs))

    outputs, moves = block.outputs[0], ~stages.is_passive
    balances = program.rows(np.maximum(stages.z_size[-1], abs(drift))[moves])
    program.determine(balances, z[moves])
    block.collect(balances, outputs[kernels.rates][moves])
    value = program.rows(stages.cost_size, -np.inf, np.inf)
    block.collect(np.append(OBJECTIVE_ROW, value), outputs[kernels.payoff])
    for quantity, output in zip(kernels.integrals, outputs[kernels.integrands], strict=True):
        if quantity.end == "end":
            block.collect(stages.quantity_rows[quantity.symbol.name], output)
    for row, size, output in zip(
        problem.path_rows, stages.row_sizes, outputs[kernels.path_rows], strict=True
    ):
        if row.until is None and problem.system.lower.moves_with_path(row.excess):
            block.collect(program.rows(size, 0 if row.is_equality else -np.inf), output)
    if path.coordinates.carries_discount:
        block.collect(program.rows(rate, 0.01 * rate, np.inf), outputs[-1])
    return TailVariables(z, stages.z[-1, -1], u, value, balances)


def _mean_states(stages: "Transcription", drift: Array, growing: Array, time: float) -> Index:
    coordinates, known, size = stages.setup.coordinates, stages.guess.tail, stages.z_size[-1]
    last = stages.guess.path.z.values[-1, -1]
    fading = np.where(growing, np.minimum(drift, 0), -np.log1p(np.maximum(-drift, 0))) * coordinates.in_logs
    lower, upper = (bound[:, 0] for bound in coordinates.bounds(np.array([time])))
    lower, upper = (
        np.where(stages.is_passive, last, bound)
        for bound in (lower - stages.leeway[-1], np.minimum(upper, stages.ceiling))
    )
    program, probe = stages.program, stages.problem.probe
    mean = program.variables(
        last + (fading if known is None or not known.is_near(coordinates.in_logs) else known.change),
        size,
        lower,
        upper,
        stage=stages.mesh.count,
    )
    # The one-point tail is a relaxation, and unbounded if capital earns more than the discount rate.
    stocks = np.flatnonzero(
        ~probe.is_compartment & ~(coordinates.in_logs | stages.is_passive)[: coordinates.count]
    )
    if not len(stocks):
        return mean
    reach = 10 * np.maximum(np.maximum(size, abs(drift)), probe.size.max())[stocks]
    rows = program.rows(reach, -reach, reach)
    program.add_linear(rows, mean[stocks])
    program.add_linear(rows, stages.z[-1, -1, stocks], -1.0)
    return mean


def _held_controls(stages: "Transcription") -> Index:
    known, varying, controls = stages.guess.tail, stages.kernels.varying, stages.u[-1, -1].copy()
    guess = (
        stages.guess.path.u.values[-1, -1]
        if known is None or not known.is_near(stages.setup.coordinates.in_logs)
        else known.controls
    )
    parts = np.array([guess, stages.u_size[-1], *stages.problem.probe.control_bounds])
    controls[varying] = stages.program.variables(*parts[:, varying], stage=stages.mesh.count)
    return controls
