"""Reading a table of transitions, with its companions, as a `Problem`.

The table has a row for each transition of each model, under the `COLUMNS`. "Tables" in docs/formats.md
describes the format.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.messages import WrongKindError, warn
from ramcp_gym._utils.tolerances import SUM_ROUNDED
from ramcp_gym.io.sources import Source
from ramcp_gym.io.tables.by_step import EntriesByStep
from ramcp_gym.io.tables.companions import Companions, ListPosition
from ramcp_gym.io.tables.headings import OTHER_TIME_COLUMNS, is_cost
from ramcp_gym.io.tables.ids import read_ids, read_transition_ids, warn_of_dead_ends
from ramcp_gym.io.tables.numbers import read_numbers
from ramcp_gym.io.tables.observations import read_observation_model
from ramcp_gym.io.tables.outcome_columns import outcome_columns, read_with_outcomes
from ramcp_gym.io.tables.parameters import ParameterTable, warn_if_rate
from ramcp_gym.io.tables.parsing import NoHeaderError, read_sheet
from ramcp_gym.io.tables.sheet import Sheet
from ramcp_gym.io.tables.steps import StepColumn, read_step_column, warn_of_unused_steps
from ramcp_gym.io.tables.switching import read_switching
from ramcp_gym.problem import Entries, Key, Labels, Names, Problem
from ramcp_gym.problem.dense import warn_of_uncounted
from ramcp_gym.problem.dynamics import check_size
from ramcp_gym.problem.episode import terminal_mask, warn_of_unearned
from ramcp_gym.problem.outcomes import AmountsOfEntries, from_lists
from ramcp_gym.problem.problem import Distribution

COLUMNS = ("model", "state", "action", "next_state", "probability", "reward")

# For guessing why probabilities do not sum to 1. Both leave some room for rounding.
_PERCENT_SLACK = 0.2  # A sum this close to 100 is one of percentages.
_SEVERAL_DISTRIBUTIONS = 1.9  # A larger sum is one of two distributions or more.
_MAX_HEADINGS_QUOTED = 5


class NeedsHorizonError(WrongKindError):
    """No horizon was given. Only a POMDP file, or a table with every step numbered, has a default."""


class _TransitionTable(NamedTuple):
    """The main table as numbers. Every array is `[row]`, over the rows of the sheet."""

    sheet: Sheet
    labels: Labels
    model: Ints
    state: Ints
    action: Ints
    state_action: Ints  # state * n_actions + action
    next_state: Ints
    probability: Floats
    reward: Floats
    outcomes: dict[str, Floats]

    def groups(self) -> Ints:
        """Return a number for each row that is equal for those with the same model, state and action."""
        return self.state_action * len(self.labels.models) + self.model

    def describe(self, row: int) -> str:
        """Return a row's model, state and action, for a message."""
        return self.labels.place(self.model[row], self.state_action[row])


class _ArrangedModels(NamedTuple):
    """The transitions in the form that `Problem.from_entries` takes, and what follows from them."""

    entries: Sequence[Entries]  # by model
    outcomes: dict[str, AmountsOfEntries]
    allowed: Flags  # [state, action], or [step, state, action] for tables by step
    default_start: str
    n_steps: int = 0  # It is 0 unless the tables go by step.
    first_step: int | None = None


