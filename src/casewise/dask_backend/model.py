"""The model that a fit on a Dask table holds, which has estimates but no rows."""

from dataclasses import dataclass
from typing import cast

from casewise._runtime import Job
from casewise.core import capabilities
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability, Feature
from casewise.core.design import Design
from casewise.core.estimates import Estimates, Scale
from casewise.core.extremes import Extent
from casewise.core.interface import BaseModel, Model
from casewise.core.masses import ResponseMass
from casewise.core.predictors import Predictor
from casewise.dask_backend.estimates import DaskEstimates, GlmEstimates
from casewise.dask_backend.source import PartitionedDesign
from casewise.influence.nulls.law import NullLaw

IN_MEMORY_ONLY = (
    "Only deletion and screen take a fit on Dask, and they take no subsets. Fit the computed table,"
    " or label the sets in a column and give by=."
)
REFUSALS = {
    capabilities.SETS: IN_MEMORY_ONLY,
    capabilities.OVERTURN: IN_MEMORY_ONLY,
    capabilities.LOCAL_INFLUENCE: IN_MEMORY_ONLY,
    capabilities.REFITS: "On Dask, method='refit' is for linear models only. Use 'one-step'.",
    capabilities.ALL_PARAMETERS: "On a fit on Dask, parameters must be 'coefficients'.",
    capabilities.UNCONDITIONAL: (
        "conditional=False draws rows from the whole table, so not on Dask."
    ),
}


@dataclass(frozen=True, eq=False)
class DaskModel(BaseModel, tag="dask model"):
    source: PartitionedDesign
    estimates: DaskEstimates
    description: str
    cluster_column: str | None = None
    column_extent: Extent | None = None
    has_remote_values: bool = False
    mass: ResponseMass | None = None

    @property
    def extent(self) -> Extent | None:
        return self.column_extent

    @property
    def coordinates(self) -> Coordinates:
        return self.estimates.coordinates

    @property
    def scale(self) -> Scale:
        return self.estimates.scale

    @property
    def converged(self) -> bool:
        return self.estimates.converged

    @property
    def capabilities(self) -> Capability:
        return self.estimates.capabilities

    @property
    def predictor(self) -> Predictor:
        return self.estimates.predictor

    @property
    def null_law(self) -> NullLaw:
        return self.estimates.null_law

    def as_estimates(self) -> Estimates:
        return self.estimates.as_estimates()

    def evaluate_batch(self, batch: Design, job: Job) -> Model:
        return self.estimates.evaluate_batch(self, batch, job)

    @property
    def mean_kurtosis(self) -> float:
        return cast(GlmEstimates, self.estimates).mean_kurtosis

    @property
    def has_clusters(self) -> bool:
        return self.cluster_column is not None

    @property
    def cluster_name(self) -> str:
        assert self.cluster_column is not None
        return self.cluster_column

    def refusal(self, feature: Feature) -> str:
        return REFUSALS.get(feature, feature.refusal)

    def describe(self) -> str:
        return self.description
