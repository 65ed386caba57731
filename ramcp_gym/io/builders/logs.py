"""Models drawn from the Dirichlet posterior of logged transitions.

Let N(s, a, s') count the records of a transition, k be the prior's strength, and S be the states that the
prior is spread over. Each allowed state and action then has the independent posterior

    P(. | s, a) ~ Dirichlet(N(s, a, s') + k / |S| for s' in S).

Rewards are taken as known, and are the means of those in the log.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.messages import explains_keywords, warn
from ramcp_gym.io.builders.counts import draw_models
from ramcp_gym.io.builders.records import TransitionLog, read_log
from ramcp_gym.io.sources import SourceLike
from ramcp_gym.priors.dirichlet import DirichletRows
from ramcp_gym.problem import Entries, Key, Labels, Names, Problem
from ramcp_gym.problem.dynamics import check_size
from ramcp_gym.problem.episode import listed, terminal_mask, warn_of_unearned
from ramcp_gym.problem.names import END_STATE
from ramcp_gym.problem.outcomes import from_lists, outcome_names
from ramcp_gym.problem.problem import Distribution


@explains_keywords
def from_transitions(
    records: Iterable[object] | SourceLike,
    *,
    n_models: int,
    horizon: float,
    seed: int | None = None,
    prior_strength: float = 1.0,
    unseen: str = "forbid",
    start: Key | Distribution | None = None,
    terminal: Iterable[Key] = (),
    discount: float = 1.0,
    state_names: Iterable[object] | None = None,
    action_names: Iterable[object] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    final_rewards: Distribution | None = None,
    outcomes: Iterable[str] = (),
) -> Problem:
    """Draw equally likely models from records of `(state, action, next state, reward)`.

    Each state and action gets next-state probabilities from Dirichlet(counts + prior). A transition earns
    the mean reward logged for it or, if it was never logged, for its state and action. The problem remembers
    that posterior, for `Problem.redraw` and for agents with `resample=True`.

    Args:
        records: Tuples, in which integers are indices and strings are names; or a table with the columns
            `state, action, next_state, reward`, in which all ids are names. A table is a path, an open file
            or a data frame, as for `load_problem`. It may add the columns `count` and `terminated`.
        n_models: How many models to draw.
        horizon: The number of steps in an episode, or `math.inf` with a discount below 1.
        seed: The seed of the draws. By default they differ from call to call.
        prior_strength: How many records the prior is worth, spread evenly over the states in the log.
            With 0, only logged transitions can happen, and the models stay sparse.
        unseen: What to do about a state and action with no record. "forbid" does not allow the action
            there, which makes a state that was never left terminal. "prior" draws from the prior alone,
            and pays the lowest logged reward.
        start: A state, or a distribution over states. By default it is the state of the first record.
        terminal: The states that end an episode.
        discount: The discount factor.
        state_names: All the states in order, if the log may lack some.
        action_names: All the actions in order, if the log may lack some.
        encoding: The encoding of a file, as for `load_problem`.
        decimal: The decimal mark of a file, as for `load_problem`.
        final_rewards: What is earned in the state where an episode ends.
        outcomes: The columns or named fields that hold outcomes. Each is averaged as the reward is, but an
            action with no record gets the mean of the whole log.

    Returns:
        A problem with `n_models` models and a uniform prior.

    Raises:
        ValueError: If a record or an argument is faulty, or the problem would be too large.

    Example:
        >>> import ramcp_gym as rg
        >>> log = [("ill", "rest", "ill", 0), ("ill", "rest", "well", 1), ("ill", "drug", "well", 0.5)]
        >>> problem = rg.from_transitions(log, n_models=20, horizon=5, terminal=["well"], seed=0)
        >>> problem
        Problem(20 models, 2 states, 2 actions, horizon=5, discount=1)
        >>> problem.action_names
        ('rest', 'drug')
    """
    n_models = checks.whole_number(n_models, "n_models")
    strength = checks.number_in(prior_strength, "prior_strength", 0)
    checks.one_of(unseen, "unseen", ("forbid", "prior"))
    if unseen == "prior" and strength == 0:
        raise ValueError("unseen='prior' needs a prior_strength above 0")
    terminal_keys = listed(terminal)
    checks.one_of(decimal, "decimal", (None, ".", ","))

    log = read_log(
        records, terminal_keys, state_names, action_names, encoding, decimal, outcome_names(outcomes or ())
    )
    log, is_terminal = _with_endings_as_states(log, terminal_mask(terminal_keys, log.states))
    n_states = len(log.states)
    check_size(n_states * len(log.actions), "state-action pairs", n_models)

    # The support is the states that the prior is spread over.
    support = np.union1d(log.state, log.next_state) if state_names is None else np.arange(n_states)
    allowed = _allowed_actions(log, is_terminal, support, unseen)
    edges = _possible_edges(log, allowed, support, strength, n_models)
    edge_row, edge_next_state = np.divmod(edges, n_states)
    counts, _ = _tally(log, log.reward, _edges(log), edges)
    rewards = _edge_means(log, log.reward, float(log.reward.min()), edges, edge_row)
    # Unlike a reward, an outcome has no worse end that would be the cautious guess.
    amounts = {
        name: from_lists(
            [_edge_means(log, logged, float(np.average(logged, weights=log.weight)), edges, edge_row)]
        )
        for name, logged in log.outcomes.items()
    }
    concentration = counts + strength / len(support)
    mean_probability = concentration / np.bincount(edge_row, concentration)[edge_row]

    mean_problem = Problem.from_entries(
        [Entries(edge_row, edge_next_state, mean_probability, rewards)],
        Labels(Names(["mean"], "model"), log.states, log.actions),
        horizon=horizon,
        start=log.states[log.state[0]] if start is None else start,
        terminal=~allowed.any(axis=1),
        discount=discount,
        allowed=allowed,
        final_rewards=final_rewards,
        outcomes=amounts,
    )
    if final_rewards is None:
        is_unearned = is_terminal[log.state] & (log.reward != 0)
        warn_of_unearned(log.states, np.unique(log.state[is_unearned]))
    posterior = DirichletRows(concentration, np.bincount(edge_row), np.arange(len(edges)))
    return draw_models(mean_problem, posterior, n_models, seed)


def _with_endings_as_states(log: TransitionLog, is_terminal: Flags) -> tuple[TransitionLog, Flags]:
    """Return the log and `is_terminal[state]`, changed so that every ending leads to a terminal state.

    A state becomes terminal if entering it always ends the episode, and no record leaves it. Any other
    ending is led to an added last state.
    """
    is_unexplained = log.ends_episode & ~is_terminal[log.next_state]
    if not is_unexplained.any():
        return log, is_terminal
    running_states = np.concatenate((log.state, log.next_state[~is_unexplained]))
    is_terminal = is_terminal.copy()
    is_terminal[np.setdiff1d(log.next_state[is_unexplained], running_states)] = True

    is_unexplained &= ~is_terminal[log.next_state]
    if not is_unexplained.any():
        return log, is_terminal
    name = END_STATE
    while name in log.states:
        name += "_"
    log = log._replace(
        states=Names([*log.states, name], "state"),
        next_state=np.where(is_unexplained, len(log.states), log.next_state),
    )
    return log, np.append(is_terminal, True)


def _allowed_actions(log: TransitionLog, is_terminal: Flags, support: Ints, unseen: str) -> Flags:
    """Return the mask `[state, action]`, and warn of states that it makes terminal unasked."""
    allowed = np.zeros((len(log.states), len(log.actions)), dtype=bool)
    if unseen == "forbid":
        allowed[log.state, log.action] = True
    else:
        allowed[support] = True
    allowed[is_terminal] = False

    stranded = [
        state for state in np.unique(log.next_state) if not (is_terminal[state] or allowed[state].any())
    ]
    if stranded:
        names = Names((log.states[state] for state in stranded), "state")
        warn(
            f"no record leaves the states {names.sample()}, so they count as terminal; "
            "list them in terminal, or pass unseen='prior'"
        )
    return allowed


def _rows(log: TransitionLog) -> Ints:
    """Return each record's row, which is `state * n_actions + action`."""
    return log.state * len(log.actions) + log.action


