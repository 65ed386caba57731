"""Finding the states that a simulator can reach, and picking some that cover them evenly.

Random play seldom reaches a far goal. So play goes back to the cells that were seen least, and holds random
actions from there for some steps. This follows Go-Explore, by Ecoffet, Huizinga, Lehman, Stanley and Clune
(2021), "First return, then explore".

Where states can grow without bound, as an unmanaged population does, that finds mostly states that no
sensible policy meets. `useful_region` says which to keep.
"""

from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.states import StateRows

_WALK_STEPS = 20
_MEAN_HOLD = 7  # steps for which an action is held; one that changed at every step would get nowhere

# The walks in one batch. A small batch chooses its starts from fresher counts, and a large one steps faster.
_FEWEST_WALKS = 64
_MOST_WALKS = 1024
_VISITS_PER_CELL = 8  # on average, if the states filled their box; so the cells shrink as the visits grow

# It is still spreading if this share of the cells that it has reached, of so many in all, are recent. In more
# dimensions there is always new ground, however long it runs.
_SHARE_OF_NEW_CELLS = 0.1
_COARSE_CELLS = 256
_MOST_DIMENSIONS_TO_COVER = 4

# Exploration has run away if its states reach this many times as far as those around a good policy. Covering
# them evenly would then leave that policy less than a tenth of a dimension's states.
_RUNAWAY_FACTOR = 10
# For a normal distribution, this many are over six standard deviations, and so leave nothing out.
_MOST_QUARTILE_DEVIATIONS = 20

# The range of the cubes' size when states are covered, in units of their spread, and how finely it is found.
_FINEST_CUBE = 1e-4
_COARSEST_CUBE = 30.0
_BISECTIONS = 9


