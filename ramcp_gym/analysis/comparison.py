"""Several strategies side by side, on the same models."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks, formatting
from ramcp_gym._utils.arrays import Floats, Ints, frozen
from ramcp_gym._utils.frames import Columns, HasFrame
from ramcp_gym._utils.labels import is_frame
from ramcp_gym._utils.messages import WrongKindError, brief, explains_keywords, warn
from ramcp_gym._utils.random import fixed_seed
from ramcp_gym.agents.tracking import EnvOrProblem
from ramcp_gym.analysis.cost_effectiveness import CostEffectiveness, analyse_cost_effectiveness
from ramcp_gym.drawing.comparisons import draw_comparison
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Z_95, Plan
from ramcp_gym.problem import DecisionProblem, Names, TabularProblem
from ramcp_gym.problem.interface import Parameters
from ramcp_gym.problem.outcomes import REWARD, check_outcome_name
from ramcp_gym.risk import Expectation, Regret, RiskMetric
from ramcp_gym.strategies.preparation import PreparedStrategy, Strategy, prepare, whole_problem
from ramcp_gym.strategies.results import Effort, Totals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MODEL_COLUMNS = 4  # With more models, the table shows only the worst.


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(HasFrame):
    """The result of `compare`. It prints as a table. Strategies are in the order in which they were given.

    Attributes:
        strategy_names: The name of each strategy.
        model_names: The name of each model.
        prior: The probability of each model.
        values: `[strategy]`, the risk metric of `model_values`.
        margins: `[strategy]`, half the 95% interval of each of those. It is 0 if the value is exact.
        model_values: `[strategy, model]`, the expected return if that model is true.
        standard_errors: `[strategy, model]`, those of `model_values`.
        outcomes: For each outcome's name, `[strategy, model]`, its expected discounted sum.
        outcome_errors: The standard errors of those, likewise.
        episodes: `[strategy]`, how many episodes were sampled on each model. It is 0 for an exact result.
        parameters: Each model's value of each parameter, if the problem has named ones.
        in_costs: Whether the problem was given in costs. Its returns are then those costs, negated.
        risk_name: The risk metric, as text.
        seed: Repeats the sampled episodes.
    """

    strategy_names: Names
    model_names: Names
    prior: Floats
    values: Floats
    margins: Floats
    model_values: Floats
    standard_errors: Floats
    outcomes: Mapping[str, Floats]
    outcome_errors: Mapping[str, Floats]
    episodes: Ints
    parameters: Parameters
    in_costs: bool
    risk_name: str
    seed: int

    @classmethod
    def of(
        cls, problem: DecisionProblem, totals: Mapping[str, Totals], risk: RiskMetric, seed: int
    ) -> Comparison:
        """Return the comparison of strategies whose totals have been worked out."""
        objective = objective_of(problem, risk)
        means = frozen(
            np.stack([total.means for total in totals.values()], axis=1)
        )  # [amount, strategy, model]
        errors = frozen(np.stack([total.errors for total in totals.values()], axis=1))
        beliefs = np.array([objective.worst_belief(values) for values in means[0]])
        return cls(
            strategy_names=Names(totals, "strategy"),
            model_names=problem.model_names,
            prior=problem.prior,
            values=frozen((beliefs * (means[0] - objective.baseline)).sum(axis=1)),
            margins=frozen(Z_95 * np.linalg.norm(beliefs * errors[0], axis=1)),
            model_values=means[0],
            standard_errors=errors[0],
            outcomes=dict(zip(problem.outcome_names, means[1:], strict=True)),
            outcome_errors=dict(zip(problem.outcome_names, errors[1:], strict=True)),
            episodes=frozen(np.array([total.episodes for total in totals.values()])),
            parameters=dict(problem.parameters),
            in_costs=problem.in_costs,
            risk_name=repr(risk),
            seed=seed,
        )

    @property
    def is_estimate(self) -> bool:
        """Whether any strategy's figures come from sampled episodes."""
        return bool(self.episodes.any())

    def cost_effectiveness(self, cost: str, effect: str, thresholds: ArrayLike) -> CostEffectiveness:
        """Weigh one outcome against another, at each price that one might pay for a unit of effect.

        The analysis goes by means under the prior, as is usual, whatever the comparison's risk metric.

        Args:
            cost: The name of the outcome of which less is better. "reward" stands for minus the reward.
                So does "cost", if no outcome has that name and the problem was given in costs.
            effect: The name of the outcome of which more is better. "reward" stands for the reward.
            thresholds: The willingness to pay for one unit of effect: one number, or several.

        Returns:
            The ICERs, the acceptability of each strategy, the EVPI, and the EVPPI of each named parameter.

        Raises:
            ValueError: If a name is unknown, or a threshold is negative or not finite.

        Example:
            >>> import ramcp_gym as rg
            >>> outcomes = {"qalys": [[0.7, 0.8]], "cost": [[0, 4000]]}  # [state, action]
            >>> problem = rg.Problem([[[[1], [1]]]], [[0, 0]], horizon=1, outcomes=outcomes)
            >>> comparison = rg.compare(problem, {"usual care": 0, "drug": 1})
            >>> comparison.cost_effectiveness("cost", "qalys", [20_000, 50_000]).icers.round().tolist()
            [nan, 40000.0]
        """
        names = cost_and_effect(cost, effect, self.outcomes, self.in_costs)
        # A name that is no outcome's stands for the reward.
        costs = self.outcomes.get(cost, -self.model_values)
        effects = self.outcomes.get(effect, self.model_values)
        if any(self.outcome_errors.get(name, self.standard_errors).any() for name in (cost, effect)):
            warn(
                "some strategies were sampled, and their noise counts as doubt about the model; so the EVPI "
                "is overstated, and close strategies share their acceptability. More episodes lessen that"
            )
        return analyse_cost_effectiveness(
            self.strategy_names, names, costs, effects, self.prior, self.parameters, thresholds
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each strategy's return under each model or, of many models, its range.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        models = [self.model_names.spoken(model) for model in range(len(self.prior))]
        margins = Z_95 * self.standard_errors
        return draw_comparison(self.strategy_names, models, self.prior, self.model_values, margins, ax)

    def to_columns(self) -> Columns:
        """Return a row for each strategy and model.

        The columns are `strategy`, `model`, `prior`, `return` and `standard_error`; the strategy's `value` by
        the risk metric; and each outcome, with its standard error if any strategy was sampled.
        """
        n_strategies, n_models = self.model_values.shape
        columns: Columns = {
            "strategy": np.repeat(self.strategy_names, n_models),
            "model": np.tile(self.model_names, n_strategies),
            "prior": np.tile(self.prior, n_strategies),
            "return": self.model_values.ravel(),
            "standard_error": self.standard_errors.ravel(),
            "value": self.values.repeat(n_models),
        }
        for name, amounts in self.outcomes.items():
            heading = f"outcome {name}" if name in columns else name
            columns[heading] = amounts.ravel()
            if self.is_estimate:
                columns[f"{heading} standard_error"] = self.outcome_errors[name].ravel()
        return columns

    def __repr__(self) -> str:
        columns = [(self.risk_name, self._texts(self.values, self.margins))]
        if not np.allclose(self.values, self.model_values @ self.prior, rtol=1e-9, atol=0):
            columns.append(("mean", self._mean_texts(self.model_values, self.standard_errors)))

        margins = Z_95 * self.standard_errors
        if len(self.prior) > _MOST_MODEL_COLUMNS:
            strategies = np.arange(len(self.values))
            worst = np.where(self.prior > 0, self.model_values, np.inf).argmin(axis=1)
            columns.append(
                ("worst model", self._texts(self.model_values[strategies, worst], margins[strategies, worst]))
            )
        elif len(self.prior) > 1:
            for model, values in enumerate(self.model_values.T):
                columns.append(
                    (f"if {self.model_names.spoken(model)}", self._texts(values, margins[:, model]))
                )
        for name, amounts in self.outcomes.items():
            columns.append((f"mean {name}", self._mean_texts(amounts, self.outcome_errors[name])))

        headings, cells = zip(*columns, strict=True)
        table = formatting.table(("strategy", *headings), zip(self.strategy_names, *cells, strict=True))
        return table + (formatting.ESTIMATES if self.is_estimate else "")

    def _mean_texts(self, amounts: Floats, errors: Floats) -> list[str]:
        """Return the column of the means of `amounts[strategy, model]` under the prior."""
        return self._texts(amounts @ self.prior, Z_95 * np.linalg.norm(errors * self.prior, axis=1))

    def _texts(self, numbers: Floats, margins: Floats) -> list[str]:
        """Return a column. A sampled number is marked even if all its episodes agreed."""
        size = np.abs(numbers).max()
        style = formatting.number_format(size if margins.any() else size / 10)  # Exact ones get a digit more.
        texts = []
        for number, margin, episodes in zip(numbers, margins, self.episodes, strict=True):
            text = formatting.estimate(number, margin, style)
            texts.append(f"~{text}" if episodes and not margin else text)
        return texts


@explains_keywords
def compare(
    problem: EnvOrProblem,
    strategies: Mapping[str, Strategy],
    risk: RiskMetric | None = None,
    *,
    seed: int | None = None,
    episodes: int | None = None,
) -> Comparison:
    """Find what each of several strategies earns under each model, in reward and in every outcome.

    A *strategy* is any of these:

    - a `Plan`, which may have been made for other models with the same states and actions;
    - an agent, such as a `PassiveAgent`, or anything else that `evaluate` takes;
    - one action, which is always taken;
    - a mapping or an array from states to actions, or to the probability of each action;
    - a function `rule(state, step)` that returns an action, or such probabilities. It gets a state's index,
      or a simulator's state, and the step from 0. It must keep no memory and draw no random numbers. On
      tables, `state.name` is the state's name, and `state == "ill"` works too.

    Where the state is hidden, a mapping, an array or a function goes by the last observation instead.

    On tables, the figures are exact for all but agents and the plans of `Lookahead`. Those, and everything
    on a simulator, are sampled, and come with standard errors.

    Args:
        problem: A `Problem`, an environment over one, or a `Simulator`.
        strategies: Maps a name to each strategy.
        risk: The risk metric that gives each strategy its value; the expectation by default.
        seed: Repeats the sampled episodes. By default one is drawn, and the result has it.
        episodes: How many episodes to sample on each model. By default it is as many as take some seconds,
            and at least two.

    Returns:
        The values, by strategy and by model. The result prints as a table, and has `plot`, `to_frame` and
        `cost_effectiveness`.

    Raises:
        ValueError: If a strategy names an unknown or forbidden action, or leaves out a state that can be
            reached. The message names the place.

    Example:
        >>> import ramcp_gym as rg
        >>> problem = rg.envs.bandit_problem()
        >>> plan = rg.Exact().plan(problem, rg.Expectation())
        >>> rg.compare(problem, {"plan": plan, "always arm 3": "arm 3"})
        strategy      Expectation()  if theta_1  if theta_2
        plan                0.70000      1.1000      0.1000
        always arm 3        0.24000      1.2000     -1.2000
    """
    problem_as_stated = whole_problem(problem)
    risk = Expectation() if risk is None else risk
    objective_of(problem_as_stated, risk)  # A metric that does not fit is refused before any work.
    effort = checked_effort(seed, episodes)
    by_name = named_strategies(problem_as_stated, strategies)
    # Every strategy is read before any is followed, so that a slip in the last one shows at once.
    prepared = {
        name: prepare(problem_as_stated, strategy, f"strategy {name!r}", effort.seed)
        for name, strategy in by_name.items()
    }
    totals = {name: totals_of(prepared[name], by_name[name], effort) for name in by_name}
    return Comparison.of(problem_as_stated, totals, risk, effort.seed)


def totals_of(prepared: PreparedStrategy, strategy: Strategy, effort: Effort) -> Totals:
    """Return a strategy's totals. A plan with a graph has its own already, on the models that it is for."""
    problem = prepared.world.problem
    knows_its_totals = (
        isinstance(strategy, Plan) and strategy.problem is problem and not problem.outcome_names
    )
    if knows_its_totals and prepared.controller is not None:
        return Totals(strategy.model_values[None], np.zeros((1, problem.n_models)))
    return prepared.totals(effort)


def cost_and_effect(cost: str, effect: str, outcomes: Collection[str], in_costs: bool) -> tuple[str, str]:
    """Check the names that a cost-effectiveness analysis is given, and return what it calls the two."""
    is_the_reward = cost not in outcomes and (cost == REWARD or (in_costs and cost == "cost"))
    if not is_the_reward:
        check_outcome_name(cost, outcomes, "cost")
    check_outcome_name(effect, outcomes, "effect")
    if cost == effect or (is_the_reward and effect not in outcomes):
        raise ValueError(f"cost and effect must be two outcomes, but both are {effect!r}")
    if is_the_reward:
        return "cost" if in_costs and "cost" not in outcomes else "lost reward", effect
    return cost, effect


def checked_effort(seed: int | None, episodes: int | None) -> Effort:
    """Return the arguments `seed` and `episodes`. A standard error takes two episodes."""
    return Effort(
        fixed_seed(seed), None if episodes is None else checks.whole_number(episodes, "episodes", 2)
    )


def named_strategies(problem: DecisionProblem, given: Any) -> dict[str, Strategy]:
    """Return the argument `strategies` with its names as text. A pandas data frame has one in each column."""
    if is_frame(given) and hasattr(given, "set_index"):
        given = _columns_of(given, problem)
    if not isinstance(given, Mapping):
        raise WrongKindError(
            f"strategies must map names to strategies, as {{'today': ...}}, not {brief(given)}"
        )
    if not given:
        raise ValueError("strategies is empty")
    return dict(zip(Names.checked(given, "strategy", len(given)), given.values(), strict=True))


def _columns_of(frame: Any, problem: DecisionProblem) -> dict[str, Strategy]:
    """Return the strategies in a data frame, which means what it would as a file."""
    for heading in frame.columns:
        if str(heading).strip().casefold() in ("state", "observation"):
            frame = frame.set_index(heading)
            break

    def as_typed(cell: object) -> object:
        """Return a number as an action's name, if it is one. Pandas has read such a name as a number."""
        if problem.tables is None or not isinstance(cell, Real):
            return cell
        text = f"{cell:.15g}"
        return text if text in problem.action_names else cell

    return {heading: column.map(as_typed) for heading, column in frame.items()}


def objective_of(problem: DecisionProblem, risk: RiskMetric) -> Objective:
    """Return the risk metric applied to a problem of either kind, or refuse one that does not fit."""
    objective = Objective.without_optima(problem, risk)
    if not isinstance(risk, Regret):
        return objective
    if not isinstance(problem, TabularProblem):
        raise ValueError("regret needs each model's optimum, and so tables: discretize the simulator")
    return Objective.of(problem, risk)
