"""`from_refit`, against casewise's own least squares and against plain loops over real refits."""

import logging
import os
import pickle
import threading
import time
import warnings
from collections import namedtuple
from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from scipy import stats
from support import close, doubts_allowed, shared

import casewise as cw

NAMES = ["Intercept", "x", "z"]


def table(n=40, seed=0, slope=0.45):
    rng = np.random.default_rng(seed)
    data = {"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.permutation(n) % 10}
    return data | {"y": 1 + slope * data["x"] + rng.normal(size=n)}


DATA = table()


def with_cov(data):
    y = np.asarray(data["y"])
    X = np.column_stack([np.ones(len(y)), data["x"], data["z"]])
    inverse = np.linalg.inv(X.T @ X)
    coef = inverse @ X.T @ y
    cov = inverse * ((y - X @ coef) ** 2).sum() / (len(y) - 3)
    return dict(zip(NAMES, coef, strict=True)), cov, len(y) - 3


def ols(data):
    return with_cov(data)[0]


def without(data, gone):
    return {name: np.delete(values, gone, axis=0) for name, values in data.items()}


def jackknife(function, data, labels):
    """The textbook covariance."""
    sets = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    estimates = np.array([list(function(without(data, rows)).values()) for rows in sets])
    return np.atleast_2d(np.cov(estimates.T, bias=True)) * (len(sets) - 1)


class Counted:
    def __init__(self, function):
        self.function, self.calls, self.threads = function, 0, set()

    def __call__(self, data):
        self.calls += 1
        self.threads.add(threading.get_ident())
        return self.function(data)


def said(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("units", [{}, {"by": "g"}, {"subsets": [[0, 5], [5], [7, 8, 9]]}])
def test_least_squares_as_a_black_box_equals_casewises_own(units):
    box, own = cw.from_refit(with_cov, DATA), cw.fit("y ~ x + z", DATA)
    close(box.cov, own.cov, 1e-10)
    for contrasts in (None, "x", cw.contrast("x / Intercept")):
        found, expected = (
            cw.deletion(fit, method="refit", contrasts=contrasts, **units) for fit in (box, own)
        )
        assert found.labels.tolist() == expected.labels.tolist()
        close(found.dfbeta, expected.dfbeta, 1e-8)
        assert "leverage" not in found
        for name in set(found) - {"status"}:
            close(found[name], expected[name], 1e-7)
    for target in () if "subsets" in units else ("x", {"x": 1, "z": -2}, cw.contrast("exp(x)")):
        found, expected = (cw.leave_one_out(fit, target, **units) for fit in (box, own))
        for name in set(expected) - {"status"}:
            close(found[name], expected[name], 1e-8)
        if target == "x":
            deleted = cw.deletion(box, **units)
            close(deleted.dfbetas[:, 1], deleted.dfbeta[:, 1] / expected["se"], 1e-8)


@pytest.mark.parametrize("goal", ["sign", "significance", "reverse"])
def test_its_overturning_sets_are_as_small_as_casewises_own(goal):
    box, own = cw.from_refit(with_cov, DATA), cw.fit("y ~ x + z", DATA)
    found, expected = (cw.overturn(fit, "x", goal=goal) for fit in (box, own))
    assert found.found
    assert found.lower_bound <= expected.lower_bound <= found.size <= expected.size + 1
    refit = cw.estimate(cw.fit("y ~ x + z", without(DATA, found.removed)), "x")
    names = ("estimate", "se", "p_value")
    close([getattr(found, name) for name in names], [refit[name][0] for name in names], 1e-9)


@pytest.mark.parametrize("by", [None, "g"])
def test_the_jackknife(by):
    labels, fit = DATA["g"] if by else np.arange(40), cw.from_refit(ols, DATA, by=by)
    close(fit.cov, jackknife(ols, DATA, labels), 1e-10)
    assert cw.estimate(fit)["df"][0] == labels.max() == len(cw.deletion(fit)) - 1
    close(cw.audit(fit)["se_jackknife"], fit.se[1:], 1e-10)
    assert "jackknife errors" in said(fit)
    nested, across = (cw.audit(fit, by=own % 5) for own in (DATA["g"], np.arange(40)))
    close(nested["se_jackknife"], jackknife(ols, DATA, DATA["g"] % 5).diagonal()[1:] ** 0.5, 1e-10)
    assert np.isnan(across["se_jackknife"]).all() == bool(by)


@pytest.mark.parametrize("by", [None, "g"])
def test_a_means_rescaled_jackknife_errors_are_exact(by):
    data = table(400)
    result = cw.leave_one_out(cw.from_refit(np.mean, data["y"]), "mean", by=by and data[by])
    labels = data["g"] if by else np.arange(400)
    rests = [data["y"][labels != label] for label in result.labels]
    close(result["se"], list(map(stats.sem, rests)), 1e-10)
    close(result["p_value"], [stats.ttest_1samp(rest, 0).pvalue for rest in rests], 1e-8)
    assert "errors are approximate" in said(result)


@pytest.fixture
def too_slow_to_nest(monkeypatch):
    monkeypatch.setattr("casewise.models.black_box.model.PAIRS_SECONDS", 0)


@pytest.mark.usefixtures("too_slow_to_nest")
def test_a_gross_row_gets_its_own_jackknife_and_the_others_are_near_theirs():
    data = table()
    data["y"][3] = 999
    errors = cw.leave_one_out(cw.from_refit(ols, data), "x")["se"]
    close(errors[3], jackknife(ols, without(data, 3), np.arange(39))[1, 1] ** 0.5, 1e-9)
    real = [jackknife(ols, without(DATA, row), np.arange(39))[1, 1] ** 0.5 for row in range(10)]
    close(cw.leave_one_out(cw.from_refit(ols, DATA), "x")["se"][:10], real, 0.15)


@pytest.mark.parametrize(("jackknifed", "by"), [(None, None), ("g", None), ("g", cw.ROWS)])
def test_few_units_each_get_a_real_jackknife(jackknifed, by):
    data = table(25)
    fit = cw.from_refit(ols, data, by=jackknifed)
    result = cw.leave_one_out(fit, "x", by=by)
    units = data["g"] if jackknifed and not by else np.arange(25)
    rests = [without(data, units == label) for label in result.labels]
    real = [jackknife(ols, rest, rest["g" if jackknifed else "y"])[1, 1] for rest in rests]
    close(result["se"] ** 2, real, 1e-9)
    assert "approximate" not in said(result)


def test_overturn_finds_any_single_unit_that_leave_one_out_shows():
    fit = cw.from_refit(ols, DATA)
    p_values = np.sort(cw.leave_one_out(fit, "x")["p_value"])
    for alpha, size in ((p_values[-1] * 0.999, 1), (p_values[-1] * 1.001, 2)):
        assert cw.overturn(fit, "x", goal="significance", alpha=alpha).lower_bound == size


@pytest.mark.parametrize("goal", ["sign", "significance"])
@pytest.mark.parametrize(("jackknifed", "by"), [(None, None), ("g", None), ("g", cw.ROWS)])
def test_a_set_is_confirmed_by_a_jackknife_of_the_rest(goal, jackknifed, by):
    fit = cw.from_refit(ols, DATA, by=jackknifed)
    null_value = fit.coef[1] - (1 if goal == "sign" else 2.6) * fit.se[1]
    found = cw.overturn(fit, "x", goal=goal, by=by, null_value=null_value)
    of_clusters = jackknifed and not by
    rest = without(DATA, np.isin(DATA["g"], found.labels) if of_clusters else found.removed)
    labels = rest["g"] if jackknifed else np.arange(len(rest["g"]))
    estimate, se = ols(rest)["x"], jackknife(ols, rest, labels)[1, 1] ** 0.5
    p_value = 2 * stats.t.sf(abs(estimate - null_value) / se, len(set(labels)) - 1)
    close([found.estimate, found.se, found.p_value], [estimate, se, p_value], 1e-9)
    assert estimate < null_value if goal == "sign" else p_value > 0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_bound_is_only_what_every_set_has_shown(seed):
    data = table(12, seed)
    fit = cw.from_refit(with_cov, data)
    found = cw.overturn(fit, "x", time_limit=30)
    sizes = (
        size
        for size in range(1, 7)
        for gone in combinations(range(12), size)
        if ols(without(data, list(gone)))["x"] * fit.coef[1] < 0
    )
    assert found.lower_bound == next(sizes, 7)
    assert found.minimal == found.found


@pytest.mark.usefixtures("too_slow_to_nest")
def test_a_failed_refit_or_an_approximate_error_proves_nothing():
    def fussy(data):
        return with_cov(data) if DATA["y"][0] in data["y"] else 1 / 0

    assert cw.overturn(cw.from_refit(with_cov, DATA), "x").lower_bound == 2
    found = cw.overturn(cw.from_refit(fussy, DATA), "x")
    assert (found.found, found.lower_bound, 0 in found.removed) == (True, 1, False)
    strong = cw.overturn(cw.from_refit(ols, table(slope=1.0)), "x", goal="significance")
    assert strong.size > strong.lower_bound == 1
    assert "a smaller set may exist" in said(strong)


def test_the_calls_share_their_refits_and_stay_on_this_thread():
    fit = cw.from_refit(function := Counted(with_cov), DATA)
    assert function.calls == 2
    cw.deletion(fit), cw.screen(fit), cw.leave_one_out(fit, "x"), cw.leave_one_out(fit, "z")
    cw.deletion(fit, subsets=[[3], [4]]), cw.estimate(fit)
    assert function.calls == 42
    cw.audit(fit)
    calls = function.calls
    cw.audit(fit)
    assert (function.calls, function.threads) == (calls, {threading.get_ident()})


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame(DATA, index=[f"r{k}" for k in range(40)]),
        pl.DataFrame(DATA),
        pa.table(DATA),
        pa.record_batch(DATA),
        {name: values.tolist() for name, values in DATA.items()},
        {name: pl.Series(values) for name, values in DATA.items()},
        DATA | {"matrix": np.ones((40, 2))},
        pd.DataFrame(DATA).to_records(index=False),
    ],
    ids=lambda data: type(data).__name__,
)
def test_each_kind_of_data_keeps_its_type(data):
    def function(rows):
        assert type(rows) is type(data)
        assert type(rows["x"]) is type(data["x"])
        return ols(rows)

    fit = cw.from_refit(function, data, by="g")
    close(fit.cov, jackknife(ols, DATA, DATA["g"]), 1e-10)
    labels = cw.deletion(fit, by=cw.ROWS).labels.tolist()
    assert labels == list(getattr(data, "index", range(40)))


