"""Degenerate responses, extreme scales and disordered labels give no wrong answer."""

import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed

import casewise as cw
from casewise.models.many import findings
from casewise.reference import many as slow

ROWS = np.arange(12)
X = np.column_stack([np.ones(12), np.cos(ROWS), ROWS % 2])
Y = np.random.default_rng(0).normal(size=(12, 40)) + X[:, 2:] * np.linspace(0, 5, 40)


def audited(Y, X=X, by=None, **options):
    with doubts_allowed():
        return cw.audit(cw.fit_many(Y, X, **options), targets=f"x{X.shape[1] - 1}", by=by)


def said(result):
    return " ".join(str(result).split())


def equals_new_fits(Y, X=X, by=ROWS, **options):
    result = audited(Y, X, by, **options)
    blanked = [np.where((by == unit)[:, None], np.nan, Y) for unit in result.units.labels]
    p = np.array([audited(own, X, by, **options)["p_value"] for own in blanked])
    assert list(result.units["hits"]) == [(slow.adjust(line) <= 0.05).sum() for line in p]
    tested = result["status"] == "ok"
    assert list(result["untested"][tested]) == list(np.isnan(p).sum(axis=0)[tested])
    return result["p_value_worst"][tested], np.fmax.reduce(p)[tested]


def test_no_rerun_makes_a_hit_of_a_perfect_fit():
    perfect = X @ np.random.default_rng(1).normal(size=(3, 20))
    equals_new_fits(np.column_stack([Y, perfect]), by=ROWS // 3)


@pytest.mark.parametrize("include_constants", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"moderated": True}, {"family": "poisson", "min_mean": 0.5}]
)
def test_a_deletion_that_leaves_a_constant_is_a_constant(options, include_constants, monkeypatch):
    monkeypatch.setattr(findings, "MOST_REFITTED", 0)
    spikes = np.column_stack([np.eye(12), 3 + np.eye(12)])
    counts = np.column_stack([spikes, np.round(np.exp(Y / 2 + 1))])
    design = X if "family" in options else X[:, 1:]
    equals_new_fits(counts, design, include_constants=include_constants, **options)


def test_counted_constants_inform_the_prior_as_in_limma():
    padded = np.column_stack([Y, np.zeros((12, 5))])
    result = audited(padded, moderated=True, include_constants=True)
    ones = np.ones_like(padded)
    p = slow.reruns(lambda k: slow.linear_p_values(padded[k], X[k], ones[k], True), ROWS)
    close(result["p_value"], p[:, 0], 1e-8)
    close(result["p_value_worst"][:40], p[:40, 1:].max(axis=1), 1e-8)
    assert "counts each constant response with a p-value of 1" in said(result)


def test_with_no_prior_a_moderated_test_needs_residuals():
    perfect = 2 + 3 * X[:, 2:]
    assert audited(perfect, moderated=True)["status"][0] == "not estimable"
    assert audited(perfect + (ROWS == 0)[:, None], moderated=True)["untested"][0] == 1
    with pytest.raises(cw.InputError, match=r"Whichever row is deleted.*Give more rows"):
        audited(Y[:3], X[:3, ::2], moderated=True)


@pytest.mark.parametrize("noise", [1e-11, 1e-13])
def test_a_nearly_perfect_fit_is_not_taken_for_changed_data(noise):
    assert len(audited(X @ Y[:3] + noise * Y).to_pandas()) == 40


def test_a_random_intercept_needs_residuals_within_groups():
    rng, groups = np.random.default_rng(2), np.array([0, 1, 2, 3, 3])
    result = audited(rng.normal(size=(5, 300)), X[:5, ::2], ROWS[:5], groups=groups)
    assert "not converged" in result["status"]
    assert np.nanmin(result["se"]) > 1e-4


