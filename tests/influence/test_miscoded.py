"""Remote values and masses: finding them, judging them, and what the summaries say of them."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import close, doubts_allowed, partitioned

import casewise as cw
from casewise._kernels.least_squares import basis
from casewise.core import extremes
from casewise.dask_backend import extremes as dask_extremes
from casewise.dask_backend.robust import sample
from casewise.reference import robust as reference

ROBUST = {"null": "robust", "replicates": 0, "rng": 0}


def people(n=400, seed=0):
    rng = np.random.default_rng(seed)
    age, g = rng.integers(20, 70, n).astype(float), np.arange(n) % (n // 10)
    mean = np.exp(0.05 * age - 1)
    return pd.DataFrame(
        {
            "age": age,
            "g": g,
            "wage": 0.1 * age + 2 * rng.standard_t(2.5, n),
            "count": rng.poisson(mean).astype(float),
            "visits": rng.negative_binomial(4, 4 / (4 + mean)),
            "amount": rng.gamma(4, mean / 4),
            "rare": 1.0 * (rng.logistic(0.03 * age - 4) > 0),
        }
    )


def coded(table, column, code, rows=(0,)):
    table = table.copy()
    table.loc[list(rows), column] = code
    return table


def flags(result):
    return result.labels[result["flagged"]].tolist()


def said(result):
    return " ".join(str(result).split())


def remote_in(values, is_response=False):
    column = extremes.Column("v", np.asarray(values, float), is_response)
    return extremes.find_remote_values([column], np.arange(len(values))).rows.tolist()


@pytest.mark.parametrize("order", ["C", "F", "strided"])
@pytest.mark.parametrize("shape", [(1, 1), (130, 3), (1000, 21), (70_000, 2)])
def test_the_scan_gives_each_columns_range(order, shape):
    X = np.random.default_rng(0).normal(size=(shape[0], 2 * shape[1]))
    X[1::7, 0] = np.nan
    X = X[:, ::2] if order == "strided" else np.array(X[:, ::2], order=order)
    marks = np.zeros(len(X), np.uint8)
    np.testing.assert_array_equal(basis.scan(X, marks, 2), [np.nanmin(X, 0), np.nanmax(X, 0)])
    np.testing.assert_array_equal(marks, np.isnan(X).any(axis=1))


@given(st.integers(0, 10**6), st.sampled_from([8, 25, 200, 3000]), st.sampled_from([0, 1, 5]))
@settings(max_examples=150)
def test_remote_values_are_those_of_the_reference(seed, count, decimals):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(rng.choice([0.7, 1.5, 5]), count).round(decimals) * np.pi
    values[rng.random(count) < rng.choice([0, 0.6])] = 0
    assert remote_in(values) == reference.remote_rows(values, 2.0, 0.1)


def test_what_counts_as_remote():
    ages, dummy = np.linspace(20, 80, 100), np.arange(100) < 2
    assert remote_in([99, *ages]) == [0]
    assert remote_in([100, *ages]) == []
    assert remote_in([np.log(9999), *np.log(50 * ages)]) == [0]
    assert remote_in([-1000, *ages**2]) == []
    assert remote_in([-999, *np.exp(ages / 10)]) == [0]
    assert remote_in([*[999] * 40, *ages]) == list(range(40))
    assert remote_in(dummy) == []
    assert remote_in([9, 9, *dummy]) == [0, 1]
    assert remote_in([200, *ages]) == [0]
    assert remote_in([200, *ages], is_response=True) == []
    assert remote_in([9, *dummy], is_response=True) == [0]


def test_a_code_in_a_row_that_is_left_out_does_not_count():
    table = coded(coded(people(5000), "age", 9999), "wage", np.nan)
    assert not len(cw.fit("wage ~ age", table)._model.sample.remote.rows)


def test_a_heavy_tail_does_not_excuse_a_coded_covariate():
    table = people()
    result = cw.screen(cw.fit("wage ~ age", coded(table, "age", 9999)), **ROBUST)
    assert flags(result) == [0]
    close(result.clean_coef, cw.screen(cw.fit("wage ~ age", table[1:]), **ROBUST).clean_coef, 1e-9)
    assert "age is 9999 in 1 row, far beyond its other values. That moves" in said(result)


def test_a_far_point_that_agrees_is_named_but_not_flagged():
    table = people()
    on_the_line = cw.screen(cw.fit("wage ~ age", table[1:]), **ROBUST).clean_coef @ [1, 9999]
    fit = cw.fit("wage ~ age", coded(coded(table, "age", 9999), "wage", on_the_line))
    result = cw.screen(fit, **ROBUST)
    assert flags(result) == []
    assert "age is 9999 in 1 row, far beyond its other values. If that is" in said(result)


def test_the_advice_to_make_a_code_missing_works():
    table = coded(people(), "age", 9999)
    assert "set it to NaN" in said(cw.screen(cw.fit("count ~ age", table, family="poisson")))
    fit = cw.fit("count ~ age", table.replace({"age": {9999: np.nan}}), family="poisson")
    assert cw.screen(fit, **ROBUST).verdict == "nothing unusual"


@pytest.mark.parametrize("term", ["log(age)", "scale(age)", "np.sqrt(age)", "I(age / 10)"])
def test_a_code_is_seen_through_a_function(term):
    fit = cw.fit(f"wage ~ {term}", coded(people(), "age", 9999, range(8)))
    result = cw.screen(fit, **ROBUST)
    assert flags(result) == list(range(8))
    assert "age is 9999 in 8 rows" in said(result)
    sound = cw.fit(f"wage ~ {term}", people())
    assert "age is 9999 in 8 rows" in said(
        cw.screen(sound, new=coded(people(), "age", 9999, range(8)), **ROBUST)
    )


@pytest.mark.parametrize("terms", ["age + I(age == 9999)", "factor(code)"])
def test_a_code_that_has_a_term_of_its_own_is_not_flagged(terms):
    table = coded(people(), "age", 9999, range(30))
    table["code"] = np.where(table.age == 9999, 9999, table.age // 20)
    result = cw.screen(cw.fit(f"wage ~ {terms}", table), **ROBUST)
    assert flags(result) == []


def test_rows_that_share_a_code_are_tested_together():
    """No one of them stands out, or moves the fit by much."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    y, x = 0.06 * x + rng.normal(size=20_000), np.where(np.arange(20_000) < 400, 15, x)
    fit = cw.fit_linear(y, np.column_stack([np.ones(20_000), x]))
    for null in ("model", "robust"):
        assert cw.screen(fit, null=null, replicates=0)["flagged"][:400].all()


