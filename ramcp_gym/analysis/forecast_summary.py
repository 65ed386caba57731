"""A forecast, cut down to what a reader can take in: a few quantities, at a few steps."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ramcp_gym._utils import formatting
from ramcp_gym._utils.arrays import Floats
from ramcp_gym.drawing.forecasts import draw_by_model, draw_range_of_models, move_legend_above
from ramcp_gym.drawing.style import panels
from ramcp_gym.policies.plan import Z_95
from ramcp_gym.problem import Names, TabularProblem
from ramcp_gym.problem.names import dimension_names
from ramcp_gym.strategies.results import QUANTILE_LEVELS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_MODELS_SHOWN = 6  # More are summed up by their mean under the prior.
_MOST_MAIN_QUANTITIES = 8
_ALL_STEPS_SHOWN = 12  # A longer forecast shows the steps 0, 1, 2, 5, 10, 20 and so on, and its last.


class Quantity(NamedTuple):
    """One thing that is forecast. Each array is `[model, step]`."""

    kind: str  # "state", "action", "reward", "outcome" or "belief"
    label: str
    values: Floats
    errors: Floats
    is_share: bool = False
    spread: tuple[Floats, Floats] | None = None  # Nine episodes in ten lie between these.


@dataclass(frozen=True, eq=False)
class ForecastSummary:
    """The quantities that a forecast's table and plots show.

    Attributes:
        model_names: The name of each model.
        prior: The probability of each model.
        quantities: The columns of the table.
        episodes: How many episodes were sampled on each model, or 0.
    """

    model_names: Names
    prior: Floats
    quantities: list[Quantity]
    episodes: int

    @property
    def is_by_model(self) -> bool:
        """Whether there are few enough models to show each."""
        return len(self.prior) <= MOST_MODELS_SHOWN

    def main_quantities(self) -> list[Quantity]:
        """Return fewer quantities still: no actions, and the states and the outcomes that come first."""
        by_kind: dict[str, list[Quantity]] = {
            kind: [] for kind in ("state", "action", "reward", "outcome", "belief")
        }
        for quantity in self.quantities:
            by_kind[quantity.kind].append(quantity)
        amounts = by_kind["outcome"][:2] or by_kind["reward"]
        room = _MOST_MAIN_QUANTITIES - len(amounts) - len(by_kind["belief"])
        return [*by_kind["state"][:room], *amounts, *by_kind["belief"]]

    def tables(self) -> Iterator[tuple[str, list[tuple[str, ...]]]]:
        """Yield the title, and the header and rows, of a table for each model or of one for their mean."""
        n_models = len(self.prior)
        if not self.is_by_model:
            yield f"On average over the {n_models:,} models", self._table(self.prior)
            return
        for model, weights in enumerate(np.eye(n_models)):
            title = f"If {self.model_names.spoken(model)} is true" if n_models > 1 else ""
            yield title, self._table(weights)

    def plot(self, quantity: Quantity, ax: Axes | None) -> Axes:
        """Draw one quantity against the step."""
        if not self.is_by_model:
            return draw_range_of_models(quantity.label, quantity.values, self.prior, quantity.is_share, ax)
        models = [self.model_names.spoken(model) for model in range(len(self.prior))]
        return draw_by_model(quantity.label, quantity.values, models, quantity.is_share, quantity.spread, ax)

    def plot_all(self, figure: Figure | None, width: float = 3.6, height: float = 2.3) -> Axes:
        """Draw each quantity in a panel of this size in inches, and return the axes of the first."""
        axes = panels(len(self.quantities), figure, width, height)
        for ax, quantity in zip(axes, self.quantities, strict=True):
            self.plot(quantity, ax)
        move_legend_above(axes)
        return axes[0]

    def _table(self, weights: Floats) -> list[tuple[str, ...]]:
        """Return the header and the rows, for the models mixed by `weights`. Any margins are the last row."""
        last_step = max(quantity.values.shape[1] for quantity in self.quantities) - 1
        steps = _steps_to_show(last_step)
        columns = [_column(quantity, weights, steps) for quantity in self.quantities]
        header = ("step", *(quantity.label for quantity in self.quantities))
        *rows, margins = zip([*map(str, steps), "+/-"], *columns, strict=True)
        return [header, *rows, margins] if any(margins[1:]) else [header, *rows]

    @property
    def footnote(self) -> str:
        """What a reader must know of the figures that are sampled. It is empty if all are exact."""
        if self.episodes:
            sampled = f"These are estimates, from {self.episodes:,} episodes on each model."
        elif any(quantity.errors.any() for quantity in self.quantities):
            sampled = "The later beliefs are estimates, from sampled episodes."
        else:
            return ""
        return f"{sampled} The row +/- has the widest 95% interval in each column."

    def __str__(self) -> str:
        paragraphs = []
        for title, (header, *rows) in self.tables():
            upper, lower = zip(*map(_on_two_lines, header), strict=True)
            table = formatting.table(upper, [lower, *rows]) if any(upper) else formatting.table(lower, rows)
            paragraphs.append(f"{title}\n{table}" if title else table)
        return "\n\n".join(filter(None, [*paragraphs, self.footnote]))


def _column(quantity: Quantity, weights: Floats, steps: list[int]) -> list[str]:
    """Return a quantity's cells, and last its widest margin. An action or amount has none at the end."""
    counts = weights > 0  # The other models may have NaN.
    values = np.append(weights[counts] @ quantity.values[counts], np.nan)[steps]
    errors = np.linalg.norm(weights[counts, None] * np.nan_to_num(quantity.errors[counts]), axis=0)
    margin = Z_95 * np.append(errors, 0)[steps].max()
    style = (
        ".1%" if quantity.is_share else formatting.number_format(np.abs(np.nan_to_num(quantity.values)).max())
    )
    cells = ["" if np.isnan(value) else f"{value:{style}}" for value in values]
    return [*cells, f"{margin:{style}}" if margin else ""]


