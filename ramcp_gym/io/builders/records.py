"""Reading logged transitions, from tuples or from a table, into arrays of indices."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.messages import WrongKindError, brief, warn
from ramcp_gym.io.sources import Source, SourceLike, is_source, open_source
from ramcp_gym.io.tables.headings import column_of
from ramcp_gym.io.tables.ids import read_transition_ids
from ramcp_gym.io.tables.numbers import read_flag
from ramcp_gym.io.tables.outcome_columns import outcome_columns, read_with_outcomes
from ramcp_gym.io.tables.parsing import read_sheet
from ramcp_gym.problem import Key, Names

MAX_INDEX = 1_000_000  # Every index up to the largest becomes a state, so a larger one must be an id.

_FIELDS = ("state", "action", "next_state", "reward")
_ORDER = "the order is (state, action, next state, reward)"

# The fourth field is suspected of being the next state if the next record starts from it in this share of
# the records, and in this many more than for the third field. Both keep a coincidence from raising a warning.
_MIN_CHAINED_SHARE = 0.7
_MIN_CHAINED_LEAD = 3

_NameOrIndex = str | int


class TransitionLog(NamedTuple):
    """Logged transitions. Every array is `[record]`."""

    states: Names
    actions: Names
    state: Ints
    action: Ints
    next_state: Ints
    reward: Floats
    weight: Floats  # how many times the record was observed
    ends_episode: Flags
    outcomes: dict[str, Floats]


class _RawLog(NamedTuple):
    """Logged transitions whose states and actions are still as the user gave them. All is by record."""

    state: list[_NameOrIndex]
    action: list[_NameOrIndex]
    next_state: list[_NameOrIndex]
    reward: Floats
    weight: Floats
    ends_episode: Flags
    outcomes: dict[str, Floats]


class _Record(NamedTuple):
    """One record from a list, before its states and action are checked."""

    state: object
    action: object
    next_state: object
    reward: object
    weight: object
    ends_episode: bool


def read_log(
    records: Iterable[object] | SourceLike,
    terminal: Sequence[Key],
    state_names: Iterable[object] | None,
    action_names: Iterable[object] | None,
    encoding: str | None,
    decimal: str | None,
    outcomes: Sequence[str],
) -> TransitionLog:
    """Read the records of `from_transitions`, which describes the arguments."""
    if is_source(records):
        raw = _read_table(open_source(records, "records"), terminal, encoding, decimal, outcomes)
    else:
        raw = _read_tuples(records, outcomes)
    states, (state, next_state) = _to_indices([raw.state, raw.next_state], state_names, "state")
    actions, (action,) = _to_indices([raw.action], action_names, "action")
    return TransitionLog(
        states, actions, state, action, next_state, raw.reward, raw.weight, raw.ends_episode, raw.outcomes
    )


def _without_zero_weights(log: _RawLog, name: str) -> _RawLog:
    """Check the counts of the records, and drop those that were never observed."""
    if not (log.weight >= 0).all() or not log.weight.any():
        raise ValueError(f"{name}: a count is negative, or all are zero")
    kept = np.flatnonzero(log.weight)
    return _RawLog(
        [log.state[record] for record in kept],
        [log.action[record] for record in kept],
        [log.next_state[record] for record in kept],
        log.reward[kept],
        log.weight[kept],
        log.ends_episode[kept],
        {name: amounts[kept] for name, amounts in log.outcomes.items()},
    )


def _read_table(
    source: Source,
    terminal: Sequence[Key],
    encoding: str | None,
    decimal: str | None,
    outcomes: Sequence[str],
) -> _RawLog:
    """Read a log from a table, in which all ids are names."""
    sheet = read_sheet(
        source,
        _FIELDS,
        ("count", "terminated"),
        encoding,
        may_be_blank=("terminated",),
        free=outcome_columns(outcomes),
    )
    ids = read_transition_ids(sheet, terminal)
    if "count" in sheet.columns:
        (reward, weight), amounts = read_with_outcomes(sheet, ["reward", "count"], decimal)
    else:
        (reward,), amounts = read_with_outcomes(sheet, ["reward"], decimal)
        weight = np.ones(sheet.n_rows)

    ends_episode = np.zeros(sheet.n_rows, bool)
    if "terminated" in sheet.columns:
        column = sheet.columns["terminated"]
        flags = [read_flag(cell, sheet.at_cell("terminated", code)) for code, cell in enumerate(column.cells)]
        ends_episode = np.array(flags)[column.codes]

    log = _RawLog(
        [ids.states[index] for index in ids.state],
        [ids.actions[index] for index in ids.action],
        [ids.states[index] for index in ids.next_state],
        reward,
        weight,
        ends_episode,
        amounts,
    )
    return _without_zero_weights(log, sheet.name)


def _read_tuples(given: object, outcomes: Sequence[str]) -> _RawLog:
    """Read a log from tuples, named tuples or mappings."""
    if not isinstance(given, Iterable):
        raise WrongKindError(f"records must be a list of tuples, a file or a data frame, not {brief(given)}")
    records = []
    amounts: dict[str, list[float]] = {name: [] for name in outcomes}
    any_by_position = False
    for index, item in enumerate(given):
        record, is_by_name = _read_record(item, f"records[{index}]")
        records.append(record)
        for name in outcomes:
            amounts[name].append(_outcome_in(item, name, f"records[{index}]"))
        if not is_by_name:
            any_by_position = True
    if not records:
        raise ValueError("records is empty")

    state = [_name_or_index(record.state, index) for index, record in enumerate(records)]
    action = [_name_or_index(record.action, index) for index, record in enumerate(records)]
    next_state = [_name_or_index(record.next_state, index) for index, record in enumerate(records)]
    if any_by_position and _has_reward_third(records):
        warn(
            f"records: the third field looks like the reward and the fourth like the next state, but {_ORDER}"
        )
    numbers = [(record.reward, record.weight, record.ends_episode) for record in records]
    reward, weight, ends_episode = np.array(numbers, dtype=float).T
    by_outcome = {name: np.array(by_record) for name, by_record in amounts.items()}
    log = _RawLog(state, action, next_state, reward, weight, ends_episode > 0, by_outcome)
    return _without_zero_weights(log, "records")


def _read_record(item: object, where: str) -> tuple[_Record, bool]:
    """Return one record, and whether its fields were found by their names."""
    fields = tuple(item) if isinstance(item, Iterable) and not isinstance(item, str) else ()
    by_name = _named_fields(item)
    is_by_name = set(_FIELDS) <= by_name.keys()
    if is_by_name:
        fields = tuple(by_name[name] for name in _FIELDS)
    if len(fields) != len(_FIELDS):
        raise ValueError(f"{where} must be (state, action, next state, reward), not {item!r}")

    state, action, next_state, reward = fields
    if not isinstance(reward, Real) or not math.isfinite(reward):
        raise ValueError(f"{where}: the reward must be a finite number, not {reward!r}; {_ORDER}")
    ends_episode = read_flag(by_name.get("terminated", ""), where)
    return _Record(state, action, next_state, reward, by_name.get("count", 1), ends_episode), is_by_name


def _outcome_in(item: object, name: str, where: str) -> float:
    """Return an outcome's amount in a record that is a mapping or a named tuple."""
    amount = item.get(name) if isinstance(item, Mapping) else getattr(item, name, None)
    if not isinstance(amount, Real) or not math.isfinite(amount):
        raise ValueError(
            f"{where} must have a finite number in a field {name!r}, as a dict or a named tuple can; "
            f"it is {brief(item)}"
        )
    return float(amount)


