"""The quick paths of the screens, each against the plain computation that it replaces."""

import numpy as np
import pytest
from scipy import stats
from support import close, close_overall

import casewise as cw
from casewise._grouping import Members
from casewise._runtime import Job
from casewise.core.family import Family
from casewise.influence.nulls.peers import Peers
from casewise.influence.nulls.recentred import Axes, ScoreDraws
from casewise.influence.robust import tail
from casewise.influence.robust.start import _medians


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial", "gamma"])
def test_a_responses_tail_is_scipys(name):
    rng, trials = np.random.default_rng(0), 12 if name == "binomial" else 1
    mean = rng.random(300) if name == "binomial" else np.exp(rng.uniform(-3, 3, 300))
    law = {
        "poisson": stats.poisson(mean),
        "binomial": stats.binom(trials, mean),
        "negative_binomial": stats.nbinom(2.5, 2.5 / (2.5 + mean)),
        "gamma": stats.gamma(1, scale=mean),
    }[name]
    count = rng.integers(13, size=300) + 0.5 * (name == "gamma")
    gap = np.abs(count - trials * mean)
    slack = 0 if name == "gamma" else 1e-9
    expected = law.cdf(trials * mean - gap + slack) + law.sf(trials * mean + gap - slack)
    family, prior = Family(name, "log", 2.5), np.full(300, float(trials))
    np.testing.assert_allclose(family.two_sided_tail(count / trials, mean, prior), expected, 1e-10)
    assert np.isnan(family.two_sided_tail(count / trials, np.nan * mean, prior)).all()


@pytest.mark.parametrize("rows", [12, 200])
@pytest.mark.parametrize("size", [1, 4])
def test_the_other_rows_kurtosis_against_its_definition(size, rows):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(rows), rng.standard_normal((rows, 2))])
    X[0, 2] = 1e4  # a row whose own term is nearly all of its sum
    model = cw.fit_linear(rng.standard_normal(rows), X)._model
    units, kurtoses = (
        Members(np.arange(rows), np.arange(0, rows + 1, size)),
        rng.uniform(1, 9, rows),
    )
    design = model.other_rows(np.zeros(0, np.intp), np.eye(4, 3), Job())
    spans = design.reshape(-1, size, 3).mT
    expected = [
        np.delete(kurtoses * ((design @ span) ** 2).sum(axis=1) ** 2, units.owners == unit).sum()
        for unit, span in enumerate(spans)
    ]
    sums = Peers(model, len(units)).others_kurtosis(
        model, kurtoses.__getitem__, units, spans, Job()
    )
    np.testing.assert_allclose(sums, expected, 1e-8)


def test_the_axes_of_small_units_in_a_wide_model_give_back_their_terms():
    rng = np.random.default_rng(2)
    model = cw.fit_linear(rng.standard_normal(200), rng.standard_normal((200, 30)))._model
    units = Members(rng.permutation(200)[:12], np.array([0, 1, 6, 9, 12]))
    (axes, along), (scores, information) = (
        Axes.with_scores(model, units, Job()),
        model.unit_scores(units, Job()),
    )
    assert axes.vectors.shape == (4, 5, 30)
    close(axes.shares, np.linalg.eigvalsh(information)[:, -5:].round(14).clip(0), 1e-9)
    close_overall(axes.vectors.mT * axes.shares[:, None] @ axes.vectors, information, 1e-12)
    close_overall(np.einsum("uj,uji->ui", along, axes.vectors), scores, 1e-12)


@pytest.mark.parametrize(
    ("response", "options", "count"),
    [
        ("level", {"family": "multinomial"}, 3),
        ("level", {"family": "ordinal"}, 3),
        ("level", {"family": "poisson", "zero": "~ a"}, 2),
        ("Surv(time)", {"family": "weibull"}, 2),
    ],
)
def test_a_rows_few_axes_give_back_its_terms_and_hold_its_draws(response, options, count):
    rng = np.random.default_rng(2)
    data = dict(zip("abcd", rng.standard_normal((4, 200)), strict=True))
    data |= {"level": rng.choice([0, 0, 3, 4, 5], 200), "time": rng.exponential(size=200)}
    model = cw.fit(f"{response} ~ a + b + c + d", data, **options)._model
    rows, p = Members(rng.permutation(200)[:30], np.arange(31)), model.scale.rank
    axes, along = Axes.of_rows(model, rows, Job())
    scores, information = model.unit_scores(rows, Job())
    assert axes.vectors.shape == (30, count, p)
    close_overall(axes.vectors.mT * axes.shares[:, None] @ axes.vectors, information, 1e-10)
    close_overall(np.einsum("uj,uji->ui", along, axes.vectors), scores, 1e-10)
    lengths = []
    for vectors in (axes.vectors, np.tile(np.eye(p), (30, 1, 1))):
        out = np.empty((*vectors.shape[:2], 50))
        model.draw_scores(rows, ScoreDraws(np.ones(30), vectors, np.arange(30), 1, out), Job())
        lengths.append(np.linalg.norm(out, axis=1))
    close_overall(*lengths, 1e-10)


@pytest.mark.parametrize("step", [0.013, 0.7, 30])
def test_spreading_the_roots_by_running_sums(step):
    counts = tail.histogram(np.random.default_rng(3).standard_cauchy(5000) ** 4)
    roots, centres = (
        np.exp(tail.EDGES / 2)[1:-1, None],
        np.exp(tail.EDGES[:-1] / 2 + tail.WIDTH / 4),
    )
    below = np.clip((roots - centres) / step + 0.5, 0, 1)
    below -= np.clip((-roots - centres) / step + 0.5, 0, 1)
    assert (tail._spread(counts, step).cumsum()[:-1] == np.rint(below @ counts)).all()


def test_medians_pass_over_missing_values():
    rng = np.random.default_rng(4)
    values = np.where(rng.random((9, 40)) < 0.3, np.nan, rng.standard_normal((9, 40)))
    close(_medians(values), np.nanmedian(values, axis=0), 1e-15)
