"""Agents to compare with."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from typing_extensions import override

from ramcp_gym._utils.arrays import Floats, Ints, one_hot
from ramcp_gym.agents.batches import AgentBatch
from ramcp_gym.agents.ramcp import RAMCPAgent
from ramcp_gym.agents.tracking import EnvOrProblem, TrackingAgent
from ramcp_gym.envs.hidden_model import problem_of
from ramcp_gym.planners import BAMCP, RMCP, ExponentialShaping, Planner
from ramcp_gym.policies.backups import action_values
from ramcp_gym.policies.known_model import known_model_values
from ramcp_gym.policies.passive import PassiveRule
from ramcp_gym.problem import DecisionProblem, TabularProblem
from ramcp_gym.problem.tabular import check_tables
from ramcp_gym.risk import RiskMetric


class BAMCPAgent(RAMCPAgent):
    """A risk-neutral agent that replans at every step by Bayes-adaptive Monte Carlo tree search.

    Args:
        env: An environment of this package, or a `Problem`.
        seed: Fixes the search, and the sampling of actions.
        **options: The arguments of `BAMCP`, such as `iterations`.

    Raises:
        ValueError: If `BAMCP` refuses an option.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> agent = rg.BAMCPAgent(gym.make("NPullBandit-v0"), seed=0, iterations=5000)
        >>> agent.act("start")
        1
    """

    def __init__(self, env: EnvOrProblem, seed: int | None = None, **options: Any) -> None:
        super().__init__(env, planner=BAMCP(**options), seed=seed)


class ShapingAgent(RAMCPAgent):
    """An agent that replans at every step for the mean of exponentially shaped rewards.

    That makes it wary of low rewards, whatever their cause, and not of a wrong prior.

    Args:
        env: An environment of this package, or a `Problem`.
        gamma: How wary it is. Each reward `r` counts as `(1 - exp(-gamma * r)) / gamma`.
        planner: The planner for the shaped rewards. It is `RAMCP()` by default.
        seed: Fixes the planner's seed, and the sampling of actions.

    Raises:
        ValueError: If `gamma` is not positive.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> agent = rg.ShapingAgent(gym.make("NPullBandit-v0"), gamma=5, planner=rg.Exact())
        >>> agent.act("start")
        0
    """

    def __init__(
        self, env: EnvOrProblem, gamma: float = 1.0, planner: Planner | None = None, seed: int | None = None
    ) -> None:
        shaping = ExponentialShaping(gamma) if planner is None else ExponentialShaping(gamma, planner)
        super().__init__(env, planner=shaping, seed=seed)


class RMCPAgent(RAMCPAgent):
    """An agent that is robust but does not learn. It follows the Markov policy that `RMCP` finds.

    It never replans, since that would be learning.

    Args:
        env: An environment of this package, or a `Problem`.
        risk: The risk metric to maximise. It is `Expectation()` by default.
        seed: Fixes the planner's seed, and the sampling of actions.

    Raises:
        ValueError: If `env` is a simulator.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> agent = rg.RMCPAgent(gym.make("NPullBandit-v0"), seed=0)
        >>> agent.reset()
        >>> round(agent.plan.value, 2)
        0.24
    """

    def __init__(self, env: EnvOrProblem, risk: RiskMetric | None = None, seed: int | None = None) -> None:
        # `RAMCPAgent` refuses a simulator too, but by advising arguments that this class does not take.
        check_tables(problem_of(env))
        super().__init__(env, risk, RMCP(), "never", seed)


class ThompsonAgent(TrackingAgent):
    """Thompson sampling: at each step it draws a model from the posterior, and acts as is best for that one.

    Args:
        env: An environment of this package, or a `Problem`.
        seed: Fixes the draws.
        on_impossible: What to do about an observation that no model allows: "warn" once and keep the belief,
            or "raise".

    Raises:
        ValueError: If `env` is a simulator, or has a hidden state or models that switch.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> agent = rg.ThompsonAgent(gym.make("NPullBandit-v0"), seed=0)
        >>> agent.observe("start")
        >>> agent.action_probabilities().round(2).tolist()
        [0.0, 0.0, 0.6, 0.4]
    """

    def __init__(self, env: EnvOrProblem, seed: int | None = None, on_impossible: str = "warn") -> None:
        super().__init__(env, seed, on_impossible)
        _check_only_model_is_hidden(self.problem)

    @override
    def _decide(self, state: int) -> Floats:
        best = _best_actions(self.problem.seen, self.steps_left, state)
        return np.bincount(best, self.belief, self.problem.n_actions).astype(float)


class PassiveAgent(TrackingAgent):
    """Passive adaptive management: it acts as is best for the belief-averaged model, then updates its belief.

    It learns from whatever happens, but never takes an action in order to learn. This is the usual practice
    in conservation, and `compare` shows what planning to learn gains on it. If models can switch, it averages
    over the present one.

    Args:
        env: An environment of this package, or a `Problem`.
        on_impossible: What to do about an observation that no model allows: "warn" once and keep the belief,
            or "raise".

    Raises:
        ValueError: If `env` has a hidden state, or is a simulator. For a simulator, pass its grid.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> rg.PassiveAgent(gym.make("NPullBandit-v0")).act("start")
        2
    """

    def __init__(self, env: EnvOrProblem, on_impossible: str = "warn") -> None:
        super().__init__(env, 0, on_impossible)
        tables = check_tables(self.problem)
        if tables.sensor is not None:
            raise ValueError(
                "this agent acts as is best for the averaged model, so it needs a fully observed state"
            )
        self._rule = PassiveRule(tables.seen)

    @override
    def _decide(self, state: int) -> Floats:
        [action] = self._rule.actions(self.belief[None], np.array([state]), self.steps_left)
        return one_hot(self.problem.n_actions, action)


class OracleAgent(TrackingAgent):
    """An agent that reads the true model from its environment, and acts as is best for that model.

    No agent that must learn can do better, so it is the ceiling for all the others.

    Args:
        env: An environment of this package, which the agent keeps in order to read from it.

    Raises:
        ValueError: If `env` has no true model, is a simulator, or has a hidden state or models that switch.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> env = gym.make("NPullBandit-v0")
        >>> obs, info = env.reset(seed=0)
        >>> rg.OracleAgent(env).act(obs)
        3
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        if not hasattr(getattr(env, "unwrapped", None), "theta"):
            raise ValueError(f"env must be an environment with a true model to read, not {env!r}")
        super().__init__(env)
        _check_only_model_is_hidden(self.problem)
        self._env: Any = env.unwrapped

    @override
    def _batch_for(self, state: AgentBatch | None, size: int) -> AgentBatch:
        if size > 1:
            raise ValueError("an OracleAgent reads one environment, so it cannot act in a batch of them")
        return super()._batch_for(state, size)

    @override
    def _decide(self, state: int) -> Floats:
        true_model = self._env.theta
        if true_model is None:
            raise RuntimeError("the oracle's environment has no true model yet: call reset() on it")
        best = _best_actions(self.problem.seen, self.steps_left, state)
        return one_hot(self.problem.n_actions, best[true_model])


def _check_only_model_is_hidden(problem: DecisionProblem) -> None:
    if check_tables(problem).seen.entry is not None:
        raise ValueError(
            "this agent acts as is best for one model, so it needs a fully observed state, "
            "and a model that never switches"
        )


def _best_actions(problem: TabularProblem, steps_left: float, state: int) -> Ints:
    """Return the best action in `state` for each model, `[model]`."""
    next_stage = 1 if problem.stationary else int(steps_left) - 1
    [q_values] = action_values(problem, range(state, state + 1), known_model_values(problem)[next_stage])
    return q_values.argmax(axis=0)
