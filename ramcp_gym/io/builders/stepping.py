"""The step function of a `Simulator` whose models are Gymnasium environments.

A planner asks for steps from states in any order, whereas an environment only goes forwards. So each model
keeps a private copy of its environment, and `set_state` puts that in the wanted state before every step.
`replay.py` checks beforehand that doing so gives the steps of real episodes.
"""

import copy
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, Self, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.messages import warn
from ramcp_gym._utils.random import new_seed
from ramcp_gym.envs.copies import HoldsEnvironment, private_copy
from ramcp_gym.envs.flattening import as_given, flattened
from ramcp_gym.envs.time_limits import episode_limit
from ramcp_gym.envs.wrappers import Env, single_env, step_limit
from ramcp_gym.io.builders import classic_control
from ramcp_gym.io.builders.alike import are_all_alike, stray_attribute
from ramcp_gym.io.builders.replay import (
    RESET_SEED,
    EnvAction,
    EnvObservation,
    ReplayCheck,
    ReplayEffort,
    SetState,
)
from ramcp_gym.io.builders.restoring import Restorer

ModelParameter = Any  # Whatever the user's function takes to make a model: its theta.

# Checks take time, and a fault in `set_state` is mostly common to all models. So the first model is checked
# thoroughly, some more are checked lightly, and the rest not at all.
_N_CHECKED_MODELS = 16
_MAX_STEPS_BETWEEN_RESETS = 1_000  # More would save a few resets, but make each check longer.
_N_TRIED_POINTS = 30
_FIRST_CHECK = ReplayEffort(full_episode_steps=200, n_short_episodes=25, longest_run=10_000)
_LATER_CHECK = ReplayEffort(full_episode_steps=40, n_short_episodes=5, longest_run=_MAX_STEPS_BETWEEN_RESETS)

_LOCK = threading.RLock()  # A problem may be shared between threads, and its copies change as they step.

_StepResult = tuple[EnvObservation, SupportsFloat, bool, dict[str, Any]]


class EnvironmentCopy(HoldsEnvironment):
    """A private copy of one model's environment, which is reset as often as in real use.

    What `set_state` leaves alone, such as a count of steps or a flag that the episode is over, then keeps
    to the values that it was checked with.

    Attributes:
        env: The copy, whose observations are arrays.
        needs_resets: False if `set_state` is known to restore everything.
    """

    def __init__(self, env: Env, horizon: float) -> None:
        self.env = flattened(private_copy(env))
        self.needs_resets = True
        self._unwrapped = self.env.unwrapped
        # The last step of an episode is left out, since an environment may end that by its own count.
        self._max_steps = int(min(horizon - 1, _MAX_STEPS_BETWEEN_RESETS))
        self._steps_since_reset = 0
        self.reset()

    def reset(self, seed: int = RESET_SEED) -> EnvObservation:
        """Begin an episode, and return its first observation."""
        self._steps_since_reset = 0
        return self.env.reset(seed=seed)[0]

    def step(
        self, restorer: Restorer, state: NDArray[Any], action: EnvAction, rng: np.random.Generator
    ) -> _StepResult:
        """Return the next state, the reward, `terminated` and `info`, for one step that draws from `rng`."""
        restorer.restore(self.env, state)
        self._unwrapped.np_random = rng
        obs, reward, terminated, truncated, info = self.env.step(action)
        obs = restorer.state_after_step(self.env, obs)
        self._steps_since_reset += 1
        if self.needs_resets and (terminated or truncated or self._steps_since_reset >= self._max_steps):
            obs = copy.deepcopy(obs)  # The reset may write into the same array.
            self.reset()
        return obs, reward, terminated, info

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Every step sets its state first, so the copies of a simulator can share it.


