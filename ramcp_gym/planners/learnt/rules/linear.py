"""A rule that needs no values: play the action a with the greatest  W[a] . (1, state).

If actions are continuous, W has a row for each of an action's numbers, and W . (1, state) is the action.

In many dimensions the representative states are too thin to find a good policy unaided, while W has few
numbers. Such a rule learns nothing about the model. But it is a floor for the other rules, and it shows where
representative states are needed.

W is fitted to the mean return under the prior by the cross-entropy method (Rubinstein and Kroese, 2004, "The
Cross-Entropy Method"). Each generation draws rules from a normal distribution and plays them. The
distribution's mean and spread then move towards those of the best few, the *elite*.
"""

from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.planners.learnt.runs import run_side_by_side
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch, best_legal
from ramcp_gym.simulators.states import StateRows

# The size of a generation. A larger one picks a surer elite, and leaves time for fewer generations.
_TARGET_GENERATIONS = 20  # in one call of `improve`
FEWEST_RULES = 24
_MOST_RULES = 200
_USUAL_EPISODES_PER_RULE = 4
_MOST_EPISODES_PER_RULE = 16
_MOST_GROWTH = 4  # from one generation to the next, since a small one's time says little

# These trade the speed of the search for the risk that it settles too soon.
_ELITE_SHARE = 0.15
_STEP_SIZE = 0.6
_LEAST_SPREAD = 0.03

_START_SAMPLES = 256


class _StandardUnits(NamedTuple):
    """The units in which W reads a state."""

    dimensions: Ints  # [counted dimension]
    centre: Floats  # [counted dimension]
    spread: Floats  # [counted dimension]

    def features(self, rows: StateRows) -> Floats:
        """Return `[episode, feature]`: a constant 1, and then the state in these units."""
        return np.column_stack((np.ones(len(rows)), (rows[:, self.dimensions] - self.centre) / self.spread))

    def moved_towards(self, rows: StateRows, share: float) -> "_StandardUnits":
        """Return units that are this `share` of the way to the mean and spread of `rows`."""
        states = rows[:, self.dimensions].astype(float)
        deviations = states.std(axis=0)
        target_spread = np.where(deviations > 0, deviations, self.spread)
        return self._replace(
            centre=self.centre + share * (states.mean(axis=0) - self.centre),
            spread=self.spread * (target_spread / self.spread) ** share,
        )


def _actions_from(problem: GenerativeProblem, rows: StateRows, scores: Floats) -> Actions:
    """Return the actions for `scores[episode, row of W]`."""
    box = problem.system.action_box
    return best_legal(problem, rows, scores) if box is None else box.from_scaled(scores)


class LinearRule(DecisionRule):
    """The rule for one W, which is `weights[action, feature]`."""

    name = "a linear rule"

    def __init__(self, units: _StandardUnits, weights: Floats) -> None:
        self.models = np.zeros(1, int)
        self._units = units
        self._weights = weights

    def choose(self, now: EpisodeBatch) -> Actions:
        """Return the actions that W gives."""
        return _actions_from(now.problem, now.rows, self._units.features(now.rows) @ self._weights.T)


class _GenerationOutcome(NamedTuple):
    """What a generation's rules earned, and where they went."""

    returns: Floats  # [rule], summed over its episodes
    visitors: Ints  # [visit], the rule that made it
    visited_rows: StateRows  # [visit, dimension]


