from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from peers import r_table, timed_in_r
from problems import tenfold

import casewise as cw
from casewise._runtime import Job

RATINGS = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
READING = (
    "RTtrunc ~ S + P + C + SP + SC + PC + SPC + (1 + S + P + C | subj) + (1 + S + P + C | item)"
)
KB07 = Path(__file__).parents[2] / "shared" / "data" / "kb07.csv"
REFITS = {
    "ScotsSec": ("attain ~ verbal + social + (1 | primary) + (1 | second)", "primary", "crossed"),
    "Chem97": ("score ~ gcsecnt + (1 | lea/school)", "lea", "nested"),
}


@cache
def ratings():
    """With categories for labels, as R has them."""
    return r_table("InstEval", "lme4").astype(
        dict.fromkeys(["s", "d", "dept", "service"], "category")
    )


@cache
def ratings_in_lme4():
    """Two races share these runs."""
    work = f"lmer({RATINGS}, InstEval, REML = FALSE)"
    return [timed_in_r("", work, "c(logLik(value))", "lme4")() for _ in range(2)]


def screened(data):
    fit = cw.fit(RATINGS, data, reml=False)
    assert cw.screen(fit, replicates=0)["p_value"].min() > 0
    return fit


@pytest.mark.parametrize(
    ("title", "work", "target"),
    [
        ("Crossed fit, InstEval", partial(cw.fit, RATINGS, reml=False), 30),
        ("Crossed fit and `screen(replicates=0)` of the students, InstEval", screened, 15),
    ],
)
def test_ratings_beside_lme4(race, title, work, target):
    runs = iter(ratings_in_lme4())
    ours, theirs = race(
        title,
        partial(work, ratings()),
        "lme4, the fit",
        lambda: next(runs),
        target,
        tenfold=partial(work, tenfold(ratings(), "s")),
        peer_rounds=2,
        self_timed=True,
    )
    assert theirs - 1e-6 < ours.loglik < theirs + 1e-3


@pytest.mark.filterwarnings("ignore")
def test_crossed_slopes_beside_lme4(race):
    if not KB07.exists():
        pytest.skip("kb07.csv is absent")
    data = pd.read_csv(KB07)
    lme4 = timed_in_r(
        f'd <- read.csv("{KB07}")',
        f"suppressMessages(lmer({READING}, d, REML = FALSE))",
        "c(logLik(value))",
        "lme4",
    )
    ours, theirs = race(
        "Crossed fit with 20 variance parameters, kb07",
        lambda: cw.fit(READING, data, reml=False).loglik,
        "lme4",
        lme4,
        None,
        tenfold=partial(cw.fit, READING, tenfold(data, "subj"), reml=False),
        self_timed=True,
    )
    assert ours > theirs - 1e-6


@pytest.mark.parametrize("name", REFITS)
def test_refits_beside_lme4(race, name):
    (formula, by, kind), data = REFITS[name], r_table(name, "mlmRev")

    def refits(rows):
        fit = cw.fit(formula, rows)
        # A fresh copy of the model has kept nothing from the last round.
        return lambda: cw.deletion(afresh(fit), by=by, method="refit")

    lme4 = timed_in_r(
        f"fit <- lmer({formula}, {name})",
        f'influence(fit, "{by}")',
        "list(as.character(value$deleted), unname(dfbeta(value)))",
        "mlmRev",
    )
    ours, (labels, theirs) = race(
        f"Refit without each of {data[by].nunique()} clusters, {kind}, {name}",
        refits(data),
        "`lme4::influence`",
        lme4,
        100,
        tenfold=refits(tenfold(data, by)),
        peer_rounds=1,
        self_timed=True,
    )
    found = pd.DataFrame(ours.dfbeta, ours.labels).loc[labels]
    np.testing.assert_allclose(found, -np.array(theirs), atol=1e-2 * found.abs().max(axis=None))


def pupils(schools):
    """Twenty to a school, in three classes, each marked by one of 50 examiners."""
    rng, n = np.random.default_rng(0), 20 * schools
    school, room, marker = (rng.integers(count, size=n) for count in (schools, 3, 50))
    x, effects = rng.standard_normal(n), rng.standard_normal((4, 3 * schools)) / 2
    eta = x / 2 + effects[0, school] + effects[1, school] * x + effects[2, 3 * school + room]
    y, passed = eta + effects[3, marker] + rng.standard_normal(n), eta > rng.logistic(size=n)
    columns = {"y": y, "passed": 1 * passed, "x": x}
    return pd.DataFrame(columns | {"school": school, "room": room, "marker": marker})


@pytest.mark.parametrize(
    ("kind", "formula", "family"),
    [
        ("crossed", "y ~ x + (1 | school) + (1 | marker)", "gaussian"),
        ("`(x \\|\\| g)`", "y ~ x + (x || school)", "gaussian"),
        ("nested and logistic", "passed ~ x + (1 | school/room)", "binomial"),
    ],
)
def test_many_refits_beside_one_fit(race, kind, formula, family):
    def refits(rows):
        fit = cw.fit(formula, rows, family=family)
        return lambda: cw.deletion(afresh(fit), by="school", method="refit")

    data = pupils(3000)
    ours, fit = race(
        f"Refit without each of 3,000 clusters, {kind}",
        refits(data),
        "`cw.fit`, once",
        partial(cw.fit, formula, data, family=family),
        0.05,
        tenth=refits(pupils(300)),
        rounds=2,
        peer_rounds=2,
    )
    for unit in np.argsort(-ours["cd"])[[0, 20, 1000]]:
        plain = cw.fit(formula, data[data.school != ours.labels[unit]], family=family)
        np.testing.assert_allclose(ours.dfbetas[unit], (fit.coef - plain.coef) / plain.se, 0, 1e-6)


def test_a_refit_without_a_set_beside_a_cold_fit(race):
    def refit(data):
        model, rows = cw.fit(RATINGS, data)._model, np.flatnonzero(data.s.cat.codes % 30 == 0)
        return lambda: model.fit_without(rows, np.eye(2), Job()).coordinates.coef()

    data = ratings()
    ours, cold = race(
        "Refit without 100 students, as `overturn` does, InstEval",
        refit(data),
        "`cw.fit` of the other rows",
        partial(cw.fit, RATINGS, data[data.s.cat.codes % 30 > 0]),
        None,
        tenth=refit(data[: len(data) // 10]),
    )
    np.testing.assert_allclose((ours - cold.coef) / cold.se, 0, 0, 1e-6)


def afresh(fit):
    return replace(fit, _model=replace(fit._model))
