"""Compute each partition's p-values, with the random streams and adjustment of the whole table."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add, attrgetter, itemgetter
from typing import Any, NamedTuple, cast

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Array, Bools, Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.fit import Fit
from casewise.core.interface import BaseModel, Model, WhitenedModel
from casewise.core.operators import single_rows
from casewise.dask_backend.diagnostics import PartitionedUnits, PartitionUnits
from casewise.dask_backend.graph import Parts
from casewise.dask_backend.ranking import ranked
from casewise.dask_backend.table import DaskResult, Lines, ResultBuilder
from casewise.influence.contrasts import measured
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import LEAST_LIMIT, Peers, RowKurtosis, draw_limit, shares_of
from casewise.influence.ranks import rounded
from casewise.influence.report import Lazy
from casewise.influence.screening import Arrays, measure, screen_columns, screened
from casewise.models.glm.model import GlmModel
from casewise.models.glm.null_law import counts_others

POOLED = ("quantile_pooled", "quantile_pooled_robust")
MOST_FOURTH_MOMENTS = 40  # coefficients; the tensor has the fourth power of that


@dataclass(frozen=True, eq=False)
class GlobalSummary:
    """What each partition is told of all the units and rows."""

    count: int
    several_weights: bool = False
    mean_kurtosis: float = np.nan
    fourth_moments: Floats | None = None
    limit: float = LEAST_LIMIT


class PartitionPeers(Peers):
    """Answers for the other units from a summary, and records what must be finished with them."""

    def __init__(self, model: Model, whole: GlobalSummary, ranks: Floats | None) -> None:
        super().__init__(model, whole.count)
        self.whole, self._ranks = whole, ranks
        self.first_limit, self.mean_kurtosis = whole.limit, whole.mean_kurtosis
        self.tallies: list[Array] = []
        self.active, self.unbeaten = np.zeros(0, np.intp), 0

    def ranks(self, cd: Floats) -> Ints:
        assert self._ranks is not None
        return np.nan_to_num(self._ranks - 1).astype(np.intp)

    def any_has(self, several_weights: Bools) -> bool:
        return self.whole.several_weights

    def pooled_shares(self, tally: Array, buckets: Array) -> Floats:
        self.tallies.append(tally)
        return buckets

    def next_limit(self, active: Ints, unbeaten: int, alpha: float, adjust: str) -> float:
        self.active, self.unbeaten = active, unbeaten
        return self.first_limit

    def others_kurtosis(
        self, model: WhitenedModel, kurtosis: RowKurtosis, units: Members, spans: Floats, job: Job
    ) -> Floats:
        assert self.whole.fourth_moments is not None
        forms = spans @ spans.mT
        flat = forms.reshape(len(forms), -1)
        rows, index = model.unit_rows(units, job)
        projected = np.einsum("ij,ijk->ik", rows[index, :-1], spans[units.owners])
        fourths = kurtosis(units.rows) * (projected**2).sum(axis=1) ** 2
        of_members = np.add.reduceat(fourths, units.offsets[:-1])
        return np.asarray((flat @ self.whole.fourth_moments * flat).sum(axis=1) - of_members)


class PartitionDistances(NamedTuple):
    keys: Array  # each live unit's distance, and its position to break a tie
    known: int
    several_weights: bool
    kurtosis: float


def _measure(settings: ScreenOptions, local: PartitionUnits, job: Job) -> PartitionDistances:
    model, units = local.model, local.units
    kurtosis = 0.0
    if model and settings.law.needs_kurtosis:
        kurtosis = cast(GlmModel, model).mean_kurtosis * model.n_obs
    if model is None or not len(units.live):
        return PartitionDistances(np.zeros(0, complex), 0, False, float(kurtosis))
    _, task = measure(model, units, settings, Peers(model, len(units.live)), job, local.added)
    keys = rounded(task.cd) + 1j * local.positions[units.live]
    known = int(np.count_nonzero(~np.isnan(task.cd)))
    return PartitionDistances(keys, known, bool(task.several_weights().any()), float(kurtosis))


def _sums(part: PartitionDistances) -> list[float]:
    return [len(part.keys), *part[1:]]


def _fourth_moments(local: PartitionUnits, job: Job) -> Floats | float:
    if local.model is None:
        return 0.0
    model, count = cast(GlmModel, local.model), local.model.n_obs
    rows, index = model.unit_rows(single_rows(count), job)
    total: Floats | float = 0.0
    for batch in job.batches("moments", count, 100.0 * model.scale.rank**2):
        q = rows[index[batch], :-1]
        pairs = (q[:, :, None] * q[:, None, :]).reshape(len(q), -1)
        total = total + pairs.T * model.excess_kurtosis(batch) @ pairs
    return total


class SideTotals(NamedTuple):
    """The totals of one side of a clean fit, whose units are screened apart from the others."""

    estimates: Estimates
    added: bool
    rows: int
    units: int  # on both sides together


def _whole(
    fit: Fit, units: PartitionedUnits, settings: ScreenOptions, side: SideTotals | None
) -> tuple[GlobalSummary, Parts]:
    """Summarise all the units, and rank them if there are draws. A pass is spent only if needed."""
    estimates = side.estimates if side else units.runner.estimates
    scale, contrasts = estimates.scale, measured(fit._model, settings.contrasts)
    no_ranks = Parts.of_values([None])
    undrawn = settings.law.is_closed_form(settings.replicates, units.runner.noun == "row")
    if undrawn and not settings.law.needs_kurtosis:
        return GlobalSummary(0), no_ranks
    if undrawn and scale.known is not None:
        whole, ranks = GlobalSummary(fit.n_obs), no_ranks
    else:
        parts, sums = units.reported("deleting", partial(_measure, settings), _sums)
        count, known, several, kurtosis = np.sum(sums, axis=0).tolist()
        count, rows = (side.units, side.rows) if side else (count, scale.rows)
        whole = GlobalSummary(int(count), several > 0, kurtosis / rows)
        ranks = no_ranks if undrawn else ranked(parts.map(attrgetter("keys")), int(known)).persist()
    deleted = settings.law.needs_kurtosis and not (side and side.added)
    if not deleted or not counts_others(cast(BaseModel, estimates), whole.count, contrasts):
        return whole, ranks
    if scale.rank > MOST_FOURTH_MOMENTS:
        raise InputError(
            f"With so few rows for {scale.rank} coefficients, each unit's null law needs all the"
            " rows. Fit the computed table."
        )
    moments = np.asarray(sum(units.map(_fourth_moments).compute()))
    return replace(whole, fourth_moments=moments), ranks


class PartitionScreen(NamedTuple):
    local: PartitionUnits  # without its model, which is large
    values: Arrays
    tallies: list[Array]
    active: Ints
    unbeaten: int


def _screen(
    settings: ScreenOptions,
    whole: GlobalSummary,
    local: PartitionUnits,
    job: Job,
    ranks: Floats | None,
) -> PartitionScreen:
    bare = replace(local, units=local.units.without_members(), model=None)
    if local.model is None or not len(local.units.live):
        return PartitionScreen(
            bare, {"cd": np.zeros(0), "p_value": np.zeros(0)}, [], np.zeros(0, np.intp), 0
        )
    peers = PartitionPeers(local.model, whole, ranks)
    values = screened(local.model, local.units, settings, peers, job, added=local.added)
    return PartitionScreen(bare, values, peers.tallies, peers.active, peers.unbeaten)


def _draw_further(
    settings: ScreenOptions,
    whole: GlobalSummary,
    local: PartitionUnits,
    job: Job,
    ranks: Floats,
    screen: PartitionScreen,
) -> PartitionScreen:
    """Draw more replicates for the few units whose p-values are still undecided."""
    assert local.model is not None
    peers = PartitionPeers(local.model, whole, ranks[screen.active])
    p_value = screen.values["p_value"].copy()
    active_units = local.units.among(screen.active)
    again = screened(local.model, active_units, settings, peers, job, added=local.added)
    p_value[screen.active] = again["p_value"]
    values, active = screen.values | {"p_value": p_value}, screen.active[peers.active]
    return screen._replace(values=values, active=active, unbeaten=peers.unbeaten)


def _counts(screen: PartitionScreen) -> list[int]:
    known = int(np.count_nonzero(~np.isnan(screen.values["cd"])))
    return [len(screen.active), screen.unbeaten, known, len(screen.tallies)]


def _tallies(screen: PartitionScreen) -> Array | int:
    return np.array(screen.tallies) if screen.tallies else 0


def _p_values(screen: PartitionScreen) -> Array:
    return screen.values["p_value"]


def _distances(screen: PartitionScreen) -> Array:
    return rounded(screen.values["cd"])


def pooled(screen: PartitionScreen, tallies: Any) -> Arrays:
    """Return a partition's values, with its pooled quantiles finished from all the tallies."""
    values = dict(screen.values)
    for name, tally in zip(POOLED, tallies if screen.tallies else (), strict=False):
        values[name] = shares_of(tally, values[name])
    return values


