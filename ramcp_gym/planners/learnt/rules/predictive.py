"""Model-predictive control by sampling: plan some continuous actions, take the first, and plan again.

Each decision starts from the last one's sequence, moved on by a step. In a few rounds, it adds noise to the
best sequence so far, simulates the results, and keeps the best. This is the "predictive sampling" of Howell
and others (2022), "Predictive Sampling: Real-time Behaviour Synthesis with MuJoCo". The noise is linear
between a few knots, and its size runs from tiny to large over the sequences, so no scale has to be known.

Where steps are not random, it plans for the likeliest model. An average over models that want opposite
actions would do nothing, and so never find out which is right. Where they are random, each sequence needs
several runs anyway, and their models are drawn from the belief.

It needs no learning, whatever the dimension. But it seldom holds an unstable system, and it does not value
what an action would reveal.

Actions here are *scaled*: each number runs from -1 to 1.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.random import generator, new_seed
from ramcp_gym.planners.learnt.rules.neighbours import NeighbourRule
from ramcp_gym.planners.learnt.runs import SimulatedRuns, draw_from_beliefs, run_side_by_side
from ramcp_gym.simulators.actions import ActionBox, Actions
from ramcp_gym.simulators.engine import StepFunction
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch
from ramcp_gym.simulators.states import StateRows

# More rounds build on each other, and leave each fewer sequences to choose from.
_MOST_ROUNDS = 4
_FEWEST_SEQUENCES_PER_ROUND = 8

KNOT_INTERVALS = 4  # along a sequence. More allow quicker changes, and make a good sequence rarer.
_SHARE_AT_ONE_KNOT = 0.5
_SMALLEST_NOISE = 0.02
_LARGEST_NOISE = 1.5

# The runs of each sequence, if steps are random. All sequences share their random numbers, so few will do.
_VECTORIZED_RUNS = 8
_LOOPED_RUNS = 2


class PredictiveSettings(NamedTuple):
    """How far the rule looks, and how hard."""

    depth: int  # the steps in a sequence
    n_sequences: int  # that are tried for one decision, over all the rounds
    learnt: NeighbourRule | None = None  # Its values are added after a sequence's last step.


class PredictiveRule(DecisionRule):
    """The controller. Its memory is the count of its decisions, and then the rest of the last sequence.

    Its noise depends on that count alone. So an agent does just what was scored, in any episode.

    Args:
        box: The limits of the actions.
        models: `[rule's model]`, their indices in the problem. They must be those of any learnt values.
        settings: How far it looks, and how hard.
    """

    def __init__(self, box: ActionBox, models: Ints, settings: PredictiveSettings) -> None:
        self.name = f"predictive control, with {settings.n_sequences} sequences of {settings.depth} steps"
        self.models = models
        self.memory_size = 1 + settings.depth * box.size
        self._box = box
        self._settings = settings
        if settings.learnt is not None:
            self.name += " and then learnt values"
            self.nbytes = settings.learnt.nbytes

    def choose(self, now: EpisodeBatch) -> Actions:
        """Return the first action of the best sequence found."""
        n_episodes = len(now.rows)
        run_models = self._models_of_runs(now)
        seed = new_seed(now.rng)  # It is the same in every round, so that their returns can be compared.
        n_rounds = int(np.clip(self._settings.n_sequences // _FEWEST_SEQUENCES_PER_ROUND, 1, _MOST_ROUNDS))
        sequences_per_round = self._settings.n_sequences // n_rounds

        decisions_made = int(now.memory[0, 0])
        noise_rng = generator(decisions_made, "predictive control")
        last_sequences = now.memory[:, 1:].reshape(n_episodes, -1, self._box.size)
        best = last_sequences.copy()  # [episode, step, action dimension]
        best_returns = np.full(n_episodes, -np.inf)
        for round_number in range(n_rounds):
            noise = self._noise(sequences_per_round, noise_rng)
            if round_number == 0:
                noise[0] = 0  # The last decision's sequence competes as it is.
            sequences = np.clip(best + noise[:, None], -1, 1)
            returns = self._mean_returns(now, run_models, sequences, seed)
            improved = np.flatnonzero(returns.max(axis=0) > best_returns)
            best[improved] = sequences[returns.argmax(axis=0)[improved], improved]
            best_returns = np.maximum(best_returns, returns.max(axis=0))

        moved_on = np.concatenate((best[:, 1:], best[:, -1:]), axis=1)
        now.memory[:, 0] += 1
        now.memory[:, 1:] = moved_on.reshape(n_episodes, -1)
        return self._box.from_scaled(best[:, 0])

    def _models_of_runs(self, now: EpisodeBatch) -> Ints:
        """Return `[episode, run]`, the models on which each sequence is tried."""
        system = now.problem.system
        if not system.is_random:
            return self.models[now.beliefs.argmax(axis=1)][:, None]
        n_runs = _VECTORIZED_RUNS if system.vectorized else _LOOPED_RUNS
        return self.models[draw_from_beliefs(now.beliefs, n_runs, now.rng)]

    def _noise(self, n_sequences: int, rng: np.random.Generator) -> Floats:
        """Return `[sequence, step, action dimension]`, from the smallest noise to the largest."""
        depth = self._settings.depth
        places = np.tile(np.arange(depth, dtype=float), (n_sequences, 1))  # [sequence, step], among the knots
        if depth > KNOT_INTERVALS:  # The knots lie at a random phase, so that a sequence can bend anywhere.
            places = places * KNOT_INTERVALS / depth + rng.random((n_sequences, 1))
        knots = np.arange(KNOT_INTERVALS + 2)
        weights = np.maximum(1 - np.abs(places[..., None] - knots), 0)  # [sequence, step, knot]
        at_knots = rng.standard_normal((n_sequences, len(knots), self._box.size))

        # Some sequences change at one knot only. That is most often an early one, which is soon acted on.
        shape = (n_sequences, 1, 1)
        only_knot = np.minimum(rng.geometric(0.5, shape) - 1, KNOT_INTERVALS)
        at_knots *= (rng.random(shape) >= _SHARE_AT_ONE_KNOT) | (knots[:, None] == only_knot)
        sizes = np.geomspace(_SMALLEST_NOISE, _LARGEST_NOISE, n_sequences)
        return sizes[:, None, None] * (weights @ at_knots)

    def _mean_returns(self, now: EpisodeBatch, run_models: Ints, sequences: Floats, seed: int) -> Floats:
        """Return `[sequence, episode]`, what `sequences[sequence, episode, step, action dimension]` earn."""
        if not now.problem.system.is_random:
            return self._returns_in_one_batch(now, run_models, sequences, seed)
        # Sequences share their random numbers by each having a batch of its own, with the same seed.
        return np.concatenate(
            [self._returns_in_one_batch(now, run_models, sequence[None], seed) for sequence in sequences]
        )

    def _returns_in_one_batch(
        self, now: EpisodeBatch, run_models: Ints, sequences: Floats, seed: int
    ) -> Floats:
        """Do as `_mean_returns` does, with all the runs side by side."""
        shape = (len(sequences), *run_models.shape)
        sequence, episode, run = np.indices(shape).reshape(3, -1)
        problem = now.problem
        depth = int(min(self._settings.depth, now.steps_left))
        points = self._box.from_scaled(sequences[sequence, episode, :depth])
        runs = (run_models[episode, run], now.rows[episode], points)

        task = partial(_follow_sequences, discount=problem.discount, seed=seed)
        if problem.engine is None or problem.system.is_random:
            parts = [task(problem.step, *runs)]
        else:
            parts = problem.engine.share_out(task, *runs)
        values = self._settings.learnt.values if self._settings.learnt else None
        returns = np.concatenate([part.with_values(problem, values, now.steps_left) for part in parts])
        return returns.reshape(shape).mean(axis=2)


def _follow_sequences(
    take_steps: StepFunction, models: Ints, rows: StateRows, points: Floats, discount: float, seed: int
) -> SimulatedRuns:
    """Take the actions `points[run, step, action dimension]` from `rows[run, dimension]`."""

    def next_actions(step: int, running: Ints, _: StateRows) -> Actions:
        return points[running, step]

    rng = np.random.default_rng(seed)
    return run_side_by_side(take_steps, discount, models, rows, next_actions, points.shape[1], rng)
