"""The plots of a forecast. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym._utils.arrays import Floats, weighted_quantiles
from ramcp_gym.drawing.style import literal, prepared, series, with_thousands

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_MARKED_STEPS = 12  # More markers would crowd a line.
_SPREAD_LABEL = "9 episodes in 10"


def draw_by_model(
    label: str,
    values: Floats,
    models: Sequence[str],
    is_share: bool,
    spread: tuple[Floats, Floats] | None,
    ax: Axes | None,
) -> Axes:
    """Draw a line for each model's `values[model, step]`, within a band between its two `spread` arrays."""
    ax = prepared(ax, "step", "")
    steps = np.arange(values.shape[1])
    for model, name in enumerate(models):
        style = series(model) if len(steps) <= _MOST_MARKED_STEPS else series(model, marker="")
        ax.plot(steps, values[model], label=literal(name, models) if len(models) > 1 else None, **style)
    if spread is not None:
        for model, (low, high) in enumerate(zip(*spread, strict=True)):
            band_label = _SPREAD_LABEL if model == 0 else None
            ax.fill_between(
                steps, low, high, color=series(model)["color"], alpha=0.09, linewidth=0, label=band_label
            )
    return _finished(ax, label, is_share)


def draw_range_of_models(label: str, values: Floats, prior: Floats, is_share: bool, ax: Axes | None) -> Axes:
    """Draw the mean of `values[model, step]` under the prior, within a band that holds most of the models."""
    ax = prepared(ax, "step", "")
    steps = np.arange(values.shape[1])
    style = (
        series(1, linestyle="-") if len(steps) <= _MOST_MARKED_STEPS else series(1, linestyle="-", marker="")
    )
    ax.plot(steps, prior @ values, label="mean of the models", **style)
    low, high = np.array([weighted_quantiles(at_step, prior, (0.05, 0.95)) for at_step in values.T]).T
    ax.fill_between(steps, low, high, color=style["color"], alpha=0.2, linewidth=0, label="9 models in 10")
    return _finished(ax, label, is_share)


def move_legend_above(axes: Sequence[Axes]) -> None:
    """Replace the legends of a figure's panels by one, above them all."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        legend = ax.get_legend()
        if legend is not None:
            legend.remove()
    figure = axes[0].get_figure()
    if entries and figure is not None:
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=2, frameon=False)


def _finished(ax: Axes, label: str, is_share: bool) -> Axes:
    """Give the axes their title, their ticks and any legend."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax.set_title(literal(label), loc="left", fontsize="medium")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if is_share:
        ax.set_ylim(-0.03, 1.03)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        with_thousands(ax.yaxis)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
