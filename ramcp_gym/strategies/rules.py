"""Reading the strategies that keep no memory: one action, a table of actions, and `rule(state, step)`.

A rule sees what an agent would. So where the state is hidden, it goes by the last observation.
"""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.labels import axis_labels
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym.problem import DecisionProblem, TabularProblem
from ramcp_gym.problem.interface import HeldAction

RuleFunction = Callable[[Any, int], object]

# An action's index; or the probability of each action; or, if actions are continuous, a point.
Choice = int | Floats


class ForbiddenActionError(ValueError):
    """A strategy takes an action where it is not allowed."""


class ChoiceReader:
    """Reads what a rule gives for one state.

    Args:
        problem: Whose actions it chooses among.
        name: What messages call the strategy.
    """

    def __init__(self, problem: DecisionProblem, name: str) -> None:
        self._problem = problem
        self.name = name

    def one_action(self, given: object) -> HeldAction | None:
        """Return the action if the whole strategy is a single one, and otherwise None."""
        problem = self._problem
        if isinstance(given, str | Real) or (isinstance(given, np.ndarray) and given.ndim == 0):
            return self._read(given)
        if problem.has_continuous_actions and isinstance(given, list | tuple | np.ndarray):
            return problem.action_of(given, self.name)
        return self._listed_value(given)

    def read(self, given: object, place: Callable[[], str]) -> Choice:
        """Return the choice, or raise a `ValueError` that names the `place`."""
        if given is None:
            raise ValueError(f"{self.name} has no action {place()}, which can be reached")
        try:
            return self._read(given)
        except ValueError as error:
            raise ValueError(f"{self.name}, {place()}{str(error).removeprefix(self.name)}") from None

    def call(self, rule: RuleFunction, state: object, step: int, place: Callable[[], str]) -> Choice:
        """Return the choice that a user's function makes."""
        try:
            given = rule(state, step)
        except Exception as error:
            raise ValueError(f"{self.name}, {place()}: rule(state, step) raised {error!r}") from error
        return self.read(given, place)

    def _read(self, given: Any) -> Choice:
        problem = self._problem
        if problem.has_continuous_actions:
            return problem.action_of(given, self.name)
        if isinstance(given, np.ndarray | np.generic) and given.size == 1 and problem.n_actions > 1:
            given = given.item()
        if isinstance(given, Mapping | list | tuple) or np.ndim(given):
            listed = self._listed_value(given)
            return problem.action_names.distribution(given, self.name) if listed is None else listed
        if problem.action_values:
            return problem.action_index(given, self.name)
        is_whole_float = isinstance(given, float) and given.is_integer()
        is_yes_or_no = isinstance(given, bool) and problem.n_actions == 2
        return problem.action_names.chosen(int(given) if is_whole_float or is_yes_or_no else given, self.name)

    def _listed_value(self, given: object) -> int | None:
        """Return the action whose value this is, if the user's environment takes values for its actions."""
        if not self._problem.action_values:
            return None
        try:
            return self._problem.action_index(given, self.name)
        except (TypeError, ValueError):
            return None


class _NamedIndex(int):
    """A state's index, as a rule gets it. It equals the name too, so `state == "ill"` cannot mislead."""

    name: str

    def __new__(cls, index: int, name: str) -> Self:
        self = super().__new__(cls, index)
        self.name = name
        return self

    def __eq__(self, other: object) -> bool:
        return self.name == other if isinstance(other, str) else int(self) == other

    def __ne__(self, other: object) -> bool:
        return self.name != other if isinstance(other, str) else int(self) != other

    __hash__ = int.__hash__


