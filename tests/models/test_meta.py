"""Meta-analysis: against metafor, against the reference, and on awkward data."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import close, close_overall, r_cases, r_data

import casewise as cw
from casewise.models.meta.sums import Sums
from casewise.reference import meta

CASES = r_cases("meta")
TEACHERS = pd.DataFrame(cw.datasets.teacher_expectancy())
METHODS = ["REML", "ML", "PM", "DL", "HE", "HS", "SJ"]
COLUMNS = {
    "rstudent": "student_resid",
    "dffits": "dffits",
    "cook.d": "cd",
    "cov.r": "covratio",
    "tau2.del": "tau2_without",
    "QE.del": "q_without",
    "hat": "leverage",
}


def fitted(case):
    data = TEACHERS if case["data"] == "teacher_expectancy" else r_data(case["data"])
    tau2, vcov = (
        {"EE": 0}.get(case["method"], case["method"]),
        {"z": None}.get(case["test"], "knha"),
    )
    return cw.fit(case["formula"], data, variances="vi", tau2=tau2, vcov=vcov)


def studies(k, seed, tau2=0.1, p=2):
    rng = np.random.default_rng(seed)
    X, v = np.column_stack([np.ones(k), rng.standard_normal((k, p - 1))]), rng.lognormal(-3, 1.5, k)
    return X.sum(axis=1) / 5 + rng.standard_normal(k) * np.sqrt(v + tau2), v, X


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_metafors(name):
    case = CASES[name]
    fit = fitted(case)
    close(fit.coef, case["coef"], 1e-8)
    close_overall(fit.cov, case["cov"], 1e-8)
    for attribute in ("tau2", "i2", "q", "q_p_value", "loglik"):
        assert getattr(fit, attribute) == pytest.approx(case[attribute], 1e-7, 1e-11), attribute


@pytest.mark.parametrize("name", CASES)
def test_leaving_out_each_study_is_metafors(name):
    case = CASES[name]
    result = cw.deletion(fitted(case), method="refit")
    used = result["size"] > 0
    assert set(result["status"][used]) == {"ok"}
    plain = case["test"] == "z"  # a vcov changes no distance
    for theirs, ours in COLUMNS.items():
        if plain or theirs in ("tau2.del", "QE.del", "hat"):
            expected = np.array(case["influence"][theirs], float)
            np.testing.assert_allclose(result[ours][used], expected, 1e-6, 1e-9, err_msg=ours)
    close(100 * result["weight"][used], case["influence"]["weight"], 1e-8)
    if plain:
        close(result["standard_resid"][used], case["standard_resid"], 1e-7)
    if own := case.get("leave1out"):
        close(result["estimate_without"][:, 0], own["estimate"], 1e-7)
        close(result["se_without"][:, 0], own["se"], 1e-7)
        np.testing.assert_allclose(100 * result["i2_without"], own["I2"], 1e-6, 1e-7)


@pytest.mark.parametrize("tau2", [0, 0.002, 0.5])
@pytest.mark.parametrize("k", [4, 12, 45])
@pytest.mark.parametrize("method", METHODS)
def test_refits_against_the_reference(method, k, tau2):
    y, v, X = studies(k, k, tau2)
    fit, (coef, cov, between) = cw.fit_meta(y, v, X, tau2=method), meta.fit(y, X, v, method)
    close_overall(fit.coef, coef, 1e-9)
    close_overall(fit.cov, cov, 1e-9)
    assert fit.tau2 == pytest.approx(between, 1e-9, 1e-14)
    sets = [[j] for j in range(0, k, k // 4)] + [[0, 1, 5]] * (k > 9)
    result = cw.deletion(fit, subsets=sets, method="refit")
    for line, gone in enumerate(sets):
        coef, cov, between = meta.fit(*(np.delete(own, gone, 0) for own in (y, X, v)), method)
        close_overall(result["estimate_without"][line], coef, 1e-8)
        close(result["se_without"][line], np.sqrt(cov.diagonal()), 1e-8)
        assert result["tau2_without"][line] == pytest.approx(between, 1e-8, 1e-13)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_the_highest_of_several_peaks_is_found_with_and_without_each_study(method):
    several = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        v = np.append(rng.uniform(1e-4, 1e-3, 3), rng.uniform(0.2, 1, 4))
        y, X = rng.standard_normal(7) * np.where(v < 0.1, 0.02, 2.5), np.ones((7, 1))
        fit = cw.fit_meta(y, v, tau2=method)
        several += not fit._model.unimodal
        found = [fit.tau2, *cw.deletion(fit, method="refit")["tau2_without"][[0, 6]]]
        for own, kept in zip(found, (slice(7), slice(1, 7), slice(6)), strict=True):
            assert own == pytest.approx(meta.tau2(y[kept], X[kept], v[kept], method), 1e-7, 1e-13)
    assert several > 5


def test_the_likelihood_displacement_is_the_references():
    y, v, X = studies(15, 0)
    result = cw.deletion(fit := cw.fit_meta(y, v, X, tau2="ML"), method="refit")
    for j in (0, 7):
        sd = np.sqrt(v + result["tau2_without"][j])
        at_refit = stats.norm.logpdf(y, X @ result["estimate_without"][j], sd).sum()
        close(result["likelihood_displacement"][j], 2 * (fit.loglik - at_refit), 1e-8)


@pytest.mark.parametrize("k", [8, 300])
def test_a_gross_outlier_costs_the_other_studies_no_digits(k):
    y, v, X = studies(k, 1)
    y[0] = 1e6
    result, rest = (
        cw.deletion(cw.fit_meta(y, v, X), method="refit"),
        cw.fit_meta(y[1:], v[1:], X[1:]),
    )
    close(result["tau2_without"][0], rest.tau2, 1e-7)
    close(result["estimate_without"][0], rest.coef, 1e-7)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_effects_unit_does_not_matter(unit):
    y, v, X = studies(40, 2)
    found, expected = (cw.fit_meta(y * own, v * own**2, X) for own in (unit, 1))
    close(found.tau2, expected.tau2 * unit**2, 1e-9)
    close(cw.screen(found)["p_value"], cw.screen(expected)["p_value"], 1e-7)


def test_among_equal_studies_the_screen_is_the_t_test():
    y, _, X = studies(14, 3, tau2=1)
    found = cw.screen(cw.fit_meta(y, np.full(14, 0.01), X))["p_value"]
    close(found, cw.screen(cw.fit_linear(y, X))["p_value"], 1e-8)


def test_with_a_common_effect_the_screen_is_the_z_test():
    y, v, X = studies(14, 4, tau2=0)
    fit = cw.fit_meta(y, v, X, tau2=0)
    close(
        cw.screen(fit)["p_value"], 2 * stats.norm.sf(abs(cw.deletion(fit)["standard_resid"])), 1e-8
    )


def test_an_outlier_among_few_studies_cannot_hide_in_their_variance():
    y, v = np.array([0.1, 0.25, 0.18, 0.3, 0.05, 0.22, 3.0]), np.full(7, 0.01)
    for null in ("model", "robust"):
        assert np.flatnonzero(cw.screen(cw.fit_meta(y, v), null=null)["flagged"]).tolist() == [6]


@pytest.mark.parametrize("goal", ["sign", "significance"])
def test_the_fewest_studies_that_overturn_are_the_fewest_of_all_sets(goal):
    y, v = TEACHERS.yi.to_numpy()[7:], TEACHERS.vi.to_numpy()[7:]

    def reaches(gone):
        refit = cw.fit_meta(np.delete(y, gone), np.delete(v, gone))
        return refit.coef[0] < 0 if goal == "sign" else abs(refit.coef[0]) > 1.959964 * refit.se[0]

    found = cw.overturn(cw.fit_meta(y, v), "Intercept", goal=goal)
    assert found.minimal
    assert found.size > 1
    assert reaches(found.removed)
    assert not any(map(reaches, itertools.combinations(range(12), found.size - 1)))


def test_a_study_with_a_moderator_of_its_own_keeps_the_other_estimates():
    y, v, X = studies(12, 5)
    fit = cw.fit_meta(y, v, np.column_stack([X, np.arange(12) == 3]))
    assert cw.deletion(fit, method="refit")["status"][3] == "not estimable"
    result = cw.deletion(fit, method="refit", contrasts="x1")
    close(result["estimate_without"][3], [*fit.coef[:2], np.nan], 1e-8)
    close(result["tau2_without"][3], fit.tau2, 1e-8)


def test_effects_that_agree_exactly_keep_their_errors():
    fit = cw.fit_meta([0.5, 0.5, 0.5], [1, 2, 2])
    close([*fit.coef, *fit.se, fit.tau2], [0.5, 0.5**0.5, 0], 1e-12)
    assert cw.deletion(fit, method="refit")["cd"].max() < 1e-25
    assert cw.screen(fit)["p_value"].min() > 0.999


def test_two_studies_each_leave_the_other():
    result = cw.deletion(cw.fit_meta([0.1, 0.9], [0.01, 0.04]), method="refit")
    close(result["estimate_without"][:, 0], [0.9, 0.1], 1e-12)
    close(result["se_without"][:, 0], [0.2, 0.1], 1e-12)


def test_the_forest_plot_draws_each_refits_interval():
    fit = cw.fit("yi ~ 1", TEACHERS[2:14].set_index("author"), variances="vi")
    result = cw.deletion(fit, method="refit")
    ax = result.plot(ax=Figure().subplots())
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    close(ends, result["estimate_without"] + 1.959964 * result["se_without"] * [-1, 1], 1e-6)
    assert [label.get_text() for label in ax.get_yticklabels()] == TEACHERS.author[2:14].tolist()
    changed = next(line for line in ax.lines if line.get_label() == "the verdict changes")
    assert changed.get_ydata().tolist() == np.flatnonzero(ends[:, 0] > 0).tolist() != []
    assert "forest" not in cw.deletion(fit).plot_kinds


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("yi ~ 1", {"variances": TEACHERS.vi - 0.0106}, "variances is .* at row 5"),
        ("yi ~ 1", {"variances": "yi^2"}, "'yi' is -0.14 at row 2. A standard error"),
        ("yi ~ 1", {"variances": "vi", "tau2": "GENQ"}, "tau2 is 'GENQ'"),
        ("yi ~ 1", {"variances": "vi", "tau2": -1}, "tau2 is -1"),
        ("yi ~ 1", {"variances": "vi", "weights": "vi"}, "weights"),
        ("yi ~ factor(study)", {"variances": "vi"}, "Too few rows"),
        ("yi ~ 1", {"tau2": 0}, "tau2 cannot be used.*fit a meta-analysis by"),
        ("yi ~ 1", {"vcov": "knha"}, "vcov is 'knha'"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, TEACHERS, **options)


def test_a_standard_error_is_checked_only_where_it_is_used():
    data = TEACHERS.assign(se=TEACHERS.vi**0.5)
    fit = cw.fit("yi ~ 1", data, variances="se^2")
    data.loc[4, "se"] = -999
    with pytest.raises(cw.InputError, match="'se' is -999 at row 4"):
        cw.screen(fit, new=data)
    data.loc[4, "yi"] = np.nan
    assert cw.fit("yi ~ 1", data, variances="se^2").n_obs == 18


@pytest.mark.parametrize("variances", [[0.01, 0.02], [1e-12, 1.0]], ids=["alike", "one dominant"])
def test_knapp_and_hartung_have_no_refit_without_a_degree_of_freedom(variances):
    plain, knha = (
        cw.deletion(cw.fit_meta([0.1, 0.5], variances, tau2=0, vcov=vcov), method="refit")
        for vcov in (None, "knha")
    )
    close(plain["se_without"][:, 0], np.sqrt(variances[::-1]), 1e-6)
    assert knha["status"].tolist() == ["not estimable"] * 2
    three = cw.fit_meta([0.1, 0.5, 0.2], [*variances, 0.03], vcov="knha")
    result = cw.deletion(three, subsets=[[0], [0, 1]], method="refit")
    assert result["status"].tolist() == ["ok", "not estimable"]
    assert np.isfinite(result["se_without"][0, 0])


def test_a_batch_has_the_arguments_of_fit_meta():
    y, v = TEACHERS.yi, TEACHERS.vi
    fit, expected = cw.fit_meta(y, v), cw.screen(cw.fit_meta(y, v, np.ones(19)), new=(y, v, v**0))
    for new in ((y, v), {"y": y, "variances": v}):
        close(cw.screen(fit, new=new)["p_value"], expected["p_value"], 1e-12)
    for new, message in (((y,), "given variances"), (TEACHERS, "takes arrays")):
        with pytest.raises(cw.InputError, match=rf"{message}.* new=\(y, variances\)"):
            cw.screen(fit, new=new)
    with pytest.raises(cw.InputError, match=r"given X.* new=\(y, variances, X\)"):
        cw.screen(cw.fit_meta(y, v, TEACHERS.weeks), new=(y, v))


def test_identical_effects_are_screened_quietly():
    fit = cw.fit_meta([0.3] * 6, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    assert not cw.screen(fit, null="robust", rng=0)["flagged"].any()


def exact_sums(y, X, variances):
    """The coefficients and the projection P, in rational arithmetic."""
    y, X, variances = (np.vectorize(Fraction, otypes=[object])(own) for own in (y, X, variances))
    weighted, p = X.T / variances, X.shape[1]
    system = np.hstack([weighted @ X, weighted])
    for k in range(p):
        pivot = system[k] / system[k, k]
        system = system - np.outer(system[:, k], pivot)
        system[k] = pivot
    return system[:, p:] @ y, np.diag(1 / variances) - weighted.T @ system[:, p:], y


@pytest.mark.parametrize("tiny", [[0.1], [1e-7], [1e-13], [1e-25, 1e-12], [1e-20, 1e-20, 1e-9]])
def test_the_sums_keep_their_digits_beside_tiny_variances(tiny):
    y, v, X = studies(9, 0)
    v[: len(tiny)] = tiny
    coef, P, effects = exact_sums(y, X, v)
    pulls = P @ effects
    expected = {
        "squares": effects @ pulls,
        "squares_2": pulls @ pulls,
        "trace": P.trace(),
        "trace_2": (P * P).sum(),
    }
    if len(tiny) < 3:  # otherwise it serves only as a slope, and cancels
        expected["squares_3"] = pulls @ P @ pulls
    solved = Sums(X, y, v, 0.0, y).solve(np.zeros(1), None)
    close(solved.changes[0], coef.astype(float), 1e-10)
    for name, value in expected.items():
        close(getattr(solved, name)[0], float(value), 1e-9)


@pytest.mark.parametrize("variance", [1e-9, 1e-13, 1e-20, 1e14])
@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("method", [*METHODS, 0])
def test_a_refit_without_an_extreme_variance_is_a_fresh_fit(method, p, variance):
    y, v, X = studies(10, 6, tau2=0, p=p)
    v[4] = variance
    result = cw.deletion(cw.fit_meta(y, v, X, tau2=method), method="refit")
    coef, cov, between = meta.fit(*(np.delete(own, 4, 0) for own in (y, X, v)), method)
    close_overall(result["estimate_without"][4], coef, 1e-6)
    close(result["se_without"][4], np.sqrt(cov.diagonal()), 1e-6)
    assert result["tau2_without"][4] == pytest.approx(between, 1e-6, 1e-12)


@pytest.mark.parametrize("variance", [1e-12, 1e-16])
def test_a_tiny_variance_hides_no_set_that_overturns(variance):
    y = np.array([0.35, 0.2, 0.45, 0.1, 0.3, 0.55, 0.25, 0.4])
    v = np.array([variance, 0.15, 0.05, 0.2, 0.04, 0.12, 0.06, 0.1])

    def is_significant(gone):
        coef, cov, _ = meta.fit(
            np.delete(y, gone), np.ones((8 - len(gone), 1)), np.delete(v, gone), "REML"
        )
        return coef[0] > 1.959964 * cov[0, 0] ** 0.5

    fit = cw.fit_meta(y, v)
    assert fit.tau2 == 0
    result = cw.overturn(fit, "Intercept", goal="significance")
    assert result.minimal
    assert not is_significant(result.removed)
    others = itertools.combinations(range(1, 8), result.size - 2)
    assert all(is_significant([0, *gone]) for gone in others)
