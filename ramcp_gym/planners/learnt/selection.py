"""Choosing the policy for the user's objective, among the rounds' candidates and some that build on them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners import lookahead
from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.rounds import LearntCandidates
from ramcp_gym.planners.learnt.rules.rollout import RolloutRule
from ramcp_gym.planners.learnt.rules.simulation import SimulationRule
from ramcp_gym.planners.learnt.trials import RECORDED_EPISODES, PolicyTrial
from ramcp_gym.policies.backups import TooLargeError
from ramcp_gym.policies.belief_policy import BeliefPolicy
from ramcp_gym.policies.objective import Objective
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.risk import Expectation
from ramcp_gym.search.game import RootGame
from ramcp_gym.simulators.generative_model import UserFunction
from ramcp_gym.simulators.heuristics import heuristic_values
from ramcp_gym.simulators.policy import RuleWithBelief
from ramcp_gym.simulators.rule import DecisionRule

_SELECTION_END = 0.85  # as a share of the budget

# How the selection spends its time.
_OPTIMA_SHARE = 0.05  # of the budget, for the baseline of regret
_TUNING_SHARE = 0.6  # of what the selection has left
_RACE_SHARE_BEFORE_GAME = 0.4  # likewise
_GAME_ROUNDS = 8
_PRIOR_SHARE = 0.02  # of each belief in the game, so that a rule still acts well on the other models

# The first candidate's head start in the race, in standard errors. A tuned one has had far more episodes.
_HEAD_START = 0.5
_TUNED_HEAD_START = 2.0

# The rules that simulate before each decision. These trade the quality of a decision for its time.
_STEPS_HELD_WITHOUT_NOISE = 4
_VECTORIZED_SAMPLES = 64
_LOOPED_SAMPLES = 8
_STEPS_PER_LIKELIHOOD = 1_000  # about what a rule takes to estimate one
_PASSES_TO_JUDGE = 6  # A slow rule is tried only if so many passes of it fit in the time left.

# With more next states than this, each has few samples. Looking a step ahead then takes their noise for
# information, and makes every decision several times slower.
_MOST_EDGES_FOR_NEXT_STEP = 64

_MOST_PASSES_FOR_OPTIMA = 512  # in one batch

# Nominal costs, which size the stages under a budget of steps in place of measured ones.
_SECONDS_PER_TABLE_STEP = 2e-7  # in an episode of `Lookahead`
_SECONDS_PER_TABLE_PRODUCT = 2e-9  # likewise
_RULE_OVERHEAD = 3e-6  # real seconds that a rule adds to each step that it simulates


def known_model_optima(
    trial: PolicyTrial,
    arena: Arena,
) -> Floats:
    """Return `[model]`, the baseline of regret: what a trial's rule earns when it is sure of the model."""
    rule = trial.policy.members[0].rule
    played = np.arange(arena.problem.n_models) if trial.stand_ins is None else trial.models
    clock = arena.clock.part(_OPTIMA_SHARE * arena.budget)
    returns = np.empty(0)
    # A slow rule has few episodes, so its baseline must begin with the very same ones.
    is_slow = trial.stand_ins is not None
    n_passes = trial.first_batch_passes if is_slow else 2
    # Each batch is twice the last, so it takes about as long as all those before it.
    while not len(returns) or clock.left > 2 * clock.elapsed:
        models = np.tile(played, n_passes)
        sure_beliefs = np.eye(len(rule.models))[arena.groups_of(rule)[models]]  # one for each episode
        informed = replace(trial.policy, members=(RuleWithBelief(rule, sure_beliefs),), weights=np.ones(1))
        seed = trial.seed if is_slow and not len(returns) else new_seed(arena.rng)
        returns = np.append(returns, informed.play(models, seed, may_go_on=trial.may_go_on))
        n_passes = min(2 * n_passes, _MOST_PASSES_FOR_OPTIMA)
    optima = np.empty(arena.problem.n_models)
    optima[played] = returns.reshape(-1, len(played)).mean(axis=0)
    return optima if trial.stand_ins is None else optima[trial.stand_ins]


