"""A fit's table of coefficients as it is printed, and the sentences on its test."""

import math

import numpy as np

from casewise._runtime import Job
from casewise._text import estimate_cells, number, p_value_text, printable, some_of, table
from casewise._types import Bools, Floats
from casewise.core.fit import Fit
from casewise.core.wald import LAWS, WaldTest

WIDTH = 100
SHORT_NAME = 16  # a name no longer than this always shares a line with its numbers
MOST_NAMED = 5


def coefficient_lines(fit: Fit) -> list[str]:
    """Lay out the coefficients with the fit's own test, and name that test."""
    sandwich, errors, test = fit._sandwich, fit.se, WaldTest.of(fit, None, 0, 0.05)
    with Job() as job:
        columns = test.columns(fit.coef, errors, test.coefficient_dfs(fit, job))
    ends, p_values = np.column_stack([columns["lower"], columns["upper"]]), columns["p_value"]
    cells = estimate_cells(fit.names, fit.coef, errors)
    cells["95% interval"] = [
        "-" if math.isnan(lower) else f"{number(lower)} to {number(upper)}" for lower, upper in ends
    ]
    cells["p"] = ["<1e-16" if value < 1e-16 else p_value_text(value) for value in p_values]
    if ratios := fit._ratios():
        cells[f"{ratios[0]} (95% interval)"] = _ratio_cells(fit.coef, ends, ratios[1])
    if fit.cluster_leverage is not None:
        counts = fit.cluster_leverage.effective_clusters
        cells["effective clusters"] = [f"{count:,.1f}" for count in counts]
    sentences = [f"Intervals and p-values are by {test.describe(columns['df'][0])}."]
    if test.df in LAWS:
        cells["df"] = _df_cells(columns["df"])
    elif sandwich is None and test.df is None and (dfs := fit._printed_df()) is not None:
        cells["Satterthwaite df"] = _df_cells(dfs)
        sentences += _other_verdicts(fit, p_values, test.columns(fit.coef, errors, dfs)["p_value"])
    if ratios and _width(cells) > WIDTH:
        del cells["95% interval"]  # the ratio's interval says the same
    return [*_narrow_table(cells), "", *sentences]


def _df_cells(dfs: Floats) -> list[str]:
    return [f"{df:.0f}" if df >= 1000 else number(df) for df in dfs]


def _ratio_cells(coef: Floats, ends: Floats, is_ratio: Bools) -> list[str]:
    with np.errstate(over="ignore"):
        ratios = np.exp(np.column_stack([coef, ends]))
    cells = []
    for (ratio, lower, upper), shown in zip(ratios, is_ratio & ~np.isnan(coef), strict=True):
        interval = "" if math.isnan(lower) else f" ({_ratio(lower)} to {_ratio(upper)})"
        cells.append(_ratio(ratio) + interval if shown else "")
    return cells


def _ratio(value: float) -> str:
    """Give four digits, or as many more as show two of the distance from 1."""
    distance = min(max(abs(value - 1), 1e-12), 1)
    digits = max(4, math.ceil(-math.log10(distance)) + 1 + (value > 1))
    return number(value, digits)


def _other_verdicts(fit: Fit, p_values: Floats, small_sample: Floats) -> list[str]:
    differs = np.flatnonzero(((p_values < 0.05) != (small_sample < 0.05)) & ~np.isnan(small_sample))
    if not len(differs):
        return []
    named = [
        f"{printable(fit.names[place])} (p = {p_value_text(small_sample[place])})"
        for place in differs[:MOST_NAMED]
    ]
    return [
        "Satterthwaite's t test, which is the better one in a small sample, gives another verdict"
        " at 5% for",
        f"{some_of(named, len(differs))}.",
    ]


def _width(cells: dict[str, list[str]]) -> int:
    return sum(max(map(len, [title, *column])) + 2 for title, column in cells.items()) - 2


def _narrow_table(cells: dict[str, list[str]]) -> list[str]:
    """Give a name a line of its own if it would make the table too wide."""
    names = cells[""]
    room = max(WIDTH - _width(cells | {"": []}), SHORT_NAME)
    header, *lines = table(cells | {"": [name * (len(name) <= room) for name in names]}).split("\n")
    pairs = zip(names, lines, strict=True)
    return [header, *(f"{name}\n{line}" if len(name) > room else line for name, line in pairs)]
