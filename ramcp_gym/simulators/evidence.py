"""How likely each model makes a step of a simulator.

Without the user's likelihood, each model m repeats the step n times, all with the same random numbers. A
Gaussian kernel then measures how near its samples x[m, i] come to the state y that was seen:

    near[m] = mean over i of  exp(-1/2 * sum over dimensions d of ((x[m, i, d] - y[d]) / width[d]) ** 2)

    likelihood[m] = near[m] + (the mean of near over the models) / n

The second term leaves every model a small share, so that a truth between the models cannot empty the belief.
With k informative dimensions, a width is the samples' deviation times n ** (-1 / (4 + k)), which is Scott's
rule. The rest is this project's own: dimensions in which the models do not differ are left out, and the
kernel widens until some model is near, first in each dimension and then in all together.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.generative_model import GenerativeModel, Steps
from ramcp_gym.simulators.precision import JITTER_MULTIPLE, rounding_of
from ramcp_gym.simulators.states import StateRows
from ramcp_gym.simulators.thetas import Thetas


class SimulatedModels(Protocol):
    """What this module needs of a `GenerativeProblem`."""

    @property
    def system(self) -> GenerativeModel:
        """The user's functions."""

    @property
    def thetas(self) -> Thetas:
        """Each model's parameter."""

    def step(self, models: Ints, states: Floats, actions: Actions, rng: np.random.Generator) -> Steps:
        """Simulate a batch of steps."""


class _SampleCounts(NamedTuple):
    """How many times to repeat one step, which trades the likelihood's accuracy for time."""

    total: int
    least_per_model: int
    most_per_model: int


_VECTORIZED_SAMPLES = _SampleCounts(16_000, 32, 5_000)
_LOOPED_SAMPLES = _SampleCounts(3_000, 8, 200)

# In each dimension the kernel widens until some model is within this many widths. With fewer, particles
# would settle the dimensions that they fit, and stop moving in one that they all still miss.
_FARTHEST_WIDTHS = 12.0
_MOST_BANDWIDTH = 0.9  # of the samples' deviation; at 1, they would be shrunk onto their mean
_WIDTH_BETWEEN_MODELS = 0.05  # of the spread of the models' means; it sets the width where there is no noise
_WIDTH_OF_AN_ATOM = 1e-6  # of the whole spread; so narrow that only exact matches count
_SHARE_WITH_ONE_SAMPLE = 1e-3  # in place of 1 / n, which would leave a step without noise little to say


