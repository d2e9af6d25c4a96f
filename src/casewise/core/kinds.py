"""How a model tells `fit` which inputs call for it, and which others it takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from casewise._runtime import Job
from casewise.core.design import Design
from casewise.core.family import Family, choose_family
from casewise.core.fit import Fit, with_vcov
from casewise.core.sandwich import checked_vcov

# A formula's parts, as messages name them. Every other input is one of `fit`'s arguments.
FORMULA_PARTS = {
    "survival": "A Surv response",
    "responses": "A cbind of several responses",  # which `Design.inputs` then holds by name
    "random": "A random term such as (1 | g)",
    "absorbed": "An absorbed effect",
    "instruments": "An instrument",
}
REGRESSION = frozenset({"weights", "offset", "vcov"})  # what nearly every model takes
ZERO_PREFIX = "zero_"  # begins the name of each coefficient that the argument `zero` brings


@dataclass(frozen=True)
class FitRequest:
    """The arguments of `fit` that are no columns of the data."""

    family: str
    link: str | None
    shape: float | None
    reml: bool
    options: Mapping[str, Any]  # all the others by name, with None for any that was left out

    @cached_property
    def exponential_family(self) -> Family:
        return choose_family(self.family, self.link, self.shape)


Estimator = Callable[[Design, FitRequest, Job], Fit]


@dataclass(frozen=True)
class ModelKind:
    """One entry of the registry. "family" among its inputs means a GLM's family or link."""

    title: str  # such as "a Cox model"
    how: str  # completes the advice "fit that by ..."
    needs: frozenset[str]  # the inputs that together call for it
    takes: frozenset[str]  # the others that it accepts
    estimate: Estimator
    # A model with a family of its own lists that family's links, with the default first.
    links: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    has_levels: bool = False  # whether its response may be labels, which `Design.y` then numbers
    has_baseline: bool = False  # whether a baseline hazard takes the place of its intercept
    remedies: Mapping[str, str] = field(default_factory=dict)  # for inputs that it refuses

    def taking_vcov(self, request: FitRequest, job: Job) -> Callable[[Design, object], Fit]:
        """Return the estimator as a function of a design and a `vcov`, as `as_sampled` needs."""
        return lambda design, vcov: self.estimate(
            design, replace(request, options={**request.options, "vcov": vcov}), job
        )


def then_robust_errors(estimate: Estimator) -> Estimator:
    """Give an estimator the usual `vcov`, which is checked before the fit and computed after it."""

    def with_errors(design: Design, request: FitRequest, job: Job) -> Fit:
        vcov = checked_vcov(request.options["vcov"], design.sample)
        return with_vcov(estimate(design, request, job), vcov, job)

    return with_errors
