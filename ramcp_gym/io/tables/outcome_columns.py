"""The columns of outcomes, in a table of transitions or a log.

A column is an outcome if the user names it, or if its heading is marked, as in "outcome: cost".
`save_problem` writes such headings, so a saved problem keeps its outcomes without being told.
"""

import re
from collections.abc import Sequence
from functools import partial

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.io.tables.headings import letters_and_digits, without_unit
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.parsing import FreeColumns
from ramcp_gym.io.tables.sheet import Sheet
from ramcp_gym.problem import Names

_MARK = re.compile(r"outcome: *(?=\S)", re.IGNORECASE)
_KEY_PREFIX = "outcome "  # A sheet has the column under this and the name, which messages then call it.


def marked_heading(name: str) -> str:
    """Return the heading under which an outcome is read without being asked for."""
    return f"outcome: {name}"


def outcome_columns(names: Sequence[str]) -> FreeColumns:
    """Return what `read_sheet` needs to find the columns of these outcomes or, of none, the marked ones."""
    return FreeColumns(partial(_find, names), are_numbers=True)


def read_with_outcomes(
    sheet: Sheet, columns: Sequence[str], decimal: str | None
) -> tuple[list[Floats], dict[str, Floats]]:
    """Return the numbers in some columns, and each outcome's, as `[row]`. They share one decimal mark."""
    keys = [key for key in sheet.columns if key.startswith(_KEY_PREFIX)]
    numbers = read_numbers(sheet, [*columns, *keys], decimal)
    names = [key.removeprefix(_KEY_PREFIX) for key in keys]
    return numbers[: len(columns)], dict(zip(names, numbers[len(columns) :], strict=True))


def _find(names: Sequence[str], where: str, header: list[str]) -> dict[str, int]:
    """Return the position of each outcome's column, under its key in the sheet."""
    headings = [heading.strip() for heading in header]
    if not names:
        names = [_unmarked(heading) for heading in headings if _MARK.match(heading)]
    return {_KEY_PREFIX + name: _position_of(name, where, headings) for name in names}


def _position_of(name: str, where: str, headings: list[str]) -> int:
    """Return the one column that has an outcome's name. The closest kind of match that finds any is used."""
    plain_name = letters_and_digits(name)
    bare_headings = [_unmarked(heading) for heading in headings]
    for matches in (
        [bool(_MARK.match(heading)) and _unmarked(heading) == name.strip() for heading in headings],
        [heading == name.strip() for heading in headings],
        [letters_and_digits(heading) == plain_name != "" for heading in bare_headings],
        [letters_and_digits(without_unit(heading)) == plain_name != "" for heading in bare_headings],
    ):
        positions = [position for position, is_match in enumerate(matches) if is_match]
        if len(positions) > 1:
            first, second = (headings[position] for position in positions[:2])
            raise ValueError(f"{where}: {first!r} and {second!r} are both the column of the outcome {name!r}")
        if positions:
            return positions[0]
    known = Names(filter(None, headings), "column").sample()
    raise ValueError(f"{where}: there is no column for the outcome {name!r}; the columns are {known}")


def _unmarked(heading: str) -> str:
    mark = _MARK.match(heading)
    return heading[mark.end() :] if mark else heading
