"""What to expect under a strategy, step by step, if each model is true."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, frozen
from ramcp_gym._utils.frames import Columns, HasFrame
from ramcp_gym._utils.messages import explains_keywords
from ramcp_gym.agents.tracking import EnvOrProblem
from ramcp_gym.analysis.comparison import checked_effort
from ramcp_gym.analysis.forecast_summary import ForecastSummary, Quantity, StatePositions, round_steps
from ramcp_gym.policies.backups import MAX_TABLE_CELLS, TooLargeError
from ramcp_gym.problem import DecisionProblem, Names, TabularProblem
from ramcp_gym.problem.reordering import positions
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.strategies.preparation import PreparedStrategy, Strategy, prepare, whole_problem
from ramcp_gym.strategies.results import QUANTILE_LEVELS, BeliefMeans, Effort, StepMeans

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By default, an infinite horizon is forecast until the discount leaves this share, or for so many steps.
_DEFAULT_TAIL = 0.01
_MOST_DEFAULT_STEPS = 1_000

# Tables, plots and frames show the beliefs only up to this many models, since the work grows with its square.
_MOST_MODELS_WITH_BELIEFS = 20

# A summary shows so many states, or dimensions of a state.
_MOST_STATES_SHOWN = 6
_MOST_ACTIONS_SHOWN = 4


class ForecastErrors(NamedTuple):
    """The standard errors of a forecast's members of the same names. They are 0 if it is exact."""

    states: Floats
    actions: Floats
    rewards: Floats
    outcomes: Mapping[str, Floats]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(HasFrame):
    """The result of `forecast`. It prints as a table. The first axis of each array is the true model.

    If models can switch, that is the one in which the episode began.

    Attributes:
        model_names: The name of each model.
        prior: The probability of each model.
        state_names: The name of each state or, on a simulator, of each dimension of a state.
        action_names: The name of each action or, if they are continuous, of each of an action's numbers.
        states: `[model, step, state]`, the probability of each state, for steps 0 to `steps`. An episode that
            has ended stays in its last state. On a simulator it is `[model, step, dimension]`, the mean.
        actions: `[model, step, action]`, the probability of taking each, for steps 0 to `steps - 1`. They sum
            to the probability that the episode still runs. If actions are continuous, it is the mean of those
            that are taken, and NaN once no episode runs.
        rewards: `[model, step]`, the expected reward, undiscounted. As in the environment, an episode's last
            reward includes its final reward, discounted by one step.
        outcomes: For each outcome's name, `[model, step]`, likewise.
        standard_errors: Its members `states`, `actions`, `rewards` and `outcomes` have the errors of those.
        episodes: How many episodes were sampled on each model, or 0 if the forecast is exact.
        dimension_names: The name of each dimension, if the states are points: those of a simulator, the
            middles of a grid's cells, or many states whose names are all numbers. Otherwise it is empty.
        means: `[model, step, dimension]`, the mean of those points. On a grid it leaves out ended episodes.
        quantiles: For the levels 0.05, 0.25, 0.5, 0.75 and 0.95, `[model, step, dimension]`, likewise.
        seed: Repeats the sampled episodes.
    """

    model_names: Names
    prior: Floats
    state_names: Names
    action_names: Names
    states: Floats
    actions: Floats
    rewards: Floats
    outcomes: Mapping[str, Floats]
    standard_errors: ForecastErrors
    episodes: int
    dimension_names: Names
    means: Floats
    quantiles: Mapping[float, Floats]
    seed: int
    _mean_errors: Floats
    _find_beliefs: Callable[[], BeliefMeans]
    _has_tables: bool
    _has_continuous_actions: bool

    @property
    def steps(self) -> int:
        """The number of steps that are forecast."""
        return self.rewards.shape[1]

    @property
    def is_estimate(self) -> bool:
        """Whether the states, actions and amounts come from sampled episodes."""
        return self.episodes > 0

    @property
    def beliefs(self) -> Floats:
        """`[model, step, model]`, the expected posterior in each model, for steps 0 to `steps`.

        It is that of one who starts from the prior and sees what the strategy sees. If models can switch, it
        is over the present one. It is worked out when it is first asked for. Even in an exact forecast the
        later steps may have too many histories, and are then sampled; see `belief_errors`.
        """
        return self._beliefs.means

    @property
    def belief_errors(self) -> Floats:
        """The standard errors of `beliefs`, which are 0 at the steps that are exact."""
        return self._beliefs.errors

    @cached_property
    def _beliefs(self) -> BeliefMeans:
        n_models = len(self.prior)
        _check_size(n_models * n_models, self.steps, f"the beliefs of {n_models:,} models in one another")
        return BeliefMeans._make(map(frozen, self._find_beliefs()))

    def plot(self, ax: Axes | None = None, what: str | None = None) -> Axes:
        """Draw one quantity against the step or, given neither argument, the main ones in a new figure.

        There is a line for each model. Of many models, there is their mean and their range.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            what: The name of a state, a dimension, an action or an outcome; "reward"; or "belief", for that
                in the true model. A heading of the printed table will do too, such as "takes action 1". On
                given axes, the default is the first column of the printed table.

        Returns:
            The axes. Of several, they are the first.
        """
        if ax is None and what is None:
            return self.plot_all()
        summary = self.summary()
        return summary.plot(summary.quantities[0] if what is None else self._quantity_named(what), ax)

    def plot_all(self, figure: Figure | None = None) -> Axes:
        """Draw the main quantities side by side, and return the axes of the first.

        Args:
            figure: An empty Matplotlib figure; by default a new one.
        """
        return self.summary().plot_all(figure)

    def summary(self) -> ForecastSummary:
        """Return the quantities that the table and the plots show: a few states and actions, and the rest."""
        if self.dimension_names:
            states = list(map(self._dimension, range(min(len(self.dimension_names), _MOST_STATES_SHOWN))))
        else:
            states = list(map(self._state, self._most_likely(self.states, _MOST_STATES_SHOWN)))
        actions = self._most_likely(self.actions, _MOST_ACTIONS_SHOWN)
        if self._has_continuous_actions:
            actions = list(range(min(len(self.action_names), _MOST_ACTIONS_SHOWN)))
        elif len(actions) == 1:  # That it is taken at every step says nothing.
            actions = []
        beliefs = [self._belief_in_truth()] if self._shows_beliefs else []
        quantities = [*states, *map(self._action, actions), *self._amounts(), *beliefs]
        return ForecastSummary(self.model_names, self.prior, quantities, self.episodes)

    def to_columns(self) -> Columns:
        """Return a row for each model, step and thing that is forecast.

        The columns are `model` and `step`; `quantity`, which is "state", "mean", a quantile such as
        "quantile 0.05", "action", "reward", "outcome" or, for up to 20 models, "belief"; the `name` of the
        state, dimension, action, outcome or believed model; its `value`; and the `standard_error` of that.
        """
        parts = []
        for quantity, names, values, errors in self._arrays():
            model, step, index = np.indices(values.shape).reshape(3, -1)
            parts.append(
                {
                    "model": np.array(self.model_names, object)[model],
                    "step": step,
                    "quantity": np.full(values.size, quantity, object),
                    "name": np.array(names, object)[index],
                    "value": values.ravel(),
                    "standard_error": np.broadcast_to(errors, values.shape).ravel(),
                }
            )
        return {heading: np.concatenate([part[heading] for part in parts]) for heading in parts[0]}

    def __repr__(self) -> str:
        return str(self.summary())

    def _arrays(self) -> Iterator[tuple[str, Sequence[str], Floats, Floats | float]]:
        """Yield each quantity of the frame, with its names, `[model, step, name]` and standard errors."""
        errors = self.standard_errors
        if self._has_tables:
            yield "state", self.state_names, self.states, errors.states
        if self.dimension_names:
            yield "mean", self.dimension_names, self.means, self._mean_errors
        for level, values in self.quantiles.items():
            yield f"quantile {level:g}", self.dimension_names, values, np.nan if self.is_estimate else 0.0
        yield "action", self.action_names, self.actions, errors.actions
        yield "reward", ["reward"], self.rewards[..., None], errors.rewards[..., None]
        for name, amounts in self.outcomes.items():
            yield "outcome", [name], amounts[..., None], errors.outcomes[name][..., None]
        if self._shows_beliefs:
            yield "belief", self.model_names, self.beliefs, self.belief_errors

    @property
    def _shows_beliefs(self) -> bool:
        return 1 < len(self.prior) <= _MOST_MODELS_WITH_BELIEFS

    def _most_likely(self, shares: Floats, most: int) -> list[int]:
        """Return, in order, the indices that have the most of `shares[model, step, index]`, if any."""
        totals = np.nansum(shares, axis=(0, 1))
        return sorted(
            index for index in np.argsort(-totals, kind="stable")[:most].tolist() if totals[index] > 0
        )

    def _quantity_named(self, name: str) -> Quantity:
        """Return the quantity that `plot` is asked for."""
        for quantity in self._amounts():
            if name == quantity.label:
                return quantity
        if name == "belief":
            return self._belief_in_truth()
        if name in self.dimension_names:
            return self._dimension(self.dimension_names.index(name))
        if name in self.state_names:
            return self._state(self.state_names.index(name))
        if name in self.action_names:
            return self._action(self.action_names.index(name))
        labelled = [*map(self._action, range(len(self.action_names)))]
        if self._has_tables:
            labelled += map(self._state, range(len(self.state_names)))
        for quantity in labelled:
            if name == quantity.label:
                return quantity
        known = Names(
            ["reward", "belief", *self.outcomes, *self.dimension_names, *self.state_names], "quantity"
        )
        raise ValueError(
            f"what: {name!r} is not the name of a state, dimension, action or outcome; try {known.sample()}"
        )

    def _dimension(self, index: int) -> Quantity:
        low, high = (self.quantiles[level][..., index] for level in (QUANTILE_LEVELS[0], QUANTILE_LEVELS[-1]))
        label = self.dimension_names[index]
        return Quantity(
            "state", label, self.means[..., index], self._mean_errors[..., index], spread=(low, high)
        )

    def _state(self, index: int) -> Quantity:
        label = f"in {self.state_names.spoken(index)}"
        return Quantity(
            "state", label, self.states[..., index], self.standard_errors.states[..., index], is_share=True
        )

    def _action(self, index: int) -> Quantity:
        is_share = not self._has_continuous_actions
        label = f"takes {self.action_names.spoken(index)}" if is_share else self.action_names[index]
        return Quantity(
            "action", label, self.actions[..., index], self.standard_errors.actions[..., index], is_share
        )

    def _amounts(self) -> list[Quantity]:
        errors = self.standard_errors
        outcomes = [
            Quantity("outcome", name, amounts, errors.outcomes[name])
            for name, amounts in self.outcomes.items()
        ]
        return [Quantity("reward", "reward", self.rewards, errors.rewards), *outcomes]

    def _belief_in_truth(self) -> Quantity:
        values, errors = (np.einsum("msm->ms", array) for array in self._beliefs)
        return Quantity("belief", "belief in the true model", values, errors, is_share=True)


