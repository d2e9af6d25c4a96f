"""The exact null law, its replicates, and the columns of `screen`."""

import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import close, doubts_allowed, some_subsets, study

import casewise as cw
from casewise import reference
from casewise._kernels.nulls import null_draws, null_tail, replicates
from casewise._runtime import Job
from casewise.influence.nulls.bootstrap import Pool
from casewise.influence.nulls.peers import Peers


def tail(weights, df, x):
    out = np.empty(1)
    weights = np.sort(np.asarray(weights, float))[::-1].copy()
    null_tail.upper_tails(weights, np.array([0, len(weights)]), df, np.array([x]), out, 1)
    return out[0]


def draws(weights, df, count, stream=0):
    out, offsets = np.empty((1, count)), np.array([0, len(weights)])
    null_draws.draw(
        np.array(weights), offsets, np.array([0]), np.array([stream]), df, 1.0, 7, out, 1
    )
    return out[0]


@pytest.mark.parametrize("m", [1, 2, 3, 10, 60, 400])
@pytest.mark.parametrize("rest", [1, 2, 5, 100, 10**4, 10**7])
def test_equal_weights_give_the_beta_law(m, rest):
    law = stats.beta(m / 2, rest / 2)
    for chance in (1 - 1e-9, 0.99, 0.6, 0.4, 0.01, 1e-4, 1e-9, 1e-18, 1e-100):
        # SciPy 1.13 can give up on this root, but any point near it serves as well.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            x = law.isf(chance)
        if 1 - x > 1e-6:
            assert tail(np.ones(m), m + rest, x) == pytest.approx(law.sf(x), rel=1e-8, abs=0)


@pytest.mark.parametrize("m", [1, 2, 3, 7, 16, 17])
@pytest.mark.parametrize("df", [19_999, 20_000, 10**9])
@pytest.mark.parametrize("added", [False, True])
def test_the_body_of_a_large_sample_keeps_ten_digits(m, df, added):
    """These tails come from the contour that all units share, down to 0.001."""
    shape = m / 2, (df if added else df - m) / 2
    x = stats.chi2(m).isf(np.append(np.geomspace(1e-4, 0.5, 40), 1 - np.geomspace(1e-12, 0.5, 40)))
    x, tails = x / df, np.empty(80)
    null_tail.upper_tails(np.ones(80 * m), m * np.arange(81), df, x, tails, 1, added)
    with mpmath.workdps(40):
        shares = [mpmath.mpf(value) / (1 + added * mpmath.mpf(value)) for value in x]
        exact = [1 - mpmath.betainc(*shape, 0, share, regularized=True) for share in shares]
    np.testing.assert_allclose(tails, np.array(exact, float), 1e-10)


@given(seed=st.integers(0, 10**6))
def test_paired_weights_give_a_sum_of_powers(seed):
    """Each pair of squares is exponential, and the tail is then a finite sum."""
    rng = np.random.default_rng(seed)
    weights = np.exp(rng.uniform(-rng.choice([1, 5, 20]), 0, rng.integers(2, 12)))
    rest = int(rng.choice([0, 1, 3, 30, 1000, 10**6]))
    df = 2 * len(weights) + rest
    for x in 2 * weights.sum() / df * np.geomspace(1e-4, 100, 25):
        with mpmath.workdps(120):
            a = [mpmath.mpf(w) - x for w in weights]
            exact = sum(
                mpmath.fprod(own / (own - other) for other in a if other is not own)
                * (1 + x / own) ** (-mpmath.mpf(rest) / 2)
                for own in a
                if own > 0
            )
        assert tail(np.repeat(weights, 2), df, x) == pytest.approx(float(exact), rel=1e-8, abs=0)


