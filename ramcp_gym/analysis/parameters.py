"""What one parameter says about a result, across models that differ in many parameters at once.

The value of knowing a parameter x needs E[y | x], the mean of a result y over the other parameters. It is
estimated by regressing y on x across the models, after Strong, Oakley and Brennan (2014), "Estimating
multiparameter partial expected value of perfect information from a probabilistic sensitivity analysis
sample".

The fit is a broken line with knots at quantiles of x. Generalised cross-validation picks the number of knots,
which may be none: then x explains nothing. Where models share their values of x, as on a grid of parameters,
the means of those groups are exact and no fit is needed.
"""

import math

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints, sums_by
from ramcp_gym.problem.interface import Parameters

_MOST_GROUPS = 12  # A parameter with no more distinct values is taken to have only those.
_KNOT_COUNTS = (2, 3, 5, 9, 17, 33)
_MODELS_PER_KNOT = 10
# Each knot is charged as so many degrees of freedom. At 1, cross-validation too often fits the noise.
_PENALTY = 2.0


def conditional_means(parameters: Parameters, prior: Floats, results: Floats) -> dict[str, Floats]:
    """Return `[result, model]` for each parameter: the mean of `results[result, model]` given its value."""
    groups = {name: np.unique(values, return_inverse=True)[1] for name, values in parameters.items()}
    is_full_grid = math.prod(int(group.max()) + 1 for group in groups.values()) == len(prior)
    means = {}
    for name, values in parameters.items():
        is_grouped = is_full_grid or values.dtype.kind != "f" or groups[name].max() < _MOST_GROUPS
        means[name] = (
            _group_means(groups[name], prior, results) if is_grouped else _fit(values, prior, results)
        )
    return means


def value_of_knowing(expected_payoffs: Floats, prior: Floats) -> float:
    """Return what it gains to choose by `expected_payoffs[strategy, model]`, and not by their means alone."""
    return max(float(expected_payoffs.max(axis=0) @ prior - (expected_payoffs @ prior).max()), 0.0)


def _group_means(group: Ints, prior: Floats, results: Floats) -> Floats:
    """Return the mean of each result over the models in the same group."""
    n_groups = int(group.max()) + 1
    weights = np.bincount(group, prior, n_groups)
    means = sums_by(group, (results * prior).T, n_groups) / np.where(weights > 0, weights, 1)[:, None]
    return means[group].T


def _fit(values: Floats, prior: Floats, results: Floats) -> Floats:
    """Return the fitted values of the broken line that cross-validation prefers, for each result."""
    effective_models = 1 / float(prior @ prior)

    def errors_of(fitted: Floats, degrees_of_freedom: int) -> Floats:
        shrinkage = max(1 - _PENALTY * degrees_of_freedom / effective_models, 1e-3)
        return (results - fitted) ** 2 @ prior / shrinkage**2

    knot_counts = [
        count for count in _KNOT_COUNTS if count == 2 or count * _MODELS_PER_KNOT <= effective_models
    ]
    fits = np.array([_broken_line(values, count, prior, results) for count in knot_counts])
    errors = np.array([errors_of(fitted, count - 1) for fitted, count in zip(fits, knot_counts, strict=True)])

    # The results share a verdict on whether x matters. One by one, a weak but real slope would often be lost.
    level = np.repeat((results @ prior)[:, None], len(prior), axis=1)
    if not (errors.min(axis=0) < errors_of(level, 0)).any():
        return level
    return fits[errors.argmin(axis=0), np.arange(len(results))]


def _broken_line(values: Floats, n_knots: int, prior: Floats, results: Floats) -> Floats:
    """Return `[result, model]`, the least-squares fit with so many knots."""
    knots = np.unique(np.quantile(values, np.linspace(0, 1, n_knots)))
    basis = np.array([np.interp(values, knots, heights) for heights in np.eye(len(knots))])  # [knot, model]
    weighted = basis * prior
    heights, *_ = np.linalg.lstsq(weighted @ basis.T, weighted @ results.T, rcond=None)
    return heights.T @ basis
