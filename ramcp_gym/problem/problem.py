"""The `Problem`: models, prior, start and horizon."""

import math
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, frozen
from ramcp_gym._utils.messages import explains_keywords, warn
from ramcp_gym._utils.random import generator
from ramcp_gym._utils.tolerances import TAIL
from ramcp_gym.belief import Posterior, log_of
from ramcp_gym.problem.dense import (
    StepEntries,
    dense_entries,
    paying_terminals,
    reward_array,
    transition_array,
)
from ramcp_gym.problem.dynamics import Entries, build_dynamics, check_size
from ramcp_gym.problem.episode import action_mask, final_reward_array, terminal_mask, warn_of_unearned
from ramcp_gym.problem.grid import Grid
from ramcp_gym.problem.hiding import Sensor, switching_matrix
from ramcp_gym.problem.names import Key, Labels, Names, by_label
from ramcp_gym.problem.tabular import Tabular

Distribution = ArrayLike | Mapping[Any, float]


class ContinuousPrior(Protocol):
    """What a problem's models were drawn from."""

    def draw(self, like: "Problem", n_models: int, rng: np.random.Generator) -> "Problem": ...


def steps_that_matter(horizon: float, discount: float) -> int:
    """The horizon or, for an endless one, where the discount has left nothing."""
    if horizon < math.inf:
        return int(horizon)
    return math.ceil(math.log(TAIL) / math.log(discount)) if discount else 1


