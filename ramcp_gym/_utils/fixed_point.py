"""Solving x = c + A x, where A contracts by a discount and only a sweep x <- c + A x is at hand."""

from collections.abc import Callable

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.tolerances import ROUNDING

_SWEEPS, _KRYLOV_STEPS = 24, 60  # in one cycle
_SLOW = 0.2  # of the change, left after a cycle's sweeps


def settle(
    sweep: Callable[[], float],
    x: Floats,
    precision: float,
    discount: float,
    go_on: Callable[[], bool] = lambda: True,
) -> float:
    """`sweep` updates `x` in place and returns the greatest change. Returns the last, once it is `precision`.

    Near a discount of 1, sweeps alone need thousands of passes for a few slow modes. BiCGSTAB removes those.
    """
    change, rate = sweep(), discount**_SWEEPS
    while change > precision and go_on():
        before = change
        for _ in range(_SWEEPS):
            if (change := sweep()) <= precision:
                return change
        if change <= 8 * ROUNDING * np.abs(x).max() and change > _SLOW * before:
            break  # it is only rounding that flickers
        if rate > _SLOW and change > _SLOW * before:
            change = _extrapolate(sweep, x, change, precision, go_on)
    return change


def _extrapolate(
    sweep: Callable[[], float], x: Floats, change: float, precision: float, go_on: Callable[[], bool]
) -> float:
    """Move `x` towards the fixed point if BiCGSTAB can, and return the change that is then left."""

    def swept(point: Floats) -> Floats:
        x[...] = point.reshape(x.shape)
        sweep()
        return x.flatten()

    start = x.flatten()
    after, size = swept(start), np.abs(start).max() + change

    def apply(step: Floats) -> Floats:
        """(I - A) step. The step is scaled up to x, or rounding would swallow it."""
        scale = size / max(np.abs(step).max(), 1e-300)
        return step - (swept(start + scale * step) - after) / scale

    with np.errstate(all="ignore"):
        residual, accuracy = (after - start) / change, max(precision / change, 1e-9)
        step = change * _bicgstab(apply, residual, accuracy, go_on)
    if np.isfinite(step).all():
        swept(start + step)
        if (found := sweep()) < change:
            return found
    x[...] = after.reshape(x.shape)
    return change


def _bicgstab(
    apply: Callable[[Floats], Floats], target: Floats, accuracy: float, go_on: Callable[[], bool]
) -> Floats:
    """Return x with `apply(x)` near `target`, by van der Vorst's method. It may not be finite.

    SciPy's version cannot be stopped, and its products run on BLAS threads. Those wait for one another, and
    on a busy machine took ten times as long as the sweeps.
    """
    solution = np.zeros(len(target))
    residual = direction = target
    overlap = _inner(target, residual)
    small_enough = accuracy**2 * overlap
    for _ in range(_KRYLOV_STEPS):
        along = apply(direction)
        length = overlap / _inner(target, along)
        solution += length * direction
        halfway = residual - length * along
        if not _inner(halfway, halfway) > small_enough:
            break
        across = apply(halfway)
        smoothing = _inner(across, halfway) / _inner(across, across)
        solution += smoothing * halfway
        residual = halfway - smoothing * across
        last_overlap, overlap = overlap, _inner(target, residual)
        if not _inner(residual, residual) > small_enough or overlap == 0 or not go_on():
            break
        direction = residual + (overlap / last_overlap) * (length / smoothing) * (
            direction - smoothing * along
        )
    return solution


def _inner(left: Floats, right: Floats) -> np.float64:
    """Return the inner product, without BLAS."""
    return np.float64(np.einsum("i,i", left, right))
