"""Kim and Jung's influence functions for the equicorrelation model, and its test."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from casewise import _status
from casewise._arrays import column_names
from casewise._errors import InputError
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import number
from casewise._types import Floats
from casewise.core.arguments import Columns
from casewise.core.fit import Fit
from casewise.core.triangles import invert_lower, triangle
from casewise.influence.report import Lazy, about, on_all_lines
from casewise.influence.units import choose_units
from casewise.models.common import fit_fields
from casewise.models.equicorrelation.model import (
    EquicorrelationArrays,
    EquicorrelationModel,
    equicorrelation_model,
    spreads,
)
from casewise.results.trials import EquicorrelationResult


@dataclass(frozen=True)
class EquicorrelationTest(Stored, tag="equicorrelation test"):
    """The likelihood ratio test of one variance and one correlation, against any covariance.

    Attributes
    ----------
    ratio, log_ratio : float
        T, the ratio of the determinants, and its logarithm, which cannot underflow.
    statistic, p_value : float
        T*, which is -log T with Box's correction, against its chi-square law.
    df : int
        That law's degrees of freedom: p (p + 1) / 2 - 2, for p variables.
    """

    ratio: float
    log_ratio: float
    statistic: float
    df: int
    p_value: float


def _box_test(log_ratio: Floats, n: int, p: int) -> tuple[Floats, int, Floats]:
    from scipy import special

    correction = p * (p + 1) ** 2 * (2 * p - 3) / (6 * (p - 1) * (p * p + p - 4))
    statistic, df = np.maximum(-(n - 1 - correction) * log_ratio, 0), p * (p + 1) // 2 - 2
    return statistic, df, np.asarray(special.chdtrc(df, statistic))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EquicorrelationFit(Fit, tag="equicorrelation fit"):
    """The equicorrelation model by ML, with the attributes of every `Fit` and these.

    Attributes
    ----------
    mean : ndarray of shape (p,)
        Of each variable. It is also `coef`.
    variance, correlation : float
        Those that all the variables share. The correlation may be negative.
    """

    variance: float
    correlation: float
    _model: EquicorrelationModel

    @property
    def mean(self) -> Floats:
        return self.coef

    def _variance_lines(self) -> list[str]:
        return [f"Variance {number(self.variance)}, correlation {number(self.correlation)}"]

    def _factor(self) -> tuple[Floats, float]:
        """Return the triangular factor of n S, and log T."""
        resid = self._model.resid
        n, p = resid.shape
        if n <= p:
            raise InputError(f"The test needs more rows than variables, and there are {n} and {p}.")
        upper = triangle(resid)
        if (upper.diagonal() <= 1e-10 * np.linalg.norm(upper, axis=0)).any():
            raise InputError("The test needs a covariance matrix that is not singular.")
        log_det = 2 * np.log(upper.diagonal() / np.sqrt(n)).sum()
        return upper, float(log_det - np.linalg.slogdet(self._model.layout.cov)[1])

    def test(self) -> EquicorrelationTest:
        """Test the model against any covariance. It needs more rows than variables.

        Returns
        -------
        EquicorrelationTest
            The likelihood ratio test.

        Examples
        --------
        >>> import casewise as cw
        >>> fit = cw.fit_equicorrelation(cw.datasets.dental()["distance"].reshape(27, 4))
        >>> fit.test().df, round(fit.test().p_value, 3)
        (8, 0.2)
        """
        log_ratio = self._factor()[1]
        statistic, df, p_value = _box_test(np.array(log_ratio), *self._model.resid.shape)
        return EquicorrelationTest(
            float(np.exp(log_ratio)), log_ratio, float(statistic), df, float(p_value)
        )

    def influence(self) -> EquicorrelationResult:
        """Give each row's influence on the estimates and on the test.

        Returns
        -------
        EquicorrelationResult
            A line for each row. A column such as `sif_correlation` joins a version of the influence
            function, `eif` (empirical), `sif` (sample) or `dif` (deleted), to `variance`,
            `correlation`, `test` or `log_test`. `statistic_without` and `p_value_without` repeat
            the test without the row.

        Examples
        --------
        >>> import casewise as cw
        >>> fit = cw.fit_equicorrelation(cw.datasets.dental()["distance"].reshape(27, 4))
        >>> fit.influence()["p_value_without"].max().round(3)
        np.float64(0.277)
        """
        (n, p), variance = self._model.resid.shape, self.variance
        with Job():
            along, across = spreads(self._model.resid)
            of_test, facts = self._test_influence(along, across)
        squares = along + across
        empirical = (p * along - (1 + (p - 1) * self.correlation) * squares) / (
            p * (p - 1) * variance
        )
        left = variance - squares / ((n - 1) * p)
        shrink = variance / np.where(left > 1e-12 * variance, left, np.nan)
        values: dict[str, Lazy] = {
            "eif_variance": lambda: squares / p - variance,
            "sif_variance": lambda: n / (n - 1) * squares / p - variance,
            "dif_variance": lambda: n / (n - 1) * ((n + 1) / (n - 1) * squares / p - variance),
            "eif_correlation": empirical.view,
            "sif_correlation": lambda: shrink * empirical,
            "dif_correlation": lambda: n / (n - 1) * shrink**2 * empirical,
        }
        units = choose_units(self._model, None)
        status = np.where(np.isnan(shrink), _status.NOT_ESTIMABLE, _status.OK).astype(np.uint8)
        return EquicorrelationResult._of(
            on_all_lines(units, status, values | of_test), about(self, units, {}, **facts), ["size"]
        )

    def _test_influence(
        self, along: Floats, across: Floats
    ) -> tuple[dict[str, Lazy], dict[str, object]]:
        """Return the rows' influence on the test, and the test's own result.

        Deleting a row scales each of three determinants by 1 less its share of that one.
        """
        resid = self._model.resid
        (n, p), refusal = resid.shape, ""
        try:
            upper, log_ratio = self._factor()
            white = resid @ invert_lower(upper.T).T
            whole = np.einsum("ij,ij->i", white, white)
        except InputError as error:
            whole, log_ratio, refusal = np.full(n, np.nan), np.nan, str(error)
        shares = np.array([whole, along / along.sum(), across / across.sum()])
        counts, left = np.array([1.0, -1, 1 - p]), 1 - n / (n - 1) * shares
        left[left < 1e-10] = np.nan  # without the row S is singular
        change = counts @ np.log(left)
        logs: dict[str, Lazy] = {
            "eif": lambda: n * counts @ shares,
            "sif": lambda: -(n - 1) * change,
            "dif": lambda: n * n / (n - 1) * counts @ (shares / left),
        }
        without = cache(lambda: _box_test(log_ratio + change, n - 1, p))
        values: dict[str, Lazy] = {
            "eif_test": lambda: np.exp(log_ratio) * logs["eif"](),
            "sif_test": lambda: (n - 1) * (np.exp(log_ratio) - np.exp(log_ratio + change)),
            "dif_test": lambda: np.exp(log_ratio + change) * logs["dif"](),
            **{f"{version}_log_test": column for version, column in logs.items()},
            "statistic_without": lambda: without()[0],
            "p_value_without": lambda: without()[2],
        }
        statistic, _, p_value = _box_test(np.array(log_ratio), n, p)
        facts = {"statistic": float(statistic), "p_value": float(p_value), "refusal": refusal}
        return values, facts


def fit_equicorrelation(Y: ArrayLike) -> EquicorrelationFit:
    """Fit one variance and one correlation to the columns of Y.

    Parameters
    ----------
    Y : array_like of shape (n, p)
        At least 3 rows, of at least 2 variables. A row with a NaN is left out.

    Returns
    -------
    EquicorrelationFit
        Its methods test the model, and give each row's influence.

    Notes
    -----
    The rows are independent and normal, and each variable has its own mean [1]_. With S the
    covariance matrix on the divisor n, the ML variance is the mean of its diagonal. The
    correlation is the mean of its other entries over that, and may be negative.

    References
    ----------
    .. [1] Kim, M. G. and Jung, K.-M. Influence in fitting an equicorrelation model.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_equicorrelation([[1, 2], [2, 1], [4, 5], [5, 4]])
    >>> round(fit.variance, 2), round(fit.correlation, 2)
    (2.5, 0.8)
    """
    with Job() as job:
        model = equicorrelation_model(Y, job)
    cov = model.layout.cov
    return EquicorrelationFit(
        **fit_fields(model, column_names(Y, len(cov), None, "y"), None, ()),
        loglik=model.loglik(),
        variance=float(cov[0, 0]),
        correlation=float(cov[0, 1] / cov[0, 0]),
        _title=f"Equicorrelation model of {len(cov):,} variables",
        _reader=EquicorrelationArrays(Columns.of(Y, len(cov))),
    )
