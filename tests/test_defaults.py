"""Every planner, agent, analysis and command, at its defaults, on a tiny problem of every kind.

Each problem is a guessing game. One of two models is true, naming it earns 1, and the first step gives a
clue. So the optimum is a blind guess, worth 0.5, plus the later guesses. A route must give a sound answer,
unless `REFUSALS` lists the words with which it must refuse. What is checked holds however little time it had.
"""

import math
import re
from itertools import product

import numpy as np
import pytest
from gymnasium.spaces import Box

import ramcp_gym as rg
from ramcp_gym.cli import main

CLUES = np.eye(2)[:, None, None, :].repeat(2, axis=1).repeat(2, axis=2)  # The next state is the model.
PAYOFFS = np.eye(2)[:, None, :, None].repeat(2, axis=1)  # [model, state, action, any next state]


def guess(model, state, action, rng):
    return float(model), float(action == model), False


def guess_by_sign(model, state, action, rng):
    return guess(model, state, int(action[0] > 0), rng)


# By kind: how to make the problem, and its optimum.
KINDS = {
    "plain": (lambda: rg.Problem(CLUES, PAYOFFS, horizon=2), 1.5),
    "one model": (lambda: rg.Problem(CLUES[:1], PAYOFFS[:1], horizon=2), 2.0),
    "hidden state": (
        lambda: rg.Problem(CLUES, PAYOFFS, horizon=2, observations=[[[[0.8, 0.2], [0.2, 0.8]]]]),
        1.3,
    ),
    "switching": (lambda: rg.Problem(CLUES, PAYOFFS, horizon=2, switching=[[0.9, 0.1], [0.1, 0.9]]), 1.4),
    "by step": (lambda: rg.Problem([CLUES, CLUES], [PAYOFFS, 2 * PAYOFFS], horizon=2, by_step=True), 2.5),
    "rewards as evidence": (
        lambda: rg.Problem(np.ones((2, 1, 2, 1)), PAYOFFS[:, :1], horizon=2, observe_rewards=True),
        1.5,
    ),
    "infinite horizon": (lambda: rg.Problem(CLUES, PAYOFFS, horizon=math.inf, discount=0.5), 1.5),
    "a terminal state": (lambda: rg.Problem(CLUES, PAYOFFS * [[[1]], [[0]]], horizon=2, terminal=[1]), 1.0),
    "simulator": (lambda: rg.Simulator(guess, n_actions=2, start=0.0, horizon=2, models=[0, 1]), 1.5),
    "continuous actions": (
        lambda: rg.Simulator(guess_by_sign, action_space=Box(-1, 1), start=0.0, horizon=2, models=[0, 1]),
        1.5,
    ),
}


def planning(planner):
    def route(problem, optimum, folder):
        plan = planner().plan(problem, rg.Expectation(), seed=0)
        assert plan.value + 2 * plan.margin() >= 0.5 - 1e-9
        assert plan.value - 2 * plan.margin() - 1e-9 <= optimum <= plan.upper_bound + 1e-9

    return route


def acting(make_agent, is_told=False):
    def route(problem, optimum, folder):
        has_tables = isinstance(problem, rg.Problem)
        env = rg.MultiModelEnv(problem) if has_tables else problem
        report = rg.evaluate(make_agent(env), env, episodes=2, seed=0)
        most = 3 if has_tables and problem.by_step else 2
        assert 0 <= report.under() <= most
        assert not is_told or report.under() >= optimum - 1e-4

    return route


def first_actions(problem, optimum, folder):
    found = rg.first_actions(problem)
    assert found.values.max() - 1e-9 <= optimum <= found.upper_bounds.max() + 1e-9


def policy_map(problem, optimum, folder):
    chart = rg.policy_map(problem)
    assert chart.actions[0, [0, -1]].tolist() == [1, 0]  # One who is sure of the model names it.


def sweep(problem, optimum, folder):
    result = rg.sweep(problem)
    noise = 5 * np.max(result.standard_errors) + 1e-9
    assert 0.5 - noise <= result.values[0] <= optimum + noise
    assert optimum <= result.upper_bounds[0] + 1e-9


def frontier(problem, optimum, folder):
    assert rg.frontier(problem).upper_bounds[0] >= optimum - 1e-9


def value_of_information(problem, optimum, folder):
    assert "nan" not in str(rg.value_of_information(problem))


def compare(problem, optimum, folder):
    plan = rg.Auto(iterations=2000).plan(problem, rg.Expectation(), seed=0)
    blind = [0.5] if isinstance(getattr(problem, "action_space", None), Box) else 1
    result = rg.compare(problem, {"plan": plan, "blind": blind})
    assert result.values[0] == pytest.approx(optimum, abs=0.02)
    assert result.values[0] >= result.values[1]
    assert "nan" not in str(result)


def forecast(problem, optimum, folder):
    plan = rg.Auto(iterations=2000).plan(problem, rg.Expectation(), seed=0)
    result = rg.forecast(problem, plan)
    earned = plan.problem.prior @ result.rewards @ plan.problem.discount ** np.arange(result.steps)
    assert earned == pytest.approx(optimum, abs=0.02)
    assert result.beliefs.sum(axis=2) == pytest.approx(1)
    assert "nan" not in str(result)


def action_table(problem, optimum, folder):
    table = rg.policy_map(problem, belief=0, time_limit=1)
    assert np.all(table.actions <= 0)  # One who is sure of the first model names it.


