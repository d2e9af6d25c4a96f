"""The design-based errors of a survey with strata and primary sampling units, or PSUs.

They are those of R's survey package, with survey.lonely.psu = "adjust". A PSU belongs to the design
even if none of its rows is in the fit, and its score is then 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from casewise._errors import InputError, listing
from casewise._grouping import Grouping, Members, members_of, pair_codes
from casewise._text import counted, printable
from casewise._types import Bools, Floats, Ints
from casewise.core.design import Sample
from casewise.core.interface import Model
from casewise.core.meat import Cut, Layer, Meat, Reweighting, groups_left, owner_of_each
from casewise.core.vcov import Vcov

LONE_RULE = "centred at the grand mean, as by R's survey.lonely.psu = 'adjust'"


@dataclass(frozen=True, eq=False)
class SurveyDesign(Vcov, tag="survey design"):
    """These errors follow a survey's strata and primary sampling units (PSUs).

    `clusters` holds the PSUs, or None if each row is one.
    """

    strata: Grouping | None = None
    psu_of: Ints | None = None  # of each input row, or -1 for a row that is outside the design
    stratum_of: Ints | None = None  # of each PSU
    fpc: Floats | None = None  # each stratum's PSUs in the population, or else the share sampled
    absent: Ints | None = None  # each stratum's PSUs that were sampled, but have no input row

    has_bound: ClassVar[bool] = False
    why_no_variance: ClassVar[str] = "The design leaves no sampling variance in {}"
    why_no_batches: ClassVar[str] = (
        "A batch has no place in the fit's survey design. Fit the old and new rows together."
    )
    why_no_simulation: ClassVar[str] = "its simulation cannot follow a survey design"

    @classmethod
    def of(
        cls,
        psus: Grouping | None,
        strata: Grouping | None,
        fpc: Floats | None,
        sample: Sample,
        sampled: Floats | None = None,
    ) -> Self:
        """Nest the PSUs in the strata. Each argument has a value on every row of the fit."""
        rows = len(sample.status)
        by_row = np.zeros(rows, np.intp) if strata is None else strata.codes
        if psus is not None and strata is not None:
            psus = _nested(psus, strata)
        psu_of = np.where(by_row < 0, -1, np.arange(rows) if psus is None else psus.codes)
        inside, stratum_of = psu_of >= 0, np.zeros(psu_of.max() + 1, np.intp)
        stratum_of[psu_of[inside]] = by_row[inside]
        design = cls("CRV1", psus, strata, psu_of, stratum_of)
        design = design if sampled is None else design._with_sampled(sampled, by_row, sample)
        return design if fpc is None else design._with_fpc(fpc, by_row, sample)

    def _with_sampled(self, sampled: Floats, by_row: Ints, sample: Sample) -> Self:
        strata, totals = sample.used(by_row), self._counts.copy()
        totals[strata] = sample.used(sampled)
        if (totals < self._counts).any() or (totals[strata] != sample.used(sampled)).any():
            raise InputError(
                "vcov's sampled does not fit the design. For every row, give the whole number of"
                " sampling units that were taken in its stratum."
            )
        return replace(self, absent=totals - self._counts)

    def _with_fpc(self, fpc: Floats, by_row: Ints, sample: Sample) -> Self:
        strata, values = sample.used(by_row), sample.used(fpc)
        each = np.full(len(self._counts), np.nan)
        each[strata] = values
        design = replace(self, fpc=each)
        with np.errstate(divide="ignore"):
            fractions = design._fractions(strata, self._counts[strata])
        for wrong, fault in (
            (~(values > 0), "is not positive"),
            (~np.isclose(values, each[strata], 1e-6, 0), "has more than one value"),
            (fractions > 1 + 1e-9, "is less than the number of sampling units"),
        ):
            if wrong.any():
                where = f" in {self._named(strata[wrong][:1])}" if self.strata else ""
                raise InputError(
                    f"vcov's fpc {fault}{where}. For every row, give the number of sampling units"
                    " in its stratum's population, or else give the share of them that was sampled."
                )
        return design

    def require_equal_rates(self) -> None:
        """Refuse, for a fit with no weights, an fpc by which the rows' chances differ."""
        if self.fpc is None:
            return
        strata = np.flatnonzero(~np.isnan(self.fpc))
        fractions = self._fractions(strata, self._counts[strata])
        if np.ptp(fractions) > 1e-6 * fractions.max():
            raise InputError(
                "vcov's fpc says that the strata were sampled at different rates, but the fit has"
                " no weights. Give weights=, as one over each row's chance of being sampled."
            )

    @property
    def _codes(self) -> tuple[Ints, Ints]:
        assert self.psu_of is not None
        assert self.stratum_of is not None
        return self.psu_of, self.stratum_of

    @cached_property
    def _counts(self) -> Ints:
        """The number of PSUs in each stratum of the design."""
        psu_of, stratum_of = self._codes
        present = np.bincount(psu_of + 1, minlength=len(stratum_of) + 1)[1:] > 0
        counts = np.bincount(stratum_of[present], minlength=stratum_of.max() + 1)
        return counts if self.absent is None else counts + self.absent

    def _fractions(self, strata: Ints, counts: Ints) -> Floats:
        if self.fpc is None:
            return np.zeros(len(strata))
        return counts / self.fpc[strata] if (self.fpc > 1).any() else self.fpc[strata]

    def weights(self, strata: Ints, fewer: Ints | int = 0) -> Floats:
        """Return the weights of a PSU's square and of its stratum's, with so many fewer PSUs."""
        counts = self._counts[strata] - fewer
        unsampled = np.maximum(1 - self._fractions(strata, counts), 0)
        centring = np.where(counts > 1, unsampled / np.maximum(counts - 1, 1), 0)
        return np.array([unsampled + centring, -centring])

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return tuple(labels for labels in (self.clusters, self.strata) if labels is not None)

    def describe(self) -> str:
        by = f" by {printable(self.clusters.name)}" if self.clusters else ""
        within = f" within {printable(self.strata.name)}" if self.strata else ""
        return f"design-based errors{by}{within}"

    def _named(self, strata: Ints) -> str:
        assert self.strata is not None
        return f"{printable(self.strata.name)} {listing(self.strata.labels[strata].tolist())}"

    def remarks(self) -> tuple[str, ...]:
        counts = self._counts[self._counts > 0]
        text = f"The survey design has {counted(int(counts.sum()), 'sampling unit')}"
        text += f" in {len(counts):,} strata" * (len(counts) > 1)
        text += ", with a finite population correction." if self.fpc is not None else "."
        lone = f" A unit that a deletion leaves alone in its stratum is {LONE_RULE}."
        return (text + lone * bool(len(counts) > 1 and (counts == 2).any()),)

    def doubts(self) -> tuple[str, ...]:
        lone = np.flatnonzero(self._counts == 1)
        lone = lone[self.weights(lone)[0] > 0]  # a unit that was certain to be taken adds nothing
        if not len(lone):
            return ()
        return (
            f"There is only one sampling unit in {self._named(lone)}. Such a unit is {LONE_RULE},"
            " which tends to overstate the errors.",
        )

    def meat(self, sample: Sample, unit_codes: Ints | None = None) -> Meat:
        psu_of, stratum_of = self._codes
        psus, present = members_of(sample.used(psu_of), len(stratum_of))
        by_stratum, strata = members_of(stratum_of[present], len(self._counts))
        rows = members_of(stratum_of[sample.used(psu_of)], len(self._counts))[0]
        alone = Members(np.arange(len(strata)), np.arange(len(strata) + 1))
        layers = (
            Layer(psus, self.weights(stratum_of[present])[0], by_stratum),
            Layer(rows, self.weights(strata)[1], alone),
        )
        if unit_codes is None:
            return SurveyMeat(layers, (), self, strata)
        # A PSU leaves the design only with a unit that has all of its rows, in the fit or not.
        inside, holders = psu_of >= 0, np.full(len(stratum_of), -1)
        holders[psu_of[inside]] = unit_codes[inside]
        holders[psu_of[inside & (holders[psu_of] != unit_codes)]] = -1
        of_empty = np.delete(holders, present)
        unforeseen = np.isin(sample.used(unit_codes), of_empty[of_empty >= 0])
        return SurveyMeat(layers, (), self, strata, holders[present] >= 0, unforeseen)

    def corrections(
        self, model: Model, meat: Meat, units: Members | None = None
    ) -> tuple[Floats, Floats]:
        psus, strata = (groups_left(layer, units) for layer in meat.layers[-2:])
        parameters = model.scale.rows - model.scale.df
        return np.where(psus > 1, 1.0, np.nan), np.maximum(psus - strata + 1.0 - parameters, 0)

    def without(self, rows: Callable[[], Ints], aliases: Floats) -> Self:
        psu_of = self._codes[0].copy()
        psu_of[rows()] = -1
        return replace(self, psu_of=psu_of)

    def jackknife_error(
        self, sample: Sample, plain: float, changes: Callable[[Members], Floats]
    ) -> float:
        """Put each PSU's change in the estimate in place of its score."""
        meat = self.meat(sample)
        return float(np.sqrt(np.maximum(meat.matrix(changes(meat.cells)[:, None]).item(), 0)))


