"""Hidden states, switching, rewards as evidence and tables by step, in every mix, against brute force."""

import itertools
import math
import pickle
import runpy
from dataclasses import replace

import hidden_truth as brute
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from truth import METRICS, metric

import ramcp_gym as rg

MIXES = [mix for size in range(1, 5) for mix in itertools.combinations(brute.FEATURES, size)]
every_mix = pytest.mark.parametrize("mix", MIXES, ids="+".join)


def cases(mix, count):
    return [brute.random_case(100 * MIXES.index(mix) + number, mix) for number in range(count)]


@pytest.fixture(scope="module")
def survey(root):
    return runpy.run_path(str(root / "envs" / "survey.py"))["survey"]


@every_mix
def test_the_proving_planners_find_the_optimum(mix):
    for seed, (kind, case) in enumerate(zip(METRICS, cases(mix, 6), strict=True)):
        reference = metric(kind, case.prior, seed)
        best = brute.optimum(case, reference)
        for planner in (rg.Exact(), rg.Anytime(None, 1e-7)):
            plan = planner.plan(case.problem(), reference.risk, 0)
            assert (plan.value, plan.upper_bound) == pytest.approx((best, best), abs=2e-6)
            assert plan.model_values == pytest.approx(brute.policy_values(case, plan.action_probabilities))


@every_mix
def test_regret_and_the_balls(mix):
    case = cases(mix, 1)[0]
    reference, problem = metric("worst", case.prior), case.problem()
    best = brute.optimum(case, reference, brute.known_model_optima(case))
    plan = rg.Auto(iterations=50_000).plan(problem, rg.Regret(rg.WorstCase()), 0)
    assert plan.value == pytest.approx(best, abs=1e-6)
    for risk in (rg.KLBall(0.2), rg.TVBall(0.2)):
        plan = rg.Exact().plan(problem, risk)
        assert risk(brute.policy_values(case, plan.action_probabilities), case.prior) == pytest.approx(
            plan.upper_bound, abs=1e-6
        )


@every_mix
@pytest.mark.slow
def test_the_sampling_planners_state_their_true_values(mix, tmp_path):
    for case in cases(mix, 2):
        reference = metric("cvar", case.prior)
        best = brute.optimum(case, reference)
        for planner in (rg.RAMCP(iterations=3000), rg.Lookahead(iterations=6000), rg.BAMCP(300), rg.RMCP()):
            rg.save_plan(planner.plan(case.problem(), reference.risk, 0), tmp_path / "p")
            plan = pickle.loads(pickle.dumps(rg.load_plan(tmp_path / "p")))
            values = brute.policy_values(case, plan.action_probabilities)
            assert (np.abs(values - plan.model_values) <= 4 * plan.standard_errors + 1e-9).all()
            assert plan.upper_bound >= best - 1e-7
            assert not isinstance(planner, rg.RAMCP) or plan.value > best - 0.1


@pytest.mark.parametrize("mix", [mix for mix in MIXES if "by_step" not in mix], ids="+".join)
def test_an_endless_optimum_is_within_its_tail_of_brute_force(mix):
    for kind, drawn in zip(METRICS[:3], cases(mix, 3), strict=True):
        case = replace(drawn, discount=0.15, horizon=3, final_rewards=0 * drawn.final_rewards)
        reference, tail = metric(kind, case.prior), 0.15**3 / 0.85
        best = brute.optimum(case, reference)
        plan = rg.Anytime(None, 1e-4).plan(case.problem(horizon=math.inf), reference.risk, 0)
        assert best - tail - 1e-4 <= plan.value <= plan.upper_bound <= min(best + 2 * tail, plan.value) + 1e-4
        rest = plan.model_values - brute.policy_values(case, plan.action_probabilities)
        assert ((rest >= -tail - 1e-9) & (rest <= 2 * tail + 1e-9)).all()


@every_mix
@pytest.mark.slow
def test_agents_in_every_mode(mix):
    case = cases(mix, 1)[0]
    case.prior = (case.prior + 1 / len(case.prior)) / 2  # so that every history has a posterior
    problem, mean, risk = case.problem(), metric("expectation", case.prior), rg.CVaR(0.4)
    for mode in ("posterior", "tilted", "never"):
        values = brute.closed_loop_values(case, rg.RAMCPAgent(problem, planner=rg.Exact(), replan=mode))
        assert values @ case.prior == pytest.approx(brute.optimum(case, mean), abs=1e-6)
    weak = rg.RMCP().plan(problem, risk)
    improved = brute.closed_loop_values(case, rg.RAMCPAgent.from_plan(weak, rg.Exact(), "consistent"))
    assert (improved >= weak.model_values - 1e-7).all()


