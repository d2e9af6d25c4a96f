"""Rows that a fit was not given, tested against it."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import close, close_overall

import casewise as cw
from casewise._runtime import Job
from casewise.core.capabilities import Capability
from casewise.influence.batches import batch_of
from common import dense
from common.batches import as_batch
from common.calls import DRAWS, on_models
from common.data import RESPONSES, WIDE, some_sets
from common.entry import X
from common.registry import CURVE
from common.test_additions import members, parts

LATER = ["c3", "c10", "c17", "c20"]


@cache
def split(entry):
    """The fit to most clusters, its rows, and the others'."""
    rows = entry.rows
    later = rows.g.isin(LATER)
    if entry.name == "one-series":  # so far on that it owes nothing to the fit's rows
        rows = rows.assign(id=rows.id + 1000 * later)
    return entry.fit(rows[~later]), rows[~later], rows[later]


def screened(entry, rows, fit=None, **options):
    fit = fit or split(entry)[0]
    return cw.screen(fit, new=as_batch(entry, rows, fit), null="model", **DRAWS | options)


def dense_fit(entry, rows, fit):
    """One step from the fit, with its variances held."""
    if entry.name == "growth":
        return dense.growth(rows[WIDE], X(rows), CURVE, fit.row_cov)
    if entry.name == "equicorrelation":
        S = fit.variance * ((1 - fit.correlation) * np.eye(4) + fit.correlation)
        return dense.growth(rows[WIDE], rows[["one"]], np.eye(4), S)
    return entry.reference(rows, fit)


@pytest.mark.parametrize("units", ["rows", "clusters", "subsets"])
@on_models(Capability.BATCHES)
def test_a_distance_is_that_of_adding_the_unit_alone(entry, units):
    fit, old, new = split(entry)
    sets, options = {
        "rows": ([[0], [1], [2]], {"by": cw.ROWS}),
        "clusters": ([np.flatnonzero(new.g == g) for g in new.g.unique()], {"by": new.g}),
        "subsets": (own := [[0, 1, 2], [1], range(len(new))], {"subsets": own}),
    }[units]
    before = dense_fit(entry, old, fit)
    joint = [dense_fit(entry, pd.concat([old, new.iloc[list(own)]]), fit) for own in sets]
    changes = np.array([own.coef - before.coef for own in joint])
    if before.working:  # the fit's own rows are not linearised again
        parts = [
            own.working(len(old) + np.arange(len(k))) for own, k in zip(joint, sets, strict=True)
        ]
        changes = np.array([np.linalg.solve(before.metric + s, f) for f, s in parts])
    for names in (None, fit.names[1:]):
        found = screened(entry, new, contrasts=names, **options)["cd"][: len(sets)]
        expected = before.distances(changes, names and np.eye(len(fit.names))[:, 1:])
        close_overall(found, expected, 10 * max(before.rtol, entry.rtol))


@on_models(Capability.BATCHES, Capability.TRIMMING, Capability.IN_MEMORY)
def test_a_fits_own_rows_as_a_batch_serve_as_its_model_does(entry):
    model, _, known, trimmed = parts(entry)
    unseen = entry.rows.assign(item="new " + entry.rows["item"])  # or the fit would know them
    batch, *_ = batch_of(entry.fitted, as_batch(entry, unseen), None, None, Job())
    sets, rows = members(some_sets(entry.rows)), np.arange(len(known))

    def held(own):
        return own.evaluate_at(trimmed.as_estimates(), rows, Job()).given(known, Job())

    for pair in ((batch, model), (held(batch), held(model))):
        for found, expected in zip(*(own.unit_scores(sets, Job()) for own in pair), strict=True):
            close_overall(found, expected, 1e-8)
        if model.linear_predictor() is not None:
            close_overall(*(own.linear_predictor() for own in pair), 1e-9)


@on_models(Capability.BATCHES)
def test_each_value_stays_with_its_label(entry):
    new = split(entry)[2]
    first = new.g == new.g.iloc[0]
    gaps = new.assign(**{name: new[name].mask(first) for name in RESPONSES})[::-1]
    whole, found = (screened(entry, own, by=cw.ROWS).to_pandas() for own in (new, gaps))
    assert list(found.index) == list(gaps.index)
    assert list(found.status) == ["missing" if gone else "ok" for gone in first[::-1]]
    close(found.cd[new.index[~first]], whole.cd[~first], 1e-9)
    assert found.p_value.notna().sum() == (~first).sum() * entry.has_p_values


@pytest.mark.parametrize("replicates", [0, 40])
@pytest.mark.parametrize("by", ["default", "rows", "labels"])
@on_models(Capability.BATCHES)
def test_the_smallest_batches(entry, by, replicates, tmp_path):
    new = split(entry)[2]
    usual = screened(entry, new, by=cw.ROWS, replicates=replicates)
    for status, rows in (
        ({"ok"}, new[new.g == LATER[0]]),
        ({"missing" if entry.name == "crossover" else "ok"}, new[:1]),  # half a subject
        ({"missing"}, new.assign(**dict.fromkeys(RESPONSES, np.nan))),
        (set(), new[:0]),
    ):
        units = {"default": None, "rows": cw.ROWS, "labels": rows.g}[by]
        result = screened(entry, rows, by=units, replicates=replicates)
        assert isinstance(result, cw.ScreenResult)
        assert set(result["status"]) == status
        assert result.columns == usual.columns
        assert np.isfinite(result["cd"]).sum() == len(result) * ("ok" in status)
        assert "Batch: " in str(result)
        result.to_json(tmp_path / "batch.json")


@on_models(Capability.BATCHES)
def test_a_stored_fit_gives_the_same(entry):
    fit, _, new = split(entry)
    stored = pickle.loads(pickle.dumps(fit))
    assert screened(entry, new, stored).to_pandas().equals(screened(entry, new).to_pandas())


@on_models(Capability.BATCHES)
def test_what_needs_the_fits_own_rows_is_refused(entry):
    refused = [{"by": cw.RESTRICTIONS}, {"conditional": False}]
    refused += [{"method": "refit"}] * (Capability.EXACT_STEP not in entry.capabilities)
    for options in refused:
        with pytest.raises(cw.InputError, match=r"RESTRICTIONS|conditional=False|method="):
            screened(entry, split(entry)[2], **options)
