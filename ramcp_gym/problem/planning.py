"""What planners read of a problem that lists its transitions, and how they derive problems of their own.

Planners keep beliefs and values by *hidden state*. On most problems that is just the model. With a hidden
state or switching models it is a pair, as `problem/mixed/` explains, and `HiddenStateForm` then overrides the
methods here that pass between models and hidden states. So a planner need not know which kind it has.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats, Ints, frozen
from ramcp_gym.problem.dynamics import Dynamics
from ramcp_gym.problem.immutable import Immutable
from ramcp_gym.problem.interface import DecisionProblem
from ramcp_gym.problem.names import Labels, Names


class HiddenStart(NamedTuple):
    """For each model that an episode may begin in, the distribution of the first state and hidden state.

    The four arrays run in parallel, and are sorted by model. Each model's probabilities sum to 1.
    """

    model: Ints
    state: Ints
    hidden: Ints
    probability: Floats

    @property
    def latent(self) -> Ints:
        """An older name for `hidden`."""
        return self.hidden

    @property
    def chance(self) -> Floats:
        """An older name for `probability`."""
        return self.probability


class PlanningTables(Immutable, DecisionProblem):
    """The part of `TabularProblem` that planners use.

    Attributes:
        moves: The transitions as the user stated them. With tables by step, their rows go by step too.
        dynamics: The transitions as planners take them. A `Problem` has these only if it is plain.
        entry: How an episode starts if hidden states change, and None if they are just the models.
    """

    start: Floats  # [state]
    state_names: Names
    terminal: tuple[int, ...]
    allowed: Flags  # [state, action]
    final_rewards: Floats  # [hidden, state]
    moves: Dynamics
    dynamics: Dynamics
    switching: Floats | None = None  # [model, next model]
    entry: HiddenStart | None = None

    @classmethod
    def from_dynamics(cls, dynamics: Dynamics, labels: Labels, **members: object) -> Self:
        """Return a problem over tables that this package has made. Nothing is checked.

        Args:
            dynamics: The transitions. A state with no edges is terminal.
            labels: The names of the models, states and actions.
            **members: Further attributes, which must include `horizon`, `prior` and `start`.
        """
        allowed = dynamics.playable()
        n_hidden = dynamics.mean_reward.shape[1]
        self = object.__new__(cls)
        self._set(
            model_names=labels.models,
            state_names=labels.states,
            action_names=labels.actions,
            dynamics=dynamics.freeze(),
            moves=dynamics,
            discount=dynamics.discount,
            allowed=allowed,
            terminal=_states_without_actions(allowed),
            final_rewards=np.broadcast_to(0.0, (n_hidden, len(allowed))),
            observe_rewards=False,
            drawn_from=None,
            grid=None,
            _derived={},
        )
        self._set(**members)
        return self

    @property
    @abstractmethod
    def seen(self) -> PlanningTables:
        """The mixed-observability form, which planners take."""

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.state_names)

    @property
    def width(self) -> int:
        """The number of hidden states, which is the length of a belief."""
        return self.dynamics.mean_reward.shape[1]

    @property
    def switches(self) -> bool:
        """Whether models can switch, so that a hidden state leaves open which one the episode began in."""
        return self.switching is not None

    @property
    def stationary(self) -> bool:
        """Whether values need no axis of steps: all steps are alike, or the states hold the step."""
        return self.endless or self.dynamics.by_step

    @property
    def stages(self) -> int:
        """The last index of a table by steps left: the horizon, or 1 if the problem is `stationary`."""
        return 1 if self.stationary else int(self.horizon)

    @property
    def spread(self) -> float:
        """A bound on how far apart two policies' returns can be on one model. It scales the tolerances."""
        if self.seen is not self:
            return self.seen.spread
        each_step, at_end = self.remember("ranges of rewards", self._ranges_of_rewards)
        steps = self.horizon if self.discount == 1 else min(self.horizon, 1 / (1 - self.discount))
        return float(steps * each_step + at_end)

    def _ranges_of_rewards(self) -> tuple[float, float]:
        """Return the greatest range, within one episode, of a step's mean reward and of the final reward."""
        rewards = self.dynamics.mean_reward[self.dynamics.playable().ravel()]  # [row, hidden]
        if self.terminal:  # After the end, each step earns nothing.
            rewards = np.vstack((rewards, np.zeros(self.width)))
        if self.dynamics.changes_hidden_states():
            return float(np.ptp(rewards)), float(np.ptp(self.final_rewards))
        return np.ptp(rewards, axis=0).max(), np.ptp(self.final_rewards, axis=1).max()

    def running_starts(self) -> Ints:
        """Return the states that an episode may start in, less the terminal ones."""
        return np.flatnonzero((self.start > 0) & (self.dynamics.state_widths() > 0))

    def first_seen(self, state: int) -> int:
        """Return a start state as `follow` gives it, with the observation that opens an episode there.

        Args:
            state: A state that an episode may start in.
        """
        return state

    def at_start(self, values: Floats, states: Ints | None = None, start: Floats | None = None) -> Floats:
        """Return each model's mean value over the start distribution, `[model]`.

        Args:
            values: `[state, hidden]`, for all states or for those in `states`.
            states: The states that `values` covers. All others count as 0.
            start: Another start distribution than the problem's.
        """
        if start is None:
            start = self.start
        if states is not None:
            start = start[states]
        return start @ values

    def lift(self, belief: Floats, states: Ints) -> Floats:
        """Return the belief over hidden states, `[state, hidden]`, once the start is seen to be each state.

        Args:
            belief: Weights on the models, `[model]`.
            states: The start states.
        """
        return np.tile(belief, (len(states), 1))

    def origins(self, models: Floats) -> Floats:
        """Return beliefs to `lift` and track side by side, so that the first model is never forgotten.

        The result is `[origin, model]`. Without switching, a hidden state tells the first model, and one row
        is enough. With switching, each model has a row of its own.

        Args:
            models: Weights on the models, `[model]`.
        """
        return np.diag(models) if self.switches else models[None]

    def renumbered(self, dynamics: Dynamics, origin: Ints) -> Self:
        """Return the problem over other tables. It is for planners alone, and needs `started_at`.

        Args:
            dynamics: The new tables.
            origin: For each of their states, the state here that it stands for.
        """
        allowed = dynamics.playable()
        return self._with_dynamics(
            dynamics,
            allowed=allowed,
            terminal=_states_without_actions(allowed),
            state_names=Names(range(len(origin)), "state"),
            final_rewards=self.final_rewards[:, origin],
            is_whole=False,
            _outcomes={},
        )

    def started_at(self, original: PlanningTables, entrances: Ints) -> Self:
        """Return what `renumbered` gave, with a start.

        Args:
            original: The problem whose start distribution to take.
            entrances: For each of its states, the state here in which such an episode starts.
        """
        entry = original.entry
        if entry is not None:
            entry = entry._replace(state=entrances[entry.state])
        start = np.bincount(entrances, original.start, self.n_states)
        return self._with(start=frozen(start), entry=entry)

    def _with_dynamics(self, dynamics: Dynamics, **attributes: object) -> Self:
        """Return a copy over other tables, which forgets all that was derived from the old ones."""
        return self._with(dynamics=dynamics, moves=dynamics, _derived={}, **attributes)


def _states_without_actions(allowed: Flags) -> tuple[int, ...]:
    return tuple(np.flatnonzero(~allowed.any(axis=1)).tolist())