def test_one_coded_row_of_least_squares_keeps_its_exact_t_test():
    fit = cw.fit("wage ~ age", coded(people(), "age", 9999))
    t = cw.deletion(fit)["student_resid"]
    close(cw.screen(fit, replicates=0)["p_value"], 2 * stats.t.sf(np.abs(t), 397), 1e-6)


LOG_LINKS = {
    "poisson": ("count ~ age", {"family": "poisson"}),
    "negative binomial": ("visits ~ age", {"family": "negative_binomial"}),
    "gamma": ("amount ~ age", {"family": "gamma", "link": "log"}),
    "inverse gamma": ("amount ~ age", {"family": "gamma"}),
    "mixed": ("count ~ age + (1 | g)", {"family": "poisson"}),
}


@pytest.mark.parametrize("null", ["model", "robust"])
@pytest.mark.parametrize("model", LOG_LINKS)
def test_a_worse_age_in_a_batch_never_gets_a_larger_p_value(model, null):
    formula, options = LOG_LINKS[model]
    with doubts_allowed():
        fit = cw.fit(formula, people(), **options)
    for ages in ([300, 700, 999, 9999, 1e9, 1e100], [-999, -9999, -1e9]):
        batch = pd.DataFrame({"age": ages, "g": ages, "count": 3, "visits": 3, "amount": 3})
        result = cw.screen(fit, new=batch, null=null, replicates=0, rng=0)
        assert result["flagged"].all()
        assert np.isfinite(result["cd"]).all()
        if model != "inverse gamma":  # whose p-value tends to that of the slope, from either side
            assert (np.diff(result["p_value"]) <= 0).all()


@pytest.mark.parametrize("age", [700, 9999, 1e9])
def test_an_overflowing_row_moves_the_fit_as_its_likelihood_would(age):
    table = people()
    fit = cw.fit("count ~ age", table, family="poisson")
    x, batch = np.array([1, age]), pd.DataFrame({"age": [age], "count": 3.0})

    def deviance(eta):
        return 2 * (special.xlogy(3, 3 / np.exp(eta)) - 3 + np.exp(eta))

    _, move = reference.likelihood_ratio_of_adding(
        deviance, x @ fit.coef, x @ fit.cov @ x, np.log(3)
    )
    cd = cw.screen(fit, new=batch, replicates=0)["cd"][0]
    assert cd == pytest.approx(move, 1e-6)
    slope = cw.fit("count ~ age", pd.concat([table, batch]), family="poisson").coef[1]
    assert cd == pytest.approx(((slope - fit.coef[1]) / fit.se[1]) ** 2, 0.05)


