"""Fit a model with a user's `vcov`, under which the weights may be a survey's sampling weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from casewise._errors import postponing_doubts
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.design import Design
from casewise.core.fit import AnyFit, with_vcov
from casewise.core.sandwich import checked_vcov, is_survey
from casewise.core.survey import SurveyDesign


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
        return estimate(design, survey)
    trials = 1.0 if design.trials is None else design.used(design.trials)
    mean = np.mean(design.used(design.weights) / trials)
    fit = estimate(_weighted(design, design.weights / mean), survey)
    with postponing_doubts():  # the weighted fit has given them
        return replace(fit, _unweighted=estimate(_weighted(design, design.trials), None))


def fit_with_vcov(
    estimate: Callable[[Design], AnyFit], design: Design, vcov: object, job: Job
) -> AnyFit:
    """Check `vcov`, run an estimator that knows nothing of it, and then compute those errors."""

    def with_errors(design: Design, vcov: object) -> AnyFit:
        errors = checked_vcov(vcov, design.sample)
        return with_vcov(estimate(design), errors, job)

    return as_sampled(with_errors, design, vcov)


def _weighted(design: Design, weights: Floats | None) -> Design:
    roots = None if weights is None else np.sqrt(design.used(weights))
    return replace(design, weights=weights, sample=replace(design.sample, root_weights=roots))
