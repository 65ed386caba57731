"""Outcomes through every builder, table, copy and file."""

import io
import json
import pickle
import zipfile
from contextlib import nullcontext

import gymnasium as gym
import hidden_truth
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import ramcp_gym as rg

RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(3), (4, 3, 2))  # [model, state, action, next]
R = RNG.normal(size=P.shape)
COST = RNG.normal(size=P.shape)

TABLE = """state,action,next_state,probability,reward,Cost (EUR),days
ill,treat,well,0.5,1,"1,200.5",3
ill,treat,ill,0.25,0,100,7
ill,treat,ill,0.25,0,300,7
well,treat,well,1,1,0,0
"""


def totals(problem, **options):
    """Return the returns and the outcomes of always taking the last action, each by model."""
    comparison = rg.compare(
        problem, {"it": getattr(problem, "problem", problem).n_actions - 1}, seed=0, **options
    )
    return comparison.model_values[0], {name: amounts[0] for name, amounts in comparison.outcomes.items()}


@pytest.mark.parametrize("amounts", [COST, COST[0], COST[..., 0], COST[0, :, :, 0], COST[:1, :1]])
def test_an_outcome_in_any_shape_adds_up_as_that_reward_would(amounts):
    problem = rg.Problem(P, R, horizon=3, discount=0.9, outcomes={"cost": amounts})
    expected, _ = totals(rg.Problem(P, amounts, horizon=3, discount=0.9))
    for variant in (
        problem,
        pickle.loads(pickle.dumps(problem)),
        problem.replace(horizon=9).replace(horizon=3),
    ):
        assert totals(variant)[1]["cost"] == pytest.approx(expected)


@given(st.integers(0, 10**6), st.sets(st.sampled_from(hidden_truth.FEATURES)))
def test_a_weighted_problem_is_the_one_with_that_reward(seed, features):
    case = hidden_truth.random_case(seed, features)
    rewards = case.rewards if case.by_step else case.rewards[0]
    cost = np.random.default_rng(seed).integers(2, size=rewards.shape)
    problem = case.problem(outcomes={"cost": cost})
    with pytest.warns(UserWarning, match="become evidence") if problem.observe_rewards else nullcontext():
        weighted = problem.weighted({"reward": 1, "cost": -1}).weighted({"reward": 2, "cost": 1})
    direct = case.problem(rewards=2 * rewards - cost, final_rewards=2 * case.final_rewards)
    best = rg.Exact().plan(direct, rg.CVaR(0.5)).value
    assert rg.Exact().plan(weighted, rg.CVaR(0.5)).value == pytest.approx(best, abs=1e-6)
    assert totals(weighted)[1]["cost"] == pytest.approx(totals(problem)[1]["cost"])
    # An outcome is no evidence.
    plain = rg.Exact().plan(case.problem(), rg.Expectation())
    assert rg.Exact().plan(problem, rg.Expectation()).value == plain.value


