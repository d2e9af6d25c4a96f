from functools import partial

import numpy as np
import pandas as pd
import pytest
from peers import r_table, timed_in_r
from problems import clustered, regression, tenfold
from timing import idle

import casewise as cw

FORMULAS = {
    "Exam": "normexam ~ standLRT + sex + (standLRT | school)",
    "Chem97": "score ~ gcsecnt + gender + (1 | school)",
}
REFITS = "Refit without each of Exam's 65 schools"


def table(name):
    return pd.DataFrame(cw.datasets.exam()) if name == "Exam" else r_table(name, "mlmRev")


def refits(larger=False):
    fit = cw.fit(FORMULAS["Exam"], tenfold(table("Exam"), "school") if larger else table("Exam"))
    return lambda: cw.deletion(fit, method="refit")["cooks_d"]


@pytest.mark.parametrize(("power", "paused"), [(5, False), (6, False), (6, True)])
def test_fit_and_printed_screen_beside_least_squares(race, power, paused):
    def printed(y, X, groups):
        fit = cw.fit_mixed(y, X, groups)
        return fit.coef, fit.se, str(cw.screen(fit))

    (y, X, groups), tenth = clustered(10**power, 10), clustered(10**power // 10, 10)
    y[50:60] += 9 * X[50:60, 1]
    (coef, se, text), theirs = race(
        f"Mixed fit and `print(cw.screen(fit))`, 1e{power + 1} x 10 in 1e{power} clusters"
        + ", after a pause" * paused,
        partial(printed, y, X, groups),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        0.667,
        tenth=partial(printed, *tenth),
        **({"before": idle, "rounds": 3} if paused else {"rounds": 5, "peer_rounds": 5}),
    )
    assert f"1 of {10**power:,} clusters moves the fit" in text
    assert "5%): cluster 5." in " ".join(text.split())
    assert (np.abs(coef - theirs) < 5 * se).all()


def test_printed_screen_of_rows_beside_least_squares(race):
    def printed(y, X):
        fit = cw.fit_linear(y, X)
        return fit.coef, str(cw.screen(fit))

    y, X = regression(1_000_000, 10)
    y[5] += 12
    (coef, text), theirs = race(
        "`fit_linear` and `print(cw.screen(fit))`, 1e6 x 10, by row",
        partial(printed, y, X),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        None,
        tenth=partial(printed, y[:100_000], X[:100_000]),
        rounds=5,
    )
    assert "5%): row 5." in " ".join(text.split())
    np.testing.assert_allclose(coef, theirs, 1e-9)


def test_many_refits_beside_one_fit(race):
    def fit(y, X, groups):
        return cw.fit_mixed(y, X, groups, Z=X[:, :2])

    data = clustered(10_000, 10, q=2)
    full, larger = fit(*data), fit(*clustered(100_000, 10, q=2))
    result, _ = race(
        "Refit without each of 10,000 clusters with a random slope, p = 10",
        lambda: cw.deletion(full, method="refit"),
        "`cw.fit_mixed`, once",
        partial(fit, *data),
        0.05,
        tenfold=lambda: cw.deletion(larger, method="refit"),
        peer_rounds=15,
    )
    refit = fit(*(own[10:] for own in data))
    np.testing.assert_allclose(result.dfbeta[0], full.coef - refit.coef, 1e-5, 1e-10)


def test_refits_beside_lme4(race):
    lme4 = timed_in_r(
        f"fit <- lmer({FORMULAS['Exam']}, Exam)",
        'influence(fit, "school")',
        "cooks.distance(value)",
        "mlmRev",
    )
    ours, theirs = race(
        REFITS,
        refits(),
        "`lme4::influence`",
        lme4,
        1000,
        tenfold=refits(True),
        rounds=50,
        self_timed=True,
    )
    np.testing.assert_allclose(ours * (65 - 3) / 65, theirs, atol=1e-3 * ours.max())


@pytest.mark.filterwarnings("ignore")
def test_refits_beside_interlace(race):
    interlace = pytest.importorskip("interlace")
    fit = interlace.fit(
        "normexam ~ standLRT + sex", table("Exam"), random=["(1 + standLRT | school)"]
    )
    ours, theirs = race(
        REFITS,
        refits(),
        "interlace-lme `hlm_influence`",
        lambda: interlace.hlm_influence(fit, level="school"),
        100,
        tenfold=refits(True),
        rounds=50,
    )
    np.testing.assert_allclose(ours, theirs["cooksd"], atol=1e-2 * ours.max())


@pytest.mark.parametrize("name", FORMULAS)
def test_fit_beside_lme4(race, name):
    data, formula = table(name), FORMULAS[name]
    lme4 = timed_in_r("", f"lmer({formula}, {name})", "c(logLik(value))", "mlmRev", warm_up=True)
    ours, theirs = race(
        f"Mixed fit from a formula, {name}",
        lambda: cw.fit(formula, data).loglik,
        "lme4",
        lme4,
        1,
        tenfold=partial(cw.fit, formula, tenfold(data, "school")),
        rounds=25,
        self_timed=True,
    )
    assert theirs - 1e-8 < ours < theirs + 1e-4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMULAS)
def test_fit_beside_mixedlm(race, name):
    mixedlm = pytest.importorskip("mixedlm")
    data, formula = table(name), FORMULAS[name]
    ours, theirs = race(
        f"Mixed fit from a formula, {name}",
        lambda: cw.fit(formula, data),
        "mixedlm",
        lambda: mixedlm.lmer(formula, data),
        1,
        tenfold=partial(cw.fit, formula, tenfold(data, "school")),
        rounds=25,
        peer_rounds=25,
    )
    assert ours.loglik == pytest.approx(float(theirs.logLik()), abs=1e-3)
