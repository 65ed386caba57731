"""What one parameter says about a result, across models that differ in many parameters at once.

The value of knowing a parameter x needs E[y | x], the mean of a result y over the other parameters. It is
estimated by regressing y on x across the models, after Strong, Oakley and Brennan (2014), "Estimating
multiparameter partial expected value of perfect information from a probabilistic sensitivity analysis
sample".

The fit is a broken line with knots at quantiles of x or, if x has few values, the mean for each value.
Generalised cross-validation picks among those, and may find that x explains nothing.

No fit is needed for a full grid of parameters, or for a dozen models or fewer. Those are taken to be all the
possibilities and not a sample, so the mean over the models that share a value of x is exact.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.arrays import Floats, Ints, sums_by
from ramcp_gym.problem.interface import Parameters

_MOST_MODELS_TAKEN_AS_COMPLETE = 12
_LEAST_MODELS_PER_GROUP = 3  # on average, for the groups' means to be tried as a fit
_KNOT_COUNTS = (2, 3, 5, 9, 17, 33)
_MODELS_PER_KNOT = 10
# Each degree of freedom is charged so many times. At 1, cross-validation too often fits the noise.
_PENALTY = 2.0


class _Fit(NamedTuple):
    """One regression of the results on a parameter."""

    fitted: Floats  # [result, model]
    degrees_of_freedom: int


def conditional_means(parameters: Parameters, prior: Floats, results: Floats) -> dict[str, Floats]:
    """Return `[result, model]` for each parameter: the mean of `results[result, model]` given its value.

    In a sample, text that few models share is left out. It is a label, such as the name of a run, and
    nothing can be estimated from it.
    """
    groups = {name: np.unique(values, return_inverse=True)[1] for name, values in parameters.items()}
    is_complete = len(prior) <= _MOST_MODELS_TAKEN_AS_COMPLETE or _is_full_grid(groups, len(prior))
    means = {}
    for name, values in parameters.items():
        if is_complete:
            means[name] = _group_means(groups[name], prior, results)
        elif fits := _candidate_fits(values, groups[name], prior, results):
            means[name] = _best_fit(fits, prior, results)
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


def _is_full_grid(groups: Mapping[str, Ints], n_models: int) -> bool:
    """Return whether the models are every combination of the parameters' values, once each."""
    sizes = [int(group.max()) + 1 for group in groups.values()]
    if math.prod(sizes) != n_models:
        return False
    return len(set(zip(*groups.values(), strict=True))) == n_models


def _candidate_fits(values: NDArray[Any], group: Ints, prior: Floats, results: Floats) -> list[_Fit]:
    """Return the fits that there are enough models for."""
    effective_models = 1 / float(prior @ prior)
    fits = []
    n_groups = int(group.max()) + 1
    if n_groups <= 2 or n_groups * _LEAST_MODELS_PER_GROUP <= effective_models:
        fits.append(_Fit(_group_means(group, prior, results), n_groups - 1))
    if values.dtype.kind == "f" and n_groups > 2:
        for n_knots in _KNOT_COUNTS:
            if n_knots == 2 or n_knots * _MODELS_PER_KNOT <= effective_models:
                fits.append(_Fit(_broken_line(values, n_knots, prior, results), n_knots - 1))
    return fits


def _best_fit(candidates: list[_Fit], prior: Floats, results: Floats) -> Floats:
    """Return the fitted values that cross-validation prefers, for each result."""
    effective_models = 1 / float(prior @ prior)

    def errors_of(fitted: Floats, degrees_of_freedom: int) -> Floats:
        shrinkage = max(1 - _PENALTY * degrees_of_freedom / effective_models, 1e-3)
        return (results - fitted) ** 2 @ prior / shrinkage**2

    fits = np.array([candidate.fitted for candidate in candidates])
    errors = np.array([errors_of(*candidate) for candidate in candidates])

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
