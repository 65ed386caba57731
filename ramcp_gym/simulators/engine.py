"""Stepping a simulator for a planner: counted, timed, and on both cores where a step is slow."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.random import new_seed
from ramcp_gym.simulators.states import Rows
from ramcp_gym.simulators.system import Steps, System, Thetas

_WORTH_A_PROCESS = 4.0  # seconds of planning: the second process takes one or two to start
_WORTH_SENDING = 1.5e-3  # seconds of steps

_held: list[Any] = []  # in the second process: the system and its thetas


class Engine:
    """A context manager. A step function that cannot be pickled runs on one core.

    Args:
        seconds: How long it may be in use. A second process is started only if that is long enough to pay.
            Timing then decides which process takes a step, and so which random numbers the step gets.
        on_steps: Is told the size of every batch.
    """

    def __init__(
        self, system: System, thetas: Thetas, seconds: float, on_steps: Callable[[int], None] | None = None
    ) -> None:
        self._system, self._thetas = system, thetas
        self._on_steps = on_steps
        self._wants_helper = not system.vectorized and seconds >= _WORTH_A_PROCESS
        self._pool: Any = None
        self._started: Any = None
        self.transitions = 0
        self._alone = [0, 0.0]  # the steps of this process, and their seconds

    def __enter__(self) -> Self:
        self._bar = progress_bar("simulating", unit=" steps", unit_scale=True)
        with suppress(Exception):
            if self._wants_helper:
                from joblib.externals.loky import ProcessPoolExecutor, cpu_count

                if cpu_count() > 1:
                    self._pool = ProcessPoolExecutor(1)
                    self._started = self._pool.submit(_hold, self._system, self._thetas)
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    @property
    def seconds_a_step(self) -> float:
        """In a large batch."""
        return self._alone[1] / max(self._alone[0], 1) * (0.6 if self._helps else 1)

    @property
    def _helps(self) -> bool:
        return self._started is not None and self._started.done() and self._started.exception() is None

    def step(self, models: Ints, rows: Rows, actions: Ints, rng: np.random.Generator) -> Steps:
        count = own = len(models)
        self.transitions += count
        self._bar.update(count)
        if self._on_steps is not None:
            self._on_steps(count)
        if self._helps and count > 1 and count * self.seconds_a_step > _WORTH_SENDING:
            own = (count + 1) // 2
            seed = new_seed(rng) if self._system.is_random else 0
            other = self._pool.submit(_step, models[own:], rows[own:], actions[own:], seed)
        began = time.perf_counter()
        steps = self._system.step(self._thetas, models[:own], rows[:own], actions[:own], rng)
        if own >= 64 or not self._alone[0]:
            self._alone = [self._alone[0] + own, self._alone[1] + time.perf_counter() - began]
        return (
            steps
            if own == count
            else Steps._make(map(np.concatenate, zip(steps, other.result(), strict=True)))
        )


def _hold(system: System, thetas: Thetas) -> None:
    _held[:] = system, thetas


def _step(models: Ints, rows: Rows, actions: Ints, seed: int) -> Steps:
    return _held[0].step(_held[1], models, rows, actions, np.random.default_rng(seed))
