"""Satterthwaite's degrees of freedom for correlated errors, against mmrm and the dense matrix."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import close, r_cases, r_data, shared

import casewise as cw
from models.test_gls import KINDS, fitted, problem

CASES = r_cases("mmrm")


def table_of(name):
    case = CASES[name]
    data = pd.read_csv(shared(f"{name}.csv")) if name == "antidepressant" else r_data(case["data"])
    kept = np.arange(1, len(data) + 1) % case["gap"] != 0
    return data[kept & (data[case["times"]] <= (case["until"] or np.inf))]


def fit_of(name, data, reml=True):
    case = CASES[name]
    options = {option: case[option] for option in ("correlation", "groups", "times")}
    return cw.fit(case["formula"], data, reml=reml, **options)


@cache
def full_fit(name, method):
    """Return the fit, its names in the order of R's, and the case's contrast."""
    fit, expected = fit_of(name, table_of(name), method == "reml"), CASES[name][method]
    ours = {frozenset(re.sub(r"\[T\.(.*?)\]", r"\1", name).split(":")): name for name in fit.names}
    ours[frozenset(["(Intercept)"])] = "Intercept"
    names = [ours[frozenset(name.split(":"))] for name in expected["names"]]
    return fit, names, dict(zip(names, expected["weights"], strict=True))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", CASES)
def test_mmrm(name, method):
    (fit, names, contrast), expected = full_fit(name, method), CASES[name][method]
    result = cw.estimate(fit, [*names, contrast], df="satterthwaite")
    for column in ("estimate", "se", "df"):
        close(result[column], expected[column], 1e-5)
    close(result["p_value"], expected["p_value"], 1e-4)
    close(
        fit.satterthwaite_df[[fit.names.index(each) for each in names]], expected["df"][:-1], 1e-5
    )


@pytest.mark.parametrize("name", ["teeth_unstructured", "rats_exchangeable", "rats_uneven_times"])
def test_each_refit_has_its_own(name):
    (fit, _, contrast), data = full_fit(name, "reml"), table_of(name)
    result = cw.leave_one_out(fit, contrast, df="satterthwaite")
    for line in (0, len(result) - 1):
        refit = fit_of(name, data[data[CASES[name]["groups"]] != result.labels[line]])
        expected = cw.estimate(refit, contrast, df="satterthwaite")
        for column in ("df", "p_value"):
            close(result[column][line], expected[column][0], 1e-5)


def test_overturning_the_trial():
    (fit, _, contrast), data = full_fit("antidepressant", "reml"), table_of("antidepressant")
    result = cw.overturn(fit, contrast, goal="significance", df="satterthwaite")
    refit = fit_of("antidepressant", data[~data.PATIENT.isin(result.labels)])
    expected = cw.estimate(refit, contrast, df="satterthwaite")
    assert expected["p_value"][0] > 0.05
    close(result["se"][-1], expected["se"][0], 1e-5)
    assert f"{expected['p_value'][0]:.2g}" in str(result)


def dense_df(y, X, V, slopes, reml):
    """Difference the whole deviance along these `slopes` of the logarithms of V's entries."""

    def at(steps):
        moved = V * np.exp(np.tensordot(steps, slopes, 1))
        P = np.linalg.inv(moved)
        cov = np.linalg.inv(X.T @ P @ X)
        resid = y - X @ cov @ X.T @ P @ y
        log_dets = np.linalg.slogdet(moved)[1] - reml * np.linalg.slogdet(cov)[1]
        return np.append(log_dets + resid @ P @ resid, np.log(cov.diagonal()))

    steps = 1e-4 * np.eye(len(slopes))
    hessian = [[(at(a + b) - at(a - b) - at(b - a) + at(-a - b))[0] for a in steps] for b in steps]
    gradients = np.array([(at(a) - at(-a))[1:] for a in steps])
    return 1 / (gradients * np.linalg.solve(hessian, gradients)).sum(axis=0)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "known"])
