"""Cost-effectiveness analysis: what more of one outcome costs in another.

The measures are those of Briggs, Claxton and Sculpher (2006), "Decision Modelling for Health Economic
Evaluation".

At a threshold w, the *net benefit* of a strategy in a model is NB = w * effect - cost. With E over the
models,

    acceptability   the probability that the strategy has the greatest NB
    EVPI            E[max over strategies of NB] - max over strategies of E[NB]
    EVPPI of x      the same, with E[NB | x] in the place of NB.

The *ICER* of a strategy is its extra mean cost for each unit of extra mean effect, against the next cheaper
strategy that is not dominated. It is the threshold above which the strategy is the better of the two.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks, formatting
from ramcp_gym._utils.arrays import Floats, Ints, frozen
from ramcp_gym._utils.frames import Columns, HasFrame
from ramcp_gym._utils.messages import warn
from ramcp_gym.analysis.parameters import conditional_means, value_of_knowing
from ramcp_gym.drawing import comparisons
from ramcp_gym.drawing.style import panels
from ramcp_gym.problem import Names
from ramcp_gym.problem.interface import Parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CHEAPEST = "cheapest"
EFFICIENT = "efficient"
DOMINATED = "dominated"
EXTENDEDLY_DOMINATED = "extendedly dominated"

_SAME = 1e-12  # Amounts that differ by this share of their size differ only by rounding.
_MOST_THRESHOLD_ROWS = 8
_MOST_PARAMETER_ROWS = 6


@dataclass(frozen=True, eq=False, repr=False)
class CostEffectiveness(HasFrame):
    """The result of `Comparison.cost_effectiveness`. It prints as tables.

    Attributes:
        strategy_names: The name of each strategy.
        outcome_names: The names of the cost and of the effect.
        thresholds: `[threshold]`, as they were given.
        prior: The probability of each model.
        costs: `[strategy, model]`.
        effects: `[strategy, model]`.
        icers: `[strategy]`, the incremental cost-effectiveness ratio. It is NaN unless `status` is
            "efficient".
        status: For each strategy, "cheapest" or "efficient" if it is best at some threshold; "dominated" if
            another costs no more and gains no less; or "extendedly dominated" if a mix of two others does.
            Of two that are alike, the later counts as dominated.
        acceptability: `[threshold, strategy]`, the probability of being best. Tied strategies share it.
        best: `[threshold]`, the strategy with the greatest mean net benefit.
        evpi: `[threshold]`, the expected value of perfect information, in units of cost.
        evppi: For each named parameter, `[threshold]`, the expected value of knowing that one alone. It is
            estimated by regression, which needs some hundreds of models, unless they share its values.
    """

    strategy_names: Names
    outcome_names: tuple[str, str]
    thresholds: Floats
    prior: Floats
    costs: Floats
    effects: Floats
    icers: Floats
    status: tuple[str, ...]
    acceptability: Floats
    best: Ints
    evpi: Floats
    evppi: Mapping[str, Floats]

    @property
    def leading_parameters(self) -> list[str]:
        """The few parameters that are most worth knowing at any threshold, in that order."""
        ranked = sorted(self.evppi, key=lambda name: -self.evppi[name].max())
        return [name for name in ranked[:_MOST_PARAMETER_ROWS] if self.evppi[name].any()]

    @property
    def plots(self) -> tuple[str, ...]:
        """The values that `plot` takes for `what`."""
        return ("plane", "acceptability", "evpi", *(["evppi"] if self.leading_parameters else []))

    def plot(self, ax: Axes | None = None, what: str | None = None) -> Axes:
        """Draw one of the usual plots or, given neither argument, all of them in a new figure.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            what: "plane" for the cost-effectiveness plane with its frontier, which is the default on given
                axes; "acceptability" for those curves; "evpi"; or "evppi".

        Returns:
            The axes. Of several, they are the first.
        """
        if ax is None and what is None:
            return self.plot_all()
        cost, effect = self.outcome_names
        what = checks.one_of(what or "plane", "what", self.plots)
        if what == "plane":
            frontier = [index for index in self._by_cost() if self.status[index] in (CHEAPEST, EFFICIENT)]
            names = self.strategy_names
            return comparisons.draw_plane(
                names, cost, effect, self.costs, self.effects, self.prior, frontier, ax
            )
        xlabel = f"willingness to pay ({cost} per unit of {effect})"
        if what == "acceptability":
            curves = dict(zip(self.strategy_names, self.acceptability.T, strict=True))
            return comparisons.draw_acceptability(self.thresholds, curves, self.best, xlabel, ax)
        curves = (
            {"": self.evpi}
            if what == "evpi"
            else {name: self.evppi[name] for name in self.leading_parameters}
        )
        return comparisons.draw_by_threshold(self.thresholds, curves, xlabel, what.upper(), ax)

    def plot_all(self, figure: Figure | None = None) -> Axes:
        """Draw all the plots side by side, and return the axes of the first.

        Args:
            figure: An empty Matplotlib figure; by default a new one.
        """
        axes = panels(len(self.plots), figure, width=5.2, height=4.0)
        for ax, what in zip(axes, self.plots, strict=True):
            self.plot(ax, what)
        return axes[0]

    def to_columns(self) -> Columns:
        """Return a row for each threshold and strategy.

        The columns are `threshold` and `strategy`; the strategy's mean `cost` and `effect`, its `icer` and
        `status`; its mean `net_benefit` and `acceptability`; and `evpi` and each parameter's `evppi NAME`.
        """
        n_thresholds, n_strategies = self.acceptability.shape
        costs = np.tile(self.costs @ self.prior, n_thresholds)
        effects = np.tile(self.effects @ self.prior, n_thresholds)
        thresholds = self.thresholds.repeat(n_strategies)
        return {
            "threshold": thresholds,
            "strategy": np.tile(self.strategy_names, n_thresholds),
            "cost": costs,
            "effect": effects,
            "icer": np.tile(self.icers, n_thresholds),
            "status": np.tile(self.status, n_thresholds),
            "net_benefit": thresholds * effects - costs,
            "acceptability": self.acceptability.ravel(),
            "evpi": self.evpi.repeat(n_strategies),
            **{f"evppi {name}": values.repeat(n_strategies) for name, values in self.evppi.items()},
        }

    def strategy_table(self) -> list[tuple[str, ...]]:
        """Return the header and the rows of the table of ICERs, from the cheapest strategy up."""
        costs = formatting.column(self.costs @ self.prior, digits=5)
        effects = formatting.column(self.effects @ self.prior, digits=5)
        icers = formatting.column(np.nan_to_num(self.icers), digits=5)
        rows: list[tuple[str, ...]] = [("strategy", *self.outcome_names, "ICER")]
        for index in self._by_cost():
            verdict = icers[index] if self.status[index] == EFFICIENT else self.status[index]
            rows.append((self.strategy_names[index], costs[index], effects[index], verdict))
        return rows

    def threshold_table(self) -> list[tuple[str, ...]]:
        """Return the header and the rows of the table that has a column for each of a few thresholds."""
        in_order = np.argsort(self.thresholds, kind="stable")
        evenly_spaced = np.linspace(0, len(in_order) - 1, _MOST_THRESHOLD_ROWS).round().astype(int)
        shown = in_order[np.unique(evenly_spaced)]
        style = formatting.number_format(self.evpi.max())
        rows = [
            ("threshold", *(f"{threshold:,.10g}" for threshold in self.thresholds[shown])),
            ("best on average", *(self.strategy_names[index] for index in self.best[shown])),
        ]
        for name, shares in zip(self.strategy_names, self.acceptability[shown].T, strict=True):
            rows.append((f"probability that {name} is best", *(f"{share:.1%}" for share in shares)))
        information = {"EVPI": self.evpi} | {
            f"EVPPI of {name}": self.evppi[name] for name in self.leading_parameters
        }
        for label, values in information.items():
            rows.append((label, *(f"{value:{style}}" for value in values[shown])))
        return rows

    def _by_cost(self) -> list[int]:
        return np.lexsort((-self.effects @ self.prior, self.costs @ self.prior)).tolist()

    def __repr__(self) -> str:
        tables = (self.strategy_table(), self.threshold_table())
        return "\n\n".join(formatting.table(header, rows) for header, *rows in tables)


def analyse_cost_effectiveness(
    strategy_names: Names,
    outcome_names: tuple[str, str],
    costs: Floats,
    effects: Floats,
    prior: Floats,
    parameters: Parameters,
    thresholds: ArrayLike,
) -> CostEffectiveness:
    """Return the analysis of `costs[strategy, model]` and `effects[strategy, model]`."""
    given = np.atleast_1d(checks.float_array(thresholds, "thresholds"))
    prices = checks.finite_vector(given, "thresholds", kind="threshold")
    if prices.min() < 0:
        raise ValueError(f"thresholds must not be negative, but one is {prices.min():g}")

    # What all the strategies share in a model changes no choice, and would only be noise to the regression.
    differences = np.vstack((costs - costs.mean(axis=0), effects - effects.mean(axis=0)))
    given_parameter = conditional_means(parameters, prior, differences)
    if labels := [name for name in parameters if name not in given_parameter]:
        warn(
            f"there is no EVPPI for {', '.join(labels)}: not all the values are finite numbers, "
            "and too few models share each one"
        )

    acceptability = np.empty((len(prices), len(strategy_names)))
    best = np.empty(len(prices), np.int64)
    evpi = np.empty(len(prices))
    evppi = {name: np.empty(len(prices)) for name in given_parameter}
    for index, price in enumerate(prices):
        net_benefits = price * effects - costs
        rounding = _SAME * (price * np.abs(effects) + np.abs(costs)).max(axis=0)
        is_best = net_benefits >= net_benefits.max(axis=0) - rounding
        acceptability[index] = (is_best / is_best.sum(axis=0)) @ prior
        best[index] = (net_benefits @ prior).argmax()
        evpi[index] = _unless_rounding(value_of_knowing(net_benefits, prior), rounding)
        for name, expected in given_parameter.items():
            expected_costs, expected_effects = np.split(expected, 2)
            worth = value_of_knowing(price * expected_effects - expected_costs, prior)
            evppi[name][index] = min(_unless_rounding(worth, rounding), evpi[index])

    icers, status = _efficiency(costs @ prior, effects @ prior)
    return CostEffectiveness(
        strategy_names,
        outcome_names,
        frozen(prices),
        prior,
        costs,
        effects,
        icers,
        status,
        acceptability,
        best,
        evpi,
        evppi,
    )


def _unless_rounding(worth: float, rounding: Floats) -> float:
    return worth if worth > rounding.max() else 0.0


def _efficiency(costs: Floats, effects: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Return each strategy's ICER and status, from its mean cost and effect."""
    same_cost = _SAME * np.abs(costs).max()
    same_effect = _SAME * np.abs(effects).max()
    # [strategy, rival]: whether the rival is at least as good in both; and whether it then prevails.
    is_as_good = (costs <= costs[:, None] + same_cost) & (effects >= effects[:, None] - same_effect)
    prevails = is_as_good & (~is_as_good.T | np.tri(len(costs), k=-1, dtype=bool))
    status = [DOMINATED if is_beaten else EFFICIENT for is_beaten in prevails.any(axis=1)]

    def icer(cheaper: int, dearer: int) -> float:
        return float((costs[dearer] - costs[cheaper]) / (effects[dearer] - effects[cheaper]))

    # Along the frontier the ICERs must rise. A strategy after which they fall lies above it.
    frontier: list[int] = []
    for index in np.argsort(costs, kind="stable").tolist():
        if status[index] == DOMINATED:
            continue
        while len(frontier) > 1 and icer(frontier[-2], frontier[-1]) > icer(frontier[-1], index) * (1 + 1e-9):
            status[frontier.pop()] = EXTENDEDLY_DOMINATED
        frontier.append(index)

    status[frontier[0]] = CHEAPEST
    icers = np.full(len(costs), np.nan)
    for cheaper, dearer in itertools.pairwise(frontier):
        icers[dearer] = icer(cheaper, dearer)
    return icers, tuple(status)
