"""Generalised estimating equations, against geepack, the dense reference and real refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common.data import some_sets, table
from common.gee import LAWS, TIMES, point_of
from support import close, close_overall, doubts_allowed, r_cases, r_data

import casewise as cw
from casewise.cli import main
from casewise.models.gee.model import GeeModel
from casewise.reference.gee import Gee

STRUCTURES = ("independent", "exchangeable", "ar1", "unstructured")
OPTIONS = ("family", "link", "correlation", "groups", "times", "weights")


def oracle_table(name):
    data = r_data(name)
    if name == "bacteria":
        return data.assign(yes=(data.y == "y") * 1.0)
    return data.assign(w=1 + (data.age + data.period) % 3 / 2) if name == "epil" else data


def alpha_of(fit):
    """In geepack's order."""
    if fit.structure == "unstructured":
        return fit.correlation[np.triu_indices(len(fit.times), 1)]
    return [] if fit.correlation is None else [fit.correlation]


def visits(clusters, rows=4, seed=0, base=0.0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(clusters), rows)
    x, effects = rng.standard_normal(len(g)), rng.standard_normal(clusters)[g]
    eta = base + 0.4 * x + 0.3 * (g % 2) + effects
    columns = {"g": g, "t": np.arange(len(g)) % rows, "x": x, "arm": g % 2}
    columns |= {"w": rng.uniform(0.5, 2, len(g)), "y": eta + rng.standard_normal(len(g))}
    return pd.DataFrame(columns).assign(yes=(rng.logistic(eta) > 0) * 1.0)


def gee(data, formula="yes ~ x + arm", **options):
    usual = {"family": "binomial", "correlation": "exchangeable", "groups": "g", "times": "t"}
    return cw.fit(formula, data, **usual | options)


@pytest.mark.parametrize(
    "case", r_cases("gee"), ids=lambda own: f"{own['data']}-{own['link']}-{own['correlation']}"
)
def test_against_geepack(case):
    data, options = oracle_table(case["data"]), {k: case[k] for k in OPTIONS if k in case}
    if "times" in case or case["correlation"] in ("independence", "exchangeable"):
        data = data.sample(frac=1, random_state=0)
    fit = cw.fit(case["formula"], data, **options)
    order = np.argsort(case["coef"])[np.argsort(np.argsort(fit.coef))]  # R orders terms otherwise
    close(fit.coef, np.take(case["coef"], order), 1e-9)
    close(fit.se, np.take(case["se"], order), 1e-9)
    close([fit.dispersion, *alpha_of(fit)], [case["dispersion"], *case["alpha"]], 1e-9)
    if "weights" not in case and "cbind" not in case["formula"]:
        own = cw.fit(case["formula"], data, vcov="iid", **options)
        close(own.se, np.take(case["model_se"], order), 1e-9)
    refits, lines = cw.deletion(fit, method="refit"), cw.leave_one_out(fit, fit.names[-1])
    for label, without in zip(case["labels"], case["without"], strict=True):
        at, ratios = refits.labels.tolist().index(label), refits.variance_ratios
        close(fit.coef - refits.dfbeta[at], np.take(without["coef"], order), 1e-8)
        close(lines["se"][at], without["se"][order[-1]], 1e-8)
        moments = np.array([fit.dispersion, *alpha_of(fit)])[: ratios.shape[1]] * ratios[at]
        close(moments, [without["dispersion"], *without["alpha"]][: len(moments)], 1e-8)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_gaps_weights_and_offsets_against_the_reference(structure):
    """geepack cannot fit an unstructured correlation to clusters with gaps."""
    rows = table(30, (2, 4))
    fit = gee(
        rows, "amount ~ x + offset(shift)", family="gamma", link="log", correlation=structure,
        weights="w",
    )  # fmt: skip
    columns = rows.amount, rows[["one", "x"]], rows.g, TIMES.searchsorted(rows.t), rows.w
    dense = Gee(*map(np.asarray, (*columns, rows["shift"])), *LAWS["gamma"], structure)
    point, sets = point_of(fit), some_sets(rows)
    close_overall(point, dense.solve(point * 1.01), 1e-9)
    close_overall(fit.cov, dense.sandwich(point), 1e-9)
    expected = [dense.one_step(point, gone)[:2] for gone in sets]
    close_overall(cw.deletion(fit, subsets=sets).dfbeta, expected, 1e-7)


