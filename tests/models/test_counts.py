"""Estimated shapes and dispersions: against their densities, and on awkward input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, close_overall, doubts_allowed, partitioned, same_tables

import casewise as cw
from casewise import reference
from casewise._grouping import Members, members_of
from casewise._kernels.families import dispersion as dispersion_kernel
from casewise._kernels.families import glm
from casewise._runtime import Job
from casewise.cli import main
from casewise.core.family import Family
from casewise.models.glmm.likelihood import GlmmData, Likelihood
from casewise.reference import counts, generalised

NB = "negative_binomial"
MEANS = {
    "log": np.exp,
    "sqrt": np.square,
    "identity": np.positive,
    "inverse": np.reciprocal,
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
}
LAWS = {NB: counts.negative_binomial, "gamma": counts.gamma}
ONE, TWO = "~ x + (1 | g)", "~ x + (1 | g) + (1 | item)"


def sample(seed=0, n=90):
    rng, g = np.random.default_rng(seed), np.arange(n) // 6
    x, item = rng.uniform(-1, 1, n), rng.integers(0, 5, n)
    mean = np.exp(2 + x / 2 + rng.normal(0, 0.4, n)[g] + np.linspace(-0.5, 0.5, 5)[item])
    amount = rng.gamma(4, mean / 4)
    columns = {"y": rng.poisson(amount) * 1.0, "amount": amount, "one": 1.0, "x": x, "g": g}
    return pd.DataFrame(columns | {"item": item, "w": rng.integers(1, 4, n) * 1.0})


def design(data):
    return np.ascontiguousarray(data[["one", "x"]])


# The kernels


@pytest.mark.parametrize("alpha", [0, 1e-9, 1e-4, 0.05, 0.07, 1, 300])
def test_the_shapes_scores_against_sums_that_need_no_gamma_function(alpha):
    y, mean = np.array([0, 1, 2, 7, 15, 16, 70, 3000.0]), np.geomspace(0.1, 2000, 8)[::-1].copy()
    scores, information = dispersion_kernel.shape_scores(Family(NB, "log").kind, y, mean, alpha)
    points, weights = np.polynomial.legendre.leggauss(60)
    for k, (count, mu) in enumerate(zip(y, mean, strict=True)):
        # log(1 + alpha mu) / alpha is the integral of 1 / (1 + alpha m), up to mu.
        ends = np.append(0, np.geomspace(1e-6, mu, 40))
        m = ends[:-1, None] + np.diff(ends)[:, None] * (points + 1) / 2
        lengths, j = np.diff(ends)[:, None] * weights / 2, np.arange(count)
        own, fitted = j / (1 + alpha * j), mu / (1 + alpha * mu)
        first = own.sum() - count * fitted + (lengths * m / (1 + alpha * m) ** 2).sum()
        second = own @ own - count * fitted**2 + (lengths * 2 * m**2 / (1 + alpha * m) ** 3).sum()
        close([scores[k], information[k]], [first, second], 1e-9)


def test_the_deviance_keeps_its_digits_at_any_count_and_shape():
    """Huge counts have the gamma's, and a huge shape has the Poisson's."""
    y, eta = np.array([0.3, 1.0001, 7]), np.zeros(3)

    def deviance(family, y, eta):
        return glm.moments(family.codes, y, eta)[3]

    huge = deviance(Family(NB, "log", 2.0), y * np.exp(40), eta + 40)
    close(huge, 4 * (y - 1 - np.log(y)), 1e-9)
    for shape in (1e15, np.inf):
        close(deviance(Family(NB, "log", shape), y, eta), 2 * (y * np.log(y) - y + 1), 1e-9)


@pytest.mark.parametrize(("nodes", "q"), [(1, 1), (3, 1), (9, 1), (1, 2), (3, 2)])
@pytest.mark.parametrize(("name", "link"), [(NB, "log"), ("gamma", "log"), ("gamma", "inverse")])
def test_the_quadratures_gradient_is_that_of_its_value(name, link, nodes, q):
    data, rng = sample(), np.random.default_rng(q)
    y = (data.y if name == NB else data.amount / 20).to_numpy()
    z, members = design(data)[:, :q] / 3, members_of(data.g.to_numpy(), 15)[0]
    glmm = GlmmData(
        Family(name, link, 2.0, True), design(data) / 5, z, y, data.w.to_numpy(), np.full(90, 3.0),
        members, nodes,
    )  # fmt: skip
    point = rng.uniform(0.5, 1.5, 3 + q * (q + 1) // 2)
    points = point + 1e-5 * np.vstack([0 * point, np.eye(len(point)), -np.eye(len(point))])
    with Job() as job:
        likelihood = Likelihood(
            glmm, np.zeros((15, q)), Members(np.arange(4), np.array([0, 4])), job
        )
        values, gradients = likelihood.at(points, np.zeros(len(points), np.intp))
    above, below = np.split(values[1:], 2)
    close_overall(gradients[0], (above - below) / 2e-5, 1e-7)


# The fits


@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
def test_a_negative_binomial_and_its_refits_against_the_density(link):
    data = sample()
    y, X, w, offset = (
        data.y.to_numpy(),
        design(data),
        data.w.to_numpy(),
        data["item"].to_numpy() / 9,
    )
    fit = cw.fit_glm(y, X, NB, link=link, weights=w, offset=offset)

    def slow(rows):
        own = (y[rows], X[rows], w[rows], offset[rows])
        return counts.fit_negative_binomial(*own, fit.coef + 0.01, MEANS[link])

    coef, shape, loglik = slow(slice(None))
    close([*fit.coef, fit.shape, fit.loglik], [*coef, shape, loglik], 1e-7)
    result = cw.deletion(fit, by=data.g, method="refit")
    for label in (0, 7):
        coef, shape, _ = slow(data.g.to_numpy() != label)
        close(fit.coef - result.dfbeta[label], coef, 1e-7)
        close(fit.shape * result.variance_ratios[label], [shape], 1e-6)
        there = w @ counts.negative_binomial(shape, MEANS[link])(y, offset + X @ coef)
        close(result["likelihood_displacement"][label], 2 * (loglik - there), 1e-5)


def test_one_step_holds_the_shape():
    data = sample()
    fit = cw.fit("y ~ x", data, family=NB)
    held = cw.fit("y ~ x", data, family=NB, shape=fit.shape)
    same_tables(cw.deletion(fit, by="g"), cw.deletion(held, by="g"), 1e-8)
    assert f"shape {fit.shape:.4g} (standard error" in str(fit)
    assert (held.shape, cw.fit("y ~ x", data, family="poisson").shape) == (fit.shape, None)


@pytest.mark.parametrize(
    ("family", "link", "variance"),
    [
        ("quasipoisson", "log", np.positive),
        ("quasipoisson", "sqrt", np.positive),
        ("quasibinomial", "logit", lambda mean: mean * (1 - mean)),
    ],
)
def test_a_quasi_fit_against_its_score(family, link, variance):
    data = sample()
    y, w = data.amount.to_numpy() / 100, data.w.to_numpy()
    fit = cw.fit_glm(y, design(data), family, link=link, weights=w)
    coef, cov, dispersion = counts.fit_quasi(
        y, design(data), w, fit.coef * 1.1, MEANS[link], variance
    )
    close(fit.coef, coef, 1e-9)
    close(fit.cov, cov, 1e-9)
    close(fit.dispersion, dispersion, 1e-9)
    assert (fit.family, fit.notes) == (family, ())
    assert "Log-likelihood" not in str(fit)


@pytest.mark.parametrize(("name", "link"), [(NB, "log"), ("gamma", "log"), ("gamma", "inverse")])
@pytest.mark.parametrize("terms", [ONE, TWO])
def test_a_mixed_fit_is_the_maximum_of_its_density(name, link, terms):
    data = sample().assign(amount=lambda rows: rows.amount**0.3)
    response = "y" if name == NB else "amount"
    fit = cw.fit(response + terms, data, family=name, link=link, weights="w")
    y, w, ones = data[response].to_numpy(), data.w.to_numpy(), np.ones((len(data), 1))

    def loglik(point):
        eta, sds = design(data) @ point[:2], np.exp(point[3:])
        density = LAWS[name](np.exp(point[2]), MEANS[link])
        if terms == ONE:
            return generalised.mixed_loglik(
                lambda k, at: w[k] * density(y[k], at), np.arange(len(y)), eta, data.g, ones * sds
            )
        labels = [(data[own].to_numpy(), ones) for own in ("g", "item")]
        shared = reference.crossed.shared_cov(labels, sds[:, None, None] ** 2)
        return reference.crossed.laplace(counts.curved(density, y, w), eta, shared)[0]

    point = np.append(fit.coef, np.log([fit.shape, *fit.random_cov.diagonal() ** 0.5]))
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-6)
    score, information = generalised.derivatives(loglik, point)
    assert score @ np.linalg.solve(information, score) < 1e-7
    close(fit._shape_se, fit.shape * np.linalg.inv(information)[2, 2] ** 0.5, 1e-3)


@pytest.mark.parametrize("terms", [ONE, TWO])
def test_a_given_shape_is_held_in_a_mixed_model(terms):
    data = sample()
    free = cw.fit("y" + terms, data, family=NB)
    held = cw.fit("y" + terms, data, family=NB, shape=free.shape)
    close([*held.coef, *held.se, held.loglik], [*free.coef, *free.se, free.loglik], 1e-5)
    assert cw.deletion(held, method="refit").variance_names == free.random_names
    if terms == ONE:
        arrays = cw.fit_mixed(data.y, design(data), data.g, family=NB, shape=free.shape)
        close(arrays.coef, held.coef, 1e-9)


@pytest.mark.parametrize("terms", ["~ x", ONE, TWO])
def test_no_overdispersion_gives_the_poisson_fit(terms):
    data = sample()
    data["y"] = np.rint(
        np.exp(
            2 + data.x / 2 + ("g" in terms) * np.sin(data.g) + ("item" in terms) * data["item"] / 4
        )
    )
    data.loc[::2, "y"] += 1
    with pytest.warns(cw.FitWarning, match="no overdispersion"):
        fit = cw.fit("y" + terms, data, family=NB)
    poisson = cw.fit("y" + terms, data, family="poisson")
    assert (fit.shape, fit.converged) == (np.inf, True)
    assert "hape infinite" in str(fit)
    close([*fit.coef, *fit.se, fit.loglik], [*poisson.coef, *poisson.se, poisson.loglik], 1e-5)
    ours, theirs = (cw.deletion(own, by="g", method="refit") for own in (fit, poisson))
    close_overall(ours["cd"], theirs["cd"], 1e-4)
    assert (ours.variance_ratios[:, -1] == 1).all()
    assert (cw.screen(fit, rng=0)["p_value"] > 0.01).all()


@pytest.mark.parametrize("terms", ["~ x", ONE, TWO])
@pytest.mark.parametrize(
    ("first", "kept"), [([60], range(1, 90)), ([19, 0, 1, 18, 1, 20], range(18))]
)
def test_a_refit_can_reach_the_limit_or_leave_it(terms, first, kept):
    data = sample()
    data["y"] = np.rint(np.exp(2 + data.x / 2 + ("g" in terms) * np.sin(data.g)))
    data.loc[: len(first) - 1, "y"] = first
    with doubts_allowed():
        fit, rest = (cw.fit("y" + terms, own, family=NB) for own in (data, data.iloc[kept]))
    assert (fit.shape == np.inf) != (rest.shape == np.inf)
    result = cw.deletion(fit, subsets=[np.setdiff1d(range(90), kept)], method="refit")
    close_overall(fit.coef - result.dfbeta[0], rest.coef, 1e-5)
    assert result.variance_ratios[0, -1] == (np.inf if rest.shape == np.inf else 0)
    assert 0 < result["cd_variance"][0] < np.inf


def test_with_few_rows_the_higher_of_two_maxima_is_found():
    rng, limits = np.random.default_rng(0), 0
    for _ in range(60):
        X = np.c_[np.ones(5), rng.standard_normal((5, 2))]
        y = rng.poisson(rng.gamma(300, np.exp(6 + 1.5 * X[:, 1]) / 300))
        with doubts_allowed():
            fit = cw.fit_glm(y, X, NB)
        others = [cw.fit_glm(y, X, NB, shape=shape).loglik for shape in (30, 300, 3000, 1e14)]
        assert fit.loglik > max(others) - 1e-8
        limits += fit.shape == np.inf
    assert 0 < limits < 60


def test_overdispersion_names_its_remedies():
    data = sample()
    assert "'quasipoisson' allows for it, as does 'negative_binomial'" in str(
        cw.fit("y ~ x", data, family="poisson")
    )
    assert "'quasibinomial'" in str(
        cw.fit("cbind(y, w) ~ x", data.assign(w=data.w**3), family="binomial")
    )
    assert "'negative_binomial'" in str(cw.fit("y" + ONE, data, family="poisson"))
    assert "Leave out shape" in str(cw.fit("y ~ x", data, family=NB, shape=100))
    for family in (NB, "quasipoisson"):
        assert "Overdispersion" not in str(cw.fit("y ~ x", data, family=family))


def test_absorbed_effects_are_dummies():
    data = sample()
    fit = cw.fit("y ~ x | g", data, family="quasipoisson", weights="w")
    dummies = cw.fit("y ~ 0 + factor(g) + x", data, family="quasipoisson", weights="w")
    close(
        [*fit.coef, *fit.se, fit.dispersion],
        [dummies.coef[-1], dummies.se[-1], dummies.dispersion],
        1e-8,
    )
    ours, theirs = (cw.deletion(own, by="item", method="refit") for own in (fit, dummies))
    close(ours.dfbetas[:, 0], theirs.dfbetas[:, -1], 1e-7)
    close(ours.variance_ratios, theirs.variance_ratios, 1e-7)


@pytest.mark.parametrize("formula", ["y ~ x", "amount ~ x", "cbind(y, 3 * w) ~ x"])
def test_a_quasi_screen_on_dask_is_the_one_in_memory(formula):
    data, family = sample(), "quasibinomial" if "cbind" in formula else "quasipoisson"
    ours, theirs = (cw.fit(formula, own, family=family) for own in (partitioned(data, [24]), data))
    for options in ({}, {"by": "g"}, {"new": sample(1)}):
        found = cw.screen(ours, rng=0, replicates=0, **options)
        found = found if "new" in options else found.compute()
        close(found["p_value"], cw.screen(theirs, rng=0, replicates=0, **options)["p_value"], 1e-6)


# The null laws


@pytest.mark.parametrize("dispersion", [1.5, 4, 19])
@pytest.mark.parametrize(("trials", "mean"), [(None, 0.2), (None, 9.0), (20, 0.05), (20, 0.7)])
def test_an_overdispersed_law_against_its_chances(trials, mean, dispersion):
    family = Family("binomial" if trials else "poisson", "log", quasi=True, whole="counts")
    size = trials or 1
    chances = counts.overdispersed_chances(mean * size, dispersion, trials)
    gaps, some = np.abs(np.arange(len(chances)) - mean * size), np.arange(21.0)
    close(chances @ gaps**2, dispersion * size * mean * (1 - mean if trials else 1), 1e-9)
    tails = [chances[gaps >= gap - 1e-9].sum() for gap in gaps[:21]]
    prior = np.full(21, size * 1.0)
    close(family.two_sided_tail(some / size, mean + 0 * some, prior, dispersion), tails, 1e-8)
    kurtosis = family.excess_kurtosis(np.log([mean]), prior[:1], dispersion)
    close(kurtosis, [chances @ gaps**4 / (chances @ gaps**2) ** 2 - 3], 1e-8)


@pytest.mark.parametrize(
    ("name", "whole", "mean", "prior", "dispersion"),
    [
        ("poisson", "responses", 6, 1, 3),
        ("poisson", "responses", 6, 0.5, 1.5),
        ("poisson", "responses", 30, 1, 0.4),
        ("poisson", "responses", 3e4, 1, 5000),
        ("poisson", "counts", 2, 4, 3),
        ("poisson", "nothing", 0.02, 1, 0.003),
        ("binomial", "counts", 0.3, 25, 4),
        ("binomial", "counts", 0.3, 100, 0.5),
        ("binomial", "counts", 0.3, 1e7, 30),
        ("binomial", "nothing", 0.3, 1, 0.05),
    ],
)
def test_a_quasi_laws_draws_have_its_moments_and_tails(name, whole, mean, prior, dispersion):
    family, n = Family(name, "log", quasi=True, whole=whole), 100_000
    y = glm.draw_sample(
        family.codes, np.full(n, np.log(mean)), np.full(n, prior * 1.0), 0, dispersion
    )
    variance = dispersion * mean * (1 - mean if name == "binomial" else 1) / prior
    assert abs(y.mean() - mean) < 4 * np.sqrt(variance / n)
    close(y.var(), variance, 0.04)
    gaps = np.abs(y - mean)
    some = np.argsort(gaps)[[n // 2, n - n // 10, n - n // 40]]
    tails = family.two_sided_tail(y[some], np.full(3, mean), np.full(3, prior), dispersion)
    drawn = [np.mean(gaps >= gap * (1 - 1e-9)) for gap in gaps[some]]
    close(tails, drawn, 0.05 if whole != "nothing" and 1 <= dispersion <= 100 else 0.2)


def test_a_quasi_screen_owes_nothing_to_the_units_of_an_amount():
    data = sample()
    found = [
        cw.screen(cw.fit_glm(data.amount * unit, design(data), "quasipoisson"), by=data.g, rng=0)
        for unit in (1, 1e-12, 1e4)
    ]
    for other in found[1:]:
        close(other["cd"], found[0]["cd"], 1e-7)
        close(other["p_value"], found[0]["p_value"], 1e-6)


def test_the_other_rows_shapes_are_near_those_of_refits():
    data = sample()
    data.loc[0, "y"] = 90
    fit = cw.fit("y ~ x", data, family=NB)
    with Job() as job:
        found = fit._model.shapes_without(Members(np.arange(90), np.arange(91)), job)
    expected = 1 / cw.deletion(fit, method="refit").variance_ratios[:, 0]
    close(found[0], expected[0], 1e-7)
    close(found, expected, 0.01)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", NB),
        ("y" + ONE, NB),
        ("y" + TWO, NB),
        ("amount" + ONE, "gamma"),
        ("amount" + TWO, "gamma"),
    ],
)
def test_an_outlier_cannot_hide_by_lowering_the_shape(formula, family, monkeypatch):
    data = sample(n=36)
    data.loc[3, ["y", "amount"]] = 45
    with doubts_allowed():
        fit = cw.fit(formula, data, family=family, link="log")
    with Job() as job:
        ratio = fit._model.shapes_without(Members(np.arange(36), np.arange(37)), job)[3]
    close(ratio, 1 / cw.deletion(fit, subsets=[[3]], method="refit").variance_ratios[0, -1], 1e-4)
    draw, spreads = type(fit._model).draw_scores, {}

    def watched(model, units, draws, job):
        draw(model, units, draws, job)
        ratios, out = draws.ratios, draws.out
        for k in np.flatnonzero(units.rows[units.offsets[:-1]] == 3):
            spreads.setdefault(round(ratios[k], 2) < 1, []).append(out[k].var(axis=1).sum())

    monkeypatch.setattr(type(fit._model), "draw_scores", watched)
    assert dict(cw.screen(fit, subsets=[[3, 20]], replicates=20_000, rng=0))["p_value"][0] < 0.05
    assert np.mean(spreads[True]) < 0.95 * np.mean(spreads[False])


def test_a_wild_count_grows_more_unusual_though_it_drags_the_mean_and_the_shape():
    others, ours, own = np.random.default_rng(0).negative_binomial(0.5, 0.1, 19), [], []
    for count in (1e4, 1e6, 1e10):
        fit = cw.fit_glm(y := np.append(count, others), np.ones(20), NB)
        held = cw.fit_glm(y, np.ones(20), NB, shape=fit.shape)
        ours.append(cw.screen(fit, replicates=0)["p_value"][0])
        own.append(cw.screen(held, replicates=0)["p_value"][0])
    assert ours[2] < ours[1] < ours[0] < 0.05 / 20
    assert own[2] <= own[1] < 0.05 / 20


@pytest.mark.parametrize("formula", ["y ~ x", pytest.param("y" + ONE, marks=pytest.mark.slow)])
def test_a_weight_does_not_narrow_the_law_of_an_estimated_shape(formula):
    """One weight for all changes no estimate, and so should make no row look more unusual."""
    data = sample(n=300)
    once, heavy = (cw.fit(formula, data, family=NB, weights=np.full(300, w)) for w in (1, 4))
    for by in (cw.ROWS, np.arange(300) // 2):
        first, second = (cw.screen(own, by=by, rng=0) for own in (once, heavy))
        if "|" not in formula:
            close(second["scaled"], first["scaled"], 1e-6)
        assert abs(np.mean(second["p_value"] < 0.1) - np.mean(first["p_value"] < 0.1)) < 0.04


# Awkward input


@pytest.mark.parametrize("formula", ["y ~ x", "y" + ONE, "y" + TWO])
def test_huge_counts_have_the_gammas_shape(formula):
    data = sample()
    fit = cw.fit(formula, data.assign(y=np.rint(data.amount * 1e14)), family=NB)
    gamma = cw.fit(formula, data.assign(y=data.amount), family="gamma", link="log")
    close(fit.coef - [np.log(1e14), 0], gamma.coef, 1e-5)
    if "|" in formula:
        close(fit.shape, gamma.shape, 1e-5)
    else:
        mean = np.exp(design(data) @ gamma.coef)
        close(fit.shape, stats.gamma.fit(data.amount / mean, floc=0)[0], 1e-6)
    assert stats.kstest(cw.screen(fit, by=cw.ROWS, rng=0)["p_value"], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x", NB), ("y ~ x", "quasipoisson"), ("y" + ONE, NB), ("amount" + TWO, "gamma")],
)
def test_aliased_columns_gaps_and_zero_weights_change_nothing_else(formula, family):
    data, options = sample(), {"family": family, "link": "log", "weights": "w"}
    untidy = data.assign(twice=2 * data.x)
    untidy.loc[4, "x"], untidy.loc[11, "w"] = np.nan, 0
    with pytest.warns(cw.FitWarning, match="Aliased"):
        fit = cw.fit(formula + " + twice", untidy, **options)
    tidy = cw.fit(formula, data.drop([4, 11]), **options)
    close(fit.coef, [*tidy.coef, np.nan], 1e-6)
    found, expected = (cw.screen(own, by=cw.ROWS, rng=0, replicates=0) for own in (fit, tidy))
    assert found["status"][[4, 11]].tolist() == ["missing", "zero weight"]
    close(np.delete(found["cd"], [4, 11]), expected["cd"], 1e-4)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("family", [NB, "quasipoisson", "quasibinomial"])
def test_a_level_of_zeros_is_separation(family, unit):
    data = sample()
    data["y"] *= (data["item"] > 0) * {NB: 1, "quasipoisson": unit, "quasibinomial": unit / 100}[
        family
    ]
    with pytest.warns(cw.FitWarning, match="Separation"):
        fit = cw.fit("y ~ x + factor(item)", data, family=family)
    rest = cw.fit("y ~ x + factor(item)", data[data["item"] > 0], family=family)
    assert not fit.converged
    close(fit.coef[1], rest.coef[1], 1e-5)
    assert np.nanmin(cw.screen(fit, rng=0)["p_value"]) < 0.1


def test_a_refit_that_leaves_only_zeros_says_so():
    fit = cw.fit_glm([0, 0, 0, 0, 0, 9], np.ones(6), NB)
    assert cw.deletion(fit, method="refit")["status"].tolist() == ["ok"] * 5 + ["not converged"]


@pytest.mark.parametrize("family", ["poisson", NB, "quasipoisson"])
def test_an_identity_link_that_ends_on_a_mean_of_zero_warns(family):
    rng = np.random.default_rng(0)
    for _ in range(6):
        x = np.sort(rng.standard_normal(4))
        with pytest.warns(cw.FitWarning):
            fit = cw.fit_glm([0, 0, 0, 5], np.c_[np.ones(4), x], family, link="identity")
        assert not fit.converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(0 * y) ~ x", {"family": NB}, "zero on every row"),
        ("I(0 * y)" + TWO, {"family": NB}, "zero on every row"),
        ("I(0 * y) ~ x", {"family": "quasipoisson"}, "zero on every row"),
        ("I(y - 5) ~ x", {"family": "quasipoisson"}, "quasipoisson family needs a count"),
        ("y ~ x", {"family": "quasibinomial"}, "quasibinomial family needs 0, 1 or a proportion"),
        ("y ~ x", {"family": "quasi"}, "needs a variance"),
        ("y ~ x", {"family": "quasipoisson", "shape": 2}, "shape is for"),
        ("amount" + ONE, {"family": "gamma", "shape": 2}, "shape is for"),
        ("y" + ONE, {"family": "quasipoisson"}, "needs a likelihood.*'negative_binomial'"),
        ("cbind(y, w)" + TWO, {"family": "quasibinomial"}, "needs a likelihood"),
        ("y" + ONE, {"family": NB, "link": "sqrt"}, "cannot be negative binomial, sqrt link"),
        ("amount" + TWO, {"family": "gamma", "link": "identity"}, "cannot be gamma, identity"),
        ("amount ~ (1 | amount)", {"family": "gamma"}, "Clusters of one row"),
        ("one" + ONE, {"family": "gamma"}, "perfectly"),
        ("I(0 * y)" + ONE, {"family": "gamma"}, "above 0"),
        ("y ~ x | g", {"family": NB}, "absorbed.*negative binomial"),
        ("cbind(y, w) ~ x | g", {"family": "quasibinomial"}, "absorbed.*quasibinomial"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, sample(), **options)


def test_robust_errors_owe_nothing_to_the_dispersion():
    quasi, poisson = (
        cw.fit("y ~ x", sample(), family=own, vcov={"CRV1": "g"})
        for own in ("quasipoisson", "poisson")
    )
    close(quasi.cov, poisson.cov, 1e-9)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", NB),
        ("y ~ x", "quasipoisson"),
        ("cbind(y, w) ~ x", "quasibinomial"),
        ("y" + ONE, NB),
        ("amount" + ONE, "gamma"),
    ],
)
def test_the_command_line(formula, family, tmp_path):
    sample().to_csv(given := tmp_path / "counts.csv", index=False)
    found = tmp_path / "found.csv"
    options = [formula, "--family", family, "--method", "refit", "--output", str(found)]
    assert main(["deletion", str(given), *options]) == 0
    expected = cw.deletion(cw.fit(formula, sample(), family=family), method="refit")
    close(pd.read_csv(found).cd, expected["cd"], 1e-5)


def test_dask_refuses_to_estimate_a_shape():
    with pytest.raises(cw.InputError, match="shape is not estimated. Give shape="):
        cw.fit("y ~ x", partitioned(sample(), [30]), family=NB)


@pytest.mark.parametrize("formula", ["one ~ x", "one ~ x | g"])
def test_a_perfect_quasi_fit_has_no_distances(formula):
    with pytest.warns(cw.FitWarning, match="perfect"):
        fit = cw.fit(formula, sample(), family="quasipoisson")
    assert fit.dispersion == 0
    assert set(cw.screen(fit, rng=0)["status"]) == {"not estimable"}


@pytest.mark.parametrize(("family", "link"), [("gamma", "log"), ("gamma", "inverse"), (NB, "log")])
@pytest.mark.parametrize(("seed", "wild"), [(0, 60), (1, 60), (2, 1000), (3, 1000)])
def test_refits_of_few_clusters_reach_the_same_maximum_as_fresh_fits(family, link, seed, wild):
    """The wild row can be put down to its cluster or to the shape, and each gives a maximum."""
    rng, groups = np.random.default_rng(seed), np.arange(12) // 3
    y = np.append(wild, rng.gamma(3, np.exp(rng.standard_normal(4) / 2)[groups[1:]] / 3))
    data = pd.DataFrame({"y": np.ceil(4 * y), "x": rng.standard_normal(12), "g": groups})
    with doubts_allowed():
        fit = cw.fit("y ~ x + (1 | g)", data, family=family, link=link)
        result = cw.deletion(fit, method="refit")
        for gone in range(4):
            fresh = cw.fit("y ~ x + (1 | g)", data[groups != gone], family=family, link=link)
            assert (abs(fit.coef - result.dfbeta[gone] - fresh.coef) < 1e-3 * fresh.se).all()


@pytest.mark.parametrize("family", ["gamma", NB])
@pytest.mark.parametrize("seed", range(3))
def test_refits_of_few_crossed_levels_reach_the_same_maximum_as_fresh_fits(family, seed):
    rng, rows = np.random.default_rng(seed), np.arange(12)
    y = np.append(1e5, np.ceil(rng.gamma(3, 1.5, 11)))
    data = pd.DataFrame({"y": y, "x": rng.standard_normal(12), "g": rows // 3, "item": rows % 5})
    formula, options = "y ~ x + (1 | g) + (1 | item)", {"family": family, "link": "log"}
    with doubts_allowed():
        fit = cw.fit(formula, data, **options)
        result = cw.deletion(fit, by="g", method="refit")
        for gone in range(4):
            fresh = cw.fit(formula, data[data.g != gone], **options)
            assert (abs(fit.coef - result.dfbeta[gone] - fresh.coef) < 1e-3 * fresh.se).all()
