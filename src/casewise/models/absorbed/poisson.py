"""Poisson regression with absorbed effects, by iterated weighted least squares."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels.families import glm
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.basis import orthonormalise_in_place, unit_grams
from casewise.core.design import Design
from casewise.core.estimates import Estimates, Scale
from casewise.core.family import Family, checked_response, mean_kurtosis
from casewise.core.interface import Refitter
from casewise.core.linked import LinkedRows
from casewise.core.newton import halve_step
from casewise.core.predictors import Predictor
from casewise.core.triangles import invert_lower, triangle
from casewise.influence.nulls.recentred import ScoreDraws, SimulatedModel
from casewise.models.absorbed.conditional import ConditionalSums, QuasiConditionalSums
from casewise.models.absorbed.factors import SingularEffectsError
from casewise.models.absorbed.linear import Absorbed
from casewise.models.absorbed.model import AbsorbedModel
from casewise.models.absorbed.projection import Projection
from casewise.models.common import REFITTABLE
from casewise.models.crossed.pattern import Pattern
from casewise.models.expansion import expanding

POISSON = Family("poisson", "log")
MOST_STEPS = 200
SETTLED = 1e-9  # of the longest step in a linear predictor
LEAST_ETA = -300.0  # a count whose mean underflows must still pull on the fit
MOST_EXCESS = 20.0  # of a held row's linear predictor over its response's logarithm
SEPARATED = -np.inf  # such a row's linear predictor, which gives it no weight


def deviance_of(y: Floats, prior: Floats, eta: Floats) -> float:
    return float(prior @ glm.moments(POISSON.codes, y, eta)[3])


def working_columns(x: Floats, y: Floats, prior: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """Return the weighted design with the Pearson residuals, and the weights' roots."""
    mean = np.exp(np.where(y > 0, np.maximum(eta, LEAST_ETA), eta))
    roots = np.sqrt(prior * mean)
    resid = prior * (y - mean) / np.where(roots > 0, roots, np.inf)
    return np.column_stack([x * roots[:, None], resid]), roots


def _within_range(y: Floats, eta: Floats) -> Floats:
    """Keep a row's weight finite and above zero. A row so far out is judged by its own `eta`."""
    return np.where(
        y > 0, np.clip(eta, LEAST_ETA, np.log1p(y) + MOST_EXCESS), np.minimum(eta, MOST_EXCESS)
    )


def in_empty_levels(pattern: Pattern, weights: Floats) -> Bools:
    """Return the rows that have a level whose weights are all zero."""
    return np.asarray(
        np.any([np.bincount(codes, weights)[codes] == 0 for codes in pattern.codes], axis=0)
    )


def _matching_totals(pattern: Pattern, y: Floats, prior: Floats, eta: Floats) -> Floats:
    """Shift each factor's effects in turn so that its levels fit their observed totals.

    A gross covariate can put one row's `eta` far beyond the reach of Newton's steps.
    """
    for codes in pattern.codes:
        peaks = np.full(codes.max() + 1, -np.inf)
        np.maximum.at(peaks, codes, eta)
        eta = eta - peaks[codes]
        observed, fitted = (
            np.bincount(codes, prior * values)[codes] for values in (y, np.exp(eta))
        )
        eta += np.log(observed / fitted)
    return eta


class Maximum(NamedTuple):
    eta: Floats
    change: Floats
    effects: Floats  # the change in the absorbed effects
    converged: bool


class _Rescaled(NamedTuple):
    """A design with its effects taken off again, and made orthonormal.

    A remote value leaves its mark on the other rows of its levels, and hardly any length besides.
    """

    x: Floats
    upper: Floats
    effects: Floats  # of the columns as they were

    @classmethod
    def of(cls, pattern: Pattern, x: Floats) -> "_Rescaled | None":
        projection = Projection(pattern, np.ones(len(x)))
        effects, within = projection.effects_of(x), projection.take_off(x.copy())
        upper = triangle(within)
        if np.linalg.svd(upper, compute_uv=False)[-1] < 1e-13 * np.linalg.norm(x):
            return None  # a coefficient is lost, as the refit will find
        return cls(within @ invert_lower(upper.T).T, upper, effects)

    def in_parent(self, lower: Floats, maximum: Maximum) -> tuple[Floats, Maximum]:
        """Express a fit to this design in terms of the design as it was."""
        change, lower = invert_lower(self.upper.T).T @ maximum.change, lower.copy()
        lower[:-1, :-1] = self.upper.T @ lower[:-1, :-1]
        effects = maximum.effects - self.effects @ change[:, None]
        return lower, maximum._replace(change=change, effects=effects)


