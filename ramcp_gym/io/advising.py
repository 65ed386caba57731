"""`advise`, which reads a plan and a history in the forms that a user has them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.files import PathLike
from ramcp_gym._utils.messages import WrongKindError, brief, explains_keywords
from ramcp_gym.analysis.advice import Advice, advice
from ramcp_gym.io.formats.plan_file import load_plan
from ramcp_gym.io.sources import SourceLike, is_source
from ramcp_gym.io.tables.history import read_history, read_history_table
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import Problem
from ramcp_gym.problem.history import History
from ramcp_gym.risk import RiskMetric
from ramcp_gym.risk.metric import risk_metric


@explains_keywords
def advise(
    plan: Plan | PathLike,
    history: Sequence[Any] | SourceLike = (),
    *,
    rewards: Sequence[float] | None = None,
    risk: RiskMetric | None = None,
    seed: int = 0,
    encoding: str | None = None,
) -> Advice:
    """Say what to do next under a plan, given what has happened. `ramcp-gym advise` prints the same.

    It also says if no model fits: if the history is very unlikely under every one of them. Where one is true,
    that warning comes in at most 1 of 100 episodes, however often you ask.

    Args:
        plan: A plan over tables, or the path of a saved one.
        history: `(s0, a0, s1, ..., st)`, states and actions in turn, by index or by name. With a hidden state
            it has observations, and over a grid it may have points. It may also be a table, as a path, an
            open file or a data frame; docs/formats.md has the layouts. By default nothing has happened
            yet.
        rewards: The reward of each step, which is needed only where rewards are evidence.
        risk: The metric that weighs the actions from here; the plan's own by default.
        seed: Fixes the draw, if the plan's action is random. The same history and seed get the same advice.
        encoding: The encoding of a file that is not in Unicode or Windows-1252.

    Returns:
        The next action, the belief, what each action is worth, and whether any model fits. It prints as text,
        and has `plot` and `to_frame`.

    Raises:
        ValueError: If the plan is for a simulator; or if the history has an unknown entry or a forbidden
            action, or goes on after the episode's end.

    Example:
        >>> import ramcp_gym as rg
        >>> plan = rg.Exact().plan(rg.envs.bandit_problem(), rg.Expectation())
        >>> advice = rg.advise(plan, ["start", "arm 2", "paid 0.5"])
        >>> advice.action_name, advice.belief.round(2).tolist(), advice.no_model_fits
        ('arm 3', [1.0, 0.0], False)
    """
    if isinstance(plan, str | os.PathLike):
        plan = load_plan(plan)
    if not isinstance(plan, Plan):
        raise WrongKindError(f"plan must be a Plan, or the path of a saved one, not {brief(plan)}")
    if plan.problem.tables is None:
        raise ValueError(
            "advice needs tables: plan on the simulator's grid, or use RAMCPAgent.from_plan(plan)"
        )
    if not isinstance(plan.problem, Problem):
        raise ValueError("plan is for the rest of an agent's episode; pass the first plan")
    metric = None if risk is None else risk_metric(risk)
    seed = checks.whole_number(seed, "seed", least=0)
    return advice(plan, _history_of(plan.problem, history, rewards, encoding), metric, seed)


def _history_of(
    problem: Problem, given: Any, rewards: Sequence[float] | None, encoding: str | None
) -> History:
    """Return the argument `history` in indices."""
    if isinstance(given, str):
        if given not in problem.observed_names and len(given.split()) > 1 and not _may_be_a_path(given):
            raise ValueError(
                f"history must be a list, as {given.split()[:3]}, or a file's name; not {given!r}"
            )
        return read_history(problem, [given], rewards, encoding)
    if is_source(given):
        if rewards is not None:
            raise ValueError("rewards is for a history that is a list; a table has a reward column")
        return read_history_table(problem, given, encoding)
    if not isinstance(given, Iterable):
        raise WrongKindError(f"history must be (s0, a0, s1, ..., st) or a table, not {brief(given)}")
    entries = list(given)
    if not entries:
        return read_history(problem, [], rewards, encoding)

    path = problem.path_of(entries, rewards)  # This checks every entry, and the number of rewards.
    observed = [int(problem.state_of(entry)) for entry in entries[::2]]
    actions = [int(action) for action in path[1::2]]
    paid = np.full(len(actions), None) if rewards is None else rewards
    places = [f"history[{position}]" for position in range(1, len(entries), 2)]
    return History(observed, actions, list(map(problem.checked_reward, paid)), places)


def _may_be_a_path(text: str) -> bool:
    return os.path.exists(text) or bool(os.path.splitext(text)[1][1:].isalpha())
