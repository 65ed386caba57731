"""The `prior` and `switching` that lie beside a list of tables, and name those tables as the models."""

from collections.abc import Iterator, Sequence

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.io.sources import Source
from ramcp_gym.io.tables.companions import Companions, names_tables
from ramcp_gym.io.tables.hiding import SWITCHING_COLUMNS, optional_sheet, switching_in
from ramcp_gym.io.tables.ids import tidy_names
from ramcp_gym.problem import Names, Problem


def prior_of_list(
    folders: Sequence[Companions], problems: Sequence[Problem], tables: Sequence[str], models: Names
) -> Floats | None:
    """Return the prior over all the `models`, from a file that names either them or the `tables`.

    A table's probability is shared among its own models as its own prior says.
    """
    for beside, problem, source in _candidates(folders, problems, "prior"):
        sheet = beside.read_distribution(source, "model")
        if not names_tables(sheet, problem.model_names, tables):
            continue
        (listed,) = tidy_names(sheet, ["model"])
        if set(listed) <= set(models):
            return models.distribution(beside.probabilities(sheet, models), "prior")
        shares = beside.probabilities(sheet, Names(tables, "model"))
        return np.concatenate(
            [shares.get(table, 0) * own.prior for table, own in zip(tables, problems, strict=True)]
        )
    return None


def switching_of_list(
    folders: Sequence[Companions], problems: Sequence[Problem], tables: Sequence[str], models: Names
) -> Floats | None:
    """Return the switching among all the `models`, from a file that names them."""
    for beside, problem, source in _candidates(folders, problems, "switching"):
        sheet = optional_sheet(beside, source, "switching", SWITCHING_COLUMNS)
        if sheet and names_tables(sheet, problem.model_names, tables):
            return switching_in(sheet, models, beside.decimal)
    return None


def _candidates(
    folders: Sequence[Companions], problems: Sequence[Problem], kind: str
) -> Iterator[tuple[Companions, Problem, Source]]:
    """Yield every table of this kind that lies beside one of the list."""
    for beside, problem in zip(folders, problems, strict=True):
        for source in (beside.own(kind), beside.shared(kind)):
            if source and beside.looks_like(source, kind):
                yield beside, problem, source
