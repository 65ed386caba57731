"""Predictive control's challenge to the best of the other policies, where actions are continuous.

It simulates a thousand steps or so for each that it takes, which is too slow for a race. So it is sized to
the time left. A few episodes at low effort pick how far it looks. It then plays as many episodes as a good
effort leaves room for, which may be on only a few of the models, and the champion plays the same ones.

Episodes that are still running when the time is up are cut there, and a plan that it wins says so. It cannot
win that way against learnt values, which may well give up early rewards for later ones.
"""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.rules.predictive import KNOT_INTERVALS, PredictiveRule, PredictiveSettings
from ramcp_gym.planners.learnt.trials import FEWEST_STEPS, PolicyTrial
from ramcp_gym.policies.objective import Objective
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.actions import ActionBox
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import EpisodeBatch

# The depths that are tried, the first preferred. A running robot wants few steps and a swimming one many.
_DEPTHS = (20, 12, 36)
_SHORT_DEPTH = 3  # It is tried too if steps are random, or if there are learnt values to follow it.

# An *effort* is the steps of all the sequences for one decision.
_LEAST_EFFORT = 150
_GOOD_EFFORT = 1_500  # More is worth less than further episodes are.
_MOST_EFFORT = 3_000
_LEAST_EFFORT_OF_A_SEQUENCE = 12  # A shorter one costs about as much, with its setting up and its value.
_FEWEST_SEQUENCES = 4
_MOST_SEQUENCES_PER_NUMBER = 12  # of those that shape a sequence; beyond that, more episodes are worth more
_DECISION_SECONDS = 0.12  # on one core. It leaves room for slower steps, and for a busy machine.

_STEPS_WORTH_VALUING = 200  # Effort is given up for the sake of longer episodes only up to this length.
_TUNING_SHARE = 0.3  # of the challenge's time
_USABLE_TIME_SHARE = 0.85  # of what is then left, since an episode may be slower than foreseen
_TUNING_EFFORT = 400  # Time beyond this is better spent on more episodes.
_MOST_TUNING_BATCHES = 6

# Episodes, by whether the simulator is vectorised. A larger batch then costs little more.
_TUNING_EPISODES = {False: 2, True: 8}
_FEWEST_EPISODES = {False: 3, True: 24}
_MOST_FIRST_EPISODES = 24

# By how many standard errors it must lead. Learnt values have been tried far better, and decide faster.
_LEAD_OVER_VALUES = 1.5
_LEAD_OVER_OTHERS = 0.5


class _FirstEpisodes(NamedTuple):
    """What the controller plays in its first batch, which may be its only one."""

    models: Ints  # [episode of a pass]
    stand_ins: Ints  # [model], the one of those whose episodes count for it
    n_passes: int

    @property
    def total(self) -> int:
        return self.n_passes * len(self.models)