def read_table(
    source: Source,
    *,
    horizon: float | None = None,
    prior: Distribution | None = None,
    start: Key | Distribution | None = None,
    terminal: Sequence[Key] = (),
    discount: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    final_rewards: Distribution | None = None,
    observe_rewards: bool | None = None,
    outcomes: Sequence[str] = (),
    in_list: ListPosition | None = None,
) -> Problem:
    """Read a table and its companions.

    `in_list` is the table's place in a list of tables, if it is in one. The other arguments are those of
    `load_problem`. One that is given comes before its companion.
    """
    companions = Companions(source, encoding, decimal, in_list)
    table = _read_transitions(companions, terminal, outcomes)
    sheet = table.sheet
    labels = table.labels

    # An action is allowed where it has rows. A state is terminal if it has none, or is listed as terminal.
    allowed = np.zeros((len(labels.states), len(labels.actions)), dtype=bool)
    allowed[table.state, table.action] = True
    has_rows = allowed.sum(axis=1) > 0
    is_listed_terminal = terminal_mask(terminal, labels.states)
    is_nonterminal = has_rows & ~is_listed_terminal

    steps = read_step_column(sheet, table.groups(), table.probability, horizon)
    if horizon is None and steps is None:
        raise NeedsHorizonError(f"{source.name} is a table, which needs a horizon: a number of steps, or inf")
    _check_probabilities(table, is_nonterminal[table.state], steps)
    dead_ends = _undeclared_states(companions, labels.states, ~has_rows & ~is_listed_terminal)

    # Take from the companions whatever the arguments leave open.
    final_rewards = companions.final_rewards(labels) if final_rewards is None else as_name(final_rewards)
    start = companions.distribution("initial", labels.states) if start is None else as_name(start)
    models = _arrange_models(table, allowed, is_nonterminal, steps, start, has_horizon=horizon is not None)
    parameters = ParameterTable(companions)
    if discount is None or observe_rewards is None:
        is_given = {"start": start is not None, "terminal": is_listed_terminal.any()}
        parameters.warn_of_unread([argument for argument in is_given if is_given[argument]])
    prior = _read_prior(table, companions) if prior is None else as_name(prior)
    if discount is None:
        discount = parameters.discount()
    else:
        warn_if_rate(discount, "discount")

    problem = Problem.from_entries(
        models.entries,
        labels,
        horizon=models.n_steps if horizon is None else horizon,
        prior=prior,
        start=models.default_start if start is None else start,
        terminal=~is_nonterminal,
        discount=discount,
        allowed=models.allowed,
        final_rewards=final_rewards,
        observations=read_observation_model(companions, labels),
        switching=read_switching(companions, labels.models),
        observe_rewards=parameters.observes_rewards() if observe_rewards is None else observe_rewards,
        steps=models.n_steps,
        first_step=models.first_step,
        outcomes=models.outcomes,
    )

    warn_of_dead_ends(sheet, labels.states, table.next_state, dead_ends)
    if final_rewards is None:
        is_never_taken = is_listed_terminal[table.state] & (table.probability != 0)
        warn_of_unearned(labels.states, np.unique(table.state[is_never_taken & (table.reward != 0)]))
        for name, amounts in table.outcomes.items():
            warn_of_uncounted(name, table.state[is_never_taken & (amounts != 0)], labels)
    return problem.from_costs("reward" in sheet.columns and is_cost(sheet.columns["reward"].heading))


def as_name(given: Any) -> Any:
    """Return an argument with an integer, or a mapping's integer keys, turned into names.

    In the arguments of `load_problem` a number is the file's id, whereas `Problem` would take it for an
    index. Any other value is returned as it is.
    """
    if isinstance(given, Mapping):
        return {as_name(key): value for key, value in given.items()}
    if isinstance(given, Integral) and not isinstance(given, bool):
        return str(given)
    return given


def _read_main_sheet(companions: Companions, outcomes: Sequence[str]) -> Sheet:
    """Return the main table's columns. With `outcomes`, it may do without one of rewards."""

    def read(*required: str) -> Sheet:
        return read_sheet(
            companions.table,
            required=("state", "action", "next_state", "probability", *required),
            optional=("model", "prior", "step"),
            encoding=companions.encoding,
            may_be_blank=("prior", "step"),
            spare=OTHER_TIME_COLUMNS,
            free=outcome_columns(outcomes),
        ).without_markers("prior")

    try:
        return read("reward")
    except NoHeaderError:
        if not outcomes:
            raise
    sheet = read()
    warn(f"{sheet.name} has no column reward, so every reward is 0 until the outcomes are given weights")
    return sheet


