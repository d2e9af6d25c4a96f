"""Absorbed effects and instruments, against refits with dummies and other tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import close, close_overall, doubts_allowed, partitioned, same_tables, shared

import casewise as cw
from casewise._grouping import Members
from casewise._runtime import Job
from casewise.cli import main
from casewise.models.absorbed import factors as absorbed_factors
from casewise.models.absorbed import narrow
from casewise.reference import panels

SEEDS = st.integers(0, 10**6)


def panel(seed=0, n=160, levels=(30, 9, 4)):
    """Sparse enough for singletons, bridges, and groups that no row connects."""
    rng = np.random.default_rng(seed)
    a = rng.choice(levels[0], n, p=rng.dirichlet(np.ones(levels[0])))
    b = np.where(rng.random(n) < 0.1, rng.integers(levels[1], size=n), a % levels[1])
    c, (x, z, other, shared_error, noise) = (
        rng.integers(levels[2], size=n),
        rng.standard_normal((5, n)),
    )
    d = z + other / 2 + shared_error + a / 10
    columns = {
        "y": x - d + np.sqrt(a) + b + c + shared_error + noise,
        "count": rng.poisson(np.exp(0.3 * x + np.sin(a) + c / 4)),
        "w": rng.lognormal(size=n),
        "group": rng.integers(6, size=n),
    }
    return pd.DataFrame(columns | {"a": a, "b": b, "c": c, "x": x, "d": d, "z": z, "other": other})


def fitted(formula, data, **options):
    with doubts_allowed():
        return cw.fit(formula, data, **options)


def dense(data, factors, instruments):
    D = panels.dummies([data[name].to_numpy() for name in factors], len(data))
    W = data[["x", "z", "other"] if instruments else ["x", "d"]]
    return [
        np.asarray(m) * np.sqrt(data.w.to_numpy())[:, None]
        for m in (data[["y"]], data[["x", "d"]], D, W)
    ]


def formula_of(factors, instruments):
    absorbed = f" | {' + '.join(factors)}" * bool(factors)
    return f"y ~ 0 + x{absorbed} | d ~ z + other" if instruments else f"y ~ x + d{absorbed}"


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(["a", "ab", "bc", "abc"]), st.booleans())
def test_every_deletion_is_a_refit_with_dummies(seed, factors, instruments):
    data = panel(seed, 110)
    fit, every = fitted(formula_of(factors, instruments), data, weights="w"), np.arange(len(data))
    y, *parts = dense(data, factors, instruments)
    coef, cov, variance = panels.fit(y[:, 0], *parts, every)
    close([*fit.coef, *fit.cov.flat, fit.residual_variance], [*coef, *cov.flat, variance], 1e-9)
    for by in (cw.ROWS, "a", "b", "c", "group"):
        found, labels = cw.deletion(fit, by=by), data.index if by is cw.ROWS else data[by]
        lines = np.arange(len(found))[:: len(found) // 12 + 1]
        refits = [panels.fit(y[:, 0], *parts, every[labels != own]) for own in found.labels[lines]]
        close_overall(found.dfbeta[lines], [coef - own[0] for own in refits], 1e-8)
        ratios = [np.linalg.det(own[1]) / np.linalg.det(cov) for own in refits]
        close(found["covratio"][lines], ratios, 1e-8)


def test_a_bridge_a_singleton_and_the_whole_models_leverage():
    a, b = [0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 3, 3, 4], [0, 1, 0, 0, 1, 1, 2, 2, 3, 2, 2, 3, 3, 3]
    rng = np.random.default_rng(0)
    y, x = rng.standard_normal((2, 14))
    fit = cw.fit_linear(y, x, absorb={"a": a, "b": b})
    found, design = (
        cw.deletion(fit),
        np.column_stack([x, panels.dummies([np.array(a), np.array(b)], 14)]),
    )
    close(found["total_leverage"], np.diag(design @ np.linalg.pinv(design)), 1e-12)
    assert np.flatnonzero(found["cd"] == 0).tolist() == [6, 13]
    assert set(found["status"]) == {"ok"}
    close(found["covratio"][[6, 13]], [1, 1], 1e-12)
    assert cw.screen(fit)["p_value"][[6, 13]].tolist() == [1, 1]
    assert "14 rows, absorbing a (5) and b (4), with 1 singleton" in str(fit)
    with doubts_allowed():
        dummies = cw.deletion(cw.fit_linear(y, design))
    usual = found["cd"] > 0
    close(found["student_resid"][usual], dummies["student_resid"][usual], 1e-9)
    by_a = cw.deletion(fit, by="a")["total_leverage"]
    close(by_a, np.bincount(a, found["total_leverage"]), 1e-12)


def test_a_long_chain_of_firms_and_large_effects():
    """The worst connected graph that there is, with effects a billion times the errors."""
    rng, rows = np.random.default_rng(0), np.arange(6000)
    worker, firm, (x, noise) = rows // 4, (rows + 2) // 4, rng.standard_normal((2, 6000))
    huge = 2.0**30 * rng.integers(5, size=1501)[firm]
    noise = np.round(noise * 2**16) / 2**16
    groups = {"worker": worker, "firm": firm}
    fit, plain = (cw.fit_linear(y, x, absorb=groups) for y in (noise + huge, noise))
    pairs = [own[::2] - own[1::2] for own in (noise, x)]
    close(plain.coef, cw.fit_linear(*pairs).coef, 1e-10)
    close_overall(cw.deletion(fit).dfbeta, cw.deletion(plain).dfbeta, 1e-5)


@pytest.mark.parametrize("added", [False, True])
@pytest.mark.parametrize("factors", ["", "ab"])
def test_the_null_law_of_two_stages(factors, added):
    data, gone = panel(3), np.array([4, 9, 30, 31])
    model, (_, *parts) = (
        fitted(formula_of(factors, True), data, weights="w")._model,
        dense(data, factors, True),
    )
    every, to_coef = np.arange(len(data)), model.coordinates.to_coef()
    if added:
        estimates = model.trimmed(gone, Job()).as_estimates()
        model = model.evaluate_at(estimates, every, Job()).given(~np.isin(every, gone), Job())
        to_coef = estimates.coordinates.to_coef()
    full, rest = (panels.estimator(*parts, kept)[0] for kept in (every, np.delete(every, gone)))
    found = model.exact_steps(Members(gone, np.array([0, 4])), Job()).null_weights(to_coef.T, added)
    close(found[0], np.linalg.eigvalsh((full - rest) @ (full - rest).T)[::-1], 1e-8)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["a", "ab", "abc"]))
def test_units_added_with_new_levels_or_new_links(seed, factors):
    data = panel(seed)
    model, every = (
        fitted(formula_of(factors, False), data, weights="w")._model,
        np.arange(len(data)),
    )
    (y, *parts), sets = (
        dense(data, factors, False),
        [every[data.a == data.a[0]], every[data.b == data.b[1]], every[::40]],
    )
    known = ~np.isin(every, np.concatenate(sets))
    estimates = model.trimmed(every[~known], Job()).as_estimates()
    held, coordinates = (
        model.evaluate_at(estimates, every, Job()).given(known, Job()),
        estimates.coordinates,
    )
    for rows in (*sets, *np.split(sets[1], len(sets[1]))[:5]):
        (score,), (information,) = held.unit_scores(Members(rows, np.array([0, len(rows)])), Job())
        step = coordinates.to_coef() @ np.linalg.solve(np.eye(2) + information, score)
        expected = panels.fit(y[:, 0], *parts, np.union1d(every[known], rows))[0]
        close(coordinates.coef() + step * coordinates.resid_norm, expected, 1e-8)


@pytest.mark.parametrize("by", [cw.ROWS, "a", "group"])
@pytest.mark.parametrize(
    "formula", ["y ~ x | d ~ z + other", "y ~ 1 | a + c | d + x ~ z + other + I(x + w)"]
)
def test_each_units_effect_on_the_first_stage(formula, by):
    data = panel(1)
    found, labels = (
        cw.deletion(fitted(formula, data), by=by),
        data.index if by is cw.ROWS else data[by],
    )
    expected = [
        fitted(formula, data[labels != own]).first_stage_f.min() for own in found.labels[:6]
    ]
    close(found["first_stage_f"][:6], expected, 1e-9)


def wide(seed, absorbed):
    """A fit of 26 coefficients and 30 excluded instruments, from any of its rows; and clusters."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(130), rng.choice([1, 1, 2, 3, 5, 16], 130))
    X, Z = rng.standard_t(4, (len(groups), 24)), rng.standard_normal((len(groups), 30))
    X[:, 5], Z[:, 0] = groups == 7, groups == 9  # a coefficient and an instrument that can be lost
    error, weights = rng.standard_normal(len(X)), rng.lognormal(size=len(X))
    D = Z[:, 1:3] + Z[:, 3:5] + error[:, None]
    y, level = X[:, 0] + D[:, 0] + error + rng.standard_t(3, len(X)), np.arange(len(X)) % 11

    def fit(rows):
        with doubts_allowed():
            absorb = level[rows] if absorbed else None
            return cw.fit_iv(
                y[rows], X[rows], D[rows], Z[rows], weights=weights[rows], absorb=absorb
            )

    return fit, groups


