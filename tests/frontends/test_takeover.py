"""A fit that is taken over agrees with its source, or every later result says how it differs."""

import html
import json
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import close

import casewise as cw
from frontends.sources import firms, only_casewise_may_warn, taken_over  # noqa: F401

DATA = firms().sort_values(["number", "year"], ignore_index=True)
families, links = sm.families, sm.families.links
LEAST_SQUARES = {
    "OLS": lambda: smf.ols("y ~ x + z", DATA),
    "WLS": lambda: smf.wls("y ~ x + z", DATA, weights=DATA.w),
    "zero weights": lambda: smf.wls("y ~ x + z", DATA, weights=DATA.w * (DATA.index > 3)),
    "diagonal GLS": lambda: smf.gls("y ~ x + z", DATA, sigma=DATA.w.to_numpy()),
    "GLS": lambda: smf.gls("y ~ x + z", DATA, sigma=np.eye(len(DATA)) + 0.1),
}
LIKELIHOODS = {
    "Gaussian": lambda: smf.glm("y ~ x + z", DATA),
    "gamma": lambda: smf.glm("amount ~ x + z", DATA, family=families.Gamma(links.Log())),
    "binomial": lambda: smf.glm("event ~ x + z", DATA, family=families.Binomial()),
    "Logit": lambda: smf.logit("event ~ x + z", DATA),
    "Probit": lambda: smf.probit("event ~ x + z", DATA),
    "Poisson": lambda: smf.poisson("count ~ x + z", DATA),
    "NegativeBinomial": lambda: smf.negativebinomial("count ~ x + z", DATA),
}
CLUSTERS = {"groups": DATA.number}
# Each has its cov_type, its cov_kwds, and whether casewise has errors of that kind.
COV_TYPES = {
    "plain": ("nonrobust", None, True),
    "HC0": ("HC0", None, True),
    "HC3": ("hc3", None, True),
    "cluster": ("cluster", CLUSTERS, True),
    "uncorrected": ("cluster", CLUSTERS | {"use_correction": False, "df_correction": False}, True),
    "two-way": ("cluster", {"groups": DATA[["number", "year"]].to_numpy()}, True),
    "HAC": ("HAC", {"maxlags": 2}, False),
    "panel": ("hac-panel", CLUSTERS | {"maxlags": 2}, False),
    "groupsum": ("hac-groupsum", {"time": DATA.year.to_numpy(), "maxlags": 2}, False),
}
OF_LEAST_SQUARES = {
    "CRV3": ("cluster-crv3", CLUSTERS, True),
    "jackknife": ("cluster-jk", CLUSTERS, True),
    "fixed": ("fixed scale", None, False),
}


def check_differences_are_told(fit, se, p_values, df, is_supported=True):
    """Each is told if and only if it is there, by the source's own errors and tests."""
    told = " ".join(json.loads(cw.deletion(fit).to_json())["notes"])
    se, p_values = (np.asarray(values)[: len(fit.coef)] for values in (se, p_values))
    df_here = fit._sandwich.df if fit._sandwich else fit._model.test_df
    significant = 2 * stats.t.sf(np.abs(fit.coef / fit.se), df_here) < 0.05
    critical = stats.t.isf(0.025, [df_here, df])
    assert ("cannot compute" in told) == (not is_supported)
    assert ("errors differ" in told) == (not np.allclose(fit.se, se, 1e-3, 0))
    assert ("can disagree" in told) == (not np.isclose(*critical, 1e-3, 0))
    assert ("At the 5% level" in told) == (significant != (p_values < 0.05)).any()


@pytest.mark.parametrize(
    ("model", "errors"),
    [(model, errors) for model in LEAST_SQUARES | LIKELIHOODS for errors in COV_TYPES]
    + [(model, errors) for model in LEAST_SQUARES for errors in OF_LEAST_SQUARES],
)
def test_each_statsmodels_fit_with_each_cov_type(model, errors):
    cov_type, options, is_supported = (COV_TYPES | OF_LEAST_SQUARES)[errors]
    is_supported &= model != "GLS" or errors == "plain"
    for use_t in (False, True):
        built = (LEAST_SQUARES | LIKELIHOODS)[model]()
        results = built.fit(
            cov_type=cov_type, cov_kwds=options and dict(options), use_t=use_t, disp=0
        )
        fit = taken_over(results)
        df = getattr(results, "df_resid_inference", results.df_resid) if results.use_t else np.inf
        check_differences_are_told(fit, results.bse, results.pvalues, df, is_supported)
        inexact = model in ("zero weights", "gamma", "Probit", "NegativeBinomial")
        if errors == "two-way" and is_supported:  # statsmodels does not repair its covariance
            is_indefinite = np.linalg.eigvalsh(results.cov_params())[0] < 0
            assert inexact or ("leaves those negative eigenvalues" in str(fit)) == is_indefinite
            inexact |= is_indefinite
        if is_supported and not inexact and errors != "jackknife":
            close(fit.se, results.bse, 1e-5)


@pytest.mark.parametrize(
    "source",
    [
        lambda: smf.mixedlm("y ~ x + z", DATA, groups="firm").fit(),
        lambda: smf.mixedlm("y ~ x + z", DATA[::2], groups="state").fit(reml=False),
        lambda: smf.glm("y ~ x + z", DATA).fit(scale=1.0),
        lambda: smf.glm("count ~ x + z", DATA, family=families.Poisson()).fit(scale="X2"),
        lambda: smf.poisson("count ~ x", DATA).fit(cov_type="HC0", cov_kwds={"scaling_factor": 2}),
        lambda: smf.phreg("time ~ x + z", DATA, status="event").fit(),
        lambda: smf.phreg("time ~ x + z", DATA, status="event", ties="efron").fit(DATA.number),
    ],
)
def test_the_other_statsmodels_fits(source):
    results = source()
    check_differences_are_told(taken_over(results), results.bse, results.pvalues, np.inf)


