"""Fit whichever model a formula describes."""

from typing import Any

from casewise._errors import require
from casewise._options import check_flag
from casewise._runtime import Job
from casewise.models.base import Fit
from casewise.models.linear import estimate_linear
from casewise.models.mixed.fit import estimate_mixed


def fit(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    reml: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model given as an R formula. Needs the ``tables`` extra.

    A formula is run as Python code, so take none from a source that you do not trust.

    Parameters
    ----------
    formula
        Such as ``"y ~ x * factor(z) + (x | g)"``. A bar term makes it a mixed model.
    data
        A pandas, polars or Arrow table, or a dict of columns. Incomplete rows are left out.
    weights, offset
        A column's name, or a value for each row. See `fit_linear`.
    reml
        For a mixed model, False gives maximum likelihood.
    threads, progress
        As in `fit_linear`.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit("normexam ~ standLRT + sex + (standLRT | school)", cw.datasets.exam())
    >>> fit.names
    ('Intercept', 'standLRT', 'sex[T.M]')
    """
    for module in ("pandas", "formulaic"):
        require(module, "tables")
    from casewise.frontends.formula import build_design

    reml = check_flag(reml, "reml")
    with Job(threads, progress) as job:
        design = build_design(formula, data, {"weights": weights, "offset": offset}, job.threads)
        if design.groups is None:
            return estimate_linear(design, job)
        return estimate_mixed(design, reml, job)
