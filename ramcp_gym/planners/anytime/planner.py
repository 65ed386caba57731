"""A policy and a proven bound at any time, by point-based search."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.tolerances import DEFAULT_GAP, FINEST_GAP
from ramcp_gym.planners.anytime.endless.controller import Controller
from ramcp_gym.planners.anytime.endless.rounds import EndlessRounds
from ramcp_gym.planners.anytime.finite.rounds import FiniteRounds, cores_for
from ramcp_gym.planners.anytime.finite.searcher import Searcher
from ramcp_gym.planners.anytime.portfolio import Portfolio
from ramcp_gym.planners.anytime.regrets import regret_tables
from ramcp_gym.planners.anytime.rounds import Rounds
from ramcp_gym.planners.deterministic.planner import Solved, check_deterministic, deterministic_plan
from ramcp_gym.policies.graph import markov_only
from ramcp_gym.policies.markov import MarkovPolicy, markov_policy
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan, Planner, as_trace
from ramcp_gym.policies.values import TooLargeError
from ramcp_gym.problem import Problem
from ramcp_gym.problem.interface import seen_tables
from ramcp_gym.risk import RiskMetric
from ramcp_gym.search.clock import Clock
from ramcp_gym.search.tree import widest_state

_SEARCH_SHARE = 0.94  # of the time limit; the rest is for copying the policy out
_SECONDS_A_STEP = 2e-4  # and that takes about this long for each step, however small the policy
_SECONDS_A_PROGRAM = 0.012  # the last round still solves its linear program once the time is up
_ENDLESS_SHARE = 0.3  # of the memory limit: an endless search fills it so slowly that more would not help
_MB = 2**20


@dataclass(frozen=True)
class Anytime:
    """Searches until the gap is small enough, the time is up, or Ctrl-C; then returns what it has.

    However it stops, `value` is the exact value of the policy and `upper_bound` is proven.

    Args:
        time_limit: In seconds, or None.
        tolerance: Stop once `upper_bound - value` is at most this. By default, 1e-6 of the values' scale.
        memory_limit: In MB. The search forgets what it has used least in order to stay within it.
        give_up: How much of the value found to give up for the best mean. Finding that mean takes the
            last third of the time.
        deterministic: Never draw an action. The bound is then on such plans, and the gap may never close.
    """

    time_limit: float | None = 5.0
    tolerance: float | None = None
    memory_limit: float = 1024
    give_up: float = 0.0
    deterministic: bool = False

    def __post_init__(self) -> None:
        checks.search_budget(None, self.time_limit)
        if self.tolerance is not None:
            checks.number_in(self.tolerance, "tolerance", 0)
        checks.number_in(self.memory_limit, "memory_limit", 0, above=True)
        checks.number_in(self.give_up, "give_up", 0)
        check_deterministic(self.deterministic, self.give_up)

    def plan(self, problem: Problem, risk: RiskMetric, seed: int | None = None) -> Plan:
        return self.resumable().plan(problem, risk, seed)

    def resumable(self) -> Planner:
        """A planner with these settings that keeps its bounds from call to call, as an agent's does.

        They serve any `problem.replace(...)` whose horizon is no longer. Threads may share it, and take
        turns.
        """
        return Resumable(self)


class _Bounds(NamedTuple):
    problem: Problem
    markov: MarkovPolicy
    searchers: Callable[[], list[Searcher]]  # made when first asked for
    controller: Controller | None  # if it is endless


class Resumable:
    def __init__(self, settings: Anytime) -> None:
        self._settings = settings
        self._lock = threading.Lock()  # held for a whole call: it guards `_kept`, and all that that holds
        self._kept: _Bounds | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Resumable, (self._settings,)

    def plan(self, problem: Problem, risk: RiskMetric, seed: int | None = None) -> Plan:
        return self.plan_within(self._settings.time_limit, problem, risk, seed)

    def plan_within(
        self, seconds: float | None, problem: Problem, risk: RiskMetric, seed: int | None
    ) -> Plan:
        problem = seen_tables(problem)
        with self._lock:
            if not self._settings.deterministic:
                return self._solve(seed, problem, risk, seconds).plan
            clock = Clock(seconds)
            return deterministic_plan(partial(self._solve, seed), problem, risk, clock)

    def _solve(
        self,
        seed: int | None,
        problem: Problem,
        risk: RiskMetric,
        seconds: float | None,
        floor: float = -np.inf,
    ) -> Solved:
        rounds, stopped = self._searched(seconds, problem, risk, seed, True, floor)
        if isinstance(rounds, MarkovPolicy):
            policy = markov_only(problem, rounds)
            return Solved(Plan.of(policy, problem, risk, stopped="time"), lambda _: policy)
        plan = Plan.of(
            rounds.policy(),
            problem,
            risk,
            model_values=rounds.exact_values(),
            upper_bound=rounds.game.upper,
            adversarial_belief=rounds.game.proving_belief.copy(),
            trace=as_trace(rounds.game.history),
            stopped=stopped,
        )
        return Solved(plan, rounds.responses)

    def first_actions(
        self, seconds: float, problem: Problem, risk: RiskMetric, seed: int | None
    ) -> tuple[Floats, float]:
        """`[state, action]` for the starts, and the gap, without the cost of copying out a whole policy."""
        with self._lock:
            rounds, stopped = self._searched(seconds, problem, risk, seed, to_extract=False)
            if stopped == "interrupt":
                raise KeyboardInterrupt
            if isinstance(rounds, MarkovPolicy):
                plan = Plan.of(markov_only(problem, rounds), problem, risk)
                return np.eye(problem.n_actions)[rounds.actions[-1]], plan.upper_bound - plan.value
            actions, weights = rounds.first_actions()
            return np.tensordot(weights, np.eye(problem.n_actions)[actions], 1), max(rounds.game.gap, 0)

    def _searched(
        self,
        seconds: float | None,
        problem: Problem,
        risk: RiskMetric,
        seed: int | None,
        to_extract: bool,
        floor: float = -np.inf,
    ) -> tuple[Rounds[Any] | MarkovPolicy, str]:
        limit = np.inf if seconds is None else max(seconds, 1e-4)
        clock, objective = Clock(limit), Objective.of(problem, risk)
        to_finish = _SECONDS_A_STEP * (1 if problem.endless else problem.horizon) + _SECONDS_A_PROGRAM * (
            not objective.is_neutral
        )
        clock.limit = max(_SEARCH_SHARE * limit - to_finish, limit / 2)
        rounds = self._rounds(problem, objective, clock, seed)
        if isinstance(rounds, MarkovPolicy):
            return rounds, "time"
        rounds.to_extract = to_extract
        return rounds, self._search(rounds, clock, floor)

    def _rounds(
        self, problem: Problem, objective: Objective, clock: Clock, seed: int | None
    ) -> Rounds[Any] | MarkovPolicy:
        """A search on the bounds kept or on new ones; just the Markov policy if there is no time for one."""
        seeds = checks.seed_sequence(seed).generate_state(cores_for(objective)).tolist()
        if self._kept is None or not self._serves(problem):
            self._kept = None
            nbytes = self._bytes_per_searcher(problem, objective)
            markov = markov_policy(problem, objective)
            if clock.left < clock.elapsed:  # the tables of regret take about as long again
                return markov
            regrets = regret_tables(problem, markov)
            controller = None
            if problem.endless:
                own = _ENDLESS_SHARE * self._settings.memory_limit * _MB
                controller, nbytes = Controller(problem, markov, regrets, own, seeds[0]), nbytes / 2
            lazily = cache(lambda: [Searcher(problem, regrets, nbytes, own) for own in seeds])
            self._kept = _Bounds(problem, markov, lazily, controller)
        _, markov, searchers, controller = self._kept

        def trials() -> FiniteRounds:
            return FiniteRounds(problem, objective, markov, searchers())

        if controller is None:
            return trials()
        return Portfolio(EndlessRounds(problem, objective, markov, controller, clock), trials, clock)

    def _serves(self, problem: Problem) -> bool:
        assert self._kept is not None
        first, controller = self._kept.problem, self._kept.controller
        if first.dynamics is not problem.dynamics or first.endless != problem.endless:
            return False
        if controller is None:
            return first.horizon >= problem.horizon
        # It forgets nothing, so an agent starts afresh now and then.
        limit = self._settings.time_limit or np.inf
        return not controller.is_full and controller.seconds_to_finish < limit / 2

    def _search(self, rounds: Rounds[Any], clock: Clock, floor: float) -> str:
        """It also ends once the value is proven to be at most `floor`."""
        game, tolerance, give_up = rounds.game, self._settings.tolerance, self._settings.give_up
        trades, trading = give_up > 0 and not game.objective.is_neutral, False
        with (
            _alarm(clock, lambda: rounds.halt.fill(1)) as reasons,
            ThreadPoolExecutor(1) as second_core,
            progress_bar(description="Anytime", bar_format="{desc}: {elapsed}{postfix}") as bar,
        ):
            while True:
                game.record(seconds=clock.elapsed)
                bar.set_postfix_str(f"value {game.lower:.7g}, upper bound {game.upper:.7g}", refresh=False)
                bar.update()
                enough = max(
                    game.tolerance(DEFAULT_GAP) if tolerance is None else tolerance,
                    game.tolerance(FINEST_GAP),
                )
                if not trading:
                    closed = game.gap <= enough or rounds.stalled or game.upper <= floor
                    trading = trades and (closed or clock.left < clock.limit / 3)
                if closed and not trading:
                    return "converged"
                if reasons or clock.left < rounds.seconds_to_finish():
                    return (*reasons, "time")[0]
                if not rounds.make_room():
                    return "memory"
                if not trading:
                    rounds.play(enough, second_core)
                elif not rounds.trade(give_up, enough, second_core):
                    return "converged" if closed else "time"

    def _bytes_per_searcher(self, problem: Problem, objective: Objective) -> float:
        settings = self._settings
        tables = table_bytes(problem)
        if tables > settings.memory_limit * _MB / 2:
            raise TooLargeError(
                f"{problem} needs a memory_limit of at least {2 * tables / _MB:.3g} MB for Anytime, "
                f"not {settings.memory_limit:g}"
            )
        share = (settings.memory_limit * _MB - tables) * 0.8 / cores_for(objective)
        # Clearing memory takes time too, so take no more than the problem or the time limit can fill.
        histories = problem.n_states * float(widest_state(problem)) ** min(problem.horizon, 20)
        seconds = settings.time_limit or np.inf
        return min(share, 4 * _MB + 2 * tables + min(64 * histories * problem.width, 100 * _MB * seconds))


def table_bytes(problem: Problem) -> int:
    """Of the values and regrets that a search reads."""
    return (
        8
        * (problem.stages + (not problem.stationary))
        * problem.n_states
        * (problem.n_actions + 4)
        * problem.width
    )


@contextmanager
def _alarm(clock: Clock, halt: Callable[[], None]) -> Iterator[list[str]]:
    """Call `halt` when the time is up or on Ctrl-C, and say which. No exception cuts a round in half."""
    reasons: list[str] = []

    def ring(reason: str) -> None:
        reasons.append(reason)
        halt()

    def watch() -> None:
        # The clock stands still while a kernel compiles, so one wait may not be enough.
        while not finished.wait(min(max(clock.real_seconds_left, 1e-3), threading.TIMEOUT_MAX)):
            if clock.real_seconds_left <= 0:
                ring("time")
                return

    finished = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, lambda *_: ring("interrupt"))
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield reasons
    finally:
        finished.set()
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
