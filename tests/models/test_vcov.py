"""Robust, clustered and jackknife errors, against sandwich, AER, statsmodels and pyfixest."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families
from support import close, close_overall, doubts_allowed, r_cases, r_data, same_tables, study

import casewise as cw
from casewise.reference import panels
from models.test_panels import fitted, panel

R = r_cases("panels")
PRICE, TAXES = "log(price / cpi)", "I(tax / cpi) + I(taxs / cpi)"
IN_R = {
    "linear": ("ChickWeight", "weight ~ Time + factor(Diet)", "Chick", {"weights": "w"}),
    "poisson": ("epil", "y ~ lbase + trt + V4", "subject", {"family": "poisson"}),
    "gamma": ("ChickWeight", "weight ~ Time", "Chick", {"family": "gamma", "link": "log"}),
    "absorbed": ("Grunfeld", "invest ~ value + capital | firm + year", "firm", {"weights": "w"}),
    "absorbed_poisson": (
        "epil",
        "y ~ I(period * lbase) | subject",
        "subject",
        {"family": "poisson"},
    ),
    "instruments": (
        "CigarettesSW",
        f"log(packs) ~ log(income / population) | {PRICE} ~ {TAXES}",
        "state",
        {},
    ),
    "two_endogenous": (
        "CigarettesSW",
        f"log(packs) ~ 1 | {PRICE} + log(income) ~ {TAXES} + log(population)",
        "state",
        {},
    ),
    "absorbed_instruments": (
        "CigarettesSW",
        f"log(packs) ~ 1 | state + year | {PRICE} ~ {TAXES}",
        "state",
        {},
    ),
}


def table(name):
    data = r_data(name)
    if name == "Grunfeld":
        return data.assign(w=1 / data.value).drop([2, 3, 49, 50, 51, 129, 219])
    if name == "epil":
        return data[data.groupby("subject").y.transform("sum") > 0]
    return data.assign(w=1 / (data.Time + 1)) if name == "ChickWeight" else data


@pytest.mark.parametrize("kind", ["iid", "HC1", "HC2", "HC3", "CRV1", "CRV3"])
@pytest.mark.parametrize("name", IN_R)
def test_against_sandwich_and_aer(name, kind):
    source, formula, cluster, options = IN_R[name]
    data, expected = table(source), np.array(R[name][kind])
    fit = fitted(formula, data, vcov={kind: cluster} if "CRV" in kind else kind, **options)
    if (
        kind == "CRV1" and "absorbed" in name
    ):  # R counts the dummies that are nested in the clusters
        n, years = len(data), data.year.nunique() if "year" in formula else 1
        expected *= (n - fit.rank - years - data[cluster].nunique() + 1) / (n - fit.rank - years)
    if kind == "CRV3" and "family" in options:  # one step, where R has refits
        changes = cw.deletion(fit, by=cluster).dfbeta
        close(fit.cov, changes.T @ changes * (1 - 1 / len(changes)), 1e-9)
        close(fit.se, np.sqrt(np.diag(expected)), 0.15)
        return
    close(fit.coef, R[name]["coef"], 1e-7)
    close(fit.cov, expected, 1e-6 if "family" in options else 1e-8)
    close(fit.se, np.sqrt(np.diag(fit.cov)), 1e-12)
    if kind == "iid" and "first_stage_f" in R[name]:
        close(fit.first_stage_f, R[name]["first_stage_f"], 1e-9)


@pytest.fixture
def pyfixest():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", module="casewise")
        import pyfixest

        yield pyfixest


def connected():
    data = panel(1, 260, (60, 5, 4))
    return data.assign(x=data.x.mask(data.index == 7), nest=data.a // 4)


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "a"}, {"CRV1": "nest"}, {"CRV1": "group"}])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + d",
        "y ~ x + d | a",
        "y ~ x + d | a + c",
        "y ~ x | a + b^c",
        "y ~ x | d ~ z + other",
        "y ~ x | a + c | d ~ z",
    ],
)
def test_against_pyfixest_and_taken_over_from_it(pyfixest, formula, vcov):
    data = connected()
    theirs = pyfixest.feols(formula, data, vcov=vcov, weights="w", fixef_tol=1e-11)
    ours = fitted(formula, data, vcov=vcov, weights="w")
    names = list(ours.names)
    close([ours.coef, ours.se], [theirs.coef()[names], theirs.se()[names]], 1e-6)
    if vcov != "iid":
        assert ours._sandwich.df == theirs._df_t
    if isinstance(ours, cw.IVFit) and "a + c" not in formula:
        theirs.IV_Diag()
        close(ours.first_stage_f, [theirs._f_stat_1st_stage], 1e-6)
    with doubts_allowed():
        taken = cw.from_pyfixest(theirs)
    close(
        [taken.coef, taken.se],
        [theirs.coef()[list(taken.names)], theirs.se()[list(taken.names)]],
        1e-6,
    )
    found, expected = (
        cw.deletion(fit, by="group").to_pandas().cd.sort_index() for fit in (taken, ours)
    )
    close(found, expected, 1e-8)


def test_rows_that_pyfixest_dropped_keep_their_places(pyfixest):
    data = connected().sample(frac=1, random_state=0)
    data.iloc[[0, 1, -1], data.columns.get_loc("x")] = np.nan
    data.iloc[5, data.columns.get_loc("a")] = 999  # a singleton
    theirs = pyfixest.feols("y ~ x + i(c) | a", data, vcov={"CRV1": "nest"})
    taken = cw.from_pyfixest(theirs)
    ours = cw.fit("y ~ x + factor(c) | a", data, vcov={"CRV1": "nest"})
    close(taken.se, ours.se, 1e-8)
    found, expected = cw.deletion(taken), cw.deletion(ours)
    used = found["status"] == "ok"
    assert used.sum() == theirs._N
    assert not used[[0, 1, 5, -1]].any()
    close(found["cd"][used], expected["cd"][used], 1e-8)
    close(cw.deletion(taken, subsets=[[9]])["cd"], expected["cd"][[9]], 1e-8)


def test_a_part_of_pyfixests_split_is_refused(pyfixest):
    data = connected().assign(half=lambda own: own.a % 2)
    whole, part, _ = pyfixest.feols("y ~ x | a", data, fsplit="half").to_list()
    assert len(cw.deletion(cw.from_pyfixest(whole))) == len(data)
    with pytest.raises(cw.InputError, match="split by half"):
        cw.from_pyfixest(part)


def test_robust_errors_that_differ_from_statsmodels_warn():
    data = connected().assign(amount=lambda own: np.exp(own.y / own.y.std()))
    model = smf.glm("amount ~ x + d", data, family=families.Gamma(families.links.Log()))
    with pytest.warns(cw.FitWarning, match="robust errors differ"):
        cw.from_statsmodels(model.fit(cov_type="HC0"))


@pytest.mark.parametrize("vcov", ["iid", "HC1", {"CRV1": "a"}])
def test_poisson_against_pyfixest(pyfixest, vcov):
    data = connected()
    theirs = pyfixest.fepois(
        "count ~ x + d | a + c",
        data,
        vcov=vcov,
        iwls_tol=1e-12,
        ssc=pyfixest.ssc(k_adj=vcov != "iid"),
    )
    ours = fitted("count ~ x + d | a + c", data, vcov=vcov, family="poisson")
    close([ours.coef, ours.se], [theirs.coef(), theirs.se()], 1e-5)


def test_the_jackknife_against_pyfixest_less_its_factors(pyfixest):
    data, bare = connected(), pyfixest.ssc(k_adj=False, G_adj=False)
    theirs = pyfixest.feols("y ~ x + d | a + c", data, vcov={"CRV3": "group"}, ssc=bare)
    ours = cw.fit("y ~ x + d | a + c", data, vcov={"CRV3": "group"})
    close(ours.se, theirs.se() * np.sqrt(5 / 6), 1e-5)


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        *((smf.ols, {"cov_type": kind}, kind) for kind in ("HC0", "HC1", "HC2", "HC3")),
        (smf.ols, {"cov_type": "cluster"}, "CRV1"),
        (smf.ols, {"cov_type": "cluster", "cov_kwds": {"use_correction": False}}, "CRV0"),
        (smf.poisson, {"cov_type": "HC1", "disp": 0}, "HC0"),
        (smf.poisson, {"cov_type": "cluster", "disp": 0}, "CRV1"),
        (lambda *own: smf.glm(*own, family=families.Poisson()), {"cov_type": "HC3"}, "HC0"),
        (lambda formula, data: smf.wls(formula, data, weights=data.w), {"cov_type": "HC3"}, "HC3"),
    ],
)
def test_statsmodels_cov_type_is_kept(model, options, kind):
    data = connected()
    if options["cov_type"] == "cluster":
        options = options | {"cov_kwds": options.get("cov_kwds", {}) | {"groups": data.dropna().a}}
    theirs = model("count ~ x + d", data).fit(**options)
    fit = cw.from_statsmodels(theirs)
    assert fit.vcov == kind
    close(fit.se, theirs.bse, 1e-6)


def test_no_distance_changes_and_a_pickle_keeps_the_errors():
    data = panel()
    plain, fit = (cw.fit("y ~ x + d | c", data, vcov=own) for own in (None, {"CRV3": "a"}))
    fit = pickle.loads(pickle.dumps(fit))
    assert (plain.vcov, plain.cluster_leverage, fit.vcov) == (None, None, "CRV3")
    assert not np.allclose(fit.se, plain.se, 0.01)
    same_tables(cw.deletion(fit), cw.deletion(plain), 1e-14)
    close(cw.deletion(fit).dfbetas, cw.deletion(plain).dfbetas, 1e-14)
    assert f"t test on {data.a.nunique() - 1} degrees of freedom with CRV3 errors by a" in str(fit)


def test_partial_leverage_and_the_effective_clusters():
    data = panel()
    fit = cw.fit("y ~ x + d | c", data, vcov={"CRV1": "a"})
    others = np.column_stack([data.d, panels.dummies([data.c.to_numpy()], len(data))])
    left = data.x - others @ np.linalg.lstsq(others, data.x)[0]
    shares, found = (
        (left**2).groupby(data.a, sort=False).sum() / (left @ left),
        fit.cluster_leverage,
    )
    assert found.labels.tolist() == shares.index.tolist()
    close(found.partial_leverage[:, 0], shares, 1e-10)
    spread = ((shares / shares.mean() - 1) ** 2).mean()
    close(found.effective_clusters[0], len(shares) / (1 + spread), 1e-10)
    assert f"{found.effective_clusters[0]:.1f}" in str(fit)


@pytest.mark.parametrize("model", ["mixed", "logistic", "correlated"])
def test_clustered_errors_of_a_model_with_clusters(model):
    data = study(0, clusters=30, sizes=(2, 6), q=1, spread=2)
    call = {
        "mixed": data.mixed,
        "logistic": lambda **own: cw.fit_mixed(
            data.y > 1, data.X, data.groups, family="binomial", **own
        ),
        "correlated": lambda **own: cw.fit_gls(
            data.y, data.X, correlation="exchangeable", groups=data.groups, **own
        ),
    }[model]
    sites = data.groups // 2
    changes = cw.deletion(call(), by=sites).dfbeta
    close(call(vcov={"CRV3": sites}).cov, changes.T @ changes * 14 / 15, 1e-8)
    for vcov in ("HC1", {"CRV1": np.arange(len(sites)) % 9}):
        with pytest.raises(cw.InputError, match="needs independent units"):
            call(vcov=vcov)
    if model == "mixed":
        fit, n = call(vcov={"CRV1": sites}), len(sites)
        solved = np.linalg.solve(data.relative_cov(fit), data.X).T
        expected = panels.sandwich(
            np.linalg.solve(solved @ data.X, solved), data.y - data.X @ fit.coef, sites
        )
        close_overall(fit.cov, expected * 15 / 14 * (n - 1) / (n - 3), 1e-9)


@pytest.mark.parametrize(
    ("vcov", "alone"), [("HC3", "one"), ("HC2", "one"), ({"CRV3": "group"}, "group == 2")]
)
def test_a_coefficient_that_one_unit_informs_has_no_jackknife_error(vcov, alone):
    data = panel().assign(one=lambda own: own.index == 4)
    with pytest.warns(cw.FitWarning, match="alone informs"):
        fit = cw.fit(f"y ~ x + I({alone})", data, vcov=vcov)
    assert np.isnan(fit.se).tolist() == [False, False, True]
    with pytest.raises(cw.InputError, match="no robust standard error"):
        cw.overturn(fit, fit.names[2])


def test_robust_errors_in_overturn_are_those_of_a_vcov():
    data = panel().assign(y=lambda own: own.x / 3 + own.other)
    for by, vcov in ((None, "HC1"), ("a", {"CRV1": "a"})):
        asked = {"coefficient": "x", "goal": "significance", "by": by}
        found = cw.overturn(cw.fit("y ~ x", data, vcov=vcov), **asked)
        same_tables(found, cw.overturn(cw.fit("y ~ x", data), se="robust", **asked))


@pytest.mark.parametrize(
    ("vcov", "message"),
    [
        ("HC4", "Use 'HC1'"),
        ("CRV1", "Use 'HC1'"),
        ({"HC1": "a"}, "Use 'HC1'"),
        ({"CRV3": "a + b"}, "cluster in one way"),
        ({"CRV1": "grup"}, "group"),
        ({"CRV1": [1, 2]}, "vcov's clusters"),
        ({"CRV1": np.zeros(160)}, "needs two clusters"),
        ({"CRV1": pd.Series(range(160)).mask(lambda own: own == 9)}, "missing at row 9"),
    ],
)
def test_refusals(vcov, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit("y ~ x", panel(), vcov=vcov)
