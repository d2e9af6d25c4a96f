"""Multilevel meta-analysis: against metafor, against the reference, and on awkward data."""

import pickle
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from support import close, close_overall, doubts_allowed, r_cases, r_data

import casewise as cw
from casewise._grouping import Members
from casewise._runtime import Job
from casewise.cli import main
from casewise.models.meta.multilevel import model as multilevel
from casewise.models.meta.multilevel.deviance import SparseDeviance
from casewise.reference import meta

CASES = r_cases("multilevel")
NESTED, CROSSED = "y ~ x + (1 | study/effect)", "y ~ x + (1 | study/effect) + (1 | species)"


def correlated(variances, labels, rho):
    sds, labels = np.sqrt(np.asarray(variances)), np.asarray(labels)
    return np.outer(sds, sds) * (rho * (labels[:, None] == labels) + (1 - rho) * np.eye(len(sds)))


def fitted(case, **options):
    name = case["data"]
    data = pd.DataFrame(cw.datasets.recidivism()) if name == "recidivism" else r_data(name)
    data["esid"] = data.get("esid", data.index)
    V = correlated(data.vi, data[case["by"]], case["rho"]) if case["rho"] else "vi"
    with doubts_allowed():
        return cw.fit(case["formula"], data, variances=V, reml=case["reml"], **options)


def variances_of(fit):
    return np.concatenate([term.cov.diagonal() for term in fit.random_terms])


def effects(count, seed=0, species=12):
    rng = np.random.default_rng(seed)
    study = np.repeat(np.arange(count), rng.integers(1, 6, count))
    n, kind = len(study), rng.integers(species, size=len(study))
    v, (x, own, error) = rng.lognormal(-3, 1, n), rng.standard_normal((3, n))
    shared = rng.standard_normal(count)[study] / 2 + rng.standard_normal(species)[kind] / 3
    y = 0.3 * x + shared + own / 4 + error * np.sqrt(v)
    return pd.DataFrame(
        {"y": y, "x": x, "v": v, "study": study, "effect": range(n), "species": kind}
    )


DATA = effects(12)
V = correlated(DATA.v, DATA.study, 0.5)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_fit_against_metafor(case):
    fit = fitted(case)
    close_overall(fit.coef, case["coef"], 1e-5)
    close_overall(fit.cov, case["cov"], 1e-4)
    close_overall(variances_of(fit), case["variances"], 1e-4)
    close([fit.loglik, fit.q], [case["loglik"], case["q"]], 1e-8)
    close(fit.q_p_value, case["q_p_value"], 1e-6)
    term = fit.random_terms[0]
    if "outcome" in case["formula"]:
        assert np.isnan(fit.i2)
    else:
        total = np.sum(case["variances"])
        close([fit.tau2, fit.i2], [total, total / (total + case["typical"])], 1e-4)
        close_overall(np.sort(term.effects[:, 0]), np.sort(np.ravel(case["effects"])), 1e-4)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_refits_against_metafor(case):
    fit = fitted(case)
    for by, refits in ((case["by"], case["studies"]), (cw.ROWS, case["rows"])):
        result = cw.deletion(fit, by=by, method="refit")
        lines = [own["rows"][0] for own in refits] if by is cw.ROWS else range(len(refits))
        # R drops a coefficient that only the deleted study informs.
        whole = [len(own["coef"]) == fit.rank for own in refits]
        assert (result["status"][list(lines)] == "ok").tolist() == whole
        lines, refits = list(compress(lines, whole)), list(compress(refits, whole))
        for name, key in (("estimate_without", "coef"), ("se_without", "se")):
            expected = np.array([own[key] for own in refits])
            assert np.abs((result[name][lines] - expected) / fit.se).max() < 1e-4
        expected = np.array([own["variances"] for own in refits])
        full = np.where(variances_of(fit) > 0, variances_of(fit), np.nan)
        gaps = result.variance_ratios[lines] * full - expected
        assert np.nanmax(np.abs(gaps)) < 1e-4 * expected.max()
        if "outcome" not in case["formula"]:
            close(result["tau2_without"][lines], expected.sum(axis=1), 1e-4)
    if "cooks" in case:
        close_overall(cw.deletion(fit, method="refit")["cd"], np.array(case["cooks"], float), 1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if "sandwich" in CASES[name]])
