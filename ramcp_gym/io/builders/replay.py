"""Checking that `set_state` puts an environment in the state that an observation shows.

Real episodes are played, and their steps are then repeated from the observations alone, in another order and
with the same random numbers. Whatever a step reads and `set_state` leaves out then has the wrong value, and
the step comes out differently. The check is this project's own.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple, Protocol, SupportsFloat

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import generator
from ramcp_gym.envs.wrappers import Env

# These are whatever the user's environment takes and gives.
EnvAction = Any
EnvObservation = Any
SetState = Callable[[Any, EnvObservation], object]  # Its first argument is the user's kind of environment.

RESET_SEED = 0  # The seed of a copy that is used for planning. The real episodes have higher ones.

_SHORT_EPISODE_STEPS = 4  # A few steps show the effect of what `reset` drew, and leave time for many resets.
_CHANGE_OF_ACTION = 0.3  # The probability at each step. Held actions reach farther than random ones.

# A repeated step starts from a rounded observation, often in float32, so it cannot be exact. Looser
# tolerances than these would let real faults through, and tighter ones would refuse sensitive dynamics.
_SHARE_OF_SIZE = 1e-3
_SHARE_OF_LARGEST_DIMENSION = 1e-4
_SHARE_OF_RANGE = 1e-2
_ROUNDING = 1e-6

# MuJoCo's tasks can be restored only approximately. A reward may read where a body was just before the state,
# so it is held only to its range. And an observation can fall short of the state for a moment, as when a
# pushed object slides, so this share of the steps may fail to repeat. Without a joint that matters, most do.
_APPROXIMATE_MISSES = 0.1


class ReplayEffort(NamedTuple):
    """How much to play and to repeat.

    Attributes:
        full_episode_steps: The number of real steps in episodes that run to their end.
        n_short_episodes: The number of further, short episodes, which show what `reset` draws.
        longest_run: The number of steps to repeat without a reset, which shows a hidden counter.
    """

    full_episode_steps: int
    n_short_episodes: int
    longest_run: int


class RealStep(NamedTuple):
    """One step of a real episode.

    Attributes:
        number: Its place in its episode, from 1.
        seed: The seed of the random numbers that it used, which is also its index among all the steps.
        obs_before: The observation that it started from.
        action: The action that was taken.
        outcome: `[dimension + 1]`. The next observation, and then the reward.
        terminated: Whether the task ended the episode.
        truncated: Whether a time limit ended it.
    """

    number: int
    seed: int
    obs_before: NDArray[Any]
    action: EnvAction
    outcome: Floats
    terminated: bool
    truncated: bool

    @property
    def is_last(self) -> bool:
        """Whether the environment ended the episode here, in either way."""
        return self.terminated or self.truncated


def play(env: Env, actions: Sequence[EnvAction], horizon: float, effort: ReplayEffort) -> list[RealStep]:
    """Return the steps of some random episodes. Equal environments give equal steps."""
    rng = generator(0, "replay")
    played: list[RealStep] = []

    def random_action() -> EnvAction:
        return actions[int(rng.integers(len(actions)))]

    def play_episode(max_steps: int) -> None:
        """Add the steps of one episode to `played`."""
        obs, _ = env.reset(seed=RESET_SEED + 1 + len(played))
        action = random_action()
        for number in range(1, int(min(max_steps, horizon)) + 1):
            if rng.random() < _CHANGE_OF_ACTION:
                action = random_action()
            obs_before = np.array(obs)
            seed = len(played)
            env.unwrapped.np_random = np.random.default_rng(seed)
            obs, reward, terminated, truncated, _ = env.step(action)
            outcome = _outcome(obs, reward)
            played.append(
                RealStep(number, seed, obs_before, action, outcome, bool(terminated), bool(truncated))
            )
            if terminated or truncated:
                return

    while len(played) < effort.full_episode_steps:
        play_episode(effort.full_episode_steps - len(played))
    for _ in range(effort.n_short_episodes):
        play_episode(_SHORT_EPISODE_STEPS)
    return played


class Restores(Protocol):
    """What the check needs of a `Restorer`."""

    is_approximate: bool

    def restore(self, env: Env, state: NDArray[Any]) -> None:
        """Put the environment in a state."""

    def can_restore(self, obs: NDArray[Any]) -> bool:
        """Return whether a real observation shows its state."""

    def advice(self, env: Env) -> str:
        """Return the likely reasons why a step did not repeat."""


class _MissedStepError(ValueError):
    """A repeated step came out differently from the real one."""


class ReplayCheck:
    """The check of one model.

    Args:
        env: A private copy of the model's environment.
        name: The model's name, for messages.
        restorer: What calls `set_state`.
        horizon: The number of steps in an episode.
    """

    def __init__(self, env: Env, name: str, restorer: Restores, horizon: float) -> None:
        self._env = env
        self._name = name
        self._restorer = restorer
        self._horizon = horizon

    def run(self, actions: Sequence[EnvAction], effort: ReplayEffort) -> int | None:
        """Run the check, and return the fewest steps after which an episode was truncated early, if any was.

        Raises:
            ValueError: If a step does not repeat.
        """
        played = play(self._env, actions, self._horizon, effort)
        is_approximate = self._restorer.is_approximate
        tolerances = _tolerances(np.array([step.outcome for step in played]), is_approximate)
        truncations = [step.number for step in played if step.truncated and not step.terminated]
        restorable = [step for step in played if self._restorer.can_restore(step.obs_before)]
        may_miss = _APPROXIMATE_MISSES * len(restorable) if is_approximate else 0
        missed_steps = set()  # by their seeds, since a step may be repeated more than once
        for steps in self._runs(restorable, effort.longest_run):
            self._env.reset(seed=RESET_SEED)
            for count, step in enumerate(steps, 1):
                try:
                    truncated = self._repeat(step, tolerances[step.seed], count)
                except _MissedStepError as miss:
                    missed_steps.add(step.seed)
                    if len(missed_steps) > may_miss:
                        raise ValueError(str(miss)) from miss.__cause__
                    continue
                if truncated and not step.is_last:
                    truncations.append(count)
                    break
        return min((count for count in truncations if count < self._horizon), default=None)

    def _runs(self, played: list[RealStep], longest_run: int) -> Iterator[list[RealStep]]:
        """Yield the steps, shuffled, in runs such as planning may take between two resets.

        A run is shorter than an episode, and a step that ends an episode is a run by itself. The first run is
        as long as it may be, with repeats if need be, since a counter that `set_state` leaves alone runs on
        through it.
        """
        shuffled = [played[index] for index in generator(0, "replay order").permutation(len(played))]
        continuing = [step for step in shuffled if not step.is_last]
        max_run = max(self._horizon - 1, 1)
        n_steps = max(len(continuing), int(min(max_run, longest_run)))
        sequence = list(islice(cycle(continuing), n_steps))
        run_length = int(min(max_run, len(sequence) + 1))
        for first in range(0, len(sequence), run_length):
            yield sequence[first : first + run_length]
        for step in shuffled:
            if step.is_last:
                yield [step]

    def _repeat(self, step: RealStep, tolerance: Floats, count: int) -> bool:
        """Repeat a step, as number `count` since a reset, and return whether the environment truncated."""
        try:
            is_array = step.obs_before.ndim > 0
            self._restorer.restore(self._env, step.obs_before.copy() if is_array else step.obs_before.item())
            self._env.unwrapped.np_random = np.random.default_rng(step.seed)
            obs, reward, terminated, truncated, _ = self._env.step(step.action)
            outcome = _outcome(obs, reward)
        except Exception as error:
            raise self._refusal(step, f"fails with {error!r}") from error

        self._compare_outcomes(step, outcome, tolerance)
        # At the horizon the episode is over in any case, so an environment may end it by its own count.
        if step.number < self._horizon:
            if terminated and not step.terminated:
                fault = f"ends the episode, {count:,} steps after a reset, but in a real episode it did not"
                raise self._refusal(step, fault)
            if step.terminated and not terminated:
                fault = f"does not end the episode, but as step {step.number} of a real one it did"
                raise self._refusal(step, fault)
        return bool(truncated)

    def _compare_outcomes(self, step: RealStep, outcome: Floats, tolerance: Floats) -> None:
        """Refuse a repeated step whose observation or reward is not that of the real one."""
        n_dimensions = len(outcome) - 1
        if outcome.shape != step.outcome.shape:
            raise self._refusal(
                step,
                f"gives an observation of {n_dimensions} dimensions, "
                f"but in a real episode it had {len(step.outcome) - 1}",
            )
        agrees = np.abs(outcome - step.outcome) <= tolerance
        if agrees.all():
            return
        index = int(agrees.argmin())
        if index == n_dimensions:
            result = f"the reward {outcome[index]:.6g}"
        else:
            result = f"the observation {outcome[index]:.6g} in dimension {index}"
        raise self._refusal(step, f"gives {result}, but in a real episode it gave {step.outcome[index]:.6g}")

    def _refusal(self, step: RealStep, fault: str) -> _MissedStepError:
        """Return the error for a step that did not repeat, with advice on the likely causes."""
        return _MissedStepError(
            f"{self._name}: after set_state(env, {abridged(step.obs_before)}), "
            f"action {abridged(step.action)} {fault}. {self._restorer.advice(self._env)}"
        )


def _outcome(obs: EnvObservation, reward: SupportsFloat) -> Floats:
    """Return the numbers to compare. One that is not finite becomes 0, since the simulator checks that."""
    numbers = np.append(np.asarray(obs, float), np.asarray(reward))
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _tolerances(outcomes: Floats, is_approximate: bool) -> Floats:
    """Return how far a repeated step may miss each number of `outcomes[step, dimension + 1]`."""
    sizes = np.abs(outcomes)
    # The dimensions of an observation mix their rounding errors, so each is allowed some of the largest.
    largest = sizes.copy()
    largest[:, :-1] = sizes[:, :-1].max(axis=1, keepdims=True)
    by_size = _SHARE_OF_SIZE * sizes + _SHARE_OF_LARGEST_DIMENSION * largest + _ROUNDING
    # By size alone, a large dimension or a large offset would hide all that happens in a small range.
    ranges = np.ptp(outcomes, axis=0)
    by_range = _SHARE_OF_RANGE * ranges + _ROUNDING * sizes + _ROUNDING * min(largest.max(), 1.0)
    tolerances = np.minimum(by_size, by_range)
    if is_approximate:
        tolerances[:, -1] = by_range[:, -1]
    return tolerances
