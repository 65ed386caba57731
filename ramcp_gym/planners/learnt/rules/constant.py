"""Keeping to one action."""

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch, best_legal
from ramcp_gym.simulators.states import StateRows


class ConstantRule(DecisionRule):
    """Keeps to one action, and takes the first that is allowed wherever that one is not.

    Args:
        name: What `Plan.planner_name` calls it.
        action: The action's index.
    """

    def __init__(self, name: str, action: int) -> None:
        self.name = name
        self.models = np.zeros(1, int)
        self._action = action

    def choose(self, now: EpisodeBatch) -> Ints:
        """Return the action, or its stand-in."""
        return keeping_to(now.problem, now.rows, np.full(len(now.rows), self._action))


def keeping_to(problem: GenerativeProblem, rows: StateRows, actions: Ints) -> Ints:
    """Return `actions[episode]`, with the first allowed action in the place of a forbidden one."""
    is_preferred = actions[:, None] == np.arange(problem.n_actions)
    return best_legal(problem, rows, is_preferred.astype(float))
