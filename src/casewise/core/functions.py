"""A target that is the user's own function of the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.expansions import Smooth
from casewise.core.targets import BoundTarget, LinearTarget

CALL_COST = 5000.0  # rough nanoseconds


@dataclass(frozen=True, eq=False)
class FunctionTarget(BoundTarget, tag="function of coefficients"):
    name: str
    function: Callable[[Floats], Any]
    errors: Floats  # of the coefficients, all positive, which set the steps of a derivative

    def _value(self, coef: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(np.asarray(self.function(coef.copy())).item())
        except Exception as error:  # the function is any Python code
            raise InputError(
                f"The contrast's function failed ({type(error).__name__}: {error}). It must take an"
                f" array of the {len(coef)} coefficients, in the order of fit.names, and return"
                " one number."
            ) from error

    def _values(self, coefs: Floats) -> Floats:
        return np.array([self._value(coef) for coef in coefs])

    def at(self, coef: Floats, positions: Ints | None) -> tuple[float, Floats]:
        steps = np.diag(1e-5 * np.clip(np.abs(coef), 1e-2 * self.errors, 1e2 * self.errors))
        above, below = coef + steps, coef - steps
        rises = self._values(above) - self._values(below)
        return self._value(coef), rises / np.diagonal(above - below)

    def values_without(
        self, coef: Floats, changes: Floats, positions: Ints, units: Members, job: Job
    ) -> Floats:
        return Smooth(self._values, CALL_COST).near(coef, changes, job)

    def simplified(self, coef: Floats) -> BoundTarget:
        """Return a `LinearTarget`, if one has the function's values both near and far away."""
        sizes = 2.0 ** np.ceil(np.log2(np.abs(coef) + self.errors))
        draws = np.random.default_rng(0).standard_normal((24, len(coef)))
        draws *= np.geomspace(1e-2, 1e4, len(draws))[:, None] * sizes
        points = np.vstack([coef, coef + draws, coef - draws])
        try:
            constant, values = self._value(0 * coef), self._values(points)
            at_axes = self._values(np.diag(sizes))
        except InputError:  # a linear function is defined everywhere
            return self
        if not np.isfinite([constant, *values, *at_axes]).all():
            return self
        weights = (at_axes - constant) / sizes
        slack = 1e-12 * (np.abs(points) @ (np.abs(weights) + abs(constant) / sizes) + abs(constant))
        is_linear = (np.abs(points @ weights + constant - values) <= slack).all()
        return LinearTarget(self.name, weights, constant) if is_linear else self
