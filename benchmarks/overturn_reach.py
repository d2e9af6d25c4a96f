"""`overturn` on the findings in ../shared/data, beside Rubinstein and Hopkins' figures."""

import tracemalloc
from pathlib import Path

import pandas as pd
from publish import machine, publish, table
from timing import seconds

import casewise as cw

DATA = Path(__file__).parents[2] / "shared" / "data"
CASH = (
    "Cind ~ treatment + avg_shock + hhhage + C(hhhsex) + C(p16) + C(hhhalpha) + C(hhhspouse)"
    " + yycali_1 + C(region_1) + indice + log_hectareas + vhhnum"
)
# What their code proved and found, and its seconds on two cores of another machine.
THEIRS = {
    "Night lights": (29, 110, 84),
    "Voting rights": (12, 29, 0.6),
    "p8": (119, 224, 177),
    "p9": (126, 314, 63),
    "p10": (178, 555, 74),
    "np8": (5, 5, 11),
    "np9": (17, 21, 8),
    "np10": (20, 26, 10),
}


def findings():
    formula = "lngdp14 ~ lndn13_fiw + fiw + fiw2 + lndn13 | year + countrycode"
    yield "Night lights", cw.fit(formula, pd.read_csv(DATA / "nightlights.csv")), "lndn13_fiw"
    formula = "st_icpsr_MI_rate_black ~ vra2_x_post1965 + st_census_urban_perc | state + year"
    yield (
        "Voting rights",
        cw.fit(formula, pd.read_csv(DATA / "voting_rights.csv")),
        "vra2_x_post1965",
    )
    cash = pd.read_csv(DATA / "cash_transfers.csv.gz")
    for sample in list(THEIRS)[2:]:
        yield sample, cw.fit(CASH, cash[cash["sample"] == sample]), "treatment"


def measured(name, fit, coefficient):
    tracemalloc.start()
    cw.overturn(fit, coefficient)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    taken, found = seconds(lambda: cw.overturn(fit, coefficient))
    longer = cw.overturn(fit, coefficient, time_limit=10)
    proved, size, theirs = THEIRS[name]
    return [
        f"Cash transfers, {name}" if name.islower() else name, f"{fit.n_obs:,}",
        f"{found.size} ({size})", f"{found.lower_bound} ({proved})", f"{taken:.2g} s ({theirs} s)",
        f"{peak / 1e6:.0f} MB", longer.lower_bound,
    ]  # fmt: skip


if __name__ == "__main__":
    header = ["Finding", "Rows", "Found", "Proved", "Time", "Memory", "Proved with `time_limit=10`"]
    rows = [measured(*finding) for finding in findings()]
    publish("performance.md", "overturn", table(header, rows), f"Measured on {machine()}.")
