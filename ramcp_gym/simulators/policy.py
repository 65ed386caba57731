"""A policy for the whole of a simulator's episode, and its value from sampled episodes.

As on tables, the policy is a mixture. One member is drawn at the start of an episode; it keeps a belief over
the models, and acts on it by a decision rule. Episodes run side by side, so that a rule decides for many at
once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.random import generator
from ramcp_gym._utils.tolerances import ROULETTE
from ramcp_gym.policies.policy import ActionDistribution, Policy
from ramcp_gym.problem import DecisionProblem
from ramcp_gym.problem.interface import HeldAction
from ramcp_gym.simulators.problem import GenerativeProblem, StartSampler
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch
from ramcp_gym.simulators.states import StateRows

GoesOn = Callable[[int], bool]

_CERTAIN = 1 - 1e-6  # A belief with this much weight on one model need not be updated.


class StatesAtStep(NamedTuple):
    """Where a batch of episodes were at one step."""

    rows: StateRows  # [episode, dimension]
    step: int


class RuleWithBelief(NamedTuple):
    """One member of a `SimulatorPolicy`."""

    rule: DecisionRule
    belief: Floats  # [rule's model]
    memory: Floats | None = None  # [the rule's `memory_size`], once the rule has decided a step

    def for_episodes(self, count: int) -> tuple[Floats, Floats]:
        """Return `[episode, ...]` twice: so many copies of the belief, and of the memory."""
        beliefs = np.broadcast_to(self.belief, (count, len(self.rule.models))).copy()
        memory = np.zeros((count, self.rule.memory_size))
        if self.memory is not None:
            memory[:] = self.memory
        return beliefs, memory


class _MemberDecision(NamedTuple):
    """What one member would do in a state."""

    action: HeldAction
    memory: Floats  # which it would then have


@dataclass(frozen=True, eq=False)
class SimulatorPolicy(Policy):
    """A mixture of decision rules, each with its own belief. The methods are those of `Policy`.

    Attributes:
        problem: The models on which it is played and valued.
        believed: The models that the rules know.
        members: The rules and their beliefs.
        weights: `[member]`, the probability of each.
        steps: The steps left in the episode.
        seed: Makes whatever the rules sample a function of the history.
        episodes: How many episodes `evaluate` plays.
        steps_taken: The steps that the episode has had so far.
    """

    problem: GenerativeProblem
    believed: GenerativeProblem
    members: tuple[RuleWithBelief, ...]
    weights: Floats
    steps: float
    seed: int = 0
    episodes: int = 200
    steps_taken: int = 0

    @property
    def taken(self) -> int:
        """An older name for `steps_taken`."""
        return self.steps_taken

    def first_step(self, state: StateRows) -> Floats:
        """Return `[action]`, the weight of the members that would play each."""
        if self.problem.has_continuous_actions:
            raise ValueError(
                "continuous actions have no list of probabilities; get one action from an agent's act(obs), "
                "as in RAMCPAgent.from_plan(plan).act(obs)"
            )
        actions = [decision.action for decision in self._decisions(state)]
        return np.bincount(actions, self.weights, self.problem.n_actions).astype(float)

    def action_distribution(self, state: StateRows) -> ActionDistribution:
        """Return the actions that it may take now, with their probabilities."""
        if not self.problem.has_continuous_actions:
            return super().action_distribution(state)
        points, owners = np.unique(
            [action for action, _ in self._decisions(state)], axis=0, return_inverse=True
        )
        return ActionDistribution(list(points), np.bincount(owners.ravel(), self.weights).astype(float))

    def after(self, state: StateRows, action: HeldAction, next_state: StateRows) -> "SimulatorPolicy":
        """Return the policy after a step. It keeps the members that would have played it, if any would."""
        stays = np.ones(len(self.members), bool)
        if len(self.members) > 1:
            would_have_played = np.array([self._is_same(action, own) for own, _ in self._decisions(state)])
            if would_have_played.any():
                stays = would_have_played

        step = (state[None], np.array([action]), next_state[None])
        members = []
        for index in np.flatnonzero(stays):
            rule, belief, _ = self.members[index]
            updated = rule.updated_beliefs(self.believed, belief[None], *step, self._rng("evidence"))
            memory = self._decisions(state)[index].memory if rule.memory_size else None
            members.append(RuleWithBelief(rule, updated[0], memory))
        return replace(
            self,
            members=tuple(members),
            weights=self.weights[stays] / self.weights[stays].sum(),
            steps=self.steps - 1,
            steps_taken=self.steps_taken + 1,
        )

    def under(self, problem: DecisionProblem) -> "SimulatorPolicy":
        """Return the same choices, to be played on the models of another simulator."""
        return replace(self, problem=problem)  # type: ignore[arg-type]

    def evaluate(self, start: ArrayLike | StartSampler | None) -> tuple[Floats, Floats]:
        """Return `[model]` twice: the mean return of episodes from `start`, and its standard error."""
        truth = self.problem.replace(start=start)
        episodes_per_model = max(2, self.episodes // truth.n_models)
        models = np.arange(truth.n_models).repeat(episodes_per_model)
        returns = self.under(truth).play(models, self.seed).reshape(-1, episodes_per_model)
        return returns.mean(axis=1), returns.std(axis=1, ddof=1) / np.sqrt(episodes_per_model)

    def play(
        self,
        models: Ints,
        seed: int,
        visited: list[StatesAtStep] | None = None,
        may_go_on: GoesOn | None = None,
    ) -> Floats:
        """Return `[episode]`, the return of an episode on each of `models[episode]`.

        Equal seeds give equal starts. The states along the way are appended to `visited`, if it is given.
        Episodes are cut once `may_go_on(steps taken)` is false, though the rules do not expect that.
        """
        rng = generator(seed, "episodes")
        starts = self.problem.starts(len(models), rng)
        drawn_members = rng.choice(len(self.weights), len(models), p=self.weights)
        returns = np.empty(len(models))
        for index in np.unique(drawn_members):
            episodes = drawn_members == index
            member = self.members[index]
            returns[episodes] = self._play_member(
                member, models[episodes], starts[episodes], rng, visited, may_go_on
            )
        return returns

    @cached_property
    def nbytes(self) -> int:
        """The memory that its rules hold. Several members may share one."""
        distinct_rules = {member.rule for member in self.members}
        return sum(rule.nbytes for rule in distinct_rules)

    def _play_member(
        self,
        member: RuleWithBelief,
        models: Ints,
        rows: StateRows,
        rng: np.random.Generator,
        visited: list[StatesAtStep] | None,
        may_go_on: GoesOn | None,
    ) -> Floats:
        """Return `[episode]`, one member's returns on `models[episode]` from `rows[episode, dimension]`."""
        truth = self.problem
        rule = member.rule
        # What a rule samples must not shift the episodes' random numbers, which other policies meet too.
        rule_rng = rng.spawn(1)[0]
        knows_true_models = truth.thetas is self.believed.thetas
        returns = np.zeros(len(models))

        # `running`, `models`, `rows`, `beliefs` and `memory` shrink together as episodes end.
        running = np.arange(len(models))
        beliefs, memory = member.for_episodes(len(models))
        reward_weight = 1.0
        step = 0
        while len(running):
            if visited is not None:
                visited.append(StatesAtStep(rows, step))
            seen = truth.system.as_observed(rows)
            actions = rule.choose(
                EpisodeBatch(self.believed, beliefs, seen, self.steps - step, memory, rule_rng)
            )
            next_rows, rewards, terminated = truth.step(models, rows, actions, rng)
            returns[running] += reward_weight * rewards
            step += 1

            # Once rewards count for little, episodes end at random in place of being discounted further
            # (Russian roulette). That keeps the mean, and ends an infinite horizon.
            continues = ~terminated & (step < self.steps)
            if reward_weight > ROULETTE:
                reward_weight *= truth.discount
            else:
                continues &= rng.random(len(continues)) < truth.discount

            if may_go_on is not None and continues.any() and not may_go_on(step):
                break

            # A belief that is sure of the true model stays so, and needs no update. Where nothing is random,
            # so does one that is sure of the model that stands for the true one.
            is_settled = knows_true_models & (beliefs.max(axis=1) > _CERTAIN)
            if truth.system.is_random:
                is_settled &= rule.models[beliefs.argmax(axis=1)] == models
            unsure = continues & ~is_settled
            if unsure.any():
                next_seen = truth.system.as_observed(next_rows[unsure])
                beliefs[unsure] = rule.updated_beliefs(
                    self.believed, beliefs[unsure], seen[unsure], actions[unsure], next_seen, rule_rng
                )

            running = running[continues]
            models = models[continues]
            rows = next_rows[continues]
            beliefs = beliefs[continues]
            memory = memory[continues]
        return returns

    @cached_property
    def _last_decisions(self) -> dict[bytes, list[_MemberDecision]]:
        """The decisions in the state last asked about. `after` needs them again, and they may be slow."""
        return {}

    def _decisions(self, state: StateRows) -> list[_MemberDecision]:
        """Return what each member would do in `state`."""
        decisions = self._last_decisions.get(state.tobytes())
        if decisions is None:
            decisions = [self._decision_of(member, state) for member in self.members]
            self._last_decisions.clear()
            self._last_decisions[state.tobytes()] = decisions
        return decisions

    def _decision_of(self, member: RuleWithBelief, state: StateRows) -> _MemberDecision:
        beliefs, memory = member.for_episodes(1)
        now = EpisodeBatch(self.believed, beliefs, state[None], self.steps, memory, self._rng("choice"))
        actions = member.rule.choose(now)
        box = self.believed.system.action_box
        return _MemberDecision(actions[0] if box is None else box.points(actions)[0], memory[0])

    def _is_same(self, taken: HeldAction, chosen: HeldAction) -> bool:
        """Return whether an action is the one that a member chose, as the environment would have got it."""
        if not self.problem.has_continuous_actions:
            return bool(taken == chosen)
        return np.array_equal(self.problem.action_value(taken), self.problem.action_value(chosen))

    def _rng(self, purpose: str) -> np.random.Generator:
        """Return a generator that is the same whenever this step of the episode asks for it."""
        return generator(self.seed + (self.steps_taken << 32), purpose)  # The seed has 32 bits.
