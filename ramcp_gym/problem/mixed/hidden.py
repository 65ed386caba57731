"""The mixed-observability form of a problem with a hidden state or switching models, and its belief updater.

In both cases the hidden state changes during an episode. Risk is still over the model that the episode begins
in, so values over hidden states are turned into values over models at the start, and beliefs the other way.
"""

from typing import Self

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.tolerances import LEAST_PROBABILITY, LEAST_WEIGHT
from ramcp_gym.belief import Belief, log_of, normalised
from ramcp_gym.problem.dynamics import SignalledState
from ramcp_gym.problem.mixed.components import NO_STATE, StateComponents
from ramcp_gym.problem.mixed.form import MixedObservabilityForm
from ramcp_gym.problem.mixed.log_bayes import log_forward
from ramcp_gym.problem.planning import HiddenStart

_STATES_NAMED = 3  # A message names this many of the states that look alike.


class HiddenStateForm(MixedObservabilityForm):
    """A problem as planners take it, whose states are the observed components of the user's states.

    Attributes:
        components: The observed and hidden component of each of the user's states.
        entry: For each model, the distribution of the first state and the first hidden state.
    """

    components: StateComponents
    entry: HiddenStart

    @property
    def switches(self) -> bool:
        """Whether the model can change during an episode."""
        return self.source.switches

    def at_start(self, values: Floats, states: Ints | None = None, start: Floats | None = None) -> Floats:
        """Return each model's mean of `values[state, hidden]` under `entry`, which stands in for `start`."""
        entry = self._entry_among(states)
        weighted = entry.probability * values[entry.state, entry.hidden]
        return np.bincount(entry.model, weighted, self.n_models).astype(float)

    def lift(self, belief: Floats, states: Ints) -> Floats:
        """Return the belief over hidden states, `[state, hidden]`, given each of `states` as the start."""
        entry = self._entry_among(states)
        joint = np.zeros((len(states), self.width))
        np.add.at(joint, (entry.state, entry.hidden), belief[entry.model] * entry.probability)
        return joint / np.maximum(self.start[states, None], LEAST_PROBABILITY)

    def _entry_among(self, states: Ints | None) -> HiddenStart:
        """Return the part of `entry` that starts in `states`, with each state's position among those."""
        if states is None:
            return self.entry
        position = np.full(self.n_states, -1)
        position[states] = np.arange(len(states))
        renumbered = self.entry._replace(state=position[self.entry.state])
        kept = renumbered.state >= 0
        return HiddenStart._make(column[kept] for column in renumbered)

    def follow(self, state: int | None, action: int | None, observed: int, reward: float | None) -> int:
        """Return the next state as a `SignalledState`, which carries the observation and the reward.

        If the observation fits both a terminal state and a running one, the running one is preferred.
        """
        layer_start = self._start_of_next_layer(state)
        signal = (float(observed), reward or 0.0)
        if state is None and self.source.sensor is None:
            return SignalledState(layer_start + int(self.components.observed_part[observed]), signal)
        if state is None and not self.is_whole:
            return SignalledState(int(self.start.argmax()), signal)
        self._check_order(observed, is_first=state is None)

        candidates = [
            SignalledState(layer_start + observed_part, signal)
            for observed_part in self.components.shown_by[observed].tolist()
            if observed_part != NO_STATE
        ]
        if state is not None and action is not None:
            for candidate in candidates:
                if self.dynamics.find_edge(state, action, candidate) is not None:
                    return candidate
        if candidates:
            return candidates[0]
        # No state gives this observation, so it says nothing, and the observed component stays as it was.
        return SignalledState(layer_start + (state or 0) % self.layer, signal)

    def _check_order(self, observed: int, is_first: bool) -> None:
        """Refuse an ordinary observation at the start of an episode, and an opening one later."""
        observation_model = self.source.sensor
        if observation_model is None:
            return
        names = observation_model.names
        first_opening = observation_model.n_observations
        if is_first and observed < first_opening:
            raise ValueError(
                f"obs: an episode opens with {names[first_opening]!r}, whose index is {first_opening}, "
                f"and not with {names[observed]!r}"
            )
        if not is_first and observed >= first_opening:
            raise ValueError(f"obs: {names[observed]!r} can only open an episode")

    def name_of(self, state: int) -> str:
        """Return the observation that came with `state`, or else the user's states that it may be."""
        if isinstance(state, SignalledState):
            return self.source.observed_names[int(state.signal[0])]
        members = self.states_behind(state)
        members = members[members != NO_STATE]
        names = [self.source.state_names[member] for member in members[:_STATES_NAMED]]
        if len(members) > _STATES_NAMED:
            names.append("...")
        return " or ".join(names)

    def first_seen(self, state: int) -> int:
        """Return `state`, tagged with the first observation of an episode that starts there."""
        hidden = self.entry.hidden[self.entry.state == state][0]
        member = int(self.states_behind(state)[hidden % self.components.n_hidden_parts])
        observation_model = self.source.sensor
        observed = member if observation_model is None else observation_model.first[member]
        return SignalledState(state, (float(observed), 0.0))

    def states_behind(self, state: int) -> Ints:
        """Return the user's states that `state` may be, `[hidden part]`, padded with `NO_STATE`."""
        return self.components.states[state % self.layer]

    def uniform_behind(self, state: int) -> Floats:
        """Return the uniform distribution over the user's states that `state` may be, `[hidden part]`."""
        is_state = self.states_behind(state) != NO_STATE
        return is_state / is_state.sum()

    def resumed(self, state: int, prior: Floats, steps_left: float, beliefs: Floats) -> Self:
        """Return the rest of an episode, in which each model starts with a belief of its own.

        `beliefs` is `[model, hidden]`, or `[model, hidden part]` if each model is still the present one.
        """
        model, column = np.nonzero(beliefs)
        hidden = column
        if beliefs.shape[1] < self.width:
            hidden = model * self.components.n_hidden_parts + column
        entry = HiddenStart(model, np.full(len(model), int(state)), hidden, beliefs[model, column])
        return self.from_here(state, prior, steps_left)._with(entry=entry)

    def posterior(self, rng: np.random.Generator) -> "BeliefUpdater":
        """Return a new episode's belief over the models and the hidden states."""
        return BeliefUpdater(self)

    # Older names, which a planner outside this package may use.
    anywhere = uniform_behind
    entered = resumed

    @property
    def blocks(self) -> StateComponents:
        """An older name for `components`."""
        return self.components

    @property
    def places(self) -> int:
        """An older name for `components.n_hidden_parts`."""
        return self.components.n_hidden_parts


