"""Exponential families and links: their names, their responses, and their laws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casewise._arrays import as_floats, is_pandas
from casewise._errors import OTHER_MODELS, InputError
from casewise._grouping import group
from casewise._kernels.families import glm
from casewise._kernels.families.dispersion import saturated_sums
from casewise._options import check_choice, check_positive
from casewise._runtime import chunks
from casewise._stored import Stored
from casewise._types import Array, Floats
from casewise.core.design import Design, row_name
from casewise.core.quasi import WHOLE, Lattice, whole_in

# Each family lists its default link first. Both tables keep the order of the kernels' family.pxd.
FAMILIES = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
    "inverse_gaussian": ("inverse_squared", "inverse", "log", "identity"),
    "negative_binomial": ("log", "identity", "sqrt"),
    "quasibinomial": ("logit", "probit", "cloglog", "log"),
    "quasipoisson": ("log", "identity", "sqrt"),
}
LINKS = ("identity", "log", "logit", "probit", "cloglog", "inverse", "inverse_squared", "sqrt")
COUNTS = ("binomial", "poisson", "negative_binomial")
# A rarer outcome adds next to nothing to Pearson's statistic, but for a chance too small to count.
MOST_KURTOSIS = 30.0
MOST_TALLIED = 1 << 16


@dataclass(frozen=True)
class Family(Stored, tag="family"):
    name: str  # for a quasi family, the name of the family whose variance it multiplies
    link: str
    shape: float = 0.0  # infinite at the negative binomial's Poisson limit
    free_shape: bool = False  # then the shape is an estimate, or a start for one
    quasi: bool = False
    whole: str = "nothing"  # what is a whole number in a quasi family's responses; see quasi.WHOLE

    @property
    def title(self) -> str:
        return "quasi" * self.quasi + self.name

    @property
    def linear(self) -> bool:
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def canonical(self) -> bool:
        return self.link == FAMILIES[self.name][0] and not self.shape

    @property
    def counts(self) -> bool:
        return self.name in COUNTS

    @property
    def known_dispersion(self) -> bool:
        return self.counts and not self.quasi

    @property
    def kind(self) -> int:
        return list(FAMILIES).index(self.name)

    @property
    def codes(self) -> dict[str, float]:
        return {
            "kind": self.kind, "link": LINKS.index(self.link), "shape": self.shape,
            "free_shape": self.free_shape, "quasi": self.quasi, "whole": WHOLE.index(self.whole),
        }  # fmt: skip

    def __str__(self) -> str:
        shape = f" of shape {self.shape:g}" if self.shape and not self.free_shape else ""
        return f"{self.title.replace('_', ' ')}{shape}, {self.link} link"

    def of_response(self, y: Floats, prior: Floats) -> "Family":
        whole = whole_in(y, prior, self.name == "binomial") if self.quasi else self.whole
        return replace(self, whole=whole)

    def lattice(self, prior: Floats, dispersion: Floats | float) -> Lattice:
        dispersion = np.maximum(dispersion, 1e-100)  # as a perfect fit has none
        return Lattice.of(self.name == "binomial", self.whole, prior, dispersion)

    def to_eta(self, mean: Floats) -> Floats:
        from scipy import special

        links: dict[str, Callable[[], Any]] = {
            "identity": lambda: mean,
            "log": lambda: np.log(mean),
            "logit": lambda: special.logit(mean),
            "probit": lambda: special.ndtri(mean),
            "cloglog": lambda: np.log(-np.log1p(-mean)),
            "inverse": lambda: 1 / mean,
            "inverse_squared": lambda: mean**-2,
            "sqrt": lambda: np.sqrt(mean),
        }
        with np.errstate(all="ignore"):
            return np.asarray(links[self.link]())

    def start(self, y: Floats, prior: Floats) -> Floats:
        """Return a linear predictor near the response, with its mean inside the valid range."""
        if self.name == "binomial":
            half = 0.5 * (min(y.mean(), 1 - y.mean()) or 1.0) if self.quasi else 0.5
            return self.to_eta((prior * y + half) / (prior + 2 * half))
        if self.counts:
            return self.to_eta(y + 0.5 * min(y.mean() or 1.0, 1.0))
        eta = self.to_eta(y)
        return np.where(np.isfinite(eta), eta, self.to_eta(np.array(np.abs(y).mean() or 1.0)))

    def saturated(self, y: Floats, prior: Floats, dispersion: float) -> Floats:
        """Return each row's log-likelihood at a mean equal to its response, weighted as in R."""
        from scipy.special import betaln, gammaln, xlogy

        if self.quasi:  # which has a likelihood only up to a constant
            return np.zeros(len(y))
        if self.name == "binomial":
            logliks, some = np.zeros(len(y)), (y > 0) & (y < 1)
            y, trials = y[some], prior[some]
            ways = -betaln(trials * y + 1, trials * (1 - y) + 1) - np.log(trials + 1)
            logliks[some] = ways + trials * (xlogy(y, y) + xlogy(1 - y, 1 - y))
            return logliks
        if self.name == "gaussian":
            return np.asarray(-np.log(2 * np.pi * dispersion / prior) / 2)
        k = self.shape or 1 / dispersion
        if self.name == "inverse_gaussian":
            each = -np.log(2 * np.pi * dispersion * y**3) / 2
        elif self.name == "gamma":
            each = k * np.log(k) - k - gammaln(k) - np.log(y)
        else:
            each = xlogy(y, y) - gammaln(y + 1) - y
            if self.shape:
                rows, alphas = np.arange(len(y) + 1), np.full(len(y), 1 / k)
                each += saturated_sums(
                    self.kind, np.ascontiguousarray(y), np.ones(len(y)), rows[:-1], rows[1:], alphas
                )[0]
        return np.asarray(prior * each)

    def loglik(self, y: Floats, prior: Floats, deviance: float) -> float:
        """Return R's logLik, which takes an unknown dispersion as the deviance over the rows."""
        dispersion = self.likelihood_dispersion(len(y), float(prior.sum()), deviance)
        return self.loglik_at(y, prior, deviance, dispersion)

    def likelihood_dispersion(self, rows: int, total_weight: float, deviance: float) -> float:
        total = rows if self.name == "gaussian" else total_weight
        return 1.0 if self.known_dispersion or self.shape else deviance / total

    def loglik_at(self, y: Floats, prior: Floats, deviance: float, dispersion: float) -> float:
        if self.quasi:
            return np.nan
        if dispersion <= 0:
            return np.inf
        if self.name == "negative_binomial":
            y, prior = tally(y, prior)
        sums = (self.saturated(y[rows], prior[rows], dispersion).sum() for rows in chunks(len(y)))
        return float(sum(sums) - deviance / dispersion / 2)

    def precision(self, prior: Floats, dispersion: Floats | float) -> Floats:
        """Return each row's trials, exposure or shape. It is 1 if the shape is estimated."""
        return np.ones(len(prior)) if self.free_shape else prior / dispersion

    def excess_kurtosis(self, eta: Floats, prior: Floats, dispersion: float = 1.0) -> Floats:
        mean, _, variance, _ = glm.moments(self.codes, eta, eta)
        if self.quasi:
            return self.lattice(prior, dispersion).excess_kurtosis(variance)
        precision = self.precision(prior, dispersion)
        if self.name == "binomial":
            return np.asarray((1 / variance - 6) / np.maximum(np.rint(precision), 1))
        kurtoses = {"gamma": 6.0, "inverse_gaussian": 15 * mean, "poisson": 1 / variance}
        kurtosis = kurtoses[self.name] if self.name in kurtoses else 1 / variance + 6 / self.shape
        return np.asarray(kurtosis / precision)

    def kurtosis_sum(self, eta: Floats, prior: Floats, dispersion: float) -> float:
        """Sum the rows' excess kurtosis, clipped for counts, for the error of a dispersion."""
        each = self.excess_kurtosis(eta, prior, dispersion)
        return float((np.clip(each, -1.5, MOST_KURTOSIS) if self.counts else each).sum())

    def residual_steps(self, eta: Floats, prior: Floats, dispersion: float) -> Floats:
        """Return the gap between each row's possible Pearson residuals, or 0 if continuous."""
        variance = glm.moments(self.codes, eta, eta)[2]
        discrete = self.whole != "nothing" if self.quasi else self.counts
        steps = prior if self.free_shape or self.whole == "responses" else 1.0
        return np.asarray(discrete * steps / np.sqrt(prior * variance * (dispersion or 1)))

    def two_sided_tail(
        self, y: Floats, mean: Floats, prior: Floats, dispersion: Floats | float = 1.0
    ) -> Floats:
        """Return the chance of a response at least as far from the mean, on either side.

        The dispersion divides a free shape.
        """
        if self.quasi:
            return self.lattice(prior, dispersion).two_sided_tail(y, mean)
        precision = self.precision(prior, dispersion)
        if self.name == "binomial":
            precision = np.maximum(np.rint(precision), 1)
            if (precision == 1).all() and ((y == 0) | (y == 1)).all():
                chance = np.where(y == 1, mean, 1 - mean)  # the other outcome is as far, or nearer
                return np.where(chance < 0.5 - 1e-9, chance, 1.0)
        centre, gap = precision * mean, precision * np.abs(y - mean)
        low, high = centre - gap, centre + gap
        if self.known_dispersion:  # ties count, and a fraction counts as its nearer neighbour
            slack = 1e-9 * (1 + high)
            low, high = np.floor(low + slack), np.ceil(high - slack) - 1
            count = np.rint(precision * y)
            low = np.where(y < mean, np.maximum(low, count), low)
            high = np.where(y > mean, np.minimum(high, count - 1), high)
        return np.asarray(np.minimum(self._outside(low, high, mean, precision, dispersion), 1.0))

    def _outside(
        self, low: Floats, high: Floats, mean: Floats, precision: Floats, dispersion: Floats | float
    ) -> Floats:
        """Return the chance that precision x response is at most `low` or above `high`.

        `scipy.stats` would serve for every family, but importing it takes longer than most audits.
        """
        from scipy import special

        below: Array
        above: Array
        if self.name == "inverse_gaussian":
            from scipy import stats

            law = stats.invgauss(mean / precision, scale=precision**2)
            return np.asarray(law.cdf(low) + law.sf(high))
        if self.name == "gamma":
            below = special.gammainc(precision, np.maximum(low, 0) / mean)
            return np.asarray(below + special.gammaincc(precision, high / mean))
        least, most = np.maximum(low, 0) + 1, np.maximum(high, 0) + 1
        if self.name == "poisson":
            below = special.gammaincc(least, precision * mean)
            above = special.gammainc(most, precision * mean)
        elif self.name == "binomial":
            below = special.betainc(precision - low, least, 1 - mean)
            above = special.betainc(most, precision - high, mean)
            below[low >= precision], above[high >= precision] = 1.0, 0.0
        else:
            shape: Any = self.shape
            if self.free_shape:  # a larger one is the Poisson, and would cost SciPy its digits
                shape = 1 / np.maximum(dispersion / self.shape, 1e-8 / (1 + mean))
            below = special.betainc(precision * shape, least, shape / (shape + mean))
            above = special.betainc(most, precision * shape, mean / (shape + mean))
        return np.asarray(np.where(low < 0, 0.0, below) + np.where(high < 0, 1.0, above))


