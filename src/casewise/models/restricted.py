"""Theil and Goldberger's mixed estimator: least squares with prior information as extra rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from casewise._arrays import as_floats, as_vector, check_order, checked_covariance, is_pandas
from casewise._errors import InputError, suggestion
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Array, Floats, Ints
from casewise.core.basis import Coordinates, orthonormalise
from casewise.core.capabilities import Capability
from casewise.core.design import Design, Sample
from casewise.core.estimates import Scale
from casewise.core.interface import WhitenedModel
from casewise.core.triangles import invert_lower
from casewise.influence.nulls.exact import ExactLaw


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Prior information: ``r = R @ coef + v``, with ``var(v) = residual_variance * V``.

    In place of one, ``restrictions={"price": (-0.7, 0.15)}`` gives means and standard deviations.

    Parameters
    ----------
    R : array_like of shape (k, p), or sequence of k str
        The combinations of coefficients, of full row rank; or coefficients' names.
    r : array_like of shape (k,)
        Their prior means.
    V : array_like of shape (k, k) or (k,), optional
        Their prior covariance, relative to the residual variance; or its diagonal.
    cov : array_like of shape (k, k) or (k,), optional
        In place of V: var(v) in the coefficients' own units. It becomes V on division by the
        residual variance of the fit without restrictions. Give exactly one of the two.

    Examples
    --------
    Two slopes that should be nearly equal:

    >>> import casewise as cw
    >>> prior = cw.Restrictions([[0, 1, -1, 0]], [0], cov=[0.01**2])
    >>> cw.fit("Y ~ X1 + X2 + X3", cw.datasets.hbk(), restrictions=prior).coef.round(2)
    array([-0.05, -0.18, -0.18,  0.4 ])
    """

    R: Any
    r: Any
    V: Any = None
    cov: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.V is None) == (self.cov is None):
            raise InputError("Restrictions needs V, or else cov, but not both.")


@dataclass(frozen=True, eq=False)
class Prior(Stored, tag="prior"):
    """The last k rows of a linear model are inv(lower) @ [R r]."""

    lower: Floats  # of V
    labels: Array


@dataclass(frozen=True, eq=False)
class Stacked:
    rows: Floats
    coordinates: Coordinates
    prior: Prior
    plain: Coordinates  # of the fit without restrictions


def stack(design: Design, restrictions: Any, job: Job) -> Stacked:
    R, r, spread, absolute, labels = _read(restrictions, design.names)
    positions, roots = design.sample.positions, design.root_weights()
    y = design.response_less_offset()
    plain = orthonormalise(design.X, y, positions, roots, job)[1]
    if absolute:
        if plain.resid_norm == 0 or len(positions) <= plain.rank:
            raise InputError("The data give no residual variance to relate the prior to. Pass V.")
        spread = spread * (len(positions) - plain.rank) / plain.resid_norm**2
    lower = np.asarray(np.linalg.cholesky(spread))
    extra = invert_lower(lower) @ np.column_stack([R, r])
    count = len(positions) + len(r)
    rows, coordinates = orthonormalise(
        np.vstack([design.used(design.X), extra[:, :-1]]),
        np.append(design.used(y), extra[:, -1]),
        np.arange(count),
        None if roots is None else np.append(roots, np.ones(len(r))),
        job,
    )
    return Stacked(rows, coordinates, Prior(lower, labels), plain)


def _read(given: Any, names: tuple[str, ...]) -> tuple[Floats, Floats, Floats, bool, Array]:
    if isinstance(given, Mapping):
        pairs = as_floats(list(given.values()), "restrictions")
        if pairs.shape != (len(given), 2) or not (pairs[:, 1] > 0).all():
            raise InputError("Give each restriction as name: (mean, standard deviation above 0).")
        given = Restrictions(list(given), pairs[:, 0], cov=pairs[:, 1] ** 2)
    if not isinstance(given, Restrictions):
        raise InputError("restrictions must be a casewise.Restrictions, or a dict by name.")
    R, labels = _matrix(given.R, names)
    named = labels if labels.dtype == object else None
    order = given.R.index if is_pandas(given.R) and given.R.ndim == 2 else named
    for name in ("r", "V", "cov"):
        part = getattr(given, name)
        order = part.index if order is None and is_pandas(part) else order
        check_order(part, name, order, order)
    r = as_vector(np.atleast_1d(given.r), "r")
    if R.shape != (len(r), len(names)):
        raise InputError(
            f"R has shape {R.shape}. For {len(r)} prior mean(s) and {len(names)} coefficients it"
            f" must be {(len(r), len(names))}."
        )
    if not (np.isfinite(R).all() and np.isfinite(r).all()):
        raise InputError("R or r has a missing or infinite entry. Correct it.")
    scaled = R / np.where(R.any(axis=0), np.abs(R).max(axis=0), 1)
    if np.linalg.matrix_rank(scaled) < len(r):
        raise InputError(
            "R is not of full row rank. Leave out the restrictions that repeat others."
        )
    name = "V" if given.cov is None else "cov"
    spread = as_floats(np.atleast_1d(getattr(given, name)), name)
    spread = checked_covariance(np.diag(spread) if spread.ndim == 1 else spread, name, len(r))
    return R, r, spread, name == "cov", labels


def _matrix(R: Any, names: tuple[str, ...]) -> tuple[Floats, Array]:
    """Return R as a matrix on all the coefficients, and a label for each restriction."""

    def places(chosen: list[Any]) -> Floats:
        for name in chosen:
            if name not in names:
                raise InputError(
                    f"restrictions names {name!r}, which is not a coefficient."
                    f" {suggestion(name, names)}"
                )
        return np.eye(len(names))[[names.index(name) for name in chosen]]

    R = [R] if isinstance(R, str) else R
    if isinstance(R, list | tuple) and R and all(isinstance(name, str) for name in R):
        return places(list(R)), np.array(R, object)
    R = R.to_frame().T if is_pandas(R) and R.ndim == 1 else R
    matrix = np.atleast_2d(as_floats(R, "R"))
    if getattr(getattr(R, "columns", None), "inferred_type", "") == "string":
        matrix = matrix @ places(list(R.columns))
    return matrix, np.arange(len(matrix))


@dataclass(frozen=True, eq=False)
class PriorRows(WhitenedModel):
    """A restricted model whose units are its restrictions, each given the others."""

    rows: Floats
    prior: Prior
    coordinates: Coordinates
    scale: Scale
    clusters = None
    converged = True
    null_law = ExactLaw()
    capabilities = Capability.IN_MEMORY | Capability.NULL_LAW | Capability.EXACT_STEP
    variance_names = ("residual",)

    @property
    def sample(self) -> Sample:
        count = len(self.prior.labels)
        return Sample(np.zeros(count, np.uint8), np.arange(count), self.prior.labels, None)

    def _axes(self, restrictions: Ints) -> Floats:
        """Return the combination of whitened rows that each restriction adds to the others."""
        columns = invert_lower(self.prior.lower)[:, restrictions]
        return np.asarray(columns / np.linalg.norm(columns, axis=0))

    def unit_rows(self, units: Members, job: Job) -> tuple[Floats, Ints]:
        axes = self._axes(units.rows)
        return axes.T @ self.rows[-len(axes) :], np.arange(len(units))

    def other_rows(self, members: Ints, directions: Floats, job: Job) -> Floats:
        others, turned = linalg.null_space(self._axes(members).T), self.rows @ directions
        return np.vstack([turned[: -len(others)], others.T @ turned[-len(others) :]])

    def separates(self, units: Members) -> bool:
        return False
