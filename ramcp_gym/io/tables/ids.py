"""From the cells that name models, states or actions to indices.

A slip in spelling makes a new state or action without any error, so this module also looks out for names
that are nearly alike.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.files import from_cell
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.decoding import ASSUMED_CODE_PAGE
from ramcp_gym.io.tables.sheet import BLANK, Sheet
from ramcp_gym.problem import Names

_INTEGER = re.compile(r"-?[0-9]{1,30}")
_WHOLE_NUMBER = re.compile(r"(-?[0-9]{1,30})(?:[.,]0{1,2})?")  # A column of floats writes 1 as 1.0.
_MARKUP_OR_SPACE = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|\s")  # Terminal colours count as markup.
_INVISIBLE = "\x00\N{ZERO WIDTH SPACE}\N{LEFT-TO-RIGHT MARK}\N{RIGHT-TO-LEFT MARK}"

# A state with such a name and no rows is plainly meant to be terminal.
_TERMINAL_NAMES = {"absorbing", "dead", "death", "done", "end", "exit", "extinct", "goal", "lost", "terminal"}

# For suggesting the state that a misspelt name was meant to be.
_MAX_NAMES_COMPARED = 2000  # Comparing is slow, and the result is only a hint.
_MIN_SIMILARITY = 0.75  # On difflib's scale from 0 to 1. A lower one would suggest unrelated names.


class TransitionIds(NamedTuple):
    """The names of a table's states and actions, and the indices in each of its rows."""

    states: Names
    actions: Names
    state: Ints  # [row]
    action: Ints  # [row]
    next_state: Ints  # [row]


def cell_names(sheet: Sheet, column: str) -> list[str]:
    """Return the name that each distinct cell of a column stands for."""
    return _cell_names_by_column(sheet, [column])[0]


def read_ids(sheet: Sheet, columns: Sequence[str], kind: str) -> tuple[Names, list[Ints]]:
    """Return the names that appear in these columns, and for each column its indices, as `[row]`.

    Names that are all numbers are put in order. Others keep the order in which they first appear.
    """
    names_by_column = _cell_names_by_column(sheet, columns)
    _warn_of_lookalikes(sheet, columns[0], names_by_column[0])
    distinct = list(dict.fromkeys(name for names in names_by_column for name in names))
    if all(_INTEGER.fullmatch(name) for name in distinct):
        distinct.sort(key=int)
    if sheet.assumed_code_page:
        _warn_of_accents(sheet, distinct, kind)

    index_of = {name: index for index, name in enumerate(distinct)}
    indices_by_column = []
    for column, names in zip(columns, names_by_column, strict=True):
        by_cell = np.array([index_of[name] for name in names])
        indices_by_column.append(by_cell[sheet.columns[column].codes])
    return Names(distinct, kind), indices_by_column


def read_transition_ids(sheet: Sheet, terminal: Iterable[object]) -> TransitionIds:
    """Read the columns `state`, `action` and `next_state`. `terminal` has states that need no rows."""
    states, (state, next_state) = read_ids(sheet, ["state", "next_state"], "state")
    actions, (action,) = read_ids(sheet, ["action"], "action")
    ids = TransitionIds(states, actions, state, action, next_state)
    _refuse_misspelt_next_states(sheet, ids, terminal)
    return ids


def look_up_ids(sheet: Sheet, column: str, names: Names) -> Ints:
    """Return the index among known `names` of each row's cell, or `BLANK` if there is no cell or column."""
    if column not in sheet.columns:
        return np.full(sheet.n_rows, BLANK)
    by_cell = [
        names.find(name, sheet.at_cell(column, code)) if name else BLANK
        for code, name in enumerate(cell_names(sheet, column))
    ]
    return np.array(by_cell)[sheet.columns[column].codes]


def index_of_typed(names: Names, text: str, where: str) -> int:
    """Return the index of a name. People retype names, so a near spelling serves if just one name fits."""
    if text in names:
        return names.find(text, where)
    typed = skeleton(from_cell(text).removesuffix(".0"))
    similar = [name for name in names if skeleton(name) == typed]
    if len(similar) > 1:
        typed = text.casefold().removesuffix(".0")
        similar = [name for name in similar if name.casefold() == typed]
    return names.find(similar[0] if len(similar) == 1 else text, where)


