"""Each hot kernel's share of what this machine can do, on all its cores.

    python benchmarks/limits.py

The limit is the time that the kernel's bytes, operations or draws alone would take.
"""

import math
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
from inner_kernels import inner_kernels
from problems import clustered, growth_study, logistic_clusters, regression
from publish import publish, table
from timing import idle, seconds

import casewise as cw
from casewise._runtime import Job
from casewise.core.basis import orthonormalise
from casewise.influence.nulls import bootstrap
from casewise.influence.nulls.exact import ExactLaw, ExactSampler
from casewise.influence.nulls.law import ScreeningTask, ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.one_step import one_step
from casewise.influence.units import choose_units
from casewise.models.glmm.likelihood import Likelihood
from casewise.models.mixed.factors import factorise

CORES = os.cpu_count()
NODES = 24  # of one p-value's integral
ROW_TERMS = 110  # nominal, for a row at a node: an exponential, two logarithms and the rest


def best(work, rounds=7):
    """The least time, as noise only ever adds."""
    return min(seconds(work)[0] for _ in range(rounds))


def written_after_a_pause():
    """Bytes a second, to memory that has lain free."""
    idle()
    return 1e9 / seconds(lambda: np.ones(125_000_000))[0]


def machine():
    """Bytes a second read, and written to new memory; and DGEMM's operations a second."""
    long, square = np.ones(40_000_000), np.ones((2000, 2000))
    with ThreadPoolExecutor(CORES) as pool:

        def write():
            list(pool.map(lambda part: part.fill(1), np.array_split(np.empty(len(long)), CORES)))

        written = long.nbytes / best(write)
    return (
        long.nbytes / best(lambda: long @ long),
        written,
        2 * 2000**3 / best(lambda: square @ square, 3),
    )


def screening(p, clusters, job):
    model = cw.fit_mixed(*clustered(clusters, p))._model
    units = choose_units(model, None)
    solved, settings = (
        one_step(model, units, None, job, weights=True),
        ScreenOptions(None, False, 1000, ExactLaw(), 0.05, "fdr", 0),
    )
    cd = model.scale.divisor * solved.distance
    return ScreeningTask(model, units, settings, None, solved, cd, Peers(model, clusters), job)


def design_kernels(read, written, flops, job):
    """The kernel, its work, what bounds it, and the least time for that."""
    y, X = regression(1_000_000, 20)
    size, linear = 8 * 21 * len(y), cw.fit_linear(y, X)._model
    yield (
        "Orthonormalising 1e6 x 20",
        lambda: orthonormalise(X, y, linear.sample.positions, None, job),
        "Memory", 2 * size / read + size / written,
    )  # fmt: skip
    rows = choose_units(linear, None)
    yield (
        "Deleting those rows",
        lambda: one_step(linear, rows, None, job),
        "Memory",
        size / read + 40e6 / written,
    )
    data = cw.fit_glm(1.0 * (y + 9 * np.sin(y * 99) > 0), X, "binomial")._model.data
    yield (
        "A logistic scoring pass on them",
        lambda: data.evaluate(np.zeros((1, 20)), None, job),
        "Memory",
        (size + 24e6) / read,
    )
    triples = cw.fit_linear(*regression(600, 10))
    yield (
        "All triples of 600 rows",
        lambda: cw.all_subsets(triples, 3),
        "Memory",
        8 * 35_820_200 / written,
    )

    task = screening(10, 100_000, job)
    held = task.model.data
    yield (
        "Factoring 1e5 clusters of 10 x 10",
        lambda: factorise(held.z, held.rows, held.members, job),
        "Memory", 13e6 * 8 / read + held.factors.nbytes / written,
    )  # fmt: skip
    yield (
        "Deleting them, with eigenvalues",
        lambda: one_step(task.model, task.units, None, job, weights=True),
        "DGEMM", 1e5 * (26 * 11**2 + 5 * 10**3 + 30 * 10**2) / flops,
    )  # fmt: skip
    yield (
        "Their exact p-values",
        ExactSampler(task).upper_tail,
        "DGEMM",
        1e5 * NODES * (9 * 10 + 20) / flops,
    )

    task = screening(5, 10_000, job)
    null, units = ExactSampler(task), np.arange(10_000)
    draws = best(lambda: list(bootstrap.in_batches(null, units, 0 * units, 1000, "", job)))
    yield (
        "The bootstrap of 1e4 clusters, 1,000 times",
        lambda: bootstrap.bootstrap(task, null, (null.mean(), null.sd), exact=True),
        "Its draws", draws,
    )  # fmt: skip


