"""Robust, clustered and jackknife covariances, for any model whose units are independent."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from casewise._arrays import check_length, shared_index
from casewise._errors import InputError, suggestion
from casewise._grouping import Grouping, Members, group, members_of
from casewise._runtime import Job, chunks
from casewise._stored import Stored
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.design import Sample, row_name
from casewise.core.interface import BaseModel, Model
from casewise.core.operators import single_rows

OF_ROWS, OF_CLUSTERS = ("HC1", "HC2", "HC3"), ("CRV1", "CRV3")
KNAPP_HARTUNG = "knha"
ONE_WAY = "Clusters go one way only."
LOST = 1e-9  # with less of a direction's information left, a deletion has taken it all
VANISHED = 1e-2  # of the model's own error


class TooFewError(InputError):
    pass


@dataclass(frozen=True, eq=False)
class Vcov(Stored, tag="vcov"):
    kind: str  # or HC0 or CRV0, which have no small-sample factor
    clusters: Grouping | None = None

    def members(self, sample: Sample) -> tuple[Members, Ints]:
        """Return the rows and the codes of the clusters that have a row in the fit."""
        assert self.clusters is not None
        return members_of(sample.used(self.clusters.codes), len(self.clusters.labels))


def checked_vcov(vcov: object, sample: Sample) -> Vcov | None:
    if vcov is None or (isinstance(vcov, str) and vcov in ("iid", *OF_ROWS)):
        return None if vcov in (None, "iid") else Vcov(str(vcov))
    if not isinstance(vcov, Mapping) or len(vcov) != 1 or next(iter(vcov)) not in OF_CLUSTERS:
        shown = repr(list(vcov)) if isinstance(vcov, Mapping) else f"{vcov!r:.60}"
        raise InputError(
            f"vcov is {shown}. Use 'HC1', 'HC2' or 'HC3', or for clusters {{'CRV1': labels}} or"
            " {'CRV3': labels}, where the labels may be a column's name."
        )
    ((kind, labels),) = vcov.items()
    if isinstance(labels, list | tuple) and len(labels) == 2 != len(sample.status):
        raise InputError(f"vcov's clusters are {labels!r:.60}. {ONE_WAY}")
    if isinstance(labels, str):
        clusters = group(_column(labels, sample), labels)
    else:
        clusters = group(labels, "clusters")
        check_length(len(clusters.codes), "vcov's clusters", len(sample.status), "the data")
        shared_index(sample.index, vcov=labels)
    if (missing := sample.used(clusters.codes) < 0).any():
        row = row_name(int(sample.positions[np.argmax(missing)]), sample.index)
        raise InputError(f"vcov's {clusters.name} is missing at {row}. Label it, or leave it out.")
    return Vcov(kind, clusters)


def _column(name: str, sample: Sample) -> Any:
    if sample.table is None:
        raise InputError(
            f"vcov names {name!r}, but this fit was made from arrays. Pass a label for each row."
        )
    if name not in sample.table:
        advice = ONE_WAY if "+" in name else suggestion(name, sample.table)
        raise InputError(f"vcov names {name!r}, which is not a column of the data. {advice}")
    return sample.table[name]


@dataclass(frozen=True, eq=False, repr=False)
class ClusterLeverage(Stored, tag="cluster leverage"):
    """How evenly the G clusters of a `vcov` share the information on each of p coefficients.

    Attributes
    ----------
    labels, sizes : ndarray of shape (G,)
        The clusters that have a row in the fit, in order of first appearance, and their rows.
    partial_leverage : ndarray of shape (G, p)
        Each cluster's share of what the other covariates and effects leave of each column. A column
        sums to 1, or is NaN if aliased.
    effective_clusters : ndarray of shape (p,)
        One over the sum of those shares' squares: G if they are equal. Where it is small, tests by
        CRV1 reject too often.
    """

    labels: Array
    sizes: Ints
    partial_leverage: Floats
    _shapes: ClassVar = {"labels": "g", "sizes": "g", "partial_leverage": "g p"}

    @property
    def effective_clusters(self) -> Floats:
        return np.asarray(1 / (self.partial_leverage**2).sum(axis=0))

    def __repr__(self) -> str:
        return f"ClusterLeverage({len(self.labels):,} clusters, {self.effective_clusters.round(1)})"


@dataclass(frozen=True, eq=False)
class Sandwich(Stored, tag="sandwich"):
    vcov: Vcov
    root: Floats  # a step has the covariance root @ root.T
    df: float
    lost: Bools  # the coefficients that are infinite or that one unit alone informs
    leverage: ClusterLeverage | None


def unit_axes(model: Model) -> Floats:
    """Return each coefficient's direction in the model's coordinates."""
    to_coef = model.coordinates.to_coef()
    lengths = np.hypot.reduce(to_coef, axis=1)[:, None]  # 0 for one that a refit has lost
    return np.asarray(to_coef / np.where(lengths == 0, 1, lengths))


def small_sample_counts(model: Model, clusters: Members | None) -> tuple[int, int, int]:
    """Count the rows, clusters and parameters in a robust covariance's correction."""
    if model.absorbed_effects is not None:
        return model.absorbed_effects.small_sample_counts(clusters)
    scale = model.scale
    return scale.rows, len(clusters) if clusters else scale.rows, scale.rows - scale.df


def small_sample_factor(
    kind: str, rows: Ints | int, clusters: Ints | int, parameters: int
) -> Floats | float:
    if kind in ("HC1", "CRV1"):
        return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)
    return (clusters - 1) / clusters if kind == "CRV3" else 1.0


