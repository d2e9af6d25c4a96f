"""Cox regression: against R, against the reference, and on awkward data."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import close, close_overall, partitioned, r_cases, r_data

import casewise as cw
from casewise._grouping import Members
from casewise._runtime import Job
from casewise.influence.nulls.recentred import ScoreDraws
from casewise.models.cox.model import CoxModel
from casewise.reference import survival

CASES = r_cases("survival")
LUNG = pd.DataFrame(cw.datasets.lung())


def fitted(case):
    data = LUNG if case["data"] == "lung" else r_data(case["data"])
    weights = np.array(case["weights"], float) if case["weights"] else None
    return cw.fit(case["formula"], data, ties=case["ties"], weights=weights)


def cohort(n, seed=0, late=False, tied=False, efron=True, strata=3, p=3):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    stop = rng.exponential(size=n) / np.exp(X[:, 0] * 0.8)
    stop = np.ceil(4 * stop) if tied else stop
    start = stop * rng.random(n) * (rng.random(n) < 0.6) if late else np.full(n, -1.0)
    return survival.Cohort(
        start, stop, rng.random(n) < 0.7, X, rng.integers(strata, size=n), rng.uniform(0.5, 2, n),
        rng.standard_normal(n) / 3, efron,
    )  # fmt: skip


def fit_of(own, **options):
    return cw.fit_cox(
        own.stop, own.status, own.X, start=own.start if own.start.max() >= 0 else None,
        strata=own.strata, weights=own.weights, offset=own.offset,
        ties="efron" if own.efron else "breslow", **{"vcov": "iid"} | options,
    )  # fmt: skip


KINDS = pytest.mark.parametrize(
    ("late", "tied", "efron"), [*itertools.product([False, True], repeat=3)]
)


@pytest.mark.parametrize("name", CASES)
def test_the_fit_and_its_residuals_are_rs(name):
    case = CASES[name]
    fit = fitted(case)
    assert (fit.converged, fit.notes, fit.n_events) == (True, (), case["events"])
    close(fit.coef, case["coef"], 1e-8)
    close_overall(fit.cov, case["cov"], 1e-8)
    close(fit.loglik, case["loglik"], 1e-11)
    close_overall(fit.dfbeta_residuals, np.array(case["dfbeta"], float), 1e-8)
    found = cw.deletion(fit, by=cw.ROWS)["martingale_resid"]
    close_overall(found, np.array(case["martingale"], float), 1e-8)


@pytest.mark.parametrize("name", sorted({*CASES} - {"spline"}))  # whose knots R places afresh
def test_refits_are_rs(name):
    case = CASES[name]
    fit = fitted(case)
    result = cw.deletion(fit, by=case["by"] or cw.ROWS, method="refit")
    lines = [result.labels.tolist().index(label) for label in case["units"]]
    used = result["size"][lines] > 0
    changes = (case["coef"] - np.array(case["refit_coef"]))[used]
    close_overall(result.dfbeta[lines][used], changes, 1e-7)
    close_overall(result.dfbetas[lines][used], changes / np.array(case["refit_se"])[used], 1e-7)


@pytest.mark.parametrize("name", CASES)
def test_one_step_is_nearer_a_refit_than_rs_residuals_are(name):
    fit = fitted(CASES[name])
    exact, step = (cw.deletion(fit, by=cw.ROWS, method=m).dfbeta for m in ("refit", "one-step"))
    ours, theirs = (
        np.nanmean(((own - exact) / fit.se) ** 2) for own in (step, fit.dfbeta_residuals)
    )
    assert ours < theirs


@KINDS
def test_deletion_against_the_reference(late, tied, efron):
    own = cohort(70, 1, late, tied, efron)
    fit, coef = fit_of(own), survival.fit(own)
    value, _, information = survival.likelihood(own, coef)
    close(fit.coef, coef, 1e-9)
    close(fit.loglik, value, 1e-12)
    close_overall(fit.cov, np.linalg.inv(information), 1e-9)
    sets = [*np.arange(0, 70, 5)[:, None], np.flatnonzero(own.strata == 0), np.arange(30)]
    result = cw.deletion(fit, subsets=sets)
    for name, values in survival.deletion(own, coef, sets).items():
        close_overall(result.dfbeta if name == "dfbeta" else result[name], values, 1e-9)


@pytest.mark.parametrize("late", [False, True])
def test_with_no_ties_a_units_score_is_exactly_what_the_others_lack(late):
    own = cohort(60, 2, late)
    fit = fit_of(own)
    for rows in (np.array([3]), np.arange(0, 60, 4)):
        score = fit._model.unit_scores(Members(rows, np.array([0, len(rows)])), Job())[0][0]
        rest = survival.likelihood(own.without(rows), fit.coef)[1].sum(axis=0)
        close(score, -rest @ fit._model.coordinates.to_coef(), 1e-8)


@pytest.mark.parametrize("added", [False, True])
@KINDS
def test_sets_taken_together_keep_within_the_tolerance(late, tied, efron, added, monkeypatch):
    own = cohort(6000, 3, late, False, efron, strata=2)
    own = replace(own, stop=np.ceil(500 * own.stop) / 500) if tied else own
    units = Members(np.arange(0, 6000, 3), np.append(np.arange(1500), [1500, 1510, 1600, 2000]))

    def terms():
        model = fit_of(own)._model
        model = model.given(np.arange(6000) % 3 > 0, Job()) if added else model
        return model.unit_scores(units, Job())

    found = terms()
    monkeypatch.setattr("casewise.models.cox.cohort.TOLERANCE", 0.0)
    for near, exact in zip(found, terms(), strict=True):
        errors, sizes = (
            np.abs(v).reshape(len(units), -1).max(axis=1) for v in (near - exact, exact)
        )
        assert errors.max() > 0
        assert (errors <= 1e-3 * sizes).all()


@pytest.mark.parametrize("contrasts", [None, ["x0"]])
@pytest.mark.parametrize("late", [False, True])
def test_slight_rows_take_their_steps_from_their_residuals(late, contrasts, monkeypatch):
    fit = fit_of(cohort(20_000, 4, late, strata=2))
    quick = cw.deletion(fit, contrasts=contrasts)
    steps, cd = quick.dfbeta, quick["cd"]
    monkeypatch.setattr("casewise.models.cox.operator.WORTH_SAVING", np.inf)
    full = cw.deletion(fit, contrasts=contrasts)
    errors = np.linalg.norm((steps - full.dfbeta) / fit.se, axis=1)
    sizes = np.linalg.norm(full.dfbeta / fit.se, axis=1) + np.sqrt(full["leverage"])
    assert 0.5 < np.mean(errors > 1e-9 * sizes) < 1
    assert (errors <= 1e-3 * sizes).all()
    close_overall(cd, full["cd"], 1e-4)
    close(quick["leverage"], full["leverage"], 2e-3)


def test_a_survivor_who_swamps_the_risk_sets_is_seen_though_its_residual_is_nil():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(30_000)
    time = rng.exponential(size=len(x)) / np.exp(x)
    x[0], time[0] = 60, np.sort(time)[4]
    fit = cw.fit_cox(time, np.arange(len(x)) > 0, x)
    change = fit.coef - cw.fit_cox(time[1:], None, x[1:]).coef
    assert abs(change / fit.se) > 1.5 > 1e4 * abs(fit.dfbeta_residuals[0] / fit.se)
    close(cw.deletion(fit).dfbeta[0], change, 0.01)


def test_risks_that_span_many_orders_keep_their_digits_with_late_entry():
    own = cohort(80, 5, late=True, strata=1)
    period = np.arange(80) % 4
    own = replace(own, start=own.start + 100 * period, stop=own.stop + 100 * period)
    shifted = replace(own, offset=own.offset + 25 * np.array([0, 2, 1, 3])[period])
    sets = [np.arange(k, 80, 9) for k in range(3)]
    found, expected = (cw.deletion(fit_of(each), subsets=sets) for each in (shifted, own))
    close(found.dfbeta, expected.dfbeta, 1e-8)


@pytest.mark.parametrize("tied", [False, True])
def test_a_unit_that_alone_informs_a_coefficient_is_not_estimable(tied):
    own = cohort(3000, 6, tied=tied, strata=1)
    X = np.column_stack([own.X, np.arange(3000) < 4])
    fit = fit_of(replace(own, X=X))
    for method in ("one-step", "refit"):
        result = cw.deletion(fit, subsets=[range(4), range(5, 9)], method=method)
        assert result["status"].tolist() == ["not estimable", "ok"]
    kept = cw.deletion(fit, subsets=[range(4)], contrasts="x0", method="refit")
    close(kept.dfbeta[0, :3], fit.coef[:3] - fit_of(own.without(np.arange(4))).coef, 1e-6)


def test_every_coding_of_the_status_gives_one_fit():
    expected = cw.fit("Surv(time, status) ~ age", LUNG).coef
    data = LUNG.assign(dead=LUNG.status == 2, word=LUNG.status.map({1: "alive", 2: "dead"}))
    for response in (
        "time, status - 1", "time, dead", "time, word == 'dead'", "time = time, event = status",
        "time, status, type = 'right'", "0 * time, time, status", "time / 365.25 + 0.1, status",
    ):  # fmt: skip
        close(cw.fit(f"survival::Surv({response}) ~ age", data, safe=True).coef, expected, 1e-10)
    close(cw.fit_cox(LUNG.time, LUNG.status, LUNG.age).coef, expected, 1e-12)


def test_times_that_differ_by_rounding_are_tied():
    noisy = LUNG.time * (1 + 1e-15 * np.random.default_rng(0).standard_normal(228))
    assert cw.fit_cox(noisy, LUNG.status, LUNG.age).loglik == pytest.approx(
        cw.fit_cox(LUNG.time, LUNG.status, LUNG.age).loglik, 1e-13
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, 0 * status) ~ age", "no events"),
        ("Surv(time, ph.ecog) ~ age", r"status is [23] at row \d+.*Multi-state"),
        ("Surv(time, factor(status)) ~ age", "multi-state"),
        ("Surv(time, status, type = 'mstate') ~ age", "multi-state"),
        ("Surv(time, time + 1, type = 'interval2') ~ age", "interval2"),
        ("Surv(age, time, status) ~ sex", r"stop is before its start, at row \d+, from"),
        ("Surv(time, status) ~ age + frailty(inst)", "frailt"),
        ("Surv(time, status) ~ pspline(age)", "pspline.*penalised"),
        ("Surv(time, status) ~ ridge(age, sex)", "ridge.*penalised"),
        ("Surv(time, status) ~ tt(age)", "tt.*time transforms"),
        ("Surv(time, status) ~ age + (1 | inst)", "random term.*cannot be used in a Cox model"),
        ("Surv(time, status) ~ 1", "needs a covariate"),
        ("Surv(time, status) ~ strata(sex)", "needs a covariate"),
        ("Surv(time, status) ~ sex + strata(sex)", "nothing to estimate"),
        ("Surv(time, status) ~ age:cluster(inst)", "one cluster"),
        ("Surv(time / 0, status) ~ age", "infinite at row 0"),
        ("Surv2(time, status) ~ age", "multi-state"),
        ("time ~ age + strata(sex)", "for a survival model"),
        ("age ~ Surv(time, status)", "is a response"),
    ],
)
def test_refusals_name_their_cause(formula, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, LUNG)


def test_a_start_and_a_stop_are_both_dates_or_neither():
    entry = pd.to_datetime(18000 + 3 * LUNG.index, unit="D")
    data = LUNG.assign(entry=entry, stop=entry + pd.to_timedelta(LUNG.time.to_numpy(), unit="D"))
    for times in ("0, stop", "age, stop", "entry, time + 20000"):
        with pytest.raises(cw.InputError, match="is a date, and the other is not"):
            cw.fit(f"Surv({times}, status) ~ sex", data)
    for dated, plain in (
        ("entry, stop", "as.numeric(entry), as.numeric(stop)"),
        ("0, stop - entry", "time"),
    ):
        close(*(cw.fit(f"Surv({own}, status) ~ sex", data).coef for own in (dated, plain)), 1e-12)


def test_options_of_other_models_are_refused():
    for options in ({"family": "poisson"}, {"ties": "exact"}, {"variances": "age"}):
        with pytest.raises(cw.InputError, match=r"family|ties|variances cannot be used"):
            cw.fit("Surv(time, status) ~ age", LUNG, **options)
    with pytest.raises(cw.InputError, match="ties cannot be used.*fit a Cox model by"):
        cw.fit("time ~ age", LUNG, ties="efron")
    with pytest.raises(cw.InputError, match="On a Dask table, casewise cannot fit a Cox"):
        cw.fit("Surv(time, status) ~ age", partitioned(LUNG))
    with pytest.raises(cw.InputError, match="which is the event"):
        cw.fit_cox([1, 2, 3], ["dead", "alive", "dead"], [1, 0, 2])


def test_an_infinite_coefficient_warns_and_is_named():
    data = LUNG.assign(spared=(LUNG.status == 1) & (LUNG.age < 55))
    with pytest.warns(cw.FitWarning, match=r"Separation.*with 'spared\[T.True\]', so"):
        fit = cw.fit("Surv(time, status) ~ sex + spared", data)
    assert not fit.converged
    rest = cw.fit("Surv(time, status) ~ sex", data[~data.spared])
    close(fit.coef[0], rest.coef[0], 1e-7)
    close_overall(cw.deletion(fit).dfbeta[~data.spared, 0], cw.deletion(rest).dfbeta[:, 0], 1e-6)


def test_a_refit_with_an_infinite_coefficient_has_no_value():
    data = LUNG.assign(rare=((LUNG.status == 1) & (LUNG.age < 55)) | (LUNG.index == 0))
    result = cw.deletion(cw.fit("Surv(time, status) ~ sex + rare", data), method="refit")
    assert result["status"][0] == "not converged"
    assert set(result["status"][1:]) == {"ok"}


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, status) ~ age + sex + strata(sex)",
        "Surv(time, status) ~ age + I(1 - age / 3) + strata(sex)",
        "Surv(1e4 * sex, 1e4 * sex + time, status) ~ age + sex",
    ],
)
def test_what_the_baseline_takes_up_is_aliased(formula):
    with pytest.warns(cw.FitWarning, match="baseline hazard"):
        fit = cw.fit(formula, LUNG)
    expected = cw.fit("Surv(time, status) ~ age + strata(sex)", LUNG)
    close(fit.coef, [*expected.coef, np.nan], 1e-9)
    close(cw.deletion(fit)["cd"], cw.deletion(expected)["cd"], 1e-7)


def test_a_row_with_no_time_at_risk_is_left_out_with_a_warning():
    start = np.where(LUNG.index == 5, LUNG.time, 0)
    with pytest.warns(cw.FitWarning, match="no time at risk: 1 row. The first is row 5"):
        fit = cw.fit_cox(LUNG.time, LUNG.status, LUNG.age, start=start)
    assert cw.deletion(fit)["status"][5] == "missing"


def test_clusters_are_the_default_units_and_give_z_tests():
    fit = fitted(CASES["pairs"])
    assert cw.deletion(fit).labels.tolist() == r_data("retinopathy").id.unique().tolist()
    assert "by a z test with CRV0 errors by id" in str(fit)
    close(fit.cluster_leverage.partial_leverage.sum(axis=0), np.ones(3), 1e-12)
    assert cw.fit(fit.formula, r_data("retinopathy"), vcov="iid").vcov is None


def test_a_search_among_too_many_sets_measures_a_shortlist_and_says_so():
    fit = cw.fit("Surv(time, status) ~ age + sex + ph.karno", LUNG)
    whole, short = cw.search(fit, 2), cw.search(fit, 2, time_limit=0.15)
    assert (whole.certified, short.certified) == (True, False)
    assert "not proved" in " ".join(str(short).split())
    found = cw.search(fit, 5, top=3)
    assert not found.certified
    close(found["cd"], cw.deletion(fit, subsets=found.subsets)["cd"], 1e-10)


def test_the_shortlist_holds_the_best_sets(monkeypatch):
    fit = cw.fit("Surv(time, status) ~ age + sex + ph.karno", LUNG)
    expected = cw.search(fit, 2)
    monkeypatch.setattr("casewise.influence.subsets.shared_sets.MOST_SECONDS", 0)
    assert cw.search(fit, 2).subsets.tolist() == expected.subsets.tolist()


@pytest.mark.parametrize("kind", ["rows", "subjects", "recurrent"])
def test_simulated_scores_have_mean_zero_and_the_information_for_their_variance(kind):
    rng, n = np.random.default_rng(0), 3000
    X, subject = rng.standard_normal((n, 2)), np.arange(n) // 3
    start = np.arange(n) % 3 * 1.0
    waits = rng.exponential(4, n) / np.exp(X[:, 0] / 2)
    event = waits < 1
    earlier = (event.reshape(-1, 3).cumsum(axis=1).ravel() - event) > 0
    kept = ~earlier if kind == "subjects" else np.ones(n, bool)
    fit = cw.fit_cox(
        (start + np.minimum(waits, 1))[kept], event[kept], X[kept], start=start[kept],
        groups=None if kind == "rows" else subject[kept],
    )  # fmt: skip
    model = fit._model
    every = np.arange(model.n_obs + 1)
    units = Members(every[:-1], every) if kind == "rows" else model.cluster_members
    out, count = np.empty((len(units), 2, 400)), len(units)
    draws = ScoreDraws(np.ones(count), np.tile(np.eye(2), (count, 1, 1)), np.arange(count), 1, out)
    model.to_first_order(units, Job()).draw_scores(units, draws, Job())
    totals = out.sum(axis=0)
    assert np.abs(totals.mean(axis=1)).max() < 0.2
    np.testing.assert_allclose(out.var(axis=2).sum(axis=0), 1, 0.12)


def test_the_test_holds_its_level_under_censoring():
    rng, found = np.random.default_rng(0), []
    for _ in range(8):
        X = rng.standard_normal((500, 2))
        times, ends = rng.exponential(size=(2, 500)) / np.exp(X @ [[0.7, 0.5], [0, 0]]).T
        fit = cw.fit_cox(np.minimum(times, ends), times < ends, X)
        found.append(cw.screen(fit, replicates=0, rng=rng)["p_value"])
    assert 0.035 < np.mean(np.array(found) < 0.05) < 0.058


def test_the_robust_screen_finds_survivors_who_mask_each_other():
    rng = np.random.default_rng(1)
    x, ends = rng.standard_normal(300), 4 * rng.random(300)
    times = rng.exponential(size=300) / np.exp(x)
    x[:15], times[:15], ends[:15] = 2.5, 9, 4
    fit = cw.fit_cox(np.minimum(times, ends), times < ends, x)
    assert not cw.screen(fit, rng=0)["flagged"][:15].any()
    assert np.flatnonzero(cw.screen(fit, null="robust", rng=0)["flagged"]).tolist() == [*range(15)]


def test_a_pickle_whose_rows_are_out_of_order_is_refused():
    model = fit_of(cohort(40))._model
    damaged = replace(model.cohort, exit=model.cohort.exit[::-1].copy())
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickle.dumps(damaged))


@pytest.mark.parametrize("code", [999, -999])
@pytest.mark.parametrize("size", [3, 24])
def test_a_gross_value_in_any_row_leaves_its_refit_exact(code, size):
    rng = np.random.default_rng(3)
    X, strata = rng.standard_normal((24, 2)), np.arange(24) // size
    time = rng.exponential(size=24) / np.exp(X[:, 0])
    for row in range(24):
        wild, others = X.copy(), np.arange(24) != row
        wild[row, 0] = code
        fit = cw.fit_cox(time, None, wild, strata=strata)
        right = cw.fit_cox(time[others], None, X[others], strata=strata[others])
        close(fit.coef - cw.deletion(fit, method="refit").dfbeta[row], right.coef, 1e-6)


def test_a_gross_value_in_the_last_row_gives_survivals_estimate():
    fit = cw.fit_cox(range(1, 11), None, [3, 2, 3, 1, 2, 0, 1, 2, 0, -999])
    close(fit.coef, [0.800207], 1e-6)


def test_gross_values_that_are_at_risk_together_are_not_silent():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((100, 2))
    time = rng.exponential(size=100) / np.exp(X[:, 0])
    X[np.argsort(time)[-2:], 0] = -9999
    with pytest.warns(cw.FitWarning, match="too extreme to compare"):
        assert not cw.fit_cox(time, None, X).converged


def test_no_refit_is_estimable_without_the_only_event():
    fit = cw.fit_cox(range(1, 9), [0, 0, 1, 0, 0, 0, 0, 0], [1, 2, 3, 1, 5, 2, 6, 0])
    assert cw.deletion(fit, method="refit")["status"][2] == "not estimable"


def test_a_refit_that_fails_rules_nothing_out(monkeypatch):
    fit = cw.fit("Surv(time, status) ~ sex", LUNG[:40], vcov="HC1")
    assert cw.overturn(fit, "sex", goal="significance").lower_bound > 1
    plain = CoxModel.fit_without

    def failing(model, members, *others):
        refit = plain(model, members, *others)
        return replace(refit, converged=False) if members.tolist() == [3] else refit

    monkeypatch.setattr(CoxModel, "fit_without", failing)
    assert cw.overturn(fit, "sex", goal="significance").lower_bound == 1


def test_an_audit_names_a_dominant_row_that_is_not_flagged():
    rng = np.random.default_rng(3)
    x = rng.standard_normal(300)
    time = rng.exponential(size=300) / np.exp(x / 5)
    x[(early := int(np.argsort(time)[20]))] = 40
    audit = cw.audit(cw.fit_cox(time, None, x), rng=0)
    assert f"it is not flagged, row {early} alone moves x0" in " ".join(str(audit).split())


def test_a_survivor_with_a_gross_covariate_is_flagged():
    rng = np.random.default_rng(3)
    x = rng.standard_normal(60)
    time = rng.exponential(size=60) / np.exp(x)
    x[(last := int(np.argmax(time)))] = 999
    assert cw.audit(cw.fit_cox(time, None, x), rng=0).flagged_labels.tolist() == [last]


def test_a_distance_of_zero_has_a_robust_p_value():
    X = np.random.default_rng(2).normal(size=(24, 2))
    screen = cw.screen(cw.fit_cox(np.ones(24), None, X), null="robust", rng=0)
    assert not np.isnan(screen["p_value"]).any()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("clustered", [False, True])
def test_a_phreg_is_taken_over(ties, clustered):
    sm = pytest.importorskip("statsmodels.api")
    results = sm.PHReg(
        LUNG.time, LUNG[["age", "sex"]], status=LUNG.status - 1, ties=ties,
        entry=LUNG.time // 3 * (not clustered), strata=np.arange(len(LUNG)) % 3,
        offset=LUNG.age.to_numpy() / 100,
    ).fit(groups=np.arange(len(LUNG)) // 4 if clustered else None)  # fmt: skip
    fit = cw.from_statsmodels(results)
    assert (fit.names, fit.ties) == (("age", "sex"), ties)
    close(fit.loglik, results.llf, 1e-10)
    # statsmodels' robust errors take Breslow's residuals under either ties.
    if not clustered or ties == "breslow":
        close(fit.se, results.bse, 1e-6)


@pytest.mark.parametrize("by_formula", [False, True])
def test_the_rows_that_a_phreg_dropped_keep_their_places(by_formula):
    sm = pytest.importorskip("statsmodels.api")
    data = LUNG.assign(dead=LUNG.status - 1, meals=LUNG["meal.cal"])
    if by_formula:
        model = sm.PHReg.from_formula("time ~ age + meals", data, status="dead")
    else:
        model = sm.PHReg(data.time, data[["age", "meals"]], status=data.dead, missing="drop")
    own = cw.fit("Surv(time, dead) ~ age + meals", data, ties="breslow")
    close(cw.deletion(cw.from_statsmodels(model.fit()))["cd"], cw.deletion(own)["cd"], 1e-7)


def yearly_rows(recurring):
    """Each subject has a row for every year at risk, with a marker that is measured anew."""
    rng, rows = np.random.default_rng(5), []
    for subject in range(70):
        now, end, marker, treated = 0.0, rng.uniform(1, 6), rng.normal(), subject % 2
        while now < end:
            event = now + rng.exponential(4 / np.exp(0.7 * marker - 0.5 * treated))
            stop = min(event, np.floor(now) + 1, end)
            rows.append((now, stop, event == stop, marker, treated, subject))
            now = np.inf if event == stop and not recurring else stop
            marker += 0.4 * rng.normal()
    return pd.DataFrame(rows, columns=["start", "stop", "event", "marker", "treated", "id"])


@pytest.mark.parametrize("null", ["model", "robust"])
@pytest.mark.parametrize(
    ("terms", "recurring"),
    [
        ("treated", False),
        ("treated + cluster(id)", False),
        ("treated + cluster(id)", True),
        ("strata(treated) + cluster(id)", False),
    ],
)
def test_a_function_of_time_in_a_covariate_changes_no_p_value(terms, recurring, null):
    data = yearly_rows(recurring)
    shifted = data.assign(marker=data.marker + 3 * (np.floor(data.start) - 1) ** 2)
    fits = [cw.fit(f"Surv(start, stop, event) ~ marker + {terms}", own) for own in (data, shifted)]
    plain, moved = (cw.screen(fit, null=null, rng=0) for fit in fits)
    np.testing.assert_allclose(fits[1].coef, fits[0].coef, rtol=1e-8)
    assert np.nanmin(plain["p_value"]) < 0.1
    np.testing.assert_allclose(moved["p_value"], plain["p_value"], rtol=1e-6)


def test_a_multi_state_response_is_named_before_its_options():
    with pytest.raises(cw.InputError, match="multi-state"):
        cw.fit("Surv2(time, status) ~ age", cw.datasets.lung(), ties="efron")
