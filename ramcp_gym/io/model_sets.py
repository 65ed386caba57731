"""Joining several problems over the same states, such as one from each expert, into one set of models."""

import numpy as np

from ramcp_gym._utils.arrays import Floats, offsets, ranges
from ramcp_gym._utils.messages import warn
from ramcp_gym.problem import Labels, Names, Problem
from ramcp_gym.problem.observation_model import ObservationModel
from ramcp_gym.problem.outcomes import AmountsOfEntries, from_lists
from ramcp_gym.problem.reordering import in_order_of

_SHARED_SETTINGS = ("discount", "start", "horizon", "steps", "terminal", "allowed", "observe_rewards")
_SETTINGS_THAT_USERS_CAN_GIVE = ("discount", "start", "horizon", "terminal")
_SETTING_TOLERANCE = 1e-6  # Files may round the same discount or start differently.


def stacked_names(problems: list[Problem], names: list[str]) -> Names:
    """Return the names of all the models: a problem's name, and then the model's if it has several."""
    models = []
    for problem, name in zip(problems, names, strict=True):
        if problem.n_models == 1:
            models.append(name)
        else:
            models.extend(f"{name} {model}" for model in problem.model_names)
    return Names(models, "model")


def stacked(problems: list[Problem], names: list[str], switching: Floats | None = None) -> Problem:
    """Return one problem with all the models. Each problem has an equal share of the prior.

    Args:
        problems: They must have the same states and actions, in any order. That of the first is kept.
        names: A name for each problem.
        switching: `[model, next model]`, over all the models. Without it, a model can switch only to
            others of the same problem.
    """
    first = problems[0]
    settings = first.settings()
    problems = [
        in_order_of(first, problem, "path", (name, names[0]))
        for problem, name in zip(problems, names, strict=True)
    ]
    for problem, name in zip(problems, names, strict=True):
        _check_same_settings(first, names[0], problem, name)

    settings |= {
        "prior": np.concatenate([problem.prior for problem in problems]) / len(problems),
        "final_rewards": np.vstack([problem.final_rewards for problem in problems]),
        "switching": _switching_within_each(problems) if switching is None else switching,
        "observations": _stacked_observation_model(problems),
        "outcomes": {name: _stacked_outcome(problems, name) for name in first.outcome_names},
    }
    entries = [problem.moves.entries(model) for problem in problems for model in range(problem.n_models)]
    models = stacked_names(problems, names)
    shape = (len(models), first.n_states, first.n_actions)
    labels = Labels.checked(shape, models, first.state_names, first.action_names)
    in_costs = all(problem.in_costs for problem in problems)
    return Problem.from_entries(entries, labels, **settings).from_costs(in_costs)


def _check_same_settings(first: Problem, first_name: str, other: Problem, other_name: str) -> None:
    """Refuse two problems that differ in anything that all the models of a problem share."""
    first_settings = first.settings()
    other_settings = other.settings()
    for setting in _SHARED_SETTINGS:
        expected = first_settings[setting]
        actual = other_settings[setting]
        has_same_shape = np.shape(actual) == np.shape(expected)
        if has_same_shape and np.allclose(actual, expected, rtol=0, atol=_SETTING_TOLERANCE):
            continue
        message = f"path: {first_name} and {other_name} differ in their {setting}, which all models share"
        if setting in _SETTINGS_THAT_USERS_CAN_GIVE:
            message += f"; give {setting} yourself"
        raise ValueError(message)

    if set(first.outcome_names) != set(other.outcome_names):
        raise ValueError(
            f"path: {first_name} has the outcomes {list(first.outcome_names)}, "
            f"but {other_name} has {list(other.outcome_names)}"
        )
    if other_settings["first_step"] != first_settings["first_step"]:
        warn(
            f"path: the steps of {first_name} begin at {first_settings['first_step']}, "
            f"and those of {other_name} at {other_settings['first_step']}; both are taken as the first step"
        )


def _stacked_outcome(problems: list[Problem], name: str) -> AmountsOfEntries:
    """Return one outcome of all the problems' models."""
    return from_lists(
        [
            problem.outcomes[name].of_model(problem.moves, model)
            for problem in problems
            for model in range(problem.n_models)
        ]
    )


def _switching_within_each(problems: list[Problem]) -> Floats:
    """Return the matrix `[model, next model]` in which each problem keeps the switching that it had."""
    from scipy.linalg import block_diag

    matrices = [
        np.eye(problem.n_models) if problem.switching is None else problem.switching for problem in problems
    ]
    return block_diag(*matrices)


def _stacked_observation_model(problems: list[Problem]) -> ObservationModel | None:
    """Return the problems' observation models as one, with a row for every model, action and state."""
    first = problems[0]
    if first.sensor is None:
        return None

    row_lengths = []
    observations = []
    probabilities = []
    for problem in problems:
        observation_model = problem.sensor
        assert observation_model is not None  # `in_order_of` refuses a mix of hidden and observed.
        # A row that several models or actions share is copied for each.
        model, action, state = np.indices((problem.n_models, problem.n_actions, problem.n_states))
        rows = observation_model.rows(model, action, state).ravel()
        lengths = np.diff(observation_model.row_start)[rows]
        cells = ranges(observation_model.row_start[rows], lengths)
        row_lengths.append(lengths)
        observations.append(observation_model.observation[cells])
        probabilities.append(observation_model.chance[cells])

    n_models = sum(problem.n_models for problem in problems)
    return first.sensor._replace(
        shape=(n_models, first.n_actions, first.n_states),
        row_start=offsets(np.concatenate(row_lengths)),
        observation=np.concatenate(observations),
        chance=np.concatenate(probabilities),
    )
