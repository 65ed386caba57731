"""The plots that users call. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import generator
from ramcp_gym.agents import RAMCPAgent, TrackingAgent
from ramcp_gym.drawing.style import literal, prepared, series
from ramcp_gym.evaluation.report import Report
from ramcp_gym.policies.plan import Z_95, Plan
from ramcp_gym.risk.shift import checked_radii, shift_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHIFT_LABELS = {
    "kl": "shift from the prior (KL radius)\nat 0.25, a model with 50% could have 84%",
    "tv": "shift from the prior (total variation:\nthe share of the probability that moves)",
}

# More than these would crowd a plot of the belief.
_MOST_MODELS = 5
_MOST_MARKERS = 25

_HANDLE_LENGTH = 3.5  # of a line in a legend, which is long enough to show its dashes


class FrontierLike(Protocol):
    """What a plot reads of a `Frontier`. The analyses import this module, so it cannot name their classes."""

    @property
    def divergence(self) -> str:
        """How the radii are measured."""

    @property
    def radii(self) -> Floats:
        """`[radius]`, rising."""

    @property
    def values(self) -> Floats:
        """`[radius]`, the best worst mean found."""

    @property
    def upper_bounds(self) -> Floats:
        """`[radius]`, the most that it could be."""


class SweepLike(Protocol):
    """What a plot reads of a `Sweep`."""

    @property
    def alphas(self) -> Floats:
        """`[level]`, from 1 down."""

    @property
    def means(self) -> Floats:
        """`[level]`, the mean return under the prior."""

    @property
    def worst_values(self) -> Floats:
        """`[level]`, the return on the worst model."""

    @property
    def fresh_model_values(self) -> Floats | None:
        """`[level, fresh model]`, the returns on fresh models, if there are any."""

    @property
    def is_estimate(self) -> bool:
        """Whether the values come from sampled episodes."""


def plot_shift(
    results: Report | Plan | Mapping[str, Report | Plan],
    radii: ArrayLike | None = None,
    divergence: str = "kl",
    ax: Axes | None = None,
    *,
    frontier: FrontierLike | None = None,
) -> Axes:
    """Draw the worst mean return against how far the distribution over the models shifts from the prior.

    A curve that is an estimate gets a band for its confidence interval.

    Args:
        results: A plan, a report of `evaluate`, or several of those by name.
        radii: The radii of shift; by default eleven, from 0 to 1.
        divergence: How they are measured: "kl" in nats, or "tv" for total variation.
        ax: The Matplotlib axes to draw on; by default those of a new figure.
        frontier: A result of `frontier`, which is drawn as the ceiling.

    Returns:
        The axes.

    Raises:
        ValueError: If a radius is negative, or the frontier is for another divergence.

    Example:
        >>> import ramcp_gym as rg
        >>> problem = rg.envs.bandit_problem()
        >>> neutral = rg.Exact().plan(problem, rg.Expectation())
        >>> robust = rg.Exact().plan(problem, rg.WorstCase())
        >>> ax = rg.plot_shift({"neutral": neutral, "robust": robust})
        >>> [line.get_label() for line in ax.lines]
        ['neutral', 'robust']
    """
    if frontier is not None and frontier.divergence != divergence:
        raise ValueError(
            f"frontier is for the divergence {frontier.divergence!r}, but the plot for {divergence!r}"
        )
    sorted_radii = np.linspace(0, 1, 11) if radii is None else np.sort(checked_radii(radii))
    named = results if isinstance(results, Mapping) else {"": results}
    # The curves come first, so that a bad argument leaves no empty figure behind.
    curves = [_worst_means(result, sorted_radii, divergence) for result in named.values()]

    ax = prepared(ax, SHIFT_LABELS[divergence], "worst mean return")
    for index, (name, result) in enumerate(named.items()):
        label = literal(str(name), map(str, named))
        if isinstance(result, Plan) and result.is_estimate:
            label += " (estimated)"
        look = series(index)
        ax.plot(sorted_radii, curves[index], label=label or None, **look)
        band = _confidence_band(result, sorted_radii, divergence)
        if band is not None:
            ax.fill_between(sorted_radii, band[0], band[1], color=look["color"], alpha=0.12, linewidth=0)
    if frontier is not None:
        _draw_frontier(ax, frontier)
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(handlelength=_HANDLE_LENGTH)
    return ax


def _worst_means(result: Report | Plan, radii: Floats, divergence: str) -> Floats:
    """Return `[radius]`, the result's shift curve."""
    if isinstance(result, Report):
        return result.shift_curve(radii, divergence)
    return shift_curve(result.model_values, result.problem.prior, radii, divergence)


def _confidence_band(result: Report | Plan, radii: Floats, divergence: str) -> Floats | None:
    """Return `[2, radius]`, the low and high edge of the curve's interval; or None if the curve is exact."""
    if isinstance(result, Report):
        return result.shift_intervals(radii, divergence).T
    if not result.is_estimate:
        return None
    model_intervals = result.model_values + np.outer([-Z_95, Z_95], result.standard_errors)
    return shift_curve(model_intervals, result.problem.prior, radii, divergence)


