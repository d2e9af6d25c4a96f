"""The measures that follow from one Newton step without each row."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.compat._base import Influence
from casewise.core.basis import orthonormalise
from casewise.core.design import prepare, row_name

if TYPE_CHECKING:
    import pandas as pd


class OneStepInfluence(Influence):
    """The base of the one-step measures.

    `weights` holds each row's information on its linear predictor.
    """

    resid: Floats

    def __init__(self, results: Any, weights: Floats) -> None:
        model = results.model
        if not (weights >= 0).all():
            row = row_name(int(np.argmin(weights >= 0)), model.data.row_labels)
            raise InputError(f"The information of {row} is not positive. Give observed=False.")
        with Job() as job:
            # Any response will do, as only the design's columns are kept.
            design = prepare(
                model.endog, model.exog, weights=weights, names=model.exog_names,
                threads=job.threads,
            )  # fmt: skip
            self._used = design.sample.positions
            rows, coordinates = orthonormalise(
                design.X, design.y, self._used, design.root_weights(), job
            )
        warn_of(coordinates.doubts(design.names)[: int(coordinates.rank < len(design.names))])
        super().__init__(results, coordinates.rank, results.df_resid, float(results.scale))
        self._basis, self._to_coef = rows[:, :-1], coordinates.to_coef()

    @cached_property
    def _kept(self) -> Ints:
        """The columns that are not aliased."""
        return np.flatnonzero(~np.isnan(self._to_coef[:, 0]))

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        raise NotImplementedError

    @cached_property
    def d_params(self) -> Floats:
        raise NotImplementedError

    @cached_property
    def _slopes(self) -> Floats:
        """The derivative of each row's mean with respect to its linear predictor."""
        raise NotImplementedError

    @cached_property
    def _rest(self) -> Floats:
        return np.where(self.hat_matrix_diag < 1 - 1e-12, 1 - self.hat_matrix_diag, np.nan)

    @cached_property
    def resid_studentized(self) -> Floats:
        return np.asarray(self.resid / np.sqrt(self._rest))

    @property
    def resid_studentized_internal(self) -> Floats:
        return self.resid_studentized

    @property
    def dfbeta(self) -> Floats:
        return self.d_params

    @cached_property
    def dfbetas(self) -> Floats:
        return np.asarray(self.d_params / self.results.bse)

    @cached_property
    def params_one(self) -> Floats:
        return np.asarray(self.results.params - self.d_params)

    @cached_property
    def d_linpred(self) -> Floats:
        kept = self._kept
        return np.asarray(
            np.einsum("ij,ij->i", self.results.model.exog[:, kept], self.d_params[:, kept])
        )

    @cached_property
    def d_linpred_scaled(self) -> Floats:
        X = self.results.model.exog
        variances = np.einsum("ij,ij->i", X @ self.results.cov_params(), X)
        return np.asarray(self.d_linpred / np.sqrt(variances))

    @cached_property
    def d_fittedvalues(self) -> Floats:
        return self.d_linpred * self._slopes

    @cached_property
    def d_fittedvalues_scaled(self) -> Floats:
        return np.asarray(self.d_linpred_scaled * np.sign(self._slopes))

    def summary_frame(self) -> "pd.DataFrame":
        """Gather the main measures in a table.

        Returns
        -------
        pandas.DataFrame of shape (n, p + 4)
            Under the model's row labels: `dfbetas` as a `dfb_` column for each coefficient, then
            `cooks_d`, `standard_resid`, `hat_diag` and `dffits_internal`.
        """
        return self._frame(
            self.dfbetas,
            standard_resid=self.resid_studentized,
            hat_diag=self.hat_matrix_diag,
            dffits_internal=self.d_fittedvalues_scaled,
        )
