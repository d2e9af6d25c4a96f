"""The base class of the influence measures for linear and generalised linear models."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from casewise._errors import require
from casewise._types import Floats

if TYPE_CHECKING:
    import pandas as pd


class Influence:
    def __init__(self, results: Any, rank: int, df: int, scale: float) -> None:
        self.results, self.scale = results, scale
        self.nobs, self.k_vars = results.model.exog.shape
        self._rank, self._df = rank, df

    def _cooks_d(self) -> Floats:
        raise NotImplementedError

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """Cook's distance and its F tail area, which is only a yardstick and not a p-value."""
        from scipy import special

        distances = self._cooks_d()
        return distances, special.fdtrc(self._rank, self._df, distances)

    def _frame(self, dfbetas: Floats, **columns: Floats) -> "pd.DataFrame":
        data = self.results.model.data
        frame: pd.DataFrame = require("pandas", "tables").DataFrame(
            np.column_stack([dfbetas, self._cooks_d(), *columns.values()]),
            index=data.row_labels,
            columns=[*(f"dfb_{name}" for name in data.xnames), "cooks_d", *columns],
            copy=False,
        )
        return frame
