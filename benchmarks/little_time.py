"""What `Anytime` holds after a short search, beside the cheap policies. Arguments pick the rows."""

import math
import sys

from common import busy_machine, print_table, timed
from problems import dense, scrub_jay
from searches import pursuit, rock_sample, still_tag

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

LIMITS = (0.1, 1, 10)
PROBLEMS = {
    "still Tag": still_tag,
    "pursuit": pursuit,
    "RockSample 11 by 11": rock_sample,
    "scrub-jay, discount 0.999": lambda: scrub_jay(horizon=math.inf, discount=0.999),
    "patient, horizon 200": lambda: patient_problem(200),
    "Dense 20": lambda: dense(20),
}


def row(name: str) -> tuple[object, ...]:
    problem, mean = PROBLEMS[name](), rg.Expectation()
    markov = rg.RMCP().plan(problem, mean, 0)
    acting_on_belief = rg.Lookahead(2).plan(problem, mean, 0)
    runs = [timed(rg.Anytime(limit).plan, problem, mean, 0) for limit in LIMITS]
    with busy_machine():
        runs.append(timed(rg.Anytime(LIMITS[-1]).plan, problem, mean, 0))
    limits = (*LIMITS, LIMITS[-1])
    return (
        name,
        f"{markov.value:.2f}",
        f"{acting_on_belief.value:.2f} ± {acting_on_belief.margin():.2f}",
        *(cell(plan, seconds, limit) for (plan, seconds), limit in zip(runs, limits, strict=True)),
    )


def cell(plan: rg.Plan, seconds: float, limit: float) -> str:
    """The plan's value, and the time that it took if that was well over the limit."""
    if seconds > 1.2 * limit + 0.1:
        return f"{plan.value:.2f} ({seconds:.1f} s)"
    return f"{plan.value:.2f}"


if __name__ == "__main__":
    # A first plan loads the kernels, which no limit counts but `timed` would.
    for horizon in (20, math.inf):
        rg.Anytime(0.2).plan(scrub_jay(horizon=horizon, discount=0.9), rg.Expectation())
    header = ("problem", "Markov", "Lookahead(2)", *(f"{limit} s" for limit in LIMITS), "10 s, busy")
    print_table(header, map(row, sys.argv[1:] or PROBLEMS))
