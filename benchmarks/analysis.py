"""The objectives against shift and regret, the decision analyses, and the report."""

import subprocess
import sys
import tempfile

import numpy as np
from common import DATA, ROOT, have_public_data, print_table, timed
from problems import dense, pests

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

WETLAND = ROOT / "envs" / "wetland.csv"


def objective(planner: rg.Exact, risk: rg.RiskMetric) -> tuple[object, ...]:
    plan, seconds = min(
        (timed(planner.plan, patient_problem(), risk) for _ in range(3)), key=lambda run: run[1]
    )
    gap, mean = plan.upper_bound - plan.value, plan.model_values @ plan.problem.prior
    return risk, planner.give_up or "", f"{plan.value:.6f}", f"{gap:.0e}", f"{mean:.4f}", f"{seconds:.2f}"


def commitment(name: str, problem: rg.Problem, risk: rg.RiskMetric) -> tuple[object, ...]:
    neutral, free = (rg.Auto(2).plan(problem, own, 0) for own in (rg.Expectation(), risk))
    plan, seconds = timed(rg.Auto(2, deterministic=True).plan, problem, risk, 0)
    values = rg.toolkit.Objective.of(problem, risk).value(neutral.model_values), free.value, plan.value
    return name, risk, *(f"{value:.4f}" for value in (*values, plan.upper_bound)), f"{seconds:.2f}"


def draw_advice() -> None:
    """The README's figure."""
    problem, radii = patient_problem(), np.linspace(0, 1, 21)
    risks = {"trusts the prior": rg.Expectation(), "planned for KL radius 0.25": rg.KLBall(0.25)}
    plans = {name: rg.Auto().plan(problem, risk) for name, risk in risks.items()}
    rg.plot_shift(plans, radii, frontier=rg.frontier(problem, radii)).figure.savefig(
        ROOT / "docs" / "images" / "advice.png", dpi=110
    )


def report(*words: object) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ramcp_gym", "report", *map(str, words), "--out", f"{folder}/r.html"]
        return timed(subprocess.run, command, check=True, capture_output=True)[1]


if __name__ == "__main__":
    for problem in (patient_problem(12), pests()):
        for planner in (rg.Auto(0.3), rg.Anytime(0.1), rg.Lookahead(0.1)):
            planner.plan(problem, rg.CVaR(0.2))
    cases = [(rg.Exact(give_up=x), rg.CVaR(0.2)) for x in (0, 0.001)]
    print_table(("risk", "give_up", "value", "gap", "mean", "seconds"), (objective(*case) for case in cases))

    draw_advice()
    wetland = rg.load_problem(WETLAND, horizon=6, start="declining")
    commitments = [
        ("wetland", wetland, rg.CVaR(0.2)),
        ("wetland", wetland, rg.KLBall(0.25)),
        ("patient", patient_problem(), rg.CVaR(0.2)),
        ("patient, horizon 20", patient_problem(20), rg.CVaR(0.2)),
        ("Pests, endless", pests(), rg.Regret(rg.WorstCase())),
        ("Dense 20", dense(20), rg.CVaR(0.2)),
    ]
    header = ("problem", "risk", "for the mean", "with chance", "without", "its bound", "seconds")
    print_table(header, (commitment(*case) for case in commitments))

    reports: dict[str, tuple[object, ...]] = {
        "wetland": (WETLAND, "--horizon", 6, "--start", "declining", "--risk", "kl:0.25")
    }
    if have_public_data():
        reports["HIV"] = (DATA / "hiv" / "training.csv", "--horizon", 15, "--test", DATA / "hiv" / "test.csv")
    print_table(("report", "seconds"), ((name, f"{report(*words):.1f}") for name, words in reports.items()))
