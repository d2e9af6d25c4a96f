"""Several random terms: the quick refits against fits of the other rows."""

import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed

import casewise as cw
from casewise._grouping import members_of
from casewise._runtime import Job
from casewise.core.operators import one_unit
from casewise.models.crossed import nested, nodes
from casewise.models.crossed.conditional import Conditional
from casewise.models.crossed.deviance import Deviance
from casewise.models.crossed.linear import CrossedLinearModel

MEASURES = ("cd", "covratio", "likelihood_displacement", "cd_variance")


def design(clusters, size=8, items=30, sd=0.6, tails=30, seed=0):
    rng, n = np.random.default_rng(seed), clusters * size
    a, b, c = rng.integers(clusters, size=n), rng.integers(items, size=n), rng.integers(2, size=n)
    x, effects = rng.standard_normal(n), rng.standard_t(tails, (4, 2 * clusters + items))
    eta = x / 2 + 0.7 * effects[0, a] + sd * (effects[1, a] * x + effects[2, 2 * a + c])
    columns = {
        "y": eta + effects[3, b] / 2 + rng.standard_t(tails, n),
        "yes": 1 * (eta > rng.logistic(size=n)),
        "count": rng.poisson(np.exp(eta / 2 + 1)),
        "w": rng.uniform(0.5, 2, n),
    }
    return pd.DataFrame(columns | {"x": x, "a": a, "b": b, "c": c, "cell": 2 * a + c})


def fitted(formula, data, **options):
    with doubts_allowed():
        return cw.fit(formula, data, **options)


@pytest.fixture
def searched(monkeypatch):
    """The numbers of units whose refits went through all the rows."""
    counts, optima, afresh = [], CrossedLinearModel._optima, nested.refit_afresh

    def counted_optima(model, units, job):
        counts.append(len(units))
        return optima(model, units, job)

    def counted_afresh(*arguments):
        counts.append(1)
        return afresh(*arguments)

    monkeypatch.setattr(CrossedLinearModel, "_optima", counted_optima)
    monkeypatch.setattr(nested, "refit_afresh", counted_afresh)
    return counts


def check_against_plain_refits(fit, data, by, result, **options):
    """Check the units that move the fit most, where interpolation is hardest, and a few others."""
    labels = data.index if by is cw.ROWS else data[by]
    chosen = [*np.argsort(-result["likelihood_displacement"])[[0, 1, 2, 4, 8, 16]], 0, 1]
    sets = [np.flatnonzero(labels == result.labels[u]) for u in chosen]
    plain = cw.deletion(fit, subsets=sets, method="refit")
    assert set(result["status"]) == {"ok"}
    np.testing.assert_allclose(result.dfbetas[chosen], plain.dfbetas, 0, 1e-6)
    np.testing.assert_allclose(result.variance_ratios[chosen], plain.variance_ratios, 0, 1e-5)
    for name in MEASURES:
        np.testing.assert_allclose(result[name][chosen], plain[name], 1e-5, 1e-6)
    cold = fitted(fit.formula, data.drop(sets[4]), **options)
    np.testing.assert_allclose(result.dfbetas[chosen[4]], (fit.coef - cold.coef) / cold.se, 0, 1e-6)


@pytest.mark.parametrize(
    ("terms", "by", "shape", "options"),
    [
        ("(1 | a/c)", "a", {}, {}),
        ("(1 | a/c)", "cell", {"tails": 3}, {"reml": False}),
        ("(x || a)", "a", {}, {"weights": "w"}),
        ("(x || a)", "a", {"sd": 0, "seed": 1}, {}),  # the slope's variance rests on zero
        ("(1 | a) + (1 | b)", "a", {"tails": 3}, {}),
        ("(1 | a) + (1 | b)", "a", {"items": 5}, {}),  # each plain refit has several starts
        ("(1 | a) + (1 | b)", cw.ROWS, {}, {}),
        ("(x | a) + (1 | b)", "a", {"clusters": 1500}, {}),
    ],
)
def test_linear_refits_from_shared_nodes(searched, terms, by, shape, options):
    data = design(**{"clusters": 600} | shape)
    fit = fitted(f"y ~ x + {terms}", data, **options)
    assert fit.singular == (shape.get("sd") == 0)
    result = cw.deletion(fit, by=by, method="refit")
    assert sum(searched) < len(result) / 15
    check_against_plain_refits(fit, data, by, result, **options)


@pytest.mark.parametrize(
    ("formula", "by", "options"),
    [
        ("yes ~ x + (1 | a/c)", "a", {"family": "binomial"}),
        ("yes ~ x + (x || a)", cw.ROWS, {"family": "binomial", "link": "probit"}),
        ("count ~ x + offset(log(w)) + (1 | a/c)", "cell", {"family": "poisson"}),
    ],
)
def test_nested_generalised_refits_from_an_interpolant(searched, formula, by, options):
    data = design(400)
    fit = fitted(formula, data, **options)
    assert isinstance(fit._model.refitter(400, Job(1)), nested.NestedRefitter)
    result = cw.deletion(fit, by=by, method="refit")
    assert sum(searched) < 10
    check_against_plain_refits(fit, data, by, result, **options)


