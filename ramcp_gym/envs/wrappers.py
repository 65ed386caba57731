"""What the wrappers around an environment change, which its tables do not show."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym._utils.random import generator

Env = gym.Env[Any, Any]
Wrapper = gym.Wrapper[Any, Any, Any, Any]
_Step = tuple[int, int, int, float, bool]  # state, action, next state, reward, terminated

HARMLESS = {
    getattr(gym.wrappers, name)
    for name in (
        "HumanRendering",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
    )
}
_MOST_STEPS = 3_000


def single_env(env: Any, argument: str, others: str = "") -> Env:
    if isinstance(env, gym.Env):
        return env
    if isinstance(env, str):
        advice = f"pass gym.make({env!r}) for an id, or load_problem({env!r}, horizon=...) for a file"
    elif isinstance(env, gym.vector.VectorEnv):
        advice = "pass one of its environments, such as env.envs[0], or make one with gym.make"
    else:
        advice = "gym.make makes one"
    raise WrongKindError(
        f"{argument} must be {others}a single Gymnasium environment, not {brief(env)}; {advice}"
    )


def layers(env: Env) -> Iterator[Env]:
    """From the outermost wrapper to the environment itself."""
    yield env
    while isinstance(env, gym.Wrapper):
        yield (env := env.env)


def wrappers_of(env: Env) -> list[Wrapper]:
    """Return the wrappers, from the outermost inwards."""
    return [layer for layer in layers(env) if isinstance(layer, gym.Wrapper)]


def names_of(wrappers: Iterable[Env]) -> str:
    """Return the names of the wrappers' classes, for a message."""
    return ", ".join(type(wrapper).__name__ for wrapper in wrappers)


def step_limit(env: Env) -> int | None:
    """The tightest `TimeLimit` around an environment."""
    limits = (layer._max_episode_steps for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit))
    return min(limits, default=None)


def first_index(space: gym.Space[Any]) -> int:
    return int(space.start) if isinstance(space, gym.spaces.Discrete) else 0


def wrapper_changes(env: Env, inner: Env) -> dict[str, str]:
    """Which of the observations, actions, rewards and endings change on the way from `inner` to `env`.

    A class does not show whether it only logs, so a copy of the wrappers is taken through the steps that
    `inner` can make. Each change comes with the wrappers suspected.
    """
    around = list(layers(env))
    depth = next(place for place, layer in enumerate(around) if layer is inner)
    suspects = [layer for layer in around[:depth] if type(layer) not in HARMLESS and _intercepts(layer)]
    if not suspects:
        return {}
    names = names_of(suspects)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return dict.fromkeys(sorted(_probe(suspects, inner)), names)
    except Exception:  # a wrapper that cannot be copied or tried may change anything
        return dict.fromkeys(("actions", "observations", "rewards"), f"{names}, which could not be tried,")


def _intercepts(wrapper: Env) -> bool:
    return any(
        name in vars(wrapper) or getattr(type(wrapper), name) is not getattr(gym.Wrapper, name)
        for name in ("step", "reset")
    )


class _Script(Env):
    """Stands in for `inner`, and answers with the step that it is told to."""

    def __init__(self, inner: Env) -> None:
        self.observation_space = inner.observation_space
        self.action_space = inner.action_space
        self._inner = inner
        self.metadata, self.render_mode = inner.metadata, inner.render_mode
        self.due: _Step = (0, 0, 0, 0.0, False)
        self.received: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner.unwrapped, name)

    def reset(self, **_: Any) -> Any:
        self.s = self.due[0]
        return self.s, {}

    def step(self, action: Any) -> Any:
        self.received.append(action)
        self.s = self.due[2]
        return *self.due[2:], False, {}


def _probe(suspects: list[Any], inner: Env) -> set[str]:
    script: Any = _Script(inner)
    outer = script
    for wrapper in reversed(suspects):
        outer = copy.deepcopy(wrapper, {id(layer): outer for layer in layers(wrapper.env)})
    shift, turn = (
        first_index(getattr(outer, name)) - first_index(getattr(inner, name))
        for name in ("observation_space", "action_space")
    )
    changes, ended = set(), True
    for script.due in _steps(inner):
        state, action, next_state, reward, terminated = script.due
        if ended and not _same_observation(outer.reset()[0], state + shift):
            changes.add("observations")
        script.received, script.s = [], state
        obs, paid, ended, truncated, _ = outer.step(action + turn)
        for what, same in (
            ("actions", np.array_equal(script.received, [action])),
            ("observations", _same_observation(obs, next_state + shift)),
            ("rewards", paid == reward),
            ("endings", ended == terminated),
        ):
            changes |= set() if same else {what}
        ended = ended or truncated
    return changes


def _same_observation(shown: Any, original: Any) -> bool:
    """Return whether an agent would take them alike. It ignores an array's shape and precision."""
    if isinstance(original, np.ndarray) and isinstance(shown, np.ndarray) and shown.size == original.size:
        with np.errstate(over="ignore"):
            return np.array_equal(shown.ravel().astype(np.float32), original.ravel().astype(np.float32))
    return np.array_equal(shown, original)


def _steps(inner: Any) -> list[_Step]:
    problem: Any = getattr(inner, "problem", None)
    rng = generator(0, "wrappers")
    if hasattr(problem, "dynamics"):
        dynamics = problem.dynamics
        edges = rng.permutation(len(dynamics.next_state))[:_MOST_STEPS]
        rewards = dynamics.reward[edges, rng.integers(dynamics.reward.shape[1], size=len(edges))]
        columns = (
            *np.divmod(dynamics.edge_rows()[edges], problem.n_actions),
            dynamics.next_state[edges],
            rewards,
        )
        return [
            (s, a, to, r, problem.is_terminal(to))
            for s, a, to, r in zip(*(c.tolist() for c in columns), strict=True)
        ]
    spaces = [copy.deepcopy(space) for space in (inner.observation_space, inner.action_space)]
    if hasattr(inner, "P"):
        pairs = rng.permutation(list(np.ndindex(*(space.n for space in spaces))))[:_MOST_STEPS]
        pairs += [first_index(space) for space in spaces]
        return [(s, a, *outcome[1:]) for s, a in pairs.tolist() for outcome in inner.P[s][a]]
    for space in spaces:
        space.seed(0)
    return [
        (spaces[0].sample(), spaces[1].sample(), spaces[0].sample(), rng.normal(), False) for _ in range(200)
    ]


def describe_changes(changes: dict[str, str]) -> str:
    return f"the wrapper {next(iter(changes.values()))} changes the {' and '.join(changes)}"
