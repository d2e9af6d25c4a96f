"""Each benchmark races casewise against a peer on the same work, and reports the ratio."""

import statistics
import time

import pytest

RACES = []


def seconds(work):
    start = time.perf_counter()
    answer = work()
    return time.perf_counter() - start, answer


@pytest.fixture
def race(benchmark):
    """Returns both sides' answers, for the benchmark to compare.

    `self_timed` is for a peer in another process, which returns (seconds, answer).
    `share` is the part of the work that the peer does, where all of it would take too long.
    """

    def run(work, ours, name, peer, target, *, rounds=7, peer_rounds=3, self_timed=False, share=1):
        answer = benchmark.pedantic(ours, rounds=rounds, warmup_rounds=1)
        runs = [peer() if self_timed else seconds(peer) for _ in range(peer_rounds)]
        own, theirs = benchmark.stats.stats.data, [taken / share for taken, _ in runs]
        RACES.append((work, name, own, theirs, target))
        benchmark.extra_info.update(peer=name, peer_seconds=theirs)
        return answer, runs[-1][1]

    return run


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    write("\n| Work | Peer | casewise | Peer's time | Ratio (range) | Target |")
    write("|---|---|---|---|---|---|")
    for work, name, own, theirs, target in RACES:
        ours, peer = statistics.median(own), statistics.median(theirs)
        ratios = [peer / ours, min(theirs) / max(own), max(theirs) / min(own)]
        middle, low, high = (f"{r:,.0f}" if r >= 10 else f"{r:.2g}" for r in ratios)
        goal = (
            "" if target is None else f"{target:,}x" + (" (missed)" if ratios[0] < target else "")
        )
        write(
            f"| {work} | {name} | {1000 * ours:,.1f} ms | {1000 * peer:,.0f} ms"
            f" | {middle}x ({low} to {high}) | {goal} |"
        )
