"""Run `screen` with the robust null, in memory."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise._text import counted
from casewise._types import Array, Bools, Bytes, Floats
from casewise.core.capabilities import Capability
from casewise.core.fit import Fit
from casewise.core.interface import Model
from casewise.influence.in_common import description
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.nulls.student import two_sided_tail
from casewise.influence.ranks import rejected
from casewise.influence.report import Lazy, about, on_all_lines
from casewise.influence.robust.causes import likely_causes
from casewise.influence.robust.clean import OUT_OF_TIME, clean_fit
from casewise.influence.robust.law import RobustLaw, detrended, law_key, learn_law
from casewise.influence.robust.remote import (
    holding_harm,
    model_bounds,
    remote_facts,
    robust_bounds,
)
from casewise.influence.robust.split import Side, Split, or_in_one_direction
from casewise.influence.robust.start import Start
from casewise.influence.screening import capped, ranked_columns, screened_lazily
from casewise.influence.units import RESTRICTIONS, Units, model_and_units
from casewise.results.robust import STATISTIC, RobustScreenResult

APART_RATE = 0.05  # the false discovery rate of the units that the search for causes leaves out
DIRECTION_SHARE = 0.1
MOST_SEARCHED = 50  # coefficients, for the sign of masking that a summary gives unasked


def screen_robustly(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> RobustScreenResult:
    model, units = _model_and_units(fit, by, subsets)
    clean = clean_fit(model, units, settings, job)
    split, statistics = clean.split, clean.statistics
    if settings.contrasts is not None:
        statistics = split.statistics(settings, job)
    status, values = screened_sides(split, settings, job)
    statistics, values = with_hidden_shifts(split, statistics, values, settings, job)
    barred = holding_harm(units, clean.harm)
    sound = np.where(barred, np.nan, statistics) if barred.any() else statistics
    law = learn_law(model, units, split, sound, settings.contrasts, job)
    at_clean_fit, statistics = values["p_value"](), detrended(law.trend, statistics, model, units)
    most = robust_bounds(clean.harm, units, law)
    columns = robust_columns(values, law, statistics, split.inside, most)
    apart = rejected(columns["p_value"](), "fdr", APART_RATE) & ~split.inside
    rest = np.where(apart | barred, np.nan, clean.statistics)
    causes = likely_causes(model, units, split, law, rest, at_clean_fit, fit.names, job)
    law = replace(law, causes=causes, count=len(split.inside), inside=int(split.inside.sum()))
    law = with_doubts(law, clean.failure, clean.anchors.number, clean.coded, units.noun)
    if not (cut_short := clean.failure == OUT_OF_TIME):
        fit._robust_laws[law_key(model, by, subsets, settings.contrasts)] = law
    warn_of(law.doubts)
    columns["p_value_model"] = _model_p_values(
        model, units, settings, job, len(split.sides) == 1, at_clean_fit
    )
    facts: dict[str, Any] = {"description": description(fit, model, units)}
    facts |= remote_facts(model.sample.remote, clean.harm)
    facts |= {"cut_short": True} if cut_short else {}
    return robust_result(fit, units, status, columns, law, settings, options, **facts)


def _model_and_units(fit: Fit, by: Any, subsets: Any) -> tuple[Model, Units]:
    if by is RESTRICTIONS:
        raise InputError(
            "null='robust' leaves data out, and cannot take by=RESTRICTIONS. Use null='model'."
        )
    model, units = model_and_units(fit, by, subsets)
    if subsets is not None and units.members is not None:
        rows, counts = np.unique(units.members.rows, return_counts=True)
        if (counts > 1).any():
            row = model.sample.positions[rows[np.argmax(counts > 1)]]
            raise InputError(
                f"subsets has row {row} in more than one set. With null='robust' a set is in the"
                " clean fit or out of it, so give sets that share no row."
            )
    return model, units


def screened_sides(
    split: Split, settings: ScreenOptions, job: Job
) -> tuple[Bytes, dict[str, Lazy]]:
    """Screen every live unit against the clean fit, by the model's own law."""

    def screened_side(side: Side) -> tuple[Bytes, dict[str, Lazy]]:
        peers = Peers(side.model, len(split.inside))
        kept = side.kept.pop() if side.kept and settings.contrasts is None else None
        return screened_lazily(side.model, side.units, settings, job, side.added, peers, kept)

    by_side = {id(side): screened_side(side) for side in split.sides}

    def column(name: str) -> Array:
        return split.joined(lambda side: by_side[id(side)][1][name]())

    status = split.joined(lambda side: by_side[id(side)][0])
    names = by_side[id(split.sides[0])][1]
    return status, {name: cache(partial(column, name)) for name in names}


