"""Least squares with absorbed effects."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Grouping, Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.basis import Coordinates, orthonormalise, orthonormalise_in_place
from casewise.core.capabilities import Capability
from casewise.core.design import Design
from casewise.core.estimates import Estimates, Retests, Scale
from casewise.core.triangles import PERFECT, NoColumnsError
from casewise.core.vcov import Vcov
from casewise.influence.nulls.exact import ExactLaw
from casewise.models.absorbed.model import AbsorbedModel
from casewise.models.absorbed.projection import Projection, pattern_of
from casewise.models.absorbed.retests import robust_retests
from casewise.models.common import REFITTABLE

# What the effects leave of a column is rounding if it is within this many roundings of its length.
ROUNDINGS = 1e4
LEAST_SQUARES = REFITTABLE | Capability.EXACT_STEP


class Absorbed(NamedTuple):
    """The factors of a design, and the projection off them if there are any."""

    projection: Projection | None
    factors: tuple[Grouping, ...]

    @classmethod
    def of(cls, design: Design, roots: Floats | None) -> "Absorbed":
        if not design.absorbed:
            return cls(None, ())
        roots = np.ones(design.rows) if roots is None else roots
        return cls(Projection(pattern_of(design.absorbed, design.sample), roots), design.absorbed)

    def orthonormalise(
        self, design: Design, X: Floats, y: Floats, roots: Floats | None, job: Job
    ) -> tuple[Floats, Coordinates]:
        """Return [Q e] of what the effects leave of X and y, which have the input's length."""
        if self.projection is None:
            return orthonormalise(X, y, design.sample.positions, roots, job)
        columns = np.empty((design.rows, X.shape[1] + 1))
        columns[:, :-1], columns[:, -1] = design.used(X), design.used(y)
        # The effects span a constant, so any central value can go first, and takes no digits.
        some = columns[:: len(columns) // 128 + 1]
        shift = np.sort(some, axis=0)[len(some) // 2]
        columns -= shift
        if roots is not None:
            columns *= roots[:, None]
        largest = np.maximum(np.abs(columns[:: len(columns) // 2000 + 1]).max(axis=0), 1e-150)
        lengths = largest * np.sqrt(np.einsum("ij,ij->j", *[columns / largest] * 2))
        removed = ROUNDINGS * lengths + np.abs(shift) * self.projection.unit * len(columns) ** 0.5
        self.projection.take_off(columns)
        try:
            return orthonormalise(
                columns[:, :-1], columns[:, -1], np.arange(len(columns)), None, job, removed
            )
        except NoColumnsError:
            raise NoColumnsError(
                "The effects absorb every covariate, as none varies within their levels. Add one"
                " that does, or absorb fewer factors."
            ) from None

    def scale(self, design: Design, rank: int, known: float | None = None) -> Scale:
        absorbed = 0 if self.projection is None else self.projection.rank
        scale = Scale(design.rows, rank, True, known, absorbed)
        if scale.df < 1:
            effects = f" and {absorbed:,} absorbed effects" * bool(absorbed)
            raise InputError(
                f"Too few rows: {design.describe()} for {rank} coefficients{effects}. Supply more."
            )
        return scale


def scale_of_rest(scale: Scale, rows: int, rank: int, projection: Projection | None) -> Scale:
    return replace(scale, rows=rows, rank=rank, absorbed=projection.rank if projection else 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedLinearModel(AbsorbedModel, tag="absorbed linear model"):
    converged = True
    variance_names = ("residual",)
    capabilities = LEAST_SQUARES
    null_law = ExactLaw()

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        both = np.column_stack([self.rows[:, :-1] @ directions, self.rows[:, -1]])
        rows, projection = self.rest(members, both)
        scale = scale_of_rest(self.scale, len(rows), directions.shape[1], projection)
        if scale.df < 1:
            return None
        lower = orthonormalise_in_place(rows, 10 * PERFECT, job)
        coordinates = self.coordinates.refitted(directions, lower)
        return self.refitted(
            members, projection, columns=rows, coordinates=coordinates, scale=scale
        )

    def retests(self, units: Members, axis: Floats, vcov: Vcov | None, job: Job) -> Retests | None:
        return None if vcov is None else robust_retests(self, units, axis, vcov, job)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        columns = estimates.rotate_rows(self.rows[rows], self.coordinates.resid_norm, job)
        return self.only(estimates, rows, columns=columns)


def absorbed_linear_model(design: Design, job: Job) -> AbsorbedLinearModel:
    roots = design.root_weights()
    absorbed = Absorbed.of(design, roots)
    assert absorbed.projection is not None
    y = design.response_less_offset()
    rows, coordinates = absorbed.orthonormalise(design, design.X, y, roots, job)
    return AbsorbedLinearModel(
        pattern=absorbed.projection.pattern, factors=absorbed.factors, columns=rows,
        sample=design.sample, coordinates=coordinates,
        scale=absorbed.scale(design, coordinates.rank),
    ).keeping(absorbed.projection)  # fmt: skip
