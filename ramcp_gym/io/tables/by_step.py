"""From rows that have steps to a model's entries at every step."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Flags, Ints, ranges
from ramcp_gym.io.tables.steps import EVERY_OTHER
from ramcp_gym.problem import Entries


class ByStep(Sequence[Entries]):
    """Each model's entries with the blanks filled in, one model at a time.

    A table need not list a state at a step where it cannot be. A `Problem` needs rows there all the same, so
    the state gets those of the nearest step that has some.
    """

    def __init__(self, models: list[Entries], steps: list[Ints], shape: tuple[int, int, int]) -> None:
        """`steps` has the step of each entry, and `shape` the numbers of steps, states and actions."""
        self._models = models
        self._steps = steps
        self._shape = shape
        self._n_rows = shape[1] * shape[2]
        listed = np.zeros(math.prod(shape), bool)
        for model in range(len(models)):
            listed[self._as_listed(model).row] = True
        self.has_rows: Flags = listed.reshape(shape).sum(axis=2) > 0  # [step, state]
        self._nearest = _nearest_steps(self.has_rows)
        self.allowed: Flags = listed.reshape(shape)[self._nearest, np.arange(shape[1])]

    def __len__(self) -> int:
        return len(self._models)

    def __getitem__(self, model: Any) -> Any:
        entries = self._as_listed(model)
        n_states, n_actions = self._shape[1:]
        step, state = np.nonzero(~self.has_rows & self.has_rows.any(axis=0))
        if not len(step):
            return entries
        source = self._nearest[step, state]
        order = np.argsort(entries.row, kind="stable")
        places = entries.row[order] // n_actions
        first = places.searchsorted(source * n_states + state)
        counts = places.searchsorted(source * n_states + state, "right") - first
        copied = order[ranges(first, counts)]
        moved = entries.row[copied] + np.repeat((step - source) * self._n_rows, counts)
        filled = Entries._make(np.append(column, column[copied]) for column in entries)
        return filled._replace(row=np.append(entries.row, moved))

    def first_dead_end(self, start: Flags, acting: Flags) -> tuple[int, int] | None:
        """Return a step and a state that has no rows for it, and can be reached from `start`, if any."""
        if self.has_rows[:, acting].all():
            return None
        n_steps, n_states, n_actions = self._shape
        links = []
        for model in range(len(self)):
            entries = self._as_listed(model)
            entries = entries.where(entries.probability > 0)
            links.append(np.unique(entries.row // n_actions * n_states + entries.next_state))
        place, next_state = np.divmod(np.unique(np.concatenate(links)), n_states)
        bounds = place.searchsorted(np.arange(n_steps + 1) * n_states)
        reached = start & acting
        for step in range(n_steps):
            stuck = np.flatnonzero(reached & ~self.has_rows[step])
            if len(stuck):
                return step, int(stuck[0])
            own = slice(bounds[step], bounds[step + 1])
            targets = next_state[own][reached[place[own] % n_states]]
            reached = np.isin(np.arange(n_states), targets) & acting
        return None

    def _as_listed(self, model: int) -> Entries:
        entries, step = self._models[model], self._steps[model]
        own, blank = np.flatnonzero(step != EVERY_OTHER), np.flatnonzero(step == EVERY_OTHER)
        taken = np.zeros((self._shape[0], self._n_rows), bool)
        taken[step[own], entries.row[own]] = True
        when, which = np.nonzero(~taken[:, entries.row[blank]])
        chosen = Entries._make(column[np.append(own, blank[which])] for column in entries)
        return chosen._replace(row=np.append(step[own], when) * self._n_rows + chosen.row)


def _nearest_steps(has_rows: Flags) -> Ints:
    """Return, as `[step, state]`, the nearest step at which the state has rows; the earlier one in a tie."""
    n_steps = len(has_rows)
    step = np.arange(n_steps)[:, None]
    before = np.maximum.accumulate(np.where(has_rows, step, -2 * n_steps), axis=0)
    after = np.minimum.accumulate(np.where(has_rows, step, 3 * n_steps)[::-1], axis=0)[::-1]
    return np.where(step - before <= after - step, before, after).clip(0, n_steps - 1)
