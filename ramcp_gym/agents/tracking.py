"""What every agent here does alike: follow the episode, keep the posterior, and sample an action."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, draw, one_hot
from ramcp_gym._utils.messages import warn
from ramcp_gym._utils.random import generator, new_seed
from ramcp_gym.agents.batches import AgentBatch, split_observations
from ramcp_gym.belief import Posterior, State
from ramcp_gym.envs.hidden_model import problem_of
from ramcp_gym.envs.wrappers import describe_changes, first_index, wrapper_changes
from ramcp_gym.policies.policy import ActionDistribution
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.interface import Action, HeldAction

EnvOrProblem = gym.Env[Any, Any] | TabularProblem

# An episode with an infinite horizon remembers only this many steps, so that its memory stays bounded.
_REMEMBERED_STEPS = 1_000

# Below this probability of its likeliest action, a policy is clearly meant to be randomised.
_NEARLY_CERTAIN = 0.9


class TrackingAgent(ABC):
    """A base for agents, which follows the episode and keeps the posterior. A subclass writes `_decide`.

    An agent is in one episode at a time, so it belongs to one thread. It keeps no hold on the environment,
    and shares no random numbers with it, so it cannot read the true model.

    Args:
        env: An environment of this package, wrapped or not, a `Simulator`, or a `Problem`.
        seed: Fixes the sampling of actions.
        on_impossible: What to do about an observation that no model allows: "warn" once and keep the belief,
            or "raise".

    Attributes:
        problem: The problem that the agent acts in.
        steps_taken: The number of steps so far in this episode.
    """

    steps_taken: int
    _chosen: HeldAction | None  # The action whose outcome is still to be observed.

    def __init__(self, env: EnvOrProblem, seed: int | None = None, on_impossible: str = "warn") -> None:
        self.problem = problem_of(env)
        if isinstance(env, gym.Env):
            _warn_of_wrappers(env)
        self._on_impossible = checks.one_of(on_impossible, "on_impossible", ("warn", "raise"))
        self._rng = generator(seed, "agent")
        self._warned_of: set[str] = set()
        self._batch: AgentBatch | None = None  # The one of `predict` in which this agent plays, if any.
        self._caller_keeps_batch = False
        self._begin_episode()

    @property
    def belief(self) -> Floats:
        """The posterior probability of each model. If models can switch, it is over the present one."""
        return self._posterior.probabilities

    @property
    def state_belief(self) -> Floats:
        """The posterior probability of each state, which matters where the state is hidden."""
        if self.problem.tables is None:
            raise AttributeError("a simulator's state is fully observed, and is no index; it is history[-1]")
        if not self._path:
            return self.problem.start.copy()
        if self.problem.seen.entry is not None:
            return self._posterior.state_belief(self._path[-1])
        return one_hot(self.problem.n_states, self._history[-1])

    @property
    def history(self) -> tuple[State, ...]:
        """The episode so far, `(s0, a0, s1, ..., st)`. On an infinite horizon it is the last 1,000 steps."""
        return tuple(self._history)

    @property
    def path(self) -> tuple[State, ...]:
        """The same as `history`, but with the states of `problem.seen`, which policies take."""
        return tuple(self._path)

    @property
    def steps_left(self) -> float:
        """The number of steps until the horizon."""
        return self.problem.horizon - self.steps_taken

    def reset(self, *, seed: int | None = None) -> None:
        """Start an episode, with the prior as the belief.

        Args:
            seed: Restarts the sampling of actions.
        """
        if seed is not None:
            self._rng = generator(seed, "agent")
        if self._batch is not None:
            for other in self._batch.agents[1:]:
                other.reset()
        self._begin_episode()

    def act(self, obs: Any, reward: float | None = None) -> Action:
        """Take in an observation, decide, and return an action for `env.step`.

        Args:
            obs: What `env.reset` or `env.step` returned. A state's name will do too.
            reward: The reward that came with it, which is needed only where rewards are evidence.

        Returns:
            The action's index or, if the environment takes other values, the value that it stands for. A
            continuous action is a point of the action space.

        Raises:
            ValueError: If `obs` is no observation of this problem.
            RuntimeError: If the episode is over, and the agent has not been reset.
        """
        self.observe(obs, reward=reward)
        actions, probabilities = self._action_distribution()
        self._chosen = actions[draw(self._rng, probabilities)]
        return self.problem.action_value(self._chosen)

    def predict(
        self,
        observation: Any,
        state: AgentBatch | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Any, AgentBatch]:
        """Act as a model of Stable-Baselines3 does, with a belief for each environment of a batch.

        The agent itself plays the first environment. An episode that reaches the horizon is followed by a new
        one. After any earlier ending, pass `episode_start`, or call `reset` to begin in all of them.

        Args:
            observation: One observation, or a batch of them along a first axis.
            state: What the last call returned. With None, the agent goes on with its latest state, unless
                that one has been passed back to it; it then begins new episodes.
            episode_start: For each environment, whether this is the first observation of an episode.
            deterministic: Whether to take the likeliest action. A risk-averse plan may be randomised on
                purpose, and then has its value only with False; there is a warning.

        Returns:
            The action or, for a batch, an array of them; and the state, whose `beliefs` are
            `[environment, model]`.

        Raises:
            ValueError: If rewards are evidence, since the protocol has no place for them; or if the arguments
                are not for the same number of environments.
        """
        if self.problem.observe_rewards:
            raise ValueError("this problem's rewards are evidence, which predict cannot take; use act")
        split = split_observations(self.problem, observation)
        observations = [observation] if split is None else split
        starts = np.zeros(len(observations), bool) if episode_start is None else np.ravel(episode_start)
        if len(starts) != len(observations):
            raise ValueError(f"episode_start has {len(starts)} entries, for {len(observations)} observations")
        batch = self._batch_for(state, len(observations))

        actions = []
        for agent, obs, is_start in zip(batch.agents, observations, starts, strict=True):
            if is_start or agent._has_taken_last_step:
                agent._next_episode()
            actions.append(agent._act_for_predict(obs, deterministic))
        return actions[0] if split is None else np.array(actions), batch

    def observe(self, obs: Any, action: Action = None, reward: float | None = None) -> None:
        """Take in an observation without deciding. `act` may follow with the same one.

        Use it for an episode's last step, or for a step whose action was not the agent's.

        Args:
            obs: What `env.reset` or `env.step` returned. A state's name will do too.
            action: The action that led to it. By default that is the one which `act` returned.
            reward: The reward that came with it, which is needed only where rewards are evidence.

        Raises:
            ValueError: If `obs` is unknown, or the action is unknown, forbidden or missing.
            RuntimeError: If the episode is over, and the agent has not been reset.
        """
        observed = self.problem.state_of(obs)
        if not self._history:
            if action is not None:
                raise ValueError("action: the first observation is the start state, and follows no action")
            self._take_in_start(observed)
        elif action is not None:
            self._take_in_step(action, observed, reward)
        elif self._chosen is not None:
            self._take_in_step(self.problem.seen.action_value(self._chosen), observed, reward)
        elif not np.array_equal(observed, self._history[-1]):  # The same again has been taken in already.
            self._check_running()
            raise ValueError(f"obs: {obs} is new; say which action led to it")

    def action_probabilities(self) -> Floats:
        """Return the probabilities from which `act` would draw, after the last observation.

        Raises:
            RuntimeError: If the agent has seen no state yet, or the episode is over.
            ValueError: If the actions are continuous.
        """
        if not self._history:
            raise RuntimeError("the agent has seen no state yet: call observe(obs) or act(obs) first")
        if self.steps_taken > 0:
            self._check_running()
        elif self.problem.seen.is_terminal(self._path[0]):
            # Gymnasium needs one step to end even such an episode, and any action will do.
            return np.full(self.problem.n_actions, 1 / self.problem.n_actions)
        return self._decide(self._path[-1])

    def _batch_for(self, state: AgentBatch | None, size: int) -> AgentBatch:
        """Return the batch with which a call of `predict` goes on, or a new one of this size."""
        if state is not None:
            if not isinstance(state, AgentBatch) or len(state) != size:
                raise ValueError(f"state must be what predict returned for {size} observations, or None")
            if state is self._batch:
                self._caller_keeps_batch = True
            return state
        if self._batch is not None and len(self._batch) == size and not self._caller_keeps_batch:
            return self._batch

        if self._batch is not None:  # The caller may still go on with that one, so a copy takes over there.
            self._batch.agents[0] = self._copy()
            self._batch = None
        self.reset()
        others = [self._copy() for _ in range(size - 1)]
        for other in others:
            other.reset(seed=new_seed(self._rng))
        self._batch = AgentBatch([self, *others])
        self._caller_keeps_batch = False
        return self._batch

    def _copy(self) -> TrackingAgent:
        """Return an agent in the same place of the same episode, which shares this one's plans."""
        without_batch: dict[int, None] = {} if self._batch is None else {id(self._batch): None}
        copied = copy.deepcopy(self, without_batch)
        copied._warned_of = self._warned_of
        return copied

    @property
    def _has_taken_last_step(self) -> bool:
        """Whether the horizon is reached, counting an action whose outcome is still to be observed."""
        pending_steps = 0 if self._chosen is None else 1
        return self.steps_left == pending_steps

    def _next_episode(self) -> None:
        """Start an episode, and leave the rest of the batch as it is."""
        batch = self._batch
        self._batch = None
        self.reset()
        self._batch = batch

    def _act_for_predict(self, obs: Any, deterministic: bool) -> Action:
        """Do as `act` does, but take the likeliest action if asked to."""
        if not deterministic:
            return self.act(obs)
        self.observe(obs)
        actions, probabilities = self._action_distribution()
        if probabilities.max() < _NEARLY_CERTAIN:
            self._warn_once(
                "randomised",
                "the agent's policy is randomised, and always taking its likeliest action may lose value or "
                "robustness; pass deterministic=False",
            )
        self._chosen = actions[int(probabilities.argmax())]
        return self.problem.action_value(self._chosen)

    def _action_distribution(self) -> ActionDistribution:
        """Return what `act` draws from, after the last observation."""
        return ActionDistribution(range(self.problem.n_actions), self.action_probabilities())

    @abstractmethod
    def _decide(self, state: State) -> Floats:
        """Return the probability of each action, here and now."""

    def _move_on(self, state: State, action: HeldAction, next_state: State) -> None:  # noqa: B027
        """Let a subclass follow a step that has just been taken in."""

    def _begin_episode(self) -> None:
        """Forget the last episode."""
        most_entries = 2 * _REMEMBERED_STEPS + 1 if self.problem.endless else None
        self._history: deque[State] = deque(maxlen=most_entries)
        self._path: deque[State] = deque(maxlen=most_entries)
        self._cached_posterior: Posterior | None = None
        self._chosen = None
        self.steps_taken = 0

    def _take_in_start(self, observed: State) -> None:
        """Take in the episode's first observation."""
        form = self.problem.seen
        self._path.append(form.follow(None, None, observed, None))
        self._history.append(observed)
        if form is not self.problem:
            self._cached_posterior = None  # A belief over hidden states depends on the start.

    def _take_in_step(self, action: Action, observed: State, reward: float | None) -> None:
        """Check one step, update the posterior, and add the step to the history."""
        if self.steps_taken > 0:
            self._check_running()
        form = self.problem.seen
        state = self._path[-1]
        taken = form.allowed_action(state, action, "action")
        next_state = form.follow(state, taken, observed, form.checked_reward(reward))
        is_possible = self._posterior.update(state, taken, next_state)
        if not is_possible and not form.is_terminal(state):
            self._meet_impossible(state, taken, next_state)
        self._history += [taken, observed]
        self._path += [taken, next_state]
        self._chosen = None
        self.steps_taken += 1
        self._move_on(state, taken, next_state)

    @property
    def _posterior(self) -> Any:
        """The episode's posterior, of whichever kind. It is made on first use, since that may take work."""
        if self._cached_posterior is None:
            self._cached_posterior = self._new_posterior()
        return self._cached_posterior

    def _new_posterior(self) -> Posterior:
        """Return the belief at the start of this episode."""
        posterior = self.problem.seen.posterior(self._rng)
        if self._path:
            posterior.open(self._path[0])
        return posterior

    def _check_running(self) -> None:
        if self.steps_left == 0 or self.problem.seen.is_terminal(self._path[-1]):
            raise RuntimeError("the episode is over: call reset() on the agent before the next one")

    def _meet_impossible(self, state: State, action: HeldAction, next_state: State) -> None:
        """Raise or warn about a step that no model allows, unless there is an innocent reason for it."""
        problem = self.problem
        form = problem.seen
        has_tables = isinstance(problem, TabularProblem)
        if has_tables and problem.observe_rewards and problem.final_rewards.any():
            is_last_step = self.steps_left == 1 or form.is_terminal(next_state)
            if is_last_step:
                return  # The last reward comes with the final one added, so no table has it.

        kind = "observation" if has_tables and problem.sensor is not None else "state"
        message = (
            f"obs: no model still believed in goes from {kind} {form.name_of(state)} "
            f"by action {problem.name_of_action(action)} to {kind} {form.name_of(next_state)}"
        )
        if problem.observe_rewards:
            message += " with that reward"
        if self._on_impossible == "raise":
            raise ValueError(message)
        if has_tables and problem.grid is not None:
            return  # Tables that were sampled from a simulator miss the rarest steps.
        self._warn_once("impossible", f"{message}; the agent keeps its belief, now and on such steps to come")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_of:
            self._warned_of.add(topic)
            warn(message, RuntimeWarning)


def _warn_of_wrappers(env: gym.Env[Any, Any]) -> None:
    """Warn if a wrapper changes what the models inside it describe."""
    inner = env.unwrapped
    changes = wrapper_changes(env, inner)
    if first_index(env.observation_space) != first_index(inner.observation_space):
        changes.setdefault("observations", type(env).__name__)
    if first_index(env.action_space) != first_index(inner.action_space):
        changes.setdefault("actions", type(env).__name__)
    if changes:
        warn(
            f"env: {describe_changes(changes)}, but the agent plans and acts in the terms of the models "
            "inside it; put the change into the models, or pass env.unwrapped"
        )