@dataclass(frozen=True, eq=False)
class TwoStageDesign(SurveyDesign, tag="two-stage design"):
    """A design that also adds the variance within each PSU, times the share of PSUs sampled."""

    second: SurveyDesign | None = None  # whose strata are the PSUs

    @property
    def needs_only_scores(self) -> bool:
        return False

    def require_equal_rates(self) -> None:
        assert self.second is not None
        super().require_equal_rates()
        self.second.require_equal_rates()

    def meat(self, sample: Sample, unit_codes: Ints | None = None) -> Meat:
        assert self.second is not None
        (psus, strata), inner = super().meat(sample).layers, self.second.meat(sample)
        assert isinstance(inner, SurveyMeat)
        units, within = inner.layers
        of_psus = self._codes[1][inner.strata]
        # As in R, a PSU with one unit of the second stage adds nothing here.
        shares = self._fractions(of_psus, self._counts[of_psus]) * (within.weights < 0)
        first = Layer(units.groups, units.weights * shares[inner.stratum_of])
        return Meat((first, Layer(psus.groups, psus.weights + shares * within.weights), strata))

    def without(self, rows: Callable[[], Ints], aliases: Floats) -> Self:
        assert self.second is not None
        return replace(super().without(rows, aliases), second=self.second.without(rows, aliases))


