"""RAMCP beside pomdp-py's POUCT on the patient problem: speed, and the first action at equal time."""

import bisect
import random
import statistics
from collections import Counter
from typing import Any

import numpy as np
import pomdp_py
from common import print_table, timed

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

ITERATIONS, REPEATS, SEEDS = 12_500, 7, 20
PROBLEM = patient_problem()
TRANSITIONS, REWARDS = PROBLEM.to_arrays()


class Item:
    """Each is made once, so identity will do for equality."""

    def __init__(self, *key: int) -> None:
        self.key = key

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


class State(Item, pomdp_py.State): ...


class Action(Item, pomdp_py.Action): ...


class Observation(Item, pomdp_py.Observation): ...


STATES = [[State(model, health) for health in range(PROBLEM.n_states)] for model in range(PROBLEM.n_models)]
ACTIONS = [Action(action) for action in range(PROBLEM.n_actions)]
OBSERVATIONS = [Observation(health) for health in range(PROBLEM.n_states)]
CUMULATIVE, PAYOFF = TRANSITIONS.cumsum(axis=-1).tolist(), REWARDS.tolist()


class Transitions(pomdp_py.TransitionModel):
    count = 0

    def sample(self, state: State, action: Action) -> State:
        self.count += 1  # also after death, which POUCT cannot stop at
        model, health = state.key
        row = CUMULATIVE[model][health][action.key[0]]
        return STATES[model][bisect.bisect(row, random.random() * row[-1])] if health else state


class Observations(pomdp_py.ObservationModel):
    def sample(self, next_state: State, action: Action) -> Observation:
        return OBSERVATIONS[next_state.key[1]]


class Rewards(pomdp_py.RewardModel):
    def sample(self, state: State, action: Action, next_state: State) -> float:
        return PAYOFF[state.key[0]][state.key[1]][action.key[0]][next_state.key[1]]


class RandomActions(pomdp_py.RolloutPolicy):
    def rollout(self, state: State, history: Any = None) -> Action:
        return random.choice(ACTIONS)

    def get_all_actions(self, state: Any = None, history: Any = None) -> list[Action]:
        return ACTIONS


def pouct(seconds: float, seed: int) -> tuple[int, float]:
    """Its first action, and its transitions a second."""
    random.seed(seed)
    belief = pomdp_py.Histogram({STATES[model][3]: float(p) for model, p in enumerate(PROBLEM.prior)})
    transitions, actions = Transitions(), RandomActions()
    agent = pomdp_py.Agent(belief, actions, transitions, Observations(), Rewards())
    planner = pomdp_py.POUCT(
        max_depth=PROBLEM.horizon, planning_time=seconds, discount_factor=1.0, exploration_const=2.0,
        rollout_policy=actions,
    )  # fmt: skip
    action, elapsed = timed(planner.plan, agent)
    return action.key[0], transitions.count / elapsed


def first_action_losses() -> np.ndarray:
    """What each first action costs against the optimum, if play is optimal from then on."""
    values = np.zeros(PROBLEM.n_actions)
    for action, state in np.ndindex(PROBLEM.n_actions, PROBLEM.n_states):
        joint = PROBLEM.prior * TRANSITIONS[:, 3, action, state]
        if joint.any():
            rest = PROBLEM.replace(horizon=PROBLEM.horizon - 1, prior=joint / joint.sum(), start=state)
            later = rg.Exact().plan(rest, rg.Expectation()).value
            values[action] += joint @ (REWARDS[:, 3, action, state] + later)
    return values.max() - values


def speed() -> None:
    searches = [(variant, alpha) for alpha in (1, 0.6, 0.2) for variant in "IF"]
    measured: dict[tuple[str, float], list[tuple[float, float, float]]] = {search: [] for search in searches}
    rates = []
    for seed in range(REPEATS):  # interleaved, so that a slow spell of the machine hits both
        for variant, alpha in searches:
            rates.append(pouct(0.3, seed)[1])
            plan, seconds = timed(rg.RAMCP(variant, ITERATIONS).plan, PROBLEM, rg.CVaR(alpha), seed)
            rate = plan.trace["transitions"][-1] / seconds
            measured[variant, alpha].append((seconds, rate, rate / rates[-1]))
    rows: list[tuple[object, ...]] = [("POUCT", 1, "", f"{statistics.median(rates):,.0f}", 1)]
    for (variant, alpha), samples in measured.items():
        seconds, rate, ratio = np.median(samples, axis=0)
        rows.append((f"RAMCP-{variant}", alpha, f"{seconds:.2f}", f"{rate:,.0f}", f"{ratio:.0f}"))
    print_table(("planner", "CVaR", "seconds", "transitions a second", "times POUCT"), rows)


def quality() -> None:
    losses, rows = first_action_losses(), []
    for seconds in (0.02, 0.3):
        counts = Counter(pouct(seconds, seed)[0] for seed in range(SEEDS))
        choices = {"POUCT": np.array([counts[action] for action in range(PROBLEM.n_actions)]) / SEEDS}
        for variant in "IF":
            planner = rg.RAMCP(variant, time_limit=seconds, depth=PROBLEM.horizon)
            plans = [planner.plan(PROBLEM, rg.Expectation(), seed) for seed in range(SEEDS)]
            choices[f"RAMCP-{variant}"] = np.mean([plan.action_probabilities([3]) for plan in plans], axis=0)
        rows += [
            (name, seconds, f"{p[losses.argmin()]:.1%}", f"{p @ losses:.5f}") for name, p in choices.items()
        ]
    print_table(("planner", "seconds", "picks the best first action", "expected loss"), rows)


if __name__ == "__main__":
    rg.RAMCP(time_limit=0.01).plan(PROBLEM, rg.Expectation())
    speed()
    quality()
