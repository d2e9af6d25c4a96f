"""Targets: the numbers that a user publishes, as functions of a fit's coefficients and rows."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._arrays import as_vector
from casewise._errors import InputError, listing, suggestion
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import printable
from casewise._types import Floats, Ints
from casewise.core.fit import Fit, base_model_of
from casewise.core.interface import Model


class BoundTarget(Stored):
    """One target of one fit. Its methods take coefficients with 0 for any that is aliased."""

    name: str

    @abstractmethod
    def at(self, coef: Floats, positions: Ints | None) -> tuple[float, Floats]:
        """Return the value and its gradient. Any average is over these input rows, or over all."""

    def changes_by_leaving(self, coef: Floats, positions: Ints, units: Members) -> Floats | None:
        """Return how far the value falls as each unit leaves its average, with `coef` held.

        The units' rows are places among `positions`. A target that averages nothing gives None.
        """
        return None

    def values_without(
        self, coef: Floats, changes: Floats, positions: Ints, units: Members, job: Job
    ) -> Floats:
        """Return the value without each unit, where `coef` falls by that unit's row of `changes`.

        The unit's rows, which are places among `positions`, leave any average.
        """
        rests = (np.delete(positions, rows) for rows in np.split(units.rows, units.offsets[1:-1]))
        return np.array([self.at(*pair)[0] for pair in zip(coef - changes, rests, strict=True)])


@dataclass(frozen=True, eq=False)
class LinearTarget(BoundTarget, tag="linear target"):
    """A fixed combination of the coefficients, which keeps exact deletion and the proved bound."""

    name: str
    weights: Floats
    constant: float = 0.0

    def at(self, coef: Floats, positions: Ints | None) -> tuple[float, Floats]:
        return float(self.weights @ coef + self.constant), self.weights

    @property
    def position(self) -> int | None:
        """The place of the one coefficient that this target is, if it is one."""
        places = np.flatnonzero(self.weights)
        is_plain = len(places) == 1 and self.weights[places[0]] == 1 and self.constant == 0
        return int(places[0]) if is_plain else None


class Target(Stored):
    """A number to estimate and audit, from `contrast`, `effect`, `prediction` or `comparison`.

    It belongs to no fit, so one target can serve several models.
    """

    @abstractmethod
    def _bind(self, fit: Fit) -> list[BoundTarget]:
        """Find what this stands for in one fit. The effect of a factor has several parts."""


def coefficient_position(fit: Fit, name: object, argument: str) -> int:
    if name not in fit.names:
        raise InputError(
            f"{argument} names {name!r}, which is not a coefficient. {suggestion(name, fit.names)}"
        )
    return fit.names.index(name)


def weighted_sum(fit: Fit, weights: Mapping[Any, Any], argument: str) -> LinearTarget:
    """Make a target of weights by coefficients' names, and name it by that sum."""
    values, combination = as_vector(list(weights.values()), argument), np.zeros(len(fit.names))
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"{argument} needs finite weights, of which at least one is not zero.")
    combination[[coefficient_position(fit, name, argument) for name in weights]] = values
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * bool(abs(weight) != 1)}{name}"
        for name, weight in zip(weights, values, strict=True)
        if weight
    ]
    name = " ".join(terms).removeprefix("+ ")
    return LinearTarget(f"-{name[2:]}" if name.startswith("- ") else name, combination)


def coefficients_of(fit: Fit) -> Floats:
    """Return the fit's coefficients, with 0 for each one that is aliased."""
    coef, kept = np.zeros(len(fit.coef)), fit._model.coordinates.kept
    coef[kept] = fit.coef[kept]
    return coef


def bind_targets(fit: Fit, targets: Any, argument: str) -> list[BoundTarget]:
    """Bind one target or several. A coefficient's name and a dict of weights are targets too."""
    coordinates = base_model_of(fit).coordinates
    several = isinstance(targets, Iterable) and not isinstance(targets, str | Mapping)
    bound: list[BoundTarget] = []
    for target in targets if several else [targets]:
        if isinstance(target, Target):
            bound += target._bind(fit)
        elif isinstance(target, BoundTarget):
            bound.append(target)
        elif isinstance(target, str | Mapping):
            weights = {target: 1.0} if isinstance(target, str) else target
            bound.append(weighted_sum(fit, weights, argument))
        else:
            raise InputError(
                f"{argument} has {target!r:.60}, which is no target. Pass a coefficient's name, or"
                " what casewise.contrast, casewise.effect or casewise.prediction returned."
            )
    if not bound:
        raise InputError(f"{argument} is empty. Give at least one target.")
    for target in bound:
        value, gradient = target.at(coefficients_of(fit), None)
        if len(aliased := np.setdiff1d(np.flatnonzero(gradient), coordinates.kept)):
            raise aliased_error(fit.names[aliased[0]], argument)
        if not np.isfinite([value, *gradient]).all() and np.isfinite(coefficients_of(fit)).all():
            raise InputError(
                f"{printable(target.name)} has no finite value or slope at the fit's estimates."
                " Choose a target that is defined there."
            )
        if not gradient.any():
            raise InputError(
                f"{printable(target.name)} is {value:g} whatever the coefficients are, so it has no"
                " standard error. Choose another target; for an effect, name two values that the"
                " formula tells apart, as in at={'x': [first, second]}."
            )
    return bound


def aliased_error(name: str, argument: str) -> InputError:
    return InputError(
        f"{argument} uses {name!r}, which is aliased and has no estimate. Leave it out."
    )


def bind_one(fit: Fit, target: Any, argument: str) -> BoundTarget:
    first, *others = bound = bind_targets(fit, target, argument)
    if others:
        raise InputError(
            f"{argument} stands for {len(bound)} targets: {listing([each.name for each in bound])}."
            " Give one. For the effect of a factor, name two levels, as in"
            " casewise.effect('arm', at={'arm': ['placebo', 'drug']}). To choose among several"
            " responses or levels of the response, give outcome=."
        )
    return first


def in_narrowest_model(model: Model, target: BoundTarget, null_value: float) -> tuple[Model, int]:
    """Do as `as_coefficient` does, in the simplest model that gives the target the same test."""
    if isinstance(target, LinearTarget):
        model, weights = model.narrowed_to(target.weights)
        target = replace(target, weights=weights)
    return as_coefficient(model, target, len(model.coordinates.uncentre), null_value)


def as_coefficient(
    model: Model, target: BoundTarget, count: int, null_value: float, positions: Ints | None = None
) -> tuple[Model, int]:
    """Make a target, less its null value, one of the model's coefficients, and give its place.

    The model's own coefficients are the first `count`. A target that is not linear is replaced by
    its tangent, with any average taken over the model's rows or else over these `positions`.
    """
    if isinstance(target, LinearTarget) and target.position is not None and not null_value:
        return model, target.position
    coordinates = model.coordinates
    uncentre, coef = np.nan_to_num(coordinates.uncentre[:count]), np.nan_to_num(coordinates.coef())
    value, gradient = target.at(
        coef[:count], model.sample.positions if positions is None else positions
    )
    tangent = gradient @ uncentre
    tangent[-1] += value - gradient @ coef[:count] - null_value
    widened = replace(coordinates, uncentre=np.vstack([coordinates.uncentre[:count], tangent]))
    return replace(model, coordinates=widened), count  # type: ignore[type-var]