def counts_clusters(vcov: Vcov, model: Model) -> bool:
    """Tell whether a test's degrees of freedom are the clusters less one, or else the model's."""
    # Without a small-sample factor, a likelihood's test stays a z test, as in R and statsmodels.
    return vcov.clusters is not None and not (vcov.kind == "CRV0" and np.isinf(model.test_df))


def sandwich_of(model: Model, vcov: Vcov, job: Job) -> Sandwich:
    if vcov.kind == KNAPP_HARTUNG:  # those of least squares, with the scale estimated after all
        if (left := model.scale.df) < 1:
            raise TooFewError("vcov='knha' needs more studies than coefficients.")
        root, none = np.eye(model.scale.rank) / np.sqrt(left), np.zeros(len(unit_axes(model)), bool)
        return Sandwich(vcov, root, float(left), none, None)
    clusters, present = (None, None) if vcov.clusters is None else vcov.members(model.sample)
    if not model.independent(clusters or single_rows(model.n_obs)):
        raise InputError(
            f"vcov={vcov.kind!r} needs independent units, and in this model these are correlated."
            " Give clusters that hold whole levels of every grouping factor, as {'CRV1': labels}."
            " Crossed random effects have no such clusters, so for those leave out vcov."
        )
    rows, count, parameters = small_sample_counts(model, clusters)
    if count < 2 or rows <= parameters:
        raise TooFewError(f"vcov={vcov.kind!r} needs two clusters, and more rows than parameters.")
    leverage = None
    if clusters is None:
        meat, lost = _of_rows(model, int(vcov.kind[-1]), job)
    else:
        assert vcov.clusters is not None
        meat, lost, shares = _of_clusters(model, clusters, vcov.kind == "CRV3", job)
        leverage = ClusterLeverage(vcov.clusters.labels[present], clusters.sizes, shares)
    meat *= small_sample_factor(vcov.kind, rows, count, parameters)
    values, axes = np.linalg.eigh(meat)
    df = count - 1 if counts_clusters(vcov, model) else model.test_df
    directions, root = unit_axes(model), axes * np.sqrt(np.maximum(values, 0))
    touched = np.einsum("ja,ab,jb->j", directions, lost, directions) > 1e-10
    ratios = np.linalg.norm(directions @ root, axis=1) * np.sqrt(model.scale.divisor)
    return Sandwich(vcov, root, float(df), touched | is_infinite(model, ratios), leverage)


def is_infinite(model: BaseModel, error_ratios: Floats) -> Bools:
    """Mark the infinite coefficients, given their robust errors divided by the model's own.

    On the way to infinity the scores vanish faster than the information. A robust error then looks
    ordinary, though the model's own is huge.
    """
    return np.asarray(getattr(model, "separated", False) & (error_ratios < VANISHED))


def _of_rows(model: Model, order: int, job: Job) -> tuple[Floats, Floats]:
    """Return the Gram matrices of the rows' scores, and of the directions that one row informs."""
    rows, index = model.operator.score_rows(single_rows(model.n_obs), job)
    meat, lost = np.zeros((2, model.scale.rank, model.scale.rank))
    left = 1 - model.operator.hat_values(job) if order > 1 else np.ones(len(index))
    if order == 2 and (left < -LOST).any():
        raise InputError("A row's hat value is above 1, so HC2 does not exist. Use HC1 or HC3.")
    for some in chunks(len(index)):
        block, alone = rows[index[some]], np.abs(left[some]) <= LOST
        sizes = np.where(alone, np.inf, np.abs(left[some])) ** (max(order - 1, 0) / 2)
        scores = block[:, :-1] * (block[:, -1] / sizes)[:, None]
        meat += scores.T @ scores
        lost += block[alone, :-1].T @ block[alone, :-1]
    return meat, lost


def _of_clusters(
    model: Model, clusters: Members, jackknife: bool, job: Job
) -> tuple[Floats, Floats, Floats]:
    """Return the two Gram matrices of `_of_rows` for clusters, and their partial leverages."""
    p, axes = model.scale.rank, unit_axes(model)
    (meat, lost), shares = np.zeros((2, p, p)), np.empty((len(clusters), len(axes)))
    for batch in job.batches("errors", len(clusters), 1e3 + 3.0 * p * p * (clusters.sizes + p)):
        some = clusters.part(batch)
        scores, information = model.operator.cluster_terms(some, job)
        shares[batch] = ((axes @ information) * axes).sum(axis=2)
        if jackknife:
            scores, gone = _steps(*model.operator.step_terms(some, job))
            lost += gone
        meat += scores.T @ scores
    totals = shares.sum(axis=0)  # 0 for a coefficient that a deletion has left no axis
    return meat, lost, shares / np.where(totals > 0, totals, 1.0)


def _steps(scores: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Return each deletion's step, and the Gram matrix of the directions that deletions lose."""
    rest, steps = np.eye(scores.shape[1]) - information, np.empty(scores.shape)
    light = np.einsum("uij,uij->u", information, information) < 0.5
    steps[light] = np.linalg.solve(rest[light], scores[light, :, None])[:, :, 0]
    values, axes = np.linalg.eigh(rest[~light])
    along = np.einsum("ui,uij->uj", scores[~light], axes) / np.where(values > LOST, values, np.inf)
    steps[~light] = np.einsum("uij,uj->ui", axes, along)
    gone = axes.mT[values <= LOST]
    return steps, gone.T @ gone
