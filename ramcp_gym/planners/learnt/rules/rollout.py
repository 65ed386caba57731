"""Following the user's own policy, or playing at random."""

import numpy as np

from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.generative_model import UserFunction
from ramcp_gym.simulators.heuristics import rollout_actions
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch


class RolloutRule(DecisionRule):
    """The user's own policy or, with none, random play. It keeps no belief."""

    def __init__(self, rollout: UserFunction | None) -> None:
        self.name = "rollout" if rollout else "random play"
        self.models = np.zeros(1, int)
        self._rollout = rollout

    def choose(self, now: EpisodeBatch) -> Actions:
        """Return the policy's actions."""
        if self._rollout:
            return rollout_actions(self._rollout, now.problem, now.rows, now.rng)
        return now.problem.random_actions(now.rows, now.rng)
