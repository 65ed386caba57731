"""The page, read as a person would, against brute force."""

import base64
import html
import re
from dataclasses import replace

import hidden_truth as brute
import numpy as np
import pytest
import truth
from truth import METRICS, metric

import ramcp_gym as rg
from ramcp_gym.cli import main
from ramcp_gym.page.study import study

NUMBER = r"(-?[\d,]*\.?\d+(?:e-\d+)?)"


class Page:
    def __init__(self, path):
        self.source = path.read_text("utf-8")
        self.text = " ".join(html.unescape(re.sub(r"<[^>]*>", "", self.source)).split())

    def numbers(self, sentence):
        found = re.search(sentence.replace("#", NUMBER), self.text)
        return found and [number(group) for group in found.groups()]

    def table(self, name):
        body = re.search(f'<table id="{name}">.*?<tbody>(.*?)</tbody>', self.source, re.S)[1]
        rows = [re.findall(r"<td.*?>(.*?)</td>", row) for row in body.split("</tr>")[:-1]]
        return {row[0]: row[1:] for row in rows}


def number(text):
    return float(text.replace(",", ""))


def shown(value):
    """To the page's four figures."""
    return pytest.approx(value, rel=6e-4, abs=3e-5)


def report(problem, risk, folder, **options):
    return Page(rg.write_report(problem, folder / "r.html", risk, seed=0, time_limit=1e6, **options))


def best_with_first(case, reference, action, baseline):
    payoffs, flows = brute.sequences(case)
    payoffs[flows[0][1][1 - action]] = payoffs[flows[0][1][1 - action]] - 1e3
    return truth.sequence_form(payoffs, flows, case, reference, baseline)


def tv_ball(prior, radius):
    """Over zeta and its excess over 1."""
    eye, size = np.eye(len(prior)), len(prior)
    rows = np.vstack((np.hstack((eye, -eye)), np.append(0 * prior, prior)))
    weights = np.append(prior, 0 * prior)[None]
    return truth.Metric(
        rg.TVBall(radius), np.eye(size, 2 * size), rows, np.append(np.ones(size), radius), weights, np.ones(1)
    )


@pytest.mark.parametrize("kind", [*METRICS, "tv", "regret", "hidden"])
@pytest.mark.slow
def test_every_figure_is_that_of_brute_force(kind, tmp_path):
    seed = 40 + len(kind) + ord(kind[0])
    case = brute.random_case(seed, ("observations", "switching") if kind == "hidden" else ())
    size = len(case.prior)
    case = replace(case, horizon=2, start=np.eye(len(case.start))[0], prior=(case.prior + 1) / (size + 1))
    reference = (
        tv_ball(case.prior, 0.3)
        if kind == "tv"
        else metric(kind if kind in METRICS else "worst", case.prior, seed)
    )
    optima = brute.known_model_optima(case)
    baseline = optima * (kind == "regret")
    page = report(case.problem(), rg.Regret(reference.risk) if kind == "regret" else reference.risk, tmp_path)

    def score(values):
        return reference.value(values - baseline, case.prior)

    best, sure = brute.optimum(case, reference, baseline), max(map(score, brute.deterministic_values(case)))
    options = [best_with_first(case, reference, action, baseline) for action in range(2)]
    for action, value in enumerate(options):
        assert [*map(number, page.table("options")[f"action {action}"])] == shown(
            [value, max(options) - value, value]
        )
    assert page.numbers("never chooses at random, and it scores #") == shown([sure])
    assert options[int(page.numbers("irst choose action #")[0])] >= sure - 1e-6
    if "It is proven that no plan does better." in page.text:
        assert best == pytest.approx(sure, abs=1e-4)
    else:
        assert page.numbers("no plan of that kind does better than #") == shown([max(options)])
    randomised = page.numbers("at random, would score #, a gain of #")
    assert randomised == shown([best, best - sure]) if randomised else best - sure < 0.01
    mean, worst = page.numbers("return is # on average over the models, and # if")
    assert any(
        [mean, worst] == shown([own @ case.prior, own.min()]) for own in brute.deterministic_values(case)
    )

    rows, average = page.table("cautions"), brute.optimum(case, metric("expectation", case.prior))
    assert number(rows["the average"][2]) == shown(average)
    assert number(rows["the worst model"][4]) == shown(brute.optimum(case, metric("worst", case.prior)))
    assert all(number(row[2]) + number(row[3]) == pytest.approx(average, abs=2e-3) for row in rows.values())
    assert all(number(row[1]) <= best + 1e-3 for row in rows.values())
    assert [number(page.table("models")[f"model {model}"][3]) for model in range(size)] == shown(optima)
    shown_models = [page.table("models")[f"model {model}"] for model in range(size)]
    weights = np.array([number(row[1].rstrip("%")) / 100 for row in shown_models])
    returns = np.array([number(row[2]) for row in shown_models])
    assert weights @ (returns - baseline) == pytest.approx(sure, abs=5e-3)
    assert page.numbers("start would add (?:at most )?#") == shown([score(optima) - best])


