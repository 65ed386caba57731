"""`from_gymnasium`, and the reading of environments that list their transitions.

Gymnasium's toy text environments, such as FrozenLake, have a table

    P[state][action] = [(probability, next state, reward, terminated), ...].

There it is a transition that ends an episode, whereas in a `Problem` it is a state. So a state is made
terminal if entering it always ends the episode, and any other ending is led to an added last state.
Environments with no such table go to `environments.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym._utils.messages import explains_keywords, warn
from ramcp_gym.envs.wrappers import Env, describe_changes, layers, single_env, step_limit, wrapper_changes
from ramcp_gym.io.builders.environments import simulator_of
from ramcp_gym.io.builders.replay import EnvAction, SetState
from ramcp_gym.problem import Entries, Key, Labels, Names, Problem
from ramcp_gym.problem.dense import from_array, outcome_arrays
from ramcp_gym.problem.episode import final_reward_array
from ramcp_gym.problem.names import END_STATE
from ramcp_gym.problem.outcomes import from_lists
from ramcp_gym.problem.problem import Distribution

# A `Problem` or a `Simulator`. Callers know which they will get, and a union would make them check.
ProblemOrSimulator = Any


class _EnvironmentTable(NamedTuple):
    """The table `P` of one environment."""

    entries: Entries
    ends_episode: Flags  # [entry]


@explains_keywords
def from_gymnasium(
    envs: Env | Iterable[Env] | Mapping[Any, Env],
    actions: Iterable[EnvAction] | None = None,
    set_state: SetState | None = None,
    *,
    horizon: float | None = None,
    prior: Distribution | None = None,
    start: Key | Distribution | None = None,
    discount: float = 1.0,
    model_names: Iterable[object] | None = None,
    final_rewards: Distribution | None = None,
    observe_rewards: bool | None = None,
    outcomes: Mapping[str, ArrayLike] | Iterable[str] | None = None,
) -> ProblemOrSimulator:
    """Make one model of each environment, so that an agent can plan on them and act in the originals.

    Environments with a table `P` of transitions, such as FrozenLake, are read from it. A state is terminal
    if entering it always ends the episode, and any other ending leads to an added last state, "end". The
    table is the outermost `P`, and a wrapper around it that changes steps gets a warning.

    Any other environments are planned on by stepping private copies of them. So are those with a table, if
    `actions` or `set_state` is given. docs/simulators.md has the details.

    Args:
        envs: One environment, a list of them, or a mapping from the models' names to them.
        actions: The values to choose among. Without them, all of a `Discrete` space is used, and any point
            of a `Box`.
        set_state: A function `set_state(env, obs)` that puts an environment in the state that `obs` shows.
            It is built in for the classic control tasks and for MuJoCo's.
        horizon: The number of steps in an episode. By default it is the environments' time limit.
        prior: The probability of each model. By default it is uniform.
        start: Where an episode starts. By default a table starts from the environments'
            `initial_state_distrib`, and a simulator from the first environment's `reset`.
        discount: The discount factor.
        model_names: A name for each environment. By default they are the mapping's keys, or the indices.
        final_rewards: What is earned in the state where an episode ends. It needs a table `P`.
        observe_rewards: Whether rewards are evidence about the model.
        outcomes: With a table `P`, the amounts of each outcome, as for `Problem`. Otherwise, the keys of each
            step's `info` that are to be outcomes.

    Returns:
        A `Problem` if the tables were read, and otherwise a `Simulator`.

    Raises:
        ValueError: If the environments differ in their spaces, or in a time limit or start that is not
            given; or if steps do not repeat after `set_state`.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> lakes = {
        ...     "firm": gym.make("FrozenLake-v1", is_slippery=False),
        ...     "slippery": gym.make("FrozenLake-v1", is_slippery=True),
        ... }
        >>> rg.from_gymnasium(lakes, prior=[0.3, 0.7])
        Problem(2 models, 16 states, 4 actions, horizon=100, discount=1)
    """
    if isinstance(envs, Mapping):
        model_names = model_names or list(envs)
        envs = envs.values()
    models = _as_list_of_environments(envs)

    # One of this package's environments has no `P`. It is sent the way of tables for the error that it gets.
    seems_tabular = has_table(models[0]) or _is_from_this_package(models[0])
    if seems_tabular and set_state is None and actions is None:
        return _problem_from_tables(
            models,
            model_names,
            horizon,
            start,
            discount,
            final_rewards,
            prior,
            bool(observe_rewards),
            outcomes,
        )

    if final_rewards is not None:
        raise ValueError("final_rewards needs environments with a table P")
    names = Names.checked(model_names, "model", len(models))
    return simulator_of(
        models.__getitem__,  # A model's parameter is its index in the list.
        models[0],
        actions=actions,
        set_state=set_state,
        models={name: index for index, name in enumerate(names)},
        horizon=horizon,
        prior=prior,
        start=start,
        discount=discount,
        observe_rewards=observe_rewards,
        outcomes=outcomes,
    )


def has_table(env: Env) -> bool:
    """Return whether an environment, or one of its wrappers, has a table `P`."""
    return _layer_with(env, "P") is not None


def _as_list_of_environments(envs: object) -> list[Env]:
    """Return the argument `envs` as a list, after checking that each is one environment."""
    if isinstance(envs, str) or not isinstance(envs, Iterable):
        return [single_env(envs, "envs")]
    models = [single_env(env, f"envs[{index}]") for index, env in enumerate(envs)]
    if not models:
        raise ValueError("envs is empty")
    return models


def _problem_from_tables(
    envs: list[Env],
    model_names: Iterable[object] | None,
    horizon: float | None,
    start: Key | Distribution | None,
    discount: float,
    final_rewards: Distribution | None,
    prior: Distribution | None,
    observe_rewards: bool,
    outcomes: object,
) -> Problem:
    """Build a problem from the environments' tables. The arguments are those of `from_gymnasium`."""
    tables = [_read_table(env, f"envs[{index}]") for index, env in enumerate(envs)]
    shapes = [(_size_of(env.observation_space), _size_of(env.action_space)) for env in envs]
    n_states, n_actions = _agreed(shapes, "numbers of states and actions", remedy="")
    if horizon is None:
        horizon = _agreed([step_limit(env) for env in envs], "time limit", remedy="; give horizon")
    labels = Labels.checked((len(envs), n_states, n_actions), model_names)
    if start is None:
        starts = [_attribute_of(env, "initial_state_distrib") for env in envs]
        start = _agreed(starts, "initial_state_distrib", remedy="; give start")
    start_probabilities = labels.states.spread(start, "start")
    final_reward_table = final_reward_array(final_rewards, labels)  # [model, state]
    is_terminal = _terminal_states(tables, start_probabilities, n_actions)
    # The amounts are looked up now, while each entry still has the next state that its table gives.
    amounts = {
        name: from_lists([from_array(array)(model, table.entries) for model, table in enumerate(tables)])
        for name, array in outcome_arrays(outcomes, labels).items()
    }

    if any(_needs_end_state(table, is_terminal, n_actions) for table in tables):
        entries = [
            _leading_to_end_state(table, is_terminal, discount * by_state)
            for table, by_state in zip(tables, final_reward_table, strict=True)
        ]
        labels = Labels.checked(
            (len(envs), n_states + 1, n_actions), labels.models, [*labels.states, END_STATE]
        )
        is_terminal = np.append(is_terminal, True)
        start_probabilities = np.append(start_probabilities, 0)
        final_reward_table = np.pad(final_reward_table, ((0, 0), (0, 1)))
    else:
        entries = [table.entries for table in tables]

    return Problem.from_entries(
        entries,
        labels,
        horizon=horizon,
        prior=prior,
        start=start_probabilities,
        terminal=is_terminal,
        final_rewards=final_reward_table,
        observe_rewards=observe_rewards,
        discount=discount,
        outcomes=amounts,
    )


