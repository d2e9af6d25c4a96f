"""Fit, screen and write, on Parquet files that far exceed the workers' memory; or race that.

    python benchmarks/out_of_core.py FOLDER [ROWS ["Linear, by row"]]
    python benchmarks/out_of_core.py --race FOLDER

It writes its data into FOLDER, and starts its own clusters on loopback.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from publish import machine, publish, table

ROWS, FILE_ROWS, WORKER_BYTES = 60_000_000, 249_999, 800_000_000  # files end within a cluster
RACE_ROWS, ROUNDS, TARGET = 10_000_000, 3, 2
COVARIATES = [f"x{j}" for j in range(1, 10)]
FIXED = "y ~ " + " + ".join(COVARIATES)
MODELS = {"Mixed, by cluster": FIXED + " + (1 | g)", "Linear, by row": FIXED}


def write_data(folder, rows):
    rng = np.random.default_rng(0)
    effects = rng.standard_normal(rows // 10 + 1)
    for start in range(0, rows, FILE_ROWS):
        groups = np.arange(start, min(start + FILE_ROWS, rows)) // 10
        X = rng.standard_normal((len(groups), len(COVARIATES)))
        y = 0.1 * X.sum(axis=1) + effects[groups] + rng.standard_normal(len(X))
        frame = pd.DataFrame(X, columns=COVARIATES).assign(y=y, g=groups)
        frame.to_parquet(folder / f"{start:012}.parquet", use_dictionary=False, index=False)


class Peaks(threading.Thread):
    """Of the resident memory of this process, and of any one worker."""

    def __init__(self):
        super().__init__(daemon=True)
        self.client = self.worker = 0

    def run(self):
        own = psutil.Process()
        workers = own.children()
        while True:
            with suppress(psutil.Error):
                self.client = max(self.client, own.memory_info().rss)
                self.worker = max([self.worker, *(c.memory_info().rss for c in workers)])
            time.sleep(0.05)


def timed_job(read, folder, title="Mixed, by cluster"):
    """The seconds to read and fit, to screen and to write; the fit; and the result."""
    import casewise as cw

    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        times = [time.perf_counter()]
        fit = cw.fit(MODELS[title], read(folder))
        times.append(time.perf_counter())
        result = cw.screen(fit, replicates=0)
        times.append(time.perf_counter())
        result.to_parquet(Path(scratch) / "out.parquet")
        times.append(time.perf_counter())
    return np.diff(times), fit, result


def measure(folder, title, workers):
    import dask.dataframe as dd
    from distributed import Client

    from casewise.cli.cluster import embedded_cluster

    with embedded_cluster(workers, WORKER_BYTES) as cluster, Client(cluster) as client:
        (peaks := Peaks()).start()
        started = set(client.run(os.getpid).values())
        seconds, fit, result = timed_job(dd.read_parquet, folder, title)
        assert np.abs((fit.coef[1:] - 0.1) / fit.se[1:]).max() < 5
        assert len(result.flagged()) < 10
        assert set(client.run(os.getpid).values()) == started, "a worker ran out of memory"
        spilled = sum(client.run(lambda dask_worker: dask_worker.data.spilled_total.disk).values())
    steps = " + ".join(f"{own:.0f}" for own in seconds)
    speed = fit.n_obs / seconds.sum()
    peak = [f"{count / 1e9:.2f} GB" for count in (peaks.worker, peaks.client, spilled)]
    print(json.dumps([title, workers, steps, f"{speed:,.0f}", *peak]))


def main(folder, count=ROWS, title="Mixed, by cluster"):
    rows = []
    with tempfile.TemporaryDirectory(dir=folder) as data:
        write_data(Path(data), int(count))
        size = sum(path.stat().st_size for path in Path(data).iterdir())
        for workers in "12":
            command = [sys.executable, __file__, "--one", data, title, workers]
            rows.append(json.loads(subprocess.check_output(command)))
            print(*rows[-1], file=sys.stderr)
    report(rows, count, size)


def report(rows, count, size):
    about = (
        f"`python benchmarks/out_of_core.py FOLDER` screens {int(count):,} rows with p = 10 and"
        f" `replicates=0`, on {machine()}. They fill {size / 1e9:.1f} GB of Parquet, and each"
        f" worker has a limit of {WORKER_BYTES / 1e9} GB. A cluster has 10 rows."
    )
    header = ["Model", "Workers", "Seconds: fit + screen + write", "Rows a second"]
    publish(
        "scale.md",
        "out_of_core",
        about,
        table([*header, "Peak: a worker", "Client and scheduler", "Result spilled"], rows),
    )


def race_round(folder, clients):
    """The seconds in memory, and then on each scheduler, which must give the same table."""
    import dask
    import dask.dataframe as dd

    # A virtual machine can be slow to give the first run its gigabytes of new pages.
    first = timed_job(pd.read_parquet, folder)[0]
    seconds, _, expected = timed_job(pd.read_parquet, folder)
    found = [min(first, seconds, key=sum)]
    for client in clients:
        with dask.config.set(scheduler=client):
            seconds, _, result = timed_job(dd.read_parquet, folder)
            top, best = result.top(), expected.top()
        assert top.labels.tolist() == best.labels.tolist()
        np.testing.assert_allclose(top["p_adjusted"], best["p_adjusted"], 1e-6)
        found.append(seconds)
    return found


def race(folder):
    from distributed import Client, LocalCluster

    from casewise.cli.cluster import LOOPBACK, embedded_cluster

    cores, anywhere = os.cpu_count(), f"{LOOPBACK}:0"
    with (
        tempfile.TemporaryDirectory(dir=folder) as data,
        LocalCluster(
            n_workers=cores, threads_per_worker=1, host=LOOPBACK, dashboard_address=anywhere,
            worker_dashboard_address=anywhere, silence_logs=logging.CRITICAL,
        ) as plain,
        embedded_cluster(cores) as embedded,
        Client(embedded, set_as_default=False) as own,
        Client(plain, set_as_default=False) as usual,
    ):  # fmt: skip
        write_data(Path(data), RACE_ROWS)
        rounds = [race_round(Path(data), [own, "threads", usual]) for _ in range(ROUNDS + 1)][1:]
    totals = np.sum(rounds, axis=2)
    ratios, rows = totals / totals[:, :1], []
    titles = (
        "In memory",
        "The command's cluster",
        "Dask's threads",
        "A cluster as Dask sets it up",
    )
    for title, steps, own in zip(titles, np.median(rounds, axis=0), ratios.T, strict=True):
        ratio = f"{np.median(own):.2f}x ({own.min():.2f} to {own.max():.2f})"
        ratio += " (missed)" * bool(np.median(own) > TARGET)
        rows.append([title, " + ".join(f"{step:.1f}" for step in steps), ratio * bool(rows)])
    about = (
        f"`python benchmarks/out_of_core.py --race FOLDER` does the same with {RACE_ROWS:,} rows,"
        f" and again in memory, where pandas reads the files and the faster of two"
        f" runs counts. The target is {TARGET}x. These are"
        f" the medians of {ROUNDS} rounds after a first, on {machine()}, with a worker for each"
        " core. Starting a cluster is not timed."
    )
    header = ["Where", "Seconds: read and fit + screen + write", "Over the time in memory (range)"]
    publish("scale.md", "out_of_core_race", about, table(header, rows))


if __name__ == "__main__":
    if sys.argv[1] == "--one":
        measure(Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    elif sys.argv[1] == "--race":
        race(sys.argv[2])
    else:
        main(*sys.argv[1:])
