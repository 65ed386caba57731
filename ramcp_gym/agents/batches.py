"""Playing several environments at once, as Stable-Baselines3's `predict` must.

An agent is in one episode at a time. So it plays the first environment itself, and a copy of it plays each of
the others.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.problem import DecisionProblem
from ramcp_gym.simulators.problem import GenerativeProblem


class AgentBatch:
    """The `state` that `predict` returns: an agent for each environment.

    Attributes:
        agents: They are in the order of the environments.
    """

    def __init__(self, agents: list[Any]) -> None:
        self.agents = agents

    @property
    def beliefs(self) -> Floats:
        """`[environment, model]`, the posterior in each environment."""
        return np.array([agent.belief for agent in self.agents])

    def __len__(self) -> int:
        return len(self.agents)


def split_observations(problem: DecisionProblem, observation: Any) -> list[Any] | None:
    """Return the observation of each environment, or None if `observation` is a single one."""
    parts = problem.system.parts if isinstance(problem, GenerativeProblem) else None
    if parts is not None and isinstance(observation, Mapping | tuple):
        return parts.split(observation)
    if isinstance(observation, str):
        return None
    array = np.asarray(observation)
    if problem.dimensions is None:
        return None if array.ndim == 0 else array.tolist()
    single_shape = problem.system.shape if isinstance(problem, GenerativeProblem) else (problem.dimensions,)
    has_batch_axis = array.ndim > max(len(single_shape), 1)
    if has_batch_axis and isinstance(observation, tuple):  # Each part of a batch of tuples is a batch.
        array = array.swapaxes(0, 1)
    is_list_of_numbers = array.ndim == 1 and problem.dimensions == 1 and len(array) > 1
    return list(array) if has_batch_axis or is_list_of_numbers else None
