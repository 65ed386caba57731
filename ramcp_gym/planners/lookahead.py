"""A policy that keeps learning to the last step, because it acts on its belief.

The policy follows the rule of `policies/lookahead_rule.py`. What is left to plan is the rule's two settings,
and the belief to start from. The best plan under a risk metric is a best response to the adversary's belief,
so caution is a *tilt*: the rule starts from that belief in place of the prior. Three phases share the budget.

1. Episodes on common random numbers pick the settings, by successive halving: Karnin, Koren and Somekh
   (2013), "Almost optimal exploration in multi-armed bandits".
2. The adversary proposes tilts by Frank-Wolfe steps, and the root game mixes the rule's runs from those. A
   risk-neutral objective needs no tilt, and skips this.
3. Episodes that played no part in either score the mixture, so that its estimate is not flattered.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.random import fixed_seed, generator, new_seed
from ramcp_gym.planners.episode_budget import EpisodeBudget
from ramcp_gym.policies.belief_policy import BeliefPolicy, SharedRegrets
from ramcp_gym.policies.known_model import known_model_returns
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import DeferredPlan, Plan, as_trace
from ramcp_gym.priors.dirichlet import DirichletRows
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.tabular import seen_tables
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock
from ramcp_gym.search.game import RootGame

_DEFAULT_SECONDS = 2.0
_MOST_EPISODES = 4_000_000  # The standard error is then a 2,000th of one episode's.

# The settings to try: the weights of the next decision's regret, and of the bonus for exploring. They run
# from nothing to well over the natural size of each term, which is 1 and about a third.
_CANDIDATES = list(itertools.product((0.0, 1.0, 3.0), (0.0, 0.1, 0.3, 1.0)))
_QMDP = 0  # This is the index of the candidate with neither term.
_SURVIVORS = (5, 2, 1)  # So many outlast each round of tuning, beside QMDP.

# Where the phases end, as shares of the budget. The rest goes to the scoring, which sets the margin.
_NEUTRAL_TUNING_ENDS = 0.45
_TUNING_ENDS = 0.25
_GAME_ENDS = 0.7
# Under risk the scoring has rounds, after each of which it aims more episodes at the models that matter.
_SCORING_ROUNDS_END = (0.8, 0.87, 0.94, 1.0)
_VALUE_DRAWS = 30  # These show which models may matter. The result only steers the sampling, so few will do.

_GAME_ROUNDS = 30  # More rounds would come nearer the equilibrium, but each would have fewer episodes.
_PRIOR_SHARE = 0.02  # This much of a tilt is the prior, so that a model that it ignores can still be learnt.
_LEAST_TILT = 1e-12  # This does the same for a model with no prior.

# The first tilt is a guess, from a few rounds of fictitious play that need no episodes.
_GUESSING_ROUNDS = 6
_LONGEST_GUESSED_HORIZON = 100

# For `UntunedLookahead`: the bonus's weight, in the middle of the candidates, and the episodes that score it.
_UNTUNED_EXPLORATION = 0.35
_UNTUNED_EPISODES = 5_000


@dataclass(frozen=True)
class Lookahead:
    """A planner whose policy acts on its belief at every step, and looks ahead for information.

    The policy weighs each model's own action values by the posterior, and favours actions that reveal much.
    It suits problems with many models, or with many next states to a step, where a search could not go deep.
    The plan's `model_values` are estimates, with `standard_errors`. Its `upper_bound` is proven.

    Args:
        time_limit: The seconds to plan for. It is 2 if there are no `iterations` either.
        iterations: How many episodes to simulate in all. With this and no time limit, a seed repeats the
            plan.

    Raises:
        ValueError: If a limit is not positive.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> bandit = gym.make("NPullBandit-v0").unwrapped.problem
        >>> plan = rg.Lookahead(iterations=2000).plan(bandit, rg.Expectation(), seed=0)
        >>> round(plan.value, 1), plan.is_estimate
        (0.7, True)
    """

    time_limit: float | None = None
    iterations: int | None = None
    _candidates: ClassVar[list[tuple[float, float]]] = _CANDIDATES

    def __post_init__(self) -> None:
        checks.search_budget(self.iterations, self.time_limit)

    def plan(self, problem: TabularProblem, risk: RiskMetric, seed: int | None = None) -> Plan:
        """Return a plan for the problem's whole episode.

        Args:
            problem: A `Problem`.
            risk: The risk metric to maximise.
            seed: Fixes the simulated episodes.

        Raises:
            ValueError: If the problem has no tables, or they are too large for memory.
        """
        problem = seen_tables(problem)
        has_no_limit = self.time_limit is None and self.iterations is None
        clock = Clock(_DEFAULT_SECONDS if has_no_limit else self.time_limit)
        objective = Objective.of(problem, risk)
        budget = EpisodeBudget(clock, self.iterations or _MOST_EPISODES)
        search = _LookaheadSearch(SharedRegrets(problem), objective, budget, seed)

        if objective.is_neutral:
            policy = search.policy(problem.prior, search.tune(self._candidates, _NEUTRAL_TUNING_ENDS))
        else:
            policy = search.mix(search.tune(self._candidates, _TUNING_ENDS))
        models, regrets = search.score(policy)
        values, errors = policy.estimate(problem.start, models, regrets)

        # An agent may evaluate the policy again at every step, so that gets fewer episodes than this did.
        policy = replace(policy, seed=new_seed(search.rng), episodes=min(len(models) // 4, policy.episodes))
        ran_out_of_episodes = budget.episodes_left(1.0) < 2 * problem.n_models
        return Plan.of(
            policy,
            problem,
            risk,
            model_values=values,
            standard_errors=errors,
            unseen=policy.unseen(problem.start, models, regrets),
            upper_bound=search.upper_bound(),
            trace=as_trace(search.game.history),
            stopped="iterations" if ran_out_of_episodes else "time",
        )


class LookaheadByBonus(Lookahead):
    """A `Lookahead` that tunes only the bonus for exploring, and leaves out the next decision's regret."""

    _candidates: ClassVar[list[tuple[float, float]]] = [pair for pair in _CANDIDATES if pair[0] == 0]


