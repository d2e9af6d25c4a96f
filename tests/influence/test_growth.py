import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, close_overall, r_cases, shared

import casewise as cw
from casewise import reference
from casewise.cli import main
from casewise.models.growth import time_search


def matrices(name):
    if name == "dental":
        options = {"subject": "Subject", "time": "age", "between": "0 + Sex"}
        return cw.growth_matrices(cw.datasets.dental(), "distance", **options)
    if name == "ramus":
        data = pd.read_csv(shared("elston_grizzle_ramus.csv"))
        return cw.growth_matrices(data, list(data)[1:], time=[8, 8.5, 9, 9.5], subject="boy")
    if name == "ages":
        rng, ages = np.random.default_rng(0), np.linspace(30, 365, 8)
        Y = ages + 9 * rng.standard_normal((30, 8)).cumsum(axis=1)
        return Y, np.c_[np.ones(30), rng.standard_normal((30, 2))], ages[:, None] ** np.arange(4)
    data = pd.read_csv(
        shared({"cattle": "kenward_cattle.csv", "dogs": "grizzle_allen_dogs.csv"}[name])
    )
    subject, kind, time, response = data
    return cw.growth_matrices(
        data, response, subject=subject, time=time, between=f"factor({kind})", degree=3
    )


def test_against_nlme_and_manova():
    fit, expected = cw.fit_growth(*matrices("dental")), r_cases("growth")
    close(fit.coef_matrix, expected["coef"], 1e-6)
    close(fit.row_cov_ml, expected["row_cov"], 1e-4)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-7)
    for name, C in (("same_curves", [1, -1]), ("no_curves", None)):
        found = fit.test(C)
        np.testing.assert_allclose(
            [found.lawley_hotelling, found.f, *found.df, found.p_value], expected[name], 1e-8
        )
    contrast = np.array([0, 1, 0, -1])
    found = fit.test([1, -1], [0, 1], -0.1)
    close(found.wald, (contrast @ fit.coef + 0.1) ** 2 / (contrast @ fit.cov @ contrast), 1e-10)


@pytest.mark.parametrize("special", [False, True])
@pytest.mark.parametrize("name", ["dental", "ages", "cattle", "dogs", "ramus"])
def test_every_kind_of_deletion_against_the_dense_refit(name, special):
    Y, X, T = map(np.asarray, matrices(name))
    (n, q), m, p, rng = Y.shape, X.shape[1], T.shape[1], np.random.default_rng(1)
    S, C, D = reference.growth.residual_products(Y, X), np.eye(m), np.eye(p)
    if special:
        S, C, D = (
            0.7 ** np.abs(np.subtract.outer(range(q), range(q))),
            rng.random((1, m)),
            D[:, -2:],
        )
    fit = cw.fit_growth(Y, X, T, cov=S if special else None)
    scans = {what: fit.scan(what, C=C, D=D) for what in ("times", "subjects", "cells")}
    for subjects, times, line in (
        (None, [0], ("times", 0)),
        ([3], None, ("subjects", 3)),
        ([2], [1], ("cells", 2 * q + 1)),
        (None, range(p, q), None),
        ([0, 5, n - 1], [0, q - 1], None),
        (range(6), None, None),
    ):
        gone = np.zeros((n, q), bool)
        gone[np.ix_(subjects or range(n), times or range(q))] = True
        expected = reference.growth.delete(Y, X, T, S, gone, C, D)
        for found in (fit.delete(subjects, times, C=C, D=D), fit.delete(cells=gone, C=C, D=D)):
            for measure, values in expected.items():
                close_overall(getattr(found, measure), values, 1e-9)
        for measure in ("distance", "information_loss", "trace_loss") if line else ():
            close(scans[line[0]][measure][line[1]], expected[measure], 1e-9)
    gone = rng.random((n, q)) < 0.3
    for measure, values in reference.growth.delete(Y, X, T, S, gone, C, D).items():
        close_overall(getattr(fit.delete(cells=gone, C=C, D=D), measure), values, 1e-9)


@pytest.mark.parametrize("least", [True, False])
@pytest.mark.parametrize("criterion", ["distance", "information_loss"])
def test_the_search_equals_trying_every_set(criterion, least):
    fit, options = (
        cw.fit_growth(*matrices("ages")),
        {"C": [[0, 1, 1], [1, 0, 0]], "D": np.eye(4)[:, 1:]},
    )
    found = fit.search_times(
        range(1, 9), least=least, keep=[2], criterion=criterion, top=4, **options
    )
    for size in range(1, 5):
        sets = list(itertools.combinations([0, 1, 3, 4, 5, 6, 7], size))
        values = np.array([getattr(fit.delete(times=s, **options), criterion) for s in sets])
        best = np.argsort(values if least else -values)[:4]
        assert list(found.labels[found["size"] == size]) == [sets[k] for k in best]
        close(found[criterion][found["size"] == size], values[best], 1e-12)
    assert len(found) == 16


