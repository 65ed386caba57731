"""Reading the column that gives each row's step, which is headed `step`, `cycle`, `year` or the like.

"Steps" in docs/formats.md gives the rules. A blank stands for every step at which the row's model, state
and action have no rows of their own.

Such a column may also be a mere note of when the numbers were gathered. The probabilities help to tell. Call
the rows of one model, state and action a *group*. If a group's probabilities sum to more than 1, and to 1
within each step, then the column is needed.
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
from ramcp_gym.io.tables.sheet import BLANK, WILDCARDS, Sheet, is_missing

EARLIEST_YEAR = 1000  # A step with this number or more is taken for a year.

_WHOLE_NUMBER = re.compile(r"([0-9]{1,9})(?:[.,]0{1,2})?")
_ALWAYS_STEPS = ("cycle", "period", "epoch", "timepoint")  # A year, by contrast, may be only a note.
_MAY_BE_STATES = ("stage", "season", "age")  # These are as often a part of the state.


class StepColumn(NamedTuple):
    """What a table's column of steps says.

    Attributes:
        step: `[row]`. Each row's step, counted from 0, or `BLANK`.
        n_steps: How many steps the table covers.
        first_step: The table's number for step 0, such as a year.
        name: The column's standard name.
        is_needed: Whether the table cannot be read without the column.
    """

    step: Ints
    n_steps: int
    first_step: int
    name: str
    is_needed: bool


def read_step_column(
    sheet: Sheet, group: Ints, probability: Floats, horizon: float | None
) -> StepColumn | None:
    """Return each row's step, or None if the table holds at every step.

    `group[row]` is equal for rows with the same model, state and action.
    """
    if not any(name in sheet.columns for name in TIME_COLUMNS):
        return None
    _, group = np.unique(group, return_inverse=True)
    is_needed = bool((np.bincount(group, probability) > 1 + SUM_ROUNDED).any())
    name = "step" if "step" in sheet.columns else _other_step_column(sheet, group, probability, is_needed)
    if name is None:
        return None
    column = sheet.columns[name]
    numbers = _step_of_each_cell(sheet, name)
    has_blanks = BLANK in numbers

    # A column that the probabilities do not need is used only if it makes sense as the episode's steps.
    if not is_needed and not has_blanks and horizon is not None:
        covers_episode = None not in numbers and _are_consecutive(numbers) and horizon <= len(set(numbers))
        if not covers_episode or not _sums_to_one_by_step(group, column.codes, probability):
            warn_of_unused_steps(sheet, name)
            return None
    if None in numbers:
        code = numbers.index(None)
        where = sheet.at_cell(name, code)
        raise ValueError(f"{where}: the step {column.cells[code]!r} is neither a whole number nor blank")

    number = np.array(numbers)[column.codes]  # [row]
    if (number == BLANK).all():
        return None
    if has_blanks:
        return _steps_beside_blanks(sheet, name, number, group, horizon)
    distinct = np.unique(number)
    skipped = np.setdiff1d(distinct[:-1] + 1, distinct)
    if len(skipped):
        raise ValueError(f"{sheet.name}: no row has the step {skipped[0]}, and none is blank")
    return StepColumn(number - distinct[0], len(distinct), int(distinct[0]), name, is_needed)


def warn_of_unused_steps(sheet: Sheet, name: str) -> None:
    """Warn that a column which looks like steps is taken for a note."""
    warn(
        f"{sheet.name}: no state and action has rows for two steps, and the steps do not cover the episode, "
        f"so the column {sheet.columns[name].heading} is not used and every row holds at every step"
    )


def _other_step_column(sheet: Sheet, group: Ints, probability: Floats, is_needed: bool) -> str | None:
    """Return the name of a column such as `cycle`, if it plainly gives the rows' steps."""
    for name in TIME_COLUMNS:
        if name not in sheet.columns:
            continue
        numbers = _step_of_each_cell(sheet, name)
        if None in numbers or len(set(numbers)) < 2:
            continue
        column = sheet.columns[name]
        shifted_step = np.array(numbers)[column.codes] - BLANK  # A blank becomes 0, so none is negative.
        if not _sums_to_one_by_step(group, shifted_step, probability):
            continue
        if name in _ALWAYS_STEPS or (is_needed and name not in _MAY_BE_STATES):
            return name
        if not is_needed and _are_consecutive(numbers):
            warn(
                f"{sheet.name}: the column {column.heading!r} is not used, so every row holds at every step; "
                "head it step to have it read"
            )
    return None


