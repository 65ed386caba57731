"""Copies of a user's environment: private ones to step, and pickled ones for other processes.

Many of Gymnasium's tasks, MuJoCo's among them, derive from `EzPickle`. That copies and pickles a task by
calling its constructor again, and so loses whatever was set later, such as the constant that makes it one
model and not another. The copies here keep it. If a task holds something that cannot be copied, such as
Box2D's world, they keep all its attributes that are only data.
"""

import copy
import io
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from ramcp_gym.envs.wrappers import HARMLESS, Env, wrappers_of

_EnvOrWrapper = TypeVar("_EnvOrWrapper", bound=Env)

_WINDOW_ATTRIBUTES = ("screen", "clock", "surf")  # in which Gymnasium's own tasks keep their pygame objects


def private_copy(env: Env, in_place_of_limit: Callable[[Env, Env], Env] | None = None) -> Env:
    """Return a copy that draws nothing, less the wrappers that only count, check or draw.

    Args:
        env: The environment, with its wrappers.
        in_place_of_limit: Is called for each `TimeLimit`, with the copy so far and that wrapper. It returns
            the environment to go on with.

    Raises:
        ValueError: If the environment cannot be copied.
    """
    core = env.unwrapped
    windows: dict[int, object] = {id(getattr(core, name)): None for name in _windows_of(core)}
    try:
        copied = _copy_layer(core, windows)
        copied.render_mode = None
        for wrapper in reversed(wrappers_of(env)):
            if type(wrapper) not in HARMLESS:
                layers_below = [*wrappers_of(wrapper.env), core]
                copied = _copy_layer(wrapper, {id(layer): copied for layer in layers_below})
            elif in_place_of_limit is not None and isinstance(wrapper, gym.wrappers.TimeLimit):
                copied = in_place_of_limit(copied, wrapper)
    except Exception as error:
        raise ValueError(
            f"{env} cannot be copied ({error!r}), and planning must not step the original"
        ) from None
    return copied


def _copy_layer(layer: _EnvOrWrapper, replacements: dict[int, object]) -> _EnvOrWrapper:
    """Return a deep copy, in which each object whose id is in `replacements` is replaced.

    It is copied by its attributes, since `EzPickle` would build it anew and lose those that were set later.
    """
    try:
        copied = object.__new__(type(layer))
        replacements[id(layer)] = copied
        vars(copied).update(copy.deepcopy(vars(layer), replacements))
    except TypeError:  # It holds a physics engine. So it is built anew, and gets its plain settings back.
        copied = copy.deepcopy(layer)
        vars(copied).update(_plain_settings(layer))
    return copied


def _windows_of(core: Env) -> list[str]:
    """Return the names of the attributes that may hold an open window, which cannot be copied."""
    names = [name for name in _WINDOW_ATTRIBUTES if "pygame" in str(type(getattr(core, name, None)))]
    return [*names, "mujoco_renderer"] if getattr(core, "mujoco_renderer", None) is not None else names


def _plain_settings(layer: Env) -> dict[str, object]:
    """Return copies of the attributes that are only data, and so cannot point back into the original."""
    return {name: copy.deepcopy(value) for name, value in vars(layer).items() if _is_data(value)}


def _is_data(value: object) -> bool:
    if isinstance(value, dict):
        return all(map(_is_data, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    if isinstance(value, np.ndarray):
        return value.dtype != object
    return isinstance(value, int | float | str | np.generic) or type(value).__name__ in ("MjModel", "MjData")


class HoldsEnvironment:
    """A base for an object with an attribute `env`, which keeps its settings when the object is pickled."""

    env: Env

    def __getstate__(self) -> object:
        if not isinstance(self.env.unwrapped, EzPickle):
            return vars(self)
        try:
            return _WholeTaskPickler.dumps(vars(self))
        except (TypeError, pickle.PicklingError):  # It holds a physics engine that cannot be pickled.
            return _RebuiltTaskPickler.dumps(vars(self))

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)


class _WholeTaskPickler(cloudpickle.CloudPickler):  # type: ignore[misc]
    """Pickles a task that derives from `EzPickle` by its attributes, less its windows."""

    @classmethod
    def dumps(cls, value: object) -> bytes:
        file = io.BytesIO()
        cls(file).dump(value)
        return file.getvalue()

    def reducer_override(self, value: object) -> object:
        if isinstance(value, gym.Env) and isinstance(value, EzPickle):
            return self._reduce_task(value)
        return super().reducer_override(value)

    def _reduce_task(self, task: Env) -> object:
        attributes = dict(vars(task))
        for name in _windows_of(task):
            attributes[name] = None
            attributes["render_mode"] = None
        return _blank_task, (type(task),), attributes, None, None, _set_attributes


class _RebuiltTaskPickler(_WholeTaskPickler):
    """Pickles such a task as `EzPickle` does, and then gives it its plain settings back."""

    def _reduce_task(self, task: Env) -> object:
        return (
            _rebuilt_task,
            (type(task), task.__getstate__()),
            _plain_settings(task),
            None,
            None,
            _set_attributes,
        )


def _blank_task(kind: type[Env]) -> Env:
    return object.__new__(kind)


def _rebuilt_task(kind: type[Env], state: object) -> Env:
    task: Any = _blank_task(kind)
    task.__setstate__(state)
    return task


def _set_attributes(task: Env, attributes: dict[str, object]) -> None:
    vars(task).update(attributes)
