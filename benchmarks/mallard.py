"""Measure Auto on the mallard: what it claims, and what it earns.

Run `python benchmarks/mallard.py`. `problems.py` gives the source. Returns are so noisy that a plain mean of
episodes could not show a difference of 0.2. So each episode is scored as the optimum of its model, less the
discounted regret of each action taken. That has the same mean, and far less noise. The regrets come from
value iteration on a fine grid, which shares no code with Auto.
"""

import numpy as np
from common import Row, claimed_value, interval, print_table
from problems import mallard
from scipy.ndimage import gaussian_filter, map_coordinates

import ramcp_gym as rg
from ramcp_gym.simulators.rule import EpisodeBatch

SECONDS = 15  # of planning
SEEDS = (0, 1, 2)
EPISODES = 400  # on each model
STEPS = 250  # The discount leaves less than 1% for the later ones.
SWEEPS = 400

# The grid's axes, and the standard deviation of a year's noise along each.
LOG_DUCKS = np.linspace(np.log(0.3), np.log(40), 300)
PONDS = np.linspace(-4, 12, 81)
NOISE = np.sqrt([0.028, 1.2567])


class NoNoise:
    """Stands in for a random generator, and gives the middle of each distribution."""

    def lognormal(self, mean: float, sigma: float, size: int | None = None) -> float:
        """Return the median."""
        return np.exp(mean)

    def normal(self, mean: np.ndarray, sigma: float) -> np.ndarray:
        """Return the mean."""
        return mean


class KnownModels:
    """Each model's optimal action values."""

    def __init__(self, simulator: rg.Simulator) -> None:
        self._problem = simulator.problem
        shape = (self._problem.n_models, len(LOG_DUCKS), len(PONDS))
        self._origin = np.array([LOG_DUCKS[0], PONDS[0]])
        self._spacing = np.array([LOG_DUCKS[1] - LOG_DUCKS[0], PONDS[1] - PONDS[0]])
        self._expected_values = np.zeros(shape)  # after the noise, by where a year leads without it

        models, ducks, ponds = np.indices(shape).reshape(3, -1)
        states = np.column_stack((np.exp(LOG_DUCKS[ducks]), np.maximum(PONDS[ponds], 0)))
        years = self._years(models, states)
        for _ in range(SWEEPS):
            values = self._values_of(*years).max(axis=0).reshape(shape)
            self._expected_values = gaussian_filter(values, (0, *NOISE / self._spacing), mode="nearest")

    def action_values(self, models: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return `[action, episode]`, the value of each action on the episode's own model."""
        return self._values_of(*self._years(models, states))

    def _years(self, models: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each action's rewards, and the grid's coordinates of where it leads without noise."""
        problem = self._problem
        rewards = []
        coordinates = []
        for action, is_allowed in enumerate(problem.system.legal(states, problem.n_actions).T):
            after, reward, _ = problem.step(models, states, np.full(len(models), action), NoNoise())
            place = (np.column_stack((np.log(after[:, 0]), after[:, 1])) - self._origin) / self._spacing
            rewards.append(np.where(is_allowed, reward, -np.inf))
            coordinates.append([models, *place.T])
        return np.array(rewards), np.swapaxes(coordinates, 0, 1)

    def _values_of(self, rewards: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        later = map_coordinates(self._expected_values, coordinates, order=1, mode="nearest")
        return rewards + self._problem.discount * later


def earned(plan: rg.Plan, known: KnownModels) -> np.ndarray:
    """Return `[episode]`, the mean over the models of each one's score."""
    problem = plan.problem
    [(rule, belief, _)] = plan.policy.members
    rng = np.random.default_rng(0)
    models = np.tile(np.arange(problem.n_models), EPISODES)
    states = problem.starts(len(models), rng)
    beliefs = np.tile(belief, (len(models), 1))
    scores = known.action_values(models, states).max(axis=0)
    for step in range(STEPS):
        actions = rule.choose(EpisodeBatch(problem, beliefs, states, np.inf, np.empty((len(models), 0)), rng))
        values = known.action_values(models, states)
        scores -= problem.discount**step * (values.max(axis=0) - values[actions, np.arange(len(models))])
        next_states = problem.step(models, states, actions, rng).state
        beliefs = rule.updated_beliefs(problem, beliefs, states, actions, next_states, rng)
        states = next_states
    return scores.reshape(EPISODES, -1) @ problem.prior


def rows() -> list[Row]:
    """Return a row for knowing the model, and one for each seed."""
    simulator = mallard()
    problem = simulator.problem
    known = KnownModels(simulator)
    optima = known.action_values(np.arange(problem.n_models), np.tile(problem.start, (problem.n_models, 1)))
    table: list[Row] = [("knowing the model", "", "", f"{optima.max(axis=0) @ problem.prior:.2f}")]
    for seed in SEEDS:
        plan = rg.Auto(SECONDS).plan(simulator, rg.Expectation(), seed)
        episodes = plan.trace["episodes"][0]
        table.append((f"Auto, seed {seed}", claimed_value(plan, 2), episodes, interval(earned(plan, known))))
    return table


if __name__ == "__main__":
    print_table(("mallard", "claimed", "from episodes", "earned"), rows())
