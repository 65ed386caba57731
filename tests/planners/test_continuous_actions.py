"""Continuous actions, from the simulator through `Auto` to the agent."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import ramcp_gym as rg
from ramcp_gym.planners.learnt.rules.feedback import FeedbackDesign, FeedbackUnits, Penalty
from ramcp_gym.planners.learnt.rules.predictive import PredictiveRule, PredictiveSettings
from ramcp_gym.simulators.actions import ActionBox
from ramcp_gym.simulators.rule import EpisodeBatch

Box = gym.spaces.Box
TARGET = np.array([0.3, -0.6, 0.45])


def slide(gain, place, push, rng):
    place = place + gain * push
    return place, -np.abs(place - TARGET).sum(), False


def slider(**options):
    settings = {"action_space": Box(-1, 1, (3,)), "start": np.zeros(3), "horizon": 4, "models": [-1.0, 1.0]}
    return rg.Simulator(slide, **settings | options)


def decision(rule, problem, rows, belief, steps_left):
    memory = np.zeros((len(rows), rule.memory_size))
    beliefs = np.tile(belief, (len(rows), 1))
    return rule.choose(EpisodeBatch(problem, beliefs, rows, steps_left, memory, np.random.default_rng(0)))


@pytest.fixture(scope="module")
def plan():
    return rg.Auto(iterations=30_000).plan(slider(), rg.Expectation(), 0)


def test_the_simulator_steps_by_any_point_and_refuses_others():
    env = slider()
    env.reset(seed=0, options={"theta": 1})
    obs, reward, *_ = env.step([0.3, -0.6, 0.2])
    assert obs.tolist() == [0.3, -0.6, 0.2]
    assert reward == pytest.approx(-0.25)
    assert env.T_theta(0, [0, 0, 0], [0.1, 0.2, 0.3]).tolist() == [-0.1, -0.2, -0.3]
    with pytest.raises(ValueError, match="number 1 runs from -1 to 1"):
        env.step([0, 1.5, 0])
    for faulty in ([0, 0], [0, np.nan, 0], "left"):
        with pytest.raises(ValueError, match="action"):
            env.step(faulty)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"action_space": Box(-np.inf, 1, (3,))}, "finite limits"),
        ({"action_space": Box(0, 3, (3,), np.int64)}, "not continuous"),
        ({"action_space": gym.spaces.MultiBinary(3)}, "must be a Box"),
        ({"action_space": None}, "give n_actions"),
        ({"n_actions": 2}, "not both"),
        ({"allowed": lambda state: True}, "allowed is for listed actions"),
        ({"action_names": ["x", "y"]}, "2 names for 3"),
        ({"state_names": ["x"]}, "1 names for 3"),
    ],
)
def test_a_faulty_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        slider(**options)


def test_actions_and_states_go_by_their_names():
    env = slider(action_names=["east", "north", "up"], state_names=["x", "y", "z"], render_mode="ansi")
    env.reset(seed=0, options={"theta": 1})
    env.step([0.5, 0, 0.25])
    assert "x 0.5, y 0, z 0.25  after east 0.5, north 0, up 0.25" in env.render()

    def count(theta, state, action, rng):
        return state + action, 0.0, False

    listed = rg.Simulator(count, action_names=["stay", "go"], start=0, horizon=2, models=[0])
    listed.reset()
    assert listed.step("go")[0].tolist() == [1]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-1e4, 1e4, width=32), st.floats(0, 8, width=32)), min_size=1, max_size=4))
def test_every_listed_action_is_in_the_space_and_has_its_own_name(limits):
    low, width = np.array(limits, np.float32).T
    high = low + width
    box = ActionBox(low, high, np.float32, is_fine=True)
    assert len(set(box.listed_names())) == len(box.listed)
    for point in box.listed:
        value = box.value_of(point)
        assert ((low <= value) & (value <= high)).all()
        assert box.are_listed(box.point_of(value, "action")[None])


def test_the_feedback_law_of_a_linear_system_is_its_optimal_regulator():
    """The system is unstable, its target is not the guess, and holding it there takes a steady push."""
    A = np.array([[1.1, 0.3], [0.0, 0.9]])
    B = np.array([[0.0], [1.0]])
    target = np.array([1.5, -0.5])
    steady_push = -0.05

    def step(gain, state, push, rng):
        cost = ((state - target) ** 2).sum() + 0.5 * (gain * push[0] - steady_push) ** 2
        return A @ state + gain * B @ push, -cost, False

    env = rg.Simulator(
        step, action_space=Box(-20, 20), start=[0.0, 0], horizon=9, models=[1.0, -2.0], discount=0.9
    )
    problem = env.problem
    design = FeedbackDesign(
        problem, problem.system.action_box, FeedbackUnits(np.arange(2), np.ones(2), 1.0), 0
    )
    rule = design.rule(np.arange(2), np.zeros(2), Penalty(1e-9, 1e-9))

    P = solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, np.eye(2), 0.5)
    K = 0.9 * B.T @ P @ A / (0.5 + 0.9 * B.T @ P @ B)
    rows = np.random.default_rng(0).normal(size=(5, 2))
    optimal = steady_push - (rows - target) @ K.T
    assert decision(rule, problem, rows, [1, 0], 9) == pytest.approx(optimal, abs=1e-4)
    assert decision(rule, problem, rows, [0, 1], 9) == pytest.approx(optimal / -2, abs=1e-4)


@pytest.mark.parametrize("noise", [0, 5])
def test_predictive_control_looks_past_a_cost_to_a_gain(noise):
    """Investing `a` costs `a ** 2` now and pays `theta * a` at the next step, so `theta / 2` is best."""

    def invest(theta, invested, amount, rng):
        luck = noise * rng.standard_normal(len(theta)) if noise else 0
        return amount[:, 0], theta * invested - amount[:, 0] ** 2 + luck, False

    env = rg.Simulator(
        invest,
        action_space=Box(0, 1),
        start=0.0,
        horizon=2,
        models=[0.6, 1.6],
        vectorized=True,
        observe_rewards=False,
    )
    rule = PredictiveRule(env.problem.system.action_box, np.arange(2), PredictiveSettings(2, 400))
    for belief, best in (([1, 0], 0.3), ([0, 1], 0.8)):
        assert decision(rule, env.problem, np.zeros((3, 1)), belief, 2) == pytest.approx(best, abs=0.07)


def test_a_plan_finds_its_model_and_reaches_a_point_that_no_listed_action_does(plan):
    """The listed actions go one unit along an axis, so each step ends 1.15 or more from the target.

    On one of the models the first guess is wrong, which costs up to 2.7 at the first step.
    """
    report = rg.evaluate(plan, slider(), episodes=1, seed=0)
    wrong_guess, right_guess = np.sort(report.model_values)
    assert right_guess > -4 * 1.15 / 2
    assert wrong_guess > -2.7 - 3 * 1.15
    assert plan.model_values == pytest.approx(report.model_values, abs=1e-4)


def test_an_agent_takes_in_any_point_and_a_copy_decides_alike(plan):
    agents = [rg.RAMCPAgent.from_plan(each, seed=0) for each in (plan, pickle.loads(pickle.dumps(plan)))]
    actions = []
    for agent in agents:
        agent.observe([0, 0, 0])
        agent.observe([-0.125, 0, -1], action=[0.125, 0, 1])
        actions.append(agent.act([-0.125, 0, -1]))
    assert agents[0].belief[0] > 0.99
    assert agents[0].history[1].tolist() == [0.125, 0, 1]
    assert slider().action_space.contains(actions[0])
    assert actions[0].tolist() == actions[1].tolist()
    with pytest.raises(ValueError, match="continuous"):
        agents[0].action_probabilities()


def test_a_plan_is_described_and_refused_by_a_narrower_environment(plan):
    assert "`- " in rg.describe(plan)
    with pytest.raises(ValueError, match="does not hold all"):
        rg.evaluate(plan, slider(action_space=Box(-0.5, 0.5, (3,))), episodes=1)


def test_an_unstable_system_is_held_whichever_way_it_is_wired():
    def topple(gain, state, push, rng):
        state = 1.3 * state + gain * push
        return state, 1.0, bool(np.abs(state).max() > 1)

    env = rg.Simulator(
        topple, action_space=Box(-1, 1, (3,)), start=np.full(3, 0.05), horizon=60, models=[-1, 0.5, 2]
    )
    plan = rg.Auto(iterations=40_000).plan(env, rg.WorstCase(), 0)
    assert plan.model_values.tolist() == [60, 60, 60]
    assert rg.evaluate(plan, env, episodes=1, seed=0).returns.tolist() == [[60]] * 3


def test_a_plan_says_so_if_it_could_value_only_the_first_steps():
    def circle(gain, state, push, rng):
        place = state[:3] + gain * push
        goal = 3 * np.cos(0.03 * state[3] * np.arange(1, 4))
        return np.append(place, state[3] + 1), -np.abs(place - goal).sum(), False

    env = rg.Simulator(circle, action_space=Box(-1, 1, (3,)), start=np.zeros(4), horizon=400, models=[1.0])
    plan = rg.Auto(iterations=20_000).plan(env, rg.Expectation(), 0)
    assert 5 <= plan.steps_valued < 400
    assert f"first {plan.steps_valued} steps only" in repr(plan)
    assert plan.trace["transitions"][0] < 25_000


def test_being_cut_short_wins_nothing_where_each_step_costs():
    """No action matters, so no policy is better. One model ends at once, and the others after 300 steps."""

    def wait(length, state, action, rng):
        return state + 1, -1.0, state + 1 >= length

    env = rg.Simulator(wait, action_space=Box(-1, 1, (3,)), start=0.0, horizon=400, models=[2, 300, 301])
    plan = rg.Auto(iterations=30_000).plan(env, rg.Expectation(), 0)
    assert plan.model_values.tolist() == [-2, -300, -301]


@pytest.mark.parametrize("risk", [rg.CVaR(0.3), rg.Regret(rg.WorstCase())])
def test_learnt_values_serve_a_random_task_under_any_risk(risk):
    """Each step pays for a dose near theta, and the state shows theta with some noise."""

    def dose(theta, state, amount, rng):
        return theta + 0.05 * rng.standard_normal(len(theta)), -((amount[:, 0] - theta) ** 2), False

    env = rg.Simulator(
        dose, action_space=Box(0, 1), start=0.0, horizon=4, models=[0.25, 0.75], vectorized=True
    )
    plan = rg.Auto(iterations=300_000).plan(env, risk, 0)
    earned = rg.evaluate(plan, env, episodes=4, seed=0).returns.mean(axis=1)
    assert earned == pytest.approx([-0.0625, -0.0625], abs=0.03)  # One step halfway, and then no loss.
    assert plan.value == pytest.approx(-0.0625, abs=0.03)


def test_the_other_planners_choose_among_the_listed_actions():
    def aim(theta, state, action, rng):
        return state, -abs(action[0] - 0.5), False

    env = rg.Simulator(aim, action_space=Box(-1, 1), start=0.0, horizon=2, models=[0])
    search = rg.ParticleSearch(None, 200, rollout=lambda state, rng: [0.45])
    assert rg.RAMCPAgent(env, planner=search, seed=0).act([0]).tolist() == [0.5]
    grid_plan = rg.Exact().plan(env.discretize([[-1, 1]], seed=0, samples=2), rg.Expectation())
    assert rg.evaluate(grid_plan, env, episodes=1).under() == 0
