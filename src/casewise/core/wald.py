"""The Wald test of one coefficient, which every call that tests a target shares."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._errors import InputError
from casewise._options import check_choice, check_probability
from casewise._runtime import Job
from casewise._text import number
from casewise._types import Floats
from casewise.core.conventions import ERROR_NAMES, USUAL, Convention
from casewise.core.fit import Fit, base_model_of, checked_convention, model_of
from casewise.core.interface import Model
from casewise.core.sandwich import TooFewError, Vcov, sandwich_of

# The tests in which each target has degrees of freedom of its own.
LAWS = {
    "satterthwaite": "a t test with Satterthwaite's degrees of freedom",
    "containment": "a t test with containment degrees of freedom",
    "given": "a t test with each estimate's own degrees of freedom",
}


@dataclass(frozen=True)
class WaldTest:
    """A two-sided test: its covariance, its degrees of freedom, its null value and its level."""

    vcov: Vcov | None = None  # None for the model's own covariance
    convention: Convention = USUAL
    null_value: float = 0.0
    alpha: float = 0.05
    error_name: str = "the model's own errors"  # for a summary, if there is no `vcov`

    @classmethod
    def of(cls, fit: Fit, df: object, null_value: object, alpha: object) -> "WaldTest":
        """Check a user's options, and take the fit's own `vcov`."""
        model, convention = base_model_of(fit), fit._convention
        if df is not None:
            rule = check_choice(df, "df", ("satterthwaite", "normal"))
            convention = checked_convention(fit, replace(convention, df=rule))
        if not isinstance(null_value, int | float | np.number) or not np.isfinite(null_value):
            raise InputError(f"null_value is {null_value!r:.60}. Pass a finite number.")
        vcov = fit._sandwich.vcov if fit._sandwich else None
        level, name = check_probability(alpha, "alpha"), model.error_name
        name = name if convention.errors is None else ERROR_NAMES[convention.errors]
        return cls(vcov, convention, float(null_value), level, name)

    @property
    def df(self) -> str | None:
        """The rule for the degrees of freedom, or None for those that go with the covariance."""
        return self.convention.df

    def coefficient_dfs(self, fit: Fit, job: Job) -> Floats:
        """Return the degrees of freedom of each coefficient of the full fit."""
        if self.df not in (None, "normal"):
            return self.convention.dfs(model_of(fit), job)
        own = fit._sandwich.df if fit._sandwich else fit._model.test_df
        return np.full(len(fit.names), np.inf if self.df else float(own))

    def error_and_df(self, model: Model, position: int, job: Job) -> tuple[float, float] | None:
        """Return a coefficient's error and degrees of freedom, or None if it has no error."""
        direction = model.coordinates.to_coef()[position]
        length = float(np.hypot.reduce(direction, initial=0))
        axis, df = direction / length, model.test_df
        root = self.convention.covariance_root(model, job)
        variance = (1 if root is None else (along(axis, root) ** 2).sum()) / model.scale.divisor
        if self.vcov is not None:
            try:
                sandwich = sandwich_of(model, self.vcov, job)
            except TooFewError:
                return None
            if sandwich.lost[position]:
                return None
            variance, df = float(((axis @ sandwich.root) ** 2).sum()), sandwich.df
        if self.df is not None:
            df = float(self.convention.dfs(model, job)[position])
        step = model.step_length if self.vcov is None else model.coordinates.resid_norm
        return float(length * step * np.sqrt(variance)), df

    def columns(self, estimates: Floats, errors: Floats, dfs: Floats) -> dict[str, Floats]:
        """Add the intervals and the p-values to these estimates."""
        from scipy import special

        reaches = -special.stdtrit(dfs, self.alpha / 2) * errors
        sizes = np.abs(estimates - self.null_value) / np.where(errors > 0, errors, np.nan)
        return {
            "estimate": estimates,
            "se": errors,
            "df": dfs,
            "lower": estimates - reaches,
            "upper": estimates + reaches,
            "p_value": 2 * special.stdtr(dfs, -sizes),
        }

    def describe(self, df: float) -> str:
        """Name the test in words that can follow "by", given the full fit's degrees of freedom."""
        law = "a z test" if np.isinf(df) else f"a t test on {df:,.0f} degrees of freedom"
        law = LAWS.get(self.df or "", law)
        errors = self.error_name if self.vcov is None else self.vcov.describe()
        against = f", against {number(self.null_value)}" * bool(self.null_value)
        return f"{law}{' and' if self.df in LAWS else ' with'} {errors}{against}"


def along(axes: Floats, root: Floats) -> Floats:
    """Return axes @ root, but 0 where a singular root leaves only rounding, which has no test."""
    product = axes @ root
    if root.shape[1] >= len(root):
        return product
    size, terms = (np.linalg.norm(x, axis=-1) for x in (product, np.abs(axes) @ np.abs(root)))
    return np.asarray(product * (size > 1e-10 * terms)[..., None])
