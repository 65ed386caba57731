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

    Args:
        rule: The other rule.
        share: How far the belief is moved to the likeliest model. With continuous actions, a small share
            makes a small step that way, which may show the model at less risk.
    """

    def __init__(self, rule: DecisionRule, share: float = 1.0) -> None:
        self.name = f"{rule.name}, {'for' if share == 1 else 'leaning to'} the likeliest model"
        self.models = rule.models
        self.nbytes = rule.nbytes
        self.memory_size = rule.memory_size
        self._rule = rule
        self._share = share

    def choose(self, now: EpisodeBatch) -> Actions:
        """Return the other rule's actions, for beliefs that are surer of their likeliest model."""
        is_likeliest = now.beliefs.argmax(axis=1)[:, None] == np.arange(len(self.models))
        beliefs = self._share * is_likeliest + (1 - self._share) * now.beliefs
        return self._rule.choose(now._replace(beliefs=beliefs))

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
