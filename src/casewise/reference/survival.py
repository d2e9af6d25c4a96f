"""Cox regression, from one risk set at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from casewise._types import Array, Bools, Floats, Ints
from casewise.reference.generalised import step_measures


@dataclass(frozen=True)
class Cohort:
    """Survival data, in which a row is at risk after its start and up to its stop."""

    start: Floats
    stop: Floats
    status: Bools
    X: Floats
    strata: Array
    weights: Floats
    offset: Floats
    efron: bool = True

    def without(self, rows: Ints) -> "Cohort":
        arrays = {name: array for name, array in vars(self).items() if name != "efron"}
        rest = {name: np.delete(array, rows, axis=0) for name, array in arrays.items()}
        return replace(self, **rest)

    def event_times(self, coef: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield each time's weighted events, and the rows' risks at each of its tied events."""
        risks = self.weights * np.exp(self.X @ coef + self.offset)
        for stratum, time in set(
            zip(self.strata[self.status], self.stop[self.status], strict=True)
        ):
            at_risk = (self.strata == stratum) & (self.start < time) & (time <= self.stop)
            failing = at_risk & self.status & (self.stop == time)
            gone = self.efron * np.arange(failing.sum())[:, None] / failing.sum()
            yield self.weights * failing, risks * (at_risk - gone * failing)


def likelihood(cohort: Cohort, coef: Floats) -> tuple[float, Floats, Floats]:
    """Return the log partial likelihood, each row's score residual, and the information."""
    X = cohort.X
    value, residuals, information = 0.0, np.zeros(X.shape), np.zeros((len(coef), len(coef)))
    for events, risks in cohort.event_times(coef):
        value += float(events @ (X @ coef + cohort.offset))
        for risk in risks:
            mass, shares = events.sum() / len(risks), risk / risk.sum()
            centred = X - shares @ X
            value -= mass * np.log(risk.sum())
            residuals += (events / len(risks) - mass * shares)[:, None] * centred
            information += mass * (centred.T * shares) @ centred
    return value, residuals, information


def fit(cohort: Cohort) -> Floats:
    coef = np.zeros(cohort.X.shape[1])
    for _ in range(100):
        value, residuals, information = likelihood(cohort, coef)
        step = np.linalg.solve(information, residuals.sum(axis=0))
        while likelihood(cohort, coef + step)[0] < value - 1e-9:
            step /= 2
        coef += step
        if step @ information @ step < 1e-20:
            break
    return coef


def unit_terms(cohort: Cohort, coef: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """Return the score and the information that are lost as these rows leave every risk set.

    The counts at each event time are taken as Poisson, with a rate of their own, which is found
    again without the rows. Under Efron's ties the first-order part is still the score residuals'.
    """
    X, others = cohort.X, ~np.isin(np.arange(len(cohort.X)), rows)
    score, information = likelihood(cohort, coef)[1][rows].sum(axis=0), np.zeros((len(coef),) * 2)
    for events, risks in cohort.event_times(coef):
        expected = events.sum() * (risks / risks.sum(axis=1, keepdims=True)).mean(axis=0)
        centred = X - expected @ X / expected.sum()
        information += (centred.T * expected) @ centred
        if (left := expected * others).any():
            again = X - left @ X / left.sum()
            score += ((events - expected) * others) @ (centred - again)
            information -= (again.T * left) @ again
    return score, information


def deletion(cohort: Cohort, coef: Floats, subsets: Sequence[Ints]) -> dict[str, Floats]:
    total = likelihood(cohort, coef)[2]
    terms = [unit_terms(cohort, coef, rows) for rows in subsets]
    return step_measures(total, [(-score, total - information) for score, information in terms])


def row_law(chances: Floats, scores: Floats, observed: Floats, noise: Floats, cd: float) -> Floats:
    """Return the chance of `cd` or more, and two moments, of |score + z noise|^2 for a normal z.

    The score is one of `scores`, with these chances. One that repeats the `observed` is a tie.
    """
    from scipy import stats

    squares, along, size = (scores**2).sum(axis=1), scores @ noise, noise @ noise
    roots = np.sqrt(np.maximum(along**2 - size * (squares - cd), 0))
    beyond = stats.norm.sf((roots - along) / size) + stats.norm.sf((roots + along) / size)
    ties = ((scores - observed) ** 2).sum(axis=1) <= 1e-12 * squares
    second = (squares + size) ** 2 + 4 * along**2 + 2 * size**2
    return np.asarray(np.array([np.where(ties, 1, beyond), squares + size, second]) @ chances)
