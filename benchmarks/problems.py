"""The reference problems that several benchmarks share. docs/benchmarks.md lists their sources in full."""

import math
import runpy
from typing import NamedTuple

import numpy as np
from common import DATA, ROOT

import ramcp_gym as rg

# Burning scrub for the Florida scrub-jay, with the figures of Williams and Johnson (PLOS ONE, 2018).
scrub_jay = runpy.run_path(str(ROOT / "envs" / "scrub_jay.py"))["scrub_jay"]

# Hunting mallards, with the constants of the US Fish and Wildlife Service (2012).
mallard = runpy.run_path(str(ROOT / "envs" / "mallard.py"))["mallard"]

# The files of Ferrer-Mestres, Dietterich, Buffet and Chadès, K-N-MOMDPs (AAAI 2021), in the public data.
POMDPX = {
    "finch, 4 experts": "gouldian4_alt",
    "finch, 2 experts": "gouldian2Exp",
    "biocontrol": "biocontrol_agents_100_4_4",
}


class DenseShape(NamedTuple):
    """The settings of a problem from `dense`."""

    n_states: int
    n_actions: int
    horizon: int
    concentration: float  # The higher it is, the more alike the models are.


_DENSE_SHAPES = {
    20: DenseShape(n_states=10, n_actions=4, horizon=20, concentration=5),
    100: DenseShape(n_states=30, n_actions=5, horizon=30, concentration=10),
}


# Both are [state, action, next], and depend only on the next state.
CHAIN_REWARDS = np.broadcast_to([2.0, 0, 0, 0, 10], (5, 3, 5))
_PAYOUTS = np.tile([0.0, 1.0], (2, 2, 1))


def dense(n_models: int, size: int | None = None) -> rg.Problem:
    """Return Dense 20 or Dense 100: random models around a shared one, in which any state can follow any.

    For another number of models, give `size` as 20 or 100 to say whose shape they should have.
    """
    n_states, n_actions, horizon, concentration = _DENSE_SHAPES[size or n_models]
    rng = np.random.default_rng(0)
    shared = rng.dirichlet([0.3] * n_states, (n_states, n_actions))
    transitions = np.zeros((n_models, n_states, n_actions, n_states))
    for model, state, action in np.ndindex(n_models, n_states, n_actions):
        transitions[model, state, action] = rng.dirichlet(concentration * shared[state, action] + 0.02)
    rewards = 0.3 * rng.random((n_states, n_actions)) + rng.random((n_states, 1))
    return rg.Problem(transitions, rewards, horizon=horizon)


def published(name: str, horizon: float = math.inf) -> rg.Problem:
    """Load one of the problems in `POMDPX`."""
    return rg.load_problem(DATA / "pomdpx" / f"{POMDPX[name]}.pomdpx", horizon=horizon)


def pests() -> rg.Problem:
    """Return two models of pest control, with the figures of Fackler's MDPSolve demo.

    The state is one of three levels of infestation. The models differ in what happens without treatment.
    """
    treated = [[0.9, 0.1, 0], [0.8, 0.2, 0], [0.6, 0.4, 0]]  # [state, next]
    untreated_by_model = [
        [[0.9, 0.1, 0], [0.6, 0.3, 0.1], [0, 0.5, 0.5]],
        [[0.5, 0.4, 0.1], [0, 0.5, 0.5], [0, 0, 1]],
    ]
    transitions = [np.stack((untreated, treated), axis=1) for untreated in untreated_by_model]
    damage = [0, 10, 20]  # [state]
    treatment_cost = [0, 10]  # [action]
    return rg.Problem(transitions, -np.add.outer(damage, treatment_cost), horizon=math.inf, discount=0.95)


def chain_counts() -> np.ndarray:
    """Return Chain's prior counts, `[state, action, next]`. An action leads up, or back to the start."""
    counts = np.zeros((5, 3, 5))
    for state in range(5):
        counts[state, :, 0] = 1
        counts[state, :, min(state + 1, 4)] = 1
    return counts


def chain(n_models: int = 50) -> rg.Problem:
    """Return the generalised chain of Castronovo et al.'s Bayesian RL benchmark, with a Dirichlet prior."""
    counts = chain_counts()
    return rg.from_dirichlet(counts, CHAIN_REWARDS, horizon=100, discount=0.95, n_models=n_models, seed=0)


def two_arms(win_probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the transitions and rewards, `[state, action, next]`, of two Bernoulli arms.

    The state is the last payout.
    """
    first, second = win_probabilities
    by_arm = [[1 - first, first], [1 - second, second]]
    return np.array([by_arm, by_arm]), _PAYOUTS