def maximise(
    pattern: Pattern, x: Floats, y: Floats, prior: Floats, eta: Floats, job: Job
) -> Maximum:
    """Maximise the likelihood by Newton's method, from an `eta` that the model can give.

    Rows are separated if some direction lowers their means, which should be zero, and moves no
    other row. Newton's step becomes that direction once the other rows have settled.
    """
    eta = np.where(in_empty_levels(pattern, y), SEPARATED, eta)
    change, effects = np.zeros(x.shape[1]), np.zeros((pattern.firsts[-1], 1))
    deviance_at, ones = partial(deviance_of, y, prior), np.ones((len(y), len(pattern.levels)))
    deviance, references = deviance_at(eta), None
    for done in range(MOST_STEPS):
        job.report("fitting", done / (done + 5))
        columns, roots = working_columns(x, y, prior, eta)
        projection = Projection(pattern, roots, references)
        references, fitted = projection.references, projection.effects_of(columns)
        columns -= pattern.predict(projection.z, fitted)
        gram = columns.T @ columns
        step = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], 1e-13)[0]
        moved = fitted @ np.append(-step, 1)[:, None] / projection.unit
        move = np.where(roots > 0, x @ step + pattern.predict(ones, moved)[:, 0], 0.0)
        if move.min() < -0.5 and max(move.max(), -move[y > 0].min()) < 1e-5:
            eta, references = np.where(move < -1e-2, SEPARATED, eta), None
            deviance = deviance_at(eta)
            continue
        longest = np.abs(move).max()
        tries = 1 if longest < 1e-3 else 30  # the gain from so short a step is lost in rounding
        limit, too_long = deviance * (1 + 1e-10), max(longest / 5, 1)
        share, deviance = halve_step(deviance_at, eta, move, limit, tries, too_long)
        eta, change, effects = eta + share * move, change + share * step, effects + share * moved
        if longest**2 < SETTLED / 1000:  # as the next step would be about this one's square
            return Maximum(eta, change, effects, True)
    return Maximum(eta, change, effects, False)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedPoissonModel(AbsorbedModel, SimulatedModel, tag="absorbed poisson model"):
    """The linear model on the working weights and Pearson residuals."""

    x: Floats  # Q before it is weighted, up to the effects
    y: Floats
    prior: Floats
    eta: Floats
    converged: bool
    parent_eta: Floats | None = None  # of a `trimmed` fit: at every row that it was cut from
    family: Family = POISSON
    capabilities = REFITTABLE
    _shapes: ClassVar = AbsorbedModel._shapes | {"x": "n p", "y": "n", "prior": "n", "eta": "n"}

    @property
    def predictor(self) -> Predictor:
        return replace(super().predictor, link=self.family.link)

    @cached_property
    def roots(self) -> Floats:
        return np.asarray(np.sqrt(self.prior * np.exp(_within_range(self.y, self.eta))))

    @property
    def variance_names(self) -> tuple[str, ...]:
        return ("dispersion",) * self.family.quasi

    @property
    def dispersion(self) -> float:
        return 1.0 if self.scale.known else self.coordinates.resid_norm**2 / self.scale.divisor

    @cached_property
    def mean_kurtosis(self) -> float:
        return mean_kurtosis(self.family, self.linear_predictor(), self.prior, self.dispersion)

    @property
    def deviance(self) -> float:
        return deviance_of(self.y, self.prior, self.eta)

    def _fitted(
        self, members: Ints, directions: Floats, y: Floats, job: Job
    ) -> tuple[Self, Maximum] | None:
        assert self.pattern is not None
        kept = np.delete(np.arange(self.n_obs), members)
        if not y[kept].any():
            return None
        pattern, x, prior = self.pattern.take(kept), self.x[kept] @ directions, self.prior[kept]
        remote = self.sample.remote
        start = _Rescaled.of(pattern, x) if remote and remote.furthest_among(members) > 1 else None
        x = x if start is None else start.x
        maximum = maximise(pattern, x, y[kept], prior, self.eta[kept], job)
        columns, roots = working_columns(x, y[kept], prior, maximum.eta)
        projection = Projection(pattern, roots)
        floor = _rounding(self.family, y[kept], prior)
        lower = orthonormalise_in_place(projection.take_off(columns), floor, job)
        scale = _scale(self.family, len(kept), lower, projection)
        # Rows that are now separated may have been all that informed a coefficient.
        if scale.df < 1 or np.linalg.svd(lower[:-1, :-1], compute_uv=False)[-1] < 1e-6:
            return None
        x = x @ invert_lower(lower[:-1, :-1]).T
        if start is not None:
            lower, maximum = start.in_parent(lower, maximum)
        refit = self.refitted(
            members, projection, columns=columns, scale=scale, x=x, y=y[kept], prior=prior,
            coordinates=self.coordinates.moved(directions, lower, maximum.change), eta=maximum.eta,
            converged=maximum.converged,
        )  # fmt: skip
        return refit, maximum

    def fit_without(self, members: Ints, directions: Floats, job: Job) -> Self | None:
        fitted = self._fitted(members, directions, self.y, job)
        return fitted and fitted[0]

    def refitter(self, count: int, job: Job) -> Refitter | None:
        assert self.pattern is not None
        # A refit may have separated rows or empty levels, and is then only fitted afresh.
        sizes = np.bincount(self.pattern.codes[0], minlength=self.pattern.levels[0])
        if not (self.converged and self.dispersion and sizes.all() and np.isfinite(self.eta).all()):
            return None
        kind = QuasiConditionalSums if self.family.quasi else ConditionalSums
        return expanding(kind(self), count, None)

    def fit_simulated(self, rng: np.random.Generator, job: Job) -> Self | None:
        if self.family.quasi:
            seed = int(rng.integers(2**63))
            y = glm.draw_sample(self.family.codes, self.eta, self.prior, seed, self.dispersion)
        else:
            y = rng.poisson(self.roots**2) / self.prior
        fitted = self._fitted(np.zeros(0, np.intp), np.eye(self.scale.rank), y, job)
        return fitted and fitted[0]

    def compare(self, refit: Self, step: Floats, job: Job) -> tuple[float, float, Floats]:
        """Compare a refit.

        The displacement refits the effects to all rows, or is NaN if that fails.
        """
        assert self.pattern is not None
        eta = self.eta - self.x @ step * self.coordinates.resid_norm
        eta = _matching_totals(self.pattern, self.y, self.prior, eta)
        rise = np.nan
        with suppress(SingularEffectsError):
            profile = maximise(self.pattern, self.x[:, :0], self.y, self.prior, eta, job)
            if profile.converged:
                # Both fits have the observed total. A deviance would clip a mean that underflows.
                falls = np.where(self.y > 0, self.eta - profile.eta, 0.0)
                rise = max(2 * float(self.prior * self.y @ falls), 0)
        ratio = refit.dispersion / self.dispersion
        ratios = np.full(len(self.variance_names), ratio)
        return rise / self.dispersion, self.scale.rows / 2 * (ratio - 1) ** 2, ratios

    def trimmed(self, members: Ints, job: Job) -> Self | None:
        assert self.pattern is not None
        if (fitted := self._fitted(members, np.eye(self.scale.rank), self.y, job)) is None:
            return None
        (refit, maximum), pattern = fitted, self.pattern
        effects = pattern.predict(np.ones(pattern.codes.T.shape), maximum.effects)[:, 0]
        eta, known = self.eta + self.x @ maximum.change + effects, np.zeros(self.n_obs)
        eta[np.delete(np.arange(self.n_obs), members)] = refit.eta
        known[np.delete(np.arange(self.n_obs), members)] = refit.roots
        for codes in pattern.codes:  # a level that the refit lacks is fitted to its own rows
            means = np.exp(np.minimum(eta, -LEAST_ETA))
            counts, means = (np.bincount(codes, self.prior * values) for values in (self.y, means))
            free = (np.bincount(codes, known) == 0) & (counts > 0) & (means > 0)
            eta += np.log(np.where(free, counts, 1) / np.where(free, means, 1))[codes]
        return replace(refit, parent_eta=eta).keeping(refit.projection)

    def as_estimates(self) -> Estimates:
        return replace(super().as_estimates(), variances=self.parent_eta)

    def evaluate_at(self, estimates: Estimates, rows: Ints, job: Job) -> Self:
        lower, eta = estimates.coordinates.lower, cast(Floats, estimates.variances)[rows]
        x, y, prior = self.x[rows] @ invert_lower(lower[:-1, :-1]).T, self.y[rows], self.prior[rows]
        columns = working_columns(x, y, prior, _within_range(y, eta))[0]
        columns[:, -1] /= lower[-1, -1]
        return self.only(estimates, rows, columns=columns, x=x, y=y, prior=prior, eta=eta)

    def linear_predictor(self) -> Floats:
        return np.asarray(np.maximum(self.eta, self.eta[self.eta > SEPARATED].min()))

    def linked_rows(self, rows: Ints, job: Job) -> LinkedRows:
        """Count the error of a row's absorbed effects like a random effect's variance."""
        assert self.pattern is not None
        roots, projection = self.roots[rows], self.projection
        design = self.rows[rows, :-1] / np.where(roots > 0, roots, np.inf)[:, None]
        y, prior, eta = (values[rows] for values in (self.y, self.prior, self.eta))
        linked = LinkedRows.independent(self.family, y, prior, eta, design, self.dispersion)
        variances = projection.leverages_at(rows, projection.loadings(np.ones(len(rows))))
        return linked._replace(effect_variances=self.dispersion * variances)

    def residual_steps(self) -> Floats:
        some = self.roots > 0
        return self.family.residual_steps(self.eta[some], self.prior[some], self.dispersion)

    def draw_scores(self, units: Members, draws: ScoreDraws, job: Job) -> None:
        """Draw Q'e over each unit's own counts, plus a normal part for the effects' error."""
        ratios, axes, streams, seed, out, _ = draws
        whitened, index = self.unit_rows(units, job)
        direct = self.rows[units.rows]
        if self.known is not None:  # only a single row's own part is known from what is whitened
            single = np.repeat(units.sizes == 1, units.sizes)[:, None]
            direct = single * whitened**2 / np.where(direct != 0, direct, np.inf)
        eta = np.maximum(self.eta[units.rows], -300)
        glm.draw_scores(
            self.family.codes, direct, eta, self.prior[units.rows], self.dispersion * ratios, index,
            units.offsets, axes, streams, seed, out, job.threads,
        )  # fmt: skip
        total, part = (unit_grams(rows, index, units.offsets, job) for rows in (whitened, direct))
        values, vectors = np.linalg.eigh(axes @ (total - part)[:, :-1, :-1] @ axes.mT)
        values[values < 1e-10 * np.einsum("uii->u", total[:, :-1, :-1])[:, None]] = 0.0
        roots = vectors * np.sqrt(values)[:, None] @ vectors.mT
        for u in np.flatnonzero(values.any(axis=1)):
            out[u] += roots[u] @ np.random.default_rng([seed, streams[u]]).standard_normal(
                out[u].shape
            )


