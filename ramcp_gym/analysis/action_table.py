"""The action in every state, at one belief. `policy_map` returns this if it is given a belief."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils import formatting
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.frames import Columns, HasFrame
from ramcp_gym.analysis.map_cells import solve_cells
from ramcp_gym.drawing.action_tables import draw_action_grid, draw_action_list, draw_continuous_actions
from ramcp_gym.problem import Names, TabularProblem
from ramcp_gym.problem.grid import Grid
from ramcp_gym.problem.names import dimension_names
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED_STATES = 40  # Of more, neighbours with the same action share a row.
_LEAST_LISTED = 0.01  # An action with a lower probability is left out of the table.


@dataclass(frozen=True, eq=False, repr=False)
class ActionTable(HasFrame):
    """What to do first in each state, for one who holds a belief. It prints as a table.

    Attributes:
        belief: The probability of each model.
        state_names: The states that are mapped.
        action_names: The problem's actions or, if they are continuous, the name of each of their numbers.
        actions: `[state]`, the likeliest action; or `[state, action dimension]`, if actions are continuous.
        probabilities: `[state, action]`, with which each is taken. It is None if actions are continuous.
        gaps: `[state]`. No policy is better than the one behind an entry by more than this. On a simulator
            nothing is proven, and they are infinite.
        grid: If the first states are the cells of a grid in one or two dimensions, that grid; otherwise None.
    """

    belief: Floats
    state_names: Names
    action_names: Names
    actions: NDArray[Any]
    probabilities: Floats | None
    gaps: Floats
    grid: Grid | None = None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the actions: as a colour for each over a grid, and otherwise as a mark for each state.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        actions = [self.action_names.spoken(action) for action in range(len(self.action_names))]
        grid = self.grid
        if grid is None:
            shown = self.actions if self.probabilities is None else self.probabilities
            states = [self.state_names.spoken(state) for state in range(len(self.state_names))]
            return draw_action_list(states, actions, shown, self.probabilities is not None, ax)
        dimensions = dimension_names(grid.dimension_names, len(grid.edges))
        if self.probabilities is None:
            return draw_continuous_actions(
                grid.edges, dimensions, actions[0], self._on_grid(grid)[..., 0], ax
            )
        return draw_action_grid(grid.edges, dimensions, actions, self._on_grid(grid), ax)

    def to_columns(self) -> Columns:
        """Return a row for each state.

        The columns are `state`; over a grid, the middle of its cell in each dimension; the likeliest `action`
        and its `probability`, or else each number of a continuous action; and the `gap`.
        """
        columns: Columns = {"state": np.array(self.state_names, object)}
        if self.grid is not None:
            names = dimension_names(self.grid.dimension_names, len(self.grid.edges))
            columns |= {
                f"middle of {name}": values for name, values in zip(names, self.grid.centres().T, strict=True)
            }
        if self.probabilities is None:
            columns |= dict(zip(self.action_names, self.actions.T, strict=True))
        else:
            columns["action"] = np.array(self.action_names, object)[self.actions]
            columns["probability"] = self.probabilities.max(axis=1)
        return columns | {"gap": self.gaps}

    def rows(self) -> list[tuple[str, str]]:
        """Return the rows of a table of the states, or of runs of many states, and what is done in them."""
        choices = list(zip(self.state_names, map(self._choice_in, range(len(self.state_names))), strict=True))
        if len(choices) <= _MOST_LISTED_STATES:
            return choices
        rows = []
        for choice, run in itertools.groupby(choices, key=lambda pair: pair[1]):
            first, *others = [state for state, _ in run]
            rows.append((f"{first} to {others[-1]}" if others else first, choice))
        return rows

    def _choice_in(self, state: int) -> str:
        """Return what is done in a state, as text."""
        if self.probabilities is None:
            return " ".join(f"{number:z.3g}" for number in self.actions[state])
        return choice_in(self.probabilities[state], self.action_names)

    def _on_grid(self, grid: Grid) -> NDArray[Any]:
        """Return the actions with an axis for each dimension of the grid."""
        return self.actions[: np.prod(grid.shape)].reshape(*grid.shape, *self.actions.shape[1:])

    def _matrix(self, grid: Grid) -> str:
        """Return the actions over two dimensions, with a row for each cell of the first."""
        down, across = dimension_names(grid.dimension_names, 2)
        lower_edges = [[f"{edge:.4g}" for edge in edges[:-1]] for edges in grid.edges]
        rows = [
            (edge, *map(str, actions))
            for edge, actions in zip(lower_edges[0], self._on_grid(grid), strict=True)
        ]
        key = "; ".join(
            f"{action} is {self.action_names.spoken(action)}" for action in np.unique(self.actions)
        )
        table = formatting.table((f"{down} \\ {across}", *lower_edges[1]), rows)
        return f"{table}\n\nCells are named by their lower edges, and have the likeliest action: {key}."

    def __repr__(self) -> str:
        grid = self.grid
        if grid is not None and len(grid.edges) == 2 and self.probabilities is not None:
            table = self._matrix(grid)
        else:
            table = formatting.table(("state", "first action"), self.rows())
        if np.isinf(self.gaps).any():
            return f"{table}\n\nThe models are a simulator, so a better action may exist."
        return f"{table}\n\nEvery entry is within {self.gaps.max():.2g} of the best value."


def choice_in(probabilities: Floats, action_names: Names) -> str:
    """Return the names of the actions that may be taken, always with the likeliest."""
    is_listed = probabilities > min(_LEAST_LISTED, probabilities.max() / 2)
    return " or ".join(action_names[action] for action in np.flatnonzero(is_listed))


def table_of_tables(
    problem: TabularProblem,
    risk: RiskMetric,
    belief: Floats,
    states: list[int] | None,
    clock: Clock,
    seed: int | None,
) -> ActionTable:
    """Return the action in each of `states` or, given None, in every state that is not terminal."""
    grid = (
        problem.grid if states is None and problem.grid is not None and len(problem.grid.edges) <= 2 else None
    )
    if states is None:
        states = np.setdiff1d(np.arange(problem.n_states), problem.terminal).tolist()
    if not states:
        raise ValueError("every state is terminal, so there is no action to map")
    starts = [start.seen for start in problem.started_in_each(states)]
    cells = solve_cells(starts, belief[None], risk, clock, seed)
    probabilities = cells.probabilities[:, 0]
    names = Names((problem.state_names[state] for state in states), "state")
    return ActionTable(
        belief,
        names,
        problem.action_names,
        probabilities.argmax(axis=1),
        probabilities,
        cells.gaps[:, 0],
        grid,
    )
