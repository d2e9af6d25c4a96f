from functools import partial

import numpy as np
import pandas as pd
from peers import r_table, timed_in_r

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


ARTICLES = "subset(dat.mccurdy2020, article %in% unique(article)[1:40])"  # with 559 effects


def distances(data):
    """A fit keeps what its refits prepare, so each timing pays for a new fit."""
    fit = cw.fit("yi ~ condition + (1 | article/id)", data, variances="vi")
    return cw.deletion(fit, method="refit")["cd"]


def test_leaving_out_each_article(race):
    data, rng = r_table(ARTICLES, "metadat"), np.random.default_rng(0)
    copies = [
        data.assign(article=data.article + 1000 * k, yi=data.yi + rng.normal(0, 0.05, len(data)))
        for k in range(10)
    ]
    metafor = timed_in_r(
        f"fit <- rma.mv(yi ~ condition, vi, random = ~ 1 | article/id, data = {ARTICLES})",
        "cooks.distance(fit, cluster = match(article, unique(article)))",
        "unname(value)",
        "metafor",
    )
    ours, theirs = race(
        "Multilevel meta-analysis: refit without each of 40 articles",
        partial(distances, data),
        "metafor's `cooks.distance`",
        metafor,
        200,
        tenfold=partial(distances, pd.concat(copies, ignore_index=True)),
        peer_rounds=1,
        self_timed=True,
    )
    np.testing.assert_allclose(ours, theirs, 1e-2, 1e-4)
