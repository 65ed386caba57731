"""What a POMDP file declares, whatever its syntax."""

import re
from abc import ABC, abstractmethod
from functools import cached_property

from ramcp_gym.io.formats.pomdp.factors import Factor

STARTS = "InitialStateBelief"
MOVES = "StateTransitionFunction"
SENSORS = "ObsFunction"
REWARDS = "RewardFunction"


class Variable:
    """Values that are not `listed` are named by `letter` and their index."""

    def __init__(self, name: str, size: int, listed: list[str], letter: str) -> None:
        self.name, self.size, self._listed, self._letter = name, size, listed, letter

    @cached_property
    def values(self) -> list[str]:
        return self._listed or [f"{self._letter}{index}" for index in range(self.size)]

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {value: index for index, value in enumerate(self._listed)}

    def position_of(self, name: str) -> int | None:
        """Return the index of the value that the file lists under this name, if there is one."""
        return self._indices.get(name)

    def find(self, value: str | None, where: str) -> int:
        """Where there is no letter, an index serves beside the names."""
        numbered = (
            None
            if self._listed and self._letter
            else re.fullmatch(f"{self._letter}([0-9]{{1,18}})", value or "")
        )
        index = self._indices.get(value or "", int(numbered[1]) if numbered else self.size)
        if index >= self.size:
            raise ValueError(f"{where}: {value!r} is not a value of {self.name}")
        return index


class Document(ABC):
    """A state variable has two names: before a step, and after it."""

    hides_constants = False  # whether a hidden variable that never changes is a state, and not the model

    def __init__(self, name: str) -> None:
        self.name = name
        self.variables: dict[str, Variable] = {}
        self.after: dict[str, str] = {}  # from a state variable's first name to its second
        self.hidden: list[str] = []
        self.actions: list[str] = []
        self.observations: list[str] = []

    @property
    def seen(self) -> list[str]:
        return [name for name in self.after if name not in self.hidden]

    def sizes(self, names: list[str]) -> list[int]:
        return [self.variables[name].size for name in names]

    @property
    @abstractmethod
    def discount(self) -> float: ...

    @abstractmethod
    def factors(self, section: str) -> list[Factor]: ...
