"""What a printed fit shows."""

import pickle
import re

import numpy as np
import pytest
from scipy import stats
from support import close, r_data

import casewise as cw


def line_of(fit, name):
    (line,) = (line for line in str(fit).splitlines() if line.startswith(f"{name}  "))
    return line.removeprefix(name)


def numbers(fit, name):
    return [float(text) for text in re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", line_of(fit, name))]


@pytest.mark.parametrize("vcov", [None, "HC3", {"CRV1": "carb"}])
def test_least_squares_against_statsmodels(vcov):
    formulas, cars = pytest.importorskip("statsmodels.formula.api"), r_data("mtcars")
    options = {"cov_type": vcov or "nonrobust"}
    if isinstance(vcov, dict):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": cars.carb}}
    theirs = formulas.ols("mpg ~ wt + qsec", cars).fit(use_t=True, **options)
    fit = cw.fit("mpg ~ wt + qsec", cars, vcov=vcov)
    close(numbers(fit, "qsec")[2:4], theirs.conf_int().loc["qsec"], 1e-3)
    assert numbers(fit, "qsec")[4] == float(f"{theirs.pvalues['qsec']:.2g}")
    assert f"by a t test on {5 if isinstance(vcov, dict) else 29} degrees of freedom" in str(fit)


@pytest.mark.parametrize(
    ("formula", "data", "options", "kind", "baseline"),
    [
        ("am ~ wt", "mtcars", {"family": "binomial"}, "odds", "Intercept"),
        ("am ~ wt", "mtcars", {"family": "quasibinomial"}, "odds", "Intercept"),
        ("y ~ week", "bacteria", {"family": "binomial", "link": "log"}, "risk", "Intercept"),
        ("y ~ week + (1 | ID)", "bacteria", {"family": "binomial"}, "odds", "Intercept"),
        ("carb ~ wt", "mtcars", {"family": "poisson"}, "rate", "Intercept"),
        ("carb ~ wt | gear", "mtcars", {"family": "poisson"}, "rate", None),
        ("Days ~ Eth", "quine", {"family": "negative_binomial"}, "rate", "Intercept"),
        ("mpg ~ disp", "mtcars", {"family": "gamma", "link": "log"}, "mean", "Intercept"),
        ("rating ~ temp", "wine", {"family": "ordinal"}, "odds", "4|5"),
        ("Surv(time, status) ~ karno", "veteran", {}, "hazard", None),
    ],
)
def test_ratios(formula, data, options, kind, baseline):
    fit = pickle.loads(pickle.dumps(cw.fit(formula, r_data(data), **options)))
    assert f"{kind} ratio (95% interval)" in str(fit)
    tested = cw.estimate(fit, fit.names[-1])
    expected = np.exp([tested[column][0] for column in ("estimate", "lower", "upper")])
    close(numbers(fit, fit.names[-1])[-3:], expected, 5e-3)
    close(np.log(numbers(fit, fit.names[-1])[-3:]), np.log(expected), 0.05)
    assert baseline is None or "(" not in line_of(fit, baseline)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("mpg ~ wt", {}),
        ("am ~ wt", {"family": "binomial", "link": "probit"}),
        ("gear ~ wt", {"family": "ordinal", "link": "probit"}),
        ("carb ~ 0 + factor(gear)", {"family": "poisson"}),
        ("carb ~ 1", {"family": "poisson"}),
    ],
)
def test_no_ratio_where_there_is_none(formula, options):
    assert "ratio" not in str(cw.fit(formula, r_data("mtcars"), **options))


def test_a_constant_column_is_the_intercept():
    cars = r_data("mtcars")
    fit = cw.fit_glm(cars.am, np.column_stack([cars.wt, np.ones(32)]), "binomial")
    assert ["(" in line_of(fit, name) for name in fit.names] == [True, False]


@pytest.mark.parametrize(("p_value", "text"), [(0.0497, "0.0497"), (0.05004, "0.05004")])
def test_a_p_value_is_not_rounded_onto_the_level(p_value, text):
    fit = cw.fit_meta(np.full(4, stats.norm.isf(p_value / 2) / 2), np.ones(4), tau2=0)
    assert line_of(fit, fit.names[0]).split()[-1] == text


def test_the_small_sample_verdict_of_a_mixed_model():
    """With every rat at every time, the exact test is that of a regression of their slopes."""
    data = r_data("BodyWeight").query("Rat != 10")
    slopes = data.groupby("Rat")[["Time", "weight"]].apply(
        lambda rat: np.polyfit(*rat.T.values, 1)[0]
    )
    rats = {"slope": slopes.to_numpy(), "Diet": data.groupby("Rat").Diet.first().to_numpy()}
    p_value = cw.estimate(cw.fit("slope ~ factor(Diet)", rats))["p_value"][-1]
    text = " ".join(str(cw.fit("weight ~ Time * factor(Diet) + (Time | Rat)", data)).split())
    assert "by a z test" in text
    assert f"another verdict at 5% for Time:factor(Diet)[T.3] (p = {p_value:.2g})." in text


def test_the_small_sample_verdict_of_correlated_errors():
    data, options = r_data("BodyWeight"), {"correlation": "exchangeable", "groups": "Rat"}
    assert "verdict" not in str(cw.fit("weight ~ Time", data, **options))
    means = data.groupby("Rat").weight.mean()
    data["weight"] -= means.mean() - 2.05 * means.sem()
    p_value = stats.ttest_1samp(data.groupby("Rat").weight.mean(), 0).pvalue
    assert f"Intercept (p = {p_value:.2g})" in str(cw.fit("weight ~ 1", data, **options))
    assert "Satterthwaite" not in str(cw.fit("weight ~ 1", data, vcov={"CRV1": "Rat"}, **options))


def test_a_large_fit_prints_without_its_degrees_of_freedom():
    y = np.random.default_rng(0).standard_normal(400_000)
    fit = cw.fit_gls(y, np.ones(len(y)), correlation="exchangeable", groups=np.arange(len(y)) // 4)
    assert "call estimate with df='satterthwaite'" in str(fit)
    assert "satterthwaite_df" not in vars(fit)


def test_a_crossover_trial_has_its_usual_test():
    y = np.random.default_rng(1).standard_normal(20) + np.arange(20) // 2
    fit = cw.fit_crossover(y, np.arange(20) // 2, [1, 2] * 10, list("TRRT" * 5), reference="R")
    changes = y[::2] - y[1::2]
    assert f"p = {stats.ttest_ind(changes[::2], changes[1::2]).pvalue:.2g}." in str(fit)


def test_long_names_keep_the_table_narrow():
    long = "the_weight_of_the_car_in_thousands_of_pounds_" * 2
    cars = r_data("mtcars").rename(columns={"wt": long})
    fit = cw.fit(f"am ~ hp + {long}", cars, family="binomial", vcov={"CRV1": "carb"})
    lines = str(fit).split("\n\n")[1].splitlines()
    assert long in lines
    assert max(map(len, lines)) <= 100
