"""One seeded table, with a response for every kind of model."""

import numpy as np
import pandas as pd

COEFFICIENTS = ["one", "x", "idle"]  # no response depends on the last, so it can be overturned
WIDE = ["y0", "y1", "y2", "y3"]
RESPONSES = ["y", "count", "yes", "amount", "level", *WIDE]


def table(clusters=24, sizes=(2, 4)):
    """Clusters `g` in shuffled rows, each at one of five sites and seen at some of four times.

    Seven items are crossed with them, and each has two halves. Those shift no response by
    themselves: a model adds their bias. `z` and `other_z` are instruments for x.

    `id` tells a row wherever it is moved to, and whatever it is called.
    """
    rng = np.random.default_rng(0)
    counts = rng.integers(sizes[0], sizes[1] + 1, clusters)
    g, n = np.repeat(np.arange(clusters), counts), counts.sum()
    visits = [np.sort(rng.choice(4, count, replace=False)) for count in counts]
    period = np.concatenate([np.arange(count) for count in counts])
    x, idle, noise = rng.standard_normal((3, n))
    effects = rng.standard_normal((clusters, 2))[g]
    linear = 0.5 + 0.6 * x + effects[:, 0] + 0.7 * effects[:, 1] * x
    curves = rng.standard_normal((n, 4)) + rng.standard_normal((n, 1)) + np.outer(x, range(4))
    columns = {
        "g": [f"c{k}" for k in g],
        "site": [f"s{k % 5}" for k in g],
        "t": np.array([0, 1, 3, 4])[np.concatenate(visits)],
        "period": period,
        "treatment": np.where((g + period) % 2, "T", "R"),
        "one": 1.0,
        "x": x,
        "idle": idle,
        "w": rng.uniform(0.5, 2, n),
        "shift": rng.uniform(-0.3, 0.3, n),
        "y": linear + 0.7 * noise,
        "count": rng.poisson(np.exp(0.6 + 0.6 * linear)) * 1.0,
        "yes": (rng.logistic(1.5 * linear) > 0.7) * 1.0,
        "amount": rng.gamma(3, np.exp(0.3 * x) / 3),
        "level": np.exp(1.5 + 0.2 * x) + 0.5 * noise,
        **dict(zip(WIDE, curves.T, strict=True)),
    }
    order, item = rng.permutation(n), (g + 2 * period) % 7
    columns |= {
        "item": [f"i{k}" for k in item],
        "item_bias": np.linspace(-1.5, 1.5, 7)[item],
        "half": period // 2,
        "z": x + np.random.default_rng(1).standard_normal(n) / 2,
        "other_z": x + np.random.default_rng(2).standard_normal(n),
        "half_bias": rng.standard_normal((clusters, 2))[g, period // 2],
    }
    shuffled = pd.DataFrame(columns).iloc[order].assign(id=np.arange(n))
    return shuffled.set_axis(pd.Index([f"r{k}" for k in range(n)], name="visit"))


def true_x(rows):
    """A response that is made from x must not follow a code that a test has put there."""
    return rows.get("true_x", rows.x)


def or_code(response, rows):
    """A response that is made from other columns must hold a test's code as it was planted."""
    return rows.code.fillna(response) if "code" in rows else response


def rows_of(rows, labels):
    """The positions of the rows that these labels of rows, clusters or sites stand for."""
    return np.flatnonzero(rows.index.isin(labels) | rows.g.isin(labels) | rows.site.isin(labels))


def clusters_of(rows):
    return [rows_of(rows, [label]) for label in rows.g.unique()]


def some_sets(rows):
    """A row, part of a cluster, a whole one, two whole ones, and rows from all over."""
    clusters = clusters_of(rows)
    largest, scattered = max(clusters, key=len), np.flatnonzero(rows.id % 11 == 3)
    return [largest[:1], largest[1:], largest, np.union1d(*clusters[-2:]), scattered]
