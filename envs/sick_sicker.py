"""Sick-Sicker: is either of two treatments worth its cost, or are both?

The figures are from the DARTH group's introductory tutorial on cohort models: Alarid-Escudero, Krijkamp,
Enns, Yang, Hunink, Pechlivanoglou and Jalal (2022), Medical Decision Making, doi:10.1177/0272989X221103163.
Treatment A improves life with the disease, and treatment B slows it. A strategy is kept for life.

Given a folder, the script saves its plots there.
"""

import math
import sys
from pathlib import Path

import numpy as np

import ramcp_gym as rg

STATES = ["healthy", "sick", "sicker", "dead"]
TREATMENTS = {"none": (0, 0), "A": (1, 0), "B": (0, 1), "both": (1, 1)}  # whether each gives A, and B

# Each parameter has its base value, and the method and arguments of a NumPy generator that draw it.
PARAMETERS = {
    "death_rate": (0.002, "gamma", 20, 1e-4),
    "sickening_rate": (0.15, "gamma", 30, 1 / 200),
    "recovery_rate": (0.5, "gamma", 60, 1 / 120),
    "worsening_rate": (0.105, "gamma", 84, 1 / 800),
    "death_ratio_sick": (3, "lognormal", math.log(3), 0.01),
    "death_ratio_sicker": (10, "lognormal", math.log(10), 0.02),
    "worsening_ratio_b": (0.6, "lognormal", math.log(0.6), 0.02),
    "cost_healthy": (2000, "gamma", 100, 20),
    "cost_sick": (4000, "gamma", 177.8, 22.5),
    "cost_sicker": (15000, "gamma", 225, 66.7),
    "cost_a": (12000, "gamma", 73.5, 163.3),
    "cost_b": (13000, "gamma", 86.2, 150.8),
    "utility_healthy": (1, "beta", 200, 3),
    "utility_sick": (0.75, "beta", 130, 45),
    "utility_sicker": (0.5, "beta", 230, 230),
    "utility_sick_a": (0.95, "beta", 300, 15),
}
BASE_VALUES = {name: base for name, (base, *_) in PARAMETERS.items()}

# The source's within-cycle correction: how much each of the years 0 to 75 counts.
YEAR_WEIGHTS = np.array([1 / 3, *np.resize([2 / 3, 4 / 3], 74), 1 / 3])


def draw_parameters(rng: np.random.Generator) -> dict[str, float]:
    """Draw one value of each parameter."""
    return {name: getattr(rng, method)(*arguments) for name, (_, method, *arguments) in PARAMETERS.items()}


def one_year(parameters: dict[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the transitions `[state, treatment, next state]`, and costs and QALYs `[state, treatment]`."""
    transitions = np.zeros((4, 4, 4))
    costs = np.zeros((4, 4))
    qalys = np.zeros((4, 4))

    def yearly(rate: str, ratio: float = 1) -> float:
        return 1 - math.exp(-parameters[rate] * ratio)

    death_ratios = (1, parameters["death_ratio_sick"], parameters["death_ratio_sicker"])
    dies = np.array([yearly("death_rate", ratio) for ratio in death_ratios])
    sickens = yearly("sickening_rate")
    recovers = yearly("recovery_rate")
    for treatment, (has_a, has_b) in enumerate(TREATMENTS.values()):
        worsens = yearly("worsening_rate", parameters["worsening_ratio_b"] if has_b else 1)
        if_alive = [[1 - sickens, sickens, 0], [recovers, 1 - recovers - worsens, worsens], [0, 0, 1]]
        transitions[:3, treatment, :3] = (1 - dies)[:, None] * if_alive
        transitions[:, treatment, 3] = [*dies, 1]

        costs[:3, treatment] = [parameters[name] for name in ("cost_healthy", "cost_sick", "cost_sicker")]
        costs[1:3, treatment] += has_a * parameters["cost_a"] + has_b * parameters["cost_b"]
        when_sick = parameters["utility_sick_a" if has_a else "utility_sick"]
        qalys[:3, treatment] = [parameters["utility_healthy"], when_sick, parameters["utility_sicker"]]
    return transitions, costs, qalys


def lifetime(parameters: dict[str, float]) -> tuple:
    """Return one model by step: its transitions, which never change, its rewards, and its outcomes."""
    transitions, costs, qalys = one_year(parameters)
    weights = YEAR_WEIGHTS[:, None, None]
    return transitions[None], weights * qalys, {"cost": weights * costs, "qalys": weights * qalys}


def sick_sicker(draws: int | None = None, seed: int = 0) -> rg.Problem:
    """Return the problem with so many drawn models or, by default, with the base values alone."""
    rng = np.random.default_rng(seed)
    thetas = [BASE_VALUES] if draws is None else [draw_parameters(rng) for _ in range(draws)]
    return rg.from_function(
        lifetime,
        thetas,
        by_step=True,
        horizon=len(YEAR_WEIGHTS),
        discount=1 / 1.03,
        terminal=["dead"],
        state_names=STATES,
        action_names=TREATMENTS,
    )


if __name__ == "__main__":
    for_life = {name: name for name in TREATMENTS}  # Each strategy is one action, always taken.
    at_base_values = rg.compare(sick_sicker(), for_life)
    print("At the base values", end="\n\n")
    print(at_base_values.cost_effectiveness("cost", "qalys", 100_000), end="\n\n")

    over_draws = rg.compare(sick_sicker(draws=1000), for_life)
    print("Over 1,000 draws", end="\n\n")
    print(over_draws.cost_effectiveness("cost", "qalys", [75_000, 120_000, 150_000]))
    if sys.argv[1:]:
        analysis = over_draws.cost_effectiveness("cost", "qalys", np.linspace(0, 200_000, 81))
        analysis.plot().figure.savefig(Path(sys.argv[1]) / "sick_sicker.png")
