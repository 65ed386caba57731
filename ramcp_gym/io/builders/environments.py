"""Gymnasium environments with no table, as a `Simulator` that steps copies of them."""

import copy
import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.envs import classic_control

from ramcp_gym._utils import checks
from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.messages import WrongKindError, brief, warn
from ramcp_gym._utils.random import new_seed
from ramcp_gym.envs import Simulator
from ramcp_gym.envs.copies import private_copy
from ramcp_gym.envs.time_limits import episode_limit
from ramcp_gym.envs.wrappers import Env, single_env, step_limit, wrappers_of
from ramcp_gym.io.builders.alike import are_all_alike, stray_attribute
from ramcp_gym.io.builders.replay import RESET_SEED, Effort, Replay
from ramcp_gym.priors.parameters import theta_names
from ramcp_gym.problem import Key, Names
from ramcp_gym.simulators.system import Steps

SetState = Callable[[Any, Any], object]

_CHECKED_MODELS = 16
_LONGEST_RUN = 1_000  # of planning steps between two resets of a copy
_FIRST_CHECK = Effort(long_play=200, short_episodes=25, longest_run=10_000)
_LATER_CHECK = Effort(long_play=40, short_episodes=5, longest_run=_LONGEST_RUN)
_LOCK = threading.RLock()  # a problem may be shared between threads, and its environments change as they step


def simulator_of(
    make: Callable[[Any], Any],
    first: Env,
    *,
    actions: Iterable[Any] | None = None,
    set_state: SetState | None = None,
    horizon: float | None = None,
    start: Any = None,
    **settings: Any,
) -> Simulator:
    """`make(theta)` gives an environment like `first`. `settings` are `Simulator`'s."""
    if set_state is not None and not callable(set_state):
        raise WrongKindError(f"set_state must be a function, not {brief(set_state)}")
    horizon, is_time_limit = _horizon_of(first, horizon)
    values = _action_values(first.action_space, actions)
    step = _Step(make, first, values, set_state or _built_in(first), horizon, is_time_limit)
    are_indices = all(type(value) is int and value == index for index, value in enumerate(values))
    simulator = (Simulator if are_indices else _SimulatorOfValues)(
        step, n_actions=len(values), start=step.start if start is None else start, horizon=horizon, **settings
    )
    if not are_indices:
        plain = [
            value.item() if np.size(value) == 1 and hasattr(value, "item") else value for value in values
        ]
        names = Names(theta_names(plain), "action")
        simulator.problem = replace(simulator.problem, action_values=tuple(values), action_names=names)
        simulator.action_space = copy.deepcopy(first.action_space)
    step.warn_if_alike(simulator.problem.thetas.pick(np.arange(simulator.problem.n_models), prepared=True))
    return simulator


def _horizon_of(env: Env, given: float | None) -> tuple[float, bool]:
    """Return the horizon, and whether it is the time limit, which all models must then share."""
    limit = episode_limit(env)
    if given is not None:
        horizon = checks.horizon(given)
        if limit.steps is not None and limit.steps < horizon <= (step_limit(env) or 0) and not limit.doubt:
            warn(
                f"horizon is {horizon}, but the wrappers of {env} use up its time limit in "
                f"{limit.steps} steps"
            )
        return horizon, horizon == limit.steps and not limit.doubt
    if limit.steps is None:
        raise ValueError(f"{env} has no time limit; give horizon")
    if limit.doubt:
        warn(
            f"{limit.doubt}, but planning takes {limit.steps} whole steps; put the TimeLimit outside that "
            "wrapper, or give horizon"
        )
    return limit.steps, True


class _SimulatorOfValues(Simulator):
    """A simulator with the action space of its environments.

    Planners choose among the listed actions, but `step` takes any, as Gymnasium's tools expect.
    """

    def _advance(self, model: int, action: Key) -> Steps:
        try:
            self.problem.action_index(action, "action")
        except ValueError:
            if isinstance(action, str | Integral) and not isinstance(self.action_space, gym.spaces.Discrete):
                raise  # it was meant as the name or index of a listed action
            value = _in_form_of(self.action_space, action)
            if not self.action_space.contains(value):
                raise ValueError(
                    f"action: {abridged(action)} is not in the action_space {self.action_space}"
                ) from None
            system: Any = copy.copy(self.problem.system)
            system.function = system.function.with_only(value)
            only = np.zeros(1, int)
            return system.step(
                self.problem.thetas, np.array([model]), self._state[None], only, self.np_random
            )
        return super()._advance(model, action)


