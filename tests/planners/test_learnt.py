"""`Auto` on simulators."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import truth

import ramcp_gym as rg
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.representative import StateMetric
from ramcp_gym.planners.learnt.rules.linear import LinearSearch
from ramcp_gym.planners.learnt.sampling import SampledSteps
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.engine import Engine
from ramcp_gym.simulators.rule import EpisodeBatch


def cart_pole(length):
    env = gym.make("CartPole-v1", max_episode_steps=30)
    env.unwrapped.length, env.unwrapped.polemass_length = length, 0.1 * length
    return env


def arms(better, state, action, rng):
    """Two arms, of which one pays with a chance of 0.8 and the other with 0.2. The state is the last pay."""
    paid = 1 * (rng.random(len(state)) < np.where(action == better, 0.8, 0.2))
    return paid, paid, False


def arms_as_tables(**episode):
    chances = np.array([[[0.2, 0.8], [0.8, 0.2]], [[0.8, 0.2], [0.2, 0.8]]])
    return rg.Problem(np.stack([chances] * 2, axis=1), [[[[0, 1]]]], **episode)


@pytest.mark.parametrize("risk", [rg.Expectation(), rg.WorstCase()])
def test_it_claims_what_it_earns_and_nears_the_optimum(risk):
    episode = {"horizon": 3, "prior": [0.7, 0.3], "start": 0}
    plan = rg.Auto(iterations=200_000).plan(
        rg.Simulator(arms, n_actions=2, models=[0, 1], vectorized=True, **episode), risk, 0
    )
    plan, tables = pickle.loads(pickle.dumps(plan)), arms_as_tables(**episode)
    earned = truth.policy_values(truth.Case.of(tables), plan.action_probabilities)
    assert (np.abs(earned - plan.model_values) <= 4 * plan.standard_errors).all()
    assert risk(earned, tables.prior) >= rg.Exact().plan(tables, risk).value - 0.08


def test_rewards_are_evidence_only_on_request():
    def blind(better, state, action, rng):
        return state, *arms(better, state, action, rng)[1:]

    for observe, expected in ((False, 0.5), (True, 0.8)):
        env = rg.Simulator(
            blind, n_actions=2, start=0, horizon=3, models=[0, 1], vectorized=True, observe_rewards=observe
        )
        agent = rg.RAMCPAgent(env, seed=0)
        agent.observe(0)
        agent.observe(0, 0, reward=1)
        assert agent.belief[0] == pytest.approx(expected, abs=0.02)


def test_only_allowed_actions_are_tried():
    def step(gain, stock, sold, rng):
        assert sold <= stock
        return stock - sold, gain * sold**2, False

    env = rg.Simulator(
        step,
        n_actions=5,
        start=3,
        horizon=2,
        models=[1, 2],
        observe_rewards=False,
        allowed=lambda stock: np.arange(5) <= stock,
    )
    assert rg.Auto(iterations=5_000).plan(env, rg.Expectation(), 0).model_values == pytest.approx([9, 18])


def test_an_agent_learns_the_pole_in_the_real_environment():
    models = rg.from_function(cart_pole, [0.25, 0.5, 1.0])
    agent, env = rg.RAMCPAgent(models, planner=rg.Auto(iterations=5_000), seed=0), cart_pole(0.5)
    obs, _ = env.reset(seed=0)
    agent.reset()
    first = agent.plan
    for _ in range(3):
        obs, *_ = env.step(agent.act(obs))
    assert agent.belief[1] > 0.99
    agent.reset()
    assert agent.plan is first


def test_it_acts_where_the_models_want_opposite_actions():
    """On average a push gains nothing, so acting on the mean would stay at 2 and earn -120."""

    def step(direction, place, push, rng):
        place = place + 0.5 * (push - 1) * direction + 0.02 * rng.standard_normal(len(place))
        return place, -(place**2), False

    env = rg.Simulator(step, n_actions=3, start=2.0, horizon=30, models=[-1.0, 1.0], vectorized=True)
    assert rg.Auto(iterations=300_000).plan(env, rg.Expectation(), 0).value > -40


def test_a_dimension_counts_if_it_leads_to_the_evidence():
    """The place earns nothing, but only at -2 or less does a lamp show the model. The third is noise."""

    def step(side, state, action, rng):
        place = state[:, 0] + np.choose(action, (-1, 1, 0))
        seen = np.column_stack((place, side * (place <= -2), rng.random(len(side))))
        return seen, side * (action == 2), action == 2

    env = rg.Simulator(step, n_actions=3, start=np.zeros(3), horizon=9, models=[-1.0, 1.0], vectorized=True)
    clock = Clock(None, iterations=1)
    with Engine(env.problem.system, env.problem.thetas, 0, clock.count) as engine:
        learner = ValueLearner(replace(env.problem, engine=engine), clock, 1, np.random.default_rng(0))
    assert learner.dimensions.tolist() == [0, 1]


def test_a_linear_rule_is_found_in_eight_dimensions_of_any_scale():
    scales = np.geomspace(1e-3, 1e3, 8)

    def step(_, state, action, rng):
        return (
            5 + scales * rng.standard_normal(state.shape),
            action == ((state - 5) @ (1 / scales) > 0),
            False,
        )

    def start(rng):
        return 5 + scales * rng.standard_normal(8)

    problem = rg.Simulator(step, n_actions=2, start=start, horizon=20, models=[0], vectorized=True).problem
    rng = np.random.default_rng(0)
    search = LinearSearch(problem, np.arange(8), problem.starts(100, rng), rng)
    fresh = problem.starts(999, rng)
    for _ in range(30):
        search.generation(100, 8, Clock(None))
    chosen = search.rule.choose(EpisodeBatch(problem, None, fresh, 1, None, rng))
    assert step(0, fresh, chosen, rng)[1].mean() > 0.93


def test_units_shrink_to_the_states_visited_and_the_samples_follow():
    def step(_, state, action, rng):
        return state + np.array([1.0, 2.0]), 0.0 * action, False

    problem = rg.Simulator(
        step, n_actions=1, start=np.zeros(2), horizon=2, models=[0], vectorized=True
    ).problem
    wide = np.array([[-100.0, -1], [100, 1]])
    samples = SampledSteps(problem, np.zeros(1, int), StateMetric.over(wide, np.arange(2)))
    samples.add(wide, 1, 0.0, lambda: True, np.random.default_rng(0))
    samples.measure_by(samples.metric.fitted_to(wide * [0.5, 1]))
    np.testing.assert_allclose(samples.metric.scale, [50, 1])
    np.testing.assert_allclose(
        samples.expected(lambda points: points), samples.metric(wide + np.array([1, 2]))
    )


def test_only_allowed_actions_are_tried_where_steps_are_random():
    def step(gain, stock, sold, rng):
        assert (sold <= stock).all()
        return stock - sold, gain * sold + rng.random(len(stock)), False

    env = rg.Simulator(
        step,
        n_actions=4,
        start=3,
        horizon=2,
        models=[1, 2],
        vectorized=True,
        observe_rewards=False,
        allowed=lambda stock: np.arange(4) <= stock[:, None],
    )
    plan = rg.Auto(iterations=20_000).plan(env, rg.Expectation(), 0)
    assert plan.model_values == pytest.approx([4, 7], abs=0.2)
