"""The simple policies that are tried before any values are learnt.

They are each constant action, the action that pays most at once, and a short look ahead. They serve twice.
The best of them meets the learnt rules in the last race, so learning that has gone wrong cannot win. And
where it goes shows which states matter, when random play runs far away from those.
"""

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym._utils.tolerances import ROULETTE
from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.rules.constant import ConstantRule, keeping_to
from ramcp_gym.planners.learnt.rules.simulation import SimulationRule
from ramcp_gym.planners.learnt.runs import run_side_by_side
from ramcp_gym.planners.learnt.trials import PolicyTrial
from ramcp_gym.policies.objective import Objective
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.simulators.states import StateRows

# A policy is left out if one episode on each model would take more than some share of the budget. That is so
# for a slow simulator under a short limit. The greedy rule may take the most, since it often does well alone.
_MOST_SHARE = 0.08
_MOST_SHARE_FOR_GREEDY = 0.25
_RACE_SHARE = 0.02  # of the budget, beyond those first episodes

# More steps see further, but holding one action for long says little about choosing afresh at each step.
_STEPS_HELD = 3
_SAMPLES = 16  # of each action, if steps are random; they share their random numbers, so few will do


def best_simple_policy(learner: ValueLearner, arena: Arena, objective: Objective) -> PolicyTrial | None:
    """Return the trial of the best simple policy that the budget affords, or None if it affords none."""
    problem = arena.problem
    n_samples = _SAMPLES if problem.system.is_random else 1
    # A larger batch costs a vectorised simulator next to no more time, unless its steps are what is counted.
    batches_are_free = problem.system.vectorized and not arena.pace.counts_steps
    # Random play has shown what it costs to play an episode on each model, with one call for each step.
    share_of_a_pass = arena.random_play.seconds_per_pass / arena.budget
    runs_per_action = 1 if batches_are_free else max(n_samples, len(learner.models))
    passes_for_constants = 1 if batches_are_free else problem.n_actions
    share_for_constants = passes_for_constants * arena.random_play.seconds_per_pass / arena.clock.limit
    share_for_greedy = share_of_a_pass * problem.n_actions * runs_per_action

    def look_ahead(name: str, depth: int) -> PolicyTrial:
        rule = SimulationRule(name, learner.models, None, depth, n_samples)
        return arena.trial_of_rule(rule, is_crude=True).run(0)

    trials = []
    box = problem.system.action_box
    action = None
    if share_for_constants < _MOST_SHARE:
        action = _best_constant_action(arena, objective)
    elif box is not None:  # Doing nothing, or as near to that as the box allows, is always worth a try.
        action = int(box.nearest_listed(np.zeros((1, box.size)))[0])
    if action is not None:
        rule = ConstantRule(f"always {problem.action_names.spoken(action)}", action)
        trials.append(arena.trial_of_rule(rule, is_crude=True).run(0))
    if share_for_greedy < _MOST_SHARE_FOR_GREEDY:
        greedy = look_ahead("the action that pays most at once", 1)
        trials.append(greedy)
        if _STEPS_HELD * greedy.seconds_per_pass / arena.budget < _MOST_SHARE:
            trials.append(
                look_ahead(f"the action that pays most if held for {_STEPS_HELD} steps", _STEPS_HELD)
            )
    if not trials:
        return None
    return arena.race(trials, objective, _RACE_SHARE * arena.budget)


def _best_constant_action(arena: Arena, objective: Objective) -> int:
    """Return the action that does best in one episode on each model. All are played in a single batch."""
    problem = arena.problem
    rng = np.random.default_rng(new_seed(arena.rng))
    actions, models = np.divmod(np.arange(problem.n_actions * problem.n_models), problem.n_models)
    rows = problem.starts(problem.n_models, rng)[models]  # Every action gets the same starts.

    def keep_to_action(step: int, running: Ints, rows: StateRows) -> Ints | None:
        if problem.discount**step < ROULETTE:  # The rest would seldom change the order.
            return None
        return keeping_to(problem, rows, actions[running])

    n_steps = steps_that_matter(problem.horizon, problem.discount)
    returns = run_side_by_side(
        problem.step, problem.discount, models, rows, keep_to_action, n_steps, rng
    ).returns
    by_action = returns.reshape(problem.n_actions, problem.n_models)
    return int(np.argmax([objective.value(model_values) for model_values in by_action]))