@explains_keywords
def forecast(
    problem: EnvOrProblem,
    strategy: Strategy,
    steps: int | None = None,
    *,
    seed: int | None = None,
    episodes: int | None = None,
) -> Forecast:
    """Find what to expect at each step under a strategy: the states, actions, rewards, outcomes and beliefs.

    On tables the forecast is exact for a rule, and for a plan of any planner but `Lookahead`. Otherwise it is
    sampled, and comes with standard errors.

    Args:
        problem: A `Problem`, an environment over one, or a `Simulator`.
        strategy: A `Plan`, an agent, one action, a mapping or an array from states to actions, or a function
            `rule(state, step)`. `compare` describes them.
        steps: How many steps to forecast. By default it is the horizon. For an infinite one, it is a round
            number by which the discount leaves a hundredth, and at most 1,000.
        seed: Repeats the sampled episodes. By default one is drawn, and the result has it.
        episodes: How many episodes to sample on each model. By default it is as many as take some seconds,
            and at least two.

    Returns:
        The forecast under each true model. It prints as a table, and has `plot` and `to_frame`.

    Raises:
        ValueError: If `steps` is beyond the horizon; or if the strategy names an unknown or forbidden action,
            or leaves out a state that can be reached. The message names the place.

    Example:
        One pull of the second arm shows which model is true.

        >>> import ramcp_gym as rg
        >>> outlook = rg.forecast(rg.envs.bandit_problem(), "arm 2")
        >>> outlook.rewards.tolist()
        [[0.5, 0.5], [-0.5, -0.5]]
        >>> outlook.beliefs[0].round(2).tolist()
        [[0.6, 0.4], [1.0, 0.0], [1.0, 0.0]]
    """
    problem_as_stated = whole_problem(problem)
    n_steps = checked_steps(problem_as_stated, steps)
    effort = checked_effort(seed, episodes)
    prepared = prepare(problem_as_stated, strategy, "strategy", effort.seed)
    return forecast_of(problem_as_stated, prepared, n_steps, effort)


