"""The file formats of other POMDP solvers: POMDPX, and Cassandra's .pomdp.

"POMDP files" in docs/formats.md says how they map to a `Problem`. `pomdpx` and `cassandra` each describe
their format, and parse it into the same thing, a `PomdpDocument`: some variables, and *factors*, which are
functions of a few variables each. From there the way is shared:

- `factors` evaluates a factor without making its table dense.
- `assignments` multiplies factors together, by listing the combinations of values that can happen.
- `reader` decides which variables are the model and which the state, and builds the `Problem`.

`pomdpx_writer` and `cassandra_writer` go the other way, with `writing` for what they share.
"""

import re
from typing import Any

from ramcp_gym._utils.files import format_suffix
from ramcp_gym.io.formats.pomdp.cassandra import CassandraFile
from ramcp_gym.io.formats.pomdp.cassandra_writer import write_cassandra
from ramcp_gym.io.formats.pomdp.pomdpx import PomdpxFile
from ramcp_gym.io.formats.pomdp.pomdpx_writer import write_pomdpx
from ramcp_gym.io.formats.pomdp.reader import read_document
from ramcp_gym.io.sources import Source
from ramcp_gym.problem import Problem

__all__ = ["is_pomdp_file", "read_pomdp_file", "write_cassandra", "write_pomdpx"]

_SNIFFED_BYTES = 200_000  # It leaves room for long comments and lists of names.
_XML_OPENING = re.compile(r"[\s\xef\xbb\xbf\xfe\xff]*<")  # It may follow a byte order mark.
_PREAMBLE_KEYWORD = re.compile(r"(?:^|\s)(discount|values|states|actions|observations)\s*:", re.IGNORECASE)
_MIN_PREAMBLE_KEYWORDS = 4  # Of the five. A file may leave one out, and a table's notes may mention a few.


def is_pomdp_file(source: Source) -> bool:
    """Return whether a source is in either format, by its content or else by its name."""
    return _format_of(source) is not None


def read_pomdp_file(source: Source, encoding: str | None, **settings: Any) -> Problem:
    """Read a file in either format. `settings` are `Problem`'s, and come before what the file says."""
    if _format_of(source) == ".pomdpx":
        return read_document(PomdpxFile(source), **settings)
    document = CassandraFile(source, encoding)
    return read_document(document, **settings).from_costs(document.in_costs)


def _format_of(source: Source) -> str | None:
    """Return ".pomdpx", ".pomdp", or None for a source in neither format."""
    # Without its zeros, the ASCII part of UTF-16 or UTF-32 reads like that of any other encoding.
    head = source.data[:_SNIFFED_BYTES].replace(b"\0", b"").decode("latin-1")
    suffix = format_suffix(source.path) if source.path else ""
    if _XML_OPENING.match(head) and ("<pomdpx" in head or suffix == ".pomdpx"):
        return ".pomdpx"
    keywords = {keyword.lower() for keyword in _PREAMBLE_KEYWORD.findall(head)}
    if len(keywords) >= _MIN_PREAMBLE_KEYWORDS and suffix not in (".csv", ".tsv"):
        return ".pomdp"
    if keywords and suffix == ".mdp":
        return ".pomdp"
    return suffix if suffix in (".pomdp", ".pomdpx") else None
