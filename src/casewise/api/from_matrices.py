"""The `from_matrices` call, by which another language hands over a model that it has fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casewise._arrays import as_floats, as_matrix, check_length, column_names
from casewise._errors import InputError, listing, postponing_doubts, require, warn_of
from casewise._grouping import Grouping, group
from casewise._options import check_choice, check_flag, check_integer
from casewise._runtime import Job
from casewise.api.reported import check_reproduced
from casewise.core.conventions import DF_RULES, ERROR_NAMES, Convention, Nesting
from casewise.core.design import Design, Source, Term, prepare
from casewise.core.family import binomial_response
from casewise.core.fit import Fit, with_convention
from casewise.core.kinds import FitRequest, ModelKind
from casewise.core.sampled import as_sampled
from casewise.core.vcov import Vcov
from casewise.models.registry import choose_kind


def from_matrices(
    y: Any,
    X: Any,
    *,
    names: Sequence[str] | None = None,
    terms: Sequence[str] | None = None,
    response: str | Sequence[str] = "y",
    formula: str | None = None,
    index: Any = None,
    data: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    shape: float | None = None,
    weights: Any = None,
    offset: Any = None,
    random: Sequence[Mapping[str, Any]] | None = None,
    reml: bool = True,
    nodes: int | None = None,
    correlation: Any = None,
    groups: Any = None,
    times: Any = None,
    absorb: Mapping[str, Any] | None = None,
    instruments: Any = None,
    endogenous_columns: int = 0,
    zero_columns: int = 0,
    survival: Mapping[str, Any] | None = None,
    ties: str | None = None,
    variances: Any = None,
    tau2: str | float | None = None,
    vcov: Any = None,
    df: str | None = None,
    errors: str | None = None,
    renamed: Mapping[str, str] | None = None,
    reported: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Fit:
    """Fit any model of `fit` from another program's matrices, and check it against that program.

    Parameters
    ----------
    y : array_like of shape (n,) or (n, k)
        The response, with NaN for a row that is left out. It is categorical for an ordinal or
        multinomial model, and the time for a survival model. Its columns are several normal
        responses, or binomial successes and failures.
    X : array_like of shape (n, p)
        The design, with any intercept. A Cox model has none.
    names : sequence of p str, optional
        The columns' names.
    terms : sequence of p str, optional
        The formula's term behind each column, by which `audit` knows a factor with many levels.
    response : str or sequence of str, default "y"
        The name of the response, or of each of several.
    formula : str, optional
        The model as its user wrote it, for summaries. It is not evaluated.
    index : array_like of shape (n,), optional
        The rows' labels. Any pandas argument must have this index.
    data : table, optional
        Columns of n rows, which `by` can name and `in_common` reads.
    family : str, default "gaussian"
        As in `fit`.
    link : str, optional
        As in `fit`.
    shape : float, optional
        As in `fit`.
    weights, offset : array_like of shape (n,), optional
        As in `fit`.
    random : sequence of dict, optional
        The independent random terms. Each has its "groups", which are labels in a named Series.
        Unless it is an intercept, it also has a matrix "Z" and that matrix's "names".
    reml : bool, default True
        As in `fit`.
    nodes : int, optional
        As in `fit`.
    correlation : str or array_like, optional
        As in `fit`.
    groups, times : array_like of shape (n,), optional
        Each row's cluster and time, as in `fit`. The groups are also a survival model's clusters.
    absorb : dict, optional
        The labels of each factor to absorb, by its name.
    instruments : array_like of shape (n, m), optional
        The excluded instruments.
    endogenous_columns : int, default 0
        How many of the last columns of `X` are endogenous. They need `instruments`.
    zero_columns : int, default 0
        How many of the last columns of `X` are for the chance of a sure zero, which makes a count
        model zero-inflated.
    survival : dict, optional
        A survival model's "status", and any "start" or "strata". With an "end" of each interval,
        the status is 0 for right censoring, 1 for an event, 2 for left and 3 for an interval.
    ties : {"efron", "breslow"}, optional
        As in `fit`.
    variances : array_like of shape (n,) or (n, n), optional
        As in `fit`.
    tau2 : str or float, optional
        As in `fit`.
    vcov : str or dict, optional
        As in `fit`, with labels in place of columns' names. "HC0" has no small-sample factor.
    df : {"satterthwaite", "normal", "residual", "containment"}, optional
        The degrees of freedom of the fit's tests, in every call and every refit. "normal" is a z
        test, "residual" counts the rows less the coefficients, and "containment" is nlme's rule.
    errors : {"observed", "conditional", "n/(n-p)", "(n-1)/(n-p)", "(n-p)/n"}, optional
        Another program's form of the model's own errors. A mixed model's are "observed" in glmmTMB
        and in glmer, which has "conditional" ones if it took no derivatives. The others multiply
        the covariance: as nlme does under ML, as fixest does in a GLM, or to make it that of ML.
    renamed : dict, optional
        New names for coefficients that casewise names itself, such as "log(scale)".
    reported : dict, optional
        The other program's "names" and "coef", and any "se", "df" and "loglik". If casewise's
        differ by over the "tolerance", which is 0.01 standard errors by default, there is an
        `InputError` that says where.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers.

    Returns
    -------
    Fit
        Whichever `fit` would return for this model.

    Notes
    -----
    The other program builds the design, so its contrasts, splines and subsets need no imitation.
    The R package is built on this call. The containment rule is that of Pinheiro and Bates [1]_,
    and a target has the fewest degrees of freedom among the coefficients that it uses.

    References
    ----------
    .. [1] Pinheiro, J. C. and Bates, D. M. (2000). Mixed-Effects Models in S and S-PLUS, section
       2.4.2. Springer.

    Examples
    --------
    >>> import casewise as cw
    >>> X, theirs = [[1, 0], [1, 1], [1, 2], [1, 3]], {"names": ["b"], "coef": [1.1], "se": [0.52]}
    >>> cw.from_matrices([1, 3, 2, 5], X, names=["a", "b"], reported=theirs).coef.round(2)
    array([1.1, 1.1])
    """
    responses = None
    if np.ndim(y) == 2 and np.shape(y)[1] > 1 and "binomial" not in family:
        titles = None if isinstance(response, str) else response
        columns = as_floats(y, "y").T
        responses = dict(zip(column_names(y, len(columns), titles, "y"), columns, strict=True))
        y, response = columns[0], next(iter(responses))
    _check_last_columns(X, instruments, endogenous_columns, zero_columns)
    vcov = Vcov("HC0") if isinstance(vcov, str) and vcov == "HC0" else vcov
    options = {
        "nodes": nodes, "correlation": correlation, "restrictions": None, "ties": ties,
        "tau2": tau2, "vcov": vcov, "zero": zero_columns or None,
    }  # fmt: skip
    by_row = {"weights": weights, "offset": offset, "variances": variances}
    by_row |= {"groups": groups, "times": times, "instruments": instruments}
    parts = {"survival": survival, "random": random, "absorbed": absorb, "responses": responses}
    given = {name for name, value in (options | by_row | parts).items() if value is not None}
    request = FitRequest(family, link, shape, check_flag(reml, "reml"), options)
    kind = choose_kind(request, given - ({"groups"} if survival else set()))
    with Job(threads) as job, postponing_doubts() as doubts:
        source, covariances = _source(formula, str(response), index, data, y), None
        if np.ndim(variances) == 2:
            from casewise.frontends.formula.options import known_variances, sampling_matrix

            covariances = sampling_matrix(variances, len(y), source.index)
            by_row["variances"] = variances if covariances is None else known_variances(covariances)
        by_row |= _response(y, kind, request) | _survival(survival) | _random(random or ())
        by_row |= {"endogenous": endogenous_columns, "zero_columns": zero_columns}
        design = prepare(
            X=X, names=names, absorb=absorb, responses=responses, source=source,
            threads=job.threads, **by_row,
        )  # fmt: skip
        if covariances is not None:
            design = replace(design, inputs={**design.inputs, "covariances": covariances})
        fit = as_sampled(kind.taking_vcov(request, job), design, vcov)
        fit = with_convention(fit, _convention(design, df, errors), job)
        fit = replace(
            fit,
            names=tuple((renamed or {}).get(name, name) for name in fit.names),
            _term_labels=_term_labels(terms, design, fit),
        )
        if reported is not None:
            check_reproduced(fit, reported, job)
    warn_of(tuple(doubts))
    return fit


def _check_last_columns(X: Any, instruments: Any, endogenous: int, zero: int) -> None:
    width = np.shape(X)[1] if np.ndim(X) == 2 else 1
    for title, count in (("endogenous_columns", endogenous), ("zero_columns", zero)):
        if check_integer(count, title, 0) > width:
            raise InputError(f"{title} is {count}, but X has {width} columns. Give fewer.")
    if (instruments is None) != (endogenous == 0):
        raise InputError("instruments and endogenous_columns go together. Give both, or neither.")


def _source(formula: str | None, response: str, index: Any, data: Any, y: Any) -> Source:
    if index is None and data is None:
        return Source(formula, response)
    pandas = require("pandas", "tables")
    from casewise.frontends.tables import snapshot

    table, own = (None, None) if data is None else snapshot(data)
    labels = own if index is None else pandas.Index(index)
    for title, given in (("data", table), ("index", labels)):
        if given is not None:
            check_length(len(given), title, len(np.atleast_1d(y)), "y")
    return Source(formula, response, labels, table)


def _response(y: Any, kind: ModelKind, request: FitRequest) -> dict[str, Any]:
    """Return the arguments of `prepare` that stand for the response."""
    if kind.has_levels and str(getattr(y, "dtype", "")) == "category":
        levels = getattr(y, "cat", y)
        codes = np.asarray(levels.codes)
        return {"y": np.where(codes < 0, np.nan, codes), "outcomes": tuple(levels.categories)}
    if not kind.links and request.exponential_family.name == "binomial":
        return dict(zip(("y", "trials", "outcomes"), binomial_response(y, "y"), strict=True))
    return {"y": y}


def _checked_keys(given: Mapping[str, Any], title: str, keys: Sequence[str]) -> None:
    """Refuse a dict that lacks the first of these keys, or has any that is not among them."""
    if not isinstance(given, Mapping) or keys[0] not in given or not set(given) <= set(keys):
        raise InputError(
            f"{title} must be a dict with {keys[0]!r}, and any of {listing(keys[1:])}. Correct it."
        )


def _survival(survival: Mapping[str, Any] | None) -> dict[str, Any]:
    if survival is not None:
        _checked_keys(survival, "survival", ("status", "start", "end", "strata"))
    return dict(survival or {})


def _random(random: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the arguments of `prepare` that stand for the random terms."""
    terms: list[Term] = []
    factors: dict[int, Grouping] = {}  # terms that are given the same labels share their factor
    for term in random:
        _checked_keys(term, "Each random term", ("groups", "Z", "names"))
        labels, slopes = term["groups"], term.get("Z")
        factor = factors.setdefault(id(labels), group(labels, "groups"))
        if slopes is None:
            terms.append(Term(factor))
        else:
            Z = as_matrix(slopes, "Z")
            terms.append(Term(factor, Z, column_names(slopes, Z.shape[1], term.get("names"), "z")))
    if len(terms) == 1:
        return {"groups": terms[0].groups, "Z": terms[0].Z, "z_names": terms[0].names}
    return {"terms": terms}


def _convention(design: Design, df: object, errors: object) -> Convention:
    rule = None if df is None else check_choice(df, "df", DF_RULES)
    kind = None if errors is None else check_choice(errors, "errors", tuple(ERROR_NAMES))
    if rule != "containment":
        return Convention(rule, kind)
    factors = {id(term.groups): term.groups for term in design.terms}
    outermost_first = sorted(
        factors.values() or filter(None, [design.groups]), key=lambda factor: len(factor.labels)
    )
    if not outermost_first:
        raise InputError("df='containment' counts the groups of random terms. Give random.")
    codes = tuple(factor.codes for factor in outermost_first)
    return Convention(rule, kind, Nesting(np.array(design.X), codes))


def _term_labels(terms: Sequence[str] | None, design: Design, fit: Fit) -> tuple[str, ...]:
    """Give each coefficient the term of its column, or else its own name."""
    if terms is None:
        return ()
    if isinstance(terms, str) or len(terms) != len(design.names):
        raise InputError(f"terms must be a list of {len(design.names)} names, one for each column.")
    term_of = dict(zip(design.names, map(str, terms), strict=True))
    return tuple(term_of.get(name, name) for name in fit.names)
