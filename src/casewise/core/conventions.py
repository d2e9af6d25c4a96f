"""The ways in which other programs test a model that casewise fits in the same way as they do.

A convention is a rule and not a number, so that every refit is tested as that program would.
"""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.interface import Model
from casewise.core.vcov import small_sample_counts

DF_RULES = ("satterthwaite", "normal", "residual", "containment")
ERROR_NAMES = {
    "observed": "errors from the observed information of all the parameters",
    "conditional": "errors that take the variances and the weights as known",
    "(n-p)/n": "the model's own errors, with their variances times (n - p) / n",
    "n/(n-p)": "the model's own errors, with their variances times n / (n - p)",
    "(n-1)/(n-p)": "the model's own errors, with their variances times (n - 1) / (n - p)",
}


@dataclass(frozen=True, eq=False)
class Nesting(Stored, tag="nesting"):
    """A design with nested grouping factors, from which nlme counts degrees of freedom."""

    X: Floats  # with a row for each input row
    factors: tuple[Ints, ...]  # the codes of each input row, with the outermost factor first

    def dfs(self, positions: Ints, rank: int) -> Floats:
        """Give each column the groups of the outermost level at which it is constant.

        That count is less the groups of the level above, and less the columns of its own level.
        """
        X, counts = self.X[positions], []
        levels = np.zeros(X.shape[1], np.intp)
        for codes in self.factors:
            _, firsts, places = np.unique(codes[positions], return_index=True, return_inverse=True)
            levels += (X[firsts[places]] != X).any(axis=0)
            counts.append(len(firsts))
        is_constant = np.ptp(X, axis=0) == 0
        spare = np.diff([0, *counts, len(X)]).astype(float)
        if rank < X.shape[1]:  # a deletion has taken a level, and with it a column
            scaled = X / np.maximum(np.abs(X).max(axis=0), 1e-300)
            outer = (scaled[:, levels <= level] for level in range(len(spare)))
            spare -= np.diff([0, *(np.linalg.matrix_rank(Q) if Q.size else 0 for Q in outer)])
        else:
            spare -= np.bincount(levels, minlength=len(spare))
        spare[1:] += not X[0, is_constant].any()  # nlme adds one if there is no intercept
        return np.where(is_constant, spare.max(), spare[levels])


@dataclass(frozen=True, eq=False)
class Convention(Stored, tag="test convention"):
    """A rule for the degrees of freedom and one for the errors. None stands for casewise's own."""

    df: str | None = None  # one of DF_RULES, or "given" for the model's `coefficient_dfs`
    errors: str | None = None  # a key of ERROR_NAMES
    nesting: Nesting | None = None  # for "containment"

    @property
    def is_usual(self) -> bool:
        return self.df is None and self.errors is None

    @property
    def keeps_bounds(self) -> bool:
        """Whether the proofs hold, which assume the model's own errors and critical values."""
        return self.errors is None and self.df in (None, "satterthwaite")

    def covariance_root(self, model: Model, job: Job) -> Floats | None:
        """Return what stands in for the model's `covariance_root`."""
        if self.errors is None:
            return model.covariance_root
        if self.errors == "observed":
            return model.observed_root(job)
        if self.errors == "conditional":
            return model.conditional_root(job)
        rows, _, parameters = small_sample_counts(model)
        left = rows - parameters or np.nan
        factors = {"(n-p)/n": left / rows, "n/(n-p)": rows / left, "(n-1)/(n-p)": (rows - 1) / left}
        root = np.eye(model.scale.rank) if model.covariance_root is None else model.covariance_root
        return np.asarray(root * np.sqrt(factors[self.errors]))

    def dfs(self, model: Model, job: Job) -> Floats:
        """Return the degrees of freedom of each coefficient, and of any target that follows."""
        if self.df == "satterthwaite":
            return model.satterthwaite_df(job)
        if self.df == "given":
            return _with_targets(model.coefficient_dfs, model)
        if self.df == "containment":
            assert self.nesting is not None
            return _with_targets(self.nesting.dfs(model.sample.positions, model.scale.rank), model)
        df = {"normal": np.inf, "residual": model.scale.df}.get(self.df or "", model.test_df)
        return np.full(len(model.coordinates.uncentre), float(df))


def _with_targets(dfs: Floats, model: Model) -> Floats:
    """Give a target the fewest degrees of freedom among the coefficients that it uses."""
    to_coef = np.nan_to_num(model.coordinates.to_coef())
    if len(to_coef) == len(dfs):
        return dfs
    axes, lengths = to_coef[: len(dfs)], np.linalg.norm(to_coef[: len(dfs)], axis=1, keepdims=True)
    weights = np.linalg.lstsq((axes / np.maximum(lengths, 1e-300)).T, to_coef[len(dfs) :].T)[0]
    return np.append(dfs, [least_df(dfs, column) for column in weights.T])


def least_df(dfs: Floats, weights: Floats) -> float:
    """Return the least of the `dfs` whose weights are more than rounding."""
    sizes = np.abs(weights)
    return float(dfs[sizes >= 1e-7 * sizes.max()].min())


USUAL = Convention()
