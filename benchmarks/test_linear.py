from functools import partial

import numpy as np
import pytest
from problems import regression

import casewise as cw

sm = pytest.importorskip("statsmodels.api")


@pytest.mark.parametrize("copy", [True, False])
def test_fit_and_cooks_distance(race, copy):
    def distances(y, X):
        return cw.deletion(cw.fit_linear(y, X, copy=copy))["cooks_d"]

    y, X = regression(1_000_000, 20)
    ours, theirs = race(
        f"`fit_linear{'' if copy else '(copy=False)'}` and `cooks_d`, 1e6 x 20",
        partial(distances, y, X),
        "statsmodels",
        lambda: sm.OLS(y, X).fit().get_influence().cooks_distance[0],
        30,
        tenth=partial(distances, y[:100_000], X[:100_000]),
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-18)


def test_all_row_diagnostics(race):
    y, X = regression(2000, 20)
    fit, peer_fit = cw.fit_linear(y, X), sm.OLS(y, X).fit()

    def everything(fit=fit):
        result = cw.deletion(fit)
        return dict(result), result.dfbetas

    (columns, dfbetas), frame = race(
        "All row diagnostics of a fit, 2,000 x 20",
        everything,
        "statsmodels `summary_frame`",
        lambda: peer_fit.get_influence().summary_frame(),
        2000,
        tenfold=partial(everything, cw.fit_linear(*regression(20_000, 20))),
        rounds=50,
        peer_rounds=2,
    )
    np.testing.assert_allclose(dfbetas, frame.iloc[:, :20], atol=1e-10)
    for name in ("cooks_d", "standard_resid", "student_resid", "dffits"):
        np.testing.assert_allclose(columns[name], frame[name], atol=1e-10)


def test_get_influence(race):
    results, larger = (sm.OLS(*regression(n, 20)).fit() for n in (2000, 20_000))
    ours, theirs = race(
        "`compat.get_influence(...).summary_frame()`, 2,000 x 20",
        lambda: cw.compat.get_influence(results).summary_frame(),
        "statsmodels",
        lambda: results.get_influence().summary_frame(),
        None,
        tenfold=lambda: cw.compat.get_influence(larger).summary_frame(),
        rounds=50,
        peer_rounds=1,
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
