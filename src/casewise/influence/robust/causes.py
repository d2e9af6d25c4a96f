"""Decide whether the units that do not stand apart follow the model, and if not, why."""

from collections.abc import Sequence

import numpy as np

from casewise._runtime import Job
from casewise._text import printable
from casewise._types import Bools, Floats
from casewise.core.interface import Model
from casewise.influence.robust.law import MOST_SAMPLED, MOST_SCORED, RobustLaw, sampled
from casewise.influence.robust.split import Split, standard_scores
from casewise.influence.robust.statistics import has_single_rows
from casewise.influence.units import Units
from casewise.results.screen import MISFIT, crowded_level

# A cause must be beyond chance by so many standard errors, and large enough to matter.
EVIDENT = 3.7
LEAST_RATIO = 1.5  # of variances
LEAST_DISPERSION = 1.2
LEAST_IMBALANCE = 0.15  # in the share of the largest residuals that are positive
LEAST_REACH = 1.2  # of one tail over the other
HEAVY_DF = 5
LEAST_UNITS = 10
CORRELATED = "correlation within units"
CAP = 25.0  # on a square, so that no one unit makes a cause


def likely_causes(
    model: Model,
    units: Units,
    split: Split,
    law: RobustLaw,
    statistics: Floats,
    p_values: Floats,
    names: Sequence[str],
    job: Job,
) -> dict[str, str]:
    """Return each likely cause of a misfit, with its evidence in words.

    `statistics` is NaN for the units that stand apart. `p_values` are those of the model's own law
    at the clean fit, and `names` are those of all the coefficients.
    """
    names = model.axis_names(names)
    if law.mass is not None:
        return {law.mass.cause: law.mass.evidence}
    chosen = sampled(statistics, MOST_SCORED)
    if np.count_nonzero(chosen) < LEAST_UNITS or not model.null_law.assumes_variances:
        return {}
    squares, causes = statistics[chosen], dict[str, str]()
    outcome = _without_dispersion(model, job)
    if single := has_single_rows(model, units):
        rows = split.joined_among(chosen, lambda side: side.rows(job))
        if model.scale.known is not None and outcome is None:
            causes |= _overdispersion(squares, law)
        elif model.scale.known is None:
            causes |= _unequal_variance(squares, rows[:, :-1], law, names)
        if model.null_law.is_normal:
            causes |= _skew(np.copysign(squares, rows[:, -1]), "residuals")
    else:
        scores = standard_scores(split, chosen, None, job)
        causes |= _between_units(scores, model, units, law, names, outcome)
    of_rest = p_values[~np.isnan(statistics) & ~np.isnan(p_values)]
    if causes:  # each of these causes makes the tail heavy too
        return causes
    if crowded := too_many_small(of_rest, "model's"):
        if outcome is not None:
            return {outcome if units.sizes.max() == 1 else CORRELATED: crowded}
        return {"overdispersion" if _is_of_counts(model) else "heavy tails": crowded}
    # In one direction of several, a heavy tail hardly shows in the p-values.
    one_way = not single and model.null_law.is_normal and len(squares) >= 200
    if one_way and law.tail is not None and law.tail.df < HEAVY_DF:
        return {"heavy tails": f"in the {units.noun}s' effects on one coefficient"}
    return {}


def too_many_small(p_values: Floats, whose: str) -> str:
    """Describe an excess of small p-values in words, or return "" if there is none."""
    level = crowded_level(len(p_values), {cut: int((p_values < cut).sum()) for cut in MISFIT})
    if level is None:
        return ""
    share = f"{np.mean(p_values < level):.1%} of the {whose} p-values"
    return f"{share} are below {level:g}, where {100 * level:g}% would be"


def _is_of_counts(model: Model) -> bool:
    return model.scale.known is not None and model.null_law.draws_units


