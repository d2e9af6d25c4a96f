"""The solving matrix, the metric, the covariance and the degrees of freedom are each their own."""

import itertools
import json
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from scipy import stats
from support import close, study

import casewise as cw
from casewise.core.fit import covariance

DATA = study(3, clusters=14, p=4)


def with_roots(fit, metric=None, cov=None):
    """The same fit, given a metric and a covariance for its coefficients."""

    def root(model, matrix, is_metric):
        to_coef = model.coordinates.to_coef() * model.coordinates.resid_norm
        if matrix is None:
            return None
        turn = to_coef.T if is_metric else np.linalg.inv(to_coef)
        values, axes = np.linalg.eigh(matrix)
        own = turn @ (axes * np.sqrt(np.abs(values)))[:, values > 1e-9 * values[-1]]
        return own * model.scale.divisor ** (-0.5 if is_metric else 0.5)

    @dataclass(frozen=True, eq=False)
    class Own(type(fit._model)):
        metric_root = property(lambda self: root(self, metric, True))
        covariance_root = property(lambda self: root(self, cov, False))

    model = Own(
        **{own.name: getattr(fit._model, own.name) for own in fields(fit._model) if own.init}
    )
    return replace(fit, _model=model, cov=covariance(model))


def some_matrix(size, rank=4):
    root = np.random.default_rng(1).standard_normal((4, rank)) * [30, 1, 0.3, 3][:rank]
    return size * root @ root.T


@pytest.mark.parametrize("method", ["one-step", "refit"])
@pytest.mark.parametrize("fit", [DATA.linear(), DATA.mixed()], ids=["linear", "mixed"])
def test_the_metric_changes_cd_and_nothing_else(fit, method):
    metric, asked = some_matrix(1.0), {"by": DATA.groups, "method": method}
    plain, own = (cw.deletion(each, **asked) for each in (fit, with_roots(fit, metric)))
    close(own["cd"], np.einsum("ij,jk,ik->i", plain.dfbeta, metric, plain.dfbeta), 1e-8)
    close(own.dfbeta, plain.dfbeta, 1e-10)
    for name in ("mdffits", "covratio", "leverage"):
        close(own[name], plain[name], 1e-8)
    some = cw.deletion(with_roots(fit, metric), contrasts=["x1", "x3"], **asked)
    within = np.linalg.inv(np.linalg.inv(metric)[1::2, 1::2])
    changes = plain.dfbeta[:, 1::2]
    close(some["cd"], np.einsum("ij,jk,ik->i", changes, within, changes), 1e-8)


@pytest.mark.parametrize("by", [None, DATA.groups], ids=["rows", "groups"])
@pytest.mark.parametrize(("size", "rank"), [(1e-30, 4), (1.0, 4), (1e12, 4), (1.0, 2)])
def test_sets_in_any_metric(size, rank, by):
    fit, metric = DATA.linear(), some_matrix(size, rank)
    units = DATA.clusters() if by is not None else [[row] for row in range(len(DATA.y))]
    sets = [np.concatenate(own) for own in itertools.combinations(units, 3)]
    changes = cw.deletion(fit, subsets=sets).dfbeta
    expected = np.einsum("ij,jk,ik->i", changes, metric, changes)
    own = with_roots(fit, metric)
    close(cw.all_subsets(own, 3, by=by), expected, 1e-7)
    found = cw.search(own, 3, by=by, top=5)
    assert found.certified
    close(found["cd"], np.sort(expected)[:-6:-1], 1e-7)
    close(found["cooks_d"], found["cd"] / rank, 1e-12)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e12])
def test_the_null_law_is_of_the_models_own_cd(size):
    fit, metric = DATA.linear(), some_matrix(size)
    result = cw.screen(with_roots(fit, metric), by=DATA.groups, replicates=0)
    rng, X = np.random.default_rng(0), DATA.X * np.sqrt(DATA.weights)[:, None]
    noise = rng.standard_normal((len(X), 40_000))
    resid = noise - X @ np.linalg.lstsq(X, noise)[0]
    resid *= np.sqrt(fit.residual_variance * (len(X) - 4) / (resid**2).sum(axis=0))
    for line, rows in enumerate(DATA.clusters()):
        changes = np.linalg.solve(X.T @ X - X[rows].T @ X[rows], X[rows].T @ resid[rows])
        drawn = np.einsum("ji,jk,ki->i", changes, metric, changes)
        assert drawn.mean() == pytest.approx(result["null_mean"][line], rel=0.03, abs=0)
        assert (drawn >= result["cd"][line]).mean() == pytest.approx(
            result["p_value"][line], abs=0.01
        )


def test_the_reported_covariance_sets_the_errors_and_the_tests_but_not_cd():
    fit, cov = DATA.linear(), some_matrix(1e-4)
    own = with_roots(fit, cov=cov)
    close(own.cov, cov, 1e-10)
    close(own.se, np.sqrt(cov.diagonal()), 1e-10)
    close(cw.deletion(own)["cd"], cw.deletion(fit)["cd"], 1e-15)
    start = json.loads(cw.overturn(own, "x1").to_json())["start"]
    assert start["se"] == pytest.approx(own.se[1])
    statistic = abs(own.coef[1]) / own.se[1]
    assert start["p_value"] == pytest.approx(2 * stats.t.sf(statistic, len(DATA.y) - 4), abs=0)


def test_absorbed_parameters_cost_degrees_of_freedom():
    fit = DATA.linear()
    own = replace(fit, _model=replace(fit._model, scale=replace(fit._model.scale, absorbed=7)))
    ratio = (len(DATA.y) - 11) / (len(DATA.y) - 4)
    close(own.se, fit.se / np.sqrt(ratio), 1e-12)
    result, student = cw.screen(own, replicates=0), cw.deletion(own)["student_resid"]
    close(result["cd"], ratio * cw.deletion(fit)["cd"], 1e-12)
    close(result["p_value"], 2 * stats.t.sf(np.abs(student), len(DATA.y) - 12), 1e-9)
