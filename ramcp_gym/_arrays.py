"""Array types, and the decorator that compiles a loop over them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# In a kernel, `int` keeps the width that it is given, and each width would be compiled on its own.
wide = cast(Callable[[Any], int], np.int64)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Array = TypeVar("_Array", bound=NDArray[Any])


# Compiled code cannot allocate: its caller passes every buffer. That turns off reference counting,
# which otherwise costs more than the arithmetic when a tuple of arrays is passed down.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile a function of numbers, arrays and named tuples of them, and cache it on disk."""
    return cast(_Function, numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def subkernel(function: _Function) -> _Function:
    """Compile a function into the kernels that call it. Called from Python, it runs uncompiled."""
    return cast(_Function, register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def frozen(array: _Array) -> _Array:
    """Make an array read-only, in place."""
    array.flags.writeable = False
    return array


def draw(rng: np.random.Generator, probabilities: Floats) -> int:
    """An index, by its probability."""
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The ranges `starts[i] : starts[i] + lengths[i]`, one after another."""
    return np.repeat(starts - offsets(lengths)[:-1], lengths) + np.arange(lengths.sum())


def offsets(lengths: Ints) -> Ints:
    """Where each of several runs of these lengths starts, and where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
