"""Fitting an agent to an environment whose models need not be the agent's.

The *believed* problem is the agent's, if it has one. The *truth* is the environment's, if it is one of this
library's. They must agree on the states, the actions and the rules, though not on their order.
"""

import inspect
import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.messages import warn
from ramcp_gym.envs.flattening import needs_flattening
from ramcp_gym.envs.hidden_model import problem_of
from ramcp_gym.envs.time_limits import episode_limit
from ramcp_gym.envs.wrappers import Env, first_index
from ramcp_gym.evaluation.wrapping import warn_of_wrappers
from ramcp_gym.problem import DecisionProblem, Names, TabularProblem
from ramcp_gym.problem.names import END_STATE
from ramcp_gym.problem.reordering import positions
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.problem import GenerativeProblem


class AgentEnvMatch(NamedTuple):
    """How to play one agent in one environment, and how to score it.

    Attributes:
        truth: The environment's problem, or None if it has none and so counts as one model.
        model_names: The environment's models.
        prior: `[model]`, their probabilities.
        horizon: The number of steps in an episode, or infinity.
        discount: What returns are discounted by.
        agent_state: `[the environment's observation]`, the agent's index for it; or None if they agree.
        env_action: `[the agent's action]`, the environment's index for it; or None if they agree.
        first_state: The number at which the environment's observation space starts.
        first_action: The number at which its action space starts.
        shows_rewards: Whether the agent is told each step's reward.
        cell_centres: `[cell, dimension]`, the points that stand for the environment's cells, if it has a grid
            and the agent plans on a simulator. Otherwise None.
    """

    truth: DecisionProblem | None
    model_names: Names
    prior: Floats
    horizon: float
    discount: float
    agent_state: Ints | None = None
    env_action: Ints | None = None
    first_state: int = 0
    first_action: int = 0
    shows_rewards: bool = False
    cell_centres: Floats | None = None

    @property
    def steps(self) -> float:
        """The number of steps after which an episode is stopped."""
        return self.horizon if self.discount == 1 else steps_that_matter(self.horizon, self.discount)

    @property
    def cut_at(self) -> int | None:
        """That number if it cuts an infinite horizon short, and otherwise None."""
        return None if self.steps == self.horizon else int(self.steps)

    def state_for_agent(self, obs: Any) -> Any:
        """Return the environment's observation as the agent takes it."""
        if self.cell_centres is not None:
            # The added end of an episode comes after the cells, and has no point of its own.
            return self.cell_centres[min(obs, len(self.cell_centres) - 1)].copy()
        if self.first_state:
            obs = obs - self.first_state
        if self.agent_state is None or np.ndim(obs):
            return obs
        return int(self.agent_state[obs])

    def action_for_env(self, action: Any) -> Any:
        """Return the agent's action as the environment takes it."""
        if self.env_action is not None:
            action = int(self.env_action[action])
        return action + self.first_action if self.first_action else action


def match(agent: Any, env: Env) -> AgentEnvMatch:
    """Return how the agent fits the environment, or raise a `ValueError` that says why it does not."""
    believed = _problem_behind(agent)
    env_has_problem = _problem_behind(env.unwrapped) is not None
    if env_has_problem:
        fit = _match_problem(agent, believed, problem_of(env), env.action_space)
    else:
        fit = _match_spaces(believed, env)

    fit = fit._replace(shows_rewards=_is_shown_rewards(agent, fit.truth))
    if believed is None:
        return fit
    warn_of_wrappers(believed, env, env_has_problem)
    # Only indices are shifted. Raw observations and listed action values pass as they are.
    return fit._replace(
        first_state=first_index(env.observation_space) if believed.dimensions is None else 0,
        first_action=0 if believed.action_values else first_index(env.action_space),
    )


def match_models(agent: Any, truth: DecisionProblem) -> AgentEnvMatch:
    """Return how the agent fits a problem's models, with no environment around them."""
    box = truth.system.action_box if isinstance(truth, GenerativeProblem) else None
    space: gym.Space[Any] = gym.spaces.Discrete(truth.n_actions)
    if box is not None:
        space = gym.spaces.Box(
            box.value_of(box.low), box.value_of(box.high), dtype=box.value_of(box.low).dtype.type
        )
    fit = _match_problem(agent, _problem_behind(agent), truth, space)
    if _is_shown_rewards(agent, truth) and not truth.observe_rewards:
        raise ValueError("env: rewards are evidence for the agent only")
    return fit._replace(shows_rewards=_is_shown_rewards(agent, truth))


def _is_shown_rewards(agent: Any, truth: DecisionProblem | None) -> bool:
    """Return whether the agent is to be told each step's reward."""
    believed = _problem_behind(agent)
    if believed is not None:
        return believed.observe_rewards
    are_evidence = truth is not None and truth.observe_rewards
    return are_evidence and "reward" in inspect.signature(agent.act).parameters


def _problem_behind(agent_or_env: object) -> DecisionProblem | None:
    problem = getattr(agent_or_env, "problem", None)
    return problem if isinstance(problem, DecisionProblem) else None


