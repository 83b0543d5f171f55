"""Joining the steady states at neighbouring values of a parameter into branches."""

from collections.abc import Sequence

import numpy as np

from epidsl.studies.sweeps.results import Row

_UNLIKE = 1e9


def number_branches(line: Sequence[Sequence[Row]], names: Sequence[str]) -> list[list[int]]:
    """A branch number from 1 for each steady state. `line` holds those of each point, along the axis.

    The states at neighbouring points are paired so that they move least, in the variables `names`.
    """
    from scipy.optimize import linear_sum_assignment

    places = [
        np.array([[row.values.get(name) for name in names] for row in rows], float).reshape(-1, len(names))
        for rows in line
    ]
    sizes = np.nan_to_num(abs(np.vstack(places))).max(axis=0, initial=0.0) + 1e-12
    numbers: list[list[int]] = []
    last, count = None, 0
    for index, rows in enumerate(line):
        joined: dict[int, int] = {}
        if last is not None and rows:
            moves = np.nansum(((places[last][:, None] - places[index]) / sizes) ** 2, axis=2)
            moves += _UNLIKE * np.array([[old.kind != new.kind for new in rows] for old in line[last]])
            pairs = zip(*linear_sum_assignment(moves), strict=True)
            joined = {new: numbers[last][old] for old, new in pairs if moves[old, new] < _UNLIKE}
        numbers.append([joined.get(place) or (count := count + 1) for place in range(len(rows))])
        last = index if rows else last
    return numbers
