"""Passive adaptive management: act as is best for the belief-averaged model.

With the belief b, that model has the transitions and the rewards

    P[s, a, s'] = sum over m of b[m] * P_m[s, a, s']        r[s, a] = sum over m of b[m] * r_m[s, a].

It is solved as if the belief would never change, so no action is taken for what it would teach. See Williams
(2011), "Passive and active adaptive management: approaches and an example".

Only one action is wanted, so value iteration stops as soon as that is certain. If a sweep changes the values
by amounts that span d, then n more sweeps change any difference between two values by at most
d * (discount + ... + discount**n); see Puterman (1994), "Markov Decision Processes", section 6.6.
"""

from typing import NamedTuple

import numpy as np

from ramcp_gym._compile.kernels import kernel, subkernel, subroutine
from ramcp_gym._utils.arrays import Floats, Ints, wide
from ramcp_gym._utils.tolerances import OPTIMAL, tolerance
from ramcp_gym.policies.known_model import known_model_values
from ramcp_gym.problem import Dynamics, TabularProblem
from ramcp_gym.problem.bayes import copy, dot

_TYPICAL_SWEEPS = 20  # until the action is certain; it serves only to estimate the work
_PARTIAL_SWEEPS = 8  # between two full ones, over an infinite horizon


class _AveragedModel(NamedTuple):
    """The belief-averaged model and its values. The arrays are filled anew for each belief."""

    probability: Floats  # [edge]
    reward: Floats  # [row]
    values: Floats  # [state]
    new_values: Floats  # [state]
    actions: Ints  # [state] the best ones, at the last full sweep


class PassiveRule:
    """Finds the passive action for any belief.

    Args:
        problem: A problem in mixed-observability form, whose hidden states are just its models.

    Attributes:
        work: Roughly how many multiplications one decision takes.
    """

    def __init__(self, problem: TabularProblem) -> None:
        self._dynamics = problem.dynamics
        # Over an infinite horizon any first values will do, and the models' own optima are near the answer.
        first_values = known_model_values(problem)[1] if problem.endless else problem.final_rewards.T
        self._first_values = np.array(first_values, order="C")  # [state, model]
        self._tolerance = float(tolerance(OPTIMAL, problem.spread, problem.spread))
        sweeps = 1 if self._dynamics.by_step else min(problem.horizon, _TYPICAL_SWEEPS)
        self.work = len(self._dynamics.next_state) * (problem.width + 2 * sweeps)

    def actions(self, beliefs: Floats, states: Ints, steps_left: float) -> Ints:
        """Return `[case]`, the action for each of `beliefs[case, model]` in each of `states[case]`."""
        dynamics = self._dynamics
        n_states = len(self._first_values)
        sizes = (len(dynamics.next_state), len(dynamics.mean_reward), n_states, n_states)
        model = _AveragedModel._make([*map(np.empty, sizes), np.empty(n_states, np.int64)])
        actions = np.array(states, np.int64)
        beliefs = np.array(beliefs, order="C")
        _decide(dynamics, self._first_values, beliefs, float(steps_left), self._tolerance, model, actions)
        return actions

    def __deepcopy__(self, memo: object) -> "PassiveRule":
        return self  # It is immutable, so the copies of an agent can share it.


@kernel
def _decide(
    dynamics: Dynamics,
    first_values: Floats,
    beliefs: Floats,
    steps_left: float,
    precision: float,
    model: _AveragedModel,
    cases: Ints,
) -> None:
    """Replace each case's state in `cases` by its action."""
    for case in range(len(cases)):
        belief = beliefs[case]
        for edge in range(len(model.probability)):
            model.probability[edge] = dot(belief, dynamics.probability[edge])
        for row in range(len(model.reward)):
            model.reward[row] = dot(belief, dynamics.mean_reward[row])
        for state in range(len(model.values)):
            model.values[state] = dot(belief, first_values[state])

        state = cases[case]
        if dynamics.by_step:  # Every edge leads to a later state, so one pass from the end is exact.
            for later_state in range(len(model.values) - 1, state, -1):
                model.values[later_state] = _best_action(dynamics, model, later_state)[1]
        else:
            _sweep_until_certain(dynamics, model, state, steps_left - 1, precision)
        cases[case] = _best_action(dynamics, model, state)[0]


@subkernel
def _sweep_until_certain(
    dynamics: Dynamics, model: _AveragedModel, state: int, sweeps_left: float, precision: float
) -> None:
    """Run value iteration, until the sweeps that are left could not change the best action in `state`."""
    discount = dynamics.discount
    while sweeps_left > 0:
        least_change = np.inf
        greatest_change = -np.inf
        for other in range(len(model.values)):
            model.actions[other], model.new_values[other], _ = _best_action(dynamics, model, other)
            change = model.new_values[other] - model.values[other]
            least_change = min(least_change, change)
            greatest_change = max(greatest_change, change)
        copy(model.new_values, model.values)
        sweeps_left -= 1

        span = greatest_change - least_change
        reach = sweeps_left if discount == 1 else min(sweeps_left, discount / (1 - discount))
        _, best, runner_up = _best_action(dynamics, model, state)
        is_only_rounding = span <= 1e-14 * abs(best)
        if span * reach <= max(best - runner_up, precision) or is_only_rounding:
            return
        if sweeps_left == np.inf:
            _follow_best_actions(dynamics, model)


@subkernel
def _follow_best_actions(dynamics: Dynamics, model: _AveragedModel) -> None:
    """Make some sweeps that try only the last best actions, which is modified policy iteration."""
    for _ in range(_PARTIAL_SWEEPS):
        for state in range(len(model.values)):
            row = state * dynamics.n_actions + model.actions[state]
            if dynamics.row_start[row] < dynamics.row_start[row + 1]:
                model.new_values[state] = _action_value(dynamics, model, row)
        copy(model.new_values, model.values)


@subkernel
def _action_value(dynamics: Dynamics, model: _AveragedModel, row: int) -> float:
    # Unsigned indices spare Numba's test for a negative one.
    later = 0.0
    for edge in range(np.uint64(dynamics.row_start[row]), np.uint64(dynamics.row_start[row + 1])):
        later += model.probability[edge] * model.values[np.uint64(dynamics.next_state[edge])]
    return model.reward[row] + dynamics.discount * later


@subroutine
def _best_action(dynamics: Dynamics, model: _AveragedModel, state: int) -> tuple[int, float, float]:
    """Return the best action in a state, its value, and that of the next best. A terminal state keeps its."""
    best_action = wide(0)
    best = -np.inf
    runner_up = -np.inf
    for action in range(dynamics.n_actions):
        row = state * dynamics.n_actions + action
        if dynamics.row_start[row] == dynamics.row_start[row + 1]:
            continue
        value = _action_value(dynamics, model, row)
        runner_up = max(runner_up, min(value, best))
        if value > best:
            best_action = action
            best = value
    if best == -np.inf:
        best = model.values[state]
    return best_action, best, runner_up