@pytest.mark.parametrize(("mixed", "reml"), [(False, True), (True, True), (True, False)])
@pytest.mark.parametrize("contrasts", [None, np.eye(3)[:, 1:], np.eye(3)[:, 2:]])
def test_screen_against_whole_simulated_responses(mixed, reml, contrasts):
    data = study(0)
    fit = data.mixed(reml=reml) if mixed else data.linear()
    subsets, V, options = (
        some_subsets(data),
        data.relative_cov(fit),
        {"contrasts": contrasts, "reml": reml},
    )
    result = cw.screen(fit, subsets=subsets, contrasts=contrasts, replicates=100_000, rng=0)
    cd = result["cd"]
    exact = [
        reference.null_tail(data.X, V, s, x, **options) for s, x in zip(subsets, cd, strict=True)
    ]
    close(result["p_value"], exact, 1e-7)

    simulated = reference.null_draws(
        data.X, V, subsets, 40_000, np.random.default_rng(1), **options
    )
    close(result["null_mean"], simulated.mean(axis=1), 0.03)
    close(result["null_sd"], simulated.std(axis=1), 0.04)
    close(result["scaled"], (cd - result["null_mean"]) / result["null_sd"], 1e-14)
    expected = reference.screen(cd, simulated, result["null_mean"], result["null_sd"])
    for name in ("null_median", "null_mstd"):
        close(result[name], expected[name], 0.04)
    close(result["scaled_robust"], (cd - result["null_median"]) / result["null_mstd"], 1e-14)
    for name in ("quantile_own", "quantile_pooled", "quantile_pooled_robust"):
        np.testing.assert_allclose(result[name], expected[name], atol=0.015)
    np.testing.assert_array_equal(result["quantile_raw"], expected["quantile_raw"])


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("rest", [1, 2, 3, 4, 5, 40, 10**6])
def test_draws_follow_the_beta_law(m, rest):
    sample = draws([1.0] * m, m + rest, 100_000, stream=m * rest)
    assert stats.kstest(sample, stats.beta(m / 2, rest / 2).cdf).pvalue > 1e-3


def test_draws_with_no_other_degree_of_freedom_and_in_other_streams():
    first, second = (draws([3.0, 2.0, 1.0], 3, 100_000, stream) for stream in (0, 1))
    assert (first > 2.5).mean() == pytest.approx(tail([3, 2, 1], 3, 2.5), abs=0.005)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.01
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.01


@given(seed=st.integers(0, 10**6), count=st.integers(1, 300), levels=st.sampled_from([2, 5, 10**9]))
def test_summaries_equal_numpy_on_the_same_draws(seed, count, levels):
    rng = np.random.default_rng(seed)
    sample = rng.integers(0, levels, (40, count)).astype(float) ** 3
    observed, found = sample[:, 0].copy(), np.empty((3, 40))
    replicates.summarise(sample, observed, *found, 2)
    np.testing.assert_array_equal(found[0], np.median(sample, axis=1))
    np.testing.assert_array_equal(found[1], np.median(np.abs(sample - found[0, :, None]), axis=1))
    np.testing.assert_array_equal(found[2], (sample <= observed[:, None]).mean(axis=1))

    centre, spread = sample.mean(axis=1), np.append(0, rng.uniform(1, sample.max() + 2, 39))
    scaled = (sample[1:] - centre[1:, None]) / spread[1:, None]
    pool = Pool(40, Job())
    pool.add(np.arange(40), sample, observed, centre, spread)
    assert np.isnan(pool.shares(Peers(None, 0))[0])
    for share, own in zip(pool.shares(Peers(None, 0))[1:], scaled[:, 0], strict=True):
        resolution = 1.01 * (1 + abs(own)) ** 2 / 32768
        assert (scaled <= own).mean() <= share <= (scaled <= own + resolution).mean()