class PredictiveChallenge:
    """Sizes, tunes and plays the controller.

    Args:
        learner: Has the models, and perhaps learnt values.
        arena: Makes the trials.
        box: The limits of the actions.
        clock: The time for all of it.
    """

    def __init__(self, learner: ValueLearner, arena: Arena, box: ActionBox, clock: Clock) -> None:
        self._learner = learner
        self._arena = arena
        self._problem = arena.problem
        self._box = box
        self._clock = clock
        self._episode_steps = steps_that_matter(arena.problem.horizon, arena.problem.discount)
        self._valued_steps = min(self._episode_steps, _STEPS_WORTH_VALUING)
        self._is_vectorized = arena.problem.system.vectorized and not arena.pace.counts_steps

    def winner(self, champion: PolicyTrial, objective: Objective) -> PolicyTrial:
        """Return the controller's trial if it beats `champion` on the same episodes, and else `champion`."""
        has_values = self._learner.has_values
        challenger = self._challenger()
        if challenger is None or (has_values and challenger.most_steps < math.inf):
            return champion

        defences = [challenger.with_policy(champion.policy)]
        # If some of its episodes have ended, as by a fall, those that were cut may have been about to. So it
        # must then beat the champion's whole episodes too.
        has_endings = len(challenger.visited[-1].rows) < len(challenger.visited[0].rows)
        if has_endings and challenger.most_steps < math.inf:
            whole = challenger.with_policy(champion.policy)
            whole.most_steps = math.inf
            defences.append(whole)

        lead = _LEAD_OVER_VALUES if has_values else _LEAD_OVER_OTHERS
        n_passes = challenger.first_batch_passes
        wins = all(challenger.beats(defence.run(0, n_passes), objective, lead) for defence in defences)
        return challenger if wins else champion

    def _challenger(self) -> PolicyTrial | None:
        """Return the controller's trial after it has used up the time, or None if it could not win."""
        options = self._options()
        if self._learner.has_values and not self._affords_whole_episodes(options[0]):
            return None
        settings, seconds_per_step = self._tune(options)
        most_effort = self._most_effort(settings)
        seconds = _USABLE_TIME_SHARE * self._clock.left

        # Slow steps cost the same in any batch, and whole episodes have shown that cost better than one
        # decision can. Any other batch must be timed.
        if self._is_vectorized or self._problem.system.is_random or settings.learnt:
            episodes = self._first_episodes(0)
            seconds_per_effort = self._seconds_per_effort(settings, episodes.total)
        else:
            steps_per_episode = self._valued_steps * min(most_effort, _GOOD_EFFORT)
            episodes = self._first_episodes(seconds / seconds_per_step / steps_per_episode)
            seconds_per_effort = episodes.total * seconds_per_step

        effort = min(seconds / seconds_per_effort / self._valued_steps, most_effort)
        trial = replace(
            self._arena.trial_of_rule(self._rule(settings, max(effort, _LEAST_EFFORT))),
            models=episodes.models,
            stand_ins=episodes.stand_ins,
            deadline=self._clock,
            seed=new_seed(self._arena.rng),
        )
        return trial.run(seconds, episodes.n_passes)

    def _affords_whole_episodes(self, settings: PredictiveSettings) -> bool:
        """Return whether the fewest episodes, at the least effort, would fit in the time after tuning."""
        seconds_per_effort = self._seconds_per_effort(settings, _FEWEST_EPISODES[self._is_vectorized])
        seconds = _LEAST_EFFORT * self._episode_steps * seconds_per_effort
        return seconds <= (1 - _TUNING_SHARE) * self._clock.left

    def _first_episodes(self, wanted: float) -> _FirstEpisodes:
        """Return about so many episodes for the trial's first batch, within the limits."""
        count = int(np.clip(wanted, _FEWEST_EPISODES[self._is_vectorized], _MOST_FIRST_EPISODES))
        models, stand_ins = self._learner.stand_ins(
            len(self._learner.models) if self._is_vectorized else count
        )
        passes_differ = self._problem.system.is_random or callable(self._problem.start)
        n_passes = max(round(count / len(models)), 1) if passes_differ else 1
        return _FirstEpisodes(models, stand_ins, n_passes)

    def _tune(self, options: list[PredictiveSettings]) -> tuple[PredictiveSettings, float]:
        """Return the option that does best at low effort, and the clock's seconds for each simulated step."""
        engine = self._problem.engine
        assert engine is not None
        clock = self._clock.part(_TUNING_SHARE * self._clock.left)
        n_episodes = _TUNING_EPISODES[self._is_vectorized]

        # Share out the effort that each option can have over its steps, and then over more episodes.
        affordable = clock.limit / len(options) / self._seconds_per_effort(options[0], n_episodes)
        effort = float(np.clip(affordable / self._valued_steps, _LEAST_EFFORT, _TUNING_EFFORT))
        n_steps = int(np.clip(affordable / effort, FEWEST_STEPS, max(self._episode_steps, FEWEST_STEPS)))
        n_episodes *= int(np.clip(affordable / effort / n_steps, 1, _MOST_TUNING_BATCHES))

        levels = (np.arange(n_episodes) + 0.5) / n_episodes  # spread over the prior
        models = self._problem.prior.cumsum()[:-1].searchsorted(levels, side="right")
        seed = new_seed(self._arena.rng)
        steps_before = engine.transitions
        began = clock.elapsed
        mean_returns = []
        for settings in options:
            policy = self._arena.trial_of_rule(self._rule(settings, effort)).policy
            mean_returns.append(policy.play(models, seed, may_go_on=lambda step: step < n_steps).mean())
            if clock.left < -clock.limit / 2:  # It has overrun by far.
                break
        seconds_per_step = (clock.elapsed - began) / (engine.transitions - steps_before)
        return options[int(np.argmax(mean_returns))], seconds_per_step

    def _options(self) -> list[PredictiveSettings]:
        """Return the settings to choose among, whose count of sequences is still to be set."""
        options = []
        if self._learner.has_values:
            options.append(PredictiveSettings(_SHORT_DEPTH, 0, self._learner.rule))
        depths = (*_DEPTHS, _SHORT_DEPTH) if self._problem.system.is_random else _DEPTHS
        for depth in dict.fromkeys(min(depth, self._episode_steps) for depth in depths):
            options.append(PredictiveSettings(depth, 0))
        return options

    def _rule(self, settings: PredictiveSettings, effort: float) -> PredictiveRule:
        effort_each = max(settings.depth, _LEAST_EFFORT_OF_A_SEQUENCE)
        most_sequences = _MOST_SEQUENCES_PER_NUMBER * self._box.size * min(settings.depth, KNOT_INTERVALS + 1)
        n_sequences = int(np.clip(effort / effort_each, _FEWEST_SEQUENCES, most_sequences))
        models = self._learner.models if settings.learnt else self._learner.models_to_track
        return PredictiveRule(self._box, models, settings._replace(n_sequences=n_sequences))

    def _seconds_per_effort(self, settings: PredictiveSettings, n_episodes: int) -> float:
        """Return how far the clock moves with each unit of effort, in a decision for so many episodes."""
        clock = self._clock.part(math.inf)
        self._decide_once(self._problem, settings, n_episodes)
        return (clock.elapsed + 1e-9) / _LEAST_EFFORT

    def _most_effort(self, settings: PredictiveSettings) -> float:
        """Return the effort at which an agent, which has no second core, still decides quickly."""
        if self._clock.is_repeatable:
            return _GOOD_EFFORT
        engine = self._problem.engine
        assert engine is not None
        began = time.perf_counter()
        self._decide_once(replace(self._problem, engine=None), settings, 1)
        # That decision shows the cost of small batches, and the engine has timed the steps of whole episodes.
        seconds_per_effort = max((time.perf_counter() - began) / _LEAST_EFFORT, engine.seconds_per_step_alone)
        return min(_DECISION_SECONDS / seconds_per_effort, _MOST_EFFORT)

    def _decide_once(self, problem: GenerativeProblem, settings: PredictiveSettings, n_episodes: int) -> None:
        """Make one decision at the least effort, for so many episodes at their start."""
        rng = self._arena.rng
        member = self._arena.trial_of_rule(self._rule(settings, _LEAST_EFFORT)).policy.members[0]
        beliefs, memory = member.for_episodes(n_episodes)
        rows = problem.starts(n_episodes, rng)
        member.rule.choose(EpisodeBatch(problem, beliefs, rows, problem.horizon, memory, rng))