def _lines(
    alpha: float,
    count: int,
    known: int,
    screen: PartitionScreen,
    adjusted: Floats,
    up_to: Floats,
    tallies: Any,
) -> Lines:
    if "status" not in screen.values:
        return screen.local.idle_lines()
    values = pooled(screen, tallies)
    among: dict[str, Lazy] = {
        "p_adjusted": adjusted.view,
        "flagged": lambda: adjusted <= alpha,
        "quantile_raw": lambda: (up_to - 1) / (known - 1 or np.nan),
    }
    status, columns = values.pop("status"), {name: column.view for name, column in values.items()}
    return screen.local.lines(status, screen_columns(columns, among, count))


class Screened(NamedTuple):
    parts: Parts  # each partition's `PartitionScreen`
    known: int  # the units that have a distance
    drawn: bool

    @classmethod
    def of(cls, parts: Parts, counts: list[list[int]] | None = None) -> "Screened":
        *_, known, tallies = np.sum(counts or parts.map(_counts).compute(), axis=0).tolist()
        return cls(parts, known, tallies > 0)

    def tallies(self) -> Parts:
        return (
            self.parts.map(_tallies).reduced(add).persist() if self.drawn else Parts.of_values([0])
        )

    def adjusted(self, adjust: str) -> Parts:
        return ranked(self.parts.map(_p_values), self.known, adjust)


