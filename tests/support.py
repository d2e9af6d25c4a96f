"""Data and comparisons that the tests share."""

import doctest
import itertools
import json
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import casewise as cw
from casewise.results.in_common import Description

ORACLE = Path(__file__).parent / "oracle"
CLI_FORMULA = "y ~ x + région + (1 | id)"
SHARED = Path(__file__).parents[2] / "shared" / "data"


def run_examples(text, name):
    example = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcome = doctest.DocTestRunner(optionflags=flags).run(example)
    assert outcome.attempted
    assert not outcome.failed


def r_cases(name):
    return json.loads((ORACLE / f"{name}.json").read_text("utf-8"))["cases"]


def r_data(name):
    if name in ("Exam", "CigarettesSW"):
        return pd.DataFrame(cw.datasets.exam() if name == "Exam" else cw.datasets.cigarettes())
    (path,) = (ORACLE / "data").glob(f"{name}.csv*")
    return pd.read_csv(path)


def untidy():
    """The table of oracle/formulas.R."""
    table = pd.read_csv(ORACLE / "data" / "untidy.csv", parse_dates=["day"], dtype={"l": "boolean"})
    table["f"] = pd.Categorical(table.f, ["unused", "lo", "mid", "hi"])
    table["o"] = pd.Categorical(table.o, ["S", "M", "L"], ordered=True)
    return table


def shared(name):
    if not SHARED.is_dir():
        pytest.skip("the public reference data in ../shared/data are absent")
    return SHARED / name


def close(actual, expected, rtol):
    """Entry by entry, but for a floor far below the largest. NaNs must be in the same places."""
    expected = np.asarray(expected, float)
    floor = rtol * 1e-3 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol, floor, strict=True)


def close_overall(actual, expected, rtol):
    """To a share of the largest entry, for what an optimiser found."""
    expected = np.asarray(expected, float)
    atol = rtol * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(np.asarray(actual, float), expected, 0, atol, strict=True)


def same_tables(actual, expected, rtol=1e-9, lines=slice(None)):
    assert actual.columns == expected.columns
    for name in expected.columns:
        if expected[name].dtype.kind == "f":
            close(actual[name][lines], expected[name], rtol)
        else:
            np.testing.assert_array_equal(actual[name][lines], expected[name], err_msg=name)


def undescribed(result):
    """Drop what a screen's flags have in common, which only a fit in memory can tell."""
    facts = result._about.facts
    if "description" not in facts:
        return result
    about = replace(result._about, facts=facts | {"description": Description()})
    return replace(result, _about=about)


def read(result, name):
    return getattr(result, name) if name not in result.columns else result[name]


@contextmanager
def doubts_allowed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cw.FitWarning)
        yield


@dataclass(frozen=True)
class Study:
    y: np.ndarray
    X: np.ndarray
    groups: np.ndarray
    Z: np.ndarray
    weights: np.ndarray

    def linear(self, **options):
        return cw.fit_linear(self.y, self.X, weights=self.weights, **options)

    def mixed(self, **options):
        with doubts_allowed():
            return cw.fit_mixed(
                self.y, self.X, self.groups, Z=self.Z, weights=self.weights, **options
            )

    def rows(self, chosen):
        return Study(**{name: values[chosen] for name, values in vars(self).items()})

    def but(self, **changes):
        return replace(self, **changes)

    def clusters(self):
        return [np.flatnonzero(self.groups == label) for label in pd.unique(self.groups)]

    def relative_cov(self, fit):
        V = np.diag(1 / self.weights)
        if isinstance(fit, cw.MixedFit):
            same = self.groups[:, None] == self.groups
            V = V + same * (self.Z @ fit.random_cov @ self.Z.T) / fit.residual_variance
        return V


def study(seed, clusters=12, sizes=(1, 9), p=3, q=2, spread=1.0):
    """Weighted, unbalanced clusters in shuffled rows."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(sizes[0], sizes[1] + 1, clusters)
    counts[:2] = sizes
    groups = rng.permutation(np.repeat(np.arange(clusters), counts))
    n = len(groups)
    columns = np.column_stack([np.ones(n), rng.standard_normal((n, max(p, q) - 1))])
    X, Z, weights = columns[:, :p], columns[:, :q], rng.uniform(0.5, 2, n)
    effects = spread * rng.standard_normal((clusters, q))[groups]
    y = X.sum(axis=1) + (Z * effects).sum(axis=1) + rng.standard_normal(n) / np.sqrt(weights)
    return Study(y, X, groups, Z, weights)


def some_subsets(data, seed=0):
    """Single rows, parts of clusters, whole ones, and sets across them, small and large."""
    rng, clusters = np.random.default_rng(seed), data.clusters()
    largest = max(clusters, key=len)
    scattered = [rng.choice(len(data.y), size, replace=False) for size in (1, 2, 3, 5, 11)]
    mixed = np.union1d(clusters[0], largest[:2])
    return [*scattered, largest[:1], largest[1:], largest, mixed]


def survey_table():
    """With missing values, a zero weight, a rare level, an idle cluster and a repeated index."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), [60, *rng.integers(1, 16, 29)])
    n, effects = len(g), rng.standard_normal((30, 2))[g]
    x = rng.standard_normal(n)
    columns = {
        "y": x + effects[:, 0] + effects[:, 1] * x + rng.standard_normal(n),
        "x": np.where((g == 12) | (rng.random(n) < 0.03), np.nan, x),
        "kind": np.where(np.arange(n) > n - 25, "c", rng.choice(["a", "b"], n)),
        "k": 5 * (np.arange(n) // 100),
        "w": np.where(np.arange(n) == 7, 0, rng.uniform(0.5, 2, n)),
        "g": pd.Series([f"s{k}" for k in g]).mask(np.arange(n) == 70).to_numpy(),
        "answer": np.where(rng.logistic(x) > 0, "yes", "no"),
        "amount": rng.gamma(4, np.exp(0.2 * x) / 4),
        "count": rng.poisson(np.exp(0.3 * x)),
    }
    return pd.DataFrame(columns, pd.Index(np.arange(n) % 50, name="visit"))


def partitioned(table, cuts=(25, 25, 26, 90, 170)):
    edges = [0, *cuts, len(table)]
    pieces = [table[start:stop] for start, stop in itertools.pairwise(edges)]
    return dd.from_map(pd.DataFrame.copy, pieces, meta=table[:0])


def logistic(C, **options):
    """A LogisticRegression with this penalty, spelled as the installed scikit-learn wants."""
    from sklearn.linear_model import LogisticRegression

    has_alpha = "alpha" in LogisticRegression().get_params()
    return LogisticRegression(**({"alpha": 1 / C} if has_alpha else {"C": C}), **options)
