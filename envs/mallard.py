"""Hunting rules for mallards: does hunting add to other deaths, and how much does crowding lower breeding?

The constants are those of the US Fish and Wildlife Service (2012), as MDPSolve's example gives them. This
variant fixes the harvest rates, and is not the Service's official model.

Given a folder, the script saves its plots there.
"""

import math
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import ramcp_gym as rg

# The share of adult males that each kind of season takes.
HARVEST_RATES = {"closed": 0.0088, "restrictive": 0.0552, "moderate": 0.1011, "liberal": 0.1169}

# A model says whether hunting adds to other deaths, and whether crowding lowers breeding strongly.
MODELS = {
    "compensatory, strong": (0, 1),
    "compensatory, weak": (0, 0),
    "additive, strong": (1, 1),
    "additive, weak": (1, 0),
}
MOST_FRAGILE = "additive, weak"

GRID = [np.linspace(0, 18, 37), np.linspace(0, 8, 17)]  # the edges of its cells, in ducks and in ponds


def year(model: np.ndarray, state: np.ndarray, action: np.ndarray, rng: np.random.Generator) -> tuple:
    """Simulate a year for a batch, where `model` and `state` are `[batch, 2]` and `action` is `[batch]`."""
    is_additive, is_strong = np.asarray(model, bool).T
    ducks, ponds = state.T
    harvest_rate = np.array(list(HARVEST_RATES.values()))[action]

    # Survival, by column: adult males, adult females, young males, young females.
    kill_rate = np.outer(harvest_rate, [1, 0.7191, 1.5407, 1.1175]) / 0.8  # A fifth are never retrieved.
    if_additive = (1 - kill_rate) * [0.7896, 0.6886, 0.7896, 0.6886]
    if_compensatory = np.minimum(1 - kill_rate, [0.6467, 0.5965, 0.6467, 0.5965])
    survival = np.where(is_additive[:, None], if_additive, if_compensatory)

    # Breeding rises with the ponds and falls with crowding.
    if_strong = 1.139 + 0.1376 * ponds - 0.1131 * ducks
    if_weak = 0.7166 + 0.1083 * ponds - 0.0373 * ducks
    breeding = np.where(is_strong, if_strong, if_weak)
    young_per_female = 0.8647 * breeding.clip(0)
    males = 0.9407 * 0.5246 * ducks
    females = 0.9407 * 0.4754 * ducks
    young_females = females * young_per_female
    flock = np.column_stack((males, females, 0.897 * young_females, young_females))
    expected = (flock * survival).sum(axis=1)
    harvest = harvest_rate * (males / 0.897 + 0.7191 * females + 2.6582 * young_females)

    # The harvest counts for less when the expected population is below the goal of 8.5 million.
    share_of_goal = np.minimum(expected / 8.5, 1)
    next_ducks = expected * rng.lognormal(0, math.sqrt(0.028), len(state))
    next_ponds = rng.normal(2.2127 + 0.342 * ponds, math.sqrt(1.2567)).clip(0)
    has_ended = np.zeros(len(state), bool)
    return np.column_stack((next_ducks, next_ponds)), harvest * share_of_goal, has_ended, {"harvest": harvest}


def allowed_seasons(state: np.ndarray) -> np.ndarray:
    """Return the allowed seasons, `[batch, action]`. The season may close only when ducks are few."""
    allowed = np.ones((len(state), len(HARVEST_RATES)), bool)
    allowed[:, 0] = state[:, 0] < 4.75
    return allowed


def mallard() -> rg.Simulator:
    """Return the simulator. Its state is the ducks and the ponds, in millions."""
    return rg.Simulator(
        year,
        action_names=HARVEST_RATES,
        state_names=["ducks", "ponds"],
        start=np.array([8, 3.5]),
        models=MODELS,
        horizon=math.inf,
        discount=0.98,
        vectorized=True,
        allowed=allowed_seasons,
    )


def draw(grid: rg.Problem, plan: rg.Plan, folder: Path) -> None:
    """Save the table of regulations at two beliefs, and the forecast."""
    beliefs = {"At the prior": grid.prior, f"If {MOST_FRAGILE}": {MOST_FRAGILE: 1}}
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, (title, belief) in zip(panels, beliefs.items(), strict=True):
        rg.policy_map(grid, belief=belief, time_limit=3, seed=0).plot(ax).set_title(title, loc="left")
    figure.savefig(folder / "mallard_actions.png")

    forecast = rg.forecast(grid, plan, steps=50, seed=0)
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for ax, quantity in zip(panels, ("ducks", "belief"), strict=True):
        forecast.plot(ax, quantity)
    figure.savefig(folder / "mallard_forecast.png")


if __name__ == "__main__":
    simulator = mallard()
    grid = simulator.discretize(GRID, seed=0)
    plan = rg.Lookahead(iterations=2000).plan(grid, rg.Expectation(), seed=0)
    strategies = {"always restrictive": "restrictive", "always liberal": "liberal", "the plan": plan}
    print(rg.compare(simulator, strategies, seed=0))
    if sys.argv[1:]:
        draw(grid, plan, Path(sys.argv[1]))
