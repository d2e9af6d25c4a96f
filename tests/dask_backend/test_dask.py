"""A Dask table gives the in-memory answer, however it is cut, or a clear refusal."""

import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed, partitioned, same_tables, survey_table, undescribed

import casewise as cw
from casewise.dask_backend import ranking, shards, shuffle
from casewise.dask_backend.graph import Parts
from casewise.influence.ranks import adjust_p_values


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that small tables take the paths of large ones."""
    monkeypatch.setattr(ranking, "BUCKET", 100)
    monkeypatch.setattr(shards, "LEAST_CONDENSED", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def table():
    return survey_table()


def same_fits(fit, expected):
    assert (type(fit), fit.names, fit.n_obs) == (type(expected), expected.names, expected.n_obs)
    assert str(fit) == str(expected)
    for name in ("coef", "cov", "loglik", "random_cov", "deviance"):
        if hasattr(expected, name):
            close(getattr(fit, name), getattr(expected, name), 1e-9)


def same_results(result, expected):
    found = result.compute()
    assert found.labels.tolist() == expected.labels.tolist()
    same_tables(found, expected, 1e-9)
    # Only in memory does a summary look for masking, in place of its usual caveat.
    advice = r"(There are signs of masking|That assumes the model).*?and\smasking\."
    texts = [
        re.sub(advice, "", str(own), flags=re.DOTALL) for own in (result, undescribed(expected))
    ]
    assert texts[0].split("\n\n")[:2] == texts[1].split("\n\n")[:2]


MODELS = {
    "linear": ("y ~ x * kind + factor(k) + I(x > 0) + offset(sqrt(w))", {"weights": "w"}),
    "mixed": ("y ~ x + kind + (x | g)", {"weights": "w"}),
    "coded": (
        "y ~ relevel(kind, 'c') + C(k, base = 3) + ifelse(is.na(x), 'none', 'some') + cut(w, 0:2)"
        " + np.clip(amount, 0, 2)",
        {},
    ),
    "logistic": ("answer ~ x + kind", {"family": "binomial"}),
    "gamma": ("amount ~ x + kind", {"family": "gamma", "link": "log", "weights": "w"}),
}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_the_in_memory_answer(table, model, shuffled):
    table = table.sample(frac=1, random_state=0) if shuffled else table
    formula, options = MODELS[model]
    fit, expected = (cw.fit(formula, data, **options) for data in (partitioned(table), table))
    same_fits(fit, expected)
    for by in (cw.ROWS, None if model == "mixed" else "g"):
        same_results(cw.deletion(fit, by=by), cw.deletion(expected, by=by))
        asked = {"by": by, "rng": 3, "replicates": 0 if shuffled and by is cw.ROWS else 200}
        same_results(cw.screen(fit, **asked), cw.screen(expected, **asked))
    if model == "mixed":
        assert fit.groups.tolist() == expected.groups.tolist()
        close(fit.satterthwaite_df, expected.satterthwaite_df, 1e-6)
        close(fit.random_terms[0].effects, expected.random_terms[0].effects, 1e-7)


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_dasks_own_schedulers(table, scheduler):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        chosen = {"pool": pool} if scheduler == "processes" else {}
        with dask.config.set(scheduler=scheduler, **chosen):
            result = cw.screen(cw.fit("y ~ x + (1 | g)", partitioned(table, [90])), rng=0)
            same_results(result, cw.screen(cw.fit("y ~ x + (1 | g)", table), rng=0))


def test_contrasts_holm_and_a_linear_refit(table):
    fit, expected = (cw.fit("y ~ x + kind", data) for data in (partitioned(table), table))
    asked = {"by": "g", "contrasts": ["x", "kind[T.b]"], "method": "refit"}
    result, whole = cw.deletion(fit, **asked), cw.deletion(expected, **asked)
    same_results(result, whole)
    assert result.top(12).positions.tolist() == whole.top(12).positions.tolist()
    close(result.top(3).dfbetas, whole.top(3).dfbetas, 1e-9)
    asked |= {"adjust": "holm", "rng": 0}
    same_results(cw.screen(fit, **asked), cw.screen(expected, **asked))


def test_an_outlying_cluster_draws_further_with_the_limit_of_the_whole(table):
    table.loc[table.g == "s7", "count"] += 12
    fit, expected = (cw.fit("count ~ x", t, family="poisson") for t in (partitioned(table), table))
    asked = {"by": "g", "rng": 1, "alpha": 0.002}
    same_results(cw.screen(fit, **asked), whole := cw.screen(expected, **asked))
    assert np.nanmin(whole["p_value"]) < 1 / 30_000


@pytest.mark.parametrize("formula", ["y ~ x + alone", "y ~ x + alone + (1 | g)"])
def test_dominant_units_read_the_other_partitions(table, formula):
    table["alone"] = np.arange(len(table)) == 200
    table.iloc[100, table.columns.get_loc("x")] = 1e5
    fit, expected = (cw.fit(formula, data) for data in (partitioned(table), table))
    for by in (cw.ROWS, "g"):
        whole = cw.screen(expected, by=by, replicates=0, rng=0)
        found = cw.screen(fit, by=by, replicates=0, rng=0).compute()
        assert found["status"].tolist() == whole["status"].tolist()
        assert "not estimable" in whole["status"]
        close(found["cd"], whole["cd"], 1e-7)


@pytest.mark.parametrize(
    "formula",
    ["y ~ x + I(2 * x)", "I(3 * x + 1e9) ~ I(x + 1e9)", "I(2 * x) ~ x + (1 | g)", "y ~ 0 + ."],
)
def test_awkward_fits(table, formula):
    table = table[["y", "x", "kind", "g"]].round(0 if "1e9" in formula else 9)
    with doubts_allowed():
        fit, expected = (cw.fit(formula, data) for data in (partitioned(table), table))
    assert (fit.names, fit.notes) == (expected.names, expected.notes)
    np.testing.assert_allclose(fit.coef, expected.coef, 1e-9, 1e-9)
    assert cw.deletion(fit).compute()["status"].tolist() == cw.deletion(expected)["status"].tolist()


def test_levels_and_labels_whose_types_differ_between_partitions(table):
    table["kind"] = pd.Categorical(table.kind, ["c", "unused", "a", "b"])
    table["g"] = table.g.str[1:].astype(float)
    pieces = [table[:90], table[90:].dropna(subset="g").astype({"g": int})]
    data = dd.from_map(lambda k: pieces[k], [0, 1], meta=table[:0], enforce_metadata=False)
    formula = "y ~ kind + (1 | g)"
    fit, expected = cw.fit(formula, data), cw.fit(formula, pd.concat(pieces))
    same_fits(fit, expected)
    same_results(cw.deletion(fit), cw.deletion(expected))


def test_the_table_its_top_and_its_files(table, tmp_path):
    table.iloc[[20, 210], 0] += 15
    fit = pickle.loads(pickle.dumps(cw.fit("y ~ x", partitioned(table))))
    result, expected = cw.screen(fit, rng=0), cw.screen(cw.fit("y ~ x", table), rng=0)
    assert (len(result), result.columns) == (len(expected), expected.columns)
    assert result.flagged().positions.tolist() == expected.flagged().positions.tolist()
    assert sorted(result.flagged().positions) == [20, 210]
    same_tables(result.top(15), expected.top(15))
    assert result["flagged"].sum().compute() == 2
    result.to_parquet(tmp_path / "out")
    for frame in (pd.read_parquet(tmp_path / "out").set_index("visit"), result.to_dask().compute()):
        assert frame.pop("first_row").tolist() == list(range(len(table)))
        pd.testing.assert_frame_equal(
            frame.astype({"status": str}), expected.to_pandas(), rtol=1e-9
        )
    with pytest.raises(cw.InputError, match="no empty folder"):
        result.to_parquet(tmp_path / "out")
    with pytest.raises(AttributeError, match=r"compute\(\).plot"):
        result.plot()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def as_first_released(fit, formula, levels):
    """Those pickles hold the levels of columns, as floats, and nothing on all the levels."""
    old = pickle.loads(pickle.dumps(fit))
    recipe = old._model.source.recipe
    del vars(recipe)["safe"], vars(recipe.schema)["all_levels"]
    vars(recipe)["formula"], vars(recipe.schema)["levels"] = formula, levels
    return pickle.loads(pickle.dumps(old))


def test_a_fit_stored_by_the_first_release(table):
    formula = "y ~ x + C(kind, levels=['c', 'a', 'b']) + factor(k) + offset(w)"
    levels = {"kind": ["a", "b", "c"], "k": [0.0, 5.0, 10.0, 15.0]}
    fit = cw.fit(formula, partitioned(table))
    same_results(cw.deletion(as_first_released(fit, formula, levels)), cw.deletion(fit).compute())
    # It counted a repeated offset twice, so its estimates are not those of today's design.
    twice = cw.fit(formula.replace("(w)", "(2 * w)"), partitioned(table))
    with pytest.raises(cw.InputError, match="fit it again"):
        cw.deletion(as_first_released(twice, formula + " + offset(w)", levels))


@pytest.mark.parametrize("adjust", [None, "fdr", "holm"])
def test_ranks_over_partitions(adjust):
    values = np.random.default_rng(0).random(900).round(3) ** 6
    values[::7] = np.nan
    parts = Parts.of_values(np.split(values, [0, 10, 400, 400, 401]))
    known = int(np.count_nonzero(~np.isnan(values)))
    found = np.concatenate(ranking.ranked(parts, known, adjust).compute())
    expected = adjust_p_values(values, adjust) if adjust else pd.Series(values).rank(method="max")
    close(found, expected, 1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: cw.fit("y ~ center(x)", t), "center\\(x\\) may not"),
        (lambda t: cw.fit("y ~ poly(x, 2)", t), "own row alone"),
        (lambda t: cw.fit("y ~ I(x - x.mean())", t), "own row alone"),
        (lambda t: cw.fit("I(y / mean(y)) ~ x", t), "own row alone"),
        (lambda t: cw.fit("y ~ np.cumsum(x)", t), "own row alone"),
        (lambda t: cw.fit("y ~ as.numeric(kind)", t), "own row alone"),
        (lambda t: cw.fit("y ~ cut(x, 3)", t), "own row alone"),
        (lambda t: cw.fit("y ~ I(x * c(1, 2))", t), "own row alone"),
        (lambda t: cw.fit("y ~ I(k %in% count)", t), "own row alone"),
        (lambda t: cw.fit("y ~ I(x[::-1])", t), "own row alone"),
        (lambda t: cw.fit("y ~ np.where(x > 0, x, 0)", t, safe=True), "is Python"),
        (lambda t: cw.fit("y ~ log(x)", t), "In partition 0: log\\(x\\) is NaN"),
        (lambda t: cw.fit("y ~ xx", t), "Did you mean 'x'"),
        (lambda t: cw.fit("y ~ x", t, weights=np.ones(9)), "name of a column"),
        (lambda t: cw.fit("count ~ x + (1 | g)", t, family="poisson"), "must be Gaussian"),
        (
            lambda t: cw.fit("y ~ x", t, correlation="ar1"),
            "cannot fit a model with correlated errors",
        ),
        (lambda t: cw.fit("y ~ x", t[t.x > 99]), "no row is complete"),
        (lambda t: cw.search(cw.fit("y ~ x", t), 2), "Only deletion and screen"),
        (lambda t: cw.deletion(cw.fit("y ~ x", t), subsets=[[0]]), "no subsets"),
        (lambda t: cw.screen(cw.fit("y ~ x", t), conditional=False), "not on Dask"),
        (lambda t: cw.screen(cw.fit("y ~ (1 | g)", t), by="kind"), "its clusters"),
        (lambda t: cw.screen(cw.fit("y ~ (1 | g)", t), method="refit"), "linear models only"),
    ],
)
def test_refusals(table, call, message):
    with pytest.raises(cw.InputError, match=message):
        call(partitioned(table, [90]))


def test_raw_rows_do_not_gather(table, monkeypatch):
    monkeypatch.setattr(shuffle, "LEAST_ROOM", 0)
    table["all"] = table.kind.where(table.index == 0, "rest")
    data = partitioned(table, range(30, len(table), 30))
    with pytest.raises(cw.InputError, match="would gather in one partition"):
        cw.deletion(cw.fit("count ~ x", data, family="poisson"), by="all")
    fit, expected = (cw.fit("y ~ x", rows) for rows in (data, table))
    same_results(cw.deletion(fit, by="kind"), cw.deletion(expected, by="kind"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[1:], "rows, and now are"),
        (lambda rows: rows[::-1], "has changed, or its order"),
        (lambda rows: rows.assign(x=rows.x.round(6)), "Column 'x' has changed"),
        (lambda rows: rows.assign(kind=rows.kind[::-1].to_numpy()), "Column 'kind' has changed"),
    ],
)
def test_a_table_that_changes_is_refused(table, change, message):
    # Dask would reuse an earlier case's equal function, and so its pieces, but for the message.
    pieces = [table[:90], table[90:], message]
    fit = cw.fit("y ~ x + kind", dd.from_map(lambda k: pieces[k], [0, 1], meta=table[:0]))
    earlier = cw.deletion(fit, by="g")
    pieces[1] = change(pieces[1])
    for call in (earlier.compute, lambda: cw.deletion(fit), lambda: cw.screen(fit, by="g")):
        with pytest.raises(cw.InputError, match=message):
            call()


def test_a_first_pass_that_is_done_again_must_read_the_same(table, monkeypatch):
    monkeypatch.setattr(Parts, "persist", lambda parts: parts)  # as if their workers had died
    turns = iter(range(1000))
    data = dd.from_map(
        lambda k: table.sample(frac=1, random_state=next(turns)), [0], meta=table[:0]
    )
    with pytest.raises(cw.InputError, match="Persist the table"):
        cw.fit("y ~ x + (1 | g)", data)


def test_rows_in_a_new_order_on_each_pass_work_once_persisted(table):
    turns = iter(range(1000))
    pieces = [table[:90], table[90:]]
    data = dd.from_map(
        lambda k: pieces[k].sample(frac=1, random_state=next(turns)), [0, 1], meta=table[:0]
    )
    with pytest.raises(cw.InputError, match="Persist the table"):
        cw.deletion(cw.fit("y ~ x + (1 | g)", data))
    data = data.persist()
    same_results(*(cw.deletion(cw.fit("y ~ x + (1 | g)", t)) for t in (data, data.compute())))
