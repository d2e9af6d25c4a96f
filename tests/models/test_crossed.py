"""Several random terms: the optimum, units, untidy input, refusals and the 5% test."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import close, close_overall, doubts_allowed, partitioned, same_tables

import casewise as cw
from casewise import reference
from casewise.cli import main

CROSSED = "y ~ x + (x | a) + (1 | b)"


def design(seed=0, levels=(12, 7), n=150, sd=1.0):
    rng = np.random.default_rng(seed)
    a, b, c = (
        rng.integers(levels[0], size=n),
        rng.integers(levels[1], size=n),
        rng.integers(3, size=n),
    )
    x, effects = rng.standard_normal(n), sd * rng.standard_normal((4, 3 * max(levels)))
    eta = x + effects[0, a] + effects[1, a] * x + effects[2, b] + effects[3, 3 * a + c]
    columns = {
        "y": eta + rng.standard_normal(n),
        "count": rng.poisson(np.exp(np.minimum(eta / 3 + 1, 9))),
        "w": rng.uniform(0.5, 2, n),
    }
    return pd.DataFrame(columns | {"x": x, "a": [f"a{k}" for k in a], "b": b, "c": c})


def dense_terms(data):
    X = np.column_stack([np.ones(len(data)), data.x])
    return X, [(data.a.to_numpy(), X), (data.b.to_numpy(), X[:, :1])]


def fitted(formula, data, **options):
    with doubts_allowed():
        return cw.fit(formula, data, **options)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("sd", [0.1, 1])
def test_the_optimum_against_the_reference(sd, reml):
    data = design(n=70, sd=sd)
    X, terms = dense_terms(data)
    fit = fitted(CROSSED, data, weights="w", reml=reml)
    loglik, coef, covs = reference.crossed.fit_crossed(
        data.y.to_numpy(), X, terms, data.w.to_numpy(), reml=reml
    )
    assert -1e-9 < fit.loglik - loglik < 1e-6
    assert fit.singular == (sd < 1)
    close(fit.coef, coef, 1e-5)
    for term, cov in zip(fit.random_terms, covs, strict=True):
        np.testing.assert_allclose(term.cov, cov, 1e-4, 1e-6)


@pytest.mark.parametrize("by", ["a", "b", "c", cw.ROWS])
def test_held_deletion_against_dense_least_squares(by):
    data = design()
    X, terms = dense_terms(data)
    fit = cw.fit(CROSSED, data, weights="w")
    covs = [term.cov / fit.residual_variance for term in fit.random_terms]
    V = np.diag(1 / data.w) + reference.crossed.shared_cov(terms, covs)
    found, labels = cw.deletion(fit, by=by), data.index if by is cw.ROWS else data[by]
    sets = [np.flatnonzero(labels == label) for label in found.labels[:12]]
    expected = reference.deletion(data.y.to_numpy(), X, V, sets)
    close(found.dfbeta[:12], expected["dfbeta"], 1e-8)
    close(found["cd"][:12], expected["cd"], 1e-8)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("sd", [0.1, 1])
def test_a_refits_variance_measures_are_those_of_one_term(sd, reml):
    """A second term, whose variance stays at zero, changes none of them."""
    data = design(1, (30, 2), 240, sd).assign(b=np.arange(240) % 2)
    data = pd.concat([data, data.assign(b=1 - data.b)], ignore_index=True)
    one, two = (fitted(own, data, reml=reml) for own in ("y ~ x + (x | a)", CROSSED))
    assert not two.random_terms[1].cov.any()
    close(two.satterthwaite_df, one.satterthwaite_df, 1e-5)
    expected, found = (cw.deletion(fit, method="refit") for fit in (one, two))
    for name in ("cd", "covratio", "likelihood_displacement", "cd_variance"):
        close_overall(found[name], expected[name], 1e-3 if name == "cd_variance" else 1e-5)
    close_overall(found.variance_ratios[:, [0, 1, 3]], expected.variance_ratios, 1e-4)
    assert found.variance_names == ("Intercept | a", "x | a", "Intercept | b", "residual")


def test_a_generalised_refits_measures():
    data = design(2)
    (X, terms), y = dense_terms(data), data["count"].to_numpy()
    fit, rest = (
        fitted("count" + CROSSED[1:], own, family="poisson") for own in (data, data[data.b != 3])
    )

    def loglik(at):
        shared = reference.crossed.shared_cov(terms, [term.cov for term in at.random_terms])
        return reference.crossed.laplace(
            lambda eta: (y * eta - np.exp(eta), y - np.exp(eta), np.exp(eta)), X @ at.coef, shared
        )[0]

    found = cw.deletion(fit, subsets=[np.flatnonzero(data.b == 3)], method="refit")
    close(found["likelihood_displacement"], [2 * (loglik(fit) - loglik(rest))], 1e-4)
    close(found.variance_ratios[0], np.diag(rest.random_cov) / np.diag(fit.random_cov), 1e-4)
    assert 0.3 < found["cd_variance"][0] / (found["likelihood_displacement"] - found["cd"])[0] < 3


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("(1 | a/c)", "(1 | a) + (1 | a:c)"),
        ("(x || a)", "(1 | a) + (0 + x | a)"),
        ("(x || a/c)", "(1 | a) + (0 + x | a) + (1 | c:a) + (x - 1 | a:c)"),
        ("(1 | b/a/c)", "(1 | a:b:c) + (1 | b) + (1 | a:b)"),
        ("(0 + x || a)", "(0 + x | a)"),
        ("(1 | a) + (0 + dummy(c, 2) | a)", "(1 | a) + (0 + I(1 * (c == 2)) | a)"),
        ("(1 | b) + (0 + dummy(c) | a)", "(1 | b) + (0 + I(1 * (c == 1)) + I(1 * (c == 2)) | a)"),
    ],
)
def test_spellings_of_one_model(formula, same):
    fit, other = (fitted(f"y ~ x + {own}", design(n=500), safe=True) for own in (formula, same))
    close([fit.loglik, *fit.coef], [other.loglik, *other.coef], 1e-7)


def test_the_array_call_and_the_units():
    data = design()
    data.loc[3, "c"], data.loc[5, "x"], data.loc[9, "w"] = np.nan, np.nan, 0
    fit = cw.fit("y ~ x + (1 | a/c) + (1 | b)", data, weights="w")
    cells = pd.Series(zip(data.a, data.c, strict=True)).where(data.c.notna())
    arrays = cw.fit_mixed(
        data.y, dense_terms(data)[0], {"b": data.b, "a:c": cells, "a": data.a}, weights=data.w
    )
    assert [term.group for term in arrays.random_terms] == ["b", "a:c", "a"]
    assert "in 12 clusters (a), holding 36 of a:c, crossed with 7 of b" in str(fit)
    for by in (None, "b", "a:c", "c:a", cw.ROWS):
        found, expected = (cw.deletion(own, by=by) for own in (fit, arrays))
        assert found.labels.tolist() == expected.labels.tolist()
        same_tables(found, expected, 1e-6)
    assert found["status"][[3, 5, 9]].tolist() == ["missing", "missing", "zero weight"]
    assert cw.deletion(fit, by="a:c").labels[0] == (data.a[0], data.c[0])
    assert len(cw.deletion(fit, by="c")) == 3


def test_one_name_is_one_term():
    data = design()
    X = dense_terms(data)[0]
    fit, expected = (
        cw.fit_mixed(data.y, X, {"school": data.a}, Z={"school": X}),
        cw.fit(CROSSED[:15], data),
    )
    assert (fit.loglik, fit.random_terms[0].group) == (pytest.approx(expected.loglik), "school")
    same_tables(cw.deletion(fit, by="school"), cw.deletion(expected), 1e-7)


def test_factors_that_split_the_rows_alike_keep_their_own_labels():
    data = design().assign(name=lambda own: "n" + own.a)
    data.loc[0, "name"] = None  # so that they also come in different orders
    fit = cw.fit("y ~ x + (1 | a) + (0 + x | name)", data)
    first, second = fit.random_terms
    assert second.labels.tolist() == ["n" + label for label in first.labels]
    expected = cw.fit("y ~ x + (x || a)", data[1:]).random_terms[1]
    by_label = pd.Series(expected.effects[:, 0], expected.labels)
    close(second.effects[:, 0], by_label[first.labels], 1e-6)


def balanced(sd):
    rng, (a, b) = np.random.default_rng(0), np.divmod(np.arange(300), 15)
    y = sd * (rng.standard_normal(20)[a] + rng.standard_normal(15)[b]) + rng.standard_normal(300)
    return y, fitted("y ~ 1 + (1 | a) + (1 | b)", {"y": 1e6 + y, "a": a, "b": b})


@pytest.mark.parametrize("sd", [1e3, 1e4, 1e5])
def test_refits_keep_their_digits_where_effects_dwarf_the_residuals(sd):
    y, fit = balanced(sd)
    expected = (y.reshape(20, 15).mean(axis=1) - y.mean()) / 19
    close_overall(cw.deletion(fit, method="refit").dfbeta[:, 0], expected, 1e-6)


@pytest.mark.parametrize("sd", [1e-3, 1e2, 1e3, 1e4])
def test_effects_of_any_size_beside_the_residuals(sd):
    y, fit = balanced(sd)
    cells = y.reshape(20, 15)
    rows, columns = cells.mean(axis=1), cells.mean(axis=0)
    within = ((cells - rows[:, None] - columns + y.mean()) ** 2).sum() / (19 * 14)
    expected = [rows.var(ddof=1) - within / 15, columns.var(ddof=1) - within / 20]
    assert fit.converged
    if min(expected) > 0:  # then a balanced design's REML estimates are those of ANOVA
        close([*np.diag(fit.random_cov), fit.residual_variance], [*expected, within], 1e-4)
    assert fit.singular == (min(expected) < 0)
    for method in ("one-step", "refit"):
        close(cw.deletion(fit, method=method).dfbeta[:, 0], (rows - y.mean()) / 19, 1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | a) + (x | a)", "terms of a repeat each other"),
        ("y ~ x + factor(b) + (1 | a) + (1 | b)", "absorb a random effect"),
        ("exact ~ 1 + (1 | a) + (1 | b)", "did not converge"),
        ("I(2 * x) ~ x + (1 | a) + (1 | b)", "perfect"),
        ("y ~ x + I(2 * x) + (1 | a) + (1 | b)", "Aliased"),
    ],
)
def test_doubts(formula, message):
    data = design().assign(exact=lambda own: own.b + np.sqrt(own.a.factorize()[0]))
    with pytest.warns(cw.FitWarning, match=message):
        fit = cw.fit(formula, data)
    failed = {"did not converge": "not converged", "perfect": "not estimable"}
    for method in ("one-step", "refit"):
        assert set(cw.deletion(fit, method=method)["status"]) == {failed.get(message, "ok")}
    assert np.isnan(fit.satterthwaite_df).sum() == (
        len(fit.coef) if message in failed else message == "Aliased"
    )
    assert str(fit)


def test_a_unit_that_a_coefficient_or_a_variance_needs():
    data = design().assign(two=lambda own: own.b < 3)
    fit = fitted("y ~ x + I(a == 'a1') + (1 | a) + (1 | two)", data)
    found = cw.deletion(fit, method="refit").to_pandas().status
    assert found[found != "ok"].to_dict() == {"a1": "not estimable"}
    assert set(cw.deletion(fit, contrasts="x", method="refit")["status"]) == {"ok"}
    assert set(cw.deletion(fit, by="two", method="refit")["status"]) == {"not estimable"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: cw.fit("y ~ x + (1 | a) + (1 | x)", d), "No cluster of x has more rows"),
        (lambda d: cw.fit(CROSSED, d[d.b == 1]), "b has only one cluster"),
        (lambda d: cw.fit("I(y > 0) ~ (1 | a) + (1 | x)", d, family="binomial"), "term of x"),
        (lambda d: cw.fit("count ~ (1 | a/b)", d, family="poisson", nodes=5), "one random term"),
        (lambda d: cw.fit("w ~ (1 | a/b)", d, family="gamma", link="identity"), "cannot be gamma"),
        (lambda d: cw.fit(CROSSED, partitioned(d, [70])), "one random term"),
        (lambda d: cw.fit_mixed(d.y, d.x, {"a": d.a}, Z=d.x), "Only one of groups and Z"),
        (lambda d: cw.fit_mixed(d.y, d.x, {"a": d.a}, Z={"b": d.x}), "which groups lacks"),
        (lambda d: cw.fit_mixed(d.y, d.x, {}), "at least one name"),
        (lambda d: cw.fit_mixed(d.y, d.x, {"a": d.a, "b": d.b[1:].values}), r"groups\['b'\]"),
        (lambda d: cw.fit_mixed(d.y, d.x, {"a": d.a, "b": d.b[::-1]}), "different indexes"),
        (lambda d: cw.search(cw.fit(CROSSED, d), 2), "Crossed random effects link these clusters"),
        (lambda d: cw.overturn(cw.fit(CROSSED, d), "x", se="robust"), "need independent ones"),
        (lambda d: cw.overturn(cw.fit(CROSSED, d), "x", df="kr"), "satterthwaite"),
        (
            lambda d: cw.overturn(cw.fit(CROSSED, d), "x", df="satterthwaite", se="robust"),
            "own errors",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cw.InputError, match=message):
        call(design())


def test_a_dense_block_that_cannot_fit_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    groups = dict(zip("ab", rng.integers(200_000, size=(2, 600_000)), strict=True))
    with pytest.raises(cw.InputError, match=r"dense block of 1\d\d,\d+ .* needs 1,1\d\d.\d GB"):
        cw.fit_mixed(rng.standard_normal(600_000), np.ones(600_000), groups)


@pytest.mark.parametrize("by", ["a", "b"])
def test_overturn_by_either_factor_with_satterthwaites_df(by):
    data = design(3, (20, 15), 300).assign(y=lambda own: own.y - 0.3 * own.x)
    found = cw.overturn(cw.fit(CROSSED, data), "x", goal="significance", by=by, df="satterthwaite")
    refit = fitted(CROSSED, data[~data[by].isin(found.labels)])
    p_value = 2 * stats.t.sf(abs(refit.coef[1] / refit.se[1]), refit.satterthwaite_df[1])
    assert found.found
    close([found.estimate, found.se, found.p_value], [refit.coef[1], refit.se[1], p_value], 1e-5)


def test_a_long_path_of_correlated_rows_has_estimates_only_at_its_refits():
    data = design(n=1200, sd=0.3)
    fit = fitted("I(y - 0.7 * x) ~ x + (1 | a) + (1 | b)", data)
    found = cw.overturn(fit, "x", by=cw.ROWS)
    np.testing.assert_array_equal(np.isnan(found["estimate"]), np.isnan(found["se"]))
    assert np.isnan(found["se"]).any()
    close(found.estimate, fitted(fit.formula, data.drop(found.labels)).coef[1], 1e-4)
    assert found.plot(ax=Figure().subplots()).has_data()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_batch_knows_the_fits_items_but_not_its_subjects(family):
    data, formula = design(4, n=400), ("y" if family == "gaussian" else "count") + CROSSED[1:]
    fit, new = (
        pickle.loads(pickle.dumps(fitted(formula, data, family=family))),
        data[data.a == "a1"],
    )

    def cd(rows):
        return cw.screen(fit, new=rows, replicates=0, rng=0)["cd"]

    close(cd(new.assign(a="other")), cd(new), 1e-9)
    close(cd(new.assign(b=new.b.astype(str))), cd(new), 1e-9)
    assert abs(cd(new.assign(b=new.b + 100)) / cd(new) - 1) > 0.01


def test_the_five_percent_test_for_small_and_large_units():
    rng, rates = np.random.default_rng(0), []
    chances = np.outer(np.resize([0.25, 1], 40), np.resize([0.25, 1], 30))
    for _ in range(100):
        a, b = np.nonzero(rng.random(chances.shape) < chances)
        x, effects = rng.standard_normal(len(a)), rng.standard_normal((2, 40))
        y = effects[0, a] + effects[1, b] + rng.standard_normal(len(a))
        fit = cw.fit_mixed(y, np.column_stack([np.ones(len(a)), x]), {"a": a, "b": b})
        results = [cw.screen(fit, by=by, replicates=0) for by in "ab"]
        rates.append(
            [np.mean(r["p_value"][r.labels % 2 == k] < 0.05) for r in results for k in (0, 1)]
        )
    np.testing.assert_allclose(np.mean(rates, axis=0), 0.05, 0, 0.017)


def test_from_the_shell(tmp_path, capsys):
    data, path, formula = design(), str(tmp_path / "rows.csv"), "y ~ x + (1 | a/c) + (1 | b)"
    data.to_csv(path, index=False)
    out = str(tmp_path / "out.csv")
    assert main(["deletion", path, formula, "--by", "a:c", "--output", out]) == 0
    close(pd.read_csv(out).cd, cw.deletion(cw.fit(formula, data), by="a:c")["cd"], 1e-9)
    assert main(["screen", path, formula, "--by", "a:c", "--new", path]) == 0
    asked = ["--coefficient", "Intercept", "--by", "b", "--df", "satterthwaite"]
    assert main(["overturn", path, formula, *asked]) == 0
    assert "crossed with 7 of b" in capsys.readouterr().out


def test_a_damaged_pickle_is_refused():
    fit = cw.fit(CROSSED, design())
    pattern = fit._model.data.pattern
    vars(pattern)["codes"] = pattern.codes + 1
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickle.dumps(fit))
