"""Whatever a refusal of a statsmodels fit advises, doing so succeeds."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base._penalties import L2
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import close, doubts_allowed

import casewise as cw
from frontends.sources import firms, only_casewise_may_warn, taken_over  # noqa: F401

DATA = firms().assign(copies=lambda table: table.kind + 1)
families, links = sm.families, sm.families.links


def refusal(results, call=cw.from_statsmodels):
    with pytest.raises(cw.InputError) as caught:
        call(results)
    return str(caught.value)


def listed(message):
    return message.partition("These are: ")[2].partition(".")[0].split(", ")


def poisson(data=DATA, **options):
    return smf.glm("count ~ x", data, family=families.Poisson(), **options)


def test_each_listed_model_is_accepted():
    unsupported = smf.quantreg("y ~ x", DATA).fit()
    responses = {"Logit": "event", "Probit": "event", "PHReg": "time", "MNLogit": "kind"}
    responses |= {"OrderedModel": "kind", "MultivariateLS": "y + amount"}
    responses |= {"ZeroInflatedNegativeBinomialP": "I(count**2 * (kind > 0))"}
    responses |= {"ZeroInflatedPoisson": "I(count * (kind > 0))"}
    for call in (taken_over, cw.compat.get_influence):
        for name in listed(refusal(unsupported, call)):
            options = {"groups": "firm"} if name in ("MixedLM", "GEE") else {}
            options |= {"data": DATA}
            formula = f"{responses.get(name, 'count')} ~ x"
            model = OrderedModel if name == "OrderedModel" else getattr(sm, name)
            steps = {"maxiter": 500} if name.startswith(("Zero", "Ordered")) else {}
            assert call(model.from_formula(formula, **options).fit(**steps)) is not None


def test_each_listed_family_and_link_is_accepted():
    link_of = {
        "identity": links.Identity, "log": links.Log, "logit": links.Logit, "probit": links.Probit,
        "cloglog": links.CLogLog, "inverse": links.InversePower, "sqrt": links.Sqrt,
        "inverse_squared": links.InverseSquared,
    }  # fmt: skip
    responses = {"Binomial": "I(1 * (kind == 0))", "Poisson": "count", "NegativeBinomial": "count"}
    for name in listed(refusal(smf.glm("amount ~ x", DATA, family=families.Tweedie()).fit())):

        def fitted(link, name=name):
            family = getattr(families, name)(link, check_link=False)
            return smf.glm(f"{responses.get(name, 'amount')} ~ z", DATA, family=family).fit()

        for link in listed(refusal(fitted(links.Power(0.3)))):
            assert taken_over(fitted(link_of[link]())).converged


@pytest.mark.parametrize(
    ("model", "unusual"),
    [
        (smf.ols("y ~ x", DATA), lambda model: model),
        (smf.ols("y ~ x", DATA), lambda model: model.fit_regularized(alpha=0.1)),
        (smf.logit("event ~ x", DATA), lambda model: model.fit_regularized(alpha=1)),
        (poisson(), lambda model: model.fit_constrained("x = 0")),
        (
            smf.mixedlm("y ~ x", DATA, groups="firm"),
            lambda model: model.fit(fe_pen=L2(weights=np.ones(2))),
        ),
    ],
)
def test_a_plain_fit_of_the_same_model_is_accepted(model, unusual):
    assert "fit()" in refusal(unusual(model))
    assert taken_over(model.fit()).converged


def test_a_model_whose_data_were_removed_is_built_again():
    results = poisson().fit()
    results.remove_data()
    assert "Build and fit the model again" in refusal(results)
    close(cw.from_statsmodels(poisson().fit()).coef, results.params, 1e-12)


def test_frequency_weights_become_repeated_rows_or_variance_weights():
    results = poisson(freq_weights=DATA.copies).fit()
    assert "Repeat the rows, or use var_weights" in refusal(results)
    for model in (
        poisson(DATA.loc[DATA.index.repeat(DATA.copies)]),
        poisson(var_weights=DATA.copies),
    ):
        fit = cw.from_statsmodels(model.fit())
        close([fit.coef, fit.se], [results.params, results.bse], 1e-5)


def test_several_responses_are_fitted_one_at_a_time():
    X = sm.add_constant(DATA.x.to_numpy())
    results = sm.OLS(DATA[["y", "z"]].to_numpy(), X).fit()
    assert "one column at a time" in refusal(results)
    close(cw.from_statsmodels(sm.OLS(DATA.y, X).fit()).coef, results.params[:, 0], 1e-10)


def test_the_other_negative_binomials_have_stand_ins():
    def fitted(method):
        return smf.negativebinomial("count ~ x", DATA, loglike_method=method).fit(gtol=1e-9)

    geometric = fitted("geometric")
    method, scale, alpha = re.search(
        r"Use '(\w+)'.*scale='(\w+)'.*alpha=(\d+)", refusal(geometric)
    ).groups()
    assert taken_over(fitted(method)).family == "negative_binomial"
    assert cw.from_statsmodels(poisson().fit(scale=scale)).family == "quasipoisson"
    stand_in = smf.glm("count ~ x", DATA, family=families.NegativeBinomial(alpha=int(alpha)))
    close(cw.from_statsmodels(stand_in.fit()).coef, geometric.params, 1e-5)


@pytest.mark.parametrize("scale", ["dev", 2.0])
def test_another_scale_is_replaced_or_left_out(scale):
    model = poisson()
    advised = re.search(r"use scale='(\w+)', or leave it out", refusal(model.fit(scale=scale)))[1]
    assert cw.from_statsmodels(model.fit(scale=advised)).family == "quasipoisson"
    assert cw.from_statsmodels(model.fit()).family == "poisson"
    model = smf.glm("count ~ x", DATA, family=families.NegativeBinomial(alpha=1))
    assert "without scale=" in refusal(model.fit(scale=scale))
    assert taken_over(model.fit()).shape == 1


def test_a_fit_that_stopped_early_is_made_again():
    model = poisson()
    stopped = model.fit(method="nm", maxiter=2, max_start_irls=0)
    assert "Fit it again, or use casewise.fit" in refusal(stopped)
    direct = cw.fit("count ~ x", DATA, family="poisson")
    close(cw.from_statsmodels(model.fit()).coef, direct.coef, 1e-6)


def test_casewise_reaches_the_maximum_that_a_mixed_fit_missed():
    results = smf.mixedlm("y ~ x", DATA, groups="firm", re_formula="x").fit(maxiter=1, method="cg")
    stopped = taken_over(results)
    gain = re.search(r"stopped (\S+) below.*casewise.fit reaches", " ".join(stopped.notes))[1]
    with doubts_allowed():  # the slopes do not vary, so the maximum is on the boundary
        direct = cw.fit("y ~ x + (x | firm)", DATA)
    close(direct.loglik - stopped.loglik, float(gain), 0.05)
    results._results.cov_re = np.full((2, 2), np.nan)
    assert "Fit the model with casewise.fit" in refusal(results)


def test_a_variance_component_gets_one_level_for_each_row():
    def fitted(component):
        return smf.mixedlm("y ~ x", DATA, groups="state", vc_formula={"part": component}).fit()

    spelling = re.search(r"as (0 \+ \S+) does", refusal(fitted("0 + x + z")))[1]
    results = fitted(spelling.replace("level", "firm"))
    close(taken_over(results).random_cov, [results.vcomp], 1e-9)


def test_rows_with_no_cluster_are_labelled_or_left_out():
    def fitted(data):
        return smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data.number})

    data = DATA.assign(number=DATA.number.mask(DATA.number == 3))
    assert "Give each row a label in groups, or leave those rows out" in refusal(fitted(data))
    for results in (fitted(data.fillna(-1)), fitted(data.dropna())):
        close(taken_over(results).se, results.bse, 1e-9)


def test_after_a_sort_the_units_are_given_as_labels_or_rows():
    data = DATA.copy()
    results = smf.ols("y ~ x", data).fit()
    data.sort_values("y", inplace=True, ignore_index=True)
    fit = cw.from_statsmodels(results)
    with pytest.raises(cw.InputError, match="Pass a label for each row, or casewise.ROWS"):
        cw.deletion(fit, by="firm")
    assert [len(cw.deletion(fit, by=by)) for by in (DATA.firm, cw.ROWS)] == [20, 120]


@pytest.mark.parametrize(
    "model",
    [
        poisson(),
        smf.glm("amount ~ x", DATA, family=families.Tweedie(var_power=1.5)),
        smf.gls("y ~ x", DATA, sigma=np.eye(len(DATA)) + 1),
    ],
)
def test_ols_influence_names_what_takes_the_fit(model):
    results = model.fit()
    name = re.search(r"Use (?:casewise\.)?(\w+)\.$", refusal(results, cw.compat.OLSInfluence))[1]
    assert (getattr(cw.compat, name, None) or getattr(cw, name))(results) is not None


def test_a_negative_observed_information_gives_way_to_the_expected():
    results = smf.glm("amount ~ x", DATA, family=families.Gamma(links.Identity())).fit()
    assert "Give observed=False" in refusal(results, cw.compat.get_influence)
    distances = cw.compat.get_influence(results, observed=False).cooks_distance[0]
    close(distances, results.get_influence(observed=False).cooks_distance[0], 1e-7)
