"""The time that limits are measured in: real time, less what one-off start-up work has taken.

Compiling a kernel takes seconds and importing SciPy's solvers some tenths of one. Both happen on first use,
which may be in the middle of a search. The stopwatch stands still meanwhile, so that the first call in a
process gets as much search as any later one.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Counts seconds, except while any thread has it paused. Pauses may nest and overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_pauses = 0
        self._paused_at = 0.0
        self._seconds_paused = 0.0

    def read(self) -> float:
        """Return the seconds counted since an arbitrary origin."""
        with self._lock:
            now = self._paused_at if self._open_pauses else time.perf_counter()
            return now - self._seconds_paused

    def pause(self) -> None:
        """Stop counting until the matching call of `resume`."""
        with self._lock:
            if not self._open_pauses:
                self._paused_at = time.perf_counter()
            self._open_pauses += 1

    def resume(self) -> None:
        """End one pause."""
        with self._lock:
            self._open_pauses -= 1
            if not self._open_pauses:
                self._seconds_paused += time.perf_counter() - self._paused_at

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a block of code out of the count."""
        self.pause()
        try:
            yield
        finally:
            self.resume()


STOPWATCH = Stopwatch()