def with_hidden_shifts(
    split: Split, statistics: Floats, columns: dict[str, Lazy], settings: ScreenOptions, job: Job
) -> tuple[Floats, dict[str, Lazy]]:
    """Raise the statistics, and lower the p-values, of units that are far out in one direction.

    For a unit outside the fit, the other coefficients can drown one large shift in cd. It is then
    tested on that coefficient too, at a small part of the level.
    """
    raised = or_in_one_direction(split, statistics, ~split.inside, settings.contrasts, job)
    hidden = np.flatnonzero(raised > 2 * statistics)
    if not len(hidden):
        return raised, columns
    p_value, (df, _) = columns["p_value"]().copy(), split.estimates.null_scale(of_rows=False)
    alone = np.maximum(two_sided_tail(raised[hidden], df) / DIRECTION_SHARE, np.finfo(float).tiny)
    p_value[hidden] = np.minimum(p_value[hidden], alone)
    return raised, columns | {"p_value": p_value.view}


def robust_columns(
    columns: dict[str, Lazy], law: RobustLaw, statistics: Floats, inside: Bools, most: Floats | None
) -> dict[str, Lazy]:
    """Add the robust screen's columns, and give each unit the larger of its two p-values.

    The learnt tail alone would flag any rare outcome, so the model's law must agree. `most` caps
    the p-value of each unit that has a harmful remote value.
    """
    p_value = columns["p_value"]()
    if law.tail is not None:
        p_value = np.fmax(p_value, law.tail(statistics))
    p_value = capped(p_value, most)
    return columns | {
        "p_value": p_value.view,
        "in_clean_fit": inside.view,
        STATISTIC: statistics.view,
    }


def _model_p_values(
    model: Model, units: Units, settings: ScreenOptions, job: Job, is_full: bool, at_clean: Floats
) -> Lazy:
    def computed() -> Floats:
        with job.again() as quiet:
            p_values = at_clean
            if not is_full:
                p_values = screened_lazily(model, units, settings, quiet)[1]["p_value"]()
            return capped(p_values, model_bounds(model, units, settings, quiet))

    return computed


def with_doubts(law: RobustLaw, failure: str, anchors: int, coded: int, noun: str) -> RobustLaw:
    """Add a warning for each way in which the clean fit falls short."""
    doubts, left_out = [], law.count - law.inside
    if failure:
        used = f"an earlier one, without {counted(left_out, noun)}" if left_out else "the full fit"
        doubts.append(
            f"The clean fit {failure}, so the screen uses {used}. Outliers may still mask"
            " each other."
        )
    if coded:
        remedy = "" if noun == "row" else " Give by=casewise.ROWS, to leave out those rows alone."
        doubts.append(
            f"The clean fit keeps {counted(coded, noun)} with a harmful remote value, because the"
            f" other {noun}s cannot be fitted by themselves.{remedy}"
        )
    if anchors:
        doubts.append(
            f"The clean fit would lose rank without {counted(anchors, noun)} that no other"
            f" supports. Where the only {noun}s that inform a coefficient disagree, any may be the"
            " sound one, so each is tested against another, if that can be fitted."
        )
    return replace(law, doubts=tuple(doubts))


def robust_facts(fit: Fit, law: RobustLaw) -> dict[str, Any]:
    # A model that was fitted elsewhere has coordinates about its estimates, and not about zero.
    origin = fit.coef - fit._model.coordinates.coef()
    return {
        "clean_coef": origin + law.estimates.coordinates.coef(),
        "clean_units": law.inside,
        "fit_units": law.count,
        "tail_df": np.nan if law.tail is None else law.tail.df,
        "tail_curve": None if law.tail is None else law.tail.curve,
        "causes": law.causes,
        "mass_advice": "" if law.mass is None else law.mass.advice,
    }


def robust_result(
    fit: Fit,
    units: Units,
    status: Bytes,
    columns: dict[str, Lazy],
    law: RobustLaw,
    settings: ScreenOptions,
    options: dict[str, Any],
    **facts: Any,
) -> RobustScreenResult:
    heading = about(fit, units, options, **robust_facts(fit, law), **facts)
    values = on_all_lines(units, status, ranked_columns(columns, fit._model, settings))
    heading = replace(heading, notes=heading.notes + law.doubts)
    return RobustScreenResult._of(values, heading, hidden=[STATISTIC])


def masked(model: Model, units: Units, cd: Lazy, job: Job) -> Bools:
    """Mark the units that a clean fit would start without, as a sign of masking for a summary."""
    normal = model.null_law.is_normal and model.can(Capability.TRIMMING)
    with job.again() as quiet:
        usable = normal and model.scale.rank <= MOST_SEARCHED
        start = Start.of(model, units, cd(), quiet) if usable else None
        if start is None:
            return np.zeros(len(units.live), bool)
        return ~start.widened(1.5).agrees(model, units, quiet) & ~np.isnan(cd())