@pytest.mark.parametrize("outlier", [0, 5, 12, 1e3, 1e7])
def test_a_row_has_the_studentised_t_test(outlier):
    data = study(2, clusters=20 if outlier < 1e7 else 4)
    data.y[0] += outlier
    fit, rest = data.linear(), data.rows(slice(1, None)).linear()
    result, x = cw.screen(fit), data.X[0]
    t = (data.y[0] - x @ rest.coef) / np.sqrt(
        rest.residual_variance / data.weights[0] + x @ rest.cov @ x
    )
    expected = 2 * stats.t.sf(abs(t), rest.n_obs - 3)
    assert result["p_value"][0] == pytest.approx(expected, rel=1e-6, abs=0)
    student = cw.deletion(fit)["student_resid"]
    np.testing.assert_allclose(
        result["p_value"], 2 * stats.t.sf(abs(student), rest.n_obs - 3), 1e-9
    )


def test_small_and_large_clusters_are_flagged_alike():
    """The simulation design of Zhu, Ibrahim and Cho, with the variances estimated each time."""
    rng, sizes, p_values, raw = np.random.default_rng(3), [], [], []
    for _ in range(1000):
        counts = rng.integers(1, 11, 100)
        groups = np.repeat(np.arange(100), counts)
        visits = np.concatenate([np.arange(1, count + 1) for count in counts])
        X = np.column_stack(
            [np.ones(len(groups)), rng.standard_normal(100)[groups], np.log(visits)]
        )
        y = X.sum(axis=1) + rng.standard_normal(100)[groups] + rng.standard_normal(len(groups))
        result = cw.screen(cw.fit_mixed(y, X, groups), replicates=0)
        sizes.append(counts), p_values.append(result["p_value"]), raw.append(result["quantile_raw"])
    sizes, p_values, raw = map(np.concatenate, (sizes, p_values, raw))
    for chosen in (sizes <= 2, sizes >= 9):
        assert 0.04 < (p_values[chosen] < 0.05).mean() < 0.06
    assert (raw[sizes >= 9] > 0.95).mean() > 2 * (raw[sizes <= 2] > 0.95).mean()


@pytest.mark.parametrize(("adjust", "method"), [("fdr", "fdr_bh"), ("holm", "holm")])
def test_adjustment_leaves_out_the_rows_with_no_value(adjust, method):
    data = study(4, clusters=40, spread=0)
    data.y[:3] += [9, 6, np.nan]
    result = cw.screen(data.linear(), adjust=adjust, alpha=0.1)
    ok = result["status"] == "ok"
    flagged, adjusted, *_ = multipletests(result["p_value"][ok], 0.1, method)
    close(result["p_adjusted"][ok], adjusted, 1e-12)
    np.testing.assert_array_equal(result["flagged"][ok], flagged)
    assert result["flagged"][:3].tolist() == [True, True, False]


def test_a_null_with_no_spread():
    through_origin = cw.screen(cw.fit_linear([1.0, 2, 2, 5, 3], [0.0, 1, 2, 3, 4]))
    assert (through_origin["cd"][0], through_origin["p_value"][0]) == (0, 1)
    assert np.isnan(through_origin["scaled"][0])
    one_df = cw.screen(cw.fit_linear([1.0, 3, 2], [[1, 0], [1, 1], [1, 3]]))
    assert one_df["p_value"].tolist() == [1, 1, 1]


def test_replicates_and_seeds():
    fit = study(5).mixed()
    assert "null_median" not in cw.screen(fit, replicates=0)
    first, other = cw.screen(fit, rng=np.random.default_rng(1)), cw.screen(fit, rng=2)
    again = cw.screen(fit, rng=first.options["rng"])
    np.testing.assert_array_equal(first["null_median"], again["null_median"])
    np.testing.assert_array_equal(first["p_value"], other["p_value"])
    assert (first["null_median"] != other["null_median"]).all()


def test_heavy_tails_are_blamed_on_the_model():
    rng = np.random.default_rng(6)
    with doubts_allowed():
        heavy, normal = (
            str(cw.screen(cw.fit_linear(y, np.ones(3000))))
            for y in (rng.standard_t(4, 3000), rng.standard_normal(3000))
        )
    assert "far from uniform" in heavy
    assert "far from uniform" not in normal
