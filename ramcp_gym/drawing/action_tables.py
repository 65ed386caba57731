"""The plots of a table of actions. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.drawing.style import FILLS, legend_above, literal, prepared, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_STATES = 25  # along an axis
_MARK_AREA = 90  # of an action that is certain, in square points


def draw_action_grid(
    edges: Sequence[Floats], dimensions: Sequence[str], names: Sequence[str], actions: Ints, ax: Axes | None
) -> Axes:
    """Draw `actions[cell, cell]` in a colour for each or, over one dimension, `actions[cell]` as steps."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    labels = [literal(name, names) for name in names]
    if len(edges) == 1:
        ax = prepared(ax, literal(dimensions[0]), "")
        ax.stairs(actions, edges[0], baseline=None, color=series(1)["color"], linewidth=2)
        _name_ticks(ax, "y", labels)
        return ax

    ax = prepared(ax, *map(literal, dimensions[:2]))
    ax.grid(False)
    used, rank = np.unique(actions, return_inverse=True)
    # Many actions are most likely amounts of one thing, which a scale shows better than a legend.
    has_legend = len(used) <= len(FILLS)
    colours = list(FILLS[: len(used)]) if has_legend else colormaps["viridis"](np.linspace(0, 1, len(used)))
    by_row = rank.reshape(actions.shape).T
    mesh = ax.pcolormesh(*edges, by_row, cmap=ListedColormap(colours), rasterized=True)
    mesh.set_clim(-0.5, len(used) - 0.5)
    if has_legend:
        for action, colour in zip(used, colours, strict=True):
            ax.fill([], [], facecolor=colour, edgecolor="0.35", linewidth=0.5, label=labels[action])
        legend_above(ax)
    else:
        scale = ax.figure.colorbar(mesh, ax=ax)
        _name_ticks(scale.ax, "y", [labels[action] for action in used])
    return ax


def draw_continuous_actions(
    edges: Sequence[Floats], dimensions: Sequence[str], name: str, numbers: Floats, ax: Axes | None
) -> Axes:
    """Draw one number of a continuous action, over a grid of one or two dimensions."""
    if len(edges) == 1:
        ax = prepared(ax, literal(dimensions[0]), literal(name))
        ax.stairs(numbers, edges[0], baseline=None, color=series(1)["color"], linewidth=2)
        return ax
    ax = prepared(ax, *map(literal, dimensions[:2]))
    ax.grid(False)
    ax.figure.colorbar(ax.pcolormesh(*edges, numbers.T, rasterized=True), ax=ax, label=literal(name))
    return ax


def draw_action_list(
    states: Sequence[str], names: Sequence[str], values: Floats, are_probabilities: bool, ax: Axes | None
) -> Axes:
    """Draw a row for each state, with `values[state, action]` as marks of that size, or else as positions."""
    ax = prepared(ax, "", "")
    labels = [literal(name, names) for name in names]
    if are_probabilities:
        state, action = np.nonzero(values)
        area = _MARK_AREA * min(1, _MOST_NAMED_STATES / len(states))
        ax.scatter(action, state, area * values[state, action], color=series(1)["color"], marker="s")
        _name_ticks(ax, "x", labels)
        ax.set_xlim(-0.5, len(names) - 0.5)
    else:
        for index, label in enumerate(labels):
            ax.plot(values[:, index], range(len(states)), label=label, **series(index, linestyle=""))
        legend_above(ax)
    _name_ticks(ax, "y", [literal(name, states[:_MOST_NAMED_STATES]) for name in states])
    ax.set_ylim(len(states) - 0.5, -0.5)  # The first state is at the top.
    return ax


def _name_ticks(ax: Axes, axis: str, labels: Sequence[str]) -> None:
    """Put names at the positions 0, 1, 2 and so on; or, of many, at evenly spaced ones."""
    every = -(-len(labels) // _MOST_NAMED_STATES)
    (ax.xaxis if axis == "x" else ax.yaxis).set_ticks(range(0, len(labels), every), labels[::every])
