"""The small files beside a table: `initial.csv`, `prior.csv` and `parameters.csv`.

For `name.csv`, a file such as `name.initial.csv` comes before the folder's shared one.
"""

from dataclasses import dataclass, replace
from pathlib import Path

from ramcp_gym import _checks
from ramcp_gym.io.ids import tidy_names
from ramcp_gym.io.numbers import read_numbers
from ramcp_gym.io.sheet import Column, read_sheet
from ramcp_gym.problem import Names


def own_companion(table: Path, kind: str) -> Path:
    return table.with_name(f"{table.stem}.{kind}.csv")


def find_companion(table: Path, kind: str) -> Path | None:
    paths = (own_companion(table, kind), table.with_name(f"{kind}.csv"))
    return next((path for path in paths if path.is_file() and path != table), None)


@dataclass(frozen=True)
class Companions:
    table: Path
    encoding: str | None
    decimal: str | None

    def distribution(self, kind: str, names: Names) -> dict[str, float] | None:
        path = find_companion(self.table, kind)
        if path is None:
            return None
        sheet = read_sheet(path, (names.kind, "probability"), encoding=self.encoding)
        (tidy,) = tidy_names(sheet, [names.kind])
        (numbers,) = read_numbers(sheet, ["probability"], self.decimal)
        found: dict[str, float] = {}
        for row, (code, number) in enumerate(
            zip(sheet.columns[names.kind].codes, numbers.tolist(), strict=True)
        ):
            names.find(tidy[code], sheet.at_row(row))
            if tidy[code] in found:
                raise ValueError(f"{sheet.at_row(row)}: the {names.kind} {tidy[code]} is listed twice")
            found[tidy[code]] = _checks.number_in(number, f"{sheet.at_row(row)}: the probability", 0)
        names.distribution(found, f"{path}, lines {sheet.lines[0]} to {sheet.lines[-1]}: the probabilities")
        return found

    def order(self, kind: str, names: Names) -> Names:
        """The table's own companion sets the order of the names, if it lists them all."""
        listed = self.distribution(kind, names) if own_companion(self.table, kind).is_file() else None
        return Names(listed, names.kind) if listed and len(listed) == len(names) else names

    def discount(self) -> float:
        path = find_companion(self.table, "parameters")
        if path is None:
            return 1.0
        sheet = read_sheet(path, ("parameter", "value"), encoding=self.encoding)
        keys, values = sheet.columns["parameter"], sheet.columns["value"]
        rows = [
            row for row, code in enumerate(keys.codes) if keys.cells[code].casefold() in ("discount", "gamma")
        ]
        if len(rows) != 1:
            where = sheet.at_row(rows[1] if rows else 0)
            raise ValueError(
                f"{where}: the file must give the parameter discount once, not {len(rows)} times"
            )
        alone = Column(values.heading, [values.cells[values.codes[rows[0]]]], values.codes[rows] * 0)
        sheet = replace(sheet, lines=sheet.lines[rows], columns={"probability": alone})
        try:
            (number,) = read_numbers(sheet, ["probability"], self.decimal)  # like one, it has no thousands
        except ValueError:
            raise ValueError(f"{sheet.at_row(0)}: the discount {alone.cells[0]!r} is not a number") from None
        return _checks.number_in(float(number[0]), f"{sheet.at_row(0)}: the discount", 0, 1)
