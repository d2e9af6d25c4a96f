"""Linear models with correlated errors, against the dense matrix."""

import numpy as np
import pytest
from support import close, close_overall, read, same_tables, some_subsets, study

import casewise as cw
from casewise import reference

KINDS = ["known", "exchangeable", "ar1", "negative", "continuous", "series", "unstructured"]


def problem(kind, seed=0):
    """Shuffled rows with gaps, the options to fit them, and a fit's dense covariance."""
    rng, data = np.random.default_rng(seed), study(seed, clusters=30, sizes=(1, 4))
    n, times = len(data.y), np.zeros(len(data.y))
    for rows in data.clusters():
        times[rows] = rng.choice(4 if kind == "unstructured" else 7, len(rows), replace=False)
    if kind == "series":
        times = rng.choice(2 * n, n, replace=False) * 1.0
    if kind == "continuous":
        times = 30.5 * times + rng.random(n)
    gaps, same = (
        np.abs(times[:, None] - times),
        (data.groups[:, None] == data.groups) | (kind == "series"),
    )
    true = same * (-0.7 if kind == "negative" else 0.98 if kind == "continuous" else 0.6) ** gaps
    data = data.but(y=data.X.sum(axis=1) + np.linalg.cholesky(true) @ rng.standard_normal(n))
    name = kind if kind in ("exchangeable", "unstructured") else "ar1"
    options = {
        "correlation": name,
        "times": times,
        "groups": None if kind == "series" else data.groups,
    }
    if kind == "known":
        options = {"correlation": true + 0.2}

    def dense(fit):
        if kind == "unstructured":
            sds, at = np.sqrt(fit.residual_variance), times.astype(int)
            return same * (fit.correlation * np.outer(sds, sds))[np.ix_(at, at)]
        if kind == "known":
            return fit.residual_variance * (true + 0.2)
        return (
            fit.residual_variance
            * same
            * fit.correlation ** (gaps > 0 if kind == "exchangeable" else gaps)
        )

    return data, options, dense


def fitted(data, options, rows=slice(None), **more):
    chosen = {name: v[rows] if isinstance(v, np.ndarray) else v for name, v in options.items()}
    if not isinstance(options["correlation"], str):
        chosen["correlation"] = chosen["correlation"][:, rows]
    return cw.fit_gls(data.y[rows], data.X[rows], **chosen, **more)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_any_subset(kind, reml):
    data, options, dense = problem(kind)
    fit, subsets = fitted(data, options, reml=reml), some_subsets(data)
    V = dense(fit)
    close(fit.loglik, reference.gaussian.loglik(data.y, data.X, V, fit.coef, reml), 1e-10)
    result = cw.deletion(fit, subsets=subsets)
    for name, values in reference.deletion(data.y, data.X, V, subsets, reml=reml).items():
        close(read(result, name), values, 1e-8)
    screened = cw.screen(fit, subsets=subsets[3:5], replicates=0)
    tail = reference.null_tail(data.X, V, subsets[4], screened["cd"][1], reml=reml)
    close(screened["p_value"][1], tail, 1e-7)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_refits(kind):
    data, options, dense = problem(kind, 1)
    fit, subsets, n = fitted(data, options), some_subsets(data)[2:6], len(data.y)
    fresh = [fitted(data, options, np.delete(np.arange(n), subset)) for subset in subsets]
    result = cw.deletion(fit, subsets=subsets, method="refit")
    close_overall(result.dfbetas, [(fit.coef - own.coef) / own.se for own in fresh], 1e-5)
    ratios = [np.atleast_1d(own.residual_variance / fit.residual_variance) for own in fresh]
    close(result.variance_ratios, ratios, 1e-5)
    logliks = [
        reference.gaussian.loglik(data.y, data.X, dense(own), own.coef, True) for own in fresh
    ]
    close(result["likelihood_displacement"], 2 * (fit.loglik - np.array(logliks)), 1e-4)
    # To first order in the change, the distance is that between the two covariance matrices.
    changes = [np.linalg.solve(dense(fit), dense(own) - dense(fit)) for own in fresh]
    close(result["cd_variance"], [np.trace(change @ change) / 2 for change in changes], 0.25)


def test_default_times_count_the_rows_left_out():
    data, options, _ = problem("series")
    y = data.y[np.argsort(options["times"])]
    y[[3, 4, 20]], kept = np.nan, np.delete(np.arange(len(y)), [3, 4, 20])
    days = np.datetime64("2020-01-01") + kept.astype("m8[D]")
    gapped = cw.fit_gls(y[kept], np.ones(len(kept)), correlation="ar1", times=days)
    whole = cw.fit_gls(y, np.ones(len(y)), correlation="ar1")
    same_tables(cw.deletion(whole), cw.deletion(gapped), lines=kept)


def test_one_long_series():
    noise = np.random.default_rng(2).standard_normal(200_001)
    y = noise[1:] + 0.5 * noise[:-1]
    y[777] += 12
    result = cw.screen(cw.fit_gls(y, np.ones(len(y)), correlation="ar1"), replicates=0)
    assert result.top(1).labels[0] == 777


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": np.ones((6, 6))}, "not positive definite"),
        ({"correlation": np.triu(np.ones((6, 6)))}, "not symmetric"),
        ({"correlation": np.eye(5)}, "correlation has 5 rows"),
        ({"correlation": "ar2"}, "'ar1'"),
        ({"correlation": "exchangeable"}, "needs groups"),
        (
            {"correlation": "ar1", "groups": list("aaabbb"), "times": [1, 2, 3, 1, 2, 1]},
            "row 3 and row 5 of group b",
        ),
        ({"correlation": "ar1", "groups": range(6)}, "No group has two rows"),
        ({"correlation": "ar1", "times": list("abcdef")}, "numbers or dates"),
    ],
)
def test_bad_structures(options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit_gls([1, 3, 2, 5, 4, 4], np.ones(6), **options)


def test_limits():
    with pytest.raises(cw.InputError, match="may have 10,000 rows"):
        cw.fit_gls(np.arange(10_001), np.ones(10_001), correlation=np.eye(2))
    y = np.random.default_rng(0).standard_normal(12)
    with pytest.warns(cw.FitWarning, match="did not converge"):
        cw.fit_gls(y, np.ones(12), correlation="unstructured", groups=np.arange(12) // 6)


@pytest.mark.parametrize("step", [0.1, 2, 7])
def test_a_negative_correlation_in_any_unit_of_time(step):
    y = [1, -1.2, 0.8, -0.9, 1.1, -0.5, 0.9, -1.3, 0.2, -0.4]
    plain, fit = (
        cw.fit_gls(y, np.ones(10), correlation="ar1", times=k * np.arange(10)) for k in (1, step)
    )
    close([fit.loglik, fit.correlation, fit.lag], [plain.loglik, plain.correlation, step], 1e-7)
    assert fit.correlation < 0
