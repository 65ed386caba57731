"""The true models, stepped for a batch of episodes at a time.

An environment plays one episode at a time, in Python. A world has the same dynamics, but takes a step of
thousands of episodes in one call.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from typing_extensions import override

from ramcp_gym._compile.kernels import kernel
from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym.belief import log_of
from ramcp_gym.policies.graph import row_spans
from ramcp_gym.problem import DecisionProblem, Dynamics, TabularProblem
from ramcp_gym.problem.bayes import learn
from ramcp_gym.problem.grid import CellIndex
from ramcp_gym.problem.sampling import (
    StartTable,
    Stream,
    draw_next_hidden,
    draw_start,
    draw_weighted,
    make_starts,
)
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.evidence import log_evidence, log_evidence_of_ending
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.strategies.amounts import StepAmounts
from ramcp_gym.strategies.controllers import NO_EDGE, opening_of
from ramcp_gym.strategies.rules import forbidden

# How many steps can be afforded, in all episodes together. Each takes a few seconds.
_STEPS_ON_TABLES = 2_000_000
_VECTORIZED_STEPS = 1_000_000
_LOOPED_STEPS = 100_000

# The same for following the belief: in multiplications on tables, and in simulated steps on a simulator.
_BELIEF_PRODUCTS = 3e8
_VECTORIZED_EVIDENCE_STEPS = 20_000_000
_LOOPED_EVIDENCE_STEPS = 300_000
# A step's evidence gets this share of the samples that an agent would spend, which is about so many steps.
_EVIDENCE_EFFORT = 0.05
_VECTORIZED_SAMPLES = 200  # for each model
_LOOPED_SAMPLES = 40


class Sight(NamedTuple):
    """What the running episodes of a batch show, before a step."""

    step: int
    episodes: Ints  # [running] their positions in the batch
    states: NDArray[Any]  # [running] of the mixed-observability form, or a simulator's observed rows
    edges: Ints  # [running] on tables, the edge that led here; otherwise, and at the start, NO_EDGE

    def where(self, keep: Flags) -> Self:
        """Return what the episodes that `keep` marks show."""
        return self._replace(episodes=self.episodes[keep], states=self.states[keep], edges=self.edges[keep])


class TakenStep(NamedTuple):
    """One step of the running episodes."""

    sight: Sight  # after it
    amounts: Floats  # [running, amount]
    has_ended: Flags  # [running] by a terminal state or by the horizon
    has_terminated: Flags  # [running] by a terminal state


class Recording(NamedTuple):
    """Whole episodes, from which the beliefs along them can be worked out."""

    states: NDArray[Any]  # [episode, step + 1], as `Sight` has them
    edges: Ints  # [episode, step]
    actions: Actions  # [episode, step]
    lengths: Ints  # [episode] the steps that were taken
    has_terminated: Flags  # [episode] whether the last of those led to a terminal state


class World(ABC):
    """A problem's models, and the batch of episodes that is being played on them.

    Attributes:
        problem: The problem as the user stated it.
        affordable_steps: How many steps take a few seconds.
        affordable_belief_steps: The same, if the belief is followed.
    """

    problem: DecisionProblem
    affordable_steps: float
    affordable_belief_steps: float

    @abstractmethod
    def begin(self, models: Ints, rng: np.random.Generator) -> TakenStep:
        """Start an episode on each of `models`. One that is over at once has its final reward there."""

    @abstractmethod
    def step(self, sight: Sight, actions: Actions, strategy: str) -> TakenStep:
        """Take a step in each running episode. A forbidden action is an error, which names the `strategy`."""

    @abstractmethod
    def true_states(self, sight: Sight) -> NDArray[Any]:
        """Return the states as the user knows them, though they may be hidden: indices, or rows."""

    @abstractmethod
    def shown(self, sight: Sight) -> tuple[Any, float]:
        """Return the observation that an environment would give in the first episode, and the last reward.

        That reward is right only where rewards are evidence.
        """

    @abstractmethod
    def beliefs(self, recording: Recording, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the posterior `[episode, model]` at the start of some episodes, and after each step."""


