"""Timing a call, and not the state of the machine's free memory."""

import time

import numpy as np

WARM_BYTES = 3_000_000_000  # more than any timed call allocates


def warm_free_memory():
    """A virtual machine may hand idle pages back to its host, and be very slow to regain them.

    Whichever side of a race ran after a pause would pay for that. Both still fault in their pages.
    """
    np.ones(WARM_BYTES // 8)


def idle():
    """For long enough that such a machine has handed them back."""
    time.sleep(8)


def seconds(work):
    start = time.perf_counter()
    answer = work()
    return time.perf_counter() - start, answer
