"""Putting an environment in a given state, whichever way its task needs.

A simulator's state is an array, though the environment's observations may have another form. They are
flattened on the way out, and a user's `set_state` gets them back in their own form.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ramcp_gym.envs.flattening import Flattening, as_given
from ramcp_gym.envs.wrappers import Env, names_of, wrappers_of
from ramcp_gym.io.builders import classic_control
from ramcp_gym.io.builders.mujoco_state import MujocoSetState, forget_last_solution, is_mujoco
from ramcp_gym.io.builders.replay import EnvAction, EnvObservation, SetState


class Restorer:
    """Restores the states of one task, in any of its models.

    Args:
        env: A private copy of the first model, as `flattened` returns it.
        set_state: The user's function, or None for the built-in one.
        actions: Some actions that the task takes.

    Attributes:
        is_classic: Whether it uses the built-in `set_state` of a classic control task.
        limits: `[dimension]`, the size to which the task clips each number; or None if it clips none.
        is_approximate: Whether steps need only nearly repeat, as MuJoCo's do.

    Raises:
        ValueError: If there is no built-in `set_state` for the task, and none is given.
    """

    def __init__(self, env: Env, set_state: SetState | None, actions: Sequence[EnvAction]) -> None:
        self._is_mujoco = is_mujoco(env)
        self._mujoco = MujocoSetState(env, actions) if self._is_mujoco and set_state is None else None
        self._set_state: SetState = set_state or self._mujoco or classic_control.built_in_set_state(env)
        self._observes_tuples = isinstance(env.observation_space, gym.spaces.Tuple)
        self.is_classic = classic_control.is_built_in(self._set_state)
        self.is_approximate = self._is_mujoco
        self.limits = None
        if self._mujoco is not None and np.isfinite(self._mujoco.limits).any():
            self.limits = self._mujoco.limits

    def restore(self, env: Env, state: NDArray[Any]) -> None:
        """Put a copy of a model in a state."""
        if self._is_mujoco:
            forget_last_solution(env)
        if self._mujoco is not None:
            self._mujoco(env, state)
        elif isinstance(env, Flattening):
            self._set_state(env.env, gym.spaces.unflatten(env.env.observation_space, state))
        else:
            self._set_state(env, tuple(state.tolist()) if self._observes_tuples else state)

    def state_after_step(self, env: Env, obs: EnvObservation) -> EnvObservation:
        """Return the state that a step has just reached. It is the observation, unless that is clipped."""
        if self._mujoco is None or self.limits is None:
            return obs
        return self._mujoco.unclipped(env, obs)

    def can_restore(self, obs: NDArray[Any]) -> bool:
        """Return whether a real observation shows its state, which a clipped one does not."""
        return self.limits is None or bool((np.abs(obs.ravel()) < self.limits).all())

    def advice(self, env: Env) -> str:
        """Return the likely reasons why a step of `env` did not repeat."""
        sentences = []
        if self._mujoco is not None and self._mujoco.left_out:
            sentences.append(f"The observation does not show {', or '.join(self._mujoco.left_out)}")
        sentences.append(
            "set_state must restore all that a step reads, such as counters, flags and what reset draws, "
            "so the observation must show it; and all randomness must come from env.np_random"
        )
        if wrappers := names_of(wrappers_of(as_given(env))):
            sentences.append(
                f"It must also undo what {wrappers} does to the observation, and restore what that remembers"
            )
        if self.is_classic:
            sentences.append("The built-in set_state knows only the bare task, so give your own")
        if self._mujoco is not None:
            sentences.append(
                "The built-in set_state restores only positions and velocities; for more, give your own"
            )
        sentences.append("A simulator whose observations are noisy is out of scope")
        return ". ".join(sentences)
