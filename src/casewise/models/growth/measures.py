"""What deleting cells of Y does to C B D, with the covariance held."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from casewise._arrays import as_floats, check_order, is_pandas
from casewise._errors import InputError
from casewise._grouping import members_of
from casewise._runtime import chunks
from casewise._types import Bools, Floats, Ints
from casewise.core.triangles import triangle
from casewise.models.growth.model import GrowthModel, Layout

CD, LOSS = 0, 1  # rows of `Deleter.measures`
# A direction is lost below this share of its information, where that is found by subtraction,
LEAST_SHARE = 1e-10
LEAST_SINGULAR_VALUE = 1e-11  # or below this root of the share, where it is found from what is left


@dataclass(frozen=True, eq=False)
class Contrasts:
    """C's rows, or D's columns, as columns in the whitened coordinates."""

    matrix: Floats  # as given
    vectors: Floats

    @cached_property
    def variances(self) -> Floats:
        return np.asarray((self.vectors**2).sum(axis=0))

    @cached_property
    def shares(self) -> Floats:
        return np.asarray(self.variances / self.variances.sum())

    @cached_property
    def unit(self) -> Floats:
        return np.asarray(self.vectors / np.sqrt(self.variances))

    @cached_property
    def basis(self) -> Floats:
        return np.asarray(np.linalg.qr(self.unit)[0])

    def contributions(self, pulls: Floats) -> Floats:
        """Return each row's part in the distance, the mean loss and the trace loss."""
        squares = (pulls @ self.unit) ** 2
        return np.array(
            [((pulls @ self.basis) ** 2).sum(axis=1), squares.mean(axis=1), squares @ self.shares]
        )


def checked_contrasts(layout: Layout, C: Any, D: Any) -> tuple[Contrasts, Contrasts]:
    def checked(given: Any, name: str, turn: Floats) -> Contrasts:
        matrix = np.eye(len(turn)) if given is None else as_floats(given, name)
        columns = matrix[:, None] if matrix.ndim == 1 else matrix.T if name == "C" else matrix
        if columns.ndim != 2 or len(columns) != len(turn) or not np.isfinite(columns).all():
            what = "columns, as B has rows" if name == "C" else "rows, as B has columns"
            raise InputError(
                f"{name} has shape {matrix.shape}. It needs {len(turn)} finite {what}."
            )
        contrasts = Contrasts(columns, turn.T @ columns)
        if not (columns.size and columns.any(axis=0).all()) or (
            given is not None and np.linalg.matrix_rank(columns) < columns.shape[1]
        ):
            raise InputError(
                f"{name} is not of full rank. Leave out the contrasts that repeat others."
            )
        return contrasts

    check_order(C.T if is_pandas(C) else C, "C", layout.names[0])
    check_order(D, "D", layout.names[1])
    return checked(C, "C", layout.to_rows), checked(D, "D", layout.to_columns)


@dataclass(frozen=True, eq=False)
class Downdate:
    """The effect of one deletion. It is all NaN if what is left is not estimable."""

    change: Floats  # of the whitened B; zero at the design stage
    losses: Floats  # for each element of C B D


