"""The small tables beside the main one: `initial`, `prior` and `final_rewards`; in `parameters.py` also
`parameters`, and in `hiding.py` `observations` and `switching`.

For `name.csv`, a file such as `name.initial.csv` comes before the folder's `initial.csv`. A workbook's own
sheet of such a name comes before both.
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
from ramcp_gym.io.tables.cells import workbook_tabs
from ramcp_gym.io.tables.headings import TIME_COLUMNS
from ramcp_gym.io.tables.ids import tidy_names
from ramcp_gym.io.tables.neighbours import Neighbour, is_named, kind_of, neighbours
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.sheet import Sheet, has_header, read_sheet
from ramcp_gym.problem import Labels, Names

_COLUMNS = {
    "initial": ("state", "probability"),
    "prior": ("model", "probability"),
    "parameters": ("parameter", "value"),
    "final_rewards": ("state", "reward"),
    "observations": ("next_state", "observation", "probability"),
    "switching": ("model", "next_model", "probability"),
}
_PROBABILITIES = ("probability", "prior", "weight", "initial")  # the headings that a distribution may have
_KEY_COLUMNS = ("model", "state", "action", "next_state", *TIME_COLUMNS)  # which say where a row holds
_OUTCOMES = (*_PROBABILITIES, "reward", "observation", "next_model")


class Member(NamedTuple):
    """A table's place in a list of tables, such as one from each expert."""

    name: str
    names: Sequence[str]  # of all the tables


def names_tables(sheet: Sheet, models: Names, tables: Sequence[str]) -> bool:
    """Return whether a sheet's models are the `tables` of a list, and not one table's `models`."""
    if "model" not in sheet.columns:
        return False
    (listed,) = tidy_names(sheet, ["model"])
    beginnings = tuple(table.casefold() for table in tables)
    return any(name not in models and name.casefold().startswith(beginnings) for name in listed)


