"""Reading and checking the problem in a plan file, whose format is in docs/formats.md."""

import math

import numpy as np

from ramcp_gym._utils.arrays import Ints, frozen
from ramcp_gym.io.formats.plan_file.archive import PlanArchive, all_in_range, require
from ramcp_gym.problem import Entries, Labels, Names, Problem
from ramcp_gym.problem.dynamics import check_size
from ramcp_gym.problem.grid import Grid
from ramcp_gym.problem.interface import Parameters
from ramcp_gym.problem.observation_model import ObservationModel
from ramcp_gym.problem.outcomes import AmountsOfEntries, from_lists, outcome_names


def has_belief_policy(archive: PlanArchive) -> bool:
    """Return whether the file's policy acts on its belief, as opposed to following a graph."""
    return archive.has("beliefs")


def read_problem(archive: PlanArchive) -> Problem:
    """Return the problem that the plan is for."""
    names = [archive.list_field(field, str) for field in ("model_names", "state_names", "action_names")]
    labels = Labels.checked(tuple(map(len, names)), *names)
    problem = read_models(archive, labels).from_costs(bool(archive.optional_field("in_costs", bool)))

    n_dimensions = archive.field("dimensions", int) if archive.version >= 2 else 0
    if n_dimensions:
        grid = _read_grid(archive, n_dimensions)
        # There is a state for each cell, and one more for an episode that has ended.
        require(grid.size + 1 == problem.n_states, "the grid does not fit the states")
        problem = problem.standing_for(None, grid)

    if archive.has("action_values"):
        values = archive.plain_array("action_values")
        require(values.shape[:1] == (problem.n_actions,), "the actions' values do not fit")
        problem = problem.with_action_values(tuple(values.tolist() if values.ndim == 1 else values))

    if archive.version >= 4:
        problem = problem.with_parameters(_read_parameters(archive, problem.n_models))

    if not problem.is_plain:
        # The policy is over the mixed-observability form, which is built again and must come out the same.
        stored_edges = archive.indices("seen_next_state", None)
        require(np.array_equal(stored_edges, problem.seen.dynamics.next_state), "what is seen does not fit")
    return problem


def read_models(archive: PlanArchive, labels: Labels, prefix: str = "") -> Problem:
    """Return a problem with the file's settings, and the models in the arrays whose names have `prefix`.

    A file may hold a second set of models, which its policy believes in. Those have no prior of their own.
    """
    n_models, n_states, n_actions = map(len, labels)
    n_steps = archive.field("steps", int) if archive.version >= 3 else 0  # It is 0 unless tables go by step.
    require(n_steps >= 0, "steps is negative")
    n_rows = max(n_steps, 1) * n_states * n_actions
    check_size(n_rows, "state-action pairs", n_models)

    # The transitions, as one sparse matrix that all the models share.
    row_start = archive.indices(f"{prefix}row_start", n_rows + 1)
    require(_are_offsets(row_start), "the rows are out of order")
    n_edges = int(row_start[-1])
    check_size(n_edges, "transitions", n_models)
    next_state = archive.indices(f"{prefix}next_state", n_edges)
    require(all_in_range(next_state, 0, n_states), "a next state is unknown")
    probability = archive.floats(f"{prefix}probability", n_edges, n_models)
    reward = np.broadcast_to(archive.floats(f"{prefix}reward", n_edges, None), probability.shape)
    row = np.repeat(np.arange(n_rows), np.diff(row_start))
    models = [Entries(row, next_state, probability[:, model], reward[:, model]) for model in range(n_models)]

    terminal = [labels.states.find(state, "terminal") for state in archive.list_field("terminal", int)]
    horizon = archive.optional_field("horizon", int)
    allowed_shape = (n_steps, n_states, n_actions) if n_steps else (n_states, n_actions)
    problem = Problem.from_entries(
        models,
        labels,
        horizon=math.inf if horizon is None else horizon,
        discount=archive.field("discount", float, int),
        terminal=np.isin(np.arange(n_states), terminal),
        prior=None if prefix else archive.floats("prior", n_models),
        start=archive.floats("start", n_states),
        allowed=archive.flags("allowed", *allowed_shape),
        observations=_read_observation_model(archive, labels),
        switching=archive.optional_floats("switching", n_models, n_models),
        observe_rewards=archive.field("observe_rewards", bool) if archive.version >= 3 else False,
        steps=n_steps,
        first_step=archive.optional_field("first_step", int),
        final_rewards=archive.optional_floats(f"{prefix}final_rewards", n_models, n_states),
        outcomes={} if prefix else _read_outcomes(archive, row, n_rows, n_models),
    )

    # `Problem` sorts the edges and drops impossible ones. A graph's links need them to stay as they are.
    has_same_rows = np.array_equal(problem.moves.row_start, row_start)
    has_same_edges = has_same_rows and np.array_equal(problem.moves.next_state, next_state)
    require(has_same_edges or has_belief_policy(archive), "the edges are not those that can happen, in order")
    return problem