@pytest.mark.parametrize("walk", [1, 7, 2000])
@pytest.mark.parametrize("criterion", ["distance", "information_loss"])
def test_bundles_visit_each_estimable_set_once(criterion, walk, monkeypatch):
    """Two times alone hold one coefficient, and three another, so some lanes are lost."""
    monkeypatch.setattr(time_search, "SHORTEST_WALK", walk)
    monkeypatch.setattr(time_search, "MAX_ENUMERATED", 0)
    rng, times = np.random.default_rng(1), np.arange(9)
    T = np.c_[np.ones(9), np.isin(times, [0, 2]), np.isin(times, [1, 5, 8])]
    fit = cw.fit_growth(rng.standard_normal((30, 9)), np.c_[np.ones(30), rng.random(30)], T)
    sets = [s for size in range(1, 7) for s in itertools.combinations(range(9), size)]
    sets = [s for s in sets if np.linalg.matrix_rank(np.delete(T, s, axis=0)) == 3]
    every = fit.search_times(range(1, 7), criterion=criterion, top=200)
    assert sorted(every.labels) == sorted(sets)
    best = fit.search_times(range(1, 7), criterion=criterion, top=2)
    for size in range(1, 7):
        close(*(own[criterion][own["size"] == size][:2] for own in (best, every)), 1e-12)


@pytest.mark.parametrize("one_by_one", [True, False])
def test_a_zero_pivot_that_rounds_upwards_is_not_ranked(one_by_one, monkeypatch):
    monkeypatch.setattr(
        time_search, *(("FLOORS", [1e-13]) if one_by_one else ("MAX_ENUMERATED", 0))
    )
    t = np.arange(12)
    T, root = np.c_[np.vander(t, 3), t >= 10], np.linalg.cholesky(0.99 ** abs(t - t[:, None]))
    sets = [s for s in itertools.combinations(t, 3) if not {10, 11} <= set(s)]
    for seed in range(20):
        Y = np.random.default_rng(seed).standard_normal((15, 12)) @ root.T
        fit = cw.fit_growth(Y, np.ones(15), T)
        assert sorted(fit.search_times(3, least=False, top=len(sets)).labels) == sets


def test_the_last_of_64_times_can_be_found():
    Y = np.random.default_rng(0).standard_normal((70, 64))
    Y[:, [0, 40, 63]] += 5
    fit = cw.fit_growth(Y, np.ones(70), np.ones((64, 1)), cov=np.eye(64))
    assert fit.search_times(3, least=False).subsets[0].tolist() == [0, 40, 63]


def test_a_search_split_over_threads():
    rng = np.random.default_rng(2)
    fit = cw.fit_growth(rng.standard_normal((40, 18)), np.ones(40), np.vander(np.arange(18), 2))
    one, two = (fit.search_times(9, threads=k) for k in (1, 2))
    np.testing.assert_array_equal(one.subsets, two.subsets)
    kept = np.array(list(itertools.combinations(range(18), 9)))
    T, means = np.vander(np.arange(18), 2)[kept], fit._model.resid.mean(axis=0)[kept]
    pull = np.linalg.solve(fit.row_cov[kept[:, :, None], kept[:, None, :]], T).mT
    change = np.linalg.solve(pull @ T, pull @ means[:, :, None])
    close(one["cd"], np.sort((change.mT @ np.linalg.solve(fit.cov, change)).ravel())[:10], 1e-7)


def test_the_expected_element_distance_is_the_information_loss():
    (_, X, T), rng = matrices("dental"), np.random.default_rng(3)
    cov = 0.5 + np.eye(4)
    planned = cw.growth_design(X, T, cov)
    samples = rng.multivariate_normal(np.zeros(4), cov, (1200, 27))
    found = [cw.fit_growth(Y, X, T, cov=cov).delete(range(8, 20), [0, 1]) for Y in samples]
    expected = planned.delete(range(8, 20), [0, 1])
    close(
        np.mean([own.element_distance for own in found], axis=0), expected.information_matrix, 0.12
    )
    close(found[0].information_matrix, expected.information_matrix, 1e-12)
    assert expected.distance is None
    assert planned.search_times(2).columns == ("size", "information_loss", "trace_loss", "status")