@pytest.mark.parametrize(
    ("form", "names"),
    [
        (lambda a, b: a, ("x0",)),
        (lambda a, b: [a, b], ("x0", "x1")),
        (lambda a, b: np.array([[a], [b]]), ("x0", "x1")),
        (lambda a, b: pd.Series({"a": a, "b": b}), ("a", "b")),
        (lambda a, b: pd.DataFrame({"a": [a], "b": [b]}), ("a", "b")),
        (lambda a, b: (a, 4.0), ("x0",)),
        (lambda a, b: [{"a": a, "b": b}, np.diag([4.0, 9])], ("a", "b")),
        (
            lambda a, b: ({"a": a, "b": b}, pd.DataFrame(np.diag([9.0, 4]), [*"ba"], [*"ba"])),
            ("a", "b"),
        ),
    ],
)
def test_each_form_of_answer(form, names):
    fit = cw.from_refit(lambda data: form(data["x"].mean(), data["z"].mean()), DATA)
    assert fit.names == names
    close(fit.coef, [DATA["x"].mean(), DATA["z"].mean()][: len(names)], 1e-14)
    given = "function's own" in said(fit)
    errors = [2, 3] if given else [stats.sem(DATA["x"]), stats.sem(DATA["z"])]
    close(fit.se, errors[: len(names)], 1e-10)