def plain_name(name: object) -> object:
    """Spell a family or a link as casewise does, if it is text."""
    if not isinstance(name, str):
        return name
    text = "_".join(name.lower().replace(".", " ").replace("-", " ").split())
    return "inverse_squared" if text == "1/mu^2" else text


def choose_family(family: object, link: object, shape: object) -> Family:
    if isinstance(family, str) and plain_name(family) == "quasi":
        raise InputError(
            "family='quasi' needs a variance, which the family's name gives here. Use"
            " 'quasipoisson' for mu, 'quasibinomial' for mu(1-mu), 'gamma' for mu^2, or"
            " 'inverse_gaussian' for mu^3."
        )
    name = check_choice(plain_name(family), "family", FAMILIES, OTHER_MODELS)
    links = FAMILIES[name]
    chosen = links[0] if link is None else check_choice(plain_name(link), f"The {name} link", links)
    if shape is not None and name != "negative_binomial":
        raise InputError(
            f"shape is for family='negative_binomial', and this is {name}. Leave it out."
        )
    if name.startswith("quasi"):
        return Family(name.removeprefix("quasi"), chosen, quasi=True)
    if shape is None:
        free = name == "negative_binomial"
        return Family(name, chosen, float(free), free)
    value = check_positive(shape, "shape")
    if np.isinf(value):
        raise InputError("shape is infinite. Use family='poisson'.")
    return Family(name, chosen, value)


