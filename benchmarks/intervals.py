"""How often a report's 90% intervals cover the truth."""

import numpy as np
from common import print_table
from numpy.typing import NDArray

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem
from ramcp_gym.problem import Names

EPISODES, REPORTS, CONFIDENCE, POOL = (10, 30, 100, 300), 2000, 0.9, 10_000
Returns = NDArray[np.float64]  # [model, episode]


def patient_returns(alpha: float) -> Returns:
    plan = rg.Exact().plan(patient_problem(), rg.CVaR(alpha))
    return rg.evaluate(rg.RAMCPAgent.from_plan(plan), plan.problem, episodes=POOL, seed=0, n_jobs=-1).returns


def coverage(pool: Returns, episodes: int) -> str:
    """Reports are resampled from `pool`, so its means are the truth."""
    rng, truth = np.random.default_rng(0), pool.mean(axis=1)
    names, prior = Names(range(len(pool)), "model"), np.full(len(pool), 1 / len(pool))
    hits = np.zeros(len(pool))
    for _ in range(REPORTS):
        returns = pool[:, rng.integers(POOL, size=episodes)]
        low, high = rg.Report(returns, names, prior, CONFIDENCE, 0).intervals.T
        hits += (low <= truth) & (truth <= high)
    return f"{hits.mean() / REPORTS:.0%}" + f" ({hits.min() / REPORTS:.0%})" * (len(pool) > 1)


if __name__ == "__main__":
    draws = np.random.default_rng(1)
    pools = {
        "patient, risk-neutral plan": patient_returns(1),
        "patient, CVaR 0.2 plan": patient_returns(0.2),
        "normal": draws.normal(size=(1, POOL)),
        "exponential": draws.exponential(size=(1, POOL)),
        "log-normal": draws.lognormal(size=(1, POOL)),
    }
    rows = ((name, *(coverage(pool, episodes) for episodes in EPISODES)) for name, pool in pools.items())
    print_table(("returns", *(f"{episodes} episodes" for episodes in EPISODES)), rows)