def _is_from_this_package(env: Env) -> bool:
    return hasattr(env.unwrapped, "problem")


def _layer_with(env: Env, attribute: str) -> Env | None:
    """Return the outermost wrapper, or the bare environment, that has a value for an attribute."""
    for layer in layers(env):
        if getattr(layer, attribute, None) is not None:
            return layer
    return None


def _attribute_of(env: Env, attribute: str) -> Any:
    """Return the outermost value of an attribute, or None if no layer has one."""
    return getattr(_layer_with(env, attribute), attribute, None)


def _size_of(space: gym.Space[Any]) -> int:
    """Return the number of values in a space, which must be indices."""
    if not isinstance(space, gym.spaces.Discrete) or space.start != 0:
        raise ValueError(f"envs must have Discrete spaces that start at 0, not {space}")
    return int(space.n)


def _agreed(values: list[Any], what: str, remedy: str) -> Any:
    """Return the value that all the environments have for `what`. An error ends with the `remedy`."""
    for index, value in enumerate(values):
        if value is None:
            raise ValueError(f"envs[{index}] has no {what}{remedy}")
        if not np.array_equal(value, values[0]):
            raise ValueError(f"envs[0] and envs[{index}] differ in their {what}{remedy}")
    return values[0]


def _read_table(env: Env, argument: str) -> _EnvironmentTable:
    """Read one environment's table `P`, and object if it may not be what the environment does."""
    layer = _layer_with(env, "P")
    if layer is None:
        message = f"{argument} is not an environment with a table P: {env!r}"
        if _is_from_this_package(env):
            message += "; its models are env.unwrapped.problem"
        raise ValueError(message)
    if getattr(env.unwrapped, "fickle_passenger", False):  # This is an option of Taxi.
        raise ValueError(f"{argument}: with fickle_passenger, the table P does not describe the environment")
    n_states = _size_of(env.observation_space)
    n_actions = _size_of(env.action_space)
    if changes := wrapper_changes(env, layer):
        warn(
            f"{argument}: {describe_changes(changes)}, but the models come from the table P inside it; "
            "give the wrapper a P of its own, or pass the environment without it"
        )

    table = _attribute_of(env, "P")
    transitions = []
    for state, action in np.ndindex(n_states, n_actions):
        row = state * n_actions + action
        try:
            for probability, next_state, reward, terminated in table[state][action]:
                if not 0 <= next_state < n_states:
                    raise ValueError(f"unknown next state {next_state}")
                transitions.append((row, next_state, float(probability), float(reward), bool(terminated)))
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"{argument}: cannot read P at state {state}, action {action} ({error!r})"
            ) from None

    rows, next_states, probabilities, rewards, endings = np.array(transitions, dtype=float).reshape(-1, 5).T
    entries = Entries(rows.astype(np.int64), next_states.astype(np.int64), probabilities, rewards)
    return _EnvironmentTable(entries, ends_episode=endings > 0)


