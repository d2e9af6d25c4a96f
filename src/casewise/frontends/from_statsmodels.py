"""Convert a statsmodels fit to a casewise fit."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from casewise._errors import FitWarning, InputError
from casewise._grouping import group
from casewise._runtime import Job
from casewise._text import number
from casewise._types import Floats
from casewise.core.arguments import Columns
from casewise.core.batches import DesignArrays
from casewise.core.design import Design, Sample
from casewise.core.family import FAMILIES
from casewise.core.fit import Fit, model_of, with_vcov
from casewise.core.multiway import MultiWay
from casewise.core.sandwich import OF_ROWS, Vcov
from casewise.frontends.statsmodels_cox import cox_design
from casewise.frontends.statsmodels_formula import StatsmodelsFormula
from casewise.frontends.statsmodels_gee import fitted_gee
from casewise.frontends.statsmodels_input import (
    checked_results,
    design_of,
    family_of,
    in_place,
    used_positions,
)
from casewise.frontends.statsmodels_likelihoods import (
    FAMILY_OF_KIND,
    converted_estimates,
    fitted_likelihood,
)
from casewise.frontends.statsmodels_multivariate import from_multivariate
from casewise.frontends.takeover import SourceReport, compared_with_source
from casewise.models.cox.fit import estimate_cox
from casewise.models.glm.fit import GLMFit, estimate_glm
from casewise.models.gls.fit import estimate_gls
from casewise.models.mixed.fit import gaussian_fit

KINDS = (
    "OLS", "WLS", "GLS", "GLM", "Logit", "Probit", "Poisson", "NegativeBinomial", "MixedLM",
    "PHReg", "MultivariateLS", "GEE", *FAMILY_OF_KIND,
)  # fmt: skip
# In standard errors from the maximum: the first is worth a warning, the second is another model.
LOOSE, WRONG = 0.01, 0.1
LOOSE_LOGLIK = 0.01


def from_statsmodels(
    results: Any, *, threads: int | None = None, progress: bool | None = None
) -> Fit:
    """Take over a statsmodels fit, with its estimates, names, index, weights and dropped rows.

    Parameters
    ----------
    results : statsmodels results
        A fitted OLS, WLS, GLS, GLM, Logit, Probit, Poisson, NegativeBinomial, MNLogit,
        OrderedModel, ZeroInflatedPoisson, ZeroInflatedNegativeBinomialP, MixedLM, GEE, PHReg or
        MultivariateLS [1]_. What casewise cannot represent, such as a penalty, is refused. A
        binomial or Poisson GLM with ``scale="X2"`` has a quasi family. A MixedLM's variance
        component is a random term of the same name, and must give each row one effect. A GEE gets
        geepack's estimate of its correlation.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        The same kind of fit that `fit` gives for that model.

    Notes
    -----
    The model is fitted again from the data that `results` holds, and the diagnostics are taken at
    that maximum. Coefficients more than 0.01 standard errors from it give a `FitWarning`, and
    beyond 0.1 they are refused. A MixedLM's variances are kept.

    An HC or cluster ``cov_type`` becomes the fit's `vcov`, and any other gives way to the
    model's own errors. Where the estimates, the standard errors or the tests differ from
    statsmodels', the fit and every result made from it say so.

    References
    ----------
    .. [1] Seabold, S. and Perktold, J. (2010). statsmodels: econometric and statistical modeling
       with Python. Proceedings of the 9th Python in Science Conference.

    Examples
    --------
    >>> import pandas as pd, statsmodels.formula.api as smf, casewise as cw
    >>> results = smf.ols("Y ~ X1 + X2 + X3", pd.DataFrame(cw.datasets.hbk())).fit()
    >>> cw.deletion(cw.from_statsmodels(results)).top(2).labels
    array([13, 11])
    """
    results, kind = checked_results(results, KINDS)
    if kind == "MultivariateLS":
        with Job(threads, progress) as job:
            return from_multivariate(results, job)
    # The comparison ends with one warning of all the doubts.
    with (
        Job(threads, progress) as job,
        warnings.catch_warnings(action="ignore", category=FitWarning),
    ):
        design, fit = _fitted_again(results, kind, job)
        source_coef = _estimates(results, kind, len(fit.coef))[0].copy()
        is_same = fit.converged and kind != "GEE"  # a GEE has its own checks, errors and estimates
        doubts = (
            _doubts_of_distance(_distance(results, fit, design, source_coef)) if is_same else ()
        )
        if isinstance(fit, GLMFit):
            doubts += _doubts_of_spread(results, kind, fit)
        if is_same:
            fit = with_vcov(fit, _vcov(results, kind, design.sample), job)
    fit = replace(
        fit,
        coef=source_coef if is_same and fit.rank == len(source_coef) else fit.coef,
        notes=fit.notes + doubts,
        _reader=StatsmodelsFormula.of(_reader(results.model, fit, design), design),
    )
    return compared_with_source(fit, _report(results, kind, fit))


def _fitted_again(results: Any, kind: str, job: Job) -> tuple[Design, Fit]:
    if kind == "GEE":
        return fitted_gee(results, job)
    if kind in FAMILY_OF_KIND:
        return fitted_likelihood(results, kind, job)
    if kind == "PHReg":
        design = cox_design(results, job.threads)
        return design, estimate_cox(design, results.model.ties, None, job)
    design = design_of(results.model, kind, job.threads, with_dropped=True)
    if kind == "MixedLM":
        return design, _mixed(results, design, job)
    if kind != "GLS" or np.ndim(results.model.sigma) < 2:
        return design, estimate_glm(design, family_of(results, kind), job)
    used, count = used_positions(results.model)
    sigma = np.eye(count)
    sigma[np.ix_(used, used)] = results.model.sigma
    return design, estimate_gls(design, sigma, True, job)


def _vcov(results: Any, kind: str, sample: Sample) -> Vcov | None:
    cov_type, options = getattr(results, "cov_type", ""), getattr(results, "cov_kwds", None) or {}
    if kind == "MixedLM" or (kind == "GLS" and np.ndim(results.model.sigma) == 2):
        return None
    if cov_type.upper() in ("HC0", *OF_ROWS):  # beyond least squares, statsmodels gives HC0 for all
        return Vcov(cov_type.upper() if kind in ("OLS", "WLS", "GLS") else "HC0")
    labels, corrected = np.squeeze(options.get("groups", 0)), options.get("use_correction", True)
    vcov_kind = {
        "cluster": "CRV1" if corrected else "CRV0",
        "cluster-crv3": "CRV3",
        "cluster-jk": "CRV3",  # which is nearest, though it has another centre
    }.get(cov_type.lower())
    if vcov_kind is None or labels.ndim not in ((1,) if vcov_kind == "CRV3" else (1, 2)):
        return None
    columns = {"clusters": labels}
    if labels.ndim == 2:
        columns = {"clusters 1": labels[:, 0], "clusters 2": labels[:, 1]}
    ways = [group(column, name) for name, column in columns.items()]
    if any((clusters.codes < 0).any() for clusters in ways):
        raise InputError(
            "Some rows have no cluster, and statsmodels has taken them for one. Give each row a"
            " label in groups, or leave those rows out, and fit again."
        )
    ways = [in_place(*used_positions(results.model), clusters) for clusters in ways]
    if len(ways) == 1:
        return Vcov(vcov_kind, ways[0])
    return MultiWay.of(vcov_kind, ways, sample, own_factors=bool(corrected))


def _estimates(results: Any, kind: str, count: int) -> tuple[Floats, Floats, Floats]:
    """Return statsmodels' coefficients, errors and p-values, in casewise's order."""
    from scipy import special

    # Whatever statsmodels doubts of its own errors shows as a difference from casewise's.
    with warnings.catch_warnings(action="ignore"):
        if kind in FAMILY_OF_KIND:
            coef, se = converted_estimates(results, kind)
            df = results.df_resid if results.use_t else np.inf
            return coef, se, 2 * special.stdtr(df, -np.abs(coef / se))
        coef, se, p_values = (
            np.asarray(values, float)[:count]
            for values in (results.params, results.bse, results.pvalues)
        )
    return coef, se, p_values


def _report(results: Any, kind: str, fit: Fit) -> SourceReport:
    coef, se, p_values = _estimates(results, kind, len(fit.coef))
    cov_type, test_df = getattr(results, "cov_type", "nonrobust"), np.inf
    if results.use_t:
        test_df = float(getattr(results, "df_resid_inference", results.df_resid))
    unsupported = None
    if cov_type not in ("nonrobust", "naive") and not fit.vcov:
        two_way = np.squeeze(results.cov_kwds.get("groups", 0)).ndim == 2
        unsupported = f"{'two-way ' * two_way}errors of cov_type={cov_type!r}"
    other_information = _has_other_information(kind, fit)
    cause = "casewise uses the expected information, and statsmodels can use the observed."
    return SourceReport(
        "statsmodels", coef, se, p_values, test_df, unsupported,
        cause=cause if other_information else None,
        warn_beyond=np.inf if other_information and cov_type == "nonrobust" else 0.01,
    )  # fmt: skip


def _has_other_information(kind: str, fit: Fit) -> bool:
    """Tell whether the observed information on the coefficients differs from the expected."""
    if isinstance(fit, GLMFit):  # the first link is canonical, except in the negative binomial
        return fit.family == "negative_binomial" or fit.link != FAMILIES[fit.family][0]
    return kind == "MixedLM"


def _reader(model: Any, fit: Fit, design: Design) -> DesignArrays:
    """Return the reader of new batches.

    A batch must be arrays even if the fit had a formula, because statsmodels may recompute its
    terms from the batch.
    """
    given = model_of(fit).sample.arguments
    assert given is not None
    has_table = model.data.row_labels is not None and np.ndim(model.data.orig_exog) == 2
    if has_table and "zero_columns" not in design.inputs:  # whose X has exog_infl too
        given = replace(given, X=Columns.of(model.data.orig_exog, given.X.count))
    if _is_intercept(design, design.Z):
        given = replace(given, Z=None, others=tuple(name for name in given.others if name != "Z"))
    terms = tuple(
        (
            term.groups.name,
            None if _is_intercept(design, term.Z) else Columns(len(term.names), None),
        )
        for term in design.terms
    )
    return DesignArrays(replace(given, terms=terms))


def _is_intercept(design: Design, Z: Floats | None) -> bool:
    return Z is None or bool((design.used(Z) == 1).all())


def _mixed(results: Any, design: Design, job: Job) -> Fit:
    cov = np.reshape(np.asarray(results.cov_re, float), [results.model.k_re] * 2)
    relative_cov = linalg.block_diag(cov, np.diag(results.vcomp)) / results.scale
    if not np.isfinite(relative_cov).all():
        raise InputError("The fit's variances are not finite. Fit the model with casewise.fit.")
    fit = gaussian_fit(design, bool(results.reml), job, relative_cov)
    gain = gaussian_fit(design, bool(results.reml), job).loglik - fit.loglik
    if not gain > LOOSE_LOGLIK:
        return fit
    short = (
        f"statsmodels stopped {number(gain, 2)} below the maximum log-likelihood. Its variances are"
        " kept, so a refit moves partly for that reason; casewise.fit reaches the maximum."
    )
    return replace(fit, notes=(*fit.notes, short))


def _distance(results: Any, fit: Fit, design: Design, source_coef: Floats) -> float:
    """Return the distance from statsmodels' coefficients to the maximum, in standard errors."""
    model = fit._model
    coordinates, kept = model.coordinates, model.coordinates.kept
    if not np.isfinite(source_coef).all():
        return np.inf
    if len(kept) < len(source_coef):  # statsmodels spreads an aliased coefficient
        if type(results.model).__name__ in FAMILY_OF_KIND:  # which has several predictors
            return float(np.sqrt(2 * abs(fit.loglik - results.llf)))
        X = design.used(design.X)
        source_coef = np.asarray(np.linalg.lstsq(X[:, kept], X @ source_coef)[0])
    gap = source_coef - fit.coef[kept]
    if (
        np.abs(gap).max() <= 1e-9 * np.abs(source_coef).max()
    ):  # a nearly perfect fit has tiny errors
        return 0.0
    step = np.linalg.norm(np.linalg.solve(coordinates.to_coef()[kept], gap))
    return float(step * np.sqrt(model.scale.divisor) / max(coordinates.resid_norm, 1e-150))


