"""The plots that compare strategies. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints, weighted_quantiles
from ramcp_gym.drawing.style import legend_above, literal, prepared, series, with_thousands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MODELS = 6  # More are shown by their range.
_BAND_HEIGHT = 0.45  # over which one strategy's models are spread, as a share of the distance to the next
_MOST_POINTS = 500  # of one strategy's cloud
_MOST_MARKERS = 12  # on one curve


def draw_comparison(
    strategies: Sequence[str],
    models: Sequence[str],
    prior: Floats,
    values: Floats,
    margins: Floats,
    ax: Axes | None,
) -> Axes:
    """Draw a row for each strategy: `values[strategy, model]` with their 95% `margins`, and their mean."""
    ax = prepared(ax, "expected return", "")
    rows = np.arange(len(strategies))
    if len(models) > _MOST_MODELS:
        low, high = np.array(
            [weighted_quantiles(of_strategy, prior, (0.05, 0.95)) for of_strategy in values]
        ).T
        ax.hlines(rows, low, high, color=series(1)["color"], linewidth=7, alpha=0.4, label="9 models in 10")
    elif len(models) > 1:
        for model, offset in enumerate(np.linspace(-_BAND_HEIGHT / 2, _BAND_HEIGHT / 2, len(models))):
            style = series(model + 1, linestyle="", markersize=6)
            label = f"if {literal(models[model], models)}"
            ax.errorbar(values[:, model], rows + offset, xerr=margins[:, model], label=label, **style)
    ax.plot(values @ prior, rows, "|", color="black", markersize=14, markeredgewidth=2, label="mean")
    ax.set_yticks(rows, [literal(name, strategies) for name in strategies])
    ax.set_ylim(len(rows) - 0.5, -0.5)  # The first strategy is at the top.
    with_thousands(ax.xaxis)
    legend_above(ax)
    return ax


def draw_plane(
    strategies: Sequence[str],
    cost: str,
    effect: str,
    costs: Floats,
    effects: Floats,
    prior: Floats,
    frontier: list[int],
    ax: Axes | None,
) -> Axes:
    """Draw the cost-effectiveness plane: each strategy against the cheapest, in each model and on average."""
    cheapest = frontier[0]
    reference = literal(strategies[cheapest], strategies)
    ax = prepared(ax, f"{literal(effect)} gained on {reference}", f"extra {literal(cost)}")
    gains = effects - effects[cheapest]
    extra_costs = costs - costs[cheapest]
    # Evenly spaced quantiles of the prior pick the models, so that a cloud is dense where they are likely.
    shown = np.unique(prior.cumsum().searchsorted((np.arange(_MOST_POINTS) + 0.5) / _MOST_POINTS))
    for index, name in enumerate(strategies):
        style = series(index, linestyle="", markersize=2.5, markeredgewidth=0)
        ax.plot(gains[index, shown], extra_costs[index, shown], alpha=0.3, **style)
        style = series(index, linestyle="", markersize=9, markeredgecolor="white", zorder=4)
        ax.plot(gains[index] @ prior, extra_costs[index] @ prior, label=literal(name, strategies), **style)
    ax.plot(gains[frontier] @ prior, extra_costs[frontier] @ prior, color="0.2", zorder=3, label="frontier")
    with_thousands(ax.xaxis)
    with_thousands(ax.yaxis)
    legend_above(ax)
    return ax


def draw_acceptability(
    thresholds: Floats, curves: Mapping[str, Floats], best: Ints, xlabel: str, ax: Axes | None
) -> Axes:
    """Draw each strategy's probability of being best, and mark that of the one that is `best` on average."""
    from matplotlib.ticker import PercentFormatter

    ax = draw_by_threshold(thresholds, curves, xlabel, "probability of being best", ax)
    rising = np.argsort(thresholds)
    of_best = np.array(list(curves.values()))[best, np.arange(len(best))]
    style = series(0, linestyle="", markersize=9, color="0.5", alpha=0.3, markeredgewidth=0, zorder=1)
    ax.plot(thresholds[rising], of_best[rising], label="best mean", **style)
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_above(ax)
    return ax


def draw_by_threshold(
    thresholds: Floats, curves: Mapping[str, Floats], xlabel: str, ylabel: str, ax: Axes | None
) -> Axes:
    """Draw curves against the threshold. One whose name is empty gets no entry in the legend."""
    ax = prepared(ax, xlabel.replace("$", r"\$"), ylabel)
    rising = np.argsort(thresholds)
    every = max(len(thresholds) // _MOST_MARKERS, 1)
    for index, (name, values) in enumerate(curves.items()):
        ax.plot(
            thresholds[rising], values[rising], label=literal(name, curves), **series(index, markevery=every)
        )
    with_thousands(ax.xaxis)
    with_thousands(ax.yaxis)
    if any(curves):
        legend_above(ax)
    return ax
