"""The page's plots. Each is an SVG image in a data URL, so that the page is one file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym.analysis.cost_effectiveness import CostEffectiveness
from ramcp_gym.analysis.forecast_summary import ForecastSummary
from ramcp_gym.analysis.policy_map import PolicyMap
from ramcp_gym.drawing.decisions import mark_prior
from ramcp_gym.drawing.plots import plot_shift
from ramcp_gym.drawing.style import new_figure
from ramcp_gym.page.belief_map import prior_in
from ramcp_gym.page.study import AVERAGE, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Sizes are in inches. The plots are narrow, so that their text can still be read on a phone.
_WIDTH = 5.4
_SHIFT_HEIGHT = 3.6
_INFORMATION_HEIGHT = 1.9
_ECONOMICS_HEIGHT = 4.0
_PANEL_WIDTH = 2.9
_PANEL_HEIGHT = 2.0
_MAP_BASE_HEIGHT = 1.6
_MAP_HEIGHT_PER_STATE = 0.42
_N_SHIFT_RADII = 11  # These come on top of the frontier's radii, to make the curves smooth.


def pictures(study: Study, economics: CostEffectiveness | None) -> dict[str, str]:
    """Return the data URL of each plot that the study has results for, by the template's name for it."""
    urls = {"shift": _as_data_url(partial(_draw_shift, study), _SHIFT_HEIGHT)}
    if study.information is not None:
        urls["information"] = _as_data_url(study.information.plot, _INFORMATION_HEIGHT)
    if study.map is not None:
        height = _MAP_BASE_HEIGHT + _MAP_HEIGHT_PER_STATE * len(study.map.state_names)
        prior = prior_in(study.map, study.plan.problem)
        urls["map"] = _as_data_url(partial(_draw_map, study.map, prior), height)
    if study.outlook.forecast is not None:
        urls["forecast"] = _forecast_url(study.outlook.forecast)
    table = study.outlook.action_table
    if table is not None and table.grid is not None:
        urls["actions"] = _as_data_url(table.plot, _SHIFT_HEIGHT)
    if economics is not None:
        urls["plane"] = _as_data_url(partial(economics.plot, what="plane"), _ECONOMICS_HEIGHT)
        if len(economics.thresholds) > 1 and len(economics.prior) > 1:
            urls["acceptability"] = _as_data_url(
                partial(economics.plot, what="acceptability"), _ECONOMICS_HEIGHT
            )
    return urls


def _forecast_url(forecast: ForecastSummary) -> str:
    """Return the picture of the quantities that say most. The page's tables have the others too."""
    main = replace(forecast, quantities=forecast.main_quantities())
    return _figure_as_data_url(
        lambda figure: main.plot_all(figure, _PANEL_WIDTH, _PANEL_HEIGHT), _PANEL_HEIGHT
    )


def _draw_map(chart: PolicyMap, prior: float, ax: Axes) -> None:
    mark_prior(chart.plot(ax), prior)


def _draw_shift(study: Study, ax: Axes) -> None:
    """Draw the worst mean return of the main plans as the prior shifts, and any frontier."""
    plans = {"recommended": study.plan}
    risk_neutral = study.by_attitude[AVERAGE]
    if not np.allclose(risk_neutral.model_values, study.plan.model_values):
        plans["for the average"] = risk_neutral
    if study.never_learning is not None:
        plans["never learning"] = study.never_learning

    frontier = study.frontier
    if frontier is None:
        plot_shift(plans, None, "kl", ax)
    else:
        radii = np.union1d(frontier.radii, np.linspace(0, frontier.radii[-1], _N_SHIFT_RADII))
        plot_shift(plans, radii, frontier.divergence, ax, frontier=frontier)

    if study.plan.problem.in_costs:
        ax.yaxis.set_major_formatter(lambda value, _: f"{-value:z,.10g}")
        ax.set_ylabel("worst mean cost")
        ax.invert_yaxis()


def _as_data_url(draw: Callable[[Axes], object], height: float) -> str:
    """Return a drawing on one pair of axes as a data URL."""
    return _figure_as_data_url(lambda figure: draw(figure.add_subplot()), height)


def _figure_as_data_url(draw: Callable[[Figure], object], height: float) -> str:
    """Return a drawing as an SVG image in a data URL. As an image, it can run no script."""
    import matplotlib

    figure = new_figure(_WIDTH, height)
    svg = io.BytesIO()
    # Text stays text, and so takes the reader's fonts. With a fixed salt and no metadata, the bytes repeat.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 11}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The reader's fonts may well have it.
        draw(figure)
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
