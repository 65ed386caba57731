"""The plots of the decision analyses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.drawing.style import literal, prepared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FILLS = ("#E6E6E6", "#56B4E9", "#E69F00", "#5CC4A6", "#DDA3C3", "#F0E442", "#E88A5A")
_HATCHES = ("", "//", "..", "\\\\", "xx", "--")


def draw_information(
    never: float, learning: tuple[float, float], knowing: float, is_estimate: bool, ax: Axes | None
) -> Axes:
    ax = prepared(ax, "gain on never learning", "")
    names = ["learning while\nacting" + " (estimated)" * is_estimate, "knowing\nthe model"]
    low, high = (end - never for end in learning)
    ax.barh(names, [low, knowing - never], color=["#0072B2", "0.6"], height=0.55)
    if high - low > 0.005 * (knowing - never):
        look: dict[str, Any] = {"facecolor": "white", "edgecolor": "#0072B2", "hatch": "///"}
        ax.barh(names[0], high - low, left=low, height=0.55, label="not ruled out", **look)
        ax.legend(loc="upper right")
    ax.set_xlim(0, 1.05 * (knowing - never) or 1)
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
    """A band for each state. Where the action is random, the band is split by its probabilities."""
    from matplotlib.ticker import PercentFormatter

    ax = prepared(ax, f"belief in {literal(model)}", "")
    edges = np.concatenate(([0], (beliefs[1:] + beliefs[:-1]) / 2, [1]))
    tops = 0.84 * np.pad(probabilities.cumsum(axis=2), ((0, 0), (0, 1), (1, 0)), "edge") - 0.42
    tops[..., 0] = -0.42
    for index, action in enumerate(np.flatnonzero(probabilities.max(axis=(0, 1)) > 1e-3).tolist()):
        look: dict[str, Any] = {
            "facecolor": _FILLS[index % len(_FILLS)],
            "hatch": _HATCHES[index % len(_HATCHES)],
            "edgecolor": "0.35",
        }
        for row, own in enumerate(tops):
            label = None if row else literal(actions[action], actions)
            ax.fill_between(
                edges,
                row + own[:, action],
                row + own[:, action + 1],
                step="post",
                linewidth=0,
                label=label,
                **look,
            )
    ax.set_yticks(range(len(states)), [literal(name, states) for name in states])
    ax.set(xlim=(0, 1), ylim=(len(states) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(False)
    _legend_above(ax)
    return ax


def mark_prior(ax: Axes, prior: float) -> None:
    """Draw a dashed line down a policy map, at the belief that is the prior."""
    # It is not clipped, so that a prior of 0 or 1 shows in full at the map's edge.
    ax.axvline(prior, color="black", linestyle="--", linewidth=1.5, clip_on=False, label="the prior")
    _legend_above(ax)


def _legend_above(ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    columns = int(np.clip(40 // (6 + max(map(len, labels))), 1, 4))
    ax.legend(handles, labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False)
