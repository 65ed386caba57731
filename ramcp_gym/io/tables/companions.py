"""Finding and reading a table's *companions*: the small tables beside it that complete the problem.

Their kinds are `initial`, `prior`, `final_rewards`, `parameters`, `observations` and `switching`. The last
three are interpreted in the modules of those names. "Files beside a table" in docs/formats.md gives
their columns.

For the table `name.csv`, the `prior` is the first of these that exists:

1. the sheet `prior` in the same workbook;
2. the file `name.prior.csv`;
3. the file `prior.csv`.

The first two are *dedicated* to the table, and the last is *shared* by all the tables in the folder.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.files import as_cell
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.sources import Source, open_source
from ramcp_gym.io.tables.cells import worksheets
from ramcp_gym.io.tables.headings import TIME_COLUMNS
from ramcp_gym.io.tables.ids import cell_names, look_up_ids
from ramcp_gym.io.tables.neighbours import Neighbour, is_named, kind_of, neighbours
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.parsing import EmptyTableError, NoHeaderError, has_header, read_sheet
from ramcp_gym.io.tables.sheet import Sheet, first_repeated_row
from ramcp_gym.problem import Labels, Names

COLUMNS_OF_KIND = {
    "initial": ("state", "probability"),
    "prior": ("model", "probability"),
    "parameters": ("parameter", "value"),
    "final_rewards": ("state", "reward"),
    "observations": ("next_state", "observation", "probability"),
    "switching": ("model", "next_model", "probability"),
}
_PROBABILITY_COLUMNS = ("probability", "prior", "weight", "initial")  # A distribution may have any of these.
_KEY_COLUMNS = ("model", "state", "action", "next_state", *TIME_COLUMNS)  # These say where a row holds.
_OUTCOME_COLUMNS = (*_PROBABILITY_COLUMNS, "reward", "observation", "next_model")


class ListPosition(NamedTuple):
    """A table's place in a list of tables, such as one from each expert."""

    name: str
    all_names: Sequence[str]


