"""Each benchmark races casewise against a peer on the same work, and reports the ratio."""

import statistics

import pytest
from peers import r_versions
from publish import blas, machine, table, version_numbers
from races import HEADER, cells, describe, publish_avx2, publish_races, store
from timing import seconds, warm_free_memory

from casewise._runtime import Job

PEERS = (
    "numpy",
    "scipy",
    "statsmodels",
    "interlace-lme",
    "mixedlm",
    "glmm",
    "pyfixest",
)
RACES = []
CACHED_SECONDS = 0.01  # shorter work needs little memory, and would only lose the processor's cache


def pytest_addoption(parser):
    parser.addoption("--publish", action="store_true", help="write the JSON and the manual")
    parser.addoption("--fresh", action="store_true", help="drop the results of earlier runs")
    parser.addoption("--avx2", action="store_true", help="the build is held to AVX2")


def record(work, own, name, theirs, target, growth=None):
    """Add a race, with these times of both sides."""

    def rounded(value):
        return float(f"{value:.4g}")

    middle, typical = statistics.median(own), statistics.median(theirs)
    RACES.append(
        {
            "work": work,
            "peer": name,
            "seconds": rounded(middle),
            "peer_seconds": rounded(typical),
            "ratio": rounded(typical / middle),
            "range": [rounded(min(theirs) / max(own)), rounded(max(theirs) / min(own))],
            "target": target,
            "growth_at_10x": growth and rounded(growth),
        }
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Forget the races of a test that fails, as their answers may differ. The others stand."""
    before = len(RACES)
    try:
        return (yield)
    except BaseException:
        del RACES[before:]
        raise


@pytest.fixture
def timed_race():
    """For a race in which another process has timed both sides."""
    return record


@pytest.fixture
def race(benchmark):
    """Returns both sides' answers, for the benchmark to compare.

    `self_timed` is for a peer in another process, which returns (seconds, answer).
    `share` is the part of the work that the peer does, where all of it would take too long.
    `tenfold` is casewise's work at ten times the size. For work that is large already, `tenth` is.
    `before` precedes each timed call of either side, unless the work is very short.
    """

    def run(
        work, ours, name, peer, target, *, tenfold=None, tenth=None, rounds=7, peer_rounds=3,
        self_timed=False, share=1, before=warm_free_memory,
    ):  # fmt: skip
        long = min(seconds(ours)[0] for _ in range(2)) > CACHED_SECONDS

        def prepare():
            if long:
                before()

        def timed(call, self_timed=False):
            prepare()
            return call() if self_timed else seconds(call)

        answer = benchmark.pedantic(ours, setup=prepare, rounds=rounds)
        own, other = benchmark.stats.stats.data, tenfold or tenth
        growth = statistics.median(timed(other)[0] for _ in range(3)) / statistics.median(own)
        runs = [timed(peer, self_timed) for _ in range(peer_rounds)]
        theirs = [taken / share for taken, _ in runs]
        record(work, own, name, theirs, target, growth if tenfold else 1 / growth)
        return answer, runs[-1][1]

    return run


def pytest_terminal_summary(terminalreporter, exitstatus, config):
    skips = terminalreporter.stats.get("skipped", [])
    absent = sorted({report.longrepr[2].removeprefix("Skipped: ") for report in skips})
    setting = {"machine": machine(), "threads": Job().threads, "blas": blas()}
    setting["versions"] = version_numbers("casewise", *PEERS) | r_versions()
    lines = [f"Measured on {describe(setting)}.", *(f"Skipped: {reason}." for reason in absent)]
    terminalreporter.write_line("\n".join(["", *lines, "", table(HEADER, map(cells, RACES))]))
    has_finished = exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
    if config.getoption("--publish") and has_finished and RACES:
        is_avx2, fresh = config.getoption("--avx2"), config.getoption("--fresh")
        results = store("races_avx2" if is_avx2 else "races", RACES, setting, fresh)
        (publish_avx2 if is_avx2 else publish_races)(results)
