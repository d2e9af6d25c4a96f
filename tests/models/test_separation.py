"""A separated fit names the infinite coefficients, and the rows that are fitted perfectly."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import casewise as cw


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": 1e4 * rng.normal(size=150), "g": np.arange(150) % 10})
    table["y"] = (table.x / 1e4 + table.g / 3 - 1.5 + rng.logistic(size=150) > 0) * 1
    table.loc[20, ["x", "y"]] = 4e5, 1  # it is fitted all but perfectly, and is not separated
    table.loc[[7, 9], "y"] = 1, 0
    return table.assign(h=table.index % 7, rare=1e-3 * (table.index == 7), odd=table.index == 9)


@pytest.mark.parametrize("bars", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_a_mixed_model_names_the_term_and_the_row(bars, data):
    with pytest.raises(cw.InputError, match=r"row 7 is fitted .* coefficient of 'rare' is"):
        cw.fit(f"y ~ x + rare + {bars}", data, family="binomial")


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", link) for link in ("logit", "probit", "cloglog")] + [("quasibinomial", None)],
)
def test_several_terms_and_rows_are_named(family, link, data):
    data = data.assign(x=data.x.mask(data.index == 2), weight=50.0)
    named = r"row 7, row 9 are fitted .* coefficients of 'rare', 'odd\[T.True\]' are"
    with pytest.warns(cw.FitWarning, match=named):
        cw.fit("y ~ x + rare + odd", data, family=family, link=link, weights="weight")


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negative_binomial"])
def test_a_level_of_zero_counts_is_named(family, data):
    data = data.assign(y=(data.h != 3) * data.g**2).set_axis(data.index + 1000)
    named = r"row 3 \(index 1003\), .* and 16 more are .* of 'factor\(h\)\[T.3\]' is"
    with pytest.warns(cw.FitWarning, match=named):
        cw.fit("y ~ factor(h)", data, family=family)


def test_complete_separation_is_of_every_row(data):
    with pytest.warns(cw.FitWarning, match=r"every row is fitted .*'x'"):
        cw.fit("I(x > 0) ~ x", data, family="binomial")


def test_dask_names_the_term(data):
    with pytest.warns(cw.FitWarning, match="the coefficient of 'rare' is infinite"):
        cw.fit("y ~ x + rare", dask.dataframe.from_pandas(data, npartitions=3), family="binomial")


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"family": "binomial"}),
        ("y", {"family": "poisson"}),
        ("y", {"family": "ordinal"}),
        ("Surv(1 + g + h / 7, y)", {}),
        ("Surv(1 + g + h / 7, y)", {"family": "weibull"}),
    ],
)
def test_refits_give_no_value_for_an_infinite_coefficient_and_keep_the_others(
    response, options, data
):
    data = data.drop(20).assign(never=1.0 * ((data.y == 0) & (data.h == 3)))
    with pytest.warns(cw.FitWarning, match="'never'"):
        fit = cw.fit(f"{response} ~ x + never", data, **options)
    with pytest.warns(cw.FitWarning, match="'never'"):
        rest = cw.fit(f"{response} ~ x + never", data[data.g > 0], **options)
    lost, kept = (cw.leave_one_out(fit, name, by="g") for name in ("never", "x"))
    assert (set(lost["status"]), set(kept["status"])) == ({"not estimable"}, {"ok"})
    assert kept["estimate"][0] == pytest.approx(rest.coef[fit.names.index("x")], rel=1e-6)
    changes = cw.deletion(fit, by="g", method="refit").dfbeta
    assert (np.isnan(changes) == (np.array(fit.names) == "never")).all()
    with pytest.warns(cw.FitWarning, match="never is infinite, so no set can be confirmed"):
        assert not cw.overturn(fit, "never").found
