"""The columns of one target's audit of many responses. Each part is computed when first read."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Array, Bytes, Floats, Ints
from casewise.core.fit import model_of
from casewise.core.targets import LinearTarget
from casewise.core.wald import WaldTest
from casewise.influence.units import Units
from casewise.models.many.apart import Apart, stand_apart
from casewise.models.many.cells import Block
from casewise.models.many.fewest import fewest_units
from casewise.models.many.fit import ManyFit
from casewise.models.many.reruns import Analysis, Reruns
from casewise.models.many.shapes import FEW_ROWS
from casewise.models.many.solver import Solver
from casewise.models.many.target_test import TargetTest, adjusted, p_values

# If the cells times the units are no more, every deletion that has no exact formula is a new fit.
# That takes about a second.
MOST_REFITTED = 5e7


class Findings:
    def __init__(
        self,
        many: ManyFit,
        target: LinearTarget,
        units: Units,
        wald: WaldTest,
        seconds: float,
        job: Job,
    ) -> None:
        coordinates, cells = model_of(many._design).coordinates, many._cells
        direction = target.weights[coordinates.kept] @ coordinates.to_coef()[coordinates.kept]
        solver, turn = many._solver.along(direction)
        if "start" in cells.known:
            cells = cells.knowing(start=turn @ cells.known["start"])
        members = units.whole()
        work = cells.count * len(solver.q) * len(members) * max(len(direction) / 6, 1) ** 2
        work *= 20 if solver.free_shape else 1
        # A random intercept's deletions are exact but for a second peak, which needs few rows.
        refits_all = work <= MOST_REFITTED and (solver.counts or len(solver.q) <= FEW_ROWS)
        test = TargetTest(
            solver, float(np.linalg.norm(direction)), target.constant, wald.null_value,
            many._options["variances"], wald.df, many._options["by_likelihood_ratio"],
            many._options["include_constants"], refits_all,
        )  # fmt: skip
        self.unit_status = _unit_status(test, members)
        self.usable = np.flatnonzero(self.unit_status == _status.OK)
        if not len(self.usable):
            raise InputError(
                f"Whichever {units.noun} is deleted, the others cannot test {target.name}. Give"
                f" {'smaller units as by, or ' * bool(members.sizes.max() > 1)}more rows."
            )
        self.analysis = Analysis.of(test, cells, members.take(self.usable), wald.alpha, job)
        self.units, self._seconds, self._job = units, seconds, job.later()

    @cached_property
    def _adjusted(self) -> Reruns:
        with self._job:
            return Reruns(self.analysis, True, self._job)

    @cached_property
    def _raw(self) -> Reruns:
        """The adjusted reruns have these too, but take twice as long."""
        if "_adjusted" in vars(self):
            return self._adjusted
        with self._job:
            return Reruns(self.analysis, False, self._job)

    @cached_property
    def _apart(self) -> Apart:
        with self._job:
            return stand_apart(self.analysis, self._job)

    @cached_property
    def _fewest(self) -> dict[str, Array]:
        with self._job:
            return fewest_units(self.analysis, self._seconds, self._job)

    def _labels(self, units: Ints) -> Array:
        """Give the labels of some usable units, and None for -1."""
        labels = np.full(len(self.usable) + 1, None, object)
        known = self.units.labels_of(self.usable)
        labels[:-1] = np.fromiter(
            known if known.dtype.kind in "mM" else known.tolist(), object, len(known)
        )
        return labels[units]

    def _of_hits(self, name: str, fill: object) -> Array:
        values = np.full(self.analysis.cells.count, fill)
        if self.analysis.is_hit.any():
            values[self.analysis.is_hit] = self._fewest[name]
        return values

    def _sets(self) -> Array:
        sets, labels = self._of_hits("set", None), self._labels(np.arange(len(self.usable)))
        for line in np.flatnonzero(self.analysis.is_hit):
            sets[line] = None if sets[line] is None else tuple(labels[sets[line]])
        return sets

    @cached_property
    def _without_top_unit(self) -> dict[str, Floats]:
        """Refit each response, for its estimate and, if that was one step, for its p-value."""
        units = self._raw.raw.units
        estimates, tails = np.full((2, len(units)), np.nan)
        if len(columns := np.flatnonzero(units >= 0)):
            with self._job:
                refits = self.analysis.refits(columns, units[columns], self._job)
            estimates[columns], tails[columns] = (
                refits["estimate"],
                p_values(refits["t"], refits["df"]),
            )
        return {"estimate": estimates, "p_value": tails}

    def _worst_p_values(self) -> Floats:
        is_approximate = self.analysis.test.is_approximate
        return self._without_top_unit["p_value"] if is_approximate else self._raw.raw.known()

    def of_responses(self) -> dict[str, Callable[[], Array]]:
        full, is_hit = self.analysis.full, self.analysis.is_hit
        return {
            **{name: full[name].view for name in ("estimate", "se")},
            "df": lambda: np.where(full["status"] == _status.OK, full["df"].astype(float), np.nan),
            **{name: full[name].view for name in ("p_value", "p_adjusted")},
            "hit": is_hit.view,
            "fragile": lambda: self._adjusted.is_fragile,
            "p_adjusted_worst": lambda: self._adjusted.adjusted.known(),
            "worst_unit": lambda: self._labels(self._adjusted.adjusted.units),
            "top_unit": lambda: self._labels(self._raw.raw.units),
            "p_value_worst": self._worst_p_values,
            "estimate_without_top_unit": lambda: self._without_top_unit["estimate"],
            "untested": lambda: self._raw.untested,
            "significance_size": lambda: self._of_hits("size", np.nan),
            "significance_bound": lambda: self._of_hits("bound", np.nan),
            "significance_set": self._sets,
            "cooks_d": lambda: self._apart.of_responses["cooks_d"],
            "cooks_unit": lambda: self._labels(self._apart.of_responses["unit"]),
            "cooks_p_value": lambda: self._apart.of_responses["p_value"],
            "unfinished": lambda: self._of_hits("unfinished", False),
            "status_codes": full["status"].view,
        }

    def of_units(self) -> dict[str, Callable[[], Array]]:
        """Return columns with a value for each live unit."""

        def spread(compute: Callable[[], Array], fill: object = np.nan) -> Callable[[], Array]:
            def column() -> Array:
                values = np.full(len(self.unit_status), fill, (found := compute()).dtype)
                values[self.usable] = found
                return values

            return column

        def is_flagged() -> Array:
            return np.asarray(adjusted(self._apart.p_values) <= self.analysis.alpha)

        return {
            "hits": spread(lambda: self._adjusted.hits),
            "hits_lost": spread(lambda: self._adjusted.lost),
            "hits_gained": spread(lambda: self._adjusted.gained),
            "spread": spread(lambda: self._apart.measures["spread"]),
            "shift": spread(lambda: self._apart.measures["shift"]),
            "pull": spread(lambda: self._apart.measures["pull"]),
            "p_value": spread(lambda: self._apart.p_values),
            "p_adjusted": spread(lambda: adjusted(self._apart.p_values)),
            "flagged": spread(is_flagged, False),
            "cause": spread(
                lambda: np.where(is_flagged(), self._apart.causes, np.array(None)), None
            ),
        }


def _unit_status(test: TargetTest, units: Members) -> Bytes:
    """Mark the units without which the design has no test of the target, whatever the response."""
    q = test.solver.q
    y = np.random.default_rng(0).normal(size=(len(q), 1))
    block = Block(y, np.ones_like(y), np.zeros_like(y), {})
    left = Solver(q).solve(block, units, ("variance", "df")).deleted
    needs_residuals = test.variances in ("own", "estimated") and not test.solver.counts
    is_usable = (left["variance"][:, 0] > 0) & (left["df"][:, 0] >= needs_residuals)
    return np.where(is_usable, _status.OK, _status.NOT_ESTIMABLE).astype(np.uint8)
