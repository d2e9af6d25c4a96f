"""A screen computes its columns when they are read, and no value depends on when that is."""

import gc
import json
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support import doubts_allowed, study

import casewise as cw
from casewise.influence import screening
from casewise.influence.nulls import bootstrap
from casewise.influence.nulls.bootstrap import REPLICATE_COLUMNS

# What `recorded` gave for these screens when they still drew all their replicates at the call.
EAGER = Path(__file__).with_name("eager_screens.json")
DEFERRED = ["clusters", "contrast", "rows", "logistic", "gamma sets", "counts", "sets of subjects"]
CASES = [*DEFERRED, "robust", "batch", "logistic sets", "meta sets"]


@cache
def case(name):
    """Return a fit, and the options of its screen."""
    rng, data = np.random.default_rng(0), study(3, clusters=5000 if name == "clusters" else 150)
    X, groups, mean = data.X, data.groups, np.exp(data.X[:, 1] / 3 + 1)
    data.y[groups < 3] += 12 * X[groups < 3, 2]
    data.y[groups == 5] = np.nan
    if name in ("clusters", "contrast", "robust", "batch"):
        X[np.flatnonzero(groups == 7), 1] = 999 if name == "clusters" else 2
        options = {
            "contrast": {"contrasts": "x1"},
            "robust": {"null": "robust"},
            "batch": {"new": (data.y[::-1], X, groups)},
        }
        return cw.fit_mixed(data.y, X, groups), options.get(name, {})
    if name == "rows":
        return cw.fit_linear(data.y, X), {"adjust": "holm"}
    if name == "sets of subjects":  # whose law depends on whether any set has several
        Y, T = rng.standard_normal((300, 4)), np.vander(np.arange(4.0), 2)
        return cw.fit_growth(Y, np.ones((300, 1)), T), {"by": np.arange(300).clip(max=295)}
    if name == "meta sets":
        return cw.fit_meta(data.y, mean), {"by": groups}
    family, y = {
        "logistic": ("binomial", 1.0 * (rng.logistic(X[:, 1]) > 0)),
        "gamma": ("gamma", rng.gamma(3, mean)),
        "counts": ("negative_binomial", rng.poisson(rng.gamma(3, mean))),
    }[name.split()[0]]
    fit = cw.fit_glm(y, X, family, link="log" if family == "gamma" else None)
    return fit, {"by": groups if "sets" in name else None}


def screen(name):
    with doubts_allowed():
        fit, options = case(name)
        return cw.screen(fit, rng=1, replicates=200, **options)


def recorded(result):
    """Keep the printout, and each column's first lines and its mean with uneven weights."""
    weights = np.cos(np.arange(len(result))) + 2
    numbers = {name: 1.0 * result[name] for name in result if name != "status"}
    summary = {
        name: [*values[:3], np.nansum(values * weights) / weights.sum()]
        for name, values in numbers.items()
    }
    return {"printed": str(result).splitlines(), "columns": summary}


@pytest.fixture(params=["whole", "in chunks"])
def chunked(request, monkeypatch):
    if request.param == "in chunks":
        monkeypatch.setattr(screening, "_chunk", lambda model, count: count // 3 + 1)
        monkeypatch.setattr(screening, "MOST_KEPT", 0)


def assert_identical(result, expected, lines=slice(None)):
    assert list(result) == list(expected)
    for name in expected:
        np.testing.assert_array_equal(result[name], expected[name][lines], name, strict=True)


@pytest.mark.parametrize("name", CASES)
def test_the_results_are_those_of_drawing_at_the_call(name, chunked):
    result, expected = recorded(screen(name)), json.loads(EAGER.read_text())[name]
    assert result["printed"] == expected["printed"]
    assert list(result["columns"]) == list(expected["columns"])
    for column, values in expected["columns"].items():  # processors differ in the seventh digit
        np.testing.assert_allclose(result["columns"][column], values, 1e-5, 1e-9, err_msg=column)


@pytest.mark.parametrize("name", CASES)
def test_any_order_of_reading(name, chunked):
    expected = screen(name)
    text, page, rng = str(expected), expected._repr_html_(), np.random.default_rng(0)
    for first in ("flagged", "p_value", "status", "null_sd", "quantile_pooled"):
        result = screen(name)
        for column in [first, *rng.permutation(result.columns).tolist()]:
            result[column]
        assert_identical(result, expected)
        assert (str(result), result._repr_html_()) == (text, page)


@pytest.mark.parametrize("name", ["clusters", "rows", "logistic", "robust"])
def test_lines_pickles_and_exports_of_an_unread_screen(name, chunked):
    expected = screen(name)
    for take in (lambda result: result.top(7), lambda result: result.flagged()):
        lines = take(expected)
        assert_identical(take(screen(name)), expected, lines.positions)
        assert_identical(pickle.loads(pickle.dumps(take(screen(name)))), lines)
        assert str(take(screen(name))) == str(lines)
    restored = pickle.loads(pickle.dumps(screen(name)))
    assert_identical(restored, expected)
    assert str(restored) == str(expected)
    assert screen(name).to_pandas().equals(expected.to_pandas())
    assert screen(name).top(50).to_json() == expected.top(50).to_json()


@pytest.mark.parametrize("name", DEFERRED)
def test_replicates_are_drawn_once_and_only_for_their_columns(name, chunked, monkeypatch):
    passes, pool = [], bootstrap.replicate_columns

    def counted(cd, *others):
        passes.append(len(cd))
        return pool(cd, *others)

    monkeypatch.setattr(bootstrap, "replicate_columns", counted)
    monkeypatch.setattr("casewise.influence.nulls.exact.replicate_columns", counted)
    result = screen(name)
    str(result), result._repr_html_(), str(result.flagged())
    [result[column] for column in result if column not in REPLICATE_COLUMNS]
    assert not passes
    dict(result)
    assert sum(passes) == np.count_nonzero(result["size"])


def test_threads_may_read_one_screen_at_once(chunked):
    result, expected = screen("clusters"), screen("clusters")
    with ThreadPoolExecutor(4) as pool:
        columns = list(pool.map(result.__getitem__, result.columns[::-1]))
    assert_identical(dict(zip(result.columns, columns[::-1], strict=True)), expected)


@pytest.mark.parametrize("read", ["size", "flagged", "null_median"])
def test_a_screen_holds_its_fit_in_no_cycle(read, chunked):
    gc.disable()
    try:
        fit = study(0, clusters=50).mixed()
        model = weakref.ref(fit._model)
        cw.screen(fit, replicates=5)[read]
        del fit
        assert model() is None
    finally:
        gc.enable()
