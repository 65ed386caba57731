"""What the writers of both POMDP formats share: their limits, and the listing of a problem's tables.

The formats have no terminal states, final rewards or forbidden actions. Each is written as something that
gives the same values:

- A terminal state keeps itself, and pays nothing.
- Its final reward is paid, discounted, on the step that leads to it.
- A forbidden action is a copy of the first action that is allowed.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ramcp_gym._utils.messages import warn
from ramcp_gym.problem import Problem
from ramcp_gym.problem.observation_model import ObservationModel


def check_writable_as_pomdp(problem: Problem, path: Path, keeps_models: bool) -> None:
    """Refuse a problem that neither format can hold, and warn if the file will be a different problem.

    `keeps_models` says whether reading the file back would give the same models.
    """
    if problem.by_step or problem.observe_rewards:
        raise ValueError(
            f"cannot write {path}: the format has no tables by step, or rewards as evidence; save a table"
        )
    observations_depend_on_action = problem.sensor is not None and problem.sensor.shape[1] > 1
    if observations_depend_on_action and not np.delete(problem.allowed, problem.terminal, axis=0).all():
        raise ValueError(
            f"cannot write {path}: the format cannot forbid an action whose observations are its own; "
            "save a table"
        )
    if _has_unwritable_final_rewards(problem):
        raise ValueError(
            f"cannot write {path}: the format has no horizon, so it can hold final rewards "
            "only for terminal states that a step leads to; save a table instead"
        )

    if not problem.endless:
        unsolvable = ", which SARSOP cannot solve at a discount of 1" if problem.discount == 1 else ""
        warn(
            f"{path}: the format has no horizon, so the file is an infinite-horizon problem{unsolvable}; "
            f"load it with horizon={problem.horizon}"
        )
    if not keeps_models:
        warn(
            f"{path}: the models are written as part of the hidden state, "
            "so the file keeps their mean and not their risk"
        )


def starts_look_different(problem: Problem, observation_model: ObservationModel) -> bool:
    """Return whether an agent can observe anything about the start state before its first step."""
    return bool(np.ptp(observation_model.first[problem.start > 0]) > 0)


def listed_transitions(problem: Problem) -> Iterator[tuple[int, int, int, int, float, float]]:
    """Yield the model, state, action, next state, probability and reward of every edge in every model.

    An edge that only other models can take has the probability 0, and the reward 0.
    """
    transitions = problem.moves
    is_allowed = transitions.playable()
    is_terminal = is_allowed.sum(axis=1) == 0
    on_arrival = problem.discount * problem.final_rewards * is_terminal  # [model, next state]
    if problem.switching is not None:
        on_arrival = problem.switching @ on_arrival  # The model may switch before the final reward is paid.

    for model, state, action in np.ndindex(problem.n_models, problem.n_states, problem.n_actions):
        if is_terminal[state]:
            yield model, state, action, state, 1.0, 0.0
            continue
        action_taken = action if is_allowed[state, action] else int(is_allowed[state].argmax())
        edges = transitions.edges(state, action_taken)
        next_states = transitions.next_state[edges]
        probabilities = transitions.probability[edges, model]
        rewards = transitions.model_rewards(model)[edges] + on_arrival[model, next_states]
        rewards = np.where(probabilities > 0, rewards, 0.0)
        outcomes = zip(next_states.tolist(), probabilities.tolist(), rewards.tolist(), strict=True)
        for next_state, probability, reward in outcomes:
            yield model, state, action, next_state, probability, reward


def listed_observations(
    problem: Problem, observation_model: ObservationModel
) -> Iterator[tuple[int, int, int, int, float]]:
    """Yield the model, action, next state, observation and probability of all that can be observed."""
    for model, action, next_state in np.ndindex(problem.n_models, problem.n_actions, problem.n_states):
        row = observation_model.rows(model, action, next_state)
        cells = slice(observation_model.row_start[row], observation_model.row_start[row + 1])
        observations = observation_model.observation[cells].tolist()
        probabilities = observation_model.chance[cells].tolist()
        if not observations:
            # The row is never reached, but the formats need a distribution in every row.
            yield model, action, next_state, 0, 1.0
        for observation, probability in zip(observations, probabilities, strict=True):
            yield model, action, next_state, observation, probability


def made_distinct(words: list[str]) -> list[str]:
    """Return the words as they are if they all differ, and otherwise each with its index added."""
    if len(set(words)) == len(words):
        return words
    return [f"{word}_{index}" for index, word in enumerate(words)]


def _has_unwritable_final_rewards(problem: Problem) -> bool:
    """Return whether a final reward can be earned in any way but by a step into a terminal state."""
    is_terminal = np.zeros(problem.n_states, bool)
    is_terminal[list(problem.terminal)] = True
    can_end_otherwise = is_terminal & (problem.start > 0)  # The episode is over at its start.
    if not problem.endless:
        can_end_otherwise |= ~is_terminal  # The horizon ends it.
    return bool(problem.final_rewards[:, can_end_otherwise].any())
