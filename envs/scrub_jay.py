"""Burning scrub for the Florida scrub-jay: does an intensive burn do more than a routine one?

The numbers are from Williams and Johnson (2018), PLOS ONE 13: e0199326.

Given a folder, the script saves its plots there.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import ramcp_gym as rg

# Each table is [state, next state], in thousandths.
NO_BURN = [
    [276, 310, 146, 259, 9],
    [0, 484, 43, 473, 0],
    [0, 28, 448, 476, 48],
    [0, 11, 0, 822, 167],
    [0, 3, 2, 2, 993],
]
ROUTINE_BURN = [
    [346, 346, 192, 116, 0],
    [203, 322, 51, 407, 17],
    [156, 0, 558, 169, 117],
    [150, 10, 163, 461, 216],
    [45, 2, 12, 6, 935],
]
INTENSIVE_BURN = [
    [438, 156, 187, 219, 0],
    [438, 156, 187, 219, 0],
    [273, 0, 568, 91, 68],
    [272, 6, 296, 260, 166],
    [98, 5, 25, 10, 862],
]
PERFORMANCE = np.array([-0.31, -0.31, 0.49, 0.15, -0.24])  # of the jays, in each state of the scrub
COSTS = np.array([0, 0.1, 0.4])  # of each action, as a share of the size of the performance

ITERATIONS = 10_000  # A budget of work, unlike one of time, gives the same plan on every run.


def scrub_jay(**settings: Any) -> rg.Problem:
    """Return the problem, with `settings` such as `horizon` and `discount` passed on to `Problem`."""
    no_better = [NO_BURN, ROUTINE_BURN, ROUTINE_BURN]
    better = [NO_BURN, ROUTINE_BURN, INTENSIVE_BURN]
    transitions = np.array([no_better, better]).swapaxes(1, 2) / 1000
    after_costs = PERFORMANCE[:, None] - np.outer(abs(PERFORMANCE), COSTS)
    rewards = (after_costs - after_costs.min()) / np.ptp(after_costs)
    return rg.Problem(
        transitions,
        rewards,
        start="tall",
        model_names=["no better", "better"],
        state_names=["short open", "short closed", "optimal open", "optimal closed", "tall"],
        action_names=["nothing", "routine", "intensive"],
        **settings,
    )


def draw(problem: rg.Problem, plan: rg.Plan, folder: Path) -> None:
    """Save the policy map, and how fast the plan learns."""
    chart = rg.policy_map(problem, points=101, time_limit=3, seed=0)
    chart.plot().figure.savefig(folder / "scrub_jay_map.png")
    forecast = rg.forecast(problem, plan, steps=200, seed=0)
    forecast.plot(what="belief").figure.savefig(folder / "scrub_jay_belief.png")


if __name__ == "__main__":
    problem = scrub_jay(horizon=math.inf, discount=0.99)
    plan = rg.Anytime(iterations=ITERATIONS).plan(problem, rg.Expectation(), seed=0)
    strategies = {
        "never burn": "nothing",
        "first expert's rule": ["routine", "nothing", "nothing", "routine", "routine"],  # by state
        "second expert's rule": ["nothing", "nothing", "nothing", "intensive", "intensive"],
        "passive management": rg.PassiveAgent(problem),
        "the plan": plan,
    }
    print(rg.compare(problem, strategies, seed=0))
    if sys.argv[1:]:
        draw(problem, plan, Path(sys.argv[1]))