class BeliefUpdater(Belief):
    """The exact posterior over the model that an episode began in, and over the present hidden state.

    For each first model it keeps the likelihood, as `Belief` does, and the belief over hidden states given
    that model. Those conditional beliefs are `[first model, hidden]`. Without switching they do not overlap,
    and share a single row, `[1, hidden]`. In both cases `reshape(n_models, -1)` has a row for each first
    model.

    The beliefs are updated as logarithms, so that no state is lost to underflow.
    """

    models: HiddenStateForm

    def __init__(self, problem: HiddenStateForm) -> None:
        super().__init__(problem)
        self._switches = problem.switches
        self.open(int(problem.start.argmax()))

    def open(self, state: int) -> None:
        """Take in the first state of the episode."""
        problem = self.models
        origins = problem.origins(np.ones(problem.n_models))
        beliefs = np.concatenate([problem.lift(origin, np.array([state])) for origin in origins])
        is_unexpected_start = not beliefs.any()
        if is_unexpected_start:
            beliefs = np.kron(origins, problem.uniform_behind(state))
        self._beliefs: Floats = beliefs
        self._log_beliefs = log_of(beliefs)

    def update(self, state: int, action: int, next_state: int) -> bool:
        """Take in a transition, and return whether any model with some weight allows it.

        A model that does not allow it restarts its belief over the states from the observation alone.
        """
        problem = self.models
        edge = problem.dynamics.find_edge(state, action, next_state)
        if edge is None:
            log_joint = np.full(self._log_beliefs.shape, -np.inf)
        else:
            log_joint = np.array([log_forward(problem.dynamics, edge, row) for row in self._log_beliefs])

        by_model = log_joint.reshape(problem.n_models, -1)  # A view, so the writes below reach `log_joint`.
        log_evidence = np.logaddexp.reduce(by_model, axis=1)
        explains = np.isfinite(log_evidence)
        by_model[explains] -= log_evidence[explains, None]
        if not explains.all():
            # A model that cannot explain the step forgets the state, but keeps its weights on present models.
            shape = (problem.n_models, -1, problem.components.n_hidden_parts)
            present_model = self._beliefs.reshape(shape).sum(axis=2, keepdims=True)
            afresh = (present_model * self._belief_from_observation(next_state)).reshape(by_model.shape)
            by_model[~explains] = log_of(afresh[~explains])

        self._log_beliefs = log_joint
        floor = np.where(np.isfinite(log_joint), LEAST_PROBABILITY, 0.0)
        self._beliefs = np.maximum(np.exp(log_joint), floor)
        return self._weigh(log_evidence)

    def predictions(self, state: int, action: int) -> Floats:
        """Return `[edge, first model]`, the probability of each edge of a row, given the history so far."""
        by_hidden_state = super().predictions(state, action)
        weighted = by_hidden_state[:, None] * self._beliefs  # [edge, origin, hidden]
        return weighted.reshape(len(weighted), self.models.n_models, -1).sum(axis=2)

    def _belief_from_observation(self, state: int) -> Floats:
        """Return a belief, `[hidden part]`, that rests only on the observation that came with `state`."""
        problem = self.models
        observation_model = problem.source.sensor
        weights = problem.uniform_behind(state)
        if observation_model is not None:
            observation = state.signal[0] if isinstance(state, SignalledState) else -1
            cells = observation_model.observation == observation
            n_states = problem.source.n_states
            emitting_state = observation_model.cell_rows()[cells] % n_states
            likelihood = np.bincount(emitting_state, observation_model.chance[cells], n_states)
            weights = weights * (likelihood[problem.states_behind(state)] + LEAST_WEIGHT)
        return weights / weights.sum()

    @property
    def probabilities(self) -> Floats:
        """The posterior over the present model, `[model]`."""
        if self._switches:
            return self._joint().sum(axis=1)
        return super().probabilities

    def state_belief(self, state: int) -> Floats:
        """Return the posterior over the user's states, given the present `state` of this form."""
        members = self.models.states_behind(state)
        is_state = members != NO_STATE
        by_hidden_part = self._joint().sum(axis=0)
        n_states = self.models.source.n_states
        return np.bincount(members[is_state], by_hidden_part[is_state], n_states).astype(float)

    def rest(self, state: int, steps_left: float, prior: Floats | None = None) -> HiddenStateForm:
        """Return the rest of the episode: over the present model or, given `prior`, over the first one."""
        problem = self.models
        if prior is None and self._switches:
            # The floor gives a belief even to a present model that has been ruled out.
            joint = self._joint() + LEAST_PROBABILITY * problem.uniform_behind(state)
            beliefs = joint / joint.sum(axis=1, keepdims=True)
        else:
            beliefs = self._beliefs.reshape(problem.n_models, -1)
        if prior is None:
            prior = self.probabilities
        return problem.resumed(state, prior, steps_left, beliefs)

    def _joint(self) -> Floats:
        """Return the posterior as `[present model, hidden part]`."""
        n_models = self.models.n_models
        first_model = normalised(self._log_prior + self._log_likelihood)
        if self._switches:
            return (first_model @ self._beliefs).reshape(n_models, -1)
        return first_model[:, None] * self._beliefs.reshape(n_models, -1)
