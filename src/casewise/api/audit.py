"""The `audit` call asks whether a model's findings hold."""

import re
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._options import check_positive, check_probability
from casewise._runtime import Job
from casewise._similar_labels import each_grouping_once
from casewise.api.auditor import Auditor
from casewise.api.screen import seed_and_key
from casewise.core.fit import Fit, base_model_of
from casewise.influence.contrasts import contrast_matrix
from casewise.results.audit import AuditResult

INTERCEPTS = ("Intercept", "(Intercept)", "const")
LONGEST_RUN, MOST_AUDITED = 5, 10


def audit(
    fit: Fit,
    *,
    coefficients: str | Sequence[str] | None = None,
    by: Any = None,
    alpha: float = 0.05,
    time_limit: float | None = 60,
    rng: Any = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> AuditResult:
    """Find which units stand apart, how few overturn each finding, and whether that is chance.

    Parameters
    ----------
    fit : Fit
        Any fitted model, of n input rows. What it cannot do is skipped, and listed.
    coefficients : str or sequence of str, optional
        Among ``fit.names``. The default is the first ten, leaving out the intercept, aliased
        columns, and any term with more than five dummies.
    by : str, array_like of shape (n,) or ROWS, optional
        The units, as in `deletion`.
    alpha : float, default 0.05
        The level of each coefficient's test, and the false discovery rate of the flags.
    time_limit : float or None, default 60
        Seconds. No step may take over half of those left; one that would is skipped, and listed.
    rng : int or numpy.random.Generator, default 0
        The seed of the simulations.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    AuditResult
        A line for each coefficient. Its `screen` has the units, and its `overturns` the sets.

    Notes
    -----
    It runs `screen` with the robust null, `deletion`, and `overturn` for each sign and each
    significance, with the fit's `vcov`. Any finding near its threshold falls to a few units [1]_,
    so it also gives `p_fragility`: how often so few would do with normal errors, and the same
    design, estimate and standard error. Heavy tails make that small, as outliers do.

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
    base_model_of(fit)
    names, passed_over = _chosen(fit, coefficients)
    limit = np.inf if time_limit is None else check_positive(time_limit, "time_limit")
    options = {
        "coefficients": None if coefficients is None else names,
        "alpha": check_probability(alpha, "alpha"),
        "time_limit": time_limit,
        "rng": seed_and_key(rng)[0],
    }
    with Job(threads, progress) as job, each_grouping_once():
        running = {"threads": threads, "progress": progress}
        return Auditor(fit, names, by, options, start + limit, running, job).run(passed_over)


def _chosen(fit: Fit, coefficients: Any) -> tuple[list[str], list[str]]:
    """Return the coefficients to audit, and the slopes that the default choice leaves out."""
    if coefficients is not None:
        single = isinstance(coefficients, str) or not np.iterable(coefficients)
        names = [coefficients] if single else list(coefficients)
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"coefficients is {coefficients!r:.60}. Pass names from fit.names.")
        contrast_matrix(fit, names, "coefficients")  # refuses an unknown or aliased one
        return list(dict.fromkeys(map(str, names))), []
    # Formulas name a level in brackets, and pyfixest after two colons.
    terms = [re.sub(r"\[.*?\](?=:|$)|::[^:]*", "[]", name) for name in fit.names]
    arguments = getattr(getattr(fit._model, "sample", None), "arguments", None)
    constant = arguments.constant if arguments and arguments.X.count == len(terms) else ()
    runs, estimated = Counter(terms), fit._model.coordinates.kept.tolist()
    slopes = [k for k in estimated if k not in constant and fit.names[k] not in INTERCEPTS]
    short = [k for k in slopes if runs[terms[k]] <= LONGEST_RUN]
    names = [fit.names[k] for k in (short or slopes or estimated)[:MOST_AUDITED]]
    return names, [fit.names[k] for k in slopes if fit.names[k] not in names]
