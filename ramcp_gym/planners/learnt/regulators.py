"""Trying feedback laws around a few guesses at an equilibrium, where actions are continuous."""

import itertools

import numpy as np

from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.rules.certainty_equivalent import CertaintyEquivalentRule
from ramcp_gym.planners.learnt.rules.feedback import FeedbackDesign, FeedbackUnits, Penalty
from ramcp_gym.planners.learnt.trials import PolicyTrial
from ramcp_gym.policies.objective import Objective

# The first leaves the law to the reward. The others pull it towards the point, gently or hard.
_PENALTIES = (Penalty(1e-3, 1e-3), Penalty(1.0, 10.0), Penalty(1.0, 0.1))

_LIKELIEST_SHARES = (0.1, 1.0)  # The best law is also tried with its belief moved so far to one model.

_EARLY_STEPS = 10  # These set the units, since later on random play may have run far away.

# Shares of the budget. No more laws are made once the first is spent, and none if one would take the second.
_DESIGN_SHARE = 0.1
_MOST_SHARE_FOR_ONE = 0.2
_RACE_SHARE = 0.015


def best_feedback_policy(learner: ValueLearner, arena: Arena, objective: Objective) -> PolicyTrial | None:
    """Return the trial of the best feedback rule, or None if there is none or the budget affords none."""
    problem = arena.problem
    box = problem.system.action_box
    if box is None:
        return None
    explored = learner.explored
    early = explored.subset(np.flatnonzero(explored.depth < _EARLY_STEPS))
    if not len(early.rows):
        early = explored
    dimensions = learner.dimensions[learner.dimensions < problem.dimensions]  # A row may end with a reward.
    spread = early.rows[:, dimensions].std(axis=0)
    units = FeedbackUnits(dimensions, np.where(spread > 0, spread, 1.0), float(early.reward.std()) or 1.0)
    design = FeedbackDesign(problem, box, units, new_seed(arena.rng))
    models = learner.models_to_track
    seconds_for_one = len(models) * design.steps_per_law * learner.seconds_per_step()
    if seconds_for_one > _MOST_SHARE_FOR_ONE * arena.budget:
        return None

    # A system that must be balanced starts near its equilibrium. For any other, the best reward marks it.
    mean_start = early.rows[early.depth == early.depth.min()].mean(axis=0)
    guesses = (mean_start, explored.rows[explored.reward.argmax()])
    clock = arena.clock.part(_DESIGN_SHARE * arena.budget)
    trials = []
    for guess, penalty in itertools.product(guesses, _PENALTIES):
        rule = design.rule(models, guess, penalty)
        if rule is not None:
            trials.append(arena.trial_of_rule(rule, is_crude=True).run(0))
        if clock.left < 0:
            break
    if not trials:
        return None

    seconds = _RACE_SHARE * arena.budget
    best = arena.race(trials, objective, seconds)
    if len(models) == 1 or best.seconds_per_pass > _DESIGN_SHARE * arena.budget:
        return best
    best_rule = best.policy.members[0].rule
    variants = [CertaintyEquivalentRule(best_rule, share) for share in _LIKELIEST_SHARES]
    rivals = [arena.trial_of_rule(variant, is_crude=True) for variant in variants]
    return arena.race([best, *rivals], objective, seconds)
