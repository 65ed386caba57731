"""Learning in rounds: add anchors, sample their steps, learn the values, and race the rules that read them.

The first anchors cover all that was found, and later ones where the best policy goes. In many dimensions that
is often a linear rule at first.
"""

from ramcp_gym.planners.learnt.arena import Arena
from ramcp_gym.planners.learnt.learner import Learner
from ramcp_gym.planners.learnt.linear import LinearSearch
from ramcp_gym.planners.learnt.trials import Trial

# Shares of the budget: how long a part takes, and where the rounds end.
FIRST_ROUND, _ROUND, _SHORTEST_ROUND, _FITTING = 0.15, 0.2, 0.07, 0.06
_LEARNT, _LEARNT_IF_COMPLETE = 0.64, 0.5
_TRYING = 0.25  # of a round
_KEPT_ROUNDS, _MOST_FITS, _LINEAR_DIMENSIONS = 3, 4, 3
_GAIN = 0.1  # of its lead on random play; a linear rule that gained less is fitted no further
_MOST_COUNTED_ROUNDS = (
    12  # under a budget of steps, of which a round that finds nothing new spends hardly any
)


def learn(learner: Learner, arena: Arena) -> tuple[list[Trial], list[Trial]]:
    """The winners of the last rounds, the latest first; and the linear rule, if one was fitted."""
    if len(learner.dimensions) < _LINEAR_DIMENSIONS:
        return _rounds(learner, arena, []), []
    search = LinearSearch(arena.problem, learner.dimensions, learner.found, arena.rng)
    seconds = _FITTING * arena.limit

    def fit() -> Trial:
        return arena.trial_of(search.improve(arena.clock.part(seconds))).run(seconds / 10)

    first = last = arena.random_play.score(arena.neutral)
    for _ in range(_MOST_FITS):
        score = (linear := fit()).score(arena.neutral)
        if not score - last > _GAIN * (score - first) > 0:
            break
        last = score
    leaders = _rounds(learner, arena, [linear])
    return leaders, [fit() if score > leaders[0].score(arena.neutral) else linear]


def _rounds(learner: Learner, arena: Arena, rivals: list[Trial]) -> list[Trial]:
    """A round that ends early leaves room for more. The `rivals` that beat its winner guide the next too."""
    seconds, leaders, guides = FIRST_ROUND * arena.limit, list[Trial](), list[Trial]()
    rounds_done = 0
    while not leaders or seconds > _SHORTEST_ROUND * arena.limit + learner.seconds_for_tables:
        clock, trying = arena.clock.part(seconds), _TRYING * seconds
        rules = learner.improve([step for guide in guides for step in guide.visited], seconds - trying)
        trying = trying if clock.left > trying / 2 else trying / 2
        leader = arena.race([arena.trial_of(rule) for rule in rules], arena.neutral, trying)
        if learner.is_complete:  # more rounds would only add samples
            learner.improve([], max(arena.until(_LEARNT_IF_COMPLETE), 0))
            return [arena.trial_of(learner.rule).run(0)]
        leaders, score = [leader, *leaders][:_KEPT_ROUNDS], leader.score(arena.neutral)
        guides = [leader, *(rival for rival in rivals if rival.score(arena.neutral) > score)]
        seconds = max(_ROUND * arena.limit, 8 * leader.seconds_a_pass)  # time to learn, beside the trials
        seconds = seconds if 1.5 * seconds < arena.until(_LEARNT) else arena.until(_LEARNT)
        rounds_done += 1
        if arena.pace.counts_steps and rounds_done == _MOST_COUNTED_ROUNDS:
            break
    return leaders
