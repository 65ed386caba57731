"""Anytime on problems with a hidden state, each in a new process; and tables by step. Arguments pick rows."""

import runpy
import sys

import numpy as np
from common import DATA, ROOT, have_public_data, in_new_process, peak_mb, print_table, timed
from searches import pursuit, rock_sample

import ramcp_gym as rg

survey = runpy.run_path(str(ROOT / "envs" / "survey.py"))["survey"]

SMALL = ("SumatranTiger.pomdp", "tiger2pop.pomdp", "weeds.pomdp", "Tiger.pomdpx")
LARGE = ("Hallway.pomdpx", "RockSample_7_8.pomdpx", "TagAvoid.pomdpx")
BUILT = {"pursuit": pursuit, "RockSample 11 by 11": rock_sample}


def make(name: str) -> rg.Problem:
    if name.startswith("Survey"):
        return survey(switching=0.02 * ("switching" in name))
    if name in BUILT:
        return BUILT[name]()
    return rg.load_problem(DATA / name.rpartition(".")[2] / name)


def solve(name: str) -> tuple[str, ...]:
    problem, risk = make(name), rg.WorstCase() if "worst" in name else rg.Expectation()
    rg.Anytime(0.05).plan(survey(), rg.CVaR(0.5))
    plan, seconds = timed(rg.Anytime(10, 1e-4 if name in SMALL else None).plan, problem, risk, 0)
    gap = plan.upper_bound - plan.value
    return (
        name,
        f"{plan.value:.6g}",
        f"{plan.upper_bound:.6g}",
        f"{gap:.2g}",
        f"{seconds:.2f}",
        f"{peak_mb():.0f}",
    )


def cohort(steps: int, n_models: int = 1000) -> tuple[object, ...]:
    """Nine grades of an illness, and death, whose chance grows with age. A step is a month."""
    rng, grades, age = np.random.default_rng(0), np.arange(9), 30 + np.arange(steps) / 12
    worse, better = rng.beta(2, 60, (n_models, 3)), rng.beta(2, 60, (n_models, 3)) * [0.3, 1, 1.5]
    transitions = np.zeros((steps, n_models, 10, 3, 10), np.float32)
    for grade in grades:
        dies = (3e-6 * np.exp(0.09 * age) * (1 + grade))[:, None, None]
        for there, chance in (
            (min(grade + 1, 8), worse),
            (max(grade - 1, 0), better),
            (grade, 1 - worse - better),
        ):
            transitions[:, :, grade, :, there] += (1 - dies) * chance
        transitions[:, :, grade, :, 9] = dies
    rewards = np.subtract.outer(1 - np.arange(10) / 12, [0, 0.05, 0.12])[None] / 12
    problem, building = timed(
        rg.Problem, transitions, rewards, horizon=steps, start=2, terminal=[9], by_step=True
    )
    del transitions
    for planner in (rg.Auto(0.5), rg.Anytime(0.1), rg.Lookahead(0.1)):  # to compile
        planner.plan(survey(12), rg.Expectation())
    plan, seconds = timed(rg.Auto(10).plan, problem, rg.Expectation(), 0)
    value = f"{plan.value:.3f} ± {plan.margin():.3f}"
    return (
        steps,
        f"{building:.1f}",
        f"{seconds:.1f}",
        value,
        f"{plan.upper_bound:.3f}",
        plan.planner_name,
        f"{peak_mb():.0f}",
    )


if __name__ == "__main__":
    names = [
        "Survey",
        "Survey, switching",
        "Survey, worst case",
        *BUILT,
        *(*SMALL, *LARGE) * have_public_data(),
    ]
    names = [name for name in names if name in sys.argv[1:] or not sys.argv[1:]]
    print_table(
        ("problem", "value", "upper bound", "gap", "seconds", "peak MB"),
        (in_new_process(solve, name) for name in names),
    )
    if sys.argv[1:] in ([], ["cohort"]):
        header = ("steps", "seconds to build", "to plan", "value", "upper bound", "by", "peak MB")
        print_table(header, (in_new_process(cohort, steps) for steps in (150, 600)))
