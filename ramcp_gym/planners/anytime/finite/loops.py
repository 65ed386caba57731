"""Policy iteration for an infinite horizon: closing the pool's policies into loops.

A backup puts one step in front of older policies, so a gain that should recur for ever is earned once. Here
the policies of some beliefs are copied, and the copies are linked to one another (after Hansen, UAI 1998).
The originals stay, so a copy that turns out worse costs nothing.
"""

import numpy as np

from ramcp_gym._compile.kernels import kernel
from ramcp_gym._utils.arrays import Floats, Ints, ranges, wide
from ramcp_gym._utils.fixed_point import settle
from ramcp_gym._utils.tolerances import ROUNDING
from ramcp_gym.planners.anytime.finite.store import Pool, Store, enlist_stationary, take_places
from ramcp_gym.planners.anytime.finite.trials import Walk, best_policy, link_children
from ramcp_gym.planners.anytime.regrets import Regrets
from ramcp_gym.policies.graph import MARKOV, row_spans
from ramcp_gym.policies.markov import MarkovPolicy
from ramcp_gym.problem import Dynamics, Problem
from ramcp_gym.problem.bayes import backward, copy

STEPS_LEFT = 2  # Any number above 1 stands for the one stage of a stationary problem.


def add_stationary_policy(problem: Problem, regrets: Regrets, store: Store, policy: MarkovPolicy) -> None:
    """Put a stationary policy in the pool, as one more way of going on for ever besides the Markov policy.

    It is left out if it is nowhere better than that, or if the pool is short of room.
    """
    dynamics, pool = problem.dynamics, store.pool
    regret = np.maximum(regrets.ceiling[1] - policy.values[1], 0)
    states = np.flatnonzero(dynamics.state_widths())
    if not (regret < regrets.markov[1]).any():
        return
    nodes = take_places(store, len(states), leaving=len(pool.free) * 3 // 4)
    if nodes is None:
        return
    node_in = np.full(problem.n_states, MARKOV)
    node_in[states] = nodes
    actions = policy.actions[1, states]
    first_edges, widths = row_spans(dynamics, states, actions)
    links = np.full((len(states), pool.link.shape[1]), MARKOV)
    in_row = np.arange(links.shape[1]) < widths[:, None]
    links[in_row] = node_in[dynamics.next_state[ranges(first_edges, widths)]]
    pool.action[nodes] = actions
    pool.link[nodes] = links
    pool.regret[nodes] = regret[states]
    enlist_stationary(store, states, nodes)


def close_loops(
    problem: Problem, regrets: Regrets, store: Store, walk: Walk, states: Ints, beliefs: Floats, stop: Ints
) -> None:
    """Add looping copies of the policies that are best for `beliefs[point, latent]` in their `states`."""
    pool = store.pool
    best = np.empty(len(states), np.int64)
    links = np.full((len(states), pool.link.shape[1]), MARKOV, np.int32)
    _choose_links(problem.dynamics, regrets, store, walk, states, beliefs, best, links, stop)
    if stop[0]:
        return
    originals, points = np.unique(best, return_index=True)
    originals, points = originals[originals != MARKOV], points[originals != MARKOV]
    copies = take_places(store, len(originals), leaving=0)
    if copies is None or not len(copies):
        return

    # The last entry is that of MARKOV, which is -1.
    stand_in = np.append(np.arange(len(pool.free), dtype=np.int32), MARKOV)
    stand_in[originals] = copies
    pool.action[copies] = pool.action[originals]
    pool.link[copies] = stand_in[links[points]]
    pool.regret[copies] = pool.regret[originals]
    if not _evaluated(problem, regrets, pool, states[points], copies, stop):
        return  # Nothing links to the copies, so they are collected as garbage.
    gains = ((pool.regret[originals] - pool.regret[copies]) * beliefs[points]).sum(axis=1)
    enlist_stationary(store, states[points][gains > 0], copies[gains > 0])


def _evaluated(problem: Problem, regrets: Regrets, pool: Pool, states: Ints, nodes: Ints, stop: Ints) -> bool:
    """Give `nodes` their exact regrets. Return False if `stop[0]` was set first."""
    values = pool.regret[nodes]
    place = np.full(len(pool.free), -1, np.int32)
    place[nodes] = np.arange(len(nodes))
    arrays = (problem.dynamics, regrets, pool, states, nodes, place, values, np.empty(problem.width))
    precision = ROUNDING * (np.abs(regrets.ceiling[1]).max() + values.max())
    settle(lambda: _sweep_nodes(*arrays), values, precision, problem.discount, lambda: not stop[0])
    pool.regret[nodes] = values
    return not stop[0]


@kernel
def _choose_links(
    dynamics: Dynamics,
    regrets: Regrets,
    store: Store,
    walk: Walk,
    states: Ints,
    beliefs: Floats,
    best: Ints,
    links: Ints,
    stop: Ints,
) -> None:
    """Write each point's `best` policy, and the `links` that are now best after that policy's action."""
    steps = wide(STEPS_LEFT)
    for point in range(len(states)):
        if stop[0]:
            return
        state = states[point]
        copy(beliefs[point], walk.probe.belief)
        best[point] = best_policy(regrets, store, walk.probe, steps, state)[0]
        if best[point] != MARKOV:
            action = wide(store.pool.action[best[point]])
            walk.state[steps] = state
            link_children(dynamics, regrets, store, walk, steps, action, beliefs[point])
            row = state * dynamics.n_actions + action
            for edge in range(dynamics.row_start[row + 1] - dynamics.row_start[row]):
                links[point, edge] = walk.child_policy[action, edge]


@kernel
def _sweep_nodes(
    dynamics: Dynamics,
    regrets: Regrets,
    pool: Pool,
    states: Ints,
    nodes: Ints,
    place: Ints,
    values: Floats,
    fresh: Floats,
) -> float:
    """Back up the regrets `values[place[node]]` of `nodes` in place, and return the greatest change."""
    change = 0.0
    for own in range(len(nodes)):
        node, state = nodes[own], states[own]
        row = state * dynamics.n_actions + pool.action[node]
        copy(regrets.step[1, state, pool.action[node]], fresh)
        for edge in range(dynamics.row_start[row], dynamics.row_start[row + 1]):
            child = pool.link[node, edge - dynamics.row_start[row]]
            if child == MARKOV:
                later = regrets.markov[1, dynamics.next_state[edge]]
            elif place[child] < 0:
                later = pool.regret[child]
            else:
                later = values[place[child]]
            backward(dynamics, edge, later, dynamics.discount, fresh)
        for latent in range(len(fresh)):
            change = max(change, abs(fresh[latent] - values[own, latent]))
            values[own, latent] = fresh[latent]
    return change
