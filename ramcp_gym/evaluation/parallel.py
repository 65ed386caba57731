"""Running independent tasks here, on several cores, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from numbers import Integral
from typing import Any, TypeVar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_CONNECT_SECONDS = 5


def is_parallel(n_jobs: int, scheduler: str | None) -> bool:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}")
    return n_jobs != 1 or scheduler is not None


def run_tasks(
    function: Callable[[_Task], _Result], tasks: Sequence[_Task], n_jobs: int, scheduler: str | None
) -> Iterator[tuple[_Task, _Result]]:
    """Each task with its result, as soon as it is done."""
    if not is_parallel(n_jobs, scheduler):
        yield from ((task, function(task)) for task in tasks)
        return
    import joblib

    with ExitStack() as stack:
        if scheduler is not None:
            stack.enter_context(_connect(scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        # Memory-mapped arguments would be of another type, and have the kernels compiled again.
        workers = joblib.Parallel(
            n_jobs if scheduler is None else -1,
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
        )
        results = workers(joblib.delayed(_numbered)(function, *pair) for pair in enumerate(tasks))
        yield from ((tasks[number], result) for number, result in results)


def _numbered(function: Callable[[_Task], _Result], number: int, task: _Task) -> tuple[int, _Result]:
    return number, function(task)


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('scheduler needs Dask: in the project folder, run pip install ".[dask]"') from None
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"scheduler: no Dask scheduler answers at {scheduler!r} ({error})") from None
