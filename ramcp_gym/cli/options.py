"""From the text of options to the library's objects."""

import dataclasses
import math
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import ramcp_gym as rg
from ramcp_gym.problem.interface import DecisionProblem

RISK_FORMS = (
    "expectation (the default), cvar:ALPHA, worst-case, kl:RADIUS, tv:RADIUS, regret:METRIC, "
    "semideviation:C, spectral:ALPHA=WEIGHT,... or polytope:A1,A2,...<=B;..."
)
PLANNERS: dict[str, tuple[Any, dict[str, str]]] = {
    "auto": (rg.Auto, {}),
    "ramcp-f": (rg.RAMCP, {"variant": "F"}),
    "ramcp-i": (rg.RAMCP, {"variant": "I"}),
    "exact": (rg.Exact, {}),
    "anytime": (rg.Anytime, {}),
    "lookahead": (rg.Lookahead, {}),
    "particle": (rg.ParticleSearch, {}),
    "bamcp": (rg.BAMCP, {}),
    "rmcp": (rg.RMCP, {}),
}
BASELINES: dict[str, Callable[[rg.Problem, rg.MultiModelEnv, int], Any]] = {
    "markov": lambda problem, _, seed: rg.RMCPAgent(problem, seed=seed),
    "bamcp": lambda problem, _, seed: rg.BAMCPAgent(problem, seed=seed),
    "shaping": lambda problem, _, seed: rg.ShapingAgent(problem, seed=seed),
    "thompson": lambda problem, _, seed: rg.ThompsonAgent(problem, seed=seed),
    "oracle": lambda _, env, __: rg.OracleAgent(env),
}
PLANNER_SETTINGS = (
    "iterations",
    "time_limit",
    "depth",
    "tolerance",
    "memory_limit",
    "give_up",
    "deterministic",
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that the user set."""
    return {name: value for name in names if (value := getattr(args, name, None)) not in (None, [])}


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.25,0.75") from None


def horizon(text: str) -> float:
    if text.lower() in ("inf", "infinity"):
        return math.inf
    if not text.lstrip("+-").replace("_", "").isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor inf")
    return int(text)


def edges(text: str) -> Any:
    parts = numbers(text.replace(":", ","))
    if text.count(":") != 2 or len(parts) != 3 or not (1 <= parts[2] <= 1e6 and parts[2].is_integer()):
        raise ArgumentTypeError(f"{text!r} is not LOW:HIGH:CELLS, such as 0:19:19")
    return np.linspace(parts[0], parts[1], int(parts[2]) + 1)


def distribution(text: str) -> list[float] | dict[str, float]:
    if "=" not in text:
        return numbers(text)
    pairs = [part.rpartition("=") for part in text.split(",")]
    return {name.strip(): numbers(weight)[0] for name, _, weight in pairs}


def state_or_distribution(text: str) -> Any:
    return distribution(text) if "=" in text else text


def risk(text: str) -> rg.RiskMetric:
    name, _, rest = text.partition(":")
    try:
        match name.lower().replace("-", "").replace("_", ""), bool(rest):
            case "expectation", False:
                return rg.Expectation()
            case "worstcase" | "worst", False:
                return rg.WorstCase()
            case "cvar", True:
                return rg.CVaR(float(rest))
            case "kl", True:
                return rg.KLBall(float(rest))
            case "tv", True:
                return rg.TVBall(float(rest))
            case "regret", True:
                return rg.Regret(risk(rest))
            case "semideviation" | "meansemideviation", True:
                return rg.MeanSemideviation(float(rest))
            case "spectral", True if all(part.count("=") == 1 for part in rest.split(",")):
                return rg.Spectral(*np.reshape(numbers(rest.replace("=", ",")), (-1, 2)).T)
            case "polytope", True if all("<=" in part for part in rest.split(";")):
                rows = [part.partition("<=") for part in rest.split(";")]
                return rg.Polytope([numbers(row[0]) for row in rows], [float(row[2]) for row in rows])
    except ValueError as error:
        raise ArgumentTypeError(f"{text!r}: {error}") from None
    raise ArgumentTypeError(f"{text!r} is none of {RISK_FORMS}")


def planner(args: Namespace, default: str = "ramcp-f") -> rg.Planner:
    name = args.planner or ("auto" if args.deterministic else default)
    kind, fixed = PLANNERS[name]
    settings = given(args, *PLANNER_SETTINGS)
    for setting in settings.keys() - {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"{flag(setting)} does not apply to --planner {name}")
    made = kind(**fixed, **settings)
    return made if args.shaping is None else rg.ExponentialShaping(args.shaping, made)


def default_for_agents(problem: DecisionProblem, args: Namespace) -> str:
    """Return the name of the planner that an agent uses if `--planner` is not given."""
    if problem.tables:
        return "ramcp-f"
    if args.iterations or getattr(args, "resample", False):
        return "particle"
    return "auto"


def default_for_one_plan(problem: DecisionProblem, args: Namespace) -> str:
    """Return the name of the planner that `ramcp-gym plan` uses if `--planner` is not given."""
    # Scripts that give these flags with no planner mean the tree search, whose settings they are.
    if given(args, "iterations", "depth", "shaping"):
        return default_for_agents(problem, args)
    return "auto"


def wants_planner(args: Namespace) -> bool:
    return bool(given(args, "planner", "shaping", *PLANNER_SETTINGS))
