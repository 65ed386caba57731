"""Plan files: round trips, every released version, and damage."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import truth

import ramcp_gym as rg

VERSION_1 = Path(__file__).parents[2] / "data" / "version_1.plan"


def rewritten(path, name, change):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, change(source.read(member)) if member == name else source.read(member))
    return path


@pytest.mark.parametrize(
    "planner",
    [rg.RAMCP(iterations=50), rg.Exact(), rg.Anytime(None), rg.RMCP(), rg.ExponentialShaping()],
    ids=repr,
)
def test_a_plan_comes_back_whole(tmp_path, planner):
    for seed in range(6):
        case = truth.random_case(seed)
        plan = planner.plan(case.problem(), rg.CVaR(0.4), seed)
        rg.save_plan(plan, tmp_path / "p")
        loaded = rg.load_plan(tmp_path / "p")
        np.testing.assert_allclose(
            truth.policy_values(case, loaded.action_probabilities), plan.model_values, atol=1e-10
        )
        np.testing.assert_equal(vars(truth.Case.of(loaded.problem)), vars(truth.Case.of(plan.problem)))
        for name in (
            "model_values",
            "value",
            "upper_bound",
            "adversarial_belief",
            "trace",
            "risk_name",
            "stopped",
        ):
            np.testing.assert_equal(getattr(loaded, name), getattr(plan, name))


@pytest.mark.parametrize("planner", [rg.RAMCP(iterations=3), rg.Anytime(None)], ids=repr)
@pytest.mark.parametrize("replan", ["posterior", "consistent"])
def test_so_does_one_made_in_mid_episode(tmp_path, patient, planner, replan):
    agent = rg.RAMCPAgent(patient, rg.CVaR(0.2), planner, replan, seed=0)
    agent.act(3)
    agent.act(4)
    rg.save_plan(agent.plan, tmp_path / "p")
    probabilities = rg.load_plan(tmp_path / "p").action_probabilities(agent.history)
    np.testing.assert_array_equal(probabilities, agent.action_probabilities())


def test_a_version_1_file_opens(bandit):
    plan = rg.load_plan(VERSION_1)
    assert (plan.risk_name, plan.problem.action_names[0], plan.problem.horizon) == ("CVaR(0.25)", "arm 1", 2)
    assert plan.value == pytest.approx(0.61 / 1.1)
    assert plan.action_probabilities(["start"]) == pytest.approx([10 / 11, 1 / 11, 0, 0])
    assert plan.trace["lower"][-1] == pytest.approx(plan.value)
    np.testing.assert_array_equal(plan.problem.to_arrays(), bandit.to_arrays())


def test_another_process_acts_from_it():
    code = (
        "import sys, ramcp_gym as rg; agent = rg.RAMCPAgent.from_plan(rg.load_plan(sys.argv[1]));"
        "agent.observe('start'); agent.observe('paid 0', action='arm 1'); print(agent.act('paid 0'))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, VERSION_1], text=True) == "3\n"


def test_damage_is_reported_or_harmless(tmp_path):
    whole, path, refused = VERSION_1.read_bytes(), tmp_path / "p", 0
    expected = rg.describe(rg.load_plan(VERSION_1))
    places = range(0, len(whole), 11)
    for content in [whole[:at] for at in places] + [
        whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in places
    ]:
        path.write_bytes(content)
        try:
            outcome = rg.describe(rg.load_plan(path))
        except ValueError as error:
            outcome, refused = str(error), refused + 1
        assert outcome == expected or outcome.startswith(f"{path} is damaged")
    assert refused > 1.5 * len(places)


@pytest.mark.parametrize(
    "name",
    [
        "graph_link",
        "graph_action",
        "graph_state",
        "graph_link_start",
        "roots",
        "markov",
        "next_state",
        "model_values",
    ],
)
def test_arrays_that_do_not_fit_are_refused(tmp_path, name):
    def shifted(data):
        np.save(out := io.BytesIO(), np.load(io.BytesIO(data)) + 1000)
        return out.getvalue()

    with pytest.raises(ValueError, match="is damaged"):
        rg.load_plan(rewritten(tmp_path / "p", f"{name}.npy", shifted))


def test_pickles_and_newer_files_are_refused(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="allow_pickle"):
        rg.load_plan(rewritten(tmp_path / "p", "weights.npy", lambda _: pickled.getvalue()))
    newer = rewritten(
        tmp_path / "p", "plan.json", lambda data: json.dumps({**json.loads(data), "version": 5})
    )
    with pytest.raises(ValueError, match="format version 5, newer than"):
        rg.load_plan(newer)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(*args, **options):
        raise OSError("no space left")

    (path := tmp_path / "p").write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        rg.save_plan(rg.load_plan(VERSION_1), path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("p", "old")]


def test_version_2_files_open():
    endless, sampled = (
        rg.load_plan(VERSION_1.with_name(f"version_2_{kind}.plan")) for kind in ("graph", "belief")
    )
    assert (endless.problem.horizon, endless.planner_name) == (np.inf, "Anytime")
    assert endless.value == pytest.approx(-99.0318, abs=1e-4)
    assert sampled.standard_errors.all()
    assert sampled.action_probabilities([0.0, 1, 2.5]).tolist() == [0, 1]


def test_version_3_files_open():
    hidden, stepped = (
        rg.load_plan(VERSION_1.with_name(f"version_3_{kind}.plan")) for kind in ("hidden", "steps")
    )
    assert hidden.problem.observation_names == ("not seen", "seen")
    assert hidden.value == pytest.approx(rg.Exact().plan(hidden.problem, rg.WorstCase()).value)
    assert hidden.problem.switching[0] == pytest.approx([0.96, 0.02, 0.02])
    assert (stepped.problem.n_steps, stepped.problem.observe_rewards, stepped.value) == (2, True, 2.5)
    assert stepped.action_probabilities([0, 1, 0], [1]).tolist() == [0, 1]


@pytest.mark.parametrize(
    "changes", [{"value": 0.555, "upper_bound": 0.6}, {"upper_bound": 0.5}, {"value": float("nan")}]
)
def test_a_false_value_is_refused(tmp_path, changes):
    with pytest.raises(ValueError, match="the value is"):
        rg.load_plan(
            rewritten(tmp_path / "p", "plan.json", lambda data: json.dumps(json.loads(data) | changes))
        )


def mutated(data, name, rng):
    if name == "plan.json":
        header = json.loads(data)
        header[rng.choice(list(header))] = [None, -1, 0, 10**12, 2.5, "x", [], [10**9], [[]], {}, True][
            rng.integers(11)
        ]
        return json.dumps(header)
    array, out = np.load(io.BytesIO(data)), io.BytesIO()
    if rng.random() < 0.1:  # a small file that claims to hold terabytes
        np.lib.format.write_array_header_1_0(
            out, {"descr": array.dtype.str, "fortran_order": False, "shape": (2**40,)}
        )
        return out.getvalue()
    one_off = array.astype(np.result_type(array, np.int64))
    odd = [-2, -1, 0, 1, 2, 7, 2**31, 2**32 + 1, *([np.nan, np.inf, 1e308] * (array.dtype.kind == "f"))]
    one_off.put(rng.integers(max(array.size, 1)), rng.choice(odd)) if array.size else None
    others = [
        array[:0],
        array[1:],
        array[::-1],
        array[None],
        array.T,
        np.repeat(array, 2, 0),
        array.astype(str),
        array.sum(),
    ]
    np.save(out, one_off if rng.random() < 0.6 else others[rng.integers(len(others))])
    return out.getvalue()


@pytest.mark.parametrize("original", sorted(VERSION_1.parent.glob("*.plan")), ids=lambda path: path.name)
def test_a_fuzzed_file_is_refused_or_is_a_whole_plan(original, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    with zipfile.ZipFile(original) as source:
        members = {name: source.read(name) for name in source.namelist()}
    for _ in range(300):
        name = "plan.json" if rng.random() < 0.25 else rng.choice(list(members))
        with zipfile.ZipFile(tmp_path / "p", "w") as target:
            for member, data in (members | {name: mutated(members[name], name, rng)}).items():
                target.writestr(member, data)
        try:
            plan = rg.load_plan(tmp_path / "p")
        except ValueError:
            refused += 1
        else:
            assert plan.value <= plan.upper_bound + 1e-6
            assert "value" in rg.describe(plan)
    assert 150 < refused < 300