def test_a_cluster_with_a_gross_covariate_keeps_its_digits():
    table = people()
    fit, batch = cw.fit("wage ~ age", table), coded(table[table.g == 0], "age", 1e9)
    change = cw.fit("wage ~ age", pd.concat([table, batch])).coef - fit.coef
    cd = cw.screen(fit, new=batch, by="g", replicates=0)["cd"]
    close(cd, [change @ np.linalg.solve(fit.cov, change)], 1e-6)


def test_a_stored_fit_keeps_what_is_ordinary():
    fit = pickle.loads(pickle.dumps(cw.fit("wage ~ age", people())))
    result = cw.screen(fit, new=coded(people(seed=1), "age", 9999), **ROBUST)
    assert flags(result) == [0]
    assert "age is 9999 in 1 row" in said(result)


def test_a_code_in_every_cluster_is_flagged_though_no_clean_fit_is_left():
    table = coded(people(), "age", 9999, range(40))
    with pytest.warns(cw.FitWarning, match="by=casewise.ROWS"):
        assert cw.screen(cw.fit("wage ~ age", table), by="g", **ROBUST)["flagged"].all()
    assert flags(cw.screen(cw.fit("wage ~ age", table), by=cw.ROWS, **ROBUST)) == list(range(40))


def with_a_mass(n=600):
    table, rng = people(n), np.random.default_rng(1)
    spent = (rng.logistic(0.02 * table.age - 2) > 0) * rng.lognormal(size=n)
    return table.assign(spent=spent, capped=np.minimum(table.wage, 3), item=table.g % 7)


MASSES = {
    "rare ~ age": ("a response with few values", "rare", "binomial"),
    "rare ~ age | item": ("a response with few values", "rare", "binomial"),
    "rare ~ age + (1 | g)": ("a response with few values", "rare", "binomial"),
    "spent ~ age": ("a mass at one value", "spent", "quasipoisson"),
    "capped ~ age": ("a mass at one value", "I(capped == 3)", "binomial"),
}


@pytest.mark.parametrize("formula", MASSES)
def test_a_mass_is_not_a_set_of_outliers(formula):
    table, (cause, response, family) = with_a_mass(), MASSES[formula]
    with doubts_allowed():
        fit = cw.fit(formula, table)
    result = cw.screen(fit, **ROBUST)
    assert flags(result) == []
    assert result["in_clean_fit"].all()
    assert result.causes == (cause,)
    assert f"family='{family}'" in said(result)
    assert cw.fit(f"{response} ~ age", table, family=family).converged
    assert flags(cw.screen(fit, new=table, **ROBUST) if "| item" not in formula else result) == []


def test_the_models_own_screen_names_a_mass():
    result = cw.screen(cw.fit("rare ~ age", with_a_mass()), replicates=0)
    assert "rare takes only 2 values, and is 0 in 9" in said(result)


@pytest.mark.parametrize("code", [9, 9999])
def test_a_code_beside_a_mass_is_still_caught(code):
    result = cw.screen(cw.fit("rare ~ age", coded(with_a_mass(), "rare", code)), **ROBUST)
    assert flags(result) == result.labels[~result["in_clean_fit"]].tolist() == [0]
    assert "only 2 values" in said(result)


def test_large_clusters_of_a_rating_can_still_stand_apart():
    rng, g = np.random.default_rng(0), np.arange(3000) // 30
    rating = np.where(g < 5, 1, rng.choice([2, 3, 4, 5], 3000, p=[0.1, 0.2, 0.4, 0.3]))
    result = cw.screen(cw.fit("y ~ 1 + (1 | g)", {"y": rating, "g": g}), **ROBUST)
    assert flags(result) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("formula", ["yes ~ x", "Surv(time) ~ x"])
def test_no_overdispersion_is_blamed_where_there_can_be_none(formula):
    rng, g = np.random.default_rng(0), np.arange(3000) // 15
    x = rng.normal(size=200)[g]
    eta = x + 1.5 * rng.normal(size=200)[g]
    table = {"x": x, "g": g, "yes": rng.logistic(eta) > 0, "time": rng.exponential(np.exp(-eta))}
    fit = cw.fit(formula, table, family="binomial" if formula[0] == "y" else "gaussian")
    assert cw.screen(fit, by="g", **ROBUST).causes == ("correlation within units",)
    assert "overdispersion" not in said(cw.screen(fit, **ROBUST)).lower()


def test_the_weights_of_yes_no_rows_are_not_called_overdispersion():
    table = people().assign(w=lambda rows: 3.0 + rows.g % 5)
    printed = str(cw.fit("rare ~ age", table, family="binomial", weights="w"))
    assert "Overdispersion" not in printed
    assert "divide them by their mean" in printed
    with doubts_allowed():
        again = cw.fit("rare ~ age", table, family="binomial", weights="w / mean(w)")
    assert "Pearson" not in str(again)


