"""Reading dense arrays of transitions, rewards and outcomes."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.checks import float_array
from ramcp_gym._utils.messages import warn
from ramcp_gym.problem.dynamics import Entries
from ramcp_gym.problem.names import Labels, by_label, names_where_whole
from ramcp_gym.problem.outcomes import AmountsOfEntries, named_amounts


def transition_array(transitions: object) -> Floats:
    """Return the user's `transitions` as `[model, state, action, next]`. Only the shape is checked."""
    array = float_array(transitions, "transitions")
    if array.ndim != 4 or array.shape[1] != array.shape[3] or array.size == 0:
        raise ValueError(
            f"transitions must have shape (models, states, actions, states), not {array.shape}; "
            "from_matrices takes sparse matrices and the (action, state, next) layout"
        )
    return array


def reward_array(
    rewards: object, shape: tuple[int, ...], labels: Labels, argument: str = "rewards"
) -> Floats:
    """Return the user's rewards, or an outcome, as a view of the full `[model, state, action, next]`."""
    array = float_array(rewards, argument)
    is_by_model = array.shape == shape[:3]
    is_by_next_state = array.shape == shape[1:]
    if is_by_model and is_by_next_state and array.size > 1:
        raise ValueError(
            f"{argument} of shape {array.shape} could be [model, state, action] or [state, action, next]; "
            f"pass {argument}[..., None] for the first or {argument}[None] for the second"
        )
    axes = (labels.models, labels.states, labels.actions, labels.states)
    if is_by_model:
        array = by_label(rewards, argument, *axes[:3])[..., None]
    elif array.shape == shape[1:3]:
        array = by_label(rewards, argument, *axes[1:3])[..., None]
    elif is_by_next_state:
        array = by_label(rewards, argument, *axes[1:])
    elif array.ndim == 4 and all(size in (1, full) for size, full in zip(array.shape, shape, strict=True)):
        array = by_label(rewards, argument, *names_where_whole(axes, array.shape))
    else:
        raise ValueError(
            f"{argument} must have shape {shape} (any axis may be 1), {shape[1:]}, {shape[:3]} or "
            f"{shape[1:3]}, not {array.shape}"
        )
    return np.broadcast_to(array, shape)


def outcome_arrays(outcomes: object, labels: Labels) -> dict[str, Floats]:
    """Return each of the user's `outcomes` as a view of the full `[model, state, action, next]`."""
    shape = (*map(len, labels), len(labels.states))
    return {
        name: reward_array(amounts, shape, labels, f"outcomes[{name!r}]")
        for name, amounts in named_amounts(outcomes).items()
    }


def from_array(amounts: Floats) -> AmountsOfEntries:
    """Return the outcome whose amounts are `[model, state, action, next]`, for any entries."""

    def amounts_of(model: int, entries: Entries) -> Floats:
        state, action = np.divmod(entries.row, amounts.shape[2])
        return amounts[model, state, action, entries.next_state]

    return amounts_of


def warn_of_uncounted(name: str, paying: Iterable[int], labels: Labels) -> None:
    """Warn if there are `paying` states: terminal ones that were given an amount of this outcome."""
    for state in paying:
        warn(
            f"no step leaves the terminal state {labels.states[state]}, so its {name!r} is never counted; "
            "put that on the transitions into the state, or pass final_rewards=0 if this is meant"
        )
        return


def paying_terminals(rewards: Floats, terminal: Sequence[int]) -> list[int]:
    """Return the terminal states that `rewards[model, state, action, next]` gives a reward of their own."""
    if not terminal or (rewards == rewards[:, :1]).all():
        return []
    live = np.setdiff1d(np.arange(rewards.shape[1]), terminal)
    return [state for state in terminal if _pays_for_staying(rewards, state, live)]


def _pays_for_staying(rewards: Floats, state: int, live: Ints) -> bool:
    """Return whether staying in `state` pays something other than a reward for arriving there.

    An assignment such as `rewards[:, :, goal] = 10` fills the rows of terminal states too. Nothing is lost
    by that, since the `live` states earn the same reward on their way in.
    """
    its_rows = np.nan_to_num(rewards[:, state], posinf=0, neginf=0)  # [model, action, next]
    for model, action in np.argwhere(its_rows[:, :, state]):
        row = its_rows[model, action]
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
    """Return one model's entries, from two arrays `[state, action, next]`."""
    # A reward that is not finite is listed even where it cannot be earned, so that it gets reported.
    cells = np.nonzero((transitions != 0) | ~np.isfinite(rewards))
    state, action, next_state = cells
    row = state * transitions.shape[1] + action
    return Entries(row, next_state, transitions[cells], rewards[cells])


class StepEntries(Sequence[Entries]):
    """The models of arrays with a leading axis of steps. Each is made when it is asked for, to spare memory.

    Attributes:
        labels: The checked `names` of the models, states and actions.
        steps: The number of steps that have tables.
        outcomes: The outcomes, as `Problem.from_entries` takes them.
    """

    def __init__(
        self, transitions: object, rewards: object, outcomes: object, names: Sequence[Iterable[object] | None]
    ) -> None:
        # An array of narrower floats is kept as it is, since a copy in 64 bits could be huge.
        if isinstance(transitions, np.ndarray) and transitions.dtype.kind == "f":
            self._transitions = transitions
        else:
            self._transitions = float_array(transitions, "transitions")
        shape = self._transitions.shape
        if len(shape) != 5 or shape[2] != shape[4] or 0 in shape:
            raise ValueError(
                "with by_step=True, transitions must have shape (steps, models, states, actions, states), "
                f"not {shape}"
            )
        self.labels = Labels.checked(shape[1:], *names)

        self.steps = shape[0]
        self._rewards = self._by_step(rewards, "rewards")
        self.outcomes = {
            name: partial(self._amounts, self._by_step(amounts, f"outcomes[{name!r}]"))
            for name, amounts in named_amounts(outcomes).items()
        }

    def _by_step(self, given: object, argument: str) -> list[Floats]:
        """Return rewards or an outcome as `[model, state, action, next]`, for each step or once for all.

        The first array with more than one step settles `steps`.
        """
        array = float_array(given, argument)
        if array.ndim < 3 or not len(array) or (self.steps > 1 and len(array) not in (1, self.steps)):
            raise ValueError(
                f"with by_step=True, {argument} must have a leading axis of {self.steps} steps, or of 1; "
                f"not shape {array.shape}"
            )
        self.steps = max(self.steps, len(array))
        return [
            reward_array(at_step, self._transitions.shape[1:], self.labels, argument) for at_step in array
        ]

    def _amounts(self, by_step: list[Floats], model: int, entries: Entries) -> Floats:
        """Return an outcome's amount for each of a model's entries."""
        table = self._with_step_in_state(np.array([at_step[model] for at_step in by_step]))
        timed_state, action = np.divmod(entries.row, len(self.labels.actions))
        return table[timed_state, action, entries.next_state]

    def __len__(self) -> int:
        return len(self.labels.models)

    def __getitem__(self, model: Any) -> Any:
        # Past the last model this raises the IndexError that ends a loop.
        transitions = self._transitions[:, model]
        rewards = np.array([at_step[model] for at_step in self._rewards])
        entries = dense_entries(self._with_step_in_state(transitions), self._with_step_in_state(rewards))
        return entries._replace(probability=entries.probability.astype(float))

    def _with_step_in_state(self, table: Floats) -> Floats:
        """Return `table[step, state, action, next]` for every step, with its first two axes as one."""
        at_every_step = np.broadcast_to(table, (self.steps, *table.shape[1:]))
        return at_every_step.reshape(-1, *table.shape[2:])
