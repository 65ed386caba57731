"""Strategies as they choose for a batch of sampled episodes: the interface, agents, and those for tables."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from typing_extensions import override

from ramcp_gym._utils.arrays import Floats, Ints, offsets
from ramcp_gym._utils.random import new_seed
from ramcp_gym.agents import OracleAgent, RAMCPAgent
from ramcp_gym.agents.tracking import TrackingAgent
from ramcp_gym.envs import MultiModelEnv
from ramcp_gym.evaluation.episodes import Agent, takes_seed
from ramcp_gym.evaluation.matching import AgentEnvMatch
from ramcp_gym.policies.belief_policy import BeliefPolicy
from ramcp_gym.policies.passive import PassiveRule
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.tabular import check_tables
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.strategies.controllers import FiniteStateController, edges_among
from ramcp_gym.strategies.worlds import Sight, World, first_beliefs, learn_from

# An agent decides one step at a time, in Python. So many steps take about ten seconds, if it does not plan at
# each of them, and a minute or two if it does.
_STEPS_OF_AN_AGENT = 50_000
_STEPS_OF_A_REPLANNING_AGENT = 2_000

# Work in multiplications: for all the episodes, which is a few seconds, and for one step of a batch.
_AFFORDABLE_WORK = 4e9
_WORK_IN_A_BATCH = 2e8
_LOOKAHEAD_OVERHEAD = 5  # Its products are scattered, and so take as long as this many in a row.
_MOST_BELIEF_CELLS = 2_000_000  # in a batch


class Player(ABC):
    """Chooses the actions in one batch of episodes after another.

    Attributes:
        name: What messages call the strategy.
        batch_size: The most episodes that it can play side by side.
        affordable_steps: How many decisions take a few seconds.
    """

    name: str
    batch_size: int = 100_000
    affordable_steps: float = math.inf

    @abstractmethod
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        """Start a batch. `sight` shows all its episodes, and only an oracle may look at their `models`."""

    @abstractmethod
    def act(self, sight: Sight) -> Actions:
        """Take in the last step of the running episodes, and return an action for each."""


class AgentPlayer(Player):
    """Any agent, which plays one episode at a time.

    Args:
        agent: The agent. One of this package is copied, so that an episode which it is in is not disturbed.
        fit: How it matches the true models.
        world: Where it plays.
        name: What messages call the strategy.
    """

    batch_size = 1

    def __init__(self, agent: Agent, fit: AgentEnvMatch, world: World, name: str) -> None:
        self.name = name
        self._fit = fit
        self._world = world
        self._oracles_env = None
        if isinstance(agent, OracleAgent):
            self._oracles_env = MultiModelEnv(check_tables(world.problem))
            agent = OracleAgent(self._oracles_env)
        elif isinstance(agent, TrackingAgent):
            agent = copy.deepcopy(agent)
        self._agent: Any = agent
        self._takes_seed = takes_seed(agent)
        replans = isinstance(agent, RAMCPAgent) and not agent.keeps_first_plan
        self.affordable_steps = _STEPS_OF_A_REPLANNING_AGENT if replans else _STEPS_OF_AN_AGENT

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        if self._oracles_env is not None:
            self._oracles_env.reset(options={"theta": int(models[0])})
        self._agent.reset(**({"seed": new_seed(rng)} if self._takes_seed else {}))

    @override
    def act(self, sight: Sight) -> Actions:
        obs, reward = self._world.shown(sight)
        evidence = {"reward": reward} if self._fit.shows_rewards and sight.step else {}
        action = self._fit.action_for_env(self._agent.act(self._fit.state_for_agent(obs), **evidence))
        return np.array([self._world.problem.action_of(action, self.name)])


class ControllerPlayer(Player):
    """A finite-state controller."""

    def __init__(self, controller: FiniteStateController) -> None:
        self.name = controller.name
        self._controller = controller

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        self._rng = rng
        weights = self._controller.weights
        members = rng.choice(len(weights), len(models), p=weights / weights.sum())
        self._nodes = self._controller.roots(sight.states)[members, sight.episodes]
        self._keys = np.zeros(len(models), np.int64)  # of each episode's last choice

    @override
    def act(self, sight: Sight) -> Ints:
        nodes = self._nodes[sight.episodes]
        if sight.step:
            nodes = self._controller.children(self._keys[sight.episodes], sight.edges, sight.states)
        distinct, one_episode, position = np.unique(nodes, return_index=True, return_inverse=True)
        choices = self._controller.choices(distinct, sight.states[one_episode], sight.step)

        # Each node's probabilities sum to 1, so in the running sum of them all, node i covers i to i + 1.
        first_choice = offsets(np.bincount(choices.owner))
        drawn = choices.probability.cumsum().searchsorted(position + self._rng.random(len(nodes)), "right")
        drawn = np.clip(drawn, first_choice[position], first_choice[position + 1] - 1)
        self._keys[sight.episodes] = choices.key[drawn]
        return choices.action[drawn]


class _BeliefPlayer(Player):
    """A strategy that acts on its belief over some models, which need not be the true ones.

    Args:
        believed: Those models, in mixed-observability form, like `truth`.
        truth: The true models.
        work: Roughly how many multiplications one decision takes.
        name: What messages call the strategy.
    """

    def __init__(self, believed: TabularProblem, truth: TabularProblem, work: float, name: str) -> None:
        self.name = name
        self.affordable_steps = _AFFORDABLE_WORK / max(work, 1)
        self.batch_size = max(
            int(min(_WORK_IN_A_BATCH / max(work, 1), _MOST_BELIEF_CELLS / believed.width)), 1
        )
        self._believed = believed
        self._believed_edge = edges_among(truth, believed)
        self._beliefs: Floats = np.empty((0, believed.width))  # [episode, hidden]

    def _updated_beliefs(self, sight: Sight) -> Floats:
        """Take in the last step, and return the running episodes' beliefs."""
        edges = self._believed_edge[sight.edges]
        beliefs = learn_from(self._believed.dynamics, self._beliefs[sight.episodes], edges)
        self._beliefs[sight.episodes] = beliefs
        return beliefs


