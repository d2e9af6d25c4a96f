"""Delete every unit with the covariance structure held."""

from dataclasses import dataclass, replace

import numpy as np

from casewise import _status
from casewise._grouping import offsets_of
from casewise._kernels.deletion import solve as kernel
from casewise._kernels.subsets.downdate import LOST_CONTRAST
from casewise._memory import check_fits
from casewise._runtime import Job
from casewise._types import Bytes, Floats, Ints
from casewise.core.interface import Model
from casewise.core.operators import ReducedFit, StepOutput
from casewise.core.reruns import Rerunner
from casewise.influence.contrasts import span_of
from casewise.influence.robust.restart import without_gross_value
from casewise.influence.units import Units

# With less than this share of the residual sum of squares left, subtraction loses too much.
LEAST_REST = 1e-4


@dataclass(frozen=True, eq=False)
class OneStep:
    """Each live unit's one-step deletion. `_kernels/deletion/solve.pyx` defines the measures."""

    status: Bytes
    measures: Floats
    steps: Floats | None
    weights: Floats | None  # of the null law, unit after unit
    weight_offsets: Ints | None
    remainders: dict[int, ReducedFit]
    lost_effects: Ints | None = None  # the rank that each takes from any absorbed effects

    @property
    def leverage(self) -> Floats:
        return np.asarray(self.measures[kernel.LEVERAGE])

    @property
    def distance(self) -> Floats:
        return np.asarray(self.measures[kernel.DISTANCE])

    @property
    def deleted_distance(self) -> Floats:
        return np.asarray(self.measures[kernel.DELETED_DISTANCE])

    @property
    def log_det(self) -> Floats:
        return np.asarray(self.measures[kernel.LOG_DET])

    @property
    def rest_share(self) -> Floats:
        return np.asarray(self.measures[kernel.REST_SHARE])

    def output(self, batch: slice, contrasts: Floats | None) -> StepOutput:
        """Return the parts of these arrays that an operator fills for some of the units."""
        steps, offsets = self.steps, self.weight_offsets
        return StepOutput(
            contrasts,
            self.measures[:, batch],
            None if steps is None else steps[batch],
            self.weights,
            None if offsets is None else offsets[batch.start : batch.stop + 1],
        )

    def lost_rank(self) -> Ints:
        """Count the coefficients and the absorbed effects that go with each unit."""
        lost = np.zeros(len(self.status), np.intp)
        lost[list(self.remainders)] = [rest.lost.shape[1] for rest in self.remainders.values()]
        return lost if self.lost_effects is None else lost + self.lost_effects


def one_step(
    model: Model,
    units: Units,
    contrasts: Floats | None,
    job: Job,
    *,
    steps: bool = False,
    weights: bool = False,
) -> OneStep:
    """Delete each live unit. `contrasts` is the matrix that `contrasts.basis_for` gives."""
    if model.rerunner is not None:
        return _by_reruns(model, model.rerunner, units, contrasts, job)
    if contrasts is None or model.metric_root is None:
        return _solve(model, units, contrasts, job, steps, weights)
    # The distance and its null law are in the metric. The other measures are in the information.
    solved = _solve(model, units, span_of(model, contrasts), job, steps, False)
    size = float(np.linalg.norm(contrasts, 2))  # the kernel's cut-offs are for a size of 1
    in_metric = _solve(model, units, contrasts / size, job, False, weights)
    solved.distance[:] = np.where(solved.status == _status.OK, in_metric.distance * size**2, np.nan)
    scaled = None if in_metric.weights is None else in_metric.weights * size**2
    return replace(solved, weights=scaled, weight_offsets=in_metric.weight_offsets)


def _by_reruns(
    model: Model, rerunner: Rerunner, units: Units, contrasts: Floats | None, job: Job
) -> OneStep:
    """Take each step from a real refit. The measures that need a unit's information are NaN."""
    status, estimates = rerunner.estimates(units.whole(), job)
    measures = np.full((kernel.MEASURES, len(status)), np.nan)
    steps = as_steps(model, model.coordinates.coef() - estimates)
    # If every standard error is 0, nothing is measured, and there is no distance.
    if (measured := steps if contrasts is None else steps @ contrasts).size:
        measures[kernel.DISTANCE] = (measured**2).sum(axis=1)
    measures[kernel.REST_SHARE] = 1.0
    return OneStep(status, measures, steps, None, None, {})


