"""Fit whichever model a formula describes."""

from dataclasses import replace
from typing import Any

from casewise._errors import InputError, require
from casewise._options import check_flag
from casewise._runtime import Job
from casewise._source import sources
from casewise.core.fit import Fit, with_doubts
from casewise.core.kinds import FitRequest
from casewise.core.sampled import as_sampled
from casewise.dask_backend import is_dask
from casewise.frontends.formula.survival import check_specials, is_survival
from casewise.frontends.formula.terms import Extras, supported_formula
from casewise.models.registry import choose_kind
from casewise.models.zero_inflated import COUNT_FAMILIES


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | None = None,
    shape: float | None = None,
    zero: str | None = None,
    weights: Any = None,
    offset: Any = None,
    reml: bool = True,
    nodes: int | None = None,
    correlation: Any = None,
    groups: Any = None,
    times: Any = None,
    restrictions: Any = None,
    ties: str | None = None,
    variances: Any = None,
    tau2: str | float | None = None,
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
        A response such as ``Surv(time, status)`` makes it a Cox model, and ``cbind(a, b)`` with
        the default family a multivariate linear model, whose fit is a `MultivariateFit`.
    data : table or dict of array_like
        A pandas, polars, Arrow or Dask table of n rows, or its columns. A row is left out if
        anything that the model uses is missing. A Dask table stays on its workers.
    family : str, default "gaussian"
        As in `fit_glm`. A binomial response may be ``cbind(successes, failures)``. The
        families "ordinal" and "multinomial" are for a response of levels, and "weibull",
        "exponential", "lognormal" and "loglogistic" for a ``Surv`` response, as in R's survreg.
    link : str, optional
        As in `fit_glm`.
    shape : float, optional
        Of the negative binomial family; or of a survival family, where it is 1 over the scale. The
        default estimates it.
    zero : str, optional
        The terms for the chance of a sure zero, such as ``"~ 1"`` or ``"~ z"``. They make a Poisson
        or negative binomial model zero-inflated.
    weights : str or array_like of shape (n,), optional
        Prior weights, which divide each row's variance. Text is a column's name, or else an
        expression of columns, such as ``"1 / se^2"``. No Python in it is run.
    offset : str or array_like of shape (n,), optional
        A known part of the linear predictor. Text is read as for `weights`, as in ``"log(years)"``.
    reml : bool, default True
        False estimates a Gaussian model's random effects or correlation by maximum likelihood.
    nodes : int, optional
        The quadrature's nodes in a mixed model that is not Gaussian, as in `fit_mixed`.
    correlation : {"exchangeable", "ar1", "unstructured"} or array_like of shape (n, n), optional
        The errors' correlation, as in `fit_gls`. It is for a model with no bar term. With
        another family or link, or as "independent", it is the working correlation of a GEE, and a
        matrix has a row for each time. ``family="quasigaussian"`` gives a Gaussian GEE.
    groups, times : str or array_like of shape (n,), optional
        Each row's cluster and time, for `correlation`, or their columns' names.
    restrictions : Restrictions or dict, optional
        Prior information on a linear model's coefficients, as in `fit_linear`.
    ties : {"efron", "breslow"}, optional
        How a Cox model takes events at the same time. The default is Efron's way.
    variances : str or array_like of shape (n,) or (n, n), optional
        Each study's sampling variance, which makes it a meta-analysis. Text is read as for
        `weights`, so for a column `se` of standard errors, write ``"se^2"``. With bar terms it
        is a multilevel one, and this may be the effects' covariance matrix, dense or sparse.
    tau2 : str or float, optional
        As in `fit_meta`, where 0 gives the common-effect model. The default follows `reml`.
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        Robust standard errors, or clustered ones as ``{"CRV1": "column"}`` or
        ``{"CRV3": "column"}``, where ``"a^b"`` makes a cluster of each pair of two columns' labels.
        ``{"CRV1": "firm + year"}`` clusters in two ways. A survey design is
        ``{"CRV1": "psu", "strata": "stratum"}``, in which either may be None, with an optional
        ``"fpc"``. Its `weights` are sampling weights.
        They set `cov`, `se` and the tests of `overturn`, and no distance.
        A meta-analysis also takes "knha", and a Cox model's default is as in `fit_cox`.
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
        `restrictions`, an `IVFit` with instruments, a `CoxFit` with ``Surv``, a `MetaFit` with
        `variances`, a `GLMFit` with another family or link, and otherwise a `LinearFit`. A GEE is
        a `GEEFit`.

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
    from casewise.frontends.formula.doubts import formula_doubts
    from casewise.frontends.formula.reading import assemble, read
    from casewise.frontends.formula.responses import has_several_responses

    options = {
        "nodes": nodes, "correlation": correlation, "restrictions": restrictions, "ties": ties,
        "tau2": tau2, "vcov": vcov, "zero": zero,
    }  # fmt: skip
    request = FitRequest(family, link, shape, check_flag(reml, "reml"), options)
    safe, parsed = check_flag(safe, "safe"), supported_formula(formula)
    numbers = {"weights": weights, "offset": offset, "variances": variances}
    labellings = {"groups": groups, "times": times}
    parts = {
        "survival": is_survival(parsed), "random": parsed.random, "absorbed": parsed.absorbed,
        "instruments": parsed.instruments is not None,
        "responses": has_several_responses(parsed.response, family),
    }  # fmt: skip
    given = [name for name, value in (options | numbers | labellings).items() if value is not None]
    given += [name for name, present in parts.items() if present]
    check_specials(parsed)
    kind = choose_kind(request, given)
    if not isinstance(zero, str | None):
        raise InputError(f"zero is a {type(zero).__name__}. Give terms, as in zero='~ 1' or '~ z'.")
    asked = {
        "formula": formula, "family": None if family == "gaussian" else family, "link": link,
        "shape": shape, "reml": None if reml else False, **numbers, **options, **labellings,
        "safe": safe or None,
    }  # fmt: skip
    call = sources({name: value for name, value in asked.items() if value is not None})
    with Job(threads, progress) as job:
        if is_dask(data):
            from casewise.dask_backend.fitting import check_inputs, fit_partitions

            check_inputs(kind, given)
            chosen, numbers = request.exponential_family, {"weights": weights, "offset": offset}
            fitted = fit_partitions(formula, data, chosen, numbers, reml, job, threads or 1, safe)
            return replace(fitted, _call=call)
        extras = Extras(zero, kind.has_baseline)
        reading = read(formula, data, numbers, labellings, safe=safe, extras=extras)
        binomial = not kind.links and request.exponential_family.name == "binomial"

        def estimate() -> Fit:
            design = assemble(reading, binomial, job.threads, has_levels=kind.has_levels)
            fitted = as_sampled(kind.taking_vcov(request, job), design, vcov)
            matrix = {} if isinstance(correlation, str) else {"correlation": correlation}
            inputs = numbers | labellings | matrix
            reader = FormulaReader.of(formula, reading, design, inputs, binomial, kind.has_levels)
            return replace(fitted, _reader=reader, _call=call)

        linear = not kind.links and request.exponential_family.linear
        counts = not kind.links and request.exponential_family.name in COUNT_FAMILIES
        return with_doubts(estimate, formula_doubts(parsed, reading, linear, counts))
