"""Checked access to the members of a plan file, whose format is in docs/formats.md.

A file may be damaged, or come from a stranger. So each member's type and size are checked before it is
unpacked, and no array may hold Python objects.
"""

import io
import json
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.arrays import Flags, Floats, Ints

FORMAT = "ramcp-gym plan"
VERSION = 4  # The latest version of the format.
HEADER = "plan.json"

# These bound the memory that a small, highly compressed file can claim.
_MAX_HEADER_BYTES = 1 << 28
_MAX_ARRAY_BYTES = 1 << 32

_SNIFFED_BYTES = 64  # The header is the first member, so its name is within this many bytes of the start.
_PLAIN_DTYPE_KINDS = "biufcSUmM"  # NumPy's codes for truth values, numbers, text and times

_Length = int | None  # The length that an axis must have, or None for any.


def is_plan_file(path: Path) -> bool:
    """Return whether a file was meant as a saved plan, whether or not it is whole."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_SNIFFED_BYTES)
    return path.suffix == ".plan" or (head.startswith(b"PK") and HEADER.encode() in head)


def require(condition: object, fault: str) -> None:
    """Raise a `ValueError` with the `fault` unless the condition holds. `load_plan` adds the file's name."""
    if not condition:
        raise ValueError(fault)


def all_in_range(indices: Ints, low: int, high: int) -> bool:
    """Return whether every index is at least `low` and below `high`."""
    return bool(((indices >= low) & (indices < high)).all())


class PlanArchive:
    """An open plan file. Every method raises an error if what it is asked for is missing or malformed."""

    def __init__(self, members: zipfile.ZipFile) -> None:
        self._members = members
        with self._open(HEADER, _MAX_HEADER_BYTES) as member:
            self._header = json.loads(member.read())
        require(isinstance(self._header, dict), f"{HEADER} is not an object")

    @property
    def version(self) -> int:
        """The version of the format that the file is in."""
        return self.field("version", int)

    def field(self, name: str, *types: type) -> Any:
        """Return a field of the header, which must have one of these types."""
        value = self._header.get(name)
        require(type(value) in types, f"{name} in {HEADER} is missing, or of the wrong type")
        return value

    def optional_field(self, name: str, field_type: type) -> Any:
        """Return a field of the header, or None if it is absent or null."""
        return self.field(name, field_type, type(None))

    def list_field(self, name: str, item_type: type) -> list[Any]:
        """Return a field of the header that is a list of items of one type."""
        items = self.field(name, list)
        require(
            all(type(item) is item_type for item in items),
            f"{name} in {HEADER} is missing, or of the wrong type",
        )
        return items

    def has(self, name: str) -> bool:
        """Return whether the file has an array of this name."""
        return f"{name}.npy" in self._members.namelist()

    def floats(self, name: str, *shape: _Length) -> Floats:
        """Return an array of finite numbers with this shape."""
        array = self._load(name, "f", shape)
        require(np.isfinite(array).all(), f"{name} is not finite")
        return np.ascontiguousarray(array, float)

    def optional_floats(self, name: str, *shape: _Length) -> Floats | None:
        """Return an array of finite numbers with this shape, or None if the file has none of that name."""
        return self.floats(name, *shape) if self.has(name) else None

    def indices(self, name: str, *shape: _Length) -> Ints:
        """Return an array of integers with this shape. Each fits 32 bits, and is -1 or more."""
        array = self._load(name, "iu", shape)
        require(all_in_range(array, -1, 2**31), f"{name} is out of range")
        return np.ascontiguousarray(array, np.int64)

    def flags(self, name: str, *shape: _Length) -> Flags:
        """Return an array of truth values with this shape."""
        return np.ascontiguousarray(self._load(name, "b", shape), bool)

    def plain_array(self, name: str) -> NDArray[Any]:
        """Return an array of any shape, and of any type but Python objects and records."""
        return self._load(name, _PLAIN_DTYPE_KINDS, shape=None)

    def _load(self, name: str, dtype_kinds: str, shape: tuple[_Length, ...] | None) -> NDArray[Any]:
        """Return an array, after checking what its header says. A `shape` of None allows any."""
        file_name = f"{name}.npy"
        with self._open(file_name, _MAX_ARRAY_BYTES) as member:
            if np.lib.format.read_magic(member) == (1, 0):
                stored_shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            else:
                stored_shape, _, dtype = np.lib.format.read_array_header_2_0(member)
            require(not dtype.hasobject, f"{name} holds objects, and allow_pickle is never on")
            require(dtype.kind in dtype_kinds, f"{name} has the type {dtype}")
            require(
                shape is None or _fits(stored_shape, shape),
                f"{name} has the shape {stored_shape}, which does not fit",
            )
            stated_size = member.tell() + math.prod(stored_shape) * dtype.itemsize
            require(
                stated_size == self._members.getinfo(file_name).file_size, f"{name} is not as long as it says"
            )

            # The member is read whole, because only then is its checksum verified.
            member.seek(0)
            return np.load(io.BytesIO(member.read()), allow_pickle=False)

    def _open(self, file_name: str, max_bytes: int) -> IO[bytes]:
        """Open a member, unless it unpacks to more than `max_bytes` or is compressed in an unusual way."""
        info = self._members.getinfo(file_name)
        is_known_method = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        require(
            is_known_method and info.file_size <= max_bytes,
            f"{file_name} is too large, or packed in an unknown way",
        )
        return self._members.open(info)


def _fits(shape: tuple[int, ...], wanted: tuple[_Length, ...]) -> bool:
    """Return whether a shape has the wanted number of axes, and the wanted length on each that has one."""
    if len(shape) != len(wanted):
        return False
    return all(wanted_length in (None, length) for length, wanted_length in zip(shape, wanted, strict=True))
