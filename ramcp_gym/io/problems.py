"""Loading a problem from a file of any kind, or from a list of files, and saving one.

This module only chooses the format. `tables` and `formats.pomdp` do the reading and writing.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ramcp_gym._utils import checks
from ramcp_gym._utils.files import PathLike, as_path, format_suffix
from ramcp_gym._utils.messages import explains_keywords, warn
from ramcp_gym.io.formats.pomdp import is_pomdp_file, read_pomdp_file, write_cassandra, write_pomdpx
from ramcp_gym.io.model_sets import stacked, stacked_names
from ramcp_gym.io.sources import Source, SourceLike, is_source, open_source
from ramcp_gym.io.tables.companions import Companions, ListPosition
from ramcp_gym.io.tables.lists import ListedTable, prior_of_list, switching_of_list
from ramcp_gym.io.tables.reader import as_name, read_table
from ramcp_gym.io.tables.writer import write_table
from ramcp_gym.problem import Key, Problem, TabularProblem
from ramcp_gym.problem.episode import is_mask, listed
from ramcp_gym.problem.mixed.form import MixedObservabilityForm
from ramcp_gym.problem.outcomes import outcome_names
from ramcp_gym.problem.problem import Distribution


@explains_keywords
def load_problem(
    path: SourceLike | Sequence[SourceLike],
    *,
    horizon: float | None = None,
    prior: Distribution | None = None,
    start: Key | Distribution | None = None,
    terminal: Iterable[Key] = (),
    discount: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    final_rewards: Distribution | None = None,
    observe_rewards: bool | None = None,
    outcomes: Iterable[str] | None = None,
) -> Problem:
    """Read a table with one row for each transition of each model, or a POMDPX or .pomdp file.

    A table's columns are `model, state, action, next_state, probability, reward`, or `idoutcome,
    idstatefrom, idaction, idstateto, probability, reward`, in any order. Without a model column it is one
    model. A `cost` column is the negative of `reward`, and a column such as `step` gives tables by step.
    The files `observations.csv` and `switching.csv` beside the table hide the state and let the model
    change. docs/formats.md has the details.

    In the arguments for a table, a number is the id that the file uses, and not an index. An argument that
    is given overrides what the files say, except that `terminal` adds to it.

    Args:
        path: A file's path, an open file, or a pandas or Polars data frame. A file may be text, `.gz` or
            `.xlsx`. A list of these, over the same states, gives a problem with the models of each.
        horizon: The number of steps in an episode, or `math.inf`. A table needs it, unless it numbers all
            its steps. For a POMDP file it is infinite by default.
        prior: The probability of each model. By default it comes from the table's column `prior` or from
            `prior.csv` beside the table, or else is uniform.
        start: A state, or a distribution over states. By default it comes from `initial.csv` beside the
            table, or else is the first state with rows.
        terminal: The states that end an episode, besides those that have no rows.
        discount: The discount factor. By default it comes from `parameters.csv` beside the table, or else
            is 1.
        encoding: The encoding of a file that is not in Unicode or Windows-1252.
        decimal: The decimal mark, "." or ",", for a file whose numbers do not show it.
        final_rewards: What is earned in the state where an episode ends. By default it comes from
            `final_rewards.csv` beside the table, or else is 0.
        observe_rewards: Whether rewards are evidence about the model, so that rows which differ in reward
            stay apart. By default it comes from `parameters.csv`, or else is false.
        outcomes: The columns of a table that hold outcomes, such as `["cost", "qalys"]`. Their signs are
            kept. By default they are those with a heading such as "outcome: cost", as `save_problem` writes.

    Returns:
        The problem, with the file's names for its models, states and actions.

    Raises:
        ValueError: If an argument or a file is faulty. The message names the file, the line and the cause.
        OSError: If a file cannot be opened.

    Example:
        >>> import io
        >>> import ramcp_gym as rg
        >>> table = io.StringIO('''model,state,action,next_state,probability,reward
        ... mild,ill,treat,well,0.9,1
        ... mild,ill,treat,ill,0.1,0
        ... harsh,ill,treat,well,0.4,1
        ... harsh,ill,treat,ill,0.6,0''')
        >>> problem = rg.load_problem(table, horizon=3, terminal=["well"])
        >>> problem
        Problem(2 models, 2 states, 1 actions, horizon=3, discount=1)
        >>> problem.transition("harsh", "ill", "treat").tolist()
        [0.6, 0.4]
    """
    checks.one_of(decimal, "decimal", (None, ".", ","))
    terminal = listed(terminal)
    arguments = {
        "horizon": None if horizon is None else checks.horizon(horizon),
        "terminal": as_name(terminal) if is_mask(terminal) else [as_name(key) for key in terminal],
        "start": start,
        "discount": discount,
        "final_rewards": final_rewards,
        "observe_rewards": observe_rewards,
        "outcomes": None if outcomes is None else outcome_names(outcomes) or None,
    }
    settings = {name: value for name, value in arguments.items() if value is not None}

    if isinstance(path, list | tuple) and all(map(is_source, path)):
        return _load_list(path, prior, encoding, decimal, settings)
    if prior is not None:
        settings["prior"] = prior
    return _load_one(open_source(path, "path"), encoding, decimal, settings)


def save_problem(problem: Problem, path: PathLike) -> None:
    """Write a problem as a table or a POMDP file, which `load_problem` reads back.

    Beside the table `name.csv` go `name.initial.csv`, `name.prior.csv` and `name.parameters.csv`. Final
    rewards, observations and switching get such files too. The horizon is not stored, since it is an
    argument of `load_problem`.

    Args:
        problem: The problem to write.
        path: The file's name. It may end in `.csv`, `.tsv`, `.pomdpx` or `.pomdp`, and then in `.gz`.

    Raises:
        ValueError: If `problem` has no tables, if the name is that of another format, or if the format
            cannot hold the problem.

    Example:
        >>> import ramcp_gym as rg
        >>> problem = rg.Problem([[[[0.5, 0.5]], [[0, 1]]]], [[1], [0]], horizon=3)
        >>> rg.save_problem(problem, "coin.csv")
        >>> rg.load_problem("coin.csv", horizon=3)
        Problem(1 models, 2 states, 1 actions, horizon=3, discount=1)
    """
    if not isinstance(problem, TabularProblem):
        raise ValueError(f"problem must be a Problem, not {problem!r}")
    if isinstance(problem, MixedObservabilityForm):
        raise ValueError("problem is the rest of an agent's episode; save agent.problem")
    path = as_path(path)
    suffix = format_suffix(path)
    if suffix in (".pomdpx", ".pomdp") and problem.outcome_names:
        warn(f"{path}: the format has no place for outcomes, so they are left out; a table would keep them")
    if suffix == ".pomdpx":
        write_pomdpx(problem, path)
    elif suffix == ".pomdp":
        write_cassandra(problem, path)
    else:
        write_table(problem, path)


def _load_one(
    source: Source,
    encoding: str | None,
    decimal: str | None,
    settings: dict[str, Any],
    in_list: ListPosition | None = None,
) -> Problem:
    """Read one source in its format. `settings` has those arguments of `load_problem` that were given."""
    if is_pomdp_file(source):
        if "outcomes" in settings:
            raise ValueError(f"outcomes: {source.name} is a POMDP file, which has no columns of outcomes")
        return read_pomdp_file(source, encoding, **{"horizon": math.inf, **settings})
    return read_table(source, encoding=encoding, decimal=decimal, in_list=in_list, **settings)


def _load_list(
    paths: Sequence[SourceLike],
    prior: Distribution | None,
    encoding: str | None,
    decimal: str | None,
    settings: dict[str, Any],
) -> Problem:
    """Read several sources as one set of models. The `prior` is over all of them."""
    if not paths:
        raise ValueError("path is an empty list")
    names = _names_of_sources(paths)
    tables = []
    for index, (path, name) in enumerate(zip(paths, names, strict=True)):
        source = open_source(path, f"path[{index}]")
        position = ListPosition(name, names)
        problem = _load_one(source, encoding, decimal, settings, position)
        if not source.is_workbook:
            # Its text may be long, and only its path is needed to find the companions.
            source = Source(source.name, source.path)
        tables.append(ListedTable(name, problem, Companions(source, encoding, decimal, position)))

    problems = [table.problem for table in tables]
    models = stacked_names(problems, names)
    if prior is None:
        prior = prior_of_list(tables, models)
    switching = switching_of_list(tables, models)
    return stacked(problems, names, switching).replace(prior=as_name(prior))


def _names_of_sources(paths: Sequence[SourceLike]) -> list[str]:
    """Return a name for each source in a list: its file's stem, or its index if it is not a path.

    If two stems are the same, all the files go by their whole paths.
    """
    files = [Path(path if isinstance(path, str | Path) else str(index)) for index, path in enumerate(paths)]
    stems = [file.name.partition(".")[0] for file in files]
    if len(set(stems)) == len(stems):
        return stems
    return [str(file) for file in files]
