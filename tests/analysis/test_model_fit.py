"""`advise`, and its warning that no model fits."""

import io

import hidden_truth
import numpy as np
import pandas as pd
import pytest

import ramcp_gym as rg
from ramcp_gym.analysis.model_fit import FitTest
from ramcp_gym.cli import main


def coins(biases, horizon=300):
    """Return the problem of tossing one coin, whose last face is the state."""
    transitions = [[[[1 - bias, bias]]] * 2 for bias in biases]
    return rg.Problem(transitions, [[0], [1]], horizon=horizon)


@pytest.mark.parametrize("features", [(), ("observations",), ("switching", "observe_rewards", "by_step")])
@pytest.mark.parametrize("seed", [0, 4])
def test_the_evidence_against_a_true_model_has_a_mean_of_at_most_one(seed, features):
    """That, at every step, is what limits the false alarms. Here it is summed over all the histories."""
    problem = hidden_truth.random_case(seed, features).problem()
    form = problem.seen

    def mean_evidence(path, probability):
        test = FitTest(problem)
        posterior = form.posterior(None)
        posterior.open(path[0])
        for state, action, next_state in zip(path[::2], path[1::2], path[2::2], strict=False):
            test.add_step(state, action, next_state, posterior.predictions(state, action))
            posterior.update(state, action, next_state)
        if len(path) == 2 * problem.horizon + 1 or form.is_terminal(path[-1]):
            return probability * np.exp(test.log_evidence())
        action = int(path[-1]) % 2
        edges = form.dynamics.edges(path[-1], action)
        predictions = posterior.predictions(path[-1], action)
        assert predictions.sum(axis=0) == pytest.approx(1)
        return sum(
            mean_evidence((*path, action, form.dynamics.arrival(edge)), probability * prediction)
            for edge, prediction in enumerate(predictions, edges.start)
            if (prediction * problem.prior * probability).any()
        )

    start = form.first_seen(int(form.running_starts()[0]))
    means = mean_evidence((start,), np.ones(problem.n_models))[problem.prior > 0]
    assert (means <= 1 + 1e-9).all()
    assert (means > 0.9).all()  # Little is staked on what cannot happen.


def test_a_coin_between_the_models_is_noticed_and_a_listed_one_is_not():
    plan = rg.RMCP().plan(coins([0.1, 0.9]), rg.Expectation())

    def advice_on(bias):
        tosses = (np.random.default_rng(0).random(60) < bias).astype(int)
        return rg.advise(plan, [0, *(entry for toss in tosses for entry in (0, toss))])

    listed = advice_on(0.9)
    assert listed.is_rejected.tolist() == [True, False]
    assert not listed.notes
    between = advice_on(0.6)
    assert between.no_model_fits
    assert between.belief.max() > 0.99  # The belief alone would not have told.
    assert "Warning: no model fits. By step" in str(between)


def test_a_model_without_a_prior_counts_as_listed():
    plan = rg.RMCP().plan(coins([0.1, 0.9]).replace(prior=[1, 0]), rg.Expectation())
    assert rg.advise(plan, [0, *[0, 1] * 30]).is_rejected.tolist() == [True, False]


def test_advise_gives_what_the_command_prints(wetland, tmp_path, capsys):
    plan = rg.Exact().plan(wetland, rg.CVaR(0.4))
    rg.save_plan(plan, tmp_path / "p.plan")
    history = ["declining", "fence", "healthy", "wait", "declining"]
    assert main(["advise", str(tmp_path / "p.plan"), *history]) == 0
    printed = capsys.readouterr().out
    frame = pd.DataFrame({"state": history[::2], "action": [*history[1::2], None]})
    for form in (history, [1, 1, 0, 0, 1], ",".join(history), frame, io.StringIO(frame.to_csv(index=False))):
        advice = rg.advise(tmp_path / "p.plan", form)
        assert f"{advice}\n" == printed
    assert f"Next action: {advice.action_name}" in printed
    assert advice.action_name == wetland.action_names[advice.action]
    assert rg.advise(plan).belief == pytest.approx(wetland.prior)
    assert rg.advise(plan, ["declining", "fence", "critical", "fence", "lost"]).action is None
    with pytest.raises(ValueError, match=r"history\[1\]: unknown action 'burn'"):
        rg.advise(plan, ["declining", "burn", "healthy"])
