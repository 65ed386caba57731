"""Deciding how many states, samples and models a budget affords, and learning the values on them.

A *step* here is one call of the simulator. A round takes states * samples * actions * models of them.
With N states in d dimensions and n samples of each, the error of the values goes as

    noise * n ** -0.5  +  N ** (-2 / d)

For a given N * n, the two terms balance where N grows as (N * n / noise ** 2) ** (d / (d + 4)).

Some simulators make the job easier. The states are *listable* if they are few enough to represent them all,
and the list is *complete* while it has every state met. Samples *merge* if many of them reach the same
successor. Tables are *faithful* if their probabilities are good enough to serve as the likelihood.
"""

from collections.abc import Callable

import numpy as np

from ramcp_gym._utils.arrays import Flags, Ints
from ramcp_gym.planners.learnt import exploration, probes
from ramcp_gym.planners.learnt.exploration import ExploredSteps
from ramcp_gym.planners.learnt.pace import Pace
from ramcp_gym.planners.learnt.representative import RepresentativeStates, StateMetric
from ramcp_gym.planners.learnt.rules.certainty_equivalent import CertaintyEquivalentRule
from ramcp_gym.planners.learnt.rules.neighbours import NeighbourRule
from ramcp_gym.planners.learnt.rules.regression import RegressionRule
from ramcp_gym.planners.learnt.sampling import SampledSteps
from ramcp_gym.planners.learnt.values import (
    RegressionFeatures,
    run_value_iteration,
    stages_by_regression,
    stages_on_tables,
)
from ramcp_gym.problem import TabularProblem
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.policy import StatesAtStep
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule
from ramcp_gym.simulators.states import StateRows

# Memory limits the steps of exploration, and those of one round. A round can take far more if its samples
# merge into few successors, which shows in a small overhead.
_MOST_EXPLORED_STEPS = 150_000
_MOST_STEPS = 350_000
_MOST_MERGING_STEPS = 8_000_000
_MERGING_OVERHEAD = 2e-6  # seconds for each step

_LONGEST_EXPLORATION = 5  # times its usual length

# A round's time, and how it is shared out.
_SAMPLING_SHARE = 0.75  # with the making of the tables; the rest is for value iteration
_TABLES_SHARE_BESIDE_REGRESSION = 0.6  # of the time for value iteration
_LEAST_ITERATION_SECONDS = 0.05
# Value iteration gets these shares of the round even if the sampling overran, since without it all is wasted.
_LEAST_SHARE_FOR_TABLES = 1 / 4
_LEAST_SHARE_FOR_REGRESSION = 1 / 8
_FEWEST_TIMED_STEPS = 10_000  # Fewer would not show the overhead.

# The limits on a round's sizes.
_FEWEST_MODELS = 8
_MOST_TRACKED_MODELS = 100
_FEWEST_STEPS_PER_ACTION = 8  # for each model
_FEWEST_SAMPLES = 2
_MOST_SAMPLES = 20_000

# What a model needs, to be worth taking beyond the fewest. More models leave each fewer states and samples.
_WANTED_STATES_PER_DIMENSION = 50  # in up to three dimensions
_WANTED_SAMPLES = 100

_LEAST_STATES_PER_DIMENSION = 20.0  # for a dimension to be counted just in case
_LISTABLE_REPEATS = 20  # States that come up more often than this, on average, may be few enough to list.
_SAMPLES_WORTH_LISTING = 16  # All the states are listed if each can still get so many samples.
_USUAL_NOISE = 0.2  # of the spread of the states; with less, more states gain more than more samples
_LEAST_RELATIVE_NOISE = 0.1  # of the usual; less is not trusted, since it is measured in only a few states
_STATES_FACTOR = (
    4  # The formula gives only a rate of growth. More means more states, with fewer samples each.
)

# Sampled transitions are good enough to be evidence with so many samples, in up to so many dimensions.
_FAITHFUL_SAMPLES = 50
_FAITHFUL_DIMENSIONS = 2

# Larger neighbourhoods, which are tried if each is a small enough part of the states.
_WIDER_NEIGHBOURHOODS = (32, 128)
_STATES_PER_NEIGHBOUR = 20

_START_SAMPLES = 500
_DETOUR_STEPS = 4  # of random actions, from where a policy went


