"""The `comparison` call, which describes an average effect by another program's matrices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._arrays import as_matrix, as_vector, check_length
from casewise._errors import InputError
from casewise._options import check_choice, check_flag, check_positive
from casewise._types import Floats
from casewise.core.averages import LinearRows, RowAverage, Term
from casewise.core.family import LINKS
from casewise.core.fit import Fit, model_of
from casewise.core.targets import BoundTarget, Target


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Target, tag="comparison"):
    name: str
    designs: tuple[Floats, ...]  # the high one and any low one, each with the offset last
    link: str
    weights: Floats
    per: float
    grid: bool

    def __repr__(self) -> str:
        return f"casewise.comparison(..., name={self.name!r})"

    def _bind(self, fit: Fit) -> list[BoundTarget]:
        rows, columns = self.designs[0].shape
        if columns - 1 != len(fit.names):
            raise InputError(
                f"The comparison has {columns - 1} columns, and the fit has {len(fit.names)}"
                " coefficients. Give one for each of fit.names."
            )
        positions = np.arange(rows)
        if not self.grid:
            sample = model_of(fit).sample
            check_length(rows, "The comparison", len(sample.status), "the fit's input")
            positions = sample.positions
        designs, weights = [design[positions] for design in self.designs], self.weights[positions]
        if not np.isfinite(designs).all() or not (weights >= 0).all() or not weights.any():
            raise InputError(
                "The comparison has a value that is not finite in a row that it averages, or its"
                " weights are negative or all 0. Correct those."
            )
        high = LinearRows.of(designs[0])
        terms = [Term(1 / self.per, high)]
        terms += [Term(-1 / self.per, LinearRows.of(low, high)) for low in designs[1:]]
        if self.link == "identity":
            difference = (designs[0] - sum(designs[1:])) / self.per
            terms = [Term(1, LinearRows.of(difference).without_rounding())]
        average = RowAverage(self.name, self.link, tuple(terms), 0.0, positions)
        average = replace(average, weights=weights if np.ptp(weights) else None)
        return [average.held() if self.grid or average.is_fixed else average]


def comparison(
    high: Any,
    low: Any = None,
    *,
    link: str = "identity",
    offset: Any = None,
    weights: Any = None,
    per: float = 1,
    grid: bool = False,
    name: str = "the comparison",
) -> Target:
    """Describe the mean difference between the predictions of two designs.

    Parameters
    ----------
    high : array_like of shape (n, p)
        A design with a row for each of the fit's input rows, and a column for each coefficient.
    low : array_like of shape (n, p), optional
        The design to compare it with. Without one, the target is the mean prediction.
    link : str, default "identity"
        The link whose inverse turns a row's linear predictor into its prediction.
    offset : array_like of shape (n,), optional
        A known part of both linear predictors.
    weights : array_like of shape (n,), optional
        Each row's weight in the mean. Weights of 0 and 1 pick a subgroup.
    per : float, default 1
        What to divide the difference by, such as the small step that gives a slope.
    grid : bool, default False
        True takes the rows for a grid of any length, which no deletion changes.
    name : str, default "the comparison"
        What results call the target.

    Returns
    -------
    Target
        For `estimate`, `leave_one_out`, `overturn` and `audit`, or the `contrasts` of a diagnostic.

    Notes
    -----
    This is `effect` for a fit that has no formula to evaluate, such as one by `from_matrices`. It
    is the average comparison of marginaleffects [1]_. A deleted unit's rows leave the mean.

    References
    ----------
    .. [1] Arel-Bundock, V., Greifer, N. and Heiss, A. (2024). How to interpret statistical models
       using marginaleffects for R and Python. Journal of Statistical Software 111(9), 1-32.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit_glm([0, 1, 0, 1, 1], [[1, 0], [1, 0], [1, 1], [1, 1], [1, 1]], "binomial")
    >>> risk_difference = cw.comparison([[1, 1]] * 5, [[1, 0]] * 5, link="logit")
    >>> cw.estimate(fit, risk_difference)["estimate"].round(3)
    array([0.167])
    """
    designs = [as_matrix(high, "high"), *([] if low is None else [as_matrix(low, "low")])]
    if designs[0].shape != designs[-1].shape:
        raise InputError(
            f"high has shape {designs[0].shape}, and low has {designs[-1].shape}. Give both the"
            " same rows and columns."
        )

    def of_rows(values: Any, title: str, default: float) -> Floats:
        vector = np.full(len(designs[0]), default) if values is None else as_vector(values, title)
        check_length(len(vector), title, len(designs[0]), "high")
        return vector.copy()

    known = of_rows(offset, "offset", 0.0)
    return Comparison(
        str(name),
        tuple(np.column_stack([design, known]) for design in designs),
        check_choice(link, "link", LINKS),
        of_rows(weights, "weights", 1.0),
        check_positive(per, "per"),
        check_flag(grid, "grid"),
    )