class TabularRule:
    """A rule for a problem that lists its transitions.

    Args:
        problem: The problem as the user stated it.
        given: One action, a mapping or an array from states, or a function.
        name: What messages call the strategy.

    Attributes:
        depends_on_step: Whether it may choose differently at another step.

    Raises:
        ValueError: If a table names an unknown state, or an action that is unknown or forbidden.
    """

    def __init__(self, problem: TabularProblem, given: Any, name: str) -> None:
        self._problem = problem
        self._names = problem.observed_names
        self._reader = ChoiceReader(problem, name)
        self._function: RuleFunction | None = given if callable(given) else None
        self.depends_on_step = callable(given)
        # A row of zeros stands for a state that is left out.
        self._table = np.zeros((len(self._names), problem.n_actions))
        if callable(given):
            return
        action = self._reader.one_action(given)
        if action is not None:
            self._table[:, action] = 1
        else:
            self._fill_table(given)

    def probabilities(self, observed: Ints, step: int) -> Floats:
        """Return `[case, action]`, for states or observations that an episode can be in at this step."""
        if self._function is None:
            probabilities = self._table[observed]
            for left_out in observed[~probabilities.any(axis=1)].tolist():
                raise ValueError(
                    f"{self._reader.name} has no action {self.place(left_out)}, which can be reached"
                )
            return probabilities

        probabilities = np.zeros((len(observed), self._problem.n_actions))
        for case, index in enumerate(observed.tolist()):
            state = _NamedIndex(index, self._names[index])
            choice = self._reader.call(self._function, state, step, partial(self.place, index, step))
            _put(choice, probabilities[case])
        return probabilities

    def place(self, observed: int, step: int | None = None) -> str:
        """Return where a choice is made, as in "in state tall at step 3"."""
        preposition = "in" if self._problem.sensor is None else "after"
        at_step = "" if step is None else f" at step {step}"
        return f"{preposition} {self._names.kind} {self._names[observed]}{at_step}"

    def _fill_table(self, given: Any) -> None:
        """Read a mapping, an array, a series or a data frame."""
        problem = self._problem
        try:
            entries = self._entries(given)
        except ValueError as error:
            if problem.sensor is None:
                raise
            raise ValueError(
                f"{error}. The state is hidden, so a rule goes by the last observation"
            ) from None

        for observed, entry in entries.items():
            if _is_blank(entry) or (problem.sensor is None and problem.is_terminal(observed)):
                continue
            _put(self._reader.read(entry, partial(self.place, observed)), self._table[observed])
            if problem.sensor is None:
                for action in np.flatnonzero(self._table[observed] * ~problem.allowed[observed]):
                    raise forbidden(self._reader.name, problem.action_names[action], self.place(observed))

    def _entries(self, given: Any) -> dict[int, object]:
        """Return what a table gives for each state or observation that it has."""
        name = self._reader.name
        names = self._names
        if isinstance(given, Mapping):
            entries = {names.chosen(key, name): entry for key, entry in given.items()}
            if len(entries) < len(given):
                raise ValueError(f"{name} has one {names.kind} twice, by its name and by its index")
            return entries
        if not isinstance(given, list | tuple | range) and not hasattr(given, "__array__"):
            raise WrongKindError(
                f"{name} must be a Plan, an agent, an action, a mapping or an array from states to actions, "
                f"or a function rule(state, step); not {brief(given)}"
            )

        labels = axis_labels(given)
        rows = list(np.asarray(given) if labels else given)
        if len(labels) == 2 and labels[1] is not None:
            actions = self._problem.action_names.places(labels[1], name, complete=False)
            rows = rows if actions is None else [dict(zip(actions, row, strict=True)) for row in rows]
        indices = names.places(labels[0], name, complete=False) if labels else None
        if indices is None and len(rows) != len(names):
            raise ValueError(
                f"{name} has {len(rows)} entries, but needs one for each {names.kind}: {names.sample()}"
            )
        return dict(zip(indices or range(len(rows)), rows, strict=True))


def function_of_table(given: Any, name: str) -> RuleFunction:
    """Return a table for a simulator's states as a function. Its states are whole numbers, or tuples."""
    if len(axis_labels(given)) == 1:  # It is a series.
        given = dict(given.items())
    if isinstance(given, list | tuple | range | np.ndarray):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        raise WrongKindError(
            f"{name} must be a Plan, an agent, an action, a mapping from states to actions, "
            f"or a function rule(state, step); not {brief(given)}"
        )

    def look_up(state: Any, step: int) -> object:
        numbers = np.ravel(state).tolist()
        return given.get(numbers[0] if len(numbers) == 1 else tuple(numbers))

    return look_up


def forbidden(strategy: str, action: str, place: str) -> ForbiddenActionError:
    """Return the error for a strategy that takes an action which is not allowed."""
    return ForbiddenActionError(f"{strategy}: action {action} is not allowed {place}")


def _put(choice: Choice, probabilities: Floats) -> None:
    """Write a choice among listed actions into zeros, `[action]`."""
    if isinstance(choice, Integral):
        probabilities[choice] = 1
    else:
        probabilities[:] = choice


def _is_blank(entry: Any) -> bool:
    """Return whether a table's entry says nothing: it is None or NaN, or probabilities that are all so."""
    if isinstance(entry, Mapping):
        entry = list(entry.values())
    if isinstance(entry, list | tuple) or np.ndim(entry):
        return all(map(_is_blank, entry))
    return entry is None or (isinstance(entry, float | np.floating) and bool(np.isnan(entry)))
