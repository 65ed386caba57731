"""From the options --strategies and --strategy to the strategies that they name."""

from argparse import Namespace
from pathlib import Path

import ramcp_gym as rg
from ramcp_gym.cli import options
from ramcp_gym.cli.sources import LoadedProblem
from ramcp_gym.io.formats.plan_file import is_plan_file
from ramcp_gym.io.tables.strategies import read_strategies
from ramcp_gym.problem import Names
from ramcp_gym.strategies.preparation import Strategy

PLAN = "plan"
PASSIVE = "passive"

_MOST_DEFAULT_ACTIONS = 8  # More constant actions would bury the rest of a comparison.


def from_table(args: Namespace, loaded: LoadedProblem) -> dict[str, Strategy]:
    """Return the strategies in the file of --strategies, if it is given."""
    if args.strategies is None:
        return {}
    return dict(read_strategies(loaded.problem, args.strategies, args.encoding))


def to_compare(args: Namespace, loaded: LoadedProblem) -> dict[str, Strategy]:
    """Return the table's strategies and those of --strategy, with a saved plan that is PROBLEM."""
    table = from_table(args, loaded)
    names = list(args.strategy)
    if loaded.saved_plan is not None:
        names.insert(0, PLAN)
    if not table and not args.strategy:
        names = [PLAN, *_usual_rivals(loaded)]
    return _named(list(dict.fromkeys(names)), table, args, loaded) | table


def to_forecast(args: Namespace, loaded: LoadedProblem) -> Strategy:
    """Return the one strategy to forecast: that of --strategy, the table's only one, or else the plan."""
    table = from_table(args, loaded)
    names = args.strategy or list(table) or [PLAN]
    if len(names) > 1:
        raise ValueError(f"a forecast is for one strategy; pick one of {', '.join(names)} with --strategy")
    (strategy,) = _named(names, table, args, loaded).values()
    return strategy


def _usual_rivals(loaded: LoadedProblem) -> list[str]:
    """Return passive management, where there is such a thing, and the actions that are allowed everywhere."""
    problem = loaded.problem
    if problem.tables is None:
        is_masked = problem.system.allowed is not None
        rivals = []
        actions = [] if is_masked else list(problem.action_names)
    else:
        playable = problem.moves.playable()
        is_always_allowed = playable[playable.any(axis=1)].all(axis=0)
        rivals = [PASSIVE] if problem.sensor is None and problem.n_models > 1 else []
        actions = [
            name
            for name, is_allowed in zip(problem.action_names, is_always_allowed, strict=True)
            if is_allowed
        ]
    if len(actions) > _MOST_DEFAULT_ACTIONS:
        actions = []
    return [*rivals, *(f"always {name}" for name in actions)]


def _named(
    names: list[str], table: dict[str, Strategy], args: Namespace, loaded: LoadedProblem
) -> dict[str, Strategy]:
    """Return the strategy of each name. Planning comes last, so that a slip in another name shows at once."""
    wants_plan = PLAN in names and PLAN not in table
    if not wants_plan and options.wants_planner(args):
        raise ValueError(f"the planner's options have no effect without --strategy {PLAN}")
    others = {
        name: _strategy_named(name, table, loaded) for name in names if not (wants_plan and name == PLAN)
    }
    return {name: others[name] if name in others else _plan(args, loaded) for name in names}


def _strategy_named(name: str, table: dict[str, Strategy], loaded: LoadedProblem) -> Strategy:
    """Return a column of the table, passive management, a constant action, or a saved plan, in that order."""
    problem = loaded.problem
    if name in table:
        return table[name]
    if name == PASSIVE:
        return rg.PassiveAgent(problem)
    for action in (name, name.removeprefix("always ")):
        if action in problem.action_names:
            index = problem.action_names.index(action)
            return problem.action_value(index) if problem.has_continuous_actions else action
    if is_plan_file(Path(name)):
        return rg.load_plan(name)
    known = Names([PLAN, PASSIVE, *table, *problem.action_names], "strategy")
    raise ValueError(f"--strategy: {name!r} is neither the file of a saved plan, nor one of {known.sample()}")


def _plan(args: Namespace, loaded: LoadedProblem) -> rg.Plan:
    """Return the saved plan that is PROBLEM, unless the planner's options ask for a new one."""
    if loaded.saved_plan is not None and not options.wants_planner(args):
        return loaded.saved_plan
    planner = options.planner_for_one_plan(loaded.problem, args)
    return planner.plan(loaded.problem, options.risk_for(args, loaded.saved_plan), args.seed)
