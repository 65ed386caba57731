"""Burning scrub for the Florida scrub-jay: does an intensive burn do more than a routine one?

The numbers are from Williams and Johnson (2018), PLOS ONE 13: e0199326.
"""

import math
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


if __name__ == "__main__":
    problem = scrub_jay(horizon=math.inf, discount=0.99)
    print(rg.describe(rg.Auto().plan(problem, rg.Expectation(), seed=0)))
    print(rg.policy_map(problem, points=21, seed=0))
