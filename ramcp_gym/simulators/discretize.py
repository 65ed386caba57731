"""A simulator's tables over a grid, estimated from sampled steps.

A *row* of the tables is a cell and an action. Each model takes n steps for each row, and the next cells are
counted. A planner would take any difference between two models' counts for evidence. So all the models step
from the same points with the same random numbers, and each gets one more sample's worth of their average:

    P[model](next cell | row) = (count[model] + (the mean count over the models) / n) / (n + 1)

A cell that one model happened to miss then does not rule that model out. The actions share those points and
numbers too, so that noise does not decide between two that are nearly as good. One more state, after the
cells, stands for the end of an episode.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.random import new_seed
from ramcp_gym.problem import Entries, Labels, Names, Problem, TabularProblem
from ramcp_gym.problem.dynamics import check_size
from ramcp_gym.problem.grid import Grid
from ramcp_gym.problem.names import END_STATE
from ramcp_gym.problem.outcomes import from_lists
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.problem import GenerativeProblem


class _GridStepCounts(NamedTuple):
    """How many steps to simulate, which trades the tables' accuracy for time."""

    default: int  # which takes some seconds
    most: int  # beyond which the grid is refused
    random_play: int  # to find where in the cells the states lie


_VECTORIZED_STEPS = _GridStepCounts(30_000_000, 3_000_000_000, 200_000)
_LOOPED_STEPS = _GridStepCounts(2_000_000, 200_000_000, 30_000)

# The limits on the default number of samples for each row and model.
_LEAST_SAMPLES = 16
_MOST_SAMPLES = 8_000

_CHUNK_STEPS = 200_000  # that one model takes at a time, which bounds the memory
_MOST_ENTRIES = 250_000_000  # in the tables, by a rough guess before any step is simulated
_LONGEST_RANDOM_EPISODE = 100  # so that the steps of random play are spread over many episodes
_LEAST_VISITS = 20  # for the visited states to stand for a continuous cell
_START_SAMPLES = 2_000  # for the distribution of a random start


@dataclass(frozen=True, eq=False)
class GridPrior:
    """The continuous prior of a grid's tables, whose fresh models are fresh models of the simulator."""

    problem: GenerativeProblem
    samples: int | None

    def draw(self, like: TabularProblem, n_models: int, rng: np.random.Generator) -> TabularProblem:
        """Return the tables of newly drawn models, with the grid, horizon and start of `like`."""
        assert like.grid is not None
        fresh_models = self.problem.redraw(n_models, new_seed(rng))
        tables = discretize(fresh_models, like.grid, self.samples, rng)
        return tables.replace(horizon=like.horizon, start=like.start).weighted_like(like)


class _VisitedStates(NamedTuple):
    """States that random play reaches, sorted by cell. They show where in a cell the states really lie."""

    cells: Ints  # [visit]
    states: Floats  # [visit, dimension]
    are_whole_numbers: bool


class _TransitionTally(NamedTuple):
    """One model's sampled transitions. A transition's key is `row * n_states + next_state`."""

    keys: Ints  # [transition], rising
    counts: Floats  # [transition]
    sums: Floats  # [transition, amount], of the reward and then of each outcome


class _GridTransitions(NamedTuple):
    """All the models' estimated transitions, with keys as in `_TransitionTally`."""

    keys: Ints  # [transition], rising
    probabilities: Floats  # [transition, model]
    amounts: Floats  # [transition, amount, model]


def discretize(
    problem: GenerativeProblem, grid: Grid, samples: int | None, rng: np.random.Generator
) -> Problem:
    """Return the problem as tables over `grid`, from `samples` steps for each cell, action and model."""
    n_samples = _samples_per_row(problem, grid, samples)

    grid = grid._replace(dimension_names=tuple(problem.state_names or ()))
    states = _states_of_random_play(problem, rng)
    are_whole_numbers = bool((states % 1 == 0).all())
    if not are_whole_numbers and not callable(problem.start) and grid.start is None:
        grid = grid._replace(start=problem.start)  # Every episode passes through that very point.
    cells = grid.cells(states)
    by_cell = np.argsort(cells, kind="stable")
    visited = _VisitedStates(cells[by_cell], states[by_cell], are_whole_numbers)

    n_states = grid.size + 1
    transitions, forbidden_rows = _sample_transitions(problem, grid, visited, n_samples, rng)
    rewards, *outcomes = transitions.amounts.transpose(1, 2, 0)  # Each is [model, transition].
    entries = [
        Entries(*np.divmod(transitions.keys, n_states), *of_model)
        for of_model in zip(transitions.probabilities.T, rewards, strict=True)
    ]
    allowed = np.ones((n_states, problem.n_actions), bool)
    allowed.flat[forbidden_rows] = False
    start_cells = grid.cells(problem.starts(_START_SAMPLES if callable(problem.start) else 1, rng))

    tables = Problem.from_entries(
        entries,
        Labels(problem.model_names, Names([*grid.names(), END_STATE], "state"), problem.action_names),
        horizon=problem.horizon,
        prior=problem.prior,
        start=np.bincount(start_cells, minlength=n_states) / len(start_cells),
        terminal=[END_STATE],
        discount=problem.discount,
        allowed=allowed,
        outcomes={
            name: from_lists(list(amounts))
            for name, amounts in zip(problem.outcome_names, outcomes, strict=True)
        },
    ).with_parameters(problem.parameters)
    drawn_from = None if problem.drawn_from is None else GridPrior(problem, samples)
    return tables.with_action_values(problem.action_values).standing_for(drawn_from, grid)


