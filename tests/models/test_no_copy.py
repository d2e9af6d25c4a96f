"""`fit_linear(copy=False)` gives the same results, or refuses once the arrays have changed."""

import copy
import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed, same_tables

import casewise as cw
from casewise.models.linear import BorrowingModel

CHANGED = "has changed since the fit"


def sample(n=700, p=5):
    rng = np.random.default_rng(p)
    X = rng.standard_t(5, (n, p)) + 3
    X[:, 0], X[:, -1] = 1, rng.random(n) < 0.1 if p > 1 else 1
    y = X[:, p // 2] / 9 + rng.standard_normal(n)
    y[:3] += 7
    return y, X


def variant(name):
    """Return the arguments of a fit, and whether it can do without a copy."""
    y, X = sample(p={"one column": 1, "two columns": 2, "wide": 60}.get(name, 5))
    options, spread = {}, np.linspace(0, 2, len(y))
    match name:
        case "by columns":
            X = np.asfortranarray(X)
        case "reversed":
            y, X = y[::-1], X[::-1, ::-1]
        case "pandas":
            y, X = pd.Series(y, np.arange(700) + 9), pd.DataFrame(X, np.arange(700) + 9)
        case "weights":
            options["weights"] = spread + 1
        case "zero weight":
            options["weights"], X[0, 1] = spread, np.nan
        case "offset":
            options["offset"] = spread
        case "missing":
            X[[5, 300], 2] = np.nan
        case "a code":
            X[[5, 300], 2] = 9999
        case "a lone level":
            X[:, -1] = np.arange(len(X)) == 400
        case "aliased":
            X[:, 2] = X[:, 1]
        case "collinear":
            X[:, 2] = X[:, 1] + 1e-4 * X[:, 2]
        case "vcov":
            options["vcov"] = "HC3"
        case "absorb":
            X, options["absorb"] = X[:, 1:], np.arange(700) % 9
    return (y, X, options), name not in ("aliased", "collinear", "vcov", "absorb")


VARIANTS = ["plain", "one column", "two columns", "wide", "by columns", "reversed", "pandas"]
VARIANTS += ["weights", "zero weight", "offset", "missing", "a code", "a lone level"]
VARIANTS += ["aliased", "collinear", "vcov", "absorb"]
GROUPS = np.arange(700) // 7
CALLS = {
    "deletion": cw.deletion,
    "contrast": lambda fit: cw.deletion(fit, contrasts="x2", method="refit"),
    "groups": lambda fit: cw.deletion(fit, by=GROUPS, parameters="all"),
    "scattered rows": lambda fit: cw.deletion(fit, subsets=[[699], [0], [300]]),
    "near rows": lambda fit: cw.deletion(fit, subsets=[[260], [255], [260]]),
    "screen": lambda fit: cw.screen(fit, rng=0),
    "robust": lambda fit: cw.screen(fit, null="robust", rng=0),
    "search": lambda fit: cw.search(fit, 2),
    "overturn": lambda fit: cw.overturn(fit, "x2"),
    "local": cw.local_influence,
    "audit": lambda fit: cw.audit(fit, coefficients="x2", time_limit=None, rng=0),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_results_are_those_of_a_fit_with_a_copy(name):
    (y, X, options), borrows = variant(name)
    with doubts_allowed():
        usual = cw.fit_linear(y, X, **options)
        for call in (CALLS["deletion"], CALLS["screen"]):
            fit = cw.fit_linear(y, X, copy=False, **options)
            assert isinstance(fit._model, BorrowingModel) == borrows
            np.testing.assert_array_equal(fit.coef, usual.coef)
            assert str(fit) == str(usual)
            result = call(fit)
            same_tables(result, call(usual))
            assert str(result) == str(call(usual))
    assert not isinstance(X, np.ndarray) or X.flags.writeable


@pytest.mark.parametrize("name", CALLS)
def test_every_diagnostic_works_and_none_reads_changed_arrays(name):
    (y, X), call = sample(), CALLS[name]
    expected = call(cw.fit_linear(y, X))
    result = call(cw.fit_linear(y, X, copy=False))
    same_tables(result, expected)
    assert str(result) == str(expected)
    fit = cw.fit_linear(y, X, copy=False)
    X[258, 1] += 1e-9
    with pytest.raises(cw.InputError, match=f"{CHANGED}, first somewhere in rows 256 to 383"):
        dict(call(fit))


def test_a_batch_and_the_changes_in_the_coefficients():
    y, X = sample()
    fit, usual = cw.fit_linear(y, X, copy=False), cw.fit_linear(y, X)
    same_tables(*(cw.screen(each, new=(y[:9], X[:9]), rng=0) for each in (fit, usual)))
    close(cw.deletion(fit).dfbetas, cw.deletion(usual).dfbetas, 1e-9)


def changes():
    def swap(values, first, second):
        values[[first, second]] = values[[second, first]]

    yield lambda y, X: y.sort()
    yield lambda y, X: np.negative(X[:, 1], out=X[:, 1])
    yield lambda y, X: np.negative(X[:, -1], out=X[:, -1])
    yield lambda y, X: np.multiply(X, 2, out=X)
    yield lambda y, X: X.__setitem__((-1, -1), np.nan)
    yield lambda y, X: X.__setitem__((0, 0), 1 + 1e-15)
    for gap in (1, 2, 4, 8, 16, 32, 64, 128):  # whole rows, and the one 1 of a dummy
        yield lambda y, X, gap=gap: (swap(y, 0, gap), swap(X, 0, gap))
        yield lambda y, X, gap=gap: swap(X[:, -1], 0, gap)


@pytest.mark.parametrize("p", [3, 7, 15, 20, 31])
def test_changes_that_keep_sums_are_noticed(p):
    for change in changes():
        y, X = sample(p=p)
        X[:200, -1] = np.arange(200) == 0
        fit = cw.fit_linear(y, X, copy=False)
        change(y, X)
        with pytest.raises(cw.InputError, match=CHANGED):
            cw.deletion(fit)


def test_a_change_after_a_call_is_noticed_by_what_is_read_later():
    y, X = sample()
    fit, expected = cw.fit_linear(y, X, copy=False), cw.deletion(cw.fit_linear(y, X))
    result, kept = cw.deletion(fit), y[5]
    y[5] = 9999
    close(result["cooks_d"], expected["cooks_d"], 1e-9)
    for read in (
        lambda: result.dfbeta,
        lambda: fit._model.sample.remote,
        lambda: pickle.dumps(fit),
    ):
        with pytest.raises(cw.InputError, match=CHANGED):
            read()
    y[5] = kept
    same_tables(result, expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_pickle_is_whole(duplicate):
    (y, X, _), _ = variant("a code")
    usual, restored = cw.fit_linear(y, X), duplicate(cw.fit_linear(y, X, copy=False))
    y[:] = X[:] = 0
    assert type(restored._model) is type(usual._model)
    np.testing.assert_array_equal(restored._model.rows, usual._model.rows)
    assert str(cw.screen(restored, rng=0)) == str(cw.screen(usual, rng=0))


def test_bad_input_is_refused_as_usual():
    y, X = sample()
    with pytest.raises(cw.InputError, match="copy"):
        cw.fit_linear(y, X, copy="no")
    X[4, 2] = np.inf
    for weights in (None, 1.0 * (np.arange(700) != 4)):
        with pytest.raises(cw.InputError, match="infinite at row 4"):
            cw.fit_linear(y, X, weights=weights, copy=False)


def test_the_distances_of_many_rows_need_no_copy_and_no_cycle():
    y, X = sample(200_003, 20)
    expected = cw.deletion(cw.fit_linear(y, X), threads=1)["cooks_d"]
    gc.disable()
    tracemalloc.start()
    try:
        fit = cw.fit_linear(y, X, copy=False)
        distances, peak = cw.deletion(fit)["cooks_d"], tracemalloc.get_traced_memory()[1]
        model = weakref.ref(fit._model)
        del fit
        assert model() is None
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak < X.nbytes / 2
    np.testing.assert_allclose(distances, expected, 1e-9, 1e-20)
