"""The robust null on Dask: the in-memory one on a small table, and as good from a sample."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from support import close, close_overall, partitioned, same_tables, survey_table, undescribed

import casewise as cw
from casewise.cli import main
from casewise.dask_backend import ranking, shards
from casewise.dask_backend.robust import sample
from casewise.influence.robust import rule

ROBUST = {"null": "robust", "replicates": 0, "rng": 0}
N = 12_000
CUTS = (3000, 3000, 3001, 7003)  # with an empty partition, and clusters that span them


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(ranking, "BUCKET", 5000)
    monkeypatch.setattr(shards, "LEAST_CONDENSED", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def sampled(monkeypatch):
    """So that the clean fit is refined in passes."""
    monkeypatch.setattr(sample, "ROWS", 1500)
    monkeypatch.setattr(sample, "LEAST_CLUSTERS", 150)


def large_table(size=6, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(N) // size
    x, e = rng.normal(size=(2, N))
    table = pd.DataFrame({"x": x, "g": g, "y": 1 + x + e, "w": rng.uniform(0.5, 2, N)})
    return table.assign(
        mixed=table.y + rng.normal(size=N)[g],
        count=rng.poisson(np.exp(2 + 0.3 * x)),
        amount=rng.gamma(10, np.exp(0.3 * x)),
        heavy=1 + x + rng.standard_t(3, N),
    )


def screened(formula, table, cuts=CUTS, by=None, **options):
    fit = cw.fit(formula, partitioned(table, cuts), **options)
    return cw.screen(fit, by=by, **ROBUST).compute()


def flags(result):
    return set(result.labels[result["flagged"]].tolist())


def found_all(result, bad):
    """At a false discovery rate of 5%, some others may go with them."""
    assert flags(result) >= set(bad)
    assert len(flags(result)) <= 1.1 * len(set(bad)) + 1


SMALL = {
    "linear": ("y ~ x + kind + offset(sqrt(w))", {"weights": "w"}, 1e-8),
    "mixed": ("y ~ x + kind + (x | g)", {"weights": "w"}, 1e-5),
    "poisson": ("count ~ x + kind", {"family": "poisson"}, 1e-7),
    "gamma": ("amount ~ x + kind", {"family": "gamma", "link": "log", "weights": "w"}, 1e-7),
}


@pytest.mark.parametrize("cuts", [(), (25, 25, 26, 90, 170)])
@pytest.mark.parametrize("model", SMALL)
def test_a_small_table_gives_the_in_memory_answer(model, cuts):
    table = survey_table()
    table = table.sample(frac=1, random_state=0) if cuts else table
    for name, shift in (("y", 40), ("count", 300), ("amount", 200)):
        table[name] += shift * table.g.isin(["s4", "s11"])
    formula, options, rtol = SMALL[model]
    fit, whole = (cw.fit(formula, data, **options) for data in (partitioned(table, cuts), table))
    clusters = None if model == "mixed" else "g"
    for asked in (
        {"by": cw.ROWS, "replicates": 0},
        {"by": clusters, "replicates": 100},
        {"by": clusters, "replicates": 0, "contrasts": "x", "adjust": "holm"},
    ):
        result, expected = (cw.screen(own, null="robust", rng=1, **asked) for own in (fit, whole))
        assert result.columns == expected.columns
        same_tables(result.compute(), expected, rtol)
        assert str(result).split("\n\n")[:2] == str(undescribed(expected)).split("\n\n")[:2]
        for name in ("verdict", "causes", "tail"):
            assert getattr(result, name) == getattr(expected, name)
        close(result.clean_coef, expected.clean_coef, rtol)
    assert not expected["in_clean_fit"].all()


@pytest.mark.parametrize("by", [None, "g"])
def test_a_trend_is_in_the_unweighted_fitted_values(by):
    table = large_table(size=12)[:6000].sample(frac=1, random_state=0)
    table["x"] = table.g / 100
    table["y"] = table.x + (table.heavy - table.heavy.mean()) * np.exp(table.x / 2)
    fit, whole = (cw.fit("y ~ x", t, weights="w") for t in (partitioned(table, [3000]), table))
    same_tables(cw.screen(fit, by=by, **ROBUST).compute(), cw.screen(whole, by=by, **ROBUST), 1e-7)
    assert all(law.trend is not None for law in fit._robust_laws.values())


@pytest.mark.parametrize("share", [0.01, 0.1, 0.25])
def test_masking_groups_are_found_from_a_sample(sampled, share):
    table = large_table()
    bad = table.index[: int(share * N)]  # so that a partition may have no unit inside
    far = table.copy()
    far.loc[bad, "x"] += 10
    far.loc[bad, "y"] -= 5
    found_all(screened("y ~ x", far), bad)
    table.loc[bad, "mixed"] += 15
    found_all(screened("mixed ~ x + (1 | g)", table), table.g[bad])


@pytest.mark.parametrize(
    ("formula", "options", "by"),
    [
        ("y ~ x", {"weights": "w"}, None),
        ("y ~ x", {}, "g"),
        ("count ~ x", {"family": "poisson"}, None),
        ("amount ~ x", {"family": "gamma", "link": "log"}, "g"),
    ],
)
def test_the_clean_fit_is_a_fit_to_all_the_units_inside(sampled, formula, options, by):
    table = large_table(size=20).sample(frac=1, random_state=0)
    bad = table.g % 20 == 3
    table.loc[bad, ["y", "count", "amount"]] += [15, 150, 400]
    table.loc[table.index[::97], "x"] = np.nan
    table["g"] = table.g.where(bad | (np.arange(N) % 50 > 0))
    result = screened(formula, table, by=by, **options)
    labels = table.g if by else table.index.to_series()
    found_all(result, labels[bad & table.x.notna()])
    out = result.labels[~result["in_clean_fit"] & (result["status"] == "ok")]
    expected = cw.fit(formula, table[~labels.isin(out)], **options)
    close(result.clean_coef, expected.coef, 1e-7)
    own = cw.screen(expected, by=by, replicates=0, rng=0).to_pandas()
    for name in ("cd", "null_sd"):
        close_overall(result.to_pandas().loc[own.index, name], own[name], 1e-6)
    other = screened(formula, table, cuts=[5000], by=by, **options)
    same_tables(other, result, 1e-6)


def test_bad_rows_of_a_mixed_model(sampled):
    table = large_table()
    table["mixed"] += 4 * (table.mixed - table.y)
    bad = table.index[::11]
    table.loc[bad, "mixed"] += 14
    found_all(screened("mixed ~ x + (1 | g)", table, by=cw.ROWS), bad)


def test_large_clusters_are_thinned(sampled):
    table = large_table(size=200)
    table.loc[table.g < 6, "count"] += 10
    assert flags(screened("count ~ x", table, by="g", family="poisson")) == set(range(6))


def test_a_small_group_far_away_is_not_missed(sampled):
    table, bad = large_table(), [101, 4002, 4003, 9004]
    table.loc[bad, "x"] = 2000.0
    assert flags(screened("y ~ x", table)) == set(bad)


def test_heavy_tails_give_no_flags(sampled):
    result = screened("heavy ~ x", large_table())
    assert (flags(result), result.causes) == (set(), ("heavy tails",))
    assert 2 < result.tail_df < 5
    assert np.count_nonzero(result["p_value_model"] < 1e-6) > 10


def test_clean_data_keep_the_full_fit(sampled):
    result = screened("y ~ x", large_table(seed=1))
    assert (result.verdict, result["in_clean_fit"].all()) == ("nothing unusual", True)


def test_rare_levels_and_dominant_units(sampled):
    table = large_table().assign(level="common")
    table.loc[[5, 4000, 4001, 8000, 8001, 11_000], "level"] = "rare"
    table.loc[77, "level"] = "alone"
    table.loc[[4000, 9000], "y"] += [30, 1e7]
    result = screened("y ~ x + level", table)
    assert flags(result) == {4000, 9000}
    assert np.flatnonzero(result["status"] != "ok").tolist() == [77]
    expected = cw.screen(cw.fit("y ~ x + level", table), **ROBUST)
    same_tables(result, expected, 1e-6)


@pytest.mark.parametrize("rows", [1500, N])
@pytest.mark.parametrize("contrasts", [None, "level[T.pair]"])
def test_a_lost_rank_is_reported(monkeypatch, rows, contrasts):
    monkeypatch.setattr(sample, "ROWS", rows)
    table = large_table(seed=1).assign(level="common")
    table.loc[[5, 8000], ["level", "y"]] = [["pair", 50.0], ["pair", -50.0]]
    found = []
    for data in (partitioned(table, CUTS), table):
        with pytest.warns(cw.FitWarning, match="would lose rank without 1 row"):
            found.append(cw.screen(cw.fit("y ~ x + level", data), contrasts=contrasts, **ROBUST))
    result = found[0].compute()
    assert flags(result) == flags(found[1]) == {5, 8000}
    assert np.flatnonzero(~result["in_clean_fit"]).tolist() in ([5], [8000])
    close(result["cd"][[5, 8000]], found[1]["cd"][[5, 8000]], 1e-6)


def test_a_clean_fit_that_does_not_settle_is_reported(sampled, monkeypatch):
    monkeypatch.setattr(rule, "MOST_ROUNDS", 1)
    monkeypatch.setattr(rule, "UNSETTLED_SHARE", -1)
    with pytest.warns(cw.FitWarning, match="does not settle"):
        assert "does not settle" in str(screened("heavy ~ x", large_table()))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x", {}), ("mixed ~ x + (1 | g)", {}), ("count ~ x", {"family": "poisson"})],
)
def test_a_batch_afterwards(sampled, formula, options):
    table = large_table()
    bad = table.g % 10 == 0
    table.loc[bad, ["y", "mixed", "count"]] += [15, 20, 150]
    fit = cw.fit(formula, partitioned(table, CUTS), **options)
    result = pickle.loads(pickle.dumps(cw.screen(fit, **ROBUST)))
    batch = cw.screen(pickle.loads(pickle.dumps(fit)), new=table[bad], **ROBUST)
    assert batch["flagged"].all()
    expected = result.to_pandas().loc[batch.labels]
    for name in ("cd", "p_value"):
        close(batch[name], expected[name], 1e-6)
    assert result.top(0).verdict == result.verdict == "units stand apart"
    assert "_statistic" not in result.to_dask().columns
    assert result.compute().plot("qq").has_data()


def test_the_command_on_a_folder(tmp_path, capsys):
    table = pd.DataFrame(cw.datasets.hbk())
    (tmp_path / "data").mkdir()
    for k in range(3):
        table[25 * k : 25 * k + 25].to_parquet(tmp_path / "data" / f"{k}.parquet", index=False)
    words = ["Y ~ X1 + X2 + X3", "--null", "robust", "--threads", "1", "--fail-on-flag"]
    with dask.config.set(scheduler=None):
        status = main(["screen", str(tmp_path / "data"), *words, "--output", str(tmp_path / "out")])
    assert status == 1
    found = pd.read_parquet(tmp_path / "out")
    assert found.first_row[found.flagged].tolist() == list(range(10))
    assert not found.in_clean_fit[:10].any()
