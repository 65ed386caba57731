"""From the XML to variables and factors."""

import codecs
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.messages import warn
from ramcp_gym.io.decoding import read_text
from ramcp_gym.io.formats.pomdp.document import MOVES, REWARDS, SENSORS, STARTS, Document, Variable
from ramcp_gym.io.formats.pomdp.factors import ANY, EACH, Entry, Factor
from ramcp_gym.io.sources import Source

_SECTIONS = ("Description", "Discount", "Variable", STARTS, MOVES, SENSORS, REWARDS)
_MOST_PATHS = 2_000_000  # through one decision diagram


class PomdpxFile(Document):
    def __init__(self, source: Source) -> None:
        super().__init__(source.name)
        self._root = _parse(source)
        for section in self._root:
            if section.tag not in _SECTIONS and len(section):
                warn(f"{self.name}: the section {section.tag} is not part of the format, and is not read")
        for element in self._root.iterfind("Variable/*"):
            self._declare(element)
        if not self.after or not self.actions:
            raise ValueError(f"{self.name}: Variable must declare a StateVar and an ActionVar")

    @property
    def discount(self) -> float:
        return float(_numbers(self._root.findtext("Discount"), 1, f"{self.name}, Discount")[0])

    def factors(self, section: str) -> list[Factor]:
        rewards = section == "RewardFunction"
        elements = self._root.findall(f"{section}/*")
        for element in elements:
            if element.tag != ("Func" if rewards else "CondProb"):
                raise ValueError(f"{self.name}, {section}: {element.tag} has no meaning here")
        return [self._factor(element, f"{self.name}, {section}", rewards) for element in elements]

    def _declare(self, element: Element) -> None:
        letter = {"StateVar": "s", "ActionVar": "a", "ObsVar": "o"}.get(element.tag)
        if letter is None:
            return
        names = [
            (element.get(key) or "").strip()
            for key in (("vnamePrev", "vnameCurr") if letter == "s" else ("vname",))
        ]
        for name in names:
            if not name or name in self.variables:
                raise ValueError(f"{self.name}: a {element.tag} has no name, or one that is taken ({name!r})")
            self.variables[name] = _variable(name, element, letter, self.name)
        if letter != "s":
            (self.actions if letter == "a" else self.observations).append(names[0])
            return
        self.after[names[0]], seen = names[1], element.get("fullyObs", "false").strip().lower()
        if seen not in ("true", "1", "false", "0"):
            raise ValueError(f"{self.name}: fullyObs of {names[0]} must be true or false, not {seen!r}")
        self.hidden += names[:1] * (seen in ("false", "0"))

    def _factor(self, element: Element, where: str, rewards: bool) -> Factor:
        own, parents = ((element.findtext(tag) or "").split() for tag in ("Var", "Parent"))
        where, own = f"{where} of {' '.join(own)}", [] if rewards else own
        names = [*(name for name in parents if name != "null"), *own]
        for name in names:
            if name not in self.variables or names.count(name) > 1:
                raise ValueError(f"{where}: the variable {name} is not declared, or is listed twice")
        parameter = element.find("Parameter")
        kind = "" if parameter is None else parameter.get("type", "TBL").strip().upper()
        if parameter is None or kind not in ("TBL", "DD") or not (rewards or own):
            raise ValueError(f"{where}: it needs a Var, and a Parameter of type TBL or DD")
        if kind == "TBL":
            for child in parameter:
                if child.tag != "Entry":
                    raise ValueError(f"{where}: a Parameter of type TBL holds Entry, not {child.tag}")
            entries = [
                self._entry(entry, names, len(own), f"{where}, entry {number}")
                for number, entry in enumerate(parameter.iterfind("Entry"), 1)
            ]
        else:
            entries = _Diagram(self, parameter, names, where).entries()
        return Factor(where, names, len(own), self.sizes(names), entries)

    def _entry(self, element: Element, names: list[str], n_own: int, where: str) -> Entry:
        words = (element.findtext("Instance") or "").split()
        words = [] if not names and words == ["null"] else words
        if len(words) != len(names):
            raise ValueError(f"{where}: Instance has {len(words)} values for the variables {' '.join(names)}")
        instance = tuple(
            ANY if word == "*" else EACH if word == "-" else self.variables[name].find(word, where)
            for name, word in zip(names, words, strict=True)
        )
        listed = [size for size, value in zip(self.sizes(names), instance, strict=True) if value == EACH]
        text = (element.findtext("ProbTable") or element.findtext("ValueTable") or "").strip()
        if text.lower() == "identity":
            if not listed or math.prod(listed[:-1]) != listed[-1]:
                raise ValueError(f"{where}: identity needs a - for two variables of one size")
            return Entry(instance, None)
        if text.lower() == "uniform" and n_own:
            chance = 1 / math.prod(self.sizes(names[-n_own:]))
            return Entry(tuple(ANY if value == EACH else value for value in instance), np.array([chance]))
        return Entry(instance, _numbers(text, math.prod(listed), where))


def _variable(name: str, element: Element, letter: str, where: str) -> Variable:
    listed = (element.findtext("ValueEnum") or "").split()
    count = (element.findtext("NumValues") or "").strip()
    size = len(listed) or (int(count) if re.fullmatch(r"[0-9]{1,18}", count) else 0)
    if not size or len(set(listed)) < len(listed):
        raise ValueError(f"{where}: the variable {name} needs distinct names in ValueEnum, or NumValues")
    return Variable(name, size, listed, letter)


