"""The page's plots, each as a data address."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym.drawing.decisions import mark_prior
from ramcp_gym.drawing.plots import plot_shift
from ramcp_gym.drawing.style import new_figure
from ramcp_gym.page.belief_map import prior_in
from ramcp_gym.page.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pictures(study: Study) -> dict[str, str]:
    drawn = {"shift": _picture(lambda ax: _draw_shift(study, ax), 3.6)}
    if study.information:
        drawn["information"] = _picture(study.information.plot, 1.9)
    if study.map:
        drawn["map"] = _picture(lambda ax: _draw_map(study, ax), 1.6 + 0.42 * len(study.map.state_names))
    return drawn


def _draw_map(study: Study, ax: "Axes") -> None:
    assert study.map is not None
    mark_prior(study.map.plot(ax), prior_in(study.map, study.plan.problem))


def _draw_shift(study: Study, ax: "Axes") -> None:
    ceiling, plans, average = study.frontier, {"recommended": study.plan}, study.cautions["the average"]
    if not np.allclose(average.model_values, study.plan.model_values):
        plans["for the average"] = average
    if study.fixed:
        plans["never learning"] = study.fixed
    radii = np.union1d(ceiling.radii, np.linspace(0, ceiling.radii[-1], 11)) if ceiling else None
    plot_shift(plans, radii, ceiling.divergence if ceiling else "kl", ax, frontier=ceiling)
    if study.plan.problem.in_costs:
        ax.yaxis.set_major_formatter(lambda value, _: f"{-value:z,.10g}")
        ax.set_ylabel("worst mean cost")
        ax.invert_yaxis()


def _picture(draw: Callable[["Axes"], object], height: float) -> str:
    """An SVG as a data address. As an image it can run nothing, and its text takes the reader's fonts."""
    import matplotlib

    figure, svg = new_figure(5.4, height), io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 11}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure.add_subplot())
        figure.savefig(
            svg, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None}
        )
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