def _read_transitions(
    companions: Companions, terminal: Sequence[Key], outcomes: Sequence[str]
) -> _TransitionTable:
    """Read the main table, and turn its cells into indices and numbers."""
    sheet = _read_main_sheet(companions, outcomes)
    numeric = [name for name in ("probability", "reward") if name in sheet.columns]
    (probability, *rewards), amounts = read_with_outcomes(sheet, numeric, companions.decimal)

    if "model" in sheet.columns:
        models, (model,) = read_ids(sheet, ["model"], "model")
    else:
        models = Names(["0"], "model")
        model = np.zeros_like(sheet.lines)
    ids = read_transition_ids(sheet, terminal=[*terminal, *companions.declared_states()])

    # Dedicated companions set the order of the names, so that a saved problem keeps its indices.
    labels = Labels(
        companions.in_declared_order("prior", models),
        companions.in_declared_order("initial", ids.states),
        ids.actions,
    )
    new_model = np.array([labels.models.find(name, "model") for name in models])
    new_state = np.array([labels.states.find(name, "state") for name in ids.states])
    check_size(len(labels.states) * len(labels.actions), "state-action pairs", len(labels.models), sheet.name)

    state = new_state[ids.state]
    return _TransitionTable(
        sheet,
        labels,
        model=new_model[model],
        state=state,
        action=ids.action,
        state_action=state * len(labels.actions) + ids.action,
        next_state=new_state[ids.next_state],
        probability=probability,
        reward=rewards[0] if rewards else np.zeros(sheet.n_rows),
        outcomes=amounts,
    )


def _undeclared_states(companions: Companions, states: Names, is_candidate: Flags) -> Ints:
    """Return those of the states in `is_candidate[state]` that the dedicated `initial` does not list.

    `save_problem` lists every state there, so its terminal states are not taken for slips.
    """
    candidates = np.flatnonzero(is_candidate)
    if not len(candidates):
        return candidates
    declared = [states.find(name, "start") for name in companions.declared_names("initial", states)]
    return np.setdiff1d(candidates, np.array(declared, int))


def _arrange_models(
    table: _TransitionTable,
    allowed: Flags,
    is_nonterminal: Flags,
    steps: StepColumn | None,
    start: Key | Distribution | None,
    has_horizon: bool,
) -> _ArrangedModels:
    """Split the rows by model, and by step if the column of steps has rows for all that can be reached."""
    states = table.labels.states
    order = np.argsort(table.model, kind="stable")
    rows_by_model = np.split(order, np.flatnonzero(np.diff(table.model[order])) + 1)

    def paying(amounts: Floats) -> list[Entries]:
        """Return each model's entries, with `amounts[row]` as their rewards."""
        columns = (table.state_action, table.next_state, table.probability, amounts)
        return [Entries._make(column[rows] for column in columns) for rows in rows_by_model]

    entries = paying(table.reward)
    outcomes = {
        name: from_lists([amounts[rows] for rows in rows_by_model])
        for name, amounts in table.outcomes.items()
    }
    same_at_every_step = _ArrangedModels(entries, outcomes, allowed, states[int(is_nonterminal.argmax())])
    if steps is None:
        return same_at_every_step

    check_size(steps.n_steps * allowed.size, "steps, states and actions", len(entries), table.sheet.name)
    shape = (steps.n_steps, len(states), len(table.labels.actions))
    steps_by_model = [steps.step[rows] for rows in rows_by_model]
    by_step = EntriesByStep(entries, steps_by_model, shape)
    default_start = states[int((is_nonterminal & by_step.has_rows[0]).argmax())]
    is_start = states.spread(default_start if start is None else start, "start") > 0
    dead_end = by_step.first_dead_end(is_start, is_nonterminal)
    if dead_end is None:
        # An outcome's gaps are filled as the reward's are, so its entries come out in the same order.
        outcomes = {
            name: EntriesByStep(paying(amounts), steps_by_model, shape).rewards_of
            for name, amounts in table.outcomes.items()
        }
        return _ArrangedModels(
            by_step, outcomes, by_step.allowed, default_start, steps.n_steps, steps.first_step
        )

    if steps.is_needed or not has_horizon:
        step, state = dead_end
        raise ValueError(
            f"{table.sheet.name}: the state {states[state]} has no rows for step {steps.first_step + step}, "
            "where it can be reached"
        )
    warn_of_unused_steps(table.sheet, steps.name)
    return same_at_every_step