def test_clustered_errors_against_metafor(name):
    fit = fitted(CASES[name], vcov={"CRV1": CASES[name]["by"]})
    count = len(fit.cluster_leverage.labels)
    factor = count / (count - 1) * (fit.n_obs - 1) / (fit.n_obs - fit.rank)
    close_overall(fit.cov, factor * np.array(CASES[name]["sandwich"]), 1e-4)


@pytest.mark.parametrize("reml", [True, False])
def test_the_fit_and_its_comparisons_against_the_reference(reml):
    y, X = DATA.y.to_numpy(), np.column_stack([np.ones(len(DATA)), DATA.x])
    terms = [(DATA[name].to_numpy(), X[:, :1]) for name in ("study", "effect")]
    fit = cw.fit(NESTED, DATA, variances=V, reml=reml)
    covs = meta.multilevel_covs(y, X, V, terms, reml)
    close(variances_of(fit), np.ravel(covs), 1e-6)
    close(fit.loglik, meta.multilevel_loglik(y, X, V + meta.between_cov(terms, covs), reml), 1e-10)

    kept = (DATA.study != 3).to_numpy()
    refit = cw.fit(NESTED, DATA[kept], variances=V[np.ix_(kept, kept)], reml=reml)
    total = V + meta.between_cov(terms, [term.cov for term in refit.random_terms])
    information = X.T @ np.linalg.solve(total, X)
    gap = refit.coef - np.linalg.solve(information, X.T @ np.linalg.solve(total, y))
    loss = 2 * (fit.loglik - meta.multilevel_loglik(y, X, total, reml)) + gap @ information @ gap
    close(cw.deletion(fit, method="refit")["likelihood_displacement"][3], loss, 1e-5)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_a_term_for_each_effect_is_the_plain_meta_analysis(method):
    plain = cw.fit("y ~ x", DATA, variances="v", tau2=method)
    fit = cw.fit("y ~ x + (1 | effect)", DATA, variances="v", reml=method == "REML")
    for name in ("coef", "se", "tau2", "i2", "q", "loglik"):
        close(getattr(fit, name), getattr(plain, name), 1e-6)
    close(cw.screen(fit)["p_value"], cw.screen(plain)["p_value"], 1e-5)
    ours, theirs = (cw.deletion(own, method="refit") for own in (fit, plain))
    for name in ("cd", "tau2_without", "se_without", "likelihood_displacement", "cd_variance"):
        close_overall(ours[name], theirs[name], 1e-5)


@pytest.mark.parametrize("formula", [NESTED, CROSSED])
def test_refits_from_shared_nodes_are_real_refits(formula, monkeypatch):
    data, served = effects(150, species=40), []

    def watched(*arguments, real=multilevel.near_optima):
        served.append(real(*arguments))
        return served[-1]

    monkeypatch.setattr(multilevel, "near_optima", watched)
    fit = cw.fit(formula, data, variances="v")
    assert isinstance(fit._model.deviance, SparseDeviance) == (formula == CROSSED)
    result = cw.deletion(fit, by=cw.ROWS, method="refit")
    assert len(served[0].served) > 0.8 * len(data)
    for row in (served[0].served[0], served[0].served[-1], np.argmax(result["cd_variance"])):
        refit = cw.fit(formula, data.drop(index=row), variances="v")
        assert np.abs((result["estimate_without"][row] - refit.coef) / fit.se).max() < 1e-6
        close(result["se_without"][row], refit.se, 1e-6)
        close(result.variance_ratios[row], variances_of(refit) / variances_of(fit), 1e-5)


