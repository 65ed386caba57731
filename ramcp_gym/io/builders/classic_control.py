"""The built-in `set_state` of Gymnasium's classic control tasks.

Each of these functions recovers a task's `state` attribute from an observation of it.
"""

import math
from typing import Any

import numpy as np
from gymnasium.envs import classic_control

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.envs.wrappers import Env, wrappers_of
from ramcp_gym.io.builders.replay import SetState

_ControlEnv = Any  # One of the tasks below, perhaps wrapped. Their attributes have no common type.


def built_in_set_state(env: Env) -> SetState:
    """Return the `set_state` of a classic control task, or of a subclass of one."""
    for task, set_state in _SET_STATE_OF_TASK.items():
        if isinstance(env.unwrapped, task):
            return set_state
    raise ValueError(
        f"{env} has no table P, and is no classic control task or MuJoCo task; "
        "give set_state(env, obs), which puts it in the state that obs shows"
    )


def is_built_in(set_state: SetState) -> bool:
    """Return whether a `set_state` is one of this module's."""
    return set_state in _SET_STATE_OF_TASK.values()


def is_bare_task(env: Env) -> bool:
    """Return whether an environment is exactly a classic control task, with no wrapper or subclass."""
    return type(env) in _SET_STATE_OF_TASK


def is_all_from_gymnasium(env: Env) -> bool:
    """Return whether an environment is a classic control task in none but Gymnasium's own wrappers."""
    packages = {type(wrapper).__module__.partition(".")[0] for wrapper in wrappers_of(env)}
    return is_bare_task(env.unwrapped) and packages <= {"gymnasium"}


def _set_mountain_car(env: _ControlEnv, obs: Floats) -> None:
    env.unwrapped.state = obs.tolist()


def _set_cart_pole(env: _ControlEnv, obs: Floats) -> None:
    env.unwrapped.state = obs.tolist()
    env.unwrapped.steps_beyond_terminated = None


def _set_pendulum(env: _ControlEnv, obs: Floats) -> None:
    """Set the angle and its velocity, from the angle's cosine and sine and that velocity."""
    angle = math.atan2(obs[1], obs[0])
    env.unwrapped.state = (angle, float(obs[2]))


def _set_acrobot(env: _ControlEnv, obs: Floats) -> None:
    """Set both angles and their velocities, from the cosine and sine of each and those velocities."""
    first_angle = math.atan2(obs[1], obs[0])
    second_angle = math.atan2(obs[3], obs[2])
    env.unwrapped.state = np.array([first_angle, second_angle, obs[4], obs[5]])


_SET_STATE_OF_TASK: dict[type, SetState] = {
    classic_control.AcrobotEnv: _set_acrobot,
    classic_control.CartPoleEnv: _set_cart_pole,
    classic_control.Continuous_MountainCarEnv: _set_mountain_car,
    classic_control.MountainCarEnv: _set_mountain_car,
    classic_control.PendulumEnv: _set_pendulum,
}
