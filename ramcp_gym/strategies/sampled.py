"""The totals and the course of any strategy, from sampled episodes.

Every model gets the same number of episodes. By default that number comes from a fixed amount of work, and
not from the clock, so a seed gives the same result on any machine.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.random import generator
from ramcp_gym._utils.tolerances import ROULETTE
from ramcp_gym.policies.known_model import known_model_returns, regret_table
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.strategies.controllers import NO_EDGE
from ramcp_gym.strategies.players import Player
from ramcp_gym.strategies.results import QUANTILE_LEVELS, BeliefMeans, Course, Effort, StepMeans, Totals
from ramcp_gym.strategies.worlds import Recording, Sight, TableWorld, World

_Played = TypeVar("_Played")

# The default number of episodes for each model lies between these. A standard error takes two.
_FEWEST_EPISODES = 2
_MOST_EPISODES = 4_000
_MOST_EPISODES_ONE_BY_ONE = 500
_GROWTH = 8  # Against a clock, each round has so many times the episodes of the last.
_MOST_REGRET_CELLS = 30_000_000  # A larger table of regrets is not worth its memory.
_BELIEF_CELLS_AT_A_TIME = 200_000


class _Batch(NamedTuple):
    """Some episodes to play side by side."""

    models: Ints
    world_rng: np.random.Generator  # Every strategy gets the same one, and so much the same luck.
    player_rng: np.random.Generator


class _Paths(NamedTuple):
    """Whole episodes, each of which stays in its last state once it has ended."""

    true_states: NDArray[Any]  # [episode, step + 1], with an axis of dimensions on a simulator
    amounts: Floats  # [episode, step, amount]
    recording: Recording


def sampled_totals(world: World, player: Player, effort: Effort) -> Totals:
    """Return the mean discounted sums of the reward and of each outcome, with their standard errors."""
    problem = world.problem
    length = problem.horizon
    if problem.discount < 1:
        length = min(length, _first_roulette_step(problem.discount) + 1 / (1 - problem.discount))
    episodes = effort.episodes or _default_episodes(world, player, length, world.affordable_steps)

    regrets = _regrets(problem) if isinstance(problem, TabularProblem) else None
    batches = _play_all(
        partial(_play_for_totals, world, player, regrets, effort), world, player, episodes, effort
    )
    totals = np.concatenate(batches)
    totals = totals.reshape(-1, problem.n_models, totals.shape[1])  # [episode, model, amount]
    means, errors = _mean_and_error(totals)
    if isinstance(problem, TabularProblem) and regrets is not None:
        # The episodes have measured how far the strategy falls short of each model's optimum.
        means[:, 0] += known_model_returns(problem)
    return Totals(means.T, errors.T, len(totals))


def sampled_course(world: World, player: Player, steps: int, effort: Effort) -> Course:
    """Return the means at each of the first `steps`, with their standard errors."""
    problem = world.problem
    episodes = effort.episodes or _default_episodes(world, player, steps, world.affordable_steps)
    paths = _play_paths(world, player, steps, episodes, effort)
    recording = paths.recording
    shape = (len(recording.lengths) // problem.n_models, problem.n_models)

    def by_model(array: NDArray[Any]) -> NDArray[Any]:
        return array.reshape(*shape, *array.shape[1:])

    quantiles = None
    if isinstance(problem, TabularProblem):
        states = _shares(by_model(paths.true_states), problem.n_states)
    else:
        states = _mean_and_error(by_model(paths.true_states))
        quantiles = np.quantile(by_model(paths.true_states), QUANTILE_LEVELS, axis=0)
    is_taken = by_model(np.arange(steps) < recording.lengths[:, None])
    if problem.has_continuous_actions:
        actions = _mean_where_taken(by_model(recording.actions), is_taken[..., None])
    else:
        actions = _shares(
            np.where(is_taken, by_model(recording.actions), problem.n_actions), problem.n_actions
        )
    amounts = [np.moveaxis(array, 2, 0) for array in _mean_and_error(by_model(paths.amounts))]

    means, errors = (StepMeans(*arrays) for arrays in zip(states, actions, amounts, strict=True))
    return Course(means, errors, partial(_beliefs_along, world, recording, effort), shape[0], quantiles)


def sampled_beliefs(world: World, player: Player, steps: int, effort: Effort) -> BeliefMeans:
    """Return the mean posterior up to `steps`, from episodes that are played for that alone."""
    episodes = effort.episodes or _default_episodes(world, player, steps, world.affordable_belief_steps)
    return _beliefs_along(world, _play_paths(world, player, steps, episodes, effort).recording, effort)


def _default_episodes(world: World, player: Player, length: float, affordable_steps: float) -> int:
    """Return how many episodes of this length each model can be given."""
    affordable = min(affordable_steps, player.affordable_steps) / (length * world.problem.n_models)
    most = _MOST_EPISODES if player.batch_size > 1 else _MOST_EPISODES_ONE_BY_ONE
    return int(np.clip(affordable, _FEWEST_EPISODES, most))


def _play_all(
    play: Callable[[_Batch], _Played], world: World, player: Player, episodes: int, effort: Effort
) -> list[_Played]:
    """Return the result of each batch. The episodes are in one sequence, with the model running fastest.

    If the effort's clock runs out, the last round is dropped. If that was the first, this raises
    `TimeoutError`.
    """
    n_models = world.problem.n_models
    world_rng = generator(effort.seed, "true models")
    player_rng = generator(effort.seed, "strategy")
    results: list[_Played] = []
    with progress_bar(player.name, total=episodes * n_models, unit="episode") as bar:
        for count in _rounds(episodes, effort):
            models = np.tile(np.arange(n_models), count)
            of_round = []
            try:
                for first in range(0, len(models), player.batch_size):
                    batch = models[first : first + player.batch_size]
                    of_round.append(play(_Batch(batch, world_rng.spawn(1)[0], player_rng)))
                    bar.update(len(batch))
            except TimeoutError:
                if not results or effort.clock is None:
                    raise
                break
            results += of_round
    return results


def _rounds(episodes: int, effort: Effort) -> Iterator[int]:
    """Yield how many episodes to play on each model, round by round. Without a clock there is one round."""
    count = episodes if effort.clock is None else _FEWEST_EPISODES
    while episodes > 0:
        yield min(count, episodes)
        episodes -= count
        count *= _GROWTH


def _play_for_totals(
    world: World, player: Player, regrets: Floats | None, effort: Effort, batch: _Batch
) -> Floats:
    """Return `[episode, amount]`, the discounted sums. With `regrets`, the first is less the model's optimum.

    Once steps count for little, episodes end at random in place of being discounted further (Russian
    roulette). That keeps the means, and ends an infinite horizon.
    """
    discount = world.problem.discount
    first_roulette_step = _first_roulette_step(discount)
    lifetimes = np.full(len(batch.models), math.inf)
    if discount < 1:
        lifetimes = first_roulette_step + batch.world_rng.geometric(1 - discount, len(batch.models))

    sight, totals, has_ended, _ = world.begin(batch.models, batch.world_rng)
    player.begin(batch.models, sight, batch.player_rng)
    sums_of_regrets = np.zeros(len(batch.models))
    while len((sight := sight.where(~has_ended & (sight.step < lifetimes[sight.episodes]))).episodes):
        effort.check_time()
        weight = discount ** min(sight.step, first_roulette_step)
        actions = player.act(sight)
        if regrets is not None:
            sums_of_regrets[sight.episodes] += weight * _regret_of(world, regrets, sight, actions)
        sight, amounts, has_ended, _ = world.step(sight, actions, player.name)
        totals[sight.episodes] += weight * amounts
    if regrets is not None:
        totals[:, 0] = -sums_of_regrets
    return totals


def _first_roulette_step(discount: float) -> float:
    return math.inf if discount == 1 else steps_that_matter(math.inf, discount, ROULETTE)


def _regrets(problem: TabularProblem) -> Floats | None:
    """Return the regret of each action, `[stage, state, action, hidden]`, unless the table is too large.

    A return is the model's optimum, less the discounted regrets of the actions. Those have the same mean as
    the rewards give, but far less noise, since luck in the transitions cancels out.
    """
    form = problem.seen
    if (form.stages + 1) * form.dynamics.mean_reward.size > _MOST_REGRET_CELLS:
        return None
    return regret_table(form)


def _regret_of(world: World, regrets: Floats, sight: Sight, actions: Actions) -> Floats:
    """Return the regret of each running episode's action. The world refuses a forbidden one next."""
    assert isinstance(world, TableWorld)
    form = world.problem.seen
    stage = 1 if form.stationary else form.stages - sight.step
    return regrets[stage, sight.states, actions, world.hidden[sight.episodes]]


