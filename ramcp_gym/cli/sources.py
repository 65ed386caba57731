"""Loading what the argument PROBLEM, or the option --test, names.

It is one of four kinds: files of models (tables or POMDP files), a saved plan, the id of a Gymnasium
environment, or an object in a Python file, as `file.py:name`.
"""

import ast
import inspect
import math
import runpy
import sys
from argparse import Namespace
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

import ramcp_gym as rg
from ramcp_gym._utils.files import as_path
from ramcp_gym._utils.messages import brief
from ramcp_gym.cli import options
from ramcp_gym.envs.hidden_model import HiddenModelEnv, problem_of
from ramcp_gym.envs.wrappers import Env, describe_changes, wrapper_changes
from ramcp_gym.io.formats.plan_file import is_plan_file
from ramcp_gym.io.formats.pomdp import is_pomdp_file
from ramcp_gym.io.sources import open_source
from ramcp_gym.io.tables.companions import Companions
from ramcp_gym.io.tables.reader import NeedsHorizonError


class _SourceKind(Enum):
    """The kinds of PROBLEM. Their values are what messages call them."""

    TABLE = "table"  # or POMDP file
    SAVED_PLAN = "saved plan"
    ENVIRONMENT = "environment"
    PYTHON_OBJECT = "Python object"


_TABLE_OPTIONS = ("terminal", "discount", "encoding", "decimal", "observe_rewards", "outcomes")
_EPISODE_OPTIONS = ("horizon", "prior", "start")
_OPTIONS_WITHOUT_EFFECT = {
    _SourceKind.TABLE: ("set",),
    _SourceKind.SAVED_PLAN: ("set", "weights", *_TABLE_OPTIONS, *_EPISODE_OPTIONS),
    _SourceKind.ENVIRONMENT: _TABLE_OPTIONS,
    _SourceKind.PYTHON_OBJECT: _TABLE_OPTIONS,
}

_KeywordArguments = dict[str, Any]


class LoadedProblem(NamedTuple):
    """What a PROBLEM stands for.

    Attributes:
        problem: The models to plan on: a `Problem`, or the problem of a simulator.
        saved_plan: The plan, if PROBLEM is a saved one.
        simulator: The simulator to act in, if there is one. It stays even where `problem` is its grid.
    """

    problem: Any
    saved_plan: rg.Plan | None = None
    simulator: rg.Simulator | None = None


def load(args: Namespace) -> LoadedProblem:
    """Load PROBLEM with its options, and refuse any option that would have no effect on it."""
    source, *more_sources = args.problems
    kind = _kind_of(source)
    if more_sources and {kind, *map(_kind_of, more_sources)} != {_SourceKind.TABLE}:
        raise ValueError("several PROBLEMs must all be files of models, one for each")
    for name in options.given(args, *_OPTIONS_WITHOUT_EFFECT[kind]):
        may_be_for_test_table = name in ("encoding", "decimal") and vars(args).get("test")
        may_be_for_strategies = name == "encoding" and vars(args).get("strategies")
        if not (may_be_for_test_table or may_be_for_strategies):
            raise ValueError(f"{options.flag(name)} does not apply to the {kind.value} {source}")

    loaded = _load(args.problems, args, options.given(args, *_EPISODE_OPTIONS))
    if not args.grid:
        return loaded
    if loaded.simulator is None:
        raise ValueError(f"--grid is for a simulator, which {source} is not")
    return loaded._replace(problem=loaded.simulator.discretize(args.grid, args.seed))


def load_held_out(args: Namespace, planned: Any) -> LoadedProblem:
    """Load --test. It takes from the `planned` problem whatever it does not say itself."""
    settings: _KeywordArguments = {"horizon": planned.horizon}
    if _kind_of(args.test) is _SourceKind.TABLE and isinstance(planned, rg.Problem):
        settings |= _settings_that_table_lacks(args.test, planned)
        settings["observe_rewards"] = planned.observe_rewards
        settings["terminal"] = [planned.state_names[state] for state in planned.terminal]
    held_out = _load([args.test], args, settings | options.given(args, "start"))
    discount = held_out.problem.discount
    if discount != planned.discount:
        raise ValueError(f"--test: {args.test} has discount {discount:g}, but the plan {planned.discount:g}")
    return held_out