def _without_dispersion(model: Model, job: Job) -> str | None:
    """Name what too many surprising rows are, if each is a yes or a no and so has no dispersion."""
    if model.null_law.surprises is not None:
        return model.null_law.surprises
    rows = model.linked_rows(np.arange(0, model.n_obs, model.n_obs // MOST_SAMPLED + 1), job)
    return "too many unlikely outcomes" if rows is not None and rows.is_yes_no else None


def _excess_variance(squares: Floats, normal: bool) -> tuple[Floats, Bools]:
    """Return the mean of each column of squares, and whether it is evidently above 1."""
    from scipy import special

    known = ~np.isnan(squares)
    counts, capped = np.maximum(known.sum(axis=0), 1), np.where(known, np.fmin(squares, 1e4), 0)
    means = capped.sum(axis=0) / counts
    spreads = np.sqrt(np.maximum((capped**2).sum(axis=0) / counts - means**2, 2) / counts)
    evident = means - 1 > EVIDENT * spreads
    if normal:  # then the model says how much the mean can vary, which few units cannot
        evident |= special.chdtrc(counts, np.minimum(capped, 9).sum(axis=0)) < special.ndtr(
            -EVIDENT
        )
    return means, evident & (counts >= LEAST_UNITS)


def _overdispersion(squares: Floats, law: RobustLaw) -> dict[str, str]:
    (ratio,), (evident,) = _excess_variance(squares[:, None], normal=False)
    if not evident or ratio < LEAST_DISPERSION:
        return {}
    varies = ", and more so at some fitted values than at others" * (law.trend is not None)
    return {"overdispersion": f"the variance is {ratio:.3g} times the model's{varies}"}


def _unequal_variance(
    squares: Floats, design: Floats, law: RobustLaw, names: Sequence[str]
) -> dict[str, str]:
    """Look for unequal variance in the trend, and then along each axis of the design.

    The second test is Koenker's, between the two halves of the axis.
    """
    if law.trend is not None and law.trend.ratio > LEAST_RATIO:
        how = f"the variance changes {law.trend.ratio:.2g}-fold with the fitted value"
        return {"unequal variance": how}
    roots = np.sqrt(np.minimum(squares, CAP))
    halves = design > np.median(design, axis=0)
    counts = halves.sum(axis=0).clip(1, len(roots) - 1)
    gaps = (roots - roots.mean()) @ halves * (1 / counts + 1 / (len(roots) - counts))
    sizes = np.abs(gaps) / np.sqrt(1 / counts + 1 / (len(roots) - counts))
    axis = int(np.argmax(sizes))
    enough = EVIDENT + np.log(len(sizes)) / EVIDENT  # for having looked at each
    if sizes[axis] <= enough * roots.std() or abs(gaps[axis]) < 0.2 * roots.mean() or not axis:
        return {}
    return {"unequal variance": f"the variance changes with {printable(names[axis])}"}


def _skew(values: Floats, what: str) -> dict[str, str]:
    values = values[~np.isnan(values)]
    largest = values[np.argsort(np.abs(values))[-max(len(values) // 10, 1) :]]
    share = float(np.mean(largest > 0))
    if abs(share - 0.5) < max(LEAST_IMBALANCE, EVIDENT / 2 / np.sqrt(len(largest))):
        return {}
    # A rounded response has tied residuals, so the side that is a hair further out has them all.
    above, below = np.abs(np.quantile(values, [0.98, 0.02]))
    if max(above, below) < LEAST_REACH * min(above, below):
        return {}
    side = "positive" if share > 0.5 else "negative"
    return {"skew": f"{max(share, 1 - share):.0%} of the largest tenth of the {what} are {side}"}


def _between_units(
    scores: Floats,
    model: Model,
    units: Units,
    law: RobustLaw,
    names: Sequence[str],
    outcome: str | None,
) -> dict[str, str]:
    ratios, evident = _excess_variance(scores**2, model.null_law.is_normal)
    # Heavy tails raise the mean too, as the clean fit trims them, but not the median.
    typical = np.array(
        [
            np.median(column[~np.isnan(column)] ** 2) if ok else 0
            for column, ok in zip(scores.T, evident, strict=True)
        ]
    )
    evident &= np.minimum(ratios, typical / 0.455) > LEAST_DISPERSION
    axis = int(np.argmax(ratios * evident))
    counted = _is_of_counts(model)
    if counted and evident.mean() > 0.5 and ratios[axis] < 2 * np.median(ratios):
        times = f"{np.median(ratios):.3g} times"
        if outcome is None:
            return {"overdispersion": f"the variance is {times} the model's"}
        if units.sizes.max() == 1:
            return {outcome: f"the {units.noun}s' scores have {times} the model's variance"}
        return {
            CORRELATED: f"the {units.noun}s differ with {times} the variance that the model allows"
        }
    if evident.any() and units.noun != "row":
        what = "a missing slope" if axis and model.clusters else "a missing random effect"
        return {
            what: f"the {units.noun}s differ in {printable(names[axis])} with"
            f" {ratios[axis]:.3g} times the variance that the model allows"
        }
    if law.trend is not None and law.trend.ratio > LEAST_RATIO and not counted:
        on = "size" if law.trend.by_size else "fitted value"
        return {
            "unequal variance": f"the variance changes {law.trend.ratio:.2g}-fold with the {on}"
        }
    return _skew(scores[:, 0], "scores") if model.null_law.is_normal else {}
