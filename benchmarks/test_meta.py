from functools import partial

import numpy as np
from peers import timed_in_r

import casewise as cw

COLUMNS = {"cook.d": "cd", "rstudent": "student_resid", "tau2.del": "tau2_without"}


def studies(k):
    rng = np.random.default_rng(0)
    variances = rng.lognormal(-3, 1, k)
    return 0.3 + rng.standard_normal(k) * np.sqrt(variances + 0.05), variances


def left_out(fit):
    """Every column, which is more than the peer gives."""
    return dict(cw.deletion(fit, method="refit"))


def test_leaving_out_each_study(race):
    y, variances = (", ".join(map(repr, own.tolist())) for own in studies(200))
    metafor = timed_in_r(
        f"fit <- rma(c({y}), c({variances}))",
        "influence(fit)",
        f"unclass(value$inf)[c{tuple(COLUMNS)}]",
        "metafor",
    )
    ours, theirs = race(
        "Meta-analysis: refit without each of 200 studies",
        partial(left_out, cw.fit_meta(*studies(200))),
        "metafor's `influence`",
        metafor,
        200,
        tenfold=partial(left_out, cw.fit_meta(*studies(2000))),
        self_timed=True,
    )
    for name, own in COLUMNS.items():
        np.testing.assert_allclose(ours[own], theirs[name], 1e-3, 1e-5)
