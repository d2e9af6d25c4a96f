"""A pyfixest fit as a casewise fit."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise.models.absorbed.instruments import estimate_iv
from casewise.models.base import Fit, standard_errors, with_vcov
from casewise.models.design import Design, Source, prepare
from casewise.models.linear import estimate_linear
from casewise.models.sandwich import OF_CLUSTERS, OF_ROWS, Vcov, checked_vcov

APART = 0.01  # standard errors. pyfixest's own tolerance leaves far less


def from_pyfixest(results: Any, *, threads: int | None = None, progress: bool | None = None) -> Fit:
    """Take over a pyfixest `feols` fit, with its absorbed effects, instruments, weights and errors.

    Parameters
    ----------
    results : pyfixest Feols or Feiv
        One fitted model [1]_, made without ``lean=True``, ``store_data=False`` or ``split``.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        A `LinearFit` or an `IVFit`. Its rows are those of the table that pyfixest was given,
        counted from 0. The ones that pyfixest dropped have the status "missing".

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
            " casewise.fit."
        )
    with Job(threads, progress) as job:
        try:
            design = _design(results, job)
            vcov, doubts = _vcov(results, design)
        except (AttributeError, ImportError, KeyError) as error:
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
    split = results._sample_split_var
    if split is not None and (results._data[split] == results._sample_split_value).all():
        raise InputError(
            f"results is of one part of a split by {split}, and does not say which rows those were."
            " Select the rows yourself, and fit them."
        )
    table, names = results._data.copy(), list(results._coefnames)
    # Each dropped row keeps its place, as a copy of a used row with no response.
    count, used = len(table) + len(results._na_index), table.index.to_numpy()
    copies, y = np.zeros(count, np.intp), np.full(count, np.nan)
    copies[used], y[used] = np.arange(len(used)), np.ravel(results._Y_untransformed)
    copies = np.maximum.accumulate(copies)

    def columns(key: str) -> Any:
        return _model_matrix(results, table, key).iloc[copies].reset_index(drop=True)

    X, stages = columns("second_stage")[names], {}
    if results._is_iv:
        exogenous = [name for name in names if name in results._coefnames_z]
        excluded = [name for name in results._coefnames_z if name not in names]
        X = X[exogenous + [name for name in names if name not in exogenous]]
        stages = {
            "instruments": columns("first_stage")[excluded],
            "endogenous": len(names) - len(exogenous),
        }
    absorb = {}
    if results._fe is not None:
        factors = results._fixef.replace(" ", "").split("+")
        absorb = dict(zip(factors, np.asarray(results._fe)[copies].T, strict=True))
    whole = table.iloc[copies].reset_index(drop=True)
    return prepare(
        y, X, absorb=absorb, **stages,
        weights=np.ravel(results._weights)[copies] if results._has_weights else None,
        source=Source(results._fml, results._depvar, whole.index, whole), threads=job.threads,
    )  # fmt: skip


def _model_matrix(results: Any, table: Any, stage: str) -> Any:
    if not any("::" in name for name in [*results._coefnames, *(results._coefnames_z or ())]):
        return results._model_spec[stage].rhs.get_model_matrix(table, context=results._context)
    # The terms of i() cannot be made again from their stored description.
    fresh = import_module("pyfixest.estimation.formula.model_matrix").create_model_matrix(
        results.FixestFormula, table.copy(), drop_intercept=results._drop_intercept,
        context=results._context,
    )  # fmt: skip
    return fresh.independent if stage == "second_stage" else fresh.instruments


def _vcov(results: Any, design: Design) -> tuple[Vcov | None, tuple[str, ...]]:
    if results._vcov_type == "iid":
        return None, ()
    kind = {"hetero": "HC1"}.get(results._vcov_type_detail, results._vcov_type_detail)
    if kind in OF_ROWS:
        return Vcov(kind), ()
    if kind in OF_CLUSTERS and len(names := results._clustervar) == 1:
        return checked_vcov({kind: names[0]}, design.sample), ()
    return None, ("The errors are the model's own, as casewise lacks pyfixest's kind.",)
