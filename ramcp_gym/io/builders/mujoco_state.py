"""The built-in `set_state` of MuJoCo tasks, which is found by watching the task.

MuJoCo's state is the position and the velocity of each joint. A task's observation shows them in its own
order, and not always as they are. So some steps are played, and each coordinate is looked for among the
observation's numbers. It may be there

- as it is, or plus a constant;
- as a sine and a cosine, if it is a position;
- clipped to some limit, if it is a velocity.

A coordinate that is not found is set to where an episode starts, at rest. That is right if no step depends on
it, as none does on how far a runner has come. `replay.py` then checks whether that is so.
"""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym._utils.random import generator
from ramcp_gym.envs.wrappers import Env
from ramcp_gym.io.builders.replay import EnvAction

_MujocoData = Any  # A `mujoco.MjData`. MuJoCo is an extra, so its types cannot be named here.

# The episodes that are watched. They go on past any ending, since a fall shows the limits on velocities.
_EPISODES = 8
_STEPS = 40
_STEPS_HELD = 4  # Held actions build up more speed.
_HIGH_SPEED = 13.0  # Gymnasium's own tasks clip at 10.

_ROUNDING = 1e-6  # of a number's size. An observation may have 32 bits.
_LEAST_RANGE = 1e-4  # A coordinate that varies less than this would match any constant.
# A body's position lags its joint's while the body moves, so a match with a constant added may miss at times.
_LEAST_SHARE_MATCHED = 0.6


def is_mujoco(env: Env) -> bool:
    """Return whether an environment keeps its state in MuJoCo, as Gymnasium's `MujocoEnv` does."""
    mujoco = sys.modules.get("mujoco")  # Such an environment has imported it.
    return mujoco is not None and isinstance(getattr(env.unwrapped, "data", None), mujoco.MjData)


def forget_last_solution(env: Env) -> None:
    """Make the next step a function of the state alone. MuJoCo's solver starts from its last answer."""
    _data_of(env).qacc_warmstart.fill(0)


class _WatchedSteps(NamedTuple):
    """MuJoCo's state and the task's observation, after the same steps."""

    positions: Floats  # [step, position]
    velocities: Floats  # [step, velocity]
    observations: Floats  # [step, dimension]


class MujocoSetState:
    """A `set_state` for one MuJoCo task, in any of its models.

    Args:
        env: A private copy of the task, which is played to find its state.
        actions: Some actions that it takes.

    Attributes:
        limits: `[dimension]`, the size to which the task clips each number. It is infinite if there is none.
        left_out: The coordinates that change, but are not in the observation, in words.
    """

    def __init__(self, env: Env, actions: Sequence[EnvAction]) -> None:
        watched = _watch(env, actions)
        env.reset(seed=0)
        self._start_positions = _data_of(env).qpos.copy()
        self.limits = np.full(watched.observations.shape[1], np.inf)
        self.left_out: list[str] = []
        self._find_positions(env, watched)
        self._find_velocities(env, watched)
        self._find_limits(watched)
        self._find_limits(_watch_at_speed(env, actions[0]))

    def __call__(self, env: Env, obs: Floats) -> None:
        """Put the environment in the state that `obs` shows."""
        task: Any = env.unwrapped
        obs = obs.ravel()
        positions = self._start_positions.copy()
        positions[self._positions] = obs[self._position_dimensions] - self._offsets
        if len(self._angles):
            positions[self._angles] = np.arctan2(obs[self._sine_dimensions], obs[self._cosine_dimensions])
        velocities = np.zeros(self._n_velocities)
        velocities[self._velocities] = obs[self._velocity_dimensions]

        data = task.data
        data.qpos[:] = positions
        data.qvel[:] = velocities
        # A task may read where a body is before it steps. The step itself works out all the rest.
        sys.modules["mujoco"].mj_kinematics(task.model, data)

    def unclipped(self, env: Env, obs: Floats) -> Floats:
        """Return the observation of a step just taken, with the true velocities in place of clipped ones."""
        state = np.array(obs, float)
        state.flat[self._velocity_dimensions] = _data_of(env).qvel[self._velocities]
        return state

    def _find_positions(self, env: Env, watched: _WatchedSteps) -> None:
        """Look for each position, first with a constant added, and then as an angle."""
        shifted = []  # of (position, dimension)
        offsets = []
        angles = []  # of (position, dimension of the sine, dimension of the cosine)
        for position, values in _varying_columns(watched.positions):
            if found := _find_shifted(values, watched.observations):
                dimension, offset = found
                shifted.append((position, dimension))
                offsets.append(offset)
                continue
            is_sine = _are_equal(np.sin(values), watched.observations).all(axis=0)
            is_cosine = _are_equal(np.cos(values), watched.observations).all(axis=0)
            if is_sine.any() and is_cosine.any():
                angles.append((position, is_sine.argmax(), is_cosine.argmax()))
            else:
                self._leave_out(env, "position", position)
        self._positions, self._position_dimensions = np.array(shifted, int).reshape(-1, 2).T
        self._offsets = np.array(offsets)
        self._angles, self._sine_dimensions, self._cosine_dimensions = np.array(angles, int).reshape(-1, 3).T

    def _find_velocities(self, env: Env, watched: _WatchedSteps) -> None:
        """Look for each velocity, which may be clipped to the largest size that a dimension shows."""
        observations = watched.observations
        largest = np.abs(observations).max(axis=0)  # [dimension]
        found = []  # of (velocity, dimension)
        for velocity, values in _varying_columns(watched.velocities):
            is_equal = _are_equal(values, observations)  # [step, dimension]
            is_clipped = (np.abs(values)[:, None] > largest) & (
                observations == np.outer(np.sign(values), largest)
            )
            matches = (is_equal | is_clipped).all(axis=0) & is_equal.any(axis=0) & (largest > 0)
            if matches.any():
                found.append((velocity, matches.argmax()))
            else:
                self._leave_out(env, "velocity", velocity)
        self._n_velocities = watched.velocities.shape[1]
        self._velocities, self._velocity_dimensions = np.array(found, int).reshape(-1, 2).T

    def _find_limits(self, watched: _WatchedSteps) -> None:
        """Note the limit of each velocity that the observations show as less than it is."""
        for velocity, dimension in zip(self._velocities, self._velocity_dimensions, strict=True):
            shown = watched.observations[:, [dimension]]
            if not _are_equal(watched.velocities[:, velocity], shown).all():
                self.limits[dimension] = np.abs(shown).max()

    def _leave_out(self, env: Env, kind: str, coordinate: int) -> None:
        """Note that a "position" or a "velocity" was not found."""
        task: Any = env.unwrapped
        first_coordinates = task.model.jnt_qposadr if kind == "position" else task.model.jnt_dofadr  # [joint]
        joint = int(first_coordinates.searchsorted(coordinate, side="right")) - 1
        description = f"the {kind} of joint {task.model.joint(joint).name or joint}"
        if description not in self.left_out:  # A ball or a free joint has several.
            self.left_out.append(description)


