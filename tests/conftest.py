"""Settings and fixtures that all the tests share."""

import os
import random
import runpy
import signal
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from hypothesis import settings

import ramcp_gym as rg
from ramcp_gym._utils.stopwatch import STOPWATCH
from ramcp_gym.envs import bandit_problem, patient_problem

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def repeatable_entropy(monkeypatch):
    """What a test leaves unseeded draws the same numbers on every run."""
    monkeypatch.setattr("numpy.random.bit_generator.randbits", random.Random(0).getrandbits)


@pytest.fixture
def stopped_clock():
    """No time limit runs out: for calls with a limit of their own, on problems that they can finish."""
    with STOPWATCH.paused():
        yield


@pytest.fixture
def ctrl_c_enabled():
    """A shell's background jobs ignore Ctrl-C, and an endless search would then never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def patient():
    return patient_problem()


@pytest.fixture(scope="session")
def bandit():
    return bandit_problem()


@pytest.fixture(scope="session")
def pests(root):
    return runpy.run_path(str(root / "envs" / "pests.py"))["problem"]


@pytest.fixture(scope="session")
def wetland(root):
    return rg.load_problem(root / "envs" / "wetland.csv", horizon=6, start="declining")


@pytest.fixture(scope="session")
def scrub_jay(root):
    return runpy.run_path(str(root / "envs" / "scrub_jay.py"))["scrub_jay"]


@pytest.fixture(scope="session")
def sick_sicker(root):
    return SimpleNamespace(**runpy.run_path(str(root / "envs" / "sick_sicker.py")))


@pytest.fixture(scope="session")
def mallard(root):
    return runpy.run_path(str(root / "envs" / "mallard.py"))["mallard"]()


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def public_data(root):
    folder = Path(os.environ.get("RAMCP_GYM_DATA", root.parent / "shared" / "data"))
    if not (folder / "riverswim").is_dir():
        pytest.skip("RiverSwim and HIV are not part of the project; set RAMCP_GYM_DATA to their folder")
    return folder