@pytest.mark.parametrize("contrasts", [None, ["d0"], [f"x{k}" for k in range(6, 24)]])
@pytest.mark.parametrize("absorbed", [False, True])
def test_small_units_of_a_wide_design_with_instruments(absorbed, contrasts, monkeypatch):
    refit, groups = wide(0, absorbed)
    fit = refit(slice(None))

    def results():
        for by in (None, groups):
            deleted = cw.deletion(fit, by=by, contrasts=contrasts)
            yield deleted.dfbeta
            yield from (deleted[name] for name in ("cd", "leverage", "mdffits", "covratio"))
            yield deleted["first_stage_f"]
            for null in ("model", "robust"):
                screened = cw.screen(fit, by=by, contrasts=contrasts, null=null, replicates=0)
                yield from (screened["cd"], screened["p_value"])

    in_spans = list(results())
    by_cluster = cw.deletion(fit, by=groups, contrasts=contrasts)
    for cluster in (0, 1, 2, 3, 4, 9):
        rest = refit(groups != cluster)
        close_overall(by_cluster.dfbeta[cluster], fit.coef - rest.coef, 1e-9)
        close(by_cluster["first_stage_f"][cluster], rest.first_stage_f.min(), 1e-9)
    monkeypatch.setattr(narrow, "COLUMNS_EACH", 100)
    for values, expected in zip(in_spans, results(), strict=True):
        np.testing.assert_allclose(values, expected, 1e-6, 1e-11)


