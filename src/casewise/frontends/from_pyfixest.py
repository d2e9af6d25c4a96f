"""Convert a pyfixest fit to a casewise fit."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from casewise._errors import FitWarning, InputError
from casewise._grouping import group
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.design import Sample
from casewise.core.family import Family
from casewise.core.fit import Fit, standard_errors, with_vcov
from casewise.core.multiway import MultiWay
from casewise.core.sandwich import OF_CLUSTERS, OF_ROWS, Vcov
from casewise.frontends.pyfixest_input import check_results, design_of, private_attributes
from casewise.frontends.takeover import SourceReport, compared_with_source
from casewise.models.absorbed.instruments import estimate_iv
from casewise.models.glm.fit import estimate_glm

APART = 0.01  # standard errors. pyfixest's own tolerance leaves far less
LEAST_SQUARES, POISSON = Family("gaussian", "identity"), Family("poisson", "log")


def from_pyfixest(results: Any, *, threads: int | None = None, progress: bool | None = None) -> Fit:
    """Take over a pyfixest `feols` or `fepois` fit, with its absorbed effects, weights and errors.

    Parameters
    ----------
    results : pyfixest Feols, Feiv or Fepois
        One fitted model [1]_, from pyfixest 0.50 or later, made without ``lean=True``,
        ``store_data=False`` or ``split``. Other estimators, such as ``did2s``, are refused.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        A `LinearFit`, an `IVFit` or a `GLMFit`. Its rows are those of the table that pyfixest was
        given, counted from 0. The ones that pyfixest dropped have the status "missing", or
        "separated" if that was the reason.

    Notes
    -----
    The model is fitted again, from pyfixest's own columns, and refused if the coefficients differ.
    `by` can name the table's columns, and the fixed effects.

    The standard errors and tests are casewise's. Where they differ from pyfixest's, as for CRV3,
    the fit and every result made from it say so.

    References
    ----------
    .. [1] Berge, L. (2018). Efficient estimation of maximum likelihood models with multiple
       fixed-effects: the R package FENmlm. CREA Discussion Papers 13.

    Examples
    --------
    >>> import pandas as pd, pyfixest, casewise as cw
    >>> results = pyfixest.feols("packs ~ price | year", pd.DataFrame(cw.datasets.cigarettes()))
    >>> cw.from_pyfixest(results).coef.round(2)
    array([-0.69])
    """
    # The comparison ends with one warning of all the doubts.
    with (
        Job(threads, progress) as job,
        warnings.catch_warnings(action="ignore", category=FitWarning),
    ):
        with private_attributes():
            check_results(results)
            design, copies = design_of(results, job.threads)
            vcov = _vcov(results, copies, design.sample)
        if results._is_iv:
            fit: Fit = estimate_iv(design, vcov, job)
        else:
            fit = estimate_glm(
                design, POISSON if results._method == "fepois" else LEAST_SQUARES, job
            )
            fit = with_vcov(fit, vcov if fit.converged else None, job)
    source = _report(results, fit)
    _check_coefficients(fit, source.coef)
    return compared_with_source(fit, source)


def _kind_of_errors(results: Any) -> str:
    if results._vcov_type == "iid":  # IV_Diag() overwrites the detail, but not the errors
        return "iid"
    return "HC1" if results._vcov_type_detail == "hetero" else str(results._vcov_type_detail)


def _vcov(results: Any, copies: Ints, sample: Sample) -> Vcov | None:
    kind = _kind_of_errors(results)
    if kind not in OF_CLUSTERS:
        return Vcov(kind) if kind in OF_ROWS else None
    # They need not be in its table, as results.vcov() can take them from another.
    count = len(results._clustervar)
    given = (group(results._cluster_df.iloc[:, way], "clusters") for way in range(count))
    ways = [replace(clusters, codes=clusters.codes[copies]) for clusters in given]
    if count == 1:
        return Vcov(kind, ways[0])
    return MultiWay.of(kind, ways, sample) if kind == "CRV1" else None


def _report(results: Any, fit: Fit) -> SourceReport:
    coef, se, p_values = (
        values[list(fit.names)].to_numpy()
        for values in (results.coef(), results.se(), results.pvalue())
    )
    kind, is_poisson = _kind_of_errors(results), results._method == "fepois"
    unsupported = f"{kind} errors"
    if results._is_clustered:
        unsupported += f" by {' and '.join(results._clustervar)}"
    cause = "The two libraries use different small-sample factors"
    if is_poisson and kind == "CRV3":
        cause += ", and casewise's jackknife takes one step where pyfixest's refits"
    return SourceReport(
        "pyfixest", coef, se, p_values,
        test_df=np.inf if is_poisson else float(results._df_t),
        unsupported_errors=unsupported if kind != "iid" and not fit.vcov else None,
        cause=f"{cause}.",
        # By default, the iid errors of fepois have a small-sample factor and ours have none.
        warn_beyond=np.inf if is_poisson and kind == "iid" else 0.0,
    )  # fmt: skip


def _check_coefficients(fit: Fit, source_coef: Floats) -> None:
    """Refuse the fit if its coefficients differ from pyfixest's.

    The check is skipped without a unique maximum, as under separation. The later comparison then
    reports what differs.
    """
    if not fit.converged or fit.rank < len(source_coef):
        return
    tolerance = APART * standard_errors(fit._model) + 1e-9 * np.abs(source_coef).max()
    if not (np.abs(fit.coef - source_coef) <= tolerance).all():
        raise InputError(
            "pyfixest's coefficients are not those of its data: its iterations did not converge,"
            " the fixed effects absorb a covariate, or the result has been changed since. Use"
            " casewise.fit."
        )
