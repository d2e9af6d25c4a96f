"""statsmodels' fits taken over, and its influence measures matched."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import close, close_overall, same_tables, study

import casewise as cw
from casewise.compat import get_influence

families, links = sm.families, sm.families.links


@pytest.fixture(autouse=True)
def their_warnings_ignored():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", category=cw.FitWarning)
        warnings.filterwarnings("error", module="casewise")
        yield


@pytest.fixture
def frame():
    data, rng = study(3, clusters=20, sizes=(3, 7)), np.random.default_rng(0)
    n, x = len(data.y), data.X[:, 1]
    columns = {
        "y": data.y,
        "x": x,
        "z": data.X[:, 2],
        "g": [f"g{k}" for k in data.groups],
        "w": data.weights,
        "count": rng.poisson(np.exp(1 + 0.3 * x)),
        "other": rng.poisson(3, n) + 1,
        "event": (rng.random(n) < 1 / (1 + np.exp(-x))).astype(int),
        "amount": rng.gamma(9, np.exp(0.1 * x) / 9),
    }
    frame = pd.DataFrame(columns, index=[f"r{k}" for k in rng.permutation(n)])
    frame.iloc[[2, 17], 1] = np.nan
    return frame


def glm(response, family, **options):
    def fit(frame):
        given = {name: frame[column] for name, column in options.items()}
        return smf.glm(f"{response} ~ x + z", frame, family=family, **given).fit()

    return fit


PAIRS = {
    "OLS": (lambda f: smf.ols("y ~ x + z", f).fit(), "y ~ x + z", {}),
    "WLS": (lambda f: smf.wls("y ~ x + z", f, weights=f.w).fit(), "y ~ x + z", {"weights": "w"}),
    "Gaussian": (glm("y", families.Gaussian(), offset="w"), "y ~ x + z + offset(w)", {}),
    "Logit": (
        lambda f: smf.logit("event ~ x + z", f, offset=f.w).fit(disp=0),
        "event ~ x + z + offset(w)",
        {"family": "binomial"},
    ),
    "Probit": (
        lambda f: smf.probit("event ~ x + z", f).fit(disp=0),
        "event ~ x + z",
        {"family": "binomial", "link": "probit"},
    ),
    "Poisson": (
        lambda f: smf.poisson("count ~ x + z", f, exposure=f.w, offset=f.amount).fit(disp=0),
        "count ~ x + z + offset(log(w) + amount)",
        {"family": "poisson"},
    ),
    "counts": (glm("count", families.Poisson()), "count ~ x + z", {"family": "poisson"}),
    "exposure": (
        glm("count", families.Poisson(), exposure="w"),
        "count ~ x + z + offset(log(w))",
        {"family": "poisson"},
    ),
    "trials": (
        glm("count + other", families.Binomial(links.CLogLog())),
        "cbind(count, other) ~ x + z",
        {"family": "binomial", "link": "cloglog"},
    ),
    "Gamma": (
        glm("amount", families.Gamma(links.Log()), var_weights="w"),
        "amount ~ x + z",
        {"family": "gamma", "link": "log", "weights": "w"},
    ),
    "inverse": (glm("amount", families.Gamma()), "amount ~ x + z", {"family": "gamma"}),
    "negative binomial": (
        glm("count", families.NegativeBinomial(alpha=0.25)),
        "count ~ x + z",
        {"family": "negative_binomial", "shape": 4},
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_formula_fit_is_the_same_model_on_the_same_rows(frame, name):
    theirs, formula, options = PAIRS[name]
    results, own = theirs(frame), cw.fit(formula, frame, **options)
    fit = pickle.loads(pickle.dumps(cw.from_statsmodels(results)))
    assert fit.names == tuple(results.params.index)
    np.testing.assert_array_equal(fit.coef, results.params)
    if name != "Probit":  # whose errors come from the observed information
        close(fit.se, results.bse, 1e-4)
    deleted = cw.deletion(fit)
    assert deleted.labels.tolist() == frame.index.tolist()
    assert np.flatnonzero(deleted["status"] == "missing").tolist() == [2, 17]
    same_tables(deleted, cw.deletion(own), 1e-8)
    same_tables(
        cw.deletion(fit, by="g", method="refit"), cw.deletion(own, by="g", method="refit"), 1e-6
    )
    same_tables(cw.screen(fit, replicates=0), cw.screen(own, replicates=0), 1e-8)


def test_rows_dropped_from_arrays_keep_their_places(frame):
    X = sm.add_constant(frame[["x", "z"]])
    expected = cw.deletion(cw.fit_linear(frame.y, X))
    for y, design, labels in (
        (frame.y.to_numpy(), X.to_numpy(), list(range(len(X)))),
        (frame.y.reset_index(drop=True), X.reset_index(drop=True), list(range(len(X)))),
        (frame.y, X, [None if k in (2, 17) else label for k, label in enumerate(X.index)]),
    ):
        deleted = cw.deletion(cw.from_statsmodels(sm.OLS(y, design, missing="drop").fit()))
        same_tables(deleted, expected)
        assert deleted.labels.tolist() == labels


def test_a_frame_sorted_since_the_fit_does_not_relabel_the_rows(frame):
    frame = frame.dropna()
    results, labels = smf.ols("y ~ x", frame).fit(), frame.index.tolist()
    frame.sort_values("y", inplace=True)
    assert cw.deletion(cw.from_statsmodels(results)).labels.tolist() == labels


@pytest.mark.parametrize("formula", ["y ~ x", "np.log(amount) ~ C(event)", "count + other ~ x"])
def test_a_frame_sorted_and_renumbered_since_the_fit_supplies_no_labels(frame, formula):
    frame = frame.dropna().reset_index(drop=True)
    results = smf.glm(formula, frame, family=families.Binomial() if "+" in formula else None).fit()
    assert cw.deletion(cw.from_statsmodels(results), by="g").labels[0] == frame.g[0]
    frame.sort_values("z", inplace=True, ignore_index=True)
    with pytest.raises(cw.InputError, match="may have changed since"):
        cw.deletion(cw.from_statsmodels(results), by="g")


@pytest.mark.parametrize("dimensions", [1, 2])
def test_gls(dimensions):
    data = study(0)
    V = np.diag(1 / data.weights) + (dimensions == 2) * (data.groups[:, None] == data.groups)
    y = np.where(np.arange(len(V)) == 4, np.nan, data.y)
    sigma = V if dimensions == 2 else V.diagonal()
    results = sm.GLS(y, data.X, sigma=sigma, missing="drop").fit()
    fit = cw.from_statsmodels(results)
    close(fit.cov, results.cov_params(), 1e-9)
    kept = np.delete(np.arange(len(y)), [0, 4])
    without = sm.GLS(y[kept], data.X[kept], sigma=V[np.ix_(kept, kept)]).fit()
    close(cw.deletion(fit).dfbeta[0], results.params - without.params, 1e-8)
    assert cw.deletion(fit)["status"][4] == "missing"


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("effects", [None, "x"])
def test_mixed_keeps_their_variances(frame, reml, effects):
    frame = frame.dropna()
    model = smf.mixedlm("y ~ x + z", frame, groups="g", re_formula=effects)
    results = model.fit(reml=reml)
    model.fit(reml=not reml)  # which changes the model, but not the earlier results
    fit = cw.from_statsmodels(results)
    close(fit.random_cov, results.cov_re, 1e-9)
    close(fit.residual_variance, results.scale, 1e-9)
    assert (fit.reml, fit.names) == (reml, ("Intercept", "x", "z"))
    own = cw.fit(f"y ~ x + z + ({effects or 1} | g)", frame, reml=reml)
    assert fit.loglik == pytest.approx(own.loglik, abs=1e-4)
    for call in (cw.deletion, lambda f: cw.deletion(f, method="refit"), cw.screen):
        assert call(fit).labels.tolist() == call(own).labels.tolist()
        close_overall(call(fit)["cd"], call(own)["cd"], 5e-3)
    close_overall(cw.local_influence(fit)["curvature"], cw.local_influence(own)["curvature"], 5e-3)


def test_a_mixed_fit_that_stopped_short_is_kept_with_a_warning(frame):
    model = smf.mixedlm("y ~ x", frame.dropna(), groups="g", re_formula="x")
    results = model.fit(maxiter=1, method="cg")
    with pytest.warns(cw.FitWarning, match="below the maximum"):
        close(cw.from_statsmodels(results).random_cov, results.cov_re, 1e-9)


def emptied(results):
    results.remove_data()
    return results


def poisson(frame, **options):
    return smf.glm("count ~ x + z", frame, family=families.Poisson(), **options)


REFUSED = [
    (lambda f: smf.ols("y ~ x", f), "fit\\(\\) returned"),
    (lambda f: smf.ols("y ~ x", f).fit_regularized(alpha=0.1), "regularised"),
    (lambda f: smf.ols("y ~ x + z", f).fit_regularized(alpha=1e-9, refit=True), "regularised"),
    (lambda f: poisson(f).fit_regularized(alpha=0.1), "regularised"),
    (lambda f: smf.logit("event ~ x", f).fit_regularized(alpha=1, disp=0), "regularised"),
    (
        lambda f: sm.MixedLM(f.y.values, f[["x"]].values, f.g.values).fit_regularized(alpha=1),
        "regularised",
    ),
    (lambda f: poisson(f).fit_constrained("z = 0"), "constrained"),
    (lambda f: poisson(f, freq_weights=f.other).fit(), "freq_weights"),
    (lambda f: poisson(f).fit(scale="X2"), "quasi-likelihood"),
    (lambda f: poisson(f).fit(method="nm", maxiter=2, max_start_irls=0), "did not converge"),
    (lambda f: smf.glm("amount ~ x", f, family=families.Tweedie()).fit(), "Tweedie family"),
    (lambda f: smf.glm("event ~ x", f, family=families.Binomial(links.Cauchy())).fit(), "cauchy"),
    (lambda f: smf.glm("event ~ x", f, family=families.Binomial(links.LogLog())).fit(), "loglog"),
    (lambda f: smf.gee("y ~ x", "g", f).fit(), "GEE model"),
    (lambda f: smf.glsar("y ~ x", f, rho=1).iterative_fit(), "GLSAR model"),
    (lambda f: smf.quantreg("y ~ x", f).fit(), "QuantReg model"),
    (lambda f: emptied(smf.ols("y ~ x", f).fit()), "remove_data"),
    (
        lambda f: smf.mixedlm("y ~ x", f, groups="g", vc_formula={"e": "0 + C(event)"}).fit(),
        "Variance components",
    ),
]


@pytest.mark.parametrize(("theirs", "message"), REFUSED)
def test_what_cannot_be_represented_is_refused_by_name(frame, theirs, message):
    with pytest.raises(cw.InputError, match=message):
        cw.from_statsmodels(theirs(frame.dropna()))


def test_a_robust_covariance_and_an_aliased_column_warn(frame):
    with pytest.warns(cw.FitWarning, match="HC3"):
        cw.from_statsmodels(smf.ols("y ~ x", frame).fit(cov_type="HC3"))
    with pytest.warns(cw.FitWarning, match="Aliased"):
        fit = cw.from_statsmodels(smf.ols("y ~ x + I(2 * x)", frame).fit())
    close(fit.coef[:2], smf.ols("y ~ x", frame).fit().params, 1e-10)


OF_OLS = """hat_matrix_diag hat_diag_factor resid resid_press ess_press influence resid_var
resid_std
resid_studentized resid_studentized_internal resid_studentized_external dfbeta dfbetas cov_ratio
sigma2_not_obsi params_not_obsi det_cov_params_not_obsi cooks_distance dffits dffits_internal scale
"""
OF_GLM = """hat_matrix_diag resid resid_studentized d_params dfbetas params_one cooks_distance
d_linpred d_fittedvalues d_fittedvalues_scaled scale"""


def same_attributes(ours, theirs, names):
    for name in names:
        pair = getattr(ours, name), getattr(theirs, name)
        for own, expected in zip(*pair, strict=True) if type(pair[1]) is tuple else [pair]:
            close(own, expected, 1e-7)


def test_ols_influence_is_statsmodels(frame):
    results = smf.ols("y ~ x + z", frame).fit()
    ours, theirs = get_influence(results), results.get_influence()
    same_attributes(ours, theirs, OF_OLS.split())
    close(ours.d_params, theirs.dfbeta, 1e-7)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-7)


def test_wls_influence_is_that_of_the_weighted_rows(frame):
    results = smf.wls("y ~ x + z", frame, weights=frame.w).fit()
    ours = get_influence(results)
    theirs = sm.OLS(results.model.wendog, results.model.wexog).fit().get_influence()
    in_own_units = {"resid", "resid_press", "influence", "resid_var", "resid_std"}
    same_attributes(ours, theirs, set(OF_OLS.split()) - in_own_units)
    close(ours.resid_press * np.sqrt(results.model.weights), theirs.resid_press, 1e-9)
    close(ours.resid_var * results.model.weights, theirs.resid_var, 1e-9)


@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize("name", ["Gaussian", "counts", "trials", "Gamma", "negative binomial"])
def test_glm_influence_is_statsmodels(frame, name, observed):
    results = PAIRS[name][0](frame)
    ours, theirs = get_influence(results, observed), results.get_influence(observed)
    same_attributes(ours, theirs, OF_GLM.split())
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-7)


def test_under_a_falling_link_the_change_has_the_sign_of_a_refit(frame):
    frame = frame.dropna()
    results = PAIRS["inverse"][0](frame)
    ours = get_influence(results)
    close_overall(ours.d_params[0], results.params - PAIRS["inverse"][0](frame[1:]).params, 0.1)
    close(np.abs(ours.d_params), np.abs(results.get_influence().d_params), 1e-7)


def test_the_change_in_a_fitted_value_allows_for_the_exposure(frame):
    frame = frame.dropna()
    results, without = (PAIRS["exposure"][0](rows) for rows in (frame, frame[1:]))
    ours = get_influence(results)
    same_attributes(ours, results.get_influence(), ["d_params", "cooks_distance"])
    refitted = without.predict(frame[:1], exposure=frame.w[:1]).iloc[0]
    close(ours.d_fittedvalues[0], results.mu[0] - refitted, 0.02)
    errors = results.get_prediction(frame, exposure=frame.w.to_numpy()).se
    close(ours.d_fittedvalues_scaled, ours.d_fittedvalues / errors, 1e-9)


def test_a_repeated_index_and_a_zero_weight(frame):
    frame = frame.dropna().set_index("g")
    weights = np.append(0, frame.w[1:])
    for results in (
        smf.wls("y ~ x", frame, weights=weights).fit(),
        poisson(frame, var_weights=weights).fit(),
    ):
        table = get_influence(results).summary_frame()
        assert table.index.equals(frame.index)
        assert table.isna().any(axis=1).tolist() == (weights == 0).tolist()
