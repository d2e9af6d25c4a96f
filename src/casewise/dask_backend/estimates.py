"""The estimates of a Dask fit. They are a few small matrices that rebuild any partition's model."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from casewise import _status
from casewise._grouping import Members, renumbered
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.basis import Centring, Coordinates, in_coordinates
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.family import Family, checked_response
from casewise.core.interface import BaseModel, Model, WhitenedModel
from casewise.core.predictors import Predictor
from casewise.dask_backend.shards import Shard, Values
from casewise.influence.nulls.exact import ExactLaw
from casewise.influence.nulls.law import NullLaw
from casewise.models.glm.fit import at_start, start_target
from casewise.models.glm.model import GlmModel, glm_batch
from casewise.models.glm.null_law import null_law_of
from casewise.models.glm.scoring import GlmData
from casewise.models.linear import LinearModel, linear_batch
from casewise.models.mixed.factors import ClusterFactors
from casewise.models.mixed.model import MixedModel, mixed_batch

GLM_VALUES = ("rows", "scales", "y", "prior", "eta")


class NeedsOthersError(Exception):
    """A unit is so dominant that the other partitions' rows must be read."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _AmongOthers:
    others: Floats | None  # a triangle with the products of the other partitions' whitened rows

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        if self.others is None:
            raise NeedsOthersError
        local = cast(WhitenedModel, super()).other_rows(members, directions, job)
        return np.concatenate([local, self.others @ directions])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Condensable(_AmongOthers):
    """A partition's model, in which a triangle may stand in for the rows of a large cluster."""

    counts: Ints  # the number of the table's rows that each row stands for
    fitted: Floats | None  # at the full fit, if the shard carries them

    def linear_predictor(self) -> Floats:
        assert self.fitted is not None
        return self.fitted

    def trimmed(self, members: Ints, job: Job) -> Model | None:
        scale, unseen = cast(Model, self).scale, int(self.counts[members].sum()) - len(members)
        fewer = replace(  # type: ignore[call-arg]
            self,
            scale=scale.without(unseen, scale.rank),
            counts=np.delete(self.counts, members),
            fitted=None,
        )
        return cast(Model, fewer).fit_without(members, np.eye(scale.rank), job)


def _condensed_fields(shard: Shard) -> dict[str, Any]:
    counts, fitted = shard.values["counts"], shard.values.get("fitted")
    if fitted is not None and shard.groups is not None and counts.max() > 1:
        # Only whole clusters are condensed, and only their means are asked for.
        codes = shard.groups.codes[shard.status == _status.OK] + 1
        fitted = np.bincount(codes, fitted * counts)[codes] / np.bincount(codes, counts)[codes]
    return {"counts": counts, "fitted": fitted}


@dataclass(frozen=True, eq=False)
class _LinearPart(_Condensable, LinearModel):
    def fit_without(self, members: Ints, directions: Floats, job: Job) -> LinearModel | None:
        rest = super().fit_without(members, directions, job)
        return rest and replace(
            self, rows=rest.rows, sample=rest.sample, coordinates=rest.coordinates, scale=rest.scale
        )


@dataclass(frozen=True, eq=False)
class _GlmPart(_AmongOthers, GlmModel):
    pass


@dataclass(frozen=True, eq=False)
class _MixedPart(_Condensable, MixedModel):
    pass


def sample_of(shard: Shard) -> Sample:
    return Sample(shard.status, np.flatnonzero(shard.status == _status.OK), shard.index, None)


@dataclass(frozen=True, eq=False)
class DaskEstimates(Stored):
    coordinates: Coordinates
    scale: Scale
    converged: bool

    condensable: ClassVar[bool] = True  # only the products of a cluster's rows matter

    @property
    def capabilities(self) -> Capability:
        return Capability.NULL_LAW | Capability.TRIMMING | Capability.BATCHES

    @property
    def predictor(self) -> Predictor:
        return Predictor()

    @property
    def null_law(self) -> NullLaw:
        return ExactLaw()

    def as_estimates(self) -> Estimates:
        scale = self.scale
        return Estimates(self.coordinates, scale, self.converged, None, scale.df, scale.divisor)

    @abstractmethod
    def evaluate_batch(self, fitted: BaseModel, batch: Design, job: Job) -> Model: ...

    @abstractmethod
    def values(self, design: Design, job: Job) -> Values: ...

    def values_and_fitted(self, design: Design, job: Job) -> Values:
        """Add each row's fitted value, which is lost once the row is weighted or condensed."""
        values = self.values(design, job)
        if not self.condensable:
            return values
        return values | {"fitted": self.coordinates.fitted(values["rows"], design.root_weights())}

    @abstractmethod
    def on(self, shard: Shard, others: Floats | None, job: Job) -> Model: ...


