"""Outcomes: named amounts that a step brings beside its reward, such as a cost or a harvest.

They are discounted like rewards. No planner reads them and no agent sees them, so they are kept beside a
problem's transitions, and not in the `Dynamics` that planners take.
"""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints, frozen
from ramcp_gym._utils.labels import axis_labels
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym.problem.dynamics import Dynamics, Entries
from ramcp_gym.problem.names import Names

# Wherever outcomes are asked for by name, this stands for the reward, unless an outcome has that name.
REWARD = "reward"

# How a builder gives one outcome: from a model's index and its entries, to the amount of each entry.
AmountsOfEntries = Callable[[int, Entries], Floats]


class Outcome(NamedTuple):
    """One outcome's amounts. Most do not depend on the next state, and then take far less memory by row."""

    amounts: Floats  # [row, model], or [edge, model] if `is_by_edge`; one column may stand for all models
    is_by_edge: bool

    def by_edge(self, transitions: Dynamics) -> Floats:
        """Return the amount of each of the problem's `transitions`, `[edge, model or 1]`."""
        return self.amounts if self.is_by_edge else self.amounts[transitions.edge_rows()]

    def means(self, transitions: Dynamics) -> Floats:
        """Return the mean amount of each row, `[row, model]`."""
        if self.is_by_edge:
            return transitions.row_sums(transitions.probability * self.amounts)
        return np.broadcast_to(self.amounts, transitions.mean_reward.shape)

    def of_model(self, transitions: Dynamics, model: int) -> Floats:
        """Return the amount of each of `transitions.entries(model)`."""
        column = self.amounts[:, model % self.amounts.shape[1]]
        by_edge = column if self.is_by_edge else column[transitions.edge_rows()]
        return by_edge[transitions.probability[:, model] > 0]


class OutcomeCollector:
    """Gathers one outcome, a model at a time. It is kept by row for as long as that loses nothing.

    Args:
        edge_rows: The row of each edge.
        n_rows: The number of rows.
        n_models: The number of models.
    """

    def __init__(self, edge_rows: Ints, n_rows: int, n_models: int) -> None:
        self._edge_rows = edge_rows
        self._amounts: Floats = np.zeros((n_rows, n_models))
        self._is_by_edge = False

    def add(self, model: int, by_edge: Floats, is_possible: Flags) -> None:
        """Take in one model's amounts, `[edge]`. Only the edges that it allows count."""
        if not self._is_by_edge:
            rows = self._edge_rows[is_possible]
            by_row = np.zeros(len(self._amounts))
            by_row[rows] = by_edge[is_possible]
            if np.array_equal(by_row[rows], by_edge[is_possible]):
                self._amounts[:, model] = by_row
                return
            self._amounts = self._amounts[self._edge_rows]
            self._is_by_edge = True
        self._amounts[:, model] = by_edge

    def outcome(self) -> Outcome:
        """Return the outcome, once every model has been added."""
        return Outcome(frozen(self._amounts), self._is_by_edge)


def from_lists(amounts_by_model: list[Floats]) -> AmountsOfEntries:
    """Return an outcome whose amounts are listed already, in the order of each model's entries."""
    return lambda model, _: amounts_by_model[model]


def outcome_names(names: Iterable[object], argument: str = "outcomes") -> Names:
    """Return the names that a user gave to outcomes. A lone string is one name."""
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable):
        raise WrongKindError(f"{argument} must be a list of names, not {brief(names)}")
    listed = list(names)
    for name in listed:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"{argument}: an outcome's name must be text, not {name!r}")
        if listed.count(name) > 1:
            raise ValueError(f"{argument} has {name!r} more than once")
    return Names(listed, "outcome")


def named_amounts(given: object, argument: str = "outcomes") -> dict[str, Any]:
    """Return a user's mapping from the names of outcomes to anything, with its names checked."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise WrongKindError(f"{argument} must map names to amounts, as {{'cost': ...}}, not {brief(given)}")
    return dict(zip(outcome_names(given, argument), given.values(), strict=True))


def check_outcome_name(name: object, known: Iterable[str], argument: str) -> str:
    """Return `name` if it is one of the `known` outcomes, or stands for the reward."""
    names = Names(known, "outcome")
    if isinstance(name, str) and (name in names or name == REWARD):
        return name
    there_are = "the problem has no outcomes (for a table, name their columns with outcomes= or --outcomes)"
    if names:
        there_are = f"the outcomes are {names.sample()}"
    raise ValueError(f"{argument}: unknown outcome {name!r}; {there_are}")


class RewardWeights(NamedTuple):
    """A reward that is a weighted sum of the outcomes, and of the reward that the problem was built with."""

    of_reward: float
    of_outcomes: dict[str, float]

    @classmethod
    def checked(cls, weights: Any, known: Iterable[str]) -> "RewardWeights":
        """Return the argument of `weighted`, for a problem with the `known` outcomes."""
        known = list(known)
        if len(axis_labels(weights)) == 1:  # It is a series.
            weights = dict(weights.items())
        by_name = named_amounts(weights, "weights")
        if not by_name:
            raise ValueError("weights is empty; give a number for at least one outcome")
        for name, weight in by_name.items():
            check_outcome_name(name, known, "weights")
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                raise ValueError(f"weights: that of {name!r} must be a finite number, not {brief(weight)}")
        of_reward = 0.0 if REWARD in known else float(by_name.pop(REWARD, 0.0))
        return cls(of_reward, {name: float(weight) for name, weight in by_name.items()})

    def applied(self, rewards: Floats, amounts: Floats, names: Iterable[str]) -> Floats:
        """Return the weighted sum of `rewards[step]` and `amounts[step, outcome]`, which has these names."""
        weights = np.array([self.of_outcomes.get(name, 0.0) for name in names])
        return self.of_reward * rewards + amounts @ weights

    def after(self, earlier: "RewardWeights | None") -> "RewardWeights":
        """Return the weights that do at once what these do to a reward that has the `earlier` ones."""
        if earlier is None:
            return self
        of_outcomes = {name: self.of_reward * weight for name, weight in earlier.of_outcomes.items()}
        for name, weight in self.of_outcomes.items():
            of_outcomes[name] = of_outcomes.get(name, 0.0) + weight
        return RewardWeights(self.of_reward * earlier.of_reward, of_outcomes)


def reweighted(transitions: Dynamics, outcomes: Mapping[str, Outcome], weights: RewardWeights) -> Dynamics:
    """Return the same transitions, with the weighted sum as their reward."""
    parts = [(weight, outcomes[name]) for name, weight in weights.of_outcomes.items()]
    if weights.of_reward:
        parts.append((weights.of_reward, Outcome(transitions.reward, is_by_edge=True)))

    n_columns = max((outcome.amounts.shape[1] for _, outcome in parts), default=1)
    reward = np.zeros((len(transitions.next_state), n_columns))
    mean_reward = np.zeros(transitions.mean_reward.shape)
    for weight, outcome in parts:
        scaled = outcome._replace(amounts=weight * outcome.amounts)
        reward += scaled.by_edge(transitions)
        mean_reward += scaled.means(transitions)
    return transitions._replace(reward=reward, mean_reward=mean_reward).freeze()