def _rounding(family: Family, y: Floats, prior: Floats) -> float:
    """Return the length of Pearson residuals below which no dispersion can be estimated."""
    return 1e-10 * float(np.sqrt(prior @ y)) * family.quasi


def _scale(family: Family, rows: int, lower: Floats, projection: Projection) -> Scale:
    known = None if family.quasi else float(lower[-1, -1] ** 2) or 1.0
    return Scale(rows, len(lower) - 1, True, known, projection.rank)


def absorbed_poisson_model(
    design: Design, family: Family, job: Job
) -> tuple[AbsorbedPoissonModel, Design, tuple[str, ...]]:
    """Return the model, the design without separated rows, and any doubts about the response."""
    if (family.name, family.link) != ("poisson", "log"):
        raise InputError(
            "Effects can be absorbed in a linear model, or a Poisson or quasi-Poisson one with the"
            f" log link, and this is {family}. Add them as dummies, with factor()."
            + " Terms for zero inflation go in zero=."
            * (family.name == "negative_binomial")
        )
    y, prior, doubts = checked_response(family, design)
    if not y.any():
        raise InputError(f"{design.response} is zero on every row. A Poisson model needs a count.")
    prior, start = np.array(prior), np.zeros(len(design.y))
    start[design.sample.positions] = np.log(y + y.mean() / 10)
    absorbed = Absorbed.of(design, None)
    assert absorbed.projection is not None
    pattern, target = absorbed.projection.pattern, replace(design, y=start).response_less_offset()
    rows, coordinates = absorbed.orthonormalise(design, design.X, target, None, job)
    eta, x = design.used(start) - rows[:, -1] * coordinates.resid_norm, rows[:, :-1]
    separated = in_empty_levels(pattern, y)
    if not separated.any():
        maximum = maximise(pattern, x, y, prior, eta, job)
        separated = maximum.eta == SEPARATED
    if separated.any():  # without them, other columns may be aliased
        return absorbed_poisson_model(design.without(separated, _status.SEPARATED), family, job)
    absorbed.scale(design, coordinates.rank)
    columns, roots = working_columns(x, y, prior, maximum.eta)
    projection = Projection(pattern, roots, absorbed.projection.references)
    lower = orthonormalise_in_place(projection.take_off(columns), _rounding(family, y, prior), job)
    model = AbsorbedPoissonModel(
        pattern=pattern, factors=absorbed.factors, columns=columns, sample=design.sample,
        coordinates=coordinates.moved(np.eye(coordinates.rank), lower, maximum.change),
        scale=_scale(family, design.rows, lower, projection), x=x @ invert_lower(lower[:-1, :-1]).T,
        y=y, prior=prior, eta=maximum.eta, converged=maximum.converged,
        family=family.of_response(y, prior),
    )  # fmt: skip
    return model.keeping(projection), design, doubts
