from functools import partial

import numpy as np
from problems import finding

import casewise as cw


def test_overturn(race):
    y, X = finding(1_000_000)
    found, coef = race(
        "`overturn` with its bound, 1e6 x 10, where about 1,500 rows are needed",
        partial(cw.overturn, cw.fit_linear(y, X), "x1"),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        0.2,
        tenfold=partial(cw.overturn, cw.fit_linear(*finding(10_000_000)), "x1"),
        peer_rounds=7,
    )
    kept = np.delete(np.arange(len(y)), found.removed)
    assert np.linalg.lstsq(X[kept], y[kept])[0][1] < 0 < coef[1]
    assert 1400 < found.size < 1600
    assert found.lower_bound >= 0.9 * found.size


def test_audit(race):
    y, X = finding(1_000_000)
    result, coef = race(
        "`audit` of one coefficient, 1e6 x 10",
        partial(cw.audit, cw.fit_linear(y, X), coefficients="x1"),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        0.033,
        tenth=partial(cw.audit, cw.fit_linear(*finding(100_000)), coefficients="x1"),
        rounds=3,
        peer_rounds=7,
    )
    assert not result.skipped
    np.testing.assert_allclose(result["estimate"], coef[1])


def test_audit_with_many_dummies(race):
    def days(n):
        rng, day = np.random.default_rng(0), np.arange(n) % 340
        x, effects = rng.standard_normal(n), rng.standard_normal(340)
        return x + effects[day] + rng.standard_normal(n), np.column_stack([x, np.eye(340)[day]])

    y, X = days(8000)
    result, coef = race(
        "`audit` of one coefficient beside 340 dummies, 8,000 rows",
        partial(cw.audit, cw.fit_linear(y, X), coefficients="x0"),
        "One `numpy.linalg.lstsq`",
        lambda: np.linalg.lstsq(X, y)[0],
        None,
        tenth=partial(cw.audit, cw.fit_linear(*days(800)), coefficients="x0"),
        rounds=2,
    )
    kept = np.delete(np.arange(len(y)), result.overturns["x0", "sign"].removed)
    assert not result.skipped
    assert np.linalg.lstsq(X[kept], y[kept])[0][0] < 0 < coef[0]
