"""MuJoCo's tasks as models, with no `set_state` from the user."""

import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest

import ramcp_gym as rg

mujoco = pytest.importorskip("mujoco")


@pytest.fixture(autouse=True)
def _away_from_the_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes its warnings to a file in the working directory.


def robot(name, gears=1.0, steps=30, **options):
    env = gym.make(f"{name}-v5", max_episode_steps=steps, **options)
    env.unwrapped.model.actuator_gear[:, 0] *= gears
    return env


def real_steps(env, count):
    """Yield the observation before, the action, the observation after and the reward of some random steps."""
    env.action_space.seed(0)
    before, _ = env.reset(seed=0)
    for _ in range(count):
        action = env.action_space.sample()
        after, reward, terminated, truncated, _ = env.step(action)
        yield before, action, after, reward
        before = env.reset()[0] if terminated or truncated else after


@pytest.mark.parametrize(
    "name", ["InvertedDoublePendulum", "Reacher", "HalfCheetah", "Hopper", "Swimmer", "Pusher", "Ant"]
)
def test_a_model_repeats_the_real_steps_from_their_observations(name):
    simulator = rg.from_gymnasium([robot(name, 0.5), robot(name, 0.8)])
    assert not simulator.problem.system.is_random
    for before, action, after, _ in real_steps(robot(name, 0.8), 10):
        assert simulator.T_theta(1, before, action) == pytest.approx(after, abs=1e-4)
        assert simulator.T_theta(0, before, action) != pytest.approx(after, abs=1e-4)


def test_a_simulated_episode_keeps_the_speed_that_the_observation_clips():
    env = robot("Walker2d")
    obs, _ = env.reset(seed=0)
    simulator = rg.from_gymnasium([robot("Walker2d", 0.5), robot("Walker2d")], start=obs)
    simulator.reset(options={"theta": 1})
    agent = rg.RAMCPAgent(simulator, planner=rg.ParticleSearch(), seed=0)
    agent.observe(obs)
    clipped_steps = 0
    for step in range(8):
        action = np.full(6, (-1.0) ** (step // 2), np.float32)
        obs, reward, *_ = env.step(action)
        simulated, simulated_reward, *_ = simulator.step(action)
        assert simulated == pytest.approx(obs, abs=1e-4)
        assert simulated_reward == pytest.approx(reward, abs=1e-4)
        agent.observe(obs, action)
        assert agent.belief[1] > 0.99
        clipped_steps += np.abs(obs).max() == 10
    assert clipped_steps > 2


def test_a_task_whose_observation_hides_a_joint_is_refused_with_its_name():
    env = robot("InvertedPendulum")
    blind = gym.wrappers.TransformObservation(
        env, lambda obs: obs[:3], gym.spaces.Box(-np.inf, np.inf, (3,), float)
    )
    with pytest.raises(ValueError, match="does not show the velocity of joint hinge"):
        rg.from_gymnasium(blind)


def test_a_set_state_of_the_user_is_not_called_random():
    def set_state(env, obs):
        env.unwrapped.set_state(np.append(0, obs[:8]), obs[8:])

    simulator = rg.from_gymnasium([robot("HalfCheetah", 0.5), robot("HalfCheetah")], set_state=set_state)
    assert not simulator.problem.system.is_random


def test_pickled_models_keep_their_gears():
    simulator = rg.from_gymnasium([robot("Reacher", -1), robot("Reacher", 0.5)])
    copied = pickle.loads(pickle.dumps(simulator))
    [(before, action, after, _)] = real_steps(robot("Reacher", -1), 1)
    assert copied.T_theta(0, before, action) == pytest.approx(after, abs=1e-6)


def test_a_task_that_must_be_built_anew_keeps_its_gears():
    env = robot("Reacher", -1)
    env.unwrapped.lock = threading.Lock()  # It cannot be copied.
    simulator = rg.from_gymnasium(env)
    [(before, action, after, _)] = real_steps(env, 1)
    assert simulator.T_theta(0, before, action) == pytest.approx(after, abs=1e-6)


class Pushing:
    def reset(self, seed):
        pass

    def act(self, obs):
        return np.array([0.3, 0.3], np.float32)


def test_workers_evaluate_in_the_altered_environment():
    alone, in_workers, unaltered = (
        rg.evaluate(Pushing(), robot("Reacher", gears), episodes=2, seed=0, n_jobs=n_jobs).returns.tolist()
        for gears, n_jobs in ((-0.5, 1), (-0.5, 2), (1, 1))
    )
    assert in_workers == alone != unaltered


@pytest.mark.slow
def test_the_double_pendulum_is_held_with_a_gear_that_is_none_of_the_models():
    simulator = rg.from_gymnasium([robot("InvertedDoublePendulum", gear, 100) for gear in (0.6, 0.85, 1.7)])
    plan = rg.Auto(iterations=60_000).plan(simulator, rg.Expectation(), 0)
    assert rg.evaluate(plan, robot("InvertedDoublePendulum", 1, 100), episodes=4, seed=0).returns.min() > 900