class _Copy:
    """A private copy of one environment, which is reset as often as in real use.

    What `set_state` leaves alone, such as a count of steps or a flag that the episode is over, then keeps
    to the values that it was checked with.
    """

    needs_resets = True
    longest_run = _LONGEST_RUN
    run = 0  # the steps since the last reset

    def __init__(self, env: Env, horizon: float) -> None:
        self.env = private_copy(env)
        self.inner = self.env.unwrapped
        # The last step of an episode is left out, since an environment may end it by its own count.
        self.longest_run = int(min(horizon - 1, _LONGEST_RUN))
        self.reset()

    def reset(self, seed: int = RESET_SEED) -> Any:
        """Begin an episode, and return its first observation."""
        self.run = 0
        return self.env.reset(seed=seed)[0]

    def step(self, action: Any, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        self.inner.np_random = rng
        obs, reward, terminated, truncated, _ = self.env.step(action)
        self.run += 1
        if self.needs_resets and (terminated or truncated or self.run >= self.longest_run):
            obs = copy.deepcopy(obs)  # the reset may write into the same array
            self.reset()
        return obs, reward, terminated

    def __deepcopy__(self, memo: Any) -> "_Copy":
        return self


class _Step:
    """The step function of a `Simulator` whose models are environments."""

    def __init__(
        self,
        make: Callable[[Any], Any],
        first: Env,
        actions: list[Any],
        set_state: SetState,
        horizon: float,
        is_time_limit: bool,
    ) -> None:
        _check_observations(first)
        self._make = make
        self._actions = actions
        self._set_state = set_state
        self._horizon = horizon
        self._limit = step_limit(first) if is_time_limit else None
        self._first = _Copy(first, horizon)
        self._as_tuple = isinstance(first.observation_space, gym.spaces.Tuple)
        self._checked = 0
        self._warned: set[str] = set()

    @property
    def environment(self) -> Env:
        """The copy of the first model, with whose wrappers `evaluate` compares those that it is given."""
        return self._first.env

    def prepare(self, theta: Any) -> _Copy:
        """Return a copy of the model's environment. The first few are checked in full."""
        name = f"the model {abridged(theta)}"
        env = single_env(self._make(theta), name)
        same_shape = env.observation_space.shape == self.environment.observation_space.shape
        if not same_shape or not all(map(env.action_space.contains, self._actions)):
            raise ValueError(f"{name} has other observations or actions than the first")
        if self._limit is not None and not self._has_first_limit(env):
            raise ValueError(f"{name} has another time limit than the first; give horizon")
        model = _Copy(env, self._horizon)
        self._checked += 1
        if self._checked <= _CHECKED_MODELS:
            if stray := stray_attribute(env):
                self._warn_once(
                    "alike",
                    f"{name} has {stray} set on a wrapper, where the task does not read it; set "
                    f"env.unwrapped.{stray}",
                )
            self._check(model, name)
        return model

    def warn_if_alike(self, models: list[_Copy]) -> None:
        if "alike" in self._warned:
            return
        if are_all_alike([model.env for model in models], self._actions, self._horizon):
            warn(
                f"all {len(models)} models behave the same; make a new environment for each, and set its "
                "parameters on env.unwrapped, under the names that its step reads"
            )
        for model in models:
            model.reset()

    def with_only(self, action: Any) -> Self:
        """Return the same step function with `action` as its only one."""
        other = copy.copy(self)
        other._actions = [action]
        return other

    def start(self, rng: np.random.Generator) -> Any:
        with _LOCK:
            return np.array(self._first.reset(new_seed(rng)))

    def __call__(
        self, model: _Copy, state: Any, action: int, rng: np.random.Generator
    ) -> tuple[Any, Any, Any]:
        with _LOCK:
            self._restore(model.env, state)
            return model.step(self._actions[action], rng)

    def _restore(self, env: Env, state: Any) -> None:
        self._set_state(env, tuple(state.tolist()) if self._as_tuple else state)

    def _has_first_limit(self, env: Env) -> bool:
        if step_limit(env) != self._limit:
            return False
        if self._checked >= _CHECKED_MODELS:
            return True
        limit = episode_limit(env)
        return limit.steps == self._horizon or limit.doubt is not None

    def _check(self, model: _Copy, name: str) -> None:
        starts_alike = np.array_equal(model.reset(), self._first.reset())
        built_in = self._set_state in _SETTERS.values()
        effort = _FIRST_CHECK if self._checked == 1 else _LATER_CHECK
        if _is_all_gymnasiums(model.env):
            effort = effort._replace(longest_run=0)  # it hides no counter
        if built_in and type(model.env) in _SETTERS:
            model.needs_resets = False  # all of a bare task's state is restored
        cut = Replay(model.env, name, self._restore, built_in, self._horizon).check(self._actions, effort)
        if not starts_alike:
            message = f"{name} starts elsewhere than the first, but all models share the first one's start"
            self._warn_once("start", message)
        if cut is not None and self._horizon < math.inf:
            self._warn_once(
                "cut",
                f"{name} cuts its own episode after {cut} steps, which planning ignores; give horizon, of no "
                "more than that",
            )
        model.reset()

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)


