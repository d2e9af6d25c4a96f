"""Robust, clustered and jackknife covariances, for any model whose units are independent."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from casewise._arrays import as_vector, check_length, shared_index
from casewise._errors import InputError, suggestion
from casewise._grouping import Grouping, Members, group, group_columns, joined_columns, name_parts
from casewise._runtime import Job, chunks
from casewise._stored import Stored
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.design import Sample, row_name
from casewise.core.interface import BaseModel, Model
from casewise.core.multiway import MultiWay
from casewise.core.operators import single_rows
from casewise.core.survey import SurveyDesign, TwoStageDesign
from casewise.core.vcov import Vcov as Vcov

OF_ROWS, OF_CLUSTERS = ("HC1", "HC2", "HC3"), ("CRV1", "CRV3")
OF_SURVEYS = ("strata", "fpc")
OTHER_DESIGNS = (
    "For replicate weights, calibration or two phases, give casewise.from_refit a function that"
    " applies them."
)
KNAPP_HARTUNG = "knha"
MOST_WAYS = 4
LOST = 1e-9  # with less of a direction's information left, a deletion has taken it all
VANISHED = 1e-2  # of the model's own error
CANCELLED = 1e-12  # of a variance before any layer is subtracted


class TooFewError(InputError):
    pass


def is_survey(vcov: object) -> bool:
    return isinstance(vcov, Mapping) and any(key in vcov for key in OF_SURVEYS)


def checked_vcov(vcov: object, sample: Sample) -> Vcov | None:
    if vcov is None or isinstance(vcov, Vcov):
        return vcov
    if isinstance(vcov, str) and vcov in ("iid", *OF_ROWS):
        return None if vcov == "iid" else Vcov(str(vcov))
    if isinstance(vcov, Mapping) and is_survey(vcov):
        return _survey(vcov, sample)
    if not isinstance(vcov, Mapping) or len(vcov) != 1 or next(iter(vcov)) not in OF_CLUSTERS:
        shown = repr(list(vcov)) if isinstance(vcov, Mapping) else f"{vcov!r:.60}"
        raise InputError(
            f"vcov is {shown}. Use 'HC1', 'HC2' or 'HC3', or for clusters {{'CRV1': labels}} or"
            " {'CRV3': labels}, where the labels may be a column's name. A survey design is"
            f" {{'CRV1': labels, 'strata': labels}}. {OTHER_DESIGNS}"
        )
    ((kind, labels),) = vcov.items()
    ways = _ways(labels, sample)
    if len(ways) == 1:
        return Vcov(kind, _labels(ways[0], "clusters", sample))
    if kind != "CRV1" or len(ways) > MOST_WAYS:
        raise InputError(
            f"vcov has {kind} clusters in {len(ways)} ways. Use 'CRV1', which takes up to"
            f" {MOST_WAYS} ways, or cluster in one way."
        )
    named = [_labels(way, f"clusters {place}", sample) for place, way in enumerate(ways, 1)]
    return MultiWay.of(kind, named, sample)


def _survey(vcov: Mapping[Any, Any], sample: Sample) -> SurveyDesign:
    if others := [key for key in vcov if key not in ("CRV1", *OF_SURVEYS, "sampled")]:
        raise InputError(
            f"vcov has the key {others[0]!r}. A survey design takes only 'CRV1' for its sampling"
            f" units, 'strata', 'fpc' and 'sampled'. {OTHER_DESIGNS}"
        )
    stages, fpcs = (_ways(vcov.get(key), sample) for key in ("CRV1", "fpc"))
    if len(stages) != len(fpcs) or len(stages) > 2:
        raise InputError(
            "A survey design has one column of sampling units, which is that of its first stage."
            " A second stage needs an fpc for each, as in {'CRV1': 'a + b', 'fpc': 'm + n'}."
        )
    psus = None if stages[0] is None else _labels(stages[0], "clusters", sample)
    strata = None if vcov.get("strata") is None else _labels(vcov["strata"], "strata", sample)
    counts = [*_ways(vcov.get("sampled"), sample), None]
    first, second_stage = (
        (_numbers(fpc, "fpc", sample), sample, _numbers(count, "sampled", sample))
        for fpc, count in zip([*fpcs, None], counts[:2], strict=False)
    )
    if len(stages) == 1:
        return SurveyDesign.of(psus, strata, *first)
    design = TwoStageDesign.of(psus, strata, *first)
    units = _labels(stages[1], "second stage", sample)
    second = SurveyDesign.of(units, design.clusters, *second_stage)
    return replace(design, second=second)


def _numbers(given: Any, key: str, sample: Sample) -> Floats | None:
    if given is None or isinstance(given, int | float | np.number):
        return None if given is None else np.full(len(sample.status), float(given))
    values = as_vector(_column(given, sample) if isinstance(given, str) else given, f"vcov's {key}")
    _check_rows(given, np.isnan(values), key, sample)
    return values


def _ways(labels: Any, sample: Sample) -> list[Any]:
    """Split "a + b", a list of names or of arrays, or a table of several columns."""
    if isinstance(labels, str):
        is_one = (table := sample.table) is not None and (
            labels in table or all(part in table for part in name_parts(labels))
        )
        return [labels] if is_one else [name.strip() for name in labels.split("+")]
    if isinstance(labels, list | tuple):
        is_short = 0 < len(labels) < min(len(sample.status), 2 * MOST_WAYS)
        return list(labels) if is_short and all(isinstance(w, Sized) for w in labels) else [labels]
    if getattr(labels, "shape", ())[1:] > (1,):
        names = getattr(labels, "columns", None)
        return list(np.asarray(labels).T) if names is None else [labels[name] for name in names]
    return [labels]


def _labels(labels: Any, title: str, sample: Sample) -> Grouping:
    if not isinstance(labels, str):
        grouping = group(labels, title)
    elif sample.table is not None and (joined := joined_columns(labels, sample.table)):
        grouping = replace(group_columns(sample.table, joined), name=labels)
    else:
        grouping = group(_column(labels, sample), labels)
    _check_rows(labels, grouping.codes < 0, grouping.name, sample)
    return grouping


def _check_rows(given: Any, missing: Bools, title: str, sample: Sample) -> None:
    check_length(len(missing), f"vcov's {title}", len(sample.status), "the data")
    shared_index(sample.index, vcov=given)
    if (missing := sample.used(missing)).any():
        row = row_name(int(sample.positions[np.argmax(missing)]), sample.index)
        raise InputError(f"vcov's {title} is missing at {row}. Label it, or leave it out.")


def _column(name: str, sample: Sample) -> Any:
    if sample.table is None:
        raise InputError(
            f"vcov names {name!r}, but this fit was made from arrays. Pass a label for each row."
        )
    if name not in sample.table:
        advice = suggestion(name, sample.table)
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
    cancelled: Bools | None = None  # those of the lost ones whose layers leave them no variance
    repaired: bool = False  # whether the meat had a negative variance in some direction


def unit_axes(model: Model) -> Floats:
    """Return each coefficient's direction in the model's coordinates."""
    to_coef = model.coordinates.to_coef()
    lengths = np.hypot.reduce(to_coef, axis=1)[:, None]  # 0 for one that a refit has lost
    return np.asarray(to_coef / np.where(lengths == 0, 1, lengths))


def sandwich_of(model: Model, vcov: Vcov, job: Job) -> Sandwich:
    if vcov.kind == KNAPP_HARTUNG:  # those of least squares, with the scale estimated after all
        if (left := model.scale.df) < 1:
            raise TooFewError("vcov='knha' needs more studies than coefficients.")
        root, none = np.eye(model.scale.rank) / np.sqrt(left), np.zeros(len(unit_axes(model)), bool)
        return Sandwich(vcov, root, float(left), none, None)
    meat = vcov.meat(model.sample)
    if not model.independent(meat.cells):
        raise InputError(
            f"vcov={vcov.kind!r} needs independent units, and in this model these are correlated."
            " Give clusters that hold whole levels of every grouping factor, as {'CRV1': labels}."
            " Crossed random effects have no such clusters, so for those leave out vcov."
        )
    (factor,), (df,) = vcov.corrections(model, meat)
    if np.isnan(factor):
        raise TooFewError(f"vcov={vcov.kind!r} needs two clusters, and more rows than parameters.")
    leverage, lost = None, np.zeros((model.scale.rank,) * 2)
    if vcov.clusters is not None:
        clusters, present = vcov.members(model.sample)
        scores, lost, shares = _of_clusters(model, clusters, vcov.kind == "CRV3", job)
        leverage = ClusterLeverage(vcov.clusters.labels[present], clusters.sizes, shares)
        if len(meat.cells) > len(clusters) or (meat.cells.rows != clusters.rows).any():
            scores = _cell_scores(model, meat.cells, job)
        matrix, added = meat.matrices(scores)
    elif len(meat.layers) > 1:
        matrix, added = meat.matrices(_cell_scores(model, meat.cells, job))
    else:
        matrix, lost = _of_rows(model, int(vcov.kind[-1]), job)
        added = matrix
    repaired = vcov.repaired(matrix[None], model.coordinates)[0]
    values, axes = np.linalg.eigh(factor * repaired)
    directions, root = unit_axes(model), axes * np.sqrt(np.maximum(values, 0))
    touched, left, whole = (np.vecdot(directions @ m, directions) for m in (lost, repaired, added))
    cancelled = (left <= CANCELLED * whole) & bool(vcov.why_no_variance)
    ratios = np.linalg.norm(directions @ root, axis=1) * np.sqrt(model.scale.divisor)
    none = (touched > 1e-10) | cancelled | is_infinite(model, ratios)
    changed = not np.array_equal(repaired, matrix, equal_nan=True)
    return Sandwich(vcov, root, float(df), none, leverage, cancelled, changed)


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


def _cell_scores(model: Model, cells: Members, job: Job) -> Floats:
    if len(cells) == len(cells.rows):
        rows, index = model.operator.score_rows(cells, job)
        return np.asarray((rows[:, :-1] * rows[:, -1:])[index])
    return _of_clusters(model, cells, False, job)[0]


def _of_clusters(
    model: Model, clusters: Members, jackknife: bool, job: Job
) -> tuple[Floats, Floats, Floats]:
    """Return the clusters' scores or steps, the second matrix of `_of_rows`, and their shares."""
    p, axes = model.scale.rank, unit_axes(model)
    lost, shares = np.zeros((p, p)), np.empty((len(clusters), len(axes)))
    scores = np.empty((len(clusters), p))
    for batch in job.batches("errors", len(clusters), 1e3 + 3.0 * p * p * (clusters.sizes + p)):
        some = clusters.part(batch)
        scores[batch], information = model.operator.cluster_terms(some, job)
        shares[batch] = ((axes @ information) * axes).sum(axis=2)
        if jackknife:
            scores[batch], gone = _steps(*model.operator.step_terms(some, job))
            lost += gone
    totals = shares.sum(axis=0)  # 0 for a coefficient that a deletion has left no axis
    return scores, lost, shares / np.where(totals > 0, totals, 1.0)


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
