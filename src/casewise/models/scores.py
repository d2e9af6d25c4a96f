"""Any likelihood, given as each unit's score and information."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from casewise import _status
from casewise._arrays import as_floats, as_matrix, as_vector, column_names, shared_index
from casewise._errors import InputError, warn_of
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.arguments import BatchReader, Columns, by_name
from casewise.core.basis import Coordinates
from casewise.core.capabilities import Capability
from casewise.core.design import Sample
from casewise.core.estimates import Estimates, Scale
from casewise.core.fit import Fit, covariance
from casewise.core.interface import Model
from casewise.core.perturbations import Perturbation, dense_perturbation
from casewise.core.triangles import invert_lower
from casewise.influence.nulls.law import MeanOnly, NullLaw
from casewise.influence.nulls.whole_sample import WholeSampleLaw, by_simulated_scores
from casewise.models.common import SIZES, at_estimates, unit_sums

Simulate = Callable[[np.random.Generator], ArrayLike]


class ScoredUnits(NamedTuple):
    """Checked input, with the rows of the complete units."""

    scores: Floats
    information: Floats
    sample: Sample
    simulate: Simulate | None


@dataclass(frozen=True, eq=False)
class GivenScores(Model, tag="given scores"):
    scores: Floats
    information: Floats
    sample: Sample
    coordinates: Coordinates
    scale: Scale
    logliks: Floats  # NaN unless given
    clusters = None
    converged = True
    capabilities = (
        Capability.IN_MEMORY
        | Capability.VARIANCE_SCORES
        | Capability.PERTURBATIONS
        | Capability.TRIMMING
        | Capability.BATCHES
    )
    null_law: ClassVar[NullLaw] = MeanOnly()
    variance_names = ()
    _shapes: ClassVar = SIZES | {"scores": "n p", "information": "n p p"}

    def separates(self, units: Members) -> bool:
        return True

    def unit_scores(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        return unit_sums(self.scores, units), unit_sums(self.information, units)

    def trimmed(self, members: Ints, job: Job) -> "GivenScores | None":
        """Take one Newton step, which is all that scores and information allow."""
        kept, p = np.delete(np.arange(self.scale.rows), members), self.scale.rank
        information, lower = self.information[kept].sum(axis=0), np.eye(p + 1)
        try:
            lower[:p, :p] = np.linalg.cholesky(information)
        except np.linalg.LinAlgError:
            return None
        change = np.linalg.solve(information, self.scores[kept].sum(axis=0))
        estimates = replace(
            self.as_estimates(),
            coordinates=self.coordinates.moved(np.eye(p), lower, change),
            scale=self.scale.without(len(members), p),
        )
        return replace(self.evaluate_at(estimates, kept, job), sample=self.sample.without(members))

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> "GivenScores":
        inverse = invert_lower(estimates.coordinates.lower[:-1, :-1])
        information, logliks = self.information[rows], self.logliks[rows]
        scores = (self.scores[rows] - information @ estimates.change) @ inverse.T
        information = inverse @ information @ inverse.T
        return at_estimates(
            self, estimates, rows, scores=scores, information=information, logliks=logliks
        )

    def evaluate_batch(self, batch: ScoredUnits, job: Job) -> "GivenScores":
        to_coef, blocks = self.coordinates.to_coef(), batch.information
        _check_symmetric(blocks, np.linalg.norm(self.coordinates.lower[:-1], axis=1))
        information = to_coef.T @ ((blocks + blocks.mT) / 2) @ to_coef
        parts = (
            batch.scores @ to_coef, information, batch.sample, self.coordinates, self.scale,
            np.full(len(blocks), np.nan),
        )  # fmt: skip
        if batch.simulate is None:
            return GivenScores(*parts)
        return SimulatedScores(*parts, batch.simulate)

    def perturbation(self, scheme: str, by_sd: bool, job: Job) -> tuple[Model, Perturbation]:
        return self, dense_perturbation(self.scores, np.eye(self.scale.rank), self.logliks, "rows")


@dataclass(frozen=True, eq=False)
class SimulatedScores(GivenScores, tag="simulated scores"):
    simulate: Simulate
    capabilities = GivenScores.capabilities | Capability.NULL_LAW
    null_law = WholeSampleLaw(by_simulated_scores, conditional=True)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> GivenScores:
        """Keep the rows' places in the input, as `simulate` still returns every input row."""
        others = np.delete(np.arange(len(self.scores)), rows)
        return replace(
            super().evaluate_at(estimates, rows, job), sample=self.sample.without(others)
        )

    def simulate_scores(self, rng: np.random.Generator) -> Floats:
        drawn = as_matrix(self.simulate(rng), "What simulate returned")
        expected = len(self.sample.status), self.scale.rank
        if drawn.shape != expected:
            raise InputError(f"simulate returned shape {drawn.shape}, and scores has {expected}.")
        drawn = drawn[self.sample.positions]
        if not np.isfinite(drawn).all():
            raise InputError("simulate returned a missing or infinite score. Correct it.")
        return drawn @ self.coordinates.to_coef()


