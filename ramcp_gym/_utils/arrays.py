"""Array types, and small tools for arrays."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# Converts an integer to 64 bits. In a kernel, `int` keeps the width that it is given, and a function that is
# called with several widths would be compiled once for each.
wide = cast(Callable[[object], int], np.int64)

_Array = TypeVar("_Array", bound=NDArray[Any])


def frozen(array: _Array) -> _Array:
    """Make an array read-only, in place, and return it."""
    array.flags.writeable = False
    return array


def one_hot(size: int, index: int) -> Floats:
    """Return the distribution over `size` things that is certain of `index`."""
    return np.eye(1, size, index)[0]


def draw(rng: np.random.Generator, probabilities: Floats) -> int:
    """Return a random index, drawn in proportion to `probabilities`."""
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Return the ranges `starts[i] : starts[i] + lengths[i]`, one after another.

    Example:
        >>> ranges(np.array([10, 20]), np.array([2, 3])).tolist()
        [10, 11, 20, 21, 22]
    """
    return np.repeat(starts - offsets(lengths)[:-1], lengths) + np.arange(lengths.sum())


def sums_by(keys: Ints, rows: Floats, n_keys: int) -> Floats:
    """Return `[key, column]`, the sum of the `rows` that have each key.

    Example:
        >>> sums_by(np.array([1, 1]), np.array([[1.0, 2.0], [3.0, 4.0]]), 2).tolist()
        [[0.0, 0.0], [4.0, 6.0]]
    """
    n_columns = rows.shape[1]
    cells = keys[:, None] * n_columns + np.arange(n_columns)
    sums = np.bincount(cells.ravel(), rows.ravel(), n_keys * n_columns)
    return sums.reshape(n_keys, n_columns).astype(float, copy=False)


def weighted_quantiles(values: Floats, weights: Floats, levels: tuple[float, ...]) -> Floats:
    """Return, for each level, the least of the values that has that much of the weight at or below it."""
    rising = np.argsort(values)
    cumulative = weights[rising].cumsum()
    return values[rising][cumulative.searchsorted(np.array(levels) * cumulative[-1])]


def offsets(lengths: Ints) -> Ints:
    """Return where each of several runs of these lengths starts, and where the last one ends.

    Example:
        >>> offsets(np.array([2, 0, 3])).tolist()
        [0, 2, 2, 5]
    """
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
