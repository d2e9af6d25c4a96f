"""Time and memory of a fit and `print(cw.screen(fit))`, at a size and at a tenth of it.

    python benchmarks/scale.py [CASE ...]
    python benchmarks/scale.py --beyond-32-bits

Each run has a process of its own, whose peak resident memory Linux reports.
"""

import json
import re
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from publish import machine, publish, published_rows, table
from timing import seconds, warm_free_memory

import casewise as cw


@dataclass(frozen=True)
class Case:
    title: str
    model: str = "mixed"
    rows: int = 10_000_000
    p: int = 10
    size: int = 10  # of a cluster
    slope: bool = False
    giant: bool = False
    shuffled: bool = False
    labels: type = int
    by_cluster: bool = False


CASES = {
    "mixed": Case("Mixed model"),
    "slope": Case("With a random slope", slope=True),
    "giant": Case("With a tenth of the rows in one cluster", giant=True),
    "pairs": Case("With 1e6 clusters of two rows", rows=2_000_000, size=2),
    "shuffled": Case("With shuffled rows", shuffled=True),
    "text": Case("With shuffled rows and text labels", shuffled=True, labels=str),
    "objects": Case("With the same as Python objects", shuffled=True, labels=object),
    "wide": Case("With p = 500", rows=200_000, p=500),
    "linear": Case("Linear model, by row", "gaussian"),
    "linear-clusters": Case("Linear model, by cluster", "gaussian", by_cluster=True),
    "logistic": Case("Logistic model, by row", "binomial"),
    "poisson": Case("Poisson model, by row", "poisson"),
    "gamma": Case("Gamma model, by row", "gamma"),
    "logistic-clusters": Case("Logistic model, by cluster", "binomial", by_cluster=True),
}


def simulate(case, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, case.p))
    X[:, 0] = 1
    groups = np.arange(n) // case.size
    if case.giant:
        groups[: n // 10] = 0
    if case.shuffled:
        rng.shuffle(groups)
    mean = X @ np.full(case.p, 0.3 / np.sqrt(case.p))
    if case.model == "mixed":
        effects = rng.standard_normal((n // case.size, 2))[groups]
        mean += effects[:, 0] + case.slope * effects[:, 1] * X[:, 1]
    y = {
        "binomial": lambda: 1.0 * (rng.logistic(mean) > 0),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(mean)),
        "gamma": lambda: rng.gamma(5, np.exp(mean) / 5),
    }.get(case.model, lambda: rng.normal(mean))()
    if case.labels is not int:
        groups = np.array([f"s{k:07}" for k in range(n // case.size)], case.labels)[groups]
    return y, X, groups


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def work(case, y, X, groups):
    if case.model == "mixed":
        fit = cw.fit_mixed(y, X, groups, Z=X[:, :2] if case.slope else None)
    else:
        fit = cw.fit_glm(y, X, case.model, link="log" if case.model == "gamma" else None)
    result = cw.screen(fit, by=groups if case.by_cluster else None, rng=0)
    assert "more than chance" in " ".join(str(result).split())
    assert fit.converged
    assert result["flagged"].sum() < 10
    assert np.mean(result["p_value"] < 0.05) < 0.06


def measure(case, n):
    work(case, *simulate(case, 100_000))  # loads the modules
    y, X, groups = simulate(case, n)
    warm_free_memory()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    taken, _ = seconds(lambda: work(case, y, X, groups))
    return taken, (resident("VmHWM") - before) / X.nbytes


def in_own_process(name, n, rounds):
    command = [sys.executable, __file__, "--one", name, str(n)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(rounds)]
    return [statistics.median(values) for values in zip(*runs, strict=True)]


def beyond_32_bits():
    """A design of 2.2e9 numbers, as overlapping views of one vector. The fit takes 18 GB."""
    n, p, rng = 22_000_000, 100, np.random.default_rng(0)
    X = np.lib.stride_tricks.sliding_window_view(rng.standard_normal(n + p - 1), p)
    y = X[:, 0] + rng.standard_normal(n)
    y[-1] += 50
    fit = cw.fit_linear(y, X)
    result, last = cw.screen(fit, replicates=0), X[-1]
    leverage = last @ fit.cov @ last / fit.residual_variance
    cd = (y[-1] - last @ fit.coef) ** 2 / fit.residual_variance * leverage / (1 - leverage) ** 2
    assert abs(result["cd"][-1] / cd - 1) < 1e-9
    assert np.argmin(result["p_value"]) == n - 1
    print(f"The last row of {X.size:,} numbers is right.")


def main(names):
    """The cases that are not named keep their published rows."""
    rows = {cells[0]: cells for cells in published_rows("scale.md", "scale")}
    for name in names or CASES:
        case = CASES[name]
        taken, memory = in_own_process(name, case.rows, 1)
        tenth, _ = in_own_process(name, case.rows // 10, 3 if taken < 30 else 1)
        figures = [f"{taken:.1f}", f"{taken / tenth:.1f}x", f"{memory:.2f}x"]
        rows[case.title] = [case.title, f"{case.rows:,}", *figures]
        print(*rows[case.title], file=sys.stderr)
    header = ["Work", "Rows", "Seconds", "Over a tenth of the rows", "Peak extra memory over X"]
    about = (
        f"`python benchmarks/scale.py` fits a model and runs `print(cw.screen(fit))`, on"
        f" {machine()}. Unless stated, p = 10 and a cluster has 10 rows."
    )
    publish("scale.md", "scale", about, table(header, rows.values()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(CASES[sys.argv[2]], int(sys.argv[3]))))
    elif sys.argv[1:] == ["--beyond-32-bits"]:
        beyond_32_bits()
    else:
        main(sys.argv[1:])
