"""Learning in rounds: add representative states, sample their steps, learn the values, and race the rules.

The first states cover what exploration found, and later ones lie where the best policy goes. At first that
may be a simple policy or, in many dimensions, a linear rule.
"""

from typing import NamedTuple

from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.learner import ValueLearner
from ramcp_gym.planners.learnt.regulators import best_feedback_policy
from ramcp_gym.planners.learnt.rules.linear import FEWEST_RULES, LinearSearch
from ramcp_gym.planners.learnt.simple import best_simple_policy
from ramcp_gym.planners.learnt.trials import PolicyTrial
from ramcp_gym.policies.objective import Objective

# How long each part takes, as a share of the budget. Longer rounds learn more at once, and shorter ones
# follow the policy more often.
FIRST_ROUND_SHARE = 0.15
_ROUND_SHARE = 0.2
_SHORTEST_ROUND_SHARE = 0.07
_LINEAR_FIT_SHARE = 0.06
_LINEAR_FIT_SHARE_WITHOUT_VALUES = 0.12

# Where the learning ends, as a share of the budget.
_LEARNING_END = 0.64
# This one is of the whole search. With samples enough the tables are evidence, and scoring needs little time.
_LEARNING_END_IF_COMPLETE = 0.5

_RACE_SHARE = 0.25  # of a round
_PASSES_PER_ROUND = 8  # A round lasts as long as so many passes at least, to leave time beside its race.
_KEPT_WINNERS = 3  # A later round is not always better, so the last few winners meet again.
# Under a budget of steps, a round that finds nothing new spends hardly any, so the rounds must be counted.
_MOST_ROUNDS_ON_STEPS = 12

_FEWEST_DIMENSIONS_FOR_LINEAR = 3
_MOST_LINEAR_FITS = 4
_WORTHWHILE_GAIN = 0.1  # of its lead on random play; a linear rule that gained less is fitted no further


class LearntCandidates(NamedTuple):
    """The trials that the rounds hand on."""

    winners: list[PolicyTrial]  # of the last rounds, the latest first; it is empty if no values were learnt
    others: list[PolicyTrial]  # the best of each kind of policy that needs no values


def learn(learner: ValueLearner, arena: Arena, objective: Objective, learns_values: bool) -> LearntCandidates:
    """Try the policies that need no values, and then run the rounds if `learns_values`."""
    best_simple = best_simple_policy(learner, arena, objective)
    simple = [] if best_simple is None else [best_simple]
    # It guides the rounds only where exploration has run away. Elsewhere it often just plays safe, and states
    # along its way would be taken from the search for a far goal.
    has_run_away = (
        learns_values and best_simple is not None and learner.drop_runaway_states(best_simple.visited)
    )
    best_feedback = best_feedback_policy(learner, arena, objective)
    feedback = [] if best_feedback is None else [best_feedback]
    others = [*feedback, *simple]
    rivals = others if has_run_away else feedback

    if not learns_values:
        fit = _LinearFit(learner, arena, _LINEAR_FIT_SHARE_WITHOUT_VALUES)
        if fit.is_affordable:
            others = [*others, fit.while_improving()]
        return LearntCandidates([], others)
    if len(learner.dimensions) < _FEWEST_DIMENSIONS_FOR_LINEAR:
        return LearntCandidates(_run_rounds(learner, arena, rivals), others)

    fit = _LinearFit(learner, arena, _LINEAR_FIT_SHARE)
    linear = fit.while_improving()
    winners = _run_rounds(learner, arena, [linear, *rivals])
    if linear.score(arena.risk_neutral) > winners[0].score(arena.risk_neutral):
        linear = fit.further()  # It still leads, so it is worth more time.
    return LearntCandidates(winners, [linear, *others])


class _LinearFit:
    """Fits a linear rule in spells, each of which takes this `share` of the budget."""

    def __init__(self, learner: ValueLearner, arena: Arena, share: float) -> None:
        self._search = LinearSearch(arena.problem, learner.dimensions, learner.explored.rows, arena.rng)
        self._arena = arena
        self._seconds = share * arena.budget

    @property
    def is_affordable(self) -> bool:
        """Whether a spell has room for the smallest generation, if its episodes last as random ones do."""
        random_play = self._arena.random_play
        if self._arena.problem.system.vectorized:
            return random_play.seconds_per_pass < self._seconds
        return FEWEST_RULES * random_play.seconds_per_pass / len(random_play.models) < self._seconds

    def further(self) -> PolicyTrial:
        """Fit for one more spell, and return a trial of the rule."""
        rule = self._search.improve(self._arena.clock.part(self._seconds))
        return self._arena.trial_of_rule(rule).run(self._seconds / 10)

    def while_improving(self) -> PolicyTrial:
        """Fit until a spell gains little, and return a trial of the rule."""
        objective = self._arena.risk_neutral
        random_score = self._arena.random_play.score(objective)
        previous_score = random_score
        for _ in range(_MOST_LINEAR_FITS):
            trial = self.further()
            score = trial.score(objective)
            is_improving = score - previous_score > _WORTHWHILE_GAIN * (score - random_score) > 0
            if not is_improving:
                break
            previous_score = score
        return trial


def _run_rounds(learner: ValueLearner, arena: Arena, rivals: list[PolicyTrial]) -> list[PolicyTrial]:
    """Return the winners of the last rounds, the latest first. A round that ends early leaves room for more.

    Each round adds states where the last winner went, and also where any of the `rivals` did that scored
    higher.
    """
    objective = arena.risk_neutral
    seconds = FIRST_ROUND_SHARE * arena.budget
    winners: list[PolicyTrial] = []
    guides: list[PolicyTrial] = []
    rounds_done = 0
    while not winners or seconds > _SHORTEST_ROUND_SHARE * arena.budget + learner.seconds_for_tables:
        clock = arena.clock.part(seconds)
        race_seconds = _RACE_SHARE * seconds
        visited = [states for guide in guides for states in guide.visited]
        rules = learner.improve(visited, seconds - race_seconds)
        if clock.left <= race_seconds / 2:  # The learning has overrun.
            race_seconds /= 2
        winner = arena.race([arena.trial_of_rule(rule) for rule in rules], objective, race_seconds)

        if learner.is_complete:  # More rounds would only add samples, so add them all at once.
            seconds_left = _LEARNING_END_IF_COMPLETE * arena.clock.limit - arena.clock.elapsed
            learner.improve([], max(seconds_left, 0))
            return [arena.trial_of_rule(learner.rule).run(0)]

        winners = [winner, *winners][:_KEPT_WINNERS]
        guides = [winner, *(rival for rival in rivals if rival.score(objective) > winner.score(objective))]

        seconds = max(_ROUND_SHARE * arena.budget, _PASSES_PER_ROUND * winner.seconds_per_pass)
        seconds_left = arena.seconds_until(_LEARNING_END)
        if seconds_left <= 1.5 * seconds:  # The next round is the last, and takes all that is left.
            seconds = seconds_left
        rounds_done += 1
        if arena.pace.counts_steps and rounds_done == _MOST_ROUNDS_ON_STEPS:
            break
    return winners