def _data_of(env: Env) -> _MujocoData:
    task: Any = env.unwrapped
    return task.data


def _watch(env: Env, actions: Sequence[EnvAction]) -> _WatchedSteps:
    """Play some random episodes."""
    rng = generator(0, "watching MuJoCo")
    steps = []
    for episode in range(_EPISODES):
        env.reset(seed=episode)
        for action in rng.integers(len(actions), size=_STEPS // _STEPS_HELD).repeat(_STEPS_HELD).tolist():
            steps.append(_watched_step(env, actions[action]))
    return _WatchedSteps._make(map(np.array, zip(*steps, strict=True)))


def _watch_at_speed(env: Env, action: EnvAction) -> _WatchedSteps:
    """Take one step with each joint in turn at a high speed, which random play may never reach."""
    steps = []
    for velocity in range(len(_data_of(env).qvel)):
        env.reset(seed=0)
        _data_of(env).qvel[velocity] = _HIGH_SPEED
        steps.append(_watched_step(env, action))
    return _WatchedSteps._make(map(np.array, zip(*steps, strict=True)))


def _watched_step(env: Env, action: EnvAction) -> tuple[Floats, Floats, Floats]:
    obs = env.step(action)[0]
    data = _data_of(env)
    return data.qpos.copy(), data.qvel.copy(), np.ravel(obs).astype(float)


def _varying_columns(table: Floats) -> list[tuple[int, Floats]]:
    """Return the index and the values of each column of `table[step, coordinate]` that changes."""
    return [(index, values) for index, values in enumerate(table.T) if np.ptp(values) > _LEAST_RANGE]


def _are_equal(values: Floats, observations: Floats) -> Flags:
    """Return `[step, dimension]`, where `observations` equal `values[step]` but for rounding."""
    return np.isclose(values[:, None], observations, rtol=_ROUNDING, atol=_ROUNDING)


def _find_shifted(values: Floats, observations: Floats) -> tuple[int, float] | None:
    """Return the dimension that is `values[step]` plus a constant, and that constant; or else None."""
    offsets = np.median(observations - values[:, None], axis=0)  # [dimension]
    is_equal = _are_equal(values, observations - offsets)
    dimension = int(is_equal.sum(axis=0).argmax())
    matched = values[is_equal[:, dimension]]
    if len(matched) < _LEAST_SHARE_MATCHED * len(values) or np.ptp(matched) <= _LEAST_RANGE:
        return None
    return dimension, float(offsets[dimension])
