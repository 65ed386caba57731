"""Where one search tries its rules: on one clock, and on episodes that begin alike."""

from collections.abc import Sequence

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners.learnt.pace import Pace
from ramcp_gym.planners.learnt.rules.rollout import RolloutRule
from ramcp_gym.planners.learnt.trials import PolicyTrial, race
from ramcp_gym.policies.objective import Objective
from ramcp_gym.risk import Expectation
from ramcp_gym.search.clock import Clock
from ramcp_gym.simulators.policy import RuleWithBelief, SimulatorPolicy
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule

_LEAST_BELIEF = 1e-12  # so that evidence can bring any of a rule's models back


class Arena:
    """Makes the trials of one search.

    Args:
        problem: The simulator.
        model_groups: `[model]`, the position among a rule's models of the one that stands for each.
        clock: The whole search's clock.
        budget: The seconds on that clock of which the stages take their shares.
        rng: The whole search's generator.

    Attributes:
        pace: What work costs on that clock.
        risk_neutral: The objective that is the mean return under the prior.
        random_play: A trial of random actions, as a baseline.
        returns_seen: The returns of that trial, and of every one that has been raced and is not `is_crude`.
    """

    def __init__(
        self,
        problem: GenerativeProblem,
        model_groups: Ints,
        clock: Clock,
        budget: float,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.clock = clock
        self.rng = rng
        self.budget = budget
        self.pace = Pace(clock)
        self._model_groups = model_groups
        self._shared_seed = new_seed(rng)
        self.risk_neutral = Objective.without_optima(problem, Expectation())
        self.random_play = self.trial_of_rule(RolloutRule(None)).run(0)
        self.returns_seen = [self.random_play.returns]

    def seconds_until(self, share: float) -> float:
        """Return the seconds left until that share of the budget is spent."""
        return share * self.budget - self.clock.elapsed

    def trial_of_policy(
        self, policy: SimulatorPolicy, emphasis: Floats | None = None, seed: int | None = None
    ) -> PolicyTrial:
        """Return a trial that plays every model, and those with more weight more often.

        The weights are the prior, averaged with the belief `emphasis[model]` if that is given. Without a
        `seed`, the episodes begin as those of the other trials do.
        """
        prior = self.problem.prior
        weights = prior if emphasis is None else (emphasis + prior) / 2
        episodes_per_pass = np.maximum(np.rint(weights * len(weights)), 1).astype(int)
        models = np.arange(len(weights)).repeat(episodes_per_pass)
        return PolicyTrial(policy, models, self._shared_seed if seed is None else seed, self.clock)

    def trial_of_rule(
        self, rule: DecisionRule, belief: Floats | None = None, is_crude: bool = False
    ) -> PolicyTrial:
        """Return a trial of one rule, which starts from `belief[model]` or else from the prior."""
        if belief is None:
            belief = self.problem.prior
        weights: Floats = np.ones(1)
        if len(rule.models) > 1:
            weights = np.bincount(self.groups_of(rule), belief) + _LEAST_BELIEF
        trial = self.trial_of_mixture([RuleWithBelief(rule, weights / weights.sum())], np.ones(1))
        trial.is_crude = is_crude
        return trial

    def groups_of(self, rule: DecisionRule) -> Ints:
        """Return `[model]`, the position among a rule's models of the one that stands for each."""
        n_models = self.problem.n_models
        if len(rule.models) == n_models:
            return np.arange(n_models)
        return self._model_groups if len(rule.models) > 1 else np.zeros(n_models, int)

    def trial_of_mixture(self, members: Sequence[RuleWithBelief], weights: Floats) -> PolicyTrial:
        """Return a trial of the policy that draws one of `members` by `weights[member]`."""
        problem = self.problem
        policy = SimulatorPolicy(
            problem, problem, tuple(members), weights, problem.horizon, self._shared_seed
        )
        return self.trial_of_policy(policy)

    def race(
        self, trials: list[PolicyTrial], objective: Objective, seconds: float, head_start: float = 0.0
    ) -> PolicyTrial:
        """Return the winner, as `trials.race` does, and note the returns of them all."""
        winner = race(trials, objective, seconds, head_start)
        self.returns_seen += [trial.returns for trial in trials if not trial.is_crude]
        return winner