def _read_outcomes(
    archive: PlanArchive, row: Ints, n_rows: int, n_models: int
) -> dict[str, AmountsOfEntries]:
    """Return the outcomes, for entries that are all the file's edges. `row` has the row of each of those."""
    if archive.version < 4:
        return {}
    outcomes = {}
    for index, name in enumerate(outcome_names(archive.list_field("outcome_names", str))):
        if archive.has(f"outcome_{index}_by_row"):
            by_edge = archive.floats(f"outcome_{index}_by_row", n_rows, None)[row]
        else:
            by_edge = archive.floats(f"outcome_{index}_by_edge", len(row), None)
        outcomes[name] = from_lists(list(np.broadcast_to(by_edge, (len(row), n_models)).T))
    return outcomes


def _read_parameters(archive: PlanArchive, n_models: int) -> Parameters:
    """Return each model's value of each named parameter."""
    parameters = {}
    for index, name in enumerate(archive.list_field("parameter_names", str)):
        values = archive.plain_array(f"parameter_{index}")
        is_sound = values.dtype.kind == "U" or (values.dtype.kind == "f" and np.isfinite(values).all())
        require(is_sound and values.shape == (n_models,), f"the parameter {name} does not fit")
        parameters[name] = frozen(values)
    return parameters


def _are_offsets(row_start: Ints) -> bool:
    """Return whether an array can be where the rows of a sparse matrix start."""
    return bool(row_start[0] == 0 and (np.diff(row_start) >= 0).all())


def _read_grid(archive: PlanArchive, n_dimensions: int) -> Grid:
    """Return the grid over a simulator's states that the problem stands for."""
    grid = Grid.checked([archive.floats(f"edges_{dimension}", None) for dimension in range(n_dimensions)])
    if archive.has("start_point"):
        grid = grid._replace(start=archive.floats("start_point", n_dimensions))
    if archive.optional_field("dimension_names", list) is not None:
        names = Names.checked(archive.list_field("dimension_names", str), "dimension", n_dimensions)
        grid = grid._replace(dimension_names=tuple(names))
    return grid


def _read_observation_model(archive: PlanArchive, labels: Labels) -> ObservationModel | None:
    """Return the observation model, or None if the state is fully observed."""
    if not archive.has("sensor_shape"):
        return None
    n_models, n_actions, n_states, n_observations = archive.indices("sensor_shape", 4).tolist()
    shape = (n_models, n_actions, n_states)
    names = archive.list_field("observation_names", str)  # The opening observations come last.
    fits_problem = (
        n_models in (1, len(labels.models))
        and n_actions in (1, len(labels.actions))
        and n_states == len(labels.states)
    )
    require(fits_problem and 0 < n_observations < len(names), "the observations have another shape")

    row_start = archive.indices("sensor_row_start", math.prod(shape) + 1)
    require(_are_offsets(row_start), "the observations are out of order")
    observation = archive.indices("sensor_observation", row_start[-1])
    opening = archive.indices("sensor_first", n_states)
    require(
        all_in_range(observation, 0, n_observations) and all_in_range(opening, n_observations, len(names)),
        "an observation is unknown",
    )
    probability = archive.floats("sensor_chance", len(observation))
    checked_names = Names.checked(names, "observation", len(names))
    return ObservationModel(
        checked_names, n_observations, shape, row_start, observation, probability, opening
    )
