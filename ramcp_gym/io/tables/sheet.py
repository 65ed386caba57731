"""A table as people keep it, read into columns that remember their lines."""

import csv
import io
import itertools
import re
import sys
from array import array
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.decoding import read_text
from ramcp_gym.io.sources import Source
from ramcp_gym.io.tables.cells import Rows, Tab, as_text, frame_rows, workbook_tabs
from ramcp_gym.io.tables.headings import MATTERING, TIME_COLUMNS, is_cost
from ramcp_gym.io.tables.headings import column_of as column_of

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 100  # lines that are not blank
_CHUNK_ROWS = 2_000
_NUMERIC = ("probability", "reward", "cost", "value", "prior", "count")
WILDCARDS = ("*", "all", "any", "default", "other", "every")  # what people write where a blank means all
# How R, pandas, databases, Stata and spreadsheets write that a cell has no value.
_NO_VALUE = re.compile(
    r"#?n/?a|n\.a\.|<na>|nan|nat|null|none|nil|missing|\\n|[-.?\u2013\u2014]|--|", re.IGNORECASE
)


class NoHeaderError(ValueError):
    """Nothing in a file looks like the table that was asked for."""


class EmptyTableError(ValueError):
    """There is a header, and nothing under it."""


class Column(NamedTuple):
    """Each distinct cell is kept, and later converted, once."""

    heading: str
    cells: list[str]  # in order of first appearance, trimmed
    codes: Ints  # [row] into `cells`


