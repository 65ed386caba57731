"""Acting as if the likeliest model were true."""

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch
from ramcp_gym.simulators.states import StateRows


class CertaintyEquivalentRule(DecisionRule):
    """Follows another rule as if the likeliest model were true.

    Where the models want opposite actions, their average may do nothing, and so never find out.
    """

    def __init__(self, rule: DecisionRule) -> None:
        self.name = f"{rule.name}, for the likeliest model"
        self.models = rule.models
        self.nbytes = rule.nbytes
        self.memory_size = rule.memory_size
        self._rule = rule

    def choose(self, now: EpisodeBatch) -> Actions:
        """Return the other rule's actions, for beliefs that are sure of their likeliest model."""
        is_likeliest = now.beliefs.argmax(axis=1)[:, None] == np.arange(len(self.models))
        return self._rule.choose(now._replace(beliefs=is_likeliest.astype(float)))

    def likelihoods(
        self,
        problem: GenerativeProblem,
        rows: StateRows,
        actions: Actions,
        next_rows: StateRows,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the other rule's likelihoods."""
        return self._rule.likelihoods(problem, rows, actions, next_rows, rng)
