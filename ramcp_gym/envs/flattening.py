"""Turning observations with several parts, such as a `Dict`, into the arrays that a simulator takes."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import NDArray

from ramcp_gym._utils.abridging import abridged
from ramcp_gym.envs.wrappers import Env


class Flattening(gym.ObservationWrapper[Any, Any, Any]):
    """Flattens observations as `FlattenObservation` does. Having its own class tells it from the user's."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        self.observation_space = gym.spaces.flatten_space(env.observation_space)

    def observation(self, observation: Any) -> Any:
        """Return the observation as one array."""
        return gym.spaces.flatten(self.env.observation_space, observation)


class SpaceParts:
    """The `ObservationParts` of a space that needs flattening."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self._space = space

    def flatten(self, obs: Any, argument: str) -> NDArray[Any]:
        """Return one observation as a state. An error names it as `argument`."""
        try:
            return np.asarray(gym.spaces.flatten(self._space, obs))
        except (AssertionError, IndexError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{argument}: {abridged(obs)} does not fit {self._space}: {error!r}") from None

    def split(self, obs: Any) -> list[Any] | None:
        """Return the observations in a batch, or None if `obs` is a single one."""
        space = self._space
        part = obs
        try:
            # Any one part shows whether there is a batch axis.
            while isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
                key: Any = next(iter(space.keys())) if isinstance(space, gym.spaces.Dict) else 0
                space = space[key]
                part = part[key]
        except (IndexError, KeyError, TypeError):
            return None  # `flatten` will say what is wrong with it.
        if np.ndim(part) == len(space.shape or ()):
            return None
        return list(iterate(batch_space(self._space, len(part)), obs))


def needs_flattening(space: gym.Space[Any]) -> bool:
    """Return whether observations are neither an array nor a tuple of arrays of one shape."""
    parts = space.spaces if isinstance(space, gym.spaces.Tuple) else [space]
    shapes = {part.shape for part in parts}
    return len(shapes) > 1 or None in shapes or any(isinstance(part, gym.spaces.Text) for part in parts)


def flattened(env: Env) -> Env:
    """Return the environment with observations that are arrays, or raise a `ValueError` if there are none."""
    space = env.observation_space
    if not needs_flattening(space):
        return env
    if isinstance(space, gym.spaces.Text) or not space.is_np_flattenable:
        raise ValueError(
            f"observations must be a fixed count of numbers, not a {type(space).__name__} as in {env}"
        )
    return Flattening(env)


def as_given(env: Env) -> Env:
    """Undo `flattened`."""
    return env.env if isinstance(env, Flattening) else env
