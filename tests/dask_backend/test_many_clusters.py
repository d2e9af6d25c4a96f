"""A mixed fit whose clusters the client does not hold gives the in-memory answer."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed, partitioned, same_tables

import casewise as cw
from casewise.dask_backend.mixed import deviance
from casewise.dask_backend.mixed import fit as fitting
from casewise.dask_backend.mixed.deviance import Deviance, WeightedFactors

CUTS = (1, 1, 700, 1503, 2999)


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_NUMBERS", 0)
    monkeypatch.setattr(fitting, "LEAST_CLUSTERS", 250)
    monkeypatch.setattr(deviance, "LEAST_MERGED", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


def visits(intercept=1.0, slope=0.5):
    """800 subjects, seen at the same five times."""
    rng, g, t = np.random.default_rng(1), np.arange(4000) // 5, np.arange(4000) % 5.0
    x, u, effects = *rng.standard_normal((2, 4000)), rng.standard_normal((2, 800))[:, g]
    y = x + intercept * effects[0] + slope * effects[1] * (t - 2) + rng.standard_normal(4000)
    x[(g == 0) | (g == 300) | (rng.random(4000) < 0.01)] = np.nan
    columns = {"y": y, "x": x, "u": u, "t": t, "w": rng.uniform(0.5, 2, 4000), "g": g}
    return pd.DataFrame(columns).assign(rare=g == 401, era=np.arange(4000) >= 1503)


CASES = {
    "intercept": ("y ~ x + rare + era + (1 | g)", {}, visits()),
    "weights": ("y ~ x + rare + era + (1 | g)", {"weights": "w", "reml": False}, visits()),
    "balanced slope": ("y ~ t + (t | g)", {}, visits()),
    "three effects": ("y ~ x + (t + u | g)", {}, visits()),
    "shuffled": ("y ~ x + (t | g)", {}, visits().sample(frac=1, random_state=0)),
    "no variance": ("I(y + (-1)^t * sin(g)) ~ x + (1 | g)", {"weights": "w"}, visits(0, 0)),
    "small variance": ("y ~ x + (1 | g)", {"weights": "w"}, visits(0.2, 0)),
    "singular": ("y ~ x + (u | g)", {}, visits(1, 0)),
    "vast variance": ("y ~ x + (t | g)", {"weights": "w"}, visits(1e5, 1)),
    "far from zero": ("y ~ I(t + 1e6) + (I(t + 1e6) | g)", {}, visits()),
    "aliased": ("y ~ x + I(2 * x) + (1 | g)", {}, visits()),
}


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_in_memory_answer(case, held, monkeypatch):
    monkeypatch.setattr(fitting, "MOST_NUMBERS", held * 10**6)
    formula, options, table = CASES[case]
    with doubts_allowed():
        fit, expected = (cw.fit(formula, t, **options) for t in (partitioned(table, CUTS), table))
    fit = pickle.loads(pickle.dumps(fit))
    assert isinstance(fit, type(expected))
    assert ("groups" in vars(fit)) == held
    assert (str(fit), fit.singular) == (str(expected), expected.singular)
    for name in ("coef", "cov", "loglik", "random_cov"):
        close(getattr(fit, name), getattr(expected, name), 1e-8)
    close(fit.satterthwaite_df, expected.satterthwaite_df, 1e-5)
    assert fit.groups.tolist() == expected.groups.tolist()
    close(fit.random_terms[0].effects, expected.random_terms[0].effects, 1e-7)
    same_tables(*(cw.deletion(fit).compute(), cw.deletion(expected)), 1e-7)


def test_a_perfect_fit():
    with pytest.warns(cw.FitWarning, match="perfect"):
        fit = cw.fit("I(2 * x) ~ x + (1 | g)", partitioned(visits(), CUTS))
    assert (len(fit.groups), fit.random_terms[0].effects.any()) == (798, False)


@pytest.mark.parametrize(("case", "most"), [("intercept", 0), ("weights", 6), ("shuffled", 7)])
def test_the_workers_sum_few_rounds(case, most, monkeypatch):
    rounds, summed = [], fitting._summed
    monkeypatch.setattr(fitting, "_summed", lambda *given: rounds.append(1) or summed(*given))
    formula, options, table = CASES[case]
    cw.fit(formula, partitioned(table, CUTS[2:]), **options)
    assert (most > 0) <= len(rounds) <= most


@pytest.mark.parametrize("reml", [False, True])
def test_the_derivatives_of_merged_clusters(reml):
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((90, 2, 5))
    factors[:, :, :2] = np.triu(rng.standard_normal((3, 2, 2)))[np.arange(90) % 3]
    merged = WeightedFactors.merged(factors)
    assert len(merged.counts) == 18
    short, whole = (
        Deviance(lambda work, own=own: work(own), 1.0, 50 * np.eye(3), 400, reml, fitting.Job())
        for own in (merged, WeightedFactors.of(factors))
    )
    root = rng.standard_normal((2, 2))
    point = short.at(root, short.at(root, np.eye(3)).lower)

    def moved(step):
        change = np.array([[step[0], 0], step[1:]])
        return whole.at(point.axes @ (np.diag(point.lengths) + change), point.lower).deviance

    gradient, hessian = short.derivatives(point)
    steps = 1e-4 * np.eye(3)
    close(gradient, [(moved(a) - moved(-a)) / 2e-4 for a in steps], 1e-6)
    bends = [
        [moved(a + b) - moved(a - b) - moved(b - a) + moved(-a - b) for b in steps] for a in steps
    ]
    close(hessian, np.array(bends) / 4e-8, 1e-5)
