"""Reading what has happened in an episode so far, from a small table or from words on the command line.

Words alternate between observations and actions. A table has a column `state` or `observation`, and a column
`action`, in one of three layouts:

- A row has what was observed and then what was done, so the last row's action is blank.
- The action's column comes first, and a row has what was done and then what was observed.
- There is also a column `next_state`, so that each row is a whole transition.

A reward goes with its row's action. A column of steps, years or dates gives the order of the rows (see
`timeline.py`), and without one the oldest comes first. The opening observation may be left out if the
problem has only one.
"""

import csv
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.files import as_path
from ramcp_gym.io.sources import Source, SourceLike, open_source
from ramcp_gym.io.tables.headings import OTHER_TIME_COLUMNS
from ramcp_gym.io.tables.ids import index_of_typed
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.parsing import EmptyTableError, NoHeaderError, read_sheet
from ramcp_gym.io.tables.sheet import Sheet
from ramcp_gym.io.tables.timeline import check_beginning, check_gaps, in_order
from ramcp_gym.problem import Problem
from ramcp_gym.problem.history import History

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".gz")


class _HistoryItem(NamedTuple):
    """An observation or an action as the user wrote it. An opening observation that is left out is ""."""

    text: str
    where: str  # for messages


def read_history(
    problem: Problem, words: Sequence[str], rewards: Sequence[float] | None, encoding: str | None
) -> History:
    """Return the history that the command line gives.

    Args:
        problem: The problem whose names the history uses.
        words: The name of a file, or else the observations and actions in turn.
        rewards: The reward of each step, if they were given beside the words.
        encoding: The encoding of a file, if the user has given it.
    """
    if not _names_a_file(problem, words):
        return _history_of(problem, _items_in_words(problem, words), rewards)
    if rewards is not None:
        raise ValueError("--rewards is for a history on the line; a table has a reward column")
    return read_history_table(problem, as_path(words[0]), encoding)


def read_history_table(problem: Problem, table: SourceLike, encoding: str | None) -> History:
    """Return the history in a file or a data frame."""
    return _history_of(problem, *_read_table(problem, open_source(table, "HISTORY"), encoding))


def _history_of(problem: Problem, items: list[_HistoryItem], rewards: Sequence[float] | None) -> History:
    """Return observations and actions, given in turn, in indices."""
    if len(items) % 2 == 0:
        raise ValueError(f"{items[-1].where}: the history ends in an action; add what was seen after it")
    opening, *later_observations = items[::2]
    action_items = items[1::2]
    n_steps = len(action_items)
    evidence: list[float | None] = [None] * n_steps
    if problem.observe_rewards:
        evidence = list(rewards or ())
        if len(evidence) != n_steps:
            raise ValueError(
                f"this plan learns from rewards, so give one for each of the history's {n_steps} steps"
            )

    observations = [_observation_index(problem, opening) if opening.text else _only_opening(problem, opening)]
    observations += [_observation_index(problem, item) for item in later_observations]
    actions = [index_of_typed(problem.action_names, *item) for item in action_items]
    return History(observations, actions, evidence, [item.where for item in action_items])


def _names_a_file(problem: Problem, words: Sequence[str]) -> bool:
    """Return whether the words are the name of a file. The name of an observation comes first."""
    if len(words) != 1 or words[0] in problem.observed_names:
        return False
    return words[0].lower().endswith(_TABLE_SUFFIXES) or os.path.exists(words[0])


def _items_in_words(problem: Problem, words: Sequence[str]) -> list[_HistoryItem]:
    """Return the observations and actions in words, each of which may hold several between commas."""
    known_names = {*problem.observed_names, *problem.action_names}
    parts = []
    for word in words:
        if word in known_names:  # A name may have a comma in it.
            parts.append(word)
        else:
            parts.extend(next(csv.reader([word]), []))
    texts = [part.strip() for part in parts if part.strip()]
    items = [_HistoryItem(text, f"HISTORY, item {number}") for number, text in enumerate(texts, 1)]

    begins_with_observation = bool(items) and items[0].text in problem.observed_names
    if len(items) % 2 == 0 and not begins_with_observation:
        items.insert(0, _HistoryItem("", "HISTORY"))
    return items


def _read_table(
    problem: Problem, source: Source, encoding: str | None
) -> tuple[list[_HistoryItem], list[float] | None]:
    """Return a table's observations and actions in turn, and its rewards if they are evidence."""
    nothing_yet = [_HistoryItem("", source.name)]
    try:
        sheet, observed_column = _read_history_sheet(problem, source, encoding)
    except EmptyTableError:
        return nothing_yet, None
    sheet = sheet.without_markers("action", problem.action_names).without_markers("reward")
    for name in (observed_column, "next_state"):
        sheet = sheet.without_markers(name, problem.observed_names)

    sheet = _without_empty_end(sheet, observed_column)
    if sheet.n_rows == 0:
        return nothing_yet, None
    sheet, timeline = in_order(sheet)
    sheet = _without_empty_end(sheet, observed_column)  # If the newest came first, they were at the top.

    column_order = list(sheet.columns)
    is_action_first = column_order.index("action") < column_order.index(observed_column)
    items = _items_in_rows(sheet, observed_column, is_action_first)
    if timeline is not None:
        check_gaps(sheet, timeline, problem)
        opens_early = is_action_first and not sheet.columns["action"].cell_in(0)
        check_beginning(sheet.at_row(0), timeline, problem, opens_early)

    if "reward" in sheet.columns and problem.observe_rewards:
        return items, _rewards_of_actions(sheet)
    return items, None


