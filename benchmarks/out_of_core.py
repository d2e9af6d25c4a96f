"""Fit, screen and write, on Parquet files three times the size of the workers' memory.

    python benchmarks/out_of_core.py FOLDER [ROWS ["Linear, by row"]]

It writes its data into FOLDER, and starts its own cluster on loopback.
"""

import json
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

ROWS, FILE_ROWS, TOTAL_BYTES = 60_000_000, 249_999, 1_600_000_000  # files end within a cluster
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
        while True:
            with suppress(psutil.Error):
                self.client = max(self.client, own.memory_info().rss)
                self.worker = max([self.worker, *(c.memory_info().rss for c in own.children())])
            time.sleep(0.2)


def measure(folder, title, workers):
    import dask.dataframe as dd
    from distributed import Client

    import casewise as cw
    from casewise.cli.cluster import embedded_cluster

    with (
        tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
        embedded_cluster(workers, TOTAL_BYTES // workers) as cluster,
        Client(cluster) as client,
    ):
        (peaks := Peaks()).start()
        started = set(client.run(os.getpid).values())
        times = [time.perf_counter()]
        fit = cw.fit(MODELS[title], dd.read_parquet(folder))
        times.append(time.perf_counter())
        result = cw.screen(fit, replicates=0)
        times.append(time.perf_counter())
        result.to_parquet(Path(scratch) / "out")
        times.append(time.perf_counter())
        assert np.abs((fit.coef[1:] - 0.1) / fit.se[1:]).max() < 5
        assert len(result.flagged()) < 10
        assert set(client.run(os.getpid).values()) == started, "a worker ran out of memory"
        spilled = sum(client.run(lambda dask_worker: dask_worker.data.spilled_total.disk).values())
    steps = " + ".join(f"{seconds:.0f}" for seconds in np.diff(times))
    speed = fit.n_obs / (times[-1] - times[0])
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
        f" `replicates=0`, on {machine()}. They fill {size / 1e9:.1f} GB of Parquet, and the"
        f" workers share a limit of {TOTAL_BYTES / 1e9} GB. A cluster has 10 rows."
    )
    header = ["Model", "Workers", "Seconds: fit + screen + write", "Rows a second"]
    publish(
        "scale.md",
        "out_of_core",
        about,
        table([*header, "Peak: a worker", "Client and scheduler", "Result spilled"], rows),
    )


if __name__ == "__main__":
    if sys.argv[1] == "--one":
        measure(Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    else:
        main(*sys.argv[1:])
