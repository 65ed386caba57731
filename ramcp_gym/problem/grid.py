"""The cells that stand for a simulator's states, when it is turned into tables."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, Ints, frozen


class CellIndex(int):
    """The index of a cell. It needs a type of its own, because over a grid a bare 3 is the point 3."""


class Grid(NamedTuple):
    """Boxes that cover a simulator's states, numbered with the last dimension running fastest.

    Attributes:
        edges: The boundaries along each dimension, in rising order. A cell holds its lower boundaries.
        start: The simulator's first state, if it is fixed. Every episode passes through that very point, so
            it is a cell of its own, after the others.
        dimension_names: The simulator's name for each dimension, if it has names.
    """

    edges: tuple[Floats, ...]
    start: Floats | None = None
    dimension_names: tuple[str, ...] = ()

    @classmethod
    def checked(cls, edges: object) -> Self:
        """Return the grid of a user's `edges`: a list of boundaries for each dimension, or a single list."""
        given = list(edges) if isinstance(edges, Iterable) else []
        if not given:
            raise ValueError(f"edges must hold the cell boundaries of each dimension, not {edges!r}")
        if np.isscalar(given[0]):
            given = [given]
        axes = []
        for dimension, numbers in enumerate(given):
            boundaries = checks.finite_vector(numbers, f"edges[{dimension}]", kind="boundary")
            if len(boundaries) < 2 or (np.diff(boundaries) <= 0).any():
                raise ValueError(f"edges[{dimension}] must be two or more boundaries, in rising order")
            axes.append(frozen(boundaries))
        return cls(tuple(axes))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each dimension."""
        return tuple(len(boundaries) - 1 for boundaries in self.edges)

    @property
    def size(self) -> int:
        """The number of cells, with the start's."""
        n_boxes = math.prod(self.shape)
        return n_boxes if self.start is None else n_boxes + 1

    def cells(self, points: Floats) -> Ints:
        """Return the cell of each of `points[point, dimension]`. One outside the grid gets the nearest."""
        cells = np.zeros(len(points), np.int64)
        for boundaries, coordinates in zip(self.edges, points.T, strict=True):
            interval = boundaries[1:-1].searchsorted(coordinates, side="right")
            cells = cells * (len(boundaries) - 1) + interval
        if self.start is not None:
            cells[(points == self.start).all(axis=1)] = self.size - 1
        return cells

    def cell_of(self, obs: Any, argument: str) -> CellIndex:
        """Return the cell of one observation, which an error calls `argument`."""
        if isinstance(obs, CellIndex):
            return obs
        point = checks.finite_vector(np.ravel(obs), argument, len(self.edges), "dimension")
        return CellIndex(self.cells(point[None])[0])

    def centres(self) -> Floats:
        """Return the middle of each cell, `[cell, dimension]`. That of the start's cell is the start."""
        middles = [(boundaries[:-1] + boundaries[1:]) / 2 for boundaries in self.edges]
        points = np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1).reshape(-1, len(middles))
        return points if self.start is None else np.vstack((points, self.start))

    def names(self) -> list[str]:
        """Return a name for each cell, such as "[0, 1) x [2, 4)"."""
        intervals = [_interval_names(boundaries) for boundaries in self.edges]
        names = [" x ".join(sides) for sides in itertools.product(*intervals)]
        if self.start is not None:
            names.append("start")
        return names


def _interval_names(boundaries: Floats) -> list[str]:
    """Name the intervals, with as few digits from four up as tell the boundaries apart."""
    for digits in range(4, 18):  # 17 digits tell any two floats apart.
        texts = [f"{boundary:.{digits}g}" for boundary in boundaries]
        if len(set(texts)) == len(texts):
            break
    return [f"[{low}, {high})" for low, high in itertools.pairwise(texts)]