def years(seed):
    """Four panels that share no level of a, b or c. A `group` is in all of them."""
    data = pd.concat([panel(seed + k, 70 + 30 * k).assign(year=k) for k in range(4)])
    return data.reset_index(drop=True)


@pytest.mark.parametrize("least", [1, 12])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + d | a^year + b^year", "gaussian"),
        ("y ~ x | a^year + b^year + c^year | d ~ z", "gaussian"),
        ("count ~ x | a^year + b^year", "poisson"),
    ],
)
def test_effects_in_unconnected_parts_equal_one_block(formula, family, least, monkeypatch):
    data = years(least)
    data.loc[3, "w"] = 1e8 if family == "gaussian" else 1  # its levels are predicted from the rest

    def results():
        fit = fitted(formula, data, family=family, weights="w", vcov={"CRV3": "group"})
        values = [fit.coef, fit.se, fit._model.scale.df]
        for by in (None, "a", "group", "year"):
            deleted = cw.deletion(fit, by=by)
            values += [deleted.dfbeta, deleted["covratio"], deleted["total_leverage"]]
            with doubts_allowed():
                values.append(cw.screen(fit, by=by, null="robust", replicates=0, rng=0)["cd"])
        values.append(cw.deletion(fit, by="a", method="refit").dfbeta)
        return values, len(absorbed_factors.parts_of(fit._model.pattern))

    whole, count = results()
    assert count == 0
    monkeypatch.setattr(absorbed_factors, "PART", least)
    in_parts, count = results()
    assert count > 2
    for values, expected in zip(in_parts, whole, strict=True):
        close_overall(values, expected, 1e-6)


@pytest.mark.parametrize("weight", [1e8, 1e10])
def test_a_huge_weight_changes_no_count_of_the_effects_lost(weight):
    for seed in range(12):
        data = panel(seed, 70)
        data.loc[3, "w"] = weight
        fit = cw.fit("y ~ x | a + b", data, weights="w")
        deleted = cw.deletion(fit, by="group")
        refits = [cw.fit(fit.formula, data[data.group != g], weights="w") for g in deleted.labels]
        close(deleted["covratio"], [rest.cov[0, 0] / fit.cov[0, 0] for rest in refits], 1e-4)


