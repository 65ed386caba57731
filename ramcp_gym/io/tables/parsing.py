"""Finding a table in text, a workbook or a data frame, and reading it into a `Sheet`.

People's files have titles above the header, notes among the rows and beside them, and any of several
delimiters. "Files as people save them" in docs/formats.md lists what is accepted. The header is the
first line that names all the required columns.
"""

import csv
import io
import itertools
import sys
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.messages import warn
from ramcp_gym.io.decoding import read_text
from ramcp_gym.io.sources import Source
from ramcp_gym.io.tables.cells import (
    FRAME_HEADER_ROW,
    NumberedRows,
    Worksheet,
    as_text,
    frame_rows,
    worksheets,
)
from ramcp_gym.io.tables.headings import ADVICE_IF_UNUSED, OTHER_TIME_COLUMNS, column_of, is_cost, is_gain
from ramcp_gym.io.tables.sheet import Sheet, SheetColumn

_DELIMITERS = ",;\t| "  # They are tried in this order.
_NUMERIC_COLUMNS = ("probability", "reward", "cost", "value", "prior", "count")

# These two bound the work that is spent on a file with no header.
_MAX_LINES_TO_HEADER = 100  # In a text file, blank lines do not count.
_MAX_HEADER_LENGTH = 100_000  # characters

# Rows are coded a column at a time, in chunks. Larger chunks have less overhead, but hold more text.
_CHUNK_ROWS = 2_000


class NoHeaderError(ValueError):
    """Nothing in a file looks like the table that was asked for."""


class EmptyTableError(ValueError):
    """There is a header, and nothing under it."""


class FreeColumns(NamedTuple):
    """Columns whose headings are the user's own words, and not standard names."""

    # From the header's place, for messages, and its headings, to each column's position by its key.
    find: Callable[[str, list[str]], dict[str, int]]
    are_numbers: bool  # If they are not, their cells may be blank.


_NO_FREE_COLUMNS = FreeColumns(lambda where, header: {}, are_numbers=False)


class _WantedColumns(NamedTuple):
    """The columns that a caller of `read_sheet` asks for."""

    required: Sequence[str]
    optional: Sequence[str]
    may_be_blank: Sequence[str]  # includes the spare ones
    spare: Sequence[str]
    free: FreeColumns


class _FoundTable(NamedTuple):
    """A table in a worksheet or a data frame, read as far as its header."""

    header_line: int
    header: list[str]
    rows_below: NumberedRows


def read_sheet(
    source: Source,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
    may_be_blank: Sequence[str] = (),
    spare: Sequence[str] = (),
    free: FreeColumns = _NO_FREE_COLUMNS,
) -> Sheet:
    """Find the table in a source, and return the columns that are asked for.

    A column of costs is returned as the column "reward", and `read_numbers` turns its sign.

    Args:
        source: The file or data frame.
        required: The standard names of the columns that the header must have.
        optional: Columns that are read if they are there.
        encoding: The encoding of a text file, if the user has given one.
        may_be_blank: The columns that may have empty cells.
        spare: Columns that are read only in case they matter. They may be absent, blank or repeated.
        free: Further columns, which a function picks from the header.

    Raises:
        NoHeaderError: If no line names all the required columns.
        EmptyTableError: If there are no rows under the header.
        ValueError: For any other fault.
    """
    wanted = _WantedColumns(required, optional, (*may_be_blank, *spare), spare, free)
    no_lines = np.empty(0, int)
    if source.frame is not None or source.is_workbook:
        name, table = _table_in_typed_source(source, required)
        rows = _rows_as_text(name, table, free)
        empty = Sheet(name, "row", delimiter="", assumed_code_page=False, lines=no_lines, columns={})
    else:
        text, assumed_code_page = read_text(source, encoding)
        # The text is gone through several times, and `StringIO` would take four bytes for each character.
        utf8 = text.encode("utf-8", "replace")
        del text
        delimiter, rows = _rows_of_text(source.name, utf8, required)
        empty = Sheet(source.name, "line", delimiter, assumed_code_page, lines=no_lines, columns={})
    return _fill_sheet(empty, rows, wanted)


def has_header(source: Source, required: Sequence[str], encoding: str | None) -> bool:
    """Return whether a file holds a table with these columns."""
    try:
        if source.is_workbook:
            _table_in_typed_source(source, required)
        else:
            text, _ = read_text(source, encoding)
            _find_header(source.name, io.StringIO(text, newline=""), required)
    except ValueError:
        return False
    return True


