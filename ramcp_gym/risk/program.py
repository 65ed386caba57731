"""Small linear programs, solved many times over by the HiGHS that comes with SciPy.

`linprog` spends longer on its arguments than the solver does on such a program. The `highspy` package would
spare that, but its symbols can clash with those of OR-Tools.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints, offsets
from ramcp_gym._utils.tolerances import PROGRAM

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TOLERANCES = {"primal_feasibility_tolerance": PROGRAM, "dual_feasibility_tolerance": PROGRAM}
_INFEASIBLE_OR_REFUSED = 2  # linprog's status, both for an infeasible program and for a model error

Solution = tuple[Floats, Floats]  # the variables, and the rows' duals


class Rows(NamedTuple):
    """Sparse constraints, one after another."""

    lengths: Ints  # [row]
    variables: Ints  # [entry]
    coefficients: Floats  # [entry]
    sides: Floats  # [row] on the right

    @classmethod
    def of(cls, matrix: Floats, sides: Floats) -> Self:
        """Variables past the matrix's last column do not appear."""
        rows, variables = np.nonzero(matrix)
        lengths = np.bincount(rows, minlength=len(matrix))
        return cls(
            lengths, variables, np.asarray(matrix, float)[rows, variables], np.ravel(sides).astype(float)
        )

    def matrix(self, n_variables: int) -> Any:
        from scipy.sparse import csr_array

        entries = self.coefficients, self.variables, offsets(self.lengths)
        return csr_array(entries, (len(self.sides), n_variables))


def is_infeasible(result: "OptimizeResult") -> bool:
    """Whether `linprog` proved that no point meets the constraints.

    It gives the same status when HiGHS refuses a program's numbers, so only the message tells the two apart.
    """
    return result.status == _INFEASIBLE_OR_REFUSED and "problem is infeasible" in result.message.lower()


def minimise_last(at_most: list[Rows], equal: Rows, limits: Floats) -> Solution | None:
    """The other variables, which lie from 0 to `limits`, and the inequalities' duals; None if infeasible."""
    from scipy.optimize import linprog  # slow to import, and closed forms do without

    zeros, rows = np.zeros(len(limits)), Rows(*map(np.concatenate, zip(*at_most, strict=True)))
    costs, bounds = np.append(zeros, 1), np.c_[np.append(zeros, -np.inf), np.append(limits, np.inf)]
    program = costs, rows.matrix(len(costs)), rows.sides, equal.matrix(len(costs)), equal.sides, bounds
    result = linprog(*program, method="highs-ds", options={"presolve": False, **_TOLERANCES})
    if result.status != 0:
        result = linprog(*program, method="highs")
    if is_infeasible(result):
        return None
    if result.status == _INFEASIBLE_OR_REFUSED:
        numbers = np.concatenate((rows.coefficients, rows.sides, equal.coefficients, equal.sides))
        raise ValueError(
            "risk: the solver refuses the linear program over the envelope, whose numbers reach "
            f"{np.abs(numbers).max():.3g}; scale its constraints to numbers nearer 1 {result.message}"
        )
    if result.status != 0:
        raise RuntimeError(f"the linear program over the risk envelope failed: {result.message}")
    return result.x[:-1], -result.ineqlin.marginals
