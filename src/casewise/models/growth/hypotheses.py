"""Tests of C B D = M."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casewise._arrays import as_floats, check_order
from casewise._errors import InputError
from casewise._stored import Stored
from casewise._types import Floats
from casewise.models.growth.measures import Deleter
from casewise.models.growth.model import GrowthModel


@dataclass(frozen=True, eq=False)
class GrowthTest(Stored, tag="growth test"):
    """A test of C B D = M.

    Attributes
    ----------
    estimate : ndarray of shape (g, v)
        C B D.
    wald, wald_p_value : float
        Liski's statistic, against its asymptotic chi-square law.
    wald_df : int
        That law's degrees of freedom, g * v.
    lawley_hotelling, f, p_value : float
        The trace after Rao's covariance adjustment, and its F approximation, as R's manova has
        it. That is exact if C or D is a single contrast. With a known covariance these restate
        the Wald test, which is then exact.
    df : tuple of 2 float
        The degrees of freedom of `f`.
    """

    estimate: Floats
    wald: float
    wald_df: int
    wald_p_value: float
    lawley_hotelling: float
    f: float
    df: tuple[float, float]
    p_value: float


def _f_law(deleter: Deleter, model: GrowthModel) -> tuple[float, float, float]:
    """Return F's degrees of freedom, and F over the trace. Too few subjects give NaN."""
    g, v = deleter.rows.basis.shape[1], deleter.columns.basis.shape[1]
    if model.known:
        return g * v, np.inf, 1 / (g * v)
    q, p = model.layout.within.shape
    below = min(g, v) * (model.df - (q - p) - v - 1) + 2.0
    return g * v, below if below > 0 else np.nan, below / (min(g, v) * g * v)


def yardstick(deleter: Deleter) -> float:
    """Return the 95% point of the Lawley-Hotelling trace, which is on the scale of `distance`."""
    from scipy import special

    if deleter.model is None:
        return np.nan
    above, below, per_trace = _f_law(deleter, deleter.model)
    if np.isinf(below):
        return float(special.chdtri(above, 0.05))
    return float(special.fdtri(above, below, 0.95) / per_trace)


def test(deleter: Deleter, model: GrowthModel, M: Any) -> GrowthTest:
    from scipy import special

    rows, columns, layout = deleter.rows, deleter.columns, model.layout
    coef = model.coordinates.coef().reshape(len(layout.to_rows), -1)
    estimate = rows.matrix.T @ coef @ columns.matrix
    check_order(M, "M", *layout.names)
    null = as_floats(np.atleast_1d(0.0 if M is None else M), "M")
    if not np.isfinite(null).all() or (
        null.size > 1 and null.shape not in (estimate.shape, (estimate.size,))
    ):
        raise InputError(f"M has shape {null.shape}. It must be finite, of shape {estimate.shape}.")
    gap = estimate - (null if null.size == 1 else null.reshape(estimate.shape))
    # In the contrasts' orthonormal bases, both covariance factors are the identity.
    half = np.linalg.solve(rows.vectors.T @ rows.basis, gap)
    whitened = np.linalg.solve(columns.vectors.T @ columns.basis, half.T).T
    wald = trace = float((whitened**2).sum())
    if not model.known:
        off_curve = rows.basis.T @ deleter.group_resid
        adjusted = np.eye(len(whitened)) + off_curve @ deleter.precision @ off_curve.T / model.df
        trace = float((whitened * np.linalg.solve(adjusted, whitened)).sum() / model.df)
    above, below, per_trace = _f_law(deleter, model)
    wald_p_value = float(special.chdtrc(above, wald))
    p_value = wald_p_value if model.known else float(special.fdtrc(above, below, trace * per_trace))
    return GrowthTest(
        estimate, wald, int(above), wald_p_value, trace, trace * per_trace, (above, below), p_value
    )
