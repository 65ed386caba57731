"""The interface of every way of acting on a simulator. `planners/learnt/rules/` has the rules themselves.

A rule has to write only `choose`. It decides for a batch of episodes at once, and keeps nothing of them.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.tolerances import LEAST_WEIGHT
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.evidence import log_evidence
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.states import StateRows

# The share that a rule takes of the samples which an agent spends on the evidence of one step. Planning plays
# many episodes, and cannot afford more for each.
_EVIDENCE_EFFORT = 0.05


class EpisodeBatch(NamedTuple):
    """Where some episodes stand when a rule must decide for them."""

    problem: GenerativeProblem  # the models that the rule knows
    beliefs: Floats  # [episode, rule's model]
    rows: StateRows  # [episode, dimension]
    steps_left: float
    memory: Floats  # [episode, `memory_size`]; zeros at first, and then what `choose` last wrote into it
    rng: np.random.Generator


class DecisionRule(ABC):
    """A way of acting on a belief.

    Attributes:
        name: What `Plan.planner_name` calls it.
        models: `[rule's model]`, the indices of the models that its beliefs are over. They may be a few that
            stand for all the problem's.
        nbytes: The size of its tables.
        memory_size: How many numbers it carries from one step of an episode to the next.
    """

    name: str
    models: Ints
    nbytes = 0
    memory_size = 0

    @abstractmethod
    def choose(self, now: EpisodeBatch) -> Actions:
        """Return a legal action for each episode."""

    def likelihoods(
        self,
        problem: GenerativeProblem,
        rows: StateRows,
        actions: Actions,
        next_rows: StateRows,
        rng: np.random.Generator,
    ) -> Floats:
        """Return `[episode, rule's model]`, the likelihood of each episode's step, up to a factor."""
        log_likelihoods = log_evidence(problem, self.models, rows, actions, next_rows, rng, _EVIDENCE_EFFORT)
        return np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))

    def updated_beliefs(
        self,
        problem: GenerativeProblem,
        beliefs: Floats,
        rows: StateRows,
        actions: Actions,
        next_rows: StateRows,
        rng: np.random.Generator,
    ) -> Floats:
        """Return `beliefs[episode, rule's model]` after a step. One that no model allows changes nothing."""
        if len(self.models) == 1:
            return beliefs
        joint = beliefs * self.likelihoods(problem, rows, actions, next_rows, rng)
        totals = joint.sum(axis=1, keepdims=True)
        is_possible = totals > 0
        posteriors = np.maximum(joint / np.where(is_possible, totals, 1), LEAST_WEIGHT)
        return np.where(is_possible, posteriors, beliefs)


def best_legal(problem: GenerativeProblem, rows: StateRows, scores: Floats) -> Ints:
    """Return `[episode]`, the legal action with the highest of `scores[episode, action]`."""
    legal = problem.system.legal(rows, problem.n_actions)
    return np.where(legal, np.nan_to_num(scores), -np.inf).argmax(axis=1)