def _play_paths(world: World, player: Player, steps: int, episodes: int, effort: Effort) -> _Paths:
    """Return the first `steps` of so many episodes on each model."""
    batches = _play_all(
        partial(_play_batch_of_paths, world, player, steps, effort), world, player, episodes, effort
    )
    true_states, amounts, recordings = zip(*batches, strict=True)
    recording = Recording._make(map(np.concatenate, zip(*recordings, strict=True)))
    return _Paths(np.concatenate(true_states), np.concatenate(amounts), recording)


def _play_batch_of_paths(world: World, player: Player, steps: int, effort: Effort, batch: _Batch) -> _Paths:
    """Return the first `steps` of a batch of episodes."""
    problem = world.problem
    count = len(batch.models)
    sight, at_start, has_ended, _ = world.begin(batch.models, batch.world_rng)
    player.begin(batch.models, sight, batch.player_rng)

    true_states = np.repeat(world.true_states(sight)[:, None], steps + 1, axis=1)
    amounts = np.zeros((count, steps, at_start.shape[1]))
    amounts[:, 0] = at_start
    some_action = np.asarray(problem.action_of(problem.action_value(0), "action"))  # an index, or a point
    recording = Recording(
        states=np.repeat(sight.states[:, None], steps + 1, axis=1),
        edges=np.full((count, steps), NO_EDGE),
        actions=np.zeros((count, steps, *some_action.shape), some_action.dtype),
        lengths=np.zeros(count, np.int64),
        has_terminated=np.zeros(count, bool),
    )
    for step in range(steps):
        sight = sight.where(~has_ended)
        running = sight.episodes
        if not len(running):
            break
        effort.check_time()
        actions = player.act(sight)
        sight, amounts[running, step], has_ended, has_terminated = world.step(sight, actions, player.name)
        reached = world.true_states(sight)
        true_states[running, step + 1] = reached
        true_states[running[has_ended], step + 1 :] = reached[has_ended, None]
        recording.states[running, step + 1] = sight.states
        recording.edges[running, step] = sight.edges
        recording.actions[running, step] = actions
        recording.lengths[running] += 1
        recording.has_terminated[running] = has_terminated
    return _Paths(true_states, amounts, recording)