def _terminal_states(tables: list[_EnvironmentTable], start: Floats, n_actions: int) -> Flags:
    """Return, as `[state]`, the states that endings lead to and that no running episode can be in."""
    row = np.concatenate([table.entries.row for table in tables])
    next_state = np.concatenate([table.entries.next_state for table in tables])
    probability = np.concatenate([table.entries.probability for table in tables])
    ends_episode = np.concatenate([table.ends_episode for table in tables])

    # Spread out from the start, along the transitions after which the episode goes on.
    goes_on = (probability > 0) & ~ends_episode
    origin = row[goes_on] // n_actions
    destination = next_state[goes_on]
    is_running = start > 0
    while True:
        reached = destination[is_running[origin]]
        if is_running[reached].all():
            break
        is_running[reached] = True

    is_entered_by_ending = np.isin(np.arange(len(start)), next_state[ends_episode])
    return is_entered_by_ending & ~is_running


def _ends_in_running_state(table: _EnvironmentTable, is_terminal: Flags) -> Flags:
    """Return, as `[entry]`, the transitions that end the episode in a state that is not terminal."""
    return table.ends_episode & ~is_terminal[table.entries.next_state]


def _needs_end_state(table: _EnvironmentTable, is_terminal: Flags, n_actions: int) -> bool:
    """Return whether a transition that can be taken ends the episode in a state that is not terminal."""
    can_be_taken = ~is_terminal[table.entries.row // n_actions]
    return bool((_ends_in_running_state(table, is_terminal) & can_be_taken).any())


def _leading_to_end_state(table: _EnvironmentTable, is_terminal: Flags, final_rewards: Floats) -> Entries:
    """Return the entries with each ending in a running state led to a new last state.

    The new state cannot tell where the episode really ended. So such a transition itself pays the
    discounted `final_rewards[state]` of the state that it named.
    """
    entries = table.entries
    is_redirected = _ends_in_running_state(table, is_terminal)
    end_state = len(is_terminal)
    return entries._replace(
        next_state=np.where(is_redirected, end_state, entries.next_state),
        reward=entries.reward + final_rewards[entries.next_state] * is_redirected,
    )
