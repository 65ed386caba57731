"""Strategies as they choose for a batch of a simulator's episodes."""

from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from ramcp_gym._utils.arrays import Ints, draw
from ramcp_gym._utils.tolerances import ROULETTE
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.interface import HeldAction
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.policy import SimulatorPolicy
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import EpisodeBatch
from ramcp_gym.strategies.controllers import NO_EDGE
from ramcp_gym.strategies.players import Player
from ramcp_gym.strategies.rules import ChoiceReader, RuleFunction
from ramcp_gym.strategies.worlds import Sight

_CALLS_OF_A_RULE = 300_000  # They take a few seconds.
_PLAN_BATCH_SIZE = 500  # A rule may simulate many steps for each decision, which takes memory.


class ConstantPlayer(Player):
    """One action, always taken."""

    def __init__(self, action: HeldAction, name: str) -> None:
        self.name = name
        self._action = np.array([action])

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        pass

    @override
    def act(self, sight: Sight) -> Actions:
        return self._action.repeat(len(sight.episodes), axis=0)


class FunctionPlayer(Player):
    """A user's `rule(state, step)`. It gets one state at a time, even if the simulator is vectorised."""

    affordable_steps = _CALLS_OF_A_RULE

    def __init__(self, problem: GenerativeProblem, rule: RuleFunction, name: str) -> None:
        self.name = name
        self._problem = problem
        self._rule = rule
        self._reader = ChoiceReader(problem, name)

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        self._rng = rng

    @override
    def act(self, sight: Sight) -> Actions:
        problem = self._problem
        states = problem.system.states.to_user_array(sight.states)
        actions = []
        for state in states if problem.system.shape else states.tolist():
            choice = self._reader.call(self._rule, state, sight.step, partial(self._place, state, sight.step))
            is_to_be_drawn = isinstance(choice, np.ndarray) and not problem.has_continuous_actions
            actions.append(draw(self._rng, np.asarray(choice)) if is_to_be_drawn else choice)
        return np.array(actions)

    def _place(self, state: Any, step: int) -> str:
        return f"in state {self._problem.name_of(state)} at step {step}"


class SimulatorPlanPlayer(Player):
    """A plan that `Auto` made for a simulator: a mixture of decision rules, each with its own belief."""

    batch_size = _PLAN_BATCH_SIZE

    def __init__(self, policy: SimulatorPolicy, name: str) -> None:
        self.name = name
        self._policy = policy
        # Its rules differ enormously in speed, and the planner has found how many episodes can be afforded.
        believed = policy.believed
        self.affordable_steps = policy.episodes * steps_that_matter(
            believed.horizon, believed.discount, ROULETTE
        )

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        policy = self._policy
        self._rng = rng
        self._members = rng.choice(len(policy.weights), len(models), p=policy.weights / policy.weights.sum())
        # For each member: the beliefs and the memory of every episode, though it uses only those of its own.
        self._minds = [member.for_episodes(len(models)) for member in policy.members]
        self._last_rows = sight.states.copy()
        box = policy.believed.system.action_box
        self._last_actions = np.zeros(len(models), int) if box is None else np.zeros((len(models), box.size))

    @override
    def act(self, sight: Sight) -> Actions:
        for member in np.unique(self._members[sight.episodes]).tolist():
            self._act_as(member, sight.where(self._members[sight.episodes] == member))
        return self._last_actions[sight.episodes]

    def _act_as(self, member: int, sight: Sight) -> None:
        """Update one member's beliefs in its episodes, and write its actions to `_last_actions`."""
        believed = self._policy.believed
        rule = self._policy.members[member].rule
        episodes = sight.episodes
        all_beliefs, all_memory = self._minds[member]
        beliefs = all_beliefs[episodes]
        if sight.step:
            last_step = (self._last_rows[episodes], self._last_actions[episodes], sight.states)
            beliefs = rule.updated_beliefs(believed, beliefs, *last_step, self._rng)

        memory = all_memory[episodes]
        steps_left = self._policy.steps - sight.step
        actions = rule.choose(EpisodeBatch(believed, beliefs, sight.states, steps_left, memory, self._rng))
        box = believed.system.action_box
        all_beliefs[episodes] = beliefs
        all_memory[episodes] = memory
        self._last_rows[episodes] = sight.states
        self._last_actions[episodes] = actions if box is None else box.points(actions)


class GridPlayer(Player):
    """A strategy for the tables of a simulator's grid, which is shown the cells of the real states.

    Args:
        player: Plays on those tables.
        tables: The problem that `discretize` made.
        truth: The simulator.
    """

    def __init__(self, player: Player, tables: TabularProblem, truth: GenerativeProblem) -> None:
        assert tables.grid is not None
        self.name = player.name
        self.batch_size = player.batch_size
        self.affordable_steps = player.affordable_steps
        self._player = player
        self._tables = tables
        self._grid = tables.grid
        values = map(tables.action_value, range(tables.n_actions))
        self._true_actions = np.array([truth.action_of(value, self.name) for value in values])
        self._edge_keys = tables.dynamics.edge_rows() * tables.n_states + tables.dynamics.next_state  # rising

    @override
    def begin(self, models: Ints, sight: Sight, rng: np.random.Generator) -> None:
        self._last_rows = np.zeros(len(models), np.int64)
        self._player.begin(models, sight._replace(states=self._cells(sight)), rng)

    @override
    def act(self, sight: Sight) -> Actions:
        cells = self._cells(sight)
        edges = sight.edges
        if sight.step:
            keys = self._last_rows[sight.episodes] * self._tables.n_states + cells
            edges = np.minimum(self._edge_keys.searchsorted(keys), len(self._edge_keys) - 1)
            edges[self._edge_keys[edges] != keys] = NO_EDGE  # Sampled tables miss the rarest steps.
        actions = self._player.act(sight._replace(states=cells, edges=edges))
        self._last_rows[sight.episodes] = cells * self._tables.n_actions + actions
        return self._true_actions[actions]

    def _cells(self, sight: Sight) -> Ints:
        return self._grid.cells(sight.states[:, : len(self._grid.edges)])
