"""The null law that a screen's options ask for."""

from casewise.core import capabilities
from casewise.core.interface import BaseModel
from casewise.influence.nulls.by_size import UnconditionalLaw
from casewise.influence.nulls.law import NullLaw
from casewise.influence.nulls.whole_sample import WholeSampleLaw, by_refitting


def choose_null_law(model: BaseModel, refit: bool, conditional: bool) -> NullLaw:
    simulates = refit and model.can(capabilities.Capability.NULL_LAW)
    law = WholeSampleLaw(by_refitting, True) if simulates else model.null_law
    if conditional:
        return law
    model.require(capabilities.UNCONDITIONAL)
    return law.unconditional() or UnconditionalLaw()
