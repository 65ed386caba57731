"""Stable-Baselines3's protocol: our agents' `predict`, and `evaluate` on a model that has only that."""

import gymnasium as gym
import numpy as np
import pytest

import ramcp_gym as rg

HORIZON = 4


def guessing_game():
    """Return a problem in which the next state shows the model, and naming the model pays 1."""
    transitions = np.zeros((2, 3, 2, 3))
    rewards = np.zeros((2, 3, 2, 3))
    for model in range(2):
        transitions[model, :, :, model + 1] = 1
        rewards[model, :, model] = 1
    return rg.Problem(transitions, rewards, horizon=HORIZON, prior=[0.6, 0.4])


def agent(risk=None):
    return rg.RAMCPAgent(guessing_game(), risk, rg.Exact(), "never", seed=0)


def test_each_environment_of_a_batch_has_its_own_belief_and_episode():
    model = agent()
    actions, state = model.predict(np.array([0, 0, 0]), episode_start=np.ones(3, bool))
    assert actions.tolist() == [0, 0, 0]
    actions, state = model.predict(np.array([2, 1, 2]), state, np.zeros(3, bool))
    assert actions.tolist() == [1, 0, 1]
    actions, state = model.predict(np.array([0, 1, 2]), state, np.array([True, False, False]))
    assert actions.tolist() == [0, 0, 1]
    assert state.beliefs == pytest.approx(np.array([[0.6, 0.4], [1, 0], [0, 1]]))


def test_an_agent_learns_even_if_its_state_is_never_passed_back():
    model = agent()
    two_episodes = [0, 2, 2, 2, 0, 1, 1, 1]
    assert [model.predict(obs)[0] for obs in two_episodes] == [0, 1, 1, 1, 0, 0, 0, 0]
    assert model.belief.tolist() == [1, 0]
    model.reset()
    assert [model.predict(obs)[0] for obs in (0, 2)] == [0, 1]


def test_states_that_the_caller_keeps_do_not_disturb_each_other():
    model = agent()
    _, first = model.predict(0)
    _, first = model.predict(2, first)
    action, second = model.predict(0)
    assert action == 0
    assert model.predict(1, second)[0] == 0
    assert model.predict(2, first)[0] == 1
    assert first.beliefs.tolist() == [[0, 1]]


def test_an_agent_still_learns_by_itself_after_a_caller_has_kept_its_state():
    model = agent()
    _, state = model.predict(0)
    model.predict(1, state)
    assert [model.predict(obs)[0] for obs in (0, 2, 2)] == [0, 1, 1]


def test_reset_begins_an_episode_in_every_environment():
    model = agent()
    _, state = model.predict([0, 0])
    model.predict([2, 2], state)
    model.reset()
    assert model.predict([0, 0], state)[0].tolist() == [0, 0]


def test_an_episode_whose_last_step_was_observed_is_followed_by_a_new_one():
    model = agent()
    for obs in (0, 2, 2, 2):
        model.predict(obs)
    model.observe(2)
    assert model.predict(0)[0] == 0


def test_a_batch_of_tuples_has_a_batch_in_each_part():
    def stay(theta, state, action, rng):
        return state, 0.0, False

    env = rg.Simulator(stay, n_actions=1, start=(0.0, 7.0), horizon=2, models=[0])
    model = rg.RAMCPAgent(env, planner=rg.ParticleSearch(None, 4))
    _, state = model.predict((np.array([0, 1]), np.array([7, 8])))
    assert [each.history[0].tolist() for each in state.agents] == [[0, 7], [1, 8]]


def test_a_randomised_plan_is_drawn_from_on_request_and_warned_of_otherwise():
    actions, _ = agent(rg.WorstCase()).predict(np.zeros(60, int), deterministic=False)
    assert 15 < actions.sum() < 45
    with pytest.warns(RuntimeWarning, match="deterministic=False"):
        actions, _ = agent(rg.WorstCase()).predict(np.zeros(5, int))
    assert len(set(actions)) == 1


def test_arguments_for_different_batches_are_refused():
    model = agent()
    _, state = model.predict([0, 0])
    with pytest.raises(ValueError, match="for 3 observations"):
        model.predict([1, 1, 1], state)
    with pytest.raises(ValueError, match="episode_start has 1"):
        model.predict([1, 1], state, [False])
    with pytest.raises(ValueError, match="one environment"):
        rg.OracleAgent(gym.make("NPullBandit-v0")).predict([0, 0])


class RecurrentModel:
    """Guesses 1 at first, and then what the state shows. It counts the steps in its own state."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        assert episode_start.tolist() == [state is None]
        return np.array(1 if state is None else observation - 1), (state or 0) + 1


def test_evaluate_takes_a_model_that_only_predicts():
    report = rg.evaluate(RecurrentModel(), guessing_game(), episodes=2, seed=0)
    assert report.returns.tolist() == [[HORIZON - 1] * 2, [HORIZON] * 2]
