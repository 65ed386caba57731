"""A problem that lists its transitions: what users and planners read of it, and how others derive from it.

There are two kinds. A `Problem` is what the user states, and `problem/mixed/` has the form that planners
take. For a *plain* problem, whose state is all that is seen and all that the tables depend on, the two are
one.
"""

from __future__ import annotations

import math
import pickle
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol, Self, cast, runtime_checkable

import numpy as np
from typing_extensions import override

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, frozen, one_hot
from ramcp_gym._utils.messages import WrongKindError, warn
from ramcp_gym._utils.random import generator
from ramcp_gym._utils.tolerances import TAIL
from ramcp_gym.belief import Posterior, log_of
from ramcp_gym.problem.dynamics import Entries
from ramcp_gym.problem.grid import Grid
from ramcp_gym.problem.interface import Action, Parameters, as_problem
from ramcp_gym.problem.names import Key, Labels, Names
from ramcp_gym.problem.observation_model import ObservationModel
from ramcp_gym.problem.outcomes import Outcome, RewardWeights
from ramcp_gym.problem.planning import PlanningTables


class ContinuousPrior(Protocol):
    """What a problem's models were drawn from."""

    def draw(self, like: TabularProblem, n_models: int, rng: np.random.Generator) -> TabularProblem:
        """Return a problem with fresh models, which is otherwise the same as `like`."""


@runtime_checkable
class _TrackablePrior(Protocol):
    """A continuous prior whose posterior an agent can keep during an episode."""

    def posterior(self, problem: TabularProblem, rng: np.random.Generator) -> Posterior:
        """Return the posterior at the start of an episode of `problem`."""


