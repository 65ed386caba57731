"""ICERs, acceptability, EVPI and EVPPI, against brute force and values worked out on paper."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import ramcp_gym as rg


def one_step(thetas, costs_and_effects, **settings):
    """Return the comparison of every action, where `costs_and_effects(theta)` gives both by action."""

    def model(theta):
        costs, effects = np.array(costs_and_effects(theta), float)[:, None]
        return np.ones((1, costs.size, 1)), 0 * costs, {"cost": costs, "effect": effects}

    problem = rg.from_function(model, thetas, horizon=1, **settings)
    return rg.compare(problem, {action: action for action in range(problem.n_actions)})


def test_simple_and_extended_dominance():
    costs = [100, 0, 300, 250, 400, 100]
    effects = [2, 0, 3, 1, 6, 2]
    analysis = one_step([0], lambda _: (costs, effects)).cost_effectiveness("cost", "effect", [10, 60, 80])
    assert analysis.status == (
        "efficient",
        "cheapest",
        "extendedly dominated",
        "dominated",
        "efficient",
        "dominated",
    )
    assert np.nan_to_num(analysis.icers, nan=-1).tolist() == [50, -1, -1, -1, 75, -1]
    assert analysis.best.tolist() == [1, 0, 4]
    assert analysis.acceptability[1].tolist() == [0.5, 0, 0, 0, 0, 0.5]  # The first and the last are alike.


@given(st.integers(0, 10**6))
def test_the_icers_are_where_the_best_strategy_changes(seed):
    rng = np.random.default_rng(seed)
    amounts = rng.random((3, 2, 6))  # [model, cost or effect, strategy]
    prior = rng.dirichlet(np.ones(3))
    comparison = one_step(range(3), amounts.__getitem__, prior=prior)
    icers = comparison.cost_effectiveness("cost", "effect", 1).icers
    changes = np.sort(icers[~np.isnan(icers)])
    thresholds = np.concatenate(([0], changes * 0.999999, changes * 1.000001, [1e12]))
    analysis = comparison.cost_effectiveness("cost", "effect", thresholds)

    net_benefits = thresholds[:, None, None] * amounts[:, 1] - amounts[:, 0]  # [threshold, model, strategy]
    best = (prior @ net_benefits).argmax(axis=1)
    below, above = np.split(best, 2)
    assert below[1:].tolist() == [below[0], *above[:-1]][:-1]
    assert icers[above[:-1]].tolist() == changes.tolist()
    assert above[-1] == [below[0], *above][-2]
    assert analysis.acceptability == pytest.approx(prior @ np.eye(6)[net_benefits.argmax(axis=2)])
    evpi = net_benefits.max(axis=2) @ prior - (prior @ net_benefits).max(axis=1)
    assert analysis.evpi[:-1] == pytest.approx(evpi[:-1], abs=1e-9)


def test_on_a_grid_of_parameters_the_evppi_is_exact():
    grid = pd.DataFrame(
        itertools.product([-3, 1], [-1, 0, 2], ["x", "y"]), columns=["gain", "price", "label"]
    )
    comparison = one_step(grid, lambda theta: ([0, theta["price"]], [0, theta["gain"] + 1]))
    evppi = comparison.cost_effectiveness("cost", "effect", 1).evppi
    # The second strategy's net benefit is -2 or 2, less -1, 0 or 2. Its mean is -1/3.
    assert {name: worth[0] for name, worth in evppi.items()} == pytest.approx(
        {"gain": 5 / 6, "price": 1 / 3, "label": 0}
    )


def test_the_regression_finds_a_curve_a_step_and_nothing():
    draws = pd.DataFrame(
        np.random.default_rng(0).normal(size=(3000, 4)), columns=["curve", "step", "line", "idle"]
    )
    comparison = one_step(
        draws, lambda theta: ([0, theta["line"]], [0, theta["curve"] ** 2 - 1 + np.sign(theta["step"])])
    )
    evppi = comparison.cost_effectiveness("cost", "effect", 1).evppi
    expected = {"curve": 0.484, "step": 0.5, "line": 0.399, "idle": 0}  # E[max(0, .)] of each term
    assert {name: worth[0] for name, worth in evppi.items()} == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("price", "effect", 1), "cost: unknown outcome 'price'; the outcomes are cost, effect"),
        (("cost", "cost", 1), "must be two outcomes"),
        (("cost", "effect", [-1]), "must not be negative"),
        (("cost", "effect", []), "thresholds must have one number"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        one_step([0], lambda _: ([0, 1], [0, 1])).cost_effectiveness(*arguments)


def test_every_result_prints_plots_and_makes_a_frame(wetland):
    comparison = one_step(
        [{"price": price} for price in range(9)], lambda theta: ([0, theta["price"]], [0, 1])
    )
    analysis = comparison.cost_effectiveness("cost", "effect", [2, 4])
    forecast = rg.forecast(wetland, "fence")
    table = rg.policy_map(wetland, belief=wetland.prior)
    advice = rg.advise(rg.Exact().plan(wetland, rg.Expectation()), ["declining", "fence", "healthy"])
    for result, word, n_rows in (
        (comparison, "worst model", 18),
        (analysis, "EVPPI of price", 4),
        (forecast, "If habitat is true", 3 * (7 * 4 + 6 * 3 + 6 + 7 * 3)),
        (table, "declining +fence", 3),
        (rg.policy_map(wetland, points=2), "first action", 6),
        (advice, "Next action", 3),
    ):
        assert pd.Series([str(result)]).str.contains(word).item()
        assert len(result.to_frame()) == n_rows
        _, ax = pyplot.subplots()
        assert result.plot(ax) is ax
        assert ax.has_data()
    assert len(analysis.plot().figure.axes) == 4
    assert forecast.plot(what="lost").lines[1].get_ydata().tolist() == forecast.states[1, :, 3].tolist()
    lost = forecast.to_frame().query("model == 'habitat' and step == 2 and name == 'lost'")
    assert lost.value.item() == forecast.states[1, 2, 3]
    pyplot.close("all")


@pytest.mark.parametrize("n_models", [30, 300])
def test_what_does_not_matter_is_worth_little_to_know(n_models):
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(
        {
            "gain": rng.normal(size=n_models),
            "month": rng.integers(12, size=n_models),
            "site": rng.choice(["north", "south"], n_models),
            "run": [f"run {draw}" for draw in range(n_models)],
            "cap": np.append(np.inf, rng.random(n_models - 1)),
        }
    )
    comparison = one_step(draws, lambda theta: ([0, 0], [0, theta["gain"]]))
    with pytest.warns(UserWarning, match="no EVPPI for run, cap"):
        analysis = comparison.cost_effectiveness("cost", "effect", 1)
    assert list(analysis.evppi) == ["gain", "month", "site"]
    assert analysis.evppi["gain"] == pytest.approx(analysis.evpi)
    assert max(analysis.evppi["month"], analysis.evppi["site"]) < 0.1 * analysis.evpi


def test_a_tables_own_costs_can_be_the_cost(tmp_path):
    table = tmp_path / "care.csv"
    table.write_text(
        "state,action,next_state,probability,cost,q\nill,usual,ill,1,10,1\nill,drug,ill,1,12,1.5\n"
    )
    problem = rg.load_problem(table, horizon=1, start="ill", outcomes=["q"])
    comparison = rg.compare(problem, {"usual": "usual", "drug": "drug"})
    for cost in ("cost", "reward"):
        assert comparison.cost_effectiveness(cost, "q", 5).icers == pytest.approx([np.nan, 4], nan_ok=True)