def skeleton(name: str) -> str:
    """Return a name without its case, spacing, markup and invisible characters, to compare with others."""
    if number := _WHOLE_NUMBER.fullmatch(name):
        return str(int(number[1]))
    folded = unicodedata.normalize("NFKC", name).casefold()
    bare = _MARKUP_OR_SPACE.sub("", folded).strip("*." + _INVISIBLE)
    return bare or name


def warn_of_dead_ends(sheet: Sheet, states: Names, next_state: Ints, without_rows: Ints) -> None:
    """Warn of states that count as terminal only for lack of rows, unless their names say that they are."""
    doubtful = [state for state in without_rows if states[state].casefold() not in _TERMINAL_NAMES]
    if not doubtful:
        return
    names = Names((states[state] for state in doubtful), "state")
    where = sheet.at_row(int(np.argmax(next_state == doubtful[0])))
    message = (
        f"{where}: the state {names.sample()} has no rows, so it counts as terminal; "
        "list it in terminal, or mend its spelling"
    )
    others = [name for name in states[:_MAX_NAMES_COMPARED] if name not in names]
    similar = difflib.get_close_matches(names[0], others, n=1, cutoff=_MIN_SIMILARITY)
    if similar:
        message += f" (is it {similar[0]!r}?)"
    warn(message)


def _cell_names_by_column(sheet: Sheet, columns: Sequence[str]) -> list[list[str]]:
    """Return the name that each distinct cell stands for, in columns that share their names.

    If the columns hold nothing but whole numbers and blanks, then 1.0 is the name 1.
    """
    cells_by_column = [sheet.columns[column].cells for column in columns]
    filled_cells = (cell for cells in cells_by_column for cell in cells if cell)
    are_numbers = all(_WHOLE_NUMBER.fullmatch(cell) for cell in filled_cells)
    to_name = _number_as_name if are_numbers else _text_as_name
    return [[to_name(cell) for cell in cells] for cells in cells_by_column]


def _number_as_name(cell: str) -> str:
    number = _WHOLE_NUMBER.fullmatch(cell)
    return number[1] if number else ""


def _text_as_name(cell: str) -> str:
    visible = cell.strip(_INVISIBLE) or cell
    return unicodedata.normalize("NFC", from_cell(visible))


def _warn_of_accents(sheet: Sheet, names: list[str], kind: str) -> None:
    """Warn if a name depends on the code page that had to be assumed."""
    accented = next((name for name in names if not name.isascii()), None)
    if accented is not None:
        warn(
            f"{sheet.name} is not UTF-8 and was read as {ASSUMED_CODE_PAGE}; "
            f"if the {kind} {accented!r} looks wrong, give its encoding"
        )


def _refuse_misspelt_next_states(sheet: Sheet, ids: TransitionIds, terminal: Iterable[object]) -> None:
    """Refuse a state that has no rows but looks like one that has, since it would pass as terminal."""
    name_by_skeleton = {skeleton(ids.states[state]): ids.states[state] for state in np.unique(ids.state)}
    listed_as_terminal = set(map(str, terminal))
    for state in np.setdiff1d(ids.next_state, ids.state):
        name = ids.states[state]
        twin = name_by_skeleton.get(skeleton(name))
        if twin and name not in listed_as_terminal:
            where = sheet.at_row(int(np.argmax(ids.next_state == state)))
            raise ValueError(
                f"{where}: the state {name!r} has no rows but looks like {twin!r}; "
                "spell them alike, or list it as terminal"
            )


def _warn_of_lookalikes(sheet: Sheet, column: str, names: list[str]) -> None:
    """Warn of the first two names that look alike. It is no error, since "Aa" and "AA" can be two things."""
    name_by_skeleton: dict[str, str] = {}
    for code, name in enumerate(names):
        twin = name_by_skeleton.setdefault(skeleton(name), name)
        if twin != name:
            warn(f"{sheet.at_cell(column, code)}: the {column} {name!r} counts as other than {twin!r}")
            return