@dataclass(frozen=True)
class UntunedLookahead:
    """A planner that takes `Lookahead`'s rule at fixed settings and one guessed tilt, and plays no episodes.

    It is for an agent whose models change at every step. Scoring the policy takes far longer than one
    decision, so that waits until someone reads the plan's values.
    """

    def plan(self, problem: TabularProblem, risk: RiskMetric, seed: int | None = None) -> Plan:
        """Return a plan whose first decision is quick. The seed is for its scoring."""
        problem = seen_tables(problem)
        shared = SharedRegrets(problem, first_step_only=True)
        tilt = _guessed_tilt(shared, Objective.of(problem, risk))

        # The bonus assumes that one transition reveals the model. Under a Dirichlet prior with many
        # independent rows it reveals only a share, so the rest of the weight goes to the next-step term.
        drawn_from = problem.drawn_from
        n_unknown_rows = drawn_from.unknown_rows if isinstance(drawn_from, DirichletRows) else 1
        share = min(1, problem.n_actions / n_unknown_rows)
        settings = np.array([1 - share, share * _UNTUNED_EXPLORATION])

        policy = BeliefPolicy.of(shared, tilt, settings)
        policy = replace(policy, seed=fixed_seed(seed), episodes=_UNTUNED_EPISODES)
        return DeferredPlan.unevaluated(policy, problem, risk, stopped="iterations")


def _first_regrets(shared: SharedRegrets) -> Floats:
    """Return the regrets of the first decision, `[running start, action, hidden]`."""
    problem = shared.problem
    return shared.for_decision_at(problem.stages).regrets[-1, problem.running_starts()]


def _expected_regrets(problem: TabularProblem, first_regrets: Floats, belief: Floats) -> Floats:
    """Return the mean of `first_regrets` under a belief over the models, `[running start, action]`."""
    hidden_beliefs = problem.lift(belief, problem.running_starts())
    expected = np.einsum("sah,sh->sa", np.nan_to_num(first_regrets, posinf=0), hidden_beliefs)
    is_allowed = first_regrets[..., 0] < np.inf
    return np.where(is_allowed, expected, np.inf)