def log_evidence(
    problem: SimulatedModels,
    models: Ints,
    rows: StateRows,
    actions: Actions,
    next_rows: StateRows,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> Floats:
    """Return `[step, model]`, the log-likelihoods, up to a constant for each step.

    That the episode went on after a step is evidence too.

    Args:
        problem: The simulator.
        models: `[model]`, the models to compare.
        rows: `[step, dimension]`, where each step started.
        actions: Each step's action.
        next_rows: `[step, dimension]`, where each step led.
        rng: The generator for the samples.
        effort: Scales the number of samples.
    """
    system = problem.system
    if system.likelihood is None:
        return _estimated_log_likelihoods(problem, models, rows, actions, next_rows, rng, effort)

    # Samples take over where the user's likelihood rules out every model, or has missed what endings show.
    log_likelihoods = system.log_likelihood(problem.thetas, models, rows, actions, next_rows).copy()
    needs_samples = ~np.isfinite(log_likelihoods).any(axis=1)
    if system.endings_are_evidence:
        needs_samples |= (log_likelihoods == log_likelihoods[:, :1]).all(axis=1)
    if needs_samples.any():
        log_likelihoods[needs_samples] = _estimated_log_likelihoods(
            problem,
            models,
            rows[needs_samples],
            actions[needs_samples],
            next_rows[needs_samples],
            rng,
            effort,
        )
    return log_likelihoods


def log_evidence_of_ending(
    problem: SimulatedModels,
    models: Ints,
    rows: StateRows,
    actions: Actions,
    next_rows: StateRows,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> Floats:
    """Return what `log_evidence` does, for steps that ended their episodes before the horizon.

    These are always sampled, since a user's likelihood does not say whether a step ends the episode.
    """
    return _estimated_log_likelihoods(problem, models, rows, actions, next_rows, rng, effort, have_ended=True)


def with_common_numbers(
    problem: SimulatedModels, models: Iterable[int], rows: StateRows, actions: Actions, seed: int
) -> Iterator[Steps]:
    """Yield each model's steps from `rows` in turn, all with the same (common) random numbers."""
    rng = np.random.default_rng(seed)
    initial_rng_state = rng.bit_generator.state
    for model in models:
        rng.bit_generator.state = initial_rng_state
        yield problem.step(np.full(len(rows), model), rows, actions, rng)


def _estimated_log_likelihoods(
    problem: SimulatedModels,
    models: Ints,
    rows: StateRows,
    actions: Actions,
    next_rows: StateRows,
    rng: np.random.Generator,
    effort: float,
    have_ended: bool = False,
) -> Floats:
    """Return `[step, model]`, as `log_evidence` does, from samples of each step."""
    system = problem.system
    is_random = system.is_random
    if not is_random:
        # One sample for each model is enough, unless the step turns out to be random in these states.
        initial_rng_state = rng.bit_generator.state
        steps = np.tile(np.arange(len(rows)), len(models))
        samples, _, terminated = problem.step(models.repeat(len(rows)), rows[steps], actions[steps], rng)
        is_random = rng.bit_generator.state != initial_rng_state
    if is_random:
        counts = _VECTORIZED_SAMPLES if system.vectorized else _LOOPED_SAMPLES
        affordable = effort * counts.total / len(models)
        n_samples = int(np.clip(affordable, counts.least_per_model, counts.most_per_model))
        steps = np.arange(len(rows)).repeat(n_samples)
        steps_by_model = with_common_numbers(problem, models, rows[steps], actions[steps], new_seed(rng))
        samples, _, terminated = map(np.array, zip(*steps_by_model, strict=True))

    terminated = terminated.reshape(len(models), len(rows), -1)
    samples = system.as_observed(samples.reshape(-1, system.width))
    offsets = (samples.reshape(*terminated.shape, -1) - next_rows[:, None]).astype(float)
    resolution = rounding_of(next_rows) + JITTER_MULTIPLE * system.jitter
    log_likelihoods = _kernel_estimate(offsets, terminated != have_ended, resolution).T
    # After a clipped observation the models have stepped from the wrong state, so their misses say nothing.
    log_likelihoods[system.are_clipped(rows).any(axis=1)] = 0.0
    return log_likelihoods


def _kernel_estimate(offsets: Floats, ends_wrongly: Flags, resolution: Floats) -> Floats:
    """Return the log-likelihoods, as `[model, step]`.

    Args:
        offsets: `[model, step, sample, dimension]`, from what was seen to each sample.
        ends_wrongly: `[model, step, sample]`, whether the sample ended an episode that went on, or the
            reverse.
        resolution: `[step, dimension]`, the least width of the kernel.
    """
    # Keep the dimensions in which the models differ at all. From here on, arrays broadcast against
    # [dimension, model, step, sample].
    models_differ = (offsets != offsets[0]).any(axis=(0, 1, 2))
    offsets = np.moveaxis(offsets, 3, 0)[models_differ]
    least_width = np.maximum(resolution.T[models_differ, None, :, None], 1e-100)
    is_informative = _informative_dimensions(offsets)
    n_informative = np.maximum(is_informative.sum(axis=0), 1)

    # Measure each sample's squared distance, in widths of its kernel.
    centres, width = _centres_and_widths(offsets, n_informative)
    by_dimension = (centres * is_informative / np.maximum(width, least_width)) ** 2
    ruled_out = ends_wrongly & ~ends_wrongly.all(axis=(0, 2), keepdims=True)
    by_dimension[:, ruled_out] = np.inf

    # Widen each dimension by itself. Were all widened alike, a dimension that every model misses would
    # drown the evidence of the others.
    by_dimension /= np.maximum(by_dimension.min(axis=(1, 3), keepdims=True) / _FARTHEST_WIDTHS**2, 1.0)

    # Widen them together, until the nearest sample is within one width a dimension.
    squared_distances = by_dimension.sum(axis=0)  # [model, step, sample]
    squared_distances[ruled_out] = np.inf  # which holds even if no dimension is left
    squared_distances /= np.maximum(squared_distances.min(axis=(0, 2), keepdims=True) / n_informative, 1.0)

    nearness = np.exp(-squared_distances / 2).mean(axis=2)
    n_samples = offsets.shape[3]
    share_of_average = _SHARE_WITH_ONE_SAMPLE if n_samples == 1 else 1 / n_samples
    return np.log(nearness + nearness.mean(axis=0) * share_of_average)


def _centres_and_widths(offsets: Floats, n_informative: Ints) -> tuple[Floats, Floats]:
    """Return the centre of each sample's kernel, and the kernels' width as `[dimension, 1, step, 1]`.

    `offsets` and the centres are `[dimension, model, step, sample]`, and `n_informative` is `[1, step, 1]`.
    """
    n_samples = offsets.shape[3]
    bandwidth = np.minimum(n_samples ** (-1 / (4 + n_informative)), _MOST_BANDWIDTH)
    means = offsets.mean(axis=3, keepdims=True)
    spread_within = np.sqrt(offsets.var(axis=3, keepdims=True).mean(axis=1, keepdims=True))
    spread_between = means.std(axis=1, keepdims=True)

    # A value that comes up exactly has a mass of its own, so it is counted and not smoothed.
    is_atom = (offsets == 0).any(axis=(1, 3), keepdims=True)
    # Shrinking the samples towards their mean leaves the variance of samples and kernel together as it was.
    centres = np.where(is_atom, offsets, means + (offsets - means) * np.sqrt(1 - bandwidth**2))
    atom_width = _WIDTH_OF_AN_ATOM * np.hypot(spread_within, spread_between)
    smooth_width = np.maximum(bandwidth * spread_within, _WIDTH_BETWEEN_MODELS * spread_between)
    return centres, np.where(is_atom, atom_width, smooth_width)


def _informative_dimensions(samples: Floats) -> Flags:
    """Return `[dimension, 1, step, 1]`, where the models differ by more than sampling noise would make them.

    `samples` is `[dimension, model, step, sample]`.
    """
    _, n_models, _, n_samples = samples.shape
    is_informative = (samples != samples[:, :1]).any(axis=(1, 3))
    if n_samples > 1 and n_models > 1:
        # Where the models share their noise, any difference between them is real. They do share it, unless
        # they use up the common random numbers at different rates.
        noise = samples - samples.mean(axis=3, keepdims=True)
        unshared_variance = (noise - noise.mean(axis=1, keepdims=True)).var(axis=(1, 3))
        is_real = unshared_variance <= 0.5 * (1 - 1 / n_models) * noise.var(axis=(1, 3))

        # Elsewhere an analysis of variance tests the models' means, and then their spreads. Without a real
        # difference its F ratio is about 1, with a standard deviation of about sqrt(2 / (models - 1)).
        for statistic in (samples, np.abs(noise)):
            variance_between = n_samples * statistic.mean(axis=3).var(axis=1, ddof=1)
            variance_within = statistic.var(axis=3).mean(axis=1) + 1e-300
            is_real |= variance_between / variance_within > 1 + 3 * np.sqrt(2 / (n_models - 1))
        is_informative &= is_real
    return is_informative[:, None, :, None]
