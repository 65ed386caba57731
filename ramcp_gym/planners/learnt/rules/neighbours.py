"""Acting on learnt values, as read from the nearest representative states.

With the belief b, the rule plays the action with the best

    sum over models m of  b[m] * Q_m(state, action),

as QMDP does. It may add the terms by which `Lookahead` values what an action would reveal.
"""

import copy
from typing import Self

import numpy as np

from ramcp_gym._compile.kernels import kernel
from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.planners.learnt.representative import RepresentativeStates
from ramcp_gym.planners.learnt.values import KeptStages
from ramcp_gym.policies.lookahead_rule import DecisionBatch, decide, new_scratch, q_tables_of
from ramcp_gym.problem import Dynamics
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch
from ramcp_gym.simulators.states import StateRows

_CHUNK_REGRETS = 2_000_000  # that are gathered at once, which bounds the memory
# A weight shared by all the models. Where the likely one is indifferent, they decide, and not rounding.
_HEDGE = 1e-3
_UNKNOWN_REGRET = 1e300  # of an action that no neighbour allows; only an illegal action's is worse
_LEAST_EVIDENCE_WEIGHT = 1e-3  # of a neighbour whose row is worth reading for a likelihood


class NeighbourRule(DecisionRule):
    """`Lookahead`'s rule, on the regrets of the nearest representative states.

    Differences between actions vary more smoothly than values do, and many neighbours average out their
    errors. The `with_` methods return variants, which share the values.

    Args:
        models: `[rule's model]`, their indices in the problem.
        states: The representative states.
        q: Stages of `[state, action, rule's model]` values, whose last state is the end.

    Attributes:
        reads_tables: Whether likelihoods come from the tables' transitions, and not from the simulator.
    """

    def __init__(self, models: Ints, states: RepresentativeStates, q: KeptStages) -> None:
        self.models = models
        self._states = states
        self._legal = q.values[0, :, :, 0] > -np.inf  # [state, action]
        state_values = q.values[:, :-1].max(axis=2)  # [kept stage, state, rule's model]
        self._state_values = KeptStages(q.steps_left, state_values)
        self._regrets = np.full(q.values.shape, np.inf)  # [kept stage, state, action, rule's model]
        np.subtract(state_values[:, :, None], q.values[:, :-1], out=self._regrets[:, :-1])
        self.nbytes = self._regrets.nbytes

        self._n_neighbours = states.enough_neighbours
        self._dynamics: Dynamics | None = None  # for the look-ahead terms, and for likelihoods
        self._lookahead_settings: Floats = np.zeros(2)  # Zeros leave those terms out.
        self.reads_tables = False

    @property
    def name(self) -> str:  # type: ignore[override]
        """What `Plan.planner_name` calls it."""
        return f"values at {len(self._states):,} states, {self._n_neighbours} at a time"

    def with_neighbours(self, count: int) -> Self:
        """Return the rule that averages over so many neighbours."""
        variant = copy.copy(self)
        variant._n_neighbours = count
        return variant

    def with_lookahead(self, dynamics: Dynamics, settings: Floats) -> Self:
        """Return the rule that adds `Lookahead`'s terms, at these settings, from the tables' transitions."""
        variant = copy.copy(self)
        variant._dynamics = dynamics
        variant._lookahead_settings = settings
        return variant

    def with_table_likelihoods(self, dynamics: Dynamics) -> Self:
        """Return the rule that reads its likelihoods from the tables, which rest on far more samples."""
        variant = copy.copy(self)
        variant._dynamics = dynamics
        variant.reads_tables = True
        return variant

    def with_simulated_likelihoods(self) -> Self:
        """Return the rule that gets its likelihoods from the simulator."""
        variant = copy.copy(self)
        variant.reads_tables = False
        return variant

    def choose(self, now: EpisodeBatch) -> Ints:
        """Return the actions with the least expected regret, after any look-ahead terms."""
        stage = self._state_values.stage_for(now.steps_left)
        neighbours, weights = self._states.around(self._states.metric(now.rows), self._n_neighbours)
        if not weights[:, 1:].any():  # Every episode is at a representative state.
            neighbours = neighbours[:, :1]
            weights = weights[:, :1]
        regrets = self._expected_regrets(stage, now.beliefs, neighbours, weights)
        regrets[~now.problem.system.legal(now.rows, now.problem.n_actions)] = np.inf
        actions = regrets.argmin(axis=1)

        if self._dynamics is not None and self._lookahead_settings.any():
            # The look-ahead terms are those of the nearest state. `decide` overwrites the actions.
            cases = DecisionBatch(now.beliefs.copy(), neighbours[:, 0].astype(np.int64), regrets, actions)
            q_tables = q_tables_of(self._dynamics, self._regrets, stationary=stage == 1)
            decide(
                q_tables, new_scratch(q_tables), self._lookahead_settings, stage, now.steps_left - 1.0, cases
            )
        return actions

    def _expected_regrets(self, stage: int, beliefs: Floats, neighbours: Ints, weights: Floats) -> Floats:
        """Return `[episode, action]`, the mean regret over the belief and the neighbours that allow it.

        `neighbours` and `weights` are `[episode, neighbour]`.
        """
        legal = self._legal[neighbours]  # [episode, neighbour, action]
        hedged_beliefs = beliefs + _HEDGE / len(self.models)
        totals = np.empty((len(beliefs), legal.shape[2]))
        chunk_size = 1 + _CHUNK_REGRETS // self._regrets[0, neighbours[0]].size
        for first in range(0, len(beliefs), chunk_size):
            chunk = slice(first, first + chunk_size)
            regrets = self._regrets[stage, neighbours[chunk]]  # [episode, neighbour, action, rule's model]
            regrets[~legal[chunk]] = 0
            over_belief = (regrets @ hedged_beliefs[chunk, None, :, None])[..., 0]
            totals[chunk] = np.einsum("nk,nka->na", weights[chunk], over_belief)
        legal_weights = np.einsum("nk,nka->na", weights, legal)
        return np.where(legal_weights > 0, totals / np.maximum(legal_weights, 1e-300), _UNKNOWN_REGRET)

    def likelihoods(
        self,
        problem: GenerativeProblem,
        rows: StateRows,
        actions: Actions,
        next_rows: StateRows,
        rng: np.random.Generator,
    ) -> Floats:
        """Return `[episode, rule's model]`, the likelihood of each episode's step, up to a factor.

        From the tables, it is the sum of w(x, s) P(s' | s, action) w(x', s') over the neighbours s of the
        state x, and the neighbours s' of the next state x'.
        """
        dynamics = self._dynamics
        box = problem.system.action_box
        if box is not None and actions.ndim > 1 and box.are_listed(actions):  # An agent passes points.
            actions = box.nearest_listed(actions)
        if dynamics is None or not self.reads_tables or actions.ndim > 1:
            return super().likelihoods(problem, rows, actions, next_rows, rng)
        sources, source_weights = self._states.around(self._states.metric(rows))
        targets, target_weights = self._states.around(self._states.metric(next_rows))

        likelihoods = np.zeros((len(rows), len(self.models)))
        table_rows = sources * dynamics.n_actions + actions[:, None]
        _add_likelihoods(dynamics, table_rows, source_weights, targets, target_weights, likelihoods)
        return likelihoods

    def values(self, problem: GenerativeProblem, models: Ints, rows: StateRows, steps_left: float) -> Floats:
        """Return `[batch]`, the learnt value of each state on its model. This is a `ValueFunction`."""
        neighbours, weights = self._states.around(self._states.metric(rows))
        # Turn the problem's indices of the models into positions among the rule's.
        order = np.argsort(self.models)
        positions = order[self.models[order].searchsorted(models)]
        stage_values = self._state_values.values[self._state_values.stage_for(steps_left)]
        return (stage_values[neighbours, positions[:, None]] * weights).sum(axis=1)


@kernel
def _add_likelihoods(
    dynamics: Dynamics,
    table_rows: Ints,
    row_weights: Floats,
    targets: Ints,
    target_weights: Floats,
    likelihoods: Floats,
) -> None:
    """Add each weighted edge from one of an episode's rows to one of its targets to `likelihoods[episode]`.

    The rows, the targets and their weights are `[episode, neighbour]`.
    """
    for episode in range(len(table_rows)):
        for source in range(table_rows.shape[1]):
            if row_weights[episode, source] <= _LEAST_EVIDENCE_WEIGHT:
                continue
            row = table_rows[episode, source]
            first = dynamics.row_start[row]
            end = dynamics.row_start[row + 1]
            next_states = dynamics.next_state[first:end]  # They are in rising order.
            for target in range(targets.shape[1]):
                if target_weights[episode, target] <= _LEAST_EVIDENCE_WEIGHT:
                    continue
                edge = first + np.searchsorted(next_states, targets[episode, target])
                if edge < end and dynamics.next_state[edge] == targets[episode, target]:
                    weight = row_weights[episode, source] * target_weights[episode, target]
                    for model in range(likelihoods.shape[1]):
                        likelihoods[episode, model] += weight * dynamics.probability[edge, model]