class ExploredSteps(NamedTuple):
    """Steps that were taken. None starts beyond the horizon, where the simulator need not work."""

    rows: StateRows  # [step, dimension], where it started
    depth: Ints  # [step], how many steps from the start of an episode that was
    model: Ints  # [step]
    action: Ints  # [step]
    reward: Floats  # [step]
    terminated: Flags  # [step]

    @classmethod
    def joined(cls, parts: list["ExploredSteps"]) -> "ExploredSteps":
        """Return the steps of all the parts."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def subset(self, steps: Ints) -> "ExploredSteps":
        """Return the steps with these indices."""
        return ExploredSteps._make(column[steps] for column in self)

    def varying_dimensions(self) -> Flags:
        """Return `[dimension]`, whether the states differ in it."""
        return (self.rows != self.rows[0]).any(axis=0)


def explore(
    problem: GenerativeProblem, most_steps: int, usual: Clock, longest: Clock, rng: np.random.Generator
) -> ExploredSteps:
    """Take batches of random walks, up to `most_steps` steps.

    They stop when the `usual` clock runs out. But while they keep reaching new ground, a goal may lie further
    on, and so they go on for up to the `longest`.
    """
    starts = problem.starts(_FEWEST_WALKS, rng)
    explored = random_walks(problem, starts, np.zeros(len(starts), np.int64), _WALK_STEPS, _MEAN_HOLD, rng)
    while len(explored.rows) < most_steps:
        if usual.left <= 0 and (longest.left <= 0 or not is_still_spreading(explored)):
            break
        # Each batch adds about a quarter to the steps. A few of its walks begin at the start again.
        n_walks = int(np.clip(len(explored.rows) // (4 * _WALK_STEPS), _FEWEST_WALKS, _MOST_WALKS))
        revisited = _steps_in_rare_cells(explored, problem.system.size, n_walks, rng)
        starts = problem.starts(n_walks // 8, rng)
        rows = np.concatenate((starts, explored.rows[revisited]))
        depth = np.concatenate((np.zeros(len(starts), np.int64), explored.depth[revisited]))
        walks = random_walks(problem, rows, depth, _WALK_STEPS, _MEAN_HOLD, rng)
        explored = ExploredSteps.joined([explored, walks])
    return explored


def is_still_spreading(explored: ExploredSteps) -> bool:
    """Return whether the later half of the steps has reached much that the earlier half had not."""
    points = explored.rows[:, explored.varying_dimensions()].astype(float)
    n_dimensions = points.shape[1]
    if not 0 < n_dimensions <= _MOST_DIMENSIONS_TO_COVER:
        return False
    points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    cells_per_side = round(_COARSE_CELLS ** (1 / n_dimensions))
    _, first_visits = np.unique(cell_keys(points, 1.001 / cells_per_side), return_index=True)
    return bool(np.mean(first_visits >= len(points) / 2) > _SHARE_OF_NEW_CELLS)


def _steps_in_rare_cells(
    explored: ExploredSteps, n_dimensions: int, count: int, rng: np.random.Generator
) -> Ints:
    """Draw `count` cells, each in inverse proportion to its visits, and return a step that starts in each."""
    points = explored.rows[:, :n_dimensions].astype(float)
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    cells_per_side = max(4, int((len(points) / _VISITS_PER_CELL) ** (1 / n_dimensions)))

    # The shortest way to a cell leaves most of the episode for going on from it.
    by_depth = np.argsort(explored.depth, kind="stable")
    keys = cell_keys(points[by_depth], 1 / cells_per_side)
    _, shallowest, visits = np.unique(keys, return_index=True, return_counts=True)
    rarity = 1 / visits
    return by_depth[rng.choice(shallowest, count, p=rarity / rarity.sum())]


class StateBox(NamedTuple):
    """Limits on each dimension of a state, which may be infinite."""

    low: Floats  # [dimension]
    high: Floats  # [dimension]

    def holds(self, rows: StateRows) -> Flags:
        """Return `[state]`, whether each of `rows[state, dimension]` is within the limits."""
        is_within = (rows >= self.low) & (rows <= self.high)
        return np.asarray(is_within.all(axis=1))


def useful_region(explored: ExploredSteps, near_policy: ExploredSteps) -> StateBox | None:
    """Return the region around a good policy if exploration has run away from it, and otherwise None.

    The far states stay if anything is to be gained there. A far goal shows in a higher reward than any near
    one or, where steps cost, in an end of the episode.

    Args:
        explored: All the steps of exploration.
        near_policy: Steps of short random walks from the states that the policy visits.
    """
    low, high = np.transpose([_range_without_outliers(column) for column in near_policy.rows.T.astype(float)])
    starts = explored.rows[explored.depth == 0]  # They count, however soon the policy leaves them.
    low = np.minimum(low, starts.min(axis=0))
    high = np.maximum(high, starts.max(axis=0))
    width = high - low
    has_run_away = (width > 0) & (np.ptp(explored.rows.astype(float), axis=0) > _RUNAWAY_FACTOR * width)
    if not has_run_away.any():
        return None

    # The policy is only a simple one, so a better one gets as much room again on each side.
    region = StateBox(
        np.where(has_run_away, low - width, -np.inf), np.where(has_run_away, high + width, np.inf)
    )
    steps = ExploredSteps.joined([explored, near_policy])
    is_near = region.holds(steps.rows)
    if not is_near.any() or is_near.all():
        return None
    pays_more_far_away = steps.reward[~is_near].max() > steps.reward[is_near].max()
    can_end_far_away = steps.terminated[~is_near].any() and steps.reward[is_near].mean() < 0
    return None if pays_more_far_away or can_end_far_away else region


def _range_without_outliers(values: Floats) -> tuple[float, float]:
    """Return the least and the greatest of some values, but not far beyond the typical ones.

    A simple policy may itself lose control on some of the models. The scale is therefore the lower quartile
    of the deviations from the median. Those of 0 are left out, since a stock often rests exactly at a limit.
    """
    median = np.median(values)
    deviations = np.abs(values[values != median] - median)
    reach = _MOST_QUARTILE_DEVIATIONS * np.quantile(deviations, 0.25) if len(deviations) else 0.0
    return float(max(values.min(), median - reach)), float(min(values.max(), median + reach))


def random_walks(
    problem: GenerativeProblem,
    rows: StateRows,
    depth: Ints,
    n_steps: int,
    mean_hold: float,
    rng: np.random.Generator,
) -> ExploredSteps:
    """Walk up to `n_steps` steps from each state, on a random model and with random actions.

    Args:
        problem: The simulator.
        rows: `[walk, dimension]`, where the walks start.
        depth: `[walk]`, how far into an episode that is. A walk stops at the horizon.
        n_steps: The most steps of a walk.
        mean_hold: For how many steps an action is held, on average.
        rng: The generator to draw from.
    """
    models = rng.integers(problem.n_models, size=len(rows))
    actions = np.full(len(rows), -1)
    steps: list[ExploredSteps] = []
    while len(rows) and len(steps) < n_steps:
        lets_go = rng.random(len(rows)) < 1 / mean_hold
        actions = problem.random_actions(rows, rng, keep=np.where(lets_go, -1, actions))
        next_rows, rewards, terminated = problem.step(models, rows, actions, rng)
        steps.append(ExploredSteps(rows, depth, models, actions, rewards, terminated))

        continues = ~terminated & (depth + 1 < problem.horizon)
        rows = next_rows[continues]
        depth = depth[continues] + 1
        models = models[continues]
        actions = actions[continues]
    return ExploredSteps.joined(steps)


def cell_keys(points: Floats, size: float) -> Ints:
    """Return `[point]`, a hash of the cube of that `size` which each is in; with 0, of the point itself."""
    cells = np.floor(points / size) if size else points
    bits = np.ascontiguousarray(cells + 0.0).view(np.uint64)  # Adding 0 turns -0 into 0.
    # A round number has its bits at the top, where multiplying would lose them. So fold them down first.
    folded = bits ^ (bits >> np.uint64(32))
    draws = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64)
    odd_multipliers = draws * np.uint64(2) + np.uint64(1)
    return (folded * odd_multipliers).sum(axis=1, dtype=np.uint64)


def cover(points: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, float]:
    """Return the indices of at most `count` of `points[point, dimension]`, each from a cube of its own.

    The cubes' size is returned too. It is 0 if all the distinct points fit.
    """
    # Each try sorts the candidates, so their number is limited.
    candidates = rng.permutation(len(points))[: max(20 * count, 100_000)]

    def one_from_each_cube(size: float) -> Ints:
        _, firsts = np.unique(cell_keys(points[candidates], size), return_index=True)
        return candidates[firsts]

    distinct = one_from_each_cube(0)
    if len(distinct) <= count:
        return distinct, 0.0

    # Find the largest size that still gives more than enough cubes.
    fine = _FINEST_CUBE
    coarse = _COARSEST_CUBE
    for _ in range(_BISECTIONS):
        middle = (fine * coarse) ** 0.5
        if len(one_from_each_cube(middle)) > count:
            fine = middle
        else:
            coarse = middle
    return rng.permutation(one_from_each_cube(fine))[:count], fine