def _beliefs_along(world: World, recording: Recording, effort: Effort) -> BeliefMeans:
    """Return the mean posterior in as many of the recorded episodes as can be afforded."""
    n_models = world.problem.n_models
    n_played, steps = recording.edges.shape
    affordable = effort.episodes or world.affordable_belief_steps / (steps * n_models)
    episodes = int(np.clip(affordable, _FEWEST_EPISODES, n_played // n_models))

    rng = generator(effort.seed, "evidence")
    means, errors = np.zeros((2, n_models, steps + 1, n_models))
    models_at_a_time = max(_BELIEF_CELLS_AT_A_TIME // (episodes * n_models), 1)
    for first in range(0, n_models, models_at_a_time):
        models = np.arange(first, min(first + models_at_a_time, n_models))
        chosen = (np.arange(episodes)[:, None] * n_models + models).ravel()
        part = Recording._make(column[chosen] for column in recording)
        for step, beliefs in enumerate(world.beliefs(part, rng)):
            by_model = beliefs.reshape(episodes, len(models), n_models)
            means[models, step], errors[models, step] = _mean_and_error(by_model)
    return BeliefMeans(means, errors)


def _mean_and_error(samples: Floats) -> tuple[Floats, Floats]:
    """Return the mean over the first axis, and its standard error. Equal samples have no error at all."""
    deviations = samples - samples[0]
    return samples[0] + deviations.mean(axis=0), deviations.std(axis=0, ddof=1) / math.sqrt(len(samples))


def _shares(indices: Ints, size: int) -> tuple[Floats, Floats]:
    """Return `[model, step, index]`, how often each index below `size` comes, and the error of that.

    `indices` is `[episode, model, step]`, in which `size` itself stands for none.
    """
    n_episodes, *shape = indices.shape
    cells = np.arange(math.prod(shape)).reshape(shape) * (size + 1) + indices
    counts = np.bincount(cells.ravel(), minlength=math.prod(shape) * (size + 1))
    shares = counts.reshape(*shape, size + 1)[..., :size] / n_episodes
    return shares, np.sqrt(shares * (1 - shares) / (n_episodes - 1))


def _mean_where_taken(points: Floats, is_taken: Flags) -> tuple[Floats, Floats]:
    """Return the mean of the continuous actions that were taken, and its error. Of none, both are NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = is_taken.sum(axis=0)
        means = (points * is_taken).sum(axis=0) / counts
        squares = ((points - means) ** 2 * is_taken).sum(axis=0)
        return means, np.sqrt(squares / (counts * (counts - 1)))