@dataclass(frozen=True)
class Companions:
    """The companions of one table. Each is looked for when it is first asked for.

    Attributes:
        table: The main table.
        encoding: The encoding of text files, if the user has given it.
        decimal: The decimal mark, if the user has given it.
        in_list: The table's place in a list of tables, if it is in one.
    """

    table: Source
    encoding: str | None
    decimal: str | None
    in_list: ListPosition | None = None
    _source_of_kind: dict[str, Source | None] = field(default_factory=dict, init=False)

    # Finding a companion

    def find(self, kind: str) -> Source | None:
        """Return the companion of this kind, and warn once of others that were probably meant to be read."""
        if kind not in self._source_of_kind:
            source = self.dedicated(kind) or self.shared(kind)
            self._source_of_kind[kind] = source
            if source is None or source.worksheet is None:
                self._warn_of_misnamed(kind, used=source)
        return self._source_of_kind[kind]

    def dedicated(self, kind: str) -> Source | None:
        """Return the workbook's sheet of this kind, or else the file that is named after the table."""
        for title in self._worksheet_titles:
            if is_named(title, kind):
                return self.table._replace(worksheet=title)
        return self._file(kind, is_dedicated=True)

    def shared(self, kind: str) -> Source | None:
        """Return the folder's file of this kind."""
        return self._file(kind, is_dedicated=False)

    def looks_like(self, source: Source, kind: str) -> bool:
        """Return whether a file holds a companion of this kind, and not other data under a similar name."""
        if has_header(source, ("state", "action", "next_state", "reward"), self.encoding):
            return False
        if kind == "parameters":
            ascii_text = source.data.replace(b"\0", b"")  # This serves for UTF-16 too.
            if not re.search(rb"(?i)discount|gamma", ascii_text):
                return False
        if kind in ("initial", "prior"):
            return self._probability_column(source, key=COLUMNS_OF_KIND[kind][0]) is not None
        # The first column of `observations` has two names, so only the last two of any kind are asked for.
        return has_header(source, COLUMNS_OF_KIND[kind][-2:], self.encoding)

    @cached_property
    def _worksheet_titles(self) -> list[str]:
        return list(worksheets(self.table)) if self.table.is_workbook else []

    @cached_property
    def _neighbours_by_kind(self) -> dict[str, list[Neighbour]]:
        return neighbours(self.table.path) if self.table.path else {}

    def _neighbours(self, kind: str) -> list[Neighbour]:
        """Return the files that may be of this kind, but for those that are themselves in the list."""
        table_names = self.in_list.all_names if self.in_list else ()
        return [
            neighbour
            for neighbour in self._neighbours_by_kind.get(kind, [])
            if neighbour.has_exact_name or neighbour.path.name.partition(".")[0] not in table_names
        ]

    def _file(self, kind: str, is_dedicated: bool) -> Source | None:
        """Open the best file of this kind. One whose name is not exact must also have the right columns."""
        for neighbour in self._neighbours(kind):
            if neighbour.is_dedicated == is_dedicated and neighbour.has_proper_name:
                source = open_source(neighbour.path, kind)
                if neighbour.has_exact_name or self.looks_like(source, kind):
                    return source
        return None

    def _warn_of_misnamed(self, kind: str, used: Source | None) -> None:
        """Name the sheets and files that seem to be of this kind, and would come before the one `used`."""
        for title in self._worksheet_titles:
            if kind_of(title) == kind:
                warn(f"{self.table.name}: the sheet {title!r} is not used; name it {kind} to have it read")
        for neighbour in self._neighbours(kind):
            if used is not None and neighbour.path == used.path:
                if neighbour.is_dedicated:
                    return
            elif used is None or neighbour.is_dedicated:
                warn(
                    f"{neighbour.path} is not used; to have it read, name it {neighbour.proper_name} and "
                    f"give it the columns {', '.join(COLUMNS_OF_KIND[kind])}"
                )

    # Reading one into a sheet

    def read(
        self,
        source: Source,
        required: Sequence[str],
        optional: Sequence[str] = (),
        may_be_blank: Sequence[str] = (),
    ) -> Sheet:
        """Read a companion. Refuse or warn of a key column, such as `step`, that its kind cannot have."""
        used = (*required, *optional)
        unused = [name for name in _KEY_COLUMNS if name not in used]
        sheet = read_sheet(source, required, optional, self.encoding, may_be_blank, spare=unused)
        for name in unused:
            if name in sheet.columns:
                _check_unused_key_column(sheet, name, used)
        return sheet

    def read_optional(
        self,
        source: Source | None,
        kind: str,
        required: Sequence[str],
        optional: Sequence[str] = (),
        may_be_blank: Sequence[str] = (),
    ) -> Sheet | None:
        """Read a companion, or return None if it is absent, empty or some other table."""
        if source is None:
            return None
        try:
            return self.read(source, required, optional, may_be_blank)
        except EmptyTableError:  # `save_problem` writes an empty one to overrule the folder's.
            return None
        except NoHeaderError as error:  # A file of that name may well be a user's raw data.
            warn(f"{error}, so it is not read as the {kind} of {self.table.name}")
            return None

    def read_distribution(self, source: Source, key: str) -> Sheet:
        """Read a table with the column `key`, "state" or "model", and a `probability` under any heading."""
        name = self._probability_column(source, key)
        if name is None:
            return self.read(source, (key, "probability"))  # It will be refused, for the column it lacks.
        sheet = self.read(source, (key, name), optional=("observation",))
        return replace(sheet, columns={**sheet.columns, "probability": sheet.columns[name]})

    def _probability_column(self, source: Source, key: str) -> str | None:
        """Return the column that holds the probabilities in a table with the column `key`, if any does."""
        for name in _PROBABILITY_COLUMNS:
            if has_header(source, (key, name), self.encoding):
                return name
        return None

    # Companions that the tables of a list share

    def is_for_whole_list(self, sheet: Sheet, models: Names) -> bool:
        """Return whether a sheet's models are the tables of this table's list, and not its `models`."""
        return self.in_list is not None and names_tables(sheet, models, self.in_list.all_names)

    def rows_for_this_table(self, sheet: Sheet, models: Names) -> Sheet:
        """Return the rows of a sheet that apply to this table, under its own names for its models.

        A sheet for a whole list calls the model "mild" of the table "ann" by the name "ann mild", or just
        "ann" if the table has no other. Any other sheet is returned as it is.
        """
        if self.in_list is None or not self.is_for_whole_list(sheet, models):
            return sheet
        this_table = self.in_list.name
        other_tables = [name for name in self.in_list.all_names if name != this_table]
        local_name = {"": ""}  # A blank stands for every model.
        if len(models) == 1:
            local_name[this_table] = models[0]
        local_name |= {f"{this_table} {model}": model for model in models}

        def is_of_other_table(name: str) -> bool:
            return any(f"{name} ".startswith(f"{table} ") for table in other_tables)

        # A name that belongs to no table stays, to be refused later with its line.
        listed = cell_names(sheet, "model")
        is_kept = np.array([name in local_name or not is_of_other_table(name) for name in listed])
        renamed = sheet.with_cells("model", [as_cell(local_name.get(name, name)) for name in listed])
        return renamed.with_rows(np.flatnonzero(is_kept[sheet.columns["model"].codes]))

    # The start, the prior and the final rewards

    def distribution(self, kind: str, names: Names) -> dict[str, float] | None:
        """Return the probabilities by name in the companion `initial` or `prior`, if there is one."""
        source = self.find(kind)
        if source is None:
            return None
        sheet = self.read_distribution(source, names.kind)
        if kind == "prior" and self.is_for_whole_list(sheet, names):
            return None  # `lists.py` reads it.
        return self.probabilities(sheet, names)

    def probabilities(self, sheet: Sheet, names: Names) -> dict[str, float]:
        """Return the probabilities by name in a sheet from `read_distribution`, after checking them."""
        listed = cell_names(sheet, names.kind)
        (numbers,) = read_numbers(sheet, ["probability"], self.decimal)
        by_name: dict[str, float] = {}
        for row, code in enumerate(sheet.columns[names.kind].codes):
            name = listed[code]
            where = sheet.at_row(row)
            names.find(name, where)  # This refuses an unknown name.
            if name in by_name:
                raise ValueError(f"{where}: the {names.kind} {name} is listed twice")
            by_name[name] = checks.number_in(float(numbers[row]), f"{where}: the probability", 0)

        all_lines = f"{sheet.name}, {sheet.line_word}s {sheet.lines[0]} to {sheet.lines[-1]}"
        names.distribution(by_name, f"{all_lines}: the probabilities")  # This checks the sum.
        return by_name

    def declared_states(self) -> list[str]:
        """Return the states in the dedicated `initial`, unchecked, for use before the table's are known."""
        source = self.dedicated("initial")
        if source is None:
            return []
        return cell_names(self.read_distribution(source, "state"), "state")

    def declared_names(self, kind: str, names: Names) -> list[str]:
        """Return those of `names` that the dedicated `initial` or `prior` lists, in its order."""
        if self.dedicated(kind) is None:
            return []
        return list(self.distribution(kind, names) or ())

    def in_declared_order(self, kind: str, names: Names) -> Names:
        """Return `names` in the order of the dedicated `initial` or `prior`, if that lists them all."""
        declared = self.declared_names(kind, names)
        return Names(declared, names.kind) if len(declared) == len(names) else names

    def final_rewards(self, labels: Labels) -> Floats | None:
        """Return the final rewards as `[model, state]`, if there is such a companion.

        It has the columns `state` and `reward`, and `model` if they differ by model.
        """
        source = self.find("final_rewards")
        if source is None:
            return None
        sheet = self.read(source, ("state", "reward"), optional=("model",))
        sheet = self.rows_for_this_table(sheet, labels.models)
        rewards = np.zeros((len(labels.models), len(labels.states)))
        if sheet.n_rows == 0:
            return rewards

        model = look_up_ids(sheet, "model", labels.models)
        state = look_up_ids(sheet, "state", labels.states)
        repeated = first_repeated_row(np.column_stack((model, state)))
        if repeated is not None:
            name = labels.states[state[repeated]]
            raise ValueError(f"{sheet.at_row(repeated)}: the state {name} is listed twice")
        (numbers,) = read_numbers(sheet, ["reward"], self.decimal)
        if "model" in sheet.columns:
            rewards[model, state] = numbers
        else:
            rewards[:, state] = numbers
        return rewards