def _match_problem(
    agent: object, believed: DecisionProblem | None, truth: DecisionProblem, space: gym.Space[Any]
) -> AgentEnvMatch:
    """Return the match with an environment that has a problem, and whose actions are `space`."""
    fit = AgentEnvMatch(truth, truth.model_names, truth.prior, truth.horizon, truth.discount)
    if believed is None:
        return fit
    _check_horizon(believed, truth.horizon)

    # An agent with a grid takes the index of an environment without one for a point in one dimension.
    index_is_a_point = believed.dimensions and not truth.dimensions
    if not isinstance(truth, TabularProblem) or not isinstance(believed, TabularProblem) or index_is_a_point:
        is_continuous = believed.has_continuous_actions or truth.has_continuous_actions
        n_actions = _usable_actions(believed, space) if is_continuous else truth.n_actions
        _check_sizes(believed, truth.dimensions or 1, n_actions, space)
        if isinstance(truth, TabularProblem) and truth.grid is not None:
            return fit._replace(cell_centres=truth.grid.centres())
        return fit

    agent_action = _positions(truth.action_names, believed.action_names)
    if (truth.sensor is None) != (believed.sensor is None):
        side = "agent" if truth.sensor is None else "environment"
        raise ValueError(f"env: the state is hidden for the {side} only")
    agent_state = _positions(truth.observed_names, believed.observed_names)

    if truth.sensor is None:  # Hidden states need not be alike, so their rules are not compared.
        _check_rules(believed, truth, agent_state, agent_action)
        unplanned_starts = np.flatnonzero((truth.start > 0) & (believed.start[agent_state] == 0))
        if unplanned_starts.size and getattr(agent, "replan", None) in ("consistent", "never"):
            name = truth.state_names[unplanned_starts[0]]
            warn(f"an episode can start in state {name}, which the agent's first plan is not for")
        if believed.state_names == truth.state_names and believed.action_names == truth.action_names:
            return fit
    return fit._replace(agent_state=agent_state, env_action=np.argsort(agent_action))


def _check_rules(
    believed: TabularProblem, truth: TabularProblem, agent_state: Ints, agent_action: Ints
) -> None:
    """Raise a `ValueError` if the terminal states differ, or the agent may take a forbidden action."""
    for state, name in enumerate(truth.state_names):
        is_terminal = truth.is_terminal(state)
        if believed.is_terminal(agent_state[state]) != is_terminal:
            side = "environment" if is_terminal else "agent"
            raise ValueError(f"env: state {name} is terminal for the {side} only")
        forbidden = believed.allowed[agent_state[state], agent_action] & ~truth.allowed[state]
        if forbidden.any() and not is_terminal:
            action = truth.action_names[forbidden.argmax()]
            raise ValueError(f"env: action {action} is allowed in state {name} for the agent only")


def _match_spaces(believed: DecisionProblem | None, env: Env) -> AgentEnvMatch:
    """Return the match with any other Gymnasium environment, which shows only its spaces and time limit."""
    model_names = Names([env.spec.id if env.spec else type(env.unwrapped).__name__], "model")
    if believed is None:
        return AgentEnvMatch(None, model_names, np.ones(1), horizon=np.inf, discount=1.0)

    limit = episode_limit(env)
    if limit.steps is not None and limit.doubt is None:
        _check_horizon(believed, limit.steps)
    if isinstance(believed, TabularProblem) and not believed.dimensions:
        _check_discrete_space(env.observation_space, believed.observed_names)
        _check_discrete_space(env.action_space, believed.action_names)
    else:
        dimensions = _dimensions_of(env.observation_space)
        _check_sizes(believed, dimensions, _usable_actions(believed, env.action_space), env.action_space)
    return AgentEnvMatch(None, model_names, np.ones(1), believed.horizon, believed.discount)


def _dimensions_of(space: gym.Space[Any]) -> int:
    """Return how many numbers an observation has, once it is in the form of a simulator's state."""
    if needs_flattening(space):
        return gym.spaces.flatdim(space)
    if isinstance(space, gym.spaces.Tuple):
        return sum(map(_dimensions_of, space.spaces))
    return math.prod(space.shape or ())


def _check_discrete_space(space: gym.Space[Any], names: Names) -> None:
    """Raise a `ValueError` unless the space has a member for each name, except perhaps an added end."""
    size = getattr(space, "n", None)
    lacks_only_the_end = size == len(names) - 1 and names[-1] == END_STATE
    if size != len(names) and not lacks_only_the_end:
        raise ValueError(f"env: its {names.kind}s are {space}, but the agent has {len(names)}")


def _usable_actions(believed: DecisionProblem, space: gym.Space[Any]) -> int:
    """Return how many of the agent's action values the space holds or, if it has none, the space's size."""
    if believed.action_values:
        return sum(map(space.contains, believed.action_values))
    return int(getattr(space, "n", 0))


def _check_sizes(believed: DecisionProblem, dimensions: int, n_actions: int, space: gym.Space[Any]) -> None:
    """Raise a `ValueError` unless the agent takes raw observations of this size, and has so many actions."""
    if believed.dimensions is None:
        raise ValueError(
            "env is a Simulator, but the agent has tables without a grid; get them from discretize"
        )
    if believed.has_continuous_actions and believed.n_actions != n_actions:
        raise ValueError(f"env: its actions are {space}, which does not hold all the agent's continuous ones")
    if believed.dimensions != dimensions or believed.n_actions != n_actions:
        raise ValueError(
            f"env: it has {dimensions} dimensions and {n_actions} actions, "
            f"but the agent has {believed.dimensions} and {believed.n_actions}"
        )


def _check_horizon(believed: DecisionProblem, horizon: float) -> None:
    if horizon > believed.horizon:
        raise ValueError(f"env: its horizon is {horizon}, but the agent plans for {believed.horizon} steps")


def _positions(env_names: Names, agent_names: Names) -> Ints:
    """Return the agent's index for each of the environment's names."""
    return positions(env_names, agent_names, "env", ("the environment", "the agent"))
