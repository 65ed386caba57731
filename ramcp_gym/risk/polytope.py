"""A risk envelope that the user gives as linear constraints."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.labels import axis_labels, in_order_of
from ramcp_gym._utils.tolerances import LEAST_PROBABILITY
from ramcp_gym.problem import Names
from ramcp_gym.risk.envelope import EmptyEnvelopeError, Envelope
from ramcp_gym.risk.metric import RiskMetric
from ramcp_gym.risk.program import is_infeasible

_SMALL_PRIOR = 1e-4
_LARGEST_LIMIT = 1e12  # on a row whose coefficients are at most 1; the solver refuses numbers far beyond it


class Polytope(RiskMetric):
    """The worst mean over the beliefs `prior * zeta` with `A @ zeta <= b`, as in the paper.

    `zeta` is the adversary's reweighting, one factor for each model; that it is not negative and gives
    a distribution goes without saying. `Polytope(np.eye(n), np.full(n, 1 / alpha))` is `CVaR(alpha)`.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        from scipy.optimize import linprog

        matrix = checks.float_array(A, "A")
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(f"A must have shape (constraints, models), not {matrix.shape}")
        for index, row in enumerate(matrix):
            checks.finite_vector(row, f"row {index} of A")
        limits = checks.finite_vector(in_order_of(b, "b", A, "A"), "b", len(matrix), "constraint")
        sizes = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1.0)
        self._matrix, self._limits = matrix / sizes[:, None], limits / sizes
        self._labels = (axis_labels(A) or [None])[-1]
        self._last: tuple[bytes, Envelope] | None = None
        # Under any prior zeta averages 1, so its entries sum to at least 1.
        n_models = matrix.shape[1]
        rows = np.vstack((self._matrix, -np.ones(n_models)))
        # Raising a limit only widens the polytope, so one that is then empty was empty before.
        sides = np.append(np.maximum(self._limits, -_LARGEST_LIMIT), -1)
        if is_infeasible(linprog(np.zeros(n_models), rows, sides)):
            raise EmptyEnvelopeError("A and b give an empty polytope: no reweighting meets A @ zeta <= b")

    def envelope(self, prior: Floats) -> Envelope:
        if len(prior) != self._matrix.shape[1]:
            raise ValueError(
                f"risk: A has {self._matrix.shape[1]} columns, but there are {len(prior)} models"
            )
        last = self._last
        if last is None or last[0] != prior.tobytes():
            last = self._last = prior.tobytes(), self._scaled(prior)
        return last[1]

    def for_models(self, names: Sequence[str] | None, optima: Callable[[], Floats] | None) -> RiskMetric:
        if names is None or self._labels is None:
            return self
        places = Names(names, "model").places(self._labels, "risk: A")
        ordered = copy.copy(self)
        ordered._labels = ordered._last = None
        ordered._matrix = self._matrix if places is None else self._matrix[:, np.argsort(places)]
        return ordered

    def _scaled(self, prior: Floats) -> Envelope:
        """The solver drops coefficients under 1e-9, so each variable is in units of the most that it can be.

        A coefficient that is still so small then stands for that little of a belief or of a constraint.
        """
        unit = np.where(prior > 0, 1 / np.maximum(prior, LEAST_PROBABILITY), 1.0)
        for model in np.flatnonzero((prior > 0) & (prior < _SMALL_PRIOR)).tolist():
            unit[model] = min(unit[model], max(1.0, self._largest_zeta(model, prior)))
        rows = self._matrix * unit
        sizes = np.abs(rows).max(axis=1).clip(1)
        sides = self._limits / sizes
        can_bind = sides < _LARGEST_LIMIT  # a huge number in b is a way to say that there is no limit
        return Envelope(
            to_belief=np.diag(prior * unit),
            limits=np.full(len(prior), np.inf),
            a_eq=(prior * unit)[None],
            b_eq=np.ones(1),
            a_ub=(rows / sizes[:, None])[can_bind],
            b_ub=np.maximum(sides[can_bind], -_LARGEST_LIMIT),
        )

    def _largest_zeta(self, model: int, prior: Floats) -> float:
        """A bound on it, or infinity."""
        from scipy.optimize import linprog

        column = self._matrix[:, model]
        if not (column > 0).any():
            return np.inf
        if (caps := (column > 0) & (self._matrix >= 0).all(axis=1)).any():
            bound = float((self._limits[caps] / column[caps]).min())
            if bound < 1 / _SMALL_PRIOR:
                return bound
        bounds = [(0, 1 / weight if weight > 1e-15 else None) for weight in prior]
        result = linprog(-np.eye(1, len(prior), model)[0], self._matrix, self._limits, bounds=bounds)
        return -result.fun if result.status == 0 else np.inf

    def __repr__(self) -> str:
        return f"Polytope({len(self._matrix)} constraints)"
