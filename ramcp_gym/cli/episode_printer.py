"""Printing the steps of an episode as they happen, for `ramcp-gym run`."""

from typing import Any

import numpy as np

import ramcp_gym as rg
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.interface import DecisionProblem, HeldAction

_MIN_COLUMN_WIDTH = 10  # It fits the heading "next state".

# To keep a line short, it names only the likeliest few models, and none that is far behind the first.
_MAX_BELIEFS = 3
_MAX_ODDS_AGAINST = 200


class EpisodePrinter:
    """Prints a line for each step, under a header.

    Args:
        problem: The problem of the environment, whose names are printed.
        agent: The agent, whose belief is printed after each step.
    """

    def __init__(self, problem: DecisionProblem, agent: rg.RAMCPAgent) -> None:
        self._problem = problem
        self._agent = agent
        self._observation_names = None  # It stays None if the state is fully observed.
        self._state_width = _MIN_COLUMN_WIDTH
        if isinstance(problem, TabularProblem):
            self._state_width = max(_MIN_COLUMN_WIDTH, *map(len, problem.observed_names))
            if problem.sensor is not None:
                self._observation_names = problem.observed_names
        self._action_width = max(_MIN_COLUMN_WIDTH, *map(len, problem.action_names))

    def print_step(self, step: int, obs: Any, action: HeldAction, reward: float, next_obs: Any) -> None:
        """Print one step, with the header above the first. The agent must have observed its outcome."""
        if step == 0:
            observed = "state" if self._observation_names is None else "seen"
            beliefs_heading = "" if self._agent.resample else "leading beliefs"
            self._print_line("step", observed, "action", "reward", f"next {observed}", beliefs_heading)
        self._print_line(
            str(step),
            self._name_of(obs),
            self._problem.name_of_action(action),
            f"{reward:.6g}",
            self._name_of(next_obs),
            self._leading_beliefs(),
        )

    def _print_line(
        self, step: str, state: str, action: str, reward: str, next_state: str, beliefs: str
    ) -> None:
        """Print the cells in their columns, at once, since the next step may take long to plan."""
        cells = (
            step.rjust(4),
            state.ljust(self._state_width),
            action.ljust(self._action_width),
            reward.rjust(8),
            next_state.ljust(self._state_width),
            beliefs,
        )
        print("  ".join(cells), flush=True)

    def _name_of(self, obs: Any) -> str:
        return self._problem.name_of(obs) if self._observation_names is None else self._observation_names[obs]

    def _leading_beliefs(self) -> str:
        """Return the likeliest models with their probabilities, or "" if the models change at every step."""
        if self._agent.resample:
            return ""
        belief = self._agent.belief
        likeliest = np.argsort(-belief, kind="stable")[:_MAX_BELIEFS]
        shown = [model for model in likeliest if belief[model] >= belief.max() / _MAX_ODDS_AGAINST]
        names = self._agent.problem.model_names
        return ", ".join(f"{names[model]}: {belief[model]:.0%}" for model in shown)