class TableWorld(World):
    """The models of a problem that lists its transitions.

    A step gives the *mean* amounts of its state and action. They add up to the same as the amounts that an
    environment would pay, with less noise.

    Attributes:
        hidden: `[episode]`, the present hidden state of each episode in the batch.
    """

    problem: TabularProblem

    def __init__(self, problem: TabularProblem) -> None:
        self.problem = problem
        self._form = problem.seen
        self._amounts = StepAmounts(problem)
        self._starts = make_starts(self._form)
        self._is_terminal = self._form.dynamics.state_widths() == 0
        self.affordable_steps = _STEPS_ON_TABLES
        self.affordable_belief_steps = min(_STEPS_ON_TABLES, _BELIEF_PRODUCTS / self._form.width)

    @override
    def begin(self, models: Ints, rng: np.random.Generator) -> TakenStep:
        # Each episode has a stream of its own, so two strategies meet the same luck even if they end apart.
        self._streams = rng.integers(2**64, size=len(models), dtype=np.uint64)
        states = np.empty(len(models), np.int64)
        self.hidden = np.array(models, np.int64)
        _draw_starts(self._starts, self._streams, states, self.hidden)
        sight = Sight(0, np.arange(len(models)), states, np.full(len(models), NO_EDGE))
        return self._ending(sight, np.zeros((len(models), self._amounts.count)), discount=1.0)

    @override
    def step(self, sight: Sight, actions: Actions, strategy: str) -> TakenStep:
        dynamics = self._form.dynamics
        edges, n_edges = row_spans(dynamics, sight.states, actions)
        if not n_edges.all():
            episode = n_edges.argmin()
            place = f"in state {self._form.name_of(int(sight.states[episode]))} at step {sight.step}"
            raise forbidden(strategy, self.problem.action_names[actions[episode]], place)
        amounts = self._amounts.in_episodes(sight.states, self.hidden[sight.episodes], actions)
        _draw_steps(dynamics, self._streams, self.hidden, sight.episodes, edges, n_edges)
        after = Sight(sight.step + 1, sight.episodes, dynamics.next_state[edges].astype(np.int64), edges)
        return self._ending(after, amounts, self._form.discount)

    def _ending(self, sight: Sight, amounts: Floats, discount: float) -> TakenStep:
        """Return the step that has led to `sight`, with the final reward of each episode that is over."""
        has_ended = self._is_terminal[sight.states] | (sight.step >= self._form.horizon)
        hidden = self.hidden[sight.episodes[has_ended]]
        amounts[has_ended, 0] += discount * self._form.final_rewards[hidden, sight.states[has_ended]]
        return TakenStep(sight, amounts, has_ended, self._is_terminal[sight.states])

    @override
    def true_states(self, sight: Sight) -> Ints:
        return self._amounts.stated_state(sight.states, self.hidden[sight.episodes])

    @override
    def shown(self, sight: Sight) -> tuple[Any, float]:
        state = int(sight.states[0])
        edge = sight.edges[0]
        signal = self._form.dynamics.signal
        observation, reward = signal[edge] if len(signal) and edge != NO_EDGE else (0, 0.0)
        if self.problem.sensor is not None:
            return opening_of(self._form, state) if edge == NO_EDGE else int(observation), float(reward)
        state %= self.problem.n_states
        return state if self.problem.grid is None else CellIndex(state), float(reward)

    @override
    def beliefs(self, recording: Recording, rng: np.random.Generator) -> Iterator[Floats]:
        form = self._form
        beliefs = first_beliefs(form, form.prior, recording.states[:, 0])
        yield beliefs.reshape(len(beliefs), form.n_models, -1).sum(axis=2)
        for edges in recording.edges.T:
            beliefs = learn_from(form.dynamics, beliefs, edges)
            yield beliefs.reshape(len(beliefs), form.n_models, -1).sum(axis=2)


