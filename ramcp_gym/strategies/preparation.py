"""Telling what kind of strategy a user has given, and making it ready to be followed on a problem."""

import copy
from dataclasses import dataclass
from typing import Any

from ramcp_gym._utils.random import generator, new_seed
from ramcp_gym.agents import PassiveAgent, RAMCPAgent
from ramcp_gym.envs.hidden_model import problem_of
from ramcp_gym.evaluation.episodes import Agent, as_agent, is_agent
from ramcp_gym.evaluation.matching import AgentEnvMatch, match_models
from ramcp_gym.policies.belief_policy import BeliefPolicy
from ramcp_gym.policies.graph import GraphPolicy
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import DecisionProblem, TabularProblem
from ramcp_gym.problem.mixed.conversion import alike
from ramcp_gym.problem.mixed.form import MixedObservabilityForm
from ramcp_gym.problem.reordering import in_order_of
from ramcp_gym.simulators.policy import SimulatorPolicy
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.strategies.controllers import FiniteStateController, GraphController, RuleController
from ramcp_gym.strategies.exact import exact_course, exact_totals
from ramcp_gym.strategies.players import AgentPlayer, ControllerPlayer, LookaheadPlayer, PassivePlayer, Player
from ramcp_gym.strategies.results import Course, Effort, Totals
from ramcp_gym.strategies.rules import ChoiceReader, TabularRule, function_of_table
from ramcp_gym.strategies.sampled import sampled_course, sampled_totals
from ramcp_gym.strategies.simulator_players import (
    ConstantPlayer,
    FunctionPlayer,
    GridPlayer,
    SimulatorPlanPlayer,
)
from ramcp_gym.strategies.worlds import SimulatorWorld, TableWorld, World

# A `Plan`; an agent; one action; a mapping or an array from states to actions; or `rule(state, step)`.
Strategy = Any


@dataclass(frozen=True)
class PreparedStrategy:
    """A strategy on one problem.

    Attributes:
        world: The true models. Their states and actions may have been put in the order of a plan's.
        player: Plays the strategy in sampled episodes.
        controller: Follows it exactly, if that can be done.
    """

    world: World
    player: Player
    controller: FiniteStateController | None = None

    def totals(self, effort: Effort) -> Totals:
        """Return the expected discounted sums of the reward and of each outcome."""
        if self.controller is not None:
            return exact_totals(self.controller, effort)
        return sampled_totals(self.world, self.player, effort)

    def course(self, steps: int, effort: Effort) -> Course:
        """Return what is expected at each of the first `steps`."""
        if self.controller is not None:
            return exact_course(self.controller, steps, effort)
        return sampled_course(self.world, self.player, steps, effort)


def whole_problem(given: object) -> DecisionProblem:
    """Return a problem, or an environment's, as the user stated it."""
    problem = problem_of(given)
    if isinstance(problem, MixedObservabilityForm):
        problem = problem.stated
    if isinstance(problem, MixedObservabilityForm):
        raise ValueError("problem is the rest of an agent's episode; pass agent.problem")
    return problem


def prepare(problem: DecisionProblem, strategy: Strategy, name: str, seed: int) -> PreparedStrategy:
    """Return the strategy on the problem, or refuse it. Messages call it `name`."""
    if isinstance(strategy, type):
        raise ValueError(f"{name} is the class {strategy.__name__}; pass an object of it")
    if isinstance(strategy, Plan) or is_agent(strategy):
        return _prepare_plan_or_agent(problem, strategy, name, seed)
    if isinstance(problem, TabularProblem):
        return _with_controller(RuleController(problem, TabularRule(problem, strategy, name), name))

    assert isinstance(problem, GenerativeProblem)
    world = SimulatorWorld(problem)
    action = None if callable(strategy) else ChoiceReader(problem, name).one_action(strategy)
    if action is not None:
        return PreparedStrategy(world, ConstantPlayer(action, name))
    rule = strategy if callable(strategy) else function_of_table(strategy, name)
    return PreparedStrategy(world, FunctionPlayer(problem, rule, name))