def test_estimates_are_matched_by_name():
    def reordered(data):
        estimates, cov, df = with_cov(data)
        order = slice(None, None, 1 if len(data["y"]) == 40 else -1)
        return dict(list(estimates.items())[order]), cov[order, order], df

    found, expected = (cw.deletion(cw.from_refit(own, DATA)) for own in (reordered, with_cov))
    close(found.dfbetas, expected.dfbetas, 1e-12)


def test_estimates_that_are_functions_of_each_other():
    def means(data):
        a, b = data["x"].mean(), data["y"].mean()
        return {"a": a, "b": b, "gap": a - b}

    fit = cw.from_refit(means, DATA)
    pair = cw.from_refit(lambda data: [data["x"].mean(), data["y"].mean()], DATA)
    for contrasts in (None, ["a", "b", "gap"], ["a", "gap"]):
        close(cw.deletion(fit, contrasts=contrasts)["cooks_d"], cw.deletion(pair)["cooks_d"], 1e-9)


@pytest.mark.parametrize("spread", [1, 1e-3])
def test_a_linear_relation_hides_no_direction_of_nearly_equal_estimates(spread):
    def means(data):
        a, b = data["x"].mean(), (data["x"] + spread * data["z"]).mean()
        return {"a": a, "b": b, "gap": a - b}

    fit = cw.from_refit(means, DATA)
    close(cw.deletion(fit, contrasts=["a", "b"])["cd"], cw.deletion(fit)["cd"], 1e-6)