def other_kernels(read, written, flops, job):
    large = cw.fit_linear(*regression(1_000_000, 10))
    yield (
        "Searching 1e6 x 10 for sets of 5",
        lambda: cw.search(large, 5),
        "Memory", 2 * 88e6 / read + 96e6 / written,
    )  # fmt: skip
    small = cw.fit_linear(*regression(1000, 10))
    yield (
        "Searching 1,000 x 10 for sets of 7",
        lambda: cw.search(small, 7),
        "DGEMM on one core", cw.search(small, 7).visited * 2 * 11 * 21 / (flops / CORES),
    )  # fmt: skip

    growth = cw.fit_growth(*growth_study(300, 24))
    # A set whose last time is j updates the 3 x 4 change, and the later times' rows of the table.
    operations = sum(
        math.comb(j, size) * (4 * 12 + (size < 9) * sum(2 * (24 + 7 - i) for i in range(j + 1, 24)))
        for j in range(24)
        for size in range(10)
    )
    yield (
        "All 4.5 million sets of up to 10 of 24 times",
        lambda: growth.search_times(range(1, 11), top=1),
        "DGEMM", operations / flops,
    )  # fmt: skip

    fit = logistic_clusters(10_000)[0]
    optimum, only = fit._model.optimum, np.zeros(1, np.intp)
    likelihood = Likelihood(optimum.data, optimum.modes, None, job)
    yield (
        f"A logistic GLMM's quadrature, 1e5 rows at {fit.nodes} nodes",
        lambda: likelihood.at(optimum.point[None], only),
        "DGEMM", 1e5 * fit.nodes * ROW_TERMS / flops,
    )  # fmt: skip
    few, rng = logistic_clusters(1000)[0], np.random.default_rng(0)
    draws = best(lambda: [(rng.random(10_000), rng.standard_normal(1000)) for _ in range(1000)])
    yield (
        "Screening 1,000 of its clusters, 1,000 times",
        lambda: cw.screen(few, rng=0),
        "NumPy's draws", draws / CORES,
    )  # fmt: skip


def import_seconds(statement):
    code = f"import scipy.linalg, time; t = time.time(); {statement}; print(time.time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def main():
    cold, (read, written, flops) = written_after_a_pause(), machine()
    time.sleep(0.5)  # BLAS's threads go on spinning for a moment
    with Job() as job:
        kernels = chain(
            *(own(read, written, flops, job) for own in (design_kernels, other_kernels))
        )
        times = [(title, best(work), bound, limit) for title, work, bound, limit in kernels]
    rows = [
        [title, f"{1000 * taken:.0f} ms", bound, f"{1000 * limit:.1f} ms", f"{limit / taken:.0%}"]
        for title, taken, bound, limit in chain(times, inner_kernels(read, flops, CORES))
    ]
    publish(
        "performance.md",
        "limits",
        f"This machine read {read / 1e9:.0f} GB/s, wrote {written / 1e9:.1f} GB/s to new memory,"
        f" and did {flops / 1e9:.0f} GFLOP/s in DGEMM. After a pause, one thread wrote"
        f" {cold / 1e9:.1f} GB/s to new memory.",
        table(["Kernel", "Time", "Bound by", "Limit", "Share"], rows),
        f"After `scipy.linalg`, `import casewise` takes {import_seconds('import casewise'):.3f} s."
        " Names load when first used, and loading them all takes"
        f" {import_seconds('from casewise import *'):.2f} s.",
    )


if __name__ == "__main__":
    main()
