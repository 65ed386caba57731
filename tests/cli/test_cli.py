"""The commands, their output and their errors."""

import csv
import io
import json
import os
import shlex
import shutil
import sys

import pytest
from tqdm import tqdm

from ramcp_gym.cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch, root):
    monkeypatch.chdir(tmp_path)
    shutil.copy(root / "envs" / "wetland.csv", ".")

    def cli(command, status=0):
        assert main(shlex.split(command)) == status
        out, err = capsys.readouterr()
        assert not (out if status else err)
        return err if status else out

    return cli


def test_run_prints_a_line_for_each_step(cli, tmp_path):
    lines = cli("run NPullBandit-v0 --planner exact --model theta_2 --plot belief.png").splitlines()
    assert " ".join(lines[1].split()) == "0 start arm 2 -0.5 paid -0.5 theta_2: 100%"
    assert "arm 4" in lines[2]
    assert lines[4].endswith("the true model was theta_2")
    assert (tmp_path / "belief.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--planner exact --risk cvar:0.75", "0.567"),
        ("--planner anytime --risk worst-case --tolerance 1e-6", "0.5545"),
        ("--planner exact --risk spectral:0.75=0.5,1=0.5", "0.633"),
        ("--planner exact --risk semideviation:0.1", "0.676"),
        ("--planner exact --risk 'polytope:1,0<=4;0,1<=4'", "0.5545"),
        ("--planner exact --prior theta_1=1 --horizon 5", "3.000"),
        ("--planner rmcp --set pulls=4", "0.480"),
        ("--planner bamcp", "0.700"),
        ("--planner exact --shaping 0.01", "0.700"),
    ],
)
def test_plan(cli, options, expected):
    assert f": value {expected}," in cli(f"plan NPullBandit-v0 {options}")


def test_a_saved_plan_can_be_shown_run_and_evaluated(cli):
    shown = cli(
        "plan wetland.csv --horizon 4 --start declining --planner exact --risk cvar:0.5 --save w.plan"
    )
    assert "state declining (100%)" in shown
    assert cli("plan w.plan") == shown
    assert cli("run w.plan --replan consistent").splitlines()[1].split()[1] == "declining"
    assert "natural cycle" in cli("evaluate w.plan --episodes 5")


def test_evaluate_writes_the_same_numbers_in_every_form(cli, tmp_path):
    command = "evaluate NPullBandit-v0 --risk expectation --risk cvar:0.25 --baseline oracle --episodes 30"
    table = cli(f"{command} --json r.json --csv r.csv --plot r.svg")
    agents = json.loads(cli(f"{command} --json"))["agents"]
    assert json.loads((tmp_path / "r.json").read_text())["agents"] == agents
    assert list(agents) == ["Expectation()", "CVaR(0.25)", "oracle"]
    rows = list(csv.DictReader(io.StringIO(cli(f"{command} --csv"))))
    expected = [row["mean"] for agent in agents.values() for row in agent["models"] + agent["shift"]]
    assert [float(row["mean"]) for row in rows] == expected
    assert all(f"{mean:.3f}" in table for mean in expected)
    assert len((tmp_path / "r.csv").read_text().splitlines()) == len(rows) + 1
    assert "<svg" in (tmp_path / "r.svg").read_text()


def test_evaluate_on_other_models(cli, tmp_path):
    rows = (tmp_path / "wetland.csv").read_text().splitlines()
    other = [row.replace("habitat", "=new") for row in rows[:0:-1] if row.startswith("habitat")]
    (tmp_path / "test.csv").write_text("\n".join(rows[:1] + other))
    cli("plan wetland.csv --horizon 1 --discount 0.9 --save w.plan")
    out = cli("evaluate w.plan --test test.csv --episodes 50 --csv")  # starts healthy, as planned
    first = next(csv.DictReader(io.StringIO(out)))
    assert first["model"] == "'=new"
    assert float(first["mean"]) > 6
    assert "only the environment has" in cli("evaluate wetland.csv --test NPullBandit-v0 --horizon 3", 2)


def test_the_test_table_may_be_the_first_of_those_planned_on(cli, capsys):
    shutil.copy("wetland.csv", "other.csv")
    table = "wetland.csv"  # One string object for both, as a Python caller may well pass.
    options = ["--horizon", "1", "--planner", "exact", "--episodes", "2", "--csv"]
    assert main(["evaluate", table, "other.csv", "--test", table, *options]) == 0
    models = [row["model"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))]
    assert "habitat" in models
    assert "other habitat" not in models


def test_sweep(cli):
    levels = json.loads(cli("sweep NPullBandit-v0 --alphas 0.25 --json --plot s.pdf"))["levels"]
    assert [level["price"] for level in levels] == pytest.approx([0, 0.7 - 0.61 / 1.1])


def test_gymnasiums_own_environments(cli):
    assert "return 1;" in cli("run FrozenLake-v1 --set is_slippery=false --horizon 6")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: command"),
        ("run Patient", "neither a file nor an environment"),
        ("run NPullBandit-v0 --risk cvar:2", "alpha must be"),
        ("run NPullBandit-v0 --risk var", "is none of"),
        ("run NPullBandit-v0 --risk cvar:1 --risk worst", "give --risk once"),
        ("run NPullBandit-v0 --set arms=3", "cannot make NPullBandit-v0"),
        ("run NPullBandit-v0 --model 9", "--model: unknown model"),
        ("run NPullBandit-v0 --seed -1", "seed must be"),
        ("run NPullBandit-v0 --discount 0.5", "--discount does not apply"),
        ("run wetland.csv", "needs --horizon"),
        ("run . --horizon 2", "this is a folder"),
        ("plan NPullBandit-v0 --planner exact --iterations 5", "--iterations does not apply"),
        ("plan PatientTreatment-v0 --horizon 30 --depth 30", "does not fit"),
        ("plan wetland.csv --horizon 2 --save wetland.csv", "would overwrite an input"),
        ("evaluate NPullBandit-v0 --csv nowhere/r.csv", "there is no folder"),
        ("evaluate NPullBandit-v0 --plot r.txt", "must end in"),
        ("evaluate NPullBandit-v0 --episodes many", "invalid int"),
        ("evaluate NPullBandit-v0 --radii=-1", "radii"),
        ("reproduce --out wetland.csv", "wetland.csv: File exists"),
    ],
)
def test_a_mistake_gets_one_line(cli, command, message):
    (line,) = cli(command, 2).splitlines()
    assert line.startswith("ramcp-gym: error: ")
    assert message in line


def test_progress_shows_on_a_terminal_only(cli, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    start = tqdm.__init__
    monkeypatch.setattr(tqdm, "__init__", lambda self, **options: start(self, **{**options, "delay": 0}))
    cli("evaluate NPullBandit-v0 --episodes 3")  # checks that stderr stays empty
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setitem(os.environ, "COLUMNS", "80")
    cli("evaluate NPullBandit-v0 --episodes 3")
    assert "episodes:   0%" in terminal.getvalue()


def test_plan_points_to_auto_only_after_a_wide_gap(root, capsys):
    for more, points in ((["ramcp-f"], True), (["auto", "--iterations", "1000"], False)):
        main(["plan", str(root / "envs" / "wetland.csv"), "--horizon", "6", "--planner", *more])
        assert ("--planner auto" in capsys.readouterr().out) == points
