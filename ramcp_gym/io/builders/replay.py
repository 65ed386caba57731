"""Checking that `set_state` puts an environment in the state that an observation shows.

Real episodes are played, and their steps are then repeated from the observations alone, in another order.
Whatever a step reads and `set_state` leaves out then has the wrong value, and the step comes out otherwise.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import generator
from ramcp_gym.envs.wrappers import Env, names_of, wrappers_of

RESET_SEED = 0  # of a copy that is used for planning; the real episodes have others

_SHORT_EPISODE = 4  # steps
_CHANGE_OF_ACTION = 0.3  # the probability at each step; held actions reach farther than random ones


class Effort(NamedTuple):
    long_play: int  # real steps, in episodes that run to their end
    short_episodes: int  # which show what `reset` draws
    longest_run: int  # of repeated steps without a reset, which shows a counter


class RealStep(NamedTuple):
    number: int  # within its episode, from 1
    seed: int  # of the random numbers that it used
    before: NDArray[Any]
    action: Any
    outcome: Floats  # the next observation, and then the reward
    terminated: bool
    truncated: bool


def play(env: Env, actions: Sequence[Any], horizon: float, effort: Effort) -> list[RealStep]:
    """Return the steps of random episodes. Equal environments give equal steps."""
    rng = generator(0, "replay")
    played: list[RealStep] = []

    def add_episode(most_steps: float) -> None:
        obs, _ = env.reset(seed=RESET_SEED + 1 + len(played))
        action = actions[int(rng.integers(len(actions)))]
        for number in range(1, int(min(most_steps, horizon)) + 1):
            if rng.random() < _CHANGE_OF_ACTION:
                action = actions[int(rng.integers(len(actions)))]
            before = np.array(obs)
            env.unwrapped.np_random = np.random.default_rng(len(played))
            obs, reward, terminated, truncated, _ = env.step(action)
            outcome = _outcome(obs, reward)
            played.append(
                RealStep(number, len(played), before, action, outcome, bool(terminated), bool(truncated))
            )
            if terminated or truncated:
                return

    while len(played) < effort.long_play:
        add_episode(effort.long_play - len(played))
    for _ in range(effort.short_episodes):
        add_episode(_SHORT_EPISODE)
    return played


class Replay:
    """The check of one model.

    Args:
        name: The model's name, for messages.
        restore: `restore(env, obs)` calls `set_state`.
        built_in: That `set_state` is ours, for the bare classic control task.
    """

    def __init__(
        self, env: Env, name: str, restore: Callable[[Env, Any], object], built_in: bool, horizon: float
    ) -> None:
        self._env = env
        self._name = name
        self._restore = restore
        self._built_in = built_in
        self._horizon = horizon

    def check(self, actions: Sequence[Any], effort: Effort) -> int | None:
        """Raise if a step does not repeat. Return the step at which an episode was cut early, if any."""
        played = play(self._env, actions, self._horizon, effort)
        tolerances = _tolerances(np.array([step.outcome for step in played]))
        cuts = [step.number for step in played if step.truncated and not step.terminated]
        for run in self._runs(played, effort.longest_run):
            self._env.reset(seed=RESET_SEED)
            for count, step in enumerate(run, 1):
                truncated = self._repeat(step, tolerances[step.seed], count)
                if truncated and not (step.truncated or step.terminated):
                    cuts.append(count)
                    break
        return min((cut for cut in cuts if cut < self._horizon), default=None)

    def _runs(self, played: list[RealStep], longest: int) -> Iterator[list[RealStep]]:
        """Yield the steps in the runs that planning may take between two resets.

        A run is shorter than an episode, and an ending is the last of its run. The first is as long as it
        may be, since a counter that `set_state` leaves alone runs on through it.
        """
        shuffled = [played[at] for at in generator(0, "replay order").permutation(len(played))]
        going_on = [step for step in shuffled if not (step.terminated or step.truncated)]
        most = max(self._horizon - 1, 1)
        repeated = list(islice(cycle(going_on), max(len(going_on), int(min(most, longest)))))
        length = int(min(most, len(repeated) + 1))
        for first in range(0, len(repeated), length):
            yield repeated[first : first + length]
        for step in shuffled:
            if step.terminated or step.truncated:
                yield [step]

    def _repeat(self, step: RealStep, tolerance: Floats, count: int) -> bool:
        """Repeat `step` as number `count` since a reset, and return whether the environment truncated."""
        try:
            self._restore(self._env, step.before.copy() if step.before.ndim else step.before.item())
            self._env.unwrapped.np_random = np.random.default_rng(step.seed)
            obs, reward, terminated, truncated, _ = self._env.step(step.action)
            outcome = _outcome(obs, reward)
        except Exception as error:
            raise self._refusal(step, f"fails with {error!r}") from error
        if outcome.shape != step.outcome.shape:
            sizes = f"{len(outcome) - 1} dimensions, but in a real episode it had {len(step.outcome) - 1}"
            raise self._refusal(step, f"gives an observation of {sizes}")
        differs = ~(np.abs(outcome - step.outcome) <= tolerance)
        if differs.any():
            at = int(differs.argmax())
            what = f"the observation {outcome[at]:.6g} in dimension {at}"
            if at == len(outcome) - 1:
                what = f"the reward {outcome[at]:.6g}"
            raise self._refusal(step, f"gives {what}, but in a real episode it gave {step.outcome[at]:.6g}")
        # At the horizon the episode is over in any case, so an environment may end it by its own count.
        if terminated and not step.terminated and step.number < self._horizon:
            ending = f"ends the episode, {count:,} steps after a reset, but in a real episode it did not"
            raise self._refusal(step, ending)
        if step.terminated and not terminated and step.number < self._horizon:
            raise self._refusal(
                step, f"does not end the episode, but as step {step.number} of a real one it did"
            )
        return bool(truncated)

    def _refusal(self, step: RealStep, what_happened: str) -> ValueError:
        message = (
            f"{self._name}: after set_state(env, {abridged(step.before)}), action {abridged(step.action)} "
            f"{what_happened}. set_state must restore all that a step reads, such as counters, flags and "
            "what reset draws, so the observation must show it; and all chance must come from env.np_random"
        )
        if wrappers := names_of(wrappers_of(self._env)):
            message += (
                f". It must also undo what {wrappers} does to the observation, "
                "and restore what that remembers"
            )
        if self._built_in:
            message += ". The built-in set_state knows only the bare task, so give your own"
        return ValueError(message)


def _outcome(obs: Any, reward: Any) -> Floats:
    """Return the numbers to compare. One that is not finite is left to the simulator's own checks."""
    numbers = np.append(np.asarray(obs, float), reward)
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _tolerances(outcomes: Floats) -> Floats:
    """Return how far each number of `outcomes[step]` may be missed, since observations are rounded."""
    sizes = np.abs(outcomes)
    largest = sizes.copy()
    largest[:, :-1] = sizes[:, :-1].max(axis=1, keepdims=True)  # the dimensions mix their rounding errors
    by_size = 1e-3 * sizes + 1e-4 * largest + 1e-6
    # By size alone, a large dimension or a large offset would hide all that happens in a small range.
    by_range = 1e-2 * np.ptp(outcomes, axis=0) + 1e-6 * sizes + 1e-6 * min(largest.max(), 1.0)
    return np.minimum(by_size, by_range)
