"""Environments whose observations have several parts, and those whose observations are noisy."""

import gymnasium as gym
import numpy as np
import pytest

import ramcp_gym as rg


class Courier(gym.Env):
    """Moves by its wiring times the action, less 1, and is paid for being on the side that `goal` names."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Dict(place=gym.spaces.Box(-9, 9, (1,), float), goal=gym.spaces.Discrete(2))

    def __init__(self, wiring, noise=0.0):
        self.wiring = wiring
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.0
        self.goal = int(self.np_random.integers(2))
        return self.observation(), {}

    def step(self, action):
        self.place += self.wiring * (action - 1)
        return self.observation(), self.place * (2 * self.goal - 1), False, False, {}

    def observation(self):
        error = self.noise * self.np_random.normal() if self.noise else 0
        return {"place": np.array([self.place + error]), "goal": self.goal}


def set_state(env, obs):
    env.unwrapped.place = obs["place"][0]
    env.unwrapped.goal = obs["goal"]


@pytest.fixture(scope="module")
def plan():
    simulator = rg.from_gymnasium([Courier(1), Courier(-1)], set_state=set_state, horizon=4, prior=[0.6, 0.4])
    return rg.Auto(iterations=20_000).plan(simulator, rg.Expectation(), 0)


def test_an_agent_plays_an_environment_whose_observations_are_mappings(plan):
    """A right first guess earns 1 + 2 + 3 + 4, and a wrong one -1 + 0 + 1 + 2."""
    for wiring, earned in ((1, 10), (-1, 2)):
        assert rg.evaluate(plan, Courier(wiring), episodes=4, seed=0).returns.tolist() == [[earned] * 4]


def test_predict_takes_one_mapping_or_a_batch_of_them(plan):
    agent = rg.RAMCPAgent.from_plan(plan)
    assert agent.predict({"place": np.zeros(1), "goal": 1})[0] == 2
    actions, _ = agent.predict({"place": np.zeros((2, 1)), "goal": np.array([0, 1])})
    assert actions.tolist() == [0, 2]


def test_a_mapping_with_a_part_missing_is_refused(plan):
    with pytest.raises(ValueError, match="obs: .* does not fit"):
        rg.RAMCPAgent.from_plan(plan).act({"place": np.zeros(1)})


def test_noisy_observations_are_said_to_be_out_of_scope():
    with pytest.raises(ValueError, match="observations are noisy is out of scope"):
        rg.from_gymnasium(Courier(1, noise=0.3), set_state=set_state, horizon=4)
