"""The posterior over the models.

After the steps e_1 ... e_t of an episode, Bayes' rule gives model m the weight

    posterior[m]  proportional to  prior[m] * P(e_1 | m) * ... * P(e_t | m).

The product is kept as a sum of logarithms, and apart from the prior. So no model is lost to underflow, and
the same evidence can be weighed from another prior.
"""

from typing import Any, Protocol

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym._utils.tolerances import LEAST_PROBABILITY

# A state as policies and beliefs take it: an index on tables, and an array on a simulator.
State = Any


class Posterior(Protocol):
    """Some models, and their weights after the steps so far. One agent owns it."""

    @property
    def models(self) -> Any:
        """The problem whose models are weighed. The posterior of a continuous prior changes them."""

    @property
    def probabilities(self) -> Floats:
        """The weight of each model, `[model]`."""

    def update(self, state: State, action: int, next_state: State) -> bool:
        """Take in a transition. If no model with weight allows it, keep the weights and return False."""


class Belief:
    """The exact posterior over a problem's listed models.

    Args:
        problem: A `DecisionProblem`.
        rng: For a simulator whose likelihood must be estimated by sampling.
    """

    def __init__(self, problem: Any, rng: np.random.Generator | None = None) -> None:
        self.models = problem
        self._rng = rng
        self._log_prior = log_of(problem.prior)  # [model]
        self._log_likelihood: Floats = np.zeros(problem.n_models)  # [model], up to a constant

    @property
    def probabilities(self) -> Floats:
        """The weight of each model, `[model]`."""
        return normalised(self._log_prior + self._log_likelihood)

    @property
    def possible(self) -> Flags:
        """Which models allow every transition so far, whatever their prior, `[model]`."""
        return np.isfinite(self._log_likelihood)

    def open(self, state: State) -> None:
        """Take in the first state of the episode. It is no evidence, since all models start alike."""

    def update(self, state: State, action: int, next_state: State) -> bool:
        """Take in a transition. If no model with weight allows it, keep the weights and return False."""
        return self._weigh(self.models.log_evidence(state, action, next_state, self._rng))

    def predictions(self, state: State, action: int) -> Floats:
        """Return `[edge, model]`, the probability that each model gives to each edge of a table's row."""
        dynamics = self.models.dynamics
        return dynamics.probability[dynamics.edges(state, action)]

    def from_prior(self, prior: Floats) -> Floats:
        """Return the posterior over the model that the episode began in, had the prior been `prior`."""
        return normalised(log_of(prior) + self._log_likelihood)

    def rest(self, state: State, steps_left: float, prior: Floats | None = None) -> Any:
        """Return the rest of the episode as a problem.

        Its prior is the posterior over the present model. If `prior` is given it is that instead, and is over
        the model that the episode began in. The two kinds of model differ only if models can switch.
        """
        if prior is None:
            prior = self.probabilities
        return self.models.from_here(state, prior, steps_left)

    def _weigh(self, log_evidence: Floats) -> bool:
        """Multiply in one step's likelihood, unless that would rule out every model."""
        log_likelihood = self._log_likelihood + log_evidence
        if np.isneginf(log_likelihood + self._log_prior).all():
            return False
        self._log_likelihood = log_likelihood - log_likelihood.max()
        return True


def normalised(log_weights: Floats) -> Floats:
    """Return the probabilities with these logarithms, up to a constant. Only minus infinity gives 0."""
    weights = np.exp(log_weights - log_weights.max())
    floor = np.where(np.isfinite(log_weights), LEAST_PROBABILITY, 0.0)
    return np.maximum(weights / weights.sum(), floor)


def log_of(probabilities: Floats) -> Floats:
    """Return the logarithms, with minus infinity for 0 and no warning about it."""
    logarithms = np.full(np.shape(probabilities), -np.inf)
    return np.log(probabilities, out=logarithms, where=probabilities > 0)