def _solve(
    model: Model, units: Units, contrasts: Floats | None, job: Job, steps: bool, weights: bool
) -> OneStep:
    count, p = len(units.live), model.scale.rank
    operator, offsets = model.operator.for_units(units.sizes), None
    if weights:
        most = p if contrasts is None else contrasts.shape[1]
        offsets = offsets_of(operator.null_ranks(units.sizes, most))
    needed = 8 * count * (kernel.MEASURES + p * steps)
    check_fits(needed, f"Deleting {count:,} units", "Use a Dask table.")
    solved = OneStep(
        status=np.zeros(count, np.uint8),
        measures=np.empty((kernel.MEASURES, count)),
        steps=np.empty((count, p)) if steps else None,
        weights=None if offsets is None else np.zeros(offsets[-1]),
        weight_offsets=offsets,
        remainders={},
        lost_effects=np.zeros(count, np.intp) if model.scale.absorbed else None,
    )
    for batch in job.batches("deleting", count, unit_cost(units, p) + operator.matrix_cost):
        lost = operator.delete(units.part(batch), solved.output(batch, contrasts), job)
        if lost is not None and solved.lost_effects is not None:
            solved.lost_effects[batch] = lost
    if model.scale.known is not None:
        solved.rest_share[:] = 1.0

    if not model.converged:
        solved.status[:] = _status.NOT_CONVERGED
    elif model.coordinates.resid_norm == 0:
        solved.status[:] = _status.NOT_ESTIMABLE
    elif (
        np.isnan(solved.distance.min(initial=0))
        or not solved.rest_share.min(initial=1) >= LEAST_REST
    ):
        doubtful = np.flatnonzero(np.isnan(solved.distance) | (solved.rest_share < LEAST_REST))
        for done, unit in enumerate(doubtful):
            job.report("dominant units", done / len(doubtful))
            rows = units.take(np.array([unit])).rows
            remainder = model.operator.reduced_fit(rows, job)
            if remainder.lost.size:
                remainder = without_gross_value(model, rows, job) or remainder
            record_remainder(model, solved, int(unit), remainder, contrasts)
    failed = np.flatnonzero(solved.status != _status.OK)
    solved.measures[kernel.LEVERAGE + 1 :, failed] = np.nan
    if solved.steps is not None:
        solved.steps[failed] = np.nan
    return solved


def unit_cost(units: Units, p: int) -> float | Floats:
    if units.members is None:
        return 30.0 + 3 * p
    sizes = units.members.sizes.astype(float)
    return np.asarray(300 + sizes * (100 + 5 * p) + np.minimum(sizes, p) * p * (sizes + 3 * p) / 3)


def record_remainder(
    model: Model,
    solved: OneStep,
    unit: int,
    remainder: ReducedFit,
    contrasts: Floats | None,
) -> None:
    solved.remainders[unit] = remainder
    if not remainder.keeps(contrasts):
        solved.status[unit] = _status.NOT_ESTIMABLE
        return
    step, root = remainder.step, remainder.excess_root
    if solved.steps is not None:
        solved.steps[unit] = step
    floor = 1e-11 * max(float(np.linalg.norm(root)), 1.0)  # as NEGLIGIBLE in the kernel
    if contrasts is not None:
        step, root = contrasts.T @ step, contrasts.T @ root
    axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
    seen = lengths > (0 if contrasts is None else floor)
    weights, along = lengths[seen] ** 2, (axes.T @ step)[seen]
    solved.distance[unit] = along @ along if model.operator.in_rows else step @ step
    solved.deleted_distance[unit] = along @ (along / (1 + weights))
    solved.log_det[unit] = np.log1p(weights).sum()
    solved.rest_share[unit] = remainder.rest_share if model.scale.known is None else 1.0
    if remainder.gives_null_law and solved.weights is not None:
        assert solved.weight_offsets is not None
        places = solved.weights[solved.weight_offsets[unit] : solved.weight_offsets[unit + 1]]
        places[:] = np.pad(weights, (0, len(places)))[: len(places)]


def as_steps(model: Model, changes: Floats) -> Floats:
    """Put changes in the coefficients, of which none is aliased, into the model's coordinates."""
    coordinates = model.coordinates
    return np.asarray(changes @ np.linalg.inv(coordinates.to_coef() * coordinates.resid_norm).T)


def changes_in_coef(model: Model, steps: Floats, solved: OneStep) -> Floats:
    """Return dfbeta, with NaN for each coefficient that a unit leaves without an estimate."""
    coordinates = model.coordinates
    to_coef = coordinates.to_coef()
    changes = steps @ (coordinates.resid_norm * to_coef.T)
    axes = to_coef / np.hypot.reduce(to_coef, axis=1)[:, None]
    for unit, remainder in solved.remainders.items():
        changes[unit, (np.abs(axes @ remainder.lost) >= LOST_CONTRAST).any(axis=1)] = np.nan
    return np.asarray(changes)
