"""Fit whichever model a formula describes."""

from dataclasses import replace
from typing import Any

from casewise._errors import InputError, require
from casewise._options import check_flag
from casewise._runtime import Job
from casewise.core.family import choose_family
from casewise.core.fit import Fit, with_doubts, with_vcov
from casewise.core.sandwich import checked_vcov
from casewise.dask_backend import is_dask
from casewise.frontends.formula.survival import check_specials, is_survival
from casewise.frontends.formula.terms import supported_formula
from casewise.models.absorbed.instruments import estimate_iv
from casewise.models.cox.fit import estimate_cox
from casewise.models.glm.fit import estimate_glm
from casewise.models.gls.fit import estimate_gls
from casewise.models.linear import estimate_linear
from casewise.models.meta.fit import estimate_meta
from casewise.models.mixed.fit import estimate_mixed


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
        A response such as ``Surv(time, status)`` makes it a Cox model.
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
        Prior weights, which divide each row's variance. Text is a column's name, or else an
        expression of columns, such as ``"1 / se^2"``. No Python in it is run.
    offset : str or array_like of shape (n,), optional
        A known part of the linear predictor. Text is read as for `weights`, as in ``"log(years)"``.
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
    ties : {"efron", "breslow"}, optional
        How a Cox model takes events at the same time. The default is Efron's way.
    variances : str or array_like of shape (n,), optional
        Each study's sampling variance, which makes it a meta-analysis. Text is read as for
        `weights`, so for a column `se` of standard errors, write ``"se^2"``.
    tau2 : str or float, optional
        As in `fit_meta`, where 0 gives the common-effect model. The default follows `reml`.
    vcov : {"HC1", "HC2", "HC3"} or dict, optional
        Robust standard errors, or clustered ones as ``{"CRV1": "column"}`` or
        ``{"CRV3": "column"}``, where ``"a^b"`` makes a cluster of each pair of two columns' labels.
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
        `variances`, a `GLMFit` with another family or link, and otherwise a `LinearFit`.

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
    from casewise.frontends.formula.reading import assemble, read, with_joined_clusters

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
    if nodes is not None and chosen.linear:
        raise InputError("nodes is for mixed models that are not Gaussian. Leave it out.")
    if nodes is not None and not mixed:
        raise InputError("nodes is for mixed models. Add a term such as (1 | g), or leave it out.")
    if restrictions is not None and (mixed or correlation is not None or not chosen.linear):
        raise InputError("restrictions are for a linear model with independent errors.")
    if (survival := is_survival(parsed)) and not (
        chosen.linear and correlation is None and restrictions is None
    ):
        raise InputError("A Cox model takes no family, link, correlation or restrictions.")
    check_specials(parsed)
    if ties is not None and not survival:
        raise InputError("ties is for a Cox model, whose response is Surv(time, status).")
    if (meta := variances is not None) and not (
        chosen.linear
        and not (survival or mixed or instrumented or parsed.absorbed)
        and all(own is None for own in (weights, correlation, restrictions))
    ):
        raise InputError(
            "variances makes it a meta-analysis, which takes moderators alone: no family, weights,"
            " correlation or restrictions, and no bar or Surv in the formula. Multilevel and"
            " multivariate meta-analyses are not supported."
        )
    if tau2 is not None and not meta:
        raise InputError("tau2 is for a meta-analysis. Give the studies' variances too.")
    with Job(threads, progress) as job:
        options = {"weights": weights, "offset": offset} | (
            {"variances": variances} if meta else {}
        )
        if is_dask(data):
            from casewise.dask_backend.fitting import fit_partitions

            if correlation is not None or restrictions is not None or nodes is not None:
                raise InputError("A Dask table takes no correlation, restrictions or nodes.")
            if survival or meta:
                what = "A meta-analysis" if meta else "A Cox model"
                raise InputError(f"{what} needs its rows in memory. Pass data.compute().")
            if parsed.absorbed or instrumented or vcov is not None:
                raise InputError(
                    "A Dask table takes no absorbed effects, instruments or vcov. Pass"
                    " data.compute()."
                )
            return fit_partitions(formula, data, chosen, options, reml, job, threads or 1, safe)
        labellings, binomial = {"groups": groups, "times": times}, chosen.name == "binomial"
        reading = read(formula, data, options, labellings, safe=safe)

        def estimate() -> Fit:
            design = assemble(reading, binomial, job.threads)
            asked = with_joined_clusters(vcov, design.sample.table)
            if survival:
                return estimate_cox(design, "efron" if ties is None else ties, asked, job)
            matrix = {} if isinstance(correlation, str) else {"correlation": correlation}
            given = options | labellings | matrix
            reader = FormulaReader.of(formula, reading, design, given, binomial)
            if meta:
                method = ("REML" if reml else "ML") if tau2 is None else tau2
                return replace(estimate_meta(design, method, asked, job), _reader=reader)
            errors = checked_vcov(asked, design.sample)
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

        return with_doubts(estimate, formula_doubts(parsed, reading, chosen.linear))