class _Diagram:
    """Each path through a decision diagram is one entry."""

    def __init__(self, document: Document, parameter: Element, names: list[str], where: str) -> None:
        self._document, self._parameter, self._names, self._where = document, parameter, names, where
        self._templates = {element.get("id"): element for element in parameter.iterfind("SubDAGTemplate")}
        self._visits = 0

    def entries(self) -> list[Entry]:
        try:
            return list(self._below(self._parameter.find("DAG"), {}))
        except RecursionError:
            raise ValueError(f"{self._where}: a SubDAGTemplate leads back to itself") from None

    def _below(self, holder: Element | None, path: dict[str, int]) -> Iterator[Entry]:
        if holder is None or len(holder) != 1:
            raise ValueError(f"{self._where}: a DAG, Edge or template must hold one Node, Terminal or SubDAG")
        element, self._visits = holder[0], self._visits + 1
        if self._visits > _MOST_PATHS:
            raise ValueError(f"{self._where} is too large: its diagram has over {_MOST_PATHS:,} paths")
        kind = element.get("type") if element.tag == "SubDAG" else element.tag
        if kind == "Terminal":
            yield self._entry(path, _numbers(element.text, 1, self._where))
            return
        if kind == "template":
            yield from self._below(self._templates.get(element.get("idref")), path)
            return
        variable = self._variable(element.get("var"))
        name = variable.name
        before = {after: first for first, after in self._document.after.items()}.get(variable.name)
        if kind == "Node":
            for edge in element.iterfind("Edge"):
                value = variable.find(edge.get("val"), self._where)
                if path.get(name, value) == value:
                    yield from self._below(edge, {**path, name: value})
        elif kind == "deterministic":
            yield self._entry({**path, name: variable.find(element.get("val"), self._where)}, np.ones(1))
        elif kind == "uniform":
            yield self._entry(path, np.array([1 / variable.size]))
        elif kind == "persistent" and before in path:
            yield self._entry({**path, name: path[before]}, np.ones(1))
        elif kind == "persistent":
            yield self._entry({**path, name: EACH, self._variable(before).name: EACH}, None)
        else:
            raise ValueError(f"{self._where}: {kind!r} has no meaning in a decision diagram")

    def _variable(self, name: str | None) -> Variable:
        if name is None or name not in self._names:
            raise ValueError(f"{self._where}: the diagram uses {name}, which is neither its Var nor a Parent")
        return self._document.variables[name]

    def _entry(self, path: dict[str, int], numbers: Floats | None) -> Entry:
        return Entry(tuple(path.get(name, ANY) for name in self._names), numbers)


def _parse(source: Source) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    # A mark, or text that is valid UTF-8, outranks the declaration: editors change one and not the other.
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*['\"]([\w.-]+)", source.data)
    is_utf8 = source.data.decode("utf-8", "ignore").encode() == source.data
    encoding = (
        declared[1].decode()
        if declared and not is_utf8 and not declared[1].lower().startswith(b"utf")
        else None
    )
    try:
        text: Any = read_text(source, encoding and codecs.lookup(encoding).name)[0]
        if re.search(r"<!ENTITY", text[: max(text.find("<pomdpx"), 0)] or text):
            raise DefusedXmlException
        root = ElementTree.fromstring(_mended(text))
    except DefusedXmlException:
        raise ValueError(
            f"{source.name} declares entities, which can expand without bound; write them out"
        ) from None
    except (ParseError, LookupError) as error:
        raise ValueError(f"{source.name} is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "pomdpx":
        raise ValueError(f"{source.name}: the outermost element is {root.tag}, not pomdpx")
    return root


def _mended(text: str) -> str:
    """Less what SARSOP's lenient parser passes over and real files hold. Lines keep their numbers."""

    def blank(match: re.Match[str]) -> str:
        return "\n" * match[0].count("\n")

    text = re.sub(
        r"(?s)<!--.*?-->|<\?.*?\?>|<Description\s*>.*?</Description\s*>|[\x00-\x08\x0b\x0c\x0e-\x1f]",
        blank,
        text,
    )
    text = re.sub(r"(?s)\A(.*?)<pomdpx\b[^>]*>", lambda match: blank(match) + "<pomdpx>", text, count=1)
    text = re.sub(r"&(?!(?:amp|lt|gt|quot|apos|#[0-9]+|#x[0-9a-fA-F]+);)", "&amp;", text)
    text = re.sub(r"""(<\w+\s[^<>]*?=\s*)([\w.-]+)(?=\s*/?>)""", r'\1"\2"', text)
    return "".join(text.partition("</pomdpx>")[:2])


def _numbers(text: str | None, count: int, where: str) -> Floats:
    words = (text or "").split()
    if len(words) != count:
        raise ValueError(f"{where}: {len(words)} numbers stand where {count:,} are needed")
    try:
        numbers = np.array(words, dtype=float)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    if not np.isfinite(numbers).all() or "_" in (text or ""):
        raise ValueError(f"{where}: every number must be finite and plain")
    return numbers
