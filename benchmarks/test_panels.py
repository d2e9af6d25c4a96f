from functools import partial

import numpy as np
import pandas as pd
import pytest
from problems import regression, wages

import casewise as cw

FORMULA = "y ~ x0 + x1 + x2 | worker + firm"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def feols():
    pyfixest = pytest.importorskip("pyfixest")
    pyfixest.feols(FORMULA, wages(10_000, 20, 1))  # which compiles it
    return partial(pyfixest.feols, FORMULA)


def deleted(data, formula=FORMULA):
    fit = cw.fit(formula, data)
    assert np.isfinite(cw.deletion(fit)["cd"]).all()
    return fit


@pytest.mark.parametrize(
    ("moves", "title"), [(0.1, "who move in one year of ten"), (1, "who always move")]
)
def test_every_deletion_beside_pyfixests_fit(race, feols, moves, title):
    data = wages(1_000_000, 2000, moves)
    ours, theirs = race(
        f"Fit and each row's deletion: 1e6 rows, 2,000 firms, 1e5 workers {title}",
        partial(deleted, data),
        "pyfixest, the fit",
        partial(feols, data),
        0.667,
        tenfold=partial(deleted, wages(10_000_000, 2000, moves)),
        rounds=5,
    )
    np.testing.assert_allclose([ours.coef, ours.se], [theirs.coef(), theirs.se()], 1e-4)


def test_the_jackknife_beside_pyfixest(race, feols):
    def regions(rows):
        return wages(rows, 200, 0.1).assign(region=lambda own: own.worker % 50)

    data, vcov = regions(100_000), {"CRV3": "region"}
    bare = pytest.importorskip("pyfixest").ssc(k_adj=False, G_adj=False)
    ours, theirs = race(
        "Fit with CRV3 errors: 1e5 rows, 200 firms, 1e4 workers in 50 clusters",
        partial(cw.fit, FORMULA, data, vcov=vcov),
        "pyfixest",
        partial(feols, data, vcov=vcov, ssc=bare),
        20,
        tenfold=partial(cw.fit, FORMULA, regions(1_000_000), vcov=vcov),
        peer_rounds=2,
    )
    np.testing.assert_allclose(ours.se, theirs.se() * np.sqrt(49 / 50), 1e-3)


def test_effects_by_year_beside_pyfixest(race, feols):
    def yearly(years):
        """Each year has 10,000 rows of 2,500 workers in 1,000 firms."""
        rng, rows = np.random.default_rng(0), np.arange(10_000 * years)
        firm, (x, error) = rng.integers(1000, size=len(rows)), rng.standard_normal((2, len(rows)))
        columns = {"year": rows // 10_000, "worker": rows % 2500, "firm": firm, "x": x}
        return pd.DataFrame(columns | {"y": x + np.sin(firm) + error})

    data, formula = yearly(10), "y ~ x | firm^year + worker^year"
    ours, theirs = race(
        "Fit and each row's deletion: 1e5 rows, with firm and worker effects in each of 10 years",
        partial(deleted, data, formula),
        "pyfixest, the fit",
        partial(pytest.importorskip("pyfixest").feols, formula, data, vcov="iid"),
        None,
        tenth=partial(deleted, yearly(1), formula),
        rounds=3,
    )
    np.testing.assert_allclose(ours.coef, theirs.coef(), 1e-6)
    np.testing.assert_allclose(ours.se, theirs.se(), 1e-3)  # it counts one reference, not ten


def test_deletion_with_instruments_in_a_wide_design(race):
    def problem(n):
        (y, X), (z, error) = regression(n, 199), np.random.default_rng(1).standard_normal((2, n))
        return y + z + 2 * error, X, z + error, z

    arrays = problem(5000)
    fit, tenfold = cw.fit_iv(*arrays), cw.fit_iv(*problem(50_000))
    ours, refit = race(
        "Each row's `dfbeta` with instruments, 5,000 x 200",
        lambda: cw.deletion(fit).dfbeta,
        "`cw.fit_iv`, once",
        lambda: cw.fit_iv(*(values[1:] for values in arrays)),
        1,
        tenfold=lambda: cw.deletion(tenfold).dfbeta,
        rounds=5,
    )
    np.testing.assert_allclose(ours[0], fit.coef - refit.coef, 1e-6, 1e-11)
