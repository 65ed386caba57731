"""A `Simulator` whose models are Gymnasium environments that have no table of transitions.

The simulator's state is an environment's observation. This module settles the horizon and the
actions, and `stepping.py` has the step function. docs/simulators.md describes it for users.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import gymnasium as gym
import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.messages import WrongKindError, brief, warn
from ramcp_gym.envs import Simulator
from ramcp_gym.envs.flattening import SpaceParts, needs_flattening
from ramcp_gym.envs.time_limits import episode_limit
from ramcp_gym.envs.wrappers import Env, step_limit
from ramcp_gym.io.builders.replay import EnvAction, SetState
from ramcp_gym.io.builders.stepping import EnvironmentStepper, ModelParameter
from ramcp_gym.priors.parameters import theta_names
from ramcp_gym.problem import Key, Names
from ramcp_gym.problem.outcomes import outcome_names
from ramcp_gym.simulators.actions import ActionBox
from ramcp_gym.simulators.generative_model import Steps


def simulator_of(
    make: Callable[[ModelParameter], object],
    first: Env,
    *,
    actions: Iterable[EnvAction] | None = None,
    set_state: SetState | None = None,
    horizon: float | None = None,
    start: object = None,
    outcomes: Iterable[str] | None = None,
    **settings: Any,
) -> Simulator:
    """Return a simulator that steps a copy of the environment of each model.

    Args:
        make: A function from a model's parameter to its environment.
        first: The first model's environment, which the others must be like.
        actions: The values to choose among. Without them, all of a `Discrete` space or a `Box` is used.
        set_state: A function that puts an environment in a state. Classic control and MuJoCo need none.
        horizon: By default it is the environment's time limit.
        start: By default it is drawn by resetting the first environment.
        outcomes: The keys of each step's `info` that are to be outcomes.
        **settings: The other arguments of `Simulator`, which include the models' parameters.
    """
    if set_state is not None and not callable(set_state):
        raise WrongKindError(f"set_state must be a function, not {brief(set_state)}")
    horizon, is_time_limit = _horizon_of(first, horizon)
    space = first.action_space
    values = None
    if actions is None and isinstance(space, gym.spaces.Box):
        _check_box(space)
    else:
        values = _action_values(space, actions)
    if isinstance(outcomes, Mapping):
        raise ValueError("outcomes: amounts need environments with a table P; list the keys of info instead")
    info_keys = outcome_names(outcomes or ())
    stepper = EnvironmentStepper(make, first, values, set_state, horizon, is_time_limit, info_keys)

    parts = SpaceParts(first.observation_space) if needs_flattening(first.observation_space) else None
    if parts is not None and isinstance(start, Mapping | tuple):
        start = parts.flatten(start, "start")
    settings |= {"start": stepper.start if start is None else start, "horizon": horizon}
    if values is None:
        simulator = Simulator(stepper, action_space=space, **settings)
    else:
        simulator = _with_listed_actions(stepper, values, space, settings)
    simulator.problem.system.parts = parts
    simulator.problem.system.clipping = stepper.restorer.limits

    all_models = np.arange(simulator.problem.n_models)
    stepper.warn_if_alike(simulator.problem.thetas.pick(all_models, prepared=True))
    return simulator


def _check_box(space: gym.spaces.Box) -> None:
    """Refuse a `Box` that cannot serve for continuous actions, before any step is taken in it."""
    try:
        ActionBox(space.low, space.high, space.dtype)
    except ValueError as error:
        raise ValueError(f"the action space is {space}: {error}; to list them, give actions") from None


def _with_listed_actions(
    stepper: EnvironmentStepper, values: list[EnvAction], space: gym.Space[Any], settings: dict[str, Any]
) -> Simulator:
    """Return the simulator whose actions stand for these `values` of the environments' action space."""
    are_indices = all(type(value) is int and value == index for index, value in enumerate(values))
    if are_indices:
        return Simulator(stepper, n_actions=len(values), **settings)
    simulator = _SimulatorWithActionValues(stepper, n_actions=len(values), **settings)
    names = Names(theta_names([_as_scalar_if_single(value) for value in values]), "action")
    simulator.problem = replace(simulator.problem, action_values=tuple(values), action_names=names)
    simulator.action_space = copy.deepcopy(space)
    return simulator


class _SimulatorWithActionValues(Simulator):
    """A simulator that has the action space of its environments, in place of indices.

    Planners choose among the listed actions, but `step` takes any in the space, as Gymnasium's tools expect.
    """

    def _advance(self, model: int, action: Key) -> Steps:
        """Take one step of the present episode, by a listed action or by any other."""
        try:
            self.problem.action_index(action, "action")
        except ValueError:
            if isinstance(action, str | Integral) and not isinstance(self.action_space, gym.spaces.Discrete):
                raise  # It was meant as the name or the index of a listed action.
            return self._advance_by_unlisted(model, action)
        return super()._advance(model, action)

    def _advance_by_unlisted(self, model: int, action: EnvAction) -> Steps:
        """Take a step through a copy of the generative model that has this action as its only one."""
        value = _in_form_of(self.action_space, action)
        if not self.action_space.contains(value):
            raise ValueError(
                f"action: {abridged(action)} is not in the action_space {self.action_space}"
            ) from None
        generative_model = copy.copy(self.problem.system)
        generative_model.function = cast(EnvironmentStepper, generative_model.function).with_only(value)
        only_action = np.zeros(1, int)
        return generative_model.step(
            self.problem.thetas, np.array([model]), self._state[None], only_action, self.np_random
        )


def _horizon_of(env: Env, given: float | None) -> tuple[float, bool]:
    """Return the horizon, and whether it is the time limit, which all models must then share."""
    # `limit` counts the steps that an agent takes. They are fewer than the `TimeLimit` says if a wrapper
    # outside that takes several steps at a time.
    limit = episode_limit(env)
    if given is None:
        if limit.steps is None:
            raise ValueError(f"{env} has no time limit; give horizon")
        if limit.doubt:
            warn(
                f"{limit.doubt}, but planning takes {limit.steps} whole steps; "
                "put the TimeLimit outside that wrapper, or give horizon"
            )
        return limit.steps, True

    horizon = checks.horizon(given)
    if limit.steps is None or limit.doubt:
        return horizon, False
    if limit.steps < horizon <= (step_limit(env) or 0):
        warn(f"horizon is {horizon}, but the wrappers of {env} use up its time limit in {limit.steps} steps")
    return horizon, horizon == limit.steps


def _action_values(space: gym.Space[Any], given: Iterable[EnvAction] | None) -> list[EnvAction]:
    """Return the actions that planners choose among, each in the form that the environment takes."""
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


def _in_form_of(space: gym.Space[Any], action: EnvAction) -> EnvAction:
    """Return an action in the type and shape of a space, if it has the right count of numbers."""
    if isinstance(action, str):
        return action
    if isinstance(space, gym.spaces.Discrete) and np.ndim(action) == 0 and action % 1 == 0:
        return int(action)
    if space.shape and np.size(action) == math.prod(space.shape):
        return np.reshape(np.asarray(action, space.dtype), space.shape)
    return action


def _as_scalar_if_single(action: EnvAction) -> EnvAction:
    """Return an array of one number as that number, which makes a shorter name."""
    return action.item() if np.size(action) == 1 and hasattr(action, "item") else action
