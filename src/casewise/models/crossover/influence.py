"""Which subjects decide a 2x2 cross-over trial: Hao, von Rosen and von Rosen's perturbations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from casewise import _status
from casewise._arrays import as_floats
from casewise._errors import InputError, warn_of
from casewise._options import check_flag, check_probability
from casewise._runtime import Job
from casewise._text import number, p_value_text
from casewise._types import Floats
from casewise.core.fit import Fit, covariance, gaussian_loglik, model_of
from casewise.influence.report import Lazy, about, on_all_lines
from casewise.influence.units import choose_units
from casewise.models.common import refit_status
from casewise.models.crossover.model import (
    NAMES,
    TO_COEF,
    TO_SUM_AND_DIFFERENCE,
    Trial,
    crossover_model,
)
from casewise.results.trials import EquivalenceResult, PerturbationResult

MAX_STEPS = 1000
MATRICES = ("delta_beta", "cov_change", "cov_change_held", "delta_beta_cov")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossoverFit(Fit, tag="crossover fit"):
    """A 2x2 cross-over trial by ML, with the attributes of every `Fit` and these.

    The coefficients are the mean; period 1 less period 2; test less reference; and the carry-over,
    which is the subjects' mean sum with the test first less that with the reference first.

    Attributes
    ----------
    subject_variance, residual_variance : float
        The ML estimates. The first can be negative.
    treatment_se : float
        The usual standard error of the treatment effect, on subjects - 2 degrees of freedom.
    log : bool
        Whether the response was logged.
    """

    subject_variance: float
    residual_variance: float
    treatment_se: float
    log: bool
    _trial: Trial

    def _data_line(self) -> str:
        (first, second), (test, reference) = self._trial.counts, self._trial.treatments
        return f"{first:,} subjects had {test} first, and {second:,} the reference, {reference}"

    def _variance_lines(self) -> list[str]:
        from scipy import special

        df = len(self._trial.resid) - 2
        p_value = 2 * special.stdtr(df, -abs(self.coef[2]) / self.treatment_se)
        return [
            f"The usual t test of treatment, on {df:,} degrees of freedom, has the standard error"
            f" {number(self.treatment_se)} and p = {p_value_text(p_value)}.",
            f"Variances: subject {number(self.subject_variance)},"
            f" residual {number(self.residual_variance)}",
        ]

    def perturb(self, weight: ArrayLike = 0.9) -> PerturbationResult:
        """Multiply each subject's two responses, and their design rows, by `weight` in turn.

        Parameters
        ----------
        weight : float or array_like of shape (2, 2), default 0.9
            A number, or a matrix W. ``[[w, 0], [0, 1]]`` weights the first period alone. A number
            or ``[[a, b], [b, a]]`` has a closed form; any other W is fitted by iteration. 0 deletes
            the subject for the coefficients, but keeps it in the variances' divisor.

        Returns
        -------
        PerturbationResult
            A line for each subject. `resid_sum` and `resid_diff` are its residuals. `vre` and `vrr`
            are the perturbed residual and subject variances over the original ones, and
            `likelihood_displacement` is twice the loss in log-likelihood.

        Examples
        --------
        >>> import casewise as cw
        >>> auc = [98, 104, 220, 207, 55, 58, 151, 142, 110, 118, 62, 59, 185, 175, 80, 150]
        >>> who, drug = sorted("abcdefgh" * 2), list("TR" * 4 + "RT" * 4)
        >>> fit = cw.fit_crossover(auc, who, [1, 2] * 8, drug, reference="R", log=True)
        >>> top = fit.perturb(0).top(1)
        >>> top.labels.tolist(), top["vre"].round(2)
        (['h'], array([0.07]))
        """
        matrix = as_floats(np.atleast_1d(weight), "weight")
        matrix = matrix.item() * np.eye(2) if np.ndim(weight) == 0 else matrix
        if matrix.shape != (2, 2) or not np.isfinite(matrix).all() or matrix.diagonal().min() < 0:
            raise InputError(
                "weight must be a number of at least 0, or a 2x2 matrix with such a diagonal."
            )
        if np.abs(matrix).max() > 1e6:
            raise InputError("weight is above 1e6, where the other subjects are lost in rounding.")
        trial, perturbed = self._trial, _PerturbedFits(self._trial, matrix)
        subject = self.subject_variance if self.subject_variance > 0 else np.nan
        values: dict[str, Lazy] = {
            "sequence": lambda: trial.sequence.astype(float),
            "resid_sum": trial.resid[:, 0].copy,
            "resid_diff": trial.resid[:, 1].copy,
            "vre": lambda: perturbed.variances[:, 1] / trial.variances[1],
            "vrr": lambda: (perturbed.variances[:, 0] - perturbed.variances[:, 1]) / 4 / subject,
            **{name: getattr(perturbed, name) for name in ("likelihood_displacement", *MATRICES)},
        }
        units = choose_units(model_of(self), None)
        status = refit_status(perturbed.converged)
        facts = about(self, units, {"weight": weight}, closed_form=perturbed.closed_form)
        return PerturbationResult._of(
            on_all_lines(units, status, values), facts, ("size", "sequence", *MATRICES)
        )

    def equivalence(
        self, level: float = 0.90, limits: tuple[float, float] = (0.80, 1.25)
    ) -> EquivalenceResult:
        """Give the ratio of test to reference and its interval, with all subjects and without each.

        Parameters
        ----------
        level : float, default 0.90
            The interval's confidence level.
        limits : tuple of 2 float, default (0.80, 1.25)
            The treatments are equivalent if the interval lies within these ratios.

        Returns
        -------
        EquivalenceResult
            The verdict, and a line for each subject with `ratio_without`, `lower_without`,
            `upper_without`, `equivalent_without` and `changes_verdict`.

        Notes
        -----
        Without ``log=True`` the ratio is 1 plus the difference over the reference's mean, which is
        taken as known. This is a sensitivity analysis, and no reason to drop anyone.

        Examples
        --------
        >>> import casewise as cw
        >>> auc = [98, 104, 220, 207, 55, 58, 151, 142, 110, 118, 62, 59, 185, 175, 80, 150]
        >>> who, drug = sorted("abcdefgh" * 2), list("TR" * 4 + "RT" * 4)
        >>> fit = cw.fit_crossover(auc, who, [1, 2] * 8, drug, reference="R", log=True)
        >>> result = fit.equivalence()
        >>> round(result.upper, 3), result.equivalent, result.deciders.tolist()
        (1.267, False, ['h'])
        """
        level = check_probability(level, "level")
        bounds = as_floats(np.atleast_1d(limits), "limits")
        if bounds.shape != (2,) or not 0 <= bounds[0] < 1 < bounds[1]:
            raise InputError(
                f"limits is {limits!r}. Give two ratios around 1, such as (0.8, 1.25)."
            )
        trial = self._trial
        sizes, counts = trial.counts[trial.sequence], trial.counts.astype(float)
        whole = self._interval(
            self.coef, (1 / counts).sum(), trial.squares[1], counts.sum() - 2, level
        )
        if not np.isfinite(whole).all():
            raise InputError("The reference's mean is not above 0, so there is no ratio.")
        shifts = np.einsum("ick,ik->ci", TO_COEF[trial.sequence], trial.resid) / (sizes - 1)
        each = self._interval(
            self.coef[:, None] - shifts,
            (1 / counts).sum() + 1 / (sizes * (sizes - 1)),
            np.maximum(trial.squares[1] - trial.resid[:, 1] ** 2 * sizes / (sizes - 1), 0),
            counts.sum() - 3,
            level,
        )
        verdict, verdicts = (
            (bounds[0] <= lower) & (upper <= bounds[1]) for _, lower, upper in (whole, each)
        )
        values = {
            "ratio_without": each[0].view,
            "lower_without": each[1].view,
            "upper_without": each[2].view,
            "equivalent_without": verdicts.view,
            "changes_verdict": lambda: verdicts != verdict,
        }
        units = choose_units(model_of(self), None)
        status = np.where(np.isnan(each[0]), _status.NOT_ESTIMABLE, _status.OK).astype(np.uint8)
        facts = dict(zip(("ratio", "lower", "upper"), whole.tolist(), strict=True))
        described = about(
            self, units, {"level": level, "limits": limits}, **facts, equivalent=bool(verdict)
        )
        return EquivalenceResult._of(on_all_lines(units, status, values), described, ["size"])

    def _interval(
        self, coef: Floats, inverse_counts: Any, squares: Any, df: float, level: float
    ) -> Floats:
        from scipy import special

        half = special.stdtrit(df, (1 + level) / 2) * np.sqrt(squares / df * inverse_counts) / 2
        differences = np.array([coef[2], coef[2] - half, coef[2] + half])
        reference = coef[0] - coef[2] / 2
        with np.errstate(over="ignore"):
            return np.asarray(
                np.exp(differences)
                if self.log
                else 1 + differences / np.where(reference > 0, reference, np.nan)
            )


class _PerturbedFits:
    """The ML fit with each subject weighted in turn, in [sum, difference] coordinates.

    Only the subject's own sequence's means move. Given the two variances that is a 2x2 solve, and
    given the means the variances are sums of squares. If W keeps sums and differences apart, the
    first does not depend on the second, and one round is the closed form.
    """

    def __init__(self, trial: Trial, matrix: Floats) -> None:
        self.trial = trial
        self.weight = TO_SUM_AND_DIFFERENCE @ matrix @ TO_SUM_AND_DIFFERENCE / 2
        self.closed_form = bool(matrix[0, 0] == matrix[1, 1] and matrix[0, 1] == matrix[1, 0])
        self.others = (trial.counts[trial.sequence] - 1.0)[:, None]
        resid, count = trial.resid, len(trial.resid)
        self.variances = np.tile(trial.variances, (count, 1))
        for _ in range(MAX_STEPS):
            if self.closed_form:
                gain = self.weight.diagonal() ** 2
                self.shift = resid * (gain - 1) / (gain + self.others)
            else:
                self.shift = np.einsum("ijk,ik->ij", self._sensitivity(self.variances), resid)
            weighted = (resid - self.shift) @ self.weight.T
            squares = trial.squares - resid**2 + self.shift * (2 * resid + self.others * self.shift)
            before, self.variances = (
                self.variances,
                np.maximum(squares + weighted**2, 1e-300) / count,
            )
            self.converged = self.closed_form | (np.abs(self.variances / before - 1) < 1e-13).all(
                axis=1
            )
            if self.converged.all():
                break
        self.shift[~self.converged] = self.variances[~self.converged] = np.nan

    def _informations(self, variances: Floats) -> tuple[Floats, Floats]:
        """Return a plain subject's information on its sequence's means, and a weighted one's."""
        plain = np.eye(2) / variances[..., None]
        return plain, self.weight.T @ plain @ self.weight

    def _mean_cov(self, variances: Floats) -> Floats:
        plain, weighted = self._informations(variances)
        total = self.others[:, :, None] * plain + weighted
        adjugate = total[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
        return np.asarray(
            adjugate / (total[:, 0, 0] * total[:, 1, 1] - total[:, 0, 1] ** 2)[:, None, None]
        )

    def _sensitivity(self, variances: Floats) -> Floats:
        """Return the shift of the means for each unit of the subject's residual."""
        plain, weighted = self._informations(variances)
        return np.asarray(self._mean_cov(variances) @ (weighted - plain))

    @cached_property
    def _to_coef(self) -> Floats:
        return TO_COEF[self.trial.sequence]

    def _cov_change(self, variances: Floats) -> Floats:
        trial, same, other = self.trial, self._to_coef, TO_COEF[1 - self.trial.sequence]
        after = same @ self._mean_cov(variances) @ same.mT
        after += other * (variances / trial.counts[1 - trial.sequence, None])[:, None, :] @ other.mT
        before = (TO_COEF * (trial.variances / trial.counts[:, None])[:, None, :] @ TO_COEF.mT).sum(
            axis=0
        )
        return np.asarray(after - before)

    def delta_beta(self) -> Floats:
        return np.asarray(np.einsum("ick,ik->ic", self._to_coef, self.shift))

    def cov_change(self) -> Floats:
        return self._cov_change(self.variances)

    def cov_change_held(self) -> Floats:
        return self._cov_change(self.trial.variances)

    def delta_beta_cov(self) -> Floats:
        """Return the change's covariance, if W times the errors has the usual covariance."""
        if abs(np.linalg.det(self.weight)) < 1e-300:
            return np.full((len(self.shift), 4, 4), np.nan)
        inverse, others = np.linalg.inv(self.weight), self.others[:, :, None]
        cov = np.diag(self.trial.variances)
        of_resid = others * (others * (inverse @ cov @ inverse.T) + cov) / (others + 1) ** 2
        to_delta = self._to_coef @ self._sensitivity(self.trial.variances)
        return np.asarray(to_delta @ of_resid @ to_delta.mT)

    def likelihood_displacement(self) -> Floats:
        count, ratios = len(self.shift), self.variances / self.trial.variances
        moved = (self.others + 1) * self.shift**2 / self.variances
        return np.asarray((count * (np.log(ratios) + (1 - ratios) / ratios) + moved).sum(axis=1))


def fit_crossover(
    y: ArrayLike,
    subject: ArrayLike,
    period: ArrayLike,
    treatment: ArrayLike,
    *,
    reference: object,
    log: bool = False,
) -> CrossoverFit:
    """Fit a trial of two treatments in two periods.

    Parameters
    ----------
    y : array_like of shape (n,)
        The measurements, in any order.
    subject : array_like of shape (n,)
        Each one's subject. A subject that lacks a period is left out.
    period : array_like of shape (n,)
        Two labels, ordered as numbers, dates, categories or text; or each measurement's own date.
    treatment : array_like of shape (n,)
        Two labels. Each subject has both treatments.
    reference : object
        The label of the treatment that the other, the test, is compared with.
    log : bool, default False
        Analyse the natural logarithm of y, as is usual for bioequivalence.

    Returns
    -------
    CrossoverFit
        Its methods perturb each subject, and judge bioequivalence without each.

    Notes
    -----
    The model has a mean, period, treatment and carry-over effects, a normal effect for each
    subject, and normal errors [1]_. The subjects' sums and differences are then independent, so the
    ML fit has a closed form. The sequences may differ in size, and each needs two subjects.

    A subject variance at or below 0 is kept, with a `FitWarning`.

    References
    ----------
    .. [1] Hao, C., von Rosen, T. and von Rosen, D. (2011). Local influence analysis in 2 x 2
       cross-over designs. Report 2011:1, Department of Statistics, Stockholm University.

    Examples
    --------
    >>> import casewise as cw
    >>> y, who = [5, 3, 9, 6, 2, 5, 6, 8], [1, 1, 2, 2, 3, 3, 4, 4]
    >>> fit = cw.fit_crossover(y, who, [1, 2] * 4, list("TRTRRTRT"), reference="R")
    >>> fit.names[2], fit.coef[2].round(2)
    ('treatment', np.float64(2.5))
    """
    with Job() as job:
        model, trial, reader, remarks = crossover_model(
            y, subject, period, treatment, reference, check_flag(log, "log"), job
        )
    total, difference = trial.variances.tolist()
    notes = ("The subject variance is not above 0, so there is no VRR.",) * (total <= difference)
    warn_of(notes)
    squares, counts = trial.squares[1], trial.counts
    return CrossoverFit(
        coef=np.einsum("sck,sk->c", TO_COEF, trial.means),
        cov=covariance(model),
        names=NAMES,
        loglik=gaussian_loglik(model.coordinates.resid_norm, model.scale.count, model.log_det),
        converged=True,
        formula=None,
        notes=notes,
        subject_variance=(total - difference) / 4,
        residual_variance=difference / 2,
        treatment_se=float(np.sqrt(squares / (counts.sum() - 2) * (1 / counts).sum()) / 2),
        log=log,
        _title="2x2 cross-over" + " on the log scale" * log,
        _remarks=remarks,
        _model=model,
        _trial=trial,
        _reader=reader,
    )
