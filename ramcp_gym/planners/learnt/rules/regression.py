"""Acting on learnt values, as read from a regression over all the representative states."""

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym.planners.learnt.representative import RepresentativeStates
from ramcp_gym.planners.learnt.values import KeptStages, RegressionFeatures
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch, best_legal


class RegressionRule(DecisionRule):
    """Acts on a regression of Q. In many dimensions all neighbours are far, and a smooth fit knows more.

    `coefficients` has stages of `[feature, action, rule's model]`.
    """

    name = "values by regression"

    def __init__(
        self,
        models: Ints,
        states: RepresentativeStates,
        features: RegressionFeatures,
        coefficients: KeptStages,
    ) -> None:
        self.models = models
        self.nbytes = coefficients.values.nbytes
        self._metric = states.metric
        self._features = features
        self._coefficients = coefficients

    def choose(self, now: EpisodeBatch) -> Ints:
        """Return the actions with the highest fitted Q under the belief."""
        coefficients = self._coefficients.values[self._coefficients.stage_for(now.steps_left)]
        q = np.tensordot(self._features(self._metric(now.rows)), coefficients, 1)  # [episode, action, model]
        return best_legal(now.problem, now.rows, np.einsum("nam,nm->na", q, now.beliefs))
