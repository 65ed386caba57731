"""Reading the strategies that keep no memory: one action, a table of actions, and `rule(state, step)`.

A rule sees what an agent would. So where the state is hidden, it goes by the last observation.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.labels import axis_labels
from ramcp_gym._utils.messages import WrongKindError, brief, warn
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
        """Return the choice that `given` stands for.

        An array of one number is that number. Any other collection is one of the actions' values if it can
        be, and otherwise probabilities. A whole float is an index, and so is a bool among two actions.
        """
        problem = self._problem
        if problem.has_continuous_actions:
            return problem.action_of(given, self.name)
        if isinstance(given, np.ndarray | np.generic) and given.size == 1 and problem.n_actions > 1:
            given = given.item()
        if isinstance(given, Mapping | list | tuple) or np.ndim(given):
            listed = self._listed_value(given)
            return problem.action_names.distribution(given, self.name) if listed is None else listed
        if problem.action_values:
            action = problem.action_index(given, self.name)
            if isinstance(given, Integral) and self._listed_value(float(given)) not in (None, action):
                warn(
                    f"{self.name}: the integer {given} is an index, of the action "
                    f"{problem.action_names[action]}; pass {float(given)} for the action with that value"
                )
            return action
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
    """A state's index, as a rule gets it. It equals the name too, so `state == "ill"` cannot mislead.

    A set or a dict goes by the hash first, which can be that of the index or of the name, but not both.

    Attributes:
        name: The state's name.
        was_hashed: Whether it has been looked up in a set or a dict.
        name_matches: How often it has been found equal to its name.
    """

    name: str
    was_hashed = False
    name_matches = 0
    _hash: int

    def __new__(cls, index: int, name: str, hashes_as_name: bool = False) -> Self:
        self = super().__new__(cls, index)
        self.name = name
        self._hash = hash(name) if hashes_as_name else hash(index)
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, str):
            return int(self) == other
        self.name_matches += self.name == other
        return self.name == other

    def __ne__(self, other: object) -> bool:
        return self.name != other if isinstance(other, str) else int(self) != other

    def __hash__(self) -> int:
        self.was_hashed = True
        return self._hash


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
            if problem.dimensions == 1:  # With more dimensions, a rule that expects a point fails by itself.
                warn(
                    f"{name}: on a grid, rule(state, step) gets the index of a cell and not a point; "
                    "problem.grid.centres()[state] is the cell's middle"
                )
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
            left_out = observed[~probabilities.any(axis=1)]
            if len(left_out):
                place = self._place(int(left_out[0]))
                raise ValueError(f"{self._reader.name} has no action {place}, which can be reached")
            return probabilities

        probabilities = np.zeros((len(observed), self._problem.n_actions))
        for case, index in enumerate(observed.tolist()):
            state = _NamedIndex(index, self._names[index])
            choice = self._reader.call(self._function, state, step, partial(self._place, index, step))
            if state.was_hashed:
                self._refuse_look_up_by_name(self._function, state, step)
            _put(choice, probabilities[case])
        return probabilities

    def _refuse_look_up_by_name(self, function: RuleFunction, state: _NamedIndex, step: int) -> None:
        """Raise a `ValueError` if the function has sought the state in vain, in a set or a dict of names."""
        as_name = _NamedIndex(state, state.name, hashes_as_name=True)
        with suppress(Exception):  # A dict of indices does not have this key.
            function(as_name, step)
        if as_name.name_matches > state.name_matches:
            raise ValueError(
                f"{self._reader.name}, {self._place(state, step)}: rule(state, step) gets an index, "
                "which a set or a dict of names does not hold; look up state.name instead"
            )

    def _place(self, observed: int, step: int | None = None) -> str:
        return place_of_choice(self._problem, observed, step)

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
            _put(self._reader.read(entry, partial(self._place, observed)), self._table[observed])
            if problem.sensor is None:
                is_forbidden = (self._table[observed] > 0) & ~problem.allowed[observed]
                if is_forbidden.any():
                    action = problem.action_names[is_forbidden.argmax()]
                    raise forbidden(self._reader.name, action, self._place(observed))

    def _entries(self, given: Any) -> dict[int, object]:
        """Return what a table gives for each state or observation that it has."""
        name = self._reader.name
        names = self._names
        if isinstance(given, Mapping):
            keys = [key for key in given if isinstance(key, str) and key not in names]
            if keys and all(key in self._problem.action_names for key in keys):
                raise ValueError(
                    f"{name} must map {names.kind}s to actions, but {keys[0]!r} is an action. To draw with "
                    "the same probabilities everywhere, give a function rule(state, step) that returns them"
                )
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


class RecordedRule:
    """A rule's answers, kept so that they can be given again without the user's function.

    A forecast finds its beliefs when they are first asked for. By then the function may answer differently,
    as a lambda does that was made in a loop.
    """

    def __init__(self, rule: TabularRule) -> None:
        self._rule: TabularRule | None = rule
        self._answers: dict[int, tuple[Ints, Floats]] = {}  # by step: who was asked about, in rising order

    def probabilities(self, observed: Ints, step: int) -> Floats:
        """Return what the rule does. The first call for a step must have every case that can be reached."""
        if step not in self._answers:
            assert self._rule is not None
            distinct = np.unique(observed)
            self._answers[step] = distinct, self._rule.probabilities(distinct, step)
        distinct, probabilities = self._answers[step]
        return probabilities[distinct.searchsorted(observed)]

    def close(self) -> None:
        """Let go of the rule, once every step has been asked about."""
        self._rule = None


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


def place_of_choice(problem: TabularProblem, observed: int, step: int | None = None) -> str:
    """Return where a choice is made, as in "in state tall at step 3"."""
    names = problem.observed_names
    preposition = "in" if problem.sensor is None else "after"
    at_step = "" if step is None else f" at step {step}"
    return f"{preposition} {names.kind} {names[observed]}{at_step}"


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
