"""A plan's likeliest first steps, as a tree that alternates what is seen and what is done."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import generator
from ramcp_gym.policies.plan import Plan
from ramcp_gym.policies.policy import Policy
from ramcp_gym.problem.bayes import compiled_forward

_LEAST_SHOWN = 0.005


class Branch(NamedTuple):
    kind: str  # "state", "observation" or "action"
    name: str | None  # None for all the others together
    chance: float  # given the branch above, under the prior
    below: Sequence["Branch"] = ()
    note: str = ""
    ends: bool = False


def first_steps(plan: Plan, depth: int, width: int, only_running: bool = False) -> list[Branch]:
    """Return the likeliest starts, each with `depth` decisions below it and `width` branches at a fork.

    With `only_running`, starts that are terminal are left out, and the others' chances sum to 1.
    """
    problem: Any = plan.problem
    if problem.tables is None:  # its next states cannot be listed
        start = problem.starts(1, generator(0, "a start"))[0]
        chances = plan.policy.action_probabilities(start)
        choices = [Branch("action", problem.action_names[a], chances[a]) for a in np.flatnonzero(chances)]
        return [Branch("state", problem.name_of(start), 1.0, choices, ", for one" * callable(problem.start))]
    seen = problem.seen
    states = seen.running_starts() if only_running else np.flatnonzero(seen.start)
    if not len(states):
        return []
    arrivals = [seen.first_seen(state) for state in states.tolist()]
    joint = seen.start[states, None] * seen.lift(seen.prior, states)
    if only_running:
        joint /= joint.sum()
    return _states(plan.policy, None, arrivals, joint, depth, width)


def _states(
    policy: Policy, step: tuple[int, int] | None, states: list[Any], joint: Floats, depth: int, width: int
) -> list[Branch]:
    """The likeliest of `states`, given `joint[state, latent]`, after the state and action `step`."""
    problem, chances = policy.problem, joint.sum(axis=1)
    kind = "state" if getattr(problem, "source", problem).sensor is None else "observation"
    (shown, rest), branches = _likeliest(chances, width, kind), []
    for place in shown:
        state = states[place]
        paid = f", reward {state.signal[1]:g}" if problem.observe_rewards and step else ""
        there = policy if step is None else policy.after(*step, state)
        ends = problem.is_terminal(state) or there.steps == 0
        below = [] if ends else _actions(there, state, joint[place] / chances[place], depth, width)
        branches.append(Branch(kind, problem.name_of(state), chances[place], below, paid, ends))
    return branches + rest


def _actions(policy: Policy, state: int, posterior: Floats, depth: int, width: int) -> list[Branch]:
    problem, probabilities = policy.problem, policy.action_probabilities(state)
    (shown, rest), branches = _likeliest(probabilities, width, "action"), []
    for action in shown:
        edges, below = problem.dynamics.edges(state, action), []
        if depth > 1:
            states = [problem.dynamics.arrival(edge) for edge in range(edges.start, edges.stop)]
            joint = np.empty((len(states), len(posterior)))
            for edge, out in enumerate(joint, edges.start):
                compiled_forward(problem.dynamics, edge, posterior, out)
            below = _states(policy, (state, action), states, joint, depth - 1, width)
        branches.append(Branch("action", problem.action_names[action], probabilities[action], below))
    return branches + rest


def _likeliest(chances: Floats, width: int, kind: str) -> tuple[list[int], list[Branch]]:
    """The places to show, and a branch for the others if they add up to anything."""
    order = np.argsort(-chances, kind="stable").tolist()
    shown = order[:1] + [place for place in order[1:width] if chances[place] >= _LEAST_SHOWN]
    left = 1 - chances[shown].sum()
    return shown, [Branch(kind, None, left)] if left >= _LEAST_SHOWN else []
