"""What a batch's p-values are, and what it must bring."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import close, partitioned

import casewise as cw

RNG = np.random.default_rng(0)
X = pd.DataFrame({"one": 1.0, "a": RNG.normal(size=60), "b": RNG.normal(size=60)})
Y, GROUPS = X.a + RNG.normal(size=60), np.arange(60) // 4
OLD, NEW = slice(48), slice(48, None)


def screened(fit, new, **options):
    return cw.screen(fit, new=new, replicates=0, rng=0, **options)


def test_a_rows_p_value_is_its_prediction_test_and_its_deletion_from_the_joint_fit():
    found = screened(cw.fit_linear(Y[OLD], X[OLD]), (Y[NEW], X[NEW]))
    theirs = sm.OLS(Y[OLD], X[OLD]).fit().get_prediction(X[NEW])
    t = (Y[NEW] - theirs.predicted_mean) / theirs.se_obs
    close(found["p_value"], 2 * stats.t.sf(np.abs(t), 45), 1e-10)
    close(found["p_value"][0], cw.screen(cw.fit_linear(Y[:49], X[:49]))["p_value"][48], 1e-10)
    assert found.labels.tolist() == list(range(48, 60))
    assert "Batch: 12 new rows\n" in str(found)
    assert "new" not in found.options


def test_a_far_origin_costs_no_digits():
    whole = X.assign(a=np.round(100 * X.a))
    near, far = (
        screened(cw.fit_linear(Y[OLD], own[OLD]), (Y[NEW], own[NEW]))["p_value"]
        for own in (whole, whole.assign(a=whole.a + 1e14))
    )
    close(far, near, 1e-10)


@pytest.mark.parametrize("model", ["mixed", "ar1", "gamma"])
def test_a_bad_row_does_not_swamp_its_neighbours(model):
    y = np.exp(0.3 * Y + np.sin(GROUPS) / 2)
    fit, more = {
        "mixed": lambda: (cw.fit_mixed(y, X, GROUPS), [GROUPS]),
        "ar1": lambda: (cw.fit_gls(y, X, correlation="ar1"), []),
        "gamma": lambda: (cw.fit_glm(y, X, "gamma", link="log"), []),
    }[model]()
    good = screened(fit, (y, X, *more), by=cw.ROWS)
    bad = screened(fit, (y + 99 * (y.index == 5), X, *more), by=cw.ROWS)
    assert bad["flagged"][5]
    close(np.delete(bad["p_value"], 5), np.delete(good["p_value"], 5), 1e-12)


def test_a_p_value_owes_nothing_to_the_rest_of_the_batch():
    y = np.exp(0.3 * Y)
    fit = cw.fit_glm(y, X, "inverse_gaussian", link="log")
    close(screened(fit, (y[:1], X[:1]))["p_value"], screened(fit, (y, X))["p_value"][:1], 1e-12)


@pytest.mark.filterwarnings("ignore::casewise.FitWarning")
@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(
    ("extra", "options"), [("", {}), ("", {"family": "poisson"}), (" + (1 | g)", {})]
)
def test_a_row_that_breaks_an_alias_is_not_estimable(extra, options, on_dask):
    table = X.assign(y=np.arange(60) % 7, g=GROUPS, u=[*"pqp"] * 20, v=[*"rrs"] * 20, level=5)
    table["sum"] = 1e6 + table.a / 3 - table.b
    data = partitioned(table, [20]) if on_dask else table
    fit = cw.fit(f"y ~ a + b + sum + level + u * v{extra}", data, **options)
    new = table[:6].copy()
    new.loc[1, "v"] = "s"  # a cell that was empty
    new.loc[2, "sum"] += 1e-3
    new.loc[3, "level"] = 6
    new.loc[4, ["a", "sum"]] += [3e3, 1e3]  # far out, but in the span
    found = screened(fit, new, by=cw.ROWS)
    assert found["status"].tolist() == ["ok", *["not estimable"] * 3, "ok", "ok"]
    plain = cw.fit(f"y ~ a + b + u + v{extra}", table, **options)
    close(found["cd"][::5], screened(plain, new, by=cw.ROWS)["cd"][::5], 1e-5)


def test_a_mean_that_the_family_cannot_have_is_judged_by_its_response():
    fit = cw.fit_glm(np.round(20 + 3 * Y), X, "poisson", link="identity")
    just_below_zero = -(fit.coef[0] + 0.01) / fit.coef[1]
    design = [[1, -50, 0], [1, 0, 0], [1, just_below_zero, 0]]
    found = screened(fit, ([20, 20, 0], design))
    assert found["status"].tolist() == ["ok"] * 3
    assert found["flagged"].tolist() == [True, False, False]


def test_columns_are_matched_by_name():
    fit = cw.fit_linear(Y, X)
    expected = screened(fit, (Y, X))["cd"]
    for design in (X[["b", "one", "a"]], X.to_numpy()):
        close(screened(fit, {"X": design, "y": Y})["cd"], expected, 1e-12)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ((Y, X), r"given weights.*new=\(y, X, \{'weights': ...\}\)"),
        (X.assign(y=Y), "takes arrays"),
        ((Y, X, Y**2), "too many"),
        ((Y, X, {"weights": Y**2, "offset": Y}), "'offset', which the fit was not given"),
        ((Y, X.rename(columns={"b": "c"}), {"weights": Y**2}), "lacks 'b'"),
        ((Y[:3], [1, 2, 3], {"weights": [1] * 3}), r"shape \(3, 1\)"),
        ((Y, X[::-1], {"weights": Y**2}), "different indexes"),
        ((Y, X, {"weights": -(Y**2)}), "weights is negative"),
        ((Y, X.assign(a=np.inf), {"weights": Y**2}), "X column 'a' is infinite at row 0"),
    ],
)
def test_bad_arrays(new, message):
    with pytest.raises(cw.InputError, match=message):
        cw.screen(cw.fit_linear(Y, X, weights=Y**2), new=new)


def test_forms_of_a_binomial_response():
    yes = (Y > 0).to_numpy()
    fit, counts = cw.fit_glm(np.where(yes, "yes", "no"), X, "binomial"), np.c_[yes * 2, ~yes * 3]
    found = screened(fit, (["no", "maybe", None], X[:3]))
    assert found["status"].tolist() == ["ok", "new level", "missing"]
    close(found["cd"][0], screened(cw.fit_glm(yes, X, "binomial"), ([0], X[:1]))["cd"][0], 1e-10)
    fit, shares = cw.fit_glm(counts, X, "binomial"), cw.fit_glm(yes, X, "binomial", weights=3 - yes)
    expected = screened(shares, (yes, X, {"weights": 3 - yes}))
    close(screened(fit, (counts, X))["p_value"], expected["p_value"], 1e-9)
    with pytest.raises(cw.InputError, match="successes, failures"):
        cw.screen(fit, new=(yes, X))


def test_where_a_correlation_is_not_defined():
    y, visit = Y + 1.2 * (-1) ** np.arange(60), np.arange(60) % 4

    def statuses(correlation, groups, times):
        fit = cw.fit_gls(y, X, correlation=correlation, groups=GROUPS, times=visit)
        new = (y[: len(times)], X[: len(times)], groups, {"times": times})
        return screened(fit, new, by=cw.ROWS)["status"].tolist()

    assert statuses("exchangeable", [0] + [1] * 29, range(30)) == ["ok"] + ["not estimable"] * 29
    assert statuses("ar1", [0, 1, 0, 1], [0, 0, 0.5, 3]) == ["not estimable", "ok"] * 2
    assert statuses("unstructured", [0, 0, 0], ["3", "7", "1"]) == ["ok", "new level", "ok"]
    with pytest.raises(cw.InputError, match="dates or durations, and the fit's were numbers"):
        statuses("ar1", [0, 0], ["2024-01-01", "2024-01-02"])
    with pytest.raises(cw.InputError, match="given correlation"):
        cw.screen(cw.fit_gls(y, X, correlation=np.eye(60)), new=(y, X))


def test_a_trial_keeps_its_periods_treatments_and_scale():
    subject, second = np.arange(60) // 2, np.arange(60) % 2
    treatment = np.where((subject + second) % 2, "T", "R")
    y = Y + 3 * np.sin(subject)
    plain = cw.fit_crossover(y, subject, second, treatment, reference="R")
    expected = screened(plain, (y, subject, second, treatment))["cd"][-1:]
    dates = np.datetime64("2024-01-01") + (subject + 7 * second).astype("m8[D]")
    for period in (np.where(second, "Day 15", "Day 8"), dates):
        given = (np.exp(y.to_numpy()), subject, period, treatment)
        fit = cw.fit_crossover(*given, reference="R", log=True)
        close(screened(fit, tuple(own[:-3:-1] for own in given))["cd"], expected, 1e-9)
    found = screened(plain, ([1, 2], [0, 0], [0, 1], ["R", "U"]))
    assert found["status"].tolist() == ["new level"]


def test_growth_matrices_serve_as_a_batch():
    Y, X, T = cw.growth_matrices(
        cw.datasets.dental(), "distance", subject="Subject", time="age", between="0 + Sex"
    )
    fit = cw.fit_growth(Y[3:], X[3:], T)
    expected = screened(fit, (Y[:3], X[:3], T))["cd"]
    close(screened(fit, (Y.iloc[:3, ::-1], X[:3]))["cd"], expected, 1e-12)
    with pytest.raises(cw.InputError, match="T is not the fit's"):
        cw.screen(fit, new=(Y, X, T + 1))


def test_a_statsmodels_fit_takes_arrays():
    table = X.assign(y=Y + np.sin(GROUPS), g=GROUPS)
    fit = cw.from_statsmodels(smf.mixedlm("y ~ a + b", table, groups="g").fit())
    design = X.rename(columns={"one": "Intercept"}).iloc[:, ::-1]
    expected = screened(cw.fit("y ~ a + b + (1 | g)", table), table)["cd"]
    close(screened(fit, (table.y, design, table.g))["cd"], expected, 1e-3)
    with pytest.raises(cw.InputError, match="takes arrays"):
        cw.screen(fit, new=table)


def drawn(kind, clusters, rng):
    """A fitting call, and its arguments for clusters of four rows."""
    g = np.arange(4 * clusters) // 4
    design = np.c_[np.ones(len(g)), rng.normal(size=len(g))]
    eta, effects, noise = design @ [1, 0.5], rng.normal(size=clusters)[g], rng.normal(size=len(g))
    curves = (effects + noise).reshape(-1, 4)
    return {
        "linear": (cw.fit_linear, (eta + noise, design)),
        "mixed": (cw.fit_mixed, (eta + effects + noise, design, g)),
        "exchangeable": (
            lambda y, X, g: cw.fit_gls(y, X, groups=g, correlation="exchangeable"),
            (eta + effects + noise, design, g),
        ),
        "poisson": (lambda *a: cw.fit_glm(*a, "poisson"), (rng.poisson(np.exp(2 + eta)), design)),
        "gamma": (
            lambda *a: cw.fit_glm(*a, "gamma", link="log"),
            (rng.gamma(3, np.exp(eta)), design),
        ),
        "glmm": (
            lambda *a: cw.fit_mixed(*a, family="poisson"),
            (rng.poisson(np.exp(eta + effects / 2)), design, g),
        ),
        "growth": (
            lambda Y, X: cw.fit_growth(Y, X, np.vander(range(4), 2)),
            (curves, design[::4]),
        ),
    }[kind]


def batches_under_the_model(kind, by_rows, samples, clusters=60, batch=10):
    rng = np.random.default_rng(0)
    for _ in range(samples):
        (fitting, old), (_, new) = drawn(kind, clusters, rng), drawn(kind, batch, rng)
        by = cw.ROWS if by_rows else np.arange(len(new[0])) // (2 if kind == "growth" else 4)
        yield cw.screen(fitting(*old), new=new, by=by, replicates=0, rng=rng, adjust="holm")


@pytest.mark.parametrize("by_rows", [True, False])
@pytest.mark.parametrize(
    "kind", ["linear", "mixed", "exchangeable", "poisson", "gamma", "glmm", "growth"]
)
def test_batches_hold_their_level(kind, by_rows):
    shares = [
        (own["p_value"] <= 0.05).mean() for own in batches_under_the_model(kind, by_rows, 100)
    ]
    assert abs(np.mean(shares) - 0.05) < 3.5 * stats.sem(shares)
