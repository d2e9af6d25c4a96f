"""Every model that a formula can describe, and the choice among them."""

from collections.abc import Collection

from casewise._errors import OTHER_MODELS, InputError
from casewise._options import check_choice
from casewise.core.family import FAMILIES, plain_name
from casewise.core.kinds import FORMULA_PARTS, FitRequest, ModelKind
from casewise.models.absorbed.instruments import TWO_STAGE
from casewise.models.cox.fit import COX
from casewise.models.gee.fit import GAUSSIAN_GEE, GEE, INDEPENDENT
from casewise.models.glm.fit import GENERALISED_LINEAR
from casewise.models.gls.fit import CORRELATED_ERRORS
from casewise.models.growth.multivariate_fit import MULTIVARIATE
from casewise.models.linear import LEAST_SQUARES
from casewise.models.meta.fit import META_ANALYSIS
from casewise.models.meta.multilevel.fit import MULTILEVEL_META_ANALYSIS
from casewise.models.mixed.fit import GENERALISED_MIXED, LINEAR_MIXED
from casewise.models.multinomial import MULTINOMIAL
from casewise.models.ordinal import ORDINAL
from casewise.models.parametric_survival import PARAMETRIC_SURVIVAL
from casewise.models.zero_inflated import ZERO_INFLATED

# The first model whose needs are all given is the one that is fitted.
KINDS = (
    ORDINAL,
    MULTINOMIAL,
    PARAMETRIC_SURVIVAL,
    ZERO_INFLATED,
    MULTIVARIATE,
    COX,
    MULTILEVEL_META_ANALYSIS,
    META_ANALYSIS,
    TWO_STAGE,
    GENERALISED_MIXED,
    LINEAR_MIXED,
    GAUSSIAN_GEE,
    GEE,
    CORRELATED_ERRORS,
    GENERALISED_LINEAR,
    LEAST_SQUARES,
)
OWN_FAMILIES = {family: kind for kind in KINDS for family in kind.links}
FAMILY_NAMES = (*FAMILIES, *OWN_FAMILIES)


def choose_kind(request: FitRequest, given: Collection[str]) -> ModelKind:
    """Find the model that the `given` inputs call for, and refuse any that it does not take."""
    inputs, family = set(given), plain_name(request.family)
    if family != "quasi":  # which has advice of its own
        check_choice(family, "family", FAMILY_NAMES, OTHER_MODELS)
    if isinstance(family, str) and family in OWN_FAMILIES:
        kind = OWN_FAMILIES[family]
        inputs |= set() if request.shape is None else {"shape"}
    else:
        inputs |= set() if request.exponential_family.linear else {"family"}
        correlation = request.options["correlation"]
        if isinstance(correlation, str) and correlation in INDEPENDENT:  # only a GEE has that one
            inputs.add("family")
        kind = next(kind for kind in KINDS if not kind.links and kind.needs <= inputs)
    for name in sorted(inputs - kind.needs - kind.takes):
        raise InputError(_refusal(name, kind))
    return kind


def _refusal(name: str, kind: ModelKind) -> str:
    subject = "That family or link" if name == "family" else FORMULA_PARTS.get(name, name)
    refusal = f"{subject} cannot be used in {kind.title}."
    if name in kind.remedies:
        return f"{refusal} {kind.remedies[name]}"
    if name in FORMULA_PARTS or any(name in other.needs for other in KINDS):
        return f"{refusal} It calls for another model, so choose one or the other. {OTHER_MODELS}"
    if users := [other for other in KINDS if name in other.takes]:
        return f"{refusal} Leave it out, or fit {users[-1].title} by {users[-1].how}."
    return f"{refusal} Leave it out."
