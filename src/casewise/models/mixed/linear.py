"""What a linear mixed model can do from its profiled likelihood, however many terms it has."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.estimates import Refits
from casewise.core.interface import WhitenedModel
from casewise.core.intersections import variance_ratios
from casewise.core.predictors import IDENTITY
from casewise.core.triangles import invert_lowers
from casewise.influence.nulls.exact import ExactLaw
from casewise.models.common import Comparisons, only_comparison, refit_status
from casewise.models.mixed.satterthwaite import observed_root, satterthwaite_df

Profile = Callable[[Floats, Job], tuple[Floats, Floats]]


class LinearMixed(WhitenedModel):
    """A model where V, the relative covariance of y, is I + z @ root @ root.T @ z.T."""

    null_law = ExactLaw()
    predictor = IDENTITY

    if TYPE_CHECKING:

        @property
        def root(self) -> Floats: ...

        @property
        def to_random(self) -> Floats: ...

        @property
        def log_det(self) -> float: ...

    @property
    def term_columns(self) -> list[slice]:
        """The columns of z that belong to each term. The root has a block for each."""
        return [slice(None)]

    @abstractmethod
    def profile(self, roots: Floats, job: Job) -> tuple[Floats, Floats]:
        """Return log det V and the Cholesky factor of [Q e]' inv(V) [Q e], for each root."""

    @abstractmethod
    def variance_distance(self, changes: Floats, scale_changes: Floats, job: Job) -> Floats:
        """Measure changes in root @ root.T and in the log scale by the expected information."""

    def satterthwaite_df(self, job: Job) -> Floats:
        if not self.converged or self.coordinates.resid_norm == 0:
            return np.full(len(self.coordinates.uncentre), np.nan)
        return satterthwaite_df(
            lambda roots: self.profile(roots, job), self.root, self.term_columns, self.coordinates,
            self.scale,
        )  # fmt: skip

    def observed_root(self, job: Job) -> Floats:
        profile = partial(self.profile, job=job)
        return observed_root(profile, self.root, self.term_columns, self.scale)

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        variances = [m.coordinates.resid_norm**2 / m.scale.divisor for m in (refit, self)]
        ratios, roots = np.array([variances[0] / variances[1]]), refit.root[None]
        return only_comparison(self._compared(roots, step[None], ratios, self.profile, job))

    def refits_at(
        self,
        units: Members,
        possible: Bools,
        converged: Bools,
        roots: Floats,
        lowers: Floats,
        job: Job,
        profile: Profile | None = None,
    ) -> Refits:
        """Build the refits from the optimum without each unit, and the other rows' factor there.

        A `profile` is a faster equivalent of the model's own.
        """
        status = refit_status(converged, possible & (units.sizes < self.scale.df))
        # Stand-ins keep the algebra quiet for the failed units, whose values are never shown.
        good = status == _status.OK
        lowers = np.where(good[:, None, None], lowers, np.eye(lowers.shape[1]))
        roots = np.where(good[:, None, None], roots, self.root)
        divisors = np.where(good, self.scale.count - units.sizes, 1)
        ratios = lowers[:, -1, -1] ** 2 * self.scale.divisor / divisors

        spread = invert_lowers(lowers[:, :-1, :-1])
        steps = -np.einsum("uk,ukp->up", lowers[:, -1, :-1], spread)
        cov = ratios[:, None, None] * (spread.mT @ spread)
        comparisons = self._compared(roots, steps, ratios, profile or self.profile, job)
        return Refits(status, steps, cov, *comparisons)

    def _compared(
        self, roots: Floats, steps: Floats, ratios: Floats, profile: Profile, job: Job
    ) -> Comparisons:
        relative = variance_ratios(self.to_random, self.root, roots)
        changes = ratios[:, None, None] * (roots @ roots.mT - self.root @ self.root.T)
        return (
            self._displacement(*profile(roots, job), steps, ratios),
            self.variance_distance(changes, ratios - 1, job),
            ratios[:, None] * np.column_stack([relative, np.ones(len(roots))]),
        )

    def _displacement(
        self, log_dets: Floats, lowers: Floats, steps: Floats, ratios: Floats
    ) -> Floats:
        """Return twice the loss of the full data's REML or ML log-likelihood at each refit."""
        if self.scale.unbiased:
            log_dets += 2 * np.log(np.diagonal(lowers, axis1=1, axis2=2)[:, :-1]).sum(axis=1)
        resid = np.einsum("ui,uij->uj", steps, lowers[:, :-1]) + lowers[:, -1]
        misfit = np.log(ratios) + (resid**2).sum(axis=1) / ratios - 1
        return np.asarray(np.maximum(log_dets - self.log_det + self.scale.divisor * misfit, 0))
