"""Units outside a fit, held at its estimates and added to it."""

import numpy as np
import pytest
from support import close, close_overall

from casewise._grouping import Members, offsets_of
from casewise._runtime import Job
from casewise.core.capabilities import Capability
from casewise.influence.additions import one_step_in
from casewise.influence.one_step import one_step
from casewise.influence.units import Units
from casewise.models.absorbed.two_stage import TwoStageOperator
from casewise.models.gee.deletion import StackedOperator
from common.calls import on_models
from common.data import some_sets

TRIMS = (Capability.TRIMMING, Capability.IN_MEMORY)


def members(sets):
    return Members(np.concatenate(sets), offsets_of(np.array(list(map(len, sets)))))


def units(sets):
    count = len(sets)
    return Units("set", "set", None, np.zeros(count, np.uint8), np.arange(count), members(sets))


def parts(entry):
    """The model, some sets, the rows in none of them, and the fit to those."""
    model, sets = entry.fitted._model, some_sets(entry.rows)
    outside = np.unique(np.concatenate(sets))
    known = ~np.isin(np.arange(model.n_obs), outside)
    return model, sets, known, model.trimmed(outside, Job())


@on_models(*TRIMS)
def test_the_rows_of_a_trimmed_fit_held_at_its_estimates_are_that_fit(entry):
    model, _, known, trimmed = parts(entry)
    held = model.evaluate_at(trimmed.as_estimates(), np.flatnonzero(known), Job())
    some = members([np.array([0]), np.array([1, 2, 7]), np.arange(3, 20)])
    for found, expected in zip(*(m.unit_scores(some, Job()) for m in (held, trimmed)), strict=True):
        close_overall(found, expected, 1e-9)


@on_models(*TRIMS)
def test_a_set_given_the_known_rows_ignores_the_other_sets(entry):
    model, sets, known, trimmed = parts(entry)
    everything = model.evaluate_at(trimmed.as_estimates(), np.arange(len(known)), Job())
    scores, information = everything.given(known, Job()).unit_scores(members(sets), Job())
    for k, own in enumerate(sets):
        rows = np.union1d(np.flatnonzero(known), own)
        alone = model.evaluate_at(trimmed.as_estimates(), rows, Job())
        expected = alone.unit_scores(members([rows.searchsorted(own)]), Job())
        close_overall(scores[k], expected[0][0], 1e-8)
        close_overall(information[k], expected[1][0], 1e-8)


@pytest.mark.parametrize("contrasts", [0, 1, 2])
@on_models(*TRIMS)
def test_an_addition_against_its_definition(entry, contrasts):
    model, sets, known, trimmed = parts(entry)
    estimates, p = trimmed.as_estimates(), model.scale.rank
    held = model.evaluate_at(estimates, np.arange(len(known)), Job()).given(known, Job())
    C = np.random.default_rng(0).standard_normal((p, contrasts)) if contrasts else None
    found = one_step_in(held, units(sets), estimates, C, Job())
    C = np.eye(p) if C is None else C
    terms = held.operator.step_terms(members(sets), Job(), added=True)
    for k, (f, s) in enumerate(zip(*terms, strict=True)):
        step = C.T @ np.linalg.solve(np.eye(p) + s, f)
        weights = found.weights[found.weight_offsets[k] : found.weight_offsets[k + 1]]
        spread = C.T @ np.linalg.solve(np.eye(p) + s, s) @ C
        close(found.distance[k], step @ step, 1e-9)
        close(found.leverage[k], np.trace(s), 1e-9)
        close(found.log_det[k], -np.linalg.slogdet(np.eye(p) + s)[1], 1e-9)
        if isinstance(held.operator, TwoStageOperator | StackedOperator):  # tested by themselves
            continue
        close(weights, np.linalg.eigvalsh(spread)[::-1][: len(weights)], 1e-7)
        close(weights.sum(), np.trace(spread), 1e-9)


@on_models(*TRIMS, Capability.EXACT_STEP)
def test_adding_a_row_undoes_deleting_it(entry):
    model, row = entry.fitted._model, [np.array([5])]
    trimmed, known = model.trimmed(row[0], Job()), np.arange(model.n_obs) != 5
    estimates = trimmed.as_estimates()
    held = model.evaluate_at(estimates, np.arange(len(known)), Job()).given(known, Job())
    to_coef = estimates.coordinates.to_coef() * estimates.coordinates.resid_norm
    added = one_step_in(held, units(row), estimates, np.ascontiguousarray(to_coef.T), Job())
    step = one_step(model, units(row), None, Job(), steps=True).steps[0]
    change = model.coordinates.to_coef() @ step * model.coordinates.resid_norm
    close(added.distance[0], change @ change, 1e-8)