def _draw_frontier(ax: Axes, frontier: FrontierLike) -> None:
    """Draw the upper bounds behind the other curves, and shade down to the values that were reached."""
    radii = frontier.radii
    bounds = frontier.upper_bounds
    ax.plot(radii, bounds, linewidth=4, alpha=0.7, marker="o", label="frontier", color="0.6", zorder=1)
    ax.fill_between(radii, frontier.values, bounds, alpha=0.2, linewidth=0, color="0.6", zorder=1)


def plot_sweep(result: SweepLike, ax: Axes | None = None) -> Axes:
    """Draw the mean and the worst model's return against the CVaR level. The shaded gap is the price.

    Args:
        result: A result of `sweep`.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import ramcp_gym as rg
        >>> ax = rg.plot_sweep(rg.sweep(rg.envs.bandit_problem(), alphas=[0.5]))
        >>> [line.get_label() for line in ax.lines]
        ['mean under the prior', 'worst model']
    """
    ylabel = "expected return (estimated)" if result.is_estimate else "expected return"
    ax = prepared(ax, "CVaR level (lower is more cautious)", ylabel)
    ax.plot(result.alphas, result.means, label="mean under the prior", **series(0))
    ax.plot(result.alphas, result.worst_values, label="worst model", **series(1))
    if result.fresh_model_values is not None:
        fresh_means = result.fresh_model_values.mean(axis=1)
        ax.plot(result.alphas, fresh_means, label="mean on fresh models", **series(2))
    ax.fill_between(
        result.alphas,
        result.means,
        result.means[0],
        label="price of robustness",
        facecolor="0.92",
        edgecolor="0.6",
        hatch="///",
        linewidth=0,
    )
    ax.set_xlim(1.02, 0)  # Caution grows to the right.
    ax.legend(handlelength=_HANDLE_LENGTH)
    return ax


def plot_belief(agent: TrackingAgent, ax: Axes | None = None) -> Axes:
    """Draw the posterior at each step of an agent's episode so far.

    The five models that it ever rated highest get a line each, and the others share one.

    Args:
        agent: Any of this library's agents that keeps a belief, such as a `RAMCPAgent`.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the agent resamples its models, or has forgotten the start of a very long episode.

    Example:
        >>> import ramcp_gym as rg
        >>> env = rg.MultiModelEnv(rg.envs.bandit_problem())
        >>> agent = rg.RAMCPAgent(env, planner=rg.Exact(), seed=0)
        >>> obs, info = env.reset(seed=0, options={"theta": "theta_1"})
        >>> obs, *_ = env.step(agent.act(obs))
        >>> agent.observe(obs)
        >>> ax = rg.plot_belief(agent)
        >>> ax.lines[0].get_ydata().round(2).tolist()
        [0.6, 1.0]
    """
    return draw_beliefs(_beliefs_so_far(agent), agent.problem.model_names, ax)


def draw_beliefs(beliefs: Floats, names: Sequence[str], ax: Axes | None) -> Axes:
    """Draw `beliefs[step, model]`, with a line for each of the models that were ever rated highest."""
    from matplotlib.ticker import MaxNLocator

    highest_first = np.argsort(-beliefs.max(axis=0), kind="stable")
    ax = prepared(ax, "step", "posterior probability")
    for index, model in enumerate(highest_first[:_MOST_MODELS]):
        look = series(index, markevery=1 + len(beliefs) // _MOST_MARKERS)
        ax.plot(beliefs[:, model], label=literal(names[model], names), **look)
    others = highest_first[_MOST_MODELS:]
    if len(others):
        label = f"{len(others)} others together"
        ax.plot(beliefs[:, others].sum(axis=1), color="0.7", linewidth=3, zorder=1, label=label)
    ax.set_ylim(-0.03, 1.03)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(handlelength=_HANDLE_LENGTH)
    return ax


def _beliefs_so_far(agent: TrackingAgent) -> Floats:
    """Return `[step, model]`, the posterior at the start and after each step, by replaying the episode."""
    if isinstance(agent, RAMCPAgent) and agent.resample:
        raise ValueError(
            "agent: with resample=True the models change at every step, so no line can follow one"
        )
    path = agent.path  # (s0, a0, s1, ..., st)
    if agent.steps_taken > len(path) // 2:
        raise ValueError(
            "agent: it remembers only the last steps of so long an episode; record agent.belief as it goes"
        )
    posterior = agent.problem.seen.posterior(generator(0, "evidence"))
    if path:
        posterior.open(path[0])
    beliefs = [posterior.probabilities]
    for first in range(0, len(path) - 1, 2):
        state, action, next_state = path[first : first + 3]
        posterior.update(state, action, next_state)
        beliefs.append(posterior.probabilities)
    return np.array(beliefs)
