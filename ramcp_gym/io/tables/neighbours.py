"""Finding the small tables that go with a main one, by the names of files and sheets."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# For each kind, its own name and then others that people give it.
_NAMES = {
    "initial": ("initial", "initialstate", "initialstates", "initialdistribution", "start", "startstate"),
    "prior": ("prior", "priors", "priorprobabilities", "modelweights", "weights", "beliefs"),
    "parameters": ("parameters", "parameter", "params", "settings", "discount"),
    "final_rewards": (
        "finalrewards",
        "finalreward",
        "terminalrewards",
        "terminalreward",
        "terminalvalues",
        "salvage",
    ),
    "observations": ("observations", "observation", "obs", "detection"),
    "switching": ("switching", "switches", "switch", "modelswitching"),
}
_KIND_OF = {name: kind for kind, names in _NAMES.items() for name in names}
# Windows hides endings, so people add them twice.
_TABLE_FILE = re.compile(r"(.+?)(?:\.(?:csv|tsv|txt|xlsx))+(?:\.gz)?", re.IGNORECASE)


class Neighbour(NamedTuple):
    """A file whose name suggests that it goes with a table."""

    path: Path
    is_own: bool  # named after the table, and not shared by the folder
    has_right_name: bool  # but for case, punctuation and ending
    right_name: str

    @property
    def is_exact(self) -> bool:
        return self.path.name == self.right_name


def kind_of(title: str) -> str | None:
    """Return the kind of table that a sheet or file of this name seems to hold."""
    return _KIND_OF.get(_letters(title))


def is_named(title: str, kind: str) -> bool:
    return _letters(title) == _letters(kind)


def own_companion(table: Path, kind: str) -> Path:
    return table.with_name(f"{_stem(table)}.{kind}.csv")


def neighbours(table: Path) -> dict[str, list[Neighbour]]:
    """Return, for each kind, the files beside `table` that seem to be of it, the best claim first."""
    # The exact names are tried apart, since a folder may let its files be opened but not listed.
    paths = {own_companion(table, kind) for kind in _NAMES} | {
        table.with_name(f"{kind}.csv") for kind in _NAMES
    }
    with suppress(OSError):
        paths.update(table.parent.iterdir())
    own_prefix = re.compile(re.escape(_stem(table)) + r"[\W_]+", re.IGNORECASE)
    found: dict[str, list[Neighbour]] = {}
    for path in sorted(paths - {table}):
        name = _TABLE_FILE.fullmatch(path.name)
        if name is None:
            continue
        prefix = own_prefix.match(name[1])
        if prefix and kind_of(name[1][prefix.end() :]) is None:
            prefix = None  # beside final.csv, final_rewards.csv is the folder's
        title = name[1][prefix.end() :] if prefix else name[1]
        kind = kind_of(title)
        if kind and path.is_file():
            right_name = own_companion(table, kind).name if prefix else f"{kind}.csv"
            found.setdefault(kind, []).append(
                Neighbour(path, bool(prefix), is_named(title, kind), right_name)
            )
    for claims in found.values():
        claims.sort(key=lambda own: (not own.has_right_name, not own.is_own, not own.is_exact))
    return found


def _stem(table: Path) -> str:
    return Path(table.stem).stem if table.suffix.lower() == ".gz" else table.stem


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", title.casefold())
