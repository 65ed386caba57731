"""The table of actions for a simulator: plan at the belief, and ask the plan about each state."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import fixed_seed, generator
from ramcp_gym.analysis.action_table import ActionTable
from ramcp_gym.analysis.planning import plan_or_stop
from ramcp_gym.planners import Auto
from ramcp_gym.problem import Names
from ramcp_gym.problem.grid import Grid
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.policy import SimulatorPolicy, StatesAtStep
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import EpisodeBatch

_PLANNING_SHARE = 0.75  # of the time. The rest is for finding the states, and for asking about them.
_VISITING_SHARE = 0.1
_MOST_EPISODES = 200
_CELLS = {1: 40, 2: 16}  # along each dimension, by the number of dimensions
_LEFT_OUT = 0.005  # of the visited states, at either end of a dimension


def table_of_simulator(
    problem: GenerativeProblem,
    risk: RiskMetric,
    belief: Floats,
    states: Iterable[Any] | None,
    clock: Clock,
    seed: int | None,
) -> ActionTable:
    """Return the plan's action in each of `states` or, given None, over the range that its episodes visit."""
    if states is None and problem.dimensions not in _CELLS:
        raise ValueError(
            f"a state has {problem.dimensions} dimensions, too many to map them all; list some in states"
        )
    points = None if states is None else np.array([problem.state_of(state, "states") for state in states])
    if points is not None and not len(points):
        raise ValueError("states must name some states")
    seed = fixed_seed(seed)
    plan = plan_or_stop(Auto(_PLANNING_SHARE * clock.limit), problem.replace(prior=belief), risk, seed)  # type: ignore[arg-type]
    policy = plan.policy
    assert isinstance(policy, SimulatorPolicy)

    grid = None
    if points is None:
        grid = _grid_over_visits(problem, policy, clock.part(_VISITING_SHARE * clock.limit), seed)
        points = grid.centres()
    names = Names(map(problem.name_of, points), "state")
    gaps = np.full(len(points), np.inf)

    rows = problem.system.with_rewards(points.astype(problem.system.states.dtype), 0.0)
    rng = generator(seed, "choice")
    by_member = []
    for member in policy.members:
        beliefs, memory = member.for_episodes(len(rows))
        by_member.append(
            member.rule.choose(EpisodeBatch(policy.believed, beliefs, rows, policy.steps, memory, rng))
        )
    box = problem.system.action_box
    if box is not None:
        likeliest = box.points(by_member[policy.weights.argmax()])
        return ActionTable(belief, names, box.dimension_names, likeliest, None, gaps, grid)
    probabilities = np.tensordot(policy.weights, np.eye(problem.n_actions)[by_member], axes=1)
    return ActionTable(
        belief, names, problem.action_names, probabilities.argmax(axis=1), probabilities, gaps, grid
    )


def _grid_over_visits(problem: GenerativeProblem, policy: SimulatorPolicy, clock: Clock, seed: int) -> Grid:
    """Return a grid over the start, and over nearly all the states that the policy visits under any model."""
    visited: list[StatesAtStep] = []
    models = np.arange(min(policy.episodes, _MOST_EPISODES)) % problem.n_models
    policy.play(models, seed, visited, may_go_on=lambda _: clock.left > 0)
    states = np.concatenate([at_step.rows for at_step in visited])[:, : problem.dimensions]
    start = np.median(visited[0].rows[:, : problem.dimensions], axis=0)
    low, high = np.quantile(states, [_LEFT_OUT, 1 - _LEFT_OUT], axis=0)
    n_cells = _CELLS[problem.dimensions]
    edges = [
        _edges(least, greatest, n_cells, are_whole=not (values % 1).any())
        for least, greatest, values in zip(
            np.minimum(low, start), np.maximum(high, start), states.T, strict=True
        )
    ]
    return Grid(tuple(edges), dimension_names=tuple(problem.state_names or ()))


def _edges(low: float, high: float, n_cells: int, are_whole: bool) -> Floats:
    """Return even cells from `low` to `high`. If the states are whole numbers, so are the cells' middles."""
    if not are_whole and high > low:
        return np.linspace(low, high, n_cells + 1)
    first = np.floor(low) if are_whole else low
    width = max(np.ceil((high - first) / n_cells), 1)
    return first + width * (np.arange(np.ceil((high - first) / width) + 2) - 0.5)