def _read_prior(table: _TransitionTable, companions: Companions) -> Distribution | None:
    """Return the prior from the table's column `prior`, or else from its companion, or else None.

    In the column, each model needs its number only once, and may leave its other rows blank.
    """
    sheet = table.sheet
    models = table.labels.models
    from_companion = companions.distribution("prior", models)
    if "prior" not in sheet.columns:
        return from_companion

    (numbers,) = read_numbers(sheet, ["prior"], companions.decimal)
    filled_rows = np.flatnonzero(~np.isnan(numbers))
    by_model = np.full(len(models), np.nan)
    last_to_first = filled_rows[::-1]  # The last assignment stands, so each model gets its first number.
    by_model[table.model[last_to_first]] = numbers[last_to_first]
    conflicting = filled_rows[numbers[filled_rows] != by_model[table.model[filled_rows]]]
    if len(conflicting):
        row = conflicting[0]
        model = table.model[row]
        raise ValueError(
            f"{sheet.at_row(row)}: model {models[model]} has had the prior {by_model[model]:g} above"
        )

    prior = models.distribution(by_model, f"{sheet.name}: the column prior")
    if from_companion:
        other_prior = models.distribution(from_companion, "prior")
        if not np.allclose(other_prior, prior, atol=SUM_ROUNDED):
            warn(f"{sheet.name}: its column prior is used, and not the other prior beside it")
    return prior


def _check_probabilities(table: _TransitionTable, is_used: Flags, steps: StepColumn | None) -> None:
    """Refuse probabilities that make no distribution. `Problem` would too, but could not name the line.

    `is_used[row]` is false for the rows of terminal states, which need not be complete.
    """
    sheet = table.sheet
    if table.probability.min() < 0:
        row = int(np.argmax(table.probability < 0))
        raise ValueError(
            f"{sheet.at_row(row)}: the probability {table.probability[row]:g} of {table.describe(row)} "
            "is negative"
        )

    distinct_groups, distribution = np.unique(table.groups(), return_inverse=True)
    _check_models_have_same_actions(table, is_used, distinct_groups)

    if steps is not None:
        # Each step of a group is a distribution, and so are its blank rows, whose step is -1.
        n_step_values = steps.step.max() + 2
        _, distribution = np.unique(distribution * n_step_values + steps.step + 1, return_inverse=True)
    totals = np.bincount(distribution, table.probability)[distribution]
    has_wrong_total = is_used & (np.abs(totals - 1) > SUM_ROUNDED)
    if has_wrong_total.any():
        row = int(has_wrong_total.argmax())
        cause = _likely_cause_of_total(sheet, totals[row], is_by_step=steps is not None)
        raise ValueError(
            f"{sheet.at_row(row)}: the probabilities of {table.describe(row)} "
            f"sum to {totals[row]:.6g}, not 1{cause}"
        )


def _check_models_have_same_actions(table: _TransitionTable, is_used: Flags, distinct_groups: Ints) -> None:
    """Refuse a state and action that has rows in some models but not in all."""
    labels = table.labels
    n_models = len(labels.models)
    n_models_with_rows = np.bincount(distinct_groups // n_models)  # [state * n_actions + action]
    is_partial = is_used & (n_models_with_rows[table.state_action] < n_models)
    if not is_partial.any():
        return
    row = int(is_partial.argmax())
    state_action = table.state_action[row]
    models_with_rows = table.model[table.state_action == state_action]
    lacking_model = np.setdiff1d(np.arange(n_models), models_with_rows)[0]
    raise ValueError(
        f"{table.sheet.at_row(row)}: model {labels.models[table.model[row]]} has this state and action, "
        f"but there is no row for {labels.place(lacking_model, state_action)}; "
        "give an action in every model or in none"
    )


def _likely_cause_of_total(sheet: Sheet, total: float, is_by_step: bool) -> str:
    """Return the end of the message for a wrong sum of probabilities, or "" if no cause stands out."""
    if abs(total - 100) < _PERCENT_SLACK:
        return "; percentages need a % sign"
    if total <= _SEVERAL_DISTRIBUTIONS:
        return ""

    # Several distributions count as one, perhaps because the column that separates them was not understood.
    separating = ["model"] if is_by_step else ["model", "step"]
    lacking = [name for name in separating if name not in sheet.columns]
    if not lacking:
        return ""
    cause = f"; no column is headed {' or '.join(lacking)}, so all rows count as one"
    unread = list(sheet.unknown_headings)
    if not is_by_step:
        unread += [sheet.columns[name].heading for name in OTHER_TIME_COLUMNS if name in sheet.columns]
    if unread:
        cause += f" (not read: {', '.join(map(repr, unread[:_MAX_HEADINGS_QUOTED]))})"
    return cause
