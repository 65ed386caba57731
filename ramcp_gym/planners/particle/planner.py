"""Online search on a simulator: the paper's game, over a tree that UCT grows."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, frozen
from ramcp_gym._utils.messages import WrongKindError, warn
from ramcp_gym._utils.random import generator
from ramcp_gym.planners.particle.leaves import Leaves
from ramcp_gym.planners.particle.waves import Waves
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan
from ramcp_gym.policies.policy import Policy
from ramcp_gym.problem.interface import as_problem
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock
from ramcp_gym.search.game import RootGame
from ramcp_gym.simulators.generative import GenerativeProblem
from ramcp_gym.simulators.hints import check_hints

_DEFAULT_SECONDS = 0.1
# Rollouts from the root, before the tree grows: their share of the budget, and the most. Only a pilot for the
# mean picks the default action, which takes more.
_PILOT, _NEUTRAL_PILOT = (0.08, 1_500), (0.2, 10_000)
_GROWTH = 0.9  # a wave's size, as a share of the particles so far
_GAME_SHARE = 0.3  # of the time at most, for the game on the finished tree
_FEWEST_ROUNDS, _MOST_ROUNDS = 30, 60  # of fictitious play, and then of column generation
_LARGEST_WAVE, _MOST_PARTICLES = 20_000, 3_000_000
_Column = tuple[Floats, tuple[int, Floats]]  # a policy's model values; its first action and their errors


@dataclass(frozen=True)
class ParticleSearch:
    """Plans the next action on a `Simulator` of any dimension.

    Its values are estimates, and it proves nothing. The functions are vectorised if the simulator's are.

    Args:
        time_limit: In seconds; 0.1 if there are no `iterations` either.
        iterations: How many particles to simulate. Without a time limit, a seed repeats the plan.
        rollout: `rollout(state, rng)` gives the action outside the tree. By default a particle keeps to
            its last action, or acts at random where that does better.
        value: `value(theta, state, steps_left)` estimates the rest of the return. With `rollout` too, it
            does so after 20 steps.
    """

    time_limit: float | None = None
    iterations: int | None = None
    rollout: Callable[..., Any] | None = None
    value: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.search_budget(self.iterations, self.time_limit)
        check_hints(self)

    def plan(self, problem: Any, risk: RiskMetric, seed: int | None = None) -> Plan:
        """For the start state, or for one draw of it."""
        if steps := (plan := self.search(problem, risk, seed)).steps_valued:
            warn(
                f"ParticleSearch looks {steps} steps ahead, and its values leave out the rest; give it a "
                "value, or use Auto"
            )
        return plan

    def search(self, problem: Any, risk: RiskMetric, seed: int | None) -> Plan:
        clock = Clock(self.time_limit or (None if self.iterations else _DEFAULT_SECONDS))
        if not isinstance(problem := as_problem(problem), GenerativeProblem):
            raise WrongKindError(
                f"ParticleSearch plans on a Simulator, not on {problem}; for tables use Auto"
            )
        rng = generator(seed, "particles")
        problem = problem.replace(start=problem.starts(1, rng)[0, : problem.system.size])
        search = _Search(
            problem, Leaves(problem, self.rollout, self.value), risk, clock, self.iterations, rng
        )
        search.grow()
        probabilities, values, errors = search.play_game()
        trace = {"iteration": np.array([search.sent]), "transitions": np.array([search.waves.transitions])}
        return Plan(
            problem,
            frozen(values),
            search.objective.value(values),
            math.inf,
            frozen(search.belief),
            trace,
            repr(risk),
            "iterations" if search.sent >= search.most else "time",
            FirstStep(problem, probabilities),
            standard_errors=frozen(errors),
            steps_valued=search.waves.leaves.length if search.waves.cut_short else None,
        )


class FirstStep(Policy):
    """All that an online search decides."""

    def __init__(self, problem: Any, probabilities: Floats) -> None:
        self.problem, self.steps, self._probabilities = problem, problem.horizon, probabilities

    def first_step(self, state: Floats) -> Floats:
        return (
            self._probabilities
            if np.array_equal(state[: len(self.problem.start)], self.problem.start)
            else self.after()
        )

    def after(self, *_: Any) -> Any:
        raise ValueError(
            "a plan of ParticleSearch decides only the first step, from the state that it was made in; "
            "Auto plans the whole episode, and a RAMCPAgent searches again at every step"
        )

    def under(self, problem: Any) -> Policy:
        return self.after()

    def evaluate(self, start: Floats) -> tuple[Floats, Floats]:
        return self.after()

    @property
    def nbytes(self) -> int:
        return 32 * self.problem.n_models


class _Search:
    def __init__(
        self,
        problem: GenerativeProblem,
        leaves: Leaves,
        risk: RiskMetric,
        clock: Clock,
        most: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._clock, self.most = problem, clock, most or _MOST_PARTICLES
        self.objective = Objective.without_optima(problem, risk)
        support = self.objective.support
        shares = problem.prior if self.objective.is_neutral else (problem.prior + support / support.sum()) / 2
        self.waves, self.sent = Waves(problem, leaves, shares, rng), 0
        self._last = 0, 0.0  # the last wave's size and seconds
        self._overhead = 0.0
        self._pilot_share, enough = _NEUTRAL_PILOT if self.objective.is_neutral else _PILOT
        if leaves.is_default and leaves.length > 1:
            self._pick_rollout(shares, rng)
        while self._send(self._pilot_share, grow=False) and self.sent < enough:
            pass
        self.objective = Objective(risk, problem.prior, problem.model_names, self._optima)
        if self.objective.is_neutral:  # the game needs each first action that is nearly the best
            self.waves.default_to_pilot()
        self.belief, self._values, self._rounds = problem.prior.copy(), np.zeros(problem.n_models), 0

    def grow(self) -> None:
        clock, share = self._clock, 0.97
        while True:
            began = clock.elapsed
            if self.objective.is_neutral:
                self.waves.respond(self.belief, by_model=False)
            else:
                for _ in range(3):
                    self._play_round(max(1 / (self._rounds + 1), 0.25))
                # A round takes time in proportion to the particles, so the next wave would slow the game.
                game = _FEWEST_ROUNDS * (1 + _GROWTH) * (clock.elapsed - began) / 3 / clock.limit
                share = 0.97 - min(max(game, 0.1), _GAME_SHARE)
                if game > 2.5 * _GAME_SHARE and clock.elapsed > 0.3 * clock.limit:
                    return
            if not self._send(share, grow=True):
                return

    def play_game(self) -> tuple[Floats, Floats, Floats]:
        """Returns the chances of the first actions, the model values and their errors.

        Fictitious play finds columns cheaply, and the root game then mixes them and asks for those it lacks.
        """
        clock, game, self._rounds = self._clock, RootGame[tuple[int, Floats]](self.objective), 0
        began, halfway = clock.elapsed, clock.elapsed + clock.left / 2
        for _ in range(1 if self.objective.is_neutral else _FEWEST_ROUNDS):
            game.add(*self._play_round(1 / (self._rounds + 1), belief_step=1 / (self._rounds + 5)))
            if clock.elapsed > halfway:
                break
        each = (clock.elapsed - began) / self._rounds

        def respond(belief: Floats) -> tuple[Floats, float, tuple[int, Floats]]:
            values, member = self._respond(belief)
            return values, math.inf, member

        game.generate_columns(respond, lambda: clock.left < 3 * each or len(game.history) == _MOST_ROUNDS)
        self.belief = game.belief
        members, weights = game.support()
        actions, errors = zip(*members, strict=True)
        chances = weights @ np.eye(self._problem.n_actions)[list(actions)]
        return chances, game.model_values, weights @ errors

    def _play_round(self, step: float, belief_step: float | None = None) -> _Column:
        values, member = self._respond(self.belief)
        self._values = self._values + step * (values - self._values)
        reply = self.objective.worst_belief(self._values)
        self.belief = self.belief + (belief_step or step / 2) * (reply - self.belief)
        self._rounds += 1
        return values, member

    def _respond(self, belief: Floats) -> _Column:
        # A little of the prior keeps the choices sensible where the adversary's models never go.
        values, errors = self.waves.respond(belief + 0.01 * self._problem.prior)
        return values, (int(self.waves.tree.greedy[0]), errors)

    def _send(self, share: float, grow: bool) -> bool:
        """One more wave, as large as fits in `share` of the budget. False if none does."""
        smallest = self._problem.n_actions * (40 if self._problem.system.vectorized else 4)
        clock = self._clock
        count = min(max(_GROWTH * self.sent if grow else 4 * self.sent, smallest), _LARGEST_WAVE)
        count = min(count, (self.most if grow else self._pilot_share * self.most) - self.sent)
        if self.sent and math.isfinite(clock.limit):
            size, seconds = self._last
            count = min(count, size * (share * clock.limit - clock.elapsed) / seconds)
            if (
                count < size
                and share * clock.limit - clock.elapsed < self._overhead + seconds * count / size / 2
            ):
                return False
        if self.sent and count < 1:
            return False
        count, began = int(max(count, 1 if self.sent else self._problem.n_actions)), clock.elapsed
        self.waves.send(count, grow)
        self.sent, self._last = self.sent + count, (count, 1.1 * (clock.elapsed - began) + 1e-9)
        self._overhead = min(self._overhead or math.inf, self._last[1])
        return True

    def _pick_rollout(self, shares: Floats, rng: np.random.Generator) -> None:
        """Random play replaces keeping to one action if it does clearly better than the best of those."""
        while self._send(self._pilot_share / 2, grow=False) and self.sent < 200:
            pass
        leaves = copy.copy(self.waves.leaves)
        leaves.repeats = False
        rival = Waves(self._problem, leaves, shares, rng)
        rival.send(max(self.sent // 2, self._problem.n_actions), grow=False)
        (_, actions, kept), wandered = self.waves.first_returns(), rival.first_returns()[2]
        best = max(kept[actions == action].mean() for action in set(actions.tolist()))
        if wandered.mean() - wandered.std() / math.sqrt(len(wandered)) > best:
            rival.transitions += self.waves.transitions
            self.waves = rival

    def _optima(self) -> Floats:
        """For regret: each model's best mean return over the first actions, with rollouts after."""
        models, actions, returns = self.waves.first_returns()
        shape = (self._problem.n_models, self._problem.n_actions)
        cell = models * self._problem.n_actions + actions
        counts, totals = (np.bincount(cell, own, math.prod(shape)).reshape(shape) for own in (None, returns))
        return ((totals + returns.mean() / 2) / (counts + 0.5)).max(axis=1)