@pytest.mark.parametrize("structure", [*STRUCTURES, "known"])
@pytest.mark.parametrize("by", ["g", "row", "site"])
def test_refits_that_start_from_the_fit_are_real(structure, by, monkeypatch):
    """The sites are too few to repay an expansion, so they take Newton steps on exact sums."""
    data = visits(400).assign(row=np.arange(1600), site=lambda own: own.g % 40)
    data = data.sample(frac=0.9, random_state=0)
    correlation = 0.3 + 0.7 * np.eye(4) if structure == "known" else structure
    fit = gee(data, correlation=correlation, weights="w")
    monkeypatch.setattr(GeeModel, "fit_without", None)
    refits, lines = cw.deletion(fit, by=by, method="refit"), cw.leave_one_out(fit, "arm", by=by)
    for at in (0, 1, np.argmax(refits["cd"])):
        rest = data[data[by] != refits.labels[at]]
        real, own = (gee(rest, correlation=correlation, weights="w", vcov=v) for v in (None, "iid"))
        assert np.abs((fit.coef - refits.dfbeta[at] - real.coef) / fit.se).max() < 1e-6
        close(refits.dfbeta[at] / refits.dfbetas[at], own.se, 1e-6)
        close(refits.variance_ratios[at, 0], real.dispersion / fit.dispersion, 1e-7)
        close(lines["se"][at], real.se[2], 1e-6)


def test_many_visits_with_dropouts_are_refitted_without_starting_afresh(monkeypatch):
    data = visits(104, 6)
    data = data[data.t < 4 + data.g % 4].sample(frac=1, random_state=0)
    options = {"formula": "y ~ x + arm", "family": "quasigaussian", "correlation": "unstructured"}
    fit = gee(data, **options)
    columns = data.y, data.assign(one=1)[["one", "x", "arm"]], data.g, data.t
    plain = np.ones(len(data)), np.zeros(len(data)), *LAWS["quasigaussian"], "unstructured"
    dense, point = Gee(*map(np.asarray, columns), *plain), point_of(fit)
    close_overall(fit.cov, dense.sandwich(point), 1e-9)
    steps = cw.deletion(fit)
    gone = np.flatnonzero(data.g == steps.labels[4])
    close_overall(steps.dfbeta[4], dense.one_step(point, gone)[:3], 1e-6)
    monkeypatch.setattr(GeeModel, "fit_without", None)
    lines = cw.leave_one_out(fit, "x", by=data.g % 52)
    assert set(lines["status"]) == {"ok"}
    real = gee(data[data.g % 52 != lines.labels[4]], **options)
    close([lines["estimate"][4], lines["se"][4]], [real.coef[1], real.se[1]], 1e-7)


