"""statsmodels' fits taken over, and its influence measures matched."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.stats import outliers_influence
from support import close, close_overall, same_tables, study

import casewise as cw
from casewise.compat import get_influence
from frontends.sources import only_casewise_may_warn  # noqa: F401

families, links = sm.families, sm.families.links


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
    "quasi-Poisson": (
        lambda f: poisson(f, var_weights=f.w).fit(scale="X2"),
        "count ~ x + z",
        {"family": "quasipoisson", "weights": "w"},
    ),
    "quasi-binomial": (
        lambda f: smf.glm("I(amount / 4) ~ x + z", f, family=families.Binomial()).fit(scale="X2"),
        "I(amount / 4) ~ x + z",
        {"family": "quasibinomial"},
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


def test_a_negative_binomial_has_its_shape_estimated_again(frame):
    frame = frame.assign(count=frame["count"] * frame.other)
    model = smf.negativebinomial("count ~ x + z", frame, exposure=frame.w, offset=frame.amount)
    results = model.fit(disp=0, gtol=1e-9, maxiter=500)
    fit = cw.from_statsmodels(results)
    own = cw.fit("count ~ x + z + offset(log(w) + amount)", frame, family="negative_binomial")
    assert fit.names == tuple(results.params.index[:-1])
    np.testing.assert_array_equal(fit.coef, results.params[:-1])
    close([1 / fit.shape, fit.loglik], [results.params["alpha"], results.llf], 1e-6)
    same_tables(cw.deletion(fit, method="refit"), cw.deletion(own, method="refit"), 1e-6)
    results._results.params[-1] *= 2
    vars(results._results)["_cache"] = {}
    with pytest.warns(cw.FitWarning, match="statsmodels stopped at alpha"):
        assert cw.from_statsmodels(results).shape == fit.shape


def test_a_scale_that_leaves_out_the_trials_is_corrected_with_a_warning(frame):
    results = smf.glm("count + other ~ x", frame, family=families.Binomial()).fit(scale="X2")
    with pytest.warns(cw.FitWarning, match="leaves out the trials"):
        fit = cw.from_statsmodels(results)
    close(fit.dispersion, results.pearson_chi2 / results.df_resid, 1e-6)
    assert fit.family == "quasibinomial"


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
    (lambda f: poisson(f).fit(scale="dev"), "scale='dev'"),
    (lambda f: poisson(f).fit(scale=2.0), "A fixed scale"),
    (
        lambda f: smf.glm("count ~ x", f, family=families.NegativeBinomial(alpha=1)).fit(
            scale="X2"
        ),
        "no quasi-likelihood of the negative binomial",
    ),
    (lambda f: smf.negativebinomial("count ~ x", f, loglike_method="nb1").fit(disp=0), "'nb1' is"),
    (
        lambda f: smf.negativebinomial("count ~ x", f, loglike_method="geometric").fit(disp=0),
        "'geometric' is not",
    ),
    (lambda f: smf.negativebinomial("count ~ x", f).fit_regularized(disp=0), "regularised"),
    (lambda f: sm.NegativeBinomialP.from_formula("count ~ x", f).fit(disp=0), "BinomialP model"),
    (lambda f: sm.GeneralizedPoisson.from_formula("count ~ x", f).fit(disp=0), "dPoisson model"),
    (lambda f: sm.ZeroInflatedGeneralizedPoisson.from_formula("count ~ x", f).fit(disp=0), "Zero"),
    (lambda f: poisson(f).fit(method="nm", maxiter=2, max_start_irls=0), "did not converge"),
    (lambda f: smf.glm("amount ~ x", f, family=families.Tweedie()).fit(), "Tweedie family"),
    (lambda f: smf.glm("event ~ x", f, family=families.Binomial(links.Cauchy())).fit(), "cauchy"),
    (lambda f: smf.glm("event ~ x", f, family=families.Binomial(links.LogLog())).fit(), "loglog"),
    (
        lambda f: smf.gee("y ~ x", "g", f, constraint=(np.eye(2)[1:], np.zeros(1))).fit(),
        "constrained GEE",
    ),
    (lambda f: smf.glsar("y ~ x", f, rho=1).iterative_fit(), "GLSAR model"),
    (lambda f: smf.quantreg("y ~ x", f).fit(), "QuantReg model"),
    (lambda f: emptied(smf.ols("y ~ x", f).fit()), "remove_data"),
    (
        lambda f: smf.mixedlm("y ~ x", f, groups="g", vc_formula={"e": "0 + x + z"}).fit(),
        "several effects that share one variance",
    ),
]


@pytest.mark.parametrize(("theirs", "message"), REFUSED)
def test_what_cannot_be_represented_is_refused_by_name(frame, theirs, message):
    with pytest.raises(cw.InputError, match=message):
        cw.from_statsmodels(theirs(frame.dropna()))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | g) + (0 + x | g)", {"re_formula": "1", "vc_formula": {"slope": "0 + x"}}),
        ("(x | g) + (1 | g:k)", {"re_formula": "x", "vc_formula": {"k": "0 + C(k)"}}),
        ("(1 | g:k)", {"re_formula": "0", "vc_formula": {"k": "0 + C(k)"}}),
        ("(1 | g) + (0 + x | g:k)", {"re_formula": "1", "vc_formula": {"k": "0 + C(k):x"}}),
        ("(1 | g) + (1 | k)", {"groups": "one", "vc_formula": {"g": "0 + g", "k": "0 + C(k)"}}),
    ],
)
def test_variance_components(frame, terms, options):
    data = frame.dropna().assign(one=1, k=lambda own: np.arange(len(own)) % 3)
    by_cell = np.random.default_rng(0).standard_normal((2, 60))[
        :, data.groupby(["g", "k"]).ngroup()
    ]
    data["y"] += 2 * data.k + by_cell[0] + by_cell[1] * data.x
    theirs = smf.mixedlm("y ~ x + z", data, **{"groups": "g"} | options).fit(gtol=1e-8)
    taken, ours = cw.from_statsmodels(theirs), cw.fit(f"y ~ x + z + {terms}", data)
    close(taken.loglik, theirs.llf, 1e-9)
    close(np.diag(taken.random_cov)[-len(theirs.vcomp) :], theirs.vcomp, 1e-9)
    for by in (cw.ROWS, data.g):
        close_overall(cw.deletion(taken, by=by)["cd"], cw.deletion(ours, by=by)["cd"], 1e-3)
    assert len(taken.groups) == len(ours.groups)


def test_the_levels_of_an_interaction_in_a_variance_component(frame):
    data = frame.dropna().assign(one=1)
    parts = {"g": "0 + g", "cell": "0 + g:C(event)"}
    theirs = smf.mixedlm("y ~ x", data, groups="one", vc_formula=parts).fit()
    with warnings.catch_warnings(action="ignore"):
        labels = cw.from_statsmodels(theirs).random_terms[0].labels  # statsmodels sorts by name
    assert set(labels) == set(data.g + ":" + data.event.astype(str))


def test_another_covariance_and_an_aliased_column_warn(frame):
    with pytest.warns(cw.FitWarning, match="HAC"):
        cw.from_statsmodels(smf.ols("y ~ x", frame).fit(cov_type="HAC", cov_kwds={"maxlags": 2}))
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
OF_MLE = OF_GLM.replace("d_linpred", "")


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


@pytest.mark.parametrize("wrapped", [True, False])
@pytest.mark.parametrize(
    ("name", "kind", "attributes"),
    [
        ("OLS", "OLSInfluence", OF_OLS),
        ("Gamma", "GLMInfluence", OF_GLM),
        ("trials", "GLMInfluence", OF_GLM),
        ("Probit", "MLEInfluence", OF_MLE),
    ],
    ids=["OLS", "Gamma", "trials", "Probit"],
)
def test_the_classes_built_directly(frame, name, kind, attributes, wrapped):
    results = PAIRS[name][0](frame)
    given = results if wrapped else results._results
    ours, theirs = getattr(cw.compat, kind)(given), getattr(outliers_influence, kind)(given)
    same_attributes(ours, theirs, ["hat_matrix_diag", "resid_studentized", "cooks_distance"])
    theirs = results.get_influence()  # built directly, their GLMInfluence leaves out the weights
    same_attributes(ours, theirs, attributes.split())
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "theirs", "message"),
    [
        ("OLSInfluence", PAIRS["counts"][0], "Use GLMInfluence"),
        ("OLSInfluence", lambda f: smf.gls("y ~ x", f, sigma=np.eye(len(f)) + 1).fit(), "from_st"),
        ("OLSInfluence", lambda f: smf.quantreg("y ~ x", f).fit(), "QuantReg model"),
        ("OLSInfluence", lambda f: smf.ols("y ~ x", f), "fit\\(\\) returned"),
        ("GLMInfluence", PAIRS["OLS"][0], "OLS model"),
        ("GLMInfluence", lambda f: poisson(f, freq_weights=f.other).fit(), "freq_weights"),
        ("GLMInfluence", lambda f: poisson(f).fit_constrained("z = 0"), "constrained"),
        ("MLEInfluence", lambda f: smf.negativebinomial("count ~ x", f).fit(disp=0), "Negative"),
    ],
)
def test_a_class_refuses_another_kind_of_model(frame, kind, theirs, message):
    with pytest.raises(cw.InputError, match=message):
        getattr(cw.compat, kind)(theirs(frame.dropna()))


def test_built_directly_a_glms_change_is_that_of_a_refit(frame):
    results, without = (PAIRS["counts"][0](frame.dropna()[first:]) for first in (0, 1))
    change = results.params - without.params
    close_overall(cw.compat.GLMInfluence(results).d_params[0], change, 0.02)


def test_least_squares_under_other_names(frame):
    frame = frame.dropna()
    expected = get_influence(PAIRS["WLS"][0](frame))
    for results in (
        smf.gls("y ~ x + z", frame, sigma=1 / frame.w).fit(),
        glm("y", families.Gaussian(), var_weights="w")(frame),
    ):
        same_attributes(cw.compat.OLSInfluence(results), expected, OF_OLS.split())


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"method": "bfgs", "gtol": 1e-3}])
@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("name", ["logit", "probit", "poisson"])
def test_discrete_influence_is_statsmodels(frame, name, offset, options):
    more = {"offset": frame.amount} | ({"exposure": frame.w} if name == "poisson" else {})
    formula = "count ~ x + z" if name == "poisson" else "event ~ x + z"
    results = getattr(smf, name)(formula, frame, **(more if offset else {})).fit(disp=0, **options)
    ours, theirs = get_influence(results), results.get_influence()
    same_attributes(ours, theirs, set(OF_MLE.split()) - {"d_fittedvalues_scaled"})
    expected, model = theirs.summary_frame(), results.model
    if offset:  # which their standard error of a fitted mean leaves out
        slopes = model._deriv_mean_dparams(results.params)
        errors = np.sqrt(np.diag(slopes @ results._results.cov_params() @ slopes.T))
        expected["dffits_internal"] = theirs.d_fittedvalues / errors
    pd.testing.assert_frame_equal(ours.summary_frame(), expected, rtol=1e-7)


def test_a_probit_by_the_expected_information_is_deletion(frame):
    results = PAIRS["Probit"][0](frame.dropna())
    ours, deleted = get_influence(results, False), cw.deletion(cw.from_statsmodels(results))
    close(ours.cooks_distance[0], deleted["cooks_d"], 1e-6)
    close(ours.d_params, deleted.dfbeta, 1e-6)


def test_a_row_with_a_probability_that_rounds_to_one_keeps_its_pull():
    rng = np.random.default_rng(0)
    x = np.append([30, 30], rng.standard_normal(3000))
    y = np.append([0, 1], rng.logistic(2 * x[2:]) > 0)
    results = sm.Logit(y, sm.add_constant(x)).fit(disp=0)
    assert results.predict()[0] == 1
    ours = get_influence(results)
    same_attributes(ours, results.get_influence(), ["d_params", "cooks_distance"])
    assert ours.cooks_distance[0].argmax() == 0
    assert np.isfinite(ours.summary_frame()).all(axis=None)


def test_a_discrete_row_of_leverage_one_has_no_value(frame):
    frame = frame.dropna().assign(alone=lambda f: 1.0 * (np.arange(len(f)) == 5))
    table = get_influence(smf.poisson("other ~ x + alone", frame).fit(disp=0)).summary_frame()
    assert np.flatnonzero(table.cooks_d.isna()).tolist() == [5]


@pytest.mark.parametrize(("model", "name"), [(sm.OLS, "OLSInfluence"), (sm.GLM, "GLMInfluence")])
def test_a_class_built_directly_takes_a_users_subclass(model, name):
    data = study(0)
    own = type("Own", (model,), {"__module__": __name__})(data.y, data.X).fit()
    expected = model(data.y, data.X).fit().get_influence().cooks_distance[0]
    close(getattr(cw.compat, name)(own).cooks_distance[0], expected, 1e-10)