def _is_all_gymnasiums(env: Env) -> bool:
    """Return whether this is a classic control task, in none but Gymnasium's own wrappers."""
    packages = {type(wrapper).__module__.partition(".")[0] for wrapper in wrappers_of(env)}
    return type(env.unwrapped) in _SETTERS and packages <= {"gymnasium"}


def _check_observations(env: Env) -> None:
    """Refuse observations that are neither an array nor a tuple of like arrays."""
    space = env.observation_space
    parts = space.spaces if isinstance(space, gym.spaces.Tuple) else [space]
    is_ragged = len({part.shape for part in parts}) > 1
    if is_ragged or any(
        isinstance(part, gym.spaces.Dict | gym.spaces.Text | gym.spaces.Graph) for part in parts
    ):
        raise ValueError(
            f"observations must be numbers, not a {type(space).__name__} as in {env}; wrap each environment "
            "in FlattenObservation"
        )


def _action_values(space: gym.Space[Any], given: Iterable[Any] | None) -> list[Any]:
    if given is None and isinstance(space, gym.spaces.Discrete):
        return list(range(int(space.start), int(space.start + space.n)))
    if given is None or isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"the action space is {space}; give actions, a list of the values to choose among")
    values = [_in_form_of(space, value) for value in given]
    for value in values:
        if not space.contains(value):
            raise ValueError(f"actions: {abridged(value)} is not in the action space {space}")
    if not values:
        raise ValueError("actions is empty")
    return values


def _in_form_of(space: gym.Space[Any], action: Any) -> Any:
    """Return the action in the type and shape of the space, if it has the right count of numbers."""
    if isinstance(action, str):
        return action
    if isinstance(space, gym.spaces.Discrete) and np.ndim(action) == 0 and action % 1 == 0:
        return int(action)
    if space.shape and np.size(action) == math.prod(space.shape):
        return np.reshape(np.asarray(action, space.dtype), space.shape)
    return action


def _built_in(env: Env) -> SetState:
    """Return the `set_state` of a classic control task."""
    setters = [set_state for kind, set_state in _SETTERS.items() if isinstance(env.unwrapped, kind)]
    if not setters:
        raise ValueError(
            f"{env} has no table P, and is no classic control task; give set_state(env, obs), which puts it "
            "in the state that obs shows"
        )
    return setters[0]


def _set_plain(env: Any, obs: Any) -> None:
    env.unwrapped.state = obs.tolist()


def _set_cart_pole(env: Any, obs: Any) -> None:
    env.unwrapped.state, env.unwrapped.steps_beyond_terminated = obs.tolist(), None


def _set_pendulum(env: Any, obs: Any) -> None:
    env.unwrapped.state = math.atan2(obs[1], obs[0]), float(obs[2])


def _set_acrobot(env: Any, obs: Any) -> None:
    env.unwrapped.state = np.array([math.atan2(obs[1], obs[0]), math.atan2(obs[3], obs[2]), obs[4], obs[5]])


_SETTERS: dict[type, SetState] = {
    classic_control.AcrobotEnv: _set_acrobot,
    classic_control.CartPoleEnv: _set_cart_pole,
    classic_control.Continuous_MountainCarEnv: _set_plain,
    classic_control.MountainCarEnv: _set_plain,
    classic_control.PendulumEnv: _set_pendulum,
}