class EnvironmentStepper:
    """The step function of a `Simulator` whose models are environments.

    `Simulator` calls `prepare` once for each model, and passes the result to every step of that model.

    Args:
        make: A function from a model's parameter to its environment.
        first: The first model's environment.
        actions: The value that the environments take for each action, or None for any point of their `Box`.
        set_state: A function that puts an environment in the state that an observation shows, or None for
            the built-in one.
        horizon: The number of steps in an episode.
        is_time_limit: Whether the horizon is the first environment's time limit, which all must then share.
        outcomes: The keys of each step's `info` that are outcomes.

    Attributes:
        restorer: What puts the copies in a state.
    """

    def __init__(
        self,
        make: Callable[[ModelParameter], object],
        first: Env,
        actions: list[EnvAction] | None,
        set_state: SetState | None,
        horizon: float,
        is_time_limit: bool,
        outcomes: Sequence[str],
    ) -> None:
        self._outcomes = outcomes
        self._make = make
        self._actions = actions
        self._action_type = first.action_space.dtype
        self._tried_actions = _some_points(first.action_space) if actions is None else actions
        self._horizon = horizon
        self._shared_step_limit = step_limit(first) if is_time_limit else None
        self._first = EnvironmentCopy(first, horizon)
        self.restorer = Restorer(self._first.env, set_state, self._tried_actions)
        self._n_prepared = 0
        self._warned_topics: set[str] = set()

    def __call__(
        self, model: EnvironmentCopy, state: NDArray[Any], action: EnvAction, rng: np.random.Generator
    ) -> _StepResult | tuple[EnvObservation, SupportsFloat, bool]:
        """Return the next observation, the reward, `terminated` and any outcomes, for one step."""
        value = np.asarray(action, self._action_type) if self._actions is None else self._actions[action]
        with _LOCK:
            obs, reward, terminated, info = model.step(self.restorer, state, value, rng)
        if not self._outcomes:
            return obs, reward, terminated
        for name in self._outcomes:
            if name not in info:
                raise ValueError(f"outcomes: a step's info has no {name!r}, but only {list(info)}")
        return obs, reward, terminated, {name: info[name] for name in self._outcomes}

    @property
    def environment(self) -> Env:
        """The copy of the first model, with whose wrappers `evaluate` compares those that it is given."""
        return as_given(self._first.env)

    def start(self, rng: np.random.Generator) -> NDArray[Any]:
        """Draw a first observation. All models share the start of the first."""
        with _LOCK:
            return np.array(self._first.reset(new_seed(rng)))

    def prepare(self, theta: ModelParameter) -> EnvironmentCopy:
        """Return a copy of a model's environment. The first few models are checked in full."""
        name = f"the model {abridged(theta)}"
        env = single_env(self._make(theta), name)
        has_same_shape = flattened(env).observation_space.shape == self._first.env.observation_space.shape
        if not has_same_shape or not all(map(env.action_space.contains, self._tried_actions)):
            raise ValueError(f"{name} has other observations or actions than the first")
        if self._shared_step_limit is not None and not self._has_shared_time_limit(env):
            raise ValueError(f"{name} has another time limit than the first; give horizon")

        model = EnvironmentCopy(env, self._horizon)
        self._n_prepared += 1
        if self._n_prepared <= _N_CHECKED_MODELS:
            if attribute := stray_attribute(env):
                self._warn_once(
                    "alike",
                    f"{name} has {attribute} set on a wrapper, where the task does not read it; "
                    f"set env.unwrapped.{attribute}",
                )
            self._check_by_replay(model, name)
        return model

    def warn_if_alike(self, models: list[EnvironmentCopy]) -> None:
        """Warn if all the models behave the same, unless a likely cause has been named already."""
        if "alike" in self._warned_topics:
            return
        if are_all_alike([model.env for model in models], self._tried_actions, self._horizon):
            warn(
                f"all {len(models)} models behave the same; make a new environment for each, "
                "and set its parameters on env.unwrapped, under the names that its step reads"
            )
        for model in models:
            model.reset()

    def with_only(self, action: EnvAction) -> Self:
        """Return the same step function with `action` as its only one."""
        other = copy.copy(self)
        other._actions = [action]
        return other

    def _has_shared_time_limit(self, env: Env) -> bool:
        """Return whether an environment's episodes are cut where those of the first one are."""
        if step_limit(env) != self._shared_step_limit:
            return False
        if self._n_prepared >= _N_CHECKED_MODELS:
            return True
        limit = episode_limit(env)  # This also allows for wrappers that take several steps at a time.
        return limit.steps == self._horizon or limit.doubt is not None

    def _check_by_replay(self, model: EnvironmentCopy, name: str) -> None:
        """Refuse a model whose steps do not repeat after `set_state`, and warn of what planning ignores."""
        starts_like_first = np.array_equal(model.reset(), self._first.reset())
        effort = _FIRST_CHECK if self._n_prepared == 1 else _LATER_CHECK
        if classic_control.is_all_from_gymnasium(model.env):
            effort = effort._replace(longest_run=0)  # It hides no counter for a long run to find.
        if self.restorer.is_classic and classic_control.is_bare_task(model.env):
            model.needs_resets = False
        replay = ReplayCheck(model.env, name, self.restorer, self._horizon)
        truncated_after = replay.run(self._tried_actions, effort)

        if not starts_like_first:
            self._warn_once(
                "start", f"{name} starts elsewhere than the first, but all models share the first one's start"
            )
        if truncated_after is not None and self._horizon < math.inf:
            self._warn_once(
                "truncation",
                f"{name} cuts its own episode after {truncated_after} steps, which planning ignores; "
                "give horizon, of no more than that",
            )
        model.reset()

    def _warn_once(self, topic: str, message: str) -> None:
        """Warn, unless another model has given a warning on the same topic."""
        if topic not in self._warned_topics:
            self._warned_topics.add(topic)
            warn(message)


def _some_points(space: gym.Space[Any]) -> list[EnvAction]:
    """Return points of a `Box` with which to try a task: its two corners, and some drawn at random."""
    box: Any = copy.deepcopy(space)
    box.seed(0)
    return [box.low, box.high, *(box.sample() for _ in range(_N_TRIED_POINTS))]
