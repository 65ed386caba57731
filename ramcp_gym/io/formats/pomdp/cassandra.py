"""Cassandra's .pomdp: a preamble, an optional start, and then T, O and R entries, of which the last counts.

Line ends mean nothing. A file with no observations is a Markov decision process, whose state is seen.
"""

import math
import re

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym.io.decoding import read_text
from ramcp_gym.io.formats.pomdp.document import MOVES, REWARDS, SENSORS, STARTS, Document, Variable
from ramcp_gym.io.formats.pomdp.factors import ANY, EACH, Entry, Factor, check_count
from ramcp_gym.io.formats.pomdp.numerals import Numerals
from ramcp_gym.io.sources import Source

_PREAMBLE = ("discount", "values", "states", "actions", "observations")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_STAR_BEFORE_NUMBER = re.compile(r"(?<!\S)\*(?=[-+.0-9])")
_VARIABLES = {
    "T": ["action", "state", "next state"],
    "O": ["action", "next state", "observation"],
    "R": ["action", "state", "next state", "observation"],
}


class CassandraFile(Document):
    hides_constants = True

    def __init__(self, source: Source, encoding: str | None) -> None:
        super().__init__(source.name)
        self._words: list[str] = []
        self._lines: list[int] = []
        for number, line in enumerate(re.split(r"\r\n?|\n", read_text(source, encoding)[0]), 1):
            words = _STAR_BEFORE_NUMBER.sub("* ", line.partition("#")[0].replace(":", " : ")).split()
            self._words += words
            self._lines += [number] * len(words)
        self._numerals = Numerals()
        self._read_statements()
        if self._numerals.settle():
            self._read_statements()
        self.after, self.actions = {"state": "next state"}, ["action"]
        if "observation" in self.variables:
            self.hidden, self.observations = ["state"], ["observation"]

    def _read_statements(self) -> None:
        self.variables = {}
        self._at = 0
        self._discount = math.nan
        self.sign = 1.0
        self._start: Floats | None = None
        self._entries: dict[str, list[Entry]] = {"T": [], "O": [], "R": []}
        self._given: set[str] = set()
        while self._at < len(self._words):
            self._statement()
        self._need("states", "actions")

    @property
    def discount(self) -> float:
        if math.isnan(self._discount):
            raise ValueError(f"{self.name}, line 1: there is no discount; add it, or give discount")
        return self._discount

    def factors(self, section: str) -> list[Factor]:
        if section == STARTS:
            return [
                Factor(
                    f"{self.name}, start",
                    ["state"],
                    1,
                    self.sizes(["state"]),
                    [Entry((EACH,), self._starts())],
                )
            ]
        letter = {MOVES: "T", SENSORS: "O", REWARDS: "R"}[section]
        names = [name for name in _VARIABLES[letter] if name in self.variables]
        entries = self._entries[letter]
        if letter == "R" and self.observations and all(entry.instance[-1] == ANY for entry in entries):
            names, entries = names[:-1], [entry._replace(instance=entry.instance[:-1]) for entry in entries]
        factor = Factor(f"{self.name}, {letter}", names, letter != "R", self.sizes(names), entries)
        return [] if letter == "O" and not self.observations else [factor]

    def _starts(self) -> Floats:
        size = self.variables["state"].size
        return np.full(size, 1 / size) if self._start is None else self._start

    def _where(self, back: int = 0) -> str:
        line = self._lines[min(self._at - back, len(self._lines) - 1)] if self._lines else 1
        return f"{self.name}, line {line}"

    def _peek(self, ahead: int = 0) -> str:
        return self._words[self._at + ahead] if self._at + ahead < len(self._words) else ""

    def _keyword(self) -> str | None:
        """That of the statement which begins here."""
        word = self._peek().lower()
        if word == "start" and self._peek(1).lower() in ("include", "exclude") and self._peek(2) == ":":
            return f"start {self._peek(1).lower()}"
        if self._peek(1) != ":":
            return None
        return word if word in (*_PREAMBLE, "start") else word.upper() if word.upper() in _VARIABLES else None

    def _rest(self) -> list[str]:
        """The words up to the next statement."""
        first = self._at
        while self._peek() and not (self._peek(1) == ":" or self._keyword()):
            self._at += 1
        return self._words[first : self._at]

    def _need(self, *keywords: str) -> None:
        for keyword in keywords:
            if keyword not in self._given:
                raise ValueError(f"{self._where()}: the line '{keyword}: ...' must come before this")

    def _statement(self) -> None:
        keyword, where = self._keyword(), self._where()
        if keyword is None:
            raise ValueError(
                f"{where}: {self._peek()[:40]!r} begins no statement; those are {', '.join(_PREAMBLE)}, "
                "start, T, O and R, with a colon"
            )
        self._at += 1 + len(keyword.split())
        if keyword in _VARIABLES:
            self._need("states", "actions", *["observations"] * (keyword == "O"))
            self._entries[keyword].append(self._entry(keyword))
            return
        if keyword.split()[0] in self._given or (keyword in _PREAMBLE[1:] and any(self._entries.values())):
            raise ValueError(f"{where}: {keyword} must be given once, and before T, O and R")
        self._given.add(keyword.split()[0])
        words = self._rest()
        if keyword == "discount":
            self._discount = checks.number_in(
                float(self._numbers(words, 1, where)[0]), f"{where}: the discount", 0, 1
            )
        elif keyword == "values":
            word = checks.one_of(
                " ".join(words).lower().removesuffix("s"), f"{where}: values", ("reward", "cost")
            )
            self.sign = 1.0 if word == "reward" else -1.0
        elif keyword == "observations" and words == ["0"]:
            self._given.remove(keyword)  # the file is a Markov decision process
        elif keyword in _PREAMBLE:
            self._declare(keyword[:-1], words, where)
        else:
            self._need("states")
            self._start = self._read_start(keyword, words, where)

    def _declare(self, name: str, words: list[str], where: str) -> None:
        counted = len(words) == 1 and re.fullmatch(r"[0-9]{1,18}", words[0])
        size, listed = (int(words[0]), []) if counted else (len(words), words)
        if not size or len(set(listed)) < len(listed) or {"*", ":"} & set(listed):
            raise ValueError(f"{where}: {name}s needs a count, or distinct names")
        check_count(
            size * math.prod(self.sizes([own for own in self.variables if own != "next state"][:1])), where
        )
        for own in (name, "next state")[: 1 + (name == "state")]:
            self.variables[own] = Variable(own, size, listed, "")

    def _read_start(self, keyword: str, words: list[str], where: str) -> Floats:
        states = self.variables["state"]
        if keyword == "start" and words == ["uniform"]:
            return self._starts()
        numeric = all(map(_NUMBER.fullmatch, words)) and not (
            len(words) == 1 and words[0] in ("0", *states.values[states.size == 1 :])
        )
        if (
            keyword == "start"
            and numeric
            and (len(words) > 1 or not words or states.size == 1 or not words[0].isdigit())
        ):
            return checks.distribution(
                self._numbers(words, states.size, where), f"{where}: start", kind="state"
            )
        listed = [self._numerals.find(states, word, where) for word in words]
        chosen = np.isin(np.arange(states.size), listed, invert=keyword == "start exclude")
        if not chosen.any():
            raise ValueError(f"{where}: {keyword} leaves no state to start in")
        return chosen / chosen.sum()

    def _entry(self, letter: str) -> Entry:
        names, instance = [name for name in _VARIABLES[letter] if name in self.variables], list[int]()
        line, where = self._lines[self._at - 1], self._where(1)
        while not instance or (self._peek() == ":" and len(instance) < len(names)):
            self._at += bool(instance)
            word, variable = self._peek(), self.variables[names[len(instance)]]
            instance.append(ANY if word == "*" else self._numerals.find(variable, word, self._where()))
            self._at += 1
        if letter == "R" and "observation" not in self.variables and self._peek() + self._peek(1) == ":*":
            self._at += 2  # some programs keep the observation's place in a file that has none
        self._at += self._peek() == ":"  # some programs write one more before the number
        listed, words = self.sizes(names[len(instance) :]), self._rest()
        kind, each = " ".join(words[:2]).lower(), (*instance, *[EACH] * len(listed))
        if kind == "uniform" and letter != "R" and listed:
            return Entry((*instance, *[ANY] * len(listed)), np.array([1 / listed[-1]]), line)
        if kind == "identity" and letter != "R" and len(listed) == 2 and listed[0] == listed[1]:
            return Entry(each, None, line)
        if kind == "reset" and letter == "T" and len(listed) == 1:
            return Entry(each, self._starts(), line)
        numbers = self._numbers(words, math.prod(listed), where)
        if letter != "R" and not ((numbers >= 0) & (numbers <= 1 + 1e-3)).all():
            raise ValueError(f"{where}: a probability is not between 0 and 1")
        return Entry(each, numbers * (self.sign if letter == "R" else 1) + 0.0, line)

    def _numbers(self, words: list[str], count: int, where: str) -> Floats:
        numbers = []
        sign = ""
        for at, word in enumerate(words):
            # In the format's grammar a sign is a token of its own, so a space may follow it.
            if word in ("+", "-") and not sign and at + 1 < len(words):
                sign = word
                continue
            text = sign + word.replace("\u2212", "-")
            if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
                raise ValueError(f"{self._where(len(words) - at)}: {text[:40]!r} is not a number")
            numbers.append(float(text))
            sign = ""
        if len(numbers) != count:
            raise ValueError(f"{where}: {len(numbers):,} numbers stand where {count:,} are needed")
        return np.array(numbers)