def test_leaving_out_the_final_rewards_gets_a_warning():
    problem = rg.Problem(P, R, horizon=2, final_rewards=[1, 2, 3], outcomes={"cost": COST})
    with pytest.warns(UserWarning, match="final rewards belong to the old reward"):
        weighted = problem.weighted({"cost": 1})
    assert totals(weighted)[0] == pytest.approx(totals(problem)[1]["cost"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rg.Problem(P, R, horizon=1, outcomes=[COST]), "must map names to amounts"),
        (lambda: rg.Problem(P, R, horizon=1, outcomes={1: COST}), "name must be text"),
        (
            lambda: rg.Problem(P, R, horizon=1, outcomes={"cost": [1, 2]}),
            r"outcomes\['cost'\] must have shape",
        ),
        (
            lambda: rg.Problem(P, R, horizon=1, outcomes={"cost": [[0, 0], [0, np.nan], [0, 0]]}),
            "'cost' must be finite, but model 0, state 1, action 1",
        ),
        (lambda: rg.Problem(P, R, horizon=1).weighted({"cost": 1}), "the problem has no outcomes"),
        (lambda: rg.Problem(P, R, horizon=1).weighted({"reward": np.inf}), "must be a finite number"),
        (
            lambda: rg.from_function(lambda m: (P[m], R[m], {f"cost {m}": COST[m]}), [0, 1], horizon=1),
            r"model 1 has the outcomes \['cost 1'\]",
        ),
        (
            lambda: rg.load_problem(io.StringIO(TABLE), horizon=1, outcomes=["qalys"]),
            "no column for the outcome",
        ),
        (
            lambda: rg.load_problem(io.StringIO(TABLE.replace(",100,", ",,")), horizon=1, outcomes=["cost"]),
            "line 3: the outcome cost is blank",
        ),
    ],
)
def test_bad_outcomes_are_refused_with_their_place(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_outcome_of_a_terminal_state_gets_a_warning():
    with pytest.warns(UserWarning, match="terminal state 2, so its 'cost' is never counted"):
        rg.Problem(P, np.zeros((3, 2)), horizon=2, terminal=[2], outcomes={"cost": [[0, 0], [0, 0], [9, 9]]})


def test_the_builders_of_arrays_agree():
    expected = totals(rg.Problem(P, R, horizon=3, outcomes={"cost": COST}))[1]["cost"]
    as_sparse = [
        (P[m].swapaxes(0, 1), R[m].swapaxes(0, 1), {"cost": sparse.csr_array(COST[m].reshape(6, 3))})
        for m in range(4)
    ]
    for problem in (
        rg.from_matrices(as_sparse, horizon=3),
        rg.from_matrices([parts[:2] for parts in as_sparse], horizon=3, outcomes={"cost": COST}),
        rg.from_function(lambda m: (P[m], R[m], {"cost": COST[m]}), range(4), horizon=3),
        rg.from_function(
            lambda m: (P[m][None], R[m][None], {"cost": [COST[m]] * 3}), range(4), horizon=3, by_step=True
        ),
    ):
        assert totals(problem)[1]["cost"] == pytest.approx(expected)


def test_fresh_models_keep_the_outcomes_and_the_weights():
    def model(theta):
        return P[0], R[0], {"cost": np.full(3, theta["price"])}

    drawn = rg.from_function(model, sampler={"price": stats.uniform()}, n_models=4, seed=0, horizon=2)
    fresh = drawn.weighted({"cost": -3}).redraw(5, seed=0)
    assert totals(fresh)[0] == pytest.approx(-6 * fresh.parameters["price"])

    counted = rg.from_dirichlet(np.ones((3, 2, 3)), R[0], horizon=2, n_models=2, outcomes={"copy": R[0]})
    returns, outcomes = totals(counted.weighted({"copy": 2}).redraw(3, seed=0))
    assert returns == pytest.approx(2 * outcomes["copy"])


def test_a_table_has_outcomes_in_columns():
    for source in (io.StringIO(TABLE), pd.read_csv(io.StringIO(TABLE), thousands=",")):
        problem = rg.load_problem(source, horizon=1, outcomes=["cost", "days"])
        returns, outcomes = totals(problem)
        assert (returns[0], outcomes["cost"][0], outcomes["days"][0]) == (0.5, 700.25, 5)

    only_costs = pd.read_csv(io.StringIO(TABLE), thousands=",").drop(columns="reward")
    returns, outcomes = totals(rg.load_problem(only_costs, horizon=1, outcomes="cost"))
    assert (returns[0], outcomes["cost"][0]) == (-700.25, 700.25)
    with pytest.warns(UserWarning, match="no column reward"):
        rg.load_problem(only_costs.drop(columns="Cost (EUR)"), horizon=1, outcomes=["days"])


def test_a_log_averages_its_outcomes():
    log = pd.DataFrame(
        {"state": "a", "action": "go", "next_state": "a", "reward": 1, "dose": [2, 5], "count": [2, 1]}
    )
    for records in (log, log.to_dict("records")):
        problem = rg.from_transitions(records, n_models=2, horizon=2, outcomes=["dose"])
        assert totals(problem)[1]["dose"] == pytest.approx([6, 6])


def test_gymnasium_gives_outcomes_from_arrays_or_from_info():
    lake = rg.from_gymnasium(gym.make("FrozenLake-v1"), horizon=5, outcomes={"steps": np.ones((16, 4))})
    assert totals(lake)[1]["steps"] == pytest.approx(rg.forecast(lake, 3).actions.sum())

    class Metered(gym.Wrapper):
        def step(self, action):
            *results, info = self.env.step(action)
            return *results, {**info, "fuel": 2.0}

    cart = rg.from_gymnasium(Metered(gym.make("CartPole-v1")), horizon=3, outcomes=["fuel"])
    assert totals(cart, episodes=2)[1]["fuel"].tolist() == [6]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulator_keeps_its_outcomes_when_weighted_and_on_a_grid(vectorized):
    def step(rate, stock, action, rng):
        return stock, stock * 0, False, {"catch": rate * action, "years": 1}

    fishery = rg.Simulator(step, n_actions=3, start=1.0, horizon=4, models=[1, 2], vectorized=vectorized)
    grid = fishery.discretize([[0, 2]], seed=0, samples=1000)
    for problem in (fishery, grid):
        returns, outcomes = totals(problem.weighted({"catch": 1, "years": -0.5}), episodes=2)
        assert outcomes["years"] == pytest.approx([4, 4])
        assert outcomes["catch"] == pytest.approx([8, 16], rel=0.001)  # A grid mixes a little of the models.
        assert returns == pytest.approx(outcomes["catch"] - 2)
    assert not totals(fishery, episodes=2)[0].any()

    with pytest.raises(ValueError, match=r"returned the outcomes \[\], but its first call gave \['catch'\]"):
        rg.Simulator(
            lambda m, s, a, rng: (s, 0, False, {} if a else {"catch": 1}),
            n_actions=2,
            start=0,
            horizon=1,
            models=[0],
        )


@pytest.mark.parametrize("features", [(), ("by_step", "observe_rewards"), hidden_truth.FEATURES])
def test_files_keep_the_outcomes(features, tmp_path):
    case = hidden_truth.random_case(1, features)
    rewards = case.rewards if case.by_step else case.rewards[0]
    problem = case.problem(
        outcomes={"cost": rewards * 3 + 1, "step": rewards[..., :1] * 0 + 2, "state": rewards}
    )
    _, expected = totals(problem)
    rg.save_problem(problem, tmp_path / "p.csv")
    rg.save_plan(rg.Exact().plan(problem, rg.Expectation()), tmp_path / "p.plan")
    for loaded in (
        rg.load_problem(tmp_path / "p.csv", horizon=problem.horizon),
        rg.load_plan(tmp_path / "p.plan").problem,
    ):
        _, outcomes = totals(loaded)
        assert list(outcomes) == list(expected)
        assert np.array(list(outcomes.values())) == pytest.approx(np.array(list(expected.values())))
    twice = rg.load_problem([tmp_path / "p.csv"] * 1, horizon=problem.horizon, outcomes=["cost"])
    assert totals(twice)[1]["cost"] == pytest.approx(expected["cost"])


def test_only_a_plan_with_outcomes_needs_the_fourth_version(tmp_path, root):
    def version_of(problem):
        rg.save_plan(rg.Exact().plan(problem, rg.Expectation()), tmp_path / "p.plan")
        with zipfile.ZipFile(tmp_path / "p.plan") as archive:
            return json.loads(archive.read("plan.json"))["version"]

    assert version_of(rg.Problem(P, R, horizon=2)) == 1
    assert version_of(rg.Problem(P, R, horizon=2, outcomes={"cost": COST})) == 4

    # One step of the second action costs the price, and ends well with the probability `cure`.
    stored = rg.load_plan(root / "tests" / "data" / "version_4_outcomes.plan").problem
    assert {name: values.tolist() for name, values in stored.parameters.items()} == {
        "price": [3, 5],
        "cure": [0.5, 0.25],
    }
    assert {name: values.tolist() for name, values in totals(stored)[1].items()} == {
        "cost": [3, 5],
        "cured": [0.5, 0.25],
    }


def test_a_benefit_beside_a_cost_is_not_dropped_without_a_word(tmp_path):
    table = tmp_path / "toads.csv"
    rows = ["state,action,next_state,probability,cost,Benefit ($)", "few,wait,few,1,0,1", "few,dig,few,1,2,5"]
    table.write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="'Benefit .*' is not used, so plans only keep the cost low"):
        rg.load_problem(table, horizon=1)
    problem = rg.load_problem(table, horizon=1, outcomes=["cost", "benefit"])
    assert rg.Exact().plan(problem.weighted({"benefit": 1, "cost": -1}), rg.Expectation()).value == 3
