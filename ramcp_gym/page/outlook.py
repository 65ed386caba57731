"""What the page says will happen under the recommended plan, and what that plan is set against.

All of it runs against a clock. A part that cannot be finished in its share of the time is left out, and the
page says so.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.agents import PassiveAgent
from ramcp_gym.analysis.action_table import ActionTable, table_of_tables
from ramcp_gym.analysis.comparison import Comparison, named_strategies
from ramcp_gym.analysis.forecast import default_steps, forecast_of
from ramcp_gym.analysis.forecast_summary import ForecastSummary
from ramcp_gym.analysis.simulator_table import MAPPED_DIMENSIONS, table_of_policy
from ramcp_gym.page.belief_map import MAX_MAPPED_STATES
from ramcp_gym.policies.backups import TooLargeError
from ramcp_gym.policies.known_model import known_model_returns, stage_regrets
from ramcp_gym.policies.markov import evaluate_markov
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import DecisionProblem, TabularProblem
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.policy import SimulatorPolicy
from ramcp_gym.strategies.preparation import Strategy, prepare
from ramcp_gym.strategies.results import Effort, Totals
from ramcp_gym.strategies.rules import ForbiddenActionError

RECOMMENDED = "the recommended plan"
PASSIVE = "passive management"

_MOST_STEPS = 100  # of the forecast
_MOST_STATES_IN_TABLE = 3_000  # More would take too long to solve, and no one would read them.
_N_OPTIMAL_POLICIES = 12
_SCREENING_EPISODES = 18  # on each model, to pick a simulator's best constant action

# The shares of the time, in the order of the work. Each part gets at least so many seconds.
_FORECAST_SHARE = 0.25
_CONSTANT_SHARE = 0.2
_PASSIVE_SHARE = 0.25
_TABLE_SHARE = 0.3
_LEAST_SECONDS = 0.3


@dataclass(frozen=True)
class Outlook:
    """The forecast and the comparison of one page.

    Attributes:
        forecast: The course of the recommended plan, or None if there was no time for it.
        comparison: That plan first, and then the strategies that it is set against.
        alternatives: `[strategy, model]`, the returns of the plan and of the others that one might choose
            if one knew a parameter.
        left_out: What there was no time for, in the page's words.
        action_table: The first action in every state, if the policy map does not show them all.
    """

    forecast: ForecastSummary | None
    comparison: Comparison
    alternatives: Floats
    left_out: list[str]
    action_table: ActionTable | None


def totals_of_given(problem: DecisionProblem, strategies: object, seed: int) -> dict[str, Totals]:
    """Return the totals of the user's own strategies. They come before the planning, so that a slip shows."""
    by_name = {} if strategies is None else named_strategies(problem, strategies)
    prepared = {
        name: prepare(problem, strategy, f"strategy {name!r}", seed) for name, strategy in by_name.items()
    }
    return {name: strategy.totals(Effort(seed)) for name, strategy in prepared.items()}


def outlook(
    plan: Plan, risk: RiskMetric, objective: Objective, given: Mapping[str, Totals], seconds: float, seed: int
) -> Outlook:
    """Return the outlook for the recommended plan, beside the `given` strategies, in about `seconds`."""
    problem = plan.problem
    left_out = []

    def effort(share: float) -> Effort:
        return Effort(seed, clock=Clock(max(share * seconds, _LEAST_SECONDS)))

    forecast = None
    try:
        steps = min(default_steps(problem), _MOST_STEPS)
        prepared = prepare(problem, plan, RECOMMENDED, seed)
        forecast = forecast_of(problem, prepared, steps, effort(_FORECAST_SHARE)).summary()
        forecast = _in_costs(forecast) if problem.in_costs else forecast
    except (TimeoutError, TooLargeError):
        left_out.append("the forecast")

    totals = {RECOMMENDED: _totals_of_plan(plan, effort(_FORECAST_SHARE))}
    constants: dict[str, Totals] = {}
    try:
        constants = _constant_actions(problem, objective, effort(_CONSTANT_SHARE))
    except TimeoutError:
        left_out.append("the best constant action")
    if constants:
        best = next(iter(constants))
        totals[f"always {best}"] = constants[best]
    if isinstance(problem, TabularProblem) and problem.sensor is None and problem.n_models > 1:
        try:
            totals[PASSIVE] = prepare(problem, PassiveAgent(problem), PASSIVE, seed).totals(
                effort(_PASSIVE_SHARE)
            )
        except TimeoutError:
            left_out.append(PASSIVE)
    for name, of_strategy in given.items():
        totals[f"{name} (as given)" if name in totals else name] = of_strategy

    alternatives = [total.means[0] for total in (totals[RECOMMENDED], *given.values(), *constants.values())]
    if problem.parameters and isinstance(problem, TabularProblem) and problem.seen.entry is None:
        alternatives += _returns_of_optimal_policies(plan)
    table = _action_table(plan, risk, Clock(max(_TABLE_SHARE * seconds, _LEAST_SECONDS)), seed)
    return Outlook(
        forecast, Comparison.of(problem, totals, risk, seed), np.array(alternatives), left_out, table
    )


