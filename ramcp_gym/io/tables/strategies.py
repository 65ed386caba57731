"""Reading a table of strategies: a column of states, and a column of actions for each strategy.

Where the state is hidden, the first column has observations. A blank cell leaves its state out, which is
an error only if the strategy can reach that state.
"""

import re
from contextlib import suppress

from ramcp_gym._utils.messages import warn
from ramcp_gym.io.decoding import ASSUMED_CODE_PAGE
from ramcp_gym.io.sources import SourceLike, open_source
from ramcp_gym.io.tables.headings import column_of
from ramcp_gym.io.tables.ids import index_of_typed
from ramcp_gym.io.tables.parsing import FreeColumns, NoHeaderError, read_sheet
from ramcp_gym.io.tables.sheet import Sheet
from ramcp_gym.problem import DecisionProblem, TabularProblem
from ramcp_gym.strategies.rules import forbidden

_KEY_PREFIX = "strategy "  # A sheet has a strategy's column under this and its heading.

# Headings of columns that people keep beside the strategies. The last two are what pandas calls its index.
_NOT_A_STRATEGY = re.compile(
    r"(notes?|comments?|remarks?|descriptions?|sources?|index|unnamed: \d+)", re.IGNORECASE
)


def read_strategies(
    problem: DecisionProblem, given: SourceLike, encoding: str | None = None
) -> dict[str, dict[str, str]]:
    """Return each strategy by its heading, as a mapping from the names of states to those of actions."""
    if not isinstance(problem, TabularProblem):
        raise ValueError("a table of strategies goes by states, which a simulator does not list; give a rule")
    sheet, observed_column = _read_sheet(problem, given, encoding)
    states = _states_by_row(problem, sheet, observed_column)
    strategies = {}
    for key in sheet.columns:
        if not key.startswith(_KEY_PREFIX):
            continue
        name = key.removeprefix(_KEY_PREFIX)
        cells = sheet.without_markers(key, problem.action_names).columns[key].cells_by_row()
        if not any(cells):
            warn(f"{sheet.name}: the column {name!r} is empty, so it is no strategy")
        elif not _is_notes(problem, name, cells):
            strategies[name] = _actions_by_state(problem, sheet, name, states, cells)
            if sheet.assumed_code_page and not name.isascii():
                warn(f"{sheet.name} was read as {ASSUMED_CODE_PAGE}; if {name!r} is wrong, give its encoding")
    if not strategies:
        raise ValueError(
            f"{sheet.name}: beside the column {observed_column}, each strategy needs one of actions"
        )
    return strategies


def _read_sheet(problem: TabularProblem, given: SourceLike, encoding: str | None) -> tuple[Sheet, str]:
    """Return the sheet, and whether its first column is headed "state" or "observation"."""
    source = open_source(given, "strategies")

    def read(observed_column: str) -> tuple[Sheet, str]:
        def other_columns(where: str, header: list[str]) -> dict[str, int]:
            positions: dict[str, int] = {}
            for position, heading in enumerate(heading.strip() for heading in header):
                if _KEY_PREFIX + heading in positions:
                    raise ValueError(f"{where}: two columns are headed {heading!r}")
                if heading and column_of(heading) != observed_column:
                    positions[_KEY_PREFIX + heading] = position
            return positions

        free = FreeColumns(other_columns, are_numbers=False)
        return read_sheet(source, [observed_column], encoding=encoding, free=free), observed_column

    if problem.sensor is not None:
        with suppress(NoHeaderError):
            return read("observation")
    return read("state")


def _states_by_row(problem: TabularProblem, sheet: Sheet, observed_column: str) -> list[int]:
    """Return the state or observation of each row, and refuse one that comes twice."""
    names = problem.observed_names
    row_of_state: dict[int, int] = {}
    for row, cell in enumerate(sheet.columns[observed_column].cells_by_row()):
        state = index_of_typed(names, cell, sheet.at_row(row))
        if row_of_state.setdefault(state, row) != row:
            first = f"{sheet.line_word} {sheet.lines[row_of_state[state]]}"
            raise ValueError(
                f"{sheet.at_row(row)}: the {names.kind} {names[state]} has had a row, in {first}"
            )
    return list(row_of_state)


def _is_notes(problem: TabularProblem, heading: str, cells: list[str]) -> bool:
    """Return whether a column is headed as notes are, and does not hold just actions."""
    if not _NOT_A_STRATEGY.fullmatch(heading):
        return False
    is_index = heading.casefold().startswith(("index", "unnamed"))
    return is_index or not all(cell in problem.action_names for cell in cells if cell)


def _actions_by_state(
    problem: TabularProblem, sheet: Sheet, name: str, states: list[int], cells: list[str]
) -> dict[str, str]:
    """Return one strategy, and refuse an action that is unknown or forbidden."""
    actions = {}
    for row, (state, cell) in enumerate(zip(states, cells, strict=True)):
        is_state = problem.sensor is None
        if not cell or (is_state and problem.is_terminal(state)):
            continue
        where = f"{sheet.at_row(row)}, column {name!r}"
        action = index_of_typed(problem.action_names, cell, where)
        if is_state and not problem.allowed[state, action]:
            raise forbidden(where, problem.action_names[action], f"in state {problem.state_names[state]}")
        actions[problem.observed_names[state]] = problem.action_names[action]
    return actions
