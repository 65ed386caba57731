"""The commands `compare` and `forecast`, and tables of strategies."""

import csv
import io
import json
import shlex
import shutil

import pandas as pd
import pytest

import ramcp_gym as rg
from ramcp_gym.cli import main
from ramcp_gym.io.tables.strategies import read_strategies

WETLAND = "wetland.csv --horizon 6 --start declining"
STRATEGIES = "state,today,bold\nhealthy,wait,fence\ndeclining,fence,restore\ncritical,restore,restore\n"
TODAY = {"healthy": "wait", "declining": "fence", "critical": "restore"}
DRUG = """model,state,action,next_state,probability,cost,qalys
works,ill,none,ill,1,0,0.5
works,ill,drug,ill,1,1000,0.7
fails,ill,none,ill,1,0,0.5
fails,ill,drug,ill,1,1000,0.5
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, root):
    monkeypatch.chdir(tmp_path)
    shutil.copy(root / "envs" / "wetland.csv", ".")
    (tmp_path / "s.csv").write_text(STRATEGIES)
    (tmp_path / "drug.csv").write_text(DRUG)

    def run(command, status=0):
        assert main(shlex.split(command)) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run


def test_compare_takes_a_table_a_saved_plan_and_actions(run, wetland):
    run(f"plan {WETLAND} --planner exact --save best.plan")
    printed = run(
        f"compare {WETLAND} --strategies s.csv --strategy best.plan --strategy wait --csv --plot c.png"
    )
    values = {row["strategy"]: float(row["value"]) for row in csv.DictReader(io.StringIO(printed))}
    assert list(values) == ["best.plan", "wait", "today", "bold"]
    expected = rg.compare(wetland, {"plan": rg.load_plan("best.plan"), "wait": "wait", "today": TODAY})
    assert list(values.values())[:3] == pytest.approx(expected.values)
    assert "passive" in run("compare best.plan")


def test_forecast_gives_what_the_function_does(run, wetland):
    printed = run(f"forecast {WETLAND} --strategies s.csv --strategy today --steps 3 --json f.json")
    expected = rg.forecast(wetland, TODAY, 3)
    assert printed == f"{expected}\n"
    with open("f.json") as file:
        rewards = [row["value"] for row in json.load(file)["forecast"] if row["quantity"] == "reward"]
    assert rewards == pytest.approx(expected.rewards.ravel())


def test_compare_weighs_outcomes(run):
    problem = "drug.csv --horizon 1 --outcomes cost,qalys --weights qalys=20000,cost=-1"
    analysis = "--cost cost --effect qalys --thresholds 0:20000:2"
    result = json.loads(run(f"compare {problem} --strategy none --strategy drug {analysis} --json"))
    assert result["comparison"][-1]["value"] == pytest.approx(11_000)
    assert result["cost_effectiveness"][-1]["icer"] == pytest.approx(10_000)
    assert [row["evpi"] for row in result["cost_effectiveness"][::2]] == pytest.approx([0, 500, 500])


def test_advise_prints_the_whole_table(run):
    run(f"plan {WETLAND} --planner exact --save best.plan")
    advice, table = run("advise best.plan declining fence critical --table").split("in every state")
    action = advice.split()[2]
    assert ["critical", action] in [line.split() for line in table.splitlines()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("forecast --strategies s.csv", "pick one of today, bold with --strategy"),
        ("compare --strategy burn", "'burn' is neither the file of a saved plan, nor one of plan, passive"),
        ("compare --strategy wait --time-limit 1", "have no effect without --strategy plan"),
        ("compare --cost cost", "needs all of --cost, --effect and --thresholds"),
        ("compare --thresholds 50,000", "write 50,000 as 50000"),
        ("compare --strategies s.csv --csv s.csv", "would overwrite an input"),
    ],
)
def test_mistakes_get_one_line(run, options, message):
    command, _, rest = options.partition(" ")
    assert message in run(f"{command} {WETLAND} {rest}", status=2)


@pytest.mark.parametrize(
    "text",
    [
        STRATEGIES.replace(",", ";"),
        "Strategies by state\n\n" + STRATEGIES,
        STRATEGIES.replace("wait", " Wait ") + "lost,NA,\n",
        STRATEGIES.replace("\n", ",see the file\n").replace("see the file", "Notes", 1),
        pd.read_csv(io.StringIO(STRATEGIES)).to_csv(),
    ],
)
def test_a_table_of_strategies_as_people_save_it(wetland, text):
    strategies = read_strategies(wetland, io.StringIO(text))
    assert list(strategies) == ["today", "bold"]
    assert strategies["today"] == TODAY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRATEGIES.replace("wait", "burn"), "line 2, column 'today': unknown action 'burn'"),
        (STRATEGIES.replace("critical", "dying"), "line 4: unknown state 'dying'"),
        (STRATEGIES + "healthy,wait,wait\n", "line 5: the state healthy has had a row, in line 2"),
        (STRATEGIES.replace("bold", "today"), "two columns are headed 'today'"),
        ("state\nhealthy\n", "each strategy needs one of actions"),
    ],
)
def test_a_faulty_table_of_strategies_is_refused_with_its_line(wetland, text, message):
    with pytest.raises(ValueError, match=message):
        read_strategies(wetland, io.StringIO(text))
