"""Every model catches a code for a missing value, in its fit and in a batch.

A code is harmful if it moves an estimate by over three standard errors. `make test` tries a few
codes on every model, and `make slow` all of them.
"""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from support import doubts_allowed

import casewise as cw
from casewise.core.capabilities import Capability
from common.batches import as_batch
from common.calls import clusters, gathered, on_models
from common.data import table
from common.registry import ENTRIES

CODES = (99, 999, 9999, -999, 1e9)
COLUMNS = {"response": ["y", "count", "amount", "level", "y1", "code"], "covariate": ["x"]}
OPTIONS = {"replicates": 0, "rng": 0}
NEGLIGIBLE = 1e-4  # two p-values below this are not compared, as a simulation stops near it


@cache
def sound_rows(entry):
    rows = table(100, (max(entry.sizes[0], 2), entry.sizes[1]))
    return rows.assign(true_x=rows.x, code=np.nan)


def planted(entry, share):
    """Mark that share of the rows, or else one row, each in a cluster of its own."""
    rows = sound_rows(entry)
    firsts = rows[rows.yes == 0].drop_duplicates("g").index
    return rows.index.isin(firsts[: max(round(share * len(rows)), 1)])


def with_code(entry, place, share, code):
    rows = sound_rows(entry).copy()
    rows.loc[planted(entry, share), COLUMNS[place]] = code
    return rows


@cache
def sound_fit(entry):
    with doubts_allowed():
        return entry.fit(sound_rows(entry))


def unless_out_of_range(call):
    """Return None if the model refuses a negative response, as it should."""
    try:
        with doubts_allowed():
            return call()
    except cw.InputError as error:
        if not any(cause in str(error) for cause in ("negative", "above 0", "before its start")):
            raise
        return None


def errors_moved(coef, entry, start=None):
    fit = sound_fit(entry)
    return np.max(np.abs(coef - (fit.coef if start is None else start)) / fit.se)


@cache
def sound_screen(entry, units):
    """This also leaves the learnt law with the fit, for its batches."""
    return lines_of(entry, 0, sound_fit(entry), sound_rows(entry), units, null="robust")[0]


def lines_of(entry, share, fit, rows, units, **options):
    """Screen the rows or the clusters, and mark the lines of those that hold a code."""
    by = cw.ROWS if units == "rows" else clusters(fit, rows)
    with doubts_allowed():
        result = gathered(cw.screen(fit, by=by, **OPTIONS, **options))
    coded = sound_rows(entry)[planted(entry, share)]
    return result, np.isin(result.labels, coded.index if units == "rows" else coded.g)


def nulls_of(entry):
    return ("model", "robust") if entry.has_p_values else ("robust",)


def check_fit(entry, place, share, code, units):
    """Return the coded units' p-value under each null, or None if the code does no harm."""
    rows = with_code(entry, place, share, code)
    if (fit := unless_out_of_range(lambda: entry.fit(rows))) is None:
        return None
    screens = {
        null: lines_of(entry, share, fit, rows, units, null=null) for null in nulls_of(entry)
    }
    if fit.converged and errors_moved(fit.coef, entry) <= 3:
        return None
    for null, (result, coded) in screens.items():
        assert result["flagged"][coded].all(), (null, code, result["p_value"][coded])
    result, coded = screens["robust"]
    assert not result["in_clean_fit"][coded].any(), code
    assert errors_moved(result.clean_coef, entry, sound_screen(entry, units).clean_coef) < 3, code
    return [result["p_value"][coded].max() for result, coded in screens.values()]


def check_batch(entry, place, share, code, units):
    """The batch is the fit's own table again, with the code in it."""
    fit, rows, p_values = sound_fit(entry), with_code(entry, place, share, code), []
    sound_screen(entry, units)
    for null in nulls_of(entry):
        screened = unless_out_of_range(
            lambda null=null: lines_of(
                entry, share, fit, rows, units, null=null, new=as_batch(entry, rows, fit)
            )
        )
        if screened is None:
            return None
        result, coded = screened
        assert (result["status"] == "ok").all(), (null, code)
        p_values.append(result["p_value"][coded].max())
        if (passed := coded & ~result["flagged"]).any():
            labels = result.labels[passed]
            unflagged = rows.index.isin(labels) | rows.g.isin(labels)
            spoilt = rows[unflagged | ~planted(entry, share)]
            with doubts_allowed():
                assert errors_moved(entry.fit(spoilt).coef, entry) <= 3, (null, code, p_values)
    return p_values


def check_all_codes(check, entry, place, share, units):
    p_values = [check(entry, place, share, code, units) for code in CODES]
    rising = [np.array(p) for code, p in zip(CODES, p_values, strict=True) if code > 0 and p]
    for less_wrong, worse in pairwise(rising):
        assert (worse <= np.maximum(less_wrong, NEGLIGIBLE)).all()


def seeing_values(*needs):
    """`from_scores` is given no response and no covariate, and so cannot see a code in one."""
    entries = on_models(Capability.TRIMMING, *needs).args[1]
    chosen = [entry for entry in entries if entry.fitted._model.extent is not None]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.name)


def test_only_given_scores_hide_their_values():
    blind = {entry.name for entry in ENTRIES if entry.fitted._model.extent is None}
    assert blind == {"scores", "simulated-scores", "black-box"}


@seeing_values()
@pytest.mark.parametrize(("place", "share"), [("response", 0.0), ("covariate", 0.02)])
def test_a_code_in_the_fit_is_caught(entry, place, share):
    check_fit(entry, place, share, 9999, "clusters")


@seeing_values(Capability.BATCHES)
def test_a_code_in_a_batch_is_caught(entry):
    check_batch(entry, "covariate", 0.02, 9999, "clusters")


@pytest.mark.slow
@seeing_values(Capability.IN_MEMORY, Capability.REFIT)
@pytest.mark.parametrize("code", [99_999, 1e9])
def test_a_gross_covariate_is_not_taken_for_a_lost_coefficient(entry, code):
    rows, coded = with_code(entry, "covariate", 0.0, code), planted(entry, 0.0)
    with doubts_allowed():
        result = cw.deletion(entry.fit(rows), by=cw.ROWS)
    assert result["status"][coded] != "not estimable"


def test_the_codes_do_harm():
    """Or else the checks would pass without looking at a flag."""
    for entry in (entry for entry in ENTRIES if entry.name in ("linear", "gamma", "cox")):
        assert all(check_fit(entry, "covariate", 0.0, code, "rows") for code in CODES)


@pytest.mark.slow
@seeing_values()
@pytest.mark.parametrize("place", COLUMNS)
@pytest.mark.parametrize(("share", "units"), [(0.0, "rows"), (0.02, "clusters")])
def test_every_code_in_the_fit_is_caught(entry, place, share, units):
    check_all_codes(check_fit, entry, place, share, units)


@pytest.mark.slow
@seeing_values(Capability.BATCHES)
@pytest.mark.parametrize("place", COLUMNS)
@pytest.mark.parametrize(("share", "units"), [(0.0, "clusters"), (0.02, "rows")])
def test_every_code_in_a_batch_is_caught(entry, place, share, units):
    check_all_codes(check_batch, entry, place, share, units)


def test_codes_that_leave_their_rows_almost_no_information_keep_their_evidence():
    """At a logit of 400 the rows' information is 1e-172, and its square underflows."""
    (entry,) = (entry for entry in ENTRIES if entry.name == "sklearn-logistic")
    assert max(check_fit(entry, "covariate", 0.02, 999, "clusters")) < NEGLIGIBLE