def _missing_columns(header: Sequence[str], required: Sequence[str]) -> list[str]:
    """Return the required columns that a header does not name."""
    present = {"reward" if is_cost(heading) else column_of(heading) for heading in header}
    return [column for column in required if column not in present]


# Text files


def _rows_of_text(name: str, utf8: bytes, required: Sequence[str]) -> tuple[str, NumberedRows]:
    """Return the delimiter of a text file, and its rows from the header on."""

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(utf8), encoding="utf-8", newline="")

    n_title_lines, delimiter = _find_header(name, lines(), required)
    rows = _split_lines(name, lines(), delimiter, n_title_lines)
    if _has_row_names(_split_lines(name, lines(), delimiter, n_title_lines), delimiter):
        header_line, header = next(rows)
        rows = itertools.chain([(header_line, ["", *header])], rows)
    return delimiter, rows


def _find_header(name: str, lines: Iterator[str], required: Sequence[str]) -> tuple[int, str]:
    """Return how many lines stand above the header, and the header's delimiter."""
    closest_line = None  # The line that is most like a header, to name in the error.
    last_resort = None
    fewest_missing = list(required)
    filler = _DELIMITERS + "\r\n"
    filled_lines = ((n_above, line) for n_above, line in enumerate(lines) if line.strip(filler))
    for n_above, line in itertools.islice(filled_lines, _MAX_LINES_TO_HEADER):
        for delimiter in _DELIMITERS:
            missing = _missing_columns(line[:_MAX_HEADER_LENGTH].split(delimiter), required)
            if not missing and delimiter == " " and len(required) == 1:
                # A title may well have that one word in it, so any other header comes first.
                last_resort = last_resort or (n_above, delimiter)
            elif not missing:
                return n_above, delimiter
            elif len(missing) < len(fewest_missing):
                closest_line = n_above + 1
                fewest_missing = missing
    if last_resort is not None:
        return last_resort
    if closest_line is None:
        raise NoHeaderError(f"{name}, line 1: there is no header with the columns {', '.join(required)}")
    raise NoHeaderError(f"{name}, line {closest_line}: the header has no column {', '.join(fewest_missing)}")


