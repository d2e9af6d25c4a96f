"""Fit a model with a user's `vcov`, under which the weights may be a survey's sampling weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casewise._errors import InputError, postponing_doubts
from casewise._grouping import Grouping
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.design import Design
from casewise.core.fit import AnyFit, with_vcov
from casewise.core.sandwich import checked_vcov, is_survey
from casewise.core.survey import SurveyDesign

UNEQUAL_IN_GROUPS = (
    "The sampling weights differ between correlated rows, so this model would not estimate the"
    " population's coefficients. Leave out correlation, groups and times."
)


def as_sampled(
    estimate: Callable[[Design, object], AnyFit], design: Design, vcov: object
) -> AnyFit:
    """Run an estimator that takes `vcov`, and give it any sampling weights with a mean of 1.

    Such a weight says nothing of how far a response may stray. So a survey's fit also keeps the fit
    without its weights, by which the screen judges the responses.
    """
    if not is_survey(vcov):
        return estimate(design, vcov)
    survey = checked_vcov(vcov, design.sample)
    assert isinstance(survey, SurveyDesign)
    design = replace(design, sample=replace(design.sample, psus=survey.clusters), is_survey=True)
    if design.weights is None or design.weights is design.trials:
        survey.require_equal_rates()
        return estimate(design, survey)
    trials = np.ones(len(design.weights)) if design.trials is None else design.trials
    sampling = design.weights / np.where(trials > 0, trials, 1)
    mean = design.used(sampling).mean()
    fit = estimate(_weighted(design, design.weights / mean, sampling / mean), survey)
    with postponing_doubts():  # the weighted fit has given them
        return replace(fit, _unweighted=estimate(_weighted(design, design.trials, None), None))


def fit_with_vcov(
    estimate: Callable[[Design], AnyFit], design: Design, vcov: object, job: Job
) -> AnyFit:
    """Check `vcov`, run an estimator that knows nothing of it, and then compute those errors."""

    def with_errors(design: Design, vcov: object) -> AnyFit:
        errors = checked_vcov(vcov, design.sample)
        return with_vcov(estimate(design), errors, job)

    return as_sampled(with_errors, design, vcov)


def refuse_unequal_sampling(design: Design, groups: Grouping | None, refusal: str) -> None:
    """Refuse sampling weights that differ within any of these groups, or else that differ at all.

    A model of correlated rows takes its weights for precisions, which correct for no sampling.
    """
    if design.sample.sampling_weights is None:
        return
    weights = design.used(design.sample.sampling_weights)
    codes = np.zeros(len(weights), np.intp) if groups is None else design.used(groups.codes)
    one_of_each = np.empty(codes.max() + 1)
    one_of_each[codes] = weights
    if not np.allclose(weights, one_of_each[codes], 1e-6, 0):
        raise InputError(
            f"{refusal} The errors of a survey design allow for any correlation within its sampling"
            " units."
        )


def _weighted(design: Design, weights: Floats | None, sampling: Floats | None) -> Design:
    roots = None if weights is None else np.sqrt(design.used(weights))
    sample = replace(design.sample, root_weights=roots, sampling_weights=sampling)
    return replace(design, weights=weights, sample=sample)
