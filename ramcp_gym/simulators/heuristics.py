"""Calling the heuristics that a user gives a planner, `rollout` and `value`, and checking their results."""

from typing import Protocol

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym.simulators.actions import ActionBox, Actions
from ramcp_gym.simulators.generative_model import UserFunction
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.states import StateRows


class TakesHeuristics(Protocol):
    """A planner that may be given heuristics."""

    @property
    def rollout(self) -> object:
        """What was given for `rollout(state, rng)`, or None."""

    @property
    def value(self) -> object:
        """What was given for `value(theta, state, steps_left)`, or None."""


def check_heuristics(planner: TakesHeuristics) -> None:
    """Raise a `WrongKindError` if one of the planner's heuristics is neither a function nor None."""
    for name, heuristic in (("rollout", planner.rollout), ("value", planner.value)):
        if heuristic is not None and not callable(heuristic):
            raise WrongKindError(f"{name} must be a function, not {brief(heuristic)}")


def rollout_actions(
    rollout: UserFunction, problem: GenerativeProblem, rows: StateRows, rng: np.random.Generator
) -> Actions:
    """Return the action that `rollout` takes in each of `rows[batch, dimension]`."""
    system = problem.system
    name = "rollout(state, rng)"
    rngs = rng if system.vectorized else [rng] * len(rows)
    if system.action_box is not None:
        return _rollout_points(rollout, problem, system.action_box, rows, rng)
    returned = system.apply(rollout, name, system.user_states(rows), rngs)

    is_index = (returned >= 0) & (returned < problem.n_actions) & (returned % 1 == 0)
    actions = np.where(is_index, returned, 0).astype(np.int64)
    is_valid = is_index & system.legal(rows, problem.n_actions)[np.arange(len(rows)), actions]
    if not is_valid.all():
        faulty = returned[is_valid.argmin()]
        raise ValueError(f"{name} returned {faulty:g}, which is no action's index, or is not allowed")
    return actions


def _rollout_points(
    rollout: UserFunction,
    problem: GenerativeProblem,
    box: ActionBox,
    rows: StateRows,
    rng: np.random.Generator,
) -> Floats:
    """Return `[batch, action dimension]`, the continuous actions of `rollout`, cut to the box."""
    name = "what rollout(state, rng) returns"
    states = problem.system.user_states(rows)
    returned = (
        rollout(states, rng) if problem.system.vectorized else [rollout(state, rng) for state in states]
    )
    numbers = checks.float_array(returned, name)
    if numbers.size != len(rows) * box.size or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be a finite action of shape {box.shape} for each state")
    return np.clip(numbers.reshape(len(rows), box.size), box.low, box.high)


def heuristic_values(
    value: UserFunction, problem: GenerativeProblem, models: Ints, rows: StateRows, steps_left: float
) -> Floats:
    """Return `[batch]`, what `value` expects each of `models[batch]` to earn from its state in `rows`."""
    system = problem.system
    name = "value(theta, state, steps_left)"
    steps_left_argument = steps_left if system.vectorized else [steps_left] * len(models)
    values = system.apply(
        value, name, problem.thetas.pick(models), system.user_states(rows), steps_left_argument
    )

    is_finite = np.isfinite(values)
    if not is_finite.all():
        raise ValueError(f"{name} returned {values[is_finite.argmin()]}; it must be finite")
    return values
