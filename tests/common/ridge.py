"""Ridge regression, written on the seam itself. Its cd and its covariance have their own roots."""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job
from casewise.core.basis import Coordinates, orthonormal_rest, orthonormalise
from casewise.core.capabilities import Capability
from casewise.core.design import Sample, prepare
from casewise.core.estimates import Scale
from casewise.core.fit import Fit, covariance
from casewise.core.interface import IndependentRows
from casewise.influence.nulls.law import MeanOnly


@dataclass(frozen=True, eq=False)
class RidgeModel(IndependentRows, tag="ridge model"):
    rows: np.ndarray  # the orthonormal [Q e], with the penalty's rows last
    sample: Sample
    coordinates: Coordinates
    scale: Scale

    converged = True
    null_law = MeanOnly()
    variance_names = ("residual",)
    capabilities = (
        Capability.IN_MEMORY
        | Capability.EXACT_STEP
        | Capability.REFIT
        | Capability.TRIMMING
        | Capability.BATCHES
    )

    @property
    def metric_root(self):
        """X'X is Q'Q of the data's rows, in these coordinates."""
        design = self.rows[: self.n_obs, :-1]
        return np.linalg.cholesky(design.T @ design)

    @property
    def covariance_root(self):
        """X'X is also the middle of the sandwich, whose bread is the identity here."""
        return self.metric_root

    def fit_without(self, members, directions, job):
        scale = self.scale.without(len(members), directions.shape[1])
        if scale.df < 1:
            return None
        rows, lower = orthonormal_rest(self.rows, members, directions, job)
        coordinates = self.coordinates.refitted(directions, lower)
        return RidgeModel(rows, self.sample.without(members), coordinates, scale)


def fit_ridge(y, X, penalty, *, names=None):
    with Job() as job:
        design = prepare(y, X, names=names, threads=job.threads)  # validates, and finds the gaps
        n, p = design.rows, len(design.names)
        stacked = np.vstack([design.used(design.X), np.sqrt(penalty) * np.eye(p)])
        response = np.append(design.used(design.y), np.zeros(p))
        rows, coordinates = orthonormalise(stacked, response, np.arange(n + p), None, job)
    # The penalty's rows are no data, so they give no degrees of freedom.
    scale = Scale(rows=n + p, rank=p, unbiased=True, absorbed=p)
    model = RidgeModel(rows, design.sample, coordinates, scale)
    return Fit(
        coef=coordinates.coef(),
        cov=covariance(model),
        names=design.names,
        loglik=np.nan,
        converged=True,
        formula=None,
        notes=(),
        _title="Ridge regression",
        _model=model,
    )