def test_effects_too_many_for_one_block_fit_in_parts():
    rng, rows = np.random.default_rng(0), np.arange(400_000)
    worker, firm = rows // 4, rows // 20 * 4 + rng.integers(4, size=len(rows))
    y, x = rng.standard_normal((2, len(rows)))
    fit = cw.fit_linear(y, x, absorb={"worker": worker, "firm": firm})
    D = panels.dummies([worker[:20], firm[:20]], 20)
    within = x[:20] - D @ np.linalg.pinv(D) @ x[:20]
    leverages = np.diag(D @ np.linalg.pinv(D)) + within**2 * fit.cov[0, 0] / fit.residual_variance
    close(cw.deletion(fit)["total_leverage"][:20], leverages, 1e-9)


def test_a_unit_that_takes_an_instrument_with_it():
    data = panel(2).assign(rare=lambda own: own.group == 0)
    found = cw.deletion(fit := cw.fit("y ~ x | d ~ z + rare", data), by="group").to_pandas().loc[0]
    rest = cw.fit("y ~ x | d ~ z", data[~data.rare])
    change = fit.coef - rest.coef
    close(
        [found.cd, found.first_stage_f],
        [change @ np.linalg.solve(fit.cov, change), *rest.first_stage_f],
        1e-8,
    )
    alone = cw.deletion(fitted("y ~ x | d ~ rare", data), by="group").to_pandas().status
    assert alone[alone != "ok"].to_dict() == {0: "not estimable"}


@pytest.mark.parametrize(
    "formula",
    ["y ~ x + d | a + c", "y ~ x | a + c | d ~ z + other", "I(y - sqrt(a) - b - c) ~ x | d ~ z"],
)
def test_the_five_percent_test_for_rows_and_clusters(formula):
    rates = []
    for seed in range(60):
        fit = fitted(formula, panel(seed, 300))
        results = [cw.screen(fit, by=by, replicates=0) for by in (cw.ROWS, "a")]
        rates.append([np.mean(own["p_value"][own["cd"] > 0] < 0.05) for own in results])
    np.testing.assert_allclose(np.mean(rates, axis=0), 0.05, 0, 0.013)


def test_spellings_and_the_array_calls():
    data = panel().assign(
        x=lambda own: own.x.mask(own.index == 3), b=lambda own: own.b.mask(own.index == 8)
    )
    cells = pd.Series(zip(data.b, data.c, strict=True)).where(data.b.notna())
    fit = cw.fit("y ~ x + d | a + b^c", data, safe=True)
    for other in (
        cw.fit_linear(data.y, data[["x", "d"]], absorb={"b^c": cells, "a": data.a}),
        cw.fit("y ~ 0 + x + d | c^b + c + factor(a)", data),
    ):
        assert other.names == fit.names == ("x", "d")
        for by in (None, "b^c"):
            same_tables(cw.deletion(other, by=by), cw.deletion(fit, by=by))
    assert np.flatnonzero(cw.deletion(fit)["status"] == "missing").tolist() == [3, 8]
    arrays = cw.fit_iv(data.y, None, data.d, data.z, absorb=data.a)
    same_tables(cw.deletion(arrays), cw.deletion(cw.fit("y ~ 1 | a | d ~ z", data)))
    close(cw.fit("y ~ x | 0 | d ~ z", data).coef, cw.fit("y ~ x | d ~ z", data).coef, 1e-14)
    assert cw.fit("y ~ factor(c) | a", data).names == tuple(f"factor(c)[T.{k}]" for k in (1, 2, 3))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "absorbed", ["I(1e9 + sqrt(a))", "I(x + 1e6 * a + pi * c)", "I(0 * x + 0.1)"]
)
def test_a_covariate_that_the_effects_absorb_is_aliased(absorbed, family):
    data = panel()
    with pytest.warns(cw.FitWarning, match="Aliased"):
        fit = cw.fit(f"count ~ x + {absorbed} + d | a + c", data, weights="w", family=family)
    assert np.isnan(fit.coef).tolist() == [False, True, False]
    close(
        fit.coef[::2], cw.fit("count ~ x + d | a + c", data, weights="w", family=family).coef, 1e-8
    )


def test_a_coefficient_that_one_unit_informs_and_a_gross_outlier():
    data = panel().assign(treated=lambda own: (own.a == own.a[0]) & (own.c > 1))
    data.loc[5, "y"] = 1e7
    fit = cw.fit("y ~ x + treated | a + c", data)
    assert cw.deletion(fit, by="a")["status"][0] == "not estimable"
    found, rest = cw.deletion(fit, by="a", contrasts="x"), data[data.a != data.a[0]]
    close(found.dfbeta[0], [fit.coef[0] - cw.fit("y ~ x | a + c", rest).coef[0], np.nan], 1e-8)
    without = cw.fit(fit.formula, data.drop(5))
    close(
        cw.deletion(fit)["covratio"][5], np.linalg.det(without.cov) / np.linalg.det(fit.cov), 1e-6
    )


