"""From the parsed options to the planners, baselines and risk metric that they ask for."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import ramcp_gym as rg
from ramcp_gym.problem.interface import DecisionProblem
from ramcp_gym.risk.naming import metric_named

# For each value of --planner, its class and the arguments that the name fixes. Each class is a dataclass.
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
# The options that are passed to the planner's argument of the same name, if it has one.
PLANNER_SETTINGS = (
    "iterations",
    "time_limit",
    "depth",
    "tolerance",
    "memory_limit",
    "give_up",
    "deterministic",
)

# For each value of --baseline, a function of the planned problem, the true environment and the seed.
BASELINES: dict[str, Callable[[rg.Problem, Any, int], Any]] = {
    "markov": lambda problem, env, seed: rg.RMCPAgent(problem, seed=seed),
    "bamcp": lambda problem, env, seed: rg.BAMCPAgent(problem, seed=seed),
    "shaping": lambda problem, env, seed: rg.ShapingAgent(problem, seed=seed),
    "thompson": lambda problem, env, seed: rg.ThompsonAgent(problem, seed=seed),
    "oracle": lambda problem, env, seed: rg.OracleAgent(env),
}


def flag(name: str) -> str:
    """Return an option as the user types it, such as "--time-limit" for "time_limit"."""
    return "--" + name.replace("_", "-")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of these options that have a value, by name. The command need not have them all."""
    values = {name: vars(args).get(name) for name in names}
    return {name: value for name, value in values.items() if value not in (None, [])}


def single_risk(args: Namespace) -> rg.RiskMetric:
    """Return the risk metric of a command that takes only one."""
    if not args.risk:
        return rg.Expectation()
    if len(args.risk) > 1:
        raise ValueError("give --risk once; only evaluate compares several")
    return args.risk[0]


def risk_for(args: Namespace, saved_plan: rg.Plan | None) -> rg.RiskMetric:
    """Return the metric of --risk or, without that, a saved plan's own if its file can name it."""
    if args.risk or saved_plan is None:
        return single_risk(args)
    return metric_named(saved_plan.risk_name) or rg.Expectation()


def economics(args: Namespace) -> tuple[str, str, list[float]] | None:
    """Return the arguments of a cost-effectiveness analysis, if one is asked for."""
    asked = given(args, "cost", "effect", "thresholds")
    if not asked:
        return None
    if len(asked) < 3:
        raise ValueError("a cost-effectiveness analysis needs all of --cost, --effect and --thresholds")
    return args.cost, args.effect, args.thresholds


def workers(args: Namespace) -> dict[str, Any]:
    """Return the library's arguments for --jobs and --scheduler. Without --jobs, its own default holds."""
    settings = {"scheduler": args.scheduler}
    if args.jobs is not None:
        settings["n_jobs"] = args.jobs
    return settings


def wants_planner(args: Namespace) -> bool:
    """Return whether the user has given any option of the planner."""
    return bool(given(args, "planner", "shaping", *PLANNER_SETTINGS))


def make_planner(args: Namespace, default: str) -> rg.Planner:
    """Return the planner that the options ask for. `default` names the one to use without --planner."""
    if args.planner:
        name = args.planner
    elif args.deterministic:
        name = "auto"
    else:
        name = default
    planner_class, fixed_settings = PLANNERS[name]
    settings = given(args, *PLANNER_SETTINGS)
    accepted = {field.name for field in dataclasses.fields(planner_class)}
    for setting in settings:
        if setting not in accepted:
            raise ValueError(f"{flag(setting)} does not apply to --planner {name}")
    planner = planner_class(**fixed_settings, **settings)
    return planner if args.shaping is None else rg.ExponentialShaping(args.shaping, planner)


def planner_for_agents(problem: DecisionProblem, args: Namespace) -> rg.Planner | None:
    """Return the planner for `run` and `evaluate`, or None to leave the choice to the agent."""
    if args.resample and problem.tables is not None:
        # An agent that resamples has a default of its own: a form of `Lookahead` that needs no search.
        return make_planner(args, "lookahead") if wants_planner(args) else None
    return make_planner(args, _default_for_agents(problem, args))


def planner_for_one_plan(problem: DecisionProblem, args: Namespace) -> rg.Planner:
    """Return the planner for `ramcp-gym plan`."""
    # Scripts that give these options with no planner mean the tree search, whose settings they are.
    if given(args, "iterations", "depth", "shaping"):
        return make_planner(args, _default_for_agents(problem, args))
    return make_planner(args, "auto")


def planner_for_sweep(problem: DecisionProblem, args: Namespace) -> rg.Planner | None:
    """Return the planner for `ramcp-gym sweep`, or None to leave the choice to the library."""
    if not wants_planner(args):
        return None
    return make_planner(args, "auto" if problem.tables is None else "anytime")


def _default_for_agents(problem: DecisionProblem, args: Namespace) -> str:
    """Return the name of the planner that an agent uses if --planner is not given."""
    if problem.tables is not None:
        return "ramcp-f"
    if args.iterations or vars(args).get("resample"):
        return "particle"
    return "auto"
