"""Whether a number in a .pomdp entry is a name or an index.

The format lets no name begin with a digit, and lets an index from 0 stand for any name. Yet some programs
write `states: 1 2 3`, and a `1` in an entry could then be the first state or the second. The file's other
entries settle it: a `0` can only be an index, and a `3` can only be a name.
"""

from ramcp_gym._utils.messages import warn
from ramcp_gym.io.formats.pomdp.document import Variable

_FirstUses = dict[str, tuple[str, str]]  # for each kind of value, a number and its place in the file


class Numerals:
    """Finds the values of variables, and notes how the file uses numbers to do so."""

    def __init__(self) -> None:
        self._only_index: _FirstUses = {}
        self._only_name: _FirstUses = {}
        self._either: _FirstUses = {}
        self._by_index: set[str] = set()

    def find(self, variable: Variable, word: str, where: str) -> int:
        """Return the index of `word`. A name comes before an index, until `settle` finds otherwise."""
        found = variable.find(word, where)
        if not (word.isascii() and word.isdigit()):
            return found
        kind = variable.name.removeprefix("next ")
        if variable.position_of(word) is None:
            self._only_index.setdefault(kind, (word, where))
        elif len(word) > 18 or int(word) >= variable.size:
            self._only_name.setdefault(kind, (word, where))
        elif kind in self._by_index:
            return int(word)
        elif int(word) != found:
            self._either.setdefault(kind, (word, where))
        return found

    def settle(self) -> bool:
        """Decide what the doubtful numbers are, and return whether the file must be read again."""
        for kind, (word, where) in self._either.items():
            if kind in self._only_index and kind in self._only_name:
                index, index_place = self._only_index[kind]
                raise ValueError(
                    f"{where}: the {kind} {word} could be a name or an index from 0, since "
                    f"{self._only_name[kind][0]} is used as a name, and {index} as an index ({index_place}); "
                    "begin the names with a letter"
                )
            if kind in self._only_index:
                self._by_index.add(kind)
            elif kind not in self._only_name:
                warn(
                    f"{where}: the {kind} {word} is read as a name, but could be an index from 0; "
                    "begin the names with a letter"
                )
        return bool(self._by_index)