def test_the_randomised_plan_and_the_tree_on_a_problem_worked_out_on_paper(tmp_path):
    """Each model pays for its own action, and the third action earns 4 in both."""
    problem = rg.Problem(np.ones((2, 1, 3, 1)), [[[10, 0, 4]], [[0, 10, 4]]], horizon=1)
    page = report(problem, rg.KLBall(1), tmp_path)
    assert page.numbers("Starting from state #, first choose action #") == [0, 2]
    assert page.numbers("would score #, a gain of #") == [5, 1]
    assert page.numbers("give up #% of that gain") == [20]
    assert "In state 0: action 2" in page.text
    assert "state 0, 10% to 90%: action 2." in page.source  # which the randomised plan never plays


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_gained_where_nothing_can_be_learnt(seed, tmp_path):
    rng = np.random.default_rng(seed)
    problem = rg.Problem([rng.dirichlet(np.ones(2), (2, 3))] * 4, rng.normal(size=(4, 2, 3)), horizon=3)
    assert "Learning while acting adds nothing" in report(problem, rg.WorstCase(), tmp_path).text


def test_the_worst_model_includes_one_that_only_the_aim_counts(tmp_path):
    problem = rg.Problem(np.ones((2, 1, 2, 1)), [[[1, 2]], [[-5, -9]]], horizon=1, prior=[1, 0])
    page = report(problem, rg.TVBall(0.5), tmp_path)
    assert page.numbers("it scores #") + page.numbers("and # if the worst") == [-2, -5]
    assert number(page.table("cautions")["the worst model"][4]) == -5


def test_costs_stay_costs(tmp_path, capsys):
    rows = "model,state,action,next_state,probability,cost\na,s,x,s,1,1000.133\na,s,y,s,1,1000\n"
    (table := tmp_path / "t.csv").write_text(rows + "b,s,x,s,1,1000\nb,s,y,s,1,1003\n")
    problem = rg.load_problem(table, horizon=1)
    page = report(problem, rg.Regret(rg.WorstCase()), tmp_path, test=problem)
    assert page.numbers("it scores #") + page.numbers("expected cost is #") == [0.133, 1000]
    assert "Lower is better" in page.text
    assert page.table("others")["the recommended plan"] == ["0.1330", "0.1330", "1,000", "1,000"]
    options = ["--horizon", "1", "--deterministic", "--planner", "auto", "--iterations", "1000"]
    main(["plan", str(table), *options, "--save", str(tmp_path / "p.plan")])
    main(["advise", str(tmp_path / "p.plan")])
    assert re.search(r"average cost\s+x \(advised\)\s+1,000.1", capsys.readouterr().out)


def single_choice(rewards, **settings):
    """One decision, which pays `rewards[model][action]`."""
    rewards = np.array(rewards, float)[:, None, :, None]
    return rg.Problem(np.ones(rewards.shape), rewards, horizon=1, **settings)