def _guessed_tilt(shared: SharedRegrets, objective: Objective) -> Floats:
    """Return a tilt from fictitious play on a guess at the values.

    The guess is each model's optimum, less the first decision's regret for as many steps as it takes to
    learn. Those are put at the square root of the horizon.
    """
    problem = shared.problem
    if objective.is_neutral:
        return problem.prior
    optima = known_model_returns(problem)
    starts = problem.running_starts()
    regrets = _first_regrets(shared)
    finite_regrets = np.nan_to_num(regrets, posinf=0)
    steps_to_learn = math.sqrt(min(problem.horizon, _LONGEST_GUESSED_HORIZON))

    tilt = problem.prior
    mean_regret = np.zeros(problem.n_models)
    for done in range(1, _GUESSING_ROUNDS + 1):
        actions = _expected_regrets(problem, regrets, tilt).argmin(axis=1)
        regret = problem.at_start(finite_regrets[np.arange(len(starts)), actions], starts)
        mean_regret += (regret - mean_regret) / done
        tilt = tilt + (objective.worst_belief(optima - steps_to_learn * mean_regret) - tilt) / done
    return _with_some_prior(tilt, problem.prior)


def _with_some_prior(belief: Floats, prior: Floats) -> Floats:
    return (1 - _PRIOR_SHARE) * belief + _PRIOR_SHARE * prior


