"""`estimate` and `leave_one_out` under every covariance, and `overturn` of a combination."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, doubts_allowed, shared

import casewise as cw
from casewise._text import p_value_text

COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value")
SUM = {"x": 1, "z": -2}


def panel(n=120, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data = data.assign(g=row // 6, t=row % 6, v=rng.uniform(0.5, 2, n), event=row % 5 > 0)
    data["y"] = data.x + rng.normal(size=n // 6)[data.g] + rng.normal(size=n)
    return data.assign(count=rng.poisson(np.exp(data.x / 2)), time=np.exp(-data.y))


@pytest.mark.parametrize("by", ["g", None])
@pytest.mark.parametrize(
    ("formula", "options", "df"),
    [
        *(
            ("y ~ x + z", {"vcov": vcov}, None)
            for vcov in (None, "HC1", "HC2", "HC3", {"CRV3": "g"})
        ),
        ("y ~ x + z | g + t", {"vcov": {"CRV1": "g"}, "weights": "v"}, None),
        ("y ~ x + z | g + t", {}, None),
        ("y ~ x + z + factor(g)", {}, None),
        ("count ~ x + z", {"family": "quasipoisson"}, None),
        ("count ~ x + z", {"family": "poisson", "vcov": {"CRV1": "g"}}, None),
        ("Surv(time, event) ~ x + z + cluster(g)", {}, None),
        ("y ~ x + z", {"variances": "v", "vcov": "knha"}, None),
        ("y ~ x + z + (1 | g)", {}, "satterthwaite"),
    ],
)
def test_a_line_is_the_analysis_without_that_unit(formula, options, df, by):
    data, test = panel(), {"df": df, "alpha": 0.1, "null_value": 0.3}
    fit = cw.fit(formula, data, **options)
    result = cw.leave_one_out(fit, SUM, by=by or cw.ROWS, **test)
    close(
        [result.full[name] for name in COLUMNS],
        [cw.estimate(fit, SUM, **test)[name][0] for name in COLUMNS],
        1e-9,
    )
    for unit in (0, 7):
        refit = cw.fit(formula, data[(data.g if by else data.index) != unit], **options)
        expected = cw.estimate(refit, SUM, **test)
        assert 0 < expected["p_value"][0] < 1
        close(
            [result[name][unit] for name in COLUMNS], [expected[name][0] for name in COLUMNS], 1e-5
        )


def test_the_interval_and_the_p_value_are_those_of_a_t_test():
    fit = cw.fit("y ~ x + z", panel())
    line = cw.estimate(fit, "z", alpha=0.1, null_value=0.2).to_pandas().iloc[0]
    law = stats.t(117, fit.coef[2], fit.se[2])
    close(
        [line.lower, line.upper, line.p_value],
        [*law.interval(0.9), 2 * min(law.cdf(0.2), law.sf(0.2))],
        1e-10,
    )


def test_a_unit_that_alone_informs_the_target_has_a_status():
    data = panel().assign(treated=lambda rows: 1.0 * (rows.g == 3) * (rows.t > 2))
    for vcov in (None, {"CRV1": "g"}):
        result = cw.leave_one_out(cw.fit("y ~ treated | g + t", data, vcov=vcov), "treated", by="g")
        assert np.flatnonzero(result["status"] != "ok").tolist() == [3]
        assert np.flatnonzero(np.isnan(result["se"])).tolist() == [3]


def test_the_summary_names_the_units_that_change_the_verdict():
    fit = cw.fit(
        "l_homicide ~ post | sid + year",
        pd.read_csv(shared("castle_doctrine.csv")),
        weights="popwt",
        vcov={"CRV1": "sid"},
    )
    result = cw.leave_one_out(fit, "post", by="sid")
    lost = ", ".join(map(str, result.labels[result["p_value"] >= 0.05][:3]))
    text = " ".join(str(result).split())
    assert "by a t test on 49 degrees of freedom with CRV1 errors by sid" in text
    assert lost
    assert f"sid {lost}" in text.partition("It is no longer significant without")[2]


def test_results_are_stored_drawn_and_exported():
    fit = cw.fit("y ~ x + z + (1 | g)", panel())
    for result in (cw.estimate(fit, ["x", SUM]), cw.leave_one_out(fit, SUM)):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
        assert "x - 2 * z" in result.to_html()
        assert '"p_value"' in result.to_json()
        assert result.plot_kinds == ("forest",)


@pytest.mark.parametrize("goal", ["sign", "significance"])
@pytest.mark.parametrize("seed", range(6))
def test_no_smaller_set_overturns_a_combination_than_is_proved(seed, goal):
    data = panel(18, seed).assign(f=lambda rows: rows.index % 3)
    fit, target = cw.fit("y ~ x + factor(f)", data), {"x": 1, "factor(f)[T.1]": 0.5}
    margin = cw.estimate(fit, target)["estimate"][0] - 0.8
    result = cw.overturn(fit, target, goal=goal, null_value=margin)
    X, y = np.column_stack([np.ones(18), data.x, data.f == 1, data.f == 2]), data.y.to_numpy()

    def verdict(gone):
        rest = np.delete(np.arange(18), gone)
        inverse, weights = np.linalg.inv(X[rest].T @ X[rest]), np.array([0, 1, 0.5, 0])
        coef = inverse @ X[rest].T @ y[rest]
        variance = ((y[rest] - X[rest] @ coef) ** 2).sum() / (len(rest) - 4)
        t = (weights @ coef - margin) / np.sqrt(variance * weights @ inverse @ weights)
        return t > 0 if goal == "sign" else abs(t) > stats.t.isf(0.025, len(rest) - 4)

    start = verdict([])
    assert verdict(result.removed) != start
    for size in range(1, min(result.lower_bound, 4)):
        assert all(verdict(list(gone)) == start for gone in itertools.combinations(range(18), size))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: cw.estimate(fit, "w"), "'w', which is not a coefficient"),
        (lambda fit: cw.estimate(fit, "twice"), "aliased"),
        (lambda fit: cw.estimate(fit, 3), "no target"),
        (lambda fit: cw.estimate(fit, []), "is empty"),
        (lambda fit: cw.estimate(fit, {"x": 0}), "not zero"),
        (lambda fit: cw.estimate(fit, "x", null_value=np.nan), "finite number"),
        (lambda fit: cw.leave_one_out(fit, ["x", "z"]), "stands for 2 targets"),
        (lambda fit: cw.leave_one_out(fit, "x", df="satterthwaite"), "Leave it out"),
    ],
)
def test_refusals(call, message):
    with doubts_allowed():
        fit = cw.fit("y ~ x + z + twice", panel().assign(twice=lambda rows: 2 * rows.x))
    with pytest.raises(cw.InputError, match=message):
        call(fit)


def test_a_p_value_is_never_rounded_onto_its_level():
    assert [p_value_text(p) for p in (0.0505, 0.04996, 0.05, 0.031, 1e-9)] == [
        "0.051",
        "0.04996",
        "0.05",
        "0.031",
        "1e-09",
    ]


def refitted_lines(formula, data, options, target, labels, df=None):
    """Fit afresh without each label. A line is NaN if the others give the target no test."""
    lines = []
    for label in pd.unique(labels):
        with doubts_allowed():
            refit = cw.fit(formula, data[labels != label], **options)
        tested = cw.estimate(refit, target, df=df)
        lines.append([tested[name][0] for name in COLUMNS[:3]])
    return np.transpose(lines)


def count_fresh_fits(monkeypatch, fit):
    kind, calls = type(fit._model), []
    real = kind.fit_without
    monkeypatch.setattr(kind, "fit_without", lambda *given: calls.append(1) or real(*given))
    return calls


@pytest.mark.parametrize("by", ["g", "t", "pair", None])
@pytest.mark.parametrize("vcov", ["HC1", {"CRV1": "g"}, {"CRV1": "pair"}, {"CRV1": "g + t"}])
@pytest.mark.parametrize("effects", ["g", "g + t"])
def test_absorbed_effects_with_robust_errors_need_few_fresh_fits(effects, vcov, by, monkeypatch):
    # The gaps leave some levels two rows, so that a deletion can make a singleton.
    data = panel(96).drop([0, 1, 2, 3, 20, 47]).assign(pair=lambda rows: rows.g // 2)
    formula, options = f"y ~ x + z | {effects}", {"vcov": vcov, "weights": "v"}
    with doubts_allowed():
        fit = cw.fit(formula, data, **options)
    labels = data[by] if by else data.index
    expected = refitted_lines(formula, data, options, SUM, labels)
    fresh = count_fresh_fits(monkeypatch, fit)
    result = cw.leave_one_out(fit, SUM, by=by)
    close([result[name] for name in COLUMNS[:3]], expected, 1e-8)
    assert len(fresh) <= 2


@pytest.mark.parametrize("df", [None, "satterthwaite"])
@pytest.mark.parametrize("reml", [True, False])
def test_unstructured_refits_side_by_side_equal_fresh_fits(reml, df, monkeypatch):
    data = panel(360).query("t < 4").sample(frac=0.85, random_state=1)
    data.loc[data.g == 5, "y"] *= 8  # which may be left to a fresh fit
    options = {"correlation": "unstructured", "groups": "g", "times": "t", "weights": "v"}
    fit = cw.fit("y ~ x + z + factor(t)", data, reml=reml, **options)
    expected = refitted_lines(fit.formula, data, options | {"reml": reml}, SUM, data.g, df)
    fresh = count_fresh_fits(monkeypatch, fit)
    result = cw.leave_one_out(fit, SUM, df=df)
    close([result[name] for name in COLUMNS[:3]], expected, 1e-6)
    assert len(fresh) <= 3


def test_unstructured_refits_leave_a_cluster_with_its_own_coefficient_to_a_fresh_fit():
    data = panel(240).query("t < 3").assign(own=lambda rows: 1.0 * (rows.g == 3))
    options = {"correlation": "unstructured", "groups": "g", "times": "t"}
    fit = cw.fit("y ~ x + own", data, **options)
    result = cw.leave_one_out(fit, "x", df="satterthwaite")
    expected = refitted_lines(fit.formula, data, options, "x", data.g, "satterthwaite")
    close([result[name] for name in COLUMNS[:3]], expected, 1e-6)
    assert cw.leave_one_out(fit, "own")["status"][3] == "not estimable"
