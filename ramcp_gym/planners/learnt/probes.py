"""Small experiments that show which dimensions of a simulator matter, its noise, and how its models differ.

Each repeats a few explored steps, the *probes*, with one thing changed: a dimension of the state, the random
numbers, or the model.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners.learnt.exploration import ExploredSteps
from ramcp_gym.planners.learnt.representative import StateMetric
from ramcp_gym.simulators.evidence import with_common_numbers
from ramcp_gym.simulators.problem import GenerativeProblem

# The probes are repeated for every dimension and model, so more would cost a large share of the budget.
_PROBES = 96
_NOISE_PROBES = 10 * _PROBES  # These are taken only twice.
# Slow steps in many dimensions get fewer probes of each dimension.
_DIMENSIONS_WITH_ALL_PROBES = 16
_FEWEST_PROBES = 6


class Influence(NamedTuple):
    """What each dimension of a state can change in one step."""

    on_outcome: Flags  # [dimension], whether it can change a reward, an ending or what is legal
    on_state: Flags  # [dimension, dimension of the next state]

    def upstream(self, dimensions: Flags) -> Flags:
        """Return `[dimension]`: those given, and all that can change them, at once or through others."""
        for _ in range(len(dimensions)):
            dimensions = dimensions | self.on_state @ dimensions
        return dimensions


class ModelSignatures(NamedTuple):
    """What each model does on the same steps."""

    features: Floats  # [model, feature], in standard units
    revealing_dimensions: Flags  # [dimension], whether the models' next states differ in it


def measure_influence(
    problem: GenerativeProblem, explored: ExploredSteps, rng: np.random.Generator
) -> Influence:
    """Return what changes when one dimension of a state is swapped for that of another state."""
    system = problem.system
    probes = _pick_probes(explored, rng)
    if not system.vectorized:
        stride = 1 + system.size // _DIMENSIONS_WITH_ALL_PROBES
        probes = probes.subset(np.arange(0, len(probes.rows), min(stride, _PROBES // _FEWEST_PROBES)))
    seed = new_seed(rng)
    legal = system.legal(probes.rows, problem.n_actions)
    original = problem.step(probes.model, probes.rows, probes.action, np.random.default_rng(seed))

    on_outcome = np.zeros(system.width, bool)
    on_state = np.zeros((system.width, system.width), bool)
    for dimension in np.flatnonzero(explored.varying_dimensions()[: system.size]):
        rows = probes.rows.copy()
        rows[:, dimension] = rng.choice(explored.rows[:, dimension], len(rows))
        # Such a mixture may be no state at all. If the simulator fails on it, the dimension counts.
        on_outcome[dimension] = True
        with suppress(Exception), np.errstate(all="ignore"):
            if np.array_equal(legal, system.legal(rows, problem.n_actions)):
                changed = problem.step(probes.model, rows, probes.action, np.random.default_rng(seed))
                same_rewards = np.array_equal(original.reward, changed.reward)
                same_endings = np.array_equal(original.terminated, changed.terminated)
                on_outcome[dimension] = not (same_rewards and same_endings)
                on_state[dimension] = (original.state != changed.state).any(axis=0)
    return Influence(on_outcome, on_state)


def measure_noise(
    problem: GenerativeProblem, explored: ExploredSteps, metric: StateMetric, rng: np.random.Generator
) -> float:
    """Return the standard deviation of a step's noisiest outcome, as a share of that outcome's spread."""
    # Each column is drawn by itself, so a probe's state, model and action come from different steps.
    n_steps = len(explored.rows)
    probes = ExploredSteps._make(column[rng.integers(n_steps, size=_NOISE_PROBES)] for column in explored)
    if problem.system.allowed is not None:  # The action may then not suit the state.
        probes = probes._replace(action=problem.random_actions(probes.rows, rng, keep=probes.action))
    reward_unit = explored.reward.std() or 1

    def sample_outcomes() -> Floats:
        steps = problem.step(probes.model, probes.rows, probes.action, rng)
        return np.column_stack((metric(steps.state), steps.reward / reward_unit, steps.terminated))

    # The difference of two independent tries has twice the variance of one.
    differences = sample_outcomes() - sample_outcomes()
    return float(np.sqrt((differences**2).mean(axis=0).max() / 2))


def model_signatures(
    problem: GenerativeProblem, explored: ExploredSteps, rng: np.random.Generator
) -> ModelSignatures:
    """Return what the models do on the same probes, with the same random numbers."""
    probes = _pick_probes(explored, rng)
    models = range(problem.n_models)
    steps_by_model = with_common_numbers(problem, models, probes.rows, probes.action, new_seed(rng))
    # [model, probe, outcome], where the outcomes are the next state, the reward and the ending.
    outcomes = np.array([np.column_stack(steps) for steps in steps_by_model], dtype=float)
    outcomes -= outcomes[:1]  # Where the models agree, this leaves exact zeros.
    models_differ = (outcomes != 0).any(axis=(0, 1))

    centred = outcomes - outcomes.mean(axis=0)
    features = centred / (centred.std(axis=(0, 1)) + 1e-300)
    return ModelSignatures(features.reshape(problem.n_models, -1), models_differ[:-2])


def representative_models(features: Floats, count: int) -> tuple[Ints, Ints]:
    """Return up to `count` models that leave no model far from them all, by `features[model, feature]`.

    The second array is `[model]`, the position of the nearest among those chosen.
    """
    n_models = len(features)
    if count >= n_models:
        return np.arange(n_models), np.arange(n_models)

    def distances_from(model: int) -> Floats:
        return ((features - features[model]) ** 2).sum(axis=1)

    # Start with the most central model, and keep adding the one that is farthest from those chosen.
    chosen = [int((features**2).sum(axis=1).argmin())]
    distances = [distances_from(chosen[0])]
    while len(chosen) < count:
        to_nearest = np.min(distances, axis=0)
        if not to_nearest.any():
            break
        chosen.append(int(to_nearest.argmax()))
        distances.append(distances_from(chosen[-1]))
    return np.array(chosen), np.argmin(distances, axis=0)


def _pick_probes(explored: ExploredSteps, rng: np.random.Generator) -> ExploredSteps:
    """Return ordinary steps, and those with an ending or the most extreme rewards, which may be rare."""
    shuffled = rng.permutation(len(explored.rows))
    by_reward = shuffled[np.argsort(explored.reward[shuffled], kind="stable")]
    endings = shuffled[explored.terminated[shuffled]]
    sixth = _PROBES // 6
    chosen = (shuffled[: 3 * sixth], by_reward[:sixth], by_reward[-sixth:], endings[:sixth])
    return explored.subset(np.concatenate(chosen))
