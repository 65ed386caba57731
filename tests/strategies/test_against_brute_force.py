"""`forecast` and `compare` against every history, on small random problems of every kind."""

import math
from dataclasses import replace

import hidden_truth
import numpy as np
import pytest
from course_truth import course
from hypothesis import given, settings
from hypothesis import strategies as st

import ramcp_gym as rg
from ramcp_gym.strategies import belief_tree

SEEDS = st.integers(0, 10**6)
FEATURES = st.sets(st.sampled_from(hidden_truth.FEATURES))


def case_with_outcome(seed, features):
    """Return a case in which every model has some prior, an outcome's amounts, and the problem of both."""
    case = hidden_truth.random_case(seed, features)
    case = replace(case, prior=(case.prior + 0.1) / (case.prior + 0.1).sum())
    amounts = np.random.default_rng(seed).normal(size=case.rewards.shape)
    return case, amounts, case.problem(outcomes={"cost": amounts if case.by_step else amounts[0]})


def random_rule(problem, seed):
    """Return probabilities by step and observation, some of which are 0."""
    rng = np.random.default_rng(seed)
    return rng.choice([0, 0.3, 1], (3, len(problem.observed_names), 1)) * [1, -1] + [0, 1]


def assert_exact(problem, strategy, expected):
    forecast = rg.forecast(problem, strategy)
    assert not forecast.is_estimate
    assert not forecast.belief_errors.any()
    for name in ("states", "actions", "rewards", "beliefs"):
        assert getattr(forecast, name) == pytest.approx(getattr(expected, name), abs=1e-9), name
    assert forecast.outcomes["cost"] == pytest.approx(expected.outcome)
    assert forecast.states.sum(axis=2) == pytest.approx(1)

    comparison = rg.compare(problem, {"it": strategy})
    discounts = problem.discount ** np.arange(problem.horizon)
    assert comparison.model_values[0] == pytest.approx(forecast.rewards @ discounts)
    assert comparison.outcomes["cost"][0] == pytest.approx(forecast.outcomes["cost"] @ discounts)
    assert not comparison.standard_errors.any()
    return comparison


def assert_within_errors(problem, strategy, expected, episodes):
    """Check sampled figures. A share that no episode met may still be a few in `episodes`."""
    forecast = rg.forecast(problem, strategy, seed=0, episodes=episodes)
    errors = forecast.standard_errors
    assert forecast.episodes == episodes
    for value, error, truth in (
        (forecast.states, errors.states, expected.states),
        (forecast.actions, errors.actions, expected.actions),
        (forecast.rewards, errors.rewards, expected.rewards),
        (forecast.outcomes["cost"], errors.outcomes["cost"], expected.outcome),
        (forecast.beliefs, forecast.belief_errors, expected.beliefs),
    ):
        assert (np.abs(value - truth) <= 4.5 * error + 8 / episodes).all()

    comparison = rg.compare(problem, {"it": strategy}, seed=0, episodes=episodes)
    discounts = problem.discount ** np.arange(problem.horizon)
    miss = np.abs(comparison.model_values[0] - expected.rewards @ discounts)
    assert (miss <= 4.5 * comparison.standard_errors[0] + 8 / episodes).all()
    miss = np.abs(comparison.outcomes["cost"][0] - expected.outcome @ discounts)
    assert (miss <= 4.5 * comparison.outcome_errors["cost"][0] + 8 / episodes).all()


@given(SEEDS, FEATURES)
def test_a_rule_is_exact(seed, features):
    case, amounts, problem = case_with_outcome(seed, features)
    table = random_rule(problem, seed)
    by_step = course(case, lambda history, rewards: table[len(rewards), history[-1]], amounts)
    assert_exact(problem, lambda state, step: table[step, state], by_step)
    assert_exact(problem, table[0], course(case, lambda history, _: table[0, history[-1]], amounts))


@given(SEEDS, FEATURES)
def test_a_graph_is_exact_on_its_own_models_and_on_others(seed, features):
    case, amounts, problem = case_with_outcome(seed, features)
    plan = rg.Exact().plan(problem, rg.CVaR(0.4))
    comparison = assert_exact(problem, plan, course(case, plan.action_probabilities, amounts))
    assert comparison.model_values[0] == pytest.approx(plan.model_values)

    # These models take steps that the plan did not foresee.
    blurred = replace(case, transitions=(case.transitions + 0.1) / (1 + 0.1 * len(case.start)))
    other = blurred.problem(outcomes={"cost": amounts if case.by_step else amounts[0]})
    assert_exact(other, plan, course(blurred, plan.action_probabilities, amounts))


