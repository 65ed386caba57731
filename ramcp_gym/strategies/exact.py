"""The exact totals and the exact course of a finite-state controller.

Both come from the occupancy of `occupancy.py`, step by step. Over an infinite horizon, the totals come from
the discounted occupancy d, which solves d = start + discount * (d after one step).
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints, sums_by
from ramcp_gym._utils.fixed_point import settle
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.tolerances import ROUNDING
from ramcp_gym.strategies.amounts import StepAmounts
from ramcp_gym.strategies.belief_tree import expected_beliefs
from ramcp_gym.strategies.controllers import FiniteStateController, NodeChoices
from ramcp_gym.strategies.occupancy import Fanout, Occupancy, running_states
from ramcp_gym.strategies.results import Course, Effort, StepMeans, Totals

# Over an infinite horizon, a rule that may change with the step is followed until the discount leaves this.
_NEGLIGIBLE_TAIL = 1e-12


class _Moment(NamedTuple):
    """Where an episode may be after some steps."""

    step: int
    ending: Occupancy  # It has just ended here, by a terminal state or by the horizon.
    running: Occupancy
    choices: NodeChoices | None  # of the running entries; None after the last step that is asked for


def exact_totals(controller: FiniteStateController, effort: Effort) -> Totals:
    """Return the expected discounted sums of the reward and of each outcome."""
    problem = controller.problem
    amounts = StepAmounts(problem)
    if problem.endless and controller.is_stationary:
        moments: Iterator[_Moment] = iter([_discounted_occupancy(controller, effort)])
    else:
        steps = problem.horizon
        if problem.endless:
            steps = math.ceil(math.log(_NEGLIGIBLE_TAIL) / math.log(max(problem.discount, _NEGLIGIBLE_TAIL)))
        moments = _moments(controller, int(steps), effort)

    totals = np.zeros((amounts.count, problem.n_models))
    for moment in moments:
        weight = problem.discount**moment.step
        totals[0] += weight * _final_rewards(controller, moment.ending)
        totals += weight * _earned(controller, amounts, moment)
    return Totals(totals, np.zeros(totals.shape))


def exact_course(controller: FiniteStateController, steps: int, effort: Effort) -> Course:
    """Return what is expected at each of the first `steps`."""
    with controller.recording() as recorded:
        means = _step_means(recorded, steps, effort)
    no_errors = StepMeans._make(np.broadcast_to(0.0, array.shape) for array in means)
    return Course(means, no_errors, partial(expected_beliefs, recorded, steps, effort._replace(clock=None)))


def _step_means(controller: FiniteStateController, steps: int, effort: Effort) -> StepMeans:
    """Return the states, the actions and the amounts of each step."""
    problem = controller.problem
    n_models = problem.n_models
    amounts = StepAmounts(problem)
    means = StepMeans(
        states=np.zeros((n_models, steps + 1, problem.n_states)),
        actions=np.zeros((n_models, steps, problem.n_actions)),
        amounts=np.zeros((amounts.count, n_models, steps)),
    )
    ended = np.zeros((n_models, problem.n_states))
    for moment in _moments(controller, steps, effort):
        step = moment.step
        ended += _state_shares(controller, amounts, moment.ending)
        means.states[:, step] = ended + _state_shares(controller, amounts, moment.running)
        # As in the environment, the final reward comes with the last step, discounted by one more.
        final_discount = problem.discount if step else 1.0
        means.amounts[0, :, max(step - 1, 0)] += final_discount * _final_rewards(controller, moment.ending)
        if moment.choices is not None:
            owner, action, probability, _ = moment.choices
            by_choice = probability[:, None] * _by_first_model(moment.running.weights, n_models)[owner]
            means.actions[:, step] = sums_by(action, by_choice, problem.n_actions).T
            means.amounts[:, :, step] += _earned(controller, amounts, moment)
    means.states[:, step + 1 :] = ended[:, None]  # There are such steps only if every episode has ended.
    return means


def _moments(controller: FiniteStateController, steps: int, effort: Effort) -> Iterator[_Moment]:
    """Yield the moments from the start up to `steps`, or until every episode has ended."""
    form = controller.problem.seen
    is_running = running_states(form)
    occupancy = Occupancy.at_start(controller)
    for step in progress_bar(controller.name, iterable=range(steps + 1), unit="step"):
        effort.check_time()
        goes_on = is_running[occupancy.states] & (step < form.horizon)
        ending = occupancy.where(~goes_on)
        running = occupancy.where(goes_on)
        if step == steps or not goes_on.any():
            yield _Moment(step, ending, running, None)
            return
        fanout = Fanout.of(controller, running, step)
        yield _Moment(step, ending, running, fanout.choices)
        occupancy = fanout.after(form.dynamics, running.weights)


def _discounted_occupancy(controller: FiniteStateController, effort: Effort) -> _Moment:
    """Return all the moments of an infinite horizon, discounted and summed, as one moment at step 0."""
    form = controller.problem.seen
    start = Occupancy.at_start(controller)
    nodes, states = _reachable(controller, start, effort)
    weights = np.zeros((len(nodes), *start.weights.shape[1:]))
    np.add.at(weights, nodes.searchsorted(start.nodes), start.weights)
    at_start = weights.copy()
    everywhere = Occupancy(nodes, states, weights)
    goes_on = running_states(form)[states]
    fanout = Fanout.of(controller, everywhere.where(goes_on), 0)
    # A link to a node that cannot be reached carries nothing, so it may go anywhere.
    target = np.minimum(nodes.searchsorted(fanout.child), len(nodes) - 1)

    def sweep() -> float:
        effort.check_time()
        after = at_start + form.discount * fanout.carry(form.dynamics, weights[goes_on], target, len(nodes))
        change = np.abs(after - weights).max()
        weights[...] = after
        return float(change)

    settle(sweep, weights, ROUNDING / 100, form.discount)
    return _Moment(0, everywhere.where(~goes_on), everywhere.where(goes_on), fanout.choices)


def _reachable(controller: FiniteStateController, start: Occupancy, effort: Effort) -> tuple[Ints, Ints]:
    """Return the nodes that some model can reach, in rising order, and their states.

    This is a breadth-first search over pairs of a node and a hidden state. The edges alone would not do: a
    path whose steps each need another model cannot be taken.
    """
    form = controller.problem.seen
    is_running = running_states(form)
    is_reached = np.zeros((controller.n_nodes, form.width), bool)
    state_of_node = np.zeros(controller.n_nodes, np.int64)
    frontier = start
    step = 0
    while len(frontier.nodes):
        effort.check_time()
        is_new = frontier.weights.any(axis=1) & ~is_reached[frontier.nodes]  # [entry, hidden]
        is_reached[frontier.nodes] |= is_new
        state_of_node[frontier.nodes] = frontier.states
        running = frontier._replace(weights=is_new[:, None].astype(float)).where(is_running[frontier.states])
        running = running.possible()
        frontier = Fanout.of(controller, running, step).after(form.dynamics, running.weights)
        step += 1
    nodes = np.flatnonzero(is_reached.any(axis=1))
    return nodes, state_of_node[nodes]


def _by_first_model(weights: Floats, n_models: int) -> Floats:
    """Return `weights[..., origin, hidden]` summed to `[..., first model]`.

    A hidden state is a model and a hidden part of the state, with the part running fastest. Take 2 models and
    3 parts. If the models stay, the weights are `[1, 6]`, and the first three are the first model's. If they
    switch, the weights are `[2, 6]`, and the first six are. Either way each model has a run of equal length.
    """
    *leading, n_origins, n_hidden = weights.shape
    return weights.reshape(*leading, n_models, n_origins * n_hidden // n_models).sum(axis=-1)


def _earned(controller: FiniteStateController, amounts: StepAmounts, moment: _Moment) -> Floats:
    """Return `[amount, model]`, what the step from this moment is expected to earn."""
    n_models = controller.problem.n_models
    earned = np.zeros((amounts.count, n_models))
    if moment.choices is None:
        return earned
    owner, action, probability, _ = moment.choices
    flows = probability[:, None, None] * moment.running.weights[owner]  # [choice, origin, hidden]
    for amount in range(amounts.count):
        by_choice = amounts.by_hidden_state(amount, moment.running.states[owner], action)
        earned[amount] = _by_first_model(np.einsum("coh,ch->oh", flows, by_choice), n_models)
    return earned


def _final_rewards(controller: FiniteStateController, ending: Occupancy) -> Floats:
    """Return `[model]`, the expected final reward of the episodes that end in these entries."""
    form = controller.problem.seen
    by_hidden_state = np.einsum("eoh,he->oh", ending.weights, form.final_rewards[:, ending.states])
    return _by_first_model(by_hidden_state, form.n_models)


def _state_shares(controller: FiniteStateController, amounts: StepAmounts, occupancy: Occupancy) -> Floats:
    """Return `[model, user's state]`, the probability of each in these entries."""
    problem = controller.problem
    stated = amounts.stated_states(occupancy.states)  # [entry, hidden part]
    n_entries, n_origins, _ = occupancy.weights.shape
    # With several origins, the third axis is over the present model. With one, it has a single entry.
    by_part = occupancy.weights.reshape(n_entries, problem.n_models, n_origins, stated.shape[1]).sum(axis=2)
    by_state = by_part.swapaxes(1, 2).reshape(stated.size, problem.n_models)
    return sums_by(stated.ravel(), by_state, problem.n_states).T