def command(*words, prints):
    def route(problem, optimum, folder):
        status, out, err = folder.run(*words)
        if status == 2:
            raise ValueError(err)
        assert status == 0
        assert re.search(prints, out)

    return route


def plan_and_advise(problem, optimum, folder):
    status, out, err = folder.run("plan", "PROBLEM", "--save", "p.plan")
    if status == 2:
        raise ValueError(err)
    assert float(re.search(r"upper bound ([\d.]+)", out)[1].rstrip(".")) >= optimum - 1e-3
    status, out, _ = folder.run("advise", "p.plan")
    assert status == 0
    assert "step 1" in out


ROUTES = {
    "Auto": planning(rg.Auto),
    "Exact": planning(rg.Exact),
    "Anytime": planning(rg.Anytime),
    "Lookahead": planning(rg.Lookahead),
    "RAMCP": planning(rg.RAMCP),
    "BAMCP": planning(rg.BAMCP),
    "RMCP": planning(rg.RMCP),
    "ExponentialShaping": planning(rg.ExponentialShaping),
    "ParticleSearch": planning(rg.ParticleSearch),
    "agent": acting(rg.RAMCPAgent),
    "consistent agent": acting(lambda env: rg.RAMCPAgent(env, replan="consistent")),
    "tilted agent": acting(lambda env: rg.RAMCPAgent(env, replan="tilted")),
    "agent that never replans": acting(lambda env: rg.RAMCPAgent(env, replan="never")),
    "BAMCPAgent": acting(rg.BAMCPAgent),
    "RMCPAgent": acting(rg.RMCPAgent),
    "ShapingAgent": acting(rg.ShapingAgent),
    "ThompsonAgent": acting(rg.ThompsonAgent),
    "PassiveAgent": acting(rg.PassiveAgent),
    "OracleAgent": acting(rg.OracleAgent, is_told=True),
    "first_actions": first_actions,
    "policy_map": policy_map,
    "policy_map at a belief": action_table,
    "compare": compare,
    "forecast": forecast,
    "sweep": sweep,
    "frontier": frontier,
    "value_of_information": value_of_information,
    "plan and advise commands": plan_and_advise,
    "plan command": command("plan", "PROBLEM", prints="Expectation"),
    "run command": command("run", "PROBLEM", prints=r"return [\d.]+"),
    "evaluate command": command("evaluate", "PROBLEM", prints="Expectation"),
    "sweep command": command("sweep", "PROBLEM", prints="CVaR"),
    "compare command": command("compare", "PROBLEM", prints="plan .*\n(.*\n)*always"),
    "forecast command": command("forecast", "PROBLEM", prints="reward"),
    "report command": command("report", "PROBLEM", prints=r"\.html"),
}

SIMULATORS = ["simulator", "continuous actions"]
TABLES = [kind for kind in KINDS if kind not in SIMULATORS]
NOT_PLAIN = ["hidden state", "switching", "by step", "rewards as evidence"]
NEED_TABLES = [
    *("Exact", "Anytime", "Lookahead", "RAMCP", "BAMCP", "RMCP", "ExponentialShaping"),
    *("BAMCPAgent", "RMCPAgent", "ShapingAgent", "ThompsonAgent", "OracleAgent", "PassiveAgent"),
    *("first_actions", "policy_map", "frontier", "value_of_information"),
]

# By route and kind: the words of the error.
REFUSALS = {
    ("Exact", "infinite horizon"): "Use Anytime",
    ("ExponentialShaping", "rewards as evidence"): "cannot take rewards as evidence",
    ("PassiveAgent", "hidden state"): "needs a fully observed state",
    ("policy_map", "one model"): "no belief to map",
    **dict.fromkeys(
        product(["plan and advise commands"], SIMULATORS), "only a plan over tables can be saved"
    ),
    **dict.fromkeys(product(NEED_TABLES, SIMULATORS), "needs tables"),
    **dict.fromkeys(product(["ParticleSearch"], TABLES), "for tables use Auto"),
    **dict.fromkeys(product(["ShapingAgent"], NOT_PLAIN), "shaping rebuilds the tables"),
    **dict.fromkeys(
        product(["ThompsonAgent", "OracleAgent"], ["hidden state", "switching"]),
        "needs a fully observed state, and a model that never switches",
    ),
}


def cases():
    for route in ROUTES:
        for kind in KINDS:
            is_slow = kind in SIMULATORS and "sweep" in route  # It spends the default time on each level.
            yield pytest.param(route, kind, marks=[pytest.mark.slow] if is_slow else [])


class Folder:
    """A working folder with a file that makes the problem, and a way to run commands on it."""

    def __init__(self, kind, capsys):
        self._capsys = capsys
        with open("game.py", "w") as file:
            file.write(f"from {__name__} import KINDS\nproblem = KINDS[{kind!r}][0]()\n")

    def run(self, *words):
        status = main([word.replace("PROBLEM", "game.py:problem") for word in words])
        return status, *self._capsys.readouterr()


@pytest.mark.parametrize(("route", "kind"), list(cases()))
def test_a_default_route_answers_soundly_or_refuses_clearly(route, kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make, optimum = KINDS[kind]
    arguments = (make(), optimum, Folder(kind, capsys))
    if (route, kind) in REFUSALS:
        with pytest.raises(ValueError, match=REFUSALS[route, kind]):
            ROUTES[route](*arguments)
    else:
        ROUTES[route](*arguments)