@pytest.mark.parametrize("groups", [ROWS // 2, ROWS // 3])
def test_a_large_unit_may_move_a_random_intercept_to_another_valley(groups):
    rng = np.random.default_rng(0)
    Z = rng.standard_t(4, (12, 3000)) + rng.normal(size=(12, 3000))[groups] * rng.random(3000)
    close(*equals_new_fits(Z, by=groups, groups=groups), 1e-5)


def test_a_random_intercept_with_two_valleys_is_refitted():
    rng, groups = np.random.default_rng(0), np.minimum(ROWS, 6)
    Z = rng.standard_t(4, (12, 3000)) + rng.normal(size=(12, 3000))[groups] * rng.random(3000)
    has_valleys = cw.fit_many(Z, X, groups=groups)._cells.known["has_valleys"]
    assert 10 < has_valleys.sum() < 300
    close(*equals_new_fits(Z[:, has_valleys], by=groups, groups=groups), 1e-5)


@pytest.mark.parametrize("by", [None, ROWS // 2])
def test_tiny_weights_change_nothing(by):
    usual, tiny = (audited(Y, by=by, weights=scale * (1 + ROWS)) for scale in (1, 1e-200))
    close(tiny["p_adjusted_worst"], usual["p_adjusted_worst"], 1e-9)
    close(tiny.units["p_value"], usual.units["p_value"], 1e-9)


def test_squares_that_overflow_are_refused_and_those_that_underflow_are_no_hit():
    with pytest.raises(cw.InputError, match="Scale it or its weight down"):
        audited(1e140 * Y, weights=np.full(12, 1e100))
    assert set(audited(1e-158 * Y).to_pandas().status) == {"not estimable"}
    with pytest.raises(cw.InputError, match="prior_variance is inf"):
        audited(Y, moderated={"prior_df": 3, "prior_variance": np.inf})


def test_the_only_unit_that_can_go_is_tried():
    y, design = np.array([[6.0], [2], [2], [2]]), np.column_stack([np.ones(4), [1, 0, 0, 0]])
    result = audited(y, design, ROWS[:4] // 2, moderated={"prior_df": 3, "prior_variance": 1})
    assert (result["significance_size"][0], result["significance_bound"][0]) == (1, 1)


def test_labels_in_another_order_are_refused_wherever_the_order_is_known():
    table = pd.DataFrame(np.abs(Y), list("abcdefghijkl")).add_prefix("g")
    design, values = pd.DataFrame(X, table.index), table.to_numpy()
    shapes = {"family": "negative_binomial", "shape": table.mean()[::-1]}
    for given, options in [
        (values, {"weights": table.g0[::-1]}),
        (values, {"offset": table[::-1]}),
        (values, {"weights": table.iloc[:, ::-1], "responses": table.columns}),
        (table, {"responses": range(40), **shapes}),
    ]:
        with pytest.raises(cw.InputError, match="has its labels in the order"):
            cw.fit_many(given, design, **options)
    polars = pytest.importorskip("polars")
    with pytest.raises(cw.InputError, match="has its labels in the order"):
        cw.fit_many(polars.from_pandas(table), X, weights=polars.from_pandas(table.iloc[:, ::-1]))


def test_a_row_with_no_offset_is_reported_as_left_out():
    result = audited(Y, offset=np.where(ROWS == 3, np.nan, 0))
    assert "11 rows (1 with a missing value left out)" in said(result)
    assert result.units["status"][3] == "missing"
    close(result["p_value"], audited(Y[ROWS != 3], X[ROWS != 3])["p_value"], 1e-9)


def test_a_response_is_found_by_its_date():
    dates = pd.date_range("2020", periods=40).as_unit("ns")
    many = cw.fit_many(pd.DataFrame(Y, columns=dates), X)
    close(many[dates[3]].coef, many.coef[3], 1e-9)
    assert list(many) == list(dates)
    with pytest.raises(KeyError, match="one response's name"):
        many[[dates[0]]]


def test_the_summary_claims_no_more_than_was_found():
    lone = np.column_stack([np.ones(12), ROWS == 4])
    text = said(audited(Y[:, :5] + 100 * lone[:, 1:], lone))
    assert "Every hit needs sample 4, without which there is no test." in text
    assert "No hit rests on one other sample." in text
    assert "found no set of samples whose removal loses any hit" in text
    assert "too few residuals" in said(audited(0 * Y))


@pytest.mark.parametrize("model", ["shape", "intercept"])
def test_a_small_design_with_two_peaks_gives_the_reruns_of_new_fits(model):
    rng = np.random.default_rng(0)
    if model == "shape":
        units, X = np.arange(6), np.column_stack([np.ones(6), np.arange(6) % 2])
        Y = rng.negative_binomial(2, 2 / (2 + np.exp(rng.uniform(1, 5, 1500))), (6, 1500)) * 1.0
        options = {"family": "negative_binomial"}
    else:
        units, X = np.append(np.zeros(15, int), range(1, 16)), np.vander(rng.normal(size=30), 2)
        Y = rng.normal(size=(30, 2000)) + rng.normal(size=(16, 2000))[units] / 2
        options = {"groups": units}

    def audit(values):
        return cw.audit(cw.fit_many(values, X, **options), targets="x1", by=units)

    reruns = [audit(np.where((units == unit)[:, None], np.nan, Y)) for unit in set(units)]
    result, worst = audit(Y), np.fmax.reduce([rerun["p_value"] for rerun in reruns])
    tested = result["status"] == "ok"
    np.testing.assert_allclose(result["p_value_worst"][tested], worst[tested], 1e-4)