def test_a_constant_has_no_distance_and_no_test():
    def shares(data):
        sums = np.array([(data[name] ** 2).sum() for name in "xyz"])
        return [*sums / sums.sum(), 3.0]

    with doubts_allowed():
        fit = cw.from_refit(shares, DATA)
    total = cw.contrast("x0 + x1 + x2 - 1")
    for result in (cw.estimate(fit, total), cw.leave_one_out(fit, total)):
        assert not result["se"].any()
        assert np.isnan(result["p_value"]).all()
    for call in (cw.deletion, cw.screen):
        for constant in (total, "x3"):
            with pytest.raises(cw.InputError, match="contrasts is a constant"):
                call(fit, contrasts=constant)
    assert np.isnan(cw.audit(fit, targets=[total, "x3"])["p_value"]).all()


def troubled(data):
    gone, answer = set(DATA["y"][:6]) - set(data["y"]), ols(data)
    if DATA["y"][0] in gone:
        raise RuntimeError("no luck")
    if DATA["y"][4] in gone:
        warnings.warn("slow to converge", stacklevel=1)
    odd = {1: answer | {"x": np.nan}, 2: answer | {"w": 1}, 3: [1.0, 2.0], 5: None}
    return next((value for row, value in odd.items() if DATA["y"][row] in gone), answer)


def test_a_bad_refit_is_a_status_on_its_line():
    with pytest.warns(cw.FitWarning, match="no luck.*in 4 refits.*slow to.*leaves out 5 rows"):
        fit = cw.from_refit(troubled, DATA)
    expected = ["failed", *["not estimable"] * 3, "ok", "not estimable", *["ok"] * 34]
    results = cw.deletion(fit), cw.screen(fit), cw.leave_one_out(fit, "x")
    for result, column in zip(results, ("cd", "p_value", "se"), strict=True):
        assert result["status"].tolist() == expected
        assert np.isnan(result[column]).tolist() == [status != "ok" for status in expected]
        assert "1 row (failed)" in said(result)
        assert result.plot(ax=Figure().subplots()).has_data()
    assert "but for 5 rows without which there is no estimate" in said(cw.audit(fit))


def test_ctrl_c_stops_the_refits_and_keeps_those_done():
    def interrupted(data):
        if function.calls == 10:
            raise KeyboardInterrupt
        return with_cov(data)

    fit = cw.from_refit(function := Counted(interrupted), DATA)
    with pytest.raises(KeyboardInterrupt):
        cw.deletion(fit)
    assert set(cw.deletion(fit)["status"]) == {"ok"}
    assert function.calls == 43


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_neither_the_function_nor_its_caller_can_change_the_rows(kind):
    def careless(data):
        answer = with_cov(data)
        data["y"] *= 0
        del data["x"]
        return answer

    fit = cw.from_refit(careless, data := kind(table()))
    close(data["y"], DATA["y"], 0)
    data["y"] += 5
    close(cw.deletion(fit).dfbeta, cw.deletion(cw.from_refit(with_cov, DATA)).dfbeta, 1e-12)


