"""Compare RAMCP with pomdp-py's POUCT on the paper's patient problem.

Run `python benchmarks/against_pouct.py`. The first table gives the transitions that each samples in a
second. The second gives the quality of the first action, when each has the same time.

For POUCT the problem is written as a POMDP whose state is the model and the health, and whose observation is
the health.
"""

import bisect
import random
import statistics
from collections import Counter, defaultdict

import numpy as np
import pomdp_py
from common import Row, print_table, timed

import ramcp_gym as rg
from ramcp_gym.envs import patient_problem

ITERATIONS = 12_500  # of RAMCP, when its speed is measured
REPEATS = 7  # runs of each planner for its speed
SEEDS = 20  # runs of each planner for its first action
VARIANTS = ("I", "F")

PROBLEM = patient_problem()
START_HEALTH = 3
TRANSITIONS, REWARDS = PROBLEM.to_arrays()  # [model, health, action, next health]

# POUCT reads one number at a time, which is quicker from lists than from arrays.
CUMULATIVE_LISTS = TRANSITIONS.cumsum(axis=-1).tolist()
REWARD_LISTS = REWARDS.tolist()


class Interned:
    """A value that is made only once, so that identity serves for equality and hashing."""

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other


class State(Interned, pomdp_py.State):
    """The patient's model, which is hidden, and health."""

    def __init__(self, model: int, health: int) -> None:
        self.model = model
        self.health = health


class Action(Interned, pomdp_py.Action):
    """A treatment."""

    def __init__(self, index: int) -> None:
        self.index = index


class Observation(Interned, pomdp_py.Observation):
    """A level of health."""

    def __init__(self, health: int) -> None:
        self.health = health


STATES = [[State(model, health) for health in range(PROBLEM.n_states)] for model in range(PROBLEM.n_models)]
ACTIONS = [Action(action) for action in range(PROBLEM.n_actions)]
OBSERVATIONS = [Observation(health) for health in range(PROBLEM.n_states)]


class Transitions(pomdp_py.TransitionModel):
    """The patient's transitions, with a count of those that were sampled."""

    count = 0

    def sample(self, state: State, action: Action) -> State:
        """Draw the next state. POUCT cannot stop at death, so the steps after it are counted too."""
        self.count += 1
        if state.health == 0:
            return state
        cumulative = CUMULATIVE_LISTS[state.model][state.health][action.index]
        next_health = bisect.bisect(cumulative, random.random() * cumulative[-1])
        return STATES[state.model][next_health]


class Observations(pomdp_py.ObservationModel):
    """An observation model without noise."""

    def sample(self, next_state: State, action: Action) -> Observation:
        """Return the new health."""
        return OBSERVATIONS[next_state.health]


class Rewards(pomdp_py.RewardModel):
    """The patient's rewards."""

    def sample(self, state: State, action: Action, next_state: State) -> float:
        """Return the reward of a transition."""
        return REWARD_LISTS[state.model][state.health][action.index][next_state.health]


class RandomActions(pomdp_py.RolloutPolicy):
    """Uniformly random rollouts."""

    def rollout(self, state: State, history: object = None) -> Action:
        """Draw an action."""
        return random.choice(ACTIONS)

    def get_all_actions(self, state: object = None, history: object = None) -> list[Action]:
        """Return every action, since all are allowed everywhere."""
        return ACTIONS


def pouct(seconds: float, seed: int) -> tuple[int, float]:
    """Run POUCT from the start, and return its first action and its transitions a second."""
    random.seed(seed)
    prior = {STATES[model][START_HEALTH]: float(weight) for model, weight in enumerate(PROBLEM.prior)}
    transitions = Transitions()
    actions = RandomActions()
    agent = pomdp_py.Agent(pomdp_py.Histogram(prior), actions, transitions, Observations(), Rewards())
    planner = pomdp_py.POUCT(
        max_depth=PROBLEM.horizon,
        planning_time=seconds,
        discount_factor=1.0,
        exploration_const=2.0,  # not tuned
        rollout_policy=actions,
    )
    action, elapsed = timed(planner.plan, agent)
    return action.index, transitions.count / elapsed


def first_action_losses() -> np.ndarray:
    """Return what each first action costs against the optimum, `[action]`, with optimal play after it."""
    values = np.zeros(PROBLEM.n_actions)
    for action, next_health in np.ndindex(PROBLEM.n_actions, PROBLEM.n_states):
        joint = PROBLEM.prior * TRANSITIONS[:, START_HEALTH, action, next_health]  # [model]
        if joint.any():
            rest = PROBLEM.replace(horizon=PROBLEM.horizon - 1, prior=joint / joint.sum(), start=next_health)
            later = rg.Exact().plan(rest, rg.Expectation()).value
            values[action] += joint @ (REWARDS[:, START_HEALTH, action, next_health] + later)
    return values.max() - values


def compare_speed() -> None:
    """Print the median speed of POUCT, and of each variant of RAMCP at three levels of CVaR."""
    pouct_rates = []
    measurements = defaultdict(list)
    for seed in range(REPEATS):
        for alpha in (1, 0.6, 0.2):
            for variant in VARIANTS:
                # The two take turns, so that a slow spell of the machine hits both.
                _, pouct_rate = pouct(0.3, seed)
                plan, seconds = timed(rg.RAMCP(variant, ITERATIONS).plan, PROBLEM, rg.CVaR(alpha), seed)
                rate = plan.trace["transitions"][-1] / seconds
                pouct_rates.append(pouct_rate)
                measurements[variant, alpha].append((seconds, rate))

    pouct_rate = statistics.median(pouct_rates)
    rows: list[Row] = [("POUCT", 1, "", f"{pouct_rate:,.0f}", 1)]
    for (variant, alpha), samples in measurements.items():
        seconds, rate = np.median(samples, axis=0)
        rows.append((f"RAMCP-{variant}", alpha, f"{seconds:.2f}", f"{rate:,.0f}", f"{rate / pouct_rate:.0f}"))
    print_table(("planner", "CVaR", "seconds", "transitions a second", "times POUCT"), rows)


def first_action_probabilities(seconds: float) -> dict[str, np.ndarray]:
    """Return for each planner the probability of each first action, `[action]`, averaged over the seeds."""
    counts = Counter(pouct(seconds, seed)[0] for seed in range(SEEDS))
    by_planner = {"POUCT": np.array([counts[action] for action in range(PROBLEM.n_actions)]) / SEEDS}
    for variant in VARIANTS:
        planner = rg.RAMCP(variant, time_limit=seconds, depth=PROBLEM.horizon)
        plans = [planner.plan(PROBLEM, rg.Expectation(), seed) for seed in range(SEEDS)]
        by_seed = [plan.action_probabilities([START_HEALTH]) for plan in plans]
        by_planner[f"RAMCP-{variant}"] = np.mean(by_seed, axis=0)
    return by_planner


def compare_quality() -> None:
    """Print how good each planner's first action is, at two time limits."""
    losses = first_action_losses()
    best_action = losses.argmin()
    rows = []
    for seconds in (0.02, 0.3):
        for name, probabilities in first_action_probabilities(seconds).items():
            rows.append((name, seconds, f"{probabilities[best_action]:.1%}", f"{probabilities @ losses:.5f}"))
    print_table(("planner", "seconds", "picks the best first action", "expected loss"), rows)


if __name__ == "__main__":
    rg.RAMCP(time_limit=0.01).plan(PROBLEM, rg.Expectation())  # Load the kernels before anything is timed.
    compare_speed()
    compare_quality()
