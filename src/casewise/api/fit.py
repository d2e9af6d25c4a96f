"""Fit whichever model a formula describes."""

from dataclasses import replace
from typing import Any

from casewise._errors import InputError, require
from casewise._options import check_flag
from casewise._runtime import Job
from casewise.dask_backend import is_dask
from casewise.frontends.formula.terms import supported_formula
from casewise.models.absorbed.instruments import estimate_iv
from casewise.models.base import Fit, with_vcov
from casewise.models.family import choose_family
from casewise.models.glm.fit import estimate_glm
from casewise.models.gls.fit import estimate_gls
from casewise.models.linear import estimate_linear
from casewise.models.mixed.fit import estimate_mixed
from casewise.models.sandwich import checked_vcov


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | None = None,
    shape: float | None = None,
    weights: Any = None,
    offset: Any = None,
    reml: bool = True,
    nodes: int | None = None,
    correlation: Any = None,
    groups: Any = None,
    times: Any = None,
    restrictions: Any = None,
    vcov: Any = None,
    safe: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model given as an R formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x * factor(z) + (x | g)"``. Bar terms make it a mixed model. Absorbed
        effects and instruments follow bars of their own: ``"y ~ x | firm + year | price ~ tax"``.
    data : table or dict of array_like
        A pandas, polars, Arrow or Dask table of n rows, or its columns. A row is left out if
        anything that the model uses is missing. A Dask table stays on its workers.
    family : str, default "gaussian"
        As in `fit_glm`. A binomial response may be ``cbind(successes, failures)``.
    link : str, optional
        As in `fit_glm`.
    shape : float, optional
        Of the negative binomial family. The default estimates it.
    weights : str or array_like of shape (n,), optional
        Prior weights, which divide each row's variance, or their column's name.
    offset : str or array_like of shape (n,), optional
        A known part of the linear predictor, or its column's name.
    reml : bool, default True
        False estimates a Gaussian model's random effects or correlation by maximum likelihood.
    nodes : int, optional
        The quadrature's nodes in a mixed model that is not Gaussian, as in `fit_mixed`.
    correlation : {"exchangeable", "ar1", "unstructured"} or array_like of shape (n, n), optional
        The errors' correlation, as in `fit_gls`. It is for a Gaussian model with no bar term.
    groups, times : str or array_like of shape (n,), optional
        Each row's cluster and time, for `correlation`, or their columns' names.
    restrictions : Restrictions or dict, optional
        Prior information on a linear model's coefficients, as in `fit_linear`.
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        Robust standard errors, or clustered ones as ``{"CRV1": "column"}`` or
        ``{"CRV3": "column"}``. They set `cov`, `se` and the tests of `overturn`, and no distance.
    safe : bool, default False
        A formula may hold Python, which is run. True refuses that, and allows only R's operators
        and a fixed table of functions. Give it for a formula that you did not write.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers, or on Dask one for each
        task. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        A `MixedFit` with a bar term, a `GLSFit` with `correlation`, a `RestrictedFit` with
        `restrictions`, an `IVFit` with instruments, a `GLMFit` with another family or link, and
        otherwise a `LinearFit`.

    Notes
    -----
    The formula is read as R reads it [1]_, so it has an intercept unless it says ``0 +`` or
    ``- 1``. Bar terms are lme4's [2]_, crossed or nested. A diagnostic's `by` can name any
    grouping factor, or any column of `data`, whether or not the formula uses it.

    This needs the ``tables`` extra, and a Dask table needs the ``dask`` extra.

    References
    ----------
    .. [1] Chambers, J. M. and Hastie, T. J. (1992). Statistical models. Chapter 2 of Statistical
       Models in S. Wadsworth and Brooks/Cole.
    .. [2] Bates, D., Maechler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects
       models using lme4. Journal of Statistical Software 67(1), 1-48.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit("normexam ~ standLRT + sex + (standLRT | school)", cw.datasets.exam())
    >>> fit.names, fit.coef.round(3)
    (('Intercept', 'standLRT', 'sex[T.M]'), array([ 0.064,  0.553, -0.176]))
    """
    for module in ("pandas", "formulaic"):
        require(module, "tables")
    from casewise.frontends.formula.batches import FormulaReader
    from casewise.frontends.formula.reading import assemble, read

    reml, chosen = check_flag(reml, "reml"), choose_family(family, link, shape)
    safe, parsed = check_flag(safe, "safe"), supported_formula(formula)
    mixed, instrumented = bool(parsed.random), parsed.instruments is not None
    if (parsed.absorbed or instrumented) and (correlation is not None or restrictions is not None):
        raise InputError("Absorbed effects and instruments take no correlation or restrictions.")
    if instrumented and not chosen.linear:
        raise InputError(f"Instruments are for a linear model, and this is {chosen}.")
    if correlation is not None and (mixed or not chosen.linear):
        raise InputError(
            "correlation is for Gaussian models with no (x | g) term. Use one or the other."
        )
    if correlation is None and (groups is not None or times is not None):
        raise InputError("groups and times need a correlation. For a mixed model, add (1 | g).")
    if nodes is not None and not mixed:
        raise InputError("nodes is for mixed models. Add a term such as (1 | g), or leave it out.")
    if restrictions is not None and (mixed or correlation is not None or not chosen.linear):
        raise InputError("restrictions are for a linear model with independent errors.")
    with Job(threads, progress) as job:
        options = {"weights": weights, "offset": offset}
        if is_dask(data):
            from casewise.dask_backend.fitting import fit_partitions

            if correlation is not None or restrictions is not None or nodes is not None:
                raise InputError("A Dask table takes no correlation, restrictions or nodes.")
            if parsed.absorbed or instrumented or vcov is not None:
                raise InputError(
                    "A Dask table takes no absorbed effects, instruments or vcov. Pass"
                    " data.compute()."
                )
            return fit_partitions(formula, data, chosen, options, reml, job, threads or 1, safe)
        labellings, binomial = {"groups": groups, "times": times}, chosen.name == "binomial"
        reading = read(formula, data, options, labellings, safe=safe)
        design = assemble(reading, binomial, job.threads)
        matrix = {} if isinstance(correlation, str) else {"correlation": correlation}
        reader = FormulaReader.of(formula, reading, design, options | labellings | matrix, binomial)
        errors = checked_vcov(vcov, design.sample)
        if instrumented:
            return estimate_iv(design, errors, job)
        found: Fit
        if correlation is not None:
            found = estimate_gls(design, correlation, reml, job)
        elif restrictions is not None:
            found = estimate_linear(design, job, restrictions)
        elif mixed:
            found = estimate_mixed(design, chosen, reml, nodes, job)
        else:
            found = estimate_glm(design, chosen, job)
        return with_vcov(replace(found, _reader=reader), errors, job)
