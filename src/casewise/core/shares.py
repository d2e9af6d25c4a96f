"""Predictions that take several linear predictors, as exp(one) / (1 + sum(exp(others))).

A multinomial level's chance is such a share, and so is the mean of a zero-inflated count.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from casewise._types import Array, Bools, Floats, Ints
from casewise.core.aliases import Aliases
from casewise.core.averages import RowAverage
from casewise.core.basis import Coordinates
from casewise.core.predictors import Outcome, Predictor

STEP = 2.0**-200  # along the imaginary axis, which gives a derivative with no rounding


class Part(NamedTuple):
    """A run of the design's columns, and the run of coefficients that makes a predictor of them."""

    first_column: int
    first_coefficient: int
    width: int
    aliases: Aliases | None

    @property
    def places(self) -> slice:
        return slice(self.first_coefficient, self.first_coefficient + self.width)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartsPredictor(Predictor, tag="parts predictor"):
    """A predictor that leaves out some coefficients, such as a scale."""

    parts: tuple[Part, ...]
    coefficients: int

    def by_coefficient(self, design: Floats) -> Floats:
        rows = np.zeros((len(design), self.coefficients + 1))
        for part in self.parts:
            rows[:, part.places] = design[:, part.first_column : part.first_column + part.width]
        rows[:, -1] = design[:, -1]
        return rows

    def unestimable(self, rows: Floats, coordinates: Coordinates, are_changes: bool) -> Bools:
        broken = np.zeros(len(rows), bool)
        for part in self.parts:
            if part.aliases is not None:
                broken |= part.aliases.broken_by(rows[:, part.places])
        return broken


def _shares(etas: Array) -> tuple[Array, Array]:
    """Return the share of the first predictor, and those of the others."""
    top = np.maximum(etas[1:].real.max(axis=0), 0)
    odds = np.exp(etas - top)
    shares = odds / (np.exp(-top) + odds[1:].sum(axis=0))
    return shares[0], shares[1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class SharePredictor(PartsPredictor, tag="share predictor"):
    """This predictor gives a level's chance, or a mean that is mixed with extra zeros.

    With `labels`, each level after the first has a part. Otherwise the mean has the first part.
    """

    labels: tuple[str, ...] = ()

    @property
    def outcomes(self) -> list[Outcome]:
        masks = np.zeros((len(self.parts) + 1, self.coefficients + 1))
        for mask, part in zip(masks[1:], self.parts, strict=True):
            mask[part.places] = 1.0
        if not self.labels:
            masks[1, -1] = 1.0  # the offset
            return [Outcome(masks=masks[1:])]
        pairs = zip(self.labels, masks, strict=True)
        return [Outcome(label, masks=np.vstack([mask, masks[1:]])) for label, mask in pairs]

    def by_response(self, scale: str) -> dict[str | None, Predictor]:
        if scale == "response":
            return {None: self}
        labels: tuple[str | None, ...] = self.labels[1:] or (None,)
        return {
            label: PartsPredictor(self.link, parts=(part,), coefficients=self.coefficients)
            for label, part in zip(labels, self.parts, strict=False)
        }

    def responses(self, rows: Floats, coef: Floats) -> Floats:
        columns = [_shares(np.asarray(each.masks) * coef @ rows.T)[0] for each in self.outcomes]
        return np.column_stack(columns) if self.labels else columns[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class ShareAverage(RowAverage, tag="share average"):
    """The mean over rows of shares, or of their slopes."""

    masks: Floats  # each picks the coefficients of one predictor, and the share's own come first

    def _values(self, rows: Ints, times: Callable[[Floats], Floats]) -> Floats:
        def predictors(matrix: Floats) -> Floats:
            return np.array([times(matrix * mask) for mask in self.masks])

        total = np.array(0.0)
        with np.errstate(all="ignore"):
            for sign, design, slopes in self.terms:
                values, others = _shares(predictors(design.matrix(rows)))
                if slopes:
                    rises = predictors(slopes.matrix(rows))
                    values = values * (rises[0] - (others * rises[1:]).sum(axis=0))
                total = total + sign * values
        return total

    def _value_and_gradient(self, rows: Ints, coef: Array) -> tuple[Array, Array]:
        coef, portions = np.append(coef, 1.0), self._portions(rows)
        value, gradients, weights = 0 * coef[0], 0 * self.masks * coef, self.masks * coef
        for some in self._chunks(len(rows)):
            for sign, design, slopes in self.terms:
                X = design.matrix(rows[some])
                values, others = _shares(weights @ X.T)
                values = sign * portions[some] * values
                by_eta = values * np.vstack([np.ones(len(X)), -others])
                if slopes:
                    D = slopes.matrix(rows[some])
                    gradients, rises = gradients + by_eta @ D, weights @ D.T
                    gaps = rises - (others * rises[1:]).sum(axis=0)
                    values = values * gaps[0]
                    by_eta = by_eta * np.vstack([gaps[0], gaps[0] + gaps[1:]])
                value, gradients = value + values.sum(), gradients + by_eta @ X
        return value, (gradients * self.masks).sum(axis=0)[:-1]

    def _expansion(self, rows: Ints, coef: Floats, order: int) -> tuple[float, Floats, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = self._value_and_gradient(rows, coef)
            nudged = coef + 1j * STEP * np.eye(len(coef))[: len(coef) * (order == 2)]
            hessian = [self._value_and_gradient(rows, point)[1].imag / STEP for point in nudged]
        return float(value), gradient, np.array(hessian)