def _doubts_of_distance(distance: float) -> tuple[str, ...]:
    away = f"statsmodels' coefficients are {number(distance, 2)} standard errors from the maximum"
    if distance > WRONG:
        raise InputError(
            f"{away}: the fit did not converge, is regularised or constrained, or its data have"
            " changed since. Fit it again, or use casewise.fit."
        )
    return (f"{away}, where the diagnostics are taken.",) * (distance > LOOSE)


def _doubts_of_spread(results: Any, kind: str, fit: GLMFit) -> tuple[str, ...]:
    """Compare statsmodels' shape or scale with ours. Return any warning, or refuse the fit."""
    if kind == "NegativeBinomial" and fit.converged and fit.loglik - results.llf > LOOSE_LOGLIK:
        assert fit.shape is not None
        return (
            f"statsmodels stopped at alpha {number(results.params[-1])}, short of the maximum at"
            f" {number(1 / fit.shape)}, where the diagnostics are taken.",
        )
    if kind != "GLM" or not fit.converged:
        return ()
    model, source_scale = results.model, float(results.scale)
    if fit._model.scale.known is not None:
        if abs(source_scale - 1) > 1e-3:
            raise InputError(
                f"The fit's scale is {number(source_scale)}, and casewise has no"
                " quasi-likelihood of the negative binomial. Call fit() without scale=."
            )
        return ()
    # statsmodels counts rows of zero weight in the divisor.
    if _is_near(source_scale * results.df_resid / fit._model.scale.df, fit.dispersion):
        return ()
    if np.any(model.n_trials != 1):
        squares = (model.endog - results.mu) ** 2 / model.family.variance(results.mu)
        if _is_near(source_scale, float(model.var_weights @ squares) / results.df_resid):
            return (
                f"statsmodels' scale, {number(source_scale)}, leaves out the trials. The errors"
                f" here have Pearson's dispersion, {number(fit.dispersion)}, as in R.",
            )
    raise InputError(
        f"The fit's scale is {number(source_scale)}, and Pearson's estimate is"
        f" {number(fit.dispersion)}. A fixed scale, or scale='dev', is not supported: use"
        " scale='X2', or leave it out."
    )


def _is_near(value: float, target: float) -> bool:
    return abs(value - target) <= 1e-3 * target + 1e-20
