"""The forms that a strategy may take, and the mistakes that are refused."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from small_problems import as_black_box, simulator

import ramcp_gym as rg

RULE = {"healthy": "wait", "declining": "fence", "critical": "restore"}


@pytest.fixture(scope="module")
def corridor():
    """One model walks from a to b, and the other from b to c. Only b may jump, and c has no way in."""
    transitions = np.zeros((2, 3, 2, 3))
    transitions[0, range(3), :, [1, 1, 2]] = 1
    transitions[1, range(3), :, [0, 2, 2]] = 1
    names = {"state_names": ["a", "b", "c"], "action_names": ["walk", "jump"]}
    allowed = [[True, False], [True, True], [True, False]]
    return rg.Problem(
        transitions, [[0, 0], [1, 2], [5, 5]], horizon=math.inf, discount=0.5, allowed=allowed, **names
    )


def test_every_form_of_one_rule_gives_the_same(wetland):
    indices = [wetland.action_names.index(RULE.get(state, "wait")) for state in wetland.state_names]
    shuffled = pd.DataFrame(np.eye(3)[indices], wetland.state_names, wetland.action_names).iloc[::-1, ::-1]
    forms = {
        "names": RULE,
        "indices": dict(enumerate(indices)),
        "array": np.array(indices),
        "floats": np.array(indices, float),
        "probabilities": np.eye(3)[indices],
        "named probabilities": {state: {action: 1} for state, action in RULE.items()},
        "series": pd.Series(RULE)[::-1],
        "frame": shuffled,
        "function": lambda state, step: indices[state],
        "function of names": lambda state, step: next(RULE[name] for name in RULE if state == name),
    }
    comparison = rg.compare(wetland, forms)
    transitions, rewards = wetland.to_arrays()
    played = (slice(None), range(4), indices)
    values = np.zeros((3, 4))
    for _ in range(wetland.horizon):
        values = (transitions[played] * (rewards[played] + values[:, None])).sum(axis=2)
    assert comparison.model_values == pytest.approx(np.tile(values @ wetland.start, (len(forms), 1)))

    as_table = pd.DataFrame({"state": list(RULE), "ours": list(RULE.values())})
    assert rg.compare(wetland, as_table).model_values[0] == pytest.approx(values @ wetland.start)


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ("run", "strategy 'it': unknown action 'run'"),
        ("jump", "strategy 'it': action jump is not allowed in state a at step 0"),
        ({"a": "walk"}, "strategy 'it' has no action in state b, which can be reached"),
        ({"a": "walk", "b": "fly"}, "strategy 'it', in state b: unknown action 'fly'"),
        ({"a": "walk", "b": "walk", "c": "jump"}, "action jump is not allowed in state c"),
        ({"a": "walk", "z": "walk"}, "unknown state 'z'"),
        ({"a": "walk", 0: "walk"}, "one state twice"),
        ([0, 1], "has 2 entries, but needs one for each state"),
        ([0, 0.5, 0], "in state b: unknown action 0.5"),
        ([[1, 0], [0.5, 0.2], [1, 0]], "in state b must sum to 1"),
        (lambda state, step: "jump" if step == 3 else "walk", "jump is not allowed in state a at step 3"),
        (lambda state, step: None if state else 0, "no action in state b at step 1"),
        (lambda state, step: [0][state], r"in state b at step 1: rule\(state, step\) raised IndexError"),
        (rg.PassiveAgent, "is the class PassiveAgent"),
        (rg.Exact(), "must be a Plan, an agent, an action"),
    ],
)
def test_a_mistake_is_refused_with_its_place(corridor, strategy, message):
    with pytest.raises(ValueError, match=message):
        rg.compare(corridor, {"it": strategy})


def test_a_state_that_no_one_model_reaches_may_be_left_out(corridor):
    for problem in (corridor, corridor.replace(horizon=60)):
        assert rg.compare(problem, {"it": {"a": "walk", "b": "jump"}}).model_values[0] == pytest.approx(
            [2, 0]
        )


def test_a_rule_cannot_go_by_a_hidden_state(wetland):
    transitions, rewards = wetland.to_arrays()
    hidden = rg.Problem(
        transitions,
        rewards,
        horizon=3,
        terminal=[3],
        state_names=wetland.state_names,
        observations=np.full((1, 1, 4, 2), 0.5),
        observation_names=["many", "few"],
    )
    with pytest.raises(ValueError, match="goes by the last observation"):
        rg.compare(hidden, {"it": dict.fromkeys(RULE, 0)})
    with pytest.raises(ValueError, match="no action after observation nothing yet"):
        rg.forecast(hidden, {"many": 0, "few": 1})


def test_a_plan_is_matched_to_other_models_by_name_and_may_be_longer(wetland):
    plan = rg.Exact().plan(wetland, rg.Expectation())
    transitions, rewards = (array[:, ::-1, ::-1, ::-1] for array in wetland.to_arrays())
    names = {"state_names": wetland.state_names[::-1], "action_names": wetland.action_names[::-1]}
    reversed_ = rg.Problem(transitions, rewards, horizon=4, start="declining", terminal=["lost"], **names)
    straight = rg.forecast(wetland, plan, 4)
    turned = rg.forecast(reversed_, plan)
    assert not turned.is_estimate
    assert turned.states[..., ::-1] == pytest.approx(straight.states)
    assert turned.actions[..., ::-1] == pytest.approx(straight.actions)
    with pytest.raises(ValueError, match="does not fit the problem: the problem's horizon is 7"):
        rg.compare(wetland.replace(horizon=7), {"plan": plan})
    with pytest.raises(ValueError, match="steps is 7, but the horizon is 6"):
        rg.forecast(wetland, plan, 7)


def test_an_episode_that_is_over_at_its_start_earns_its_final_reward():
    problem = rg.Problem(
        [[[[0, 1]], [[0, 1]]]],
        [[1], [0]],
        horizon=2,
        start=[0.5, 0.5],
        terminal=[1],
        discount=0.5,
        final_rewards=[0, 8],
    )
    comparison = rg.compare(problem, {"rule": 0, "agent": rg.PassiveAgent(problem)}, seed=0)
    assert comparison.values == pytest.approx(0.5 * (1 + 4) + 0.5 * 8)
    assert rg.forecast(problem, 0).rewards.tolist() == [[6.5, 0]]


def test_an_oracle_is_told_each_true_model(bandit):
    oracle = rg.OracleAgent(rg.MultiModelEnv(bandit))
    comparison = rg.compare(bandit, {"oracle": oracle}, rg.Regret(rg.WorstCase()), seed=0, episodes=5)
    assert comparison.values == pytest.approx(0)
    assert comparison.is_estimate
    assert "~" in str(comparison)


def test_a_simulator_gives_what_its_tables_do(wetland):
    box = as_black_box(wetland)
    table = {0: 0, 1: 1, 2: 2}
    exact = rg.compare(wetland, {"table": table, "one": 1})
    sampled = rg.compare(box, {"table": table, "one": 1}, seed=0, episodes=1500)
    assert (np.abs(sampled.model_values - exact.model_values) < 4 * sampled.standard_errors).all()
    assert rg.compare(box, {"one": 1}, seed=0, episodes=1500).values[0] == sampled.values[1]

    expected = rg.forecast(wetland, table)
    forecast = rg.forecast(box, table, seed=0, episodes=400)
    miss = np.abs(forecast.states[..., 0] - expected.states @ np.arange(4))
    assert (miss <= 4 * forecast.standard_errors.states[..., 0]).all()
    assert (np.abs(forecast.actions - expected.actions) <= 4 * forecast.standard_errors.actions + 0.01).all()
    assert forecast.beliefs == pytest.approx(expected.beliefs, abs=0.07)
    with pytest.raises(ValueError, match="no action in state 2 at step 1, which can be reached"):
        rg.forecast(box, {0: 0, 1: 1}, seed=0)


def test_a_random_walk_has_its_known_quantiles_and_an_infinite_sum():
    walk = simulator(vectorized=True, horizon=math.inf, discount=0.9)
    forecast = rg.forecast(walk, 1, 9, seed=0)
    assert forecast.states[:, 9, 0] == pytest.approx([-9, 0, 9], abs=0.2)
    assert forecast.quantiles[0.95][:, 9, 0] == pytest.approx(np.array([-9, 0, 9]) + 1.645 * 3, abs=0.35)
    comparison = rg.compare(walk, {"right": 1}, seed=0)
    assert (np.abs(comparison.model_values[0] - [-100, 0, 100]) < 4 * comparison.standard_errors[0]).all()


def test_continuous_actions_have_means():
    def push(gain, position, force, rng):
        return position + gain * force[0], -abs(position), position > 2.5

    cart = rg.Simulator(
        push, action_space=Box(-1, 1), start=0.0, horizon=6, models=[1, 2], action_names=["force"]
    )
    forecast = rg.forecast(cart, lambda state, step: [1 if step else 0.5], episodes=2)
    assert forecast.action_names == ("force",)
    assert forecast.states[..., 0].tolist() == [[0, 0.5, 1.5, 2.5, 3.5, 4.5, 4.5], [0, 1, 3, 5, 5, 5, 5]]
    assert np.nan_to_num(forecast.actions[1, :, 0], nan=9).tolist() == [0.5, 1, 1, 9, 9, 9]
    assert rg.compare(cart, {"back": [-1]}, episodes=2).model_values.tolist() == [[-15, -30]]
    with pytest.raises(ValueError, match=r"in state 0 at step 0: .* outside the action space"):
        rg.compare(cart, {"hard": lambda state, step: [3]})


def test_plans_for_a_simulator_and_for_its_grid_earn_what_evaluate_finds():
    walk = simulator(vectorized=True, models=[-1.0, 1.0])
    grid = walk.discretize([np.linspace(-8, 8, 17)], seed=0, samples=200)
    strategies = {
        "plan": rg.Auto(iterations=30_000).plan(walk, rg.Expectation(), seed=0),
        "on the grid": rg.Exact().plan(grid, rg.Expectation()),
        "passive": rg.PassiveAgent(grid),
    }
    comparison = rg.compare(walk, strategies, seed=0, episodes=1000)
    for index, strategy in enumerate(strategies.values()):
        report = rg.evaluate(strategy, walk, episodes=60, seed=0, confidence=0.999)
        low, high = report.interval()
        assert low < comparison.values[index] < high
    assert (comparison.values > 2).all()  # Any constant action earns 0.


def test_a_forbidden_action_on_a_simulator_is_refused_with_its_place(mallard):
    with pytest.raises(
        ValueError, match=r"action closed is not allowed in state ducks 8, ponds 3\.5 at step 0"
    ):
        rg.compare(mallard, {"no hunting": "closed"})


def test_a_forecast_keeps_the_answers_that_its_rule_gave(wetland):
    late = [rg.forecast(wetland, lambda state, step: action) for action in (0, 1)]  # noqa: B023
    for action, outlook in enumerate(late):
        expected = rg.forecast(wetland, action).beliefs
        assert pickle.loads(pickle.dumps(outlook)).beliefs == pytest.approx(expected)
        assert outlook.beliefs == pytest.approx(expected)


def test_a_look_up_by_name_never_fails_without_a_word(wetland):
    for rule in (lambda state, step: int(state in {"critical"}), lambda state, step: RULE.get(state, 0)):
        with pytest.raises(ValueError, match=r"look up state\.name instead"):
            rg.compare(wetland, {"rule": rule})
    by_index = {wetland.state_names.index(state): action for state, action in RULE.items()}
    rules = {
        "table": RULE,
        "name": lambda state, step: RULE[state.name],
        "index": lambda state, step: by_index[state],
        "both": lambda state, step: "restore" if state == "critical" else by_index[state],
    }
    values = rg.compare(wetland, rules).values
    assert values == pytest.approx(values[0])


def test_a_data_frame_means_what_it_would_as_a_file():
    names = {"state_names": ["1", "2"], "action_names": ["1", "2"]}
    problem = rg.Problem(np.full((1, 2, 2, 2), 0.5), [[10, 20], [10, 20]], horizon=1, **names)
    frame = pd.DataFrame({"State": [1, 2], "first": [1, 1], "second": [2.0, 2.0]})
    assert rg.compare(problem, frame).values.tolist() == [10, 20]


def test_one_distribution_is_not_taken_for_a_table(wetland):
    with pytest.raises(ValueError, match="'wait' is an action"):
        rg.compare(wetland, {"coin": {"wait": 0.5, "fence": 0.5}})


@pytest.fixture(scope="module")
def walk():
    """The best plan steps right twice, and then stays."""

    def step(speed, position, action, rng):
        return position + speed * action, -abs(position - 2), False

    return rg.Simulator(step, n_actions=2, start=0, horizon=4, models=[1.0])


def test_a_simulators_plan_is_shown_points_on_a_grid(walk):
    grid = walk.discretize([np.arange(-3.5, 6)], seed=0)
    plan = rg.Auto(None, iterations=5000).plan(walk, rg.Expectation(), seed=0)
    assert plan.value == pytest.approx(-3)
    assert rg.compare(grid, {"plan": plan}, seed=0, episodes=4).values[0] == pytest.approx(-3)


def test_a_function_on_a_line_of_cells_is_told_that_it_gets_no_points(walk):
    with pytest.warns(UserWarning, match="gets the index of a cell"):
        rg.compare(walk.discretize([np.arange(-3.5, 6)], seed=0), {"rule": lambda state, step: state < 1.5})


def test_the_step_that_ends_a_simulated_episode_is_evidence():
    """Dying at once is 18 times as likely in the second model, and living on 9.5 times in the first."""

    def step(death_rate, age, action, rng):
        return age + 1, 1.0, rng.random() < death_rate

    survival = rg.Simulator(step, n_actions=1, start=0, horizon=1, models=[0.05, 0.9])
    after_death, after_life = 0.9 / 0.95, 0.1 / 1.05
    in_the_second = [rate * after_death + (1 - rate) * after_life for rate in (0.05, 0.9)]
    beliefs = rg.forecast(survival, 0, seed=0, episodes=400).beliefs
    assert beliefs[:, 1, 1] == pytest.approx(in_the_second, abs=0.04)


def test_a_plot_is_asked_for_by_its_heading():
    outlook = rg.forecast(rg.Problem(np.full((1, 2, 2, 2), 0.5), np.eye(2), horizon=3), 1)
    assert outlook.plot(what="takes action 1").lines[0].get_ydata().tolist() == [1, 1, 1]
