"""Reading dense arrays of transitions and rewards."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.checks import float_array
from ramcp_gym.problem.dynamics import Entries
from ramcp_gym.problem.names import Labels, by_label


def transition_array(transitions: Any) -> Floats:
    array = float_array(transitions, "transitions")
    if array.ndim != 4 or array.shape[1] != array.shape[3] or array.size == 0:
        raise ValueError(
            f"transitions must have shape (models, states, actions, states), not {array.shape}; "
            "from_matrices takes sparse matrices and the (action, state, next) layout"
        )
    return array


def reward_array(rewards: Any, shape: tuple[int, ...], labels: Labels) -> Floats:
    """`rewards` as a view of the full `shape`."""
    array = float_array(rewards, "rewards")
    by_model, by_next = array.shape == shape[:3], array.shape == shape[1:]
    if by_model and by_next and array.size > 1:
        raise ValueError(
            f"rewards of shape {array.shape} could be [model, state, action] or [state, action, next]; "
            "pass rewards[..., None] for the first or rewards[None] for the second"
        )
    axes = (*labels, labels.states)
    if by_model or array.shape == shape[1:3]:
        array = by_label(rewards, "rewards", *axes[3 - array.ndim : 3])[..., None]
    elif by_next or (
        array.ndim == 4 and all(size in (1, full) for size, full in zip(array.shape, shape, strict=True))
    ):
        sized = zip(axes[-array.ndim :], array.shape, strict=True)
        array = by_label(
            rewards, "rewards", *(names if len(names) == size else None for names, size in sized)
        )
    else:
        raise ValueError(
            f"rewards must have shape {shape} (any axis may be 1), {shape[1:]}, {shape[:3]} or {shape[1:3]}, "
            f"not {array.shape}"
        )
    return np.broadcast_to(array, shape)


def paying_terminals(rewards: Floats, terminal: Sequence[int]) -> list[int]:
    """Return the terminal states that `rewards[model, state, action, next]` gives a reward of their own."""
    if not terminal or (rewards == rewards[:, :1]).all():
        return []
    live = np.setdiff1d(np.arange(rewards.shape[1]), terminal)
    return [state for state in terminal if _has_own_reward(rewards, state, live)]


def _has_own_reward(rewards: Floats, state: int, live: Ints) -> bool:
    """Return whether staying in `state` pays something other than a reward for arriving there.

    An assignment such as `rewards[:, :, goal] = 10` fills the rows of terminal states too. Nothing is lost
    by that, since the `live` states earn the same reward on their way in.
    """
    own_rows = np.nan_to_num(rewards[:, state], posinf=0, neginf=0)  # [model, action, next]
    for model, action in np.argwhere(own_rows[:, :, state]):
        row = own_rows[model, action]
        paid_otherwise = np.flatnonzero(row != row[state])
        if not len(paid_otherwise):
            return True
        elsewhere = paid_otherwise[0]
        on_arrival = np.nan_to_num(rewards[model, live, action, state], posinf=0, neginf=0)
        on_leaving = np.nan_to_num(rewards[model, live, action, elsewhere], posinf=0, neginf=0)
        same_reward = np.isclose(on_arrival, row[state], atol=0)
        # A cost by state and action shifts a whole row, and leaves the difference between next states.
        same_bonus = np.isclose(on_arrival - on_leaving, row[state] - row[elsewhere], atol=0)
        if not (same_reward | same_bonus).any():
            return True
    return False


def dense_entries(transitions: Floats, rewards: Floats) -> Entries:
    """One model's entries, from two arrays `[state, action, next]`."""
    # A reward that is not finite is listed even where it cannot be earned, so that it gets reported.
    where = state, action, next_state = np.nonzero((transitions != 0) | ~np.isfinite(rewards))
    return Entries(state * transitions.shape[1] + action, next_state, transitions[where], rewards[where])


class StepEntries(Sequence[Entries]):
    """The models of arrays with a leading step axis, made one at a time to spare memory."""

    def __init__(self, transitions: Any, rewards: Any, names: Sequence[Any]) -> None:
        self._transitions = (
            transitions
            if isinstance(transitions, np.ndarray) and transitions.dtype.kind == "f"
            else float_array(transitions, "transitions")
        )
        shape = self._transitions.shape
        if len(shape) != 5 or shape[2] != shape[4] or 0 in shape:
            raise ValueError(
                "with by_step=True, transitions must have shape (steps, models, states, actions, "
                f"states), not {shape}"
            )
        self.labels, given = Labels.checked(shape[1:], *names), float_array(rewards, "rewards")
        if given.ndim < 3 or (shape[0] > 1 and len(given) not in (1, shape[0])):
            raise ValueError(
                f"with by_step=True, rewards must have a leading axis of {shape[0]} steps, or of 1; not "
                f"shape {given.shape}"
            )
        self.steps = max(shape[0], len(given))
        self._rewards = [reward_array(own, shape[1:], self.labels) for own in given]

    def __len__(self) -> int:
        return len(self.labels.models)

    def __getitem__(self, model: Any) -> Any:
        moves = self._transitions[:, model]  # past the last model this raises the IndexError that ends a loop
        shape = (self.steps, *moves.shape[1:])
        rewards = np.broadcast_to(np.array([own[model] for own in self._rewards]), shape)
        entries = dense_entries(
            *(np.broadcast_to(part, shape).reshape(-1, *shape[2:]) for part in (moves, rewards))
        )
        return entries._replace(probability=entries.probability.astype(float))
