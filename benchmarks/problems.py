"""The reference problems that several benchmarks share."""

import math
import runpy

import numpy as np
from common import DATA, ROOT

import ramcp_gym as rg

scrub_jay = runpy.run_path(str(ROOT / "envs" / "scrub_jay.py"))["scrub_jay"]

POMDPX = {
    "finch, 4 experts": "gouldian4_alt",
    "finch, 2 experts": "gouldian2Exp",
    "biocontrol": "biocontrol_agents_100_4_4",
}


def dense(n_models: int, size: int | None = None) -> rg.Problem:
    """Dense 20 or Dense 100; with `size`, the shape of that one and another number of models."""
    states, actions, horizon, strength = {20: (10, 4, 20, 5), 100: (30, 5, 30, 10)}[size or n_models]
    rng = np.random.default_rng(0)
    base = rng.dirichlet([0.3] * states, (states, actions))
    rows = [rng.dirichlet(strength * row + 0.02) for _ in range(n_models) for row in base.reshape(-1, states)]
    rewards = 0.3 * rng.random((states, actions)) + rng.random((states, 1))
    return rg.Problem(np.reshape(rows, (n_models, states, actions, states)), rewards, horizon=horizon)


def published(name: str, horizon: float = math.inf) -> rg.Problem:
    return rg.load_problem(DATA / "pomdpx" / f"{POMDPX[name]}.pomdpx", horizon=horizon)


def pests() -> rg.Problem:
    treated = [[0.9, 0.1, 0], [0.8, 0.2, 0], [0.6, 0.4, 0]]
    untreated = [[[0.9, 0.1, 0], [0.6, 0.3, 0.1], [0, 0.5, 0.5]], [[0.5, 0.4, 0.1], [0, 0.5, 0.5], [0, 0, 1]]]
    transitions = [np.stack((own, treated), axis=1) for own in untreated]
    return rg.Problem(transitions, -np.add.outer([0, 10, 20], [0, 10]), horizon=math.inf, discount=0.95)


def mallard() -> rg.Simulator:
    """Hunting rules for mallards, with the constants of the US Fish and Wildlife Service (2012).

    The state is the ducks and the ponds, in millions. The models differ in whether hunting adds to other
    deaths, and in how strongly crowding lowers breeding. The harvest rates are fixed, unlike the Service's.
    """
    return rg.Simulator(
        _mallard_year,
        n_actions=len(_HARVEST_RATES),
        start=np.array([8, 3.5]),
        models={
            "compensatory, strong": (0, 1),
            "compensatory, weak": (0, 0),
            "additive, strong": (1, 1),
            "additive, weak": (1, 0),
        },
        horizon=math.inf,
        discount=0.98,
        vectorized=True,
        allowed=_mallard_seasons,
    )


_HARVEST_RATES = np.array([0.0088, 0.0552, 0.1011, 0.1169])  # closed, restrictive, moderate, liberal


def _mallard_year(
    model: np.ndarray, state: np.ndarray, action: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    is_additive, is_strong = np.asarray(model, bool).T
    ducks, ponds = state.T
    harvest_rate = _HARVEST_RATES[action]

    # By column: adult males, adult females, young males, young females.
    kill_rate = np.outer(harvest_rate, [1, 0.7191, 1.5407, 1.1175]) / 0.8  # A fifth are never retrieved.
    if_additive = (1 - kill_rate) * [0.7896, 0.6886, 0.7896, 0.6886]
    if_compensatory = np.minimum(1 - kill_rate, [0.6467, 0.5965, 0.6467, 0.5965])
    survival = np.where(is_additive[:, None], if_additive, if_compensatory)

    breeding = np.where(
        is_strong, 1.139 + 0.1376 * ponds - 0.1131 * ducks, 0.7166 + 0.1083 * ponds - 0.0373 * ducks
    )
    young_per_female = 0.8647 * breeding.clip(0)
    males = 0.9407 * 0.5246 * ducks
    females = 0.9407 * 0.4754 * ducks
    young_females = females * young_per_female
    flock = np.column_stack((males, females, 0.897 * young_females, young_females))
    expected = (flock * survival).sum(axis=1)
    harvest = harvest_rate * (males / 0.897 + 0.7191 * females + 2.6582 * young_females)

    next_ducks = expected * rng.lognormal(0, math.sqrt(0.028), len(state))
    next_ponds = rng.normal(2.2127 + 0.342 * ponds, math.sqrt(1.2567)).clip(0)
    share_of_goal = np.minimum(expected / 8.5, 1)
    return np.column_stack((next_ducks, next_ponds)), harvest * share_of_goal, np.zeros(len(state), bool)


def _mallard_seasons(state: np.ndarray) -> np.ndarray:
    """The season may close only when ducks are few."""
    allowed = np.ones((len(state), len(_HARVEST_RATES)), bool)
    allowed[:, 0] = state[:, 0] < 4.75
    return allowed


def chain_counts() -> np.ndarray:
    counts = np.zeros((5, 3, 5))
    for state in range(5):
        counts[state, :, [0, min(state + 1, 4)]] = 1
    return counts


CHAIN_REWARDS = np.broadcast_to([2.0, 0, 0, 0, 10], (5, 3, 5))


def chain(n_models: int = 50) -> rg.Problem:
    return rg.from_dirichlet(
        chain_counts(), CHAIN_REWARDS, horizon=100, discount=0.95, n_models=n_models, seed=0
    )


def two_arms(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state is the last payout."""
    row = [[1 - chances[0], chances[0]], [1 - chances[1], chances[1]]]
    return np.array([row, row]), _PAYOUTS


_PAYOUTS = np.tile([0.0, 1.0], (2, 2, 1))
