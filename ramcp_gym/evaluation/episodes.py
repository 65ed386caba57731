"""Playing closed-loop episodes, the same number on each model.

Every episode has seeds of its own, which come from the evaluation's seed, the model and the episode's number.
So the result does not depend on the order of the episodes, or on which process plays them.
"""

from __future__ import annotations

import copy
import inspect
import math
import threading
import uuid
from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import gymnasium as gym
import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import frozen
from ramcp_gym._utils.messages import explains_keywords, warn
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.random import fixed_seed
from ramcp_gym.agents import OracleAgent, RAMCPAgent
from ramcp_gym.envs import MultiModelEnv
from ramcp_gym.envs.copies import HoldsEnvironment
from ramcp_gym.envs.hidden_model import HiddenModelEnv, problem_of
from ramcp_gym.envs.wrappers import Env, single_env
from ramcp_gym.evaluation.matching import AgentEnvMatch, match
from ramcp_gym.evaluation.parallel import is_parallel, run_tasks
from ramcp_gym.evaluation.report import Report
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import TabularProblem

_DEFAULT_FRESH_MODELS = 200

# Many tasks keep the workers evenly busy. But each is sent the agent with its plan, so a large plan gets
# fewer.
_MOST_TASKS = 128
_FEWEST_TASKS = 8
_MOST_SENT_BYTES = 4e8

_worker_state = threading.local()  # It holds a worker's own copy of the episode player.


class Agent(Protocol):
    """What `evaluate` needs of an agent."""

    def reset(self) -> object:
        """Begin an episode. It may also take a `seed`."""

    def act(self, obs: Any) -> Any:
        """Return the action for an observation. Where rewards are evidence, it also takes a `reward`."""


class TrainedModel(Protocol):
    """A model with Stable-Baselines3's `predict`."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Return an action, and the state for the next call."""


class _TrainedAgent:
    """Plays a `TrainedModel` as an `Agent`, by its deterministic actions."""

    def __init__(self, model: TrainedModel) -> None:
        self._model = model
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        """Begin an episode. Nothing is drawn, so the seed only says that episodes may run in parallel."""
        self._state = None
        self._is_start = True

    def act(self, obs: Any) -> Any:
        """Return the model's action."""
        action, self._state = self._model.predict(
            obs, state=self._state, episode_start=np.array([self._is_start]), deterministic=True
        )
        self._is_start = False
        is_one_index = isinstance(action, np.ndarray) and action.ndim == 0 and action.dtype.kind in "iu"
        return int(action) if is_one_index else action


