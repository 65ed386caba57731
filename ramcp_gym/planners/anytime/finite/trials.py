"""Trials, as in heuristic search value iteration (HSVI).

A trial walks down from the start, by the action with the least lower bound on regret and a next state
drawn by how much of the gap it holds, and then backs up each belief on its way, deepest first.
"""

from typing import NamedTuple

import numpy as np

from ramcp_gym._compile.kernels import kernel, subkernel, subroutine
from ramcp_gym._utils.arrays import Floats, Ints, wide
from ramcp_gym._utils.tolerances import TIE
from ramcp_gym.planners.anytime.finite.bounds import Probe, best_vector, look_up, stage_of
from ramcp_gym.planners.anytime.finite.store import FREE, NOW, Shortlists, Store, enlist
from ramcp_gym.planners.anytime.regrets import Regrets
from ramcp_gym.policies.graph import MARKOV
from ramcp_gym.problem import Dynamics
from ramcp_gym.problem.bayes import arrive, backward, condition, copy, dot
from ramcp_gym.problem.sampling import Stream, draw_weighted

NOWHERE = -1


class Walk(NamedTuple):
    """One trial's path, and room for one backup."""

    belief: Floats  # [steps left, model]
    state: Ints  # [steps left]
    child_policy: Ints  # [action, edge of its row]
    child_excess: Floats  # [action, edge of its row] its chance times the gap beyond the target
    probe: Probe
    stream: Stream


class Root(NamedTuple):
    """The belief that the trials are for, and its bounds in each start state."""

    belief: Floats  # [start, model]
    state: Ints  # [start]
    chance: Floats  # [start]
    lower: Floats  # [start]
    upper: Floats  # [start]
    policy: Ints  # [start]
    excess: Floats  # [start]
    steps: int  # that a trial may take
    last: int  # the steps left at its deepest backup: 2, unless the episode then ends


@kernel
def run_trials(
    dynamics: Dynamics,
    regrets: Regrets,
    store: Store,
    walk: Walk,
    root: Root,
    enough: float,
    backups: int,
    stop: Ints,
) -> None:
    """Run until the gap is `enough`, the backups are spent, the pool is full, or `stop[0]` is set."""
    end = store.counters[NOW] + backups
    for start in range(len(root.state)):
        _read_root(regrets, store, walk, root, start)
    while not stop[0] and store.counters[NOW] < end and store.counters[FREE] > 2 * root.steps:
        gap = dot(root.chance, root.upper) - dot(root.chance, root.lower)
        if gap <= enough:
            break
        target = gap / 2
        for start in range(len(root.state)):
            beyond = root.upper[start] - root.lower[start] - target
            root.excess[start] = root.chance[start] * max(beyond, 0.0)
        start = draw_weighted(root.excess, walk.stream)
        if start == NOWHERE:
            break
        copy(root.belief[start], walk.belief[root.steps])
        walk.state[root.steps] = root.state[start]
        _trial(dynamics, regrets, store, walk, root, target, stop)
        _read_root(regrets, store, walk, root, start)


@subkernel
def _read_root(regrets: Regrets, store: Store, walk: Walk, root: Root, start: int) -> None:
    copy(root.belief[start], walk.probe.belief)
    entry = look_up(regrets, store, walk.probe, root.steps, wide(root.state[start]))
    root.lower[start], root.upper[start] = entry["lower"], entry["upper"]
    root.policy[start] = entry["policy"]


@subkernel
def _trial(
    dynamics: Dynamics, regrets: Regrets, store: Store, walk: Walk, root: Root, target: float, stop: Ints
) -> None:
    horizon, steps, descending = root.steps, root.steps, True
    while steps <= horizon:
        child_target = target / dynamics.discount ** float(horizon - steps + 1)
        action = _back_up(dynamics, regrets, store, walk, steps, child_target)
        place = NOWHERE
        if descending and steps > root.last and action != NOWHERE and not stop[0]:
            row = walk.state[steps] * dynamics.n_actions + action
            width = dynamics.row_start[row + 1] - dynamics.row_start[row]
            place = draw_weighted(walk.child_excess[action, :width], walk.stream)
            if place != NOWHERE:
                edge = dynamics.row_start[row] + place
                condition(dynamics, edge, walk.belief[steps], walk.belief[steps - 1])
                walk.state[steps - 1] = dynamics.next_state[edge]
        descending = place != NOWHERE
        steps += -1 if descending else 1


@subkernel
def _back_up(
    dynamics: Dynamics, regrets: Regrets, store: Store, walk: Walk, steps: int, target: float
) -> int:
    """Tighten the bounds of the walk's belief by one step of look-ahead. Returns the optimistic action."""
    store.counters[NOW] += 1
    belief, state = walk.belief[steps], walk.state[steps]
    copy(belief, walk.probe.belief)
    lower = upper = np.inf
    known = look_up(regrets, store, walk.probe, steps, state)["upper"]
    optimistic = best = NOWHERE
    for action in range(dynamics.n_actions):
        costs = regrets.step[stage_of(regrets, steps), state, action]
        if costs[0] == np.inf:
            continue
        low = high = dot(belief, costs)
        least = dot(belief, regrets.floor[stage_of(regrets, steps), state, action])
        if max(low, least) >= min(known, upper):  # this action cannot help, whatever follows
            lower = min(lower, max(low, least))
            continue
        later_low, later_high = _look_ahead(dynamics, regrets, store, walk, steps, action, target)
        low, high = max(low + later_low, least), high + later_high
        if low < lower:
            lower, optimistic = low, action
        if high < upper:
            upper, best = high, action

    copy(belief, walk.probe.belief)
    entry = look_up(regrets, store, walk.probe, steps, state)
    shortlist = stage_of(regrets, steps) * regrets.markov.shape[1] + state
    entry["worth"] = min(entry["worth"] + 1, 1 << 30)
    if lower > entry["lower"]:
        outdated = _slot_of(store.points, shortlist, entry["lower"])
        enlist(store.points, shortlist, belief, lower, store.counters[NOW], outdated)
        entry["lower"] = lower
    if upper < entry["upper"] * (1 - 10 * TIE):
        policy = add_policy(dynamics, regrets, store, walk, steps, best)
        regret = store.pool.regret[policy]
        entry["upper"], entry["policy"] = dot(belief, regret), policy
        enlist(store.vectors, shortlist, regret, float(policy), store.counters[NOW], wide(NOWHERE))
    return optimistic