def true_environment(args: Namespace, planned: LoadedProblem) -> Any:
    """Return the `Simulator` or `MultiModelEnv` to act in: that of --test, or else that of PROBLEM."""
    truth = planned if args.test is None else load_held_out(args, planned.problem)
    return rg.MultiModelEnv(truth.problem) if truth.simulator is None else truth.simulator


def input_path(source: str) -> Path:
    """Return the file that a PROBLEM would name, which for `file.py:name` is the part before the colon."""
    before_colon, _, _ = source.rpartition(":")
    return as_path(before_colon if before_colon.endswith(".py") else source)


def _kind_of(source: str) -> _SourceKind:
    """Return what kind of thing a PROBLEM names, or refuse one that names nothing."""
    path = input_path(source)
    if path.suffix == ".py" and path.is_file():
        return _SourceKind.PYTHON_OBJECT
    _, _, after_colon = source.partition(":")  # Gymnasium also takes an id as "module:id".
    if source in gym.registry or after_colon in gym.registry:
        return _SourceKind.ENVIRONMENT
    if is_plan_file(path):
        return _SourceKind.SAVED_PLAN
    if not path.exists():
        raise ValueError(
            f"{source} is neither a file nor an environment such as PatientTreatment-v0 or NPullBandit-v0"
        )
    return _SourceKind.TABLE


def _load(sources: list[str], args: Namespace, settings: _KeywordArguments) -> LoadedProblem:
    """Load one source, or several tables. `settings` has the horizon, the start and the like."""
    loaded = _load_unweighted(sources, args, settings)
    if args.weights is None:
        return loaded
    if loaded.simulator is None:
        return LoadedProblem(loaded.problem.weighted(args.weights))
    simulator = loaded.simulator.weighted(args.weights)
    return LoadedProblem(simulator.problem, simulator=simulator)


def _load_unweighted(sources: list[str], args: Namespace, settings: _KeywordArguments) -> LoadedProblem:
    """Load the sources with the reward that they have themselves."""
    source = sources[0]
    set_arguments = dict(map(_parse_assignment, args.set))
    kind = _kind_of(source)
    if kind is _SourceKind.SAVED_PLAN:
        saved_plan = rg.load_plan(source)
        return LoadedProblem(saved_plan.problem, saved_plan)
    if kind is _SourceKind.TABLE:
        return LoadedProblem(_load_tables(sources, settings | options.given(args, *_TABLE_OPTIONS)))
    if kind is _SourceKind.ENVIRONMENT:
        return _from_environment(source, _make_environment(source, set_arguments), settings)

    made = _python_object(source, set_arguments)
    if isinstance(made, rg.Problem):
        return LoadedProblem(made.replace(**settings))
    return _from_environment(source, made, settings)


def _load_tables(paths: list[str], settings: _KeywordArguments) -> rg.Problem:
    """Load files of models. One alone is not passed as a list, which would add its name to its models'."""
    try:
        return rg.load_problem(paths if len(paths) > 1 else paths[0], **settings)
    except NeedsHorizonError:
        raise ValueError(f"the table {paths[0]} needs --horizon") from None


def _make_environment(env_id: str, arguments: _KeywordArguments) -> Env:
    """Make a registered environment, and turn any failure into a mistake of the user's."""
    try:
        return gym.make(env_id, **arguments)
    except (TypeError, KeyError, ImportError, gym.error.Error) as error:
        # After these words, Gymnasium goes on to list all the arguments.
        reason, _, _ = str(error).partition(" was raised from")
        raise ValueError(f"cannot make {env_id}: {reason}") from None


