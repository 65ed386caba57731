"""The table `parameters`, beside the main one: the discount, and whether rewards are evidence."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from ramcp_gym._utils import checks
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.tables.companions import Companions
from ramcp_gym.io.tables.numbers import read_flag, read_numbers
from ramcp_gym.io.tables.sheet import Column, Sheet, read_sheet

_UNREAD_PARAMETERS = {"start": "start", "initial": "start", "terminal": "terminal"}
_DISCOUNTS = ("discount", "gamma", "discountfactor", "discountrate")
HIGHEST_RATE = 0.2


@dataclass(frozen=True)
class Parameters:
    """The settings beside a table, whose file is read only if one is asked for."""

    beside: Companions

    @cached_property
    def _rows(self) -> tuple[Sheet, list[str]] | None:
        if (source := self.beside.find("parameters")) is None:
            return None
        sheet = read_sheet(source, ("parameter", "value"), encoding=self.beside.encoding)
        keys = sheet.columns["parameter"]
        return sheet, [re.sub(r"\(.*\)|[\W_]", "", keys.cells[code].casefold()) for code in keys.codes]

    def warn_of_unread(self, arguments: Collection[str]) -> None:
        """Name the rows of `parameters` that would change the answer, unless `arguments` stand for them."""
        if self._rows is None:
            return
        sheet, names = self._rows
        for row, name in enumerate(names):
            argument = _UNREAD_PARAMETERS.get(name.removesuffix("states").removesuffix("state"))
            if argument and argument not in arguments:
                warn(f"{sheet.at_row(row)}: this parameter is not used; give it as the argument {argument}")

    def observes_rewards(self) -> bool:
        if self._rows is None or "observerewards" not in self._rows[1]:
            return False
        sheet, row = self._rows[0], self._rows[1].index("observerewards")
        cell = sheet.columns["value"].cells[sheet.columns["value"].codes[row]]
        return read_flag({"10e-1": 1, "0e-1": 0}.get(cell, cell), sheet.at_row(row))  # see `as_text`

    def discount(self) -> float:
        if self._rows is None or self._rows[1] == ["observerewards"]:
            return 1.0
        sheet, names = self._rows
        keys, values = sheet.columns["parameter"], sheet.columns["value"]
        rows = [row for row, name in enumerate(names) if name in _DISCOUNTS]
        if len(rows) != 1:
            where = sheet.at_row(rows[1] if rows else 0)
            raise ValueError(
                f"{where}: the file must give the parameter discount once, not {len(rows)} times"
            )
        alone = Column(
            values.heading + keys.cells[keys.codes[rows[0]]],
            [values.cells[values.codes[rows[0]]]],
            values.codes[rows] * 0,
        )
        sheet = replace(sheet, lines=sheet.lines[rows], columns={"probability": alone})
        try:
            (number,) = read_numbers(
                sheet, ["probability"], self.beside.decimal
            )  # like one, it has no thousands
        except ValueError:
            raise ValueError(f"{sheet.at_row(0)}: the discount {alone.cells[0]!r} is not a number") from None
        where = f"{sheet.at_row(0)}: the discount"
        factor = checks.number_in(float(number[0]), where, 0, 1)
        if factor <= HIGHEST_RATE and (names[rows[0]] == "discountrate" or "%" in alone.cells[0]):
            return 1 / (1 + factor)
        return factor if names[rows[0]] == "discountfactor" else doubt_rate(factor, where)


def doubt_rate(discount: float, where: str) -> float:
    if isinstance(discount, float) and 0 < discount <= HIGHEST_RATE:
        warn(
            f"{where} {discount:g} is read as a factor, but looks like a rate, whose factor is "
            f"{1 / (1 + discount):.6g}"
        )
    return discount
