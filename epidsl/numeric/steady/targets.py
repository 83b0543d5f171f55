"""Calibrated parameters are solved together with the steady states in which their targets hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.model.diagnostics import ModelError, refusal
from epidsl.model.model import Model
from epidsl.model.parts import Calibration
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.steady.describing import kind_of
from epidsl.numeric.steady.distinct import Root
from epidsl.numeric.steady.linearisation import linearise
from epidsl.numeric.steady.newton import NEARLY_ZERO, TOLERANCE, Batch, least_step, shortened
from epidsl.numeric.steady.region import Region, just_before_start
from epidsl.numeric.steady.roots import RootSearch
from epidsl.numeric.steady.search import rest_equations

_ADVICE = "try other first guesses, and see with `epidsl steady` what values are within reach"


@dataclass
class _Group:
    """A group holds the targets of one steady state, and the point at which they stand."""

    targets: Sequence[Calibration]
    search: RootSearch
    point: Batch


def calibrated_values(model: Model) -> dict[str, float]:
    """Each steady state first meets its own targets with its own parameters; then all are solved as one."""
    by_state: dict[tuple[str, str], list[Calibration]] = {}
    for target in model.calibrations:
        by_state.setdefault((target.steady_state, target.agent), []).append(target)
    region = Region(model)
    values = np.array([model.parameter_values[target.name] for target in model.calibrations])
    groups = []
    for _, targets in sorted(by_state.items(), key=lambda item: item[0][0] != "disease-free"):
        groups.append(_located(model, region, targets, values))
        values = groups[-1].point.z[0, groups[-1].search.equations.parameters]
    values = _solved_jointly(groups, values)
    return {target.name: float(value) for target, value in zip(model.calibrations, values, strict=True)}


def _located(model: Model, region: Region, targets: list[Calibration], values: Array) -> _Group:
    equations = rest_equations(model, targets[0].agent, region, just_before_start(model), targets)
    equations.guesses = values
    own = equations.targeted
    # The second try ignores the targets, which may need the parameters of another steady state.
    for equations.targeted in (own, own[:0]):
        search = RootSearch(equations)
        cases = search.cases.batch
        cases.z[cases.free] = 1
        search.cases.batch = cases[np.array([_is_wanted(search, z, targets[0]) for z in cases.z])]
        for rounds in (1, 4) if len(search.cases.batch) else ():
            if roots := search.run(rounds):
                point = min(roots, key=lambda root: _rank(search, root)).point
                point.enforced[:, own] = point.free[:, equations.parameters] = True
                return _Group(targets, search, point)
    raise _unmet(targets, "there is no such steady state near the first guesses")


def _is_wanted(search: RootSearch, z: Array, target: Calibration) -> bool:
    """Without `infected:`, a steady state counts as disease-free if some state is empty."""
    equations = search.equations
    is_empty = (abs(z) <= NEARLY_ZERO) & ~equations.accumulates
    kind = kind_of(equations, z) or ("disease-free" if is_empty[equations.states].any() else "endemic")
    return target.steady_state in ("any", kind)


def _rank(search: RootSearch, root: Root) -> tuple[bool, bool, bool, float]:
    equations, own = search.equations, search.equations.parameters
    return (
        bool(root.varies[own].any()),
        linearise(equations, root, search.newton.size).stability == "unstable",
        kind_of(equations, root.z) != "endemic",
        float((abs(root.z[own] - equations.guesses) / equations.size[own]).sum()),
    )


def _solved_jointly(groups: list[_Group], values: Array) -> Array:
    count = len(values)
    for _ in range(100):
        for group in groups:
            group.point.z[0, group.search.equations.parameters] = values
        residuals, slopes, places = _stacked(groups, count)
        if not np.isfinite(slopes).all():
            break
        step = least_step(slopes[None], residuals[None])
        is_solved = abs(residuals).max() <= TOLERANCE and abs(step).max() <= 1e-6
        limited = [place[g.search.equations.choices] for g, place in zip(groups, places, strict=True)]
        step = shortened(step, np.concatenate(limited))
        for group, place in zip(groups, places, strict=True):
            group.point.z = group.search.newton.moved(group.point.z, step[:, place] * group.point.free)
        values = groups[0].point.z[0, groups[0].search.equations.parameters]
        if is_solved:
            _require_determined(groups, slopes, count)
            if all(group.search.is_valid(group.point)[0] for group in groups):
                return values
            break
    blocks = np.split(np.nan_to_num(abs(residuals), nan=1), np.cumsum([len(place) for place in places])[:-1])
    worst = groups[int(np.argmax([block.max() for block in blocks]))]
    raise _unmet(worst.targets, "no parameter values were found that meet the targets")


def _stacked(groups: list[_Group], count: int) -> tuple[Array, Array, list[np.ndarray]]:
    """Return all equations as one system, with the parameters first and each group's columns in `places`."""
    total = sum(group.search.equations.count for group in groups)
    residuals, slopes, places, done = np.zeros(total), np.zeros((total, count + total)), [], 0
    for group in groups:
        equations = group.search.equations
        rows = np.arange(done, done + equations.count)
        place = count + rows
        place[equations.parameters] = np.arange(count)
        own_residuals, own_slopes = group.search.newton.measured(group.point)
        residuals[rows] = np.where(group.point.enforced, own_residuals, 0)[0]
        slopes[np.ix_(rows, place)] = own_slopes[0]
        places.append(place)
        done += equations.count
    return residuals, slopes, places


def _require_determined(groups: list[_Group], slopes: Array, count: int) -> None:
    _, singular, directions = np.linalg.svd(slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-13))
    loose = (abs(directions[np.count_nonzero(singular > 1e-11) :, :count]) > 1e-4).any(axis=0)
    if loose.any():
        target = groups[0].search.equations.model.calibrations[int(np.argmax(loose))]
        hint = "give it a target that it moves, in the steady state that the target names"
        raise refusal(f"the targets do not determine '{target.name}'", target.source, hint)


def _unmet(targets: Sequence[Calibration], reason: str) -> ModelError:
    names = ", ".join(target.name for target in targets)
    return refusal(f"cannot calibrate {names}: {reason}", targets[0].source, _ADVICE)
