"""The worst mean over the distributions q near the prior: as a curve, and as metrics to plan for.

There are two measures of nearness.

- "kl": the Kullback-Leibler divergence, the sum of q * log(q / prior), is at most the radius. The worst q is
  the prior tilted by exp(-beta * values), with the beta at which the divergence is the radius.
- "tv": the total variation, half the sum of |q - prior|, is at most the radius. The worst q moves that much
  probability from the best models to the worst one.

Both are worked out in Iyengar (2005), "Robust dynamic programming".
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from ramcp_gym._utils import checks, formatting
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.labels import in_order_of
from ramcp_gym.risk.envelope import Envelope
from ramcp_gym.risk.metric import RiskMetric

DIVERGENCES = ("kl", "tv")

# The search for log(beta) runs this far either way. The values are scaled to [0, 1], so at the ends the tilt
# is nothing, or total, to every digit of a float.
_LOG_BETA_RANGE = 64


def shift_curve(values: ArrayLike, prior: ArrayLike, radii: ArrayLike, divergence: str = "kl") -> Floats:
    """Return how low the mean of some values can fall as the true distribution moves away from the prior.

    Args:
        values: A value for each model, such as a plan's `model_values`. It may have leading axes.
        prior: The probability of each model.
        radii: How far from the prior the distribution may be. Each gives one point of the curve.
        divergence: The measure of that distance: "kl" for the Kullback-Leibler divergence, with natural
            logarithms, or "tv" for the total variation, which is the amount of probability that has moved.

    Returns:
        The least mean within each radius, `[..., radius]`.

    Raises:
        ValueError: If the values do not fit the prior, a radius is negative, or the divergence is unknown.

    Example:
        >>> import ramcp_gym as rg
        >>> rg.shift_curve([0, 10], [0.5, 0.5], radii=[0, 0.25, 1], divergence="tv").tolist()
        [5.0, 2.5, 0.0]
    """
    checked_prior = checks.distribution(prior, "prior")
    table = in_order_of(values, "values", prior, "prior")
    if table.shape[-1:] != checked_prior.shape or not np.isfinite(table).all():
        raise ValueError(f"values must end in one finite number for each model ({len(checked_prior)})")
    distances = checked_radii(radii)
    if checks.one_of(divergence, "divergence", DIVERGENCES) == "kl":
        return _kl_curve(table, checked_prior, distances)
    return _tv_curve(table, checked_prior, distances)


def checked_radii(radii: ArrayLike) -> Floats:
    """Return a user's `radii` as a vector. A single number counts as a list of one."""
    vector = np.atleast_1d(checks.float_array(radii, "radii"))
    if vector.ndim != 1 or not (vector >= 0).all():
        raise ValueError(f"radii must be a list of numbers, none negative, not {radii!r}")
    return vector


class _Ball(RiskMetric):
    """The worst mean over the beliefs within some distance of the prior."""

    def __init__(self, radius: float) -> None:
        self._radius = checks.number_in(radius, "radius", 0)

    @property
    def radius(self) -> float:
        """How far from the prior a belief may be."""
        return self._radius

    @override
    def is_neutral(self) -> bool:
        return self._radius == 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._radius:g})"


class KLBall(_Ball):
    """The worst mean over the beliefs within a Kullback-Leibler divergence of the prior.

    A plan for it has the highest possible `shift_curve` at that radius.

    Args:
        radius: The greatest divergence, `sum(belief * log(belief / prior))`, with natural logarithms. At
            `log(n)` the adversary can pick any one of n equally likely models.

    Raises:
        ValueError: If the radius is negative.

    Example:
        >>> import ramcp_gym as rg
        >>> round(rg.KLBall(0.1)([0, 10], prior=[0.5, 0.5]), 2)
        2.8
    """

    @override
    def envelope(self, prior: Floats) -> None:
        return None

    @override
    def reply(self, values: Floats, prior: Floats) -> Floats:
        possible = prior > 0
        belief = np.zeros(len(prior))
        belief[possible] = _tilted(values[possible], prior[possible], self._radius)
        return belief


