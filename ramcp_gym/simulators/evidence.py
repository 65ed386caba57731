"""How likely each model makes a step of a simulator.

Without the user's likelihood, each model repeats the step many times with the same random numbers, and a
kernel measures how near it comes to what was seen. The kernel widens until some model is near, first in each
dimension and then in all together. Every model keeps a small share of the average, so a truth between the
models cannot empty the belief.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.simulators.precision import JITTERS, rounding_of
from ramcp_gym.simulators.states import Rows
from ramcp_gym.simulators.system import Steps

if TYPE_CHECKING:
    from ramcp_gym.simulators.generative import GenerativeProblem

_SAMPLES = {True: (16_000, 32, 5_000), False: (3_000, 8, 200)}  # by `vectorized`: in all, least and most each
# In each dimension the kernel widens until some model is within this many widths. With fewer, particles
# would settle the dimensions that they fit, and stop moving in one that they all still miss.
_FARTHEST = 12.0


def log_evidence(
    problem: "GenerativeProblem",
    models: Ints,
    rows: Rows,
    actions: Ints,
    next_rows: Rows,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> Floats:
    """`[step, model]`. That the episode went on is seen too. `effort` scales the number of samples."""
    system = problem.system
    if system.likelihood is None:
        return _sampled(problem, models, rows, actions, next_rows, rng, effort)
    given = system.log_likelihood(problem.thetas, models, rows, actions, next_rows).copy()
    silent = ~np.isfinite(given).any(axis=1) | (system.ends_by_chance & (given == given[:, :1]).all(axis=1))
    if silent.any():
        given[silent] = _sampled(
            problem, models, rows[silent], actions[silent], next_rows[silent], rng, effort
        )
    return given


def with_common_numbers(
    problem: "GenerativeProblem", models: Iterable[int], rows: Rows, actions: Ints, seed: int
) -> Iterator[Steps]:
    """Each model's steps in turn, all from the same random numbers."""
    rng = np.random.default_rng(seed)
    first = rng.bit_generator.state
    for model in models:
        rng.bit_generator.state = first
        yield problem.step(np.full(len(rows), model), rows, actions, rng)


def _sampled(
    problem: "GenerativeProblem",
    models: Ints,
    rows: Rows,
    actions: Ints,
    seen: Rows,
    rng: np.random.Generator,
    effort: float,
) -> Floats:
    total, least, most = _SAMPLES[problem.system.vectorized]
    count, untouched = int(np.clip(effort * total / len(models), least, most)), rng.bit_generator.state
    if not problem.system.is_random:
        tiled = np.tile(rows, (len(models), 1)), np.tile(actions, len(models))
        samples, _, ends = problem.step(models.repeat(len(rows)), *tiled, rng)
    if (
        problem.system.is_random or rng.bit_generator.state != untouched
    ):  # it may be random only in some states
        drawn = with_common_numbers(
            problem, models, rows.repeat(count, axis=0), actions.repeat(count), new_seed(rng)
        )
        samples, _, ends = map(np.array, zip(*drawn, strict=True))
    ends = ends.reshape(len(models), len(rows), -1)
    offsets = (samples.reshape(*ends.shape, -1) - seen[:, None]).astype(float)
    resolution = rounding_of(seen) + JITTERS * problem.system.jitter
    return _kernel_estimate(offsets, ends, resolution).T


def _kernel_estimate(offsets: Floats, ends: Flags, resolution: Floats) -> Floats:
    """Return the log-likelihoods, as `[model, step]`.

    Args:
        offsets: `[model, step, sample, dimension]`, from what was seen to each sample.
        ends: `[model, step, sample]`, whether the sample ended the episode.
        resolution: `[step, dimension]`, the least width of the kernel.
    """
    models_differ = (offsets != offsets[0]).any(axis=(0, 1, 2))
    offsets = np.moveaxis(offsets, 3, 0)[models_differ]  # from here on the dimension comes first
    least_width = np.maximum(resolution.T[models_differ, None, :, None], 1e-100)
    telling = _telling(offsets)
    count = offsets.shape[3]
    size = np.maximum(telling.sum(axis=0), 1)
    means, share = offsets.mean(axis=3, keepdims=True), np.minimum(count ** (-1 / (4 + size)), 0.9)
    within = np.sqrt(offsets.var(axis=3, keepdims=True).mean(axis=1, keepdims=True))
    between = means.std(axis=1, keepdims=True)
    atom = (offsets == 0).any(
        axis=(1, 3), keepdims=True
    )  # a value that comes up exactly is counted, not smoothed
    # Drawing the samples in leaves the variance of samples and kernel together as it was.
    centres = np.where(atom, offsets, means + (offsets - means) * np.sqrt(1 - share**2))
    width = np.where(atom, 1e-6 * np.hypot(within, between), np.maximum(share * within, 0.05 * between))
    by_dimension = (centres * telling / np.maximum(width, least_width)) ** 2
    ruled_out = ends & ~ends.all(axis=(0, 2), keepdims=True)  # the real episode went on
    by_dimension[:, ruled_out] = np.inf
    # Were all widened alike, a dimension that every model misses would drown the evidence of the others.
    by_dimension /= np.maximum(by_dimension.min(axis=(1, 3), keepdims=True) / _FARTHEST**2, 1.0)
    squares = by_dimension.sum(axis=0)
    squares[ruled_out] = np.inf  # which holds even if no dimension is left
    squares /= np.maximum(squares.min(axis=(0, 2), keepdims=True) / size, 1.0)
    near = np.exp(-squares / 2).mean(axis=2)
    return np.log(near + near.mean(axis=0) * (1e-3 if count == 1 else 1 / count))


def _telling(samples: Floats) -> Flags:
    """`[dimension, 1, step, 1]`: where the models differ by more than chance would make them."""
    _, n_models, _, count = samples.shape
    telling = (samples != samples[:, :1]).any(axis=(1, 3))
    if count > 1 and n_models > 1:
        own = samples - samples.mean(axis=3, keepdims=True)
        # The random numbers are common unless the models use them up at different rates.
        unshared = (own - own.mean(axis=1, keepdims=True)).var(axis=(1, 3))
        differs = unshared <= 0.5 * (1 - 1 / n_models) * own.var(axis=(1, 3))
        for part in (samples, np.abs(own)):
            ratio = count * part.mean(axis=3).var(axis=1, ddof=1) / (part.var(axis=3).mean(axis=1) + 1e-300)
            differs |= ratio > 1 + 3 * np.sqrt(2 / (n_models - 1))
        telling &= differs
    return telling[:, None, :, None]
