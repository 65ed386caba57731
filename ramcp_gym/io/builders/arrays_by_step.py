"""Models whose dense arrays each have a leading axis of steps, for `from_function` with `by_step`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym.io.builders.matrices import STATE_FIRST, model_parts
from ramcp_gym.problem import Problem

_AXES = "[step, state, action, next]"


def read_arrays_by_step(models: Iterable[object], layout: str | None = None, **settings: Any) -> Problem:
    """Return the problem with tables by step. `settings` are the keyword arguments of `Problem`."""
    if layout not in (None, STATE_FIRST):
        raise ValueError(f"with by_step=True the layout is {_AXES}; leave layout out")
    if settings.pop("outcomes", None) is not None:
        raise ValueError("with by_step=True, let the model return its outcomes, after its rewards")
    transitions, rewards, outcomes = zip(*model_parts(models), strict=True)
    # The copies that are stacked take the place of the models' own arrays, which can then be freed.
    amounts = {name: _stacked([given.pop(name) for given in outcomes], name) for name in list(outcomes[0])}
    transitions = _stacked(transitions, "transitions")  # type: ignore[assignment]
    rewards = _stacked(rewards, "rewards")  # type: ignore[assignment]
    return Problem(transitions, rewards, by_step=True, outcomes=amounts, **settings)


def _stacked(by_model: Iterable[object], name: str) -> Floats:
    """Return the models' arrays as `[step, model, state, action, next]`. An axis that they lack is 1."""
    arrays = [checks.float_array(given, f"{name} of model {model}") for model, given in enumerate(by_model)]
    shape = arrays[0].shape
    fewest_axes = 4 if name == "transitions" else 2
    if not fewest_axes <= len(shape) <= 4:
        raise ValueError(
            f"with by_step=True, a model's {name} must be {_AXES}, where the first axis may be 1; "
            f"not shape {shape}"
        )
    for model, array in enumerate(arrays):
        if array.shape != shape:
            raise ValueError(f"{name} of model {model} has the shape {array.shape}, but model 0 has {shape}")
    stacked = np.stack(arrays, axis=1)
    return stacked.reshape(*stacked.shape, *[1] * (4 - len(shape)))
