"""All the planning and analysis behind the page, within one time limit.

The page makes claims that compare its plans, such as that none beats another at that other's objective.
Short searches need not bear those out. So every plan goes into one pool, and each objective in the end takes
the best plan in the pool, whichever it was made for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym.analysis.first_actions import FirstActions, first_actions
from ramcp_gym.analysis.frontier import Frontier, frontier
from ramcp_gym.analysis.held_out import in_terms_of, values_on
from ramcp_gym.analysis.information import (
    ValueOfInformation,
    information_from_plans,
    known_model_range,
    never_learning,
)
from ramcp_gym.analysis.planning import plan_or_stop
from ramcp_gym.analysis.policy_map import PolicyMap
from ramcp_gym.page.belief_map import agreeing_with, belief_map
from ramcp_gym.page.outlook import Outlook, outlook
from ramcp_gym.planners import Auto
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.interface import DecisionProblem
from ramcp_gym.risk import CVaR, Expectation, KLBall, Regret, RiskMetric, TVBall, WorstCase
from ramcp_gym.search.clock import Clock
from ramcp_gym.strategies.results import Totals

AVERAGE = "the average"  # The page's name for the risk-neutral objective.

_PLANNING_SHARE = 0.9  # of the time limit; the rest is for drawing
_LEAST_SECONDS = 0.05  # A search gets this much even when the time is up, so that it returns some plan.

# The time is divided into parts. A plan that is only for comparison gets one, and these get more because the
# reader acts on them.
_MAIN_PLAN_PARTS = 4  # for the randomised plan, and again for the deterministic one
_FIRST_ACTIONS_PARTS = 3
_NEVER_LEARNING_PARTS = 1
_MAP_PARTS = 4
_OUTLOOK_PARTS = 4
_SPARE_PARTS = 1  # It is never handed out, which leaves room for the last search to overrun.
_N_PROGRESS_STAGES = 7

_KL_RADII = (0.0, 0.1, 0.25, 0.5, 1.0)  # of the frontier
_TV_RADIUS_SCALE = 0.5  # A total variation of 1 is the worst case already, so its radii stop halfway.

# More fresh models give narrower intervals, but their tables take memory: a number for each edge and model.
_MAX_FRESH_MODELS = 200
_MAX_FRESH_CELLS = 20_000_000

_TIE = 1e-9  # Values that differ by this share of their scale count as equal.


@dataclass(frozen=True)
class Study:
    """Everything that was planned for one page. That of a simulator has only the first six attributes.

    Attributes:
        objective: The user's risk metric, applied to the problem.
        plan: The recommended plan, which is the best found with a deterministic policy.
        randomised: The best plan found of all, whose policy may be randomised.
        by_attitude: A plan for each of some standard attitudes to risk, under the page's name for it.
        outlook: What to expect under the recommended plan, and what it is set against.
        seconds: The time that the planning took.
        first_actions: The best plan after each first action, unless the episode is over at its start.
        frontier: The best that any plan can do as the prior shifts.
        never_learning: The best plan found that does not adapt to what it observes.
        information: What learning while acting, and knowing the model, are worth.
        known_model_range: `[2, model]`. The least and the most that could be earned by knowing each model.
        map: The best first action by state and belief, if the problem has such a map.
        other_models: A problem with held-out or fresh models, if there are any.
        values_on_others: For `plan` and for `never_learning`, the return on each of those other models and
            its standard error.
    """

    objective: Objective
    plan: Plan
    randomised: Plan
    by_attitude: dict[str, Plan]
    outlook: Outlook
    seconds: float
    first_actions: FirstActions | None = None
    frontier: Frontier | None = None
    never_learning: Plan | None = None
    information: ValueOfInformation | None = None
    known_model_range: Floats | None = None
    map: PolicyMap | None = None
    other_models: TabularProblem | None = None
    values_on_others: tuple[tuple[Floats, Floats], ...] = ()

    @property
    def model_weights(self) -> Floats:
        """The belief under which the recommended plan has its score, as `[model]`."""
        return _model_weights(self.plan, self.objective, self.randomised.adversarial_belief)

    @property
    def recommended_action(self) -> int | None:
        """The recommended plan's first action on tables, or None if it has no one action for all starts."""
        starts = self.plan.problem.seen.running_starts().tolist()
        actions = {int(self.plan.policy.action_probabilities(start).argmax()) for start in starts}
        return actions.pop() if len(actions) == 1 else None


def study(
    problem: DecisionProblem,
    risk: RiskMetric,
    test: TabularProblem | None,
    given: Mapping[str, Totals],
    time_limit: float,
    seed: int,
) -> Study:
    """Do all the planning for a page, in `time_limit` seconds.

    `test` has held-out models, and `given` the totals of the user's own strategies.
    """
    clock = Clock(_PLANNING_SHARE * time_limit)
    if isinstance(problem, TabularProblem):
        return _study_tables(problem, risk, test, given, clock, seed)
    return _study_simulator(problem, risk, given, clock, seed)


