"""The user's names for models, states and actions."""

import operator
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ramcp_gym import _checks
from ramcp_gym._arrays import Floats

Key = int | np.integer[Any] | str  # an index or a name
END_STATE = "end"  # added to Gymnasium's tables for endings that no state marks


class Names(tuple[str, ...]):
    """Distinct names for the things of one kind, in index order."""

    kind: str

    def __new__(cls, names: Iterable[Any], kind: str) -> Self:
        self = super().__new__(cls, map(str, names))
        self.kind = kind
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Names, (tuple(self), self.kind)

    @classmethod
    def checked(cls, names: Iterable[Any] | None, kind: str, count: int) -> Self:
        """`names` if they are `count` distinct ones; the indices as text if there are none."""
        if isinstance(names, str) or not isinstance(names, Iterable | None):
            raise ValueError(f"{kind}_names must be a list of names, not {names!r}")
        self = cls(range(count) if names is None else names, kind)
        if len(self) != count:
            raise ValueError(f"{kind}_names has {len(self)} names for {count} {kind}s")
        if len(self._indices) != count:
            raise ValueError(f"{kind}_names has {Counter(self).most_common(1)[0][0]!r} more than once")
        if not all(name.strip() for name in self):
            raise ValueError(f"{kind}_names has a blank name")
        return self

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self)}

    def find(self, key: Any, argument: str) -> int:
        """The index of `key`: a string is a name, and an integer is an index."""
        if isinstance(key, str):
            if key in self._indices:
                return self._indices[key]
            raise ValueError(f"{argument}: unknown {self.kind} {key!r}; the {self.kind}s are {self.sample()}")
        try:
            index = -1 if isinstance(key, bool) else operator.index(key)
        except TypeError:
            index = -1
        if not 0 <= index < len(self):
            raise ValueError(
                f"{argument}: unknown {self.kind} {key}; give a name or an index from 0 to {len(self) - 1}"
            )
        return index

    def distribution(self, value: Any, argument: str) -> Floats:
        """Probabilities given in index order, or as a mapping in which absent keys have none."""
        if isinstance(value, Mapping):
            spread: list[Any] = [0.0] * len(self)
            for key, probability in value.items():
                spread[self.find(key, argument)] = probability
            value = spread
        return _checks.distribution(value, argument, len(self), self.kind, self)

    def spread(self, value: Any, argument: str) -> Floats:
        """A distribution, or one key that has all the probability."""
        if not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0:
            value = {self.find(value, argument): 1.0}
        return self.distribution(value, argument)

    def sample(self) -> str:
        """The first few names, for a message."""
        return ", ".join(self[:8]) + (f", ... ({len(self)} in all)" if len(self) > 8 else "")


class Labels(NamedTuple):
    """All of a problem's names."""

    models: Names
    states: Names
    actions: Names

    @classmethod
    def checked(
        cls,
        shape: tuple[int, ...],
        model_names: Iterable[Any] | None = None,
        state_names: Iterable[Any] | None = None,
        action_names: Iterable[Any] | None = None,
    ) -> Self:
        """Names for `shape`, the numbers of models, states and actions."""
        return cls(
            Names.checked(model_names, "model", shape[0]),
            Names.checked(state_names, "state", shape[1]),
            Names.checked(action_names, "action", shape[2]),
        )

    def place(self, model: int, row: int) -> str:
        state, action = divmod(int(row), len(self.actions))
        return f"model {self.models[model]}, state {self.states[state]}, action {self.actions[action]}"
