"""The user's names for models, states and actions, and reading what is given by name."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, one_hot
from ramcp_gym._utils.labels import AxisLabels, axis_labels
from ramcp_gym._utils.messages import warn

# A model, state or action: an integer is its index, and a string is its name.
Key = int | np.integer[Any] | str

# The name of the state that is added to Gymnasium's tables, for endings that no state marks.
END_STATE = "end"

_NAMES_SHOWN = 8  # A message lists this many, which is about a line.


def spoken(name: str, kind: str) -> str:
    """Return a name for use in a sentence, where a bare number would read as an amount."""
    has_letters = any(character.isalpha() for character in name)
    return name if has_letters else f"{kind} {name}"


class Names(tuple[str, ...]):
    """Distinct names for the things of one kind, in index order. It is a tuple of strings.

    Args:
        names: The names, which are turned into text.
        kind: What they name, such as "state", for messages.
    """

    kind: str

    def __new__(cls, names: Iterable[object], kind: str) -> Self:
        """Make the tuple. Nothing is checked."""
        self = super().__new__(cls, map(str, names))
        self.kind = kind
        return self

    def __reduce__(self) -> tuple[type[Names], tuple[tuple[str, ...], str]]:
        return Names, (tuple(self), self.kind)

    @classmethod
    def checked(cls, names: Iterable[object] | None, kind: str, count: int) -> Self:
        """Return a user's names, or the indices as text if there are none.

        Args:
            names: What the user gave.
            kind: What they name.
            count: How many there must be.

        Raises:
            ValueError: If there are too many or too few, or one is blank or repeated.
        """
        if isinstance(names, str) or not isinstance(names, Iterable | None):
            raise ValueError(f"{kind}_names must be a list of names, not {names!r}")
        self = cls(range(count) if names is None else names, kind)
        if len(self) != count:
            raise ValueError(f"{kind}_names has {len(self)} names for {count} {kind}s")
        if len(self._indices) != count:
            raise ValueError(f"{kind}_names has {_commonest(self)!r} more than once")
        if not all(name.strip() for name in self):
            raise ValueError(f"{kind}_names has a blank name")
        return self

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self)}

    def spoken(self, index: int) -> str:
        """Return a name for use in a sentence, such as "wet" or "state 3".

        Args:
            index: Which one.
        """
        return spoken(self[index], self.kind)

    def sample(self) -> str:
        """Return the first few names, for a message."""
        text = ", ".join(self[:_NAMES_SHOWN])
        if len(self) > _NAMES_SHOWN:
            text += f", ... ({len(self)} in all)"
        return text

    def find(self, key: Any, argument: str) -> int:
        """Return the index of a key.

        Args:
            key: A name as a string, or an index as an integer.
            argument: What an error calls it.

        Raises:
            ValueError: If it is neither.
        """
        if isinstance(key, str):
            if key in self._indices:
                return self._indices[key]
            raise ValueError(f"{argument}: unknown {self.kind} {key!r}; the {self.kind}s are {self.sample()}")
        try:
            index = -1 if isinstance(key, bool) else operator.index(key)
        except TypeError:
            index = -1
        if 0 <= index < len(self):
            return index
        message = f"{argument}: unknown {self.kind} {key}; give a name or an index from 0 to {len(self) - 1}"
        if str(key) in self._indices:
            message += f", such as the name '{key}'"
        raise ValueError(message)

    def chosen(self, key: object, argument: str) -> int:
        """Return the index of a key that a person wrote, with a warning if they may have meant a name.

        That is so where names are numbers, as the ids in their data often are.

        Args:
            key: A name as a string, or an index as an integer.
            argument: What a message calls it.

        Raises:
            ValueError: If it is neither.
        """
        index = self.find(key, argument)
        is_name_of_another = self._indices.get(str(key), index) != index
        if is_name_of_another:
            warn(
                f"{argument}: the integer {key} is an index, of the {self.kind} named {self[index]!r}; "
                f"pass the string '{key}' for the {self.kind} of that name, or {self[index]!r} for this one"
            )
        return index

    def places(self, labels: AxisLabels, argument: str, complete: bool = True) -> list[int] | None:
        """Return the index of each label along an axis, or None if the axis is to be read by position.

        Args:
            labels: The labels, which are all names or all indices; or None.
            argument: What a message calls the labelled object.
            complete: Whether every name must have a label.

        Raises:
            ValueError: If a label is unknown or repeated, or one that is needed is missing.
        """
        if labels is None:
            return None
        texts = [_label_text(label) for label in labels]
        has_only_default_names = self == tuple(map(str, range(len(self))))
        if all(text in self._indices for text in texts):
            indices = [self._indices[text] for text in texts]
        elif all(isinstance(label, Integral) and 0 <= int(label) < len(self) for label in labels):
            indices = [int(label) for label in labels]
        elif has_only_default_names and len(labels) == len(self):
            warn(f"{argument} has labels, but is read by position: the {self.kind}s have no names to match")
            return None
        else:
            stray = next(text for text in texts if text not in self._indices)
            raise ValueError(f"{argument}: the label {stray!r} is no {self.kind}; those are {self.sample()}")
        if len(set(indices)) < len(indices):
            raise ValueError(f"{argument} has the label {_commonest(texts)!r} more than once")
        if complete and len(indices) < len(self):
            first_missing = min(set(range(len(self))) - set(indices))
            raise ValueError(f"{argument} has no label for the {self.kind} {self[first_missing]!r}")
        return indices

    def vector(self, value: object, argument: str, absent: float | None = None) -> Floats:
        """Return one finite number for each name, in index order.

        Args:
            value: A list in index order, a labelled series, or a mapping from keys.
            argument: What an error calls it.
            absent: The number for those that a series or mapping leaves out. With None, none may be.

        Raises:
            ValueError: If the numbers do not fit the names.
        """
        indices: list[int] | None = None
        labels = axis_labels(value)
        if isinstance(value, Mapping):
            indices = [self.chosen(key, argument) for key in value]
            value = list(value.values())
        elif len(labels) == 1:
            indices = self.places(labels[0], argument, complete=absent is None)
        if indices is None:
            return checks.finite_vector(value, argument, len(self), self.kind)

        numbers = checks.float_array(value, argument)
        if numbers.shape != (len(indices),):
            raise ValueError(f"{argument} must have one number for each {self.kind} that it names")
        in_order = np.full(len(self), absent, dtype=float)
        in_order[indices] = numbers
        return checks.finite_vector(in_order, argument, len(self), self.kind)

    def distribution(self, value: object, argument: str) -> Floats:
        """Return a probability for each name. Those that are left out have none.

        Args:
            value: Probabilities, in any form that `vector` takes.
            argument: What an error calls them.

        Raises:
            ValueError: If they do not fit the names, or are no distribution.
        """
        numbers = self.vector(value, argument, absent=0)
        return checks.distribution(numbers, argument, len(self), self.kind, self)

    def spread(self, value: Any, argument: str) -> Floats:
        """Return a probability for each name, as `distribution` does, or all of it for one key.

        Args:
            value: A distribution, or one key.
            argument: What an error calls it.

        Raises:
            ValueError: If it is neither.
        """
        is_one_key = not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0
        if is_one_key:
            return one_hot(len(self), self.chosen(value, argument))
        return self.distribution(value, argument)


def dimension_names(given: Sequence[str] | None, count: int, word: str = "state") -> Names:
    """Return the user's names for the dimensions of a state or an action, or else ones such as "state[0]"."""
    default = [word] if count == 1 else [f"{word}[{index}]" for index in range(count)]
    return Names(given or default, "dimension")