class LinearSearch:
    """A normal distribution over W, in units of the states that its best draws visit.

    Args:
        problem: The simulator.
        dimensions: The indices of the dimensions that W reads.
        explored_rows: `[state, dimension]`, states that set the first units.
        rng: The generator to draw from.
    """

    def __init__(
        self, problem: GenerativeProblem, dimensions: Ints, explored_rows: StateRows, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._rng = rng
        self._starts = problem.starts(_START_SAMPLES, rng)
        raw_units = _StandardUnits(dimensions, np.zeros(len(dimensions)), np.ones(len(dimensions)))
        self._units = raw_units.moved_towards(explored_rows, 1)
        box = problem.system.action_box
        n_features = 1 + len(dimensions)
        self._mean = np.zeros((problem.n_actions if box is None else box.size, n_features))  # as W
        # Only the order of scores matters, but a continuous action must not always be at a limit.
        self._spread = np.full(self._mean.shape, 1.0 if box is None else n_features**-0.5)
        self._episodes_per_generation = float(FEWEST_RULES)

    @property
    def rule(self) -> LinearRule:
        """The rule at the distribution's mean."""
        return LinearRule(self._units, self._mean)

    def improve(self, clock: Clock) -> LinearRule:
        """Run generations for as long as `clock` allows, and return the rule found."""
        last_seconds = 0.0
        while clock.left > last_seconds:
            began = clock.elapsed
            n_episodes = self._episodes_per_generation
            n_rules = int(np.clip(n_episodes / _USUAL_EPISODES_PER_RULE, FEWEST_RULES, _MOST_RULES))
            episodes_per_rule = int(np.clip(n_episodes // n_rules, 1, _MOST_EPISODES_PER_RULE))
            self.generation(n_rules, episodes_per_rule, clock)

            last_seconds = clock.elapsed - began
            growth = min(clock.limit / _TARGET_GENERATIONS / last_seconds, _MOST_GROWTH)
            self._episodes_per_generation = n_rules * episodes_per_rule * growth
        return self.rule

    def generation(self, n_rules: int, episodes_per_rule: int, clock: Clock) -> None:
        """Draw and play some rules, and move the distribution towards the best of them."""
        weights = self._rng.normal(self._mean, self._spread, (n_rules, *self._mean.shape))
        outcome = self._play(weights, episodes_per_rule, clock)
        if outcome is None or not np.ptp(outcome.returns):  # With nothing to go by, keep looking as widely.
            return

        elite = np.argsort(-outcome.returns)[: round(_ELITE_SHARE * n_rules)]
        # The spread is taken around the old mean, so it stays wide for as long as the mean is moving.
        elite_spread = np.sqrt(((weights[elite] - self._mean) ** 2).mean(axis=0))
        self._mean = self._mean + _STEP_SIZE * (weights[elite].mean(axis=0) - self._mean)
        self._spread = np.maximum(self._spread + _STEP_SIZE * (elite_spread - self._spread), _LEAST_SPREAD)
        elite_rows = outcome.visited_rows[np.isin(outcome.visitors, elite)]
        self._units = self._units.moved_towards(elite_rows, _STEP_SIZE / 2)

    def _play(self, weights: Floats, episodes_per_rule: int, clock: Clock) -> _GenerationOutcome | None:
        """Play `weights[rule, action, feature]` on the same starts and models. Return None if out of time."""
        problem = self._problem
        rng = self._rng
        n_rules = len(weights)
        rules = np.arange(n_rules).repeat(episodes_per_rule)
        rows = np.tile(rng.choice(self._starts, episodes_per_rule), (n_rules, 1))
        levels = (np.arange(episodes_per_rule) + rng.random()) / episodes_per_rule  # spread over the prior
        models = np.tile(problem.prior.cumsum()[:-1].searchsorted(levels, side="right"), n_rules)

        visitors = []
        visited_rows = []

        def follow_rules(step: int, running: Ints, rows: StateRows) -> Actions | None:
            if step > 0 and clock.left < 0:
                return None
            visitors.append(rules[running])
            visited_rows.append(rows)
            scores = np.einsum("naf,nf->na", weights[rules[running]], self._units.features(rows))
            return _actions_from(problem, rows, scores)

        n_steps = steps_that_matter(problem.horizon, problem.discount)
        outcome = run_side_by_side(problem.step, problem.discount, models, rows, follow_rules, n_steps, rng)
        if outcome.steps < n_steps and len(outcome.running):
            return None
        returns = np.bincount(rules, outcome.returns, n_rules).astype(float)
        return _GenerationOutcome(returns, np.concatenate(visitors), np.concatenate(visited_rows))
