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
