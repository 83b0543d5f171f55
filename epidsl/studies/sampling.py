"""Uncertain parameters as functions of standard normal scores, so that every distribution is drawn alike."""

import math

import numpy as np

from epidsl.model.constants import evaluate
from epidsl.model.model import Model
from epidsl.numeric.evaluation.arrays import Array

normal_cdf = np.vectorize(lambda score: math.erfc(-score / math.sqrt(2)) / 2, otypes=[float])


def random_scores(count: int, dimension: int, seed: int) -> Array:
    """A row for each independent draw. Asking for more draws leaves the earlier ones as they were."""
    return np.random.default_rng(seed).standard_normal((count, dimension))


@np.errstate(over="ignore")
def drawn_values(model: Model, scores: Array) -> dict[str, Array]:
    """Each uncertain parameter's values, from its column of `scores`."""
    values = {}
    for uncertain, score in zip(model.uncertain, scores.T, strict=True):
        first, second = (
            evaluate(model.inline_functions(argument), model.parameter_values)
            for argument in uncertain.arguments
        )
        if uncertain.distribution == "uniform":
            values[uncertain.name] = first + (second - first) * normal_cdf(score)
        else:
            normal = first + second * score
            values[uncertain.name] = np.exp(normal) if uncertain.distribution == "lognormal" else normal
    return values