def test_the_weights_and_the_map_follow_the_recommended_plan_and_not_the_lottery(tmp_path):
    """The best lottery meets even weights. Action 0 alone does worst in model 0."""
    page = report(single_choice([[2, 6], [5, 1]]), rg.WorstCase(), tmp_path)
    assert page.numbers("irst choose action #") == [0]
    assert page.table("models") == {
        "model 0": ["50%", "100%", "2.000", "6.000"],
        "model 1": ["50%", "0%", "5.000", "5.000"],
    }
    assert page.numbers("given belief in model #") == [0]
    assert page.numbers("is not randomised, and scores # against #") == [2, 3.5]


def test_a_lottery_that_never_learns_is_no_sign_of_overfitting(tmp_path):
    problem = single_choice([[2, 6], [5, 1]])
    page = report(problem, rg.WorstCase(), tmp_path, test=problem)
    assert page.table("others")["never learning"][:2] == ["3.500", "3.500"]
    assert "Plan on more models" not in page.text
    worse = report(problem, rg.WorstCase(), tmp_path, test=single_choice([[0, 8], [5, 1]]))
    assert "Plan on more models" in worse.text


def test_it_says_when_the_best_option_is_another_plans(tmp_path):
    """Action 0 leads to a bet, which is worth 5 if drawn at random and else 0. Action 1 pays a sure 3."""
    moves = np.zeros((2, 3, 2, 3))
    moves[:, 0, 0, 1] = moves[:, 0, 1, 2] = moves[:, 1:, :, 2] = 1
    rewards = [[[0, 3], [10, 0], [0, 0]], [[0, 3], [0, 10], [0, 0]]]
    page = report(rg.Problem(moves, rewards, horizon=2), rg.WorstCase(), tmp_path)
    assert page.numbers("irst choose action #") + page.numbers("and it scores #") == [1, 3]
    assert page.table("options")["action 0"][0] == "5.000"
    assert "best score in this table is not the recommended plan's" in page.text


@pytest.mark.parametrize(
    ("second", "sentence"),
    [
        (50, "The choice is tied: beginning with action 1 scores the same"),
        (49.98, "The choice is nearly tied: beginning with action 1 scores within 0.02000 of it"),
        (48, None),
    ],
)
def test_the_headline_says_when_options_are_nearly_tied(second, sentence, tmp_path):
    page = report(single_choice([[50, second, 20]]), rg.Expectation(), tmp_path)
    found = re.search("The choice is [^,]*", page.text)
    assert (found and found[0]) == sentence


@pytest.mark.parametrize("over", [0.3, 0.999])
def test_a_hidden_start_that_may_be_terminal_has_no_name(over, tmp_path):
    problem = rg.Problem(
        np.full((1, 3, 2, 3), 1 / 3),
        [[0, 2], [0, 1], [0, 0]],
        horizon=2,
        start=[(1 - over) / 2, (1 - over) / 2, over],
        terminal=[2],
        observations=[[[[0.6, 0.4], [0.1, 0.9], [0.5, 0.5]]]],
    )
    page = report(problem, rg.Expectation(), tmp_path)
    assert "First choose action 1." in page.text
    assert "If the episode is over at its start" in page.text
    assert "nothing yet" not in page.text


def test_the_map_has_a_column_at_the_prior():
    """The middle action is best only from 50.5% to 51.5%, which lies between the map's even steps."""
    problem = single_choice([[0, 0.495, 0.98], [0, -0.505, -1.02]], prior=[0.51, 0.49])
    chart = study(problem, rg.Expectation(), None, {}, 1e6, 0).map
    (column,) = np.flatnonzero(chart.beliefs == 0.51)
    assert chart.actions[0, column - 1 : column + 2].tolist() == [0, 1, 2]


def test_the_map_marks_the_prior(tmp_path):
    page = report(single_choice([[1, 0], [0, 1]], prior=[0.63, 0.37]), rg.Expectation(), tmp_path)
    assert page.numbers("dashed line marks the prior, #%. The map is worked out there and at every #%") == [
        63,
        2.5,
    ]
    drawing = base64.b64decode(re.search('id="map" src="[^,]*,([^"]*)', page.source)[1]).decode()
    assert ">the prior<" in drawing