class TabularProblem(PlanningTables):
    """A problem that lists its transitions. `Problem` documents the attributes."""

    sensor: ObservationModel | None = None
    by_step: bool = False
    drawn_from: ContinuousPrior | None
    grid: Grid | None
    _first_step: int | None = None  # The source's own number for the first step, such as a year.
    _outcomes: Mapping[str, Outcome] = MappingProxyType({})
    _parameters: Parameters = MappingProxyType({})
    _reward_weights: RewardWeights | None = None  # What `weighted` did, which newly drawn models need too.

    # Sizes, names and kinds.

    @property
    def n_steps(self) -> int:
        """The number of steps that have tables of their own, which is 1 unless the tables go by step."""
        return len(self.moves.mean_reward) // (self.n_states * self.n_actions)

    @property
    def dimensions(self) -> int | None:
        """How many numbers an observation has over a grid, or None if it is an index."""
        return None if self.grid is None else len(self.grid.edges)

    @property
    def labels(self) -> Labels:
        """The names of the models, states and actions together."""
        return Labels(self.model_names, self.state_names, self.action_names)

    @property
    def observation_names(self) -> Names | None:
        """The names of the observations, or None if the state is seen."""
        if self.sensor is None:
            return None
        return Names(self.sensor.names[: self.sensor.n_observations], "observation")

    @property
    def observed_names(self) -> Names:
        """The names of all that an agent can be shown: the states, or the observations and "nothing yet"."""
        return self.state_names if self.sensor is None else self.sensor.names

    @property
    def outcomes(self) -> Mapping[str, Outcome]:
        """The amounts of each outcome, by its name, on the rows or the edges of `moves`."""
        return MappingProxyType(self._outcomes)

    @property
    def outcome_names(self) -> Names:
        """The names of the outcomes."""
        return Names(self._outcomes, "outcome")

    @property
    def parameters(self) -> Parameters:
        """Each model's value of each parameter, by name. It is empty unless the parameters had names."""
        return MappingProxyType(self._parameters)

    @property
    def is_weighted(self) -> bool:
        """Whether `weighted` made the reward."""
        return self._reward_weights is not None

    @property
    def is_plain(self) -> bool:
        """Whether the state is all that is seen, and all that the tables depend on."""
        return self.sensor is None and self.switching is None and not (self.by_step or self.observe_rewards)

    @property
    def tables(self) -> Self:
        """The problem itself, since it lists its transitions."""
        return self

    @property
    @abstractmethod
    def seen(self) -> TabularProblem:
        """The mixed-observability form, which planners take."""

    @property
    def stated(self) -> TabularProblem:
        """The problem as the user stated it, whose `seen` this is."""
        return self

    # Reading the tables.

    def transition(self, model: Key, state: Key, action: Key, step: int = 0) -> Floats:
        """Return the probability of each next state. A terminal state leads to itself.

        Args:
            model: A model's index or name.
            state: A state's index or name.
            action: An action's index or name.
            step: The step, from 0. It matters only for tables by step.

        Raises:
            ValueError: If an argument is unknown, or the action is not allowed in that state.
        """
        model = self.model_names.find(model, "model")
        state = self.state_names.find(state, "state")
        edges = self.edges_at(step, state, self.allowed_action(state, action, "action"))
        if edges.start == edges.stop:
            return one_hot(self.n_states, state)
        probability = self.moves.probability[edges, model]
        return np.bincount(self.moves.next_state[edges], probability, self.n_states).astype(float)

    def edges_at(self, step: int, state: int, action: int) -> slice:
        """Return the edges of `moves` that one action has in one state.

        Args:
            step: The step, from 0. It matters only for tables by step.
            state: The state's index.
            action: The action's index.

        Raises:
            ValueError: If tables by step do not have that step.
        """
        if not self.by_step:
            return self.moves.edges(state, action)
        if not 0 <= step < self.n_steps:
            raise ValueError(f"step must be from 0 to {self.n_steps - 1}, not {step}")
        return self.moves.edges(step * self.n_states + state, action)

    def to_arrays(self) -> tuple[Floats, Floats]:
        """Return the transitions and the mean rewards as dense arrays, as the constructor takes them.

        Both are `[model, state, action, next]`, after an axis of steps if the tables go by step. Both are 0
        for a transition that is impossible.
        """
        n_rows = len(self.moves.mean_reward)
        transitions, rewards = np.zeros((2, self.n_models, n_rows, self.n_states))
        for model in range(self.n_models):
            entries = self.moves.entries(model)
            cells = (entries.row, entries.next_state)
            # Where rewards are evidence, entries that differ only in their reward share a cell.
            np.add.at(transitions[model], cells, entries.probability)
            share_of_cell = entries.probability / transitions[model][cells]
            np.add.at(rewards[model], cells, entries.reward * share_of_cell)
        shape = (self.n_models, self.n_steps, self.n_states, self.n_actions, self.n_states)
        transitions = transitions.reshape(shape).swapaxes(0, 1)
        rewards = rewards.reshape(shape).swapaxes(0, 1)
        if self.by_step:
            return transitions, rewards
        return transitions[0], rewards[0]

    def settings(self) -> dict[str, Any]:
        """Return the keyword arguments with which `Problem.from_entries` builds this problem again."""
        playable = self.moves.playable().reshape(-1, self.n_states, self.n_actions)
        return {
            "horizon": self.horizon,
            "prior": self.prior,
            "start": self.start,
            "discount": self.discount,
            "final_rewards": self.final_rewards,
            "switching": self.switching,
            "observe_rewards": self.observe_rewards,
            "terminal": ~playable[0].any(axis=1),
            "allowed": playable if self.by_step else self.allowed,
            "observations": self.sensor,
            "steps": self.n_steps if self.by_step else 0,
            "first_step": self._first_step,
            "outcomes": {name: partial(self._amounts_of, name) for name in self._outcomes},
        }

    def _amounts_of(self, outcome: str, model: int, _: Entries) -> Floats:
        """Return an outcome's amount for each of `moves.entries(model)`, however those were renumbered."""
        return self._outcomes[outcome].of_model(self.moves, model)

    # Following an episode. `DecisionProblem` documents these.

    @override
    def state_of(self, obs: Any, argument: str = "obs") -> int:
        if self.grid is None or isinstance(obs, str):
            return self.observed_names.find(obs, argument)
        return self.grid.cell_of(obs, argument)  # Over a grid, a number or an array is a point in it.

    @override
    def follow(self, state: int | None, action: int | None, observed: int, reward: float | None) -> int:
        if self.is_plain:
            return observed
        return self.seen.follow(state, action, observed, reward)

    @override
    def name_of(self, state: int) -> str:
        return self.state_names[state]

    @override
    def is_terminal(self, state: int) -> bool:
        row_start = self.moves.row_start
        n_actions = self.moves.n_actions
        return bool(row_start[state * n_actions] == row_start[(state + 1) * n_actions])

    @override
    def legal(self, state: int) -> Flags:
        return self.allowed[state]

    @override
    def log_evidence(self, state: int, action: int, next_state: int, rng: object = None) -> Floats:
        edge = self.dynamics.find_edge(state, action, next_state)
        if edge is None:
            return np.full(self.n_models, -np.inf)
        return log_of(self.dynamics.probability[edge])

    @override
    def from_here(self, state: int, prior: Floats, steps_left: float) -> TabularProblem:
        return self.replace(horizon=steps_left, prior=prior, start=one_hot(self.n_states, state))

    @override
    def continuous_posterior(self, rng: np.random.Generator) -> Posterior | None:
        if isinstance(self.drawn_from, _TrackablePrior):
            return self.drawn_from.posterior(self, rng)
        return None

    # Deriving other problems.

    def redraw(self, n_models: int | None = None, seed: int | None = None) -> Self:
        """Return the problem with fresh, equally likely models from the continuous prior behind these.

        A plan is tuned to the models that it was made for, so fresh ones give it an honest test.

        Args:
            n_models: How many to draw. By default, as many as there are.
            seed: Makes the draws repeatable. They are independent of the present models, whatever it is.

        Raises:
            ValueError: If the models were listed, and not drawn from a continuous prior.

        Example:
            >>> import numpy as np
            >>> import ramcp_gym as rg
            >>> counts = np.ones((2, 2, 2))  # [state, action, next state]
            >>> problem = rg.from_dirichlet(counts, [[0, 1], [1, 0]], horizon=3, n_models=5, seed=0)
            >>> problem.redraw(100, seed=1).n_models
            100
        """
        if self.drawn_from is None:
            raise ValueError(
                "this problem has no continuous prior to draw from: from_dirichlet, from_transitions, and "
                "from_function or a Simulator with a sampler give one, and a saved file does not keep it"
            )
        count = self.n_models if n_models is None else checks.whole_number(n_models, "n_models")
        fresh = self.drawn_from.draw(self, count, generator(seed, "fresh models"))
        return cast(Self, fresh.standing_for(self.drawn_from, self.grid))

    def started_in_each(self, states: Sequence[int]) -> list[Self]:
        """Return the problem once for each of some start states. The starts share their memory.

        Args:
            states: The indices of those states.
        """
        last = self.n_states - 1
        pulse = frozen(one_hot(2 * last + 1, last))  # Each start is a window onto this.
        return [self._with(start=pulse[last - state : 2 * last + 1 - state]) for state in states]

    def standing_for(self, drawn_from: ContinuousPrior | None, grid: Grid | None = None) -> Self:
        """Return the same problem, which remembers where it came from.

        Args:
            drawn_from: The continuous prior that its models were drawn from.
            grid: The cells of a simulator's states that its states stand for.
        """
        return self._with(drawn_from=drawn_from, grid=grid)

    def from_costs(self, in_costs: bool) -> Self:
        """Return the same problem, which remembers if its rewards are costs with their sign changed.

        Args:
            in_costs: Whether they are.
        """
        return self._with(in_costs=True) if in_costs else self

    def with_action_values(self, values: tuple[Action, ...]) -> Self:
        """Return the same problem, whose agents give these values in place of the actions' indices.

        Args:
            values: What the user's environment takes for each action.
        """
        return self._with(action_values=values)

    def with_parameters(self, parameters: Parameters) -> Self:
        """Return the same problem, which remembers the parameters that its models were made from.

        Args:
            parameters: For each parameter's name, its value in each model.
        """
        return self._with(_parameters=dict(parameters))

    def with_models(self, probability: Floats, reward: Floats, final_rewards: Floats | None = None) -> Self:
        """Return the problem with other, equally likely models on the same edges. Nothing is checked.

        It keeps the outcomes that are stored once for all models, and no others.

        Args:
            probability: `[edge, model]`, as in `Dynamics`.
            reward: `[edge, model]`, or `[edge, 1]` if the models agree.
            final_rewards: `[state]` or `[model, state]`. By default all get those of the first model here.
        """
        n_models = probability.shape[1]
        probability = np.ascontiguousarray(probability, np.float64)
        reward = np.ascontiguousarray(reward, np.float64)
        mean_reward = self.dynamics.row_sums(probability * reward)
        dynamics = self.dynamics._replace(probability=probability, reward=reward, mean_reward=mean_reward)
        if final_rewards is None:
            final_rewards = self.final_rewards[0]
        shared = {name: outcome for name, outcome in self._outcomes.items() if outcome.amounts.shape[1] == 1}
        return self._with_dynamics(
            dynamics.freeze(),
            _outcomes=shared,
            _parameters={},
            final_rewards=np.broadcast_to(final_rewards, (n_models, self.n_states)),
            model_names=Names((f"draw {index}" for index in range(n_models)), "model"),
            prior=frozen(np.full(n_models, 1 / n_models)),
        )

    def map_rewards(self, function: Callable[[Floats], Floats]) -> TabularProblem:
        """Return the same problem with other rewards, the final ones too.

        Args:
            function: Takes an array of rewards, and returns the new ones in the same shape.
        """
        models = []
        for model in range(self.n_models):
            entries = self.moves.entries(model)
            models.append(entries._replace(reward=function(entries.reward)))
        settings = self.settings() | {"final_rewards": function(self.final_rewards)}
        return self._rebuilt(models, self.labels, settings)

    @abstractmethod
    def _rebuilt(self, models: Sequence[Entries], labels: Labels, settings: dict[str, Any]) -> TabularProblem:
        """Return `Problem.from_entries(models, labels, **settings)`, which this module cannot import."""

    if not TYPE_CHECKING:  # A type checker would take this to mean that every attribute exists.

        def __getattr__(self, name: str) -> Any:
            message = f"a Problem has no {name}"
            if name == "dynamics":
                message += (
                    " if it has a hidden state, switching, tables by step or rewards as evidence; "
                    "plan on problem.seen"
                )
            raise AttributeError(message)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        packed_prior = None
        try:
            packed_prior = cloudpickle.dumps(self.drawn_from)  # It may hold a user's lambda.
        except Exception as error:
            warn(f"the problem's continuous prior cannot be pickled ({error}); the copy has only its models")
        return vars(self._with(drawn_from=packed_prior, _derived={}))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
        self._set(drawn_from=None)
        try:
            if state["drawn_from"] is not None:
                self._set(drawn_from=pickle.loads(state["drawn_from"]))
        except Exception as error:
            warn(
                f"the problem's continuous prior cannot be unpickled ({error}); the copy has only its models"
            )
        # Unpickled arrays can be written to again.
        self.moves.freeze()
        amounts = [outcome.amounts for outcome in self._outcomes.values()]
        for array in (self.prior, self.start, self.allowed, self.final_rewards, *amounts):
            frozen(array)


def check_tables(given: object) -> TabularProblem:
    """Return `given` if it is a problem that lists its transitions."""
    problem = as_problem(given)
    if not isinstance(problem, TabularProblem):
        raise WrongKindError(f"this needs tables, which {given!r} has not: discretize it, or use Auto")
    return problem


def seen_tables(given: object) -> TabularProblem:
    """Return what a planner for tables works on: the mixed-observability form of `given`."""
    return check_tables(given).seen


def steps_that_matter(horizon: float, discount: float, tail: float = TAIL) -> int:
    """Return the horizon or, for an infinite one, the step by which the discount has left only the `tail`."""
    if horizon < math.inf:
        return int(horizon)
    if discount == 0:
        return 1
    return math.ceil(math.log(tail) / math.log(discount))
