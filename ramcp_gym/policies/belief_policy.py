"""A policy that acts on its belief by the rule of `lookahead_rule.py`, and its sampled value."""

from __future__ import annotations

import math
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from typing_extensions import override

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.tolerances import LEAST_PROBABILITY
from ramcp_gym.policies.known_model import known_model_values, regret_table, worst_regrets
from ramcp_gym.policies.lookahead_episodes import RuleMixture, TrueModels, play
from ramcp_gym.policies.lookahead_rule import (
    DecisionBatch,
    QTables,
    decide,
    new_scratch,
    plausible_actions,
    q_tables_of,
)
from ramcp_gym.policies.plan import Z_95
from ramcp_gym.policies.policy import Policy
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.bayes import compiled_learn
from ramcp_gym.problem.mixed.conversion import alike
from ramcp_gym.problem.sampling import alias_tables, make_starts

# Alias tables take as much memory as the probabilities do, so a large problem goes without them.
_MOST_ALIAS_BYTES = 200 << 20
_NO_ALIAS = np.empty((0, 0, 2), np.uint32)
# If this many episodes are expected from a start, their own spread can speak for it.
_WELL_SAMPLED = 30
# With 95% confidence, an event that n episodes never met has a probability under this over n.
_RULE_OF_THREE = 3

# Work is counted roughly, in multiplications.
_WORK_WORTH_THREADS = 500_000  # Less is done before a thread has started.
_WORK_IN_A_BATCH = 4e8  # Ctrl-C gets through between batches.
_WORK_OF_A_DECISION = 20  # This is for each hidden state, beside one for each edge of the state.
_TYPICAL_LONGEST_EPISODE = 100  # A longer one has most likely learnt its model, or been cut, by then.


class SharedRegrets:
    """A problem's regrets, made once for all the policies that share them. A pickled copy makes its own.

    Args:
        problem: The problem in mixed-observability form.
        first_step_only: Whether only the first decision is likely to be asked for. That needs just two
            stages, so the others are left until they are needed.
    """

    def __init__(self, problem: TabularProblem, first_step_only: bool = False) -> None:
        self.problem = problem
        self.worst_regrets: dict[Hashable, Floats] = {}  # `BeliefPolicy` keeps these here, by its rule.
        self._first_step_only = first_step_only

    def __reduce__(self) -> tuple[type[SharedRegrets], tuple[TabularProblem]]:
        return SharedRegrets, (self.problem,)

    @cached_property
    def q_tables(self) -> QTables:
        """What the rule reads, at every stage."""
        return self._from_stage(1)

    def for_decision_at(self, stage: int) -> QTables:
        """Return tables that serve for a decision at `stage`, and perhaps for no other."""
        if self._first_step_only and stage == self.problem.stages:
            return self._first_two_stages
        return self.q_tables

    @cached_property
    def _first_two_stages(self) -> QTables:
        return self._from_stage(max(1, self.problem.stages - 1))

    def _from_stage(self, lowest: int) -> QTables:
        problem = self.problem
        return q_tables_of(problem.dynamics, regret_table(problem, lowest), problem.stationary)