class SimulatorWorld(World):
    """The models of a simulator."""

    problem: GenerativeProblem

    def __init__(self, problem: GenerativeProblem) -> None:
        self.problem = problem
        system = problem.system
        self.affordable_steps = _VECTORIZED_STEPS if system.vectorized else _LOOPED_STEPS
        samples = _VECTORIZED_SAMPLES if system.vectorized else _LOOPED_SAMPLES
        if system.likelihood is not None or not system.is_random:
            samples = 1
        evidence_steps = _VECTORIZED_EVIDENCE_STEPS if system.vectorized else _LOOPED_EVIDENCE_STEPS
        self.affordable_belief_steps = evidence_steps / (samples * problem.n_models)

    @override
    def begin(self, models: Ints, rng: np.random.Generator) -> TakenStep:
        count = len(models)
        self._models = models
        self._rng = rng
        self._rows = self.problem.starts(count, rng)
        seen = self.problem.system.as_observed(self._rows.copy())
        sight = Sight(0, np.arange(count), seen, np.full(count, NO_EDGE))
        no_amounts = np.zeros((count, 1 + len(self.problem.outcome_names)))
        return TakenStep(sight, no_amounts, np.zeros(count, bool), np.zeros(count, bool))

    @override
    def step(self, sight: Sight, actions: Actions, strategy: str) -> TakenStep:
        problem = self.problem
        system = problem.system
        rows = self._rows[sight.episodes]
        if system.allowed is not None:
            is_allowed = system.legal(rows, problem.n_actions)[np.arange(len(rows)), actions]
            if not is_allowed.all():
                episode = is_allowed.argmin()
                place = f"in state {problem.name_of(rows[episode])} at step {sight.step}"
                raise forbidden(strategy, problem.action_names[actions[episode]], place)

        models = self._models[sight.episodes]
        steps, outcomes = system.step_with_outcomes(problem.thetas, models, rows, actions, self._rng)
        self._rows[sight.episodes] = steps.state
        after = Sight(sight.step + 1, sight.episodes, system.as_observed(steps.state), sight.edges)
        has_ended = steps.terminated | (after.step >= problem.horizon)
        return TakenStep(after, np.column_stack((steps.reward, outcomes)), has_ended, steps.terminated)

    @override
    def true_states(self, sight: Sight) -> NDArray[Any]:
        return self._rows[sight.episodes, : self.problem.system.size]

    @override
    def shown(self, sight: Sight) -> tuple[Any, float]:
        system = self.problem.system
        row = sight.states[0]  # Where rewards are evidence, it ends with the last reward.
        return row[: system.size].reshape(system.shape or (1,)).copy(), float(row[-1])

    @override
    def beliefs(self, recording: Recording, rng: np.random.Generator) -> Iterator[Floats]:
        problem = self.problem
        log_weights = np.tile(log_of(problem.prior), (len(recording.lengths), 1))
        yield np.exp(log_weights)
        for step in range(recording.edges.shape[1]):
            terminates = recording.has_terminated & (recording.lengths == step + 1)
            goes_on = (step < recording.lengths) & ~terminates
            for is_chosen, evidence_of in ((goes_on, log_evidence), (terminates, log_evidence_of_ending)):
                episodes = np.flatnonzero(is_chosen)
                if not len(episodes) or problem.n_models == 1:
                    continue
                before, after = recording.states[episodes, step : step + 2].swapaxes(0, 1)
                actions = recording.actions[episodes, step]
                models = np.arange(problem.n_models)
                evidence = evidence_of(problem, models, before, actions, after, rng, _EVIDENCE_EFFORT)
                updated = log_weights[episodes] + evidence
                is_possible = np.isfinite(updated).any(axis=1)
                log_weights[episodes[is_possible]] = updated[is_possible]
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            yield weights / weights.sum(axis=1, keepdims=True)


def first_beliefs(form: TabularProblem, prior: Floats, states: Ints) -> Floats:
    """Return `[episode, hidden]`, the belief of episodes that start in `states`, which may repeat."""
    distinct, position = np.unique(states, return_inverse=True)
    return form.lift(prior, distinct)[position]


def learn_from(dynamics: Dynamics, beliefs: Floats, edges: Ints) -> Floats:
    """Return `beliefs[episode, hidden]` after each episode's edge. `NO_EDGE` leaves a belief as it is."""
    posteriors = np.array(beliefs, order="C")
    _learn_each(dynamics, posteriors, np.array(edges, np.int64), np.empty(beliefs.shape[1]))
    return posteriors


@kernel
def _learn_each(dynamics: Dynamics, beliefs: Floats, edges: Ints, spare: Floats) -> None:
    for episode in range(len(edges)):
        if edges[episode] != NO_EDGE:
            learn(dynamics, edges[episode], beliefs[episode], spare)


@kernel
def _draw_starts(starts: StartTable, streams: Stream, states: Ints, hidden: Ints) -> None:
    """Draw each episode's first state, and replace its model in `hidden` by its first hidden state."""
    for episode in range(len(states)):
        states[episode], hidden[episode] = draw_start(starts, hidden[episode], streams[episode : episode + 1])


@kernel
def _draw_steps(
    dynamics: Dynamics, streams: Stream, hidden: Ints, episodes: Ints, edges: Ints, n_edges: Ints
) -> None:
    """Replace the first edge of each running episode's row by the one that it takes, and update `hidden`."""
    for running in range(len(episodes)):
        episode = episodes[running]
        stream = streams[episode : episode + 1]
        first = edges[running]
        probabilities = dynamics.probability[first : first + n_edges[running], hidden[episode]]
        edges[running] = first + draw_weighted(probabilities, stream)
        hidden[episode] = draw_next_hidden(dynamics, edges[running], hidden[episode], stream)
