"""The one place where a null law is chosen."""

from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.interface import BaseModel
from casewise.influence.nulls.by_size import UnconditionalLaw
from casewise.influence.nulls.exact import ExactLaw
from casewise.influence.nulls.law import MeanOnly, NullLaw
from casewise.influence.nulls.recentred import ExponentialFamilyLaw, SimulatedLaw
from casewise.influence.nulls.whole_sample import WholeSampleLaw, by_refitting, by_simulated_scores
from casewise.models.cox.null_law import EventTimeLaw
from casewise.models.meta.null_law import HeterogeneousLaw


def choose_null_law(model: BaseModel, refit: bool, conditional: bool) -> NullLaw:
    if not conditional:
        model.require(capabilities.UNCONDITIONAL)
    if refit:
        return WholeSampleLaw(by_refitting, conditional)
    if model.can(Capability.SIMULATE_SAMPLES):
        return WholeSampleLaw(by_simulated_scores, conditional)
    if not conditional:
        return UnconditionalLaw()
    if model.can(Capability.GAUSSIAN):
        return HeterogeneousLaw() if model.can(Capability.HETEROGENEITY) else ExactLaw()
    if not model.can(Capability.SIMULATE_UNITS):
        return MeanOnly()
    if model.can(Capability.RISK_SETS):
        return EventTimeLaw()
    return ExponentialFamilyLaw() if model.can(Capability.EXPONENTIAL_FAMILY) else SimulatedLaw()
