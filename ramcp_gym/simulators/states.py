"""Conversion between the rows of numbers that planners keep and the states that the user's functions take.

Rows are floats, unless a state holds integers too large for floats; they are then 64-bit integers. The user's
functions get states in the shape of the start, and in its type for as long as their values fit that type.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ramcp_gym._utils import checks

StateRows = NDArray[Any]  # [batch, dimension], of float64 or int64

_EXACT_FLOAT_LIMIT = 2**53  # Floats hold every integer up to this.
_INT64_LIMIT = 2**63
_INTEGER_KINDS = "iuO"  # NumPy keeps a Python integer that is too large for 64 bits as an object.


class ObservationParts(Protocol):
    """The form of observations that have several parts, such as a mapping."""

    def flatten(self, obs: Any, argument: str) -> NDArray[Any]:
        """Return one observation as a state. An error names it as `argument`."""

    def split(self, obs: Any) -> list[Any] | None:
        """Return the observations in a batch, or None if `obs` is a single one."""


class StateFormat:
    """The shape and type of a simulator's states, as its start shows them.

    Attributes:
        shape: The shape of one state, which is `()` for a lone number.
        size: How many numbers a state has.
        dtype: The type of the rows.
        user_types: The types in which the user's functions may be given states. The first is the one in use.
            `object` means that whole numbers are passed as integers and the others as floats.
    """

    def __init__(self, start: ArrayLike) -> None:
        self.shape = checks.float_array(start, "start").shape
        self.size = len(checks.finite_vector(np.ravel(start), "start", kind="dimension"))
        self.dtype: type[Any] = np.float64
        self.user_types = _types_to_try(start)
        self.to_row_type(np.asarray(start), may_widen=True)

    def to_row_type(self, states: NDArray[Any], may_widen: bool = False) -> StateRows:
        """Return a copy of `states` in the type of the rows, or raise a `ValueError` if that changes a value.

        With `may_widen`, a large integer switches the rows from floats to integers for good.
        """
        if states.dtype.kind == "f" and self.dtype is np.float64:
            return states.astype(np.float64)

        floats = states.astype(np.float64)
        is_integer = states.dtype.kind in _INTEGER_KINDS
        needs_integers = is_integer and (np.abs(floats) >= _EXACT_FLOAT_LIMIT).any()
        if needs_integers and may_widen:
            self.dtype = np.int64
            self.user_types = [np.int64]
        if self.dtype is np.float64 and not needs_integers:
            return floats

        if self.dtype is np.float64 or (np.abs(floats) >= _INT64_LIMIT).any() or (floats % 1).any():
            largest = states.flat[np.abs(floats).argmax()]
            raise ValueError(
                "a state with an integer beyond 2**53 must be all integers below 2**63, and reach that size "
                f"within a few episodes of random play; split it over several numbers: {largest}"
            )
        return states.astype(np.int64)

    def row(self, state: ArrayLike, argument: str) -> StateRows:
        """Return one state, checked, as `[dimension]`. An error names it as `argument`."""
        numbers = np.ravel(checks.float_array(state, argument))
        checks.finite_vector(numbers, argument, self.size, "dimension")
        return self.to_row_type(np.ravel(state))

    def to_user_array(self, rows: StateRows) -> NDArray[Any]:
        """Return a copy of the states in `rows`, as `[batch, *shape]`, in the type that the user expects."""
        user_type = self.user_types[0]
        rows = rows[:, : self.size]  # A row may end with a reward.
        if user_type is object:
            states = np.where(rows % 1 == 0, rows.astype(np.int64).astype(object), rows.astype(object))
        elif user_type is bool and ((rows == 0) | (rows == 1)).all():
            states = rows.astype(bool)
        elif user_type is np.float64 or not _are_exact_integers(rows):
            states = rows.astype(np.float64)
        else:
            states = rows.astype(np.int64)
        return states.reshape(len(rows), *self.shape)


def _types_to_try(start: ArrayLike) -> list[type]:
    """Return the types in which a step function with this start may expect its states, likeliest first."""
    kind = np.asarray(start).dtype.kind
    if kind in "iu" and isinstance(start, list | tuple):
        # In a list, a whole number can serve as an index and can gain a fraction. The first type in which
        # the step function runs is kept.
        return [np.float64, object, np.int64]
    if kind == "b":
        return [bool]
    if kind in _INTEGER_KINDS:
        return [np.int64]
    return [np.float64]


def _are_exact_integers(rows: StateRows) -> bool:
    """Return whether all the numbers are whole, and none of them can have been rounded."""
    if rows.dtype.kind != "f":
        return True
    return not ((rows % 1).any() or np.abs(rows).max(initial=0) >= _EXACT_FLOAT_LIMIT)
