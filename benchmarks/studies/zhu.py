"""The three experiments of Zhu, Ibrahim and Cho's section 3.1."""

import warnings

import numpy as np
from publish import publish, table

import casewise as cw

DATASETS, CLUSTERS, REPLICATES = 100, 30, 100
SIZES = (1, 4, 8, 9)
# From the paper's Table 1, as (mean, SD over 100 data sets), for each cluster that it shows.
PAPER = {
    "cd": {1: [(0.036, 0.048), (0.041, 0.081)], 4: [(0.133, 0.237)],
           8: [(0.159, 0.220), (0.156, 0.213)], 9: [(0.162, 0.163), (0.164, 0.166)]},
    "null_mean": {1: [(0.050, 0.059)], 4: [(0.083, 0.057)],
                  8: [(0.137, 0.056), (0.141, 0.056)], 9: [(0.165, 0.066), (0.174, 0.086)]},
    "null_sd": {1: [(0.075, 0.103)], 4: [(0.107, 0.084)],
                8: [(0.142, 0.066), (0.145, 0.069)], 9: [(0.174, 0.076), (0.177, 0.099)]},
}  # fmt: skip
PLANTED = {
    "cd": [(0.343, 0.309), (0.508, 0.505)],
    "null_mean": [(0.056, 0.045), (0.197, 0.065)],
    "null_sd": [(0.082, 0.065), (0.205, 0.068)],
}


def fit(rng, last=()):
    """`last` gives the final clusters' sizes and random effects."""
    sizes, effects = rng.integers(1, 11, CLUSTERS), rng.standard_normal(CLUSTERS)
    for k, (size, effect) in enumerate(last, CLUSTERS - len(last)):
        sizes[k], effects[k] = size, effect
    return simulate(rng, sizes, rng.standard_normal(CLUSTERS), effects)


def simulate(rng, sizes, baselines, effects):
    groups = np.repeat(np.arange(CLUSTERS), sizes)
    times = np.log(np.concatenate([np.arange(1, size + 1) for size in sizes]))
    X = np.column_stack([np.ones(len(groups)), baselines[groups], times])
    y = X.sum(axis=1) + effects[groups] + rng.standard_normal(len(groups))
    return cw.fit_mixed(y, X, groups, reml=False)


def scenario(rng, last):
    """Each column as data sets x clusters, by refits and in one step."""
    fits = [fit(rng, last) for _ in range(DATASETS)]
    return [
        {name: np.array([own[name] for own in results]) for name in ("size", *PAPER)}
        for method in ("refit", "one-step")
        if (results := [cw.screen(f, method=method, replicates=REPLICATES, rng=rng) for f in fits])
    ]


def line(title, name, refit, step, chosen, paper):
    ours, gaps = refit[name][chosen], (refit[name] - step[name])[chosen]
    means, sds = np.transpose(paper)
    error = np.sqrt((sds**2).sum() / DATASETS) / len(sds)
    z = (ours.mean() - means.mean()) / np.hypot(error, ours.std() / np.sqrt(len(ours)))
    return [
        f"`{name}`", title, f"{means.mean():.3f} ± {error:.3f}", f"{ours.mean():.3f}",
        f"{z:+.1f}", f"{gaps.mean():+.4f} ({gaps.std():.4f})",
    ]  # fmt: skip


def table_1(rng):
    plain, planted = scenario(rng, ()), scenario(rng, [(1, 4), (10, 3)])
    rows = []
    for name, by_size in PAPER.items():
        rows += [line(k, name, *plain, plain[0]["size"] == k, by_size[k]) for k in SIZES]
        for k, title in enumerate(("1, with b = 4", "10, with b = 3")):
            rows.append(line(title, name, *planted, np.s_[:, k - 2], [PLANTED[name][k]]))
    header = ["Mean of", "Cluster's rows", "Paper ± its error", "casewise", "z"]
    return table([*header, "Refit less one step (SD)"], rows)


def spread_over_sizes(rng):
    """Of a last cluster of 10 rows' mean null_mean, when each study keeps one draw of the sizes."""
    baselines, means = rng.standard_normal((20, CLUSTERS)), []
    for _ in range(40):
        sizes = np.append(rng.integers(1, 11, CLUSTERS - 2), [1, 10])
        fits = (simulate(rng, sizes, u, rng.standard_normal(CLUSTERS)) for u in baselines)
        means.append(np.mean([cw.screen(own, replicates=0)["null_mean"][-1] for own in fits]))
    return (
        "The paper keeps one draw of the cluster sizes for all its data sets, and this study draws"
        " them afresh. That one draw is an error which z leaves out: for the cluster of 10 rows it"
        f" moves `null_mean` with a standard deviation of {np.std(means, ddof=1):.3f}."
    )


def figures(rng):
    columns = ("cd", "scaled", "scaled_robust", "quantile_own", "quantile_pooled", "quantile_raw")
    rows = []
    for size in (1, 10):
        for effect in (0.4, 2, 4, 6, 8):
            fits = (fit(rng, [(size, effect)]) for _ in range(DATASETS))
            results = [cw.screen(own, replicates=REPLICATES, rng=rng) for own in fits]
            means = (np.mean([result[name][-1] for result in results]) for name in columns)
            rows.append([size, effect, *(f"{mean:.2f}" for mean in means)])
    return table(["Rows", "b", *(f"`{name}`" for name in columns)], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    publish("validation.md", "table_1", table_1(np.random.default_rng(0)))
    publish("validation.md", "sizes", spread_over_sizes(np.random.default_rng(2)))
    publish("validation.md", "figures", figures(np.random.default_rng(1)))
