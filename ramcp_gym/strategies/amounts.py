"""A problem's rewards, outcomes and states, as its mixed-observability form meets them.

The user's tables go by step, state and model. The form has an observed state and a hidden one instead, so
this module translates. The form numbers its states in *layers*: if the tables go by step, there is a layer
for each step, and otherwise only one. A state's place within its layer says what is observed.
"""

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.mixed.hidden import HiddenStateForm


class StepAmounts:
    """The mean reward and outcomes of any step. The methods take the states of `problem.seen`.

    Attributes:
        count: The number of amounts, which is one more than that of the outcomes.
    """

    def __init__(self, problem: TabularProblem) -> None:
        self._problem = problem
        self._form = problem.seen
        outcome_means = problem.remember(
            "mean outcomes", lambda: [outcome.means(problem.moves) for outcome in problem.outcomes.values()]
        )
        self._tables = [problem.moves.mean_reward, *outcome_means]  # Each is [user's row, model].
        self._n_hidden_parts = self._form.width // problem.n_models
        self.count = len(self._tables)

    def stated_states(self, states: Ints) -> Ints:
        """Return `[state, hidden part]`, the user's states that each may be.

        Where there is no such state the entry is 0. Those entries never have any probability.
        """
        form = self._form
        if isinstance(form, HiddenStateForm):
            return np.maximum(form.components.states[states % form.layer], 0)
        return states[:, None] % self._problem.n_states

    def stated_state(self, states: Ints, hidden: Ints) -> Ints:
        """Return `[episode]`, the user's state in episodes whose hidden state is known."""
        return self.stated_states(states)[np.arange(len(states)), hidden % self._n_hidden_parts]

    def by_hidden_state(self, amount: int, states: Ints, actions: Ints) -> Floats:
        """Return `[case, hidden]`, one amount's mean for each state and action."""
        rows = self._rows(states[:, None], self.stated_states(states), actions[:, None])
        by_part_and_model = self._tables[amount][rows]
        return by_part_and_model.swapaxes(1, 2).reshape(len(states), self._form.width)

    def in_episodes(self, states: Ints, hidden: Ints, actions: Ints) -> Floats:
        """Return `[episode, amount]`, the means in episodes whose hidden state is known."""
        rows = self._rows(states, self.stated_state(states, hidden), actions)
        models = hidden // self._n_hidden_parts
        return np.column_stack([table[rows, models] for table in self._tables])

    def _rows(self, states: Ints, stated_states: Ints, actions: Ints) -> Ints:
        """Return the rows of the user's tables."""
        problem = self._problem
        step = states // (self._form.n_states // (int(problem.horizon) + 1)) if problem.by_step else 0
        return (step * problem.n_states + stated_states) * problem.n_actions + actions
