"""From the cells that name models, states or actions to indices."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.files import from_cell
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.decoding import ASSUMED_CODE_PAGE
from ramcp_gym.io.tables.sheet import Sheet
from ramcp_gym.problem import Names

_WHOLE = re.compile(r"(-?[0-9]{1,30})(?:[.,]0{1,2})?")  # a column of floats writes 1 as 1.0
_DECORATION = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|\s")
_ENDINGS = {"absorbing", "dead", "death", "done", "end", "exit", "extinct", "goal", "lost", "terminal"}
_INVISIBLE = "\x00\u200b\u200e\u200f"


def tidy_names(sheet: Sheet, columns: Sequence[str]) -> list[list[str]]:
    """The name that each distinct cell of each column stands for."""
    cells = [sheet.columns[column].cells for column in columns]
    whole = [[_WHOLE.fullmatch(cell) for cell in column] for column in cells]
    if all(
        match or not cell
        for pair in zip(whole, cells, strict=True)
        for match, cell in zip(*pair, strict=True)
    ):
        return [[match[1] if match else "" for match in column] for column in whole]
    return [
        [unicodedata.normalize("NFC", from_cell(cell.strip(_INVISIBLE) or cell)) for cell in column]
        for column in cells
    ]


def read_ids(sheet: Sheet, columns: Sequence[str], kind: str) -> tuple[Names, list[Ints]]:
    """The names in `columns`, and each row's index. Numbers are sorted; names keep the file's order."""
    tidy = tidy_names(sheet, columns)
    _warn_of_lookalikes(sheet, columns[0], tidy[0])
    distinct = list(dict.fromkeys(name for column in tidy for name in column))
    if all(re.fullmatch(r"-?[0-9]{1,30}", name) for name in distinct):
        distinct.sort(key=int)
    if sheet.assumed_code_page and (
        accented := next((name for name in distinct if not name.isascii()), None)
    ):
        warn(
            f"{sheet.name} is not UTF-8 and was read as {ASSUMED_CODE_PAGE}; "
            f"if the {kind} {accented!r} looks wrong, give its encoding",
        )
    index = {name: place for place, name in enumerate(distinct)}
    by_cell = [np.array([index[name] for name in column]) for column in tidy]
    return Names(distinct, kind), [
        by_cell[i][sheet.columns[column].codes] for i, column in enumerate(columns)
    ]


def read_steps(sheet: Sheet, terminal: Iterable[Any]) -> tuple[Names, Names, Ints, Ints, Ints]:
    """The states and the actions, then each row's state, action and next state."""
    states, (state, next_state) = read_ids(sheet, ["state", "next_state"], "state")
    actions, (action,) = read_ids(sheet, ["action"], "action")
    _check_sinks(sheet, states, state, next_state, terminal)
    return states, actions, state, action, next_state


def _check_sinks(sheet: Sheet, states: Names, state: Ints, next_state: Ints, terminal: Iterable[Any]) -> None:
    """A slip in a next state's spelling would pass as a terminal state, so refuse the likely ones."""
    acting = {skeleton(states[index]): states[index] for index in np.unique(state)}
    meant = set(map(str, terminal))
    for index in np.setdiff1d(next_state, state):
        if states[index] not in meant and (twin := acting.get(skeleton(states[index]))):
            where = sheet.at_row(int(np.argmax(next_state == index)))
            raise ValueError(
                f"{where}: the state {states[index]!r} has no rows but looks like {twin!r}; "
                "spell them alike, or list it as terminal"
            )


def _warn_of_lookalikes(sheet: Sheet, column: str, names: list[str]) -> None:
    """Only a warning, since "Aa" and "AA" can be two things."""
    first: dict[str, str] = {}
    for code, name in enumerate(names):
        if (twin := first.setdefault(skeleton(name), name)) != name:
            where = sheet.at_cell(column, code)
            warn(f"{where}: the {column} {name!r} counts as other than {twin!r}")
            return


def skeleton(name: str) -> str:
    """Return a name without its case, spacing, markup and invisible characters."""
    if number := _WHOLE.fullmatch(name):
        return str(int(number[1]))
    return (
        _DECORATION.sub("", unicodedata.normalize("NFKC", name).casefold()).strip("*." + _INVISIBLE) or name
    )


def warn_of_dead_ends(sheet: Sheet, states: Names, next_state: Ints, unlisted: Ints) -> None:
    """`unlisted` are states with no rows, which nothing says are terminal, unless their names do."""
    unlisted = np.array([state for state in unlisted if states[state].casefold() not in _ENDINGS], int)
    if len(unlisted):
        names = Names((states[state] for state in unlisted), "state")
        near = difflib.get_close_matches(
            names[0], [name for name in states[:2000] if name not in names], 1, 0.75
        )
        warn(
            f"{sheet.at_row(int(np.argmax(next_state == unlisted[0])))}: "
            f"the state {names.sample()} has no rows, "
            "so it counts as terminal; list it in terminal, or mend its spelling"
            + "".join(f" (is it {name!r}?)" for name in near)
        )