def _read_history_sheet(problem: Problem, source: Source, encoding: str | None) -> tuple[Sheet, str]:
    """Return a history's sheet, and whether its column of what was observed is "state" or "observation"."""

    def read(observed_column: str) -> tuple[Sheet, str]:
        """Read the sheet with this column. Any of its cells may be blank."""
        required = (observed_column, "action")
        optional = ("next_state", "reward", "step")
        may_be_blank = (*required, *optional)
        sheet = read_sheet(source, required, optional, encoding, may_be_blank, spare=OTHER_TIME_COLUMNS)
        return sheet, observed_column

    expected, other = ("state", "observation") if problem.sensor is None else ("observation", "state")
    try:
        return read(expected)
    except NoHeaderError:
        with suppress(NoHeaderError):
            return read(other)
        raise  # The error names the column that suits the problem.


def _without_empty_end(sheet: Sheet, observed_column: str) -> Sheet:
    """Return the sheet without the empty rows at its end, which people keep ready for the steps to come."""
    is_filled = np.zeros(sheet.n_rows, bool)
    for name in (observed_column, "action", "next_state"):
        if name in sheet.columns:
            column = sheet.columns[name]
            is_filled |= np.array([bool(cell) for cell in column.cells])[column.codes]
    last_filled = np.flatnonzero(is_filled).max(initial=-1)
    return sheet.with_rows(np.arange(last_filled + 1))


def _column_items(sheet: Sheet, name: str) -> list[_HistoryItem]:
    """Return the cell in each row of a column, or no cells if the sheet has no such column."""
    if name not in sheet.columns:
        return []
    cells = sheet.columns[name].cells_by_row()
    return [_HistoryItem(cell, sheet.at_row(row)) for row, cell in enumerate(cells)]


def _items_in_rows(sheet: Sheet, observed_column: str, is_action_first: bool) -> list[_HistoryItem]:
    """Return the observations and actions of an ordered sheet in turn, whichever layout it has."""
    observations = _column_items(sheet, observed_column)
    actions = _column_items(sheet, "action")
    next_states = _column_items(sheet, "next_state")

    # Line the lists up, so that actions[i] comes between observations[i] and observations[i + 1].
    if not actions[-1].text:
        actions.pop()
    elif next_states:
        observations.append(next_states[-1])
    elif is_action_first and actions[0].text:
        observations.insert(0, _HistoryItem("", actions[0].where))
    elif is_action_first:
        del actions[0]  # The first row has only the opening observation.

    for ending, beginning in zip(next_states, observations[1:], strict=False):
        if ending.text != beginning.text:
            raise ValueError(
                f"{beginning.where}: it begins in {beginning.text!r}, "
                f"but the row above ends in {ending.text!r}"
            )

    items = []
    for observation, action in zip(observations, actions, strict=False):
        items += [observation, action]
    items += observations[len(actions) :]
    for position, item in enumerate(items[1:], 1):
        if not item.text:
            column = "action" if position % 2 else observed_column
            raise ValueError(f"{item.where}: the {column} is blank; rows go from oldest to newest")
    return items


def _rewards_of_actions(sheet: Sheet) -> list[float]:
    """Return the reward in each row that has an action."""
    rows = np.flatnonzero([bool(cell) for cell in sheet.columns["action"].cells_by_row()])
    (numbers,) = read_numbers(sheet, ["reward"], decimal=None)
    rewards = numbers[rows]
    blank_rows = rows[np.isnan(rewards)]
    if len(blank_rows):
        raise ValueError(f"{sheet.at_row(blank_rows[0])}: the reward is blank")
    return rewards.tolist()


def _only_opening(problem: Problem, left_out: _HistoryItem) -> int:
    """Return the one observation with which an episode can open, for a history that leaves it out."""
    starts = np.flatnonzero(problem.start)
    openings = np.unique(starts if problem.sensor is None else problem.sensor.first[starts])
    if len(openings) > 1:
        raise ValueError(f"{left_out.where}: the plan has several starts, so begin with what was seen first")
    return int(openings[0])


def _observation_index(problem: Problem, item: _HistoryItem) -> int:
    """Return the index of an observation. For a problem over a grid, numbers are a point in that grid."""
    if problem.grid is None or item.text in problem.observed_names:
        return index_of_typed(problem.observed_names, *item)
    try:
        point = [float(part) for part in item.text.split()]
    except ValueError:
        raise ValueError(f"{item.where}: {item.text!r} is neither a cell nor a point") from None
    return problem.state_of(np.array(point), item.where)