def test_poisson_against_dummies_with_its_refits():
    data = panel(4).assign(count=lambda own: own["count"] + 1)
    fit = cw.fit("count ~ x + d + offset(z / 5) | a + b + c", data, family="poisson", weights="w")
    plain = fitted(
        "count ~ x + d + offset(z / 5) + factor(a) + factor(b) + factor(c)",
        data,
        family="poisson",
        weights="w",
    )
    close([*fit.coef, *fit.se, fit.loglik], [*plain.coef[1:3], *plain.se[1:3], plain.loglik], 1e-9)
    for method in ("one-step", "refit"):
        found = cw.deletion(fit, by="a", method=method)
        expected = cw.deletion(plain, by="a", method=method, contrasts=["x", "d"])
        close_overall(found.dfbeta, expected.dfbeta[:, 1:3], 1e-7)


def test_separated_rows():
    data = panel(5, levels=(12, 5, 3)).assign(count=lambda own: own["count"] + 1)
    by_level, by_column = data.a == data.a[0], (data.index % 17 == 3) & (data.a != data.a[0])
    data.loc[by_level | by_column, "count"] = 0
    data["rare"] = by_column * data.w + data.a
    # Two new workers and two new firms, which a zero alone would link to the others.
    island = data[:5].assign(a=[50, 50, 51, 51, 50], b=[50, 51, 50, 51, 0], count=[2, 3, 1, 4, 0])
    data = pd.concat([data, island.assign(rare=0.0)], ignore_index=True)
    with pytest.warns(cw.FitWarning, match="Aliased.*rare"):
        fit = cw.fit("count ~ x + rare | a + b", data, family="poisson")
    separated = np.append(by_level | by_column, [False] * 4 + [True])
    np.testing.assert_array_equal(cw.deletion(fit)["status"] == "separated", separated)
    assert cw.screen(fit, by="a", rng=0)["status"][0] == "separated"
    assert f"({separated.sum()} separated left out)" in str(fit)
    close(fit.coef[:1], cw.fit("count ~ x | a + b", data[~separated], family="poisson").coef, 1e-9)


