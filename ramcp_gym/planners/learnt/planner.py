"""The stages of planning on a simulator, which share one budget of seconds, of simulated steps, or of both.

1. Explore, and find the dimensions that matter (`learner`).
2. Try the policies that need no values, and learn the values in rounds (`rounds`).
3. Pick the best policy for the objective (`selection`).
4. If actions are continuous, let predictive control challenge that policy (`challenge`).
5. Score the winner on episodes that played no part in any of that. Predictive control is too slow to be
   played twice, so it keeps the score of its challenge.

The method as a whole is this project's own. It proves nothing: the plan's values are estimates, and it has no
upper bound.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ramcp_gym._utils.arrays import Floats, frozen
from ramcp_gym._utils.random import generator, new_seed
from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.challenge import PredictiveChallenge
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.rounds import FIRST_ROUND_SHARE, learn
from ramcp_gym.planners.learnt.selection import PolicySelection, known_model_optima
from ramcp_gym.planners.learnt.trials import PolicyTrial
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Z_95, Plan
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.engine import Engine
from ramcp_gym.simulators.generative_model import UserFunction
from ramcp_gym.simulators.problem import GenerativeProblem

_EXPLORATION_SHARE = 0.07  # of the time for stages 1 to 3

# Where the stages end, as shares of the budget. The last leaves a margin, since batches can overrun.
_CHALLENGE_END = 0.95
_SCORING_END = 0.97

# Stages 1 to 3 work as if the budget were only this share of itself, where the later ones need more time.
_SHARE_IF_RANDOM = 0.7  # A narrow margin takes a thousand episodes or so.
_SHARE_BEFORE_CHALLENGE = 0.8
_SHARE_BEFORE_CHALLENGE_WITHOUT_VALUES = 0.2

# With continuous actions, values are learnt for the listed ones. That pays only if those cover the box, and
# if the states can be covered too, which takes few dimensions or quick steps.
_MOST_ACTION_DIMENSIONS_FOR_VALUES = 2
_MOST_DIMENSIONS_FOR_VALUES = 6

_MOST_EPISODES_TO_EVALUATE = 4_000  # when the plan's policy is evaluated again later

# Nominal costs, which size the stages under a budget of steps in place of measured ones.
_SECONDS_PER_VECTORIZED_STEP = 1e-6
_SECONDS_PER_LOOPED_STEP = 2e-5


def plan_on_simulator(
    problem: GenerativeProblem,
    risk: RiskMetric,
    seed: int | None,
    seconds: float | None,
    iterations: int | None,
    pure: bool,
    value: UserFunction | None,
    rollout: UserFunction | None,
) -> Plan:
    """Plan until `seconds` have passed or `iterations` steps are simulated, whichever comes first.

    Args:
        problem: The simulator.
        risk: The risk metric.
        seed: Repeats the plan, if there is no limit in `seconds`.
        seconds: The time limit, or None.
        iterations: The limit on simulated steps, or None.
        pure: Whether the plan must be one rule, and not a mixture of several.
        value: The user's `value(theta, state, steps_left)`, which makes one more candidate.
        rollout: The user's `rollout(state, rng)`, which does too.
    """
    # A metric that does not fit fails here, before the work. Regret gets its baseline later.
    rough_objective = Objective.without_optima(problem, risk)
    nominal_seconds = _SECONDS_PER_VECTORIZED_STEP if problem.system.vectorized else _SECONDS_PER_LOOPED_STEP
    clock = Clock(seconds, iterations, nominal_seconds)
    # A second process shares the steps out by their timing, so a repeatable plan does without.
    worker_seconds = 0.0 if clock.is_repeatable else clock.limit

    with Engine(problem.system, problem.thetas, worker_seconds, clock.count) as engine:
        rng = generator(seed, "learnt values")
        counted_problem = replace(problem, engine=engine)

        learns_values = _are_values_worth_learning(problem)
        budget = _share_for_selection(problem, learns_values) * clock.limit

        exploration_clock = clock.part(_EXPLORATION_SHARE * budget - clock.elapsed)
        learner = ValueLearner(counted_problem, exploration_clock, FIRST_ROUND_SHARE * budget, rng)

        arena = Arena(counted_problem, learner.model_groups, clock, budget, rng)
        selection = PolicySelection(learner, arena, learn(learner, arena, rough_objective, learns_values))
        objective = Objective(risk, problem.prior, problem.model_names, selection.optima)
        best = selection.choose(objective, pure, value, rollout)

        scoring = _successful_challenge(best, learner, arena, objective, rough_objective)
        if scoring is None:
            # The winner's own episodes flatter it, so it is scored on new ones. Those lean on the models that
            # count most in the objective.
            best_values, _ = best.estimate()
            scoring = arena.trial_of_policy(best.policy, objective.worst_belief(best_values), new_seed(rng))
            scoring.run(_SCORING_END * clock.limit - clock.elapsed, least_passes=2)
        else:  # The baseline of regret must be the better rule's too.
            optima = partial(known_model_optima, scoring, arena)
            objective = Objective(risk, problem.prior, problem.model_names, optima)

    plan = _plan_of(scoring, problem, objective, arena.returns_seen, repr(risk), clock.stop_reason)
    return replace(plan, trace={"transitions": np.array([engine.transitions]), **plan.trace})


def _are_values_worth_learning(problem: GenerativeProblem) -> bool:
    box = problem.system.action_box
    if box is None:
        return True
    can_cover_states = problem.dimensions <= _MOST_DIMENSIONS_FOR_VALUES or problem.system.vectorized
    return can_cover_states and box.size <= _MOST_ACTION_DIMENSIONS_FOR_VALUES


def _share_for_selection(problem: GenerativeProblem, learns_values: bool) -> float:
    """Return the share of the budget by which stages 1 to 3 size themselves."""
    if not problem.has_continuous_actions:
        return _SHARE_IF_RANDOM if problem.system.is_random else 1.0
    return _SHARE_BEFORE_CHALLENGE if learns_values else _SHARE_BEFORE_CHALLENGE_WITHOUT_VALUES


def _successful_challenge(
    champion: PolicyTrial,
    learner: ValueLearner,
    arena: Arena,
    objective: Objective,
    rough_objective: Objective,
) -> PolicyTrial | None:
    """Return the trial of predictive control, if actions are continuous and it beats the champion."""
    box = arena.problem.system.action_box
    if box is None:
        return None
    seconds = _CHALLENGE_END * arena.clock.limit - arena.clock.elapsed
    is_regret = np.any(objective.baseline != rough_objective.baseline)
    if is_regret:
        seconds /= 2  # The rest is for the new baseline of regret.
    challenge = PredictiveChallenge(learner, arena, box, arena.clock.part(seconds))
    winner = challenge.winner(champion, rough_objective)
    return None if winner is champion else winner


def _plan_of(
    scoring: PolicyTrial,
    problem: GenerativeProblem,
    objective: Objective,
    returns_seen: list[Floats],
    risk_name: str,
    stopped: str,
) -> Plan:
    """Return the plan of the policy that was scored. `returns_seen` are those of the other policies."""
    is_cut_short = scoring.most_steps < math.inf
    values, errors = scoring.estimate()
    unseen = _room_for_unseen_outcomes(scoring, values, [] if is_cut_short else returns_seen)
    n_episodes = len(scoring.returns)
    policy = replace(
        scoring.policy,
        problem=problem,
        believed=problem,
        episodes=min(n_episodes, _MOST_EPISODES_TO_EVALUATE),
    )
    return Plan(
        problem=problem,
        model_values=frozen(values),
        value=objective.value(values),
        upper_bound=math.inf,
        adversarial_belief=frozen(objective.worst_belief(values)),
        trace={"episodes": np.array([n_episodes])},
        risk_name=risk_name,
        stopped=stopped,
        policy=policy,
        standard_errors=frozen(np.hypot(errors, unseen.min(axis=0) / Z_95)),  # `unseen` is a 95% margin.
        planner_name=policy.members[int(policy.weights.argmax())].rule.name,
        steps_valued=int(scoring.most_steps) if is_cut_short else None,
        unseen=unseen,
    )


def _room_for_unseen_outcomes(scoring: PolicyTrial, values: Floats, returns_seen: list[Floats]) -> Floats:
    """Return `Plan.unseen`, `[2, model]`: how far a missed outcome could move a value, and its size.

    One time in twenty, n episodes miss an outcome whose probability is 3 / n. Its size is taken to be the
    range of the returns of all the policies that were tried.
    """
    all_returns = np.concatenate([scoring.returns, *returns_seen])
    size = max(np.ptp(all_returns), 1e-12 * np.abs(values).max(), 1e-100)
    if scoring.is_exact:  # Nothing was missed, but the values must still show as estimates.
        size *= 1e-12
    return np.array([3 * size / scoring.episodes_by_model, np.full(len(values), size)])
