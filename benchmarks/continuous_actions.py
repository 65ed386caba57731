"""Compare Auto with a simple rule, on invented step functions whose actions are continuous.

Run `python benchmarks/continuous_actions.py [TASK ...]`. Each rule is told the true model, which Auto must
learn. `tasks.py` gives the form of a step function.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from common import Row, claimed_value, print_table
from scipy.linalg import solve_discrete_are
from tasks import Array, Outcome, Rng

import ramcp_gym as rg

SECONDS = 10  # of planning
SEEDS = (0, 1)
EPISODES = 4  # on each model

# A chain of four tanks, each of which amplifies its level and passes some on. Pumps act on the odd ones.
TANKS = 1.05 * np.eye(4) + 0.2 * np.eye(4, k=-1)
PUMPS = np.eye(4)[:, ::2]


def tanks(gain: Array, level: Array, pumped: Array, rng: Rng) -> Outcome:
    """Hold an unstable linear system at 0, with pumps of unknown gain. The costs are quadratic."""
    noise = 0.02 * rng.standard_normal(level.shape)
    cost = (level**2).sum(axis=1) + 0.1 * (pumped**2).sum(axis=1)
    return level @ TANKS.T + gain[:, None] * pumped @ PUMPS.T + noise, -cost, False


def tanks_rule(gain: float, level: Array) -> Array:
    """Follow the linear-quadratic regulator of the true model."""
    pumps = gain * PUMPS
    cost_to_go = solve_discrete_are(TANKS, pumps, np.eye(4), 0.1 * np.eye(2))
    return -np.linalg.solve(
        0.1 * np.eye(2) + pumps.T @ cost_to_go @ pumps, pumps.T @ cost_to_go @ TANKS @ level
    )


def harvest(growth: Array, stock: Array, share: Array, rng: Rng) -> Outcome:
    """Catch any share of a stock up to 0.8. The rest grows logistically, with noise."""
    left = stock * (1 - share[:, 0])
    return (left + growth * left * (1 - left)) * rng.lognormal(0, 0.05, len(left)), stock - left, False


def harvest_rule(growth: float, stock: Array) -> Array:
    """Leave half the capacity, where the stock grows fastest."""
    return 1 - 0.5 / stock


def drone(wind: Array, state: Array, thrust: Array, rng: Rng) -> Outcome:
    """Fly to the origin in three dimensions, around a ball that lies in the way, in an unknown wind."""
    velocity = 0.9 * state[:, 3:] + 0.1 * (thrust + wind[:, None] * np.array([0, 1, 0]))
    position = state[:, :3] + 0.2 * velocity
    is_in_ball = np.linalg.norm(position - np.array([1.5, 0, 0]), axis=1) < 0.6
    return np.hstack((position, velocity)), -np.linalg.norm(position, axis=1) - 10 * is_in_ball, False


def drone_rule(wind: float, state: Array) -> Array:
    """Head for the origin and cancel the wind, but pass above the ball."""
    target = np.array([0, 0, 1.0 if state[0] > 1.2 else 0])
    return 3 * (target - state[:3]) - 3 * state[3:] - wind * np.array([0, 1, 0])


class Task(NamedTuple):
    """A step function, its other settings, and a rule for one who knows the model."""

    step: Callable[..., Outcome]
    actions: gym.spaces.Box
    start: Array | float
    horizon: int
    models: list[float]
    rule: Callable[[float, Array], Array]


TASKS = {
    "tanks": Task(tanks, gym.spaces.Box(-2, 2, (2,)), np.ones(4), 40, [-1, -0.5, 0.5, 1], tanks_rule),
    "harvest": Task(harvest, gym.spaces.Box(0, 0.8, (1,)), 0.3, 40, [0.2, 0.4, 0.6, 0.8], harvest_rule),
    "drone": Task(
        drone, gym.spaces.Box(-1, 1, (3,)), 3 * np.eye(6)[0], 50, [-0.6, -0.2, 0.2, 0.6], drone_rule
    ),
}


class InformedRule(NamedTuple):
    """An agent that reads the true model from its simulator, and follows a task's rule."""

    task: Task
    env: rg.Simulator

    def reset(self) -> None:
        """Do nothing, since a rule has no memory."""

    def act(self, obs: Array) -> Array:
        """Return the rule's action, cut to the box."""
        action = self.task.rule(self.task.models[self.env.theta], obs)
        return np.clip(action, self.task.actions.low, self.task.actions.high)


def task_row(name: str) -> Row:
    """Plan for one task with each seed, and score the plans and the rule on the same episodes."""
    task = TASKS[name]
    env = rg.Simulator(
        task.step,
        action_space=task.actions,
        start=task.start,
        horizon=task.horizon,
        models=task.models,
        vectorized=True,
    )
    plans = [rg.Auto(SECONDS).plan(env, rg.Expectation(), seed) for seed in SEEDS]
    earned = [rg.evaluate(plan, env, episodes=EPISODES, seed=0, n_jobs=2).under() for plan in plans]
    worst = plans[int(np.argmin(earned))]
    informed = rg.evaluate(InformedRule(task, env), env, episodes=EPISODES, seed=0).under()
    return name, f"{informed:.2f}", f"{min(earned):.2f}", claimed_value(worst, 2), worst.planner_name


if __name__ == "__main__":
    header = ("task", "the informed rule", "Auto's worst seed", "which claims", "by")
    print_table(header, map(task_row, sys.argv[1:] or TASKS))