class _PlanPool:
    """A planner that gives each search its part of the time that is left, and keeps every plan.

    It is for one problem, and plans only once for each risk metric. Time that one search does not use goes
    to the later ones.
    """

    def __init__(self, clock: Clock, n_parts: float) -> None:
        self._clock = clock
        self._parts_left = n_parts
        self._plans: dict[str, Plan] = {}

    def take_seconds(self, parts: float) -> float:
        """Return the time for a piece of work that has this many parts, and count those as spent."""
        seconds = max(self._clock.left * parts / max(self._parts_left, parts), _LEAST_SECONDS)
        self._parts_left -= parts
        return seconds

    def add(self, name: str, plan: Plan) -> None:
        """Add a plan that was made in some other way."""
        self._plans[name] = plan

    def plan(self, problem: Any, risk: RiskMetric, seed: int | None = None, parts: float = 1) -> Plan:
        """Return a plan from `Auto`, for a problem of either kind. It makes the pool a `Planner`."""
        name = "neutral" if risk.is_neutral() else repr(risk)
        seconds = self.take_seconds(parts)
        if name not in self._plans:
            self._plans[name] = plan_or_stop(Auto(seconds), problem, risk, seed)
        return replace(self._plans[name], risk_name=repr(risk))

    def main_plans(self, problem: Any, risk: RiskMetric, seed: int) -> tuple[Plan, Plan]:
        """Return a plan that may be randomised, and a deterministic one. They may be the same."""
        randomised = self.plan(problem, risk, seed, _MAIN_PLAN_PARTS)
        seconds = self.take_seconds(_MAIN_PLAN_PARTS)
        if not randomised.policy.draws:
            return randomised, randomised
        deterministic = plan_or_stop(Auto(seconds, deterministic=True), problem, risk, seed)
        self.add("deterministic", deterministic)
        return randomised, deterministic

    def best_for(self, objective: Objective, intended: Plan, may_randomise: bool = True) -> Plan:
        """Return the best plan for an objective, under the name and bound of the one `intended` for it."""
        eligible = [plan for plan in self._plans.values() if may_randomise or not plan.policy.draws]
        candidates = [intended, *eligible]
        values = [objective.value(plan.model_values) for plan in candidates]
        if max(values) <= values[0] + objective.tolerance(_TIE, abs(values[0])):
            return intended
        best = candidates[int(np.argmax(values))]
        return replace(
            best,
            value=max(values),
            upper_bound=max(intended.upper_bound, *values),
            risk_name=intended.risk_name,
            adversarial_belief=objective.worst_belief(best.model_values),
        )


def _study_tables(
    problem: TabularProblem,
    risk: RiskMetric,
    test: TabularProblem | None,
    given: Mapping[str, Totals],
    clock: Clock,
    seed: int,
) -> Study:
    """Make every plan and analysis of the page, the most important first."""
    objective = Objective.of(problem, risk)
    other_models = None if test is None else in_terms_of(problem, test)
    radii = _frontier_radii(risk)
    attitudes = _standard_attitudes(problem, objective)
    n_comparison_plans = len(attitudes) + len(set(radii))
    n_analysis_parts = (
        _FIRST_ACTIONS_PARTS + _NEVER_LEARNING_PARTS + _OUTLOOK_PARTS + _MAP_PARTS + _SPARE_PARTS
    )
    pool = _PlanPool(clock, 2 * _MAIN_PLAN_PARTS + n_comparison_plans + n_analysis_parts)

    with progress_bar("report", total=_N_PROGRESS_STAGES) as bar:
        randomised, plan = pool.main_plans(problem, risk, seed)
        bar.update()

        intended = {name: pool.plan(problem, metric, seed) for name, metric in attitudes.items()}
        bar.update()

        divergence = "tv" if isinstance(risk, TVBall) else "kl"
        shift_frontier = frontier(problem, radii, divergence, planner=pool, seed=seed)
        bar.update()

        planner_per_action = Auto(pool.take_seconds(_FIRST_ACTIONS_PARTS) / problem.n_actions)
        by_first_action = None
        if len(problem.seen.running_starts()):
            by_first_action = first_actions(problem, risk, planner=planner_per_action, seed=seed)
        bar.update()

        unadaptive = never_learning(problem, risk, pool.take_seconds(_NEVER_LEARNING_PARTS))
        unadaptive = replace(unadaptive, planner_name="RMCP")
        pool.add("never learning", unadaptive)

        # The pool is complete, so each objective can take its best.
        randomised = pool.best_for(objective, randomised)
        plan = pool.best_for(objective, plan, may_randomise=False)
        by_attitude = {
            name: pool.best_for(Objective.of(problem, metric), intended[name])
            for name, metric in attitudes.items()
        }

        if other_models is None and problem.drawn_from is not None:
            other_models = _fresh_models(problem, seed)
        values_on_others: tuple[tuple[Floats, Floats], ...] = ()
        if other_models is not None:
            values_on_others = (values_on(plan, other_models), values_on(unadaptive, other_models))
        bar.update()

        prospects = outlook(plan, risk, objective, given, pool.take_seconds(_OUTLOOK_PARTS), seed)
        bar.update()

        weights = _model_weights(plan, objective, randomised.adversarial_belief)
        chart = belief_map(problem, risk, weights, pool.take_seconds(_MAP_PARTS), seed)
        if chart is not None and by_first_action is not None:
            chart = agreeing_with(chart, plan, by_first_action)
        bar.update()

    information = information_from_plans(randomised, unadaptive, risk)
    optima = known_model_range(problem)
    return Study(
        objective,
        plan,
        randomised,
        by_attitude,
        prospects,
        seconds=clock.elapsed,
        first_actions=by_first_action,
        frontier=shift_frontier,
        never_learning=unadaptive,
        information=information,
        known_model_range=optima,
        map=chart,
        other_models=other_models,
        values_on_others=values_on_others,
    )


