"""Noticing that a parameter never reached the environments, which leaves copies of one model."""

import inspect
import pickle
from collections.abc import Sequence
from types import CodeType
from typing import Any

import gymnasium as gym
import numpy as np

from ramcp_gym.envs.wrappers import Env, layers, wrappers_of
from ramcp_gym.io.builders.replay import RESET_SEED, Effort, play

_ADDED_BY_MAKE = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
_COMPARED_PLAY = Effort(long_play=40, short_episodes=3, longest_run=0)


def stray_attribute(env: Env) -> str | None:
    """Return the name of an attribute of the task that has another value on a wrapper from `gym.make`."""
    for wrapper in wrappers_of(env):
        if type(wrapper) not in _ADDED_BY_MAKE:
            continue
        own_names = _names_in_methods(type(wrapper), with_constructor=True)
        for name, value in vars(wrapper).items():
            if name.startswith("_") or name in own_names or name == "env" or not hasattr(env.unwrapped, name):
                continue
            if _pickled(value) != _pickled(getattr(env.unwrapped, name)):
                return name
    return None


def are_all_alike(envs: Sequence[Env], actions: Sequence[Any], horizon: float) -> bool:
    """Return whether these private copies agree both in their attributes and in some random episodes.

    The episodes alone would miss a difference that shows only in a rare state. The attributes alone would
    miss one that is kept elsewhere.
    """
    first, *others = envs
    attributes = _attributes_in_use(first)
    if not others or attributes is None or any(_attributes_in_use(env) != attributes for env in others):
        return False
    outcomes = [step.outcome for step in play(first, actions, horizon, _COMPARED_PLAY)]
    return all(
        np.array_equal(outcomes, [step.outcome for step in play(env, actions, horizon, _COMPARED_PLAY)])
        for env in others
    )


def _attributes_in_use(env: Env) -> list[tuple[type, dict[str, bytes | None]]] | None:
    """Return each layer's class and pickled attributes after a reset; or None if one cannot be pickled.

    An attribute that no method but the constructor names is left out. It is misspelt, or was set too late.
    """
    env.reset(seed=RESET_SEED)
    used = set[str]().union(
        *(_names_in_methods(type(layer), with_constructor=False) for layer in layers(env))
    )
    used -= {"env", "spec", "observation_space", "action_space"}
    found = [
        (type(layer), {name: _pickled(value) for name, value in vars(layer).items() if name in used})
        for layer in layers(env)
    ]
    if any(None in attributes.values() for _, attributes in found):
        return None
    return list(found)


def _names_in_methods(kind: type, with_constructor: bool) -> set[str]:
    """Return every name and string in the code of a class and its bases."""
    names: set[str] = set()
    for base in kind.__mro__:
        for name, member in vars(base).items():
            function = inspect.unwrap(member.fget if isinstance(member, property) and member.fget else member)
            if inspect.isfunction(function) and (with_constructor or name != "__init__"):
                names |= _names_in(function.__code__)
    return names


def _names_in(code: CodeType) -> set[str]:
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
        elif isinstance(constant, str):
            names.add(constant)
    return names


def _pickled(value: object) -> bytes | None:
    try:
        return pickle.dumps(value)
    except Exception:  # a user's object may raise anything
        return None