def test_the_dense_matrix(kind, reml):
    data, options, dense = problem(kind)
    fit = fitted(data, options, reml=reml)
    V, times = dense(fit), options["times"]
    gaps = np.abs(times[:, None] - times) * (V != 0)
    slopes = [V != 0, gaps > 0 if kind == "exchangeable" else gaps / gaps[gaps > 0].min() / 10]
    if kind == "unstructured":
        slopes = entries_of(times, V)
    close(fit.satterthwaite_df, dense_df(data.y, data.X, V, slopes, reml), 1e-3)


def entries_of(times, V):
    entries = (4 * np.maximum.outer(times, times) + np.minimum.outer(times, times) + 1) * (V != 0)
    return [entries == entry for entry in np.unique(entries)[1:]]


def test_two_times_that_no_cluster_shares():
    data = r_data("Orthodont")
    data = data[data.age != np.where(np.arange(108) // 4 % 2, 8, 14)]
    y, X, groups = data.distance.to_numpy(), np.vander(data.age, 2), data.Subject.to_numpy()
    fit = cw.fit_gls(y, X, correlation="unstructured", groups=groups, times=data.age)
    times, sds = fit.times.searchsorted(data.age), np.sqrt(fit.residual_variance)
    V = (groups[:, None] == groups) * (fit.correlation * np.outer(sds, sds))[np.ix_(times, times)]
    close(fit.satterthwaite_df, dense_df(y, X, V, entries_of(times, V), True), 1e-3)


@pytest.mark.parametrize("correlation", ["unstructured", "exchangeable"])
def test_a_complete_trial_has_the_exact_t_test(correlation):
    rng, (count, times) = np.random.default_rng(0), (30_000, 6)  # which take several batches
    y = rng.standard_normal((count, times)) + rng.standard_normal((count, 1))
    arms = np.column_stack([np.ones(count), np.arange(count) % 2])
    X = np.kron(arms, np.eye(times) if correlation == "unstructured" else np.ones((times, 1)))
    fit = cw.fit_gls(y.ravel(), X, correlation=correlation, groups=np.arange(y.size) // times)
    close(fit.satterthwaite_df, np.full(X.shape[1], count - 2.0), 1e-4)


@pytest.mark.parametrize("kind", ["known", "ar1", "unstructured"])
def test_an_aliased_column_has_none(kind):
    data, options, _ = problem(kind)
    with pytest.warns(cw.FitWarning, match="Aliased"):
        fit = fitted(data.but(X=data.X[:, [0, 1, 1, 2]]), options)
    expected = fitted(data, options).satterthwaite_df
    close(fit.satterthwaite_df, np.insert(expected, 2, np.nan), 1e-5)
    assert (expected == len(data.y) - 3).all() == (kind == "known")


def test_a_correlation_on_its_bound_counts_as_known():
    rng = np.random.default_rng(0)
    y, times = (-1.0) ** np.arange(40) + rng.random(40), np.arange(40) + rng.random(40) / 3
    fit = cw.fit_gls(y, np.ones(40), correlation="ar1", times=times)
    assert (fit.correlation, fit.satterthwaite_df.tolist()) == (0, [39])


def test_a_variance_that_the_data_do_not_identify_changes_nothing():
    data, options = r_data("Orthodont"), {"correlation": "exchangeable", "groups": "Subject"}
    fit = cw.fit("distance ~ age + Subject", data, **options)
    close(fit.satterthwaite_df[fit.names.index("age")], 108 - 28, 1e-6)


def test_the_mean_of_a_visit_that_one_subject_made_has_none():
    data = r_data("Orthodont").query("age < 14 or Subject == 'M01'")
    options = {"correlation": "unstructured", "groups": "Subject", "times": "age"}
    fit = cw.fit("distance ~ factor(age)", data, **options)
    close(fit.satterthwaite_df, [26, 26, 26, np.nan], 1e-6)


def test_a_crossover_trial_by_ml_has_one_for_each_subject():
    y = np.random.default_rng(1).standard_normal(20) + np.arange(20) // 2
    fit = cw.fit_crossover(y, np.arange(20) // 2, [1, 2] * 10, list("TRRT" * 5), reference="R")
    close(cw.estimate(fit, df="satterthwaite")["df"], np.full(4, 10.0), 1e-5)
