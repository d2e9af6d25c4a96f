"""Run a command out of core, on the user's Dask cluster or on a temporary local one."""

import argparse
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from casewise._errors import InputError, require
from casewise._runtime import Job

LOOPBACK = "127.0.0.1"
SETTINGS = {
    # A lone thread that is paused near its memory limit frees nothing, and so would wait for ever.
    "distributed.worker.memory.pause": False,
    # Results spill beyond this share of the limit. Dask's 0.6 leaves no room to work beside them.
    "distributed.worker.memory.target": 0.15,
    # A process beyond this share collects garbage at every turn.
    "distributed.worker.memory.spill": 0.8,
    # Dask has glibc hand back every array that is freed, and faulting in new pages then takes as
    # long as the work. So one heap is kept, for the task's thread and the one that spills alike.
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 128 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
    "distributed.worker.profile.enabled": False,  # there is no dashboard to show it
}


def add_cluster(parser: argparse.ArgumentParser) -> None:
    cluster = parser.add_argument_group(
        "out of core",
        'DATA may be a folder of Parquet files, or a pattern such as "data/*.parquet".\n'
        "--output may then be a new folder.",
    )
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="a Dask cluster's scheduler")


def writes_folder(args: argparse.Namespace) -> bool:
    output = args.output
    return output is not None and (not Path(output).suffix or output.endswith(("/", os.sep)))


def is_out_of_core(args: argparse.Namespace) -> bool:
    if "scheduler" not in args:
        return False
    data = Path(args.data)
    many = data.is_dir() or (not data.exists() and bool(set("*?[") & set(args.data)))
    is_parquet = data.suffix.lower() in (".parquet", ".parq", ".pq")
    return many or args.scheduler is not None or (writes_folder(args) and is_parquet)


@contextmanager
def embedded_cluster(workers: int, memory_limit: int | str = "auto") -> Iterator[Any]:
    """Start a local cluster. Unlike Dask's simpler schedulers, it can spill to disk."""
    distributed = require("distributed", "dask")
    with (
        # Windows cannot remove a file that a dying worker still has open.
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        require("dask", "dask").config.set(SETTINGS),
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=memory_limit, host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0", worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False}, silence_logs=logging.CRITICAL,
            local_directory=scratch,
        ) as cluster,
    ):  # fmt: skip
        yield cluster


@contextmanager
def connected(args: argparse.Namespace) -> Iterator[None]:
    distributed = require("distributed", "dask")
    from distributed.scheduler import KilledWorker

    with ExitStack() as stack:
        address = args.scheduler or stack.enter_context(embedded_cluster(Job(args.threads).cores))
        try:
            stack.enter_context(distributed.Client(address, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {args.scheduler} cannot be reached ({error}).") from None
        try:
            yield
        except KilledWorker:
            raise InputError(
                "A worker died again and again, most likely of too little memory. Use fewer"
                " --threads, or files with smaller row groups."
            ) from None
