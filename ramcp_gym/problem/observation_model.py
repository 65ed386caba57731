"""The observation model of a problem whose state is hidden."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, Ints, offsets
from ramcp_gym._utils.tolerances import SUM_EXACT, SUM_ROUNDED
from ramcp_gym.problem.names import Labels, Names, by_label, names_where_whole

# The observation with which an episode opens, unless its source shows something of the first state.
NOTHING_YET = "nothing yet"


class ObservationModel(NamedTuple):
    """The probability of each observation, in sparse rows by model, action and next state.

    A *cell* is a row and an observation that it can give.
    """

    names: Names  # the observations, and after them the *openings*: what an episode can open with
    n_observations: int  # without the openings
    shape: tuple[int, int, int]  # of the rows; either of the first two axes may be 1
    row_start: Ints  # [row + 1] the row's first cell
    observation: Ints  # [cell]
    chance: Floats  # [cell] its probability
    first: Ints  # [state] the opening that is seen if an episode starts there

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        row: Ints,
        observation: Ints,
        chance: Floats,
        names: Names,
        first: list[str] | None = None,
    ) -> Self:
        """Return the model with these cells, which may come in any order. Repeats are added up.

        `first` names, for each state, what shows of it at the start. By default nothing does.
        """
        n_models, n_actions, n_states = shape
        is_possible = chance != 0
        keys = row[is_possible].astype(np.int64) * len(names) + observation[is_possible]
        distinct_keys, cell = np.unique(keys, return_inverse=True)
        row, observation = np.divmod(distinct_keys, len(names))

        first = first or [NOTHING_YET] * n_states
        openings = list(dict.fromkeys(first))
        index_of_opening = {name: len(names) + number for number, name in enumerate(openings)}
        # All names must differ, so an opening that is called like an observation gets a mark.
        opening_names = [f"{name}_" if name in names else name for name in openings]
        return cls(
            names=Names([*names, *opening_names], "observation"),
            n_observations=len(names),
            shape=(n_models, n_actions, n_states),
            row_start=offsets(np.bincount(row, minlength=n_models * n_actions * n_states)),
            observation=observation,
            chance=np.bincount(cell, chance[is_possible]).astype(float),
            first=np.array([index_of_opening[name] for name in first]),
        )

    @classmethod
    def from_array(cls, given: object, names: Iterable[object] | None, labels: Labels) -> Self:
        """Return the model that a user gave as `[model, action, next state, observation]`."""
        shape = checks.float_array(given, "observations").shape
        wanted = (len(labels.models), len(labels.actions), len(labels.states))
        fits = (
            len(shape) == 4
            and shape[0] in (1, wanted[0])
            and shape[1] in (1, wanted[1])
            and shape[2] == wanted[2]
        )
        if not fits:
            raise ValueError(
                "observations must have shape (models, actions, next states, observations), "
                f"which begins {wanted}, where the first two may be 1; not {shape}"
            )
        observation_names = Names.checked(names, "observation", shape[3])
        axes = names_where_whole((labels.models, labels.actions, labels.states, observation_names), shape)
        table = by_label(given, "observations", *axes).reshape(-1, shape[3])
        row, observation = np.nonzero(table)
        return cls.of(shape[:3], row, observation, table[row, observation], observation_names)

    def rows(self, model: int | Ints, action: int | Ints, next_state: int | Ints) -> Any:
        """Return the row of each step: a number, or an array like the arguments."""
        n_models, n_actions, n_states = self.shape
        # The remainder is 0 along an axis of length 1, which stands for all.
        return (model % n_models * n_actions + action % n_actions) * n_states + next_state

    def cell_rows(self) -> Ints:
        """Return the row of each cell, `[cell]`."""
        return np.repeat(np.arange(len(self.row_start) - 1), np.diff(self.row_start))

    def checked(self, needed: Flags, terminal: Flags, labels: Labels) -> Self:
        """Return the model with its rows normalised, or refuse it.

        Rows that are not `needed` may be empty. So may those of the `terminal` states, since nothing is
        decided after them; they are made to show the first observation.
        """
        row = self.cell_rows()
        totals = np.bincount(row, self.chance, len(needed))
        has_bad_number = np.bincount(row, ~(self.chance >= 0), len(needed)) > 0
        is_terminal = np.resize(terminal, len(needed))
        to_fill = needed & is_terminal & (totals == 0) & ~has_bad_number
        sums_to_one = np.abs(totals - 1) <= SUM_ROUNDED
        is_wrong = has_bad_number | (needed & ~to_fill & ~sums_to_one)
        if is_wrong.any():
            wrong = int(is_wrong.argmax())
            fault = f"sums to {totals[wrong]:.6g}"
            if has_bad_number[wrong]:
                fault = "has one that is negative or not finite"
            place = self._place(wrong, labels)
            raise ValueError(f"observations must be probabilities that sum to 1, but {place} {fault}")

        normalised = self.chance / np.where(np.abs(totals - 1) > SUM_EXACT, totals, 1)[row]
        new_cells = self.row_start[:-1][to_fill]
        return self._replace(
            row_start=offsets(np.diff(self.row_start) + to_fill.astype(int)),
            observation=np.insert(self.observation, new_cells, 0),
            chance=np.insert(normalised, new_cells, 1.0),
        )

    def _place(self, row: int, labels: Labels) -> str:
        """Return what a message calls a row."""
        model, action, state = np.unravel_index(row, self.shape)
        parts = []
        if self.shape[0] > 1:
            parts.append(f"model {labels.models[model]}")
        if self.shape[1] > 1:
            parts.append(f"action {labels.actions[action]}")
        parts.append(f"next state {labels.states[state]}")
        return ", ".join(parts)