class PolicySelection:
    """The choice among the rounds' candidates, and among more that build on the learnt values."""

    def __init__(self, learner: ValueLearner, arena: Arena, candidates: LearntCandidates) -> None:
        self._problem = arena.problem
        self._learner = learner
        self._arena = arena
        self._winners = candidates.winners
        self._others = candidates.others

    def optima(self) -> Floats:
        """Return `[model]`, the baseline of regret, from the best rule so far."""
        trials = [*self._winners, *self._others]
        # A rule that keeps no belief gains nothing from knowing the model, so it is the last resort.
        learning = [trial for trial in trials if len(trial.policy.members[0].rule.models) > 1] or trials
        best = max(learning, key=lambda trial: trial.score(self._arena.risk_neutral))
        return known_model_optima(best, self._arena)

    def choose(
        self, objective: Objective, pure: bool, value: UserFunction | None, rollout: UserFunction | None
    ) -> PolicyTrial:
        """Return the trial of the best policy found. The arguments are those of `plan_on_simulator`."""
        arena = self._arena
        tuned = self._tune_on_tables(objective, pure)
        further = [arena.trial_of_rule(rule) for rule in self._further_rules(value, rollout)]
        candidates = [*self._winners, *self._others, *further]

        seconds = arena.seconds_until(_SELECTION_END)
        if tuned is not None:  # It was made for the objective, so no game is needed.
            return arena.race([tuned, *candidates], objective, seconds, _TUNED_HEAD_START)
        if objective.is_neutral:
            return arena.race(candidates, objective, seconds, _HEAD_START)
        best = arena.race(candidates, objective, seconds * _RACE_SHARE_BEFORE_GAME, _HEAD_START)
        return self._play_game(best, objective, pure)

    def _further_rules(self, value: UserFunction | None, rollout: UserFunction | None) -> list[DecisionRule]:
        """Return the rules made of the user's heuristics, and the slower rules that the time left affords."""
        problem = self._problem
        learner = self._learner
        if problem.system.is_random:
            depth = 1
            n_samples = _VECTORIZED_SAMPLES if problem.system.vectorized else _LOOPED_SAMPLES
        else:
            depth = _STEPS_HELD_WITHOUT_NOISE
            n_samples = 1

        rules: list[DecisionRule] = []
        if rollout:
            rules.append(RolloutRule(rollout))
        if value:
            rules.append(
                SimulationRule("value", learner.models, partial(heuristic_values, value), 1, n_samples)
            )

        if not learner.has_values:
            return rules
        plain = learner.rule

        # See how long a decision may take, from the length of the last winner's episodes.
        winner = self._winners[0]
        n_decisions = sum(len(states.rows) for states in winner.visited)
        decisions_per_episode = n_decisions / min(len(winner.returns), RECORDED_EPISODES)
        seconds_per_pass = self._arena.seconds_until(_SELECTION_END) / _PASSES_TO_JUDGE
        seconds_per_decision = seconds_per_pass / (decisions_per_episode * problem.n_models)
        seconds_per_step = learner.seconds_per_step(_RULE_OVERHEAD)

        if not learner.is_complete:  # Complete tables leave simulation nothing to add.
            if depth * n_samples * problem.n_actions * seconds_per_step < seconds_per_decision:
                name = f"{plain.name}, after {depth} simulated steps"
                rules.append(
                    SimulationRule(name, learner.models, plain.values, depth, n_samples, plain.nbytes)
                )
            if plain.reads_tables and _STEPS_PER_LIKELIHOOD * seconds_per_step < seconds_per_decision:
                rules.append(plain.with_simulated_likelihoods())
        return rules

    def _tune_on_tables(self, objective: Objective, pure: bool) -> PolicyTrial | None:
        """Let `Lookahead` pick the rule's settings and beliefs on the tables, where episodes cost far less.

        Return a trial of the result if it was made for `objective`. If it could only be made for the mean, it
        joins the winners instead.
        """
        learner = self._learner
        arena = self._arena
        seconds = arena.seconds_until(_SELECTION_END) * _TUNING_SHARE
        if not learner.has_values or not learner.is_faithful or seconds <= 0 or len(learner.models) == 1:
            return None

        # The objective is over all the models, and its solution may be a mixture.
        objective_fits = len(learner.models) == self._problem.n_models and not pure
        risk = objective.as_metric() if objective_fits else Expectation()
        try:
            policy = self._table_planner(seconds).plan(learner.tables, risk, new_seed(arena.rng)).policy
        except TooLargeError:
            return None
        assert isinstance(policy, BeliefPolicy)

        rule = learner.rule.with_lookahead(learner.tables.dynamics, policy.settings[0])
        if objective_fits or objective.is_neutral:
            return arena.trial_of_mixture(
                [RuleWithBelief(rule, belief) for belief in policy.beliefs], policy.weights
            )
        self._winners.insert(0, arena.trial_of_rule(rule).run(0))
        return None

    def _table_planner(self, seconds: float) -> lookahead.Lookahead:
        """Return a planner for the tables. It simulates no steps, so a budget of those gives it episodes."""
        pace = self._arena.pace
        tables = self._learner.tables
        edges_per_row = len(tables.dynamics.next_state) / (tables.n_states * tables.n_actions)
        planner = (
            lookahead.Lookahead if edges_per_row <= _MOST_EDGES_FOR_NEXT_STEP else lookahead.LookaheadByBonus
        )
        if not pace.counts_steps:
            return planner(pace.time_limit(seconds))
        products_per_step = tables.dynamics.probability.size / tables.n_states
        seconds_per_step = _SECONDS_PER_TABLE_STEP + products_per_step * _SECONDS_PER_TABLE_PRODUCT
        seconds_per_episode = steps_that_matter(tables.horizon, tables.discount) * seconds_per_step
        return planner(pace.time_limit(seconds), math.ceil(seconds / seconds_per_episode))

    def _play_game(self, best: PolicyTrial, objective: Objective, pure: bool) -> PolicyTrial:
        """Return the best mixture of the winning rule's runs, from beliefs that the adversary proposes."""
        arena = self._arena
        prior = self._problem.prior
        rule = best.policy.members[0].rule
        trials = [best]
        tilted_prior = prior

        def respond(adversarial_belief: Floats) -> tuple[Floats, float, PolicyTrial]:
            """Run the rule from a belief halfway to the adversary's, which damps the game's swings."""
            nonlocal tilted_prior
            tilted_prior = (tilted_prior + (1 - _PRIOR_SHARE) * adversarial_belief + _PRIOR_SHARE * prior) / 2
            rounds_left = _GAME_ROUNDS + 1 - len(trials)
            seconds = arena.seconds_until(_SELECTION_END) / rounds_left
            trial = arena.trial_of_rule(rule, tilted_prior).run(seconds)
            trials.append(trial)
            values, _ = trial.estimate()
            return values, math.inf, trial  # A rule's run bounds nothing.

        def is_over() -> bool:
            return len(trials) > _GAME_ROUNDS or arena.seconds_until(_SELECTION_END) < 0

        game: RootGame[PolicyTrial] = RootGame(objective)
        best_values, _ = best.estimate()
        game.add(best_values, best)
        game.generate_columns(respond, is_over, exact=False)

        mixed, weights = game.support()
        if pure or len(mixed) == 1:
            return max(trials, key=lambda trial: trial.score(objective))
        return arena.trial_of_mixture([trial.policy.members[0] for trial in mixed], weights).run(0)
