"""Numbers as spreadsheets show them: decimal commas, grouped thousands, percentages, currency signs.

A cell such as 1,234 can be read two ways. It follows the rest of its file, and is an error if that does
not settle it.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.files import from_cell
from ramcp_gym.io.tables.headings import is_cost
from ramcp_gym.io.tables.sheet import Sheet, is_missing

_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_PLAIN |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_DRESSED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?) ?[$€£¥]? ?(?P<inner>-?)(?P<digits>[\d.,][\d.,' ]*?)"
    r"(?P<exponent>[eE][-+]?\d+)?(?P<after>-?) ?(?P<unit>[%$€£¥]?)(?(open)\))"
)
_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0", "", "none")
_SHARES = ("probability", "prior")  # which have no thousands
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WELL_FORMED = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}


def read_numbers(sheet: Sheet, columns: Sequence[str], decimal: str | None) -> list[Floats]:
    """The columns' numbers by row. `decimal` is the decimal mark, if the user has said."""
    marks: set[str] | None = None if decimal is None else {decimal}
    result = []
    for name in columns:
        column = sheet.columns[name]
        numbers = _plain_numbers(sheet, name, columns, decimal)
        if numbers is None:
            marks = set(_marks_in_use(sheet, columns)) if marks is None else marks
            numbers = np.empty(len(column.cells))
            for code, cell in enumerate(column.cells):
                try:
                    numbers[code] = (
                        np.nan
                        if not cell
                        else _parse(cell, name, marks, sheet.delimiter, decimal, _in_percent(column.heading))
                    )
                except ValueError as error:
                    raise ValueError(
                        f"{sheet.at_cell(name, code)}: the {name} {cell[:40]!r} {error}"
                    ) from None
        result.append(0 - numbers[column.codes] if is_cost(column.heading) else numbers[column.codes])
    return result


def read_flag(cell: object, where: str) -> bool:
    word = str(cell).casefold().removesuffix(".0")
    if word not in (*_YES, *_NO) and not is_missing(word):
        raise ValueError(f"{where}: {cell!r} must be true or false")
    return word in _YES


def _plain_numbers(sheet: Sheet, name: str, columns: Sequence[str], decimal: str | None) -> Floats | None:
    """The quick way, for a file with no sign of a decimal comma."""
    column = sheet.columns[name]
    commas = (
        decimal == ","
        or sheet.delimiter == ";"
        or any("," in "".join(sheet.columns[c].cells) for c in columns)
    )
    if not commas and not _in_percent(column.heading) and "_" not in "".join(column.cells):
        with suppress(ValueError):
            numbers = np.array([float(cell) for cell in column.cells])
            return numbers if np.isfinite(numbers).all() else None
    return None


def _in_percent(heading: str) -> bool:
    """A percent sign after a number, as in "cost (at 3% discount)", is part of a note."""
    return bool(re.search(r"%|\bper ?cent|\bpct\b", re.sub(r"\d\s*(%|per ?cent)", "", heading.casefold())))


def _match(cell: str) -> re.Match[str] | None:
    return _DRESSED.fullmatch(from_cell(cell).translate(_PLAIN)) if len(cell) < 400 else None


def _marks_in_use(sheet: Sheet, columns: Sequence[str]) -> Iterator[str]:
    for name in columns:
        for cell in sheet.columns[name].cells:
            if (match := _match(cell)) and (mark := _own_mark(match, name)):
                yield mark


def _own_mark(match: re.Match[str], name: str) -> str | None:
    """The decimal mark that this cell shows by itself."""
    marks = [char for char in match["digits"] if char in ".,"]
    could_be_thousands = (
        name not in _SHARES and not match["exponent"] and _EITHER_WAY.fullmatch(match["digits"])
    )
    if not marks or could_be_thousands:
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")


def _parse(
    cell: str, name: str, marks: set[str], delimiter: str, decimal: str | None, percent: bool
) -> float:
    if name in _SHARES and (ratio := re.fullmatch(r"(\d{1,15}) ?/ ?([1-9]\d{0,14})", cell)):
        return int(ratio[1]) / int(ratio[2])
    match = _match(cell)
    if match is None:
        raise ValueError("is not a finite number")
    digits, mark = match["digits"], decimal or _own_mark(match, name)
    if mark is None and _EITHER_WAY.fullmatch(digits):
        if len(marks) > 1 or (not marks and ("," in digits or delimiter == ";")):
            raise ValueError(
                "is ambiguous: its mark may start decimals or group thousands; give decimal as '.' or ','"
            )
        mark = next(iter(marks), ".")
    parts = _WELL_FORMED[mark or "."].fullmatch(digits)
    signs = [sign for sign in match.group("open", "sign", "inner", "after") if sign]
    if parts is None or not (parts[1] or parts[2]) or len(signs) > 1:
        raise ValueError("is not a number" + (f" with the decimal mark {decimal!r}" if decimal else ""))
    exponent = int((match["exponent"] or "e0")[1:]) - 2 * (percent or match["unit"] == "%")
    whole = re.sub(r"\D", "", parts[1])
    number = float(f"0{whole}.{parts[2] or 0}e{exponent}")
    if not math.isfinite(number):
        raise ValueError("is not a finite number")
    return -number if signs and signs != ["+"] else number
