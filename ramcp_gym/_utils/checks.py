"""Checks of users' arguments.

Each check returns the value in its normal form, or raises a `ValueError`. `argument` is the name by which
the error calls the value.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.tolerances import SUM_EXACT, SUM_ROUNDED

_Checked = TypeVar("_Checked")


def whole_number(value: object, argument: str, least: int = 1) -> int:
    """Return `value` as an `int` of at least `least`. True and False do not count as numbers."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def horizon(value: object, discount: float = 0.0) -> float:
    """Return a number of steps: a whole number, or infinity if the discount is below 1."""
    is_infinite = isinstance(value, Real) and value == math.inf
    if not is_infinite:
        return whole_number(value, "horizon")
    if discount == 1:
        raise ValueError("an infinite horizon needs a discount below 1, or the returns would be infinite too")
    return math.inf


def number_in(
    value: object, argument: str, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a finite number from `low` to `high`. With `above`, `low` itself is refused."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        is_high_enough = number > low if above else number >= low
        if math.isfinite(number) and is_high_enough and number <= high:
            return number
    opening = "(" if above else "["
    closing = "]" if math.isfinite(high) else ")"
    raise ValueError(f"{argument} must be a number in {opening}{low:g}, {high:g}{closing}, not {value!r}")


def one_of(value: _Checked, argument: str, choices: Sequence[object]) -> _Checked:
    """Return `value` if it is among `choices`."""
    if value not in choices:
        raise ValueError(f"{argument} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def search_budget(iterations: object, time_limit: object) -> None:
    """Check a planner's two limits, either of which may be None."""
    if iterations is not None:
        whole_number(iterations, "iterations")
    if time_limit is not None:
        number_in(time_limit, "time_limit", 0, above=True)


def seed_sequence(seed: object) -> np.random.SeedSequence:
    """Return NumPy's form of a seed. None takes fresh entropy from the system."""
    if seed is None:
        return np.random.SeedSequence()
    return np.random.SeedSequence(whole_number(seed, "seed", least=0))


def float_array(value: Any, argument: str) -> Floats:
    """Return `value` as an array of 64-bit floats, of any shape. It may share the memory of `value`."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be a rectangular array of real numbers: {error}") from None


def finite_vector(value: object, argument: str, size: int | None = None, kind: str = "model") -> Floats:
    """Return a new vector of finite numbers, one for each thing of this `kind`, of which there are `size`."""
    vector = float_array(value, argument)
    if vector.ndim != 1 or vector.size == 0 or size not in (None, vector.size):
        count = "" if size is None else f" ({size})"
        raise ValueError(f"{argument} must have one number for each {kind}{count}, not shape {vector.shape}")
    is_finite = np.isfinite(vector)
    if not is_finite.all():
        index = int(is_finite.argmin())
        raise ValueError(f"{argument} is {vector[index]} for {kind} {index}; it must be finite")
    return vector.copy()


def distribution(
    value: object, argument: str, size: int | None = None, kind: str = "model", names: Sequence[str] = ()
) -> Floats:
    """Return a new vector of probabilities. A sum that misses 1 only by rounding is normalised."""
    vector = finite_vector(value, argument, size, kind)
    if vector.min() < 0:
        index = int(vector.argmin())
        label = names[index] if names else index
        raise ValueError(f"{argument} is negative ({vector[index]:g}) for {kind} {label}")
    total = vector.sum()
    if abs(total - 1) > SUM_ROUNDED:
        raise ValueError(f"{argument} must sum to 1, but sums to {total:.6g}")
    if abs(total - 1) <= SUM_EXACT:
        return vector
    return vector / total