def _named_fields(item: object) -> dict[str | None, object]:
    """Return the fields of a named tuple or a mapping, under the standard names of columns."""
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if not isinstance(item, Mapping):
        return {}
    return {column_of(str(name)): value for name, value in item.items()}


def _has_reward_third(records: list[_Record]) -> bool:
    """Return whether the records seem to be (state, action, reward, next state), another common order.

    The types of the fields may show it, or else which of them the next record starts from.
    """

    def has_swapped_types(record: _Record) -> bool:
        """Return whether the states are indices, but the third field is a float and the fourth an integer."""
        return (
            isinstance(record.state, Integral)
            and isinstance(record.next_state, float)
            and isinstance(record.reward, Integral)
        )

    if all(map(has_swapped_types, records)):
        return True
    chained_by_third = sum(one.next_state == later.state for one, later in itertools.pairwise(records))
    chained_by_fourth = sum(one.reward == later.state for one, later in itertools.pairwise(records))
    return chained_by_fourth > max(_MIN_CHAINED_SHARE * len(records), chained_by_third + _MIN_CHAINED_LEAD)


def _name_or_index(key: Any, record: int) -> _NameOrIndex:
    """Return a state or an action of a record as a name or an index. A whole float counts as an index."""
    if isinstance(key, str) and key.strip():
        return key
    is_whole_float = isinstance(key, float | np.floating) and float(key).is_integer()
    if not (is_whole_float or isinstance(key, Integral)) or not 0 <= int(key) < MAX_INDEX:
        raise ValueError(
            f"records[{record}]: {key!r} is neither a name nor an index below {MAX_INDEX:,}; "
            f"give other ids as strings, and note that {_ORDER}"
        )
    return int(key)


def _to_indices(
    columns: list[list[_NameOrIndex]], given_names: Iterable[object] | None, kind: str
) -> tuple[Names, list[Ints]]:
    """Return the names of the states or actions, and each column as indices into those."""
    keys = list(dict.fromkeys(key for column in columns for key in column))
    name_list = _names_from_keys(keys, kind) if given_names is None else list(given_names)
    names = Names.checked(name_list, kind, len(name_list))
    index_of = {key: names.find(key, "records") for key in keys}

    for key in keys:
        if names[index_of[key]] != str(key) and str(key) in names:
            names.chosen(key, "records")  # This warns that the integer is an index, and not that name.
            break
    return names, [np.array([index_of[key] for key in column]) for column in columns]


def _names_from_keys(keys: list[_NameOrIndex], kind: str) -> Sequence[object]:
    """Return the names that the distinct keys of a log imply. Names that are all numbers are put in order."""
    indices = [key for key in keys if isinstance(key, int)]
    names = [key for key in keys if isinstance(key, str)]
    if not names:
        return range(max(indices) + 1)
    if indices:
        raise ValueError(
            f"records mix names and indices for {kind}s; give {kind}_names, or use one of the two"
        )
    return sorted(names, key=int) if all(name.isdecimal() for name in names) else names
