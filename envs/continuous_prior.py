"""Models from a function and a continuous prior: how much to stock when the chance of a sale is unknown."""

import numpy as np

import ramcp_gym as rg

SHELF = 3


def shop(demand: float) -> tuple[np.ndarray, np.ndarray]:
    """`[stock, order, next stock]`: an order of 0 or 1 arrives, then a customer may buy."""
    transitions, rewards = np.zeros((2, SHELF + 1, 2, SHELF + 1))
    for stock, order in np.ndindex(SHELF + 1, 2):
        held = min(stock + order, SHELF)
        transitions[stock, order, held] += 1 - demand
        transitions[stock, order, max(held - 1, 0)] += demand
        rewards[stock, order] = 10 * (held - np.arange(SHELF + 1)) - 2 * order - 0.5 * held
    return transitions, rewards


def draw(n_models: int, seed: int) -> rg.Problem:
    return rg.from_function(shop, sampler=lambda rng: rng.beta(2, 3), n_models=n_models, seed=seed, horizon=8)


agent = rg.RAMCPAgent(draw(30, seed=0), rg.CVaR(0.3), rg.Exact(), replan="never", seed=0)
report = rg.evaluate(agent, draw(100, seed=1), episodes=20, seed=0)  # fresh draws: an honest test
low, high = report.interval()
print(f"mean {report.under():.2f} [{low:.2f}, {high:.2f}] on models that the agent never saw")
