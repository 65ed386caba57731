"""What a history's own steps, years or dates say: the order of its rows, its gaps, and where it begins."""

from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.tables.headings import COUNTERS, TIME_COLUMNS
from ramcp_gym.io.tables.sheet import Sheet
from ramcp_gym.io.tables.steps import EARLIEST_YEAR
from ramcp_gym.io.tables.times import read_counts, read_dates
from ramcp_gym.problem import Problem

_PARTS_OF_A_YEAR = {"quarter": 4, "month": 12, "week": 52}
_COMING_ROUND = (*_PARTS_OF_A_YEAR, "day", "season", "stage", "time")  # a fall in these need not go back


class Timeline(NamedTuple):
    """The time of each row of a history."""

    column: str
    heading: str
    times: Floats  # [row]; NaN for a blank
    is_count: bool  # whether the times are the file's own numbers, and not made from dates


def in_order(sheet: Sheet) -> tuple[Sheet, Timeline | None]:
    """Return the rows from oldest to newest, and their times if the sheet has a column for them."""
    found = [own for name in TIME_COLUMNS if name in sheet.columns and (own := _timeline(sheet, name))]
    if not found:
        return sheet, None
    # A column that tells every row apart is best, and among those one that does not come round again.
    timeline = min(found, key=lambda own: (own.column != "step", _repeats(own.times), _comes_round(own)))
    order = _order(sheet, timeline)
    if order is None:
        return sheet, None
    return sheet.only(order), timeline._replace(times=timeline.times[order])


def check_gaps(sheet: Sheet, timeline: Timeline, problem: Problem) -> None:
    """Refuse, or warn of, rows that are not one step apart. The sheet has the first rows of `timeline`."""
    gaps = np.diff(timeline.times[: len(sheet.lines)])
    if timeline.column == "step":
        for row in np.flatnonzero(gaps != 1).tolist():
            raise ValueError(f"{sheet.at_row(row + 1)}: the step is not one more than in the row above")
    known = gaps[~np.isnan(gaps)]
    if not timeline.is_count or not len(known):
        return
    # Even gaps, as of five years, are the length of a step, unless the plan's own steps are years.
    is_even = len(known) > 1 and np.allclose(known, known[0])
    if is_even and (problem.settings()["first_step"] or 0) < EARLIEST_YEAR:
        return
    for row in np.flatnonzero((gaps != 1) & ~np.isnan(gaps)).tolist():
        warn(
            f"{sheet.at_row(row + 1)}: the {timeline.heading} is not one more than in the row above, but "
            "each row counts as one step"
        )
        return


def check_beginning(where: str, timeline: Timeline, problem: Problem, opens_early: bool) -> None:
    """Refuse, or warn of, a history that does not begin at the plan's first step.

    If it `opens_early`, the first row has only what was seen, and may carry the time before the first step.
    """
    begins = timeline.times[0]
    if problem.endless or not timeline.is_count or np.isnan(begins):
        return
    first = problem.settings()["first_step"]
    if begins == first or (opens_early and begins + 1 == first):
        return
    is_year = begins >= EARLIEST_YEAR
    is_counter = not is_year and timeline.column in (*COUNTERS, "year")
    told = f"{where}: the history begins at {timeline.heading} {begins:.15g}"
    if first is None:
        is_doubtful = begins > 1 and (problem.by_step or is_counter)
    elif begins <= 1:
        is_doubtful = is_counter and first < begins
    elif is_year == (first >= EARLIEST_YEAR) and (is_counter or first > 1):
        raise ValueError(
            f"{told}, but the plan's first step is {first}; give the history from there, or plan again from "
            "a table that begins with the history"
        )
    else:
        is_doubtful = not is_year
    if is_doubtful:
        warn(f"{told}, which is taken as the plan's first step; if it is not, give the history from there")


def _order(sheet: Sheet, timeline: Timeline) -> Ints | None:
    """Return the rows from oldest to newest, or None after a warning if the times do not show it."""
    times = timeline.times
    dated = np.flatnonzero(~np.isnan(times))
    falls = dated[1:][np.diff(times[dated]) < 0]
    if not len(falls):
        return np.arange(len(times))
    fault = f"{sheet.at_row(falls[0])}: the {timeline.heading} is earlier than in the row above"
    is_sortable = len(dated) == len(times) and not _repeats(times)
    if _comes_round(timeline):
        if is_sortable and (np.diff(times) == -1).all():
            return np.argsort(times)
        warn(f"{fault}; the rows are taken in the file's order, as oldest first")
        return None
    if not is_sortable:
        raise ValueError(f"{fault}; put the rows in order, from oldest to newest")
    return np.argsort(times)


def _comes_round(timeline: Timeline) -> bool:
    return timeline.is_count and timeline.column in _COMING_ROUND


def _repeats(times: Floats) -> bool:
    dated = times[~np.isnan(times)]
    return len(np.unique(dated)) < len(dated)


def _timeline(sheet: Sheet, name: str) -> Timeline | None:
    """Return the times in one column, or None if it tells nothing."""
    column = sheet.columns[name]
    cells = [column.cells[code] for code in column.codes]
    times = read_counts(cells)
    if times is None:
        dates = read_dates(cells, f"{sheet.name}: the column {column.heading!r}")
        if dates is None and name in ("step", "date", "year"):
            warn(
                f"{sheet.name}: the column {column.heading!r} is not understood, so rows go from oldest down"
            )
        return None if dates is None else Timeline(name, column.heading, dates, False)
    if np.isnan(times).all() or (name != "step" and len(times) > 1 and np.ptp(times) == 0):
        return None
    if name == "date":  # such as 20240131, or a spreadsheet's count of days
        return Timeline(name, column.heading, times, False)
    if name == "year" and _repeats(times):
        for part in ("quarter", "month", "week", "day"):
            own = sheet.columns.get(part)
            within = None if own is None else read_counts([own.cells[code] for code in own.codes])
            if within is not None:
                return Timeline(name, column.heading, times * 1000 + within, False)
    if name in _PARTS_OF_A_YEAR and times.max() <= _PARTS_OF_A_YEAR[name]:
        times = _unwound(times, _PARTS_OF_A_YEAR[name])
    return Timeline(name, column.heading, times, True)


def _unwound(times: Floats, period: int) -> Floats:
    """Return months or the like counted on past the year's end, if each is next to the one before."""
    for direction in (1, -1):
        if ((np.diff(times) - direction) % period == 0).all():
            return times[::direction][0] + np.arange(len(times))[::direction]
    return times