def test_the_sparse_and_the_dense_algebra_agree(monkeypatch):
    data, formula = effects(40), "y ~ x + (x | study) + (1 | effect) + (1 | species)"
    with doubts_allowed():
        fast = cw.fit(formula, data, variances="v")
        found = cw.deletion(fast, method="refit")
        monkeypatch.setattr(multilevel, "quickest", lambda dense, *_: dense)
        slow = cw.fit(formula, data, variances="v")
    assert [isinstance(own._model.deviance, SparseDeviance) for own in (fast, slow)] == [1, 0]
    close_overall(variances_of(fast), variances_of(slow), 1e-5)
    for name in ("cd", "se_without", "likelihood_displacement", "cd_variance"):
        close_overall(found[name], cw.deletion(slow, method="refit")[name], 1e-4)


def test_a_copy_of_a_study_informs_as_that_study_does_in_a_batch():
    with doubts_allowed():
        fit = cw.fit(CROSSED, DATA, variances=V)
    model, rows = fit._model, np.flatnonzero(DATA.study == 0)
    new = (DATA.iloc[rows], {"variances": V[np.ix_(rows, rows)]})
    batch = model.evaluate_batch(fit._reader.read(new, Job()), Job())
    ends = np.array([0, len(rows)])
    expected = batch.unit_scores(Members(np.arange(len(rows)), ends), Job())[1]
    close_overall(model.new_cluster_information(Members(rows, ends), Job()), expected, 1e-9)


@pytest.mark.parametrize("code", [999, 1e9])
def test_a_miscoded_effect_is_flagged_and_refitted_exactly(code):
    data = DATA.assign(y=DATA.y.mask(DATA.effect == 7, code))
    with doubts_allowed():
        fit = cw.fit(NESTED, data, variances="v")
    assert fit.converged
    clean = cw.fit(NESTED, data.drop(index=7), variances="v")
    result = cw.deletion(fit, by=cw.ROWS, method="refit")
    close(result["estimate_without"][7], clean.coef, 1e-5)
    close([*result["se_without"][7], result["tau2_without"][7]], [*clean.se, clean.tau2], 1e-5)
    assert np.flatnonzero(cw.screen(fit, by=cw.ROWS)["flagged"]).tolist() == [7]


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_effects_units_do_not_matter(unit):
    fit = cw.fit(NESTED, DATA, variances=V)
    scaled = cw.fit(NESTED, DATA.assign(y=DATA.y * unit), variances=V * unit**2)
    close([*scaled.se / unit, scaled.i2], [*fit.se, fit.i2], 1e-7)
    close(cw.screen(scaled)["p_value"], cw.screen(fit)["p_value"], 1e-6)


def test_one_very_precise_effect():
    data = DATA.assign(v=DATA.v.mask(DATA.effect == 5, 1e-9))
    y, X = data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.x])
    terms = [(data.study.to_numpy(), X[:, :1])]
    fit = cw.fit("y ~ x + (1 | study)", data, variances="v")
    close(fit.tau2, meta.multilevel_covs(y, X, np.diag(data.v), terms, True)[0].item(), 1e-5)
    refit = cw.fit("y ~ x + (1 | study)", data.drop(index=5), variances="v")
    close(cw.deletion(fit, by=cw.ROWS, method="refit")["se_without"][5], refit.se, 1e-5)


def test_effects_that_agree_exactly_keep_their_errors():
    with doubts_allowed():
        fit = cw.fit("y ~ 1 + (1 | study/effect)", DATA.assign(y=0.4), variances="v")
    close([*fit.coef, *fit.se], [0.4, (1 / DATA.v).sum() ** -0.5], 1e-9)
    assert (fit.converged, fit.tau2, fit.q) == (True, 0, 0)