def _step_counts(problem: GenerativeProblem) -> _GridStepCounts:
    return _VECTORIZED_STEPS if problem.system.vectorized else _LOOPED_STEPS


def _samples_per_row(problem: GenerativeProblem, grid: Grid, samples: int | None) -> int:
    """Return the steps to take for each row and model, or raise a `ValueError` if the grid will not do."""
    system = problem.system
    if system.observe_rewards:
        raise ValueError("a grid cannot hold rewards as evidence; plan on the simulator with Auto")
    if len(grid.edges) != system.size:
        raise ValueError(f"edges has {len(grid.edges)} dimensions, but a state has {system.size}")

    step_counts = _step_counts(problem)
    rows_of_all_models = grid.size * problem.n_actions * problem.n_models
    if samples is None:
        n_samples = min(max(step_counts.default // rows_of_all_models, _LEAST_SAMPLES), _MOST_SAMPLES)
    else:
        n_samples = checks.whole_number(samples, "samples")

    n_steps = rows_of_all_models * n_samples
    next_cells_per_row = 2 ** min(system.size, 4)  # A cell that is moved straddles two in each dimension.
    if n_steps > step_counts.most or rows_of_all_models * next_cells_per_row > _MOST_ENTRIES:
        raise ValueError(
            f"the grid is too large: {grid.size:,} cells, {problem.n_actions} actions and {problem.n_models} "
            f"models need {n_steps:,} steps; use fewer cells or models, or Auto"
        )
    return n_samples


def _states_of_random_play(problem: GenerativeProblem, rng: np.random.Generator) -> Floats:
    """Return `[visit, dimension]`, the states of episodes with random actions on models from the prior."""
    length = min(steps_that_matter(problem.horizon, problem.discount), _LONGEST_RANDOM_EPISODE)
    n_episodes = _step_counts(problem).random_play // length
    models = rng.choice(problem.n_models, n_episodes, p=problem.prior)
    states_by_step = [problem.starts(n_episodes, rng)]
    while len(models) and len(states_by_step) < length:
        states = states_by_step[-1]
        steps = problem.step(models, states, problem.random_actions(states, rng), rng)
        models = models[~steps.terminated]
        states_by_step.append(steps.state[~steps.terminated])
    return np.concatenate(states_by_step)


def _sample_transitions(
    problem: GenerativeProblem, grid: Grid, visited: _VisitedStates, n_samples: int, rng: np.random.Generator
) -> tuple[_GridTransitions, list[int]]:
    """Return every row's transitions, and the rows whose action is forbidden somewhere in their cell."""
    n_actions = problem.n_actions
    cells_per_chunk = max(1, _CHUNK_STEPS // (n_samples * n_actions))
    chunks = []
    forbidden_rows: list[int] = []
    n_transitions = 0
    with progress_bar("discretize", total=grid.size * problem.n_models, unit="cell") as bar:
        for first_cell in range(0, grid.size, cells_per_chunk):
            end_cell = min(first_cell + cells_per_chunk, grid.size)
            cells = np.arange(first_cell, end_cell).repeat(n_samples)
            points = _points_in(grid, cells, visited, rng)
            wanted = np.arange(n_actions)[:, None].repeat(len(cells), axis=1)  # [action, sample]
            rows = cells * n_actions + wanted
            actions = wanted
            if problem.system.allowed:
                actions = np.array([problem.random_actions(points, rng, keep=action) for action in wanted])
                forbidden_rows += np.unique(rows[actions != wanted]).tolist()

            seed = new_seed(rng)
            tallies = []
            for model in range(problem.n_models):
                tallies.append(_tally_of_model(problem, grid, model, points, actions, rows, seed))
                bar.update(end_cell - first_cell)
            chunks.append(_smoothed(tallies, n_samples, n_transitions))

            # The rows so far show how wide the rest will be, so tables that are far too large fail early.
            n_transitions += len(chunks[-1].keys)
            expected_transitions = n_transitions * grid.size // end_cell
            check_size(expected_transitions // 2, "transitions or more", problem.n_models, "the grid")
    return _GridTransitions._make(map(np.concatenate, zip(*chunks, strict=True))), forbidden_rows


def _tally_of_model(
    problem: GenerativeProblem, grid: Grid, model: int, points: Floats, actions: Ints, rows: Ints, seed: int
) -> _TransitionTally:
    """Step one model from each of `points[sample]` by each of `actions[action, sample]`, for these `rows`."""
    end_state = grid.size
    models = np.full(len(points), model)
    next_states = []
    amounts = []
    for action in actions:
        common_numbers = np.random.default_rng(seed)
        steps, outcomes = problem.system.step_with_outcomes(
            problem.thetas, models, points, action, common_numbers
        )
        next_states.append(np.where(steps.terminated, end_state, grid.cells(steps.state)))
        amounts.append(np.vstack((steps.reward, outcomes.T)))
    keys = rows * (grid.size + 1) + next_states
    return _tally(keys.ravel(), np.hstack(amounts))


def _points_in(grid: Grid, cells: Ints, visited: _VisitedStates, rng: np.random.Generator) -> Floats:
    """Return `[sample, dimension]`, a point in each of `cells[sample]`.

    It is one of the cell's visited states if there are enough of those, and otherwise an even draw.
    """
    # The start's own cell has no edges. It borrows the first cell's here, and takes a visited state below.
    intervals = np.unravel_index(cells % math.prod(grid.shape), grid.shape)
    dimensions = list(zip(grid.edges, intervals, strict=True))
    low = np.column_stack([edges[interval] for edges, interval in dimensions])
    high = np.column_stack([edges[interval + 1] for edges, interval in dimensions])
    points = low + (high - low) * rng.random(low.shape)
    if visited.are_whole_numbers:
        points = np.floor(np.ceil(low) + (np.ceil(high) - np.ceil(low)) * rng.random(low.shape))

    first_visit = visited.cells.searchsorted(cells)
    n_visits = np.bincount(visited.cells, minlength=grid.size)[cells]
    has_enough = n_visits >= (1 if visited.are_whole_numbers else _LEAST_VISITS)
    drawn_visit = (rng.random(has_enough.sum()) * n_visits[has_enough]).astype(int)
    points[has_enough] = visited.states[first_visit[has_enough] + drawn_visit]
    return points


def _tally(keys: Ints, amounts: Floats) -> _TransitionTally:
    """Count how often each of `keys[sample]` came up, and sum each of its `amounts[amount, sample]`."""
    if np.ptp(keys) < 4 * len(keys):  # The keys lie close together, so counting is quicker than sorting.
        bins = keys - keys.min()
        key_of_bin = np.arange(keys.min(), keys.max() + 1)
    else:
        key_of_bin, bins = np.unique(keys, return_inverse=True)
    counts = np.bincount(bins)
    used_bins = np.flatnonzero(counts)
    sums = np.column_stack([np.bincount(bins, by_sample)[used_bins] for by_sample in amounts])
    return _TransitionTally(key_of_bin[used_bins], counts[used_bins].astype(float), sums.astype(float))


def _smoothed(tallies: list[_TransitionTally], n_samples: int, n_earlier: int) -> _GridTransitions:
    """Merge the models' tallies by the module's formula. The tables have `n_earlier` transitions so far."""
    keys = np.unique(np.concatenate([tally.keys for tally in tallies]))
    check_size(n_earlier + len(keys), "transitions", len(tallies), "the grid")
    counts = np.zeros((len(keys), len(tallies)))
    sums = np.zeros((len(keys), tallies[0].sums.shape[1], len(tallies)))
    for model, tally in enumerate(tallies):
        transitions = keys.searchsorted(tally.keys)
        counts[transitions, model] = tally.counts
        sums[transitions, :, model] = tally.sums
    counts += counts.mean(axis=1, keepdims=True) / n_samples
    sums += sums.mean(axis=2, keepdims=True) / n_samples
    return _GridTransitions(keys, counts / (n_samples + 1), sums / counts[:, None])
