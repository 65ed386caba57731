"""The reference values of three studies.

Those of Sick-Sicker's base case are published, and the rest come from independent programs.
"""

import math

import numpy as np
import pytest
from scipy import stats

import ramcp_gym as rg

JAY_RULES = {"nothing": [0, 0, 0, 0, 0], "first": [1, 0, 0, 1, 1], "second": [0, 0, 0, 2, 2]}
FOR_LIFE = {name: name for name in ("none", "A", "B", "both")}


@pytest.fixture(scope="module")
def jay(scrub_jay):
    return scrub_jay(horizon=math.inf, discount=0.99)


def test_the_scrub_jays_rules(jay):
    values = [[22.77576, 22.77576], [31.14398, 31.14398], [25.35367, 36.98629]]
    assert rg.compare(jay, JAY_RULES).model_values == pytest.approx(np.array(values), abs=1e-5)
    long_run = [rg.forecast(jay, rule, 300).rewards[:, -1] for rule in JAY_RULES.values()]
    means = [[0.228926, 0.228926], [0.319740, 0.319740], [0.262439, 0.383884]]
    assert np.array(long_run) == pytest.approx(np.array(means), abs=1e-6)
    shares = rg.forecast(jay, JAY_RULES["second"], 10).states[1, 10]
    assert shares == pytest.approx([0.13224, 0.09272, 0.16534, 0.21041, 0.39929], abs=1e-5)


def test_passive_management_of_the_scrub_jay_is_below_the_optimum(jay):
    comparison = rg.compare(jay, {"passive": rg.PassiveAgent(jay)}, seed=0, episodes=600)
    assert abs(comparison.values[0] - 32.7255) < comparison.margins[0] < 32.9844 - comparison.values[0]


@pytest.mark.parametrize(
    ("belief", "actions"),
    [(0.1, [0, 0, 0, 2, 2]), (0.45, [0, 2, 0, 2, 2]), (0.8, [1, 0, 0, 2, 1]), (1, [1, 0, 0, 1, 1])],
)
@pytest.mark.slow
def test_the_scrub_jays_table_of_actions(jay, belief, actions):
    table = rg.policy_map(jay, belief=[belief, 1 - belief], time_limit=3, seed=0)
    assert table.actions.tolist() == actions


def test_sick_sicker_at_the_base_values(sick_sicker):
    problem = sick_sicker.sick_sicker()
    comparison = rg.compare(problem, FOR_LIFE)
    assert comparison.outcomes["cost"][:, 0].round().tolist() == [151_580, 284_805, 259_100, 378_875]
    assert comparison.outcomes["qalys"][:, 0].round(3).tolist() == [20.711, 21.499, 22.184, 23.137]
    analysis = comparison.cost_effectiveness("cost", "qalys", 100_000)
    assert analysis.status == ("cheapest", "dominated", "efficient", "efficient")
    assert analysis.icers[2:].round().tolist() == [72_988, 125_764]
    shares = rg.forecast(problem, "none").states[0, 10]
    assert shares == pytest.approx([0.62019, 0.18315, 0.15871, 0.03795], abs=1e-5)


def test_sick_sickers_value_of_information(sick_sicker):
    # Sobol points reach the references, which are from 100,000 draws, with far fewer.
    distributions = {
        "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
        "lognormal": lambda mean, sigma: stats.lognorm(sigma, scale=math.exp(mean)),
        "beta": stats.beta,
    }
    sampler = {
        name: distributions[kind](*arguments)
        for name, (_, kind, *arguments) in sick_sicker.PARAMETERS.items()
    }
    settings = {"horizon": 76, "discount": 1 / 1.03, "terminal": [3], "action_names": FOR_LIFE}
    problem = rg.from_function(
        sick_sicker.lifetime, sampler=sampler, n_models=2048, seed=0, by_step=True, **settings
    )
    analysis = rg.compare(problem, FOR_LIFE).cost_effectiveness("cost", "qalys", [75_000, 120_000, 150_000])
    acceptability = [[0.498, 0, 0.495, 0.007], [0.001, 0, 0.502, 0.496], [0, 0, 0.161, 0.839]]
    assert analysis.acceptability == pytest.approx(np.array(acceptability), abs=0.01)
    assert analysis.evpi == pytest.approx([6_780, 10_217, 2_461], rel=0.02)
    evppi = {
        "utility_sick": 7440,
        "cost_a": 5520,
        "utility_sick_a": 2660,
        "worsening_rate": 2650,
        "death_rate": 1660,
    }
    assert {name: analysis.evppi[name][1] for name in evppi} == pytest.approx(evppi, abs=200)
    assert analysis.evppi["cost_healthy"][1] < 200


@pytest.mark.slow
def test_the_mallard_under_each_models_own_policy(mallard):
    grid = mallard.discretize([np.linspace(0, 18, 37), np.linspace(0, 8, 17)], seed=0, samples=1000)
    for model, (value, ducks) in enumerate([(46.2, 6.0), (35.2, 4.5), (47.9, 6.4), (54.0, 8.0)]):
        plan = rg.RMCP().plan(grid.replace(prior=np.eye(4)[model]), rg.Expectation())
        comparison = rg.compare(mallard, {"it": plan}, seed=0)
        assert comparison.model_values[0, model] == pytest.approx(
            value, abs=0.2 + 3 * comparison.standard_errors[0, model]
        )
        assert rg.forecast(mallard, plan, 300, seed=0).states[model, 150:, 0].mean() == pytest.approx(
            ducks, abs=0.15
        )

    table = rg.policy_map(grid, belief="additive, weak")
    seasons = table.actions[:-1].reshape(36, 16)
    assert (seasons[:9] == 0).all()  # Under this model, the season closes wherever it may.
    assert (seasons[24:] == 3).all()
    ax = table.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("ducks", "ponds")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(grid.action_names)