@dataclass(frozen=True, eq=False)
class SurveyMeat(Meat):
    """This is the meat of a survey design's sandwich covariance.

    Its layers are the PSUs and the strata that have a row in the fit.
    """

    design: SurveyDesign | None = None
    strata: Ints | None = None  # the design's number for each group of the second layer
    leaves: Bools | None = None  # whether each PSU leaves the design with its last row in the fit
    unforeseen: Bools | None = None  # the rows whose unit also holds a PSU with no row in the fit

    has_fixed_weights: ClassVar[bool] = False

    @cached_property
    def stratum_of(self) -> Ints:
        """The group of the second layer that holds each PSU."""
        assert self.layers[0].strata is not None
        return owner_of_each(self.layers[0].strata)

    def foresees(self, units: Members) -> Bools:
        assert self.unforeseen is not None
        return ~self.unforeseen[units.rows[units.offsets[:-1]]]

    def cuts(self, units: Members) -> list[Cut]:
        assert self.design is not None
        assert self.strata is not None
        assert self.leaves is not None
        psus, strata = (layer.pieces(units) for layer in self.layers)
        # Each piece of a PSU lies in one piece of a stratum.
        owners, count = strata.owners, len(self.strata)
        keys = psus.owners * count + self.stratum_of[psus.cluster]
        within = (owners * count + strata.cluster).searchsorted(keys)
        fewer = np.bincount(within[psus.whole & self.leaves[psus.cluster]], minlength=len(owners))
        before, after = (self.design.weights(self.strata[strata.cluster], k) for k in (0, fewer))
        changed = np.flatnonzero(fewer)
        of_psus, of_strata = (
            Reweighting(owners[changed], strata.cluster[changed], falls[changed])
            for falls in before - after
        )
        return [
            Cut(self.layers[0], psus, after[0, within], of_psus),
            Cut(self.layers[1], strata, after[1], of_strata),
        ]


def _nested(psus: Grouping, strata: Grouping) -> Grouping:
    """Label the PSUs by their strata too, if a label occurs in more than one stratum."""
    codes = pair_codes(strata.codes, psus.codes)
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    if len(np.unique(psus.codes[firsts])) == len(firsts):
        return psus
    parts = (each.labels[each.codes[firsts]].tolist() for each in (strata, psus))
    return Grouping(psus.name, codes, np.fromiter(zip(*parts, strict=True), object, len(firsts)))