def test_every_form_of_the_matrix_and_rows_that_lack_a_value():
    data, gappy = DATA.assign(x=DATA.x.mask(DATA.effect == 20)), V.copy()
    gappy[0, 1] = gappy[1, 0] = gappy[9] = gappy[:, 9] = np.nan
    kept = ~DATA.effect.isin([0, 1, 9, 20]).to_numpy()
    expected = cw.fit(NESTED, data[kept], variances=V[np.ix_(kept, kept)])
    for given in (gappy, gappy.tolist(), sparse.csr_array(gappy), pd.DataFrame(gappy)):
        fit = cw.fit(NESTED, data, variances=given)
        close(fit.cov, expected.cov, 1e-9)
        assert (cw.deletion(fit, by=cw.ROWS)["status"] == "ok").tolist() == kept.tolist()
    assert "effects (4 with a missing value left out) in" in str(fit)
    plain = cw.fit("y ~ x", DATA, variances="v")
    close(cw.fit("y ~ x", DATA, variances=np.diag(DATA.v)).cov, plain.cov, 1e-12)


def test_errors_that_link_two_studies_make_them_inseparable():
    linked = correlated(DATA.v, DATA.study // 2, 0.3)
    with pytest.raises(cw.InputError, match="needs independent units"):
        cw.fit(NESTED, DATA, variances=linked, vcov={"CRV1": "study"})
    assert cw.fit(NESTED, DATA, variances=linked, vcov={"CRV1": DATA.study // 2}).vcov == "CRV1"


def test_refits_that_leave_one_study_or_lose_a_coefficient():
    with doubts_allowed():
        two = cw.fit("y ~ 1 + (1 | study/effect)", DATA[DATA.study < 2], variances="v")
    assert cw.deletion(two, method="refit")["status"].tolist() == ["not estimable"] * 2
    assert (cw.screen(two)["p_value"] > 0.9).all()
    data = DATA.assign(own=(DATA.study == 0) * 1.0)
    fit = cw.fit("y ~ x + own + (1 | study/effect)", data, variances="v")
    assert cw.deletion(fit, method="refit")["status"][0] == "not estimable"
    refit = cw.fit(NESTED, data[data.study != 0], variances="v")
    result = cw.deletion(fit, method="refit", contrasts="x")
    close(
        [result.dfbeta[0, 1], result["tau2_without"][0]],
        [fit.coef[1] - refit.coef[1], refit.tau2],
        1e-5,
    )
    assert np.isfinite(cw.screen(fit, contrasts="x")["p_value"]).all()


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (NESTED, DATA.assign(v=DATA.v + 0.6), "variance of study:effect is estimated as 0"),
        (NESTED, DATA.drop_duplicates("study"), "study and study:effect split the effects alike"),
        ("y ~ factor(study) + (1 | study/effect)", DATA, "correlations of study, because"),
        ("y ~ 1 + (0 + factor(study %% 2) | study)", DATA, r"not identify .*\| study\)"),
        ("y ~ x + (x | study)", DATA.assign(v=DATA.v + 0.3), r"\(Intercept \+ x \| study\) is est"),
    ],
)
def test_a_warning_names_the_term(formula, data, message):
    with pytest.warns(cw.FitWarning, match=message):
        assert len(cw.fit(formula, data, variances="v").notes) == 1


def test_variances_that_are_identified_only_in_sum_give_the_plain_answers():
    data = effects(20).drop_duplicates("study")
    with doubts_allowed():
        fit, plain = (cw.fit(own, data, variances="v") for own in (NESTED, "y ~ x"))
    close([fit.tau2, *fit.se], [plain.tau2, *plain.se], 1e-6)
    close(cw.screen(fit)["p_value"], cw.screen(plain)["p_value"], 1e-5)


def changed(row, column, value):
    matrix = V.copy()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (NESTED, {"variances": V[1:, 1:]}, "variances has shape .*block_diag"),
        (NESTED, {"variances": [V[:2, :2], V[2:, 2:]]}, "block_diag"),
        (NESTED, {"variances": changed(1, 0, 0)}, "not symmetric between row 0 and row 1"),
        (NESTED, {"variances": changed([0, 1], [1, 0], np.inf)}, "infinite between row 0 and"),
        (NESTED, {"variances": changed([0, 1], [1, 0], 9)}, "not positive definite .* row 0"),
        (NESTED, {"variances": changed(3, 3, -1)}, "variances is -1 at row 3"),
        (NESTED, {"variances": DATA.v.mask(DATA.effect == 2, 1e-15)}, "1e-15 at row 2"),
        (NESTED, {"variances": pd.DataFrame(V).iloc[::-1, ::-1]}, "different indexes"),
        (NESTED, {"variances": pd.DataFrame(V).iloc[:, ::-1]}, "labels in the order"),
        (NESTED, {"variances": "v", "tau2": "DL"}, "tau2 cannot be used in a multilevel"),
        (NESTED, {"variances": "v", "weights": "v"}, "The variances weigh the effects"),
        (NESTED, {"variances": "v", "vcov": "knha"}, "is for independent effects.*CRV1"),
        ("y ~ x", {"variances": V}, r"Add a random term, such as \(1 \| study\)"),
        ("y ~ x + (1 | one)", {"variances": "v"}, "one has only one level"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, DATA.assign(one=1), **options)


def test_summaries_speak_of_studies_and_effects():
    fit = fitted(CASES["one_term"])
    assert "100 effects in 17 studies" in str(fit)
    assert "Without any one study" in " ".join(str(cw.audit(fit, targets=["Intercept"])).split())
    assert "100 effects" in str(cw.audit(fit, targets=["Intercept"], by=cw.ROWS)).split("\n", 2)[2]
    result = cw.deletion(fit, method="refit")
    ends = np.array(result.plot("forest", ax=Figure().subplots()).collections[0].get_segments())
    close(ends[:, :, 0].mean(axis=1), result["estimate_without"][:, -1], 1e-9)


def test_a_damaged_pickle_is_refused():
    model = cw.fit(NESTED, DATA, variances=V)._model
    sampling = replace(model.sampling, first=model.sampling.first + 99)
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickle.dumps(replace(model, sampling=sampling)))


