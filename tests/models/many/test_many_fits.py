"""Every one of many responses has the fit that it would have alone."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import close, close_overall, doubts_allowed, r_data, same_tables

import casewise as cw
from casewise.dask_backend.many import DaskCells
from casewise.models.many import reruns
from casewise.models.many.cells import Cells

MICE = r_data("mouse_gut")
SAMPLES, COUNTS = MICE.iloc[:, :4], MICE.iloc[:, 4:]
LOGS = np.log2((COUNTS + 0.5).div(SAMPLES.depth, axis=0))
OFFSET, RNG = np.log(SAMPLES.depth), np.random.default_rng(3)
WEIGHTS = RNG.uniform(0.2, 3, COUNTS.shape)
GAPS = RNG.random(COUNTS.shape) < 0.1
SHAPES = RNG.uniform(0.5, 5, 120)
MODELS = {
    "linear": (LOGS, {}),
    "weighted rows": (LOGS, {"weights": WEIGHTS[:, 0], "offset": WEIGHTS[:, 1]}),
    "weighted cells": (LOGS.mask(GAPS), {"weights": WEIGHTS, "offset": WEIGHTS[::-1]}),
    "poisson": (COUNTS.mask(GAPS), {"family": "poisson", "offset": OFFSET}),
    "shapes": (COUNTS, {"family": "negative_binomial", "offset": OFFSET, "shape": SHAPES}),
    "estimated shapes": (COUNTS, {"family": "negative_binomial", "offset": OFFSET}),
    "weighted counts": (COUNTS, {"family": "negative_binomial", "weights": WEIGHTS}),
    "intercepts": (LOGS, {"groups": "mouse"}),
    "weighted intercepts": (LOGS.mask(GAPS), {"groups": SAMPLES.mouse, "weights": WEIGHTS}),
}


def fitted(name, columns=slice(None), X="~ day + western"):
    Y, options = MODELS[name]
    own = {k: v[..., columns] if np.shape(v)[-1:] == (120,) else v for k, v in options.items()}
    return cw.fit_many(Y.iloc[:, columns], X, data=SAMPLES, **own)


@pytest.mark.parametrize("name", MODELS)
def test_every_response_equals_its_single_fit(name):
    many, compared = fitted(name), 0
    assert set(many.status) == {"ok"}
    for line, response in enumerate(many):
        with doubts_allowed():
            single = many[response]
        if not single.converged:  # some coefficient is infinite
            assert np.isnan(many.coef[line]).any()
            continue
        compared += 1
        assert many.names == single.names
        close((many.coef[line] - single.coef) / single.se + 1, np.ones(3), 2e-6)
        close(many.se[line], single.se, 2e-6)
        if "groups" in MODELS[name][1]:
            gap = many.random_variance[line] - single.random_cov[0, 0]
            assert abs(gap) < 2e-6 * (single.random_cov[0, 0] + single.residual_variance)
        elif name == "estimated shapes":
            assert 1 / many.shape[line] == pytest.approx(1 / single.shape, 1e-5)
    assert compared > 60


@pytest.mark.parametrize("by", [cw.ROWS, "mouse", SAMPLES.day % 4], ids=["rows", "mice", "crossed"])
@pytest.mark.parametrize("name", MODELS)
def test_each_responses_worst_deletion_is_that_of_its_single_fit(name, by, monkeypatch):
    if "groups" in MODELS[name][1]:  # so that the kernel interpolates, as in a large problem
        monkeypatch.setattr("casewise.models.many.findings.MOST_REFITTED", 0)
    many, target = fitted(name, slice(6)), {"western": 1, "day": 10}
    df = "satterthwaite" if name == "intercepts" else None
    result = cw.audit(many, targets=target, by=by, df=df, null_value=0.25)
    for line, response in enumerate(many):
        with doubts_allowed():
            single = many[response]
            without = cw.leave_one_out(single, target, by=by, df=df, null_value=0.25)
        for column in ("estimate", "se", "p_value"):
            assert result[column][line] == pytest.approx(without.full[column], 1e-3 if df else 1e-4)
        worst = np.nanargmax(without["p_value"])
        assert result["top_unit"][line] == without.labels[worst]
        assert result["p_value_worst"][line] == pytest.approx(without["p_value"][worst], 1e-3)
        assert result["estimate_without_top_unit"][line] == pytest.approx(
            without["estimate"][worst], 1e-4
        )
        distances = cw.deletion(single, by=by)["cooks_d"]
        assert result["cooks_d"][line] == pytest.approx(np.nanmax(distances), 1e-4)
        assert result["cooks_unit"][line] == without.labels[np.nanargmax(distances)]


def test_a_rows_cooks_p_value_is_its_screens_times_the_rows():
    many = fitted("weighted cells")
    result = cw.audit(many, targets="western")
    for line in np.argsort(result["cooks_p_value"])[:5]:
        single = many[many.responses[line]]
        expected = cw.screen(single)["p_value"][result["cooks_unit"][line]] * single.n_obs
        assert result["cooks_p_value"][line] == pytest.approx(expected, 1e-7)


def test_an_array_design_gives_what_its_formula_does():
    X = pd.DataFrame({"Intercept": 1.0, "day": SAMPLES.day, "western": SAMPLES.western})
    for name in ("shapes", "weighted intercepts"):
        by_array, by_formula = fitted(name, slice(9), X), fitted(name, slice(9))
        same_tables(cw.audit(by_array), cw.audit(by_formula))
        close(by_array["otu2"].se, by_formula["otu2"].se, 1e-9)


def containers(folder):
    values = COUNTS.to_numpy(float)
    np.save(folder / "y.npy", values.T.astype(np.float32))
    table = COUNTS.astype(pd.SparseDtype(float, 0))
    try:
        table.sparse.to_coo()
    except ImportError:  # pandas wants a newer SciPy for that than casewise does
        table = COUNTS
    return {
        "float32": values.astype(np.float32),
        "integers": values.astype(np.uint16),
        "by columns": np.asfortranarray(values),
        "reversed": values[::-1, ::-1].copy()[::-1, ::-1],
        "lists": values.tolist(),
        "mapped": np.load(folder / "y.npy", mmap_mode="r").T,
        "sparse rows": sparse.csr_matrix(values),
        "sparse columns": sparse.csc_array(values),
        "sparse table": table,
        "nullable table": COUNTS.astype("Int64"),
        "masked": np.ma.masked_array(values, False),
        "dask": dask.array.from_array(values, (20, 50)),
    }


@pytest.mark.parametrize("options", [{"moderated": True}, {"family": "poisson", "offset": OFFSET}])
def test_no_result_depends_on_the_container_the_blocks_or_the_threads(
    options, tmp_path, monkeypatch
):
    def audit(Y, threads=None):
        many = cw.fit_many(
            Y, "~ day + western", data=SAMPLES, weights=WEIGHTS, threads=threads, **options
        )
        return cw.audit(pickle.loads(pickle.dumps(many)), targets="western", threads=threads)

    monkeypatch.setattr("casewise.models.many.findings.MOST_REFITTED", 0)
    expected = audit(COUNTS, 1)
    dict(expected), dict(expected.units)
    for kind in (Cells, DaskCells):
        monkeypatch.setattr(kind, "block_cells", 1)
    monkeypatch.setattr(reruns, "LEAST_ROOM", 30_000)
    monkeypatch.setattr(reruns, "RUN_CELLS", 300)
    for Y in containers(tmp_path).values():
        result = audit(Y, 2)
        same_tables(result, expected, 1e-7)
        same_tables(result.units, expected.units, 1e-7)


def test_dask_workers_fit_the_blocks():
    from distributed import Client

    dashboards = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    weights = dask.array.from_array(WEIGHTS, (36, 40))
    local = cw.audit(cw.fit_many(LOGS, "~ western", data=SAMPLES, weights=WEIGHTS, moderated=True))
    with Client(n_workers=1, host="127.0.0.1", **dashboards):
        Y = dask.array.from_array(LOGS.to_numpy(), (36, 40))
        many = cw.fit_many(Y, "~ western", data=SAMPLES, weights=weights, moderated=True)
        same_tables(cw.audit(many), local)
        assert many[3].n_obs == 36


@pytest.mark.parametrize("name", ["linear", "poisson", "estimated shapes", "intercepts"])
def test_a_response_with_no_fit_has_a_status_and_changes_nothing_else(name):
    Y, options = MODELS[name]
    options = {key: value for key, value in options.items() if key != "offset"}
    one_arm = Y.otu1.mask(SAMPLES.western == 1)
    odd = Y.iloc[:, :20].assign(zero=0.0, same=3.0, empty=np.nan, one_arm=one_arm)
    many = cw.fit_many(odd, "~ day + western", data=SAMPLES, **options)
    assert list(many.status[20:]) == ["constant", "constant", "missing", "ok"]
    assert np.isnan(many.coef[20:23]).all()
    assert list(np.isnan(many.coef[23])) == [False, False, True]
    result = cw.audit(many, targets="western")
    assert list(result["status"][20:]) == ["constant", "constant", "missing", "not estimable"]
    for column in ("estimate", "df", "p_value", "p_adjusted", "p_adjusted_worst", "p_value_worst"):
        assert np.isnan(result[column][20:]).all()
    rest = cw.fit_many(odd.iloc[:, :20], "~ day + western", data=SAMPLES, **options)
    same_tables(result, cw.audit(rest, targets="western"), 1e-7, slice(20))
    assert "2 responses for being constant" in " ".join(str(result).split())


def test_a_response_with_no_variance_within_groups_does_not_converge():
    Y = LOGS.iloc[:, :3].assign(of_mouse=LOGS.otu1.groupby(SAMPLES.mouse).transform("mean"))
    with pytest.warns(cw.FitWarning, match="1 of the responses did not converge"):
        many = cw.fit_many(Y, "~ western", data=SAMPLES, groups="mouse")
    assert list(cw.audit(many)["status"]) == ["ok", "ok", "ok", "not converged"]


def test_an_infinite_estimate_has_only_a_likelihood_ratio_test():
    Y = pd.DataFrame({"absent": (1 - SAMPLES.western) * COUNTS.otu1, "usual": COUNTS.otu2})
    many = cw.fit_many(Y, "~ western", data=SAMPLES, family="poisson")
    wald = cw.audit(many)
    assert (wald["status"][0], wald["estimate"][0]) == ("separated", -np.inf)
    assert np.isnan(wald["p_value"][0])
    ratio = cw.audit(
        cw.fit_many(Y, "~ western", data=SAMPLES, family="poisson", test="likelihood_ratio")
    )
    assert (ratio["status"][0], ratio["estimate"][0]) == ("ok", -np.inf)
    assert ratio["hit"][0]
    assert not ratio["fragile"][0]


def test_rows_with_no_design_or_group_are_left_out_and_keep_their_lines():
    data = SAMPLES.assign(day=SAMPLES.day.mask(SAMPLES.index == 4), twice=2 * SAMPLES.western)
    data.loc[7, "mouse"] = None
    with pytest.warns(cw.FitWarning, match="Aliased"):
        many = cw.fit_many(LOGS, "~ day + western + twice", data=data, groups="mouse")
    rest = cw.fit_many(
        LOGS.drop([4, 7]), "~ day + western", data=SAMPLES.drop([4, 7]), groups="mouse"
    )
    assert np.isnan(many.coef[:, 3]).all()
    close_overall(many.coef[:, :3], rest.coef, 1e-9)
    result, expected = (cw.audit(fit, targets="western", by=cw.ROWS) for fit in (many, rest))
    same_tables(result, expected, 1e-6)
    assert list(np.flatnonzero(result.units["status"] == "missing")) == [4, 7]
    same_tables(result.units, expected.units, 1e-6, result.units["status"] == "ok")


def test_a_change_to_the_responses_is_noticed():
    Y = LOGS.to_numpy(copy=True)
    many = cw.fit_many(Y, "~ western", data=SAMPLES)
    result = cw.audit(many)
    Y[3, 7] += 1
    for call in (lambda: cw.audit(many), lambda: result["fragile"], lambda: result["cooks_d"]):
        with pytest.raises(cw.InputError, match="have changed since fit_many"):
            call()


X = np.column_stack([np.ones(36), SAMPLES.western])
NB = {"family": "negative_binomial"}


@pytest.mark.parametrize(
    ("Y", "options", "message"),
    [
        (LOGS.T, {}, "seems to be transposed. Pass Y.T"),
        (LOGS.to_numpy().T, {"X": "~ western", "data": SAMPLES}, "seems to be transposed"),
        (LOGS.iloc[:, :36].T, {"X": "~ western", "data": SAMPLES}, "seems to be transposed"),
        (LOGS.iloc[:30], {}, "Y has 30 rows and X has 36"),
        (LOGS.otu1, {}, "a column for each response"),
        (LOGS[::-1], {"X": "~ western", "data": SAMPLES}, "different indexes"),
        (MICE, {}, r"pass Y.set_index\('mouse'\)"),
        (LOGS.mask(COUNTS == 0, -np.inf), {}, r"Y is -inf at row \d+ of response otu\d+"),
        (LOGS, {"family": "poisson"}, "row 0 of response otu1. Give the counts"),
        (LOGS, {"weights": -WEIGHTS}, "weights of at least 0"),
        (LOGS, {"weights": WEIGHTS.T}, "Pass weights.T"),
        (LOGS, {"weights": LOGS.iloc[:, ::-1] ** 2}, "has its labels in the order"),
        (COUNTS, NB | {"offset": np.where(COUNTS > 0, 0, -np.inf)}, "offset is -inf"),
        (COUNTS, NB | {"shape": SHAPES[:36]}, "shape has 36 values"),
        (COUNTS, NB | {"shape": -SHAPES}, "for response otu1"),
        (COUNTS, NB | {"groups": SAMPLES.mouse}, "needs family='gaussian'"),
        (COUNTS, NB | {"moderated": True}, "no variance to moderate"),
        (COUNTS, {"shape": 2}, "shape is for"),
        (COUNTS, {"family": "binomial"}, "fit each response with casewise.fit"),
        (LOGS, {"test": "likelihood_ratio"}, "are for counts"),
        (LOGS, {"moderated": {"prior": 1}}, "Give 'prior_df' and 'prior_variance'"),
        (LOGS, {"moderated": True, "groups": SAMPLES.mouse}, "cannot be combined"),
        (LOGS, {"groups": np.arange(36)}, "its own label"),
        (LOGS, {"groups": SAMPLES.western}, "leaves nothing for a random intercept"),
        (LOGS, {"groups": "mouse"}, "Give data, or labels"),
        (LOGS, {"names": list(LOGS)}, "Give these as responses"),
        (LOGS, {"responses": ["a"]}, "a list of 120 labels"),
        (LOGS, {"X": "~ western"}, "give its columns as data"),
        (LOGS, {"X": "y ~ western", "data": SAMPLES}, "Write X as '~ western'"),
        (LOGS, {"X": "~ western + (1 | mouse)", "data": SAMPLES}, "random intercept as groups"),
    ],
)  # fmt: skip
def test_bad_input_is_refused_with_its_remedy(Y, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit_many(Y, **{"X": X} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda many: cw.screen(many), r"as many\[name\]"),
        (lambda many: cw.audit(many, targets=cw.contrast("day / western")), "fixed combination"),
        (lambda many: cw.audit(many, targets=cw.effect("western")), "fixed combination"),
        (lambda many: cw.audit(many, targets="west"), "Did you mean 'western'"),
        (lambda many: cw.audit(many, df="satterthwaite"), "is for a random intercept"),
        (lambda many: cw.audit(many, by=np.ones(36)), "Give smaller units"),
    ],
)
def test_what_an_audit_cannot_do_is_refused(call, message):
    with pytest.raises(cw.InputError, match=message):
        call(fitted("poisson", slice(3)))