def _commonest(texts: Iterable[str]) -> str:
    [(text, _)] = Counter(texts).most_common(1)
    return text


def _label_text(label: object) -> str:
    """Return a label as text. Data frames turn whole numbers into floats, so 3.0 is the name "3"."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


class Labels(NamedTuple):
    """All of a problem's names."""

    models: Names
    states: Names
    actions: Names

    @classmethod
    def checked(
        cls,
        shape: tuple[int, ...],
        model_names: Iterable[object] | None = None,
        state_names: Iterable[object] | None = None,
        action_names: Iterable[object] | None = None,
    ) -> Self:
        """Return a user's names for `shape`, which has the numbers of models, states and actions."""
        return cls(
            Names.checked(model_names, "model", shape[0]),
            Names.checked(state_names, "state", shape[1]),
            Names.checked(action_names, "action", shape[2]),
        )

    def place(self, model: int, row: int, n_rows: int = 0) -> str:
        """Return what a message calls a model's row. With more rows than one table has, they go by step."""
        rows_per_step = len(self.states) * len(self.actions)
        step, row_in_step = divmod(int(row), rows_per_step)
        state, action = divmod(row_in_step, len(self.actions))
        place = f"model {self.models[model]}, state {self.states[state]}, action {self.actions[action]}"
        return f"step {step}, {place}" if n_rows > rows_per_step else place


def by_label(value: Any, argument: str, *axes: Names | None) -> Floats:
    """Return an array with these axes, in which every labelled part is put in the order of the names.

    `value` may be a labelled object, such as a data frame, or nested lists of those. An axis of None is left
    as it is.
    """
    labels_by_axis = axis_labels(value)
    if not labels_by_axis:
        if len(axes) > 1 and holds_labels(value):
            value = [by_label(part, argument, *axes[1:]) for part in value]
        return checks.float_array(value, argument)

    array = checks.float_array(value, argument)
    for axis, (labels, names) in enumerate(zip(labels_by_axis, axes, strict=False)):
        indices = None if names is None else names.places(labels, argument)
        if indices is not None:
            array = np.take(array, np.argsort(indices), axis)
    return array


def names_where_whole(axes: Sequence[Names], shape: Sequence[int]) -> list[Names | None]:
    """Return the axes for `by_label` of an array in which an axis of length 1 may stand for all."""
    return [names if len(names) == size else None for names, size in zip(axes, shape, strict=True)]


def holds_labels(value: object) -> bool:
    """Return whether a nested list has a labelled part."""
    if not isinstance(value, list | tuple) or not value or isinstance(value[0], float | int):
        return False
    return any(axis_labels(part) or holds_labels(part) for part in value)
