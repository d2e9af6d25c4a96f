"""A real cluster of two worker processes, on loopback."""

import logging
import os
import subprocess
import sys
import tracemalloc
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin
from support import close, partitioned, same_tables, survey_table

import casewise as cw
from casewise.cli import main
from casewise.dask_backend.graph import Parts

FORMULA = "y ~ x + kind + (x | g)"


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0", silence_logs=logging.CRITICAL,
    ) as cluster:  # fmt: skip
        yield cluster


@pytest.fixture
def files(tmp_path):
    table = survey_table().reset_index(drop=True)
    table.loc[table.g == "s7", "y"] += 40
    (tmp_path / "data").mkdir()
    for k, rows in enumerate(np.array_split(table.index, 11)):
        table.loc[rows].rename(columns={"x": "X"}).to_parquet(tmp_path / "data" / f"{k}.parquet")
    table.to_parquet(tmp_path / "whole.parquet")
    return tmp_path


def read_or_die(table, trigger, rows):
    """The first worker to read the last partition after the trigger is set kills itself."""
    if rows.stop == len(table) and trigger.exists():
        trigger.rename(trigger.with_suffix(".fired"))
        psutil.Process().kill()
    return table[rows]


def rows_of_partition(number):
    """Clusters of 100 rows, one of which spans each border."""
    frame = pd.DataFrame(np.random.default_rng(number).normal(size=(2000, 6)), columns=[*"yabcde"])
    return frame.assign(g=(np.arange(2000) + 2000 * number + 50) // 100)


class MostHeld(SchedulerPlugin):
    """The most values at once that are as large as a partition, and the largest of all."""

    most, largest, size = 0, 0, rows_of_partition(0).memory_usage().sum()

    def start(self, scheduler):
        self.workers = scheduler.workers

    def transition(self, *_, **__):
        held = {task for worker in self.workers.values() for task in worker.has_what}
        self.most = max(self.most, sum(task.nbytes >= self.size for task in held))
        self.largest = max([self.largest, *(task.nbytes for task in held)])


def check_that_partitions_do_not_pile_up(cluster):
    (held := MostHeld()).start(cluster.scheduler)
    cluster.scheduler.add_plugin(held, name="held")
    fit = cw.fit("y ~ . + (1 | g)", dd.from_map(rows_of_partition, range(60)))
    assert len(cw.screen(fit, replicates=0)) == 1201
    assert 0 < held.most < 20


def pairs(count, number):
    """Clusters of two rows, one of which spans each border. Weights keep them from merging."""
    rng, g = np.random.default_rng(number), (np.arange(count) + count * number + 1) // 2
    x, noise = rng.standard_normal((2, count))
    return pd.DataFrame({"y": x + np.sin(g) + noise, "x": x, "w": rng.uniform(1, 2, count), "g": g})


def peak_of_client(count, folder):
    """With the scheduler, which is in this process."""
    tracemalloc.start()
    try:
        fit = cw.fit("y ~ x + (1 | g)", dd.from_map(partial(pairs, count), range(4)), weights="w")
        result = cw.screen(fit, replicates=0)
        result.to_parquet(folder)
        assert (len(result), len(result.top()), "clusters" in str(fit)) == (2 * count + 1, 10, True)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def check_that_the_client_does_not_grow(folder, monkeypatch):
    monkeypatch.setattr("casewise.dask_backend.mixed.fit.MOST_NUMBERS", 0)
    small, large = (peak_of_client(count, folder / str(count)) for count in (5000, 255_000))
    assert large - small < 3 * 500_000  # bytes, for each further cluster


def check_that_no_worker_collects_a_whole_result(cluster):
    (held := MostHeld()).start(cluster.scheduler)
    cluster.scheduler.add_plugin(held, name="largest")
    parts = Parts.of_values([10_000] * 20).map(np.ones).compute()
    cluster.scheduler.remove_plugin("largest")
    assert parts[0].nbytes <= held.largest < 2 * parts[0].nbytes


def test_a_killed_worker_and_the_commands(cluster, files, capsys, monkeypatch):
    """One test, so that one process pays for one cluster."""
    table, trigger = survey_table(), files / "trigger"
    pieces = [slice(at, min(at + 40, len(table))) for at in range(0, len(table), 40)]
    data = dd.from_map(partial(read_or_die, table, trigger), pieces, meta=table[:0])
    with Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        check_that_no_worker_collects_a_whole_result(cluster)
        check_that_partitions_do_not_pile_up(cluster)
        check_that_the_client_does_not_grow(files, monkeypatch)
        counts = cw.fit("count ~ x", partitioned(table), family="poisson")
        close(counts.coef, cw.fit("count ~ x", table, family="poisson").coef, 1e-9)
        fit = cw.fit(FORMULA, data)
        trigger.touch()
        result = cw.screen(fit, rng=0)
        client.wait_for_workers(2)
        after = set(client.run(os.getpid).values())
        assert (files / "trigger.fired").exists()
        assert (len(before), len(before & after), os.getpid() in before) == (2, 1, False)
        psutil.Process((before & after).pop()).kill()  # and the finished lines that it holds
        same_tables(result.compute(), cw.screen(cw.fit(FORMULA, table), rng=0), 1e-9)

    remote = ["--scheduler", cluster.scheduler_address, "--output", str(files / "far.csv")]
    assert main(["deletion", str(files / "data"), "y ~ x + kind", *remote]) == 0
    near = ["--output", str(files / "near.csv")]
    assert main(["deletion", str(files / "whole.parquet"), "y ~ x + kind", *near]) == 0
    tables = (pd.read_csv(files / f"{name}.csv") for name in ("far", "near"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)
    for words, message in (
        (["y ~ xx"], "0.parquet: The file has no column 'xx'"),
        (["y ~ center(x)"], "own row alone"),
        (["y ~ x", "--output", str(files / "data")], "no empty folder"),
    ):
        assert main(["screen", str(files / "data"), *words, *remote[:2]]) == 2
        assert message in capsys.readouterr().err


def test_the_embedded_cluster_listens_on_loopback_only(files):
    words = [FORMULA, "--fail-on-flag", "--output"]
    command = ["screen", str(files / "data" / "*.parquet"), *words, str(files / "out")]
    listening = set()
    with psutil.Popen([sys.executable, "-m", "casewise", *command], stderr=subprocess.PIPE) as run:
        while run.poll() is None:
            try:
                for process in (run, *run.children(recursive=True)):
                    ends = process.net_connections()
                    listening |= {end.laddr.ip for end in ends if end.status == "LISTEN"}
                run.wait(1)
            except psutil.Error:  # a time-out, or a worker that has ended
                continue
        assert run.stderr.read() == b""
    assert listening == {"127.0.0.1"}
    assert main(["screen", str(files / "whole.parquet"), *words, str(files / "out.parquet")]) == 1
    found, expected = (pd.read_parquet(files / name) for name in ("out", "out.parquet"))
    assert found["flagged"].any()
    pd.testing.assert_frame_equal(found.drop(columns="first_row"), expected, rtol=1e-9)