class TVBall(_Ball):
    """The worst mean once some of the prior has moved, even to models that had none.

    Args:
        radius: The most probability that may move, which is the total variation distance.

    Raises:
        ValueError: If the radius is negative.

    Example:
        >>> import ramcp_gym as rg
        >>> rg.TVBall(0.25)([0, 10], prior=[0.5, 0.5])
        2.5
    """

    @override
    def envelope(self, prior: Floats) -> Envelope:
        from scipy import sparse

        # The variables are what each model keeps of its prior, and then what each is given.
        n_models = len(prior)
        most_moved = min(self._radius, 1)
        return Envelope(
            to_belief=sparse.hstack([sparse.eye_array(n_models)] * 2, "csc"),
            limits=np.append(prior, np.full(n_models, most_moved)),
            a_eq=np.ones((1, 2 * n_models)),
            b_eq=np.ones(1),
            a_ub=np.repeat([[0.0, 1.0]], n_models, axis=1),
            b_ub=np.array([most_moved]),
        )

    @override
    def reply(self, values: Floats, prior: Floats) -> Floats:
        best_first = np.argsort(-values, kind="stable")
        taken = _taken(prior[best_first], self._radius)
        belief = prior.copy()
        belief[best_first] -= taken
        belief[best_first[-1]] += taken.sum()
        return belief


BALLS: dict[str, Callable[[float], RiskMetric]] = {"kl": KLBall, "tv": TVBall}


def _tilted(values: Floats, prior: Floats, radius: float) -> Floats:
    """Return the worst belief within a KL `radius`, for a prior with no zeros."""
    from scipy.optimize import brentq

    scaled = (values - values.min()) / (np.ptp(values) or 1)
    if radius == 0 or not scaled.any():
        return prior

    def excess_divergence(log_beta: float) -> float:
        exponent = -math.exp(log_beta) * scaled
        weights = prior * np.exp(exponent)
        return float(weights @ exponent / weights.sum() - math.log(weights.sum()) - radius)

    # The divergence grows with beta, so the root is bracketed unless an end of the range is the answer.
    if excess_divergence(_LOG_BETA_RANGE) <= 0:
        log_beta = _LOG_BETA_RANGE
    elif excess_divergence(-_LOG_BETA_RANGE) >= 0:
        log_beta = -_LOG_BETA_RANGE
    else:
        log_beta = brentq(excess_divergence, -_LOG_BETA_RANGE, _LOG_BETA_RANGE, xtol=1e-14)
    weights = prior * np.exp(-math.exp(log_beta) * scaled)
    return weights / weights.sum()


def _taken(mass: Floats, radius: Floats | float) -> Floats:
    """Return what is taken from each of `mass[..., model]`, if `radius` in all is taken from the front."""
    mass_before = mass.cumsum(axis=-1) - mass
    return np.clip(radius - mass_before, 0, mass)


def _kl_curve(values: Floats, prior: Floats, radii: Floats) -> Floats:
    """Return the least mean of `values[..., model]` within each KL radius, `[..., radius]`."""
    possible = prior > 0
    rows = values[..., possible].reshape(-1, possible.sum())
    means = [_tilted(row, prior[possible], radius) @ row for row in rows for radius in radii.tolist()]
    return np.reshape(means, (*values.shape[:-1], len(radii)))


def _tv_curve(values: Floats, prior: Floats, radii: Floats) -> Floats:
    """Return the least mean of `values[..., model]` within each total variation, `[..., radius]`."""
    values = values[..., None, :]  # This makes room for the axis of radii.
    best_first = np.argsort(-values, axis=-1)
    ranked = np.take_along_axis(values, best_first, axis=-1)
    above_worst = ranked - ranked[..., -1:]
    taken = _taken(prior[best_first], radii[:, None])
    return values @ prior - (taken * above_worst).sum(axis=-1)


def radius_in_words(radius: float, divergence: str, probability: float = 0.5) -> str:
    """Return a clause that gives a feeling for a radius, by how far it lets a model's probability rise."""
    most = BALLS[divergence](radius).worst_belief([0, 1], [probability, 1 - probability])[0]
    return f"a model with a prior of {formatting.percent(probability)} could have {formatting.percent(most)}"


def radius_note(radii: ArrayLike, divergence: str) -> str:
    """Return the note that explains the radii under a table of shifts, or nothing if all of them are 0."""
    positive = [radius for radius in np.ravel(radii) if radius > 0]
    if not positive:
        return ""
    radius = min(positive)
    return (
        f"\n\nThe {divergence.upper()} radius limits how far the probabilities may shift from the prior.\n"
        f"At {radius:g}, {radius_in_words(radius, divergence)}."
    )
