"""Threads, batches and progress for long calls."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before threadpoolctl looks for it)
from threadpoolctl import ThreadpoolController

from casewise._kernels.common import openmp
from casewise._options import check_flag, check_integer
from casewise._types import Array

# Costs are rough nanoseconds on one core. Python sees Ctrl-C between batches.
BATCH_COST = 5e7
BATCH_ITEMS = 1 << 16  # so that temporary arrays reuse memory, and do not fault in new pages
# Waking a thread can take a whole time slice while NumPy's own threads still spin.
THREADED_COST = 3e6
QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.1
CPUS = os.cpu_count() or 1


class _SingleThreadedBlas:
    """A counter that holds BLAS to one thread while any Python thread is in a call."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.controller: Any = None
        self.limiter: Any = None

    def hold(self) -> None:
        with self.lock:
            if self.holders == 0:
                if self.controller is None:
                    self.controller = ThreadpoolController().select(user_api="blas")
                self.limiter = self.controller.limit(limits=1)
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                self.limiter.restore_original_limits()


_blas = _SingleThreadedBlas()
_forked = False


def _after_fork() -> None:
    # libgomp waits for ever on the threads that a forked child has not inherited.
    global _forked
    _forked = True
    _blas.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def chunks(count: int, size: int = BATCH_ITEMS) -> Iterator[slice]:
    """Split a range into slices, so that NumPy's temporary arrays stay small."""
    return (slice(at, min(at + size, count)) for at in range(0, count, size))


def fixed_parts(items: int, least: int, doubles_each: int) -> int:
    """Return the number of partial sums for some items. It never depends on the thread count."""
    wanted = min(items // least, 64, max(2, 4_000_000 // doubles_each))
    return 1 << max(wanted, 1).bit_length() - 1


class OutOfTimeError(Exception):
    pass


_deadline: ContextVar[float] = ContextVar("deadline", default=float("inf"))


@contextmanager
def stopping_at(deadline: float) -> Iterator[None]:
    """Make this thread's jobs raise OutOfTimeError between batches once the deadline passes."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    """Return the time until the deadline of `stopping_at`, which is infinite if there is none."""
    return _deadline.get() - time.monotonic()


def check_deadline() -> None:
    """Raise OutOfTimeError if the deadline has passed. It is for a loop that shows no progress."""
    if time.monotonic() > _deadline.get():
        raise OutOfTimeError


class Job:
    """The threads and progress line of one public call. Use it in a `with` block."""

    def __init__(self, threads: int | None = None, progress: bool | None = False) -> None:
        wanted = openmp.default_threads() if threads is None else threads
        self.cores = min(check_integer(wanted, "threads", 1), CPUS)
        self.threads = self.cores if openmp.AVAILABLE and not _forked else 1
        self._quiet_for = QUIET_SECONDS if progress is None else 0.0
        if progress is None:
            progress = sys.stderr is not None and sys.stderr.isatty()
        self._progress = check_flag(progress, "progress")
        self._line = ""
        self.started = time.monotonic()  # of the public call

    def __enter__(self) -> Self:
        _blas.hold()
        self._next_drawing = time.monotonic() + self._quiet_for
        return self

    def __exit__(self, *_: object) -> None:
        _blas.release()
        if self._line:
            print("\r" + " " * len(self._line), end="\r", file=sys.stderr, flush=True)

    def again(self) -> "Job":
        """Return a silent job with as many threads, for an inner loop or a value computed later."""
        job = Job(self.threads)
        job.started = self.started
        return job

    def later(self) -> "Job":
        """Return a job for work that this call puts off, which shows progress as this one does."""
        job = Job(self.threads, self._progress)
        job._quiet_for = self._quiet_for
        return job

    def batches(self, label: str, count: int, cost: float | Array) -> Iterator[slice]:
        """Split `count` items, each of the given cost, into short runs.

        If the total cost is small, `threads` is 1 until the last run ends.
        """
        ends = np.cumsum(cost, dtype=np.float64) if isinstance(cost, np.ndarray) else None
        start, threads = 0, self.threads
        if count and (cost * count if ends is None else ends[-1]) < THREADED_COST:
            self.threads = 1
        while start < count:
            self.report(label, start / count)
            if ends is None:
                stop = start + int(BATCH_COST / cost)
            else:
                stop = int(ends.searchsorted((ends[start - 1] if start else 0) + BATCH_COST))
            stop = min(max(stop, start + 1), start + BATCH_ITEMS, count)
            yield slice(start, stop)
            start = stop
        self.threads = threads

    def report(self, label: str, share: float) -> None:
        check_deadline()
        if self._progress and time.monotonic() >= self._next_drawing:
            self._next_drawing = time.monotonic() + REDRAW_SECONDS
            self._line = f"casewise: {label} {share:4.0%}".ljust(len(self._line))
            print("\r" + self._line, end="", file=sys.stderr, flush=True)
