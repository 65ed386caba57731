"""A `Problem` as a table that `load_problem` reads back."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ramcp_gym._utils.files import as_cell, write_csv
from ramcp_gym.io.tables.neighbours import neighbours, own_companion
from ramcp_gym.io.tables.parameters import HIGHEST_RATE
from ramcp_gym.io.tables.reader import COLUMNS
from ramcp_gym.problem import Names, Problem


def write_table(problem: Problem, path: Path) -> None:
    if len(problem.terminal) == problem.n_states:
        raise ValueError("problem: every state is terminal, so a table would have no rows")
    for names in (*problem.labels, problem.observed_names):
        _check_distinct(names, path)
    write_csv(path, _rows(problem))
    for kind, names, weights in (
        ("initial", problem.state_names, problem.start),
        ("prior", problem.model_names, problem.prior),
    ):
        rows = zip(map(as_cell, names), weights.tolist(), strict=True)
        table: list[tuple[Any, ...]] = [(names.kind, "probability"), *rows]
        if kind == "initial" and (sensor := problem.sensor) and len(sensor.names) > sensor.n_observations + 1:
            shown = ["observation", *(as_cell(sensor.names[first]) for first in sensor.first)]
            table = [(*row, cell) for row, cell in zip(table, shown, strict=True)]
        write_csv(own_companion(path, kind), table)
    # Under the plain name, so small a discount would be doubted as a rate.
    discount_name = "discount" if problem.discount > HIGHEST_RATE else "discount_factor"
    parameters = [("parameter", "value"), (discount_name, problem.discount), ("observe_rewards", "true")]
    write_csv(own_companion(path, "parameters"), parameters[: 2 + problem.observe_rewards])
    for kind, has, lines in (
        ("final_rewards", problem.final_rewards.any(), _final_rows),
        ("observations", problem.sensor is not None, _observation_rows),
        ("switching", problem.switching is not None, _switching_rows),
    ):
        if has or kind in neighbours(path):  # an old one must not apply
            write_csv(own_companion(path, kind), lines(problem))


def _check_distinct(names: Names, path: Path) -> None:
    """Refuse names that would be read back as one."""
    first: dict[str, str] = {}
    for name in names:
        twin = first.setdefault(unicodedata.normalize("NFC", name.strip()), name)
        if twin != name:
            raise ValueError(
                f"cannot write {path}: a table cannot tell the {names.kind} {name!a} "
                f"from {twin!a}; rename one"
            )


def _observation_rows(problem: Problem) -> Iterator[tuple[Any, ...]]:
    yield "model", "action", "next_state", "observation", "probability"
    if (sensor := problem.sensor) is None:
        return
    axes = problem.model_names, problem.action_names, problem.state_names
    names = [
        [as_cell(name) for name in own] if len(own) == size else [""]
        for own, size in zip(axes, sensor.shape, strict=True)
    ]
    row = sensor.cell_rows()
    is_written = np.ones(len(row), bool)
    if sensor.shape[1] == problem.n_actions:  # an action that is allowed nowhere is not in the table
        is_taken = problem.moves.playable().sum(axis=0) > 0
        is_written = is_taken[np.unravel_index(row, sensor.shape)[1]]
    for observation, name in enumerate(
        sensor.names[: sensor.n_observations]
    ):  # they are read back in this order
        cells = np.flatnonzero((sensor.observation == observation) & is_written)
        # One that never comes up stays in the list by a row of 0.
        for at, chance in list(zip(row[cells].tolist(), sensor.chance[cells].tolist(), strict=True)) or [
            (row[is_written][0], 0.0)
        ]:
            yield (
                *(own[index] for own, index in zip(names, np.unravel_index(at, sensor.shape), strict=True)),
                as_cell(name),
                chance,
            )


def _switching_rows(problem: Problem) -> Iterator[tuple[Any, ...]]:
    yield "model", "next_model", "probability"
    if (matrix := problem.switching) is not None:
        for model, onward in np.argwhere(matrix):
            yield (
                as_cell(problem.model_names[model]),
                as_cell(problem.model_names[onward]),
                float(matrix[model, onward]),
            )


def _final_rows(problem: Problem) -> Iterator[tuple[Any, ...]]:
    shared = bool((problem.final_rewards == problem.final_rewards[0]).all())
    yield ("model", "state", "reward")[shared:]
    for model, rewards in zip(
        problem.model_names[: 1 if shared else None], problem.final_rewards, strict=False
    ):
        for state, reward in zip(problem.state_names, rewards.tolist(), strict=True):
            yield (as_cell(model), as_cell(state), reward)[shared:]


def _rows(problem: Problem) -> Iterator[tuple[Any, ...]]:
    models, states, actions = (
        [as_cell(name) for name in names]
        for names in (problem.model_names, problem.state_names, problem.action_names)
    )
    first_step = problem.settings()["first_step"] or 0
    yield COLUMNS + ("step",) * problem.by_step
    for model, name in enumerate(models):
        entries = problem.moves.entries(model)
        step, state, action = np.unravel_index(
            entries.row, (problem.n_steps, problem.n_states, problem.n_actions)
        )
        step = step + first_step
        order = np.argsort(action, kind="stable")  # names are read back in order of first appearance
        columns = (column[order].tolist() for column in (state, action, *entries[1:], step))
        for here, taken, there, probability, reward, when in zip(*columns, strict=True):
            yield (
                name,
                states[here],
                actions[taken],
                states[there],
                probability,
                reward,
                *[when] * problem.by_step,
            )
    # A terminal state that nothing leads to would otherwise not appear.
    for lone in np.setdiff1d(problem.terminal, problem.moves.next_state).astype(int):
        yield (
            models[-1],
            states[state[0]],
            actions[action[0]],
            states[lone],
            0.0,
            0.0,
            *[step[0]] * problem.by_step,
        )
