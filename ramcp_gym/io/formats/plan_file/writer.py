"""Saving a plan, in the format that docs/formats.md describes.

A plan is written in the oldest version of the format that can hold it, so that older releases can read it.
The names of the fields and arrays are the format's, and must not follow any renaming in the code.
"""

from __future__ import annotations

import json
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.files import PathLike, atomic_writer
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym._version import __version__
from ramcp_gym.io.formats.plan_file.archive import FORMAT, HEADER
from ramcp_gym.policies.belief_policy import BeliefPolicy
from ramcp_gym.policies.graph import GraphPolicy
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.mixed.form import MixedObservabilityForm

_COMPRESSION_LEVEL = 1  # The fastest. A higher one would make smaller files, but take longer on large plans.

_HeaderFields = dict[str, object]
_NamedArrays = dict[str, NDArray[Any]]


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write a plan, with its problem, to one file that `load_plan` reads back.

    An existing file is replaced only once the new one is whole.

    Args:
        plan: A plan for a problem that lists its transitions.
        path: The file to write, such as "best.plan".

    Raises:
        ValueError: If the plan is for a simulator; if an agent made it in mid-episode on a problem with a
            hidden state, switching, tables by step or rewards as evidence; or if there is no such folder.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> problem = gym.make("NPullBandit-v0").unwrapped.problem
        >>> rg.save_plan(rg.Exact().plan(problem, rg.CVaR(0.25)), "bandit.plan")
        >>> rg.load_plan("bandit.plan").risk_name
        'CVaR(0.25)'
    """
    policy = _savable_policy(plan)
    problem = plan.problem
    if not problem.moves.probability.any(axis=1).all():
        # The reader keeps only the edges that can happen, and the policy's links must match those.
        problem = problem.map_rewards(np.copy)  # Rebuilding the problem drops the others.
        policy = policy.under(problem)

    header = _basic_header(plan, problem)
    arrays = _basic_arrays(plan, problem) | {"weights": policy.weights}
    if isinstance(policy, GraphPolicy):
        arrays |= _graph_policy_arrays(policy)
    else:
        header |= {"seed": policy.seed, "episodes": policy.episodes}
        arrays |= _belief_policy_arrays(policy, plan)
    arrays |= _grid_arrays(problem)

    # Raise the version only as far as the plan needs.
    n_dimensions = len(problem.grid.edges) if problem.grid else 0
    version_3_arrays = _version_3_arrays(plan)
    needs_version_2 = (
        problem.endless
        or n_dimensions > 0
        or bool(plan.planner_name)
        or isinstance(policy, BeliefPolicy)
        or "final_rewards" in arrays
    )
    needs_version_4 = bool(problem.outcome_names)
    needs_version_3 = bool(version_3_arrays) or needs_version_4
    if needs_version_2 or needs_version_3:
        header |= {"version": 2, "planner_name": plan.planner_name, "dimensions": n_dimensions}
    if needs_version_3:
        header |= _version_3_header(problem)
        arrays |= version_3_arrays
    if needs_version_4:
        parameters = plan.problem.parameters
        header |= {"version": 4, "outcome_names": problem.outcome_names, "parameter_names": list(parameters)}
        arrays |= _outcome_arrays(problem)
        arrays |= {f"parameter_{index}": values for index, values in enumerate(parameters.values())}
    _write_archive(path, header, arrays)


def _savable_policy(plan: Plan) -> GraphPolicy | BeliefPolicy:
    """Return the plan's policy, or refuse a plan that the format cannot hold."""
    if not isinstance(plan, Plan):
        raise WrongKindError(f"plan must be a Plan, not {brief(plan)}")
    policy = plan.policy
    if not isinstance(policy, GraphPolicy | BeliefPolicy):
        raise ValueError(
            "plan: only a plan over tables can be saved; pickle a simulator's, or discretize the simulator"
        )
    # After a step, a belief policy's beliefs are over hidden states, and the format has them over models.
    has_begun = isinstance(policy, BeliefPolicy) and policy.has_begun
    if isinstance(plan.problem, MixedObservabilityForm) or (
        has_begun and plan.problem.seen.entry is not None
    ):
        raise ValueError(
            "plan: it is for the rest of an episode, which a file cannot hold if there is a hidden state, "
            "switching, tables by step or rewards as evidence; save the first plan"
        )
    return policy


