"""How many of an agent's steps a time limit allows.

A `TimeLimit` counts the steps that reach it. A wrapper outside it that repeats each action, or that steps
during `reset`, uses them up sooner.
"""

import copy
import math
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ramcp_gym.envs.copies import private_copy
from ramcp_gym.envs.wrappers import HARMLESS, Env, names_of, step_limit, wrappers_of

_COUNTED_EPISODES = 4
_COUNTED_STEPS = 8  # of each
_ONE_FOR_ONE = (gym.Wrapper, gym.ActionWrapper, gym.ObservationWrapper, gym.RewardWrapper)


class EpisodeLimit(NamedTuple):
    steps: int | None  # the agent's; None if there is no time limit
    doubt: str | None = None  # why that is not exact


def episode_limit(env: Env) -> EpisodeLimit:
    """Return the length of an episode that runs to its time limit, as seen from outside all wrappers."""
    suspects = [
        wrapper for wrapper in wrappers_of(env) if step_limit(wrapper.env) and _may_take_more_steps(wrapper)
    ]
    if not suspects:
        return EpisodeLimit(step_limit(env))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            counters = _count_steps(env)
        limits = [counter.episode_limit(names_of(suspects)) for counter in counters]
    except Exception:  # an environment that is only evaluated in need not allow copies
        return EpisodeLimit(step_limit(env))
    return min(limits, key=lambda limit: limit.steps or 0)


def _may_take_more_steps(wrapper: Env) -> bool:
    if type(wrapper) in HARMLESS:
        return False
    return not all(
        any(getattr(type(wrapper), method) is getattr(base, method) for base in _ONE_FOR_ONE)
        for method in ("step", "reset")
    )


class _Counter(gym.Wrapper[Any, Any, Any, Any]):
    """Stands in for a `TimeLimit`, and counts the steps that reach it."""

    def __init__(self, env: Env, limit: int) -> None:
        super().__init__(env)
        self.limit = limit
        self.count = 0
        self.per_reset: list[int] = []
        self.per_step: list[int] = []

    def reset(self, **options: Any) -> Any:
        self.count = 0
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        self.count += 1
        return self.env.step(action)

    def episode_limit(self, wrappers: str) -> EpisodeLimit:
        """Return the limit in outer steps. `wrappers` names those that may be the cause of a doubt."""
        available = self.limit - float(np.mean(self.per_reset))
        per_step = float(np.mean(self.per_step or [1]))
        steps = max(math.ceil(available / per_step), 1)
        if len(set(self.per_reset)) > 1 or len(set(self.per_step)) > 1:
            doubt = f"the wrapper {wrappers} uses up the time limit of {self.limit} at a varying rate"
            return EpisodeLimit(steps, doubt)
        if available % per_step:
            doubt = f"the time limit of {self.limit} cuts the last step of the wrapper {wrappers} short"
            return EpisodeLimit(steps, doubt)
        return EpisodeLimit(steps)


def _count_steps(env: Env) -> list[_Counter]:
    """Play a few random steps in a copy, and return the counters that took the place of its time limits."""
    counters: list[_Counter] = []

    def counted(inner: Env, time_limit: Env) -> Env:
        counters.append(_Counter(inner, step_limit(time_limit) or 0))
        return counters[-1]

    played = private_copy(env, counted)
    actions = copy.deepcopy(env.action_space)
    actions.seed(0)
    for episode in range(_COUNTED_EPISODES):
        played.reset(seed=episode)
        for counter in counters:
            counter.per_reset.append(counter.count)
        for _ in range(_COUNTED_STEPS):
            for counter in counters:
                counter.count = 0
            _, _, terminated, truncated, _ = played.step(actions.sample())
            if terminated or truncated:
                break  # an ending may have stopped the repeats early
            for counter in counters:
                counter.per_step.append(counter.count)
    return counters
