"""Refuse at once the work that cannot fit in memory."""

import ctypes
import os
import sys
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from casewise._errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    limits = [2**47]  # where the system does not say, no address space is larger
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight words. The first holds its size, and the third the free memory.
        status = (ctypes.c_uint64 * 8)(64)
        return int(status[2]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else limits[0]
    with suppress(AttributeError, IndexError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * int(kilobytes))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # the file is absent, or says "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(needed: int, what: str, remedy: str) -> None:
    if needed > 2**27 and needed > (available := available_bytes()):
        raise InputError(
            f"{what} needs {_gigabytes(needed)} of memory, and {_gigabytes(available)} is free."
            f" {remedy}"
        )


def _gigabytes(count: int) -> str:
    gigabytes = Decimal(count) / 10**9  # a float could overflow
    return f"{gigabytes:,.1f} GB" if gigabytes < 10**9 else f"over {gigabytes:.1e} GB"
