"""Fitting a model that is given by its estimating equations."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.aliases import Aliases
from casewise.core.basis import Coordinates, orthonormalise
from casewise.core.batches import DesignArrays
from casewise.core.design import Design
from casewise.core.fit import Fit, checked_scale, covariance
from casewise.core.interface import RUNNING_OFF
from casewise.models.equations.definition import EquationRows, Equations
from casewise.models.equations.model import EquationsModel
from casewise.models.equations.solver import penalty_rows

PILOT_ROWS = 4000
FREQUENCIES = (
    "If the weights count cases, a deletion, a screen and any vcov still take each row as one unit."
    " To judge single cases, repeat each row so many times, and leave out weights."
)


def _pilot_rows(rows: EquationRows) -> EquationRows:
    """Return evenly spaced rows that stand for all, or all of them if they are not many."""
    stride = len(rows) // max(PILOT_ROWS, 100 * rows.X.shape[1])
    if stride < 8:
        return rows
    some = rows.take(np.arange(0, len(rows), stride))
    return replace(some, weights=some.weights * stride)


def _near_the_answer(unfitted: EquationsModel, job: Job) -> EquationsModel:
    """Move the start to the maximum on the pilot rows, which saves about half the passes."""
    if (some := _pilot_rows(unfitted.rows)) is not unfitted.rows:
        with suppress(np.linalg.LinAlgError):
            pilot = unfitted.refitted(some, np.eye(unfitted.scale.rank), False, job)
            if pilot.converged and not pilot.separated:
                start = unfitted.coordinates
                uncentre = np.column_stack([start.to_coef(), pilot.coordinates.coef()])
                return replace(unfitted, coordinates=replace(start, uncentre=uncentre))
    return unfitted


def _starting_coordinates(
    equations: Equations, rows: EquationRows, job: Job
) -> tuple[Coordinates, tuple[Aliases | None, ...]]:
    """Make the predictors' designs orthonormal together, and leave out any aliased column."""
    (n, m), aliases = rows.X.shape, list[Aliases | None]()
    loadings = equations.loadings(m)
    penalty, stacked = equations.penalty(loadings.shape[2]), list[Floats]()
    for columns in equations.matrices(m):
        design = orthonormalise(rows.X[:, columns], None, np.arange(n), None, job)[1]
        kept = design.kept
        stacked += list(np.linalg.solve(design.to_coef()[kept], loadings[:, columns][:, kept]))
        aliases.append(design.aliases if penalty is None else None)
    stack = np.vstack(stacked if penalty is None else [*stacked, penalty_rows(penalty)])
    joint = orthonormalise(stack, None, np.arange(len(stack)), None, job)[1]
    to_coef = joint.to_coef()
    uncentre = np.column_stack([to_coef, equations.start(_pilot_rows(rows)) + 0 * to_coef[:, 0]])
    return Coordinates(np.eye(joint.rank + 1), joint.kept, uncentre, 1.0), tuple(aliases)


def fit_equations(
    equations: Equations, design: Design, title: str, job: Job, doubts: tuple[str, ...] = ()
) -> Fit:
    """Solve the equations on a design's rows. `doubts` about the input join the fit's warning."""
    rows, names = equations.rows(design), equations.names(design)
    start, aliases = _starting_coordinates(equations, rows, job)
    scale = checked_scale(design, start, unbiased=True)
    unfitted = EquationsModel(
        equations, rows, design.sample, start, replace(scale, known=1.0), aliases
    )
    try:
        model = _near_the_answer(unfitted, job).refitted(rows, np.eye(start.rank), False, job)
        # A remote value bends the start, which can then lead to a lower maximum.
        if equations.multimodal and (remote := design.sample.remote) and len(remote.rows):
            ordinary = model.fit_without(remote.rows, np.eye(start.rank), job)
            model = ordinary.if_better(model, rows, job) if ordinary else model
    except np.linalg.LinAlgError:
        raise InputError(
            "The equations do not determine every coefficient. Leave out a covariate."
        ) from None
    notes = doubts + start.doubts(names)
    if model.separated:
        ratios = np.nan_to_num(model.runaways(model.coordinates.to_coef().T))
        infinite = np.array(names, object)[ratios >= min(RUNNING_OFF, ratios.max())]
        notes += (equations.separation(infinite.tolist()),)
    elif not model.converged:
        notes += ("The fit did not converge, so no influence can be measured.",)
    warn_of(notes)
    logliks, arguments = model.terms.logliks, design.sample.arguments
    are_counts = rows.weights.max() > 1 and (rows.weights == np.rint(rows.weights)).all()
    return Fit(
        coef=model.coordinates.coef(),
        cov=covariance(model),
        names=names,
        loglik=np.nan if logliks is None else float(logliks.sum()),
        converged=model.converged and not model.separated,
        formula=design.formula,
        notes=notes,
        _title=title,
        _remarks=(FREQUENCIES,) * bool(are_counts and design.formula),
        _model=model,
        _reader=None if arguments is None else DesignArrays(arguments),
    )
