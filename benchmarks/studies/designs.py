"""Simulated studies for each model that `screen` takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

import casewise as cw


@dataclass(frozen=True)
class Departure:
    """From the model. The planted unit is the first."""

    planted: int = 0  # its rows
    shift: float = 0.0
    heavy: bool = False
    slope: bool = False


@dataclass(frozen=True)
class Draw:
    """Rows in clusters, and what the departure adds to their linear predictor."""

    rng: np.random.Generator
    groups: np.ndarray
    X: np.ndarray
    extra: np.ndarray
    heavy: bool

    @classmethod
    def of(cls, rng, units, sizes, departure):
        counts = rng.integers(sizes[0], sizes[1] + 1, units)
        counts[0] = departure.planted or counts[0]
        groups = np.repeat(np.arange(units), counts)
        between, within = rng.standard_normal(units)[groups], rng.standard_normal(len(groups))
        extra = departure.shift * (groups == 0)
        extra = extra + departure.slope * 0.5 * rng.standard_normal(units)[groups] * within
        X = np.column_stack([np.ones(len(groups)), between, within])
        return cls(rng, groups, X, extra, departure.heavy)

    @property
    def times(self):
        return np.arange(len(self.groups)) - self.groups.searchsorted(self.groups)

    def effect(self):
        return self.rng.standard_normal(self.groups[-1] + 1)[self.groups]

    def noise(self):
        n = len(self.groups)
        return self.rng.standard_t(3, n) / np.sqrt(3) if self.heavy else self.rng.standard_normal(n)

    def gaussian(self, shared=0.0):
        return self.X.sum(axis=1) + self.extra + shared * self.effect() + self.noise()

    def generalised(self, family, shared=0.0):
        """Heavy tails are noise in the linear predictor. Under a log link departures count half."""
        rng, spread = self.rng, 1.0 if family == "binomial" else 0.5
        eta = self.X @ [0.3, 0.3, 0.3] + shared * self.effect()
        eta = eta + spread * (self.extra + self.heavy * np.clip(self.noise(), -10, 10))
        mean = np.exp(eta + 1)
        return {
            "binomial": lambda: rng.binomial(1, special.expit(eta)),
            "poisson": lambda: rng.poisson(mean),
            "negative_binomial": lambda: rng.poisson(rng.gamma(4, mean / 4)),
            "gamma": lambda: rng.gamma(4, mean / 4),
            "inverse_gaussian": lambda: rng.wald(mean, 20),
        }[family]()


def linear(draw, **options):
    return cw.fit_linear(draw.gaussian(), draw.X, **options)


def mixed(draw):
    return cw.fit_mixed(draw.gaussian(1), draw.X, draw.groups)


def with_slope(draw):
    y = draw.gaussian(1) + 0.7 * draw.effect() * draw.X[:, 2]
    return cw.fit_mixed(y, draw.X, draw.groups, Z=draw.X[:, [0, 2]])


def correlated(structure, draw):
    y = draw.gaussian(1)
    if structure == "ar1":
        errors, times = draw.noise(), draw.times
        for time in range(1, times.max() + 1):
            at = np.flatnonzero(times == time)
            errors[at] = 0.6 * errors[at - 1] + 0.8 * errors[at]
        y = draw.X.sum(axis=1) + draw.extra + errors
    return cw.fit_gls(y, draw.X, correlation=structure, groups=draw.groups)


def glm(family, draw):
    link, shape = None if family == "binomial" else "log", 4 if "negative" in family else None
    return cw.fit_glm(draw.generalised(family), draw.X, family, link=link, shape=shape)


def glmm(family, draw):
    return cw.fit_mixed(draw.generalised(family, 0.7), draw.X, draw.groups, family=family)


def wide(draw):
    return (draw.extra + draw.effect() + draw.noise()).reshape(draw.groups[-1] + 1, -1)


def growth(draw):
    return cw.fit_growth(wide(draw), draw.X[::4, :2], np.vander(np.arange(4), 2))


def crossover(draw):
    treated = (draw.groups + draw.times) % 2
    return cw.fit_crossover(wide(draw).ravel(), draw.groups, draw.times, treated, reference=0)


def given_scores(draw):
    X = draw.X
    mean = np.exp(X @ cw.fit_glm(y := draw.generalised("poisson"), X, "poisson").coef)
    return cw.from_scores(
        X * (y - mean)[:, None],
        mean[:, None, None] * X[:, :, None] * X[:, None, :],
        simulate=lambda rng: X * (rng.poisson(mean) - mean)[:, None],
    )


@dataclass(frozen=True)
class Design:
    fit: Callable
    sizes: tuple[int, int] = (1, 10)
    grouped: bool = False  # the fit knows its own clusters

    def screen(self, rng, units, departure):
        draw = Draw.of(rng, units, self.sizes, departure)
        by = None if self.grouped or self.sizes == (1, 1) else draw.groups
        return cw.screen(self.fit(draw), by=by, replicates=0, rng=rng)


FAMILIES = ("binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian")
DESIGNS = {
    "Linear, rows": Design(linear, (1, 1)),
    "Linear": Design(linear),
    "Linear, with a prior": Design(partial(linear, restrictions={"x1": (1, 0.2)})),
    "Mixed": Design(mixed, grouped=True),
    "Mixed, with a slope": Design(with_slope, grouped=True),
    "Exchangeable": Design(partial(correlated, "exchangeable"), grouped=True),
    "AR(1)": Design(partial(correlated, "ar1"), grouped=True),
    "Unstructured": Design(partial(correlated, "unstructured"), (3, 4), grouped=True),
    **{f"GLM {name}, rows": Design(partial(glm, name), (1, 1)) for name in FAMILIES},
    **{f"GLM {name}": Design(partial(glm, name)) for name in FAMILIES},
    **{f"GLMM {name}": Design(partial(glmm, name), grouped=True) for name in FAMILIES[:2]},
    "Growth curves": Design(growth, (4, 4), grouped=True),
    "Cross-over": Design(crossover, (2, 2), grouped=True),
    "Equicorrelation": Design(lambda draw: cw.fit_equicorrelation(wide(draw)), (4, 4), True),
    "`from_scores`": Design(given_scores),
}