@subkernel
def _slot_of(points: Shortlists, shortlist: int, lower: float) -> int:
    """The point with just this bound: the belief's own from before, which a higher one makes useless."""
    for slot in range(points.filled[shortlist]):
        if points.payload[shortlist, slot] == lower:
            return slot
    return NOWHERE


@subkernel
def _look_ahead(
    dynamics: Dynamics, regrets: Regrets, store: Store, walk: Walk, steps: int, action: int, target: float
) -> tuple[float, float]:
    """The discounted lower and upper bounds of what follows `action`."""
    row = walk.state[steps] * dynamics.n_actions + action
    lower = upper = 0.0
    for place in range(dynamics.row_start[row + 1] - dynamics.row_start[row]):
        edge = dynamics.row_start[row] + place
        state = wide(dynamics.next_state[edge])
        walk.child_policy[action, place], walk.child_excess[action, place] = MARKOV, 0.0
        first_row = state * dynamics.n_actions
        if steps == 1 or dynamics.row_start[first_row] == dynamics.row_start[first_row + dynamics.n_actions]:
            continue
        chance = condition(dynamics, edge, walk.belief[steps], walk.probe.belief)
        if chance > 0:
            entry = look_up(regrets, store, walk.probe, steps - 1, state)
            lower += chance * entry["lower"]
            upper += chance * entry["upper"]
            walk.child_policy[action, place] = entry["policy"]
            walk.child_excess[action, place] = chance * max(entry["upper"] - entry["lower"] - target, 0.0)
        else:  # Where the belief cannot go, serve the models that can.
            arrive(dynamics, edge, walk.probe.belief)
            walk.child_policy[action, place] = best_policy(regrets, store, walk.probe, steps - 1, state)[0]
    return dynamics.discount * lower, dynamics.discount * upper


@subroutine
def best_policy(regrets: Regrets, store: Store, probe: Probe, steps: int, state: int) -> tuple[int, float]:
    """Return the policy on the shortlist, or MARKOV, that is best for `probe.belief`, and its regret."""
    stage = stage_of(regrets, steps)
    shortlist = stage * regrets.markov.shape[1] + state
    by_markov = dot(probe.belief, regrets.markov[stage, state])
    slot = best_vector(store.vectors, shortlist, probe.belief, probe.scan)
    if slot >= 0:
        policy = int(store.vectors.payload[shortlist, slot])
        regret = dot(probe.belief, store.pool.regret[policy])
        if regret < by_markov:
            store.vectors.used[shortlist, slot] = store.counters[NOW]
            return policy, regret
    return MARKOV, by_markov


@subroutine
def link_children(
    dynamics: Dynamics, regrets: Regrets, store: Store, walk: Walk, steps: int, action: int, belief: Floats
) -> float:
    """Choose the best policy after each edge of `action`, and return their discounted, expected regret."""
    row = walk.state[steps] * dynamics.n_actions + action
    total = 0.0
    for edge in range(dynamics.row_start[row], dynamics.row_start[row + 1]):
        chance = condition(dynamics, edge, belief, walk.probe.belief)
        if chance == 0:  # Where the belief cannot go, serve the models that can.
            arrive(dynamics, edge, walk.probe.belief)
        policy, regret = best_policy(regrets, store, walk.probe, steps - 1, wide(dynamics.next_state[edge]))
        walk.child_policy[action, edge - dynamics.row_start[row]] = policy
        total += chance * regret
    return dynamics.discount * total


@subkernel
def add_policy(
    dynamics: Dynamics, regrets: Regrets, store: Store, walk: Walk, steps: int, action: int
) -> int:
    store.counters[FREE] -= 1
    pool, state = store.pool, walk.state[steps]
    policy, row = wide(pool.free[store.counters[FREE]]), state * dynamics.n_actions + action
    regret = pool.regret[policy]
    copy(regrets.step[stage_of(regrets, steps), state, action], regret)
    pool.action[policy] = action
    for place in range(pool.link.shape[1]):
        edge = dynamics.row_start[row] + place
        if edge >= dynamics.row_start[row + 1]:
            pool.link[policy, place] = MARKOV
            continue
        child = pool.link[policy, place] = walk.child_policy[action, place]
        by_markov = regrets.markov[stage_of(regrets, steps - 1), dynamics.next_state[edge]]
        later = by_markov if child == MARKOV else pool.regret[child]
        backward(dynamics, edge, later, dynamics.discount, regret)
    return policy
