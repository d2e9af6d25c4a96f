"""The test of one target in each response of a block, with all the rows and without each unit."""

from dataclasses import dataclass, replace

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels.many import many_tests
from casewise._runtime import chunks
from casewise._types import Array, Bools, Floats, Ints
from casewise.models.many import shapes
from casewise.models.many.cells import Block, Cells
from casewise.models.many.moderation import Prior
from casewise.models.many.solver import Solved, Solver

# A test has a statistic "t" on "df" degrees of freedom, and a "status". If the prior is yet to be
# estimated, t lacks its scale, df is the residuals', and there is also their "rss".
Tests = dict[str, Array]

FIELDS = ("estimate", "variance", "rss", "df", "status")
LONGEST_STEP = 0.6  # in any row's log mean. A longer one is replaced by a refit
MOST_ERROR = 0.15  # of that length times the step's in standard errors, which bounds its error
LARGE_SHARE = 0.1  # of the rows. Without so many, a random intercept's deviance may change valleys
NOTABLE = 2.5  # of a z statistic
NUDGE = 1e-4  # of a shape's standard error


def p_values(t: Floats, df: Array | float) -> Floats:
    tails = np.empty(t.shape)
    dfs = np.ascontiguousarray(np.broadcast_to(df, t.shape), float)
    many_tests.student_tails(np.ravel(t), dfs.ravel(), tails.ravel())
    return tails


def adjusted(p: Floats) -> Floats:
    out = np.empty((1, len(p)))
    many_tests.adjust_rows(p[None], out)
    return np.asarray(out[0])