def names_tables(sheet: Sheet, models: Names, table_names: Sequence[str]) -> bool:
    """Return whether a sheet's column `model` names the tables of a list, and not one table's `models`."""
    if "model" not in sheet.columns:
        return False
    prefixes = tuple(name.casefold() for name in table_names)
    listed = cell_names(sheet, "model")
    return any(name not in models and name.casefold().startswith(prefixes) for name in listed)


def _check_unused_key_column(sheet: Sheet, name: str, used: Sequence[str]) -> None:
    """Refuse, or warn of, a column such as `step` in a companion that cannot differ by it."""
    column = sheet.without_markers(name).columns[name]
    varies = len(set(column.cells)) > 1
    limit = f"this table cannot differ by {'step' if name in TIME_COLUMNS else name}"
    if varies and (name in ("step", "cycle") or _tells_rows_apart(sheet, name, used)):
        raise ValueError(f"{sheet.name}: {limit}; take out the column {column.heading!r}")
    # A step, state or action that is the same in every row was probably meant as a filter. A constant
    # year or model is only a note of where the numbers came from.
    limits_rows = any(column.cells) and name in ("step", "cycle", "state", "action")
    if varies or limits_rows:
        warn(f"{sheet.name}: the column {column.heading!r} is not used, since {limit}")


def _tells_rows_apart(sheet: Sheet, name: str, used: Sequence[str]) -> bool:
    """Return whether the column `name` separates rows that are the same case by the `used` columns."""
    key_names = [key for key in used if key in sheet.columns and key not in _OUTCOME_COLUMNS]
    if not key_names:
        return True

    def n_cases(names: list[str]) -> int:
        codes = np.column_stack([sheet.columns[key].codes for key in names])
        return len(np.unique(codes, axis=0))

    return n_cases(key_names) < n_cases([*key_names, name])
