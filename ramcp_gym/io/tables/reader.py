"""A table of transitions as a `Problem`."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.messages import WrongKindError, warn
from ramcp_gym._utils.tolerances import SUM_ROUNDED
from ramcp_gym.io.sources import Source
from ramcp_gym.io.tables.by_step import ByStep
from ramcp_gym.io.tables.companions import Companions, Member
from ramcp_gym.io.tables.headings import TIME_COLUMNS, is_cost
from ramcp_gym.io.tables.hiding import read_sensor, read_switching
from ramcp_gym.io.tables.ids import read_ids, read_steps, warn_of_dead_ends
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.parameters import Parameters, doubt_rate
from ramcp_gym.io.tables.sheet import Sheet, read_sheet
from ramcp_gym.io.tables.steps import read_steps_column, warn_of_unused_steps
from ramcp_gym.problem import Entries, Labels, Names, Problem
from ramcp_gym.problem.dynamics import check_size
from ramcp_gym.problem.episode import terminal_mask, warn_of_unearned

COLUMNS = ("model", "state", "action", "next_state", "probability", "reward")


class NeedsHorizonError(WrongKindError):
    """Only a POMDP file, or a table with every step numbered, has a default."""


def read_table(
    source: Source,
    *,
    horizon: float | None = None,
    prior: Any = None,
    start: Any = None,
    terminal: Any = (),
    discount: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    final_rewards: Any = None,
    observe_rewards: bool | None = None,
    member: Member | None = None,
) -> Problem:
    """Read a table and the files beside it. `member` places it in a list of tables."""
    beside = Companions(source, encoding, decimal, member)
    optional, blank = ("model", "prior", "step"), ("prior", "step")
    sheet = read_sheet(source, COLUMNS[1:], optional, encoding, blank, spare=TIME_COLUMNS[1:])
    sheet = sheet.without_markers("prior")
    probability, reward = read_numbers(sheet, COLUMNS[4:], decimal)
    labels, model, state, action, next_state = _read_indices(sheet, beside, terminal)
    check_size(len(labels.states) * len(labels.actions), "state-action pairs", len(labels.models), sheet.name)
    row = state * len(labels.actions) + action
    allowed = np.zeros((len(labels.states), len(labels.actions)), dtype=bool)
    allowed[state, action] = True
    acting = allowed.sum(axis=1) > 0
    ends = terminal_mask(terminal, labels.states)
    unlisted = ~acting & ~ends
    acting &= ~ends
    steps = read_steps_column(sheet, row * len(labels.models) + model, probability, horizon)
    if horizon is None and steps is None:
        raise NeedsHorizonError(f"{source.name} is a table, which needs a horizon: a number of steps, or inf")
    _check_probabilities(sheet, labels, model, row, probability, acting[state], steps and steps.of_row)
    if unlisted.any():  # `save_problem` lists every state beside the table
        unlisted[
            [labels.states.find(name, "start") for name in beside.own_names("initial", labels.states)]
        ] = False
    final = beside.final_rewards(labels) if final_rewards is None else as_name(final_rewards)

    if start is None:
        start = beside.distribution("initial", labels.states)
    order = np.argsort(model, kind="stable")
    by_model = np.split(order, np.flatnonzero(np.diff(model[order])) + 1)
    entries = [Entries(row[own], next_state[own], probability[own], reward[own]) for own in by_model]
    models: Sequence[Entries] = entries
    default_start = labels.states[int(acting.argmax())]
    if steps:
        check_size(steps.n_steps * allowed.size, "steps, states and actions", len(entries), sheet.name)
        shape = steps.n_steps, len(labels.states), len(labels.actions)
        stepped = ByStep(entries, [steps.of_row[own] for own in by_model], shape)
        first_listed = labels.states[int((acting & stepped.has_rows[0]).argmax())]
        starts = labels.states.spread(first_listed if start is None else as_name(start), "start") > 0
        dead_end = stepped.first_dead_end(starts, acting)
        if dead_end is None:
            models = stepped
            allowed = stepped.allowed
            default_start = first_listed
        elif steps.is_needed or horizon is None:
            raise ValueError(
                f"{sheet.name}: the state {labels.states[dead_end[1]]} has no rows for step "
                f"{steps.first + dead_end[0]}, where it can be reached"
            )
        else:
            warn_of_unused_steps(sheet, steps.column)
            steps = None
    n_steps = steps.n_steps if steps else 0
    parameters = Parameters(beside)
    if discount is None or observe_rewards is None:
        given = {"start": start is not None, "terminal": ends.any()}
        parameters.warn_of_unread([name for name, is_given in given.items() if is_given])
    problem = Problem.from_entries(
        models,
        labels,
        horizon=horizon or n_steps,
        prior=_prior(sheet, beside, labels.models, model, decimal) if prior is None else as_name(prior),
        start=default_start if start is None else as_name(start),
        terminal=~acting,
        discount=parameters.discount() if discount is None else doubt_rate(discount, "discount"),
        allowed=allowed,
        final_rewards=final,
        observations=read_sensor(beside, labels),
        switching=read_switching(beside, labels.models),
        observe_rewards=parameters.observes_rewards() if observe_rewards is None else observe_rewards,
        steps=n_steps,
        first_step=steps and steps.first,
    )
    warn_of_dead_ends(sheet, labels.states, next_state, np.flatnonzero(unlisted))
    if final is None:
        warn_of_unearned(labels.states, np.unique(state[ends[state] & (reward * probability != 0)]))
    return problem.from_costs(is_cost(sheet.columns["reward"].heading))


def _prior(sheet: Sheet, beside: Companions, names: Names, model: Ints, decimal: str | None) -> Any:
    """From the table's column, where a blank repeats its model's number; or else from beside it."""
    other = beside.distribution("prior", names)
    if "prior" not in sheet.columns:
        return other
    (numbers,), prior = read_numbers(sheet, ["prior"], decimal), np.full(len(names), np.nan)
    rows = np.flatnonzero(~np.isnan(numbers))
    prior[model[rows[::-1]]] = numbers[rows[::-1]]
    for row in rows[numbers[rows] != prior[model[rows]]][:1]:
        raise ValueError(
            f"{sheet.at_row(row)}: model {names[model[row]]} has had the prior {prior[model[row]]:g} above"
        )
    prior = names.distribution(prior, f"{sheet.name}: the column prior")
    if other and not np.allclose(names.distribution(other, "prior"), prior, atol=SUM_ROUNDED):
        warn(f"{sheet.name}: its column prior is used, and not the other prior beside it")
    return prior


def _read_indices(sheet: Sheet, beside: Companions, terminal: Any) -> tuple[Labels, Ints, Ints, Ints, Ints]:
    models, model = Names(["0"], "model"), np.zeros_like(sheet.lines)
    if "model" in sheet.columns:
        models, (model,) = read_ids(sheet, ["model"], "model")
    states, actions, state, action, next_state = read_steps(sheet, [*terminal, *beside.own_states()])
    labels = Labels(beside.order("prior", models), beside.order("initial", states), actions)
    new_model = np.array([labels.models.find(name, "model") for name in models])
    new_state = np.array([labels.states.find(name, "state") for name in states])
    return labels, new_model[model], new_state[state], action, new_state[next_state]


def _check_probabilities(
    sheet: Sheet, labels: Labels, model: Ints, row: Ints, probability: Floats, used: Any, step: Ints | None
) -> None:
    """`Problem` would find these faults too, but could not name the line."""
    if probability.min() < 0:
        bad = int(np.argmax(probability < 0))
        place = labels.place(model[bad], row[bad])
        raise ValueError(f"{sheet.at_row(bad)}: the probability {probability[bad]:g} of {place} is negative")
    groups, group = np.unique(row * len(labels.models) + model, return_inverse=True)
    partial = used & (np.bincount(groups // len(labels.models))[row] < len(labels.models))
    if partial.any():
        bad = int(partial.argmax())
        absent = np.setdiff1d(np.arange(len(labels.models)), model[row == row[bad]])[0]
        raise ValueError(
            f"{sheet.at_row(bad)}: model {labels.models[model[bad]]} has this state and action, but there is "
            f"no row for {labels.place(absent, row[bad])}; give an action in every model or in none"
        )
    group = group if step is None else np.unique(group * (step.max() + 2) + step + 1, return_inverse=True)[1]
    totals = np.bincount(group, probability)[group]
    wrong = used & (np.abs(totals - 1) > SUM_ROUNDED)
    if wrong.any():
        bad = int(wrong.argmax())
        hint = "; percentages need a % sign" if abs(totals[bad] - 100) < 0.2 else ""
        if not hint and totals[bad] > 1.9:
            hint = _hint_of_merged_rows(sheet, by_step=step is not None)
        raise ValueError(
            f"{sheet.at_row(bad)}: the probabilities of {labels.place(model[bad], row[bad])} "
            f"sum to {totals[bad]:.6g}, not 1{hint}"
        )


def _hint_of_merged_rows(sheet: Sheet, by_step: bool) -> str:
    """Return what may have made several distributions count as one."""
    lacking = [name for name in ("model", "step") if name not in sheet.columns]
    unread = list(sheet.unknown_headings)
    if by_step:
        lacking = [name for name in lacking if name != "step"]
    else:
        unread += [sheet.columns[name].heading for name in TIME_COLUMNS[1:] if name in sheet.columns]
    if not lacking:
        return ""
    hint = f"; no column is headed {' or '.join(lacking)}, so all rows count as one"
    if unread:
        hint += f" (not read: {', '.join(map(repr, unread[:5]))})"
    return hint


def as_name(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {as_name(key): value for key, value in given.items()}
    return str(given) if isinstance(given, Integral) and not isinstance(given, bool) else given