def _edges(log: TransitionLog) -> Ints:
    """Return each record's edge, as `row * n_states + next_state`."""
    return _rows(log) * len(log.states) + log.next_state


def _possible_edges(
    log: TransitionLog, allowed: Flags, support: Ints, strength: float, n_models: int
) -> Ints:
    """Return the transitions that can happen, in order, each as `row * n_states + next_state`."""
    if strength == 0:
        return np.unique(_edges(log)[allowed.ravel()[_rows(log)]])
    check_size(int(allowed.sum()) * len(support), "transitions (prior_strength=0 has fewer)", n_models)
    return (np.flatnonzero(allowed)[:, None] * len(log.states) + support).ravel()


def _edge_means(log: TransitionLog, logged: Floats, default: float, edges: Ints, edge_row: Ints) -> Floats:
    """Return the reward or an outcome of each edge, from `logged[record]`.

    It is the mean logged for the edge, or else for its row, or else the `default`.
    """
    edge_counts, edge_means = _tally(log, logged, _edges(log), edges)
    row_counts, row_means = _tally(log, logged, _rows(log), edge_row)
    fallback = np.where(row_counts > 0, row_means, default)
    return np.where(edge_counts > 0, edge_means, fallback)


def _tally(log: TransitionLog, logged: Floats, keys: Ints, wanted: Ints) -> tuple[Floats, Floats]:
    """Return how many records have each `wanted` key among `keys[record]`, and their mean of `logged`.

    The mean is arbitrary where the count is 0.
    """
    distinct, group = np.unique(keys, return_inverse=True)
    counts = np.bincount(group, log.weight)
    means = np.bincount(group, logged * log.weight) / counts
    position = distinct.searchsorted(wanted).clip(max=len(distinct) - 1)
    return np.where(distinct[position] == wanted, counts[position], 0.0), means[position]
