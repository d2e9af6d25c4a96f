"""The random effects given some rows, and units whitened given those."""

from functools import cached_property

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import unit_grams
from casewise.core.triangles import EPS
from casewise.models.crossed.factor import EffectsFactor
from casewise.models.crossed.pattern import CrossedRows

PRECISION = 1e-8
TOO_PRECISE = (
    "The residual variance is too small beside the random effects' for the arithmetic to tell it"
    " from zero. Average the rows that repeat each other, and drop their term."
)


class Conditional(EffectsFactor):
    """The effects given some rows of `loaded` data, whose covariance is V = I + Z Z'.

    M = Z'Z + I is over the `known` rows. By default those are all, and a unit is deleted from
    them. Otherwise it is added to them.
    """

    def __init__(self, data: CrossedRows, known: Bools | None = None) -> None:
        self.data, self.pattern, self.added = data, data.pattern, known is not None
        self.known = known
        self.z = data.z if known is None else data.z * known[:, None]
        self.layout = self.pattern.layout
        self.factored = np.zeros(self.layout.size(0))
        self.layout.add_rows(self.pattern.effects, self.z, None, self.factored)
        self.log_det = self.layout.factor(self.factored)  # of V, and NaN if that failed

    def breakdown(self) -> InputError:
        return InputError(TOO_PRECISE)

    def less_effects(self, columns: Floats, modes: Floats) -> Floats:
        resid = self.pattern.predict(self.data.z, -modes)
        resid += columns
        return resid

    @cached_property
    def _modes(self) -> Floats:
        return self.effects_of(self.data.columns)

    @cached_property
    def resid(self) -> Floats:
        return self.less_effects(self.data.columns, self._modes)

    def stacked(self, columns: Floats) -> Floats:
        """Return rows whose Gram matrix is columns' inv(V) columns, without cancellation."""
        modes = self.effects_of(columns)
        return np.vstack([self.less_effects(columns, modes), modes])

    @cached_property
    def leverages(self) -> Floats:
        """The diagonal of Z inv(M) Z'."""
        return self.leverages_at(slice(None), self.data.z)

    def is_stiff(self, units: Members) -> Bools:
        """Mark the units whose effects so outweigh their errors that inv(M) has too few digits."""
        z, dense = self.data.z[units.rows], self.pattern.dense
        weights = np.add.reduceat(np.einsum("ij,ij->i", z, z), units.offsets[:-1])
        typical = np.median(self.inverse[-(dense**2) :: dense + 1]) if dense else 0.0
        errors = EPS * (1 + weights * typical)
        if len(z) == len(units):
            return np.asarray(errors > PRECISION * self._row_variances(units.rows))
        return np.asarray(errors * (1 + weights * (not self.added)) > PRECISION)

    def _is_vast(self, units: Members) -> bool:
        """Tell whether this is one set so large that factoring M again is the quicker way."""
        rows, dense, total = len(units.rows), self.pattern.dense, len(self.z)
        if len(units) > 1 or rows < max(dense, total / 100):
            return False
        return self.pattern.cost(0) + 150 * total < dense**3 / 19

    def _row_variances(self, rows: Ints) -> Floats:
        return np.asarray(1 + self.leverages[rows] * (1 if self.added else -1))

    def whiten(self, units: Members, job: Job) -> Floats:
        """Return rows for each unit that have its Gram matrix given the other rows."""
        afresh = np.ones(1, bool) if self._is_vast(units) else self.is_stiff(units)
        if not afresh.any():
            return self.divided(units, self.resid[units.rows], job)
        rows, plain = (
            np.zeros((len(units.rows), self.data.columns.shape[1])),
            np.flatnonzero(~afresh),
        )
        if len(plain):
            some = units.take(plain)
            rows[np.repeat(~afresh, units.sizes)] = self.divided(some, self.resid[some.rows], job)
        for u in np.flatnonzero(afresh):
            span = slice(*units.offsets[u : u + 2])
            values, axes = np.linalg.eigh(self._gram_afresh(units.rows[span]))
            root = (axes * np.sqrt(np.maximum(values, 0))).T[::-1][: span.stop - span.start]
            rows[span][: len(root)] = root
        return rows

    def without(self, units: Members, job: Job) -> tuple[Floats, Floats]:
        """Return log det V and the columns' Gram matrix without each unit, and then with all.

        No unit may be stiff.
        """
        changes = np.zeros(len(units) + 1)
        rows = self.divided(units, self.resid[units.rows], job, changes[:-1])
        grams = unit_grams(rows, np.arange(len(rows)), np.append(units.offsets, len(rows)), job)
        return self.log_det + changes, self._gram - grams

    @cached_property
    def _gram(self) -> Floats:
        resid = self.resid if self.known is None else self.resid[self.known]
        return np.asarray(resid.T @ resid + self._modes.T @ self._modes)

    def _gram_afresh(self, rows: Ints) -> Floats:
        """Return a unit's Gram matrix by factoring M again, without or with its rows."""
        known = np.ones(len(self.z), bool) if self.known is None else self.known.copy()
        known[rows] = self.added
        other = Conditional(self.data, known)._gram
        return np.nan_to_num(other - self._gram) * (1 if self.added else -1)

    def divided(
        self, units: Members, rows: Floats, job: Job, log_dets: Floats | None = None
    ) -> Floats:
        """Divide each unit's `rows`, in place, by the root of its residuals' covariance.

        Of a unit with more rows than columns, only the Gram matrix is kept. Any `log_dets` get
        the log determinants of those covariances.
        """
        if len(rows) == len(units):
            variances = self._row_variances(units.rows)
            rows /= np.sqrt(variances)[:, None]
            if log_dets is not None:
                np.log(variances, out=log_dets)
        else:
            self.whiten_in_place(self.data.z, units, rows, self.added, None, job, log_dets)
        return rows
