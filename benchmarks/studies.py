"""Two published studies: their policy maps, and the scrub-jay over 2,000 steps.

The scrub-jay has only two models, so value iteration on a grid of beliefs gives a reference.
"""

import math
import runpy
from collections.abc import Iterator

import numpy as np
from common import ROOT, busy_machine, print_table, timed
from problems import mallard, scrub_jay

import ramcp_gym as rg

values_on_a_grid = runpy.run_path(str(ROOT / "tests" / "truth.py"))["action_values_on_a_grid"]

GRID_POINTS = 2001
STEPS = 2000
TALL = 4  # the state that the scrub starts in

Row = tuple[object, ...]


def scrub_jay_maps() -> Iterator[Row]:
    problem = scrub_jay(horizon=math.inf, discount=0.99)
    reference = values_on_a_grid(problem, STEPS, GRID_POINTS)

    def row(name: str, points: int, **options: float) -> Row:
        chart, seconds = timed(rg.policy_map, problem, model=0, points=points, states=range(5), **options)
        by_action = reference[:, :, :: (GRID_POINTS - 1) // (points - 1)]
        taken = np.take_along_axis(by_action, chart.actions[:, None], axis=1)[:, 0]
        loss = by_action.max(axis=1) - taken
        return name, loss.size, f"{loss.max():.1g}", f"{chart.gaps.max():.1g}", f"{seconds:.1f}"

    yield row("scrub-jay", 21, seed=0)
    yield row("scrub-jay", 101, seed=0)
    yield row("scrub-jay, 1 s", 101, seed=0, time_limit=1)
    with busy_machine():
        busy = row("scrub-jay, busy", 101, seed=0)
    yield busy


def mallard_map() -> Row:
    grid = mallard().discretize([np.linspace(0, 18, 37), np.linspace(0, 8, 17)], seed=0)
    chart = rg.policy_map(grid, seed=0)
    plans = [planner.plan(grid, rg.Expectation(), 0) for planner in (rg.Auto(10), rg.Anytime(10))]
    gaps = [chart.gaps.mean(), chart.gaps.max(), *(plan.upper_bound - plan.value for plan in plans)]
    return "mallard", chart.gaps.size, *(f"{gap:.1f}" for gap in gaps)


def long_horizon(best: float) -> Iterator[Row]:
    problem = scrub_jay(horizon=STEPS)

    def row(name: str, planner: rg.Planner) -> Row:
        plan = planner.plan(problem, rg.Expectation(), 0)
        return name, f"{plan.value:.2f}", f"{1 - plan.value / best:.2%}", f"{plan.upper_bound:.2f}"

    yield row("`RMCP()`, which never learns", rg.RMCP())
    yield row("`Anytime()`", rg.Anytime())
    yield row("`Auto(deterministic=True)`", rg.Auto(deterministic=True))
    with busy_machine():
        busy = row("the same, busy", rg.Auto(deterministic=True))
    yield busy


def first_actions(reference: np.ndarray) -> Iterator[Row]:
    problem = scrub_jay(horizon=STEPS)
    found = rg.first_actions(problem, seed=0)
    for action in found.ranking:
        yield problem.action_names[action], f"{found.values[action]:.3f}", f"{reference[action]:.3f}"


if __name__ == "__main__":
    print_table(("map", "cells", "worst loss", "largest stated gap", "seconds"), scrub_jay_maps())
    print_table(("map", "cells", "mean gap", "largest gap", "Auto's gap", "Anytime's gap"), [mallard_map()])
    at_start = values_on_a_grid(scrub_jay(horizon=STEPS), STEPS, GRID_POINTS)[TALL, :, GRID_POINTS // 2]
    print_table(("planner", "value", "under the grid's", "upper bound"), long_horizon(at_start.max()))
    print_table(("first action, as ranked", "value", "the grid's"), first_actions(at_start))