def _study_simulator(
    problem: Any, risk: RiskMetric, given: Mapping[str, Totals], clock: Clock, seed: int
) -> Study:
    """Make the plans that need no tables: the two main ones, and one for the average."""
    if isinstance(risk, Regret):
        raise ValueError(
            "a report of regret needs each model's optimum, and so tables: discretize the simulator"
        )
    objective = Objective.without_optima(problem, risk)
    pool = _PlanPool(clock, 3 * _MAIN_PLAN_PARTS + _OUTLOOK_PARTS)
    if objective.is_neutral:  # One plan serves as all three, and gets the time of all.
        randomised = plan = risk_neutral = pool.plan(problem, risk, seed, 3 * _MAIN_PLAN_PARTS)
    else:
        randomised, plan = pool.main_plans(problem, risk, seed)
        risk_neutral = pool.plan(problem, Expectation(), seed, _MAIN_PLAN_PARTS)
    prospects = outlook(plan, risk, objective, given, pool.take_seconds(_OUTLOOK_PARTS), seed)
    return Study(objective, plan, randomised, {AVERAGE: risk_neutral}, prospects, clock.elapsed)


def _frontier_radii(risk: RiskMetric) -> Floats:
    """Return the radii of the frontier. If the user's metric is a ball, they reach and include its radius."""
    radii = np.array(_KL_RADII)
    if isinstance(risk, TVBall):
        radii *= _TV_RADIUS_SCALE
    if isinstance(risk, KLBall | TVBall):
        stretch = max(1, risk.radius / radii[-1])
        return np.append(radii * stretch, risk.radius)
    return radii


def _standard_attitudes(problem: TabularProblem, objective: Objective) -> dict[str, RiskMetric]:
    """Return the risk metrics that the page compares the user's with, under the page's names for them."""
    # `WorstCase` ignores models with a prior of 0. If the user's metric counts those, so must this one.
    counts_same_models = (objective.support == (problem.prior > 0)).all()
    return {
        AVERAGE: Expectation(),
        "the worst half": CVaR(0.5),
        "the worst fifth": CVaR(0.2),
        "the worst model": WorstCase() if counts_same_models else TVBall(1),
    }


def _fresh_models(problem: TabularProblem, seed: int) -> TabularProblem:
    """Return the problem with new models from its continuous prior, as many as can be afforded."""
    n_edges = max(len(problem.moves.next_state), 1)
    n_models = int(np.clip(_MAX_FRESH_CELLS // n_edges, 2, _MAX_FRESH_MODELS))  # An interval needs two.
    if problem.grid is not None:
        n_models = min(n_models, problem.n_models)  # Each new model's table must be sampled from a simulator.
    return problem.redraw(n_models, seed)


def _model_weights(plan: Plan, objective: Objective, equilibrium: Floats) -> Floats:
    """Return a belief that is worst for `plan`, as `[model]`.

    Where the plan's returns tie there are many. The adversary's belief at the `equilibrium` of the game is
    then the most telling, if it is one of them.
    """
    gains = plan.model_values - objective.baseline
    worst = objective.worst_belief(plan.model_values)
    is_as_bad = equilibrium @ gains <= worst @ gains + objective.tolerance(_TIE, np.abs(gains).max())
    return equilibrium if is_as_bad else worst