class ValueLearner:
    """Explores a simulator when it is made, and then learns its models' values, one round at a time.

    Args:
        problem: The simulator, with its engine.
        exploration_clock: The usual length of the exploration. Later phases take parts of the same budget.
        round_seconds: How long the first round will be.
        rng: The generator to draw from.

    Attributes:
        explored: The steps of exploration.
        dimensions: The indices of the dimensions that count.
        models: `[rule's model]`, the indices of the models whose values are learnt.
        model_groups: `[model]`, the position in `models` of the one that stands for each.
        tables: The latest round's tables.
        rule: The plainest rule on those tables.
        seconds_for_tables: What making them took, which every round spends again on all the samples.
    """

    tables: TabularProblem
    rule: NeighbourRule
    seconds_for_tables: float

    def __init__(
        self,
        problem: GenerativeProblem,
        exploration_clock: Clock,
        round_seconds: float,
        rng: np.random.Generator,
    ) -> None:
        assert problem.engine is not None
        self._problem = problem
        self._engine = problem.engine
        self._rng = rng
        self._clock = exploration_clock
        self._pace = Pace(exploration_clock)
        self._is_random = problem.system.is_random
        self._round_seconds = round_seconds
        self._starts = problem.starts(_START_SAMPLES if callable(problem.start) else 1, rng)

        longest = exploration_clock.part(_LONGEST_EXPLORATION * exploration_clock.limit)
        explored = exploration.explore(problem, _MOST_EXPLORED_STEPS, exploration_clock, longest, rng)
        signatures = probes.model_signatures(problem, explored, rng)
        metric = self._study(explored, signatures.revealing_dimensions)

        # Take as many models as a round affords.
        n_models = self._affordable_models(round_seconds)
        self.models, self.model_groups = probes.representative_models(signatures.features, n_models)
        self._model_features = signatures.features
        self._samples = SampledSteps(problem, self.models, metric)
        self._has_left_states_out = False
        self._region: exploration.StateBox | None = None  # No state outside it is represented.

    def _study(self, explored: ExploredSteps, revealing_dimensions: Flags) -> StateMetric:
        """Find the dimensions that matter, and how the states lie in them. Return the metric over those."""
        problem = self._problem
        self.explored = explored
        influence = probes.measure_influence(problem, explored, self._rng)
        self.dimensions = self._dimensions_that_count(
            explored, influence, revealing_dimensions, self._round_seconds
        )
        metric = StateMetric.over(explored.rows, self.dimensions)
        self._noise = probes.measure_noise(problem, explored, metric, self._rng) if self._is_random else 0.0
        self._n_distinct_states = len(np.unique(exploration.cell_keys(metric(explored.rows), 0)))
        self._is_listable = self._n_distinct_states < len(explored.rows) / _LISTABLE_REPEATS
        self._overhead = self._guess_overhead()
        return metric

    def drop_runaway_states(self, visited: list[StatesAtStep]) -> bool:
        """Forget the states that lie uselessly far from those a policy `visited`, and return whether any did.

        This must come before the first round.
        """
        near_policy = self._walks_from(visited, self._round_seconds)
        self._region = exploration.useful_region(self.explored, near_policy)
        if self._region is None:
            return False
        steps = ExploredSteps.joined([self.explored, near_policy])
        kept = steps.subset(np.flatnonzero(self._region.holds(steps.rows)))
        signatures = probes.model_signatures(self._problem, kept, self._rng)
        metric = self._study(kept, signatures.revealing_dimensions)
        self._samples = SampledSteps(self._problem, self.models, metric)
        return True

    @property
    def has_values(self) -> bool:
        """Whether a round has been run, so that there are `tables` and a `rule`."""
        return len(self._samples.rows) > 0

    @property
    def models_to_track(self) -> Ints:
        """The models for the beliefs of a rule that needs no values: all of them, if evidence is cheap."""
        n_models = self._problem.n_models
        return self.models if self._is_random or n_models > _MOST_TRACKED_MODELS else np.arange(n_models)

    def stand_ins(self, count: int) -> tuple[Ints, Ints]:
        """Return up to `count` models that stand for all, and `[model]`, the one that stands for each."""
        chosen, groups = probes.representative_models(self._model_features, count)
        return chosen, chosen[groups]

    @property
    def is_complete(self) -> bool:
        """Whether every state that was met is a representative state."""
        return self._is_listable and not self._has_left_states_out and self._region is None

    @property
    def is_faithful(self) -> bool:
        """Whether the tables' probabilities are good enough to be evidence."""
        if not self._is_random:
            return self.is_complete
        is_fine_enough = self.is_complete or len(self.dimensions) <= _FAITHFUL_DIMENSIONS
        fewest_samples = self._samples.counts.max(axis=1).min()
        return bool(is_fine_enough and fewest_samples >= _FAITHFUL_SAMPLES)

    def seconds_per_step(self, overhead: float = 0.0) -> float:
        """Return how far the clock moves with a simulated step, and `overhead` real seconds of other work."""
        return self._pace.seconds_per_step(self._engine.seconds_per_step + overhead)

    def improve(self, visited: list[StatesAtStep], seconds: float) -> list[DecisionRule]:
        """Add states around those `visited`, learn the values again, and return the rules to try."""
        clock = self._clock.part(seconds)
        states = self._sample_and_make_tables(visited, clock)

        tries_regression = not self.is_complete and len(self.dimensions) > _FAITHFUL_DIMENSIONS
        share = _TABLES_SHARE_BESIDE_REGRESSION if tries_regression else 1
        self.rule = self._neighbour_rule(states, max(clock.left * share, seconds * _LEAST_SHARE_FOR_TABLES))
        if self.is_complete:
            return [self.rule]

        rules: list[DecisionRule] = []
        for n_neighbours in _WIDER_NEIGHBOURHOODS:
            if len(self.dimensions) > 1 and _STATES_PER_NEIGHBOUR * n_neighbours < len(states):
                rules.append(self.rule.with_neighbours(n_neighbours))
        rules.append(self.rule)
        if tries_regression:
            rules.append(
                self._regression_rule(states, max(clock.left, seconds * _LEAST_SHARE_FOR_REGRESSION))
            )
        if len(self.models) > 1:
            rules.append(CertaintyEquivalentRule(rules[0]))
        return rules

    def _dimensions_that_count(
        self, explored: ExploredSteps, influence: probes.Influence, revealing: Flags, round_seconds: float
    ) -> Ints:
        """Return the dimensions that values will depend on. Models differ in those marked `revealing`."""
        counted = influence.upstream(influence.on_outcome)

        # A dimension that only shows the model still tells what information is worth. It is counted if none
        # of the others shows the model, or if the tables can then still be evidence.
        with_evidence = influence.upstream(counted | revealing)
        stays_faithful = self._is_random and with_evidence.sum() <= _FAITHFUL_DIMENSIONS
        if not (counted & revealing).any() or stays_faithful:
            counted = with_evidence

        # Given steps enough, a few dimensions without noise cost less than missing one that matters far out.
        if not self._is_random:
            varying = explored.varying_dimensions()
            n_states = _LEAST_STATES_PER_DIMENSION ** min(varying.sum(), 20)  # The cap avoids an overflow.
            if n_states * self.seconds_per_step() < round_seconds:
                counted |= varying
        return np.flatnonzero(counted) if counted.any() else np.zeros(1, int)

    def _guess_overhead(self) -> float:
        """Return a first guess at the real seconds that a sampled step takes beside the simulator's."""
        n_dimensions = len(self.dimensions)
        samples_merge = self._is_listable or (self._is_random and n_dimensions <= _FAITHFUL_DIMENSIONS)
        # A successor that merges with no other needs its own search for neighbours.
        return 2e-7 * n_dimensions if samples_merge else 6e-6 + 2e-6 * n_dimensions

    def _affordable_steps(self, seconds: float) -> float:
        """Return how many steps a round of `seconds` can sample."""
        steps = _SAMPLING_SHARE * seconds / self.seconds_per_step(self._overhead)
        samples_merge = self._is_random and self._overhead < _MERGING_OVERHEAD
        return min(steps, _MOST_MERGING_STEPS if samples_merge else _MOST_STEPS)

    def _affordable_models(self, seconds: float) -> int:
        """Return how many models a round of `seconds` can sample well."""
        if self._is_listable:
            wanted_steps = self._n_distinct_states
        else:
            wanted_steps = _WANTED_STATES_PER_DIMENSION ** min(len(self.dimensions), 3)
        if self._is_random:
            wanted_steps *= _WANTED_SAMPLES
        steps_per_action = self._affordable_steps(seconds) / self._problem.n_actions
        return max(int(steps_per_action / wanted_steps), _FEWEST_MODELS)

    def _sample_and_make_tables(self, visited: list[StatesAtStep], clock: Clock) -> RepresentativeStates:
        """Sample a round's steps and make `tables` of all the steps so far. Return the tables' states."""
        samples = self._samples
        steps_before = self._engine.transitions
        # Making the tables takes time but no steps, so only a time limit must keep half the round for it.
        timer = Clock(self._pace.time_limit(clock.limit / 2))

        if visited:
            candidates = self._states_near(visited, clock.limit)
            samples.measure_by(samples.metric.fitted_to(candidates))
        elif len(samples.rows):
            candidates = samples.rows
        else:
            candidates = self.explored.rows
        steps_per_action = self._affordable_steps(clock.left) / self._problem.n_actions / len(self.models)
        steps_per_action = max(steps_per_action, _FEWEST_STEPS_PER_ACTION)
        if len(samples.rows) and self.is_complete:
            self._add_samples(steps_per_action)
        else:
            self._add_states(candidates, steps_per_action, lambda: timer.left > 0)

        states = RepresentativeStates(samples.rows, samples.metric)
        prior = np.bincount(self.model_groups, self._problem.prior).astype(float)
        began = clock.elapsed
        self.tables = samples.tables(states, prior, samples.metric(self._starts))
        self.seconds_for_tables = clock.elapsed - began

        n_steps = self._engine.transitions - steps_before
        if n_steps > _FEWEST_TIMED_STEPS and not clock.is_repeatable:
            self._overhead = max(timer.elapsed / n_steps - self._engine.seconds_per_step, 1e-7)
        return states

    def _states_near(self, visited: list[StatesAtStep], seconds: float) -> StateRows:
        """Return states around those visited, less any that have run away."""
        rows = self._walks_from(visited, seconds).rows
        if self._region is None:
            return rows
        is_useful = self._region.holds(rows)
        return rows[is_useful] if is_useful.any() else self.explored.rows

    def _walks_from(self, visited: list[StatesAtStep], seconds: float) -> ExploredSteps:
        """Return a few random steps from some of the states visited, for a round of `seconds`."""
        rows = np.concatenate([states.rows for states in visited])
        depth = np.concatenate([np.full(len(states.rows), states.step) for states in visited])
        # The walks take about a fifteenth of the round's steps.
        n_walks = int(np.clip(self._affordable_steps(seconds) / (15 * _DETOUR_STEPS), 50, 8_000))
        chosen = self._rng.integers(len(rows), size=n_walks)
        return exploration.random_walks(
            self._problem, rows[chosen], depth[chosen], _DETOUR_STEPS, 1, self._rng
        )

    def _add_samples(self, steps_per_action: float) -> None:
        """Spend `steps_per_action` steps of each model on more samples of the present states."""
        n_states = len(self._samples.rows)
        n_samples = int(min(steps_per_action / n_states, _MOST_SAMPLES))
        if not self._is_random or not n_samples:
            return
        for states in np.array_split(np.arange(n_states), min(8, n_states)):  # in parts, to bound the memory
            self._samples.sample_more(states, n_samples, 0, self._rng)

    def _add_states(
        self, candidates: StateRows, steps_per_action: float, may_continue: Callable[[], bool]
    ) -> None:
        """Spend `steps_per_action` steps of each model on new states that cover the `candidates`."""
        samples = self._samples
        points = samples.metric(candidates)
        chosen, spacing = exploration.cover(points, self._affordable_states(steps_per_action), self._rng)
        if spacing > 0:
            self._has_left_states_out = True

        grain = spacing / 4  # Points that are closer than this are as good as one.
        if len(samples.rows):
            distances = RepresentativeStates(samples.rows, samples.metric).distances(points[chosen])
            chosen = chosen[distances > grain]
        if not len(chosen):
            return
        n_samples = 1
        if self._is_random:
            n_samples = int(np.clip(steps_per_action / len(chosen), _FEWEST_SAMPLES, _MOST_SAMPLES))
        samples.add(candidates[chosen], n_samples, grain, may_continue, self._rng)

    def _affordable_states(self, steps_per_action: float) -> int:
        """Return among how many states to share `steps_per_action` steps, by the module's formula."""
        if not self._is_random:
            return int(steps_per_action)
        n_dimensions = len(self.dimensions)
        relative_noise = np.clip(self._noise / _USUAL_NOISE, _LEAST_RELATIVE_NOISE, 1)
        exponent = n_dimensions / (n_dimensions + 4)
        balanced = _STATES_FACTOR * (steps_per_action / relative_noise**2) ** exponent
        n_states = min(balanced, steps_per_action / _FEWEST_SAMPLES)
        if self._is_listable:
            n_states = max(n_states, min(self._n_distinct_states, steps_per_action / _SAMPLES_WORTH_LISTING))
        return int(n_states)

    def _neighbour_rule(self, states: RepresentativeStates, seconds: float) -> NeighbourRule:
        """Return the rule from `seconds` of value iteration on the tables."""
        dynamics = self.tables.dynamics
        may_continue = self._pace.sweeps_within(
            max(seconds, _LEAST_ITERATION_SECONDS), dynamics.probability.size
        )
        q = run_value_iteration(self.tables, stages_on_tables(self.tables), may_continue)
        rule = NeighbourRule(self.models, states, q)
        if self.is_faithful and self._is_random and self._problem.system.likelihood is None:
            return rule.with_table_likelihoods(dynamics)
        return rule

    def _regression_rule(self, states: RepresentativeStates, seconds: float) -> RegressionRule:
        """Return the rule from `seconds` of fitted value iteration on the samples."""
        features = RegressionFeatures.over(states)
        n_features = features(states.points[:1]).size
        products_per_sweep = self._samples.rewards.size * n_features
        may_continue = self._pace.sweeps_within(max(seconds, _LEAST_ITERATION_SECONDS), products_per_sweep)
        stages = stages_by_regression(self._samples, states, features)
        return RegressionRule(
            self.models, states, features, run_value_iteration(self.tables, stages, may_continue)
        )
