from functools import partial

import numpy as np
import pytest
from problems import wages

import casewise as cw

FORMULA = "y ~ x0 + x1 + x2 | worker + firm"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def feols():
    pyfixest = pytest.importorskip("pyfixest")
    pyfixest.feols(FORMULA, wages(10_000, 20, 1))  # which compiles it
    return partial(pyfixest.feols, FORMULA)


def deleted(data):
    fit = cw.fit(FORMULA, data)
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