def test_two_answers_on_the_same_data():
    rng = np.random.default_rng(0)
    for noisy in (lambda y: y.mean() + 1e-3 * rng.normal(), lambda y: (y.mean(), rng.random())):
        with pytest.warns(cw.FitWarning, match="two answers on the same data"):
            cw.from_refit(noisy, DATA["y"])


def median_regression(data):
    return sm.QuantReg(data["y"], sm.add_constant(data["x"])).fit(q=0.5).params


@pytest.mark.parametrize(
    "function",
    [
        lambda data: np.median(data["y"]),
        lambda data: np.quantile(data["y"], 0.8),
        lambda data: np.median(data["y"].round()),
        lambda data: data["y"].max(),
        median_regression,
    ],
)
def test_a_rough_estimator_is_warned_of_and_its_jumps_are_not_flagged(function):
    with pytest.warns(cw.FitWarning, match="too rough for a jackknife"):
        fit = cw.from_refit(function, table(100, 6))
    assert not cw.screen(fit)["flagged"].any()
    if function is not median_regression:  # whose audit is slow
        assert "No tail was learnt" in said(cw.screen(fit))
        assert "That shows little" in said(audit := cw.audit(fit))
        assert audit.plot(ax=Figure().subplots()).has_data()


@pytest.mark.parametrize("n", [12, 100])
def test_smooth_estimators_are_not(n):
    data = table(n)
    data["z"][0], data["g"] = 999, np.arange(n) % 4 == 0
    for function in (ols, lambda d: d["y"].std(), lambda d: np.log(d["g"].mean())):
        assert cw.from_refit(function, data).notes == ()


def test_work_that_is_too_large_is_refused_beforehand():
    function, data = Counted(lambda y: time.sleep(0.01) or y.mean()), np.arange(200_000.0)
    with pytest.raises(cw.InputError, match="200,000 refits would take about .* Give by="):
        cw.from_refit(function, data)
    assert function.calls <= 5
    fit = cw.from_refit(function, data, by=data % 5)
    assert "the refits need more time" in said(cw.audit(fit, by=cw.ROWS))


def test_the_time_limit_stops_refits_that_prove_slow():
    function = Counted(lambda y: time.sleep(0.1 * (len(y) < 40)) or y.mean())
    with pytest.raises(cw.InputError, match="time limit of 0.5 s ran out after"):
        cw.from_refit(function, DATA["y"], time_limit=0.5)
    assert function.calls <= 8


def test_progress(capsys):
    cw.from_refit(ols, DATA, progress=True)
    assert "casewise: refitting" in capsys.readouterr().err


def closure():
    """A function that plain pickle cannot store, and that notes whether it ran in this process."""
    here, first = os.getpid(), DATA["y"][0]

    def function(y):
        if y[0] != first:
            raise ValueError("no luck")
        return {"mean": y.mean(), "elsewhere": float(os.getpid() != here)}, np.eye(2)

    return function


def check_workers(fit, elsewhere):
    result = cw.deletion(fit)
    assert result["status"].tolist() == ["failed"] + ["ok"] * 39
    close(result.dfbeta[1:, 0], (DATA["y"][1:] - DATA["y"].mean()) / 39, 1e-10)
    assert (result.dfbeta[1:, 1] == -elsewhere).all()


def test_processes_take_a_closure():
    check_workers(cw.from_refit(closure(), DATA["y"], processes=2), 1)
    lock = threading.Lock()
    with pytest.raises(cw.InputError, match="Leave out processes"):
        cw.from_refit(lambda y: lock and y.mean(), DATA["y"], processes=2)


def test_a_dask_client():
    options = {"host": "127.0.0.1", "silence_logs": logging.CRITICAL, "threads_per_worker": 1}
    options |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        check_workers(fit := cw.from_refit(closure(), DATA["y"], client=client), 1)
        pickle.dumps(fit)
    assert cw.deletion(fit, subsets=[[1, 2]])["status"].tolist() == ["ok"]