def gaussian_values(
    centring: Centring, to: Coordinates, to_random: Floats | None, design: Design, job: Job
) -> Values:
    y, roots = design.response_less_offset(), design.root_weights()
    z = np.zeros((design.rows, 0))
    if design.Z is not None and to_random is not None:
        z = design.used(design.Z) @ to_random * (1.0 if roots is None else roots[:, None])
    rows = centring.rows(design.X, y, design.sample.positions, roots, to, job)
    return {"z": z, "rows": rows, "counts": np.ones(design.rows, np.intp)}


@dataclass(frozen=True, eq=False)
class LinearEstimates(DaskEstimates, tag="dask linear estimates"):
    centring: Centring

    @property
    def capabilities(self) -> Capability:
        return super().capabilities | Capability.EXACT_STEP

    def values(self, design: Design, job: Job) -> Values:
        return gaussian_values(self.centring, self.coordinates, None, design, job)

    def evaluate_batch(self, fitted: BaseModel, batch: Design, job: Job) -> Model:
        return linear_batch(fitted, batch, job)

    def on(self, shard: Shard, others: Floats | None, job: Job) -> Model:
        rows, sample = shard.values["rows"], sample_of(shard)
        return _LinearPart(
            rows, sample, self.coordinates, self.scale, others=others, **_condensed_fields(shard)
        )


def clusters_in(shard: Shard) -> tuple[Members, Ints, Ints]:
    """Return the members and codes of the clusters that keep a row, and each row's cluster."""
    assert shard.groups is not None
    return renumbered(shard.groups.codes[shard.status == _status.OK], len(shard.groups.labels))


@dataclass(frozen=True, eq=False)
class MixedEstimates(DaskEstimates, tag="dask mixed estimates"):
    centring: Centring
    to_random: Floats
    root: Floats
    clusters: int = 0

    def as_estimates(self) -> Estimates:
        return replace(super().as_estimates(), clusters=self.clusters, variances=self.root)

    def evaluate_batch(self, fitted: BaseModel, batch: Design, job: Job) -> Model:
        return mixed_batch(fitted, self.to_random, self.root, batch, job)

    def values(self, design: Design, job: Job) -> Values:
        return gaussian_values(self.centring, self.coordinates, self.to_random, design, job)

    def on(self, shard: Shard, others: Floats | None, job: Job) -> Model:
        assert shard.groups is not None
        z, rows = shard.values["z"], shard.values["rows"]
        members, _, cluster_of = clusters_in(shard)
        data = ClusterFactors(z, rows, members, None, None, self.root)
        return _MixedPart(
            data, cluster_of, self.to_random, np.nan, sample_of(shard), shard.groups,
            self.coordinates, self.scale, (), self.converged, others=others,
            **_condensed_fields(shard),
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class GlmStart(Stored, tag="dask glm start"):
    """The least-squares fit from which a change is counted."""

    family: Family
    constant: bool
    centring: Centring
    coordinates: Coordinates

    def data(self, design: Design, job: Job) -> GlmData:
        return self.data_and_doubts(design, job)[0]

    def data_and_doubts(self, design: Design, job: Job) -> tuple[GlmData, tuple[str, ...]]:
        y, prior, doubts = checked_response(self.family, design)
        target = start_target(design, self.family, y, prior, self.constant)
        rows = self.centring.rows(
            design.X, target, design.sample.positions, None, self.coordinates, job
        )
        norm = self.coordinates.resid_norm
        return at_start(design, self.family, y, prior, target, rows, norm), doubts


@dataclass(frozen=True, eq=False)
class GlmEstimates(DaskEstimates, tag="dask glm estimates"):
    start: GlmStart
    change: Floats
    lower: Floats  # the Cholesky factor of the weighted rows at the estimates
    deviance: float
    separated: bool
    mean_kurtosis: float = np.nan  # if the dispersion is estimated
    condensable = False

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.start.family.link)

    @property
    def null_law(self) -> NullLaw:
        return null_law_of(self.start.family)

    def evaluate_batch(self, fitted: BaseModel, batch: Design, job: Job) -> Model:
        data, sample = glm_batch(self.start.family, self.coordinates, batch, job)
        return GlmModel(
            data, sample, self.coordinates, self.scale, self.deviance, self.converged,
            self.separated,
        )  # fmt: skip

    def values(self, design: Design, job: Job) -> Values:
        data = self.start.data(design, job)
        data.move(self.change, job)
        in_coordinates(data.rows, self.lower, job)
        return {name: getattr(data, name) for name in GLM_VALUES}

    def on(self, shard: Shard, others: Floats | None, job: Job) -> Model:
        data = GlmData(self.start.family, *(shard.values[name] for name in GLM_VALUES))
        return _GlmPart(
            data, sample_of(shard), self.coordinates,
            self.scale, self.deviance, self.converged, self.separated, others=others,
        )  # fmt: skip
