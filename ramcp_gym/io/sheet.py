"""Delimited text as people save it, read into columns that remember their lines."""

import csv
import io
import itertools
import re
import sys
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ramcp_gym._arrays import Ints
from ramcp_gym.io.decoding import read_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # lines that are not blank
_CHUNK_ROWS = 2_000

_SPELLINGS = {
    "model": ("model", "idoutcome"),
    "state": ("state", "idstatefrom", "idstate"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "idstateto"),
    "probability": ("probability",),
    "reward": ("reward",),
    "parameter": ("parameter",),
    "value": ("value",),
}
_COLUMN_OF = {spelling: column for column, spellings in _SPELLINGS.items() for spelling in spellings}


class Column(NamedTuple):
    """Each distinct cell is kept, and later converted, once."""

    heading: str
    cells: list[str]  # in order of first appearance, trimmed
    codes: Ints  # [row] into `cells`


@dataclass(frozen=True)
class Sheet:
    path: Path
    delimiter: str
    assumed_code_page: bool
    lines: Ints  # [row]
    columns: Mapping[str, Column]

    def at_row(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def at_cell(self, column: str, code: int) -> str:
        """The first line with that cell."""
        return self.at_row(int(np.argmax(self.columns[column].codes == code)))


def read_sheet(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), encoding: str | None = None
) -> Sheet:
    text, assumed = read_text(path, encoding)
    data = text.encode("utf-8", "replace")
    del text

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")

    skipped, delimiter = _find_header(path, lines(), required)
    rows = _rows(path, itertools.islice(lines(), skipped, None), delimiter, skipped)
    header_line, header = next(rows)
    places = _places(f"{path}, line {header_line}", header, required, optional)
    numbers, codes = array("i"), {column: array("i") for column in places}
    seen: dict[str, dict[str, int]] = {column: {} for column in places}
    body = _body(path, rows, header, places)
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        numbers.extend([line for line, _ in chunk])
        for column, place in places.items():
            known = seen[column]
            codes[column].extend([known.setdefault(cells[place], len(known)) for _, cells in chunk])
    if not numbers:
        raise ValueError(f"{path}, line {header_line}: there are no rows under the header")
    columns = {
        column: Column(header[place], [cell.strip() for cell in seen[column]], np.asarray(codes[column]))
        for column, place in places.items()
    }
    sheet = Sheet(path, delimiter, assumed, np.asarray(numbers), columns)
    for name, (_, cells, _) in columns.items():
        if "" in cells:
            raise ValueError(f"{sheet.at_cell(name, cells.index(''))}: the {name} is blank")
    return sheet


def _column_of(heading: str) -> str | None:
    """Case, spaces, punctuation and a unit in brackets do not matter."""
    return _COLUMN_OF.get(re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading[:100].casefold()))


def _find_header(path: Path, lines: Iterator[str], required: Sequence[str]) -> tuple[int, str]:
    """How many lines stand above the header, and its delimiter."""
    closest: tuple[int, list[str]] = (0, list(required))
    filled = ((number, line) for number, line in enumerate(lines) if line.strip(_DELIMITERS + " \r\n"))
    for number, line in itertools.islice(filled, _HEADER_WITHIN):
        for delimiter in _DELIMITERS:
            found = {_column_of(cell) for cell in line[:100_000].split(delimiter)}
            missing = [column for column in required if column not in found]
            if not missing:
                return number, delimiter
            if len(missing) < len(closest[1]):
                closest = number + 1, missing
    if closest[0]:
        raise ValueError(f"{path}, line {closest[0]}: the header has no column {', '.join(closest[1])}")
    raise ValueError(f"{path}, line 1: there is no header with the columns {', '.join(required)}")


def _places(
    where: str, header: list[str], required: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, heading in enumerate(header):
        column = _column_of(heading)
        if column in places:
            raise ValueError(
                f"{where}: {header[places[column]]!r} and {heading!r} are both the {column} column"
            )
        if column is not None and column in (*required, *optional):
            places[column] = place
    missing = [column for column in required if column not in places]
    if missing:
        raise ValueError(f"{where}: the header has no column {', '.join(missing)}; check its quotes")
    return places


def _rows(path: Path, lines: Iterator[str], delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: a quote is unmatched or a cell too long ({error})") from None


def _body(
    path: Path, rows: Iterator[tuple[int, list[str]]], header: list[str], places: dict[str, int]
) -> Iterator[tuple[int, list[str]]]:
    """The rows of data: not blank ones, comments, or the header again where files were joined."""
    needed, probe = max(places.values()) + 1, min(places.values())
    spilled: dict[int, int] = {}  # the first line of each length whose last number may be split in two
    shortest = sys.maxsize
    for line, cells in rows:
        if not (len(cells) == len(header) and cells[probe].strip() and cells[-1]) or cells == header:
            filled = sum(bool(cell.strip()) for cell in cells)
            if not filled or cells == header or (cells[0].startswith("#") and filled < len(places)):
                continue
            if len(cells) < needed or any(cell.strip() for cell in cells[len(header) :]):
                raise _wrong_length(path, line, len(cells), len(header))
            if len(cells) > len(header) and cells[needed].isdigit():
                spilled.setdefault(len(cells), line)
        if len(cells) < shortest:
            shortest = len(cells)
        yield line, cells
    for length, line in spilled.items():
        if length > shortest:
            raise _wrong_length(path, line, length, len(header))


def _wrong_length(path: Path, line: int, length: int, expected: int) -> ValueError:
    hint = "; a decimal comma needs quotes, or semicolons between cells" if length > expected else ""
    return ValueError(f"{path}, line {line}: {length} cells under a header of {expected}{hint}")
