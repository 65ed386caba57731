"""Writing a `Problem` as a table with dedicated companions, which `load_problem` reads back.

"Tables" in docs/formats.md describes the format. The order of the rows matters, because the reader
numbers names by their first appearance. States and models get their order from the companions `initial`
and `prior`, which list them all. Actions and observations get theirs from the rows that use them.
"""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ramcp_gym._utils.files import as_cell, write_csv
from ramcp_gym.io.tables.neighbours import dedicated_path, neighbours
from ramcp_gym.io.tables.outcome_columns import marked_heading
from ramcp_gym.io.tables.parameters import MAX_DISCOUNT_RATE
from ramcp_gym.io.tables.reader import COLUMNS
from ramcp_gym.problem import Names, Problem

_CsvRows = Iterator[tuple[str | float, ...]]  # The first is the header.


def write_table(problem: Problem, path: Path) -> None:
    """Write a problem's transitions to `path`, and the rest of it to files beside that."""
    if len(problem.terminal) == problem.n_states:
        raise ValueError("problem: every state is terminal, so a table would have no rows")
    for names in (*problem.labels, problem.observed_names, problem.outcome_names):
        _check_distinct(names, path)

    write_csv(path, _transition_rows(problem))
    write_csv(dedicated_path(path, "initial"), _initial_rows(problem))
    write_csv(dedicated_path(path, "prior"), _prior_rows(problem))
    write_csv(dedicated_path(path, "parameters"), _parameter_rows(problem))

    for kind, is_needed, rows in (
        ("final_rewards", problem.final_rewards.any(), _final_reward_rows(problem)),
        ("observations", problem.sensor is not None, _observation_rows(problem)),
        ("switching", problem.switching is not None, _switching_rows(problem)),
    ):
        # One that is not needed is still written if an older or a shared file would otherwise apply.
        if is_needed or kind in neighbours(path):
            write_csv(dedicated_path(path, kind), rows)


def _check_distinct(names: Names, path: Path) -> None:
    """Refuse names that would be read back as one."""
    name_by_reading: dict[str, str] = {}
    for name in names:
        reading = unicodedata.normalize("NFC", name.strip())
        twin = name_by_reading.setdefault(reading, name)
        if twin != name:
            raise ValueError(
                f"cannot write {path}: a table cannot tell the {names.kind} {name!a} "
                f"from {twin!a}; rename one"
            )


def _as_cells(names: Names) -> list[str]:
    return [as_cell(name) for name in names]


def _transition_rows(problem: Problem) -> _CsvRows:
    """Yield the main table. It has a column of steps only if the problem's tables go by step."""
    models = _as_cells(problem.model_names)
    states = _as_cells(problem.state_names)
    actions = _as_cells(problem.action_names)
    first_step = problem.settings()["first_step"] or 0
    shape = (problem.n_steps, problem.n_states, problem.n_actions)
    header = (*COLUMNS, "step") if problem.by_step else COLUMNS
    n_columns = len(header)
    yield *header, *map(marked_heading, problem.outcome_names)

    for model, model_name in enumerate(models):
        entries = problem.moves.entries(model)
        step_of, state_of, action_of = np.unravel_index(entries.row, shape)
        step_of = step_of + first_step
        by_action = np.argsort(action_of, kind="stable")
        columns = (state_of, action_of, entries.next_state, entries.probability, entries.reward, step_of)
        outcomes = [outcome.of_model(problem.moves, model) for outcome in problem.outcomes.values()]
        rows = zip(*(column[by_action].tolist() for column in (*columns, *outcomes)), strict=True)
        for state, action, next_state, probability, reward, step, *amounts in rows:
            row = (model_name, states[state], actions[action], states[next_state], probability, reward, step)
            yield *row[:n_columns], *amounts

    # A terminal state that nothing leads to would not appear at all. So the first state and action of the
    # last model lead to it, with probability 0.
    for unreached in np.setdiff1d(problem.terminal, problem.moves.next_state).astype(int):
        origin = (models[-1], states[state_of[0]], actions[action_of[0]])
        row = (*origin, states[unreached], 0.0, 0.0, step_of[0])
        yield *row[:n_columns], *[0.0] * len(problem.outcome_names)