@every_mix
def test_episodes_earn_the_plans_values_and_a_table_keeps_them(mix, tmp_path):
    case = cases(mix, 2)[1]
    case = replace(case, prior=(case.prior + 1) / (len(case.prior) + 1))
    plan = rg.Exact().plan(problem := case.problem(), rg.CVaR(0.5))
    check_env(rg.MultiModelEnv(problem), skip_render_check=True)
    low, high = rg.evaluate(plan, problem, episodes=200, seed=0, confidence=0.999).interval()
    assert low - 1e-9 <= plan.model_values @ case.prior <= high + 1e-9
    rg.save_problem(problem, tmp_path / "m.csv")
    again = rg.load_problem(tmp_path / "m.csv", horizon=case.horizon)
    assert rg.Exact().plan(again, rg.CVaR(0.5)).value == pytest.approx(plan.value, abs=1e-6)
    assert plan.policy.under(again).model_values(again.seen.start) == pytest.approx(plan.model_values)
    assert "do " in rg.describe(plan)


@pytest.mark.parametrize(
    ("switching", "risk", "value"),
    [
        (0, rg.Expectation(), 27.429068),
        (0, rg.WorstCase(), 25.079873),
        (0.02, rg.Expectation(), 27.424408),
        (0.02, rg.WorstCase(), 25.343077),
    ],
)
def test_survey(survey, switching, risk, value):
    assert rg.Exact().plan(survey(7, switching), risk).value == pytest.approx(value, abs=2e-6)


def test_the_beliefs_follow_bayes_rule(survey):
    problem = survey(5, 0.1)
    agent, (moves, _) = rg.RAMCPAgent(problem), problem.to_arrays()
    agent.observe("nothing yet")
    joint = np.outer(problem.prior, [0, 1, 0])
    for action, seen, chances in ((2, "seen", [0, 0.1, 0.3]), (1, "not seen", [1, 0.4, 0.05])):
        agent.observe(seen, action)
        joint = problem.switching.T @ (np.einsum("ms,msn->mn", joint, moves[:, :, action]) * chances)
    assert agent.belief == pytest.approx(joint.sum(axis=1) / joint.sum())
    assert agent.state_belief == pytest.approx(joint.sum(axis=0) / joint.sum())


def test_what_is_fully_seen_stays_out_of_the_belief():
    place, coin = np.roll(np.eye(30), 1, axis=1), np.full((2, 2), 0.5)
    sensor = np.kron(np.eye(30), [[0.8, 0.2], [0.2, 0.8]])
    problem = rg.Problem(
        np.kron(place, coin)[None, :, None], np.zeros((60, 1)), horizon=3, observations=sensor[None, None]
    )
    assert (problem.seen.n_states, problem.seen.width) == (30, 2)


@pytest.mark.usefixtures("stopped_clock")
def test_the_analyses_take_a_hidden_state(survey, tmp_path):
    problem = survey(4, 0.02)
    worth = rg.value_of_information(problem)
    assert worth.never_learning <= worth.learning <= worth.knowing
    known = np.mean(
        [rg.Exact().plan(problem.replace(prior=sure), rg.Expectation()).value for sure in np.eye(3)]
    )
    assert worth.knowing == pytest.approx(known)
    assert rg.sweep(problem, [0.5]).values[0] == pytest.approx(worth.learning)
    first = (
        rg.Exact()
        .plan(problem.replace(prior=[1, 0, 0], start="high"), rg.Expectation())
        .action_probabilities([2])
    )
    assert rg.policy_map(problem, model=0, points=2).probabilities[2, 1] == pytest.approx(first)
    assert (
        "not seen"
        in rg.write_report(problem, tmp_path / "r.html", test=survey(4, 0.1), time_limit=5).read_text()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": np.full((1, 1, 2, 2), 0.4)}, "next state 0 sums to 0.8"),
        ({"observations": np.ones((3, 2))}, "observations must have shape"),
        (
            {"observations": np.ones((1, 1, 2, 1)), "allowed": [[1, 1], [1, 0]]},
            "only one of the states 0 and 1",
        ),
        ({"switching": [[0.5, 0.4], [0, 1]]}, "switching from model 0 must sum to 1"),
        ({"by_step": True}, r"must have shape \(steps, models"),
        (
            {"by_step": True, "transitions": np.full((2, 2, 2, 2, 2), 0.5), "rewards": np.zeros((1, 2, 2))},
            "have only 2",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rg.Problem(
            **{"transitions": np.full((2, 2, 2, 2), 0.5), "rewards": np.zeros((2, 2)), "horizon": 3} | changes
        )


def test_what_has_no_meaning_is_refused_at_once(survey):
    problem = survey(3)
    with pytest.raises(ValueError, match="needs a fully observed state"):
        rg.ThompsonAgent(problem)
    with pytest.raises(ValueError, match="opens with 'nothing yet'"):
        rg.RAMCPAgent(problem).act("seen")
    agent = rg.RAMCPAgent(brute.random_case(0, ["observe_rewards"]).problem())
    agent.act(0)
    with pytest.raises(ValueError, match="reward=r"):
        agent.act(0)
