"""The last node meets the transversality conditions, or on an infinite horizon the stable manifold."""

from typing import TYPE_CHECKING

import numpy as np

from epidsl.numeric.bvp.manifold import reduced_jacobian, unstable_directions
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.solvers.program import Index

if TYPE_CHECKING:
    from epidsl.numeric.bvp.stacking import Stack


def add_end_conditions(stack: "Stack") -> Index | None:
    """Add the conditions, and return the row that holds the value of the tail if there is one."""
    program, equations, problem, count = stack.program, stack.equations, stack.setup.problem, stack.mesh.count
    end, (*misses, going_on, to_go) = stack.at_node(equations.end, count)
    if stack.needs_last_point:
        last, outputs = stack.at_node(equations.point, count)
        last.collect(stack.moving_pushes[-1], outputs[equations.pushes])
    if problem.end:
        end.collect(program.rows(stack.cost / stack.mesh.edges[-1]), going_on)
    rate, used_up = stack.guess.path.trajectory().lasting_rate(), _used_up(stack)
    directions = None if used_up else _unstable_directions(stack, rate)
    if directions is None:
        for i, miss in enumerate(misses):
            if i in used_up:
                program.add_linear(
                    program.rows(stack.sizes[-1, i], used_up[i], used_up[i]), stack.nodes[-1, i]
                )
            else:
                end.collect(program.rows(stack.sizes[-1, stack.setup.coordinates.size + i]), miss)
        return None
    last.collect(
        program.rows(abs(directions) @ stack.sizes[-1])[:, None], outputs[: equations.size], directions
    )
    if not rate:
        return None
    tail_value = program.rows(1.0, -np.inf, np.inf)
    end.collect(tail_value, to_go)
    return tail_value


def _used_up(stack: "Stack") -> dict[int, float]:
    """Return the bound of each stock that runs down to it in the limit, by the stock's position.

    Their shadow value grows at the rate of interest for ever, so there is no steady state to end at.
    """
    setup, points = stack.setup, stack.points
    if not setup.problem.infinite:
        return {}
    coordinates, floors = setup.coordinates, setup.problem.probe.state_bounds[0]
    prices = abs(stack.system.evaluate(stack.equations.adjoints, points) * points.discount)
    return {
        i: float(floor)
        for i, floor in enumerate(floors)
        if not coordinates.in_logs[i]
        and points.states[i, -1] - floor < 1e-2 * stack.sizes[-1, i]
        and prices[i, -1] > 5e-3 * prices[i].max()
    }


def _unstable_directions(stack: "Stack", rate: float) -> Array | None:
    """Return them, or None if the horizon is finite, late times count in full or no saddle is near."""
    equations, problem, points = stack.equations, stack.setup.problem, stack.points
    if not problem.infinite or any(quantity.kind != "discounted" for quantity in problem.quantities):
        return None
    named = [*equations.adjoints, *(u.symbol for u in (*equations.moving, *equations.constant))]
    values = stack.system.evaluate([*named, *(name for _, name in equations.measures)], points)[:, -1]
    inputs = np.concatenate([[points.t[-1], 1.0, points.side[-1]], stack.guess.path.z.values[-1, -1], values])
    width = equations.pushes.stop
    jacobian = equations.point.jacobian(inputs, stack.setup.coordinates.settings).full()[
        :width, 3 : 3 + width
    ]
    if not np.isfinite(jacobian).all():
        return None
    reduced = reduced_jacobian(jacobian, equations.size, np.array(stack.free_at_end, bool))
    return unstable_directions(reduced, len(equations.adjoints), rate)
