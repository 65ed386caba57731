"""The posterior over a parameter, by sequential Monte Carlo with moves (Gilks and Berzuini, 2001).

Each step reweights the particles. Once few of them carry the weight, they are resampled, and each takes
Metropolis-Hastings steps under the likelihood of the whole episode, which makes the copies differ again.

A step that would leave very few is taken in by stages, with its likelihood raised to a power that grows to 1
(tempering). The particles then travel to a posterior in the prior's tail, and keep each of its modes.
"""

from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.messages import warn
from ramcp_gym.belief import normalised
from ramcp_gym.priors.parameters import ParameterPrior
from ramcp_gym.problem import DecisionProblem

_PARTICLES = 128
_LEAST_EFFECTIVE, _LEAST_DISTINCT = 0.3, 0.5  # shares of the particles: before a move, and after
_USUAL_MOVES = 4
_MOST_MOVES = 8  # while the particles still drift one way
_DRIFT = 3.5  # standard errors by which their mean must move, to count as drifting
_FIRST_PATIENCE = 3  # steps without a move, if the likelihood is estimated; it doubles when it runs out
_MOST_STAGES = 60  # of one step
_LEAST_POWER = 1e-15

_Step = tuple[Any, int, Any]  # state, action, next state


class Particles:
    """Weighted thetas that stand for the posterior of a continuous prior.

    Args:
        build: `build(thetas)` makes their models.
        least: The least number of particles.
        latest: Judge a move on so many of the last steps. By default it is judged on all, which are counted.
        estimated: The likelihood is estimated from samples, on a scale that follows the particles. Its
            powers then mean nothing, so a step is taken in at once.
    """

    def __init__(
        self,
        prior: ParameterPrior,
        build: Callable[[list[Any]], DecisionProblem],
        least: int,
        rng: np.random.Generator,
        latest: int | None = None,
        estimated: bool = False,
    ) -> None:
        self._prior, self._build, self._rng = prior, build, rng
        self._coordinates = prior.spread_out(max(least, _PARTICLES), rng)
        self.thetas = prior.thetas(self._coordinates)
        self.models = build(self.thetas)
        self._log_weights: Floats = np.zeros(len(self.thetas))
        self._counts: Counter[_Step] = Counter()  # which keeps an endless episode's memory bounded
        self._latest: deque[_Step] = deque(maxlen=latest or 0)
        self._estimated = estimated
        self._drifting = False
        self._steps_unmoved = 0
        self._patience = _FIRST_PATIENCE
        self._has_warned = False

    @property
    def probabilities(self) -> Floats:
        return normalised(self._log_weights)

    def update(self, state: Any, action: int, next_state: Any) -> bool:
        step = state, action, next_state
        log_evidence = self.models.log_evidence(*step, self._rng)
        if np.isneginf(self._log_weights + log_evidence).all():
            return False
        if self._estimated:
            self._take_in_at_once(step, log_evidence)
        else:
            self._take_in_by_stages(step, log_evidence)
        if self._latest.maxlen:
            self._latest.append(step)
        else:
            self._counts[step] += 1
        self._warn_of(self._prior.obstacle(self._coordinates[self._resampled(0.5)]))
        return True

    def _take_in_at_once(self, step: _Step, log_evidence: Floats) -> None:
        self._log_weights = self._log_weights + log_evidence
        # Far from the truth all particles look alike, so their weights alone would never call for a move.
        self._steps_unmoved += 1
        is_overdue = self._steps_unmoved >= self._patience
        if is_overdue or self._drifting or _is_degenerate(self._log_weights):
            self._rejuvenate(step, 1.0)
            self._steps_unmoved = 0
        if is_overdue:
            self._patience *= 2

    def _take_in_by_stages(self, step: _Step, log_evidence: Floats) -> None:
        power = 0.0
        for _ in range(_MOST_STAGES):
            log_weights = self._log_weights + (1 - power) * log_evidence
            if not _is_degenerate(log_weights):
                self._log_weights = log_weights
                return
            increase = _bearable_power(self._log_weights, log_evidence, 1 - power)
            self._log_weights = self._log_weights + increase * log_evidence
            power = min(power + increase, 1 - _LEAST_POWER)
            self._rejuvenate(step, power)
            log_evidence = self.models.log_evidence(*step, self._rng)
        self._log_weights = self._log_weights + (1 - power) * log_evidence
        obstacle = self._prior.obstacle(self._coordinates)
        self._warn_of(obstacle or "a step is far from all that the prior and the earlier steps allow")

    def _rejuvenate(self, step: _Step, power: float) -> None:
        """Resample and move the particles, under the earlier steps and `step` to the given `power`."""
        count = len(self.thetas)
        kept = self._resampled(self._rng.random())
        # A simulator's likelihood may have a constant that depends on the models compared, so its
        # particles are judged again beside their moves.
        judged_together = bool(self._latest.maxlen)
        present = np.zeros(count) if judged_together else self._log_likelihood(self.models, step, power)
        for moves_made in range(1, _MOST_MOVES + 1):
            before = self._coordinates[kept]
            moves, log_odds = self._prior.propose(before, self._rng)
            thetas = self.thetas + self._prior.thetas(moves)
            if judged_together:
                likelihood = self._log_likelihood(self._build(thetas), step, power)
            else:
                likelihood = np.append(
                    present, self._log_likelihood(self._build(thetas[count:]), step, power)
                )
            with np.errstate(invalid="ignore"):
                log_acceptance = likelihood[count:] - likelihood[kept] + log_odds
            accepted = -self._rng.exponential(size=count) < log_acceptance
            chosen = np.where(accepted, count + np.arange(count), kept)
            self._coordinates = np.concatenate((self._coordinates, moves))[chosen]
            self.thetas = [thetas[at] for at in chosen]
            present = likelihood[chosen]
            kept = np.arange(count)

            self._drifting = _drifts(self._prior.positions(self._coordinates) - self._prior.positions(before))
            are_distinct = len(np.unique(self._coordinates, axis=0)) >= _LEAST_DISTINCT * count
            if not self._drifting and (are_distinct or moves_made >= _USUAL_MOVES):
                break
        self.models = self._build(self.thetas)
        self._log_weights = np.zeros(count)

    def _resampled(self, offset: float) -> Ints:
        """Return the particles that systematic resampling keeps, for an `offset` from 0 to 1."""
        count = len(self.thetas)
        levels = (np.arange(count) + offset) / count
        return self.probabilities.cumsum().searchsorted(levels).clip(max=count - 1)

    def _log_likelihood(self, models: DecisionProblem, newest: _Step, power: float) -> Floats:
        steps = [*self._counts.items(), *((step, 1) for step in self._latest), (newest, power)]
        return np.sum([times * models.log_evidence(*step, self._rng) for step, times in steps], axis=0)

    def _warn_of(self, obstacle: str | None) -> None:
        if obstacle is not None and not self._has_warned:
            self._has_warned = True
            warn(f"resample=True: the particles cannot follow the posterior, as {obstacle}", RuntimeWarning)


def _is_degenerate(log_weights: Floats) -> bool:
    """Return whether few particles carry the weight, by their effective sample size."""
    weights = normalised(log_weights)
    return bool(1 / (weights @ weights) < _LEAST_EFFECTIVE * len(weights))


def _bearable_power(log_weights: Floats, log_evidence: Floats, most: float) -> float:
    """Return the power of the evidence, up to `most`, at which the weights just become degenerate."""
    low, high = _LEAST_POWER, most
    for _ in range(12):  # a bisection of its logarithm, since it may be of any size
        middle = (low * high) ** 0.5
        if _is_degenerate(log_weights + middle * log_evidence):
            high = middle
        else:
            low = middle
    return high


def _drifts(shifts: Floats) -> bool:
    """Return whether the `[particle, variable]` shifts lean one way, as they do not at the posterior."""
    return bool((np.abs(shifts.sum(axis=0)) > _DRIFT * np.linalg.norm(shifts, axis=0)).any())