def _on_two_lines(label: str) -> tuple[str, str]:
    """Return a heading split at the space nearest its middle, which keeps a table narrow."""
    spaces = [position for position, character in enumerate(label) if character == " "]
    if not spaces:
        return "", label
    split = min(spaces, key=lambda position: abs(2 * position - len(label)))
    return label[:split], label[split + 1 :]


def round_steps(limit: int) -> list[int]:
    """Return 1, 2, 5, 10, 20 and so on, up to the first that is not below the limit."""
    numbers = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    steps = [next(numbers)]
    while steps[-1] < limit:
        steps.append(next(numbers))
    return steps


def _steps_to_show(last: int) -> list[int]:
    if last <= _ALL_STEPS_SHOWN:
        return list(range(last + 1))
    return [0, *round_steps(last)[:-1], last]


class StatePositions(NamedTuple):
    """Where the first states of a problem lie, if they stand for points. Those of most problems do not."""

    dimension_names: Names
    points: Floats  # [state, dimension]; a grid's last state is the end of the episode, and has no point

    @classmethod
    def of(cls, problem: TabularProblem, most_states_listed: int) -> StatePositions:
        """Return the middles of a grid's cells; or the names of many states, if they are all numbers."""
        grid = problem.grid
        if grid is not None:
            return cls(dimension_names(grid.dimension_names, len(grid.edges)), grid.centres())
        if problem.n_states > most_states_listed:
            try:
                points = np.array(problem.state_names, float)[:, None]
            except ValueError:
                pass
            else:
                return cls(dimension_names((), 1), points)
        return cls(Names((), "dimension"), np.empty((0, 0)))

    def statistics(self, shares: Floats, episodes: int) -> tuple[Floats, Floats, dict[float, Floats]]:
        """Return the means, their standard errors and the quantiles, from `shares[model, step, state]`."""
        if not self.dimension_names:
            nothing = np.empty((*shares.shape[:2], 0))
            return nothing, nothing, {}
        running = shares[..., : len(self.points)].sum(axis=2, keepdims=True)
        weights = shares[..., : len(self.points)] / np.where(running > 0, running, np.nan)
        means = weights @ self.points
        variances = np.maximum(weights @ self.points**2 - means**2, 0)
        errors = (
            np.sqrt(variances / np.maximum(episodes * running - 1, 1)) if episodes else np.zeros(means.shape)
        )

        quantiles = np.empty((len(QUANTILE_LEVELS), *means.shape))
        for dimension, coordinates in enumerate(self.points.T):
            rising = np.argsort(coordinates, kind="stable")
            cumulative = weights[..., rising].cumsum(axis=2)
            for index, level in enumerate(QUANTILE_LEVELS):
                quantiles[index, ..., dimension] = coordinates[rising][(cumulative >= level).argmax(axis=2)]
        quantiles[:, np.isnan(means)] = np.nan
        return means, errors, dict(zip(QUANTILE_LEVELS, quantiles, strict=True))
