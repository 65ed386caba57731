"""A running robot finds out which of its six motors has failed, and runs on without it.

It needs MuJoCo: `pip install ".[mujoco]"`. Given a folder, the script saves its plot there.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib import pyplot

import ramcp_gym as rg

MOTORS = ["back thigh", "back shin", "back foot", "front thigh", "front shin", "front foot"]
STEPS = 60
STEPS_OF_BELIEF = 6  # that are plotted


def cheetah(motor: str | None = None, power: float = 0.0) -> gym.Env:
    """Return HalfCheetah-v5, with only this share of one motor's power left."""
    env = gym.make("HalfCheetah-v5", max_episode_steps=STEPS)
    if motor is not None:
        env.unwrapped.model.actuator_gear[MOTORS.index(motor), 0] *= power
    return env


def plot(beliefs: np.ndarray, distances: list[float], names: list[str], path: Path) -> None:
    """Draw `beliefs[step, model]` and the distance at each step, side by side."""
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    shown = beliefs[: STEPS_OF_BELIEF + 1].T
    left.imshow(shown, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (model, step), probability in np.ndenumerate(shown):
        colour = "white" if probability > 0.5 else "black"
        left.text(step, model, f"{probability:.0%}", ha="center", va="center", color=colour)
    left.set_yticks(range(len(names)), names)
    left.set(title="Which motor has failed?", xlabel="steps taken")
    right.plot(distances)
    right.set(title="It runs on", xlabel="steps taken", ylabel="distance (m)")
    figure.savefig(path)


if __name__ == "__main__":
    models = {"none": cheetah(), **{motor: cheetah(motor) for motor in MOTORS}}
    robots = rg.from_gymnasium(models, prior=[0.7] + [0.05] * len(MOTORS))
    agent = rg.RAMCPAgent(robots, planner=rg.Auto(10), seed=0)

    env = cheetah("back shin", power=0.2)  # The truth is none of the models.
    obs, info = env.reset(seed=0)
    agent.reset()
    beliefs = [agent.belief]
    distances = [info["x_position"]]
    for _ in range(STEPS):
        obs, _, _, _, info = env.step(agent.act(obs))
        agent.observe(obs)
        beliefs.append(agent.belief)
        distances.append(info["x_position"])

    likeliest = robots.model_set[agent.belief.argmax()]
    print(f"The failed motor is the {likeliest}.")
    print(f"The robot is {agent.belief.max():.0%} sure of that, and has run {distances[-1]:.1f} m.")
    if sys.argv[1:]:
        plot(np.array(beliefs), distances, list(models), Path(sys.argv[1]) / "failed_motor.png")
