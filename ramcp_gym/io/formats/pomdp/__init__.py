"""POMDPX, the XML format of the APPL solvers, and Cassandra's .pomdp.

Both are read as variables and factors.
"""

import re
from typing import Any

from ramcp_gym._utils.files import format_suffix
from ramcp_gym.io.formats.pomdp.cassandra import CassandraFile
from ramcp_gym.io.formats.pomdp.pomdpx import PomdpxFile
from ramcp_gym.io.formats.pomdp.reader import read_document
from ramcp_gym.io.formats.pomdp.writer import write_cassandra, write_pomdpx
from ramcp_gym.io.sources import Source
from ramcp_gym.problem import Problem

__all__ = ["is_pomdp_file", "read_pomdp_file", "write_cassandra", "write_pomdpx"]

_PREAMBLE = re.compile(r"(?:^|\s)(discount|values|states|actions|observations)\s*:", re.IGNORECASE)


def is_pomdp_file(source: Source) -> bool:
    return _format(source) is not None


def read_pomdp_file(source: Source, encoding: str | None, **settings: Any) -> Problem:
    """`settings` are `Problem`'s, and come before what the file says."""
    if _format(source) == ".pomdpx":
        return read_document(PomdpxFile(source), **settings)
    return read_document(file := CassandraFile(source, encoding), **settings).from_costs(file.sign < 0)


def _format(source: Source) -> str | None:
    head = source.data[:200_000].replace(b"\0", b"").decode("latin-1")
    suffix = format_suffix(source.path) if source.path else ""
    if re.match(r"[\s\xef\xbb\xbf\xfe\xff]*<", head) and ("<pomdpx" in head or suffix == ".pomdpx"):
        return ".pomdpx"
    if len({word.lower() for word in _PREAMBLE.findall(head)}) >= 4 and suffix not in (".csv", ".tsv"):
        return ".pomdp"
    if suffix == ".mdp" and _PREAMBLE.search(head):
        return ".pomdp"
    return suffix if suffix in (".pomdp", ".pomdpx") else None
