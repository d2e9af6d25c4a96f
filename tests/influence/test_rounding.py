"""Refits and proofs beside tiny variances, huge weights and gross values, against fresh fits."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import close

import casewise as cw
from casewise.models.glm.model import GlmModel

pytestmark = pytest.mark.filterwarnings("ignore::casewise.FitWarning")


def table(seed, n=12, **planted):
    """Each of `planted` gives a column's values in rows 2, 7 and so on."""
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, n))
    variances, mean = rng.uniform(0.05, 0.4, n), 0.6 * x + 0.7 * z
    data = pd.DataFrame({"x": x, "z": z, "w": 1.0, "v": variances})
    data["y"] = mean + 0.7 * rng.standard_normal(n)
    data["count"] = rng.poisson(np.exp(0.7 + 0.7 * mean)) * 1.0
    data["time"] = rng.exponential(np.exp(-mean))
    data["g"], data["h"] = np.arange(n) % 3, np.arange(n) // 3 % 2
    for name, values in planted.items():
        data.loc[2 + 5 * np.arange(len(values)), name] = values
    return data


def verdict(fit, goal):
    place = fit.names.index("x")
    df = fit._sandwich.df if fit._sandwich else fit._model.test_df
    significant = abs(fit.coef[place]) > stats.t.isf(0.025, df) * fit.se[place]
    return fit.coef[place] > 0 if goal == "sign" else significant


@pytest.mark.parametrize("goal", ["sign", "significance"])
@pytest.mark.parametrize(
    ("formula", "options", "planted"),
    [
        ("y ~ x + z", {"weights": "w"}, {"w": [1e15]}),
        ("y ~ x + z", {"weights": "w"}, {"w": [1e24, 1e24]}),
        ("y ~ x + z", {}, {"x": [1e13]}),
        ("y ~ x + z", {}, {"z": [1e13, 1e13]}),
        ("y ~ x + z", {}, {"y": [1e20]}),
        ("y ~ x + z | g", {"weights": "w"}, {"w": [1e12]}),
        ("y ~ x + z", {"variances": "v", "tau2": 0}, {"v": [1e-14]}),
        ("y ~ x + z", {"variances": "v", "tau2": "DL", "vcov": "knha"}, {"y": [1e20]}),
        ("count ~ x + z", {"family": "poisson"}, {"x": [1e9]}),
        ("Surv(time) ~ x + z", {}, {"x": [1e9]}),
    ],
)
def test_no_fresh_fit_contradicts_a_bound_or_a_set(formula, options, planted, goal):
    checked = 0
    for seed in range(3):
        data = table(seed, 10, **planted)
        if not (fit := cw.fit(formula, data, **options)).converged:
            continue

        def overturns(gone, data=data, fit=fit):
            fresh = cw.fit(formula, data.drop(list(gone)), **options)
            if not fresh.converged or np.isnan(fresh.coef).any():
                return None  # the fresh fit is itself in doubt
            return bool(verdict(fresh, goal) != verdict(fit, goal))

        result, checked = cw.overturn(fit, "x", goal=goal), checked + 1
        assert not result.found or overturns(result.removed) is not False
        for size in range(1, min(result.lower_bound, 4)):
            with_planted = (gone for gone in itertools.combinations(range(10), size) if 2 in gone)
            assert not any(map(overturns, with_planted))
    assert checked


def test_a_swamped_fit_says_why_its_bound_is_trivial():
    result = cw.overturn(cw.fit("y ~ x + z", table(0, 30, z=[1e14])), "x")
    assert result.lower_bound == 1
    assert "too few digits" in " ".join(repr(result).split())


def test_large_units_and_a_lone_dummy_leave_the_proof_alone():
    data = table(1, 30).assign(lone=np.arange(30) == 4)
    plain, scaled = (
        cw.overturn(cw.fit("y ~ x + z + lone", data.assign(z=data.z * unit)), "x")
        for unit in (1, 1e12)
    )
    assert scaled.lower_bound == plain.lower_bound > 3


def test_a_set_whose_refit_is_separated_is_not_ruled_out():
    """Without its one success, the treated group's coefficient is minus infinity."""
    y, x = [1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], np.arange(16) < 3
    fit = cw.fit("y ~ x", {"y": y, "x": x * 1.0}, family="binomial")
    assert (
        fit.coef[1] > 0 > cw.fit("y ~ x", {"y": y[1:], "x": x[1:] * 1.0}, family="binomial").coef[1]
    )
    assert cw.overturn(fit, "x").lower_bound == 1


