"""What every policy can do, whatever it is made of."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.belief import State
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.interface import HeldAction


class ActionDistribution(NamedTuple):
    """Some actions, as histories hold them, and the probability of each."""

    actions: Sequence[HeldAction]
    probabilities: Floats  # [action]


class Policy(ABC):
    """A complete policy for the rest of an episode. It may depend on the history, and may be randomised.

    A policy is immutable. It says what to do now, and `after` gives the policy that is left once a step has
    been taken. Its states are those of `problem.seen`; `Plan.action_probabilities` takes a user's instead.

    Attributes:
        problem: The problem, in mixed-observability form, under whose models it is valued.
        steps: The number of steps that are left.
    """

    problem: Any
    steps: float

    @abstractmethod
    def first_step(self, state: State) -> Floats:
        """Return the weight of each action, in an episode that goes on. They need not sum to 1.

        Args:
            state: The present state.
        """

    @abstractmethod
    def after(self, state: State, action: int, next_state: State) -> Policy:
        """Return the policy for the rest of the episode, once a step has been taken.

        Args:
            state: The state before the step.
            action: The index of the action taken, which need not be one that the policy would take.
            next_state: The state after the step.
        """

    @abstractmethod
    def under(self, problem: TabularProblem) -> Policy:
        """Return a policy that makes the same choices, but is valued by other models or rewards.

        Args:
            problem: A problem over the same states and actions.

        Raises:
            ValueError: If it does not show and hide the same things.
        """

    @abstractmethod
    def evaluate(self, start: Floats) -> tuple[Floats, Floats]:
        """Return the expected return on each model, and its standard error, which is 0 if it is exact.

        Args:
            start: The probability of each first state.
        """

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the policy holds once it has been evaluated."""

    @property
    def draws(self) -> bool:
        """Whether the policy may be randomised. A mixture with a single entry in `weights` is not."""
        return len(getattr(self, "weights", ())) != 1

    @property
    def stage(self) -> int:
        """The index of its first step in a table by stage: the steps left, or 1 on a stationary problem."""
        return 1 if self.problem.stationary else int(self.steps)

    def action_probabilities(self, state: State) -> Floats:
        """Return the probability of each action now. Once the episode is over, all allowed ones are alike.

        Args:
            state: The present state.
        """
        if self.steps > 0 and not self.problem.is_terminal(state):
            weights = self.first_step(state)
        else:
            weights = self.problem.legal(state).astype(float)
            if not weights.any():
                weights = np.ones(self.problem.n_actions)
        return weights / weights.sum()

    def action_distribution(self, state: State) -> ActionDistribution:
        """Return the actions that it may take now, with their probabilities. They may be continuous.

        Args:
            state: The present state.
        """
        return ActionDistribution(range(self.problem.n_actions), self.action_probabilities(state))

    def along(self, history: Sequence[State]) -> Policy:
        """Return the policy that is left after several steps.

        Args:
            history: `(s0, a0, s1, ..., st)`, as `problem.path_of` gives it.
        """
        policy = self
        for position in range(0, len(history) - 1, 2):
            state, action, next_state = history[position : position + 3]
            policy = policy.after(state, action, next_state)
        return policy

    def starting(self, rest: TabularProblem) -> Policy:
        """Return the same policy, ready to be evaluated from the start of `rest`.

        That matters only with a hidden state or switching, where `rest` knows the present beliefs.

        Args:
            rest: The rest of the policy's episode, as a problem.
        """
        return self

    def model_values(self, start: Floats) -> Floats:
        """Return the expected return on each model.

        Args:
            start: The probability of each first state.
        """
        values, _ = self.evaluate(start)
        return values

    def __deepcopy__(self, memo: object) -> Policy:
        return self  # It is immutable, so the copies of an agent can share it.