@dataclass(frozen=True, eq=False)
class ScoreArrays(BatchReader, tag="score arrays"):
    """A batch's scores are at the fit's estimates, and its `simulate` draws its own units'."""

    scores: Columns
    simulated: bool

    def read(self, new: Any, job: Job) -> ScoredUnits:
        given = by_name(new, ["scores", "information"], ["simulate"] * self.simulated)
        scores = self.scores.matched(given["scores"], "scores")
        labels = Columns.of(given["scores"], scores.shape[1]).labels
        if labels and self.scores.labels and labels != self.scores.labels:
            raise InputError(
                "The batch's scores have the fit's columns in another order. Reorder them, and"
                " information with them."
            )
        return _checked(given["scores"], given["information"], given.get("simulate"))


def _checked(scores: Any, information: Any, simulate: Simulate | None) -> ScoredUnits:
    given, blocks = as_matrix(scores, "scores"), as_floats(information, "information")
    count, q = given.shape
    if blocks.shape != (count, q, q):
        raise InputError(
            f"information has shape {blocks.shape}. For these scores it must be {(count, q, q)}."
        )
    if simulate is not None and not callable(simulate):
        raise InputError("simulate must be a function of a numpy.random.Generator.")
    both = np.column_stack([given, blocks.reshape(count, q * q)])
    if np.isinf(both).any():
        row = int(np.argmax(np.isinf(both).any(axis=1)))
        raise InputError(f"scores or information is infinite at row {row}. Correct it.")
    missing = np.isnan(both).any(axis=1)
    status = np.where(missing, _status.MISSING, _status.OK).astype(np.uint8)
    index = shared_index(None, scores=scores)
    sample = Sample(status, np.flatnonzero(~missing), index, None)
    return ScoredUnits(given[~missing], blocks[~missing], sample, simulate)