class PassivePlayer(_BeliefPlayer):
    """Passive adaptive management, as `PassiveAgent` plays it."""

    def __init__(self, believed: TabularProblem, truth: TabularProblem, name: str) -> None:
        self._rule = PassiveRule(believed)
        super().__init__(believed, truth, self._rule.work, name)

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        self._beliefs = np.tile(self._believed.prior, (len(models), 1))

    @override
    def act(self, sight: Sight) -> Ints:
        steps_left = self._believed.horizon - sight.step
        return self._rule.actions(self._updated_beliefs(sight), sight.states, steps_left)


class LookaheadPlayer(_BeliefPlayer):
    """A plan of `Lookahead`."""

    def __init__(self, policy: BeliefPolicy, truth: TabularProblem, name: str) -> None:
        believed = policy.believed.problem
        # A decision may look down every edge of the state, for each action that could follow.
        products = (believed.width + believed.dynamics.state_widths().mean()) * believed.n_actions
        super().__init__(believed, truth, _LOOKAHEAD_OVERHEAD * products, name)
        self._policy = policy

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        policy = self._policy
        self._members = rng.choice(len(policy.weights), len(models), p=policy.weights / policy.weights.sum())
        self._beliefs = np.empty((len(models), self._believed.width))
        for member, prior in enumerate(policy.beliefs):
            plays = self._members == member
            self._beliefs[plays] = first_beliefs(self._believed, prior, sight.states[plays])

    @override
    def act(self, sight: Sight) -> Ints:
        beliefs = self._updated_beliefs(sight)
        members = self._members[sight.episodes]
        actions = np.empty(len(members), np.int64)
        for member in np.unique(members).tolist():
            plays = members == member
            actions[plays] = self._policy.member_actions(
                member, beliefs[plays], sight.states[plays], sight.step
            )
        return actions