class Problem(Tabular):
    """Several models of one finite decision process, and a prior over them. Immutable.

    Args:
        transitions: `[model, state, action, next]`. Each row sums to 1, but for those of terminal
            states and forbidden actions, which are dropped. Noise up to 1e-3 is normalised.
        rewards: The same shape, where any axis may be 1; or `[state, action, next]`,
            `[model, state, action]` or `[state, action]`.
        horizon: The number of steps in an episode, or `math.inf` with a discount below 1.
        prior: A probability for each model, in order or by name. Uniform by default.
        start: A state, or a distribution over states.
        terminal: The states that end an episode, as a list or as True or False for each.
        discount: The reward of step `t`, from 0, counts `discount ** t`.
        allowed: A mask `[state, action]`. Every action is allowed by default.
        final_rewards: `[state]` or `[model, state]`: earned, discounted, in the state where the episode
            ends, by the horizon or by a terminal state.
        model_names, state_names, action_names: Stored as text; the indices by default. Wherever a
            model, state or action is asked for, an integer is its index and a string its name.
        observations: `[model, action, next state, observation]`, where the first two axes may be 1. The state
            is then hidden, and agents and histories take observations. The first of an episode is the index
            after the last: nothing seen yet.
        switching: `[model, next model]`, applied after each step and its observation. Risk and values are by
            the model that an episode starts in.
        observe_rewards: Rewards are evidence.
        by_step: `transitions` and `rewards` have a leading axis of steps, from the first; either may be 1.
    """

    terminal: tuple[int, ...]
    allowed: Flags
    sensor: Sensor | None = None
    by_step: bool = False
    _first_step: int | None = None  # the source's own number for the first step, such as a year
    drawn_from: ContinuousPrior | None
    grid: Grid | None  # for a problem that stands for a simulator

    @explains_keywords
    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        *,
        horizon: float,
        prior: Distribution | None = None,
        start: Key | Distribution = 0,
        terminal: Iterable[Key] = (),
        discount: float = 1.0,
        allowed: ArrayLike | None = None,
        model_names: Iterable[Any] | None = None,
        state_names: Iterable[Any] | None = None,
        action_names: Iterable[Any] | None = None,
        final_rewards: Distribution | None = None,
        observations: ArrayLike | None = None,
        observation_names: Iterable[Any] | None = None,
        switching: ArrayLike | None = None,
        observe_rewards: bool = False,
        by_step: bool = False,
    ) -> None:
        models: Sequence[Entries]
        if by_step:
            models = stepped = StepEntries(transitions, rewards, (model_names, state_names, action_names))
            labels, steps = stepped.labels, stepped.steps
        else:
            dense, steps = transition_array(transitions), 0
            labels = Labels.checked(dense.shape, model_names, state_names, action_names)
            dense = by_label(transitions, "transitions", *labels, labels.states)
            payoffs = reward_array(rewards, dense.shape, labels)
            models = [dense_entries(*pair) for pair in zip(dense, payoffs, strict=True)]
        episode = horizon, prior, start, terminal, discount, allowed, final_rewards
        self._build(
            models, labels, *episode, observations, observation_names, switching, observe_rewards, steps
        )
        if final_rewards is None and not by_step:
            warn_of_unearned(labels.states, paying_terminals(payoffs, self.terminal))

    @classmethod
    def from_entries(cls, models: Sequence[Entries], labels: Labels, **settings: Any) -> Self:
        """The way in for sparse sources. `settings` are the constructor's, less the names.

        For tables by step, `steps` says how many there are, and rows go by step, state and action.
        `first_step` is the number that the source gives to the first of them.
        """
        self = object.__new__(cls)
        self._build(models, labels, **settings)
        return self

    def _build(
        self,
        models: Sequence[Entries],
        labels: Labels,
        horizon: float,
        prior: Any = None,
        start: Any = 0,
        terminal: Any = (),
        discount: float = 1.0,
        allowed: Any = None,
        final_rewards: Any = None,
        observations: Any = None,
        observation_names: Any = None,
        switching: Any = None,
        observe_rewards: bool = False,
        steps: int = 0,
        first_step: int | None = None,
    ) -> None:
        if observations is None and observation_names is not None:
            raise ValueError("observation_names needs observations")
        vars(self).update(model_names=labels.models, state_names=labels.states, action_names=labels.actions)
        discount = checks.number_in(discount, "discount", 0, 1)
        prior = np.full(len(models), 1 / len(models)) if prior is None else prior
        self._set_episode(checks.horizon(horizon, discount), prior, start)
        check_size(self.n_states * self.n_actions, "state-action pairs", self.n_models)
        ends = terminal_mask(terminal, labels.states)
        mask = action_mask(allowed, labels, ends, steps)
        playable = np.broadcast_to(mask & ~ends[:, None], (max(steps, 1), self.n_states, self.n_actions))
        vars(self).update(
            terminal=tuple(np.flatnonzero(ends).tolist()),
            allowed=frozen(mask.max(axis=0) if mask.ndim == 3 else mask),
            final_rewards=frozen(final_reward_array(final_rewards, labels)),
            moves=build_dynamics(models, labels, playable, discount, bool(observe_rewards)),
            switching=switching_matrix(switching, labels.models),
            discount=discount,
            observe_rewards=bool(observe_rewards),
            by_step=steps > 0,
            _first_step=first_step,
            drawn_from=None,
            grid=None,
            _derived={},
        )
        self._check_steps()
        if observations is not None:
            sensor = (
                observations
                if isinstance(observations, Sensor)
                else Sensor.from_array(observations, observation_names, labels)
            )
            needed = np.zeros(len(sensor.row_start) - 1, bool)
            action = self.moves.edge_rows() % self.n_actions
            for model, chances in enumerate(self.moves.probability.T):
                needed[sensor.rows(model, action, self.moves.next_state)[chances > 0]] = True
            vars(self).update(sensor=sensor.checked(needed, ends, labels))
        if self.is_plain:
            vars(self).update(dynamics=self.moves)
        self.seen  # noqa: B018  # what it refuses should show now

    def _check_steps(self) -> None:
        if self.by_step and self.horizon > self.n_steps:
            raise ValueError(f"horizon is {self.horizon}, but the tables by step have only {self.n_steps}")

    def _set_episode(self, horizon: float, prior: Any, start: Any) -> None:
        vars(self).update(
            horizon=horizon,
            prior=frozen(self.model_names.distribution(prior, "prior")),
            start=frozen(self.state_names.spread(start, "start")),
        )

    @property
    def dimensions(self) -> int | None:
        return self.grid and len(self.grid.edges)

    @property
    def tables(self) -> "Problem":
        return self

    @property
    def observation_names(self) -> Names | None:
        return self.sensor and Names(self.sensor.names[: self.sensor.n_observations], "observation")

    @property
    def observed_names(self) -> Names:
        """Of all that an agent can be shown."""
        return self.state_names if self.sensor is None else self.sensor.names

    @property
    def n_steps(self) -> int:
        """That have tables of their own."""
        return len(self.moves.mean_reward) // (self.n_states * self.n_actions)

    @property
    def is_plain(self) -> bool:
        """Whether the state is all that is seen, and all that the tables depend on."""
        return self.sensor is None and self.switching is None and not (self.by_step or self.observe_rewards)

    @property
    def seen(self) -> "Problem":
        """The same problem as planners take it, whose states are all that is known for sure."""
        if self.is_plain:
            return self
        if "_seen" not in vars(self):
            from ramcp_gym.problem.seen import seen_problem  # it subclasses this class

            vars(self).setdefault("_seen", seen_problem(self))
        return vars(self)["_seen"]

    @property
    def stated(self) -> "Problem":
        """The problem whose `seen` this is."""
        return self

    @property
    def spread(self) -> float:
        """No two policies' returns on one model are further apart."""

        if self.seen is not self:
            return self.seen.spread

        def ranges() -> tuple[float, float]:
            rewards = self.dynamics.mean_reward[self.dynamics.playable().ravel()]
            if self.terminal:  # where nothing is earned
                rewards = np.vstack((rewards, np.zeros(self.width)))
            if len(self.dynamics.target):  # an episode passes through many latents
                return float(np.ptp(rewards)), float(np.ptp(self.final_rewards))
            return np.ptp(rewards, axis=0).max(), np.ptp(self.final_rewards, axis=1).max()

        by_step, at_end = self.remember("ranges of rewards", ranges)
        steps = self.horizon if self.discount == 1 else min(self.horizon, 1 / (1 - self.discount))
        return float(steps * by_step + at_end)

    @explains_keywords
    def replace(
        self,
        *,
        horizon: float | None = None,
        prior: Distribution | None = None,
        start: Key | Distribution | None = None,
    ) -> Self:
        """The same models with another horizon, prior or start. The models are not copied."""
        other = self._with()
        other._set_episode(
            self.horizon if horizon is None else checks.horizon(horizon, self.discount),
            self.prior if prior is None else prior,
            self.start if start is None else start,
        )
        other._check_steps()
        return other

    def redraw(self, n_models: int | None = None, seed: int | None = None) -> "Problem":
        """Independent, equally likely models from the continuous prior that these were drawn from."""
        if self.drawn_from is None:
            raise ValueError(
                "this problem has no continuous prior to draw from: from_dirichlet, from_transitions, and "
                "from_function or a Simulator with a sampler give one, and a saved file does not keep it"
            )
        count = self.n_models if n_models is None else checks.whole_number(n_models, "n_models")
        fresh = self.drawn_from.draw(self, count, generator(seed, "fresh models"))
        return fresh.standing_for(self.drawn_from, self.grid)

    def standing_for(self, drawn_from: ContinuousPrior | None, grid: Grid | None = None) -> Self:
        """The same problem, which remembers where it came from."""
        return self._with(drawn_from=drawn_from, grid=grid)

    def from_costs(self, in_costs: bool) -> Self:
        return self._with(in_costs=True) if in_costs else self

    def with_action_values(self, values: tuple[Any, ...]) -> Self:
        return self._with(action_values=values)

    def with_models(self, probability: Floats, reward: Floats, final_rewards: Floats | None = None) -> Self:
        """Other, equally likely models on the same edges, as in `Dynamics`. Nothing is checked."""
        count, old = probability.shape[1], self.dynamics
        probability, reward = (np.ascontiguousarray(array, np.float64) for array in (probability, reward))
        mean_reward = old.row_sums(probability * reward)
        final = self.final_rewards[0] if final_rewards is None else final_rewards
        return self._with(
            dynamics=old._replace(probability=probability, reward=reward, mean_reward=mean_reward).freeze(),
            final_rewards=np.broadcast_to(final, (count, self.n_states)),
            model_names=Names((f"draw {index}" for index in range(count)), "model"),
            prior=frozen(np.full(count, 1 / count)),
            _derived={},
        )

    def state_of(self, obs: Any, argument: str = "obs") -> int:
        """The index of an observed state. Over a grid, a number or an array is a point in it."""
        if self.grid is None or isinstance(obs, str):
            return self.observed_names.find(obs, argument)
        return self.grid.cell_of(obs, argument)

    def transition(self, model: Key, state: Key, action: Key, step: int = 0) -> Floats:
        """The probability of each next state. A terminal state leads to itself."""
        column, here = self.model_names.find(model, "model"), self.state_names.find(state, "state")
        edges = self.edges_at(step, here, self.allowed_action(here, action, "action"))
        row = np.bincount(
            self.moves.next_state[edges], self.moves.probability[edges, column], self.n_states
        ).astype(float)
        row[here] += edges.start == edges.stop
        return row

    def edges_at(self, step: int, state: int, action: int) -> slice:
        if self.by_step and not 0 <= step < self.n_steps:
            raise ValueError(f"step must be from 0 to {self.n_steps - 1}, not {step}")
        return self.moves.edges(step * self.by_step * self.n_states + state, action)

    def to_arrays(self) -> tuple[Floats, Floats]:
        """Dense transitions and mean rewards, as the constructor takes them; zero where impossible."""
        transitions, rewards = np.zeros((2, self.n_models, len(self.moves.mean_reward), self.n_states))
        for model in range(self.n_models):
            row, there, chance, paid = self.moves.entries(model)
            np.add.at(transitions[model], (row, there), chance)
            np.add.at(rewards[model], (row, there), paid * (chance / transitions[model, row, there]))
        shape = (self.n_models, self.n_steps, self.n_states, self.n_actions, self.n_states)
        by_step = [array.reshape(shape).swapaxes(0, 1) for array in (transitions, rewards)]
        return (by_step[0], by_step[1]) if self.by_step else (by_step[0][0], by_step[1][0])

    def is_terminal(self, state: int) -> bool:
        row_start, width = self.moves.row_start, self.moves.n_actions
        return bool(row_start[state * width] == row_start[(state + 1) * width])

    def follow(self, state: Any, action: int | None, observed: int, reward: float | None) -> int:
        return observed if self.is_plain else self.seen.follow(state, action, observed, reward)

    def legal(self, state: int) -> Flags:
        return self.allowed[state]

    def name_of(self, state: int) -> str:
        return self.state_names[state]

    def log_evidence(self, state: int, action: int, next_state: int, rng: Any = None) -> Floats:
        edge = self.dynamics.find_edge(state, action, next_state)
        return np.full(self.n_models, -np.inf) if edge is None else log_of(self.dynamics.probability[edge])

    def from_here(self, state: int, prior: Floats, steps_left: float) -> "Problem":
        return self.replace(horizon=steps_left, prior=prior, start=np.eye(1, self.n_states, state)[0])

    def continuous_posterior(self, rng: np.random.Generator) -> Posterior | None:
        track = getattr(self.drawn_from, "posterior", None)
        return track and track(self, rng)

    def map_rewards(self, function: Callable[[Floats], Floats]) -> "Problem":
        """The same problem, with `function` applied to every reward."""
        models = [
            own._replace(reward=function(own.reward)) for own in map(self.moves.entries, range(self.n_models))
        ]
        return Problem.from_entries(
            models, self.labels, **self.settings() | {"final_rewards": function(self.final_rewards)}
        )

    @property
    def labels(self) -> Labels:
        return Labels(self.model_names, self.state_names, self.action_names)

    def settings(self) -> dict[str, Any]:
        """With which `from_entries` builds this problem again."""
        names = ("horizon", "prior", "start", "discount", "final_rewards", "switching", "observe_rewards")
        playable = self.moves.playable().reshape(-1, self.n_states, self.n_actions)
        return {name: getattr(self, name) for name in names} | {
            "terminal": ~playable[0].any(axis=1),
            "allowed": playable if self.by_step else self.allowed,
            "observations": self.sensor,
            "steps": self.n_steps * self.by_step,
            "first_step": self._first_step,
        }

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = "; this problem is not plain, so plan on problem.seen" * (name == "dynamics")
            raise AttributeError(f"a Problem has no {name}{hint}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem is immutable; replace() makes one with another {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Problem is immutable")

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        packed = None
        try:
            packed = cloudpickle.dumps(self.drawn_from)  # it may hold a user's lambda
        except Exception as error:
            warn(f"the problem's continuous prior cannot be pickled ({error}); the copy has only its models")
        return {**vars(self._with()), "drawn_from": packed, "_derived": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, drawn_from=None)
        try:
            vars(self).update(drawn_from=state["drawn_from"] and pickle.loads(state["drawn_from"]))
        except Exception as error:
            warn(
                f"the problem's continuous prior cannot be unpickled ({error}); the copy has only its models"
            )
        self.moves.freeze()
        for array in (self.prior, self.start, self.allowed, self.final_rewards):
            frozen(array)

    def __repr__(self) -> str:
        features = {
            f"{self.sensor and self.sensor.n_observations} observations": self.sensor is not None,
            "switching": self.switching is not None,
            "rewards seen": self.observe_rewards,
            "by step": self.by_step,
        }
        return (
            f"Problem({self.n_models} models, {self.n_states} states, {self.n_actions} actions, "
            f"{''.join(f'{name}, ' for name, has in features.items() if has)}horizon={self.horizon}, "
            f"discount={self.discount:g})"
        )
