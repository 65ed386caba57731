"""Putting a problem in the order of another's states, actions and observations, matched by name."""

from typing import TypeVar

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym.problem.names import Labels, Names
from ramcp_gym.problem.observation_model import ObservationModel
from ramcp_gym.problem.problem import Problem
from ramcp_gym.problem.tabular import TabularProblem

_Reordered = TypeVar("_Reordered", bound=TabularProblem)


def positions(theirs: Names, ours: Names, argument: str, sides: tuple[str, str]) -> Ints:
    """Return where each of their names stands among ours.

    Both must hold the same names. `sides` says what an error calls their problem, and ours.
    """
    their_side, our_side = sides
    _check_all_among(theirs, ours, argument, their_side)
    _check_all_among(ours, theirs, argument, our_side)
    return np.array([ours.find(name, argument) for name in theirs])


def _check_all_among(names: Names, others: Names, argument: str, side: str) -> None:
    """Refuse `names` if `others` lacks one of them."""
    known = set(others)
    unmatched = Names((name for name in names if name not in known), names.kind)
    if unmatched:
        raise ValueError(
            f"{argument}: {names.kind}s are matched by name, and only {side} has {unmatched.sample()}"
        )


def in_order_of(
    reference: TabularProblem, other: _Reordered, argument: str, sides: tuple[str, str]
) -> _Reordered | Problem:
    """Return `other`, with its states, actions and observations numbered as those of `reference` are.

    `sides` says what an error calls `other`, and `reference`.
    """
    if (reference.sensor is None) != (other.sensor is None):
        side = sides[1] if other.sensor is None else sides[0]
        raise ValueError(f"{argument}: the state is hidden only for {side}")
    is_in_order = (
        reference.state_names == other.state_names
        and reference.action_names == other.action_names
        and reference.observed_names == other.observed_names
    )
    if is_in_order:
        return other

    # Each `new_` array takes an index of `other` to one of `reference`, and each `old_` array takes it back.
    new_state = positions(other.state_names, reference.state_names, argument, sides)
    new_action = positions(other.action_names, reference.action_names, argument, sides)
    new_observation = positions(other.observed_names, reference.observed_names, argument, sides)
    old_state = np.argsort(new_state)
    old_action = np.argsort(new_action)

    settings = other.settings()
    for name in ("start", "terminal", "final_rewards"):
        settings[name] = settings[name][..., old_state]
    settings["allowed"] = settings["allowed"][..., old_state, :][..., old_action]
    if other.sensor is not None and reference.observation_names is not None:
        old = other.sensor
        model, action, state = np.unravel_index(old.cell_rows(), old.shape)
        settings["observations"] = ObservationModel.of(
            old.shape,
            old.rows(model, new_action[action], new_state[state]),
            new_observation[old.observation],
            old.chance,
            reference.observation_names,
            first=[old.names[opening] for opening in old.first[old_state]],
        )

    new_state_by_step = np.arange(other.n_steps)[:, None] * other.n_states + new_state  # [step, state]
    new_row = (new_state_by_step[..., None] * other.n_actions + new_action).ravel()
    models = [
        entries._replace(row=new_row[entries.row], next_state=new_state[entries.next_state])
        for entries in map(other.moves.entries, range(other.n_models))
    ]
    labels = Labels(other.model_names, reference.state_names, reference.action_names)
    return Problem.from_entries(models, labels, **settings).with_parameters(other.parameters)
