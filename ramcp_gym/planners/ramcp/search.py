"""RAMCP's iterations: fictitious play between a growing tree and the adversary.

An iteration simulates every action sequence once under every model, with the adversary's weight w for
that model. Every action at a history gets the same weight, so the tree keeps W(h, a) * Q(h, a), whose
best action is the same, and nothing is ever divided:

    RAMCP-I   score(h, a) = sum over simulations of w * (reward + discount * greedy return)
    RAMCP-F   score(h, a) = sum over simulations of w * reward + discount * sum over children of max score

RAMCP-F passes each change in a child's maximum up to its parent, which equals a sweep of the tree.
"""

from typing import NamedTuple

import numpy as np

from ramcp_gym._arrays import Flags, Floats, Ints, kernel, subkernel, wide
from ramcp_gym.planners.markov import MarkovPolicy
from ramcp_gym.planners.sampling import Sampler, draw_edge, draw_index
from ramcp_gym.planners.tree import ABSENT, Tree, add_node
from ramcp_gym.problem import Dynamics
from ramcp_gym.risk.replies import ReplyRule, reply

TRACE_ROWS = 4096  # rows are 1/128 apart in iterations, so these last for 10**15


class Nodes(NamedTuple):
    """What RAMCP keeps beside the tree."""

    greedy: Ints  # [node] the best action when the iteration began
    iteration: Ints  # [node] when `greedy` was picked
    best_score: Floats  # [node] RAMCP-F: the maximum that the parent's score holds


class Visits(NamedTuple):
    """One model's simulation, level by level: a queue of the histories that it visits."""

    node: Ints
    state: Ints
    parent: Ints  # a visit
    action: Ints  # from the parent
    reward: Floats  # from the parent
    value: Floats  # the return of the greedy actions from here
    on_path: Flags  # whether greedy actions alone lead here


class Game(NamedTuple):
    prior: Floats  # [model]
    baseline: Floats  # [model]
    gains: Floats  # [model] the average greedy return, less the baseline
    belief: Floats  # [model] the adversary's last reply
    average: Floats  # [model] of the beliefs played
    order: Ints  # [model] by gain
    start: Floats  # [state] cumulative
    counters: Ints  # [3] iterations, transitions, rows of trace
    trace_counters: Ints  # [row, 2] iterations, transitions
    trace_vectors: Floats  # [row, 3, model] estimates, reply, average
    depth: int
    full: bool  # RAMCP-F


@kernel
def iterate(
    dynamics: Dynamics,
    markov: MarkovPolicy,
    sampler: Sampler,
    rule: ReplyRule,
    tree: Tree,
    nodes: Nodes,
    visits: Visits,
    game: Game,
    count: int,
) -> None:
    for _ in range(count):
        game.counters[0] += 1
        iteration = game.counters[0]
        for model in range(len(game.prior)):
            value = _simulate(dynamics, markov, sampler, tree, nodes, visits, game, model)
            game.gains[model] += (value - game.baseline[model] - game.gains[model]) / iteration
            game.average[model] += (game.belief[model] - game.average[model]) / iteration
        reply(rule, game.gains, game.prior, game.order, game.belief)
        _record(game)


@subkernel
def _record(game: Game) -> None:
    """Write the newest row of the trace, and keep it if it is far enough from the one before."""
    row, iteration = game.counters[2], game.counters[0]
    game.trace_counters[row, 0], game.trace_counters[row, 1] = iteration, game.counters[1]
    for model in range(len(game.prior)):
        game.trace_vectors[row, 0, model] = game.gains[model] + game.baseline[model]
        game.trace_vectors[row, 1, model] = game.belief[model]
        game.trace_vectors[row, 2, model] = game.average[model]
    if row == 0 or iteration - game.trace_counters[row - 1, 0] > iteration // 128:
        game.counters[2] += 1


@subkernel
def _simulate(
    dynamics: Dynamics,
    markov: MarkovPolicy,
    sampler: Sampler,
    tree: Tree,
    nodes: Nodes,
    visits: Visits,
    game: Game,
    model: int,
) -> float:
    """Simulate one model from a start state, and return what the greedy actions earned."""
    horizon, state = len(markov.values) - 1, draw_index(game.start, sampler.stream)
    root = tree.slots[state]
    if root == ABSENT and markov.actions[horizon, state] >= 0:
        root = add_node(tree, dynamics, state, state, game.depth > 1)
    if root == ABSENT:
        return markov.values[horizon, state, model]
    visits.node[0], visits.state[0], visits.on_path[0] = root, state, True
    first, last = wide(0), wide(1)
    for level in range(game.depth):
        _pick_greedy(
            dynamics, markov.actions[horizon - level], tree, nodes, visits, first, last, game.counters[0]
        )
        end = _descend(dynamics, markov, sampler, tree, nodes, visits, game, model, level, first, last)
        first, last = last, end
    _ascend(dynamics, tree, nodes, visits, last, game.belief[model], game.full)
    return visits.value[0]