@dataclass(frozen=True, eq=False)
class TargetTest:
    """The target is `scale` times the solver's last coefficient, plus `constant`."""

    solver: Solver
    scale: float
    constant: float
    null_value: float
    # Where the scale comes from: each response's "own", a "prior" or a "held" value that the block
    # knows, or a prior that is yet to be "estimated". The own scale of counts is 1.
    variances: str
    df: str | None
    by_likelihood_ratio: bool
    include_constants: bool
    refits_all: bool = False

    @property
    def is_approximate(self) -> bool:
        return self.solver.counts and not self.refits_all

    @property
    def null(self) -> float:
        return (self.null_value - self.constant) / self.scale

    def of_fit(self, block: Block) -> Tests:
        """Test the block that was fitted, and give each "estimate" and "se" too."""
        full = self._solve(block)[0]
        check_unchanged(block, full)
        return self._finished(block, full, with_estimates=True)

    def without(self, block: Block, rows: Members) -> Tests:
        """Test response k by a real refit without set k of the rows."""
        block = self.solver.afresh(block.without(rows))
        return self._finished(block, self._solve(block)[0], with_estimates=True)

    def without_each(self, block: Block, units: Members, is_later: bool = False) -> Tests:
        """Test without each unit. The arrays are units x responses.

        If a deletion is one step, t may be out by the "margin". A block that `is_later` has lost
        rows since the fit, and also gets its tests with all those left, as "full_t" and so on.
        """
        full, cells = self._solve(block, units)
        if not is_later:
            check_unchanged(block, full)
        status = cells["status"] = cells["status"].astype(np.uint8)
        if self.solver.counts:
            is_lost = (status != _status.OK) & (full["status"] == _status.OK)
            # To choose a set's next unit, any step will do that leaves the estimate finite.
            is_long = ~(cells["reach"] < 1) if is_later else self._needs_refit(block, cells)
            status[is_lost | is_long] = _status.UNSETTLED
        elif (is_perfect := full["rss"] <= 0).any():  # so that a deletion's rss is only rounding
            status[:, is_perfect] = _status.UNSETTLED
        if self.solver.cluster_of is not None and not is_later:
            status[(units.sizes > LARGE_SHARE * len(block.y)) | self.refits_all] = _status.UNSETTLED
            status[:, block.known["has_valleys"]] = _status.UNSETTLED
        # No deletion gives a test to a response that has none, but its variance may inform a prior.
        if (untested := full["status"] != _status.OK).any():
            is_kept = (
                untested
                & (full["status"] == _status.NOT_ESTIMABLE)
                & (self.variances == "estimated")
            )
            status[:, untested & ~is_kept] = full["status"][untested & ~is_kept]
        if not is_later:
            status[_leave_constant(block, units, self.solver.counts)] = _status.UNSETTLED
        waiting = np.nonzero(status == _status.UNSETTLED) if status.any() else ((), ())
        tests = self._finished(block, cells)
        self.settle(tests, block, units, *waiting)
        if is_later:
            tests |= {f"full_{name}": v for name, v in self._finished(block, full).items()}
        return tests

    def _needs_refit(self, block: Block, cells: Tests) -> Bools:
        """Mark the steps that no margin covers, and the rough ones in a test that may be a hit."""
        reach, scales = cells["reach"], block.known.get("held_variance", 1.0) ** 0.5
        is_rough = (reach > LONGEST_STEP / 2) | (reach * reach * cells["move"] > MOST_ERROR**2)
        may_be_hit = np.abs(cells["ratio"]) + cells["margin"] > NOTABLE * scales
        return np.asarray(~(reach < LONGEST_STEP) | (is_rough & may_be_hit) | self.refits_all)

    def settle(
        self, tests: Tests, block: Block, units: Members, places: Ints, columns: Ints
    ) -> None:
        """Replace some of the tests without each unit by those of real refits."""
        for some in chunks(len(columns), max(Cells.block_cells // len(block.y), 64)):
            exact = self.without(block.take(columns[some]), units.take(places[some]))
            for name in ("t", "df", "rss", "status", "margin"):
                if name in tests:
                    tests[name][places[some], columns[some]] = exact.get(name, 0)

    def _solve(self, block: Block, units: Members | None = None) -> tuple[Tests, Tests]:
        """Return the kernel's fields for the fit and the deletions, with the test's "ratio"."""
        fields = ["ratio", "rss", "df", "status", *["satterthwaite"] * (self.df == "satterthwaite")]
        fields = [*FIELDS, "move"] if self.solver.counts else fields
        solved = self.solver.solve(block, units, fields, null=self.null)
        full, cells = solved.fit, solved.deleted
        for own in (full, cells) if self.solver.counts else (full,):
            own["ratio"] = (own["estimate"] - self.null) / np.sqrt(own["variance"])
        if not self.solver.counts:
            return full, cells
        cells["reach"], lengths = _reaches(solved), np.sqrt(cells["move"])
        cells["margin"] = cells["reach"] * (lengths + np.abs(cells["ratio"]))
        if self.by_likelihood_ratio:
            self._compare_with_null(block, units, solved)
        if self.solver.free_shape and units is not None and not self.refits_all:
            self._move_shapes(block.knowing(start=solved.parameters), units, full, cells)
        return full, cells

    def _compare_with_null(self, block: Block, units: Members | None, solved: Solved) -> None:
        """Make each ratio the signed root of the likelihood ratio statistic."""
        q, full, cells = self.solver.q, solved.fit, solved.deleted
        null_solver = replace(self.solver, q=q * (np.arange(q.shape[1]) < q.shape[1] - 1))
        offset = block.offset + self.null * q[:, -1:] if self.null else block.offset
        null = null_solver.solve(
            Block(block.y, block.weights, offset, {"alpha": block.known["alpha"]}),
            units,
            ("rss", "move"),
        )
        for own, other in ((full, null.fit), (cells, null.deleted)):
            sides = np.where(own["estimate"] < self.null, -1, 1)
            own["ratio"] = sides * np.sqrt(np.maximum(other["rss"] - own["rss"], 0))
        full["infinite"] = is_infinite = full["status"] == _status.SEPARATED
        full["status"][is_infinite] = _status.OK
        full["status"][null.fit["status"] == _status.NOT_CONVERGED] = _status.NOT_CONVERGED
        is_expected = is_infinite & (cells["status"] == _status.NOT_ESTIMABLE)
        cells["status"][is_expected] = _status.OK
        reach = _reaches(null)
        error = cells["reach"] * cells["move"] + reach * null.deleted["move"]
        cells["margin"] = np.fmin(error / np.abs(cells["ratio"]), np.sqrt(error))
        cells["reach"] = np.maximum(cells["reach"], reach)

    def _move_shapes(self, block: Block, units: Members, full: Tests, cells: Tests) -> None:
        """Add the effect of one step for each response's shape."""
        alphas = block.known["alpha"]
        terms = shapes.row_terms(block, self.solver.means(block, block.known["start"]))
        totals = terms.sum(axis=1, keepdims=True)
        scores, information = totals - np.add.reduceat(terms[:, units.rows], units.offsets[:-1], 1)
        nudges = NUDGE / np.sqrt(np.abs(totals[1, 0]) + 1e-6)
        nudged = self._solve(block.knowing(alpha=alphas + nudges))[0]["ratio"]
        stays = (alphas == 0) & (scores <= 0)
        steps = np.where(stays, 0, np.maximum(scores / information, -alphas))
        changes = steps * (slopes := (nudged - full["ratio"]) / nudges)
        # A step of a whole standard error in alpha is far too long to trust.
        lengths = np.where(stays, 0, np.abs(steps) * np.sqrt(totals[1]))
        is_sound = stays | (information > totals[1] / 2) & (totals[1] > 0)
        cells["ratio"] += changes
        cells["margin"] += np.abs(changes) * np.minimum(0.25 + 2 * lengths, 1) + 0.01 * lengths
        # The other rows' means move too, and with them their scores for the shape.
        cells["margin"] += np.abs(slopes) * cells["move"] / np.sqrt(np.abs(totals[1]))
        cells["reach"] = np.where(is_sound, np.maximum(cells["reach"], lengths / 1.5), np.inf)

    def _finished(self, block: Block, own: Tests, with_estimates: bool = False) -> Tests:
        """Scale the ratios, and leave NaN wherever the status is not ok."""
        known, status = block.known, own["status"].astype(np.uint8, copy=False)
        ratio, rss, df = own["ratio"], own["rss"], own["df"]
        factors: Array | float = 1.0
        if self.variances == "estimated":
            tests = {"df": df.astype(np.float32), "rss": rss}
        elif self.variances == "prior":
            prior = Prior(known["prior_df"], known["prior_variance"], known["most_df"])
            factors, dfs = prior.scales(rss, df)
            tests = {"df": dfs}
        elif self.variances == "held":
            factors, tests = known["held_variance"] ** -0.5, {"df": known["held_df"] + 0 * df}
        elif self.solver.counts:
            tests = {"df": np.full(df.shape, np.inf)}
        else:
            factors = np.sqrt(df / rss)
            status[(status == _status.OK) & ~((rss > 0) & (df > 0))] = _status.NOT_ESTIMABLE
            is_z_test = self.solver.cluster_of is not None and self.df is None
            dfs = own["satterthwaite"] if self.df == "satterthwaite" else df
            tests = {"df": np.full_like(dfs, np.inf) if is_z_test else dfs}
        if self.df == "normal":
            tests["df"] = np.full(df.shape, np.inf)
        tests |= {"t": ratio if np.isscalar(factors) else ratio * factors, "status": status}
        if "margin" in own and self.is_approximate:
            tests["margin"] = (own["margin"] * factors).astype(np.float32)
        if with_estimates:
            is_finite = (status == _status.OK) & ~own.get("infinite", np.False_)
            is_infinite = (status == _status.SEPARATED) | own.get("infinite", False)
            ends = np.where(is_infinite, np.copysign(np.inf, own["estimate"]), np.nan)
            tests["estimate"] = np.where(
                is_finite, self.scale * own["estimate"] + self.constant, ends
            )
            tests["se"] = np.where(
                is_finite, self.scale * np.sqrt(own["variance"]) / factors, np.nan
            )
        if status.any():
            self._blank(tests, status != _status.OK)
        return tests

    def _blank(self, tests: Tests, is_untested: Bools) -> None:
        status = tests["status"]
        tests["t"][is_untested] = np.nan
        if self.variances == "estimated":
            is_idle = is_untested & (status != _status.NOT_ESTIMABLE)
            tests["rss"][is_idle] = 0
            # In limma, a constant's variance of 0 informs the prior.
            tests["df"][is_idle & ~((status == _status.CONSTANT) & self.include_constants)] = 0
        else:
            tests["df"][is_untested] = 1
        if self.include_constants:
            tests["t"][status == _status.CONSTANT] = 0


def _reaches(solved: Solved) -> Floats:
    """Bound how far each deletion's step moves any row's log mean."""
    return np.asarray(np.sqrt(solved.fit["move"] * solved.deleted["move"]))


def _leave_constant(block: Block, units: Members, counts: bool) -> tuple[Ints, Ints]:
    """List the units and responses where a deletion leaves a constant, or very nearly one."""

    def values(rows: slice, columns: Ints | slice) -> Floats:
        y = block.y[rows, columns] - (0 if counts else block.offset[rows, columns])
        return np.where(block.weights[rows, columns] > 0, y, np.nan)

    # Such a response changes at most twice for each deleted row, so a few rows rule most out.
    most = 2 * int(units.sizes.max())
    changes = np.abs(np.diff(values(slice(most + 6), slice(None)), axis=0)) > 0
    if not len(columns := np.flatnonzero(changes.sum(axis=0) <= most)):
        return columns, columns
    y = values(slice(None), columns)
    mean_only = Solver(np.full((len(y), 1), len(y) ** -0.5))
    plain = Block(y, np.broadcast_to(1.0, y.shape), np.broadcast_to(0.0, y.shape), {})
    full, _, _, cells = mean_only.solve(plain, units, ("status",))
    places, own = np.nonzero(
        (cells["status"] == _status.UNSETTLED) & (full["status"] == _status.OK)
    )
    return places, columns[own]


def check_unchanged(block: Block, fit: Tests) -> None:
    """Refuse a block whose fit is not what it was, since a fit keeps no copy of the responses."""
    before, is_fitted = block.known["rss"], block.known["status"] == _status.OK
    gaps = np.abs(fit["check"] - before) - 1e-5 * before - 1e-6 * ("alpha" in block.known)
    if not len(odd := np.flatnonzero(is_fitted & ~(gaps <= 0))):
        return
    # A fit that is nearly perfect has few digits, as its rounding follows the size of Y.
    own = block.take(odd)
    rounding = 1e-13 * np.sqrt(len(own.y) * np.nansum(own.weights * (own.y - own.offset) ** 2, 0))
    if not (gaps[odd] <= rounding * (2 * np.sqrt(np.abs(before[odd])) + rounding)).all():
        raise InputError(
            "Y, its weights or its offset have changed since fit_many, which keeps no copy of them."
            " Fit again, or give fit_many a copy."
        )
