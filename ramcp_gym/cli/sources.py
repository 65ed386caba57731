"""What PROBLEM names: an environment, a table or a saved plan."""

import ast
from argparse import Namespace
from pathlib import Path
from typing import Any

import gymnasium as gym

import ramcp_gym as rg
from ramcp_gym.cli import options
from ramcp_gym.envs.multi_model import problem_of
from ramcp_gym.io.companions import find_companion
from ramcp_gym.io.plan_file import is_plan_file

_TABLE_ONLY = ("terminal", "discount", "encoding", "decimal")
_EPISODE = ("horizon", "prior", "start")


def load(args: Namespace) -> rg.Problem | rg.Plan:
    """Refuses an option that would have no effect."""
    kind = _kind(args.problem)
    unused = {"table": ("set",), "environment": _TABLE_ONLY, "saved plan": ("set", *_TABLE_ONLY, *_EPISODE)}
    for name in options.given(args, *unused[kind]):
        if name in ("encoding", "decimal") and getattr(args, "test", None):
            continue
        raise ValueError(f"{options.flag(name)} does not apply to the {kind} {args.problem}")
    return _load(args.problem, args, options.given(args, *_EPISODE))


def load_problem(args: Namespace) -> rg.Problem:
    return as_problem(load(args))


def as_problem(source: rg.Problem | rg.Plan) -> rg.Problem:
    return source.problem if isinstance(source, rg.Plan) else source


def true_environment(args: Namespace, planned: rg.Problem) -> rg.MultiModelEnv:
    if args.test is None:
        return rg.MultiModelEnv(planned)
    episode: dict[str, Any] = {"horizon": planned.horizon}
    if _kind(args.test) == "table":  # what it does not say itself is as planned
        if not find_companion(Path(args.test), "initial"):
            episode["start"] = {planned.state_names[s]: p for s, p in enumerate(planned.start.tolist()) if p}
        if not find_companion(Path(args.test), "parameters"):
            episode["discount"] = planned.discount
        episode["terminal"] = [planned.state_names[state] for state in planned.terminal]
    episode |= options.given(args, "start")
    truth = as_problem(_load(args.test, args, episode))
    if truth.discount != planned.discount:
        raise ValueError(
            f"--test: {args.test} has discount {truth.discount:g}, but the plan {planned.discount:g}"
        )
    return rg.MultiModelEnv(truth)


def _kind(source: str) -> str:
    path = Path(source)
    if source in gym.registry or (":" in source and source.partition(":")[2] in gym.registry):
        return "environment"
    if is_plan_file(path):
        return "saved plan"
    if not path.exists():
        raise ValueError(
            f"{source} is neither a file nor an environment such as PatientTreatment-v0 or NPullBandit-v0"
        )
    return "table"


def _load(source: str, args: Namespace, episode: dict[str, Any]) -> rg.Problem | rg.Plan:
    match _kind(source):
        case "saved plan":
            return rg.load_plan(source)
        case "table":
            if "horizon" not in episode:
                raise ValueError(f"the table {source} needs --horizon")
            return rg.load_problem(source, **episode | options.given(args, *_TABLE_ONLY))
    try:
        env = gym.make(source, **dict(map(_setting, args.set)))
    except (TypeError, KeyError, ImportError, gym.error.Error) as error:
        raise ValueError(f"cannot make {source}: {str(error).partition(' was raised from')[0]}") from None
    if isinstance(env.unwrapped, rg.MultiModelEnv):
        if env.unwrapped.model_distribution is not env.unwrapped.prior:
            raise ValueError("--set model_distribution has no effect here; use --prior, or run --model")
        return problem_of(env).replace(**episode)
    return rg.from_gymnasium({source: env}, **episode)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set needs NAME=VALUE, not {text!r}")
    try:
        return name, ast.literal_eval(value.capitalize() if value in ("true", "false") else value)
    except (SyntaxError, ValueError):
        return name, value
