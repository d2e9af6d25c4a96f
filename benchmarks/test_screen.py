import numpy as np

import casewise as cw

CLUSTERS, P, REPLICATES = 10_000, 5, 1000


def numpy_bootstrap(weights, df, cd, mean, sd):
    """Only the draws and their summaries: the weights and the distances are given."""
    rng = np.random.default_rng(0)
    draws = np.empty((CLUSTERS, REPLICATES))
    for first in range(0, CLUSTERS, 50):  # blocks that stay in cache
        squares = rng.standard_normal((50, P, REPLICATES))
        squares *= squares
        top = (df * weights[first : first + 50, None, :] @ squares)[:, 0]
        draws[first : first + 50] = top / (squares.sum(axis=1) + rng.chisquare(df - P, top.shape))
    median = np.median(draws, axis=1)
    mstd = 1.4826 * np.median(np.abs(draws - median[:, None]), axis=1)

    def pooled(centre, spread):
        everyone = ((draws - centre[:, None]) / spread[:, None]).ravel()
        everyone.sort()
        return everyone.searchsorted((cd - centre) / spread, side="right") / everyone.size

    return {
        "null_median": median,
        "null_mstd": mstd,
        "quantile_own": (draws <= cd[:, None]).mean(axis=1),
        "quantile_pooled": pooled(mean, sd),
        "quantile_pooled_robust": pooled(median, mstd),
    }


def test_screen(race):
    rng = np.random.default_rng(1)
    sizes = rng.integers(5, 16, CLUSTERS)
    groups, starts = np.repeat(np.arange(CLUSTERS), sizes), np.cumsum(sizes) - sizes
    X = rng.standard_normal((len(groups), P))
    X[:, 0] = 1
    y = X.sum(axis=1) + rng.standard_normal(CLUSTERS)[groups] + rng.standard_normal(len(groups))
    fit, first = cw.fit_mixed(y, X, groups), groups < CLUSTERS // 10
    smaller = cw.fit_mixed(y[first], X[first], groups[first])

    white, ratio = X @ np.linalg.cholesky(fit.cov), fit.random_cov[0, 0] / fit.residual_variance
    sums = np.add.reduceat(white, starts) * np.sqrt(ratio / (1 + ratio * sizes))[:, None]
    information = np.add.reduceat(white[:, :, None] * white[:, None, :], starts)
    shares = np.linalg.eigvalsh(information - sums[:, :, None] * sums[:, None, :])
    shares /= fit.residual_variance
    given = cw.screen(fit, replicates=0)
    arguments = shares / (1 - shares), len(y) - P, given["cd"], given["null_mean"], given["null_sd"]

    ours, theirs = race(
        "`screen`, 10,000 clusters of 5 to 15 rows, p = 5, 1,000 replicates",
        lambda: dict(cw.screen(fit, rng=0)),
        "NumPy, the bootstrap alone",
        lambda: numpy_bootstrap(*arguments),
        25,
        tenth=lambda: dict(cw.screen(smaller, rng=0)),
    )
    # The two sides' random streams differ, so they agree to Monte Carlo error.
    for name in ("null_median", "null_mstd"):
        errors = np.log(ours[name] / theirs[name])
        assert abs(errors.mean()) < 0.003
        assert errors.std() < 0.07
    for name, error in (("own", 0.02), ("pooled", 0.0005), ("pooled_robust", 0.02)):
        assert np.std(ours[f"quantile_{name}"] - theirs[f"quantile_{name}"]) < error
