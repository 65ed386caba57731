"""Measure what `give_up` buys, what a deterministic plan costs, and how long a report takes.

Run `python benchmarks/analysis.py`. It also redraws the README's figure, docs/images/advice.png. The wetland
is the invented example in envs/, and `problems.py` describes Pests and Dense 20.
"""

import subprocess
import sys
import tempfile

import numpy as np
from common import DATA, ROOT, Row, have_public_data, print_table, timed
from problems import dense, pests

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

WETLAND = ROOT / "envs" / "wetland.csv"


def warm_up() -> None:
    """Load the kernels for both kinds of horizon, so that no timing includes them."""
    for problem in (patient_problem(12), pests()):
        for planner in (rg.Auto(0.3), rg.Anytime(0.1), rg.Lookahead(0.1)):
            planner.plan(problem, rg.CVaR(0.2))


def give_up_row(give_up: float) -> Row:
    """Solve the patient problem with this much of the risk value given up. The quickest of three counts."""
    planner = rg.Exact(give_up=give_up)
    risk = rg.CVaR(0.2)
    runs = [timed(planner.plan, patient_problem(), risk) for _ in range(3)]
    plan, seconds = min(runs, key=lambda run: run[1])
    gap = plan.upper_bound - plan.value
    mean = plan.model_values @ plan.problem.prior
    return risk, planner.give_up or "", f"{plan.value:.6f}", f"{gap:.0e}", f"{mean:.4f}", f"{seconds:.2f}"


def draw_advice() -> None:
    """Draw the README's figure: what two plans are worth as the truth moves away from the prior."""
    problem = patient_problem()
    radii = np.linspace(0, 1, 21)
    plans = {
        "trusts the prior": rg.Auto().plan(problem, rg.Expectation()),
        "planned for KL radius 0.25": rg.Auto().plan(problem, rg.KLBall(0.25)),
    }
    axes = rg.plot_shift(plans, radii, frontier=rg.frontier(problem, radii))
    axes.figure.savefig(ROOT / "docs" / "images" / "advice.png", dpi=110)


def deterministic_row(name: str, problem: rg.Problem, risk: rg.RiskMetric) -> Row:
    """Compare the risk values of a plan for the mean, a randomised plan and a deterministic one."""
    risk_neutral = rg.Auto(2).plan(problem, rg.Expectation(), 0)
    randomised = rg.Auto(2).plan(problem, risk, 0)
    deterministic, seconds = timed(rg.Auto(2, deterministic=True).plan, problem, risk, 0)
    objective = rg.toolkit.Objective.of(problem, risk)
    return (
        name,
        risk,
        f"{objective.value(risk_neutral.model_values):.4f}",
        f"{randomised.value:.4f}",
        f"{deterministic.value:.4f}",
        f"{deterministic.upper_bound:.4f}",
        f"{seconds:.2f}",
    )


def print_deterministic_table() -> None:
    """Print what it costs to rule out randomised plans."""
    wetland = rg.load_problem(WETLAND, horizon=6, start="declining")
    cases = [
        ("wetland", wetland, rg.CVaR(0.2)),
        ("wetland", wetland, rg.KLBall(0.25)),
        ("patient", patient_problem(), rg.CVaR(0.2)),
        ("patient, horizon 20", patient_problem(20), rg.CVaR(0.2)),
        ("Pests", pests(), rg.Regret(rg.WorstCase())),
        ("Dense 20", dense(20), rg.CVaR(0.2)),
    ]
    header = ("problem", "risk", "for the mean", "randomised", "deterministic", "its bound", "seconds")
    print_table(header, (deterministic_row(*case) for case in cases))


def report_row(name: str, arguments: list[object]) -> Row:
    """Time `ramcp-gym report` with these arguments, from a new process."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ramcp_gym", "report", *map(str, arguments)]
        command += ["--out", f"{folder}/r.html"]
        _, seconds = timed(subprocess.run, command, check=True, capture_output=True)
    return name, f"{seconds:.1f}"


def print_report_table() -> None:
    """Print the time of a report on the wetland, and on HIV if its data is there."""
    cases = [("wetland", [WETLAND, "--horizon", 6, "--start", "declining", "--risk", "kl:0.25"])]
    if have_public_data():
        hiv = DATA / "hiv"
        cases.append(("HIV", [hiv / "training.csv", "--horizon", 15, "--test", hiv / "test.csv"]))
    print_table(("report", "seconds"), (report_row(*case) for case in cases))


if __name__ == "__main__":
    warm_up()
    print_table(("risk", "give_up", "value", "gap", "mean", "seconds"), map(give_up_row, (0, 0.001)))
    draw_advice()
    print_deterministic_table()
    print_report_table()
