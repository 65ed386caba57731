"""The best first action, by state and by the belief in one model. For one belief, see `action_table`.

A *cell* of the map is the problem that starts in one state, with one belief as its prior. `map_cells` solves
them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ramcp_gym._utils import checks, formatting
from ramcp_gym._utils.arrays import Floats, Ints, one_hot
from ramcp_gym._utils.frames import Columns, HasFrame
from ramcp_gym._utils.messages import WrongKindError, explains_keywords
from ramcp_gym.agents.tracking import EnvOrProblem
from ramcp_gym.analysis.action_table import ActionTable, choice_in, table_of_tables
from ramcp_gym.analysis.map_cells import solve_cells
from ramcp_gym.analysis.simulator_table import table_of_simulator
from ramcp_gym.drawing.decisions import draw_policy_map
from ramcp_gym.envs.hidden_model import problem_of
from ramcp_gym.planners.anytime.planner import Anytime, ResumableAnytime
from ramcp_gym.planners.deterministic.commitments import FirstActionCommitments
from ramcp_gym.policies.objective import Objective
from ramcp_gym.problem import DecisionProblem, Key, Names, TabularProblem
from ramcp_gym.problem.episode import listed
from ramcp_gym.problem.names import spoken
from ramcp_gym.problem.problem import Distribution
from ramcp_gym.risk import Expectation, RiskMetric
from ramcp_gym.search.clock import Clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES = 20  # by default; more would crowd the plot, and share the time more thinly
_STEPS_NEAR_START = 10  # of random play, which show the states near the start


@dataclass(frozen=True, eq=False, repr=False)
class PolicyMap(HasFrame):
    """The result of `policy_map`. It prints as a table.

    A cell says what to do first in an episode that is known to start in a state, with a belief as its prior.

    Attributes:
        model_name: The model that the beliefs are about.
        beliefs: `[belief]`, that model's probability. The others share the rest as in the prior.
        state_names: The states that are mapped.
        action_names: The problem's actions.
        probabilities: `[state, belief, action]`, with which each action is taken.
        gaps: `[state, belief]`. No policy is better than the one behind a cell by more than this.
    """

    model_name: str
    beliefs: Floats
    state_names: Names
    action_names: Names
    probabilities: Floats
    gaps: Floats

    @property
    def actions(self) -> Ints:
        """`[state, belief]`, the likeliest action."""
        return self.probabilities.argmax(axis=2)

    def rows(self) -> list[tuple[str, str, str]]:
        """Return the rows of the printed table: a state, a range of beliefs, and what is done there."""
        rows = []
        for state_name, cells in zip(self.state_names, self.probabilities, strict=True):
            choices = zip(self.beliefs, (choice_in(cell, self.action_names) for cell in cells), strict=True)
            for choice, run in itertools.groupby(choices, key=lambda pair: pair[1]):
                beliefs = [belief for belief, _ in run]
                rows.append((state_name, formatting.span(beliefs[0], beliefs[-1], ".0%"), choice))
        return rows

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a band for each state, shaded by the action at each belief.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        states = [self.state_names.spoken(state) for state in range(len(self.state_names))]
        actions = [self.action_names.spoken(action) for action in range(len(self.action_names))]
        model = spoken(self.model_name, "model")
        return draw_policy_map(model, self.beliefs, states, actions, self.probabilities, ax)

    def to_columns(self) -> Columns:
        """Return a row for each cell: `state`, `belief`, the likeliest `action`, `probability` and `gap`."""
        return {
            "state": np.repeat(self.state_names, len(self.beliefs)),
            "belief": np.tile(self.beliefs, len(self.state_names)),
            "action": np.array(self.action_names, object)[self.actions.ravel()],
            "probability": self.probabilities.max(axis=2).ravel(),
            "gap": self.gaps.ravel(),
        }

    def __repr__(self) -> str:
        header = ("state", f"belief in {spoken(self.model_name, 'model')}", "first action")
        table = formatting.table(header, self.rows())
        return f"{table}\n\nEvery cell is within {self.gaps.max():.2g} of the best value."


@overload
def policy_map(
    problem: EnvOrProblem,
    risk: RiskMetric | None = None,
    *,
    model: Key | None = None,
    points: int = 101,
    states: Iterable[Key] | None = None,
    time_limit: float = 10.0,
    seed: int | None = None,
) -> PolicyMap: ...


@overload
def policy_map(
    problem: EnvOrProblem,
    risk: RiskMetric | None = None,
    *,
    states: Iterable[Any] | None = None,
    time_limit: float = 10.0,
    seed: int | None = None,
    belief: Distribution | Key,
) -> ActionTable: ...


@explains_keywords
def policy_map(
    problem: EnvOrProblem,
    risk: RiskMetric | None = None,
    *,
    model: Key | None = None,
    points: int = 101,
    states: Iterable[Any] | None = None,
    time_limit: float = 10.0,
    seed: int | None = None,
    belief: Distribution | Key | None = None,
) -> PolicyMap | ActionTable:
    """Find the best first action in each state: at one belief, or as that in one model runs from 0 to 1.

    One `Anytime` search serves all the cells, which share its bounds. A simulator is planned for by `Auto`,
    and its plan is asked about each state.

    Args:
        problem: A `Problem`, or an environment over one. With a `belief`, it may be a `Simulator`.
        risk: The risk metric over the models; the expectation by default.
        model: The model whose probability is varied, by its index or name; by default the likeliest.
        points: How many evenly spaced beliefs to map.
        states: The states to map. By default they are those that are not terminal, up to the 20 nearest the
            start; and with a `belief`, all of them. For a simulator of one or two dimensions, the default is
            a grid over the states that its plan visits.
        time_limit: The seconds for the whole map. Every cell gets an action, however short it is.
        seed: Seeds the search.
        belief: A probability for each model, in order or by name; or one model, to be certain of.

    Returns:
        The action in each cell, and how far from the best it may be. It prints as a table, and has `plot`
        and `to_frame`. With a `belief` it is an `ActionTable`, whose `actions` go by state alone, and which
        draws a grid of two dimensions as a picture.

    Raises:
        ValueError: If one of `states` is terminal; or, without a `belief`, if the problem has one model or
            is a simulator.

    Example:
        >>> import ramcp_gym as rg
        >>> chart = rg.policy_map(rg.envs.bandit_problem(), model="theta_1", points=2, states=["start"])
        >>> chart.rows()
        [('start', '0%', 'arm 4'), ('start', '100%', 'arm 3')]
        >>> rg.policy_map(rg.envs.bandit_problem(), belief=[0.6, 0.4], states=["start"]).rows()
        [('start', 'arm 2')]
    """
    risk = Expectation() if risk is None else risk
    clock = Clock(checks.number_in(time_limit, "time_limit", 0, above=True))
    if belief is None:
        return _map_over_beliefs(problem_of(problem), risk, model, points, states, clock, seed)
    if model is not None:
        raise ValueError("give either belief, or the model whose probability is to be varied")
    models = problem_of(problem)
    probabilities = models.model_names.spread(belief, "belief")
    if models.tables is None:
        return table_of_simulator(models, risk, probabilities, states, clock, seed)
    chosen_states = None if states is None else _running_states(models, states)
    return table_of_tables(models, risk, probabilities, chosen_states, clock, seed)


def _map_over_beliefs(
    tables: DecisionProblem,
    risk: RiskMetric,
    model: Key | None,
    points: int,
    states: Iterable[Key] | None,
    clock: Clock,
    seed: int | None,
) -> PolicyMap:
    """Do the work of `policy_map` where it is given no belief."""
    if not isinstance(tables, TabularProblem):
        raise WrongKindError(
            "a map over the belief needs tables: give one belief, or discretize the simulator"
        )
    if tables.n_models < 2:
        raise ValueError(
            "problem has one model, so there is no belief to map; pass belief=[1] for its actions"
        )
    varied_model = int(tables.prior.argmax()) if model is None else tables.model_names.chosen(model, "model")
    if states is None:
        states = [tables.state_names[state] for state in nearest_states(tables, _MOST_STATES)]
    mapped_states = _running_states(tables, states)
    beliefs = np.linspace(0, 1, checks.whole_number(points, "points", 2))

    starts = [start.seen for start in tables.started_in_each(mapped_states)]
    priors = np.array([_prior_with(tables, varied_model, belief) for belief in beliefs])
    cells = solve_cells(starts, priors, risk, clock, seed)
    return PolicyMap(
        model_name=tables.model_names[varied_model],
        beliefs=beliefs,
        state_names=Names((tables.state_names[state] for state in mapped_states), "state"),
        action_names=tables.action_names,
        probabilities=cells.probabilities,
        gaps=cells.gaps,
    )


def _running_states(tables: TabularProblem, states: Iterable[Key]) -> list[int]:
    """Return the indices of the argument `states`."""
    indices = [tables.state_names.chosen(key, "states") for key in listed(states)]
    if not indices or set(indices) & set(tables.terminal):
        raise ValueError("states must name some states, and none that is terminal")
    return indices


def with_commitments(
    chart: PolicyMap, problem: TabularProblem, risk: RiskMetric, seconds: float, seed: int
) -> PolicyMap:
    """Return the map with the best action to commit to in each cell whose action was random.

    That need not be the likeliest action there. Finding them all takes about `seconds`.
    """
    clock = Clock(seconds)
    varied_model = problem.model_names.find(chart.model_name, "model")
    actions = chart.actions
    gaps = chart.gaps.copy()
    is_random = chart.probabilities.max(axis=2) < 1 - 1e-6
    cells_left = is_random.sum()
    for row in np.flatnonzero(is_random.any(axis=1)).tolist():
        start = problem.replace(start=chart.state_names[row]).seen
        commitments = FirstActionCommitments(start)
        planner = ResumableAnytime(Anytime(seconds))  # The cells of one state share its bounds.
        for column in np.flatnonzero(is_random[row]).tolist():
            prior = _prior_with(problem, varied_model, chart.beliefs[column])
            seconds_per_action = clock.left / cells_left / len(commitments.actions)
            metric = Objective.of(start.replace(prior=prior), risk).as_metric()
            values = {}
            upper_bound = -np.inf
            for action in commitments.actions:
                action_clock = clock.part(seconds_per_action)
                plan = planner.plan_within(
                    action_clock, commitments.to(action).replace(prior=prior), metric, seed
                )
                values[action] = plan.value
                upper_bound = max(upper_bound, plan.upper_bound)
            best_action = max(values, key=values.__getitem__)
            actions[row, column] = best_action
            gaps[row, column] = upper_bound - values[best_action]
            cells_left -= 1
    return replace(chart, probabilities=np.eye(problem.n_actions)[actions], gaps=gaps)


def nearest_states(problem: TabularProblem, most: int) -> list[int]:
    """Return the states that are not terminal or, of too many, those that random play visits most."""
    transitions = problem.moves
    is_running = transitions.state_widths()[: problem.n_states] > 0
    visits = problem.start
    if is_running.sum() > most:
        # Where the tables go by step, those of the first step stand for all.
        edges = slice(transitions.row_start[problem.n_states * problem.n_actions])
        sources = transitions.edge_rows()[edges] // problem.n_actions
        mean_probabilities = transitions.probability[edges] @ problem.prior
        occupancy = problem.start
        for _ in range(int(min(problem.horizon, _STEPS_NEAR_START)) - 1):
            flows = occupancy[sources] * mean_probabilities
            over_all_actions = np.bincount(transitions.next_state[edges], flows, problem.n_states)
            occupancy = over_all_actions / problem.n_actions
            visits = visits + occupancy
    most_visited_first = np.argsort(-visits, kind="stable")
    running_states = most_visited_first[is_running[most_visited_first]]
    return sorted(running_states[:most].tolist())


def _prior_with(problem: TabularProblem, model: int, belief: float) -> Floats:
    """Return `[model]`, a prior that gives `belief` to one model, and the rest to the others as before."""
    on_model = one_hot(problem.n_models, model)
    on_others = 1 - on_model
    if problem.prior[model] < 1:  # Otherwise they had nothing, and so share equally.
        on_others = problem.prior * on_others
    return belief * on_model + (1 - belief) * on_others / on_others.sum()
