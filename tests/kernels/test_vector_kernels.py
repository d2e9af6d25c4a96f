"""The vector paths against the plain NumPy or SciPy expressions that they equal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support import close

from casewise._grouping import Members, group, members_of
from casewise._kernels.deletion import additions, solve
from casewise._kernels.families import glm
from casewise._kernels.least_squares import basis
from casewise._kernels.overturning import residual_bound
from casewise._runtime import Job
from casewise.core.family import Family
from casewise.influence.nulls.student import LARGE_DF, two_sided_tail
from casewise.models.glm.scoring import GlmData
from casewise.models.mixed.factors import ClusterFactors, factorise


def solved(rows, offsets):
    p, sizes = rows.shape[1] - 1, np.diff(offsets)
    out, steps = np.empty((solve.MEASURES, len(sizes))), np.empty((len(sizes), p))
    starts = np.append(0, np.minimum(sizes, p).cumsum())
    weights = np.zeros(starts[-1])
    solve.from_rows(rows, np.arange(len(rows)), offsets, None, out, steps, weights, starts, 2)
    return out, steps, np.split(weights, starts[1:-1])


@given(seed=st.integers(0, 10**6), p=st.integers(1, 18))
def test_light_units_of_every_awkward_spectrum(seed, p):
    rng, units = np.random.default_rng(seed), []
    for k in rng.integers(2, 22, 40):
        plain = rng.standard_normal((k, p + 1))
        shapes = [
            plain,
            plain * np.geomspace(1, 1e-12, p + 1),
            np.tile(plain[0], (k, 1)),
            np.eye(k, p + 1),
            plain * (rng.random(plain.shape) < 0.2),
        ]
        own = shapes[rng.integers(5)]
        units.append(own * rng.choice([0.7, 1e-3, 1e-40]) / max(np.linalg.norm(own), 1))
    rows, offsets = np.concatenate(units), np.append(0, np.cumsum([len(own) for own in units]))
    out, steps, weights = solved(rows, offsets)
    for k, own in enumerate(units):
        information = own[:, :-1].T @ own[:, :-1]
        shares = np.linalg.eigvalsh(information)[::-1][: len(weights[k])]
        np.testing.assert_allclose(weights[k], shares / (1 - shares), 0, 3e-14 * shares[0])
        step = np.linalg.solve(np.eye(p) - information, own[:, :-1].T @ own[:, -1])
        np.testing.assert_allclose(steps[k], step, 0, 1e-14 * (own**2).sum())
        deleted = step @ (step - information @ step)
        np.testing.assert_allclose(
            out[solve.DELETED_DISTANCE, k], deleted, 0, 1e-14 * (own**2).sum() ** 2
        )
        np.testing.assert_allclose(out[solve.LOG_DET, k], -np.log1p(-shares).sum(), 0, 1e-14)
        rest = 1 - own[:, -1] @ (own[:, -1] + own[:, :-1] @ step)
        np.testing.assert_allclose(out[solve.REST_SHARE, k], rest, 0, 1e-14)
    alone = solved(units[7], np.array([0, len(units[7])]))[2][0]
    np.testing.assert_array_equal(alone, weights[7])


@given(seed=st.integers(0, 10**6), p=st.integers(1, 18))
def test_added_units_light_and_heavy(seed, p):
    rng = np.random.default_rng(seed)
    units = [
        rng.normal(size=(k, p + 1)) * rng.choice([1e-9, 0.03, 1]) for k in rng.integers(1, 22, 60)
    ]
    sizes = np.array([len(own) for own in units])
    offsets, starts = np.append(0, sizes.cumsum()), np.append(0, np.minimum(sizes, p).cumsum())
    out, weights = np.empty((solve.MEASURES, 60)), np.zeros(starts[-1])
    rows = np.concatenate(units)
    additions.from_rows(rows, np.arange(len(rows)), offsets, None, out, weights, starts, 2)
    for k, own in enumerate(units):
        information = own[:, :-1].T @ own[:, :-1]
        shares = np.linalg.eigvalsh(information)[::-1][: len(own)]
        expected = shares / (1 + shares)
        np.testing.assert_allclose(
            weights[starts[k] : starts[k + 1]], expected, 0, 1e-13 * shares[0]
        )
        step = np.linalg.solve(np.eye(p) + information, own[:, :-1].T @ own[:, -1])
        np.testing.assert_allclose(out[solve.DISTANCE, k], step @ step, 1e-9)
        np.testing.assert_allclose(out[solve.LOG_DET, k], -np.log1p(shares).sum(), 1e-12, 1e-14)


@pytest.mark.parametrize("most", [1, 5, 30, 1000])
def test_largest_sums_with_ties_in_runs_of_any_length(most):
    rng, sizes = np.random.default_rng(most), np.array([1, 2, 15, 16, 17, 100, 384, 385, 700])
    values, offsets = rng.normal(size=sizes.sum()).round(1), np.append(0, sizes.cumsum())
    places = np.append(0, np.minimum(sizes, most).cumsum())
    sums = np.empty(places[-1])
    residual_bound.largest_sums(values, offsets, places, sums)
    expected = [np.sort(own)[::-1][:most].cumsum() for own in np.split(values, offsets[1:-1])]
    np.testing.assert_array_equal(sums, np.concatenate(expected))


@pytest.mark.parametrize("family", [Family("binomial", "logit"), Family("poisson", "log")])
def test_a_scoring_pass_at_any_linear_predictor(family):
    for eta in np.concatenate([np.linspace(-40, 40, 81), [-1e4, -290, -1e-9, 290, 1e4]]):
        y, prior, etas = np.array([0, 1, 0.25]), np.array([1, 2, 4.0]), np.full(3, eta)
        data = GlmData(family, np.ones((3, 2)), np.ones(3), y, prior, etas)
        (deviance,), (gram,) = data.evaluate(np.zeros((1, 1)), None, Job())
        mean, _, variance, deviances = glm.moments(family.codes, y, etas)
        close([deviance, gram[0, 0]], [prior @ deviances, prior @ variance], 1e-14)
        close(gram[0, 1], prior @ (y - mean), 1e-13)
    assert data.evaluate(np.full((1, 1), np.nan), None, Job())[0] == np.inf


@pytest.mark.parametrize("df", [LARGE_DF, 1e6, 1e9])
def test_students_tail(df):
    t = np.append(np.linspace(0, 36, 500), [1e-9, np.inf, np.nan])
    np.testing.assert_allclose(two_sided_tail(t**2, df), 2 * special.stdtr(df, -t), 2e-12)


@pytest.mark.parametrize("kind", ["i1", ">i8", "f4", "f8", "g", "U7", "S3", "?", "M8[s]", "O"])
def test_labels_are_coded_as_pandas_codes_them(kind):
    numbers = np.repeat(np.random.default_rng(0).integers(-99, 900, 3000), 2)[::-1]
    labels = numbers.astype(kind)
    if labels.dtype.kind == "f":
        labels[[5, 50, 500]] = np.nan, -0.0, 0.0
    codes, distinct = pd.factorize(labels.astype(object if kind != "g" else float))
    found = group(labels, "g")
    np.testing.assert_array_equal(found.codes, codes)
    assert found.labels.tolist() == distinct.tolist()
    members, _ = members_of(found.codes, len(distinct))
    np.testing.assert_array_equal(
        members.rows, np.argsort(codes, kind="stable")[(codes < 0).sum() :]
    )


@pytest.mark.parametrize("kind", ["i2", "i4", "i8", ">i8", "f8", "U7", "O"])
@pytest.mark.parametrize("last", [None, 0, 7])
def test_labels_that_are_sorted_or_nearly(kind, last):
    numbers = np.sort(np.random.default_rng(0).integers(-5, 400, 900)).tolist()
    labels = np.array(numbers + [last] * (last is not None)).astype(kind)
    codes, distinct = pd.factorize(labels.astype(object))
    found = group(labels, "g")
    np.testing.assert_array_equal(found.codes, codes)
    assert found.labels.tolist() == distinct.tolist()


@pytest.mark.parametrize("collide", [False, True])
def test_more_objects_than_the_cache_holds(collide):
    numbers = np.random.default_rng(0).integers(0, 90_000, 200_000)
    labels = np.fromiter((f"s{k}" if k % 3 else (int(k), "a") for k in numbers), object)
    labels[[4, 40, 400, 4000]] = 1, 1.0, -1, -2 if collide else -3  # -1 and -2 have one hash
    codes, distinct = pd.factorize(labels)
    found = group(labels, "g")
    np.testing.assert_array_equal(found.codes, codes)
    assert found.labels.tolist() == distinct.tolist()


@given(
    st.lists(st.integers(-1, 3), max_size=7), st.booleans(), st.integers(0, 4), st.integers(1, 2)
)
def test_members_of_codes_in_any_order(codes, ascending, count, step):
    codes = np.array(sorted(codes) if ascending else codes, np.intp)
    count = max(count, codes.max(initial=-1) + 1)
    members, present = members_of(codes, count, step * np.arange(len(codes)))
    assert present.tolist() == sorted(set(codes) - {-1})
    for k, code in enumerate(present):
        assert members.part(slice(k, k + 1)).rows.tolist() == np.flatnonzero(codes == code).tolist()


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize("width", [2, 3, 4, 7, 8, 9, 16, 19])
def test_rotations_at_every_edge_of_their_vectors(q, width):
    rng, sizes = np.random.default_rng(width), np.array([1, 2, 63, 64, 65, 0, 150, 3])
    offsets, order = np.append(0, sizes.cumsum()), rng.permutation(sizes.sum())
    z, rows, root = (rng.normal(size=shape) for shape in [(348, q), (348, width), (q, q)])
    z[order[:2]] = 0
    members = Members(order, offsets)
    with Job() as job:
        data = ClusterFactors(z, rows, members, *factorise(z, rows, members, job), root)
        white = data.whiten(members, np.full(len(sizes), -1), job)
    tops = data.factors[:, :, q:]
    np.testing.assert_allclose(data.within + (tops.mT @ tops).sum(axis=0), rows.T @ rows, 0, 1e-11)
    for factor, own, found in zip(
        data.factors, np.split(order, offsets[1:-1]), np.split(white, offsets[1:-1]), strict=True
    ):
        both = np.hstack([z[own], rows[own]])
        np.testing.assert_allclose(factor[:, :q].T @ factor, z[own].T @ both, 0, 1e-11)
        lower = np.linalg.cholesky(np.eye(len(own)) + z[own] @ root @ root.T @ z[own].T)
        np.testing.assert_allclose(found, np.linalg.solve(lower, rows[own]), 0, 1e-11)


@pytest.mark.parametrize("p", [*range(1, 18), 23, 31, 46, 47, 48])
def test_narrow_products_at_every_edge_of_their_tiles(p):
    rng = np.random.default_rng(p)
    for n in (1, 7, 8, 131):
        X, y, shift = rng.normal(size=(n + 2, p)), rng.normal(size=n + 2), rng.normal(size=p + 1)
        upper, positions = np.triu(rng.normal(size=(p + 1, p + 1))), np.arange(1, n + 1)
        out, grams = np.full((n + 1, p + 1), 7.0), np.ones((1, p + 1, p + 1))
        basis.load(X, y, positions, np.arange(p), shift, None, 0, 0, upper, out[:n], grams, 1, 1)
        expected = (np.column_stack([X, y])[positions] - shift) @ upper
        np.testing.assert_allclose(out, np.vstack([expected, np.full(p + 1, 7)]), 0, 1e-12)
        np.testing.assert_allclose(grams[0], 1 + expected.T @ expected, 1e-12, 1e-10)
        np.testing.assert_array_equal(grams[0], grams[0].T)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("p", [1, 3, 8, 21])
def test_the_scan_finds_a_gap_at_any_place(p, order):
    rng = np.random.default_rng(p)
    for row in range(0, 300, 7):
        X, marks = (
            np.array(1e308 * rng.uniform(-1, 1, (300, p)), order=order),
            np.zeros(300, np.uint8),
        )
        X[row, row % p] = (np.nan, np.inf, -np.inf)[row % 3]
        np.testing.assert_array_equal(basis.scan(X, marks, 2), [np.nanmin(X, 0), np.nanmax(X, 0)])
        assert np.flatnonzero(marks).tolist() == [row]


def test_single_rows_do_not_depend_on_their_place():
    rows = np.random.default_rng(0).normal(size=(150, 6)) * np.geomspace(1e-9, 0.2, 150)[:, None]
    out, steps, weights = solved(rows, np.arange(151))
    leverage = (rows[:, :-1] ** 2).sum(axis=1)
    np.testing.assert_allclose(out[solve.LOG_DET], -np.log1p(-leverage), 1e-14)
    np.testing.assert_allclose(np.ravel(weights), leverage / (1 - leverage), 1e-14)
    np.testing.assert_allclose(steps, rows[:, :-1] * (rows[:, -1] / (1 - leverage))[:, None], 1e-14)
    np.testing.assert_array_equal(solved(rows[3:], np.arange(148))[0], out[:, 3:])
