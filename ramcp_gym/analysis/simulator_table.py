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
_VISITING_SHARE = 0.4  # of that rest
_MOST_EPISODES = 200
_CELLS = {1: 25, 2: 12}  # along each dimension, by the number of dimensions; at least so many
MAPPED_DIMENSIONS = tuple(_CELLS)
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
    if states is None and problem.dimensions not in MAPPED_DIMENSIONS:
        raise ValueError(
            f"a state has {problem.dimensions} dimensions, too many to map them all; list some in states"
        )
    points = None if states is None else np.array([problem.state_of(state, "states") for state in states])
    if points is not None and not len(points):
        raise ValueError("states must name some states")
    seed = fixed_seed(seed)
    at_belief: Any = problem.replace(prior=belief)  # `Auto` takes a problem of either kind.
    policy = plan_or_stop(Auto(_PLANNING_SHARE * clock.limit), at_belief, risk, seed).policy
    assert isinstance(policy, SimulatorPolicy)
    return table_of_policy(policy, belief, points, clock.part((1 - _PLANNING_SHARE) * clock.limit), seed)


def table_of_policy(
    policy: SimulatorPolicy, belief: Floats, points: Floats | None, clock: Clock, seed: int
) -> ActionTable:
    """Return the first action of a policy for this belief, at `points[state, dimension]` or over a grid."""
    problem = policy.believed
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
    """Return even cells of a round width, from `low` to `high`. Those of whole numbers have such middles."""
    widest = (high - low) / n_cells or 1.0
    power = 10 ** np.floor(np.log10(widest))
    width = power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= widest)
    if are_whole or high == low:
        width = max(width, 1)
        first = np.floor(low) if are_whole else low
        return first + width * (np.arange((high - first) // width + 2) - 0.5)
    return width * np.arange(np.floor(low / width), np.ceil(high / width) + 1)