def test_a_refit_that_separates_further_rows():
    data = panel(6).assign(count=lambda own: own["count"] // 2)
    fit = cw.fit("count ~ x | a + c", data, family="poisson")
    last = np.flatnonzero(
        (data["count"] > 0) & ((data["count"] > 0).groupby(data.a).transform("sum") == 1)
    )
    found = cw.deletion(fit, subsets=last[:, None], method="refit")
    expected = [
        fit.coef - cw.fit(fit.formula, data.drop(row), family="poisson").coef for row in last
    ]
    assert np.abs(expected).max() > 1e-3
    close_overall(found.dfbeta, expected, 1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | d + other ~ z", {}, "Too few instruments: 1 excluded"),
        ("y ~ x | d ~ I(2 * x)", {}, "Too few instruments: 0 excluded"),
        ("y ~ 1 | a | d ~ sqrt(a)", {}, "Too few instruments: 0 excluded"),
        ("y ~ d | d ~ z", {}, "d is endogenous"),
        ("y ~ x | d ~ 1", {}, "not a list of endogenous terms or instruments"),
        ("y ~ x | I(2 * x) ~ z", {}, "cannot be told from the other"),
        ("count ~ x | d ~ z", {"family": "poisson"}, "cannot be used in two-stage"),
        ("w ~ x | a", {"family": "gamma"}, "Add them as dummies"),
        ("I(0 * count) ~ x | a", {"family": "poisson"}, "zero on every row"),
        ("y ~ 1 | a", {}, "absorbed effects alone"),
        ("y ~ sqrt(a) | a", {}, "absorb every covariate"),
        ("y ~ x | a - c", {}, "has a minus"),
        ("y ~ x | a[d]", {}, "Varying slopes"),
        ("y ~ x + (1 | b) | a", {}, "cannot be used with absorbed"),
        ("y ~ x | a", {"correlation": "ar1"}, "absorbed effect cannot be used"),
        ("y ~ x | nowhere", {}, "nowhere"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, panel(), **options)


def test_what_is_too_large_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    a, b = rng.integers(200_000, size=(2, 600_000))
    y, x = rng.standard_normal((2, 600_000))
    with pytest.raises(cw.InputError, match=r"Absorbing 1\d\d,\d+ levels .* needs 8\d\d.\d GB"):
        cw.fit_linear(y, x, absorb={"a": a, "b": b})
    with pytest.raises(cw.InputError, match="It can hold 1,000"):
        cw.search(cw.fit_linear(y, x, absorb=a), 2)
    with pytest.raises(cw.InputError, match="absorbed effect cannot be used with a Dask"):
        cw.fit("y ~ x | a", partitioned(panel(), [70]))


def test_weak_instruments_warn():
    data = panel()
    with pytest.warns(cw.FitWarning, match="Weak instruments"):
        cw.fit("y ~ x | d ~ w", data)
    # Each has a strong first stage, but it is the same one.
    with pytest.warns(cw.FitWarning, match="Weak instruments"):
        fit = cw.fit("y ~ 1 | d + I(d + x / 9) ~ z + other", data)
    assert fit.first_stage_f.min() > 10 > fit.cragg_donald


def test_a_search_takes_sets_that_empty_a_level():
    data = panel(7, 40, (14, 3, 2))
    fit = cw.fit("y ~ x | a + c", data)
    pairs = np.transpose(np.triu_indices(40, 1))
    expected = cw.deletion(fit, subsets=pairs)["cd"]
    close_overall(cw.all_subsets(fit, 2), expected, 1e-8)
    close(cw.search(fit, 2, top=5)["cd"], np.sort(expected)[::-1][:5], 1e-8)


@pytest.mark.parametrize(
    ("file", "formula", "estimate"),
    [
        (
            "nightlights",
            "lngdp14 ~ lndn13_fiw + fiw + fiw2 + lndn13 | year + countrycode",
            0.0216376,
        ),
        (
            "voting_rights",
            "st_icpsr_MI_rate_black ~ vra2_x_post1965 + st_census_urban_perc | state + year",
            60.6036,
        ),
    ],
)
def test_published_findings_and_their_overturning(file, formula, estimate):
    data = pd.read_csv(shared(f"{file}.csv"))
    fit = cw.fit(formula, data)
    assert float(f"{fit.coef[0]:.6g}") == estimate
    found = cw.overturn(fit, fit.names[0])
    close(found.estimate, cw.fit(formula, data.drop(found.labels)).coef[0], 1e-6)
    assert found.estimate < 0


@pytest.mark.parametrize("by", [None, "a", "c"])
@pytest.mark.parametrize("vcov", [None, "HC3", {"CRV1": "a"}, {"CRV3": "a"}])
@pytest.mark.parametrize("formula", ["y ~ other | a + c", "y ~ other | a | d ~ z"])
def test_overturn_tests_by_the_fits_own_errors(formula, vcov, by):
    data = panel(8, levels=(30, 9, 14)).assign(y=lambda own: own.y + 1.2 * own.other)
    fit = fitted(formula, data, vcov=vcov)
    found = cw.overturn(fit, "other", goal="significance", by=by)
    refit = fitted(formula, data[~(data[by] if by else data.index).isin(found.labels)], vcov=vcov)
    df = refit._sandwich.df if vcov else refit._model.scale.df
    p_value = 2 * stats.t.sf(abs(refit.coef[0] / refit.se[0]), df)
    assert found.found
    close([found.estimate, found.se, found.p_value], [refit.coef[0], refit.se[0], p_value], 1e-8)


def test_from_the_shell(tmp_path, capsys):
    data, path, out = panel(), str(tmp_path / "rows.csv"), str(tmp_path / "out.csv")
    data.to_csv(path, index=False)
    formula = "y ~ x | a + b^c | d ~ z"
    assert main(["deletion", path, formula, "--by", "b^c", "--output", out]) == 0
    close(pd.read_csv(out).cd, cw.deletion(cw.fit(formula, data), by="b^c")["cd"], 1e-9)
    assert main(["overturn", path, formula, "--coefficient", "x", "--vcov", "CRV3:group"]) == 0
    se = cw.fit(formula, data, vcov={"CRV3": "group"}).se[0]
    assert f"(CRV3 SE {se:.4g}," in capsys.readouterr().out


def test_a_damaged_pickle_is_refused():
    fit = cw.fit("y ~ x | a + b", panel())
    vars(fit._model.pattern)["codes"] = fit._model.pattern.codes[:, 1:]
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickle.dumps(fit))
