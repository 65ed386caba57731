"""A plan's likeliest first steps, as a tree that alternates what is seen and what is done."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import generator
from ramcp_gym.policies.plan import Plan
from ramcp_gym.policies.policy import Policy
from ramcp_gym.problem.bayes import compiled_forward
from ramcp_gym.problem.mixed.form import MixedObservabilityForm

_LEAST_SHOWN = 0.005  # A lower probability would print as 0%.

_Arrival = Any  # A state's index. In a mixed-observability form it also has what was seen, as its `signal`.


class Branch(NamedTuple):
    """One thing that is seen or done, with what may follow it."""

    kind: str  # "state", "observation" or "action"
    name: str | None  # None for all the others together
    probability: float  # given the branch above, under the prior
    below: Sequence["Branch"] = ()
    note: str = ""  # to follow the name
    ends: bool = False  # whether the episode is over there


def first_steps(plan: Plan, depth: int, width: int, only_running: bool = False) -> list[Branch]:
    """Return the likeliest starts, each with `depth` decisions below it and `width` branches at a fork.

    With `only_running`, starts that are terminal are left out, and the others' probabilities sum to 1.
    """
    if plan.problem.tables is None:
        return [_first_step_on_simulator(plan)]
    form = plan.problem.seen
    starts = form.running_starts() if only_running else np.flatnonzero(form.start)
    if not len(starts):
        return []
    arrivals = [form.first_seen(state) for state in starts.tolist()]
    joint = form.start[starts, None] * form.lift(form.prior, starts)
    if only_running:
        joint /= joint.sum()
    return _state_branches(plan.policy, None, arrivals, joint, depth, width)


def _first_step_on_simulator(plan: Plan) -> Branch:
    """Return one start and its actions. A simulator's next states cannot be listed."""
    problem = plan.problem
    start = problem.starts(1, generator(0, "a start"))[0]
    actions = [
        Branch("action", problem.name_of_action(action), probability)
        for action, probability in zip(*plan.policy.action_distribution(start), strict=True)
        if probability
    ]
    note = ", for one" if callable(problem.start) else ""
    return Branch("state", problem.name_of(start), 1.0, actions, note)


def _state_branches(
    policy: Policy,
    step: tuple[int, int] | None,
    states: list[_Arrival],
    joint: Floats,
    depth: int,
    width: int,
) -> list[Branch]:
    """Return the branches for the likeliest of `states`.

    Args:
        policy: The policy before the step.
        step: The state and the action that lead to `states`, or None at the start.
        states: What may come next.
        joint: `[state, hidden]`, the probability of each together with each hidden state.
        depth: How many more decisions to show.
        width: The most branches at a fork.
    """
    problem = policy.problem
    as_stated = problem.source if isinstance(problem, MixedObservabilityForm) else problem
    kind = "state" if as_stated.sensor is None else "observation"
    probabilities = joint.sum(axis=1)
    shown, others = _likeliest(probabilities, width, kind)
    branches = []
    for index in shown:
        state = states[index]
        later_policy = policy
        note = ""
        if step is not None:
            later_policy = policy.after(*step, state)
            if problem.observe_rewards:
                note = f", reward {state.signal[1]:g}"
        ends = problem.is_terminal(state) or later_policy.steps == 0
        posterior = joint[index] / probabilities[index]
        below = [] if ends else _action_branches(later_policy, state, posterior, depth, width)
        branches.append(Branch(kind, problem.name_of(state), probabilities[index], below, note, ends))
    return branches + others


def _action_branches(policy: Policy, state: int, posterior: Floats, depth: int, width: int) -> list[Branch]:
    """Return the branches for the policy's likeliest actions in `state`, under `posterior[hidden]`."""
    problem = policy.problem
    dynamics = problem.dynamics
    probabilities = policy.action_probabilities(state)
    shown, others = _likeliest(probabilities, width, "action")
    branches = []
    for action in shown:
        below = []
        if depth > 1:
            row = dynamics.edges(state, action)
            edges = range(row.start, row.stop)
            joint = np.empty((len(edges), len(posterior)))
            for index, edge in enumerate(edges):
                compiled_forward(dynamics, edge, posterior, joint[index])
            next_states = [dynamics.arrival(edge) for edge in edges]
            below = _state_branches(policy, (state, action), next_states, joint, depth - 1, width)
        branches.append(Branch("action", problem.action_names[action], probabilities[action], below))
    return branches + others


def _likeliest(probabilities: Floats, width: int, kind: str) -> tuple[list[int], list[Branch]]:
    """Return the indices to show, and one branch for all the others if they add up to anything."""
    likeliest, *runners_up = np.argsort(-probabilities, kind="stable")[:width].tolist()
    shown = [likeliest, *(index for index in runners_up if probabilities[index] >= _LEAST_SHOWN)]
    remainder = 1 - probabilities[shown].sum()
    if remainder >= _LEAST_SHOWN:
        return shown, [Branch(kind, None, remainder)]
    return shown, []
