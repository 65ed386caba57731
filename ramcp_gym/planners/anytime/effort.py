"""What one search may spend: its clock and its cores, and the alarm that stops it."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import numpy as np

from ramcp_gym.search.clock import Clock

BACKUPS_AN_ITERATION = 10
SECONDS_AN_ITERATION = 1e-4  # nominal: see `Clock`
SECONDS_A_BACKUP = SECONDS_AN_ITERATION / BACKUPS_AN_ITERATION

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def search_clock(time_limit: float | None, iterations: int | None) -> Clock:
    """Return a clock whose iterations are those of a search on tables."""
    return Clock(time_limit, iterations, SECONDS_AN_ITERATION)


class Effort:
    """The means of one search. `effort_within` makes it.

    Attributes:
        second_core: Where to run the other half of a job.
        halt: `[core, 1]`: a flag for each core, which the kernels watch. Any thread may set them.
        backups: How many beliefs the search has backed up.
        reasons: Why the alarm rang, if it did: "time" or "interrupt".
    """

    def __init__(self, clock: Clock, second_core: Executor) -> None:
        self.clock = clock
        self.second_core = second_core
        self.halt = np.zeros((2, 1), np.int64)
        self.backups = 0
        self.reasons: list[str] = []

    def count(self, backups: int) -> None:
        """Charge some backups to the clock."""
        self.backups += backups
        self.clock.count(backups / BACKUPS_AN_ITERATION)

    def affordable(self, backups: int) -> int:
        """Return `backups`, or as many as the iterations still allow, but at least one."""
        return math.ceil(max(min(backups, BACKUPS_AN_ITERATION * self.clock.iterations_left), 1))

    def may_go_on(self) -> bool:
        """Return whether the alarm has yet to ring."""
        return not self.reasons

    def ring(self, reason: str) -> None:
        """Tell all parts of the search to stop as soon as their bounds are sound."""
        self.reasons.append(reason)
        self.halt.fill(1)


@contextmanager
def effort_within(clock: Clock) -> Iterator[Effort]:
    """Yield an effort whose alarm rings when the time is up, and on Ctrl-C.

    Ctrl-C raises no exception meanwhile, since that could cut a round in half.
    """
    with _SameCore() if clock.is_repeatable else ThreadPoolExecutor(1) as second_core:
        effort = Effort(clock, second_core)
        with _ringing_on_ctrl_c(effort), _ringing_on_time(effort):
            yield effort


class _SameCore(Executor):
    """Runs each job at once, so that no race between threads can change the result."""

    def submit(
        self, job: Callable[_Arguments, _Result], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Future[_Result]:
        done: Future[_Result] = Future()
        done.set_result(job(*args, **kwargs))
        return done


@contextmanager
def _ringing_on_time(effort: Effort) -> Iterator[None]:
    clock = effort.clock
    finished = threading.Event()

    def watch() -> None:
        # The clock stands still while a kernel compiles, so one wait may not be enough.
        while not finished.wait(min(max(clock.real_seconds_left, 1e-3), threading.TIMEOUT_MAX)):
            if clock.real_seconds_left <= 0:
                effort.ring(clock.stop_reason)
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


@contextmanager
def _ringing_on_ctrl_c(effort: Effort) -> Iterator[None]:
    """Only the main thread gets signals, and a handler of the user's own is left in place."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: effort.ring("interrupt"))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
