"""The kernels and the tail of the robust screen, against their references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close

from casewise import reference
from casewise._kernels.nulls import null_draws, null_tail
from casewise._kernels.robust import concentration
from casewise.influence.robust import tail

RULES = {"least": 32, "concentrations": 2, "most_steps": 10, "consistency": 0.95}
CUTOFFS = np.linspace(3, 1.8, 60)


def settled(y, X, offsets, starts, threads=1):
    inside, changes = starts.astype(np.uint8), np.empty((len(starts), X.shape[1]))
    least, concentrations, most_steps, consistency = RULES.values()
    concentration.settle(
        np.column_stack([X, y]), offsets, inside, least, concentrations, most_steps, 0.0,
        consistency, CUTOFFS, changes, np.empty(len(starts)), threads,
    )  # fmt: skip
    return inside.view(bool), changes


@given(seed=st.integers(0, 10**6), p=st.sampled_from([1, 2, 5, 27]), most=st.integers(1, 4))
def test_concentration_against_least_squares(seed, p, most):
    rng = np.random.default_rng(seed)
    offsets = np.append(0, rng.integers(1 + (p > 5), most + 1 + (p > 5), 60).cumsum())
    X = np.linalg.qr(rng.standard_normal((offsets[-1], p)))[0]
    y = X.sum(axis=1) + rng.standard_t(2, len(X))
    units, starts = np.split(np.arange(len(y)), offsets[1:-1]), rng.random((3, 60)) < 0.7
    inside, changes = settled(y, X, offsets, starts)
    for k, start in enumerate(starts):
        expected = reference.robust.settle(y, X, units, start, cutoffs=CUTOFFS, **RULES)
        np.testing.assert_array_equal(inside[k], expected[0])
        np.testing.assert_allclose(changes[k], expected[1], 1e-5, 1e-5)
    np.testing.assert_array_equal(settled(y, X, offsets, starts, 2)[1], changes)


def test_a_level_that_a_start_lacks_is_fitted_given_the_rest():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(60), np.arange(60) < 5]))[0]
    y = rng.standard_normal(60) + 30 * (np.arange(60) >= 50)
    y -= X @ (X.T @ y)
    inside, _ = settled(y, X, np.arange(61), (np.arange(60) == 20)[None])
    assert inside[0, :5].sum() >= 4
    assert not inside[0, 50:].any()


@pytest.mark.parametrize("m", [1, 2, 3, 10, 60])
@pytest.mark.parametrize("df", [1, 2, 7, 100, 10**6])
def test_an_added_unit_of_equal_weights_has_the_f_law(m, df):
    law, offsets = stats.f(m, df), np.array([0, m])
    for chance in (0.99, 0.5, 0.01, 1e-6, 1e-12):
        x, found = law.isf(chance), np.empty(1)
        null_tail.upper_tails(np.ones(m), offsets, df, np.array([x * m / df]), found, 1, True)
        assert found[0] == pytest.approx(law.sf(x), rel=1e-7, abs=0)
    draws, first = np.empty((1, 20_000)), np.array([0])
    null_draws.draw(np.ones(m), offsets, first, first, df, df / m, 7, draws, 1, True)
    assert stats.kstest(draws[0], law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("df", [2, 6, 1000])
def test_the_tails_posterior_against_scipys_laws(df):
    counts = tail.histogram(np.random.default_rng(df).standard_t(df, 120) ** 2)
    start = int(tail.EDGES.searchsorted(0.0))
    stop = int(np.flatnonzero(counts)[-1])
    found, others = tail.Posterior.of(counts, start, stop), counts[:stop].sum()
    edges = np.exp(tail.EDGES[start : stop + 1])
    scales = edges[0] / np.exp(tail.WIDTH * (tail.FIRST_SHIFT + np.arange(tail.SHIFTS)))
    with np.errstate(divide="ignore"):
        dfs, prior = 1 / tail.INVERSE_DF, np.exp(tail.log_prior(120)) * np.ones(tail.SHIFTS)
    evidence, beyond = reference.robust.tail_posterior(
        counts[start:stop], edges, scales, dfs, prior, others, np.exp(tail.EDGES[stop + 9])
    )
    close(prior.sum(), 1.0, 1e-12)
    close(found.log_evidence, evidence, 1e-9)
    close(found.tails(others, slice(stop + 9, stop + 10))[0], beyond, 1e-7)