@pytest.mark.parametrize(
    ("formula", "vcov"),
    [
        (formula, vcov)
        for formula in (
            "y ~ x + z",
            "y ~ x + z | firm + state^year",
            "y ~ x | firm | price ~ z",
            "count ~ x + z",
            "count ~ x + z | firm + year",
        )
        for vcov in ("iid", "hetero", "HC2", "HC3", "NW", "DK", "CRV1", "CRV3", "two-way")
        # pyfixest itself lacks the others.
        if not ("|" in formula and vcov in ("HC2", "HC3"))
        and not ("price" in formula and vcov in ("NW", "DK", "CRV3"))
    ],
)
def test_each_pyfixest_fit_with_each_vcov(formula, vcov):
    import pyfixest

    is_poisson, is_serial = formula.startswith("count"), vcov in ("NW", "DK")
    clustered = {"CRV1": {"CRV1": "firm"}, "CRV3": {"CRV3": "state"}}
    results = (pyfixest.fepois if is_poisson else pyfixest.feols)(
        formula,
        DATA,
        vcov=(clustered | {"two-way": {"CRV1": "firm + year"}}).get(vcov, vcov),
        vcov_kwargs={"time_id": "year", "panel_id": "number", "lag": 2} if is_serial else None,
    )
    fit, df = taken_over(results), np.inf if is_poisson else results._df_t
    assert fit.names == tuple(results.coef().index)
    close(fit.coef, results.coef(), 1e-5)
    check_differences_are_told(fit, results.se(), results.pvalue(), df, not is_serial)


def between_z_and_t():
    """A slope of 2.1 clustered errors: significant by a z test, and not by t on 5 degrees."""
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.year}}
    first = smf.ols("y ~ 0 + x", DATA).fit(**options)
    shifted = DATA.assign(y=DATA.y + (2.1 * first.bse["x"] - first.params["x"]) * DATA.x)
    return smf.ols("y ~ 0 + x", shifted).fit(**options)


def newey_west_pyfixest():
    import pyfixest

    lags = {"time_id": "year", "panel_id": "number", "lag": 2}
    return pyfixest.feols("y ~ x | firm", DATA, vcov="NW", vcov_kwargs=lags)


@pytest.mark.parametrize(
    ("source", "sentence"),
    [
        (
            between_z_and_t,
            "'x' is significant in statsmodels but not here: it has p = 0.0898 here and 0.0357",
        ),
        (newey_west_pyfixest, "cannot compute pyfixest's NW errors"),
        (
            LIKELIHOODS["Gaussian"]().fit,
            "t tests on 117 degrees of freedom where statsmodels used z",
        ),
    ],
    ids=["verdict", "fallback", "no warning"],
)
def test_every_later_summary_and_report_says_so(source, sentence):
    def stored(value):
        return pickle.loads(pickle.dumps(value))

    fit = stored(taken_over(source()))
    texts = [str(fit)]
    for result in (
        cw.deletion(fit).top(3),
        cw.screen(fit, null="robust", rng=0),
        cw.overturn(fit, "x", goal="significance"),
        cw.audit(fit, coefficients="x", by="year"),
    ):
        result = stored(result)
        texts += [str(result), " ".join(json.loads(result.to_json())["notes"])]
        texts += [html.unescape(result._repr_html_()), html.unescape(result.to_html())]
    for text in texts:
        assert sentence in " ".join(text.split())


def test_only_a_different_verdict_makes_a_warning_of_a_different_test():
    with pytest.warns(
        cw.FitWarning, match="t tests on 5 degrees of freedom where statsmodels used z"
    ):
        cw.from_statsmodels(between_z_and_t())
    clear = smf.ols("y ~ price", DATA).fit(cov_type="cluster", cov_kwds=CLUSTERS)
    assert "can disagree" in str(cw.from_statsmodels(clear))


@pytest.mark.parametrize("robust_first", [True, False])
def test_two_fits_of_one_cox_model_each_keep_their_own_errors(robust_first):
    model = sm.PHReg(DATA.time, DATA[["x", "z"]])
    fitted = [model.fit(groups=groups) for groups in (DATA.number, None, DATA.year)]
    if not robust_first:
        model.fit()
    for results in fitted:
        close(cw.from_statsmodels(results).se, results.bse, 1e-6)


def test_an_error_that_only_one_library_has_is_a_difference():
    """statsmodels has none if a row is censored before the first event."""
    data = DATA.copy()
    data.loc[0, ["time", "event"]] = 0.01, 0
    results = smf.phreg("time ~ x", data, status="event").fit(groups=data.number)
    with pytest.warns(cw.FitWarning, match="here and NaN there"):
        assert np.isfinite(cw.from_statsmodels(results).se).all()


def test_the_estimates_that_share_an_aliased_effect_are_named():
    fit = taken_over(smf.ols("y ~ price + z + I(2 * price)", DATA).fit())
    assert fit.notes[1:] == ("The estimates and tests here are not statsmodels' for 'price'.",)


def test_the_rounding_in_a_perfect_fit_is_no_difference():
    fit = taken_over(smf.ols("I(2 * x) ~ x + z", DATA).fit())
    assert fit.notes == ("The fit is perfect, so no distance can be scaled by its residuals.",)