@dataclass(frozen=True, eq=False)
class BeliefPolicy(Policy):
    """A mixture of members, each with its own belief and its own settings of the look-ahead rule.

    Attributes:
        problem: The problem under whose models it is valued.
        believed: The regrets of the models that its beliefs are over, which it was planned for.
        scored: The regrets of `problem`. They differ from `believed` after `under`.
        beliefs: `[member, model]` at first, and `[member, hidden]` once a step has been taken.
        settings: The weights of the rule's two extra terms, `[member, 2]`.
        weights: The probability of each member.
        steps: The number of steps that are left.
        seed: Fixes the episodes of `evaluate`.
        episodes: How many those are.
        has_begun: Whether a step has been taken.
    """

    problem: TabularProblem
    believed: SharedRegrets
    scored: SharedRegrets
    beliefs: Floats
    settings: Floats
    weights: Floats
    steps: float
    seed: int = 0
    episodes: int = 20_000
    has_begun: bool = False

    @classmethod
    def of(
        cls, shared: SharedRegrets, beliefs: Floats, settings: Floats, weights: Floats | None = None
    ) -> Self:
        """Return a policy for a whole episode. It has one member, unless `weights` are given."""
        beliefs = np.array(beliefs, float, ndmin=2)
        return cls(
            problem=shared.problem,
            believed=shared,
            scored=shared,
            beliefs=beliefs,
            settings=np.broadcast_to(np.asarray(settings, float), (len(beliefs), 2)).copy(),
            weights=np.ones(1) if weights is None else weights,
            steps=shared.problem.horizon,
        )

    @override
    def first_step(self, state: int) -> Floats:
        return np.bincount(self._actions(state), self.weights, self.problem.n_actions).astype(float)

    @override
    def after(self, state: int, action: int, next_state: int) -> BeliefPolicy:
        # Members that would not have played `action` drop out, unless none would have.
        kept = np.ones(len(self.weights), bool)
        if len(kept) > 1 and not self.problem.is_terminal(state):
            would_have = self._actions(state) == action
            if would_have.any():
                kept = would_have

        beliefs = self._beliefs_in(np.array([state]))[kept, 0]
        dynamics = self.believed.problem.dynamics
        edge = dynamics.find_edge(state, action, next_state)
        if edge is not None:
            for belief in beliefs:
                compiled_learn(dynamics, edge, belief, np.empty(len(belief)))
        return replace(
            self,
            beliefs=beliefs,
            settings=self.settings[kept],
            weights=self.weights[kept] / self.weights[kept].sum(),
            steps=self.steps - 1,
            has_begun=True,
        )

    @override
    def under(self, problem: TabularProblem) -> BeliefPolicy:
        return replace(self, problem=alike(problem.seen, self.problem), scored=SharedRegrets(problem.seen))

    @override
    def starting(self, rest: TabularProblem) -> BeliefPolicy:
        return self if rest.entry is None else replace(self, problem=rest)

    @property
    @override
    def nbytes(self) -> int:
        return self.believed.q_tables.regrets.nbytes + self.beliefs.nbytes

    def _actions(self, state: int) -> Ints:
        """Return the action of each member."""
        beliefs = self._beliefs_in(np.array([state]))  # [member, 1, hidden]
        states = np.array([state])
        return np.concatenate(
            [self.member_actions(member, belief, states) for member, belief in enumerate(beliefs)]
        )

    def member_actions(self, member: int, beliefs: Floats, states: Ints, steps_on: int = 0) -> Ints:
        """Return what a member does with each of `beliefs[case, hidden]` in `states[case]`, some steps on."""
        stage = self.stage if self.problem.stationary else self.stage - steps_on
        q_tables = self.believed.for_decision_at(stage)
        regrets = q_tables.regrets[stage, states]  # [case, action, hidden]
        is_allowed = regrets[..., 0] < np.inf
        expected_regrets = np.einsum("ch,cah->ca", beliefs, np.nan_to_num(regrets, posinf=0, copy=False))
        scores = np.where(is_allowed, expected_regrets, np.inf)
        actions = np.empty(len(states), np.int64)
        cases = DecisionBatch(np.ascontiguousarray(beliefs), states.astype(np.int64), scores, actions)
        decide(
            q_tables, new_scratch(q_tables), self.settings[member], stage, self.steps - steps_on - 1.0, cases
        )
        return actions

    def _beliefs_in(self, states: Ints) -> Floats:
        """Return a new array of the members' beliefs in each of `states`, `[member, state or 1, hidden]`."""
        if self.has_begun:
            return self.beliefs[:, None].copy()
        return np.array([self.believed.problem.lift(belief, states) for belief in self.beliefs])

    @override
    def evaluate(self, start: Floats) -> tuple[Floats, Floats]:
        n_models = self.problem.n_models
        episodes_each = max(2, self.episodes // n_models)  # A standard error takes two.
        models = np.tile(np.arange(n_models), episodes_each)
        first_stream = self.seed << 30  # This keeps the episodes of two seeds apart.
        return self.estimate(start, models, self.regrets(start, models, first_stream))

    def regrets(self, start: Floats, models: Ints, first: int) -> Floats:
        """Return the regret of an episode on each of `models`, played on two threads.

        The episodes are numbered from `first`, and equal numbers get the same random stream.
        """
        policy = self._as_mixture(start)
        truth = self._true_models(start)
        regrets = np.empty(len(models))

        work_of_a_step = policy.q_tables.dynamics.state_widths().mean() + _WORK_OF_A_DECISION
        work = policy.beliefs.shape[2] * min(self.steps, _TYPICAL_LONGEST_EPISODE) * work_of_a_step
        batch_size = int(np.clip(_WORK_IN_A_BATCH / (work + 1), 1, math.ceil(len(models) / 2)))

        def play_batch(low: int) -> None:
            batch = slice(low, low + batch_size)
            play(policy, truth, new_scratch(policy.q_tables), models[batch], first + low, regrets[batch])

        lows = range(0, len(models), batch_size)
        if work * len(models) > _WORK_WORTH_THREADS:
            with ThreadPoolExecutor(2) as threads:
                list(threads.map(play_batch, lows))
        else:
            for low in lows:
                play_batch(low)
        return regrets

    def _as_mixture(self, start: Floats) -> RuleMixture:
        """Return this policy as the kernel takes it."""
        # The first belief depends on the start state only if hidden states change.
        n_starts = 1 if self.problem.entry is None else 1 + np.flatnonzero(start)[-1]
        return RuleMixture(
            q_tables=self.believed.q_tables,
            beliefs=self._beliefs_in(np.arange(n_starts)),
            settings=self.settings,
            cumulative_weights=self.weights.cumsum(),
            stage=self.stage,
            steps=float(self.steps),
        )

    def _true_models(self, start: Floats) -> TrueModels:
        """Return the models of `problem` as the kernel takes them."""
        dynamics = self.problem.dynamics
        believed = self.believed.q_tables.dynamics
        are_believed = dynamics is believed
        is_small = dynamics.probability.nbytes < _MOST_ALIAS_BYTES
        return TrueModels(
            dynamics=dynamics,
            starts=make_starts(self.problem, start),
            alias=alias_tables(self.problem) if is_small else _NO_ALIAS,
            regrets=self.scored.q_tables.regrets,
            believed_edge=np.arange(len(dynamics.next_state))
            if are_believed
            else dynamics.edges_in(believed),
            can_be_learnt=are_believed and not dynamics.changes_hidden_states(),
        )

    def estimate(self, start: Floats, models: Ints, regrets: Floats) -> tuple[Floats, Floats]:
        """Return each model's value and standard error, from the `regrets` of episodes on `models`."""
        counts = np.bincount(models, minlength=self.problem.n_models)
        means = np.bincount(models, regrets) / counts
        squares = np.bincount(models, (regrets - means[models]) ** 2)
        sampling_error = np.sqrt(squares / counts / np.maximum(counts - 1, 1))
        missed = self.unseen(start, models, regrets).min(axis=0) / Z_95
        optima = self.problem.at_start(known_model_values(self.scored.problem)[self.stage], start=start)
        return optima - means, np.hypot(sampling_error, missed)

    def unseen(self, start: Floats, models: Ints, regrets: Floats) -> Floats:
        """Return two bounds on how much events that were never met could add to the regret, `[2, model]`.

        One time in twenty, n episodes miss a loss whose probability is 3 / n. That loss comes from a rare
        start, which takes the place of an average episode, or from a rare step, whose cost is discounted. The
        first bound is 3 / n times the greatest of those. The second is the most regret that a whole episode
        can have.
        """
        problem = self.problem
        worst = self._worst_regrets
        counts = np.bincount(models, minlength=problem.n_models)

        later = worst[1:2] if problem.stationary else worst[: self.stage][::-1]  # [step - 1, state, hidden]
        discounts = problem.discount ** np.arange(1, len(later) + 1)
        after_rare_step = (later.max(axis=1) * discounts[:, None]).max(axis=0, initial=0)
        after_rare_start = worst[self.stage, start > 0]  # [start, hidden]
        if problem.entry is None:
            # A start is well sampled if even the lightest member expects enough episodes from it.
            episodes_expected = start[start > 0, None] * self.weights.min() * counts
            after_rare_start = after_rare_start.max(
                axis=0, where=episodes_expected < _WELL_SAMPLED, initial=0
            )
        else:  # Any model may start in any hidden state, and come to any.
            after_rare_start = after_rare_start.max()
            after_rare_step = after_rare_step.max()

        mean_regret = np.bincount(models, regrets) / counts
        greatest_loss = np.maximum(after_rare_start - mean_regret, after_rare_step)
        whole_regret = problem.at_start(worst[self.stage], start=start)
        return np.array([_RULE_OF_THREE * greatest_loss / counts, whole_regret])

    @property
    def _worst_regrets(self) -> Floats:
        """The most regret that any member can expect from each `[stage, state, hidden]` on."""
        problem = self.scored.problem
        greatest_settings = self.settings.max(axis=0)
        key = (self.believed, *greatest_settings)
        if key not in self.scored.worst_regrets:
            steps = min(problem.horizon, 1 / max(1 - problem.discount, LEAST_PROBABILITY))
            reach = greatest_settings @ (2, steps)  # This bounds `reach` in `choose`.
            plausible = plausible_actions(self.believed.q_tables.regrets, reach)
            self.scored.worst_regrets[key] = worst_regrets(problem, self.scored.q_tables.regrets, plausible)
        return self.scored.worst_regrets[key]
