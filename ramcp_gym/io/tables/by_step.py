"""From a table's rows and their steps to each model's transitions at every step.

The `row` of an entry that comes in is `state * n_actions + action`. That of an entry that goes out is
`(step * n_states + state) * n_actions + action`, as `Problem.from_entries` takes tables by step. The part in
brackets is called a *timed state* here.
"""

from collections.abc import Sequence

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints, ranges
from ramcp_gym.io.tables.sheet import BLANK
from ramcp_gym.problem import Entries


class EntriesByStep(Sequence[Entries]):
    """Each model's entries at every step. They are made one model at a time, to save memory.

    Two kinds of gap are filled. A row whose step is blank is repeated at each step for which its state and
    action have no rows. And a table need not list a state at a step at which it cannot be reached. A
    `Problem` needs rows there all the same, so the state gets those of the nearest step that has some.

    Args:
        models: Each model's entries, as the table lists them.
        steps: For each model, the step of each entry, or `BLANK`.
        shape: The numbers of steps, states and actions.

    Attributes:
        has_rows: `[step, state]`. Whether the table has rows for the state at that step, numbered or blank.
        allowed: `[step, state, action]`. The actions that have rows once both kinds of gap are filled.
    """

    def __init__(self, models: list[Entries], steps: list[Ints], shape: tuple[int, int, int]) -> None:
        self._models = models
        self._steps = steps
        self._n_steps, self._n_states, self._n_actions = shape
        self._rows_per_step = self._n_states * self._n_actions

        is_listed = np.zeros(shape, bool)
        for model in range(len(models)):
            is_listed.ravel()[self._with_blanks_filled(model).row] = True
        self.has_rows: Flags = is_listed.sum(axis=2) > 0
        self._nearest_step = _nearest_steps(self.has_rows)
        self.allowed: Flags = is_listed[self._nearest_step, np.arange(self._n_states)]

    def __len__(self) -> int:
        return len(self._models)

    def __getitem__(self, model: int) -> Entries:  # type: ignore[override]  # It is never sliced.
        entries = self._with_blanks_filled(model)
        # A state with no rows at any step is terminal, and stays without.
        gap_step, gap_state = np.nonzero(~self.has_rows & self.has_rows.any(axis=0))
        if not len(gap_step):
            return entries

        # Find the entries that each gap borrows: those of the same state at the nearest step.
        lending_step = self._nearest_step[gap_step, gap_state]
        lender = lending_step * self._n_states + gap_state
        order = np.argsort(entries.row, kind="stable")
        timed_state = entries.row[order] // self._n_actions
        first = timed_state.searchsorted(lender)
        counts = timed_state.searchsorted(lender, "right") - first
        borrowed = order[ranges(first, counts)]

        # Append copies of them, moved to the step of the gap.
        moved_row = entries.row[borrowed] + np.repeat((gap_step - lending_step) * self._rows_per_step, counts)
        filled = Entries._make(np.append(column, column[borrowed]) for column in entries)
        return filled._replace(row=np.append(entries.row, moved_row))

    def rewards_of(self, model: int, _: Entries) -> Floats:
        """Return the rewards of a model's entries. This is the form in which a problem takes an outcome."""
        return self[model].reward

    def first_dead_end(self, is_start: Flags, is_nonterminal: Flags) -> tuple[int, int] | None:
        """Return the first step and state that can be reached but has no rows, if there is one.

        Both arguments are `[state]`.
        """
        if self.has_rows[:, is_nonterminal].all():
            return None
        timed_state, next_state = self._possible_transitions()
        step_start = timed_state.searchsorted(np.arange(self._n_steps + 1) * self._n_states)
        is_reached = is_start & is_nonterminal
        for step in range(self._n_steps):
            stuck = np.flatnonzero(is_reached & ~self.has_rows[step])
            if len(stuck):
                return step, int(stuck[0])
            of_step = slice(step_start[step], step_start[step + 1])
            state = timed_state[of_step] % self._n_states
            successors = next_state[of_step][is_reached[state]]
            is_reached = np.isin(np.arange(self._n_states), successors) & is_nonterminal
        return None

    def _possible_transitions(self) -> tuple[Ints, Ints]:
        """Return the pairs of a timed state and a next state that some model and action link, in order."""
        pairs = []
        for model in range(len(self)):
            entries = self._with_blanks_filled(model)
            entries = entries.where(entries.probability > 0)
            timed_state = entries.row // self._n_actions
            pairs.append(np.unique(timed_state * self._n_states + entries.next_state))
        return np.divmod(np.unique(np.concatenate(pairs)), self._n_states)

    def _with_blanks_filled(self, model: int) -> Entries:
        """Return a model's numbered entries, and a copy of each blank one for every step that needs it."""
        entries = self._models[model]
        step = self._steps[model]
        numbered = np.flatnonzero(step != BLANK)
        blank = np.flatnonzero(step == BLANK)

        has_numbered_rows = np.zeros((self._n_steps, self._rows_per_step), bool)
        has_numbered_rows[step[numbered], entries.row[numbered]] = True
        step_of_copy, blank_of_copy = np.nonzero(~has_numbered_rows[:, entries.row[blank]])

        origin = np.append(numbered, blank[blank_of_copy])
        filled = Entries._make(column[origin] for column in entries)
        return filled._replace(row=np.append(step[numbered], step_of_copy) * self._rows_per_step + filled.row)


def _nearest_steps(has_rows: Flags) -> Ints:
    """Return, as `[step, state]`, the nearest step at which the state has rows; the earlier one in a tie."""
    n_steps = len(has_rows)
    step = np.arange(n_steps)[:, None]
    # These stand in where there is no such step. They are further from any step than a real one is.
    long_before = -2 * n_steps
    long_after = 3 * n_steps
    before = np.maximum.accumulate(np.where(has_rows, step, long_before), axis=0)
    after = np.minimum.accumulate(np.where(has_rows, step, long_after)[::-1], axis=0)[::-1]
    return np.where(step - before <= after - step, before, after).clip(0, n_steps - 1)
