from functools import partial

import numpy as np
import pytest
from peers import timed_in_r
from problems import cohort

import casewise as cw


def deleted(n):
    fit = cw.fit_cox(*cohort(n))
    return fit.coef, cw.deletion(fit).dfbeta


def in_r(n, folder, work, answer):
    np.column_stack(cohort(n)).T.tofile(path := folder / "cohort")
    setup = f"""d <- as.data.frame(matrix(readBin("{path}", "double", {12 * n}), {n}))
        fit <- function() coxph(Surv(V1, V2) ~ ., d)"""
    return timed_in_r(setup, work, answer, "survival")


def test_every_deletion_beside_coxphs_fit(race, tmp_path):
    """The residuals of survival 3.5-3 take quadratic time, so at this size its fit runs alone."""
    (coef, _), theirs = race(
        "Cox fit and each row's `dfbeta`, 1e6 x 10",
        partial(deleted, 1_000_000),
        "`coxph`, the fit alone",
        in_r(1_000_000, tmp_path, "fit()", "unname(coef(value))"),
        10,
        tenth=partial(deleted, 100_000),
        peer_rounds=2,
        self_timed=True,
    )
    np.testing.assert_allclose(coef, theirs, 1e-6)


@pytest.mark.parametrize("n", [50_000])
def test_every_deletion_beside_coxphs_residuals(race, tmp_path, n):
    (_, changes), theirs = race(
        f"Cox fit and each row's `dfbeta`, {n:,} x 10",
        partial(deleted, n),
        "`coxph` and its `residuals`",
        in_r(n, tmp_path, 'residuals(fit(), "dfbeta")', "unname(value[1:1000, ])"),
        10,
        tenfold=partial(deleted, 10 * n),
        peer_rounds=2,
        self_timed=True,
    )
    np.testing.assert_allclose(changes[:1000], theirs, 0.02, 1e-6)


def test_a_wide_deletion_beside_the_fit(race):
    data, narrow = cohort(2000, 200), cohort(2000, 20)
    changes, coef = race(
        "Cox fit and each row's `dfbeta`, 2,000 x 200",
        lambda: cw.deletion(cw.fit_cox(*data)).dfbeta,
        "The fit alone",
        lambda: cw.fit_cox(*data).coef,
        0.1,
        tenth=lambda: cw.deletion(cw.fit_cox(*narrow)).dfbeta,
        rounds=3,
    )
    refit = coef - cw.fit_cox(*(values[1:] for values in data)).coef
    assert np.linalg.norm(changes[0] - refit) < 0.1 * np.linalg.norm(refit)


@pytest.mark.parametrize(("n", "p", "tenth"), [(2000, 200, (2000, 20)), (200_000, 5, (20_000, 5))])
def test_the_screen_beside_the_fit(race, n, p, tenth):
    def p_values(data):
        return cw.screen(cw.fit_cox(*data), rng=0)["p_value"]

    data, smaller = cohort(n, p), cohort(*tenth)
    ours, fit = race(
        f"Cox fit and `screen`, {n:,} x {p}",
        partial(p_values, data),
        "The fit alone",
        lambda: cw.fit_cox(*data),
        0.05,
        tenth=partial(p_values, smaller),
        rounds=3,
    )
    assert fit.converged
    assert abs(np.mean(ours < 0.05) - 0.05) < 4 * np.sqrt(0.05 / n)


def test_the_bound_on_a_sign_beside_the_fit(race):
    def trial(n):
        rng = np.random.default_rng(1)
        X = rng.standard_normal((n, 5))
        times = rng.exponential(size=n) / np.exp(X @ [4.5 / np.sqrt(0.6 * n), 0.4, -0.2, 0.1, 0])
        return np.minimum(times, 1), times < 1, X

    data = trial(100_000)
    result, coef = race(
        "`overturn` with its bound, Cox, 1e5 x 5",
        partial(cw.overturn, cw.fit_cox(*data), "x0"),
        "The fit alone",
        lambda: cw.fit_cox(*data).coef,
        0.02,
        tenth=partial(cw.overturn, cw.fit_cox(*trial(10_000)), "x0"),
        rounds=2,
    )
    refit = cw.fit_cox(*(np.delete(values, result.removed, axis=0) for values in data))
    assert refit.coef[0] < 0 < coef[0]
    assert 0.5 * result.size < result.lower_bound <= result.size