def _from_environment(source: str, env: Env, settings: _KeywordArguments) -> LoadedProblem:
    """Return the models of one of this library's environments, or any other environment as the only model."""
    unwrapped = env.unwrapped
    if not isinstance(unwrapped, HiddenModelEnv):
        built = rg.from_gymnasium({source: env}, **settings)
        if isinstance(built, rg.Simulator):
            return LoadedProblem(built.problem, simulator=built)
        return LoadedProblem(built)

    # Only the models are used from here on, so nothing that the environment adds to them would count.
    if unwrapped.model_distribution is not unwrapped.prior:
        raise ValueError("--set model_distribution has no effect here; use --prior, or run --model")
    if changes := wrapper_changes(env, unwrapped):
        raise ValueError(
            f"{source}: {describe_changes(changes)}, which its models do not; put that into them"
        )
    if not isinstance(unwrapped, rg.Simulator):
        return LoadedProblem(problem_of(env).replace(**settings))

    if isinstance(settings.get("start"), str):  # A simulator's start is a point, such as "0.5,0".
        settings = settings | {"start": settings["start"].split(",")}
    unwrapped.use_models(problem_of(env).replace(**settings))
    return LoadedProblem(unwrapped.problem, simulator=unwrapped)


def _python_object(source: str, arguments: _KeywordArguments) -> rg.Problem | Env:
    """Run `file.py:name`, and return the object of that name, or what it returns if it is a function."""
    path = input_path(source)
    _, _, name = source.rpartition(":")
    if not name.isidentifier():
        raise ValueError(f"say which object in {path} to use, as in {path}:simulator")
    sys.path.insert(0, str(path.resolve().parent))  # As when it is run, it may import its neighbours.
    namespace = runpy.run_path(str(path), run_name="ramcp_gym_source")
    if name not in namespace:
        raise ValueError(f"{path} defines no {name}")

    value = namespace[name]
    if callable(value):
        try:
            inspect.signature(value).bind(**arguments)
        except TypeError as error:
            raise ValueError(f"cannot call {source}: {error}; give its arguments with --set") from None
        value = value(**arguments)
    elif arguments:
        raise ValueError(f"--set does not apply to {source}, which is not a function")
    if not isinstance(value, rg.Problem | gym.Env):
        raise ValueError(f"{source} must be a Simulator, a Problem or an environment, not {brief(value)}")
    return value


def _parse_assignment(text: str) -> tuple[str, object]:
    """Return the name and value in --set NAME=VALUE. A value that is no Python literal is a string."""
    name, equals_sign, value = text.partition("=")
    if not equals_sign:
        raise ValueError(f"--set needs NAME=VALUE, not {text!r}")
    words = {"inf": math.inf, "true": True, "false": False}
    if value in words:
        return name, words[value]
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return name, value


def _settings_that_table_lacks(path: str, planned: rg.Problem) -> _KeywordArguments:
    """Return the planned start, discount and final rewards, unless files beside a test table give them."""
    if not as_path(path).is_file():  # A pipe can be read only once.
        return {}
    source = open_source(path, "--test")
    if is_pomdp_file(source):
        return {}

    companions = Companions(source, encoding=None, decimal=None)
    settings: _KeywordArguments = {}
    if companions.find("initial") is None:
        by_state = zip(planned.state_names, planned.start.tolist(), strict=True)
        settings["start"] = {state: probability for state, probability in by_state if probability}
    if companions.find("parameters") is None:
        settings["discount"] = planned.discount
    if companions.find("final_rewards") is None and planned.final_rewards.any():
        if (planned.final_rewards != planned.final_rewards[0]).any():
            raise ValueError(
                "--test: the final rewards differ by model, so the test table needs its own beside it"
            )
        settings["final_rewards"] = dict(
            zip(planned.state_names, planned.final_rewards[0].tolist(), strict=True)
        )
    return settings