def test_a_generalised_set_may_take_parts_of_several_clusters(searched):
    data = design(400)
    fit, rng = fitted("count ~ x + (x || a)", data, family="poisson"), np.random.default_rng(0)
    sets = [rng.choice(len(data), 3, replace=False) for _ in range(200)] + [np.arange(900)]
    result = cw.deletion(fit, subsets=sets, method="refit")
    assert 0 < sum(searched) < 10
    plain = cw.deletion(fit, subsets=sets[-5:], method="refit")
    np.testing.assert_allclose(result.dfbetas[-5:], plain.dfbetas, 0, 1e-6)


def test_a_gross_cluster_is_refitted_in_full_and_spoils_no_other(searched):
    data = design(600)
    data.loc[data.a == 7, "y"] += 15
    fit = fitted("y ~ x + (1 | a) + (1 | b)", data)
    result = cw.deletion(fit, method="refit")
    assert 0 < sum(searched) < 40
    check_against_plain_refits(fit, data, "a", result)


def test_units_that_fail_the_check_of_their_error_are_refitted_in_full(searched, monkeypatch):
    monkeypatch.setattr(nodes, "MOST_DEGREE", 3)
    data = design(600)
    fit = fitted("y ~ x + (x || a)", data)
    result = cw.deletion(fit, method="refit")
    assert sum(searched) > 300
    check_against_plain_refits(fit, data, "a", result)


def test_neither_the_threads_nor_the_memory_change_the_refits(monkeypatch):
    fit = fitted("y ~ x + (1 | a) + (1 | b)", design(600))
    expected = cw.deletion(fit, method="refit", threads=1).dfbetas
    np.testing.assert_array_equal(cw.deletion(fit, method="refit", threads=2).dfbetas, expected)
    monkeypatch.setattr(nodes, "KEPT_DOUBLES", 20_000)
    np.testing.assert_array_equal(cw.deletion(fit, method="refit").dfbetas, expected)


@pytest.mark.parametrize("by", ["a", "b", "c", "row"])
def test_the_likelihood_without_each_unit_against_dense_matrices(by):
    data = design(12, 10, 6).assign(row=np.arange(120))
    model = fitted("y ~ x + (x | a) + (1 | cell) + (1 | b)", data)._model
    rows = model.data.loaded(model.root + np.eye(4) / 2)
    Z = rows.pattern.predict(rows.z, np.eye(rows.pattern.firsts[-1]))
    V, units = np.eye(120) + Z @ Z.T, members_of(data[by].to_numpy(), 120)[0]
    log_dets, grams = Conditional(rows).without(units, Job(1))
    for u, gone in enumerate(np.split(units.rows, units.offsets[1:])):
        kept = np.delete(np.arange(120), gone)
        rest, columns = V[np.ix_(kept, kept)], rows.columns[kept]
        close(log_dets[u], np.linalg.slogdet(rest)[1], 1e-10)
        np.testing.assert_allclose(grams[u], columns.T @ np.linalg.solve(rest, columns), 0, 1e-10)


def test_a_vast_set_is_deleted_without_the_inverse():
    data = design(500, 10, 450)
    model, job = fitted("y ~ x + (1 | a) + (1 | b)", data)._model, Job(1)
    halves = members_of(1 * (data.a.to_numpy() < 100), 2)[0]
    score, information = model.unit_scores(one_unit(np.flatnonzero(data.a < 100)), job)
    assert "inverse" not in vars(model._effects)
    scores, both = model.unit_scores(halves, job)
    np.testing.assert_allclose(score[0], scores[1], 0, 1e-12)
    np.testing.assert_allclose(information[0], both[1], 0, 1e-12)


def test_a_refit_without_few_rows_starts_from_the_full_fit(monkeypatch):
    data, formula, evaluations = design(200), "y ~ x + (1 | a) + (1 | b)", []
    model, gone = fitted(formula, data)._model, np.flatnonzero(data.a < 5)
    cold, derivatives = fitted(formula, data.drop(gone)), Deviance.derivatives

    def counted(deviance, problems, *point):
        evaluations.append(len(problems))
        return derivatives(deviance, problems, *point)

    model.fit_without(gone, np.eye(2), Job(1))  # which measures the curvature
    monkeypatch.setattr(Deviance, "derivatives", counted)
    refit = model.fit_without(gone, np.eye(2), Job(1))
    assert sum(evaluations) <= 4
    assert refit.data.pattern.layout is model.data.pattern.layout
    np.testing.assert_allclose((refit.coordinates.coef() - cold.coef) / cold.se, 0, 0, 1e-6)
