"""Running many short or simple episodes side by side, each on a known model and with no belief to keep."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.engine import StepFunction
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.states import StateRows

# Takes a problem, `models[batch]`, `rows[batch, dimension]` and the steps left, and gives `[batch]` values.
ValueFunction = Callable[[GenerativeProblem, Ints, StateRows, float], Floats]

# Takes the step's number, the indices of the runs that go on, and their rows. It gives their actions, or None
# to stop them all.
RunPolicy = Callable[[int, Ints, StateRows], Actions | None]


class SimulatedRuns(NamedTuple):
    """What some runs earned, and where those that have not ended now stand."""

    returns: Floats  # [run]
    steps: int  # that were taken
    running: Ints  # [unfinished run], their indices
    models: Ints  # [unfinished run]
    rows: StateRows  # [unfinished run, dimension]

    def with_values(
        self, problem: GenerativeProblem, values: ValueFunction | None, steps_left: float
    ) -> Floats:
        """Return `[run]`, the returns with the value of the rest. `steps_left` is as at their start."""
        if values is None or not len(self.running) or steps_left <= self.steps:
            return self.returns
        later_values = values(problem, self.models, self.rows, steps_left - self.steps)
        returns = self.returns.copy()
        returns[self.running] += problem.discount**self.steps * later_values
        return returns


def run_side_by_side(
    take_steps: StepFunction,
    discount: float,
    models: Ints,
    rows: StateRows,
    policy: RunPolicy,
    most_steps: int,
    rng: np.random.Generator,
) -> SimulatedRuns:
    """Follow `policy` from `rows[run, dimension]` on `models[run]`, for up to so many steps."""
    returns = np.zeros(len(rows))
    running = np.arange(len(rows))
    step = 0
    while step < most_steps and len(running):
        actions = policy(step, running, rows)
        if actions is None:
            break
        rows, rewards, terminated = take_steps(models, rows, actions, rng)
        returns[running] += discount**step * rewards
        running = running[~terminated]
        models = models[~terminated]
        rows = rows[~terminated]
        step += 1
    return SimulatedRuns(returns, step, running, models, rows)


def draw_from_beliefs(beliefs: Floats, n_draws: int, rng: np.random.Generator) -> Ints:
    """Return `[episode, draw]`, positions drawn systematically from `beliefs[episode, rule's model]`."""
    levels = (np.arange(n_draws) + rng.random()) / n_draws
    cumulative = beliefs.cumsum(axis=1)[:, None, :-1]
    return (cumulative < levels[:, None]).sum(axis=2)
