"""Each benchmark races casewise against a peer on the same work, and reports the ratio."""

import statistics

import pytest
from peers import r_versions
from publish import blas, machine, publish, table, versions
from timing import seconds, warm_free_memory

from casewise._runtime import Job

PEERS = ("numpy", "scipy", "statsmodels", "interlace-lme", "mixedlm", "glmm", "pyfixest")
HEADER = ["Work", "Peer", "casewise", "Peer's time", "Ratio (range)", "Target", "At 10x the size"]
RACES = []
CACHED_SECONDS = 0.01  # shorter work needs little memory, and would only lose the processor's cache


def pytest_addoption(parser):
    parser.addoption("--publish", action="store_true", help="write docs/performance.md")
    parser.addoption("--avx2", action="store_true", help="the build is held to AVX2")


def times(ratio):
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"


def record(work, own, name, theirs, target, growth=""):
    """Add a row for these times of both sides."""
    middle, typical = statistics.median(own), statistics.median(theirs)
    low, high = min(theirs) / max(own), max(theirs) / min(own)
    RACES.append(
        [
            work,
            name,
            f"{1000 * middle:,.1f} ms",
            f"{1000 * typical:,.0f} ms",
            f"{times(typical / middle)}x ({times(low)} to {times(high)})",
            f"{target:,}x" + " (missed)" * (typical / middle < target) if target else "",
            growth,
        ]
    )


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
        record(work, own, name, theirs, target, f"{times(growth if tenfold else 1 / growth)}x")
        return answer, runs[-1][1]

    return run


def pytest_terminal_summary(terminalreporter, exitstatus, config):
    skips = terminalreporter.stats.get("skipped", [])
    absent = sorted({report.longrepr[2].removeprefix("Skipped: ") for report in skips})
    about = (
        f"Measured on {machine()}, with {versions(*PEERS)}{r_versions()}. casewise and BLAS had"
        f" {Job().threads} threads, and BLAS was {blas()}."
    ) + "".join(f" Skipped: {reason}." for reason in absent)
    section, rows = "races", [HEADER, *RACES]
    if config.getoption("--avx2"):  # the targets are for the full build
        section, rows = "avx2", [row[:5] for row in rows]
        about = f"Measured on {machine()}, in a run of its own. BLAS was {blas()}."
    if config.getoption("--publish") and exitstatus == 0:
        publish("performance.md", section, about, table(rows[0], rows[1:]))
    else:
        terminalreporter.write_line(f"\n{about}\n\n{table(rows[0], rows[1:])}")