@pytest.mark.parametrize(
    ("formula", "options", "clusters"),
    [
        ("amount ~ x", {"family": "gamma", "link": "log"}, 24),
        ("count ~ x", {"family": "negative_binomial"}, 24),
        ("count ~ x + (1 | g)", {"family": "negative_binomial"}, 24),
        ("log(amount) ~ x", {}, 2500),
    ],
)
def test_the_clean_fit_does_not_depend_on_the_order_of_the_rows(formula, options, clusters):
    for seed in range(12 if clusters == 24 else 2):
        rng, g = np.random.default_rng(seed), np.arange(3 * clusters) // 3
        x = rng.normal(size=len(g))
        amount = rng.gamma(2, np.exp(0.3 * x + 0.6 * rng.standard_t(3, clusters)[g]))
        table = pd.DataFrame({"g": g, "x": x, "amount": amount, "count": rng.poisson(2 * amount)})
        with doubts_allowed():
            first, second = (
                cw.screen(cw.fit(formula, rows, **options), by="g", **ROBUST).to_pandas()
                for rows in (table, table.sample(frac=1, random_state=seed))
            )
        assert first.in_clean_fit.equals(second.in_clean_fit.loc[first.index])


@pytest.fixture
def sampled(monkeypatch):
    """Make a small table too large for the client to hold whole."""
    monkeypatch.setattr(sample, "ROWS", 600)
    monkeypatch.setattr(sample, "LEAST_CLUSTERS", 60)
    monkeypatch.setattr(sample, "REMOTE_ROWS", 60)
    monkeypatch.setattr(dask_extremes, "SAMPLED_NUMBERS", 1)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("rows", [[4321], range(0, 6000, 50)], ids=["one", "many"])
@pytest.mark.parametrize(
    ("formula", "options", "column", "code"),
    [
        ("wage ~ age", {}, "age", 9999),
        ("wage ~ age + (1 | g)", {}, "age", -999),
        ("count ~ age", {"family": "poisson"}, "age", 1e9),
        ("count ~ age", {"family": "poisson"}, "count", 1e9),
        ("rare ~ age", {}, "rare", 99),
    ],
)
def test_a_large_table_on_dask(sampled, formula, options, column, code, rows):
    table = coded(people(6000), column, code, rows)
    with doubts_allowed():
        fit = cw.fit(formula, partitioned(table, [1500, 4000]), **options)
    lazy = cw.screen(fit, by=cw.ROWS, **ROBUST)
    result = lazy.compute()
    assert set(rows) <= set(flags(result))
    assert len(flags(result)) <= 1.1 * len(rows) + 1
    assert not result["in_clean_fit"][list(rows)].any()
    assert f"{column} is {code:.0f} in {len(rows)} row" in said(lazy)
    assert cw.screen(fit, by=cw.ROWS, replicates=0).compute()["flagged"][list(rows)].all()


def test_a_long_tail_on_dask_is_not_remote(sampled):
    """The client's sample has wide gaps in it, but neither partition has any."""
    tail = np.exp(6 * np.linspace(0, 1, 20_000) ** 400)
    table = pd.DataFrame({"x": [*tail[::2], *tail[1::2]], "y": np.sin(np.arange(20_000))})
    assert remote_in(tail[::40])
    assert not cw.fit("y ~ x", partitioned(table, [10_000]))._model.has_remote_values


def test_a_row_that_leaves_the_others_no_digits_gets_the_step_of_a_refit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "status": 1})
    data["time"] = rng.exponential(np.exp(-data.x))
    data.loc[0, ["x", "time"]] = [1e9, data.time.median()]
    fit, rest = (cw.fit("Surv(time, status) ~ x", rows) for rows in (data, data[1:]))
    close(cw.deletion(fit).dfbeta[0], fit.coef - rest.coef, 1e-6)


def test_a_rare_outcome_at_a_mildly_remote_value_is_not_taken_for_a_code():
    rng, flagged = np.random.default_rng(0), 0
    for _ in range(60):
        X = np.column_stack([np.ones(30), rng.lognormal(size=(30, 2))])
        y = 1.0 * (rng.logistic(0.3 * X[:, 1] - 0.5) > 0)
        with doubts_allowed():
            result = cw.screen(cw.fit_glm(y, X, "binomial"), null="robust", replicates=0, rng=0)
        flagged += result["flagged"].any()
    assert flagged <= 3


def test_a_summary_names_the_variable_and_not_its_basis():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(20, 60, 300), "y": rng.normal(size=300)})
    data.loc[:2, "x"] = 1e6
    assert "x is 1000000 in 3 rows" in " ".join(
        str(cw.screen(cw.fit("y ~ poly(x, 2)", data))).split()
    )
