"""Ordinal regression, against R's ordinal package and on awkward input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, close_overall, doubts_allowed, r_cases, r_data

import casewise as cw
from casewise import reference
from casewise.cli import main

LINKS = ("logit", "probit", "cloglog")
WINE = r_data("wine")


def ordinal(formula, data, **options):
    return cw.fit(formula, data, family="ordinal", **options)


def sample(n, link="logit", seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": np.arange(n) // 3})
    latent = data.x + reference.ordinal.LAWS[link].rvs(size=n, random_state=rng)
    return data.assign(y=np.digitize(latent, [-1.5, -0.5, 0.5]) + 1.0)


@pytest.mark.parametrize(
    "case", r_cases("ordinal"), ids=lambda case: f"{case['data']} {case['link']}"
)
def test_the_fit_and_its_refits_equal_clm(case):
    options = {"link": case["link"], "weights": case["weights"] or None}
    fit = ordinal(case["formula"], r_data(case["data"]), **options)
    cuts = sum("|" in name for name in case["names"])
    assert (fit.names[:cuts], fit.notes) == (tuple(case["names"][:cuts]), ())
    close([*fit.coef, *fit.se, fit.loglik], [*case["coef"], *case["se"], case["loglik"]], 1e-7)
    result = cw.deletion(fit, by=case["by"] or None, method="refit")
    lines = [result.labels.tolist().index(unit) for unit in case["deleted"]]
    close_overall(result.dfbeta[lines], fit.coef - case["refit_coef"], 1e-7)
    close(result.dfbeta[lines] / result.dfbetas[lines], case["refit_se"], 1e-7)


def test_two_levels_are_a_binomial_model():
    data = sample(200).assign(y=lambda rows: rows.y > 2)
    ours, binomial = ordinal("y ~ x + z", data), cw.fit("y ~ x + z", data, family="binomial")
    close(ours.coef * [-1, 1, 1], binomial.coef, 1e-9)
    close_overall(cw.deletion(ours)["cd"], cw.deletion(binomial)["cd"], 1e-8)
    vcov = {"vcov": {"CRV1": "g"}}
    robust = cw.fit("y ~ x + z", data, family="binomial", **vcov)
    close(ordinal("y ~ x + z", data, **vcov).se, robust.se, 1e-8)


@pytest.mark.parametrize("link", LINKS)
def test_responses_are_drawn_with_the_models_chances(link):
    model = ordinal("y ~ x + offset(z)", data := sample(50, link), link=link)._model
    drawn = model.equations.quantiles(
        model.coef, model.rows, np.tile(np.arange(0.5, 1e4) / 1e4, (50, 1))
    )
    expected = reference.ordinal.chances(
        model.coef, data[["x"]].to_numpy(), data.z.to_numpy(), link
    )
    assert np.abs((drawn[:, :, None] == np.arange(4)).mean(axis=1) - expected).max() < 2e-4


@pytest.mark.parametrize("link", LINKS)
def test_p_values_hold_their_level_under_the_model(link):
    fit = ordinal("y ~ x + z", data := sample(3000, link), link=link)
    rows, clusters = (cw.screen(fit, by=by, replicates=0, rng=0) for by in (None, "g"))
    assert stats.kstest(clusters["p_value"], "uniform").statistic < 0.06
    assert np.mean(rows["p_value"] <= 0.05) < 0.06
    # Where x is high, no other level would move the fit as far as the lowest does.
    lowest = data[(data.y == 1) & (data.x > 0.5)]
    chances = reference.ordinal.chances(fit.coef, lowest[["x", "z"]].to_numpy(), 0, link)[:, 0]
    close(np.median(rows["p_value"][lowest.index] / chances), 1, 0.2)
    assert not rows["flagged"].any()


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("code", [-20, 99, 9999, -999, 1e9])
def test_a_miscoded_covariate_is_flagged_under_every_link(link, code):
    data = sample(300, link)
    data.loc[0, "y"] = 2.0
    sound, spoilt = (
        ordinal("y ~ x + z", data[1:], link=link),
        data.assign(x=data.x.mask(data.index == 0, code)),
    )
    with doubts_allowed():
        result = cw.screen(ordinal("y ~ x + z", spoilt, link=link), null="robust", rng=0)
    assert np.flatnonzero(result["flagged"]).tolist() == [0]
    assert (np.abs(result.clean_coef - sound.coef) < sound.se).all()
    assert cw.screen(sound, new=spoilt[:5], rng=0)["flagged"][0]


def test_a_batch_has_a_status_for_a_level_that_the_fit_lacks():
    data = sample(100)
    for formula in ("y ~ x", "factor(y) ~ x"):
        batch = cw.screen(ordinal(formula, data), new=data[:3].assign(y=[1, 7, 2.5]), rng=0)
        assert batch["status"].tolist() == ["ok", "new level", "new level"]


def test_an_aliased_column_is_left_out():
    data = sample(100).assign(twice=lambda rows: 2 * rows.x + 1)
    with pytest.warns(cw.FitWarning, match="Aliased.*twice"):
        fit = ordinal("y ~ x + twice + z", data)
    plain = ordinal("y ~ x + z", data)
    close(fit.coef, np.insert(plain.coef, 4, np.nan), 1e-9)
    close(cw.deletion(fit)["cd"], cw.deletion(plain)["cd"], 1e-8)
    assert cw.screen(fit, new=data[:2].assign(twice=0.0))["status"][0] == "not estimable"


def test_doubts_are_named():
    with pytest.warns(cw.FitWarning, match=r"High < Low < Medium.*factor\(Sat, levels"):
        ordinal("Sat ~ Infl", r_data("housing"), weights="Freq")
    with pytest.warns(cw.FitWarning, match="rating is 99 in 1 row.*takes that for a level"):
        ordinal("rating ~ temp", WINE.assign(rating=WINE.rating.mask(WINE.index == 3, 99)))
    with pytest.warns(cw.FitWarning, match="separated, so the estimate of 'best' is infinite"):
        fit = ordinal(
            "rating ~ temp + best", WINE.assign(best=1 * (WINE.index == WINE.rating.idxmax()))
        )
    assert not fit.converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * y) ~ x", {}, "has 1 distinct value"),
        ("z ~ x", {}, "For a continuous response, leave out the family"),
        ("y ~ x", {"link": "log"}, "'logit' or 'probit' or 'cloglog'"),
        ("y ~ x + (1 | g)", {}, "cannot be used in an ordinal regression"),
        ("y ~ x", {"shape": 2}, "shape cannot be used in an ordinal regression"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        ordinal(formula, sample(300), **options)


def test_from_the_shell(tmp_path, capsys):
    WINE.to_csv(tmp_path / "wine.csv", index=False)
    words = ["audit", str(tmp_path / "wine.csv"), "rating ~ temp + contact", "--by", "judge"]
    assert main([*words, "--family", "ordinal", "--link", "probit"]) == 0
    assert "Ordinal regression (probit link)" in capsys.readouterr().out
