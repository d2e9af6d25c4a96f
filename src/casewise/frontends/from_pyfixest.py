"""A pyfixest fit as a casewise fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._grouping import group
from casewise._runtime import Job
from casewise.models.absorbed.instruments import estimate_iv
from casewise.models.base import Fit, standard_errors, with_vcov
from casewise.models.design import Design, Source, prepare
from casewise.models.linear import estimate_linear
from casewise.models.sandwich import OF_CLUSTERS, OF_ROWS, Vcov

APART = 0.01  # standard errors. pyfixest's own tolerance leaves far less


def from_pyfixest(results: Any, *, threads: int | None = None, progress: bool | None = None) -> Fit:
    """Take over a pyfixest `feols` fit, with its absorbed effects, instruments, weights and errors.

    Parameters
    ----------
    results : pyfixest Feols or Feiv
        One fitted model [1]_, made without ``lean=True`` or ``store_data=False``.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        A `LinearFit` or an `IVFit`. It has only the rows that pyfixest used, labelled by their
        0-based positions in the table that pyfixest was given.

    Notes
    -----
    The model is fitted again, from pyfixest's own design matrices, and refused if the coefficients
    differ. `by` can name the table's columns. The small-sample factors are casewise's: where they
    give other errors than pyfixest's, as for CRV3, there is a `FitWarning`.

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
    kind = type(results)
    if not kind.__module__.startswith("pyfixest.") or kind.__name__ not in ("Feols", "Feiv"):
        raise InputError(
            f"results is a {kind.__name__}. Pass one model that pyfixest.feols returned, or use"
            " casewise.fit, which takes the same formulas."
        )
    with Job(threads, progress) as job:
        try:
            design = _design(results, job)
            vcov, doubts = _vcov(results)
        except AttributeError as error:
            raise InputError(
                f"results lacks what is needed ({error}). Fit it without lean=True or"
                " store_data=False, or use casewise.fit."
            ) from None
        if design.instruments is None:
            fit: Fit = with_vcov(estimate_linear(design, job), vcov, job)
        else:
            fit = estimate_iv(design, vcov, job)
    theirs, errors = (own[list(fit.names)].to_numpy() for own in (results.coef(), results.se()))
    if not (
        np.abs(fit.coef - theirs) <= APART * standard_errors(fit._model) + 1e-9 * np.abs(theirs)
    ).all():
        raise InputError(
            "pyfixest's coefficients are not those of its data: the data have changed, or its"
            " demeaning did not converge. Use casewise.fit."
        )
    if not doubts and not np.allclose(fit.se, errors, 1e-4, 0):
        doubts = ("The standard errors have other small-sample factors than pyfixest's.",)
    warn_of(doubts)
    return replace(fit, notes=fit.notes + doubts)


def _design(results: Any, job: Job) -> Design:
    """Its own columns are demeaned only to a tolerance, so they are made again from its table."""
    if results._has_weights and results._weights_type != "aweights":
        raise InputError("Frequency weights are not supported, as such a row is several cases.")
    table, names = results._data.copy(), list(results._coefnames)
    specs = results._model_spec

    def columns(key: str) -> Any:
        return specs[key].rhs.get_model_matrix(table, context=results._context)

    X, stages = columns("second_stage")[names], {}
    if results._is_iv:
        exogenous = [name for name in names if name in results._coefnames_z]
        excluded = [name for name in results._coefnames_z if name not in names]
        X = X[exogenous + [name for name in names if name not in exogenous]]
        stages = {
            "instruments": columns("first_stage")[excluded],
            "endogenous": len(names) - len(exogenous),
        }
    absorb = (
        {}
        if results._fe is None
        else dict(
            zip(results._fixef.replace(" ", "").split("+"), np.asarray(results._fe).T, strict=True)
        )
    )
    return prepare(
        np.asarray(results._Y_untransformed).ravel(), X, absorb=absorb, **stages,
        weights=np.ravel(results._weights) if results._has_weights else None,
        source=Source(results._fml, results._depvar, table.index, table), threads=job.threads,
    )  # fmt: skip


def _vcov(results: Any) -> tuple[Vcov | None, tuple[str, ...]]:
    if results._vcov_type == "iid":
        return None, ()
    kind = {"hetero": "HC1"}.get(results._vcov_type_detail, results._vcov_type_detail)
    if kind in OF_ROWS:
        return Vcov(kind), ()
    if kind in OF_CLUSTERS and len(names := results._clustervar) == 1:
        return Vcov(kind, group(results._data[names[0]], names[0])), ()
    return None, ("The errors are the model's own, as casewise lacks pyfixest's kind.",)
