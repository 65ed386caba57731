"""Models drawn from Dirichlet distributions.

Each state s and action a has independent next-state probabilities

    P(. | s, a) ~ Dirichlet(counts[s, a, .]),

whose mean is `counts[s, a, .]` divided by its sum. The problem with that mean as its one model is built
first, which checks the settings and fixes which transitions can happen. The models are then drawn on those.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym._utils.messages import check_keywords
from ramcp_gym._utils.random import generator
from ramcp_gym.io.builders.matrices import BASIC_SETTINGS
from ramcp_gym.priors.dirichlet import DirichletRows
from ramcp_gym.problem import Labels, Problem
from ramcp_gym.problem.episode import terminal_mask
from ramcp_gym.problem.names import by_label
from ramcp_gym.problem.outcomes import named_amounts

_KEYWORDS = {*BASIC_SETTINGS, "n_models", "seed"} - {"prior", "model_names"}


def from_dirichlet(
    counts: ArrayLike,
    rewards: ArrayLike,
    *,
    horizon: float,
    n_models: int,
    seed: int | None = None,
    state_names: Iterable[object] | None = None,
    action_names: Iterable[object] | None = None,
    **settings: Any,
) -> Problem:
    """Draw equally likely models, in which each state and action has its own Dirichlet distribution.

    The problem remembers the distributions, for `Problem.redraw` and for agents with `resample=True`.

    Args:
        counts: `[state, action, next]`. The parameters of the distributions. Zero means impossible, and an
            action whose counts are all zero is not allowed. With a first axis of 1, an action has one
            unknown row for all states, as a bandit's arm has.
        rewards: `[state, action, next]`, `[state, action]` or `[state]`.
        horizon: The number of steps in an episode, or `math.inf` with a discount below 1.
        n_models: How many models to draw.
        seed: The seed of the draws. By default they differ from call to call.
        state_names: A name for each state. By default the indices serve.
        action_names: A name for each action. By default the indices serve.
        **settings: `start`, `terminal`, `discount`, `allowed`, `final_rewards` and `outcomes`, as for
            `Problem`. An outcome has any shape that `rewards` may have here.

    Returns:
        A problem with `n_models` models and a uniform prior.

    Raises:
        ValueError: If a shape is wrong, a count is negative or not finite, or all the counts of a state
            that is not terminal are zero.

    Example:
        A bandit's two arms lead to the state "lose" or "win". The first has won 2 of 10 pulls, and the
        second 1 of 2.

        >>> import ramcp_gym as rg
        >>> counts = [[[8, 2], [1, 1]]]
        >>> rewards = [[[0, 1], [0, 1]]] * 2  # [state, action, next]: a win pays 1
        >>> rg.from_dirichlet(counts, rewards, horizon=5, n_models=20, seed=0, state_names=["lose", "win"])
        Problem(20 models, 2 states, 2 actions, horizon=5, discount=1)
    """
    check_keywords("from_dirichlet", settings, _KEYWORDS)
    given_shape = checks.float_array(counts, "counts").shape
    if len(given_shape) != 3 or given_shape[0] not in (1, given_shape[2]) or 0 in given_shape:
        raise ValueError(f"counts must have shape (states, actions, states), not {given_shape}")
    _, n_actions, n_states = given_shape
    states_share_rows = given_shape[0] < n_states
    labels = Labels.checked((1, n_states, n_actions), None, state_names, action_names)

    first_axis = None if states_share_rows else labels.states
    table = by_label(counts, "counts", first_axis, labels.actions, labels.states)
    table = np.broadcast_to(table, (n_states, n_actions, n_states))
    _check_counts(table, labels)
    totals = table.sum(axis=2)  # [state, action]
    settings["terminal"] = terminal_mask(settings.get("terminal", ()), labels.states)
    _check_states_have_counts(totals, settings["terminal"], labels)
    if settings.get("allowed") is None:
        settings["allowed"] = totals > 0
    rewards = _with_all_axes(rewards, "rewards", labels)
    settings["outcomes"] = {
        name: _with_all_axes(amounts, f"outcomes[{name!r}]", labels)
        for name, amounts in named_amounts(settings.get("outcomes")).items()
    }

    means = table / np.where(totals > 0, totals, 1)[..., None]
    mean_problem = Problem(
        means[None],
        rewards,
        horizon=horizon,
        state_names=labels.states,
        action_names=labels.actions,
        **settings,
    )
    prior = _dirichlet_rows(table, mean_problem, states_share_rows)
    return draw_models(mean_problem, prior, n_models, seed)


def draw_models(mean_problem: Problem, prior: DirichletRows, n_models: int, seed: int | None) -> Problem:
    """Return a problem like `mean_problem` whose models are drawn from `prior`, which it remembers."""
    n_models = checks.whole_number(n_models, "n_models")
    problem = prior.draw(mean_problem, n_models, generator(seed, "models"))
    return cast(Problem, problem.standing_for(prior))


def _with_all_axes(amounts: ArrayLike, argument: str, labels: Labels) -> ArrayLike:
    """Return amounts by state alone in a shape that `Problem` takes, and any others as they are."""
    if checks.float_array(amounts, argument).ndim == 1:
        return labels.states.vector(amounts, argument).reshape(1, -1, 1, 1)
    return amounts


def _check_counts(table: Floats, labels: Labels) -> None:
    """Refuse a count in `table[state, action, next]` that is negative or not finite."""
    faults = np.argwhere(~(np.isfinite(table) & (table >= 0)))
    if len(faults):
        state, action, next_state = faults[0]
        raise ValueError(
            f"counts must be finite and not negative, but state {labels.states[state]}, "
            f"action {labels.actions[action]}, next state {labels.states[next_state]} "
            f"has {table[state, action, next_state]:g}"
        )


def _check_states_have_counts(totals: Floats, is_terminal: Flags, labels: Labels) -> None:
    """Refuse a state that is not terminal, yet has no action with a count in `totals[state, action]`."""
    empty_states = np.flatnonzero(~totals.any(axis=1) & ~is_terminal)
    if len(empty_states):
        name = labels.states[empty_states[0]]
        raise ValueError(f"counts are all zero in state {name}; give it some, or list it as terminal")


def _dirichlet_rows(table: Floats, mean_problem: Problem, states_share_rows: bool) -> DirichletRows:
    """Return the counts in `table[state, action, next]` as a prior over the edges of `mean_problem`."""
    n_states, n_actions, _ = table.shape
    row = mean_problem.dynamics.edge_rows()  # [edge]
    if states_share_rows:
        row = row % n_actions  # Each action's row in the first state stands for it in all.
    flat_index = row * n_states + mean_problem.dynamics.next_state
    distinct, parameter_of_edge = np.unique(flat_index, return_inverse=True)
    parameters_per_row = np.bincount(distinct // n_states)
    return DirichletRows(table.take(distinct), parameters_per_row, parameter_of_edge)