def forecast_of(problem: DecisionProblem, prepared: PreparedStrategy, steps: int, effort: Effort) -> Forecast:
    """Return the forecast for a strategy that has been prepared on the problem."""
    if isinstance(problem, TabularProblem):
        what = f"{problem.n_states:,} states in {problem.n_models:,} models"
        _check_size(problem.n_states * problem.n_models, steps, what)
    course = prepared.course(steps, effort)
    means = course.means
    errors = course.errors
    action_names = problem.action_names
    if isinstance(problem, TabularProblem):
        means, errors = (_in_order_of(problem, prepared.world.problem, arrays) for arrays in (means, errors))
        state_names = problem.state_names
        points = StatePositions.of(problem, _MOST_STATES_SHOWN)
        dimension_names = points.dimension_names
        state_means, mean_errors, quantiles = points.statistics(means.states, course.episodes)
    else:
        assert isinstance(problem, GenerativeProblem)
        assert course.quantiles is not None
        state_names = dimension_names = problem.dimension_names
        state_means, mean_errors = means.states, errors.states
        quantiles = dict(zip(QUANTILE_LEVELS, course.quantiles, strict=True))
        if problem.system.action_box is not None:
            action_names = problem.system.action_box.dimension_names

    def by_name(amounts: Floats) -> dict[str, Floats]:
        return dict(zip(problem.outcome_names, amounts[1:], strict=True))

    return Forecast(
        model_names=problem.model_names,
        prior=problem.prior,
        state_names=state_names,
        action_names=action_names,
        states=means.states,
        actions=means.actions,
        rewards=means.amounts[0],
        outcomes=by_name(means.amounts),
        standard_errors=ForecastErrors(
            errors.states, errors.actions, errors.amounts[0], by_name(errors.amounts)
        ),
        episodes=course.episodes,
        dimension_names=dimension_names,
        means=state_means,
        quantiles=quantiles,
        seed=effort.seed,
        _mean_errors=mean_errors,
        _find_beliefs=course.beliefs,
        _has_tables=problem.tables is not None,
        _has_continuous_actions=problem.has_continuous_actions,
    )


