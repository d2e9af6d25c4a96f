"""The largest subset size that `search` certifies in its default minute. It takes ten or so."""

import itertools
import time
from pathlib import Path

import pandas as pd
from peers import r_table
from problems import regression

import casewise as cw

RUGGED = Path(__file__).parents[2] / "shared" / "data" / "nunn_puga_rugged.csv"


def fits():
    yield "Gaussian, 1e6 x 10", cw.fit_linear(*regression(1_000_000, 10))
    yield "Boston housing, 506 x 14", cw.fit("medv ~ .", r_table("Boston", "MASS"))
    if RUGGED.exists():
        terms = "rugged + I(gemstones / land_area) + soil + tropical + dist_coast"
        formula = f"log(rgdppc_2000) ~ ({terms}) * cont_africa"
        yield "Ruggedness, 170 x 12", cw.fit(formula, pd.read_csv(RUGGED))


if __name__ == "__main__":
    for name, fit in fits():
        for size in itertools.count(10):
            start = time.perf_counter()
            found = cw.search(fit, size)
            taken = time.perf_counter() - start
            print(f"{name}: size {size}, {taken:.1f} s, certified: {found.certified}", flush=True)
            if not found.certified:
                break