def mean_kurtosis(family: Family, eta: Floats, prior: Floats, dispersion: float) -> float:
    sums = (family.kurtosis_sum(eta[rows], prior[rows], dispersion) for rows in chunks(len(eta)))
    return sum(sums) / len(eta)


def tally(y: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Return the distinct counts, and the total weight of each."""
    if y.max() < MOST_TALLIED and ((counts := y.astype(np.intp)) == y).all():
        weights = np.bincount(counts, prior)
        return np.flatnonzero(weights).astype(float), weights[weights > 0].astype(float)
    values, places = np.unique(y, return_inverse=True)
    return values, np.bincount(places, prior).astype(float)


def binomial_response(y: Any, name: str) -> tuple[Any, Floats | None, tuple[Any, ...]]:
    """Turn two labels, or [successes, failures], into proportions.

    Returns the proportions, any trials, and any labels, of which the last is a success.
    """
    if np.ndim(y) == 2 and np.shape(y)[1] == 2:
        counts = as_floats(y, name)
        if (bad := (counts < 0) | np.isinf(counts)).any():
            row = int(np.argmax(bad.any(axis=1)))
            raise InputError(f"{name} has a negative or infinite count at row {row}. Correct it.")
        trials = counts.sum(axis=1)
        return _like(y, counts[:, 0] / np.where(trials == 0, 1, trials)), trials, ()
    categorical = str(getattr(y, "dtype", "")) == "category"
    if not categorical and np.asarray(y).dtype.kind in "biuf":
        return y, None, ()
    labels = group(y, name)
    levels = labels.labels.tolist()
    if not categorical and not any(isinstance(level, str) for level in levels):
        return y, None, ()
    order = list(getattr(y, "cat", y).categories) if categorical else sorted(levels, key=str)
    if len(levels) != 2 and len(order) != 2:
        raise InputError(
            f"{name} has {len(levels)} distinct label(s), and a binomial response needs two."
        )
    success = order[1] if len(order) == 2 else max(levels, key=order.index)
    values = np.array([*(float(level == success) for level in levels), np.nan])
    failure = order[0] if len(order) == 2 else min(levels, key=order.index)
    return _like(y, values[labels.codes]), None, (failure, success)


def _like(original: Any, values: Floats) -> Any:
    """Give the values the original's index, if it has one, so that the rows keep their labels."""
    if not is_pandas(original):
        return values
    import pandas as pd

    return pd.Series(values, index=original.index)


def checked_response(family: Family, design: Design) -> tuple[Floats, Floats, tuple[str, ...]]:
    """Return copies of the response and prior weights on the rows used, and any warnings."""
    y = np.array(design.used(design.y))
    ones = np.broadcast_to(1.0, len(y))  # which take no memory
    prior = ones if design.weights is None else np.array(design.used(design.weights))

    def at(where: Any) -> str:
        place = int(np.argmax(where))
        return (
            f"{y[place]:g} at {row_name(int(design.sample.positions[place]), design.sample.index)}"
        )

    if family.name == "binomial":
        bad, needs = (y < 0) | (y > 1), "0, 1 or a proportion, with the trials as weights"
    elif family.counts:
        bad, needs = y < 0, "a count, which is never negative"
    else:
        bad, needs = (y <= 0) & (family.name != "gaussian"), "a value above 0"
    if bad.any():
        raise InputError(
            f"{design.response} is {at(bad)}. The {family.title} family needs {needs}."
        )
    if not family.known_dispersion:
        return y, prior, ()
    fractional = np.abs(y - np.rint(y)) > 1e-9
    if fractional.any():
        fractional &= np.abs(prior * y - np.rint(prior * y)) > 1e-3
    if not fractional.any():
        return y, prior, ()
    doubt = (
        f"{design.response} is {at(fractional)}, which makes a fractional count, not a whole one."
    )
    return y, prior, (doubt,)


def is_yes_no(y: Floats) -> bool:
    """Tell whether y is all 0 or 1. Its first rows settle most other responses quickly."""
    return all(((some == 0) | (some == 1)).all() for some in (y[:100], y))


class RowKind(NamedTuple):
    """The facts about a model's rows that decide the wording of a remark on dispersion."""

    yes_no: bool
    weighted: bool  # whether any row counts as more than one

    @classmethod
    def of(cls, y: Floats, prior: Floats) -> "RowKind":
        return cls(is_yes_no(y), bool(prior.max() > 1))


def dispersion_remarks(
    family: Family, rows: RowKind, pearson: float, df: float, remedy: str
) -> tuple[str, ...]:
    from scipy import special

    binary = rows.yes_no or family.name == "binomial"
    if (binary and not rows.weighted) or not family.known_dispersion or family.free_shape or df < 1:
        return ()
    if pearson < 1.2 * df or special.chdtrc(df, pearson) > 0.01:
        return ()
    seen = f"the Pearson statistic is {pearson / df:.3g} times its degrees of freedom"
    if rows.yes_no:
        return (
            f"Each yes/no row counts as often as its weight, and {seen}. That makes every unit look"
            " influential. Unless the weights are numbers of identical cases, divide them by their"
            " mean.",
        )
    remedy = "Leave out shape, to estimate it." if family.shape else remedy
    return (
        f"Overdispersion: {seen}. That makes every unit look influential, and the p-values too"
        f" small. {remedy}",
    )
