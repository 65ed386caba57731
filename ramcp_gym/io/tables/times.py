"""Counts, years and dates as people write them, as numbers that sort from oldest to newest."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import pairwise

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.tables.sheet import is_missing

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBER = re.compile(r"(?:[^\W\d]+[ ._]*)?(-?[0-9]{1,15}(?:[.,][0-9]+)?)")  # also "Q3" and "year 2"
_SPAN_OF_YEARS = re.compile(r"([0-9]{4}) ?[-/\u2013] ?([0-9]{2}|[0-9]{4})")
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%b %d %Y", "%d %b %y")
_DATE_FORMATS = (
    *(day + clock for day in _DAYS for clock in ("", " %H %M", " %H %M %S")),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y"),
)


def read_counts(cells: list[str]) -> Floats | None:
    """Return the number in each cell, or None if one has none. A season such as 2024/25 is its first year."""
    numbers = []
    for cell in cells:
        span = _SPAN_OF_YEARS.fullmatch(cell)
        number = _NUMBER.fullmatch(cell)
        if is_missing(cell):
            numbers.append(np.nan)
        elif span and str(int(span[1]) + 1).endswith(span[2]):
            numbers.append(float(span[1]))
        elif cell[:3].casefold() in _MONTHS:
            if not cell.isalpha():
                return None
            numbers.append(_MONTHS.index(cell[:3].casefold()) + 1)
        elif number:
            numbers.append(float(number[1].replace(",", ".")))
        else:
            return None
    return np.array(numbers, float)


def read_dates(cells: list[str], where: str) -> Floats | None:
    """Return each cell's date in seconds, by a format that fits them all, or None if none does."""
    with suppress(ValueError):
        return np.array(
            [np.nan if is_missing(cell) else _seconds(datetime.fromisoformat(cell)) for cell in cells]
        )
    # Only the order of the parts is left to differ: "3 March, 2024" becomes "3 Mar 2024".
    texts = [" ".join(re.findall(r"[0-9]+|(?<![^\W\d])[^\W\d]{3}", cell)) for cell in cells]
    readings = []
    for pattern in _DATE_FORMATS:
        with suppress(ValueError):
            times = [
                np.nan if is_missing(cell) else _seconds(datetime.strptime(text, pattern))
                for cell, text in zip(cells, texts, strict=True)
            ]
            readings.append(np.array(times))
    if not readings:
        return None
    if all(np.array_equal(np.argsort(one), np.argsort(other)) for one, other in pairwise(readings)):
        return readings[0]
    # The day and the month could be either way round. People keep their rows in order, one way or the other.
    rising = [times for times in readings if not (np.diff(times) < 0).any()]
    falling = [times for times in readings if not (np.diff(times) > 0).any()]
    if rising and falling:
        warn(f"{where} could have the day or the month first, so the rows are taken as oldest first")
    if not rising and not falling:
        raise ValueError(f"{where} could have the day or the month first; write dates as 2024-01-31")
    return (rising or falling)[0]


def _seconds(moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - datetime.min).total_seconds()
