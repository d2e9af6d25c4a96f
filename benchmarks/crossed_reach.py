"""Time and memory of models with several terms. Arguments are further numbers of items."""

import sys
import time
import tracemalloc

import numpy as np
from publish import machine, publish, table

import casewise as cw


def measured(y, X, groups):
    """Seconds for the fit and for the screen, and the most megabytes beyond the input's."""
    tracemalloc.start()
    start = time.perf_counter()
    fit = cw.fit_mixed(y, X, groups)
    middle = time.perf_counter()
    str(result := cw.screen(fit))
    end, peak = time.perf_counter(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert result["flagged"].mean() < 0.01
    return [f"{middle - start:.3g} s", f"{end - middle:.3g} s", f"{peak / 1e6:,.0f} MB"]


def sample(groups):
    rng, n = np.random.default_rng(0), len(next(iter(groups.values())))
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 3))])
    effects = sum(rng.standard_normal(own.max() + 1)[own] for own in groups.values())
    return X.sum(axis=1) + effects + rng.standard_normal(n), X, groups


def nested(n):
    rows = np.arange(n)
    groups = {"school": rows // 1000, "class": rows // 100, "pupil": rows // 5}
    return [f"{n:,}", *measured(*sample(groups))]


def crossed(items, subjects=50_000, each=20):
    item = np.random.default_rng(1).integers(items, size=subjects * each)
    return [
        f"{items:,}",
        *measured(*sample({"subject": np.arange(len(item)) // each, "item": item})),
    ]


if __name__ == "__main__":
    nested(10_000)
    columns, about = ["Fit", "`screen`", "Memory"], f"Measured on {machine()}."
    rows = [nested(10**power) for power in (5, 6, 7)]
    publish("scale.md", "nested", table(["Rows", *columns], rows))
    sizes = [100, 1000, 2000, 4000, *map(int, sys.argv[1:])]
    publish("scale.md", "crossed", table(["Items", *columns], map(crossed, sizes)), about)