@dataclass(frozen=True)
class Sheet:
    name: str
    unit: str  # "line" or "row"
    delimiter: str
    assumed_code_page: bool
    lines: Ints  # [row]
    columns: Mapping[str, Column]
    unknown_headings: Sequence[str] = ()

    def only(self, rows: Ints) -> "Sheet":
        """Return the sheet with only these rows, in this order."""
        columns = {}
        for name, column in self.columns.items():
            kept = list(dict.fromkeys(column.codes[rows].tolist()))
            new_code = np.zeros(len(column.cells), int)
            new_code[kept] = np.arange(len(kept))
            cells = [column.cells[code] for code in kept]
            columns[name] = Column(column.heading, cells, new_code[column.codes[rows]])
        return replace(self, lines=self.lines[rows], columns=columns)

    def with_cells(self, name: str, cells: list[str]) -> "Sheet":
        """Return the sheet with other text for the distinct cells of one column."""
        return replace(self, columns={**self.columns, name: self.columns[name]._replace(cells=cells)})

    def without_markers(self, name: str, names: Collection[str] = ()) -> "Sheet":
        """Return the sheet with blanks for one column's markers such as NA, unless they are `names`."""
        if name not in self.columns:
            return self
        meant = {own.casefold() for own in names}
        cells = self.columns[name].cells
        return self.with_cells(
            name, ["" if is_missing(cell) and cell.casefold() not in meant else cell for cell in cells]
        )

    def at_row(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def at_cell(self, column: str, code: int) -> str:
        """The first line with that cell."""
        return self.at_row(int(np.argmax(self.columns[column].codes == code)))


def read_sheet(
    source: Source,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
    blank: Sequence[str] = (),
    spare: Sequence[str] = (),
) -> Sheet:
    """Find the table in a source, and return the columns that are asked for.

    The columns `blank` may have empty cells. The columns `spare` are read in case they matter, so they may
    be absent, blank or repeated.
    A cost column is the rewards', and `read_numbers` turns its sign.
    """
    if source.frame is not None or source.is_workbook:
        name, rows = _typed_rows(source, required)
        empty = Sheet(name, "row", "", False, np.empty(0, int), {})
        return _collect(empty, rows, required, optional, blank, spare)
    text, assumed = read_text(source, encoding)
    data = text.encode("utf-8", "replace")
    del text

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")

    def rows_of_text() -> Rows:
        return _rows(source.name, itertools.islice(lines(), skipped, None), delimiter, skipped)

    skipped, delimiter = _find_header(source.name, lines(), required)
    rows = rows_of_text()
    if _has_row_names(rows_of_text(), delimiter):
        line, header = next(rows)
        rows = itertools.chain([(line, ["", *header])], rows)
    empty = Sheet(source.name, "line", delimiter, assumed, np.empty(0, int), {})
    return _collect(empty, rows, required, optional, blank, spare)


def has_header(source: Source, required: Sequence[str], encoding: str | None) -> bool:
    """Return whether the source holds a table with these columns."""
    try:
        if source.is_workbook:
            _typed_rows(source, required)
        else:
            _find_header(source.name, io.StringIO(read_text(source, encoding)[0], newline=""), required)
    except ValueError:
        return False
    return True


def _has_row_names(rows: Rows, delimiter: str) -> bool:
    """As R writes them: every row starts with a name of its own, which has no heading."""
    width, names, split_number = len(next(rows)[1]), set(), delimiter == ","
    for _, cells in rows:
        if cells and (len(cells) != width + 1 or not cells[-1].strip() or cells[0] in names):
            return False
        names.update(cells[:1])
        split_number = split_number and (not cells or cells[-1].strip().isdigit())
    return bool(names) and not split_number


def _typed_rows(source: Source, required: Sequence[str]) -> tuple[str, Rows]:
    """The rows from the header on, as text."""
    tabs = {"": Tab(frame_rows(source.frame), False)} if source.frame is not None else workbook_tabs(source)
    found, closest = {}, list(required)
    for title, (rows, _) in tabs.items():
        for line, cells in (
            itertools.islice(rows, _HEADER_WITHIN if title else 1) if source.tab in (None, title) else ()
        ):
            header = [as_text(cell, False) for cell in cells]
            closest = min(closest, missing := _missing(header, required), key=len)
            if not missing:
                found[title] = line, header, rows
                break
    if not found:
        raise NoHeaderError(f"{source.name}: there is no header with the column {', '.join(closest)}")
    hidden = [title for title in found if title and tabs[title].hidden]
    if hidden and len(found) - len(hidden) <= 1:
        shown = {title: table for title, table in found.items() if title not in hidden}
        warn(f"{source.name}: the sheet {hidden[0]!r} is hidden, and is {'not ' * bool(shown)}read")
        found = shown or found
    if len(found) > 1:
        raise ValueError(
            f"{source.name}: the sheets {', '.join(map(repr, found))} each hold a table; "
            "pass the one to use, as from pandas.read_excel(path, sheet_name=...)"
        )
    ((title, (line, header, rows)),) = found.items()
    numeric = [column_of(heading) in _NUMERIC for heading in header]

    def as_texts() -> Rows:
        yield line, header
        for number, cells in rows:  # a cell has its place, so a note beside the table does no harm
            padded = itertools.chain(cells, itertools.repeat(None))
            yield number, [as_text(cell, kind) for kind, cell in zip(numeric, padded, strict=False)]

    return source.name + (f", sheet {title!r}" if title else ""), as_texts()


def _collect(
    sheet: Sheet,
    rows: Rows,
    required: Sequence[str],
    optional: Sequence[str],
    blank: Sequence[str],
    spare: Sequence[str],
) -> Sheet:
    path, (header_line, header) = sheet.name, next(rows)
    where = f"{path}, {sheet.unit} {header_line}" if header_line >= 0 else path
    places = _places(where, header, required, optional, spare)
    blank = (*blank, *spare)
    numbers, codes = array("i"), {column: array("i") for column in places}
    seen: dict[str, dict[str, int]] = {column: {} for column in places}
    body = _body(path, rows, header, places, blank, spare)
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        numbers.extend([line for line, _ in chunk])
        for column, place in places.items():
            known = seen[column]
            codes[column].extend([known.setdefault(cells[place], len(known)) for _, cells in chunk])
    if not numbers:
        raise EmptyTableError(f"{where}: there are no rows under the header")
    columns = {
        column: Column(header[place], [cell.strip() for cell in seen[column]], np.asarray(codes[column]))
        for column, place in places.items()
    }
    unknown = [heading.strip() for heading in header if heading.strip() and column_of(heading) is None]
    sheet = replace(sheet, lines=np.asarray(numbers), columns=columns, unknown_headings=unknown)
    for name, (_, cells, _) in columns.items():
        if "" in cells and name not in blank:
            raise ValueError(f"{sheet.at_cell(name, cells.index(''))}: the {name} is blank")
    return sheet


def is_missing(cell: str) -> bool:
    """Return whether a cell is blank, or holds a marker for no value, such as NA."""
    return bool(_NO_VALUE.fullmatch(cell))


def _missing(header: Sequence[str], required: Sequence[str]) -> list[str]:
    found = {"reward" if is_cost(heading) else column_of(heading) for heading in header}
    return [column for column in required if column not in found]


def _find_header(path: str, lines: Iterator[str], required: Sequence[str]) -> tuple[int, str]:
    """How many lines stand above the header, and its delimiter."""
    closest: tuple[int, list[str]] = (0, list(required))
    filled = ((number, line) for number, line in enumerate(lines) if line.strip(_DELIMITERS + " \r\n"))
    for number, line in itertools.islice(filled, _HEADER_WITHIN):
        for delimiter in _DELIMITERS:
            missing = _missing(line[:100_000].split(delimiter), required)
            if not missing:
                return number, delimiter
            if len(missing) < len(closest[1]):
                closest = number + 1, missing
    if closest[0]:
        raise NoHeaderError(f"{path}, line {closest[0]}: the header has no column {', '.join(closest[1])}")
    raise NoHeaderError(f"{path}, line 1: there is no header with the columns {', '.join(required)}")


def _places(
    where: str, header: list[str], required: Sequence[str], optional: Sequence[str], spare: Sequence[str]
) -> dict[str, int]:
    places: dict[str, int] = {}
    columns = [column_of(heading) for heading in header]
    if "cost" in columns and "reward" in columns and "reward" in required:
        warn(f"{where}: there is a reward column, so the cost column is not used; keep one of the two")
    elif "cost" in columns:
        columns = ["reward" if column == "cost" else column for column in columns]
    for place, (heading, column) in enumerate(zip(header, columns, strict=True)):
        if column in places and (column in spare or (column in TIME_COLUMNS and column != "step")):
            continue  # as in "time (days)" beside "time (years)"
        if column in places:
            raise ValueError(
                f"{where}: {header[places[column]]!r} and {heading!r} are both the {column} column"
            )
        if column is not None and column in (*required, *optional, *spare):
            places[column] = place
        elif column in MATTERING:
            warn(f"{where}: the column {heading!r} is not used; {MATTERING[column]}")
    missing = [column for column in required if column not in places]
    if missing:
        raise ValueError(f"{where}: the header has no column {', '.join(missing)}; check its quotes")
    return places


def _rows(path: str, lines: Iterator[str], delimiter: str, skipped: int) -> Rows:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: a quote is unmatched or a cell too long ({error})") from None


def _body(
    path: str,
    rows: Rows,
    header: list[str],
    places: dict[str, int],
    blank: Sequence[str],
    spare: Sequence[str],
) -> Rows:
    """Yield the rows of data: not blank ones, comments, or the header again where files were joined."""
    filled_places = [place for column, place in places.items() if column not in blank]
    # A short row may have lost a cell in the middle, so it passes only if it lacks a note such as the year,
    # or if any cell can be blank, as in a history.
    kept_places = [place for column, place in places.items() if column not in spare]
    needed = max(kept_places) + 1 if filled_places else 0
    probe = min(filled_places or places.values())
    fewest_filled = len(filled_places) or len(places)
    width = max(places.values()) + 1
    spilled: dict[int, int] = {}  # the first line of each length whose last number may be split in two
    shortest = sys.maxsize
    for line, cells in rows:
        if not (len(cells) == len(header) and cells[probe].strip() and cells[-1]) or cells == header:
            filled = sum(bool(cell.strip()) for cell in cells)
            if not filled or cells == header or (cells[0].startswith("#") and filled < fewest_filled):
                continue
            if filled == 1 and cells[0].strip() == "```":  # the end of a block copied from Markdown
                continue
            if len(cells) < needed or any(cell.strip() for cell in cells[len(header) :]):
                raise _wrong_length(path, line, len(cells), len(header))
            if len(cells) > len(header) and cells[width].isdigit():
                spilled.setdefault(len(cells), line)
        if len(cells) < shortest:
            shortest = len(cells)
        if len(cells) < width:
            cells = cells + [""] * (width - len(cells))
        yield line, cells
    for length, line in spilled.items():
        if length > shortest:
            raise _wrong_length(path, line, length, len(header))


def _wrong_length(path: str, line: int, length: int, expected: int) -> ValueError:
    hint = "; a decimal comma needs quotes, or semicolons between cells" if length > expected else ""
    return ValueError(f"{path}, line {line}: {length} cells under a header of {expected}{hint}")
