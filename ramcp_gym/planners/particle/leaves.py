"""What a particle does, and what it is worth, once it has left the tree."""

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.generative_model import UserFunction
from ramcp_gym.simulators.heuristics import heuristic_values, rollout_actions
from ramcp_gym.simulators.problem import GenerativeProblem

# How many steps a particle looks ahead. More steps see further, and leave time for fewer particles.
_MOST_STEPS = 50
_MOST_STEPS_BEFORE_VALUE = 20  # if the user's `value` estimates the rest


class LeafEstimator:
    """The rollout policy and the value function, each the user's or the default.

    Attributes:
        has_heuristics: Whether the user gave either.
        repeats_action: Whether the default rollout keeps to the last action. Otherwise it acts at random.
        rolls_out: Whether a particle goes on outside the tree. With only a `value`, it stops at once.
        depth: How many steps a particle looks ahead from the root.
        ignores_rest: Whether the episode goes on after those steps, and nothing values that part.
    """

    def __init__(
        self, problem: GenerativeProblem, rollout: UserFunction | None, value: UserFunction | None
    ) -> None:
        self._problem = problem
        self._rollout = rollout
        self._value = value
        self.has_heuristics = rollout is not None or value is not None
        self.repeats_action = not self.has_heuristics
        self.rolls_out = rollout is not None or value is None
        episode_steps = steps_that_matter(problem.horizon, problem.discount)
        self.depth = min(episode_steps, _MOST_STEPS if value is None else _MOST_STEPS_BEFORE_VALUE)
        self.ignores_rest = value is None and episode_steps > self.depth

    def actions(self, states: Floats, last_actions: Ints, rng: np.random.Generator) -> Ints:
        """Return `[particle]`, the rollout's action in each of `states[particle, dimension]`."""
        if self._rollout is not None:
            actions = rollout_actions(self._rollout, self._problem, states, rng)
            box = self._problem.system.action_box
            return actions if box is None else box.nearest_listed(actions)
        return self._problem.random_actions(states, rng, keep=last_actions if self.repeats_action else None)

    def values(self, models: Ints, states: Floats, steps_taken: int) -> Floats | float:
        """Return `[particle]`, the value of the rest of the episode, or 0 if there is nothing to estimate."""
        steps_left = self._problem.horizon - steps_taken
        if self._value is None or steps_left <= 0 or not len(models):
            return 0.0
        return heuristic_values(self._value, self._problem, models, states, steps_left)
