"""The robust null finds a planted group in every model, and its numbers are those of real fits."""

import pickle
from functools import cache

import numpy as np
import pytest
from support import close, close_overall, doubts_allowed

import casewise as cw
from casewise.core.capabilities import Capability
from common.batches import as_batch
from common.calls import clusters, gathered, on_models
from common.data import WIDE, table

ROBUST = {"null": "robust", "replicates": 0, "rng": 0}
BAD = [f"c{k}" for k in range(0, 130, 26)]
# An outcome with few levels cannot be far out.
BOUNDED = (
    "logistic",
    "glmm-logistic",
    "ridge-logistic",
    "ordinal",
    "ordinal-cloglog",
    "multinomial",
    "gee-logistic",
    "sklearn-logistic",
)


@cache
def spoilt(entry):
    """The table, its fit, and the screen of its clusters, of which `BAD` are far too high."""
    rows = table(130, (max(entry.sizes[0], 2), entry.sizes[1]))
    bad = rows.g.isin(BAD)
    if entry.name.startswith("absorbed"):  # whose effects would take a shift of the whole cluster
        bad &= rows.x == rows.groupby("g").x.transform("max")
    for name in ("y", "level", *WIDE):
        rows[name] += 40 * bad
    rows["count"] += 1500 * bad
    rows["amount"] += 60 * bad
    with doubts_allowed():  # the planted counts can hide an excess of zeros
        fit = entry.fit(rows)
    return rows, fit, gathered(cw.screen(fit, by=clusters(fit, rows), **ROBUST))


@on_models(Capability.TRIMMING)
def test_a_planted_group_is_found(entry):
    result = spoilt(entry)[2]
    found = set(result.labels[result["flagged"]])
    assert found == (set() if entry.name in BOUNDED else set(BAD))
    assert not result["in_clean_fit"][result["flagged"]].any()


@on_models(Capability.TRIMMING, Capability.REFIT)
def test_the_clean_fit_is_a_fit_to_the_units_inside(entry):
    rows, _, result = spoilt(entry)
    kept = rows[rows.g.isin(result.labels[result["in_clean_fit"]])]
    clean = entry.screened.fit(kept)
    close(result.coef, spoilt(entry.screened)[1].coef, 1e-14)
    close_overall(result.clean_coef, clean.coef, 10 * entry.rtol)
    own = cw.screen(clean, by=clusters(clean, kept), null="model", replicates=0, rng=0).to_pandas()
    found = result.to_pandas().loc[own.index]
    close_overall(found.cd, own.cd, 100 * entry.rtol)
    if entry.is_gaussian:
        assert (found.p_value >= own.p_value * (1 - 1000 * entry.rtol)).all()


@on_models(Capability.TRIMMING, "is_gaussian")
def test_the_models_own_p_value_is_kept(entry):
    rows, fit, result = spoilt(entry)
    own = gathered(cw.screen(fit, by=clusters(fit, rows), replicates=0, rng=0))
    close(result["p_value_model"], own["p_value"], 1e-12)


@on_models(Capability.TRIMMING, Capability.BATCHES)
def test_a_unit_outside_the_clean_fit_is_tested_as_a_batch_would_be(entry, monkeypatch):
    rows, fit, result = spoilt(entry)
    if entry.name in BOUNDED:
        return
    fit, new = pickle.loads(pickle.dumps(fit)), rows[rows.g.isin(BAD)]
    monkeypatch.setattr("casewise.influence.robust.law.learn_tail", None)  # it came with the fit
    batch = cw.screen(fit, new=as_batch(entry, new, fit), by=clusters(fit, new), **ROBUST)
    assert batch["flagged"].all()
    assert not batch["in_clean_fit"].any()
    close(batch.clean_coef, result.clean_coef, 1e-12)
    if entry.name != "one-series":  # whose own rows are tested given their neighbours
        found, expected = batch.to_pandas(), result.to_pandas().loc[batch.labels]
        exact = entry.is_gaussian or not entry.has_p_values
        for name in ("cd", "leverage", *["p_value"] * exact):
            close(found[name], expected[name], 1e-7)


@on_models(Capability.TRIMMING, Capability.REFIT)
def test_one_bad_row_does_not_swamp_its_cluster(entry):
    if entry.name in BOUNDED:
        pytest.skip("an outcome with few levels cannot be far out")
    rows = table(60, (max(entry.sizes[0], 2), entry.sizes[1]))
    if entry.name == "poisson":  # the table's counts have cluster effects, which it lacks
        rows["count"] = np.random.default_rng(0).poisson(np.exp(0.6 + 0.3 * rows.x))

    def flags():
        with doubts_allowed():
            result = cw.screen(entry.fit(rows), by=cw.ROWS, **ROBUST)
        return set(result.labels[result["flagged"]])

    # The clusters' counts have slopes of their own too, for which this model flags two other rows.
    before = flags() if entry.name == "absorbed-poisson" else set()
    for name, shift in (("y", 60), ("level", 60), ("y1", 60), ("count", 30_000), ("amount", 200)):
        rows.loc["r7", name] += shift
    assert flags() == before | {"r7"}