def test_a_pickle_keeps_the_refits_and_any_function_that_it_can():
    lock = threading.Lock()
    stored, lost = (
        pickle.loads(pickle.dumps(cw.from_refit(function, DATA)))
        for function in (lambda data: ols(data), lambda data: lock and ols(data))
    )
    assert said(cw.screen(lost)) == said(cw.screen(stored))
    assert cw.overturn(stored, "x").found
    with pytest.raises(cw.InputError, match="could not be stored.*from_refit again"):
        cw.overturn(lost, "x")


def test_a_stored_function_that_has_changed_is_refused(monkeypatch):
    stored = pickle.dumps(cw.from_refit(ols, DATA))
    monkeypatch.setitem(globals(), "with_cov", lambda data: [dict.fromkeys(NAMES, 1.0)])
    with pytest.raises(cw.InputError, match="no longer gives the fit"):
        cw.deletion(pickle.loads(stored), by="g")


@pytest.mark.parametrize(
    ("function", "data", "options", "message"),
    [
        (DATA, ols, {}, "function is a dict"),
        (ols, (DATA["y"], DATA["x"]), {}, "data is a tuple"),
        (ols, DATA | {"k": 3}, {}, "Column 'k' must hold one value for each row"),
        (ols, DATA | {"k": [3]}, {}, "equally long"),
        (np.mean, np.ones(1), {}, "data has 1 row"),
        (lambda data: data["w"], DATA, {}, "failed on the whole data .KeyError"),
        (lambda data: "a", DATA, {}, "returned a str"),
        (lambda data: np.eye(2), DATA, {}, r"shape \(2, 2\)"),
        (lambda data: {"a": np.nan, "b": 1}, DATA, {}, "NaN or infinite for 'a'"),
        (lambda data: ([1, 2], [3, 4]), DATA, {}, "Return a 2 x 2 matrix"),
        (lambda data: (1, -4), DATA, {}, "negative variance"),
        (lambda data: (1, 4, 0), DATA, {}, "degrees of freedom"),
        (lambda data: data["x"] @ DATA["y"], DATA, {}, "Too few of the refits.*ValueError"),
        (ols, DATA, {"by": "G"}, "Did you mean 'g'"),
        (ols, DATA, {"by": [None] + [1, 2, 3] * 13}, "missing at row 0"),
        (ols, DATA, {"by": np.ones(40)}, "at least two clusters"),
        (ols, DATA, {"processes": 0}, "processes is 0"),
        (ols, DATA, {"client": "localhost"}, "distributed.Client"),
    ],
)
def test_bad_input(function, data, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.from_refit(function, data, **options)


def test_what_a_black_box_cannot_have():
    fit = cw.from_refit(ols, DATA)
    for call in (
        lambda: cw.search(fit, 2),
        lambda: cw.all_subsets(fit, 2),
        lambda: cw.local_influence(fit, "weights"),
        lambda: cw.screen(fit, new=DATA),
        lambda: cw.screen(fit, new=DATA, null="robust"),
        lambda: cw.overturn(fit, "x", se="robust"),
    ):
        with pytest.raises(cw.InputError, match="from from_refit"):
            call()
    for call in (fit.predict, lambda: cw.estimate(fit, cw.effect("x"))):
        with pytest.raises(cw.InputError, match="no linear predictor"):
            call()


@pytest.mark.parametrize(("n", "rows"), [(30, [4]), (120, [4, 50, 51])])
def test_miscoded_values_are_flagged_and_reported(n, rows, monkeypatch):
    data = table(n)
    data["y"][rows] = 999
    audit = cw.audit(cw.from_refit(ols, data), coefficients="x")
    assert sorted(audit.flagged_labels) == rows
    close(audit["estimate_without_flagged"], [ols(without(data, rows))["x"]], 1e-10)
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    page = audit.to_html() + audit.screen.to_html()
    assert "a tail learnt from those refits" in page
    assert not [words for words in ("one step", "one-step", "robust fit") if words in page]


def test_few_clean_samples_have_a_flag():
    flags = [cw.screen(cw.from_refit(ols, table(50, seed)))["flagged"].any() for seed in range(60)]
    assert sum(flags) <= 6


def test_large_clusters_are_not_flagged_for_their_size():
    rng, sizes = np.random.default_rng(0), np.append(np.arange(60) % 5 + 2, 400)
    y = rng.normal(size=sizes.sum()) + 40 * (np.arange(sizes.sum()) < sizes[0])
    result = cw.screen(cw.from_refit(np.mean, y, by=np.repeat(np.arange(61), sizes)))
    assert result.labels[result["flagged"]].tolist() == [0]


def test_a_ratio_metric_by_buckets_finds_the_player_of_49854_rounds():
    data = pd.read_csv(shared("cookie_cats.csv.gz"))
    columns = {"new": (data.version == "gate_40").to_numpy(), "y": data.sum_game_rounds.to_numpy()}
    buckets = np.arange(len(data)) % 50

    def ratio(rows):
        return {"ratio": rows["y"][rows["new"]].mean() / rows["y"][~rows["new"]].mean()}

    fit = cw.from_refit(ratio, columns, by=buckets)
    close(fit.cov, jackknife(ratio, columns, buckets), 1e-10)
    assert cw.screen(fit).flagged().labels.tolist() == [buckets[columns["y"].argmax()]]


def test_a_two_step_estimator_equals_two_stage_least_squares():
    data = table(60)
    data["x"] = data["x"] + 2 * data["z"]

    def two_steps(rows):
        fitted = np.polyval(np.polyfit(rows["z"], rows["x"], 1), rows["z"])
        return np.polyfit(fitted, rows["y"], 1)[::-1]

    expected = cw.leave_one_out(cw.fit("y ~ 1 | x ~ z", data), "x")["estimate"]
    close(cw.leave_one_out(cw.from_refit(two_steps, data), "x1")["estimate"], expected, 1e-9)


def test_a_pooled_analysis_of_imputed_data_that_itself_calls_casewise():
    data = table(30) | {"draws": np.random.default_rng(1).normal(size=(30, 3))}
    data["y"][::5] = np.nan

    def pooled(rows):
        X = np.column_stack([np.ones(len(rows["x"])), rows["x"]])
        seen = cw.fit_linear(rows["y"], X)
        filled = np.where(np.isnan(rows["y"]), X @ seen.coef + rows["draws"].T, rows["y"])
        fits = [cw.fit_linear(y, X) for y in filled]
        slopes, variances = np.array([(fit.coef[1], fit.cov[1, 1]) for fit in fits]).T
        return {"slope": slopes.mean()}, variances.mean() + 4 / 3 * slopes.var(ddof=1)

    result = cw.leave_one_out(cw.from_refit(pooled, data), "slope")
    for row in (0, 7):
        estimate, variance = pooled(without(data, row))
        close(
            [result["estimate"][row], result["se"][row] ** 2], [estimate["slope"], variance], 1e-12
        )


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_smallest_samples(n):
    with doubts_allowed():
        fit = cw.from_refit(np.mean, DATA["y"][:n])
    close(fit.se, [stats.sem(DATA["y"][:n])], 1e-12)
    for result in (cw.screen(fit), cw.leave_one_out(fit, "mean"), cw.audit(fit)):
        assert "nan" not in said(result)


@pytest.mark.parametrize("code", [999, 99_999, 1e9])
@pytest.mark.parametrize(("n", "count"), [(30, 2), (100, 5)])
def test_equal_codes_do_not_hide_each_other(n, count, code):
    data = table(n) | {"rating": np.arange(n) % 5 + 1.0}
    data["y"][:count] = data["rating"][:count] = code
    for function in (ols, lambda d: d["y"].mean(), lambda d: d["rating"].mean()):
        flagged = cw.screen(cw.from_refit(function, data))["flagged"]
        assert np.flatnonzero(flagged).tolist() == list(range(count))


def test_a_rare_outcome_is_no_code():
    assert not cw.screen(cw.from_refit(np.mean, 1.0 * (np.arange(100) < 3)))["flagged"].any()


def by_pseudo_inverse(data):
    X = np.column_stack([np.ones(len(data["y"])), data["x"], data["z"]])
    return np.linalg.lstsq(X, data["y"])[0]


@pytest.mark.parametrize("function", [ols, with_cov, by_pseudo_inverse])
@pytest.mark.parametrize("size", [2, 3, 6])
def test_the_rows_of_a_rare_level_are_named_but_not_flagged(function, size):
    data = table(100) | {"z": 1.0 * (np.arange(100) < size)}
    result = cw.screen(cw.from_refit(function, data))
    assert not result["flagged"].any()
    assert "as in a rare level: row 0, 1" in said(result)
    data["y"][50] = 999
    audit = cw.audit(cw.from_refit(function, data), time_limit=5)
    assert audit.flagged_labels.tolist() == [50]
    assert "as in a rare level" in said(audit)


@pytest.mark.parametrize("codes", [(999, -999), (9999, 5000)])
def test_gross_values_are_not_taken_for_a_level(codes):
    data = table(60)
    data["y"][:2] = codes
    for second in (lambda d: d["x"].mean(), lambda d: d["y"].std()):
        fit = cw.from_refit(lambda d, second=second: [d["y"].mean(), second(d)], data)
        assert np.flatnonzero(cw.screen(fit)["flagged"]).tolist() == [0, 1]


def test_a_gross_value_in_a_level_is_flagged_alone():
    data = table(120)
    data["y"][7] = 999
    fit = cw.from_refit(lambda d: np.bincount(d["g"], d["y"]) / np.bincount(d["g"]), data)
    assert np.flatnonzero(cw.screen(fit)["flagged"]).tolist() == [7]


def test_a_summary_says_what_a_jackknife_and_a_learnt_tail_cannot_show():
    states = sm.datasets.statecrime.load_pandas().data
    fit = cw.from_refit(ols, {"y": states.murder, "x": states.single, "z": states.poverty})
    assert "seldom much above 1" in said(cw.deletion(fit))
    assert "more than chance" not in said(cw.deletion(fit)) + said(cw.screen(fit))
    verdict = said(cw.audit(fit, coefficients="x"))
    assert "finds only gross values" in verdict
    assert "District of Columbia alone moves x" in verdict


def test_an_audit_of_equations_passes_over_a_constant():
    fit = cw.from_equations(lambda t, y: np.c_[y - t[0], 0 * y + t[0] + t[1]], [0, 0], DATA["y"])
    assert "as it is a constant" in said(cw.audit(fit, targets=[cw.contrast([1, 1]), "theta0"]))


@pytest.mark.parametrize("test", [stats.pearsonr, stats.spearmanr, stats.ttest_ind, stats.kruskal])
def test_a_p_value_is_not_taken_for_a_variance(test):
    with pytest.raises(cw.InputError, match="'pvalue', would be taken .* result.statistic"):
        cw.from_refit(lambda d: test(d["x"], d["y"]), DATA)
    with doubts_allowed():
        fit = cw.from_refit(lambda d: test(d["x"], d["y"]).statistic, DATA)
    close(fit.coef, [test(DATA["x"], DATA["y"]).statistic], 1e-12)


def test_a_pair_of_numbers_says_how_it_is_read():
    for pair in (lambda *both: both, namedtuple("Pair", "estimate variance")):
        fit = cw.from_refit(lambda y, pair=pair: pair(y.mean(), 4.0), DATA["y"])
        assert fit.se.tolist() == [2.0]
        assert "second number is taken as the variance" in said(fit)


@pytest.mark.parametrize("function", [np.nanmean, np.nansum])
@pytest.mark.parametrize("gross", [[], [0]])
def test_a_row_that_the_function_ignores_is_never_flagged(function, gross):
    values = 50 + np.column_stack([DATA["x"], DATA["y"]])
    values[5:8], values[gross, 0] = np.nan, 9999
    with doubts_allowed():
        fit = cw.from_refit(lambda rows: function(rows, axis=0), values)
    assert np.flatnonzero(cw.screen(fit)["flagged"]).tolist() == gross
