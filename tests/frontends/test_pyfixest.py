"""pyfixest's fits taken over: the same model, on the same rows, with the same factors."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from support import close, close_overall, same_tables

import casewise as cw
from frontends.sources import firms, only_casewise_may_warn, taken_over  # noqa: F401


@pytest.fixture
def pf():
    import pyfixest

    return pyfixest


def refusal(results):
    with pytest.raises(cw.InputError) as caught:
        cw.from_pyfixest(results)
    return str(caught.value)


@pytest.mark.parametrize(("estimator", "response"), [("feols", "y"), ("fepois", "count")])
@pytest.mark.parametrize("factors", ["firm + state^year", "state^year + firm"])
def test_factors_have_their_own_names_and_labels(pf, estimator, response, factors):
    """pyfixest holds them in the order of a set, which differs from one of these two."""
    data, formula = firms(), f"{response} ~ x | {factors}"
    taken = taken_over(getattr(pf, estimator)(formula, data))
    direct = cw.fit(formula, data, family="poisson" if estimator == "fepois" else "gaussian")
    for by in ("firm", "state^year"):
        found, expected = (cw.deletion(fit, by=by) for fit in (taken, direct))
        assert found.labels.tolist() == expected.labels.tolist()
        same_tables(found, expected, 1e-7)
    assert ("north", 0) in found.labels.tolist()


def test_a_factor_that_the_formula_computes_or_quotes(pf):
    data = firms().rename(columns={"state": "home state"})
    fit = taken_over(pf.feols("y ~ x | np.floor(year/2) + `home state`", data))
    assert set(cw.deletion(fit, by="home state").labels) == set(data["home state"])
    same_tables(cw.deletion(fit, by="np.floor(year / 2)"), cw.deletion(fit, by=data.year // 2))


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("x.shift(1)", lambda d: {"a": d.x.shift(1)}),
        ("x.diff() + z.cumsum()", lambda d: {"a": d.x.diff(), "b": d.z.cumsum()}),
        (
            "i(kind, ref=0) + scale(x)",
            lambda d: {"a": d.kind == 1, "b": d.kind == 2, "c": d.x / d.x.std()},
        ),
        ("I(x > x.median())", lambda d: {"a": d.x > d.x.median()}),
    ],
)
@pytest.mark.parametrize(("estimator", "response"), [("feols", "y"), ("fepois", "count")])
def test_terms_that_depend_on_dropped_rows(pf, terms, columns, estimator, response):
    data = firms()
    data[response] = data[response].mask(data.x > 1)
    results = getattr(pf, estimator)(f"{response} ~ {terms} | state", data, vcov="hetero")
    computed = pd.DataFrame(columns(data)).astype(float)
    direct = cw.fit(
        f"{response} ~ {' + '.join(computed)} | state",
        data.join(computed),
        family="poisson" if estimator == "fepois" else "gaussian",
    )
    taken = taken_over(results)
    close([taken.coef, taken.se], [results.coef(), results.se()], 1e-3)
    same_tables(cw.deletion(taken), cw.deletion(direct), 1e-7)


def test_a_function_of_the_formula_is_not_called_again(pf):
    rng = np.random.default_rng(0)
    context = {"jitter": lambda values: values + rng.standard_normal(len(values))}
    results = pf.feols("y ~ jitter(x)", firms(), context=context)
    close(cw.from_pyfixest(results).coef, results.coef(), 1e-10)


def test_columns_that_pyfixest_demeaned_loosely_give_the_exact_fit(pf):
    data, formula = firms()[:90], "y ~ x | firm + year | price ~ z"
    results = pf.feols(formula, data, demeaner=pf.MapDemeaner(fixef_tol=1e-3), fixef_rm="none")
    taken, direct = taken_over(results), cw.fit(formula, data)
    same_tables(cw.deletion(taken), cw.deletion(direct), 1e-9)
    same_tables(*(cw.screen(fit, null="robust", rng=0) for fit in (taken, direct)), 1e-6)


def test_clusters_that_were_given_later_from_another_table(pf):
    data = firms()
    results = pf.feols("y ~ x", data).vcov({"CRV1": "kind"}, data=data.assign(kind=data.number))
    close(cw.from_pyfixest(results).se, results.se(), 1e-10)


def counts_with_gaps():
    """One firm has only zeros, and three rows of others lack a value."""
    data = firms()
    data.loc[data.number == 4, "count"] = 0
    data.loc[data.index[data.number != 4][[0, 1, -1]], "x"] = np.nan
    return data.assign(exposure=np.log(data.amount))


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "firm"}])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "offset": "exposure"}])
@pytest.mark.parametrize("formula", ["count ~ x + z", "count ~ x + z | firm + year"])
def test_poisson_against_pyfixest_and_its_refits(pf, formula, options, vcov):
    data = counts_with_gaps()

    def fepois(rows):
        return pf.fepois(formula, rows, vcov=vcov, iwls_tol=1e-13, **options)

    results = fepois(data)
    fit = pickle.loads(pickle.dumps(cw.from_pyfixest(results)))
    assert (fit.family, fit.n_obs) == ("poisson", results._N)
    close([fit.coef, fit.se], [results.coef(), results.se()], 1e-5)
    by_row, by_state = (cw.deletion(fit, by=by, method="refit") for by in (None, "state"))
    separated = np.where((data.number == 4) & ("|" in formula), "separated", "ok")
    assert by_row["status"].tolist() == np.where(data.x.isna(), "missing", separated).tolist()
    row = by_row.top(1).labels[0]
    close_overall(by_row.dfbeta[row], results.coef() - fepois(data.drop(row)).coef(), 1e-4)
    without_state = fepois(data[data.state != by_state.labels[0]])
    close_overall(by_state.dfbeta[0], results.coef() - without_state.coef(), 1e-4)


def test_rows_that_a_covariate_separates(pf):
    data = firms().assign(rare=lambda table: 1.0 * (table.index < 3))
    data.loc[:2, "count"] = 0
    formula = "count ~ x + rare | firm"
    checked = pf.fepois(formula, data, vcov="hetero", separation_check=["fe", "ir"])
    unchecked = taken_over(pf.fepois(formula, data, vcov="hetero"))
    assert "'rare'" in unchecked.notes[0]
    for fit in (cw.from_pyfixest(checked), unchecked):
        assert np.flatnonzero(cw.deletion(fit)["status"] == "separated").tolist() == [0, 1, 2]
        close(fit.coef[:1], checked.coef(), 1e-5)
    infinite = taken_over(pf.fepois("count ~ x + rare", data, vcov="hetero"))
    assert not infinite.converged
    assert "cannot compute pyfixest's HC1 errors" in str(infinite)


@pytest.mark.parametrize("dtype", ["int64", "float64", "str", "category", "Int64"])
def test_the_whole_sample_of_an_fsplit(pf, dtype):
    data = firms().assign(half=lambda table: (table.number % 2).astype(dtype))
    whole, part, _ = pf.feols("y ~ x | firm", data, fsplit="half").to_list()
    same_tables(cw.deletion(cw.from_pyfixest(whole)), cw.deletion(cw.fit("y ~ x | firm", data)))
    assert "Select the rows yourself, and fit without split" in refusal(part)
    selected = pf.feols("y ~ x | firm", data[data.half == data.half.sort_values().iloc[0]])
    close(cw.from_pyfixest(selected).coef, part.coef(), 1e-9)


@pytest.mark.parametrize("dtype", ["float64", "str", "category", "Int64"])
def test_an_fsplit_whose_variable_has_gaps_is_refused(pf, dtype):
    complete = firms().assign(half=lambda table: (table.number % 2).astype(dtype))
    data = complete.assign(half=complete.half.mask(complete.index == 3))
    whole = pf.feols("y ~ x | firm", data, fsplit="half").to_list()[0]
    assert "Fit without fsplit" in refusal(whole)
    assert len(cw.deletion(cw.from_pyfixest(pf.feols("y ~ x | firm", data)))) == len(data)
    del data  # then nothing shows whether there were gaps
    assert "Fit without fsplit" in refusal(whole)


def staggered():
    data = firms().assign(start=lambda table: np.array([0, 2, 4])[table.number % 3])
    return data.assign(treated=(data.start > 0) & (data.year >= data.start))


@pytest.mark.parametrize("estimator", ["twfe", "saturated"])
def test_an_event_study_by_least_squares(pf, estimator):
    if estimator == "saturated":
        pytest.importorskip("numpy", "2.1")  # which pyfixest needs for it

    def study(rows):
        return pf.event_study(rows, "y", "firm", "year", "start", estimator=estimator)

    data = staggered()
    results = study(data)
    row = int(np.argmax(data.start == 0))
    changes = cw.deletion(cw.from_pyfixest(results)).dfbeta[row]
    close_overall(changes, results.coef() - study(data.drop(row)).coef(), 1e-4)
    with_gap = data.assign(firm=data.firm.mask(data.index == 3))
    with pytest.raises(cw.InputError, match="Give every row a value of firm, or fit with.*feols"):
        cw.from_pyfixest(study(with_gap))
    by_feols = cw.from_pyfixest(pf.feols("y ~ treated | firm + year", with_gap))
    assert cw.deletion(by_feols)["status"][3] == "missing"


def test_two_stage_differences_in_differences_are_refused(pf):
    data = staggered()
    for results in (
        pf.did2s(data, "y", "~ 0 | number + year", "~ treated", "treated", "number"),
        pf.event_study(data, "y", "number", "year", "start", estimator="did2s"),
    ):
        assert re.match("A did2s fit is not supported.*fit with pyfixest.feols", refusal(results))
    assert cw.from_pyfixest(pf.feols("y ~ treated | number + year", data)).n_obs == len(data)


@pytest.mark.parametrize(
    "options", [{"lean": True}, {"store_data": False}, {"use_compression": True}]
)
def test_the_option_that_a_refusal_names_is_the_one_to_leave_out(pf, options):
    message = refusal(pf.feols("y ~ kind", firms(), **options))
    left = {
        name: value for name, value in options.items() if f"without {name}={value}" not in message
    }
    assert cw.from_pyfixest(pf.feols("y ~ kind", firms(), **left)).n_obs == 120


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_binomial_fit_can_be_made_as_its_refusal_says(pf, link):
    results = pf.feglm("event ~ x | state", firms(), family=link)
    options = dict(re.findall(r"(\w+)='(\w+)'", refusal(results)))
    fit = cw.fit("event ~ x + factor(state)", firms(), **options)
    close(fit.coef[fit.names.index("x")], results.coef()["x"], 1e-3)


def test_other_refusals_and_their_advice(pf):
    data = firms().assign(copies=lambda table: table.kind + 1)
    plain = pf.feols("y ~ x | firm", data)
    gaussian = pf.feglm("y ~ x | firm", data, family="gaussian")
    assert "Fit with pyfixest.feols" in refusal(gaussian)
    close(cw.from_pyfixest(plain).coef, gaussian.coef(), 1e-6)
    assert "feols and fepois fits only" in refusal(pf.quantreg("y ~ x", data))
    assert "results is a LinearFit" in refusal(cw.fit("y ~ x", data))
    assert "Add a covariate" in refusal(pf.feols("y ~ 1 | firm", data))

    several = pf.feols("y ~ sw(x, z) | firm", data)
    assert "fetch_model(0)" in refusal(several)
    close(cw.from_pyfixest(several.fetch_model(0)).coef, plain.coef(), 1e-9)

    counted = pf.feols("y ~ x", data, weights="copies", weights_type="fweights")
    assert "Repeat the rows, or use weights_type='aweights'" in refusal(counted)
    repeated = cw.from_pyfixest(pf.feols("y ~ x", data.loc[data.index.repeat(data.copies)]))
    close([repeated.coef, repeated.se], [counted.coef(), counted.se()], 1e-9)
    means = pf.feols("y ~ x", data, weights="copies", weights_type="aweights")
    close(cw.from_pyfixest(means).coef, counted.coef(), 1e-9)

    assert "did not converge" in refusal(pf.fepois("count ~ x | firm", data, iwls_maxiter=1))
    assert cw.fit("count ~ x | firm", data, family="poisson").converged


def test_another_version_is_named_as_the_cause(pf, monkeypatch):
    results = pf.feols("y ~ x", firms())
    monkeypatch.setattr(pf, "__version__", "0.40.1")
    least = re.search(r"pyfixest 0.40.1, and casewise needs version (\S+)", refusal(results))[1]
    monkeypatch.setattr(pf, "__version__", f"{least}.0")
    assert cw.from_pyfixest(results).n_obs == 120
    del results._Xd
    assert "lacks _Xd, so it comes from a version of pyfixest" in refusal(results)


@pytest.mark.parametrize(("estimator", "response"), [("feols", "y"), ("fepois", "count")])
def test_the_rounding_in_demeaned_columns_hides_no_lost_coefficient(pf, estimator, response):
    data = firms()[:100].assign(pilot=lambda table: 2000 + (table.number == 3) * table.year)
    formula = f"{response} ~ x + pilot | firm + year"
    taken = taken_over(getattr(pf, estimator)(formula, data, fixef_rm="none"))
    direct = cw.fit(formula, data, family="poisson" if estimator == "fepois" else "gaussian")
    found, expected = (cw.deletion(fit, by="firm", method="refit") for fit in (taken, direct))
    assert found.labels[found["status"] == "not estimable"].tolist() == ["firm 3"]
    same_tables(found, expected, 1e-6)
    found, expected = (cw.overturn(fit, "x", by="firm") for fit in (taken, direct))
    assert found.labels.tolist() == expected.labels.tolist()
