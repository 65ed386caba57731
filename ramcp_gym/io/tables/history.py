"""Reading a history, from a small table or from words.

A row has what was seen and then what was done, so the last row's action is blank; or the action comes first,
and what was seen after it; or there is a column of next states too. A reward goes with its row's action.
A column of steps, years or dates gives the rows' order; without one, the oldest comes first.
"""

import csv
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.files import as_path, from_cell
from ramcp_gym.io.sources import open_source
from ramcp_gym.io.tables.headings import TIME_COLUMNS
from ramcp_gym.io.tables.ids import skeleton
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.sheet import EmptyTableError, NoHeaderError, Sheet, read_sheet
from ramcp_gym.io.tables.timeline import check_beginning, check_gaps, in_order
from ramcp_gym.problem import Names, Problem
from ramcp_gym.problem.history import History

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".gz")


class _Cell(NamedTuple):
    text: str
    place: str


def read_history(
    problem: Problem, words: Sequence[str], rewards: Sequence[float] | None, encoding: str | None
) -> History:
    is_name = len(words) == 1 and words[0] in problem.observed_names
    if len(words) == 1 and not is_name and (words[0].lower().endswith(_SUFFIXES) or os.path.exists(words[0])):
        if rewards is not None:
            raise ValueError("--rewards is for a history on the line; a table has a reward column")
        cells, rewards = _from_table(problem, words[0], encoding)
    else:
        names = {*problem.observed_names, *problem.action_names}
        parts = [
            part for word in words for part in ([word] if word in names else next(csv.reader([word]), []))
        ]
        cells = [
            _Cell(part.strip(), f"HISTORY, item {at}") for at, part in enumerate(filter(str.strip, parts), 1)
        ]
        if len(cells) % 2 == 0 and (not cells or cells[0].text not in problem.observed_names):
            cells.insert(0, _Cell("", "HISTORY"))
    if len(cells) % 2 == 0:
        raise ValueError(f"{cells[-1].place}: the history ends in an action; add what was seen after it")
    steps = len(cells) // 2
    if problem.observe_rewards and len(rewards or ()) != steps:
        raise ValueError(
            f"this plan learns from rewards, so give one for each of the history's {steps} steps"
        )
    observed = [
        _observed(problem, cell) if at or cell.text else _opening(problem, cell)
        for at, cell in enumerate(cells[::2])
    ]
    actions = [_found(problem.action_names, cell) for cell in cells[1::2]]
    paid: list[float | None] = [*(rewards or ())] if problem.observe_rewards else [None] * steps
    return History(observed, actions, paid, [cell.place for cell in cells[1::2]])


def _from_table(problem: Problem, path: str, encoding: str | None) -> tuple[list[_Cell], list[float] | None]:
    try:
        sheet, kind = _read(problem, path, encoding)
    except EmptyTableError:
        return [_Cell("", path)], None
    sheet = sheet.without_markers("action", problem.action_names).without_markers("reward")
    for column in (kind, "next_state"):
        sheet = sheet.without_markers(column, problem.observed_names)
    sheet = _so_far(sheet, kind)
    if not len(sheet.lines):
        return [_Cell("", path)], None
    sheet, timeline = in_order(sheet)
    sheet = _so_far(sheet, kind)  # the empty rows were at the top if the newest came first
    is_action_first = [*sheet.columns].index("action") < [*sheet.columns].index(kind)
    seen, done, after = (
        [_Cell(own.cells[code], sheet.at_row(row)) for row, code in enumerate(own.codes)] if own else []
        for own in map(sheet.columns.get, (kind, "action", "next_state"))
    )
    rows = np.flatnonzero([bool(cell.text) for cell in done])
    opens_early = is_action_first and not done[0].text
    if after and done[-1].text:
        seen.append(after[-1])
    elif done[-1].text and is_action_first:
        seen, done = ([_Cell("", done[0].place), *seen], done) if done[0].text else (seen, done[1:])
    elif not done[-1].text:
        done.pop()
    for ending, beginning in zip(after, seen[1:], strict=False):
        if ending.text != beginning.text:
            raise ValueError(
                f"{beginning.place}: it begins in {beginning.text!r}, but the row above ends in "
                f"{ending.text!r}"
            )
    cells = [cell for pair in zip(seen, done, strict=False) for cell in pair] + seen[len(done) :]
    for at, cell in enumerate(cells):
        if at and not cell.text:
            raise ValueError(
                f"{cell.place}: the {(kind, 'action')[at % 2]} is blank; rows go from oldest to newest"
            )
    if timeline is not None:
        check_gaps(sheet, timeline, problem)
        check_beginning(sheet.at_row(0), timeline, problem, opens_early)
    if "reward" not in sheet.columns or not problem.observe_rewards:
        return cells, None
    rewards = read_numbers(sheet, ["reward"], None)[0][rows]
    for row in rows[np.isnan(rewards)][:1]:
        raise ValueError(f"{sheet.at_row(row)}: the reward is blank")
    return cells, rewards.tolist()


def _read(problem: Problem, path: str, encoding: str | None) -> tuple[Sheet, str]:
    source, optional = open_source(as_path(path), "HISTORY"), ("next_state", "reward", "step")
    first, second = ("observation", "state") if problem.sensor else ("state", "observation")

    def read(kind: str) -> tuple[Sheet, str]:
        required = kind, "action"
        return read_sheet(
            source, required, optional, encoding, (*required, *optional), TIME_COLUMNS[1:]
        ), kind

    try:
        return read(first)
    except NoHeaderError:
        with suppress(NoHeaderError):
            return read(second)
        raise


def _so_far(sheet: Sheet, kind: str) -> Sheet:
    """Return the sheet without the empty rows at its end, which are kept ready for the steps to come."""
    is_filled = np.zeros(len(sheet.lines), bool)
    for name in (kind, "action", "next_state"):
        if column := sheet.columns.get(name):
            is_filled |= np.array([bool(cell) for cell in column.cells])[column.codes]
    return sheet.only(np.arange(np.flatnonzero(is_filled).max(initial=-1) + 1))


def _opening(problem: Problem, cell: _Cell) -> int:
    starts = np.flatnonzero(problem.start)
    options = np.unique(starts if problem.sensor is None else problem.sensor.first[starts])
    if len(options) > 1:
        raise ValueError(f"{cell.place}: the plan has several starts, so begin with what was seen first")
    return int(options[0])


def _observed(problem: Problem, cell: _Cell) -> int:
    """Over a grid, numbers are a point in it."""
    if problem.grid is not None and cell.text not in problem.observed_names:
        try:
            point = [float(part) for part in cell.text.split()]
        except ValueError:
            raise ValueError(f"{cell.place}: {cell.text!r} is neither a cell nor a point") from None
        return problem.state_of(np.array(point), cell.place)
    return _found(problem.observed_names, cell)


def _found(names: Names, cell: _Cell) -> int:
    """Return the index of a name. People retype names, so a near spelling serves where just one name fits."""
    if cell.text in names:
        return names.find(cell.text, cell.place)
    typed = skeleton(from_cell(cell.text).removesuffix(".0"))
    alike = [name for name in names if skeleton(name) == typed]
    if len(alike) > 1:
        alike = [name for name in alike if name.casefold() == cell.text.casefold().removesuffix(".0")]
    return names.find(alike[0] if len(alike) == 1 else cell.text, cell.place)