def test_the_command_line(tmp_path):
    DATA.to_csv(path := tmp_path / "effects.csv", index=False)
    words = [str(path), NESTED, "--variances", "v", "--output", str(tmp_path / "out.csv")]
    assert main(["deletion", *words, "--method", "refit"]) == 0
    expected = cw.deletion(cw.fit(NESTED, DATA, variances="v"), method="refit")
    close(pd.read_csv(tmp_path / "out.csv")["tau2_without"], expected["tau2_without"], 1e-7)


def test_the_summaries_speak_of_studies_and_effects():
    fit = cw.fit("yi ~ 1 + (1 | study/esid)", cw.datasets.recidivism(), variances="vi")
    for by, count in ((None, "17 studies"), ("study", "17 studies"), (cw.ROWS, "100 effects")):
        results = (
            cw.deletion(fit, by=by),
            cw.screen(fit, by=by),
            cw.screen(fit, by=by, null="robust"),
            cw.leave_one_out(fit, "Intercept", by=by),
        )
        for result in results:
            summary = " ".join(str(result).split("\n\n")[1].split())
            assert count in summary
            assert not any(word in summary for word in ("studys", "clusters", "groups"))
    assert "of 17 studies" in str(cw.overturn(fit, "Intercept", goal="significance"))


def test_a_studys_variance_has_no_more_degrees_of_freedom_than_the_studies_allow():
    """With more, the robust screen would trim sound studies, and then flag too many."""
    with doubts_allowed():
        estimates = cw.fit(NESTED, effects(8), variances="v")._model.as_estimates()
    assert estimates.null_scale(of_rows=False)[0] == 6 < estimates.null_scale(of_rows=True)[0]


@pytest.mark.parametrize("unit", [1, 1000])
def test_masked_studies_are_found_whatever_the_units_of_the_effects(unit):
    data = effects(15)
    data = data.assign(y=unit * (data.y + 10 * (data.study < 3)), v=unit**2 * data.v)
    with doubts_allowed():
        result = cw.screen(cw.fit(NESTED, data, variances="v"), null="robust")
    assert sorted(result.flagged().labels) == [0, 1, 2]
