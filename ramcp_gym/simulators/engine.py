"""Stepping a simulator for a planner: the steps are counted, timed, and shared between two cores if slow."""

import pickle
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, TypeVar

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.arrays import Ints
from ramcp_gym._utils.progress import progress_bar
from ramcp_gym._utils.random import new_seed
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.generative_model import GenerativeModel, Steps
from ramcp_gym.simulators.states import StateRows
from ramcp_gym.simulators.thetas import Thetas

if TYPE_CHECKING:
    from joblib.externals.loky import ProcessPoolExecutor

_SECONDS_WORTH_A_WORKER = 4.0  # of planning; the worker process takes one or two to start
_SECONDS_WORTH_SENDING = 1.5e-3  # of steps; a shorter batch does not pay for the trip to the worker
_TIME_WITH_A_WORKER = 0.6  # of the time without one: a half, and some for the trip
_SMALLEST_TIMED_BATCH = 64  # A smaller one would show the cost of a call, and not that of a step.

StepFunction = Callable[[Ints, StateRows, Actions, np.random.Generator], Steps]  # as `Engine.step`
_Result = TypeVar("_Result")

_worker_models: tuple[GenerativeModel, Thetas]  # It is set only in the worker process.


class Engine:
    """A context manager that takes a planner's steps. A step function that cannot be pickled uses one core.

    Args:
        system: The user's functions.
        thetas: Each model's parameter.
        seconds: How long it may be in use. A worker process is started only if that is long enough to pay.
            Timing then decides which process takes a step, and so which random numbers the step gets.
        on_steps: Is called with the size of every batch.

    Attributes:
        transitions: The number of steps taken so far.
    """

    def __init__(
        self,
        system: GenerativeModel,
        thetas: Thetas,
        seconds: float,
        on_steps: Callable[[int], None] | None = None,
    ) -> None:
        self.transitions = 0
        self._system = system
        self._thetas = thetas
        self._on_steps = on_steps
        self._wants_worker = not system.vectorized and seconds >= _SECONDS_WORTH_A_WORKER
        self._executor: ProcessPoolExecutor = None
        self._worker_start: Future[None] | None = None
        # Only the steps that this process takes are timed.
        self._timed_steps = 0
        self._timed_seconds = 0.0

    def __enter__(self) -> Self:
        self._bar = progress_bar("simulating", unit=" steps", unit_scale=True)
        if self._wants_worker:
            with suppress(Exception):  # Planning can do without it.
                self._start_worker()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)

    @property
    def seconds_per_step(self) -> float:
        """The real time that one step of a large batch takes."""
        seconds = self.seconds_per_step_alone
        return seconds * _TIME_WITH_A_WORKER if self._has_worker else seconds

    @property
    def seconds_per_step_alone(self) -> float:
        """The same, without the worker."""
        return self._timed_seconds / max(self._timed_steps, 1)

    def step(self, models: Ints, rows: StateRows, actions: Actions, rng: np.random.Generator) -> Steps:
        """Take a batch of steps, as `GenerativeProblem.step` does."""
        batch_size = len(models)
        self._count(batch_size)
        is_slow = batch_size > 1 and batch_size * self.seconds_per_step > _SECONDS_WORTH_SENDING
        if not (is_slow and self._has_worker):
            return self._step_here(models, rows, actions, rng)

        half = (batch_size + 1) // 2
        seed = new_seed(rng) if self._system.is_random else 0
        second_half = self._executor.submit(_step_in_worker, models[half:], rows[half:], actions[half:], seed)
        first_half = self._step_here(models[:half], rows[:half], actions[:half], rng)
        return Steps._make(map(np.concatenate, zip(first_half, second_half.result(), strict=True)))

    def share_out(self, task: Callable[..., _Result], *batches: NDArray[Any]) -> list[_Result]:
        """Return `task(step, *batches)`, in two parts if the worker can take the second half of each batch.

        A task takes many steps by its `StepFunction`. That is quicker than sharing out each step, since the
        worker is slow to wake.
        """
        if len(batches[0]) < 2 or not self._has_worker:
            return [task(self.step, *batches)]

        def step_here(models: Ints, rows: StateRows, actions: Actions, rng: np.random.Generator) -> Steps:
            self._count(len(models))
            return self._step_here(models, rows, actions, rng)

        half = (len(batches[0]) + 1) // 2
        pending = self._executor.submit(_task_in_worker, task, *(batch[half:] for batch in batches))
        first_result = task(step_here, *(batch[:half] for batch in batches))
        second_result, n_steps = pending.result()
        self._count(n_steps)
        return [first_result, second_result]

    def _count(self, n_steps: int) -> None:
        self.transitions += n_steps
        self._bar.update(n_steps)
        if self._on_steps is not None:
            self._on_steps(n_steps)

    def _step_here(self, models: Ints, rows: StateRows, actions: Actions, rng: np.random.Generator) -> Steps:
        """Take steps in this process, and time them."""
        began = time.perf_counter()
        steps = self._system.step(self._thetas, models, rows, actions, rng)
        if len(models) >= _SMALLEST_TIMED_BATCH or not self._timed_steps:
            self._timed_steps += len(models)
            self._timed_seconds += time.perf_counter() - began
        return steps

    def _start_worker(self) -> None:
        """Send the models to a second process, if there is a core for one, without waiting for it."""
        from joblib.externals.loky import ProcessPoolExecutor, cpu_count

        if cpu_count() > 1:
            # The executor would pickle the models on another thread, while this one is stepping them.
            pickled_models = cloudpickle.dumps((self._system, self._thetas))
            self._executor = ProcessPoolExecutor(1)
            self._worker_start = self._executor.submit(_keep_in_worker, pickled_models)

    @property
    def _has_worker(self) -> bool:
        """Whether the worker process has started, and has received the models."""
        start = self._worker_start
        return start is not None and start.done() and start.exception() is None


def _keep_in_worker(pickled_models: bytes) -> None:
    global _worker_models
    _worker_models = pickle.loads(pickled_models)


def _step_in_worker(models: Ints, rows: StateRows, actions: Actions, seed: int) -> Steps:
    system, thetas = _worker_models
    return system.step(thetas, models, rows, actions, np.random.default_rng(seed))


def _task_in_worker(task: Callable[..., _Result], *batches: NDArray[Any]) -> tuple[_Result, int]:
    """Return the task's result, and how many steps it took."""
    system, thetas = _worker_models
    batch_sizes = []

    def step(models: Ints, rows: StateRows, actions: Actions, rng: np.random.Generator) -> Steps:
        batch_sizes.append(len(models))
        return system.step(thetas, models, rows, actions, rng)

    return task(step, *batches), sum(batch_sizes)
