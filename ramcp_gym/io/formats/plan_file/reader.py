"""Loading a saved plan, whose format is in docs/formats.md.

The compiled kernels do not check indices, so nothing from a file reaches one before it has been checked.
"""

from __future__ import annotations

import struct
import tokenize
import zipfile
import zlib

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, frozen
from ramcp_gym._utils.files import PathLike, as_path
from ramcp_gym.io.formats.plan_file.archive import FORMAT, VERSION, PlanArchive, require
from ramcp_gym.io.formats.plan_file.claims import check_claims
from ramcp_gym.io.formats.plan_file.policy_reader import read_policy
from ramcp_gym.io.formats.plan_file.problem_reader import has_belief_policy, read_problem
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import Problem

# All that `zipfile`, `json`, NumPy's reader and our own checks may raise on a damaged file.
_SIGNS_OF_DAMAGE = (
    ArithmeticError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
_WEIGHT_SUM_TOLERANCE = 1e-6  # It is loose enough for weights that a linear program has found.


def load_plan(path: PathLike) -> Plan:
    """Read a plan that `save_plan` wrote, in this release or in any earlier one.

    Loading runs no code from the file. The plan's policy is evaluated again, and must give the stored values.

    Args:
        path: The file to read.

    Returns:
        The plan, with its problem as `plan.problem`.

    Raises:
        ValueError: If the file is damaged, is not a saved plan, or is in a newer version of the format.
        OSError: If the file cannot be opened.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> problem = gym.make("NPullBandit-v0").unwrapped.problem
        >>> rg.save_plan(rg.Exact().plan(problem, rg.CVaR(0.25)), "bandit.plan")
        >>> plan = rg.load_plan("bandit.plan")
        >>> round(plan.value, 3)
        0.555
    """
    with as_path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as members, np.errstate(over="raise"):
                archive = PlanArchive(members)
                version = archive.version
                is_our_format = archive.field("format", str) == FORMAT and version >= 1
                require(is_our_format, "the header is of another format")
                if version <= VERSION:
                    return _read_plan(archive)
        except _SIGNS_OF_DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not a saved plan: {error}") from None
    raise ValueError(
        f"{path}: the plan has format version {version}, newer than this release's {VERSION}; "
        "upgrade ramcp-gym"
    )


def _read_plan(archive: PlanArchive) -> Plan:
    """Read and check the plan in a file of a known version."""
    problem = read_problem(archive)
    n_models = problem.n_models

    weights = archive.floats("weights", None)  # [member of the policy's mixture]
    is_mixture = (weights > 0).all() and abs(weights.sum() - 1) < _WEIGHT_SUM_TOLERANCE
    require(is_mixture, "the members' weights do not sum to 1")
    standard_errors: Floats = np.zeros(n_models)
    if has_belief_policy(archive):
        standard_errors = archive.floats("standard_errors", n_models)
    adversarial_belief = archive.floats("adversarial_belief", n_models)
    checks.distribution(adversarial_belief, "adversarial_belief")
    past = _read_past(archive, problem)

    plan = Plan(
        problem,
        model_values=frozen(archive.floats("model_values", n_models)),
        value=float(archive.field("value", float, int)),
        upper_bound=float(archive.field("upper_bound", float, int)),
        adversarial_belief=frozen(adversarial_belief),
        trace={name: archive.plain_array(f"trace_{name}") for name in archive.list_field("trace", str)},
        risk_name=archive.field("risk_name", str),
        stopped=archive.field("stopped", str),
        policy=read_policy(archive, problem.seen, weights),
        past=past,
        standard_errors=frozen(standard_errors),
        planner_name=archive.field("planner_name", str) if archive.version >= 2 else "",
        unseen=archive.optional_floats("unseen", 2, n_models),
    )
    check_claims(plan)
    return plan


def _read_past(archive: PlanArchive, problem: Problem) -> tuple[int, ...]:
    """Return the history `(state, action, ..., state)` at which an agent made the plan, or () for none."""
    past = archive.list_field("past", int)
    has_known_states = all(0 <= state < problem.n_states for state in past[::2])
    has_known_actions = all(0 <= action < problem.n_actions for action in past[1::2])
    require(has_known_states and has_known_actions, "past is no history")
    require(len(past) % 2 == 1 or not past, "past does not end in a state")
    return tuple(past)
