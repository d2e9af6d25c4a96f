"""The largest subset size that `search` certifies in its default minute. It takes about four."""

import itertools
from pathlib import Path

import pandas as pd
from peers import r_table
from problems import regression
from publish import machine, publish, table
from timing import seconds

import casewise as cw

RUGGED = Path(__file__).parents[2] / "shared" / "data" / "nunn_puga_rugged.csv"
LONG = 30  # seconds. Each step about doubles such a time, or worse, so no more are tried


def fits():
    """Each with the sizes to try."""
    yield "Gaussian, 1e6 x 10", cw.fit_linear(*regression(1_000_000, 10)), itertools.count(20, 10)
    boston = cw.fit("medv ~ .", r_table("Boston", "MASS"))
    yield "Boston housing, 506 x 14", boston, itertools.count(12)
    if RUGGED.exists():
        terms = "rugged + I(gemstones / land_area) + soil + tropical + dist_coast"
        fit = cw.fit(f"log(rgdppc_2000) ~ ({terms}) * cont_africa", pd.read_csv(RUGGED))
        yield "Nunn and Puga's ruggedness, 170 x 12", fit, itertools.count(12)


def reach(name, fit, sizes):
    times = {}
    for size in sizes:
        taken, certified = seconds(lambda size=size: cw.search(fit, size).certified)
        print(f"{name}: size {size}, {taken:.1f} s, certified: {certified}", flush=True)
        if certified:
            times[size] = f"{taken:.2g} s"
        if not certified or taken > LONG:
            break
    smaller = ", ".join(f"{size} in {taken}" for size, taken in list(times.items())[:-1])
    return [name, *max(times.items(), default=("None tried", "")), smaller]


if __name__ == "__main__":
    rows = [reach(*problem) for problem in fits()]
    about = f"Measured on {machine()}. The Gaussian sizes go in tens."
    publish(
        "performance.md", "search", table(["Data", "Size", "Time", "Smaller sizes"], rows), about
    )
