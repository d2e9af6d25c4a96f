"""The `audit` call asks whether a model's findings hold."""

import time
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from casewise._options import check_positive
from casewise._runtime import Job
from casewise._similar_labels import each_grouping_once
from casewise._source import sources
from casewise.api.audit_lines import chosen_lines
from casewise.api.audit_many import audit_many
from casewise.api.audit_state import Audit
from casewise.api.auditor import run_audit
from casewise.api.screen import seed_and_key
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit, model_of
from casewise.core.wald import WaldTest
from casewise.models.many.fit import ManyFit
from casewise.results.audit import AuditResult
from casewise.results.many import ManyAuditResult


@overload
def audit(
    fit: Fit,
    *,
    coefficients: str | Sequence[str] | None = ...,
    targets: Any = ...,
    by: Any = ...,
    df: str | None = ...,
    null_value: float = ...,
    alpha: float = ...,
    time_limit: float | None = ...,
    rng: Any = ...,
    threads: int | None = ...,
    progress: bool | None = ...,
) -> AuditResult: ...


@overload
def audit(
    fit: ManyFit,
    *,
    coefficients: str | Sequence[str] | None = ...,
    targets: Any = ...,
    by: Any = ...,
    df: str | None = ...,
    null_value: float = ...,
    alpha: float = ...,
    time_limit: float | None = ...,
    rng: Any = ...,
    threads: int | None = ...,
    progress: bool | None = ...,
) -> ManyAuditResult: ...


def audit(
    fit: Fit | ManyFit,
    *,
    coefficients: str | Sequence[str] | None = None,
    targets: Any = None,
    by: Any = None,
    df: str | None = None,
    null_value: float = 0,
    alpha: float = 0.05,
    time_limit: float | None = 60,
    rng: Any = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> AuditResult | ManyAuditResult:
    """Find which units stand apart, how few overturn each finding, and whether that is chance.

    Parameters
    ----------
    fit : Fit or ManyFit
        Any fitted model, of n input rows. What it cannot do is skipped, and listed. For many
        responses, the targets must be linear, `alpha` is the false discovery rate of the hits, and
        `time_limit` bounds only the search for sets.
    coefficients : str or sequence of str, optional
        Among ``fit.names``. With no `targets` either, the default is all but the intercept, aliased
        columns, and factors with so many dummies that they look like a nuisance.
    targets : str, dict, Target or a sequence of them, optional
        The numbers that you publish, as in `estimate`. Their lines follow any `coefficients`.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`. With clustered errors, the verdict covers the clusters too.
        The default for a survey design is its sampling units.
    df : {"satterthwaite", "normal"}, optional
        Use Satterthwaite's degrees of freedom, or a z test. The default is the fit's own test.
    null_value : float, default 0
        The value that each test is against, such as 1 for a ratio, or a margin of non-inferiority.
        The goal "sign" is then to cross it.
    alpha : float, default 0.05
        The level of each coefficient's test, and the false discovery rate of the flags.
    time_limit : float or None, default 60
        Seconds. No step may take over half of those left; one that would is cut short, and listed.
    rng : int or numpy.random.Generator, default 0
        The seed of the simulations.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    AuditResult or ManyAuditResult
        A line for each target. Its `screen` has the units, and its `overturns` the sets. For many
        responses it has a line for each of those, and its columns are computed when first read.

    Notes
    -----
    It runs `screen` with the robust null, `deletion`, and `overturn` for each sign and each
    significance, with the fit's `vcov`. Any finding near its threshold falls to a few units [1]_,
    so it also gives `p_fragility`: how often so few would do in data simulated from the model,
    with the same design, estimate and standard error. Heavy tails make that small, as outliers do.

    References
    ----------
    .. [1] Broderick, T., Giordano, R. and Meager, R. (2020). An automatic finite-sample robustness
       metric: when can dropping a little data make a big difference? arXiv:2011.14999.

    Examples
    --------
    >>> import casewise as cw
    >>> data = cw.datasets.infant_mortality()
    >>> result = cw.audit(cw.fit("infant ~ log(income) + oil", data), by="country")
    >>> result.overturns["oil[T.yes]", "sign"].labels.tolist()
    ['Saudi.Arabia', 'Libya']
    """
    start = time.monotonic()
    limit = np.inf if time_limit is None else check_positive(time_limit, "time_limit")
    if isinstance(fit, ManyFit):
        with Job(threads, progress) as job:
            given = {"coefficients": coefficients, "targets": targets, "by": by}
            asked = {"df": df, "null_value": null_value, "alpha": alpha}
            return audit_many(fit, given, asked, limit, job)
    test = WaldTest.of(fit, df, null_value, alpha)
    lines = chosen_lines(fit, coefficients, targets)
    names = [target.name for target in lines.targets]
    options: dict[str, Any] = {
        "coefficients": None if coefficients is None or targets is not None else names,
        "alpha": test.alpha,
        "time_limit": time_limit,
        "rng": seed_and_key(rng)[0],
    }
    options |= {"targets": names} if targets is not None else {}
    options |= {"df": df} if df is not None else {}
    options |= {"null_value": test.null_value} if test.null_value else {}
    with Job(threads, progress) as job, each_grouping_once():
        running = {"threads": threads, "progress": progress}
        units = _sampling_units(fit) if by is None else by
        state = Audit(fit, lines, units, test, options, start + limit, running, job)
        given = {"by": by, "coefficients": coefficients}
        state.facts["given"] = sources(given if targets is None else given | {"targets": targets})
        return run_audit(state)


def _sampling_units(fit: Fit) -> str | None:
    psus = model_of(fit).sample.psus if fit._model.can(Capability.IN_MEMORY) else None
    return None if psus is None else psus.name
