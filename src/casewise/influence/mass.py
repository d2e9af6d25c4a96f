"""A mass in the response can pass for the clean data, and the other values for outliers."""

import numpy as np

from casewise.core.interface import Model
from casewise.core.masses import ResponseMass
from casewise.influence.units import Units

# Units of several rows average the mass away, unless this share of them would lie wholly in it.
LEAST_SHARE_OF_UNITS = 0.05


def unforeseen_mass(model: Model) -> ResponseMass | None:
    """Return the response's mass, unless the model expects one, as a model of counts does."""
    if (mass := model.sample.mass) is None:
        return None
    continuous = model.scale.known is None and not model.residual_steps().any()
    return mass if continuous or model.null_law.is_normal else None


def hiding_mass(model: Model, units: Units) -> ResponseMass | None:
    """Return an unforeseen mass if trimming units by their distances would keep mainly it."""
    if (mass := unforeseen_mass(model)) is None or not len(units.live):
        return None
    return mass if mass.share ** np.median(units.sizes) >= LEAST_SHARE_OF_UNITS else None