class _LookaheadSearch:
    """The three phases of one call of `Lookahead.plan`.

    Attributes:
        tilt: The best estimate so far of the adversary's belief. Episodes are spent in proportion to it.
        game: The root game, whose members are tilts.
    """

    def __init__(
        self, shared: SharedRegrets, objective: Objective, budget: EpisodeBudget, seed: int | None
    ) -> None:
        self._shared = shared
        self._problem = shared.problem
        self._objective = objective
        self._budget = budget
        self.rng = generator(seed, "lookahead")
        self.tilt = _guessed_tilt(shared, objective)
        self.game: RootGame[Floats] = RootGame(objective)

    def policy(self, tilts: Floats, settings: Floats, weights: Floats | None = None) -> BeliefPolicy:
        """Return the rule's run from one tilt, or the mixture of its runs from several."""
        return BeliefPolicy.of(self._shared, tilts + _LEAST_TILT, settings, weights)

    def tune(self, candidates: list[tuple[float, float]], share: float) -> Floats:
        """Return the best settings that `share` of the budget finds. QMDP is left only for a clear gain."""
        budget = self._budget
        alive = list(range(len(candidates)))
        regrets: list[list[Floats]] = [[] for _ in alive]  # [candidate][batch][episode]
        seconds = np.zeros(len(alive))
        episodes_in_a_pass = 4
        for number, n_survivors in enumerate(_SURVIVORS, 1):
            until = share * number / len(_SURVIVORS)
            for n_passes in budget.batches(until, episodes_in_a_pass * len(alive)):
                models = self.rng.choice(len(self.tilt), episodes_in_a_pass * n_passes, p=self.tilt)
                stream = self._new_stream()
                for candidate in alive:
                    policy = self.policy(self.tilt, np.array(candidates[candidate]))
                    began = budget.now
                    regrets[candidate].append(self._play(policy, models, stream))
                    seconds[candidate] += budget.now - began
            ranked = sorted(alive, key=lambda candidate: np.concatenate(regrets[candidate]).mean())
            alive = sorted({_QMDP, *ranked[:n_survivors]})

        best = ranked[0]
        of_qmdp = np.concatenate(regrets[_QMDP])
        gains = of_qmdp - np.concatenate(regrets[best])
        needed = self._gain_needed(gains, of_qmdp.std(), seconds[[_QMDP, best]] / len(gains))
        return np.array(candidates[best if gains.mean() > needed else _QMDP])

    def _gain_needed(self, gains: Floats, noise: float, seconds_each: Floats) -> float:
        """Return by how much the best candidate must beat QMDP.

        Args:
            gains: Its gain in each episode.
            noise: The standard deviation of one episode's regret.
            seconds_each: The time of an episode for QMDP, and for the candidate.
        """
        error = gains.std() / math.sqrt(len(gains))
        if self._objective.is_neutral:
            return error / 2
        # The game loses about the error of one model's value, and slower episodes raise that.
        episodes = np.array([self._budget.affordable(_GAME_ENDS, seconds) for seconds in seconds_each])
        loss_with_qmdp, loss_with_candidate = noise * np.sqrt(len(self.tilt) / episodes)
        return 1.5 * error + loss_with_candidate - loss_with_qmdp

    def mix(self, settings: Floats) -> BeliefPolicy:
        """Return the root game's mixture of the rule's runs from several tilts.

        Each tilt has episodes with random numbers of their own, so that the errors cancel in the mixture.
        """
        prior = self._problem.prior
        columns: list[Floats] = []  # [round][model] the values of each round's tilt
        tilt = self.tilt

        def respond(belief: Floats) -> tuple[Floats, float, Floats]:
            """Return the next tilt's values, no upper bound, and the tilt."""
            nonlocal tilt
            if columns:
                # A Frank-Wolfe step, towards both the game's belief and the worst one for the last tilt.
                target = (self._objective.worst_belief(columns[-1]) + belief) / 2
                tilt = tilt + (_with_some_prior(target, prior) - tilt) * 2 / (len(columns) + 3)
            policy = self.policy(tilt, settings)
            until = _TUNING_ENDS + (_GAME_ENDS - _TUNING_ENDS) * (len(columns) + 1) / _GAME_ROUNDS
            values, _ = policy.estimate(self._problem.start, *self._sample(policy, until))
            columns.append(values)
            return values, math.inf, tilt

        def is_over() -> bool:
            return (
                self._budget.seconds_left(_GAME_ENDS) < 0
                or self._budget.episodes_left(_GAME_ENDS) < 2 * len(prior)
                or len(columns) == _GAME_ROUNDS
            )

        self.game.generate_columns(respond, is_over, exact=False)
        tilts, weights = self.game.support()
        self.tilt = weights @ np.array(tilts)
        return self.policy(np.array(tilts), settings, weights)

    def score(self, policy: BeliefPolicy) -> tuple[Ints, Floats]:
        """Return the models and the regrets of the last episodes, which use up the budget."""
        if self._objective.is_neutral:
            return self._sample(policy, 1.0)
        game_tilt = self.tilt
        first_end, *later_ends = _SCORING_ROUNDS_END
        models, regrets = self._sample(policy, first_end)
        for until in later_ends:
            self.tilt = (game_tilt + 3 * self._likely_worst_belief(policy, models, regrets)) / 4
            more_models, more_regrets = self._sample(policy, until, on_every_model=False)
            models = np.append(models, more_models)
            regrets = np.append(regrets, more_regrets)
        return models, regrets

    def _likely_worst_belief(self, policy: BeliefPolicy, models: Ints, regrets: Floats) -> Floats:
        """Return the adversary's mean best response to values that are drawn within the errors so far."""
        values, _ = policy.estimate(self._problem.start, models, regrets)
        doubts = 2 * regrets.std() / np.sqrt(np.bincount(models))
        beliefs = [self._objective.worst_belief(self.rng.normal(values, doubts)) for _ in range(_VALUE_DRAWS)]
        return np.mean(beliefs, axis=0)

    def _sample(self, policy: BeliefPolicy, until: float, on_every_model: bool = True) -> tuple[Ints, Floats]:
        """Return the models and the regrets of episodes that are played `until` that share of the budget.

        They come in passes, which give more episodes to the models that weigh more.
        """
        n_models = self._problem.n_models
        if on_every_model:
            # One each, and as many again shared out by weight. The 1e-9 keeps an even share from adding one.
            counts = np.maximum(1 + n_models * (self.tilt + self._problem.prior) / 2 - 1e-9, 1)
        else:
            counts = n_models * self.tilt + 0.5
        one_pass = np.repeat(np.arange(n_models), counts.astype(int))

        stream = self._new_stream()
        regrets = []
        passes_done = 0
        for n_passes in self._budget.batches(until, len(one_pass)):
            first = stream + passes_done * len(one_pass)
            regrets.append(self._play(policy, np.tile(one_pass, n_passes), first))
            passes_done += n_passes
        return np.tile(one_pass, passes_done), np.concatenate(regrets)

    def upper_bound(self) -> float:
        """Return a proven bound: an agent that is told the model after one step has that step's regret."""
        problem = self._problem
        optima = known_model_returns(problem)
        regrets = _first_regrets(self._shared)
        start = problem.start[problem.running_starts()]
        beliefs = [self._objective.worst_belief(optima)]
        if self.game.members:
            beliefs.append(self.game.belief)
        bounds = []
        for belief in beliefs:
            least_regrets = _expected_regrets(problem, regrets, belief).min(axis=1)
            bounds.append(float(belief @ (optima - self._objective.baseline) - start @ least_regrets))
        return min(bounds)

    def _play(self, policy: BeliefPolicy, models: Ints, stream: int) -> Floats:
        self._budget.spend(len(models))
        return policy.regrets(self._problem.start, models, stream)

    def _new_stream(self) -> int:
        return int(self.rng.integers(2**62))