def _in_costs(forecast: ForecastSummary) -> ForecastSummary:
    """Return a forecast whose rewards are shown as the costs that they stand for."""
    quantities = [
        quantity._replace(label="cost", values=0 - quantity.values) if quantity.kind == "reward" else quantity
        for quantity in forecast.quantities
    ]
    return replace(forecast, quantities=quantities)


def _totals_of_plan(plan: Plan, effort: Effort) -> Totals:
    """Return the plan's totals. Its returns are its own, so that the whole page agrees on them."""
    problem = plan.problem
    means, errors = np.full((2, 1 + len(problem.outcome_names), problem.n_models), np.nan)
    if problem.outcome_names:
        with suppress(TimeoutError):  # The outcomes then stay unknown.
            means, errors, _ = prepare(problem, plan, RECOMMENDED, effort.seed).totals(effort)
    means[0] = plan.model_values
    errors[0] = plan.standard_errors
    return Totals(means, errors)


def _constant_actions(problem: DecisionProblem, objective: Objective, effort: Effort) -> dict[str, Totals]:
    """Return the totals of each action that is allowed wherever it leads, by its name, the best first."""
    clock = effort.clock
    assert clock is not None

    def totals_of(action: int, effort: Effort) -> Totals:
        strategy: Strategy = (
            problem.action_value(action) if problem.has_continuous_actions else problem.action_names[action]
        )
        return prepare(problem, strategy, "a constant action", effort.seed).totals(effort)

    def ranked(effort_for_one: Callable[[], Effort]) -> dict[int, Totals]:
        by_action = {}
        for action in range(problem.n_actions):
            with suppress(ForbiddenActionError):
                by_action[action] = totals_of(action, effort_for_one())
        return dict(sorted(by_action.items(), key=lambda item: -objective.value(item[1].means[0])))

    if problem.tables is not None:
        best_first = ranked(lambda: effort)
    else:
        # Sampled actions are first screened, in half the time. The winner is then scored on other episodes,
        # since those on which it won would flatter it.
        seconds = clock.limit / (2 * problem.n_actions)
        best_first = ranked(lambda: Effort(effort.seed + 1, _SCREENING_EPISODES, clock.part(seconds)))
        for action in list(best_first):
            try:
                best_first[action] = totals_of(action, effort)
                break
            except ForbiddenActionError:  # More episodes have found a state that forbids it.
                del best_first[action]
    return {problem.action_names.spoken(action): totals for action, totals in best_first.items()}


def _returns_of_optimal_policies(plan: Plan) -> list[Floats]:
    """Return, on every model, the returns of a few models' own best policies.

    Those models are spread evenly, from the one that the plan suits best to the one that it suits least.
    """
    form = plan.problem.seen
    by_shortfall = np.argsort(known_model_returns(form) - plan.model_values)
    models = np.unique(by_shortfall[np.linspace(0, form.n_models - 1, _N_OPTIMAL_POLICIES).astype(int)])
    actions = np.full((len(models), form.stages + 1, form.n_states), -1, np.int32)
    running = form.dynamics.state_widths() > 0
    for stage in range(1, form.stages + 1):
        actions[:, stage, running] = stage_regrets(form, stage)[..., models][running].argmin(axis=1).T
    return [form.at_start(evaluate_markov(form, table.copy()).values[-1]) for table in actions]


def _action_table(plan: Plan, risk: RiskMetric, clock: Clock, seed: int) -> ActionTable | None:
    """Return the action in every state at the prior, unless the map has them all or they are too many."""
    problem = plan.problem
    if isinstance(plan.policy, SimulatorPolicy):
        is_drawn = problem.dimensions in MAPPED_DIMENSIONS
        return table_of_policy(plan.policy, problem.prior, None, clock, seed) if is_drawn else None
    n_running = problem.n_states - len(problem.terminal)
    map_has_all = n_running <= MAX_MAPPED_STATES and problem.n_models > 1
    # Where the state is hidden, each start may need tables of its own.
    if map_has_all or not 0 < n_running <= _MOST_STATES_IN_TABLE or problem.sensor is not None:
        return None
    with suppress(TooLargeError):
        return table_of_tables(problem, risk, problem.prior, None, clock, seed)
    return None
