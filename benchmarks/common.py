"""What the benchmarks share: the public data, timing, and printing."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

import ramcp_gym as rg

Result = TypeVar("Result")
ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("RAMCP_GYM_DATA", ROOT.parent / "shared" / "data"))
HORIZONS = {"riverswim": 50, "hiv": 15}


def have_public_data() -> bool:
    if not (found := (DATA / "riverswim").is_dir()):
        print(f"skipped RiverSwim and HIV: {DATA} does not hold them; set RAMCP_GYM_DATA")
    return found


def public_problem(name: str, part: str = "training") -> rg.Problem:
    return rg.load_problem(DATA / name / f"{part}.csv", horizon=HORIZONS[name])


def timed(function: Callable[..., Result], *args: Any, **options: Any) -> tuple[Result, float]:
    began = time.perf_counter()
    return function(*args, **options), time.perf_counter() - began


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function: Callable[..., Result], *args: Any) -> Result:
    """So that `peak_mb` measures one thing. The new process inherits this one's peak, so keep that low."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextmanager
def busy_machine() -> Iterator[None]:
    """Keep two other processes spinning for each core."""
    command = [sys.executable, "-c", "while True: pass"]
    spinners = [subprocess.Popen(command) for _ in range(2 * (os.cpu_count() or 1))]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for cells in rows:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def play(agent: rg.RAMCPAgent, env: gym.Env[Any, Any], seed: int) -> float:
    """One episode's total reward."""
    obs, _ = env.reset(seed=seed)
    agent.reset()
    total, done = 0.0, False
    while not done:
        obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
        total, done = total + float(reward), terminated or truncated
    return total


def interval(samples: Any, digits: int = 2) -> str:
    """The mean, and the margin of its 95% interval."""
    return (
        f"{np.mean(samples):.{digits}f} ± {1.96 * np.std(samples, ddof=1) / len(samples) ** 0.5:.{digits}f}"
    )
