"""The passes, tasks and memory that the work on a Dask table takes."""

import tracemalloc
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from support import close, same_tables

import casewise as cw
from casewise.dask_backend import homes, places, ranking
from casewise.dask_backend.graph import Parts

ROWS = np.arange(1200)
SCRAMBLED = np.random.default_rng(0).permutation(len(ROWS))


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


class Counted:
    """Reads the partitions of a table, and counts that."""

    reads = 0

    def __init__(self, table):
        self.table = table

    def __call__(self, number):
        Counted.reads += 1
        return self.table[200 * number : 200 * number + 200]

    @classmethod
    def passes(cls):
        count, cls.reads = cls.reads, 0
        return count / 6


def counted(labels):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_normal((len(ROWS), 2)), columns=["y", "x"]).assign(g=labels)
    table["y"] += np.sin(pd.factorize(table.g)[0])
    Counted.passes()
    return table, dd.from_map(Counted(table), range(6), meta=table[:0])


def texts(numbers):
    return [f"s{number}" for number in numbers]


@pytest.mark.parametrize(
    ("labels", "by_ranges", "passes"),
    [
        pytest.param(ROWS // 7, True, 1, id="ascending"),
        pytest.param(-(ROWS // 7), True, 1, id="descending"),
        pytest.param((ROWS + 600) % 1200 // 7, True, 1, id="partitions out of order"),
        pytest.param(ROWS // 450, True, 1, id="over several partitions"),
        pytest.param(np.where(ROWS % 200, ROWS // 7, np.nan), True, 1, id="with gaps"),
        pytest.param(texts(ROWS // 7), True, 1, id="numbered text"),
        pytest.param(sorted(texts(ROWS // 7)), True, 1, id="sorted text"),
        pytest.param(pd.Categorical(texts(ROWS // 7)), True, 1, id="categories"),
        pytest.param(pd.to_datetime(ROWS // 7, unit="D"), True, 1, id="dates"),
        pytest.param(SCRAMBLED[ROWS // 7], False, 1, id="side by side in no order"),
        pytest.param(SCRAMBLED[ROWS // 200 * 50 + ROWS % 20], False, 1, id="within partitions"),
        pytest.param(ROWS // 200 * 19 + (ROWS + 3) % 20, False, 2 + 5 / 6, id="ends shared"),
        pytest.param(SCRAMBLED // 7, False, 3, id="shuffled"),
    ],
)
def test_passes(labels, by_ranges, passes, monkeypatch):
    if by_ranges:
        monkeypatch.delattr(homes, "_by_bucket")
    table, data = counted(labels)
    fit, expected = (cw.fit("y ~ x + (1 | g)", own) for own in (data, table))
    assert Counted.passes() == 1
    found = cw.screen(fit, replicates=0).compute()
    assert Counted.passes() <= passes
    close(fit.random_cov, expected.random_cov, 1e-8)
    assert list(fit.groups) == list(found.labels) == list(expected.groups)
    same_tables(found, cw.screen(expected, replicates=0), 1e-8)


@pytest.mark.parametrize("limit", ["HEAD_BYTES", "LONGEST_HEAD"])
def test_heads_that_the_client_cannot_hold_are_read_again(limit, monkeypatch):
    monkeypatch.setattr(homes, limit, 0)
    table, data = counted(ROWS // 7)
    found = cw.screen(cw.fit("y ~ x + (1 | g)", data), replicates=0).compute()
    assert Counted.passes() == 2 + 5 / 6
    same_tables(found, cw.screen(cw.fit("y ~ x + (1 | g)", table), replicates=0), 1e-8)


def test_only_a_partition_that_lacks_a_level_is_read_twice():
    table, data = counted(texts(np.where(ROWS < 1000, ROWS % 3, ROWS % 2)))
    close(cw.fit("y ~ x + g", data).coef, cw.fit("y ~ x + g", table).coef, 1e-10)
    assert Counted.passes() == 7 / 6


@pytest.mark.parametrize(("sources", "targets"), [(1, 1), (3, 2), (40, 3), (3, 40), (100, 97)])
def test_an_exchange_between_all(sources, targets):
    parts = Parts.of_values([[(k, j) for j in range(targets + 1)] for k in range(sources)])
    exchanged = parts.to_all(targets)
    assert exchanged.compute() == [[(k, j) for k in range(sources)] for j in range(targets)]
    assert len(exchanged.__dask_graph__()) < 3 * max(sources, targets) ** 1.5 + 5


def test_a_piece_of_a_spilled_value_does_not_hold_the_rest():
    spilled = np.frombuffer(bytearray(8000))
    parts = Parts.of_values(
        [[{"few": spilled[:2]}, ranking.Piece(spilled[2:4], spilled[4:], 0)]] * 2
    )
    (one, _), (other, _) = parts.to_all(2).compute()
    (picked, _) = parts.map(lambda own: own[0]["few"]).compute()
    assert not any(np.shares_memory(own, spilled) for own in (one["few"], other.values, picked))


def test_like_partitions_fill_the_buckets_evenly(monkeypatch):
    monkeypatch.setattr(ranking, "BUCKET", 1)
    monkeypatch.setattr(ranking, "SAMPLE", 10)
    sizes, answer = [], ranking._answer

    def measured(pieces, **options):
        sizes.append(sum(len(piece.values) for piece in pieces))
        return answer(pieces, **options)

    monkeypatch.setattr(ranking, "_answer", measured)
    ranking.ranked(Parts.of_values([np.arange(1000) + k / 50 for k in range(50)]), 50_000)
    assert (len(sizes), max(sizes) < 1300) == (50, True)


@pytest.mark.parametrize(
    "change",
    [
        np.negative,
        lambda values: 2 * values,
        lambda values: np.roll(values, places.FOLD),
        lambda values: values[np.r_[1, 0, 2 : len(values)]],
        lambda values: np.append(values[:-1], 7),
    ],
)
@pytest.mark.parametrize("count", [4 * places.FOLD, 4 * places.FOLD + 5])
def test_a_long_columns_checksum(change, count):
    frame = pd.DataFrame({"x": np.random.default_rng(0).standard_normal(count)})
    (place,) = places.places_of([places.fingerprint(frame)])
    with place.reading(frame.copy()):
        changed = frame.assign(x=change(frame.x.to_numpy()))
    with pytest.raises(cw.InputError, match="has changed"), place.reading(changed):
        pass


class MostOfOneTask(Callback):
    """The most bytes that any task allocates, none of which Dask could spill."""

    most = 0

    def _pretask(self, *_):
        tracemalloc.reset_peak()
        self.before = tracemalloc.get_traced_memory()[0]

    def _posttask(self, *_):
        self.most = max(self.most, tracemalloc.get_traced_memory()[1] - self.before)


def normal_rows(count, number):
    return pd.DataFrame(np.random.default_rng(number).normal(size=(count, 2)), columns=["y", "x"])


def test_no_task_grows_with_the_table():
    """A worker must keep this much free, beside the results that it has yet to spill."""
    data = dd.from_map(partial(normal_rows, 100_000), range(20))
    tracemalloc.start()
    try:
        with MostOfOneTask() as tasks:
            assert len(cw.screen(cw.fit("y ~ x", data), replicates=0)) == 2_000_000
    finally:
        tracemalloc.stop()
    assert 10e6 < tasks.most < 60e6