def _initial_rows(problem: Problem) -> _CsvRows:
    """Yield the start distribution, with each state's opening observation if there are several."""
    rows = zip(_as_cells(problem.state_names), problem.start.tolist(), strict=True)
    observation_model = problem.sensor
    if observation_model is None or len(observation_model.names) <= observation_model.n_observations + 1:
        yield "state", "probability"
        yield from rows
        return
    yield "state", "probability", "observation"
    for row, opening in zip(rows, observation_model.first, strict=True):
        yield *row, as_cell(observation_model.names[opening])


def _prior_rows(problem: Problem) -> _CsvRows:
    yield "model", "probability"
    yield from zip(_as_cells(problem.model_names), problem.prior.tolist(), strict=True)


def _parameter_rows(problem: Problem) -> _CsvRows:
    """Yield the discount, and `observe_rewards` if it is set."""
    yield "parameter", "value"
    # Under the plain name, a small discount would be doubted as a rate.
    name = "discount" if problem.discount > MAX_DISCOUNT_RATE else "discount_factor"
    yield name, problem.discount
    if problem.observe_rewards:
        yield "observe_rewards", "true"


def _final_reward_rows(problem: Problem) -> _CsvRows:
    """Yield the final rewards, with a column of models only if they differ by model."""
    states = _as_cells(problem.state_names)
    if (problem.final_rewards == problem.final_rewards[0]).all():
        yield "state", "reward"
        yield from zip(states, problem.final_rewards[0].tolist(), strict=True)
        return
    yield "model", "state", "reward"
    for model, rewards in zip(_as_cells(problem.model_names), problem.final_rewards, strict=True):
        for state, reward in zip(states, rewards.tolist(), strict=True):
            yield model, state, reward


def _observation_rows(problem: Problem) -> _CsvRows:
    """Yield the observation model, one observation after another, or only the header if there is none."""
    yield "model", "action", "next_state", "observation", "probability"
    observation_model = problem.sensor
    if observation_model is None:
        return

    shape = observation_model.shape
    models = _axis_cells(problem.model_names, shape[0])
    actions = _axis_cells(problem.action_names, shape[1])
    states = _axis_cells(problem.state_names, shape[2])

    case = observation_model.cell_rows()  # [cell] a flat index into [model, action, next state]
    is_written = np.ones(len(case), bool)
    if shape[1] == problem.n_actions:
        # An action that is allowed nowhere is not in the main table, so the reader would not know it.
        is_allowed_somewhere = problem.moves.playable().sum(axis=0) > 0
        _, action_of_cell, _ = np.unravel_index(case, shape)
        is_written = is_allowed_somewhere[action_of_cell]

    for observation, name in enumerate(observation_model.names[: observation_model.n_observations]):
        cells = np.flatnonzero((observation_model.observation == observation) & is_written)
        entries = list(zip(case[cells].tolist(), observation_model.chance[cells].tolist(), strict=True))
        if not entries:  # An observation that never comes up keeps its place by a row of probability 0.
            entries = [(case[is_written][0], 0.0)]
        for flat_index, probability in entries:
            model, action, state = np.unravel_index(flat_index, shape)
            yield models[model], actions[action], states[state], as_cell(name), probability


def _axis_cells(names: Names, length: int) -> list[str]:
    """Return the cells for one axis of an observation model: a blank, if nothing depends on that axis."""
    return _as_cells(names) if length == len(names) else [""]


def _switching_rows(problem: Problem) -> _CsvRows:
    """Yield the switching among the models, or only the header if there is none."""
    yield "model", "next_model", "probability"
    if problem.switching is None:
        return
    models = _as_cells(problem.model_names)
    for model, next_model in np.argwhere(problem.switching):
        yield models[model], models[next_model], float(problem.switching[model, next_model])
