"""Private copies of a user's environment, which can be stepped without disturbing the original."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym

from ramcp_gym.envs.wrappers import HARMLESS, Env, wrappers_of

_Layer = TypeVar("_Layer", bound=Env)


def private_copy(env: Env, in_place_of_limit: Callable[[Env, Env], Env] | None = None) -> Env:
    """Return a copy that draws nothing, less the wrappers that only count, check or draw.

    Args:
        in_place_of_limit: Called for each `TimeLimit` with the copy so far and that wrapper. It returns
            the environment to go on with.
    """
    inner = env.unwrapped
    windows: dict[int, Any] = {
        id(getattr(inner, name)): None
        for name in ("screen", "clock", "surf")
        if "pygame" in str(type(getattr(inner, name, None)))
    }
    try:
        result = _copied(inner, windows)
        result.render_mode = None
        for wrapper in reversed(wrappers_of(env)):
            if type(wrapper) not in HARMLESS:
                below = [*wrappers_of(wrapper.env), inner]
                result = _copied(wrapper, {id(layer): result for layer in below})
            elif in_place_of_limit is not None and isinstance(wrapper, gym.wrappers.TimeLimit):
                result = in_place_of_limit(result, wrapper)
    except Exception as error:
        raise ValueError(
            f"{env} cannot be copied ({error!r}), and planning must not step the original"
        ) from None
    return result


def _copied(layer: _Layer, memo: dict[int, Any]) -> _Layer:
    """Copy by attributes, since `EzPickle` would build it anew, and lose those that were set afterwards."""
    try:
        other = memo[id(layer)] = object.__new__(type(layer))
        vars(other).update(copy.deepcopy(vars(layer), memo))
    except TypeError:  # it holds a physics engine
        other = copy.deepcopy(layer)
        vars(other).update(
            {name: value for name, value in vars(layer).items() if isinstance(value, int | float | str)}
        )
    return other
