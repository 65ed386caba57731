"""Checking each model's transitions, and merging all the models into one `Dynamics`.

The models are read in passes, one at a time, so that only the result need be in memory at once.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints, offsets
from ramcp_gym._utils.tolerances import SUM_EXACT, SUM_ROUNDED
from ramcp_gym.problem.dynamics import Dynamics, Entries, check_size, distinct_rewards
from ramcp_gym.problem.names import Labels
from ramcp_gym.problem.outcomes import AmountsOfEntries, Outcome, OutcomeCollector


def build_dynamics(
    models: Sequence[Entries],
    labels: Labels,
    playable: Flags,
    discount: float,
    observe_rewards: bool,
    outcomes: Mapping[str, AmountsOfEntries],
) -> tuple[Dynamics, dict[str, Outcome]]:
    """Check and merge the models and their outcomes.

    Only the rows marked in `playable[step, state, action]` are kept. Entries that differ only in their reward
    merge, unless rewards are evidence.
    """
    in_use = playable.ravel()  # [row]
    n_rows = len(in_use)
    n_models = len(models)
    check_size(n_rows, "state-action pairs", n_models)

    def is_possible(entries: Entries) -> Flags:
        return in_use[entries.row] & (entries.probability > 0)

    def possible(entries: Entries) -> Entries:
        return entries.where(is_possible(entries))

    # An edge's key numbers its row, its next state and, if that is evidence, its reward.
    shown_rewards = _rewards_among(map(possible, models)) if observe_rewards else np.zeros(1)
    n_shown_rewards = max(len(shown_rewards), 1)
    keys_per_row = len(labels.states) * n_shown_rewards

    def keys_of(entries: Entries) -> Ints:
        keys = entries.row.astype(np.int64) * keys_per_row
        keys += entries.next_state.astype(np.int64) * n_shown_rewards
        if observe_rewards:
            keys += shown_rewards.searchsorted(entries.reward, "right") - 1
        return keys

    # The edges are all that some model allows.
    edge_keys: Ints = np.empty(0, np.int64)
    for model, entries in enumerate(models):
        _check_entries(entries.where(in_use[entries.row]), model, labels, in_use)
        edge_keys = _union(edge_keys, keys_of(possible(entries)))
        check_size(len(edge_keys), "distinct transitions", n_models)
    n_edges = len(edge_keys)
    row = edge_keys // keys_per_row
    next_state, reward_index = np.divmod(edge_keys % keys_per_row, n_shown_rewards)

    # Fill in each model's numbers.
    probability = np.zeros((n_edges, n_models))
    mean_reward = np.zeros((n_rows, n_models))
    reward = shown_rewards[reward_index][:, None]
    has_reward = np.zeros(n_edges, bool)
    collectors = {name: OutcomeCollector(row, n_rows, n_models) for name in outcomes}
    for model, given in enumerate(models):
        is_kept = is_possible(given)
        entries = given.where(is_kept)
        edges = edge_keys.searchsorted(keys_of(entries))
        model_probability, model_reward = _merge_repeats(edges, entries, n_edges)
        row_total = np.bincount(row, model_probability, n_rows)[row]
        model_probability /= np.where(np.abs(row_total - 1) > SUM_EXACT, row_total, 1)
        probability[:, model] = model_probability
        mean_reward[:, model] = np.bincount(row, model_probability * model_reward, n_rows)
        if not observe_rewards:
            reward = _with_model_rewards(reward, has_reward, probability, model, model_reward)
        for name, amounts_of in outcomes.items():
            paying = _with_outcome(entries, name, amounts_of(model, given)[is_kept], model, labels, n_rows)
            collectors[name].add(model, _merge_repeats(edges, paying, n_edges)[1], model_probability > 0)

    dynamics = Dynamics(
        row_start=offsets(np.bincount(row, minlength=n_rows)),
        next_state=next_state.astype(np.int32),
        probability=probability,
        reward=reward,
        mean_reward=mean_reward,
        n_actions=len(labels.actions),
        discount=discount,
    )
    if observe_rewards:  # An edge then shows its reward, and no observation.
        dynamics = dynamics._replace(signal=np.column_stack((np.zeros(n_edges), reward)))
    return dynamics.freeze(), {name: collector.outcome() for name, collector in collectors.items()}


def _rewards_among(models: Iterable[Entries]) -> Floats:
    """Return the distinct rewards of all the models, in rising order."""
    rewards, _ = distinct_rewards(np.concatenate([np.unique(entries.reward) for entries in models]))
    return rewards


def _with_outcome(
    entries: Entries, name: str, amounts: Floats, model: int, labels: Labels, n_rows: int
) -> Entries:
    """Return a model's entries with an outcome in the reward's place, so that it can be merged as that is."""
    rule = f"the outcome {name!r} must be finite"
    _require(np.isfinite(amounts), amounts, rule, entries, model, labels, n_rows)
    return entries._replace(reward=amounts)


def _with_model_rewards(
    reward: Floats, has_reward: Flags, probability: Floats, model: int, model_reward: Floats
) -> Floats:
    """Return `reward` with one more model's rewards in it.

    It stays `[edge, 1]` for as long as the models agree, which nearly halves a problem's memory, and becomes
    `[edge, model]` once they do not. `has_reward` marks the edges that earlier models allow, and is updated.
    """
    if reward.shape[1] == 1:
        is_allowed = probability[:, model] > 0
        reward[~has_reward, 0] = model_reward[~has_reward]
        has_reward |= is_allowed
        disagrees = (reward[:, 0] != model_reward) & is_allowed
        if not disagrees.any():
            return reward
        reward = reward * (probability > 0)
    reward[:, model] = model_reward
    return reward


def _check_entries(entries: Entries, model: int, labels: Labels, in_use: Flags) -> None:
    """Refuse a number that is impossible, and a row in use that does not sum to 1."""

    def require(is_good: Flags, numbers: Floats, rule: str) -> None:
        _require(is_good, numbers, rule, entries, model, labels, len(in_use))

    require(np.isfinite(entries.probability), entries.probability, "transitions must be finite")
    require(entries.probability >= 0, entries.probability, "transitions must not be negative")
    require(np.isfinite(entries.reward), entries.reward, "rewards must be finite")

    totals = np.bincount(entries.row, entries.probability, len(in_use))
    is_wrong = in_use & (np.abs(totals - 1) > SUM_ROUNDED)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        place = labels.place(model, row, len(in_use))
        raise ValueError(f"transitions must sum to 1, but {place} sums to {totals[row]:.6g}")


def _require(
    is_good: Flags, numbers: Floats, rule: str, entries: Entries, model: int, labels: Labels, n_rows: int
) -> None:
    """Refuse the first of a model's entries that breaks a rule. `numbers[entry]` are what it is about."""
    if is_good.all():
        return
    bad = int(is_good.argmin())
    place = labels.place(model, entries.row[bad], n_rows)
    next_state = labels.states[entries.next_state[bad]]
    raise ValueError(f"{rule}, but {place}, next state {next_state} has {numbers[bad]:g}")


def _union(known: Ints, keys: Ints) -> Ints:
    """Return the distinct keys of both arrays, in rising order."""
    merged = np.sort(np.concatenate((known, keys)), kind="stable")  # This sort is fast on ordered runs.
    return merged[np.diff(merged, prepend=-1) > 0]


def _merge_repeats(edges: Ints, entries: Entries, n_edges: int) -> tuple[Floats, Floats]:
    """Return each edge's total probability, and its mean reward. `edges` has the edge of each entry."""
    probability = np.bincount(edges, entries.probability, n_edges).astype(float, copy=False)
    # Averaging only the differences from one of an edge's rewards leaves a lone reward exact.
    one_reward = np.zeros(n_edges)
    one_reward[edges] = entries.reward
    differences = np.bincount(edges, entries.probability * (entries.reward - one_reward[edges]), n_edges)
    return probability, one_reward + differences / np.where(probability > 0, probability, 1)