@pytest.mark.parametrize(
    "vcov",
    [
        {"CRV1": "g"},
        {"CRV3": "g"},
        {"CRV1": "site"},
        {"CRV1": "site + stratum"},
        {"CRV1": "g", "strata": "stratum"},
    ],
    ids=str,
)
def test_refits_have_the_errors_of_any_vcov(vcov):
    data = visits(100).assign(site=lambda own: own.g // 4, stratum=lambda own: own.g % 11)
    lines = cw.leave_one_out(gee(data, vcov=vcov), "x", by="g" if "CRV1" in vcov else "site")
    real = cw.estimate(gee(data[data[lines._about.label_name] != 7], vcov=vcov), "x")
    for name in ("estimate", "se", "df"):
        close(lines[name][7], real[name][0], 1e-6)


@pytest.mark.parametrize("structure", ["ar1", "unstructured"])
def test_a_cluster_with_a_time_of_its_own_is_refitted_as_a_rerun_would(structure):
    data = visits(200)
    data = data.assign(t=data.t.mask(data.index == 1, 1.5), y=data.y.mask(data.index < 4, 0.3))
    options = {"formula": "y ~ x", "family": "quasigaussian", "correlation": structure}
    fit = gee(data, **options)
    assert ("unevenly spaced" in str(fit)) == (structure == "ar1")
    expected = fit.coef - gee(data[4:], **options).coef
    close(cw.deletion(fit, method="refit").dfbeta[0], expected, 1e-7)
    assert np.isfinite(cw.deletion(fit).dfbeta).all()
    assert np.isnan(fit.correlation).sum() == 2 * (structure == "unstructured")


def test_a_fixed_correlation_at_the_estimate_gives_the_same_fit():
    data = visits(60)
    free = gee(data, correlation="unstructured")
    fixed = gee(data, correlation=free.correlation)
    close([*fixed.coef, *fixed.se], [*free.coef, *free.se], 1e-9)
    close(fixed.correlation, free.correlation, 1e-14)


def test_only_the_quasi_family_makes_a_gaussian_correlation_a_gee():
    data = visits(30)
    assert isinstance(other := gee(data, "y ~ x", family="gaussian"), cw.GLSFit)
    assert "generalised least squares. A GEE needs family='quasigaussian'" in str(other)
    assert isinstance(gee(data, "y ~ x", family="quasigaussian"), cw.GEEFit)


def test_labels_that_two_centres_share_are_joined_with_the_centre():
    data = visits(60).assign(centre=lambda own: own.g // 30, id=lambda own: own.g % 30)
    close(gee(data, groups="centre:id").se, gee(data).se, 1e-12)


def test_the_command_line(tmp_path, capsys):
    (data := visits(60)).to_csv(path := tmp_path / "visits.csv")
    flags = ["--family", "quasigaussian", "--correlation", "ar1", "--groups", "g", "--times", "t"]
    assert main(["audit", str(path), "y ~ x", *flags]) == 0
    fit, printed = (
        gee(data, "y ~ x", family="quasigaussian", correlation="ar1"),
        capsys.readouterr(),
    )
    assert str(fit).splitlines()[0] in printed.out
    assert f"x is {fit.coef[1]:.4g}" in printed.out


def test_a_step_that_is_wild_gives_way():
    fit = gee(r_data("epil")[:12], "y ~ period", family="poisson", groups="subject", times=None)
    ratios = cw.deletion(fit)["cd"] / cw.deletion(fit, method="refit")["cd"]
    assert ((ratios > 0.5) & (ratios < 2)).all()


def growing():
    data = visits(40)
    return data.assign(y=data.y / 10 + np.sin(data.g) * (1 + data.t) ** 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (growing(), {"correlation": "unstructured"}, "not positive definite.* times 2 and 3 is 1"),
        (
            visits(40).assign(y=lambda d: np.sin(d.g)),
            {},
            "not positive definite: its estimate is 1",
        ),
        (visits(40), {"formula": "y ~ x + factor(g %% 39)"}, "only 40 groups for 40 coefficients"),
        (
            visits(40),
            {"formula": "I(y > 0) ~ x + I(y > 2.5)", "family": "binomial"},
            r"Separation.*'I\(y > 2.5\).*A GEE has no solution",
        ),
    ],
)
def test_a_doubtful_fit_names_its_cause(data, options, message):
    with pytest.warns(cw.FitWarning, match=message):
        fit = gee(data, **{"formula": "y ~ arm", "family": "quasigaussian"} | options)
    if "only" not in message:
        assert not fit.converged
        assert set(cw.deletion(fit)["status"]) == {"not converged"}


def test_the_null_law_has_the_real_spread_under_a_wrong_working_correlation():
    fit = gee(visits(500, 8), "y ~ x + arm", family="quasigaussian", correlation="independent")
    result = cw.screen(fit, contrasts="arm")
    assert result["cd"].sum() > 3  # which would be 1 if the rows were independent
    close(result["null_mean"].sum(), result["cd"].sum(), 0.02)
    robust = cw.screen(fit, null="robust")
    assert (robust.verdict, result["flagged"].sum()) == ("nothing unusual", 0)


def test_a_sets_null_law_does_not_depend_on_the_other_sets():
    fit, cluster = gee(visits(50), correlation="independent"), np.arange(4)
    alone, beside = (cw.screen(fit, subsets=sets) for sets in ([cluster], [cluster, [9]]))
    for name in ("null_mean", "p_value"):
        close(beside[name][0], alone[name][0], 1e-12)


def test_the_clusters_of_a_rare_outcome_are_neither_flagged_nor_trimmed():
    fit = gee(visits(300, base=-3.5))
    assert not cw.screen(fit)["flagged"].any()
    assert cw.screen(fit, null="robust")["in_clean_fit"].all()


@pytest.mark.parametrize("clusters", [25, 120])
def test_the_default_screen_and_audit_find_a_shifted_cluster(clusters):
    data = visits(clusters)
    data["y"] = 5000 + 100 * (data.y + 12 * (data.g == 7))
    fit = gee(data, "y ~ x + arm", family="quasigaussian")
    assert cw.screen(fit).flagged().labels.tolist() == [7]
    assert cw.audit(fit).screen.flagged().labels.tolist() == [7]


def test_a_batch_leaves_out_what_the_correlation_cannot_describe():
    data = visits(60)
    fit = gee(data, correlation="unstructured")
    later = cw.screen(fit, new=data[:4].assign(t=[0, 1, 2, 9]), by=cw.ROWS)
    assert later["status"].tolist() == ["ok"] * 3 + ["new level"]
    data["y"] -= 0.9 * data.groupby("g").y.transform("mean")
    fit = gee(data, "y ~ x", family="quasigaussian")
    larger = cw.screen(fit, new=data[:12].assign(g=[0] * 4 + [1] * 8))
    assert larger["status"].tolist() == ["ok", "not estimable"]


def in_statsmodels(structure, data, **options):
    family = sm.families.Binomial()
    model = smf.gee("yes ~ x + arm", "g", data, family=family, cov_struct=structure, **options)
    return model.fit()


@pytest.mark.parametrize(
    ("name", "structure"),
    [
        ("exchangeable", sm.cov_struct.Exchangeable),
        ("ar1", lambda: sm.cov_struct.Autoregressive(grid=True)),
        ("unstructured", sm.cov_struct.Unstructured),
    ],
)
def test_statsmodels_correlation_is_never_replaced_in_silence(name, structure):
    data = visits(60).sort_values("t", kind="stable")
    theirs = in_statsmodels(structure(), data, time=data.t.to_numpy())
    with pytest.warns(cw.FitWarning, match="as geepack does, and not as statsmodels does"):
        fit = cw.from_statsmodels(theirs)
    own = gee(data, correlation=name)
    close([*fit.coef, *fit.se], [*own.coef, *own.se], 1e-9)
    assert "as geepack does" in " ".join(str(cw.deletion(fit)).split())


def test_statsmodels_independent_gee_is_the_same_fit():
    data = visits(60)
    data.loc[5, "x"] = np.nan
    theirs = in_statsmodels(sm.cov_struct.Independence(), data, offset=data.w.to_numpy())
    fit = cw.from_statsmodels(theirs)
    close([*fit.coef, *fit.se], [*theirs.params, *theirs.bse], 1e-6)
    assert cw.deletion(fit, by=cw.ROWS)["status"][5] == "missing"


def test_what_statsmodels_fits_otherwise_is_refused():
    data, exchangeable = visits(60), sm.cov_struct.Exchangeable
    changed = in_statsmodels(exchangeable(), data)
    changed._results.params[1] += 0.1
    for theirs, message in (
        (in_statsmodels(exchangeable(), data, weights=data.w.to_numpy()), "weights vary"),
        (in_statsmodels(exchangeable(), data, update_dep=False), "update_dep=False"),
        (in_statsmodels(sm.cov_struct.Stationary(grid=True), data), "Stationary cov_struct"),
        (changed, "do not solve"),
    ):
        with doubts_allowed(), pytest.raises(cw.InputError, match=message):
            cw.from_statsmodels(theirs)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("unit", [1e-12, 1e9, 1e12])
def test_no_result_depends_on_the_units_of_the_response(structure, unit):
    data = r_data("epil").assign(g=lambda own: own.subject, t=lambda own: own.period)
    options = {"formula": "y ~ lbase + V4", "family": "quasigaussian", "correlation": structure}
    plain, scaled = (gee(data.assign(y=np.log1p(data.y) * by), **options) for by in (1, unit))
    close(cw.deletion(scaled)["cd"], cw.deletion(plain)["cd"], 1e-7)
    close(cw.screen(scaled)["p_value"], cw.screen(plain)["p_value"], 1e-7)


def test_an_audit_of_huge_responses_does_not_overflow():
    data = r_data("epil")
    options = {"family": "quasigaussian", "groups": "subject", "times": "period"}
    plain, scaled = (
        cw.audit(gee(data.assign(y=data.y * by), "y ~ lbase + V4", **options)).to_pandas()
        for by in (1, 1e12)
    )
    counts = plain.columns[plain.columns.str.contains("sign")]
    assert len(counts)
    pd.testing.assert_frame_equal(scaled[counts], plain[counts])


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("code", [999, 99_999, 1e7, 1e9, 1e12])
def test_a_miscoded_count_never_makes_an_unsolved_fit_look_converged(structure, code):
    """The code inflates the dispersion, and so every step is short in standard errors."""
    data = r_data("epil")
    data = data.assign(y=data.y.mask(data.index == 9, code))
    with doubts_allowed():
        fit = gee(
            data, "y ~ lbase + V4", family="poisson", correlation=structure, groups="subject",
            times="period",
        )  # fmt: skip
    if not fit.converged:
        assert structure != "independent"
        assert "no influence can be measured" in fit.notes[-1]
        return
    columns = data.y, data.assign(one=1)[["one", "lbase", "V4"]], data.subject, data.period - 1
    plain = np.ones(len(data)), np.zeros(len(data)), *LAWS["poisson"], structure
    scores = Gee(*map(np.asarray, columns), *plain).by_cluster(point_of(fit))[0][:, :3]
    assert (np.abs(scores.sum(axis=0)) < 1e-5 * np.abs(scores).sum(axis=0)).all()
