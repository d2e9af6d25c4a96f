"""How often `in_common` describes a random set of rows, and how long it takes on a large table.

The tables are those of the models in R's help pages, as in `codes`. Give a JSON file of harvested
models to spare running the pages again.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from publish import machine, publish, table

import casewise as cw
from casewise.core.fit import model_of
from casewise.influence.in_common import describe
from casewise.influence.units import choose_units
from studies.codes import PACKAGES, models_of, quietly, usable
from studies.vignettes import fit_as_typed

SIZES = {"2 rows": 2, "3 rows": 3, "5 rows": 5, "10 rows": 10, "10%": 0.1, "30%": 0.3}
DRAWS = 40
ROWS, COLUMNS = 1_000_000, 100


def described(fit, size, rng):
    """Count the random sets of this size, or share of the rows, that get a description."""
    model = model_of(fit)
    units = choose_units(model, cw.ROWS)
    count = size if size >= 1 else round(size * len(units.live))
    sets = (rng.choice(units.live, count, replace=False) for _ in range(DRAWS))
    return sum(bool(describe(model, units, fit.formula, fit.names, lines)) for lines in sets)


def random_sets(models):
    fits, rng = [quietly(fit_as_typed, model) for model in models], np.random.default_rng(0)
    rows = []
    for title, size in SIZES.items():
        counts = [described(fit, size, rng) for fit in fits]
        sets = DRAWS * len(fits)
        rows.append([title, f"{sets:,}", f"{sum(counts) / sets:.2%}", f"{max(counts)} of {DRAWS}"])
    header = ["Size of the set", "Sets", "Described", "Most in one model"]
    return f"Random sets of the rows of {len(fits)} models:", table(header, rows)


def timing():
    """A tenth of the columns are text, a tenth whole numbers, and the rest continuous."""
    rng, labels = np.random.default_rng(0), pd.array([f"level {k}" for k in range(50)])
    data = {f"x{k}": rng.normal(size=ROWS) for k in range(COLUMNS * 8 // 10 - 1)}
    for k in range(COLUMNS // 10):
        data |= {f"n{k}": rng.integers(50, size=ROWS), f"t{k}": labels[rng.integers(50, size=ROWS)]}
    data, errors, seconds = pd.DataFrame(data, copy=False), rng.uniform(size=ROWS), []
    level = np.flatnonzero(data["t0"] == "level 7")
    for rows in (level[:10], level):
        data["y"] = errors + 100 * np.isin(np.arange(ROWS), rows)
        result = cw.screen(cw.fit("y ~ x0", data), replicates=0)
        flagged, start = np.count_nonzero(result["flagged"]), time.process_time()
        assert result.in_common().labels[0] == "t0 is level 7"
        seconds.append(f"{time.process_time() - start:.1f} s for {flagged:,} flags")
    return (
        f"On {ROWS:,} rows by {COLUMNS} columns, of which ten are text, `in_common` takes"
        f" {' and '.join(seconds)}. That is processor time, on one of {machine()}."
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        models = json.loads(Path(sys.argv[1]).read_text())
    else:
        models = [model for package in PACKAGES for model in models_of(package)]
    publish("validation.md", "in_common", *random_sets(usable(models)), timing())