def default_steps(problem: DecisionProblem) -> int:
    """Return how many steps are forecast unless the user says."""
    steps = steps_that_matter(problem.horizon, problem.discount, _DEFAULT_TAIL)
    return min(round_steps(steps)[-1], _MOST_DEFAULT_STEPS) if problem.endless else steps


def checked_steps(problem: DecisionProblem, given: int | None) -> int:
    """Return the argument `steps`, or its default."""
    steps = default_steps(problem) if given is None else checks.whole_number(given, "steps")
    if steps > problem.horizon:
        raise ValueError(
            f"steps is {steps}, but the horizon is {problem.horizon}; "
            "problem.replace(horizon=...) makes the episode longer"
        )
    return steps


def _check_size(cells_per_step: int, steps: int, what: str) -> None:
    if cells_per_step * (steps + 1) > MAX_TABLE_CELLS:
        raise TooLargeError(f"{what} over {steps:,} steps are too many to hold; take fewer steps or models")


def _in_order_of(problem: TabularProblem, reordered: DecisionProblem, arrays: StepMeans) -> StepMeans:
    """Return arrays in the problem's own order, if they were worked out in that of a plan."""
    if reordered is problem:
        return arrays
    assert isinstance(reordered, TabularProblem)
    sides = ("the problem", "the plan")
    states = positions(problem.state_names, reordered.state_names, "strategy", sides)
    actions = positions(problem.action_names, reordered.action_names, "strategy", sides)
    return arrays._replace(states=arrays.states[..., states], actions=arrays.actions[..., actions])
