"""Trying a step function over whole episodes, so that a fault shows now and not deep in a search."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.messages import warn
from ramcp_gym._utils.random import generator
from ramcp_gym.simulators.generative import GenerativeProblem
from ramcp_gym.simulators.precision import JITTERS, rounding_of
from ramcp_gym.simulators.states import Rows
from ramcp_gym.simulators.system import Steps

_LONGEST = 64  # steps of one episode
# A solver's error may be this share of a dimension's largest change, and this share of the largest number.
_SHARE_OF_CHANGE = 1e-6
_SHARE_OF_SIZE = 1e-11


def try_out(problem: GenerativeProblem, doubt_rewards: bool) -> None:
    """Plays at random, and notes in `problem.system` what it saw."""
    system, rng, function = problem.system, generator(0, "trial"), problem.system.function
    count = max(problem.n_actions, 8)
    count += count == system.size  # or a batch could pass for a state
    models = np.arange(count) * max(problem.n_models // count, 1) % problem.n_models
    rows = problem.starts(count, rng)
    step = 0
    actions = problem.random_actions(rows, rng, np.arange(count) % problem.n_actions)
    found = set[str]()
    repeats = _Repeats(system.width)
    system.function, system.on_trial = _watched(function, system.vectorized, lambda: step == 0), True
    try:
        for step in range(int(min(problem.horizon, _LONGEST))):
            rows, ended = _compare(problem, models, rows, actions, step, found, repeats)
            rows[ended] = problem.starts(count, rng)[ended]
            actions = problem.random_actions(rows, rng)
    finally:
        system.function, system.on_trial = function, False
    system.is_random, system.ends_by_chance = bool(found & {"draws", "unseeded"}), "endings" in found
    if "unseeded" not in found:
        system.jitter = repeats.jitter[:-1]
    if "unseeded" in found:
        warn("step is random but does not draw from its rng, so no seed can repeat it; draw from rng")
    if "cut" in found:
        warn("step puts fractions into an array of whole numbers, which drops them; give start as floats")
    if doubt_rewards and "rewards" in found and not found & {"states", "endings"}:
        warn(
            "the models seem to differ only in their rewards, which are not evidence; pass "
            "observe_rewards=True, or False if the agent cannot see them"
        )


class _Repeats:
    """Tells a step that is random from one that repeats in all but its last digits.

    Its arrays have an entry for each dimension of the state, and a last one for the reward.
    """

    def __init__(self, width: int) -> None:
        self.jitter = np.zeros(width + 1)
        self._tolerance = np.zeros(width + 1)

    def agree(self, rows: Rows, first: Steps, second: Steps) -> bool:
        """Return whether two tries of the same steps from `rows` came out alike."""
        outcome = np.column_stack((first.state, first.reward))
        change = np.abs(np.column_stack((first.state - rows, first.reward))).max(axis=0)
        gap = np.abs(np.column_stack((first.state - second.state, first.reward - second.reward)))
        # The tolerance never shrinks, because a solver's error does not vanish as the state comes to rest.
        tolerance = _SHARE_OF_CHANGE * change + _SHARE_OF_SIZE * np.abs(outcome).max()
        self._tolerance = np.maximum(self._tolerance, tolerance)
        self.jitter = np.maximum(self.jitter, gap.max(axis=0))
        # No solver is out by a whole number, however large the others are.
        is_close = gap <= np.minimum(self._tolerance + rounding_of(outcome), 0.5)
        return bool(is_close.all()) and np.array_equal(first.terminated, second.terminated)


def _compare(
    problem: GenerativeProblem,
    models: Ints,
    rows: Rows,
    actions: Ints,
    seed: int,
    found: set[str],
    repeats: _Repeats,
) -> tuple[Rows, Any]:
    """One step; and the same again, on other models, and on floats, all with the same random numbers."""
    system = problem.system
    rng = generator(seed, "trial step")
    untouched = rng.bit_generator.state

    def step(own: Ints) -> Any:
        rng.bit_generator.state = untouched
        return problem.step(own, rows, actions, rng)

    steps = step(models)
    found |= {"draws"} if rng.bit_generator.state != untouched else set()
    if not repeats.agree(rows, steps, step(models)):
        found.add("unseeded")
    other = step((models + 1 + seed % max(problem.n_models - 1, 1)) % problem.n_models)
    jitter = np.zeros_like(repeats.jitter) if "unseeded" in found else JITTERS * repeats.jitter
    same = (np.abs(other.state - steps.state) <= jitter[:-1]).all(axis=1)
    for name, differs in (
        ("states", ~same),
        ("rewards", np.abs(other.reward - steps.reward) > jitter[-1]),
        ("endings", same & (other.terminated != steps.terminated)),
    ):
        found |= {name} if differs.any() else set()
    if system.shape and system.states.forms == [np.int64] and system.states.dtype is np.float64:
        system.states.forms = [np.float64]
        with suppress(ValueError):  # it needs integers
            floats = step(models).state
            found |= {"cut"} if ((floats % 1 != 0) & (np.trunc(floats) == steps.state)).any() else set()
        system.states.forms = [np.int64]
    if (
        system.likelihood
        and np.isneginf(
            system.log_likelihood(problem.thetas, models[:1], rows[:1], actions[:1], steps.state[:1])[0, 0]
        )
        and not steps.terminated[0]
    ):
        arguments = (
            problem.thetas.values[models[0]],
            system.as_given(rows)[0],
            int(actions[0]),
            system.as_given(steps.state)[0],
        )
        raise ValueError(
            f"log_likelihood({', '.join(map(abridged, arguments))}) is -inf, but step has just made that "
            "transition"
        )
    return steps.state, steps.terminated


def _watched(step: Callable[..., Any], vectorized: bool, first: Callable[[], bool]) -> Callable[..., Any]:
    """Later steps may change their state, which is a copy; a changed theta would spoil the model."""

    def watched(*arguments: Any) -> Any:
        kept = copy.deepcopy(arguments[:3])

        def call() -> str:
            return f"step({'theta, state, action' if vectorized else ', '.join(map(abridged, kept))}, rng)"

        try:
            result = step(*arguments)
        except Exception as error:
            hint = "; with vectorized=True, each argument has a leading batch axis" * vectorized
            raise ValueError(f"{call()} raised {error!r}{hint}") from error
        for name, before, after in zip(("theta", "state", "action"), kept, arguments, strict=False):
            if _changed(before, after) and (name == "theta" or first()):
                raise ValueError(f"{call()} changed its {name} in place; work on a copy")
        return result

    return watched


def _changed(before: Any, after: Any) -> bool:
    if isinstance(before, Mapping):
        return before.keys() != after.keys() or any(_changed(before[key], after[key]) for key in before)
    if isinstance(before, list | tuple):
        return len(before) != len(after) or any(map(_changed, before, after))
    if isinstance(before, np.ndarray):
        return before.dtype != object and before.tobytes() != after.tobytes()
    return isinstance(before, int | float | str) and before == before and before != after