def screened_partitions(
    fit: Fit, units: PartitionedUnits, settings: ScreenOptions, side: SideTotals | None = None
) -> Screened:
    """Screen every partition, and draw further until each p-value is decided."""
    whole, ranks = _whole(fit, units, settings, side)
    screens, counts = units.reported("screening", partial(_screen, settings, whole), _counts, ranks)
    while True:
        active, unbeaten, *_ = np.array(counts).T
        limit = draw_limit(whole.count, int(unbeaten.sum()), settings.alpha, settings.adjust)
        if not active.any() or limit <= whole.limit:
            return Screened.of(screens, counts)
        whole, waiting = replace(whole, limit=limit), np.flatnonzero(active).tolist()
        further = units.map(partial(_draw_further, settings, whole), ranks, screens)
        screens = screens.replacing(waiting, further.only(waiting).persist())
        counts = screens.map(_counts).compute()


def _pair(adjusted: Floats, up_to: Floats) -> tuple[Floats, Floats]:
    return adjusted, up_to


def adjusted_result(
    fit: Fit, form: ResultBuilder, units: Screened, adjusted: Parts, settings: ScreenOptions
) -> DaskResult:
    both = adjusted.map(_pair, ranked(units.parts.map(_distances), units.known)).persist()
    count = measured(fit._model, settings.contrasts)
    lines_of = partial(_lines, settings.alpha, count, units.known)
    ranks = both.map(itemgetter(0)), both.map(itemgetter(1))
    lines = units.parts.map(lines_of, *ranks, units.tallies())
    return DaskResult(form, lines, lines, lines.map(form.summary).persist())
