"""The page's policy map: the best first action, by state and by the belief in one model.

It differs from a plain `policy_map` in three ways. Every cell has one action, it has a column at the prior
itself, and the cell where the episode starts agrees with the recommended plan.
"""

from dataclasses import replace

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.analysis.first_actions import FirstActions
from ramcp_gym.analysis.policy_map import PolicyMap, nearest_states, policy_map, with_commitments
from ramcp_gym.policies.backups import TooLargeError
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import TabularProblem
from ramcp_gym.risk import EmptyEnvelopeError, RiskMetric
from ramcp_gym.search.clock import Clock

MAX_MAPPED_STATES = 8  # Each is a row of the picture, which must stay readable on a phone.

# The number of beliefs, and the share of the time that goes to the first pass over them. A risk-averse map
# takes longer for each cell, and leaves more randomised cells for the second pass to decide.
_NEUTRAL_POINTS = 41
_NEUTRAL_TIME_SHARE = 0.75
_AVERSE_POINTS = 11
_AVERSE_TIME_SHARE = 0.55

_SAME_BELIEF = 1e-9  # Beliefs this close differ only by rounding.
_SAME_VALUE = 1e-9  # So do values whose ratio is this close to 1.


def belief_map(
    problem: TabularProblem, risk: RiskMetric, weights: Floats, seconds: float, seed: int
) -> PolicyMap | None:
    """Map the best action to commit to, over the belief in the model that has the most of `weights[model]`.

    Returns:
        The map, or None if the problem has no such map or is too large for one.
    """
    clock = Clock(seconds)
    states = [problem.state_names[state] for state in nearest_states(problem, MAX_MAPPED_STATES)]
    if problem.n_models < 2 or not states:
        return None
    model = int(weights.argmax())
    is_neutral = Objective.of(problem, risk).is_neutral
    points = _NEUTRAL_POINTS if is_neutral else _AVERSE_POINTS
    time_limit = seconds * (_NEUTRAL_TIME_SHARE if is_neutral else _AVERSE_TIME_SHARE)
    try:
        chart = policy_map(
            problem, risk, model=model, points=points, states=states, time_limit=time_limit, seed=seed
        )
        chart = _with_column(chart, float(problem.prior[model]))
        # The second pass gets some time even if the first overran.
        seconds_left = max(clock.left, seconds / 10)
        return with_commitments(chart, problem, risk, seconds_left, seed)
    except (TooLargeError, EmptyEnvelopeError):
        return None


def agreeing_with(chart: PolicyMap, plan: Plan, first_actions: FirstActions) -> PolicyMap:
    """Give the cell where the episode starts the plan's first action, unless another was found better.

    That cell is the very problem that the plan solves, but its short search may break a tie differently.
    """
    problem = plan.problem
    starts = np.flatnonzero(problem.start)
    start_name = problem.state_names[starts[0]]
    if len(starts) > 1 or start_name not in chart.state_names:
        return chart

    policy_start = int(problem.seen.running_starts()[0])
    action = int(plan.policy.action_probabilities(policy_start).argmax())
    value = max(plan.value, first_actions.values[action])
    best_value = first_actions.values.max()
    if value < best_value and not np.isclose(value, best_value, rtol=_SAME_VALUE, atol=0):
        return chart

    row = chart.state_names.index(start_name)
    column = int(np.abs(chart.beliefs - prior_in(chart, problem)).argmin())
    probabilities = chart.probabilities.copy()
    probabilities[row, column] = 0
    probabilities[row, column, action] = 1
    gaps = chart.gaps.copy()
    gaps[row, column] = max(first_actions.upper_bounds.max() - value, 0)
    return replace(chart, probabilities=probabilities, gaps=gaps)


def prior_in(chart: PolicyMap, problem: TabularProblem) -> float:
    """Return the prior probability of the model that the map is over."""
    return float(problem.prior[problem.model_names.find(chart.model_name, "model")])


def _with_column(chart: PolicyMap, belief: float) -> PolicyMap:
    """Return the map with a column at `belief`.

    In a new column all actions have the same probability, which leaves its cells for `with_commitments` to
    decide.
    """
    is_same = np.abs(chart.beliefs - belief) < _SAME_BELIEF
    if is_same.any():
        return replace(chart, beliefs=np.where(is_same, belief, chart.beliefs))
    column = int(chart.beliefs.searchsorted(belief))
    return replace(
        chart,
        beliefs=np.insert(chart.beliefs, column, belief),
        probabilities=np.insert(chart.probabilities, column, 1 / len(chart.action_names), axis=1),
        gaps=np.insert(chart.gaps, column, 0.0, axis=1),
    )
