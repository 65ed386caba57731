"""The column that gives each row's step, headed `step`, `cycle`, `year` or the like.

A blank stands for every step at which its model, state and action have no rows of their own.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.messages import warn
from ramcp_gym._utils.tolerances import SUM_ROUNDED
from ramcp_gym.io.tables.headings import TIME_COLUMNS
from ramcp_gym.io.tables.sheet import WILDCARDS, Sheet, is_missing

EVERY_OTHER = -1
EARLIEST_YEAR = 1000  # a step with this number or more is taken for a year

_WHOLE_NUMBER = re.compile(r"([0-9]{1,9})(?:[.,]0{1,2})?")
_ALWAYS_STEPS = ("cycle", "period", "epoch", "timepoint")  # a year may only say where a row came from
_MAY_BE_STATES = ("stage", "season", "age")  # these are as often a part of the state


class Steps(NamedTuple):
    """What a table's column of steps says."""

    of_row: Ints  # from 0, or EVERY_OTHER
    n_steps: int
    first: int  # the table's own number for step 0
    column: str
    is_needed: bool  # whether the probabilities sum to 1 only step by step


def read_steps_column(sheet: Sheet, group: Ints, probability: Floats, horizon: float | None) -> Steps | None:
    """Return each row's step, or None if the table holds at every step.

    `group` numbers each row's model, state and action.
    """
    if not any(name in sheet.columns for name in TIME_COLUMNS):
        return None
    group = np.unique(group, return_inverse=True)[1]
    is_needed = bool((np.bincount(group, probability) > 1 + SUM_ROUNDED).any())
    name = "step" if "step" in sheet.columns else _other_time_column(sheet, group, probability, is_needed)
    if name is None:
        return None
    numbers = _numbers(sheet, name)
    cells = sheet.columns[name].cells
    if not is_needed and horizon is not None and EVERY_OTHER not in numbers:
        fits = None not in numbers and _are_consecutive(numbers) and horizon <= len(set(numbers))
        if not fits or not _sums_to_one(group, sheet.columns[name].codes, probability):
            warn_of_unused_steps(sheet, name)
            return None
    if None in numbers:
        code = numbers.index(None)
        raise ValueError(
            f"{sheet.at_cell(name, code)}: the step {cells[code]!r} is neither a whole number nor blank"
        )
    step = np.array(numbers)[sheet.columns[name].codes]
    numbered = np.unique(step[step != EVERY_OTHER])
    if not len(numbered):
        return None
    if EVERY_OTHER not in numbers:
        for missing in np.setdiff1d(numbered[:-1] + 1, numbered):
            raise ValueError(f"{sheet.name}: no row has the step {missing}, and none is blank")
        return Steps(step - numbered[0], len(numbered), int(numbered[0]), name, is_needed)
    if horizon is None or horizon == math.inf:
        raise ValueError(
            f"{sheet.name} has blank steps among its numbered ones, so it needs a finite horizon"
        )
    first = _first_beside_blanks(sheet, step, group, int(horizon))
    from_zero = np.where(step == EVERY_OTHER, EVERY_OTHER, step - first)
    return Steps(from_zero, max(int(horizon), int(from_zero.max()) + 1), first, name, True)


def warn_of_unused_steps(sheet: Sheet, column: str) -> None:
    warn(
        f"{sheet.name}: no state and action has rows for two steps, and the steps do not cover the episode, "
        f"so the column {sheet.columns[column].heading} is not used and every row holds at every step"
    )


def _other_time_column(sheet: Sheet, group: Ints, probability: Floats, is_needed: bool) -> str | None:
    """Return a column such as `cycle`, if it plainly gives the rows' steps."""
    for name in TIME_COLUMNS:
        if name not in sheet.columns:
            continue
        numbers = _numbers(sheet, name)
        if None in numbers or len(set(numbers)) < 2:
            continue
        column = sheet.columns[name]
        if not _sums_to_one(group, np.array(numbers)[column.codes] - EVERY_OTHER, probability):
            continue
        if name in _ALWAYS_STEPS or (is_needed and name not in _MAY_BE_STATES):
            return name
        if not is_needed and _are_consecutive(numbers):
            warn(
                f"{sheet.name}: the column {column.heading!r} is not used, so every row holds at every step; "
                "head it step to have it read"
            )
    return None


def _numbers(sheet: Sheet, name: str) -> list[int | None]:
    """Return the number in each distinct cell: EVERY_OTHER for a blank, and None for other text."""
    numbers: list[int | None] = []
    for cell in sheet.columns[name].cells:
        if is_missing(cell) or cell.casefold() in WILDCARDS:
            numbers.append(EVERY_OTHER)
        elif match := _WHOLE_NUMBER.fullmatch(cell):
            numbers.append(int(match[1]))
        else:
            numbers.append(None)
    return numbers


def _are_consecutive(numbers: Sequence[int | None]) -> bool:
    distinct = {number for number in numbers if number is not None and number != EVERY_OTHER}
    return max(distinct) - min(distinct) + 1 == len(distinct)


def _sums_to_one(group: Ints, step: Ints, probability: Floats) -> bool:
    """Return whether most groups are whole at each of their steps. A few slips get their own error later."""
    pair = np.unique(group * (int(step.max()) + 1) + step, return_inverse=True)[1]
    return bool(np.mean(np.abs(np.bincount(pair, probability) - 1) <= SUM_ROUNDED) > 0.5)


def _first_beside_blanks(sheet: Sheet, step: Ints, group: Ints, horizon: int) -> int:
    """Return the number of the first step. It is 0, unless the table makes no sense that way."""
    is_blank = step == EVERY_OTHER
    numbered = np.unique(step[~is_blank]).tolist()
    earliest, latest = numbered[0], numbered[-1]
    if earliest == 0:
        return 0
    where = sheet.at_row(int(np.argmax(step == earliest)))
    is_run = _are_consecutive(numbered)
    fills_horizon = is_run and len(numbered) >= horizon
    has_blank_twin = bool(np.isin(group[~is_blank], group[is_blank]).any())
    if fills_horizon and earliest >= max(EARLIEST_YEAR, horizon):
        return earliest
    if fills_horizon and earliest == 1 and not has_blank_twin:
        warn(f"{where}: no row has the step 0, so steps are counted from 1; count from 0 to be explicit")
        return 1
    if earliest >= horizon:
        raise ValueError(
            f"{where}: beside blanks, steps count from 0, so with horizon {horizon} none of them is reached"
        )
    if latest >= horizon:
        warn(
            f"{where}: beside blanks, steps count from 0, so step {earliest} is not the first, and with "
            f"horizon {horizon} step {latest} is never reached"
        )
    elif earliest == 1 and latest > 1 and is_run and not has_blank_twin:
        warn(f"{where}: beside blanks, steps count from 0, so this action is not allowed at the first step")
    return 0
