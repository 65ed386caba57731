"""What agents, evaluation and planners may ask of a problem, whether tables or a simulator give it.

A state passes through two forms on its way in. `state_of` checks an observation, and gives it the form that
histories hold. `follow` turns that into the state that policies and beliefs take, which on a problem that is
not plain also holds the step and the evidence. A *path* is a history in that second form.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Sized
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils import checks
from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym.belief import Belief, Posterior, State
from ramcp_gym.problem.names import Names

# An action as a user gives it: an index, a name, or what their environment's `step` takes.
Action = Any

# An action as histories hold it: an index or, if actions are continuous, a flat array.
HeldAction = Any

# For each parameter's name, its value in each model, `[model]`. The values are numbers, or else text.
Parameters = Mapping[str, NDArray[Any]]

# Actions that agree to this share are the same, which allows for a round trip through 32-bit floats.
_SAME_ACTION = 1e-6


class DecisionProblem(ABC):
    """Models of one decision process, with a prior, a start and a horizon. It is immutable.

    Attributes:
        model_names: The name of each model.
        action_names: The name of each action.
        prior: The probability of each model, `[model]`.
        start: On tables, the probability of each first state. On a simulator, the first state or its sampler.
        horizon: The number of steps in an episode, or `math.inf`.
        discount: The reward of step `t`, from 0, counts `discount ** t`.
        observe_rewards: Whether rewards are evidence about the model.
        action_values: What the user's environment takes for each action. It is empty if that is the index.
        in_costs: Whether the problem's source gave costs, whose negatives the rewards are.
        drawn_from: The continuous prior that the models stand for, or None.
    """

    model_names: Names
    action_names: Names
    prior: Floats
    start: Any
    horizon: float
    discount: float
    observe_rewards: bool
    action_values: tuple[Action, ...] = ()
    in_costs: bool = False
    drawn_from: Any

    @property
    def n_models(self) -> int:
        """The number of models."""
        return len(self.model_names)

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return len(self.action_names)

    @property
    def has_continuous_actions(self) -> bool:
        """Whether an action is any point of a box. `n_actions` then counts a few that are listed."""
        return False

    @property
    def endless(self) -> bool:
        """Whether the horizon is infinite."""
        return self.horizon == math.inf

    @property
    @abstractmethod
    def dimensions(self) -> int | None:
        """How many numbers an observation has, or None if it is an index."""

    @property
    @abstractmethod
    def tables(self) -> DecisionProblem | None:
        """The problem itself if it lists its transitions, and None if a simulator gives them."""

    @property
    @abstractmethod
    def outcome_names(self) -> Names:
        """The names of the amounts that a step brings beside its reward."""

    @property
    @abstractmethod
    def parameters(self) -> Parameters:
        """Each model's value of each parameter, by name. It is empty unless the parameters had names."""

    @property
    def seen(self) -> DecisionProblem:
        """The mixed-observability form: the same problem, with the states that policies take."""
        return self

    @abstractmethod
    def state_of(self, obs: Any, argument: str = "obs") -> State:
        """Return an observation in the form that histories hold.

        Args:
            obs: What an environment returned, or a state's name.
            argument: What an error calls it.

        Raises:
            ValueError: If it is no observation of this problem.
        """

    @abstractmethod
    def follow(self, state: State, action: HeldAction | None, observed: State, reward: float | None) -> State:
        """Return the next state as policies and beliefs take it.

        Args:
            state: What the last call returned, or None at the start of an episode.
            action: The action taken, as `action_of` gives it, or None at the start.
            observed: What `state_of` made of the observation.
            reward: The step's reward if rewards are evidence, and otherwise None.
        """

    @abstractmethod
    def name_of(self, state: State) -> str:
        """Return what a message calls a state.

        Args:
            state: A state as policies take it.
        """

    @abstractmethod
    def is_terminal(self, state: State) -> bool:
        """Return whether a state is known to end the episode.

        Args:
            state: A state as policies take it.
        """

    @abstractmethod
    def legal(self, state: State) -> Flags:
        """Return which actions are allowed in a state, `[action]`.

        Args:
            state: A state as policies take it.
        """

    @abstractmethod
    def log_evidence(
        self, state: State, action: HeldAction, next_state: State, rng: np.random.Generator
    ) -> Floats:
        """Return the log-likelihood of a step under each model, up to a constant, `[model]`.

        Args:
            state: The state before the step.
            action: The action taken, as `action_of` gives it.
            next_state: The state after the step.
            rng: For a simulator whose likelihood must be estimated by sampling.
        """

    @abstractmethod
    def replace(self, *, horizon: float | None = None, prior: Any = None, start: Any = None) -> Self:
        """Return the same models with other settings. What is left out stays as it is.

        Args:
            horizon: The number of steps.
            prior: A probability for each model.
            start: Where an episode starts.
        """

    @abstractmethod
    def redraw(self, n_models: int | None = None, seed: int | None = None) -> DecisionProblem:
        """Return the problem with fresh, equally likely models from its continuous prior.

        Args:
            n_models: How many to draw. By default, as many as there are.
            seed: Makes the draws repeatable.

        Raises:
            ValueError: If the problem has no continuous prior.
        """

    @abstractmethod
    def from_here(self, state: State, prior: Floats, steps_left: float) -> DecisionProblem:
        """Return the rest of an episode as a problem of its own.

        Args:
            state: The present state, as policies take it.
            prior: The present belief over the models.
            steps_left: The horizon of the rest.
        """

    @abstractmethod
    def continuous_posterior(self, rng: np.random.Generator) -> Posterior | None:
        """Return a new episode's posterior of `drawn_from`, or None if there is none to track.

        Args:
            rng: For drawing models from that posterior.
        """

    def posterior(self, rng: np.random.Generator) -> Belief:
        """Return a new episode's belief over the listed models.

        Args:
            rng: For a simulator whose likelihood must be estimated by sampling.
        """
        return Belief(self, rng)

    def path_of(self, history: Sequence[Any], rewards: Sequence[float] | None = None) -> tuple[State, ...]:
        """Return `(s0, a0, ..., st)` as policies take it.

        Args:
            history: Observations and actions in turn, from the start. An action is an index or a name.
            rewards: The reward of each step, which is needed only where rewards are evidence.

        Raises:
            ValueError: If an entry is unknown, or the lengths do not fit.
        """
        if isinstance(history, str) or not isinstance(history, Sized) or len(history) % 2 == 0:
            raise ValueError(f"history must be (s0, a0, s1, ..., st), ending in a state, not {history!r}")
        n_steps = len(history) // 2
        if rewards is not None and len(rewards) != n_steps:
            raise ValueError(f"rewards must have one number for each of the history's {n_steps} steps")
        path = [self.follow(None, None, self.state_of(history[0], "history[0]"), None)]
        for step in range(n_steps):
            position = 2 * step + 1
            observed = self.state_of(history[position + 1], f"history[{position + 1}]")
            # Histories hold indices, so here an integer is never taken for one of `action_values`.
            is_index = isinstance(history[position], Integral) and not self.has_continuous_actions
            find = self.action_names.find if is_index else self.action_of
            action = find(history[position], f"history[{position}]")
            reward = self.checked_reward(None if rewards is None else rewards[step])
            path += [action, self.follow(path[-1], action, observed, reward)]
        return tuple(path)

    def checked_reward(self, reward: Any) -> float | None:
        """Return a step's reward as a float if rewards are evidence, and otherwise None.

        Args:
            reward: What the user passed.

        Raises:
            ValueError: If rewards are evidence, and this one is missing or is not one finite number.
        """
        if not self.observe_rewards:
            return None
        if reward is None:
            raise ValueError(
                "this problem's rewards are evidence, so give each step's, as in act(obs, reward=r)"
            )
        return float(checks.finite_vector(np.ravel(reward), "reward", 1, "step")[0])

    def action_of(self, action: Action, argument: str) -> HeldAction:
        """Return an action in the form that histories hold, which is its index unless it is continuous.

        Args:
            action: Anything that `action_index` takes, or a point if actions are continuous.
            argument: What an error calls it.

        Raises:
            ValueError: If it is none of the actions.
        """
        return self.action_index(action, argument)

    def name_of_action(self, action: HeldAction) -> str:
        """Return what a message calls an action.

        Args:
            action: An action as histories hold it.
        """
        return self.action_names[action]

    def action_index(self, action: Action, argument: str) -> int:
        """Return the index of an action.

        Args:
            action: A name, one of `action_values`, or an index where that cannot be taken for such a value.
            argument: What an error calls it.

        Raises:
            ValueError: If it is none of the actions.
        """
        values = self.action_values
        if not values or isinstance(action, str):
            return self.action_names.find(action, argument)
        can_only_be_an_index = isinstance(action, Integral) and not isinstance(values[0], Integral)
        if can_only_be_an_index:
            return self.action_names.find(action, argument)
        for index, value in enumerate(values):
            if _is_same_action(action, value):
                return index
        raise ValueError(
            f"{argument}: {abridged(action)} is none of the actions {self.action_names.sample()}"
        )

    def action_value(self, index: HeldAction) -> Action:
        """Return what the user's environment takes for an action. It is a copy, which the caller may change.

        Args:
            index: The action, as histories hold it.
        """
        if self.action_values:
            return copy.deepcopy(self.action_values[index])
        return index

    def allowed_action(self, state: State, action: Action, argument: str) -> HeldAction:
        """Return `action_of` an action that is allowed in a state. In a terminal state, any is.

        Args:
            state: A state as policies take it.
            action: Anything that `action_of` takes.
            argument: What an error calls the action.

        Raises:
            ValueError: If the action is unknown, or is not allowed there.
        """
        if self.has_continuous_actions:
            return self.action_of(action, argument)
        index = self.action_index(action, argument)
        if not self.legal(state)[index] and not self.is_terminal(state):
            name = self.action_names[index]
            raise ValueError(f"{argument}: action {name} is not allowed in state {self.name_of(state)}")
        return index

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Gymnasium copies an environment's arguments, and an immutable one needs no copy.


def _is_same_action(action: Action, value: Action) -> bool:
    """Return whether `action` equals `value`, which is a number, an array, or a mapping or tuple of those."""
    if isinstance(value, Mapping):
        if not isinstance(action, Mapping):
            return False
        return all(_is_same_action(action.get(key), part) for key, part in value.items())
    if isinstance(value, tuple):
        if not np.iterable(action) or len(list(action)) != len(value):
            return False
        return all(map(_is_same_action, action, value))
    if np.size(action) != np.size(value):
        return False
    return np.allclose(np.ravel(action), np.ravel(value), rtol=_SAME_ACTION, atol=0)


def as_problem(given: object) -> DecisionProblem:
    """Return `given` if it is a problem, or the problem of a `Simulator`."""
    # Environments lie in a higher layer, so a `Simulator` is recognised by its attributes.
    inner = getattr(getattr(given, "unwrapped", None), "problem", None)
    if isinstance(inner, DecisionProblem) and inner.tables is None:
        return inner
    if not isinstance(given, DecisionProblem):
        raise WrongKindError(f"problem must be a Problem (such as env.unwrapped.problem), not {brief(given)}")
    return given