@subkernel
def _pick_greedy(
    dynamics: Dynamics,
    fallback: Ints,
    tree: Tree,
    nodes: Nodes,
    visits: Visits,
    first: int,
    last: int,
    now: int,
) -> None:
    """Fix each node's greedy action before this iteration's samples touch it, and count it if reached."""
    for visit in range(first, last):
        node = np.uint64(visits.node[visit])
        if nodes.iteration[node] != now:
            state = wide(visits.state[visit])
            nodes.iteration[node] = now
            nodes.greedy[node] = _best_action(dynamics, tree.score[node], state, fallback[state])
        if visits.on_path[visit]:
            tree.plays[node, nodes.greedy[node]] += 1


@subkernel
def _best_action(dynamics: Dynamics, scores: Floats, state: int, incumbent: int) -> int:
    """The allowed action with the highest score. A tie goes to `incumbent`."""
    best, highest = incumbent, scores[incumbent]
    for action in range(len(scores)):
        row = np.uint64(state * len(scores) + action)
        better = (scores[action] > highest) & (
            dynamics.row_start[row] < dynamics.row_start[row + np.uint64(1)]
        )
        best, highest = (action, scores[action]) if better else (best, highest)
    return best


@subkernel
def _descend(
    dynamics: Dynamics,
    markov: MarkovPolicy,
    sampler: Sampler,
    tree: Tree,
    nodes: Nodes,
    visits: Visits,
    game: Game,
    model: int,
    level: int,
    first: int,
    last: int,
) -> int:
    """Try every action from one level's visits and queue the next level's. Returns the queue's end."""
    weight, alias, column = game.belief[model], sampler.alias[model], min(model, dynamics.reward.shape[1] - 1)
    steps = len(markov.values) - 2 - level
    later, goes_on, deeper = markov.values[steps], markov.actions[steps], level + 1 < game.depth
    end, transitions = last, 0
    for visit in range(first, last):
        node, row = np.uint64(visits.node[visit]), visits.state[visit] * dynamics.n_actions
        greedy, rows = nodes.greedy[node], dynamics.row_start[row:]
        # Under a model without weight no score changes, so only the greedy action matters.
        for action in range(0 if weight > 0 else greedy, dynamics.n_actions if weight > 0 else greedy + 1):
            if rows[action] == rows[action + 1]:
                continue
            edge = draw_edge(alias, rows[action], rows[action + 1], sampler.stream)
            state, reward = np.uint64(dynamics.next_state[edge]), dynamics.reward[edge, np.uint64(column)]
            transitions += 1
            if deeper and goes_on[state] >= 0:
                slot = tree.first_slot[node] + wide(edge) - rows[0]
                child = tree.slots[slot]
                if child == ABSENT:
                    child = add_node(tree, dynamics, slot, wide(state), level + 2 < game.depth)
                if child != ABSENT:
                    visits.node[end], visits.state[end], visits.parent[end] = child, state, visit
                    visits.action[end], visits.reward[end] = action, reward
                    visits.on_path[end] = visits.on_path[visit] & (action == greedy)
                    end += 1
                    continue
            value = reward + dynamics.discount * later[state, np.uint64(model)]
            tree.score[node, action] += weight * value
            visits.value[visit] = value if action == greedy else visits.value[visit]
    game.counters[1] += transitions
    return end


@subkernel
def _ascend(
    dynamics: Dynamics, tree: Tree, nodes: Nodes, visits: Visits, count: int, weight: float, full: bool
) -> None:
    """Pass returns and scores up, children first."""
    for visit in range(count - 1, 0, -1):
        node, parent, action = visits.node[visit], visits.parent[visit], visits.action[visit]
        above = visits.node[parent]
        value = visits.reward[visit] + dynamics.discount * visits.value[visit]
        visits.value[parent] = value if action == nodes.greedy[above] else visits.value[parent]
        if full:
            scores = tree.score[node]
            best = scores[_best_action(dynamics, scores, wide(visits.state[visit]), nodes.greedy[node])]
            change = weight * visits.reward[visit] + dynamics.discount * (best - nodes.best_score[node])
            nodes.best_score[node] = best
        else:
            change = weight * value
        tree.score[above, action] += change