def _with_controller(controller: FiniteStateController) -> PreparedStrategy:
    return PreparedStrategy(TableWorld(controller.problem), ControllerPlayer(controller), controller)


def _prepare_plan_or_agent(problem: DecisionProblem, strategy: Any, name: str, seed: int) -> PreparedStrategy:
    """Return the quickest form that there is.

    A plan with a graph is followed exactly. Other plans, and a `PassiveAgent`, are played many episodes at a
    time. Whatever is left is played as an agent, one episode after another.
    """
    agent, fit = _matched_agent(problem, strategy, name)
    world: World
    if isinstance(problem, TabularProblem):
        prepared = _on_tables(problem, strategy, name)
        if prepared is not None:
            return prepared
        world = TableWorld(problem)
    else:
        assert isinstance(problem, GenerativeProblem)
        world = SimulatorWorld(problem)
        player = _player_on_simulator(problem, _first_plan_of(strategy, seed), name)
        if player is not None:
            return PreparedStrategy(world, player)
    return PreparedStrategy(world, AgentPlayer(agent, fit, world, name))


def _matched_agent(problem: DecisionProblem, strategy: Any, name: str) -> tuple[Agent, AgentEnvMatch]:
    """Return a plan or an agent as an agent, and how it fits the problem; or say why it does not."""
    if isinstance(getattr(strategy, "problem", None), MixedObservabilityForm):
        raise ValueError(f"{name} is for the rest of an agent's episode; pass the agent, or its first plan")
    try:
        agent = as_agent(strategy)
        return agent, match_models(agent, problem)
    except ValueError as error:
        reason = str(error).removeprefix("env: ").replace("the environment", "the problem")
        reason = reason.replace("its horizon is", "the problem's horizon is").replace(
            "the agent", "the strategy"
        )
        raise ValueError(f"{name} does not fit the problem: {reason}") from None


def _on_tables(truth: TabularProblem, strategy: Any, name: str) -> PreparedStrategy | None:
    """Return a plan or a `PassiveAgent` on true models that show and hide what its own do, or else None."""
    policy = strategy.policy if isinstance(strategy, Plan) else None
    if not isinstance(policy, GraphPolicy | BeliefPolicy) and type(strategy) is not PassiveAgent:
        return None
    believed = strategy.problem
    try:
        truth = in_order_of(believed, truth, name, ("the problem", "the strategy"))
        alike(truth.seen, believed.seen)
    except ValueError:  # The two differ in what they show, so an edge of one is not an edge of the other.
        return None
    if isinstance(policy, GraphPolicy):
        return _with_controller(GraphController(truth, policy, name))
    if isinstance(policy, BeliefPolicy):
        return PreparedStrategy(TableWorld(truth), LookaheadPlayer(policy, truth.seen, name))
    return PreparedStrategy(TableWorld(truth), PassivePlayer(believed.seen, truth.seen, name))


def _first_plan_of(strategy: Any, seed: int) -> Any:
    """Return the plan of an agent that does nothing but follow one, and any other strategy as it is."""
    if type(strategy) is not RAMCPAgent or not strategy.keeps_first_plan:
        return strategy
    agent = copy.deepcopy(strategy)
    agent.reset(seed=new_seed(generator(seed, "first plan")))
    return agent.plan


def _player_on_simulator(truth: GenerativeProblem, strategy: Any, name: str) -> Player | None:
    """Return the player of a plan for a simulator, or of a strategy for its grid; or None for any other."""
    if isinstance(strategy, Plan) and isinstance(strategy.policy, SimulatorPolicy):
        return SimulatorPlanPlayer(strategy.policy, name)
    believed = getattr(strategy, "problem", None)
    if not isinstance(believed, TabularProblem):
        return None
    on_grid = _on_tables(believed, strategy, name)
    return None if on_grid is None else GridPlayer(on_grid.player, believed, truth)