@settings(max_examples=12)
@given(SEEDS, FEATURES)
def test_a_plan_that_acts_on_its_belief_is_within_its_errors(seed, features):
    case, amounts, problem = case_with_outcome(seed, features)
    plan = rg.Lookahead(iterations=300).plan(problem, rg.CVaR(0.5), seed=0)
    assert_within_errors(problem, plan, course(case, plan.action_probabilities, amounts), episodes=2000)


@pytest.mark.parametrize("features", [(), ("observations",), hidden_truth.FEATURES])
def test_an_agent_is_within_its_errors(features):
    case, amounts, problem = case_with_outcome(3, features)
    plan = rg.Exact().plan(problem, rg.CVaR(0.4))
    agent = rg.RAMCPAgent.from_plan(plan)
    assert_within_errors(problem, agent, course(case, plan.action_probabilities, amounts), episodes=150)
    assert agent.history == ()  # A copy has played.


@settings(max_examples=12)
@given(SEEDS, FEATURES)
def test_passive_management_solves_the_averaged_model(seed, features):
    case, amounts, problem = case_with_outcome(seed, features - {"observations"})
    agent = rg.PassiveAgent(problem)

    def action_probabilities(history, rewards):
        agent.reset()
        agent.observe(history[0])
        for action, state, reward in zip(history[1::2], history[2::2], rewards, strict=True):
            agent.observe(state, action, reward)
        values = final = agent.belief @ case.final_rewards
        for step in reversed(range(len(rewards), case.horizon)):
            transitions = case.transitions[step if case.by_step else 0]
            returns = case.rewards[step if case.by_step else 0] + case.discount * values
            q_values = np.einsum("m,msan,msan->sa", agent.belief, transitions, returns)
            values = np.where(np.isin(range(len(final)), case.terminal), final, q_values.max(axis=1))
        probabilities = agent.action_probabilities()
        assert probabilities @ q_values[history[-1]] == pytest.approx(q_values[history[-1]].max())
        return probabilities

    assert_within_errors(problem, agent, course(case, action_probabilities, amounts), episodes=2000)


@given(SEEDS, FEATURES)
def test_an_infinite_horizon_is_the_sum_of_its_steps(seed, features):
    case, amounts, _ = case_with_outcome(seed, features - {"by_step"})
    problem = case.problem(outcomes={"cost": amounts[0]}, horizon=math.inf, discount=0.6)
    table = random_rule(problem, seed)
    plan = rg.Anytime(iterations=30).plan(problem, rg.WorstCase(), seed=0)
    strategies = {"table": table[0], "function": lambda state, step: table[step % 3, state], "plan": plan}
    comparison = rg.compare(problem, strategies)
    assert comparison.model_values[2] == pytest.approx(plan.model_values)
    for index, strategy in enumerate(strategies.values()):
        forecast = rg.forecast(problem, strategy, 50)
        assert comparison.model_values[index] == pytest.approx(
            forecast.rewards @ 0.6 ** np.arange(50), abs=1e-9
        )
        assert comparison.outcomes["cost"][index] == pytest.approx(
            forecast.outcomes["cost"] @ 0.6 ** np.arange(50), abs=1e-9
        )


def test_beliefs_with_too_many_histories_are_sampled_and_say_so(monkeypatch):
    case, _, problem = case_with_outcome(5, ("switching",))
    case = replace(case, horizon=5)
    table = random_rule(problem, 0)[0]
    monkeypatch.setattr(belief_tree, "_MOST_LINKS", 12)
    forecast = rg.forecast(problem.replace(horizon=5), table, seed=0)
    expected = course(case, lambda history, _: table[history[-1]]).beliefs
    assert not forecast.belief_errors[:, 0].any()
    assert forecast.belief_errors[:, -1].all()
    assert (np.abs(forecast.beliefs - expected) <= 4.5 * forecast.belief_errors + 1e-9).all()
    assert "later beliefs are estimates" in str(forecast)