def test_subjects_in_deletion_and_screen():
    Y, X, T = matrices("dental")
    Y.iloc[4, 2] = np.nan
    fit = pickle.loads(pickle.dumps(cw.fit_growth(Y, X, T)))
    assert "fit_gls" in str(fit)
    result, scan = cw.deletion(fit), fit.scan("subjects")
    assert list(result.labels) == list(scan.labels) == list(Y.index)
    assert result["status"][4] == scan["status"][4] == fit.scan("cells")["status"][17] == "missing"
    close(result["cd"], 24 * scan["distance"], 1e-10)
    close(result.dfbeta[9], fit.delete([9]).coef_change.ravel(), 1e-9)
    refit = cw.fit_growth(Y.drop(Y.index[9]), X.drop(X.index[9]), T)
    close(cw.deletion(fit, method="refit").dfbetas[9], (fit.coef - refit.coef) / refit.se, 1e-9)
    found = cw.search(fit, 2, top=1)
    close(found["cd"][0], fit.delete(found.subsets[0]).cd, 1e-9)


@pytest.mark.parametrize("known", [False, True])
def test_a_subjects_p_value_is_exact(known):
    (_, X, T), rng = matrices("dental"), np.random.default_rng(4)
    X, cov = X[11:21].to_numpy(), 0.5 + np.eye(4)
    fits = (
        cw.fit_growth(Y, X, T, cov=cov if known else None)
        for Y in rng.multivariate_normal([0] * 4, cov, (300, 10))
    )
    found = np.concatenate([cw.screen(fit, replicates=0)["p_value"] for fit in fits])
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_what_is_not_estimable_and_what_is_refused():
    Y, X, T = map(np.asarray, matrices("dental"))
    fit = cw.fit_growth(Y, X, T)
    for found in (
        fit.delete(times=[0, 1, 2]),
        fit.delete(range(16)),
        fit.delete(cells=np.arange(108).reshape(27, 4) < 64),
    ):
        assert found.status == "not estimable"
        assert np.isnan(found.distance)
    long = pd.DataFrame(cw.datasets.dental())
    for call, message in (
        (lambda: cw.fit_growth(Y[14:19], X[14:19], T), "3 residual degrees of freedom"),
        (lambda: cw.fit_growth(Y[:, [0, 1, 2, 1]], X, T), "singular: column 3"),
        (lambda: cw.fit_growth(Y, X[:, [0, 1, 1]], T), "X is not of full column rank"),
        (lambda: cw.fit_growth(Y, X, T[:3]), "T has 3 rows"),
        (lambda: fit.delete(times=[8]), "from 0 to 3"),
        (lambda: fit.delete([1], C=[1, 2, 3]), "C has shape"),
        (lambda: fit.search_times(3), "at most 2"),
        (
            lambda: cw.growth_matrices(
                long.assign(age=8), "distance", subject="Subject", time="age"
            ),
            "twice",
        ),
        (
            lambda: cw.growth_matrices(
                long, "distance", subject="Subject", time="age", between="age"
            ),
            "changes within",
        ),
    ):
        with pytest.raises(cw.InputError, match=message):
            call()


def test_the_command(tmp_path, capsys):
    pd.DataFrame(cw.datasets.dental()).sample(frac=1, random_state=0).to_csv(tmp_path / "d.csv")
    command = [
        "growth",
        str(tmp_path / "d.csv"),
        "distance",
        "--subject",
        "Subject",
        "--time",
        "age",
    ]
    command += ["--between", "0 + Sex", "--output", str(tmp_path / "o.json")]
    assert main([*command, "--drop", "2", "--keep", "8"]) == 0
    expected = cw.fit_growth(*matrices("dental")).search_times(2, keep=[0])
    assert capsys.readouterr().out == f"{expected}\n"
    assert main([*command, "--scan", "cells"]) == 0
    assert len(json.loads((tmp_path / "o.json").read_text())["labels"]) == 108


@pytest.mark.parametrize("q", [6, 14])
def test_the_search_keeps_a_time_that_holds_nearly_all_the_information(q):
    Y, T = np.random.default_rng(0).normal(size=(40, q)), np.vander([1e8, *range(q - 1)], 2)
    fit = cw.fit_growth(Y, np.ones((40, 1)), T)
    assert fit.search_times(1, least=False).subsets[0].tolist() == [0]
    close(fit.search_times(1, keep=range(1, q))["cd"], [fit.delete(times=[0]).cd], 1e-9)
    pairs = sorted(fit.delete(times=list(pair)).cd for pair in itertools.combinations(range(q), 2))
    close(fit.search_times(2, least=False, top=3)["cd"], pairs[:-4:-1], 1e-9)


def test_a_large_search_that_would_lose_its_precision_is_refused():
    design = cw.growth_design(np.ones((9, 1)), np.vander([*range(23), 1e9], 2), np.eye(24))
    with pytest.raises(cw.InputError, match=r"positions \[23\]"):
        design.search_times(9)
    assert len(design.search_times(9, keep=[23])) == 10