def _step_of_each_cell(sheet: Sheet, name: str) -> list[int | None]:
    """Return the number in each distinct cell of a column: `BLANK` for a blank, and None for other text."""
    numbers: list[int | None] = []
    for cell in sheet.columns[name].cells:
        if is_missing(cell) or cell.casefold() in WILDCARDS:
            numbers.append(BLANK)
        elif match := _WHOLE_NUMBER.fullmatch(cell):
            numbers.append(int(match[1]))
        else:
            numbers.append(None)
    return numbers


def _are_consecutive(numbers: Sequence[int | None]) -> bool:
    """Return whether the steps among `numbers` leave no gap."""
    distinct = {number for number in numbers if number is not None and number != BLANK}
    return max(distinct) - min(distinct) + 1 == len(distinct)


def _sums_to_one_by_step(group: Ints, step: Ints, probability: Floats) -> bool:
    """Return whether the probabilities of a group at one step mostly sum to 1.

    A majority is enough, so that a few slips get their own error later, with their line.
    """
    _, group_and_step = np.unique(group * (int(step.max()) + 1) + step, return_inverse=True)
    sums_to_one = np.abs(np.bincount(group_and_step, probability) - 1) <= SUM_ROUNDED
    return bool(np.mean(sums_to_one) > 0.5)


def _steps_beside_blanks(
    sheet: Sheet, name: str, number: Ints, group: Ints, horizon: float | None
) -> StepColumn:
    """Return the steps of a column in which some rows have a `number[row]` and others are blank."""
    if horizon is None or horizon == math.inf:
        raise ValueError(
            f"{sheet.name} has blank steps among its numbered ones, so it needs a finite horizon"
        )
    first_step = _first_step_beside_blanks(sheet, number, group, int(horizon))
    step = np.where(number == BLANK, BLANK, number - first_step)
    n_steps = max(int(horizon), int(step.max()) + 1)
    return StepColumn(step, n_steps, first_step, name, is_needed=True)


def _first_step_beside_blanks(sheet: Sheet, number: Ints, group: Ints, horizon: int) -> int:
    """Return the table's number for the first step. It is 0, unless the table makes no sense that way."""
    is_blank = number == BLANK
    numbered = np.unique(number[~is_blank]).tolist()
    earliest = numbered[0]
    latest = numbered[-1]
    if earliest == 0:
        return 0

    where = sheet.at_row(int(np.argmax(number == earliest)))
    is_run = _are_consecutive(numbered)
    fills_horizon = is_run and len(numbered) >= horizon
    # If a group has both kinds of row, its blank ones can serve for step 0.
    has_mixed_group = bool(np.isin(group[~is_blank], group[is_blank]).any())
    if fills_horizon and earliest >= max(EARLIEST_YEAR, horizon):
        return earliest
    if fills_horizon and earliest == 1 and not has_mixed_group:
        warn(f"{where}: no row has the step 0, so steps are counted from 1; count from 0 to be explicit")
        return 1

    rule = f"{where}: beside blanks, steps count from 0"
    if earliest >= horizon:
        raise ValueError(f"{rule}, so with horizon {horizon} none of them is reached")
    if latest >= horizon:
        warn(
            f"{rule}, so step {earliest} is not the first, "
            f"and with horizon {horizon} step {latest} is never reached"
        )
    elif earliest == 1 and latest > 1 and is_run and not has_mixed_group:
        warn(f"{rule}, so this action is not allowed at the first step")
    return 0
