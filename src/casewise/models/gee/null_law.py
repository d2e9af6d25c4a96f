"""The p-values of a model that states only means, and so has no likelihood to simulate.

They come from a tail that is learnt from the units' own distances. That alone would flag any rare
outcome, and needs many units, so a law with the scores' variance and skewness must agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from casewise._grouping import Members
from casewise._kernels.families import glm
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Floats
from casewise.core.interface import Model
from casewise.influence.nulls.law import NullLaw, NullSummary, ScreeningTask
from casewise.influence.robust.law import LEAST_UNITS
from casewise.influence.robust.statistics import statistics
from casewise.influence.robust.tail import histogram, learn_tail
from casewise.models.common import unit_sums

if TYPE_CHECKING:
    from casewise.models.gee.model import GeeModel

POWERS = {"gaussian": 0, "poisson": 1, "gamma": 2, "inverse_gaussian": 3}  # of the variance
# Of a sum's skewness, over that of equal independent terms. A covariate makes the terms unequal.
LEAST_FACTOR = 1.6


@dataclass(frozen=True, eq=False)
class Spread(Stored, tag="gee spread"):
    """How the clusters of a fit really vary, whether or not its working correlation is right."""

    root: Floats  # of the scores' covariance, or of the identity in a direction where that is more
    indirect: Floats  # the covariance of the part of the steps that the scores do not explain
    correlation: float  # the mean one between two rows of a cluster, or 0 if that is negative
    _shapes: ClassVar = {"root": "p p", "indirect": "p p"}

    @classmethod
    def of(cls, model: "GeeModel") -> "Spread":
        rows, p = model.rows, model.scale.rank
        if not model.converged:
            return cls(np.eye(p), np.zeros((p, p)), 0.0)
        scores = model.unit_scores(rows.clusters, Job(1))[0]
        indirect = model.influences[:, :p] - scores
        values, axes = np.linalg.eigh(scores.T @ scores)
        means, _, variances, _ = glm.moments(rows.family.codes, rows.y, rows.eta)
        residuals, sizes = (rows.y - means) * np.sqrt(rows.prior / variances), rows.clusters.sizes
        excess = (unit_sums(residuals, rows.clusters) ** 2).sum() / model.variance - sizes.sum()
        correlation = float(np.clip(excess / max(sizes @ (sizes - 1), 1), 0, 1))
        return cls(
            axes * np.sqrt(np.maximum(values, 1)) @ axes.T, indirect.T @ indirect, correlation
        )


def _skewness(model: "GeeModel", units: Members) -> Floats:
    """Return the size of the skewness of each unit's total response.

    A cluster's correlation is taken to come from a shared effect, as in a beta-binomial law.
    """
    rows, family = model.rows, model.rows.family
    means, rests, variances, _ = glm.moments(family.codes, rows.y, rows.eta)
    if family.name in POWERS:
        slopes = POWERS[family.name] * np.abs(means) ** max(POWERS[family.name] - 1, 0)
    else:
        slopes = (
            np.abs(rests - means) if family.name == "binomial" else 1 + 2 * means / family.shape
        )
    second, third = (unit_sums(rows.prior * variances * own, units) for own in (1, slopes))
    pieces = np.diff(rows.pieces(units).unit_offsets)
    inflation = 1 + (units.sizes / pieces - 1) * model.spread.correlation
    inflation *= max(model.variance, 1) if family.counts else 1
    factors = np.maximum((2 * inflation - 1) / np.sqrt(inflation), LEAST_FACTOR)
    dispersion = min(model.variance, 1) if family.counts else model.variance
    return np.asarray(factors * third / second * np.sqrt(dispersion / second))


class LearntLaw(NullLaw):
    assumes_variances = False
    has_one_direction = True  # the clusters' real spread differs from one direction to another

    def normalising_ratios(self, model: Model, units: Callable[[], Members]) -> Floats:
        """Shrink each score to the normal one that has its tail under a gamma law."""
        from scipy import special

        model, members = cast("GeeModel", model), units()
        scores, information = model.unit_scores(members, Job(1))
        with np.errstate(all="ignore"):
            whole, external = model.rows.are_whole(members), np.ones(len(scores))
            scores[whole] = scores[whole] @ np.linalg.inv(model.spread.root)
            if model.held_spread is None:  # a cluster must not hide in its own share of the spread
                rest = 1 - np.vecdot(scores, scores)[whole]
                external[whole] = 1 / np.maximum(rest, 1 / len(model.rows.clusters))
            typical = (information**2).sum(axis=(1, 2)) / np.einsum("uii->u", information)
            squares = external * np.vecdot(scores, scores) / typical
            shapes = np.minimum(4 / _skewness(model, members) ** 2, 1e12)
            beyond = np.sqrt(squares * shapes)
            tails = special.gammaincc(shapes, shapes + beyond)
            deviances = 2 * (beyond - shapes * np.log1p(beyond / shapes))
            normal = np.where(tails > 1e-300, special.ndtri(tails) ** 2, deviances)
            return np.asarray(external * np.fmin(normal / squares, 1.0))

    def is_closed_form(self, replicates: int, single_rows: bool) -> bool:
        return True

    def allows_chunks(self, model: Model, replicates: int, single_rows: bool) -> bool:
        return False

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        from scipy import special

        values, fit = statistics(task), task.added or task.model.as_estimates()
        first, second = task.weight_sums(1), task.weight_sums(2)
        df = most = fit.null_scale(task.units.noun == "row")[0]
        if task.units.noun != "row":  # only the clusters that are like this one show its spread
            df = np.clip(first / second.clip(1e-300), most / 4, most / 3)
        p_values = 2 * special.stdtr(df, -np.sqrt(values))
        # The robust screen judges some units at a time, and learns the tail from all of them.
        are_all = task.added is None and len(values) == task.peers.count
        if are_all and (counts := histogram(values)).sum() >= LEAST_UNITS:
            step = np.median(task.model.residual_steps()) / np.sqrt(np.median(task.units.sizes))
            p_values = np.maximum(p_values, learn_tail(counts, step=float(step))(values))
        p_values[np.isnan(values) & ~np.isnan(task.cd)] = 1.0  # such a distance cannot vary
        return NullSummary(first, np.sqrt(2 * second), p_values, None)
