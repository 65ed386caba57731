"""Searching a tree before every decision."""

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners.particle import ParticleSearch
from ramcp_gym.risk import Expectation
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch


class ParticleSearchRule(DecisionRule):
    """Runs a risk-neutral `ParticleSearch` for every decision."""

    name = "ParticleSearch"

    def __init__(self, models: Ints, search: ParticleSearch) -> None:
        self.models = models
        self._search = search

    def choose(self, now: EpisodeBatch) -> Ints:
        """Return the first action of a search from each state and belief."""
        actions = np.empty(len(now.rows), np.int64)
        for episode, (belief, row) in enumerate(zip(now.beliefs, now.rows, strict=True)):
            over_all_models = np.bincount(self.models, belief, now.problem.n_models).astype(float)
            rest = now.problem.from_here(row, over_all_models, now.steps_left)
            plan = self._search.search(rest, Expectation(), new_seed(now.rng))
            actions[episode] = plan.policy.first_step(row).argmax()
        return actions