@dataclass(frozen=True, eq=False)
class Deleter:
    layout: Layout
    model: GrowthModel | None
    rows: Contrasts
    columns: Contrasts

    @cached_property
    def precision(self) -> Floats:
        return np.asarray(
            linalg.cho_solve(linalg.cho_factor(self.layout.cov), np.eye(len(self.layout.cov)))
        )

    @cached_property
    def group_resid(self) -> Floats:
        return self._resid_of(slice(None))

    @property
    def per_distance(self) -> float:
        """The ratio of `distance`, in the metric of S, to cd, in that of S / (n - m)."""
        return 1.0 if self.model is None or self.model.known else 1 / self.model.df

    def _resid_of(self, subjects: Ints | slice) -> Floats:
        between = self.layout.between[subjects]
        if self.model is None:
            return np.zeros((between.shape[1], len(self.layout.cov)))
        return between.T @ self.model.resid[subjects]

    def _kept(self, gone: Bools) -> tuple[Floats, Floats]:
        """Return the whitened design of the other times, and the map from residuals to their score.

        The times that are gone keep rows of zeros, so that masks can be stacked.
        """
        kept = ~gone[..., None]
        root = np.linalg.cholesky(np.where(kept & kept.mT, self.layout.cov, np.eye(kept.shape[-2])))
        # Reversed it is upper triangular, which `solve` substitutes in without pivoting.
        white = np.linalg.solve(root[..., ::-1, ::-1], (self.layout.within * kept)[..., ::-1, :])
        return np.asarray(white, float), np.linalg.solve(root.mT, white[..., ::-1, :])

    def rectangle(self, subjects: Ints | None, gone: Bools) -> Downdate:
        """Delete the same times from some subjects, or from all.

        `gone` may be a stack of masks. Two small decompositions make the Kronecker system diagonal.
        Both are of what is left, so a deletion that leaves little loses no precision.
        """
        white, to_score = self._kept(gone)
        _, times_left, time_axes = np.linalg.svd(white, full_matrices=False)
        m = self.layout.between.shape[1]
        subjects_left, axes, resid = np.zeros(m), np.eye(m), self.group_resid
        if subjects is not None:
            others = triangle(np.delete(self.layout.between, subjects, axis=0))
            (_, subjects_left, axes), resid = np.linalg.svd(others), self._resid_of(subjects)
        rest, times_rest = subjects_left[:, None] ** 2, times_left[..., None, :] ** 2
        left = rest + (1 - rest) * times_rest
        left[left.min(axis=(-2, -1)) < LEAST_SINGULAR_VALUE**2] = np.nan
        # Over all subjects the full score is zero, and is better left out than subtracted.
        score = resid @ (-to_score if subjects is None else self.layout.pull - to_score)
        change = axes.T @ (axes @ score @ time_axes.mT / left) @ time_axes
        excess = np.maximum((1 - rest) * (1 - times_rest), 0) / left
        losses = ((axes @ self.rows.unit) ** 2).T @ excess @ (time_axes @ self.columns.unit) ** 2
        return Downdate(change, losses)

    def pattern(self, gone: Bools) -> Downdate:
        """Delete any cells, by a sum with a Kronecker term for each distinct row of the mask."""
        kinds, kind_of = np.unique(gone, axis=0, return_inverse=True)
        alike, _ = members_of(kind_of.ravel(), len(kinds))
        (_, m), (_, p) = self.layout.between.shape, self.layout.within.shape
        upper, score = np.zeros((0, m * p)), np.zeros((m, p))
        for kind, subjects in zip(kinds, np.split(alike.rows, alike.offsets[1:-1]), strict=True):
            white, to_score = self._kept(kind)
            block = np.kron(triangle(self.layout.between[subjects]), triangle(white))
            upper = triangle(np.vstack([upper, block]))
            score += self._resid_of(subjects) @ (self.layout.pull - to_score)
        _, left, axes = np.linalg.svd(upper)
        if left[-1] < LEAST_SINGULAR_VALUE:
            left[:] = np.nan
        elements = axes @ np.kron(self.rows.unit, self.columns.unit)
        losses = np.maximum(left**-2 - 1, 0) @ elements**2
        change = axes.T @ (axes @ score.ravel() / left**2)
        return Downdate(change.reshape(m, p), losses.reshape(len(self.rows.variances), -1))

    def measures(self, downdate: Downdate) -> Floats:
        """Return cd, the mean loss of information and the trace loss."""
        seen = self.rows.basis.T @ downdate.change @ self.columns.basis
        traced = self.rows.shares @ downdate.losses @ self.columns.shares
        return np.array([(seen**2).sum(axis=(-2, -1)), downdate.losses.mean(axis=(-2, -1)), traced])

    def times(self, masks: Bools) -> Floats:
        """Return the `measures` of each set of times, deleted from all subjects."""
        values = np.empty((3, len(masks)))
        for some in chunks(len(masks), 100_000 // masks.shape[1] ** 2 + 1):
            values[:, some] = self.measures(self.rectangle(None, masks[some]))
        return values

    def subjects(self) -> Floats:
        """Return the `measures` of each subject, whose change has rank one."""
        between = self.layout.between
        left = 1 - np.einsum("ij,ij->i", between, between)
        left[left <= LEAST_SHARE] = np.nan
        values = self.rows.contributions(between) / left
        if self.model is not None:
            values[0] *= ((self.model.resid @ (self.layout.pull @ self.columns.basis)) ** 2).sum(
                axis=1
            ) / left
        return np.asarray(values)

    def cells(self) -> Floats:
        """Return the `measures` of each subject's measurement at each time."""
        between, pull, diagonal = self.layout.between, self.layout.pull, self.precision.diagonal()
        left = diagonal - np.outer(np.einsum("ij,ij->i", between, between), (pull**2).sum(axis=1))
        left[left < LEAST_SHARE * diagonal] = np.nan
        values = (
            self.rows.contributions(between)[:, :, None]
            * self.columns.contributions(pull)[:, None, :]
        )
        values /= left
        if self.model is not None:
            values[0] *= (self.model.resid @ self.precision) ** 2 / left
        return np.asarray(values)