def from_scores(
    scores: ArrayLike,
    information: ArrayLike,
    *,
    simulate: Simulate | None = None,
    coef: ArrayLike | None = None,
    loglik: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Fit:
    """Diagnose a model that you have fitted yourself, with independent units.

    Parameters
    ----------
    scores : array_like of shape (n, p)
        Each unit's gradient of its log-likelihood, at the estimates. A unit with a NaN here or in
        `information` is left out.
    information : array_like of shape (n, p, p)
        Each unit's negative Hessian there, or its expectation. The sum must be positive definite.
    simulate : callable, optional
        ``simulate(rng)`` draws one response from the fitted model with a `numpy.random.Generator`,
        and returns its (n, p) scores at the same estimates. `screen` needs it for p-values.
    coef : array_like of shape (p,), optional
        The estimates, only for showing. They are NaN if not given.
    loglik : float or array_like of shape (n,), optional
        The log-likelihood, or each unit's, which `local_influence` needs for its slope.
    names : sequence of p str, optional
        The parameters' names. The default is the scores' column names, or x0, x1 and so on.

    Returns
    -------
    Fit
        Its rows are the units, and its `cov` is the inverse of their total information.

    Notes
    -----
    Deleting a unit with the score f and the information s is one Newton step, ``inv(F - s) @ f``,
    where F is the total information [1]_. casewise cannot fit the model again, so there is no
    ``method="refit"`` and no `overturn`. `from_equations` has both, needs no array of matrices, and
    takes a Jacobian that is not symmetric.

    If the scores put the estimates more than 0.01 standard errors from the maximum, there is a
    `FitWarning`, and `converged` is false.

    References
    ----------
    .. [1] Zhu, H., Ibrahim, J. G. and Cho, H. (2012). Perturbation and scaled Cook's distance.
       Annals of Statistics 40, 785-811.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> waits = np.array([1.0, 2, 1, 3, 13])  # exponential, with the log of the mean to estimate
    >>> fit = cw.from_scores(waits[:, None] / 4 - 1, np.ones((5, 1, 1)))
    >>> cw.deletion(fit)["cd"].round(2)
    array([0.18, 0.08, 0.18, 0.02, 1.58])
    """
    given, blocks, sample, _ = _checked(scores, information, simulate)
    (count, q), missing = (len(sample.status), given.shape[1]), sample.status != _status.OK
    lower = _factor(blocks, sample)
    estimates = np.full(q, np.nan) if coef is None else np.array(as_vector(coef, "coef"))
    if len(estimates) != q:
        raise InputError(f"coef has {len(estimates)} values, and scores has {q} columns.")

    each = as_vector(np.atleast_1d(np.nan if loglik is None else loglik), "loglik")
    if len(each) not in (1, count):
        raise InputError(f"loglik has {len(each)} values. Pass one, or one for each unit.")
    logliks = each[~missing] if len(each) > 1 else np.full(len(given), np.nan)

    inverse = invert_lower(lower[:q, :q])
    whitened = inverse @ ((blocks + blocks.mT) / 2) @ inverse.T
    coordinates = Coordinates(lower, np.arange(q), np.eye(q, q + 1), 1.0)
    scale = Scale(len(given), q, True, 1.0)
    parts = (given @ inverse.T, whitened, sample, coordinates, scale, logliks)
    model = GivenScores(*parts) if simulate is None else SimulatedScores(*parts, simulate)
    distance = float(np.linalg.norm(model.scores.sum(axis=0)))
    notes = (
        f"The scores do not sum to zero: the estimates are {distance:.2g} standard errors from the"
        " maximum.",
    ) * (distance > 0.01)
    warn_of(notes)
    return Fit(
        coef=estimates,
        cov=covariance(model),
        names=column_names(scores, q, names, "x"),
        loglik=float(logliks.sum() if len(each) > 1 else each[0]),
        converged=not notes,
        formula=None,
        notes=notes,
        _title="A likelihood given by its scores",
        _model=model,
        _reader=ScoreArrays(Columns.of(scores, q), simulate is not None),
    )


def _check_symmetric(blocks: Floats, sizes: Floats) -> None:
    if (np.abs(blocks - blocks.mT) > 1e-5 * np.outer(sizes, sizes)).any():
        raise InputError(
            "information is not symmetric. Pass whole matrices. For estimating equations whose"
            " Jacobian is not symmetric, write them as function(theta, data) and use"
            " casewise.from_equations."
        )


def _factor(blocks: Floats, sample: Sample) -> Floats:
    if len(blocks) < 2:
        raise InputError(f"Too few rows: there are {sample.describe()}. Supply more units.")
    total, q = blocks.sum(axis=0), blocks.shape[1]
    sizes = np.sqrt(np.abs(total.diagonal()))
    _check_symmetric(blocks, sizes)
    lower = np.eye(q + 1)
    try:
        lower[:q, :q] = np.linalg.cholesky((total + total.T) / 2)
    except np.linalg.LinAlgError:
        lower[:] = 0
    if not (lower.diagonal()[:q] > 1e-7 * sizes).all():
        raise InputError(
            "The total information is not positive definite. Pass the negative Hessians at a"
            " maximum, of parameters that are all identified."
        )
    return lower
