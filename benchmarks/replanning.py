"""What each kind of replanning delivers on the patient problem, by enumerating the closed loop."""

import sys
from pathlib import Path

from common import print_table

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from truth import Case, closed_loop_values

PROBLEM = patient_problem()


def row(planner: rg.Planner, risk: rg.RiskMetric) -> list[str]:
    cells = [type(planner).__name__, repr(risk)]
    for replan in ("posterior", "consistent", "never"):
        values = closed_loop_values(Case.of(PROBLEM), rg.RAMCPAgent(PROBLEM, risk, planner, replan, seed=0))
        cells.append(f"{risk(values, PROBLEM.prior):.6f} ({values @ PROBLEM.prior:.3f})")
    return cells


if __name__ == "__main__":
    risks = (rg.Expectation(), rg.CVaR(0.6), rg.CVaR(0.2), rg.WorstCase())
    cases = [(rg.Exact(), risk) for risk in risks] + [(rg.RAMCP(), rg.CVaR(0.2))]
    print_table(("planner", "risk", "posterior", "consistent", "never"), (row(*case) for case in cases))
