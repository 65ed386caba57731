"""Two searches for an endless problem, since neither is good everywhere.

The controller closes loops, and wins where beliefs come round again. Trials go deep, and win where rewards
are far away. They are compared at the same age; one that leads in neither value nor bound gets little time.
"""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.planners.anytime.rounds import Rounds
from ramcp_gym.policies.graph import GraphPolicy

_HEAD_START = 0.1  # seconds at most, in which the controller solves most small problems
_TRAILING_SHARE = 0.05
_LEAD = 0.1  # of the gap
_FAIR_ROUNDS = 8  # A risk-averse value rises only once several beliefs have been answered.


@dataclass
class _Runner:
    rounds: Rounds[Any]
    ages: list[float] = field(default_factory=list)  # its own seconds after each round
    bounds: list[tuple[float, float]] = field(default_factory=list)

    @property
    def age(self) -> float:
        return self.ages[-1] if self.ages else 0.0

    def at(self, age: float) -> tuple[float, float]:
        return self.bounds[bisect.bisect_left(self.ages, age)]


class Portfolio(Rounds[None]):
    def __init__(self, first: Rounds[Any], second: Callable[[], Rounds[Any]]) -> None:
        super().__init__(first.problem, first.game.objective, first.markov, first.effort, None)
        self._runners, self._second, self._clock = [_Runner(first)], second, first.effort.clock
        self._best = first
        self._markov_value = self.game.lower
        self._collect()

    @property
    def stalled(self) -> bool:
        return self._best.stalled

    def play(self, tolerance: float) -> None:
        runner, began = self._next(), self._clock.elapsed
        runner.rounds.play(tolerance)
        runner.ages.append(runner.age + self._clock.elapsed - began)
        runner.bounds.append((runner.rounds.game.lower, runner.rounds.game.upper))
        if runner.rounds.game.lower > self._best.game.lower:
            self._best = runner.rounds
        self._collect()

    def trade(self, give_up: float, tolerance: float) -> bool:
        going_on = self._best.trade(give_up, tolerance)
        self._collect()
        return going_on

    def make_room(self) -> bool:
        return self._best.make_room()

    def seconds_to_finish(self) -> float:
        # The Markov policy is ready as it is, however long the controller's would take.
        return self._best.seconds_to_finish() if self.game.lower > self._markov_value else 0.0

    def policy(self) -> GraphPolicy:
        return self._best.policy()

    def responses(self, beliefs: Floats) -> GraphPolicy:
        return self._best.responses(beliefs)

    def exact_values(self) -> Floats | None:
        return self._best.exact_values()

    def _collect(self) -> None:
        self.game.hold(self._best.game.model_values, None)
        tightest = min((runner.rounds.game for runner in self._runners), key=lambda game: game.upper)
        self.game.upper, self.game.proving_belief = tightest.upper, tightest.proving_belief

    def _next(self) -> _Runner:
        """Return the search that is furthest behind its share of the time."""
        first = self._runners[0]
        if len(self._runners) == 1:
            if first.age < min(_HEAD_START, _TRAILING_SHARE * self._clock.limit) and self._can_play(first):
                return first
            self._runners.append(_Runner(self._second()))
            return self._runners[1]
        if not first.ages:  # It had no time for even one round.
            return self._runners[1]
        pairs = zip(self._runners, self._shares(), strict=True)
        able = [(runner.age / share, runner) for runner, share in pairs if self._can_play(runner)]
        return min(able, key=lambda pair: pair[0])[1] if able else self._runners[1]

    def _shares(self) -> tuple[float, float]:
        """Compare the two searches at the age that both have reached."""
        age = min(runner.age for runner in self._runners)
        (low, high), (other_low, other_high) = (runner.at(age) for runner in self._runners)
        lead = _LEAD * (high - low)
        gains_of_second = (other_low - low, high - other_high)
        if max(gains_of_second) <= lead:
            rounds_of_second = len(self._runners[1].ages)
            if rounds_of_second < _FAIR_ROUNDS:  # It is too early to judge.
                return 1.0, 1.0
            return 1.0, _TRAILING_SHARE
        return 1.0 if min(gains_of_second) < -lead else _TRAILING_SHARE, 1.0

    def _can_play(self, runner: _Runner) -> bool:
        return runner.rounds.seconds_to_finish() < self._clock.left and runner.rounds.make_room()