@dataclass(frozen=True)
class Companions:
    table: Source
    encoding: str | None
    decimal: str | None
    member: Member | None = None
    _found: dict[str, Source | None] = field(default_factory=dict, init=False)

    @cached_property
    def _titles(self) -> list[str]:
        return list(workbook_tabs(self.table)) if self.table.is_workbook else []

    @cached_property
    def _all_neighbours(self) -> dict[str, list[Neighbour]]:
        return neighbours(self.table.path) if self.table.path else {}

    def find(self, kind: str) -> Source | None:
        """Return the table of this kind. If there is none, warn of any that was probably meant."""
        if kind not in self._found:
            source = self.own(kind) or self.shared(kind)
            self._found[kind] = source
            if source is None:
                self._warn_of_misnamed(kind)
            elif source.tab is None:
                self._warn_of_misnamed(kind, only_own=True)
        return self._found[kind]

    def shared(self, kind: str) -> Source | None:
        """Return the folder's table of this kind."""
        return self._file(kind, own=False)

    def own(self, kind: str) -> Source | None:
        """Return the workbook's sheet of this kind, or else the file that is named after the table."""
        for title in self._titles:
            if is_named(title, kind):
                return self.table._replace(tab=title)
        return self._file(kind, own=True)

    def _file(self, kind: str, own: bool) -> Source | None:
        for neighbour in self._neighbours(kind):
            if neighbour.is_own == own and neighbour.has_right_name:
                source = open_source(neighbour.path, kind)
                if neighbour.is_exact or self.looks_like(source, kind):
                    return source
        return None

    def looks_like(self, source: Source, kind: str) -> bool:
        """Return whether a file holds a table of this kind, and not other data under a similar name."""
        if has_header(source, ("state", "action", "next_state", "reward"), self.encoding):
            return False
        if kind == "parameters" and not re.search(rb"(?i)discount|gamma", source.data.replace(b"\0", b"")):
            return False
        if kind in ("initial", "prior"):
            key = _COLUMNS[kind][0]
            return any(has_header(source, (key, heading), self.encoding) for heading in _PROBABILITIES)
        return has_header(source, _COLUMNS[kind][-2:], self.encoding)

    def _neighbours(self, kind: str) -> list[Neighbour]:
        found = self._all_neighbours.get(kind, [])
        tables = self.member.names if self.member else ()
        return [own for own in found if own.is_exact or own.path.name.partition(".")[0] not in tables]

    def _warn_of_misnamed(self, kind: str, only_own: bool = False) -> None:
        """Name the sheets and files that look like this kind, yet are not read."""
        for title in self._titles:
            if kind_of(title) == kind:
                warn(f"{self.table.name}: the sheet {title!r} is not used; name it {kind} to have it read")
        used = self._found[kind]
        for neighbour in self._neighbours(kind):
            if used and neighbour.path == used.path:
                if neighbour.is_own:
                    return
            elif neighbour.is_own or not only_own:
                warn(
                    f"{neighbour.path} is not used; to have it read, name it {neighbour.right_name} and "
                    f"give it the columns {', '.join(_COLUMNS[kind])}"
                )

    def read(
        self, source: Source, required: Sequence[str], optional: Sequence[str] = (), blank: Sequence[str] = ()
    ) -> Sheet:
        """Read a companion, with a word about any column that limits its rows in a way that it cannot."""
        spare = [name for name in _KEY_COLUMNS if name not in (*required, *optional)]
        sheet = read_sheet(source, required, optional, self.encoding, blank, spare)
        for name in spare:
            if name not in sheet.columns:
                continue
            column = sheet.without_markers(name).columns[name]
            varies = len(set(column.cells)) > 1
            limit = f"this table cannot differ by {'step' if name in TIME_COLUMNS else name}"
            if varies and (
                name in ("step", "cycle") or _repeats_without(sheet, (*required, *optional), name)
            ):
                raise ValueError(f"{sheet.name}: {limit}; take out the column {column.heading!r}")
            # One year or model all the way down is a note of where the numbers came from.
            if varies or (any(column.cells) and name in ("step", "cycle", "state", "action")):
                warn(f"{sheet.name}: the column {column.heading!r} is not used, since {limit}")
        return sheet

    def is_for_the_list(self, sheet: Sheet, models: Names) -> bool:
        """Return whether the sheet's models are the tables of the list that this table is in."""
        return self.member is not None and names_tables(sheet, models, self.member.names)

    def own_rows(self, sheet: Sheet, models: Names) -> Sheet:
        """Of a sheet that a list of tables share, return this one's rows, under its own models' names."""
        if self.member is None or not self.is_for_the_list(sheet, models):
            return sheet
        (listed,) = tidy_names(sheet, ["model"])
        mine = {"": "", self.member.name: models[0]} if len(models) == 1 else {"": ""}
        mine |= {f"{self.member.name} {model}": model for model in models}
        others = [name for name in self.member.names if name != self.member.name]
        # A name that is nobody's stays, to be refused with its line.
        is_kept = np.array(
            [
                name in mine or not any(f"{name} ".startswith(f"{other} ") for other in others)
                for name in listed
            ]
        )
        renamed = sheet.with_cells("model", [as_cell(mine.get(name, name)) for name in listed])
        return renamed.only(np.flatnonzero(is_kept[sheet.columns["model"].codes]))

    def own_states(self) -> list[str]:
        """Return the states that the table's own `initial` lists, before the table's names are known."""
        if (source := self.own("initial")) is None:
            return []
        return tidy_names(self.read_distribution(source, "state"), ["state"])[0]

    def own_names(self, kind: str, names: Names) -> list[str]:
        """Return the names that the table's own companion lists."""
        return list(self.distribution(kind, names) or ()) if self.own(kind) else []

    def final_rewards(self, labels: Labels) -> Floats | None:
        """`[model, state]`, from the columns `state` and `reward`, and `model` if they differ by model."""
        if (source := self.find("final_rewards")) is None:
            return None
        sheet = self.own_rows(self.read(source, ("state", "reward"), ("model",)), labels.models)
        if not len(sheet.lines):
            return np.zeros((len(labels.models), len(labels.states)))
        keys = {}
        for names in (labels.models, labels.states)["model" not in sheet.columns :]:
            (tidy,) = tidy_names(sheet, [names.kind])
            found = [names.find(name, sheet.at_cell(names.kind, code)) for code, name in enumerate(tidy)]
            keys[names.kind] = np.array(found)[sheet.columns[names.kind].codes]
        _, firsts = np.unique(np.column_stack(list(keys.values())), axis=0, return_index=True)
        for row in np.setdiff1d(np.arange(len(sheet.lines)), firsts)[:1]:
            raise ValueError(
                f"{sheet.at_row(row)}: the state {labels.states[keys['state'][row]]} is listed twice"
            )
        rewards = np.zeros((len(labels.models), len(labels.states)))
        (rewards[keys.get("model", slice(None)), keys["state"]],) = read_numbers(
            sheet, ["reward"], self.decimal
        )
        return rewards

    def distribution(self, kind: str, names: Names) -> dict[str, float] | None:
        if (source := self.find(kind)) is None:
            return None
        sheet = self.read_distribution(source, names.kind)
        if kind == "prior" and self.is_for_the_list(sheet, names):
            return None
        return self.probabilities(sheet, names)

    def read_distribution(self, source: Source, kind: str) -> Sheet:
        """Read a table of states or models, with a column `probability` whatever its heading."""
        for heading in _PROBABILITIES:
            if has_header(source, (kind, heading), self.encoding):
                sheet = self.read(source, (kind, heading), ("observation",))
                return replace(sheet, columns={**sheet.columns, "probability": sheet.columns[heading]})
        return self.read(source, (kind, "probability"))  # to be refused, with the column that it lacks

    def probabilities(self, sheet: Sheet, names: Names) -> dict[str, float]:
        (tidy,) = tidy_names(sheet, [names.kind])
        (numbers,) = read_numbers(sheet, ["probability"], self.decimal)
        found: dict[str, float] = {}
        for row, (code, number) in enumerate(
            zip(sheet.columns[names.kind].codes, numbers.tolist(), strict=True)
        ):
            names.find(tidy[code], sheet.at_row(row))
            if tidy[code] in found:
                raise ValueError(f"{sheet.at_row(row)}: the {names.kind} {tidy[code]} is listed twice")
            found[tidy[code]] = checks.number_in(number, f"{sheet.at_row(row)}: the probability", 0)
        names.distribution(
            found, f"{sheet.name}, {sheet.unit}s {sheet.lines[0]} to {sheet.lines[-1]}: the probabilities"
        )
        return found

    def order(self, kind: str, names: Names) -> Names:
        """The table's own companion sets the order of the names, if it lists them all."""
        listed = self.own_names(kind, names)
        return Names(listed, names.kind) if len(listed) == len(names) else names


def _repeats_without(sheet: Sheet, used: Sequence[str], dropped: str) -> bool:
    """Return whether rows that the `dropped` column tells apart are one case by the `used` columns."""
    keys = [sheet.columns[name].codes for name in used if name in sheet.columns and name not in _OUTCOMES]
    if not keys:
        return True
    cases = np.unique(np.column_stack(keys), axis=0)
    return len(cases) < len(np.unique(np.column_stack([*keys, sheet.columns[dropped].codes]), axis=0))
