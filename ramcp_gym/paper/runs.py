"""One run of an experiment, and the journal that keeps the finished runs.

The journal lets an interrupted experiment go on where it stopped. It has a JSON object on each line, with the
key `format` and the fields of `ExperimentRun` and `RunOutcome`. docs/formats.md describes it.
Renaming one of those fields would change the format.
"""

import json
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._version import __version__
from ramcp_gym.agents import RAMCPAgent
from ramcp_gym.envs import MultiModelEnv, bandit_problem, patient_problem
from ramcp_gym.evaluation.parallel import run_tasks
from ramcp_gym.planners import RAMCP, RMCP, Exact, ExponentialShaping, Plan, Planner
from ramcp_gym.problem import Problem
from ramcp_gym.risk import CVaR, Expectation

JOURNAL_FORMAT = 1

_ENVIRONMENT_SEED_OFFSET = 2**32  # It keeps the seeds of the environments apart from those of the runs.


class ExperimentRun(NamedTuple):
    """One search with its own seed.

    Attributes:
        problem: "bandit" or "patient".
        method: "RAMCP-F", "RAMCP-I", "RMCP", or "shaping", which plans with RAMCP-I on shaped rewards.
        level: The alpha of CVaR, or the gamma of shaping.
        iterations: The budget of the search.
        seed: The seed of the search and of its episode.
    """

    problem: str
    method: str
    level: float
    iterations: int
    seed: int

    def plan(self, exactly: bool = False) -> Plan:
        """Make this run's plan. With `exactly`, `Exact` takes the place of RAMCP, to give the optimum."""
        problem = named_problem(self.problem)
        if self.method == "RMCP":
            return RMCP().plan(problem, CVaR(self.level), self.seed)
        variant = "F" if self.method == "RAMCP-F" else "I"
        planner: Planner = Exact() if exactly else RAMCP(variant, self.iterations)
        if self.method == "shaping":
            return ExponentialShaping(self.level, planner).plan(problem, Expectation(), self.seed)
        return planner.plan(problem, CVaR(self.level), self.seed)


class RunOutcome(NamedTuple):
    """What a run found.

    Attributes:
        model_values: The exact expected return of the run's plan on each model.
        episode_return: The return of one episode that follows the plan, on a model drawn from the prior.
        version: The release of this library that performed the run.
    """

    model_values: list[float]
    episode_return: float
    version: str


@cache
def named_problem(name: str) -> Problem:
    """Return the problem "bandit" or "patient", which each process builds only once."""
    return bandit_problem() if name == "bandit" else patient_problem()


def perform(run: ExperimentRun) -> RunOutcome:
    """Make a run's plan, and play one episode by it."""
    plan = run.plan()
    env = MultiModelEnv(plan.problem)
    agent = RAMCPAgent.from_plan(plan, seed=run.seed)
    obs, _ = env.reset(seed=run.seed + _ENVIRONMENT_SEED_OFFSET)
    episode_return = 0.0
    is_over = False
    while not is_over:
        obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
        episode_return += reward
        is_over = terminated or truncated
    return RunOutcome(plan.model_values.tolist(), episode_return, __version__)


def perform_all(
    runs: Iterable[ExperimentRun], journal: Path, n_jobs: int, scheduler: str | None
) -> dict[ExperimentRun, RunOutcome]:
    """Return the outcome of every run. Those that the journal lacks are performed and added to it."""
    content = journal.read_bytes() if journal.exists() else b""
    wanted = list(dict.fromkeys(runs))
    outcomes = _parse_journal(journal, content)
    missing = [run for run in wanted if run not in outcomes]

    bar = progress_bar("runs", total=len(wanted), initial=len(wanted) - len(missing))
    with journal.open("ab", buffering=0) as file, bar:
        if content and not content.endswith(b"\n"):
            file.write(b"\n")  # An interruption cut the last line short, and the next must not join it.
        for run, outcome in run_tasks(perform, missing, n_jobs, scheduler):
            record = {"format": JOURNAL_FORMAT, **run._asdict(), **outcome._asdict()}
            file.write(json.dumps(record).encode() + b"\n")
            outcomes[run] = outcome
            bar.update()
        os.fsync(file.fileno())
    return {run: outcomes[run] for run in wanted}


def _parse_journal(journal: Path, content: bytes) -> dict[ExperimentRun, RunOutcome]:
    """Return the finished runs in a journal's content."""
    outcomes = {}
    for number, line in enumerate(content.splitlines(), 1):
        where = f"{journal}, line {number}"
        try:
            record = json.loads(line)
        except ValueError:
            continue  # An interruption cut it short, so its run is done again.
        try:
            if record["format"] > JOURNAL_FORMAT:
                raise ValueError(f"{where}: format {record['format']} needs a newer ramcp-gym")
            run = ExperimentRun._make(record[name] for name in ExperimentRun._fields)
            outcomes[run] = RunOutcome._make(record[name] for name in RunOutcome._fields)
        except (KeyError, TypeError):
            raise ValueError(f"{where}: not the record of a run; use another folder") from None
    return outcomes
