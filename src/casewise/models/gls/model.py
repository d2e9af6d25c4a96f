"""What the diagnostics ask of a linear model with correlated errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from casewise._grouping import Grouping, Members
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.basis import Coordinates, divide, orthonormal_rest
from casewise.core.batches import estimable, held_rows
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Retests, Scale
from casewise.core.interface import WhitenedModel
from casewise.core.intersections import Intersections, intersect
from casewise.core.predictors import IDENTITY
from casewise.core.vcov import Vcov
from casewise.influence.nulls.exact import ExactLaw
from casewise.models.common import REFITTABLE, SIZES, at_estimates
from casewise.models.gls.batches import carried_over
from casewise.models.gls.estimation import estimate, profile_at
from casewise.models.gls.retests import unstructured_retests
from casewise.models.gls.satterthwaite import of_one_correlation, of_unstructured
from casewise.models.gls.structures import Autoregressive, Structure, Tabulated, Unstructured


@dataclass(frozen=True, eq=False)
class GlsModel(WhitenedModel, tag="gls model"):
    """A linear model with correlated errors, whose `rows` are sorted by cluster and time."""

    rows: Floats  # orthonormal once whitened
    place_of: Ints  # each of the model's rows in that order
    structure: Structure
    log_det: float
    sample: Sample
    clusters: Grouping | None
    coordinates: Coordinates
    scale: Scale
    converged: bool
    variance_names: tuple[str, ...]
    known: Bools | None = None  # after `given`, in the order of `rows`
    levels: Array | None = None  # the times that an unstructured table stands for
    null_law = ExactLaw()
    predictor = IDENTITY
    _renamed: ClassVar = {"pulled": None}
    _shapes: ClassVar = SIZES | {
        "rows": "n p+1",
        "place_of": "n <n",
        "structure.times": "n",
        "structure.cluster_of": "n <n",
    }

    @cached_property
    def _precision_rows(self) -> Floats:
        return self.structure.times_precision(self.rows)

    @property
    def capabilities(self) -> Capability:
        always = REFITTABLE | Capability.BATCHES | Capability.SATTERTHWAITE
        return always | Capability.EXACT_STEP if self._is_known else always

    @property
    def _is_known(self) -> bool:
        return type(self.structure) is Tabulated

    def satterthwaite_df(self, job: Job) -> Floats:
        structure, coordinates = self.structure, self.coordinates
        if not self.converged or coordinates.resid_norm == 0:
            return np.full(len(coordinates.uncentre), np.nan)
        if self._is_known:
            return np.where(np.isnan(coordinates.coef()), np.nan, self.scale.df)
        if isinstance(structure, Unstructured):
            return of_unstructured(structure, self.rows, coordinates, self.scale, job)
        return of_one_correlation(structure, self.rows, coordinates, self.scale)

    def _pieces(self, units: Members) -> Intersections:
        places = self.place_of[units.rows]
        ordered = Members(places[np.lexsort([places, units.owners])], units.offsets)
        return intersect(ordered, self.structure.cluster_of, self.structure.members)

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        pieces = self._pieces(units).members
        if self.known is None:
            rows = self.structure.condition(self._precision_rows[pieces.rows], pieces)
        else:
            rows = self.structure.whiten_given(self.rows, pieces, self.known)
        return np.ascontiguousarray(rows), np.arange(len(rows))

    def _kept(self, members: Ints) -> Ints:
        return np.delete(np.arange(len(self.rows)), self.place_of[members])

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        kept = self._kept(members)
        rows = self.rows[kept] @ directions
        return self.structure.on(kept).whiten(rows)[0] if len(kept) else rows

    def separates(self, units: Members) -> bool:
        if not self._is_known:
            return bool(self._pieces(units).whole.all())
        owners, times = np.full(len(self.rows), -1), self.structure.times.astype(np.intp)
        owners[units.rows] = units.owners
        linked = (self.structure.parameters != 0)[np.ix_(times, times)]
        return not (linked & (owners[:, None] != owners)).any()

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> "GlsModel | None":
        scale, kept = self.scale.without(len(members), directions.shape[1]), self._kept(members)
        if scale.df < 1:
            return None
        structure = self.structure.afresh().on(kept)
        if isinstance(structure, Unstructured) and not self.converged:
            structure = structure.at(np.eye(len(structure.parameters)))  # its own is near singular
        lone = len(structure.members) < 2 and not isinstance(structure, Autoregressive)
        if not self._is_known and (lone or structure.members.sizes.max() < 2):
            return None
        rows, lower = orthonormal_rest(self.rows, self.place_of[members], directions, job)
        return replace(
            self,
            **fitted_fields(
                rows, structure, self.coordinates.refitted(directions, lower), scale, job
            ),
            place_of=kept.searchsorted(np.delete(self.place_of, members)),
            sample=self.sample.without(members),
        )

    def retests(self, units: Members, axis: Floats, vcov: Vcov | None, job: Job) -> Retests | None:
        structure = self.structure
        if vcov is not None or not isinstance(structure, Unstructured) or not self.converged:
            return None
        pieces = self._pieces(units)
        if len(pieces.cluster) > len(units) or not pieces.whole.all():
            return None
        return unstructured_retests(structure, self.rows, self.scale, pieces.cluster, axis, job)

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> "GlsModel":
        noise = rng.standard_normal((len(self.rows), 1)) / np.sqrt(self.scale.divisor)
        p = self.scale.rank
        drawn = np.column_stack([self.rows[:, :-1], self.structure.colour(noise)])
        rows, lower = orthonormal_rest(drawn, np.zeros(0, np.intp), np.eye(p), job)
        coordinates = self.coordinates.refitted(np.eye(p), lower)
        return replace(
            self, **fitted_fields(rows, self.structure.afresh(), coordinates, self.scale, job)
        )

    def as_estimates(self) -> Estimates:
        if self._is_known:
            return super().as_estimates()
        serial = isinstance(self.structure, Autoregressive)
        clusters = 0 if serial else len(self.structure.members)
        bare = self.structure.on(np.zeros(1, np.intp))
        return replace(super().as_estimates(), clusters=clusters, variances=bare)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GlsModel":
        kept = np.sort(self.place_of[rows])
        structure = self.structure.on(kept)
        if not self._is_known:
            structure = structure.as_in(cast(Structure, estimates.variances))
        rotated = estimates.rotate_rows(self.rows[kept], self.coordinates.resid_norm, job)
        places = kept.searchsorted(self.place_of[rows])
        return at_estimates(
            self, estimates, rows, rows=rotated, place_of=places, structure=structure
        )

    def evaluate_batch(self, batch: Design, job: Job) -> "GlsModel":
        design = estimable(batch, self.coordinates)
        design, order, structure = carried_over(self.structure, self.levels, design)
        return replace(
            self,
            rows=held_rows(design, self.coordinates, job)[order],
            place_of=np.argsort(order),
            structure=structure,
            sample=design.sample,
            clusters=design.groups,
        )

    def given(self, known: Bools, job: Job) -> "GlsModel":
        ordered = np.empty_like(known)
        ordered[self.place_of] = known
        return replace(self, known=ordered)

    def marginal_residuals(self) -> Floats:
        return self.rows[self.place_of, -1:]

    def linear_predictor(self) -> Floats:
        return self.coordinates.fitted(self.rows[self.place_of], self.sample.root_weights)

    @property
    def residual_variance(self) -> float:
        return self.coordinates.resid_norm**2 / self.scale.divisor

    def compare(self, refit: "GlsModel", step: Floats, job: Job) -> tuple[float, float, Floats]:
        ratio = refit.residual_variance / self.residual_variance
        with np.errstate(invalid="ignore"):  # the largest cluster may not allow the new correlation
            held = profile_at(self.structure.as_in(refit.structure), self.rows, self.scale)
        log_det = held.log_det + self.scale.unbiased * 2 * np.log(held.lower.diagonal()[:-1]).sum()
        squares = ((np.append(step, 1.0) @ held.lower) ** 2).sum()
        loss = log_det - self.log_det + self.scale.divisor * (np.log(ratio) + squares / ratio - 1)
        change = np.append(self.structure.change_to(refit.structure), ratio - 1)
        ratios = np.array([ratio])
        if isinstance(self.structure, Unstructured):
            table, other = self.structure.parameters, refit.structure.parameters
            change = (ratio * other - table)[np.tril_indices(len(table))]
            ratios = ratio * other.diagonal() / table.diagonal()
        return (
            max(float(np.nan_to_num(loss, nan=np.inf)), 0.0),
            float(change @ self.structure.information() @ change),
            ratios,
        )


def fitted_fields(
    rows: Floats,
    structure: Structure,
    coordinates: Coordinates,
    scale: Scale,
    job: Job,
    estimated: bool = False,
) -> dict[str, Any]:
    """Return the fields of a `GlsModel` that depend on the fit. Overwrites `rows`."""
    converged, log_det = True, 0.0
    if coordinates.resid_norm > 0:
        held, converged = (
            (profile_at(structure, rows, scale), True)
            if estimated
            else estimate(structure, rows, scale, job)
        )
        structure, lower, log_det = held.structure, held.lower, held.log_det
    else:
        lower = profile_at(structure, rows, scale).lower
        lower[-1, -1] = 1.0
    divide(rows, lower, job, stable=True)
    return {
        "rows": rows,
        "structure": structure,
        "log_det": log_det,
        "coordinates": coordinates.divided_by(lower),
        "scale": scale,
        "converged": converged,
    }