@pytest.mark.parametrize("weights", [[1e8], [1e12], [1e12, 1e11]])
@pytest.mark.parametrize("effects", ["g", "g + h"])
def test_a_unit_that_outweighs_its_level_is_no_singleton(effects, weights):
    data, formula = table(0, 24, w=weights), f"y ~ x + z | {effects}"
    fit = cw.fit(formula, data, weights="w")
    sets = [[2], [2, 3, 9], [2, 5, 7]]
    result = cw.deletion(fit, subsets=sets)
    for line, gone in enumerate(sets):
        fresh = cw.fit(formula, data.drop(gone), weights="w")
        np.testing.assert_allclose(fit.coef - result.dfbeta[line], fresh.coef, atol=1e-4)


@pytest.mark.parametrize("code", [999, -999, 99999])
@pytest.mark.parametrize("effects", ["g", "g + h"])
def test_an_absorbed_poisson_model_is_refitted_without_a_gross_covariate(effects, code):
    data, formula = table(3, 36, x=[code]), f"count ~ x + z | {effects}"
    fit = cw.fit(formula, data, family="poisson")
    result = cw.deletion(fit, method="refit")
    assert set(result["status"]) == {"ok"}
    close(fit.coef - result.dfbeta[2], cw.fit(formula, data.drop(2), family="poisson").coef, 1e-6)
    if effects == "g":  # one factor's effects have a closed form
        eta = data[["x", "z"]] @ (fit.coef - result.dfbeta[2])
        shares = eta.groupby(data.g).transform(special.log_softmax)
        log_means = np.log(data["count"].groupby(data.g).transform("sum")) + shares
        loglik = data["count"] @ log_means - data["count"].sum()
        loglik -= special.gammaln(data["count"] + 1).sum()
        close(result["likelihood_displacement"][2], 2 * (fit.loglik - loglik), 1e-6)


def test_one_refit_that_breaks_down_loses_no_other_line(monkeypatch):
    fit = cw.fit("count ~ x + z", table(0, 20), family="poisson")
    expected = cw.deletion(fit, method="refit")

    def failing(method):
        def call(model, units, *others):
            if 4 in getattr(units, "rows", units):
                raise np.linalg.LinAlgError("Singular matrix")
            return method(model, units, *others)

        return call

    for name in ("refit", "fit_without"):
        monkeypatch.setattr(GlmModel, name, failing(getattr(GlmModel, name)))
    result = cw.deletion(fit, method="refit")
    assert result["status"].tolist() == ["ok"] * 4 + ["not converged"] + ["ok"] * 15
    close(np.delete(result["cd"], 4), np.delete(expected["cd"], 4), 1e-6)
    monkeypatch.setattr(GlmModel, "canonical_rows", lambda _: None)  # a proof needs no refits
    assert cw.overturn(fit, "x").lower_bound == 1


@pytest.mark.parametrize(
    ("planted", "certified"),
    [
        ({"x": [1e6]}, True),
        ({"w": [1e8]}, True),
        ({"x": [1e14, 1e14]}, False),
        ({"w": [1e16]}, False),
    ],
)
def test_a_search_is_certified_only_if_it_could_measure_the_worst_set(planted, certified):
    data = table(2, **planted)
    fit, distances = cw.fit("y ~ x + z", data, weights="w"), {}
    weighted = np.column_stack([np.ones(12), data.x, data.z]) * np.sqrt(data[["w"]].to_numpy())
    for gone in itertools.combinations(range(12), 2):
        fresh = cw.fit("y ~ x + z", data.drop(list(gone)), weights="w")
        distances[gone] = np.linalg.norm(weighted @ (fresh.coef - fit.coef))
    result = cw.search(fit, 2, top=1)
    assert result.certified == certified
    assert (result.labels[0] == max(distances, key=distances.get)) == certified
    assert ("too few digits" in " ".join(repr(result).split())) != certified


def test_a_glms_dffits_is_missing_only_where_one_step_leaves_a_negative_deviance():
    fit = cw.fit("count ~ x + z", table(0, 30, count=[999], x=[1.5]), family="poisson")
    result = cw.deletion(fit)
    missing = np.isnan(result["dffits"])
    assert missing.any()
    assert missing.tolist() == (result["standard_resid"] ** 2 > fit.deviance).tolist()
    assert np.isfinite(result["cd"]).all()


@pytest.mark.parametrize("formula", ["y ~ x + z + {}", "y ~ z + {} | x ~ instrument"])
def test_units_with_their_own_trends_in_calendar_years_can_still_be_removed(formula):
    data = table(4, 80).assign(id=np.arange(80) // 8, year=2000 + np.arange(80) % 8)
    data = data.assign(instrument=data.x + data.v, w=1e6 * data.v, y=data.y - 0.55 * data.x)
    results = [
        cw.overturn(cw.fit(formula.format(trends), data, weights="w"), "x", by="id")
        for trends in ("factor(id) * year", "factor(id) * I(year - 2003)")
    ]
    assert results[0].found
    assert results[0].labels.tolist() == results[1].labels.tolist()
