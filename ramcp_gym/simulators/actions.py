"""Continuous actions: the points of a box.

A simulator with such actions also *lists* a few of the points, and those are its `n_actions`. A planner that
needs finitely many actions chooses among them by index, and any other may use every point. So a batch of
actions comes in either of two forms, and whatever steps the simulator takes both.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ramcp_gym._utils import checks
from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Floats, Ints, frozen
from ramcp_gym.problem import Names
from ramcp_gym.problem.names import dimension_names

Actions = NDArray[Any]  # `[batch]` of indices, or `[batch, action dimension]` of points

# How many evenly spaced levels of each dimension are listed, by the number of dimensions. With more
# dimensions a grid would be too large, so only the centre and the ends of each axis are listed.
_LISTED_LEVELS = {1: 5, 2: 3}
_FINE_LEVELS = {1: 9, 2: 5}

_ROUNDING = 1e-6  # of the limits' size. A point may be so far outside, as after rounding to 32 bits.


class ActionBox:
    """The limits of a continuous action.

    Args:
        low: The least value of each number, in the shape of an action.
        high: The greatest.
        dtype: The type in which the user's environment takes an action.
        names: A name for each number, or None.
        is_fine: Whether to list more points, which only quick steps can afford.

    Attributes:
        shape: The shape of an action, as the user's functions take it.
        size: How many numbers it has.
        low: `[action dimension]`.
        high: `[action dimension]`.
        listed: `[action, action dimension]`, the listed points.

    Raises:
        ValueError: If a limit is infinite, or the numbers are whole.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        dtype: DTypeLike,
        names: Iterable[object] | None = None,
        is_fine: bool = False,
    ) -> None:
        self.shape = np.shape(low)
        self.low = frozen(np.ravel(low).astype(float))
        self.high = frozen(np.ravel(high).astype(float))
        self.size = len(self.low)
        self._dtype = np.dtype(dtype)
        if self._dtype.kind != "f":
            raise ValueError(f"a Box of {self._dtype} is not continuous; list its actions instead")
        is_bounded = np.isfinite(self.low) & np.isfinite(self.high)
        if not is_bounded.all():
            raise ValueError(
                f"continuous actions need finite limits, but number {is_bounded.argmin()} has none; "
                "narrow the Box, or list its actions"
            )
        self._names = None if names is None else Names.checked(names, "action", self.size)
        self.listed = frozen(np.unique(self.from_scaled(_scaled_listing(self.size, is_fine)), axis=0))

    @property
    def dimension_names(self) -> Names:
        """A name for each of an action's numbers, whether or not the user gave any."""
        return dimension_names(self._names, self.size, "action")

    def from_scaled(self, scaled: Floats) -> Floats:
        """Return the points at `scaled[..., action dimension]`, which runs from -1 to 1 and is cut there."""
        centre = (self.low + self.high) / 2
        points = centre + scaled * (self.high - self.low) / 2
        return np.clip(points, self.low, self.high)

    def points(self, actions: Actions) -> Floats:
        """Return a batch of actions, in either form, as `[batch, action dimension]`."""
        return self.listed[actions] if actions.ndim == 1 else actions

    def nearest_listed(self, points: Floats) -> Ints:
        """Return `[batch]`, the index of the listed action nearest to each of some points."""
        offsets = (points[:, None] - self.listed) / (self.high - self.low + 1e-300)
        return (offsets**2).sum(axis=2).argmin(axis=1)

    def are_listed(self, points: Floats) -> bool:
        """Return whether all of some points are listed ones, as the user's environment would get them."""
        nearest = self.listed[self.nearest_listed(points)]
        return np.array_equal(points.astype(self._dtype), nearest.astype(self._dtype))

    def point_of(self, action: ArrayLike, argument: str) -> Floats:
        """Return a user's action, checked, as `[action dimension]`. An error names it as `argument`."""
        numbers = np.ravel(checks.float_array(action, argument))
        point = checks.finite_vector(numbers, argument, self.size, "action dimension")
        slack = _ROUNDING * np.maximum(np.abs(self.low), np.abs(self.high))
        is_inside = (point >= self.low - slack) & (point <= self.high + slack)
        if not is_inside.all():
            index = is_inside.argmin()
            raise ValueError(
                f"{argument}: {abridged(action)} is outside the action space, where number {index} runs "
                f"from {self.low[index]:g} to {self.high[index]:g}"
            )
        return frozen(np.clip(point, self.low, self.high))

    def value_of(self, point: Floats) -> NDArray[Any]:
        """Return a point in the shape and type that the user's environment takes."""
        return point.reshape(self.shape).astype(self._dtype)

    def name_of(self, point: Floats, digits: int = 3) -> str:
        """Return a point as text, with so many significant digits."""
        numbers = [f"{number + 0.0:.{digits}g}" for number in point]  # Adding 0 turns -0 into 0.
        if self._names is None:
            return " ".join(numbers)
        return ", ".join(f"{name} {number}" for name, number in zip(self._names, numbers, strict=True))

    def listed_names(self) -> Names:
        """Return the names of the listed points, with as many digits as it takes to tell them apart."""
        for digits in range(3, 18):
            names = Names((self.name_of(point, digits) for point in self.listed), "action")
            if len(set(names)) == len(names):
                break
        return names


def _scaled_listing(size: int, is_fine: bool) -> Floats:
    """Return `[action, action dimension]`, the points to list in the box that runs from -1 to 1."""
    if size in _LISTED_LEVELS:
        levels = np.linspace(-1, 1, (_FINE_LEVELS if is_fine else _LISTED_LEVELS)[size])
        return np.array(list(itertools.product(levels, repeat=size)))
    return np.vstack((np.zeros(size), np.eye(size), -np.eye(size)))
