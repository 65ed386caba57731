"""Measure `compare`, `forecast` and `cost_effectiveness`, and the warning that no model fits.

Run `python benchmarks/forecasts.py`, or name the parts: `scale`, `sick-sicker`, `fit`.
"""

import math
import runpy
import sys
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
from common import ROOT, Row, in_new_process, peak_mb, print_table, timed
from problems import mallard, scrub_jay

import ramcp_gym as rg
from ramcp_gym.analysis.model_fit import FitTest

sick_sicker = runpy.run_path(str(ROOT / "envs" / "sick_sicker.py"))["sick_sicker"]

THRESHOLDS = np.linspace(0, 200_000, 41)
FIT_STEPS = 100
FIT_EPISODES = 2000


def random_problem(n_models: int, horizon: int) -> rg.Problem:
    """Return a problem of 30 states and 3 actions, with one outcome."""
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet(np.ones(30), (n_models, 30, 3))
    return rg.Problem(
        transitions, rng.random((30, 3)), horizon=horizon, outcomes={"cost": rng.random((30, 3))}
    )


def cost_of(call: Callable[[], object]) -> tuple[float, float]:
    """Return the least seconds of three calls, and the most megabytes that a call allocates."""
    seconds = min(timed(call)[1] for _ in range(3))
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak / 2**20


def scale_rows() -> Iterator[Row]:
    """Yield each call's cost on 200 models and 100 steps, and its growth at ten times either."""
    calls: dict[str, Callable[[rg.Problem], object]] = {
        "`compare`, a rule": lambda problem: rg.compare(problem, {"rule": np.arange(30) % 3}),
        "`forecast`, a rule": lambda problem: rg.forecast(problem, np.arange(30) % 3),
        "`forecast`, a function": lambda problem: rg.forecast(
            problem, lambda state, step: (state + step) % 3
        ),
    }
    problems = [random_problem(200, 100), random_problem(2000, 100), random_problem(200, 1000)]
    for name, call in calls.items():
        (seconds, megabytes), *larger = (cost_of(lambda c=call, p=problem: c(p)) for problem in problems)
        ratios = [f"{time / seconds:.1f}, {memory / megabytes:.1f}" for time, memory in larger]
        yield name, f"{seconds:.3f}", f"{megabytes:.1f}", *ratios


def sick_sicker_row(draws: int) -> Row:
    """Return the seconds to build the models and to analyse them, the peak memory, and two results."""
    rg.compare(sick_sicker(), {"none": 0})  # This loads the kernel.
    problem, building = timed(sick_sicker, draws)

    def analyse() -> object:
        comparison = rg.compare(problem, {name: name for name in problem.action_names})
        return comparison.cost_effectiveness("cost", "qalys", THRESHOLDS)

    analysis, analysing = timed(analyse)
    at_120_000 = THRESHOLDS.tolist().index(120_000)
    results = (analysis.evpi[at_120_000], analysis.evppi["utility_sick"][at_120_000])
    return (
        f"{draws:,}",
        f"{building:.1f}",
        f"{analysing:.2f}",
        f"{peak_mb():,.0f}",
        *(f"{x:,.0f}" for x in results),
    )


def fishery(growths: list[float]) -> rg.Problem:
    """Return a stock of 1 to 60 units with logistic growth and lognormal noise, and a catch of 0 to 40%."""
    stock = np.arange(1, 61)
    left = np.outer(stock, 1 - np.linspace(0, 0.4, 5))
    expected = np.array([left * (1 + growth * (1 - left / 45)) for growth in growths])
    weights = np.exp(-(np.log(stock / expected[..., None]) ** 2) / (2 * 0.15**2)) / stock
    transitions = weights / weights.sum(axis=-1, keepdims=True)
    return rg.Problem(transitions, stock[:, None] - left, horizon=FIT_STEPS, start=30)


def alarm_steps(believed: rg.Problem, truth: rg.MultiModelEnv | rg.Simulator, episodes: int) -> np.ndarray:
    """Return the step of the alarm in each episode of a plan for the `believed` models, or infinity."""
    agent = rg.RAMCPAgent.from_plan(rg.Lookahead(iterations=500).plan(believed, rg.Expectation(), 0), seed=0)
    form = believed.seen
    steps = np.full(episodes, math.inf)
    for episode in range(episodes):
        obs, _ = truth.reset(seed=episode)
        agent.reset()
        for _ in range(FIT_STEPS):
            obs, _, terminated, truncated, _ = truth.step(agent.act(obs))
            if terminated or truncated:
                break
        agent.observe(obs)

        # This is the test that `rg.advise` makes, without the planning that comes with its advice.
        test = FitTest(believed)
        path = agent.path
        posterior = form.posterior(np.random.default_rng(0))
        posterior.open(path[0])
        for step, transition in enumerate(zip(path[::2], path[1::2], path[2::2], strict=False), 1):
            test.add_step(*transition, posterior.predictions(*transition[:2]))
            posterior.update(*transition)
            if test.no_model_fits:
                steps[episode] = step
                break
    return steps


def fit_rows() -> Iterator[Row]:
    """Yield how often the alarm is raised within 100 steps, where the truth is listed and where it is not."""
    jay = scrub_jay(horizon=FIT_STEPS)
    hidden_jay = scrub_jay(horizon=FIT_STEPS, observations=[[0.7 * np.eye(5) + 0.06]])
    ducks = mallard()
    duck_grid = ducks.discretize([np.linspace(0, 18, 37), np.linspace(0, 8, 17)], seed=0)
    two_growths = fishery([0.3, 0.9])
    cases = [
        ("scrub-jay", "listed", jay, rg.MultiModelEnv(jay)),
        ("scrub-jay, hidden state", "listed", hidden_jay, rg.MultiModelEnv(hidden_jay)),
        ("fishery, growth 0.3 or 0.9", "listed", two_growths, rg.MultiModelEnv(two_growths)),
        ("fishery, growth 0.3", "listed", fishery([0.3]), rg.MultiModelEnv(fishery([0.3]))),
        ("mallard's grid", "its simulator", duck_grid, ducks),
        *(
            (
                "fishery, growth 0.3 or 0.9",
                f"growth {growth}",
                two_growths,
                rg.MultiModelEnv(fishery([growth])),
            )
            for growth in (0.05, 0.6, 1.5)
        ),
    ]
    for name, truth_name, believed, truth in cases:
        steps = alarm_steps(believed, truth, FIT_EPISODES)
        median = np.median(steps)
        yield (
            name,
            truth_name,
            f"{np.isfinite(steps).sum()} of {FIT_EPISODES}",
            f"{median:.0f}" if median < math.inf else "",
        )


def main() -> None:
    """Print the tables of the parts that the command line names, or of all."""
    parts = sys.argv[1:] or ["sick-sicker", "scale", "fit"]
    if "sick-sicker" in parts:
        header = (
            "draws",
            "seconds to build",
            "seconds to analyse",
            "peak MB",
            "EVPI",
            "EVPPI of `utility_sick`",
        )
        print_table(header, (in_new_process(sick_sicker_row, draws) for draws in (1_000, 10_000)))
    if "scale" in parts:
        header = ("call", "seconds", "MB", "ten times the models", "ten times the steps")
        print_table(header, scale_rows())
    if "fit" in parts:
        print_table(("models", "truth", "alarms", "median step"), fit_rows())


if __name__ == "__main__":
    main()
