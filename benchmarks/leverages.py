"""Exact leverages in Kline, Saggio and Soelvsten's test data, from ../shared/data."""

import tracemalloc
from pathlib import Path

import pandas as pd
from publish import machine, publish, table
from timing import seconds

import casewise as cw

WAGES = Path(__file__).parents[2] / "shared" / "data" / "workers_firms.csv.gz"


def total_leverages(data):
    return cw.deletion(cw.fit("log_wage ~ year | worker + firm", data))["total_leverage"]


def measured(data):
    total_leverages(data)  # which loads the modules
    taken, leverages = seconds(lambda: total_leverages(data))
    tracemalloc.start()
    total_leverages(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(leverages.sum() - round(leverages.sum())) < 1e-6  # the model's rank
    counts = (len(data), data.worker.nunique(), data.firm.nunique())
    return [*(f"{own:,}" for own in counts), f"{taken:.2g} s", f"{peak / 1e6:,.0f} MB"]


if __name__ == "__main__":
    wages = pd.read_csv(WAGES)
    # Ten times the workers, at the same firms.
    copies = [wages.assign(worker=10 * wages.worker + k) for k in range(10)]
    rows = [measured(wages), measured(pd.concat(copies))]
    header = ["Rows", "Workers", "Firms", "Fit and leverages", "Memory"]
    publish("scale.md", "leverages", table(header, rows), f"Measured on {machine()}.")
