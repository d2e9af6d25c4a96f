"""Find where a clean fit starts: the units that agree, at the full fit's variances and weights.

This is Rousseeuw and Van Driessen's FAST-LTS, but for how the starts' ends are compared. The
trimmed sum of squares prefers a tight group of high leverage, with a third of the good units, to
the good units alone. So each end first takes back all that agree with it, and then the least
variance wins, less what choosing so many units to leave out could gain by chance.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from casewise._kernels.robust import concentration
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.interface import Model
from casewise.influence.robust.statistics import (
    SEED,
    as_rows,
    has_single_rows,
    is_wide_with_one_direction,
    near_normal_scores,
    single_rows_of,
    some_of,
    thinned,
    whitened_rows,
)
from casewise.influence.units import Units

TAKE_BACK = 0.005  # a unit with a larger p-value agrees with a fit
LEAST_UNITS = 5
FIRST_SAMPLE, SECOND_SAMPLE = 300, 1500  # units; more where there are many coefficients
LEAST_STARTS, MOST_STARTS, FINALISTS = 10, 500, 8
START_BUDGET = 1e8  # of the starts' rows x coefficients squared
MOST_FOR_SMALL_STARTS = 60  # coefficients; beyond that hardly any would be free of outliers
CONCENTRATIONS, MOST_STEPS = 2, 10
PERFECT = 1e-22  # a variance this far below the full fit's is rounding
FAR = 3.5  # robust standard deviations, of the scores for one coefficient


def consistency(level: float) -> float:
    """Return the variance of a standard normal law whose tails beyond this level are cut off."""
    from scipy import special

    return float(special.chdtr(3, special.chdtri(1, level)) / (1 - level))


@lru_cache(maxsize=64)
def _cutoffs(p: int) -> Floats:
    """Return, for each df, the largest excess of a unit that agrees with a fit.

    It is a quantile of Student's t less 1, widened for the usual error of a prediction.
    """
    from scipy import special

    df = np.maximum(np.arange(200), 1)
    df[-1] = 10**9
    return np.asarray(-special.stdtrit(df, TAKE_BACK / 2) * np.sqrt(1 + p / (df + p)) - 1)


@dataclass(frozen=True, eq=False)
class Ends:
    """The fits to which the starts led, with the best first."""

    inside: Bools
    changes: Floats
    variances: Floats
    gains: Floats  # in log-likelihood over the fit of all the units, beyond chance


def settle(
    rows: Floats, offsets: Ints, starts: Bools, steps: int, least_variance: float, job: Job
) -> Ends:
    from scipy import special

    count, p, sizes = len(offsets) - 1, rows.shape[1] - 1, np.diff(offsets)
    least = (count + int(np.ceil(p / sizes.mean())) + 1) // 2
    inside, changes = starts.astype(np.uint8), np.empty((len(starts), p))
    squares, kept_share = np.empty(len(starts)), consistency(TAKE_BACK)
    for batch in job.batches("starting", len(starts), len(rows) * (200.0 + 30 * p + p * p)):
        concentration.settle(
            rows, offsets, inside[batch], least, steps, MOST_STEPS, least_variance, kept_share,
            _cutoffs(p), changes[batch], squares[batch], job.threads,
        )  # fmt: skip
    fitted, _, rank, _ = np.linalg.lstsq(rows[:, :-1], rows[:, -1])
    whole = ((rows @ np.append(fitted, -1)) ** 2).sum() / (len(rows) - rank)
    df, out = inside @ sizes - rank, count - inside.sum(axis=1)
    variances = np.maximum(squares / (kept_share * np.maximum(df, 1)), least_variance)
    usable = (variances > PERFECT * whole) & (df > 0)
    choices = -special.betaln(out + 1, count - out + 1) - np.log(count + 1)
    widest = np.maximum(whole, least_variance)
    gains = df / 2 * np.log(np.where(usable, widest, 1.0) / np.where(usable, variances, 1.0))
    # Few of those sets can be an end. On normal data, hardly any gains more than this cap.
    gains = np.where(usable, gains - np.minimum(choices, 8 + count / 100), -np.inf)
    order = np.unique(-gains.astype(np.float32), return_index=True)[1]
    return Ends(inside[order].view(bool), changes[order], variances[order], gains[order])


def _small_starts(count: int, rows: int, p: int) -> Bools:
    """Draw enough minimal starts for some to be free of outliers, as far as the budget goes."""
    each = int(np.ceil(p * count / rows))
    wanted = min(20 / 0.7 ** min(each, 50), MOST_STARTS, START_BUDGET / (rows * p * p))
    draws = np.random.default_rng(SEED).random((int(max(wanted, LEAST_STARTS)), count))
    return draws <= np.partition(draws, each - 1, axis=1)[:, each - 1 : each]


def _large_starts(rows: Floats, offsets: Ints) -> Bools:
    """Return starts of many units, for when no small start is likely to be free of outliers.

    They are all the units, those of low leverage, and those on the short side of the direction in
    which the design is most skewed.
    """
    means = np.add.reduceat(rows[:, :-1], offsets[:-1]) / np.diff(offsets)[:, None]
    leverage = np.add.reduceat((rows[:, :-1] ** 2).sum(axis=1), offsets[:-1]) / np.diff(offsets)
    keys = [np.zeros(len(means)), leverage]
    if len(means) == len(rows):
        centred = means - means.mean(axis=0)
        along = np.sqrt((centred**2).sum(axis=1))
        for _ in range(10):
            along = centred @ (along**2 @ centred)
            along /= np.abs(along).max() or 1.0
        keys.append(along)
    rank = int(0.6 * (len(means) - 1))
    return np.array([key <= np.partition(key, rank)[rank] for key in keys])


def search(rows: Floats, offsets: Ints, least_variance: float, job: Job) -> Ends | None:
    """Return the best ends, or None unless some units disagree by more than chance."""
    count, p = len(offsets) - 1, rows.shape[1] - 1
    if count < LEAST_UNITS or len(rows) < 2 * p + 2:
        return None
    few = min(count, max(FIRST_SAMPLE, 5 * p))
    best = settle(rows, offsets, _large_starts(rows, offsets), CONCENTRATIONS, least_variance, job)
    if p <= MOST_FOR_SMALL_STARTS:
        first = rows[: offsets[few]], offsets[: few + 1]
        starts = _small_starts(few, offsets[few], p)
        ends = settle(*first, starts, CONCENTRATIONS, least_variance, job)
        finalists = np.pad(ends.inside[:FINALISTS], ((0, 0), (0, count - few)))
        other = settle(rows, offsets, finalists, 0, least_variance, job)
        best = max(best, other, key=lambda end: end.gains[0])
    return best if best.gains[0] > 0 else None


@dataclass(frozen=True, eq=False)
class Start:
    """The fit on which a sample of the units agrees. Any other unit can be tested against it."""

    change: Floats | None
    variance: float
    centres: Floats | None  # of the standardised scores; None unless some are far out
    spreads: Floats | None

    @classmethod
    def of(cls, model: Model, units: Units, statistics: Floats, job: Job) -> "Start | None":
        """Search a sample of the units, and return None if it agrees with the full fit."""
        p, scale = model.scale.rank, model.scale
        known = np.flatnonzero(~np.isnan(statistics))
        if len(known) < LEAST_UNITS:
            return None
        sample = units.among(some_of(known, max(SECOND_SAMPLE, 10 * p), statistics))
        rows, offsets = as_rows(model, sample, job)
        fixed = scale.known is not None and not model.null_law.is_normal
        ends = search(rows, offsets, fixed / scale.divisor, job)
        change, variance = (None, np.inf) if ends is None else (ends.changes[0], ends.variances[0])
        centres = spreads = None
        as_whitened = model.whitened is not None or is_wide_with_one_direction(model, units)
        if len(rows) > len(sample.live) or not as_whitened:
            # Shifted clusters inflate a variance of their own, and hide behind it in one direction.
            design, starts = rows[:, :-1], offsets[:-1]
            resid = rows[:, -1] - (0 if change is None else design @ change)
            scores = _standardised(
                np.add.reduceat(design * resid[:, None], starts), np.add.reduceat(design**2, starts)
            )
            centres, spreads = _centres_and_spreads(scores)
            far = np.mean(np.abs(scores - centres) > FAR * spreads, axis=0)
            spreads = np.where((far * len(scores) >= 2) & (far > 0.005), spreads, np.inf)
            if np.isinf(spreads).all():
                centres = spreads = None
        return (
            None if change is None and spreads is None else cls(change, variance, centres, spreads)
        )

    def widened(self, factor: float) -> "Start":
        spreads = None if self.spreads is None else factor * self.spreads
        return replace(self, variance=factor**2 * self.variance, spreads=spreads)

    def agrees(self, model: Model, units: Units, job: Job) -> Bools:
        p, count = model.scale.rank, len(units.live)
        change = np.zeros(p) if self.change is None else self.change
        cutoff, sd = _cutoffs(p)[min(max(int(units.sizes.sum()) // 2, 1), 199)], self.variance**0.5
        agreeing, single = np.empty(count, bool), has_single_rows(model, units)
        wide = is_wide_with_one_direction(model, units)
        for batch in job.batches("starting", count, 20.0 + p if single or wide else 30.0 * p * p):
            if single or wide:
                if single and units.members is None:
                    rows, index = whitened_rows(model, units.part(batch), job)
                    of_batch = rows[index[0] : index[-1] + 1]
                else:
                    of_batch = single_rows_of(model, units.part(batch), job)
                agreeing[batch] = np.abs(of_batch @ np.append(-change, 1)) <= sd * (cutoff + 1)
                continue
            scores, information = near_normal_scores(model, units.part(batch), job)
            scores, diagonals = scores - information @ change, np.einsum("uii->ui", information)
            trace, size = diagonals.sum(axis=1), np.einsum("uij,uij->u", information, information)
            with np.errstate(divide="ignore", invalid="ignore"):
                squares = np.einsum("ui,ui->u", scores, scores) * trace / size
                agreeing[batch] = ~(np.sqrt(squares) / sd - trace / np.sqrt(size) > cutoff)
            if self.centres is not None and self.spreads is not None:
                gaps = np.abs(_standardised(scores, diagonals) - self.centres)
                agreeing[batch] &= (gaps <= FAR * self.spreads).all(axis=1)
        return agreeing


def _medians(values: Floats) -> Floats:
    """Return each column's median without its NaNs, in a fraction of the time of `np.nanmedian`."""
    ordered, counts = np.sort(values.T), np.count_nonzero(~np.isnan(values), axis=0)
    columns = np.arange(len(counts))
    return np.asarray((ordered[columns, (counts - 1) // 2] + ordered[columns, counts // 2]) / 2)


def _centres_and_spreads(values: Floats) -> tuple[Floats, Floats]:
    """Return a robust centre and standard deviation for each column.

    A large group to one side inflates the first estimates, so they are repeated without far values.
    """
    near = values
    for _ in range(3):
        centres = _medians(near)
        spreads = 1.4826 * _medians(np.abs(near - centres))
        near = np.where(np.abs(values - centres) <= 2.8 * spreads, values, np.nan)
    return centres, spreads


def have_far_residuals(model: Model, units: Units) -> Bools:
    """Mark the units with a marginal residual that is far out.

    Scores would miss them, as a wild value inflates the variance of its time, which then gets no
    weight.
    """
    resid = model.marginal_residuals()
    if resid is None:
        return np.zeros(len(units.live), bool)
    centres, spreads = _centres_and_spreads(thinned(resid, 20_000))
    far = (np.abs(resid - centres) > (np.sqrt(2 * np.log(resid.size)) + 1) * spreads).any(axis=1)
    if units.members is None:
        return np.asarray(far)
    return np.asarray(np.logical_or.reduceat(far[units.members.rows], units.members.offsets[:-1]))


def _standardised(scores: Floats, variances: Floats) -> Floats:
    return np.asarray(scores / np.sqrt(np.where(variances > 1e-20, variances, np.inf)))
