"""The blocked factor and its uses, against the dense matrices that they stand for."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from support import close, close_overall

from casewise._grouping import Members, offsets_of
from casewise._runtime import Job
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.covariance import Blocks, constrained_minimum
from casewise.models.crossed.deviance import Deviance
from casewise.models.crossed.pattern import CrossedRows, Pattern, elimination_order

SEEDS = st.integers(0, 10**6)


def problem(seed):
    """A chain of up to three factors and up to two others, with slopes, and some empty levels."""
    rng = np.random.default_rng(seed)
    n, levels = rng.integers(30, 200), [int(rng.integers(5, 90))]
    codes = [rng.integers(levels[0], size=n)]
    for _ in range(rng.integers(3)):
        levels.append(int(rng.integers(2, levels[-1] + 1)))
        codes.append(rng.integers(levels[-1], size=levels[-2])[codes[-1]])
    for _ in range(rng.integers(3)):
        levels.append(int(rng.choice([2, 7, 40])))
        codes.append(rng.integers(levels[-1], size=n))
    widths = rng.integers(1, 4, len(levels)).tolist()
    pattern = Pattern(np.array(codes), tuple(levels), tuple(widths))
    z, columns = (rng.standard_normal((n, k)) for k in (sum(widths), rng.choice([2, 5, 14])))
    return rng, CrossedRows(pattern, z, columns)


def dense(data):
    Z = np.zeros((len(data.z), data.pattern.firsts[-1]))
    np.put_along_axis(Z, data.pattern.effects, data.z, axis=1)
    return Z


def gram(data, rows):
    Z, columns = dense(data)[rows], data.columns[rows]
    return columns.T @ np.linalg.solve(np.eye(len(Z)) + Z @ Z.T, columns)


def members(sets):
    return Members(np.concatenate(sets), offsets_of(np.array(list(map(len, sets)))))


def some_sets(rng, data, rows):
    sets = [np.sort(rng.choice(rows, size, replace=False)) for size in (1, 2, 6, len(rows) - 3)]
    return sets + [rows[codes[rows] == codes[rows[0]]] for codes in data.pattern.codes]


@given(SEEDS)
def test_the_factor_its_solves_and_its_inverse(seed):
    _, data = problem(seed)
    Z, found = dense(data), Conditional(data)
    M = Z.T @ Z + np.eye(Z.shape[1])
    close(found.log_det, np.linalg.slogdet(M)[1], 1e-12)
    close_overall(found.effects_of(data.columns), np.linalg.solve(M, Z.T @ data.columns), 1e-11)
    close(found.leverages, np.diag(Z @ np.linalg.solve(M, Z.T)), 1e-10)
    stacked = found.stacked(data.columns)
    close_overall(stacked.T @ stacked, gram(data, slice(None)), 1e-11)


@pytest.mark.parametrize("precision", [1e-8, 3e-15])
@given(SEEDS, st.booleans())
def test_units_deleted_and_added(precision, seed, added):
    """At the finer precision, the larger units get a factor of their own."""
    rng, data = problem(seed)
    every = np.arange(len(data.z))
    known = rng.random(len(every)) < 0.4 if added else None
    sets = some_sets(rng, data, every[~known] if added else every)
    for some in (sets, sets[:1]):
        units = members(some)
        with mock.patch("casewise.models.crossed.conditional.PRECISION", precision):
            found = np.split(Conditional(data, known).whiten(units, Job()), units.offsets[1:-1])
        for own, rows in zip(some, found, strict=True):
            rest = every[known] if added else np.delete(every, own)
            expected = gram(data, np.append(rest, own)) - gram(data, rest)
            close_overall(rows.T @ rows, expected, 1e-8)


@settings(max_examples=40)
@given(SEEDS, st.booleans())
def test_the_deviance_and_its_derivatives_without_some_rows(seed, reml):
    rng, data = problem(seed)
    pattern, n = data.pattern, len(data.z)
    blocks, gone = Blocks(pattern.widths, pattern.levels), np.sort(rng.choice(n, 5, replace=False))
    root = linalg.block_diag(*(rng.standard_normal((q, q)) for q in pattern.widths))
    deviance = Deviance.of(blocks, data, n, reml, Job())
    deviance = Deviance(**vars(deviance) | {"units": members([gone])})
    found = deviance.derivatives(np.zeros(1, np.intp), root[None], np.zeros((1, 0)))
    rest = data.take(np.delete(np.arange(n), gone))

    def cov(change):
        scaled = rest.z @ root
        by_row = np.repeat(pattern.codes, pattern.widths, axis=0)[:, np.delete(np.arange(n), gone)]
        return sum(
            change[i, j] * np.outer(scaled[:, i], scaled[:, j]) * (by_row[i][:, None] == by_row[j])
            for i, j in np.argwhere(change)
        )

    V, X, y = np.eye(n - 5) + cov(np.eye(blocks.size)), rest.columns[:, :-1], rest.columns[:, -1]
    inverse = np.linalg.inv(V)
    information = X.T @ inverse @ X
    P = inverse - inverse @ X @ np.linalg.solve(information, X.T @ inverse)
    squares, slopes = y @ P @ y, list(map(cov, blocks.matrix(np.eye(len(blocks)))))
    log_dets = np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(information)[1]
    close(found.values[0], log_dets + (n - 5) * np.log(squares), 1e-10)
    pulls = np.array([own @ P @ y for own in slopes])
    shares = pulls @ P @ y / squares
    traces = [np.vdot(P if reml else inverse, own) for own in slopes]
    close_overall(found.gradients[0], traces - (n - 5) * shares, 1e-8)
    average = (n - 5) * (pulls @ P @ pulls.T / squares - np.outer(shares, shares))
    close_overall(found.curvatures[0], average, 1e-8)


def test_nested_factors_leave_no_dense_block_and_the_largest_chain_goes_first():
    pupil = np.arange(600) // 2
    codes = [pupil // 30, np.arange(600) % 7, pupil, pupil // 5]
    assert elimination_order(codes, [10, 7, 300, 60], [1] * 4).tolist() == [2, 3, 0, 1]
    assert elimination_order(codes, [10, 7, 300, 60], [1, 60, 1, 1])[0] == 1
    assert Pattern(np.array([pupil, pupil // 5, pupil // 30]), (300, 60, 10), (1, 2, 3)).dense == 0


@given(SEEDS)
def test_a_quadratics_minimum_over_covariances_meets_its_conditions(seed):
    rng = np.random.default_rng(seed)
    blocks = Blocks(rng.integers(1, 4, 3), [5] * 3)
    m = len(blocks) + 2
    shape = rng.standard_normal((1, m, 3 * m))
    hessians, gradients = shape @ shape.mT / (3 * m), 2 * rng.standard_normal((1, m))
    points = blocks.nearest(rng.standard_normal((1, m)))[0]
    found = constrained_minimum(blocks, points, gradients, hessians)
    slopes = gradients + (found - points) @ hessians[0]
    # It is the minimum if a step along the gradient is undone by the projection.
    np.testing.assert_allclose(blocks.nearest(found - slopes)[0], found, 0, 1e-4)
