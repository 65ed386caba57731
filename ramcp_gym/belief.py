"""The posterior over models."""

from typing import Any, Protocol

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym._utils.tolerances import LEAST_PROBABILITY


class Posterior(Protocol):
    """Some models, as a problem, and their weights after the steps so far. One agent owns it."""

    @property
    def models(self) -> Any: ...

    @property
    def probabilities(self) -> Floats: ...

    def update(self, state: Any, action: int, next_state: Any) -> bool:
        """Take in a transition. If no model with any weight allows it, change nothing and return False."""


class Belief:
    """Exact weights on a problem's own models, kept in log space so that none is lost to underflow."""

    def __init__(self, problem: Any, rng: np.random.Generator | None = None) -> None:
        self.models, self._rng = problem, rng
        self._log_prior = log_of(problem.prior)
        self._log_likelihood: Floats = np.zeros(problem.n_models)

    def update(self, state: Any, action: int, next_state: Any) -> bool:
        return self._weigh(self.models.log_evidence(state, action, next_state, self._rng))

    def open(self, state: Any) -> None:
        """Take in the first state of the episode."""

    def rest(self, state: Any, steps_left: float, prior: Floats | None = None) -> Any:
        """The rest of the episode: over the present models or, with a `prior`, over those it began in."""
        return self.models.from_here(state, self.probabilities if prior is None else prior, steps_left)

    def _weigh(self, log_evidence: Floats) -> bool:
        log_likelihood = self._log_likelihood + log_evidence
        if np.isneginf(log_likelihood + self._log_prior).all():
            return False
        self._log_likelihood = log_likelihood - log_likelihood.max()
        return True

    @property
    def probabilities(self) -> Floats:
        return normalised(self._log_prior + self._log_likelihood)

    def from_prior(self, prior: Floats) -> Floats:
        """The posterior over the model that the episode began in, from this prior."""
        return normalised(log_of(prior) + self._log_likelihood)

    @property
    def possible(self) -> Flags:
        """The models that allow every transition so far, whatever their prior."""
        return np.isfinite(self._log_likelihood)


def normalised(log_weights: Floats) -> Floats:
    """Probabilities that are zero only for a model that is ruled out."""
    weights = np.exp(log_weights - log_weights.max())
    return np.maximum(weights / weights.sum(), LEAST_PROBABILITY * np.isfinite(log_weights))


def log_of(probabilities: Floats) -> Floats:
    return np.log(probabilities, out=np.full(np.shape(probabilities), -np.inf), where=probabilities > 0)
