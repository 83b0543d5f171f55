"""Linear combinations of the states that never change are found from the laws' values at sample points."""

import numpy as np

from epidsl.numeric.evaluation.arrays import Array


def conserved_combinations(changes: Array, preference: Array) -> tuple[Array, list[int]]:
    """Return rows `c` with `c @ change = 0` at every sample, and the state that each alone contains.

    `changes` has a row for each sample. States with a high `preference` are taken as pivots first.
    """
    changes = changes[np.isfinite(changes).all(axis=1)]
    count = changes.shape[1]
    if not count or len(changes) <= count:
        return np.zeros((0, count)), []
    sizes = np.median(abs(changes), axis=0)
    sizes = np.where(sizes > 0, sizes, abs(changes).max(axis=0))
    sizes[sizes == 0] = 1
    scaled = changes / sizes
    scaled /= np.maximum(abs(scaled).max(axis=1, keepdims=True), 1)
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    basis = directions[singular <= 1e-11 * singular[0]]

    pivots: list[int] = []
    for state in np.argsort(-preference, kind="stable").tolist():
        done = len(pivots)
        if done < len(basis) and abs(basis[done:, state]).max() > 1e-7:
            best = done + int(np.argmax(abs(basis[done:, state])))
            row = basis[best] / basis[best, state]
            basis[best] = basis[done]
            basis -= np.outer(basis[:, state], row)
            basis[done] = row
            pivots.append(state)
    basis[abs(basis) < 1e-9] = 0
    basis = basis / sizes * sizes[pivots, None]
    whole = np.round(basis)
    return np.where((whole != 0) & (abs(basis - whole) < 1e-8), whole, basis), pivots