def _write_archive(path: PathLike, header: _HeaderFields, arrays: _NamedArrays) -> None:
    """Write the zip archive. The header goes first, where `is_plan_file` looks for it."""
    with (
        atomic_writer(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=_COMPRESSION_LEVEL) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _basic_header(plan: Plan, problem: TabularProblem) -> _HeaderFields:
    """Return the fields that a file of any version may have."""
    header: _HeaderFields = {
        "format": FORMAT,
        "version": 1,
        "written_by": __version__,
        "horizon": None if problem.endless else problem.horizon,
        "discount": problem.discount,
        "terminal": problem.terminal,
        "model_names": problem.model_names,
        "state_names": problem.state_names,
        "action_names": problem.action_names,
        "value": plan.value,
        "upper_bound": plan.upper_bound,
        "risk_name": plan.risk_name,
        "stopped": plan.stopped,
        "past": plan.past,
        "trace": list(plan.trace),
    }
    # An older reader can safely ignore these. Two are for display, and one is to check a history against.
    if plan.problem.grid is not None and plan.problem.grid.dimension_names:
        header["dimension_names"] = plan.problem.grid.dimension_names
    if plan.problem.in_costs:
        header["in_costs"] = True
    first_step = problem.settings()["first_step"]
    if first_step is not None:
        header["first_step"] = first_step
    return header


def _basic_arrays(plan: Plan, problem: TabularProblem) -> _NamedArrays:
    """Return the arrays of the problem and of the plan's results."""
    return {
        **_model_arrays(problem),
        "prior": problem.prior,
        "start": problem.start,
        "allowed": problem.allowed,
        "model_values": plan.model_values,
        "adversarial_belief": plan.adversarial_belief,
        **{f"trace_{name}": column for name, column in plan.trace.items()},
    }


def _model_arrays(problem: TabularProblem, prefix: str = "") -> _NamedArrays:
    """Return the transitions and rewards of a problem's models, under names that begin with `prefix`."""
    transitions = problem.moves
    arrays: _NamedArrays = {
        f"{prefix}row_start": transitions.row_start,
        f"{prefix}next_state": transitions.next_state,
        f"{prefix}probability": transitions.probability,
        f"{prefix}reward": transitions.reward,
    }
    if problem.final_rewards.any():
        arrays[f"{prefix}final_rewards"] = problem.final_rewards
    return arrays


def _graph_policy_arrays(policy: GraphPolicy) -> _NamedArrays:
    """Return a policy's graph, the Markov policy that it hands over to, and where each member enters it."""
    graph = policy.graph
    return {
        "graph_steps": graph.steps,
        "graph_state": graph.state,
        "graph_choice_start": graph.choice_start,
        "graph_action": graph.action,
        "graph_probability": graph.probability,
        "graph_link_start": graph.link_start,
        "graph_link": graph.link,
        "markov": policy.markov.actions,
        "roots": policy.roots,
    }


def _belief_policy_arrays(policy: BeliefPolicy, plan: Plan) -> _NamedArrays:
    """Return the beliefs of a policy's members, and the models that they are over if those are others."""
    arrays: _NamedArrays = {
        "beliefs": policy.beliefs,
        "settings": policy.settings,
        "standard_errors": plan.standard_errors,
    }
    believed = policy.believed.problem
    if believed.dynamics is not policy.scored.problem.dynamics:
        arrays |= _model_arrays(believed.stated, prefix="believed_")
    return arrays


def _grid_arrays(problem: TabularProblem) -> _NamedArrays:
    """Return the grid over a simulator's states, if the problem stands for one."""
    if problem.grid is None:
        return {}
    arrays = {f"edges_{dimension}": edges for dimension, edges in enumerate(problem.grid.edges)}
    if problem.grid.start is not None:
        arrays["start_point"] = problem.grid.start
    return arrays


def _version_3_header(problem: TabularProblem) -> _HeaderFields:
    """Return the fields that version 3 of the format adds."""
    header: _HeaderFields = {
        "version": 3,
        "observe_rewards": problem.observe_rewards,
        "steps": problem.n_steps if problem.by_step else 0,
    }
    if problem.sensor is not None:
        header["observation_names"] = problem.sensor.names
    return header


def _version_3_arrays(plan: Plan) -> _NamedArrays:
    """Return the arrays that need version 3 of the format. There are none if an older one will do."""
    problem = plan.problem
    arrays: _NamedArrays = {}
    if plan.unseen is not None:
        arrays["unseen"] = plan.unseen
    if problem.switching is not None:
        arrays["switching"] = problem.switching
    observation_model = problem.sensor
    if observation_model is not None:
        arrays["sensor_row_start"] = observation_model.row_start
        arrays["sensor_observation"] = observation_model.observation
        arrays["sensor_chance"] = observation_model.chance
        arrays["sensor_first"] = observation_model.first
        arrays["sensor_shape"] = np.array([*observation_model.shape, observation_model.n_observations])
    if not problem.is_plain:
        arrays["allowed"] = problem.settings()["allowed"]  # With tables by step, it goes by step too.
        arrays["seen_next_state"] = problem.seen.dynamics.next_state
    if problem.action_values:
        arrays["action_values"] = np.array(problem.action_values)
    return arrays


def _outcome_arrays(problem: TabularProblem) -> _NamedArrays:
    """Return each outcome's amounts. The array's name has its index, and says if it goes by row or edge."""
    arrays: _NamedArrays = {}
    for index, outcome in enumerate(problem.outcomes.values()):
        axis = "edge" if outcome.is_by_edge else "row"
        arrays[f"outcome_{index}_by_{axis}"] = outcome.amounts
    return arrays
