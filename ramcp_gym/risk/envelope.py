"""The set of beliefs that the adversary may pick from, and the linear program over it.

Against columns `v_1 ... v_K` of per-model values, the adversary solves

    minimise t over beliefs b in the envelope, subject to b . v_k <= t for every k.

With one column this is the paper's linear program. With several, the dual variables are the
mixture of the columns whose risk is best.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ramcp_gym._arrays import Floats

_TIGHT = {"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class EmptyEnvelopeError(ValueError):
    """No belief meets a risk metric's constraints."""


@dataclass(frozen=True)
class Envelope:
    """The beliefs `to_belief @ x`, over `0 <= x <= limits`, `a_eq @ x == b_eq` and `a_ub @ x <= b_ub`.

    The constraints must make every such belief a distribution. `to_belief` may be a SciPy sparse array.
    """

    to_belief: Any
    limits: Floats
    a_eq: Floats
    b_eq: Floats
    a_ub: Floats | None = None
    b_ub: Floats | None = None

    def solve(self, columns: Floats) -> tuple[Floats, Floats]:
        """The best mixture of `columns[k, model]`, and the belief that holds every column to its risk."""
        from scipy.optimize import linprog  # slow to import, and closed forms do without

        # The solver's tolerances are absolute, so make the ordinary numbers, not the outliers, of order one.
        centred = columns - np.median(columns)
        sizes = np.abs(centred)
        payoffs = (centred / (max(np.quantile(sizes, 0.25), 1e-5 * sizes.max()) or 1.0)) @ self.to_belief
        a_ub, b_ub = _with_column(payoffs, -1), np.zeros(len(columns))
        if self.a_ub is not None and self.b_ub is not None:
            a_ub, b_ub = np.vstack((a_ub, _with_column(self.a_ub, 0))), np.concatenate((b_ub, self.b_ub))
        zeros = np.zeros(len(self.limits))
        bounds = np.column_stack((np.append(zeros, -np.inf), np.append(self.limits, np.inf)))
        program = (np.append(zeros, 1), a_ub, b_ub, _with_column(self.a_eq, 0), self.b_eq, bounds)
        result = linprog(*program, method="highs-ds", options=_TIGHT)
        if result.status != 0:
            result = linprog(*program, method="highs")
        if result.status == 2:
            raise EmptyEnvelopeError("risk: the polytope is empty under this prior")
        if result.status != 0:
            raise RuntimeError(f"the linear program over the risk envelope failed: {result.message}")
        mixture = -result.ineqlin.marginals[: len(columns)]
        return _cleaned(mixture), _cleaned(self.to_belief @ result.x[:-1])


def _with_column(matrix: Floats, value: float) -> Floats:
    return np.column_stack((matrix, np.full(len(matrix), value)))


def _cleaned(weights: Floats) -> Floats:
    weights = np.where(weights > 1e-15, weights, 0.0)
    return weights / weights.sum()