@explains_keywords
def evaluate(
    agent: Agent | Plan | TrainedModel,
    env: gym.Env[Any, Any] | TabularProblem,
    *,
    episodes: int,
    seed: int | None = None,
    n_jobs: int = 1,
    scheduler: str | None = None,
    confidence: float = 0.95,
    fresh: bool | int = False,
) -> Report:
    """Play an agent in an environment, for the same number of episodes on each of its models.

    Args:
        agent: Anything with `reset()` and `act(obs)`. If `reset` takes a `seed`, each episode gets its own,
            which is what lets episodes run in parallel. Where rewards are evidence, `act` also gets
            `reward=`. A `Plan` is followed as it stands. A trained model with Stable-Baselines3's
            `predict` takes its deterministic actions.
        env: An environment, or a `Problem`. Its models need not be the agent's; states and actions are
            matched by name. Any other Gymnasium environment counts as one model.
        episodes: How many episodes to play on each model.
        seed: Repeats the evaluation. By default one is drawn, and the report has it.
        n_jobs: How many processes to use, or -1 for all cores. The result does not depend on it.
        scheduler: The address of a Dask scheduler, to run on its cluster.
        confidence: The level of the report's intervals.
        fresh: Play on this many fresh draws from the environment's continuous prior, or on 200 for True.
            `report.planned` then has about as many episodes on the original models, to show overfitting.

    Returns:
        The discounted return of every episode, with means and confidence intervals.

    Raises:
        ValueError: If the agent does not fit the environment, or takes an action that is not allowed.

    Example:
        >>> import ramcp_gym as rg
        >>> problem = rg.envs.bandit_problem()
        >>> plan = rg.Exact().plan(problem, rg.CVaR(0.5))
        >>> report = rg.evaluate(plan, problem, episodes=100, seed=0)
        >>> report.returns.shape
        (2, 100)
        >>> low, high = report.interval()
        >>> bool(low < plan.model_values @ problem.prior < high)
        True
    """
    episodes = checks.whole_number(episodes, "episodes")
    if checks.number_in(confidence, "confidence", 0, 1, above=True) == 1:
        raise ValueError("confidence must be below 1")
    if isinstance(env, TabularProblem):
        env = MultiModelEnv(env)
    env = single_env(env, "env", "a Problem or ")
    agent = as_agent(agent)
    seed = fixed_seed(seed)

    n_fresh = fresh_count(fresh)
    if not n_fresh:
        return _play_episodes(agent, env, episodes, seed, n_jobs, scheduler, confidence)

    problem = problem_of(env.unwrapped)
    fresh_env = copy.deepcopy(env)
    cast(HiddenModelEnv[Any], fresh_env.unwrapped).use_models(problem.redraw(n_fresh, seed))
    report = _play_episodes(agent, fresh_env, episodes, seed, n_jobs, scheduler, confidence)
    planned_episodes = max(2, episodes * n_fresh // problem.n_models)  # One would give no interval.
    planned = _play_episodes(agent, env, planned_episodes, seed, n_jobs, scheduler, confidence)
    return replace(report, planned=planned)


def is_agent(given: object) -> bool:
    """Return whether `given` is an object with `reset` and `act`, or with `predict`."""
    return not isinstance(given, type) and (
        _has_methods(given, "reset", "act") or _has_methods(given, "predict")
    )


def _has_methods(given: object, *names: str) -> bool:
    return all(callable(getattr(given, name, None)) for name in names)


def takes_seed(agent: Agent) -> bool:
    """Return whether an agent's `reset` has the argument `seed`."""
    return "seed" in inspect.signature(agent.reset).parameters


def as_agent(given: Any) -> Agent:
    """Return the argument `agent` as something with `reset` and `act`, or raise a `ValueError`."""
    if isinstance(given, Plan):
        return RAMCPAgent.from_plan(given)
    if is_agent(given):
        return given if _has_methods(given, "reset", "act") else _TrainedAgent(given)
    raise ValueError(f"agent must be an object with reset() and act(obs), or with predict, not {given!r}")


def fresh_count(fresh: bool | int) -> int:
    """Return how many fresh models the argument `fresh` asks for."""
    if isinstance(fresh, bool):
        return _DEFAULT_FRESH_MODELS if fresh else 0
    return checks.whole_number(fresh, "fresh", 0)


def _play_episodes(
    agent: Agent, env: Env, episodes: int, seed: int, n_jobs: int, scheduler: str | None, confidence: float
) -> Report:
    """Return the report on the environment's own models. The arguments are those of `evaluate`."""
    player = _EpisodePlayer.of(agent, env, seed)
    in_parallel = is_parallel(n_jobs, scheduler)
    if player.agent_takes_seed:
        # What an agent settles at its first reset, a seed or a plan, is then the same in every worker.
        player.reset_agent(seed)
    elif in_parallel:
        # Copies of the agent would all draw the same random numbers, and the intervals would be too narrow.
        warn("the agent's reset() takes no seed, so its episodes run in this process")
        in_parallel = False
        n_jobs = 1
        scheduler = None

    # A task is a range of episodes, which are numbered with the model running fastest.
    returns = np.empty((len(player.match.prior), episodes))
    task_size = math.ceil(returns.size / _parallel_tasks(player.agent)) if in_parallel else 1
    tasks = [
        range(first, min(first + task_size, returns.size)) for first in range(0, returns.size, task_size)
    ]
    play = player.play_in_worker if in_parallel else player.play
    with progress_bar("episodes", total=returns.size) as bar:
        for task, task_returns in run_tasks(play, tasks, n_jobs, scheduler):
            returns.T.flat[task.start : task.stop] = task_returns
            bar.update(len(task))
    fit = player.match
    return Report(frozen(returns), fit.model_names, fit.prior, confidence, seed, fit.cut_at)


def _parallel_tasks(agent: Agent) -> int:
    """Return into how many tasks to split the episodes."""
    if not isinstance(agent, RAMCPAgent) or agent.plan is None:
        return _MOST_TASKS
    affordable = _MOST_SENT_BYTES / (agent.plan.policy.nbytes + 1)
    return int(np.clip(affordable, _FEWEST_TASKS, _MOST_TASKS))


@dataclass(frozen=True, repr=False)
class _EpisodePlayer(HoldsEnvironment):
    """All that it takes to play any episode of one evaluation. It is sent to the workers.

    Attributes:
        agent: What chooses the actions.
        env: Where it plays.
        match: How the two fit together.
        agent_takes_seed: Whether the agent's `reset` has that argument.
        seed: The evaluation's.
        evaluation_id: Tells a worker whether the copy that it holds is from this evaluation.
    """

    agent: Agent
    env: Env
    match: AgentEnvMatch
    agent_takes_seed: bool
    seed: int
    evaluation_id: str

    @classmethod
    def of(cls, agent: Agent, env: Env, seed: int) -> _EpisodePlayer:
        """Return the player, or raise a `ValueError` if the agent does not fit the environment."""
        if isinstance(agent, OracleAgent):
            agent = OracleAgent(env)  # It must read the environment that is played.
        return cls(agent, env, match(agent, env), takes_seed(agent), seed, uuid.uuid4().hex)

    def reset_agent(self, seed: int) -> None:
        """Reset the agent, with the seed if it takes one."""
        options = {"seed": seed} if self.agent_takes_seed else {}
        self.agent.reset(**options)

    def play(self, numbers: range) -> list[float]:
        """Return the discounted return of each of these episodes."""
        n_models = len(self.match.prior)
        return [self._play_one(model=number % n_models, episode=number // n_models) for number in numbers]

    def play_in_worker(self, numbers: range) -> list[float]:
        """Play on a copy that is kept from task to task, and with it the plans that its agent has made."""
        if getattr(_worker_state, "evaluation_id", None) != self.evaluation_id:
            _worker_state.player = copy.deepcopy(self)
            _worker_state.evaluation_id = self.evaluation_id
        return _worker_state.player.play(numbers)

    def _play_one(self, model: int, episode: int) -> float:
        """Return the discounted return of one episode."""
        fit = self.match
        # The seeds have 32 bits each, which is all that NumPy's legacy generators take.
        env_seed, agent_seed = np.random.SeedSequence(self.seed, spawn_key=(model, episode)).generate_state(2)
        obs, _ = self.env.reset(seed=int(env_seed), options=None if fit.truth is None else {"theta": model})
        self.reset_agent(int(agent_seed))

        total = 0.0
        step = 0
        terminated = truncated = False
        last_reward: dict[str, float] = {}  # as a keyword for `act`, if the agent is shown it
        while not (terminated or truncated) and step < fit.steps:
            action = fit.action_for_env(self.agent.act(fit.state_for_agent(obs), **last_reward))
            obs, reward, terminated, truncated, info = self.env.step(action)
            if fit.truth is not None and info.get("forbidden_action"):
                raise self._forbidden(action)
            total += fit.discount**step * float(reward)
            if fit.shows_rewards:
                last_reward = {"reward": float(reward)}
            step += 1

        # A `TimeLimit` that ends an episode before the environment's own horizon pays no final reward.
        if isinstance(fit.truth, TabularProblem) and not terminated:
            core = cast(MultiModelEnv, self.env.unwrapped)
            if step == fit.truth.horizon < core.problem.horizon:
                total += fit.discount**step * core.final_reward()
        return total

    def _forbidden(self, action: int | str) -> ValueError:
        """Return the error for an action that the environment's mask forbids."""
        core = cast(MultiModelEnv, self.env.unwrapped)
        names = core.problem.action_names
        index = names.find(action, "agent") if isinstance(action, str) else action - self.match.first_action
        state_name = core.problem.state_names[core.state]
        return ValueError(f"agent: action {names[index]} is not allowed in state {state_name}")
