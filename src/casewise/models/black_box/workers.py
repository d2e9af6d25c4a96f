"""Run refits on the calling thread, on several processes, or on a Dask client.

Each way yields the outcomes in the order of the sets, or None while it waits for one.
"""

import warnings
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from itertools import islice
from multiprocessing import TimeoutError as NoResultError
from typing import Any

import numpy as np

from casewise._errors import InputError, require
from casewise._runtime import OutOfTimeError
from casewise._types import Ints
from casewise.models.black_box.answers import Outcome, Task, error_text

Outcomes = Generator[Outcome | None, None, None]
POLL_SECONDS = 0.1
QUEUED = 3  # chunks for each of a client's threads


def _refit_each(task: Task, chunk: list[Ints], notes_warnings: bool) -> list[Outcome]:
    return [task.refit(gone, notes_warnings) for gone in chunk]


def _chunks(sets: Iterable[Ints], size: int) -> Iterator[list[Ints]]:
    remaining = iter(sets)
    while chunk := list(islice(remaining, size)):
        yield chunk


def _broken(option: str, error: Exception) -> InputError:
    return InputError(
        f"The workers could not run the function ({error_text(error)}). It may hold something that"
        f" cannot be sent to another process, or may have crashed one. Leave out {option}."
    )


def on_this_thread(task: Task, sets: Iterable[Ints]) -> Outcomes:
    for gone in sets:
        yield task.refit(gone)


def on_processes(
    task: Task, sets: Iterable[Ints], size: int, processes: int, seconds: float
) -> Outcomes:
    """Use fresh processes, as a forked one can hang in OpenMP or polars. They take closures."""
    joblib = require("joblib", "parallel")
    timeout = seconds if seconds < np.inf else None
    pool = joblib.Parallel(
        processes, "loky", return_as="generator", batch_size=1, timeout=timeout, max_nbytes=None
    )
    results = pool(joblib.delayed(_refit_each)(task, chunk, True) for chunk in _chunks(sets, size))
    try:
        for outcomes in results:
            yield from outcomes
    except NoResultError:
        raise OutOfTimeError from None
    except MemoryError:
        raise
    except Exception as error:
        raise _broken("processes", error) from error
    finally:
        with warnings.catch_warnings(action="ignore"):  # of the refits that this cancels
            results.close()


def on_client(task: Task, sets: Iterable[Ints], size: int, client: Any, threads: int) -> Outcomes:
    """Send the data once. Warnings stay on the workers, as threads cannot safely catch them."""
    chunks, running = _chunks(sets, size), deque[Any]()
    try:
        (sent,) = client.scatter([task], hash=False)
        while True:
            for chunk in islice(chunks, QUEUED * threads - len(running)):
                running.append(client.submit(_refit_each, sent, chunk, False, pure=False))
            if not running:
                return
            try:
                outcomes = running[0].result(POLL_SECONDS)
            except TimeoutError:
                yield None
            else:
                running.popleft()
                yield from outcomes
    except MemoryError:
        raise
    except Exception as error:
        raise _broken("client", error) from error
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
