"""The plots of the decision analyses. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.drawing.style import FILLS, legend_above, literal, prepared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE = "#0072B2"
_BAR_HEIGHT = 0.55
_LEAST_VISIBLE_SHARE = 0.005  # of the longest bar

# A policy map's actions differ in hatching too, so that none relies on colour.
_HATCHES = ("", "//", "..", "\\\\", "xx", "--")
_BAND_HEIGHT = 0.84  # of the distance between two states
_LEAST_DRAWN_PROBABILITY = 1e-3


def draw_information(
    never: float, learning: tuple[float, float], knowing: float, is_estimate: bool, ax: Axes | None
) -> Axes:
    """Draw bars for what learning and knowing gain on never learning. `learning` is an interval."""
    ax = prepared(ax, "gain on never learning", "")
    learning_label = "learning while\nacting (estimated)" if is_estimate else "learning while\nacting"
    least_gain = learning[0] - never
    most_gain = learning[1] - never
    knowing_gain = knowing - never
    labels = [learning_label, "knowing\nthe model"]
    ax.barh(labels, [least_gain, knowing_gain], color=[_BLUE, "0.6"], height=_BAR_HEIGHT)
    if most_gain - least_gain > _LEAST_VISIBLE_SHARE * knowing_gain:
        ax.barh(
            learning_label,
            most_gain - least_gain,
            left=least_gain,
            height=_BAR_HEIGHT,
            label="not ruled out",
            facecolor="white",
            edgecolor=_BLUE,
            hatch="///",
        )
        ax.legend(loc="upper right")
    ax.set_xlim(0, 1.05 * knowing_gain if knowing_gain else 1)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    return ax


def draw_policy_map(
    model: str,
    beliefs: Floats,
    states: Sequence[str],
    actions: Sequence[str],
    probabilities: Floats,
    ax: Axes | None,
) -> Axes:
    """Draw a band for each state, along the belief in `model`.

    Where the action is random, the band is split by `probabilities[state, belief, action]`.
    """
    from matplotlib.ticker import PercentFormatter

    ax = prepared(ax, f"belief in {literal(model)}", "")
    belief_edges = np.concatenate(([0], (beliefs[1:] + beliefs[:-1]) / 2, [1]))
    # [state, belief edge, action edge]: where each action's part begins and ends, from the band's middle.
    # A step plot needs a value at the last edge too.
    cumulative = np.pad(probabilities.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
    cumulative = np.pad(cumulative, ((0, 0), (0, 1), (0, 0)), "edge")
    offsets = _BAND_HEIGHT * cumulative - _BAND_HEIGHT / 2

    drawn_actions = np.flatnonzero(probabilities.max(axis=(0, 1)) > _LEAST_DRAWN_PROBABILITY).tolist()
    for index, action in enumerate(drawn_actions):
        for row in range(len(states)):
            ax.fill_between(
                belief_edges,
                row + offsets[row, :, action],
                row + offsets[row, :, action + 1],
                step="post",
                linewidth=0,
                label=literal(actions[action], actions) if row == 0 else None,
                facecolor=FILLS[index % len(FILLS)],
                hatch=_HATCHES[index % len(_HATCHES)],
                edgecolor="0.35",
            )
    ax.set_yticks(range(len(states)), [literal(name, states) for name in states])
    ax.set(xlim=(0, 1), ylim=(len(states) - 0.5, -0.5))  # The first state is at the top.
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(False)
    legend_above(ax)
    return ax


def mark_prior(ax: Axes, prior: float) -> None:
    """Draw a dashed line down a policy map, at the belief that is the prior."""
    # It is not clipped, so that a prior of 0 or 1 shows in full at the map's edge.
    ax.axvline(prior, color="black", linestyle="--", linewidth=1.5, clip_on=False, label="the prior")
    legend_above(ax)
