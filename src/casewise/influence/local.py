"""Local influence: the small joint nudge of the data that moves the fit most."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from casewise._errors import InputError
from casewise._options import check_choice
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core import capabilities
from casewise.core.basis import weighted_gram
from casewise.core.fit import Fit, model_of
from casewise.core.perturbations import Perturbation
from casewise.influence.contrasts import contrast_matrix, contrast_span
from casewise.influence.report import Lazy, about, on_all_lines
from casewise.influence.units import RESTRICTIONS, ROWS, model_and_units
from casewise.results.analyses import LocalResult

SCHEMES = ("weights", "response", "covariates", "restrictions")
# With the second curvature within this share of the first, the direction is not well defined.
NEARLY_TIED = 0.05


def local_influence(
    fit: Fit,
    scheme: str = "weights",
    *,
    parameters: str | Sequence[str] = "all",
    scale: str | None = "sd",
    threads: int | None = None,
    progress: bool | None = None,
) -> LocalResult:
    """Find the small joint change to the data that moves the fit most.

    Parameters
    ----------
    fit : Fit
        A linear model, a GLM, a linear mixed model, or what `from_scores` returned.
    scheme : {"weights", "response", "covariates", "restrictions"}, default "weights"
        What is perturbed. Each of those fits takes "weights". A linear or linear mixed model takes
        "response", a linear model or GLM "covariates", and one with a prior "restrictions".
    parameters : {"all", "coefficients"} or sequence of str, default "all"
        Whose change counts: the coefficients and variances, the coefficients, or those named. The
        others are profiled out.
    scale : "sd" or None, default "sd"
        "sd" perturbs a response, covariate or prior mean in its standard deviations, and leaves
        the intercept and dummies alone. None perturbs all in their own units.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    LocalResult
        A line for each row; for a mixed model's weights, each cluster; or each restriction. The
        columns are `direction`, `curvature`, `conformal`, `slope`, `slope_direction` and `status`.
        With ``parameters="all"``, a model with variances adds `curvature_coefficients` and
        `curvature_variances`. For "covariates", all but `status` have the shape (n, p).

    Notes
    -----
    Let J be the observed information, Delta the derivative of the score in the perturbation, and
    ``B = Delta.T @ inv(J) @ Delta``. Along a unit vector d, the likelihood displacement has the
    curvature ``2 * d @ B @ d`` [1]_. `c_max` is the largest, along `direction`, and `curvature` is
    that of each line alone. `slope` is the gradient of the maximised log-likelihood [2]_. The forms
    for a prior are those of [3]_.

    A mixed model is taken at its ML fit, even if yours is by REML. A GLM's dispersion is held.

    References
    ----------
    .. [1] Cook, R. D. (1986). Assessment of local influence. Journal of the Royal Statistical
       Society B 48, 133-169.
    .. [2] Billor, N. and Loynes, R. M. (1993). Local influence: a new approach. Communications in
       Statistics, Theory and Methods 22, 1595-1611.
    .. [3] Liu, S., Ahmed, S. E. and Ma, L. Y. Influence diagnostics in the linear regression model
       with stochastic linear restrictions.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_linear([1, 3, 2, 5, 12], [[1, x] for x in range(5)])
    >>> cw.local_influence(fit, parameters="coefficients")["direction"].round(2)
    array([-0.06,  0.03, -0.35, -0.45,  0.82])
    """
    model = model_of(fit)
    check_choice(scheme, "scheme", SCHEMES)
    by_sd = isinstance(scale, str) and scale == "sd"
    if not by_sd and scale is not None:
        raise InputError(f"scale is {scale!r}. Use 'sd' or None.")
    named = not (isinstance(parameters, str) and parameters in ("all", "coefficients"))
    matrix = contrast_matrix(fit, parameters, "parameters") if named else None
    if not fit.converged or model.coordinates.resid_norm == 0:
        raise InputError("The fit is perfect or did not converge, so it has no curvature.")
    model.require(capabilities.LOCAL_INFLUENCE)
    if scheme not in model.schemes:
        offer = " or ".join(map(repr, model.schemes))
        raise InputError(f"This model has no scheme {scheme!r}. Use {offer}.")
    with Job(threads, progress) as job:
        model, nudge = model.perturbation(scheme, by_sd, job)
        refitted = model is not model_of(fit)
        p, count = model.scale.rank, len(nudge.sizes)
        whole = np.eye(count)[:, nudge.sizes != 0]
        interest = whole if not named and parameters == "all" else whole[:, :p]
        basis = contrast_span(model, matrix)
        chosen = Curvature(nudge, interest if basis is None else interest @ basis, job)
        parts = {}
        if whole.shape[1] > p and not named and parameters == "all":
            parts["curvature_coefficients"] = Curvature(nudge, whole[:, :p], job, chosen.gram)
            parts["curvature_variances"] = Curvature(nudge, whole[:, p:], job, chosen.gram)

    across = 1.0 if nudge.covariates is None else nudge.covariates.scales * nudge.covariates.coef
    slope_max = 2 * float(np.linalg.norm(nudge.slope) * np.linalg.norm(across))
    curvature = cache(chosen.by_unit)
    values: dict[str, Lazy] = {
        "direction": chosen.direction,
        "curvature": curvature,
        "conformal": lambda: curvature() / np.linalg.norm(chosen.curvatures),
        "slope": lambda: np.multiply.outer(nudge.slope, across),
        "slope_direction": lambda: np.multiply.outer(nudge.slope, across * (2 / slope_max)),
        **{name: part.by_unit for name, part in parts.items()},
    }
    by = {"rows": ROWS, "clusters": None, "restrictions": RESTRICTIONS}[nudge.unit]
    units = model_and_units(fit, by)[1]
    columns = on_all_lines(units, np.zeros(len(units.live), np.uint8), values)
    first, second = np.append(chosen.curvatures, 0)[:2]
    facts = {
        "c_max": float(first),
        "slope_max": slope_max,
        "unique": bool(second < (1 - NEARLY_TIED) * first),
        "curvatures": chosen.curvatures.tolist(),
    }
    options = {"scheme": scheme, "parameters": parameters, "scale": scale}
    heading = about(fit, units, options, **facts)
    if refitted:
        note = "Local influence is at the ML fit, not REML's."
        heading = replace(heading, notes=(*heading.notes, note))
    return LocalResult._of(columns, heading, hidden=["size"])


class Curvature:
    """The curvature of the likelihood displacement, for some parameters of interest.

    B = Delta' W W' Delta has the same nonzero eigenvalues as the small W' Delta Delta' W.
    """

    def __init__(
        self, nudge: Perturbation, interest: Floats, job: Job, gram: Floats | None = None
    ) -> None:
        self.nudge, self.job = nudge, job
        self.gram = self._gram() if gram is None else gram
        values, axes = np.linalg.eigh(nudge.information)
        if values[0] < -1e-6 * values[-1]:
            raise InputError(
                "The observed information is not positive definite, so the fit is no maximum."
            )
        # A direction with no information, as at a double zero variance, has no Delta either.
        half = axes / np.sqrt(np.where(values > 1e-10 * values[-1], values, np.inf))
        left, lengths, _ = np.linalg.svd(half.T @ interest, full_matrices=False)
        self.root = half @ left[:, lengths > 1e-12 * lengths[0]]
        values, axes = np.linalg.eigh(self.root.T @ self.gram @ self.root)
        self.curvatures = 2 * np.maximum(values[::-1], 0)
        self.leading = self.root @ axes[:, -1]

    def _gram(self) -> Floats:
        nudge, covariates = self.nudge, self.nudge.covariates
        row_gram = weighted_gram(nudge.rows, nudge.gains, self.job)
        row_gram *= np.outer(nudge.sizes, nudge.sizes)
        if covariates is None:
            return np.asarray(row_gram)
        axes = covariates.axes * covariates.scales[:, None]
        coef = covariates.coef * covariates.scales
        cross = np.outer(coef @ axes, (covariates.pulls * nudge.gains) @ nudge.rows * nudge.sizes)
        squares = covariates.pulls @ covariates.pulls
        return np.asarray(squares * axes.T @ axes - cross - cross.T + coef @ coef * row_gram)

    def _by_batch(self, fill: Callable[[slice, Floats], Floats], matrix: Floats) -> Floats:
        """Collect fill(batch, its rows @ matrix) by batches, to keep the temporaries small."""
        nudge, covariates = self.nudge, self.nudge.covariates
        n, matrix = len(nudge.gains), matrix * nudge.sizes[:, None]
        out = np.empty(n if covariates is None else (n, len(covariates.coef)))
        with self.job.again() as job:
            for batch in job.batches("curvature", n, 500.0 * len(matrix)):
                out[batch] = fill(batch, nudge.rows[batch] @ matrix)
        return out

    def by_unit(self) -> Floats:
        gains, covariates = self.nudge.gains, self.nudge.covariates

        def fill(batch: slice, projected: Floats) -> Floats:
            squares = 2 * np.einsum("ij,ij->i", projected, projected) * gains[batch] ** 2
            if covariates is None:
                return np.asarray(squares)
            axes = covariates.axes @ self.root * covariates.scales[:, None]
            coef, pulls = covariates.coef * covariates.scales, covariates.pulls[batch]
            projected *= (pulls * gains[batch])[:, None]
            across = np.array([coef**2, 2 * (axes**2).sum(axis=1)])
            total = np.column_stack([squares, pulls**2]) @ across - projected @ (4 * axes.T * coef)
            return np.asarray(np.maximum(total, 0))

        return self._by_batch(fill, self.root)

    def direction(self) -> Floats:
        """Return the unit direction of largest curvature, with its largest entry positive."""
        gains, covariates = self.nudge.gains, self.nudge.covariates

        def fill(batch: slice, projected: Floats) -> Floats:
            along = projected[:, 0] * gains[batch]
            if covariates is None:
                return along
            across = (
                np.array([covariates.axes @ self.leading, -covariates.coef]) * covariates.scales
            )
            return np.asarray(np.column_stack([covariates.pulls[batch], along]) @ across)

        out = self._by_batch(fill, self.leading[:, None])
        out *= np.sqrt(2 / self.curvatures[0]) * (1 if out.max() >= -out.min() else -1)
        return out
