"""The best worst mean that any policy can have, by the radius of shift.

    frontier(r) = the greatest, over policies, of the least of  b . V(policy)  over the b within r of the
    prior

Here V(policy) has the policy's return on each model. Each radius is one robust planning problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks, formatting
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.messages import explains_keywords
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym.agents.tracking import EnvOrProblem
from ramcp_gym.analysis.planning import plan_or_stop, tables_of
from ramcp_gym.drawing.plots import plot_shift
from ramcp_gym.planners import Auto
from ramcp_gym.policies.plan import Planner, check_planner
from ramcp_gym.risk.shift import BALLS, DIVERGENCES, checked_radii, radius_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The result of `frontier`. Each radius has its own best plan, so no one plan need reach all of it.

    Attributes:
        radii: `[radius]`, rising.
        values: `[radius]`, the worst mean of the best plan found.
        upper_bounds: `[radius]`. No policy's worst mean is higher.
        margins: `[radius]`, half the 95% interval of a value that is an estimate, and otherwise 0.
        means: `[radius]`, that plan's mean return under the prior.
        divergence: How the radii are measured, "kl" or "tv".
    """

    radii: Floats
    values: Floats
    upper_bounds: Floats
    margins: Floats
    means: Floats
    divergence: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the frontier against the radius.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return plot_shift({}, self.radii, self.divergence, ax, frontier=self)

    def __repr__(self) -> str:
        style = formatting.number_format(np.abs([self.values, self.upper_bounds, self.means]).max())
        header = (f"{self.divergence.upper()} radius", "best worst mean", "upper bound", "its mean")
        rows = []
        for index, radius in enumerate(self.radii):
            value = formatting.estimate(self.values[index], self.margins[index], style)
            mark = "~" if self.margins[index] else ""
            bound = f"{self.upper_bounds[index]:{style}}"
            rows.append((f"{radius:g}", value, bound, f"{mark}{self.means[index]:{style}}"))
        footnote = formatting.ESTIMATES if self.margins.any() else ""
        return formatting.table(header, rows) + radius_note(self.radii, self.divergence) + footnote


@explains_keywords
def frontier(
    problem: EnvOrProblem,
    radii: ArrayLike = (0, 0.1, 0.25, 0.5, 1),
    divergence: str = "kl",
    *,
    planner: Planner | None = None,
    seed: int | None = None,
) -> Frontier:
    """Find how high the mean return can be kept if the true distribution has shifted from the prior.

    It plans once for each radius, against the worst distribution within that radius.

    Args:
        problem: A `Problem`, or an environment over one.
        radii: How far the distribution over the models may shift.
        divergence: How that is measured: "kl" in nats, or "tv" for total variation.
        planner: What plans for each radius; `Auto()` by default.
        seed: Seeds the planner.

    Returns:
        The best worst mean at each radius, with upper bounds. It prints as a table, and has a `plot`.

    Raises:
        ValueError: If a radius is negative, or the problem is a simulator.

    Example:
        >>> import ramcp_gym as rg
        >>> best = rg.frontier(rg.envs.bandit_problem(), radii=[0, 1], planner=rg.Exact())
        >>> best.values.round(2).tolist()
        [0.7, 0.55]
    """
    tables = tables_of(problem)
    sorted_radii = np.unique(checks.finite_vector(checked_radii(radii), "radii", kind="radius"))
    ball_of_radius = BALLS[checks.one_of(divergence, "divergence", DIVERGENCES)]
    planner = Auto() if planner is None else check_planner(planner)
    balls = [ball_of_radius(radius) for radius in sorted_radii.tolist()]
    plans = [plan_or_stop(planner, tables, ball, seed) for ball in progress_bar("radii", iterable=balls)]

    # A plan for one radius is a candidate at the others, and a bound holds for every wider ball.
    scores = np.array([[ball(plan.model_values, tables.prior) for plan in plans] for ball in balls])
    best_plans = [plans[index] for index in scores.argmax(axis=1)]
    values = scores.max(axis=1)
    bounds = np.minimum.accumulate([plan.upper_bound for plan in plans])
    return Frontier(
        radii=sorted_radii,
        values=values,
        upper_bounds=np.maximum(bounds, values),
        margins=np.array([plan.margin() for plan in best_plans]),
        means=np.array([plan.model_values @ tables.prior for plan in best_plans]),
        divergence=divergence,
    )
