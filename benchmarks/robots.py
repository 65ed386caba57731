"""Measure Auto on Gymnasium's tasks with continuous actions, beside the same planner with one wrong model.

Run `python benchmarks/robots.py [TASK ...]`, after `pip install ".[mujoco]"`. With no names it runs the first
four tasks. The models differ in the strength of the motors, or in the pendulum's mass, and the truth is none
of them. Every plan is scored on the same episodes of the true environment.
"""

import sys
import time
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from common import Row, interval, peak_mb, print_table
from control import KnownPendulum
from numpy.typing import ArrayLike

import ramcp_gym as rg

SECONDS = 60  # of planning


class Task(NamedTuple):
    """A task's episodes, and the factors on its unknown constants."""

    steps: int
    episodes: int
    models: list[ArrayLike]
    truth: ArrayLike
    wrong_model: int  # the index of the one that the planner is also given alone
    seeds: tuple[int, ...] = (0, 1, 2)


FIRST_TASKS = {
    "InvertedDoublePendulum-v5": Task(100, 20, [0.4, 0.6, 0.85, 1.2, 1.7, 2.5], 1, wrong_model=0),
    "Reacher-v5": Task(50, 12, [[1, 1], [1, -1], [-1, 1], [-1, -1]], [-0.8, 1.2], wrong_model=0),
    "HalfCheetah-v5": Task(100, 8, list(1 - np.eye(6)), [0.2, 1, 1, 1, 1, 1], wrong_model=3),
    "Pendulum-v1": Task(200, 100, [0.5, 0.7, 0.9, 1.15, 1.5, 2], 1, wrong_model=0),
}
# In these, all the motors have one of four strengths, and may be wired backwards.
FURTHER_TASKS = {
    f"{name}-v5": Task(100, 4, [-1.2, -0.7, 0.7, 1.2], 1, wrong_model=0, seeds=(0,))
    for name in ("Hopper", "Walker2d", "Swimmer", "Ant")
}
TASKS = FIRST_TASKS | FURTHER_TASKS

HEADER = (
    "task",
    "each seed",
    "worst seed",
    "one wrong model",
    "doing nothing",
    "slowest decision, s",
    "peak MB",
    "the worst seed's rule",
)


def altered(name: str, factor: ArrayLike) -> gym.Env:
    """Return a task with its unknown constants multiplied by `factor`."""
    env = gym.make(name, max_episode_steps=TASKS[name].steps)
    if name == "Pendulum-v1":
        env.unwrapped.m *= factor
    else:
        env.unwrapped.model.actuator_gear[:, 0] *= factor
    return env


class DoingNothing(NamedTuple):
    """An agent whose action is always zero."""

    action: np.ndarray

    def reset(self) -> None:
        """Do nothing, since it has no memory."""

    def act(self, obs: np.ndarray) -> np.ndarray:
        """Return the action."""
        return self.action


class Result(NamedTuple):
    """What one plan did in the true environment."""

    returns: np.ndarray  # [episode]
    slowest_decision: float  # in seconds, over the first steps of one episode
    peak_mb: float  # of this process so far, which does not count its workers
    rule: str


def slowest_decision(plan: rg.Plan, env: gym.Env, steps: int = 40) -> float:
    """Return the seconds of an agent's slowest decision."""
    agent = rg.RAMCPAgent.from_plan(plan, seed=0)
    obs, _ = env.reset(seed=0)
    seconds = []
    for _ in range(steps):
        began = time.perf_counter()
        action = agent.act(obs)
        seconds.append(time.perf_counter() - began)
        obs, _, terminated, _, _ = env.step(action)
        if terminated:
            break
    return max(seconds)


def result_of(name: str, models: list[ArrayLike], seed: int) -> Result:
    """Plan on these models, and play the true environment."""
    task = TASKS[name]
    simulator = rg.from_gymnasium([altered(name, factor) for factor in models])
    plan = rg.Auto(SECONDS).plan(simulator, rg.Expectation(), seed)
    env = altered(name, task.truth)
    report = rg.evaluate(plan, env, episodes=task.episodes, seed=0, n_jobs=2)
    return Result(report.returns[0], slowest_decision(plan, env), peak_mb(), plan.planner_name)


def task_row(name: str) -> Row:
    """Measure one task."""
    task = TASKS[name]
    results = [result_of(name, task.models, seed) for seed in task.seeds]
    worst = min(results, key=lambda result: result.returns.mean())
    wrong = result_of(name, [task.models[task.wrong_model]], 0)

    env = altered(name, task.truth)
    nothing = DoingNothing(np.zeros(env.action_space.shape, np.float32))
    earned = interval(worst.returns, 1)
    if name == "Pendulum-v1":
        known = rg.evaluate(KnownPendulum(), env, episodes=task.episodes, seed=0)
        earned += f", {interval(known.returns[0] - worst.returns, 1)} behind knowing the model"
    return (
        name,
        ", ".join(f"{result.returns.mean():.1f}" for result in results),
        earned,
        interval(wrong.returns, 1),
        f"{rg.evaluate(nothing, env, episodes=task.episodes, seed=0).under():.1f}",
        f"{max(result.slowest_decision for result in results):.3f}",
        f"{max(result.peak_mb for result in results):.0f}",
        worst.rule,
    )


if __name__ == "__main__":
    print_table(HEADER, map(task_row, sys.argv[1:] or FIRST_TASKS))
