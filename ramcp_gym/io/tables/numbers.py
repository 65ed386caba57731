"""Reading numbers as spreadsheets show them: decimal commas, grouped thousands, percentages and currencies.

A cell such as 1,234 can be read in two ways. It follows the decimal mark of the other numbers in its file,
and is an error if those do not settle it.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.files import from_cell
from ramcp_gym.io.tables.headings import is_cost
from ramcp_gym.io.tables.sheet import Sheet, SheetColumn, is_missing

_TRUE_WORDS = ("true", "t", "yes", "y", "1")
_FALSE_WORDS = ("false", "f", "no", "n", "0", "", "none")

# These columns may hold a fraction such as 3/4, and never have thousands.
_PROBABILITY_COLUMNS = ("probability", "prior")
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})")

_MAX_NUMBER_LENGTH = 400  # Longer cells are not given to the regular expression, which backtracks.
_MAX_QUOTED_LENGTH = 40  # of a cell in a message

_TO_ASCII = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    }
)
_TO_ASCII |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # the full-width forms

_FORMATTED_NUMBER = re.compile(
    r"(?P<bracket>\()?"  # Accountants write (5) for -5.
    r"(?P<sign>[-+]?) ?[$€£¥]? ?(?P<sign_after_currency>-?)"
    r"(?P<digits>[\d.,][\d.,' ]*?)"
    r"(?P<exponent>[eE][-+]?\d+)?"
    r"(?P<trailing_sign>-?) ?(?P<unit>[%$€£¥]?)"
    r"(?(bracket)\))"
)
_SIGN_GROUPS = ("bracket", "sign", "sign_after_currency", "trailing_sign")
_AMBIGUOUS_DIGITS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234 and 1.234
_OTHER_MARK = {".": ",", ",": "."}


def _digits_pattern(decimal_mark: str) -> re.Pattern[str]:
    """Return the pattern of the whole part and the decimals of a number with this decimal mark."""
    separator = f"[{_OTHER_MARK[decimal_mark]}' ]"
    # Groups before the last may have two digits, as in India.
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}"
    return re.compile(rf"(?P<whole>\d*|{grouped})(?:[{decimal_mark}](?P<decimals>\d*))?")


_DIGITS_BY_DECIMAL_MARK = {mark: _digits_pattern(mark) for mark in ".,"}


def read_numbers(sheet: Sheet, columns: Sequence[str], decimal: str | None) -> list[Floats]:
    """Return the numbers in each of these columns, as `[row]`, with NaN for a blank and costs negated.

    `decimal` is the decimal mark, if the user has given it. Otherwise the columns are taken to share one.
    """
    marks_in_use = None if decimal is None else {decimal}
    by_column = []
    for name in columns:
        column = sheet.columns[name]
        by_cell = None
        if not _may_have_decimal_commas(sheet, columns, decimal):
            by_cell = _read_plain_cells(column)
        if by_cell is None:
            if marks_in_use is None:
                marks_in_use = _decimal_marks_in_use(sheet, columns)
            by_cell = _read_formatted_cells(sheet, name, marks_in_use, decimal)
        if name == "reward" and is_cost(column.heading):
            by_cell = 0 - by_cell  # Plain negation would turn a cost of 0 into a reward of -0.
        by_column.append(by_cell[column.codes])
    return by_column


def read_flag(cell: object, where: str) -> bool:
    """Return the truth value in a cell. A cell with no value is false."""
    word = str(cell).casefold().removesuffix(".0")
    if word not in (*_TRUE_WORDS, *_FALSE_WORDS) and not is_missing(word):
        raise ValueError(f"{where}: {cell!r} must be true or false")
    return word in _TRUE_WORDS


def _may_have_decimal_commas(sheet: Sheet, columns: Sequence[str], decimal: str | None) -> bool:
    """Return whether there is any sign that a full stop in these columns might group thousands."""
    if decimal == "," or sheet.delimiter == ";":
        return True
    return any("," in "".join(sheet.columns[name].cells) for name in columns)


def _read_plain_cells(column: SheetColumn) -> Floats | None:
    """Return the number in each distinct cell if `float` reads them all, which is quick, or else None."""
    has_underscores = "_" in "".join(column.cells)  # `float` would take 1_000.
    if has_underscores or _is_in_percent(column.heading):
        return None
    try:
        numbers = np.array([float(cell) for cell in column.cells])
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _read_formatted_cells(sheet: Sheet, name: str, marks_in_use: set[str], decimal: str | None) -> Floats:
    """Return the number in each distinct cell of a column, however it is formatted."""
    column = sheet.columns[name]
    in_percent = _is_in_percent(column.heading)
    numbers = np.full(len(column.cells), np.nan)
    for code, cell in enumerate(column.cells):
        if not cell:
            continue
        try:
            numbers[code] = _parse(cell, name, marks_in_use, sheet.delimiter, decimal, in_percent)
        except ValueError as fault:
            where = sheet.at_cell(name, code)
            raise ValueError(f"{where}: the {name} {cell[:_MAX_QUOTED_LENGTH]!r} {fault}") from None
    return numbers


def _is_in_percent(heading: str) -> bool:
    """Return whether a heading says that its column is in percent."""
    # A percent sign after a number, as in "cost (at 3% discount)", is part of a note.
    without_notes = re.sub(r"\d\s*(%|per ?cent)", "", heading.casefold())
    return bool(re.search(r"%|\bper ?cent|\bpct\b", without_notes))


def _match_number(cell: str) -> re.Match[str] | None:
    """Return the parts of a formatted number, or None if the cell is not one."""
    if len(cell) >= _MAX_NUMBER_LENGTH:
        return None
    return _FORMATTED_NUMBER.fullmatch(from_cell(cell).translate(_TO_ASCII))


def _decimal_marks_in_use(sheet: Sheet, columns: Sequence[str]) -> set[str]:
    """Return the decimal marks that cells of these columns show beyond doubt."""
    marks = set()
    for name in columns:
        for cell in sheet.columns[name].cells:
            number = _match_number(cell)
            mark = _evident_decimal_mark(number, name) if number else None
            if mark is not None:
                marks.add(mark)
    return marks


def _evident_decimal_mark(number: re.Match[str], column_name: str) -> str | None:
    """Return the decimal mark that one number shows by itself, if it shows one."""
    marks = [char for char in number["digits"] if char in ".,"]
    if not marks:
        return None
    may_have_thousands = column_name not in _PROBABILITY_COLUMNS and not number["exponent"]
    if may_have_thousands and _AMBIGUOUS_DIGITS.fullmatch(number["digits"]):
        return None
    last = marks[-1]
    # A mark that comes more than once can only group thousands.
    return last if marks.count(last) == 1 else _OTHER_MARK[last]


def _parse(
    cell: str, column_name: str, marks_in_use: set[str], delimiter: str, decimal: str | None, in_percent: bool
) -> float:
    """Return the number in a cell.

    Raises:
        ValueError: With the end of a sentence that begins with the cell.
    """
    if column_name in _PROBABILITY_COLUMNS and (fraction := _FRACTION.fullmatch(cell)):
        return int(fraction[1]) / int(fraction[2])
    number = _match_number(cell)
    if number is None:
        raise ValueError("is not a finite number")

    mark = decimal or _evident_decimal_mark(number, column_name)
    if mark is None and _AMBIGUOUS_DIGITS.fullmatch(number["digits"]):
        mark = _decimal_mark_of_file(number["digits"], marks_in_use, delimiter)
    parts = _DIGITS_BY_DECIMAL_MARK[mark or "."].fullmatch(number["digits"])
    signs = [sign for sign in number.group(*_SIGN_GROUPS) if sign]
    if parts is None or not (parts["whole"] or parts["decimals"]) or len(signs) > 1:
        raise ValueError(
            f"is not a number with the decimal mark {decimal!r}" if decimal else "is not a number"
        )

    # A percentage shifts the exponent. Dividing by 100 would round twice.
    exponent = int(number["exponent"][1:]) if number["exponent"] else 0
    if in_percent or number["unit"] == "%":
        exponent -= 2
    whole = re.sub(r"\D", "", parts["whole"])
    magnitude = float(f"0{whole}.{parts['decimals'] or 0}e{exponent}")
    if not math.isfinite(magnitude):
        raise ValueError("is not a finite number")
    is_negative = bool(signs) and signs != ["+"]
    return -magnitude if is_negative else magnitude


def _decimal_mark_of_file(digits: str, marks_in_use: set[str], delimiter: str) -> str:
    """Return the decimal mark for ambiguous `digits`, from what the rest of their file shows."""
    if len(marks_in_use) == 1:
        return next(iter(marks_in_use))
    if not marks_in_use and "," not in digits and delimiter != ";":
        return "."
    raise ValueError(
        "is ambiguous: its mark may start decimals or group thousands; give decimal as '.' or ','"
    )
