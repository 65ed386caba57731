"""Trying policies in the simulator, and racing them.

The policies' episodes share their starts and random numbers, so they compare well. A race is by successive
halving (Karnin, Koren and Somekh, 2013, "Almost optimal exploration in multi-armed bandits"): each heat gets
an equal part of the time, shares it among the policies left, and drops the worse half.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.policies.objective import Objective
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.policy import SimulatorPolicy, StatesAtStep

# These bound the memory of a trial.
_MOST_EPISODES = 100_000
_MOST_EPISODES_AT_ONCE = 4_096
RECORDED_EPISODES = 256  # A batch that starts with fewer than this many played has its states recorded.

# A larger batch is quicker for each episode, so batches grow. But their time is only a forecast.
_MOST_BATCH_GROWTH = 8
_USABLE_TIME_SHARE = 0.9

FEWEST_STEPS = 5  # of an episode that is cut short

_POOLED_EPISODES = 2  # Few episodes show a model's spread poorly, so these are added with the spread of all.
_PAIRING_GAIN = 3  # how many times smaller the error of paired differences must be, for them to be used

# How many standard errors a race takes off a value. A policy does not win by luck in a few episodes then.
_CAUTION = 0.5
_REFERENCE_CAUTION = 2  # for picking the trial that the others are compared with


@dataclass(eq=False)
class PolicyTrial:
    """One policy's episodes so far. They come in batches of *passes*, and a pass plays each of `models`.

    Attributes:
        policy: What is played.
        models: `[episode of a pass]`. A model may be there more than once.
        seed: That of the first batch. Each later batch takes the next.
        clock: The search's, of which each run takes a part.
        visited: The states of the first batches.
        is_crude: Whether the policy is a simple one, whose losses say nothing of how another could fail.
        stand_ins: `[model]`, the one whose episodes count for each; or None if every model is played.
        most_steps: After how many steps an episode is cut short.
        deadline: If this runs out during the first batch, the episodes are cut there, and so are later ones.
    """

    policy: SimulatorPolicy
    models: Ints
    seed: int
    clock: Clock
    visited: list[StatesAtStep] = field(default_factory=list)
    is_crude: bool = False
    stand_ins: Ints | None = None
    most_steps: float = math.inf
    deadline: Clock | None = None
    _batch_returns: list[Floats] = field(default_factory=list)
    _last_batch_passes: int = 0
    _last_batch_seconds: float = 0.0

    @property
    def returns(self) -> Floats:
        """`[episode]`, pass after pass."""
        return np.concatenate([np.empty(0), *self._batch_returns])

    @property
    def episodes_by_model(self) -> Floats:
        """`[model]`, how many episodes each has played. Models that share a stand-in share its episodes."""
        counts = np.bincount(self.models) * len(self._returns_by_pass)
        if self.stand_ins is None:
            return counts.astype(float)
        return counts[self.stand_ins] / np.bincount(self.stand_ins)[self.stand_ins]

    @property
    def first_batch_passes(self) -> int:
        """How many passes the first batch had."""
        return len(self._batch_returns[0]) // len(self.models)

    @property
    def seconds_per_pass(self) -> float:
        """How far the clock moved with each pass of the last batch."""
        return self._last_batch_seconds / self._last_batch_passes

    @property
    def is_exact(self) -> bool:
        """Whether nothing is random, and a second pass has indeed only repeated the first."""
        problem = self.policy.problem
        if problem.system.is_random or callable(problem.start) or len(self.policy.members) > 1:
            return False
        if self.stand_ins is not None and len(self.models) < len(self.stand_ins):
            return False
        returns_by_pass = self._returns_by_pass
        return len(returns_by_pass) > 1 and not np.ptp(returns_by_pass, axis=0).any()

    def run(self, seconds: float, least_passes: int = 1) -> "PolicyTrial":
        """Play for about so long, and until there are `least_passes` passes in all. Return the trial."""
        clock = self.clock.part(seconds)
        while not self.is_exact and len(self.returns) < _MOST_EPISODES:
            n_passes = max(least_passes - len(self._returns_by_pass), self._affordable_passes(clock))
            if not n_passes:
                break
            began = clock.elapsed
            visited = self.visited if len(self.returns) < RECORDED_EPISODES else None
            batch_seed = self.seed + len(self._batch_returns)
            models = np.tile(self.models, n_passes)
            self._batch_returns.append(self.policy.play(models, batch_seed, visited, self.may_go_on))
            self._last_batch_passes = n_passes
            self._last_batch_seconds = clock.elapsed - began + 1e-9
        return self

    def may_go_on(self, steps_taken: int) -> bool:
        """Return whether episodes that have had so many steps are to have another."""
        is_late = self.deadline is not None and self.deadline.left < 0 and not self._batch_returns
        if is_late and steps_taken >= FEWEST_STEPS:
            self.most_steps = steps_taken
        return steps_taken < self.most_steps

    def estimate(self) -> tuple[Floats, Floats]:
        """Return `[model]` twice: each model's mean return, and its standard error."""
        returns = self.returns
        played, positions = np.unique(self.models, return_inverse=True)
        models = np.resize(positions, len(returns))  # [episode], as positions in `played`
        counts = np.bincount(models)
        means = np.bincount(models, returns) / counts
        squared_deviations = np.bincount(models, (returns - means[models]) ** 2)

        degrees_of_freedom = len(returns) - len(means)
        if degrees_of_freedom > 0:
            pooled_variance = squared_deviations.sum() / degrees_of_freedom
        else:  # With one episode for each model, only the spread between the models is known.
            pooled_variance = returns.var()
        variances = (squared_deviations + _POOLED_EPISODES * pooled_variance) / (
            counts - 1 + _POOLED_EPISODES
        )
        counted = np.arange(len(played)) if self.stand_ins is None else played.searchsorted(self.stand_ins)
        return means[counted], np.sqrt(variances[counted] / self.episodes_by_model)

    def with_policy(self, policy: SimulatorPolicy) -> "PolicyTrial":
        """Return a new trial, in which another policy is to meet the same episodes."""
        return PolicyTrial(
            policy, self.models, self.seed, self.clock, stand_ins=self.stand_ins, most_steps=self.most_steps
        )

    def score(self, objective: Objective, caution: float = 0.0) -> float:
        """Return the policy's estimated value, less `caution` standard errors."""
        values, errors = self.estimate()
        return _cautious_value(values, errors, objective, caution)

    def paired_score(self, reference: "PolicyTrial", objective: Objective, caution: float) -> float:
        """Return `score`, but from the differences to `reference` on shared episodes if those are far surer.

        A slow rule has few episodes, whose starts may all be hard, or all easy.
        """
        values, errors = self.estimate()
        differences = self._differences_to(reference)
        gains, gain_errors = differences.estimate()
        if (
            len(differences.returns) > 2
            and np.linalg.norm(gain_errors) < np.linalg.norm(errors) / _PAIRING_GAIN
        ):
            reference_values, reference_errors = reference.estimate()
            values = reference_values + gains
            errors = np.hypot(reference_errors, gain_errors)
        return _cautious_value(values, errors, objective, caution)

    def beats(self, other: "PolicyTrial", objective: Objective, caution: float) -> bool:
        """Return whether it leads by `caution` standard errors, on the episodes that both have played."""
        other_values, _ = other.estimate()
        gains, errors = self._differences_to(other).estimate()
        return _cautious_value(other_values + gains, errors, objective, caution) > objective.value(
            other_values
        )

    def _differences_to(self, other: "PolicyTrial") -> "PolicyTrial":
        """Return a trial whose returns are this one's less the other's, on the episodes that both began."""
        batch_pairs = zip(self._batch_returns, other._batch_returns, strict=False)
        differences = [ours[: len(theirs)] - theirs[: len(ours)] for ours, theirs in batch_pairs]
        return replace(self, _batch_returns=[np.concatenate(differences)])

    @property
    def _returns_by_pass(self) -> Floats:
        """`[pass, episode of a pass]`."""
        return self.returns.reshape(-1, len(self.models))

    def _affordable_passes(self, clock: Clock) -> int:
        """Return the size of a batch that fits on `clock`, or 0 if only a tiny one would."""
        last_passes = self._last_batch_passes
        if not last_passes:
            return 0
        within_time = _USABLE_TIME_SHARE * last_passes * clock.left / self._last_batch_seconds
        within_memory = 1 + _MOST_EPISODES_AT_ONCE // len(self.models)
        n_passes = int(min(_MOST_BATCH_GROWTH * last_passes, within_time, within_memory))
        # A much smaller batch is slower for each episode, and would overrun.
        return n_passes if 2 * n_passes >= last_passes else 0


def _cautious_value(values: Floats, errors: Floats, objective: Objective, caution: float) -> float:
    """Return the objective's value of `values[model]`, less `caution` standard errors of that."""
    standard_error = math.hypot(*(objective.worst_belief(values) * errors))
    return objective.value(values) - caution * standard_error


def race(
    trials: list[PolicyTrial], objective: Objective, seconds: float, head_start: float = 0.0
) -> PolicyTrial:
    """Return the best of the trials. The first has a `head_start` in standard errors, and wins a tie."""
    favourite = trials[0]
    clock = favourite.clock.part(seconds)
    while len(trials) > 1:
        heats_left = math.ceil(math.log2(len(trials)))
        seconds_each = clock.left / heats_left / len(trials)
        for trial in trials:
            trial.run(seconds_each)

        reference = max(trials, key=lambda trial: trial.score(objective, _REFERENCE_CAUTION))
        scores = {}
        for trial in trials:
            caution = -head_start if trial is favourite else _CAUTION
            scores[trial] = trial.paired_score(reference, objective, caution)
        best_first = sorted(trials, key=scores.__getitem__, reverse=True)
        trials = best_first[: (len(trials) + 1) // 2]
    return trials[0].run(0)  # One that had no rival still needs a pass.