def _split_lines(name: str, lines: Iterator[str], delimiter: str, n_skipped: int) -> NumberedRows:
    """Yield the cells of each row after the first `n_skipped` lines, with the line on which it begins."""
    remaining = itertools.islice(lines, n_skipped, None)
    reader = csv.reader(remaining, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = n_skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = n_skipped + reader.line_num + 1  # A quoted cell may span several lines.
    except csv.Error as error:
        raise ValueError(f"{name}, line {line}: a quote is unmatched or a cell too long ({error})") from None


def _has_row_names(rows: NumberedRows, delimiter: str) -> bool:
    """Return whether every row begins with a distinct name that has no heading, as R writes them."""
    _, header = next(rows)
    row_names = set()
    # A decimal comma in the last column would also give every row one cell too many.
    may_be_split_numbers = delimiter == ","
    for _, cells in rows:
        if not cells:
            continue
        last_cell = cells[-1].strip()
        if len(cells) != len(header) + 1 or not last_cell or cells[0] in row_names:
            return False
        row_names.add(cells[0])
        if not last_cell.isdigit():
            may_be_split_numbers = False
    return bool(row_names) and not may_be_split_numbers


# Workbooks and data frames


def _table_in_typed_source(source: Source, required: Sequence[str]) -> tuple[str, _FoundTable]:
    """Return the name of the table in a workbook or a data frame, and the table."""
    if source.frame is not None:
        sheets = {"": Worksheet(frame_rows(source.frame), is_hidden=False)}
    else:
        sheets = worksheets(source)
    tables = _tables_in(source, sheets, required)
    title = _choose_table(source, list(tables), sheets)
    name = f"{source.name}, sheet {title!r}" if title else source.name
    return name, tables[title]


def _tables_in(
    source: Source, sheets: dict[str, Worksheet], required: Sequence[str]
) -> dict[str, _FoundTable]:
    """Return, by title, the table in each sheet that has one. The title of a data frame is empty."""
    tables = {}
    fewest_missing = list(required)
    for title, sheet in sheets.items():
        if source.worksheet not in (None, title):
            continue
        n_candidates = _MAX_LINES_TO_HEADER if title else 1
        for line, cells in itertools.islice(sheet.rows, n_candidates):
            header = [as_text(cell, in_numeric_column=False) for cell in cells]
            missing = _missing_columns(header, required)
            if not missing:
                tables[title] = _FoundTable(line, header, sheet.rows)
                break
            if len(missing) < len(fewest_missing):
                fewest_missing = missing
    if not tables:
        raise NoHeaderError(f"{source.name}: there is no header with the column {', '.join(fewest_missing)}")
    return tables


def _choose_table(source: Source, titles: list[str], sheets: dict[str, Worksheet]) -> str:
    """Return which of the sheets with a table to read. One that is visible comes before hidden ones."""
    hidden = [title for title in titles if title and sheets[title].is_hidden]
    visible = [title for title in titles if title not in hidden]
    if hidden and len(visible) == 1:
        warn(f"{source.name}: the sheet {hidden[0]!r} is hidden, and is not read")
        return visible[0]
    if hidden and not visible:
        warn(f"{source.name}: the sheet {hidden[0]!r} is hidden, and is read")
    if len(titles) > 1:
        raise ValueError(
            f"{source.name}: the sheets {', '.join(map(repr, titles))} each hold a table; "
            "pass the one to use, as from pandas.read_excel(path, sheet_name=...)"
        )
    return titles[0]


def _rows_as_text(name: str, table: _FoundTable, free: FreeColumns) -> NumberedRows:
    """Yield the header and then each row as text, padded or cut to the length of the header.

    Cutting is safe because a typed cell cannot slip out of its column. What lies beyond is a note.
    """
    numeric_by_column = [column_of(heading) in _NUMERIC_COLUMNS for heading in table.header]
    for position in free.find(name, table.header).values():
        numeric_by_column[position] = free.are_numbers
    yield table.header_line, table.header
    for line, cells in table.rows_below:
        padded = itertools.chain(cells, itertools.repeat(None))
        pairs = zip(numeric_by_column, padded, strict=False)
        yield line, [as_text(cell, is_numeric) for is_numeric, cell in pairs]


# From rows to columns


def _fill_sheet(empty: Sheet, rows: NumberedRows, wanted: _WantedColumns) -> Sheet:
    """Return the sheet with the wanted columns of `rows`, whose first is the header."""
    header_line, header = next(rows)
    where = empty.name
    if header_line != FRAME_HEADER_ROW:
        where = f"{empty.name}, {empty.line_word} {header_line}"
    free_positions = wanted.free.find(where, header)
    positions = _column_positions(where, header, wanted, set(free_positions.values())) | free_positions
    if not wanted.free.are_numbers:
        wanted = wanted._replace(may_be_blank=(*wanted.may_be_blank, *free_positions))

    # Give each distinct cell of each column a code. An `array` takes four bytes for each row.
    lines = array("i")
    codes = {name: array("i") for name in positions}
    code_of_cell: dict[str, dict[str, int]] = {name: {} for name in positions}
    data_rows = _data_rows(empty.name, rows, header, positions, wanted)
    while chunk := list(itertools.islice(data_rows, _CHUNK_ROWS)):
        lines.extend([line for line, _ in chunk])
        for name, position in positions.items():
            known = code_of_cell[name]
            codes[name].extend([known.setdefault(cells[position], len(known)) for _, cells in chunk])
    if not lines:
        raise EmptyTableError(f"{where}: there are no rows under the header")

    columns = {}
    for name, position in positions.items():
        trimmed = [cell.strip() for cell in code_of_cell[name]]
        columns[name] = SheetColumn(header[position], trimmed, np.asarray(codes[name]))
    unknown = [heading.strip() for heading in header if heading.strip() and column_of(heading) is None]
    sheet = replace(empty, lines=np.asarray(lines), columns=columns, unknown_headings=unknown)

    for name, column in columns.items():
        if "" in column.cells and name not in wanted.may_be_blank:
            raise ValueError(f"{sheet.at_cell(name, column.cells.index(''))}: the {name} is blank")
    return sheet


def _column_positions(
    where: str, header: list[str], wanted: _WantedColumns, free: set[int]
) -> dict[str, int]:
    """Return the position of each standard column, and warn of others that would change the answer.

    The `free` positions are read as something else. They count here only if a required column needs them.
    """
    names = [column_of(heading) for heading in header]
    needed = {*wanted.required}
    if "reward" in needed and "reward" not in names:
        needed.add("cost")
    names = [None if position in free and name not in needed else name for position, name in enumerate(names)]
    if "cost" in names and "reward" in names and "reward" in wanted.required:
        warn(f"{where}: there is a reward column, so the cost column is not used; keep one of the two")
    elif "cost" in names:
        names = ["reward" if name == "cost" else name for name in names]
        if "reward" in wanted.required:
            _warn_of_unused_gains(where, header, free)

    positions: dict[str, int] = {}
    for position, (heading, name) in enumerate(zip(header, names, strict=True)):
        if name is None:
            continue
        if name in positions:
            if name in wanted.spare or name in OTHER_TIME_COLUMNS:
                continue  # The first one counts, as of "time (days)" and "time (years)".
            raise ValueError(
                f"{where}: {header[positions[name]]!r} and {heading!r} are both the {name} column"
            )
        if name in (*wanted.required, *wanted.optional, *wanted.spare):
            positions[name] = position
        elif name in ADVICE_IF_UNUSED:
            warn(f"{where}: the column {heading!r} is not used; {ADVICE_IF_UNUSED[name]}")

    # The header was found by splitting at every delimiter, but has been read here with regard to quotes.
    missing = [name for name in wanted.required if name not in positions]
    if missing:
        raise ValueError(f"{where}: the header has no column {', '.join(missing)}; check its quotes")
    return positions


def _warn_of_unused_gains(where: str, header: list[str], free: set[int]) -> None:
    """Warn if a table whose reward is minus its cost has a column of benefits that nothing reads."""
    for position, heading in enumerate(header):
        if position not in free and is_gain(heading):
            warn(
                f"{where}: the column {heading!r} is not used, so plans only keep the cost low. "
                "To count both, name the two columns with outcomes= (--outcomes), "
                "and weigh them with weighted (--weights)"
            )


def _data_rows(
    table_name: str, rows: NumberedRows, header: list[str], positions: dict[str, int], wanted: _WantedColumns
) -> NumberedRows:
    """Yield the rows that hold data, each long enough to have all the `positions`.

    Raises:
        ValueError: If a row's length shows that its cells may have slipped into other columns.
    """
    never_blank = [position for name, position in positions.items() if name not in wanted.may_be_blank]
    # A short row may have lost a cell in the middle. So it passes only if all that it lacks is spare, such
    # as a note of the year, or if any cell can be blank, as in a history.
    min_length = 0
    if never_blank:
        min_length = 1 + max(position for name, position in positions.items() if name not in wanted.spare)
    padded_length = max(positions.values()) + 1
    probe = min(never_blank or positions.values())  # One cell that an ordinary row has filled.
    min_filled = len(never_blank) or len(positions)

    # Blank cells past the header do no harm, unless a decimal comma has pushed the end of a number into
    # the unread column after ours. Such a row has digits there, and is longer than the others.
    suspect_line_by_length: dict[int, int] = {}
    shortest = sys.maxsize
    for line, cells in rows:
        # Nearly all rows pass this quick test, and skip the slow ones.
        is_ordinary = len(cells) == len(header) and cells[probe].strip() and cells[-1] and cells != header
        if not is_ordinary:
            if _holds_no_data(cells, header, min_filled):
                continue
            if len(cells) < min_length or any(cell.strip() for cell in cells[len(header) :]):
                raise _wrong_length_error(table_name, line, len(cells), len(header))
            if len(cells) > len(header) and cells[padded_length].isdigit():
                suspect_line_by_length.setdefault(len(cells), line)
        if len(cells) < shortest:
            shortest = len(cells)
        if len(cells) < padded_length:
            cells = cells + [""] * (padded_length - len(cells))
        yield line, cells

    for length, line in suspect_line_by_length.items():
        if length > shortest:
            raise _wrong_length_error(table_name, line, length, len(header))


def _holds_no_data(cells: list[str], header: list[str], min_filled: int) -> bool:
    """Return whether a row is blank, a comment, or the header again, as where files were joined.

    A row that begins with # is data after all if it has `min_filled` cells that are not blank.
    """
    n_filled = sum(1 for cell in cells if cell.strip())
    if n_filled == 0 or cells == header:
        return True
    is_comment = cells[0].startswith("#") and n_filled < min_filled
    ends_markdown_block = n_filled == 1 and cells[0].strip() == "```"
    return is_comment or ends_markdown_block


def _wrong_length_error(table_name: str, line: int, length: int, expected: int) -> ValueError:
    """Return the error for a row with too few or too many cells."""
    message = f"{table_name}, line {line}: {length} cells under a header of {expected}"
    if length > expected:
        message += "; a decimal comma needs quotes, or semicolons between cells"
    return ValueError(message)
