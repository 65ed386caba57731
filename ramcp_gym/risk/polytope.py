"""A risk envelope that the user gives as linear constraints."""

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym import _checks
from ramcp_gym._arrays import Floats
from ramcp_gym.risk.envelope import EmptyEnvelopeError, Envelope
from ramcp_gym.risk.metric import RiskMetric


class Polytope(RiskMetric):
    """The worst mean over the beliefs `prior * zeta` with `A @ zeta <= b`, as in the paper.

    `zeta` is the adversary's reweighting, one factor for each model; that it is not negative and gives
    a distribution goes without saying. `Polytope(np.eye(n), np.full(n, 1 / alpha))` is `CVaR(alpha)`.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        from scipy.optimize import linprog

        matrix = _checks.float_array(A, "A")
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(f"A must have shape (constraints, models), not {matrix.shape}")
        for index, row in enumerate(matrix):
            _checks.finite_vector(row, f"row {index} of A")
        limits = _checks.finite_vector(b, "b", len(matrix), "constraint")
        sizes = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1.0)
        self._matrix, self._limits = matrix / sizes[:, None], limits / sizes
        # Under any prior zeta averages 1, so its entries sum to at least 1.
        n_models = matrix.shape[1]
        rows = np.vstack((self._matrix, -np.ones(n_models)))
        if linprog(np.zeros(n_models), rows, np.append(self._limits, -1)).status == 2:
            raise EmptyEnvelopeError("A and b give an empty polytope: no reweighting meets A @ zeta <= b")

    def envelope(self, prior: Floats) -> Envelope:
        if len(prior) != self._matrix.shape[1]:
            raise ValueError(
                f"risk: A has {self._matrix.shape[1]} columns, but there are {len(prior)} models"
            )
        # The variables are unit * zeta, which keeps the coefficients in range when a posterior is tiny.
        unit = np.maximum(prior, 1e-5)
        return Envelope(
            to_belief=np.diag(prior / unit),
            limits=np.full(len(prior), np.inf),
            a_eq=(prior / unit)[None],
            b_eq=np.ones(1),
            a_ub=self._matrix / unit,
            b_ub=self._limits,
        )

    def __repr__(self) -> str:
        return f"Polytope({len(self._matrix)} constraints)"
