"""The steps of an audit that weigh single units: their information, moves and jackknife."""

from functools import partial
from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Members
from casewise._text import printable
from casewise._types import Bools, Floats
from casewise.api.audit_state import Audit, Skipped
from casewise.api.deletion import deletion
from casewise.core.capabilities import Capability
from casewise.core.fit import model_of, standard_errors
from casewise.core.interface import Model
from casewise.core.reruns import Rerunner, jackknife_root
from casewise.core.sandwich import is_infinite
from casewise.core.targets import coefficients_of
from casewise.influence.contrasts import basis_for
from casewise.influence.leave_one_out import partial_leverages
from casewise.influence.one_step import one_step
from casewise.influence.ranks import largest
from casewise.influence.refit import refit_or_status
from casewise.influence.reruns import values_without
from casewise.influence.units import Units
from casewise.results.table import NAMED, SHOWN
from casewise.results.verdict import FEW_EFFECTIVE

# A unit whose removal makes a coefficient infinite moves it by about a standard error in one step.
MOST_REFITS, LEAST_MOVE = 3, 0.25
INFINITE = "its estimate is infinite"
MOST_INFORMATION = 0.75  # the share of a target's that its named units hold
TIE = 1e-9


def count_units_behind(audit: Audit) -> None:
    """Count the units that in effect inform each target, by their partial leverages."""
    if not audit.in_memory or audit.fit._model.rerunner is not None:
        return
    audit.check()
    model, units = model_of(audit.fit), audit.clusters or audit.units
    if not len(units.live) or not (audit.wald.vcov or model.independent(units.whole())):
        return
    behind = audit.facts["behind"] = {}
    for line, name in enumerate(audit.names):
        axis = audit.span(line)
        assert axis is not None
        shares = partial_leverages(model, units, axis[:, 0], audit.job)
        audit.columns["effective_units"][line] = effective = 1 / (shares @ shares)
        if effective < FEW_EFFECTIVE:
            order = largest(shares, NAMED)
            order = order[: np.cumsum(shares[order]).searchsorted(MOST_INFORMATION) + 1]
            rest = model.operator.reduced_fit(units.take(order[:1]).rows, audit.job)
            order = order[:1] if (alone := not rest.keeps(axis)) else order
            behind[name] = {
                "labels": units.labels_of(order),
                "share": float(shares[order].sum()),
                "alone": alone,
                "of": len(units.live),
                "unit_name": units.name,
                "noun": audit.row_noun if units.noun == "row" else "cluster",
                "clustered": bool(audit.wald.vcov and audit.wald.vcov.clusters),
            }


def delete_each_unit(audit: Audit, line: int) -> None:
    audit.check()
    name, gradient = audit.names[line], audit.gradients[line]
    if audit.in_memory:
        units = audit.units
        changes, needed = _changes(audit, line, units)
        if np.isnan(changes).all() and not needed.any():
            raise Skipped(f"no {units.noun} can be spared")
        moves = np.where(needed, np.inf, np.nan_to_num(np.abs(changes), nan=-1))
        most = largest(moves, SHOWN)
        labels, without = units.labels_of(most), audit.columns["estimate"][line] - changes[most]
        label, change = labels.tolist()[0], changes[most[0]]
        audit.facts.setdefault("most_moving", {})[name] = (labels, without)
        if np.count_nonzero(moves > (1 - TIE) * moves[most[0]]) > NAMED:
            audit.facts.setdefault("tied", []).append(name)
        if needed.any():
            why = f"{units.name} {printable(label)} alone informs it"
            audit.skipped.append(("the estimate without that unit", name, why))
        jackknife = partial(_jackknife, audit, line, changes, needed)
    else:
        deleted = deletion(audit.fit, by=audit.by, contrasts=gradient, **audit.running)
        if not len(best := deleted.top(1)):
            raise Skipped(f"no {audit.units.noun} can be spared")
        label, change = (
            best.labels.tolist()[0],
            best.dfbeta[0, gradient != 0] @ gradient[gradient != 0],
        )
        jackknife = partial(_jackknife_on_dask, audit, line, deleted)
    audit.columns["top_unit"][line] = label
    audit.columns["estimate_without_top_unit"][line] = audit.columns["estimate"][line] - change
    with audit.step("the jackknife error", name):
        audit.columns["se_jackknife"][line] = jackknife()


def _changes(audit: Audit, line: int, units: Units) -> tuple[Floats, Bools]:
    """Return each live unit's one-step change in a target, and whether it alone informs it."""
    if (rerunner := audit.fit._model.rerunner) is not None:
        values = values_without(rerunner, audit.targets[line], units.whole(), audit.job)[1]
        return audit.columns["estimate"][line] - values, np.zeros(len(values), bool)
    model, place = audit.widened(line)
    if model.has_infinite(model.coordinates.to_coef()[place, :, None]):
        audit.skipped.append(("the jackknife error", audit.names[line], INFINITE))
        raise Skipped(INFINITE)
    try:
        basis = basis_for(model, audit.gradients[line, model.coordinates.kept, None])
    except InputError:
        raise Skipped("it is a constant") from None
    solved = one_step(model, units, basis, audit.job, steps=True)
    assert solved.steps is not None
    direction = model.coordinates.to_coef()[place] * model.coordinates.resid_norm
    falls = audit.targets[line].changes_by_leaving(
        coefficients_of(audit.fit), model.sample.positions, units.whole()
    )
    changes = solved.steps @ direction + (0 if falls is None else falls)
    return changes, solved.status == _status.NOT_ESTIMABLE


def _jackknife_on_dask(audit: Audit, line: int, deleted: Any) -> float:
    model = audit.fit._model
    if model.has_clusters and audit.units.name != model.cluster_name:
        raise Skipped("the units may be correlated")
    if deleted._totals.get("not estimable"):
        raise Skipped("one unit alone informs it")
    squares = deleted["cd"].sum().compute() * (1 - 1 / deleted._totals["ok"])
    return float(audit.columns["se"][line] * np.sqrt(squares))


def _jackknife(audit: Audit, line: int, changes: Floats, needed: Bools) -> float:
    """Return the jackknife error. If the units are rows, it uses any clusters of the `vcov`."""
    units = audit.units
    if audit.clusters and units.noun == "row":
        changes, needed = _changes(audit, line, units := audit.clusters)
    elif audit.in_no_unit:
        raise Skipped("some rows have no label")
    elif not audit.independent:
        raise Skipped(f"the {units.noun}s are correlated")
    if (rerunner := audit.fit._model.rerunner) is not None:
        return _jackknife_of_reruns(audit, line, changes, rerunner)
    if needed.any():
        raise Skipped("one unit alone informs it")
    model, place = audit.widened(line)
    _check_refits(audit, model, units, changes, place)
    error = float(np.hypot.reduce(changes) * np.sqrt(1 - 1 / len(changes)))
    if is_infinite(model, error / standard_errors(model)[place]):
        raise Skipped("the coefficient is infinite")
    if audit.wald.vcov is None:
        return error
    return audit.wald.vcov.jackknife_error(model.sample, error, partial(_of_groups, audit, line))


def _of_groups(audit: Audit, line: int, groups: Members) -> Floats:
    lines = np.arange(len(groups))
    units = Units("cluster", "cluster", None, np.zeros(len(groups), np.uint8), lines, groups)
    changes, needed = _changes(audit, line, units)
    if needed.any():
        raise Skipped("one unit alone informs it")
    return changes


def _jackknife_of_reruns(audit: Audit, line: int, changes: Floats, rerunner: Rerunner) -> float:
    if np.isnan(changes).any():
        raise Skipped(f"a refit finds no finite estimate without one of the {audit.units.noun}s")
    if audit.gradients[line, rerunner.too_rough(audit.units.whole(), audit.job)].any():
        raise Skipped("the estimator is too rough for one")
    return float(np.linalg.norm(jackknife_root(changes[:, None])))


def _check_refits(audit: Audit, model: Model, units: Units, changes: Floats, place: int) -> None:
    """Refit the largest steps, as one step is finite even where the estimate is infinite."""
    if model.null_law.is_normal or not model.can(Capability.REFIT):
        return
    moves = np.abs(changes) / standard_errors(model)[place]
    for unit in largest(moves, MOST_REFITS):
        if moves[unit] < LEAST_MOVE:
            continue
        rows = units.take(np.array([unit])).rows
        rest = model.operator.reduced_fit(rows, audit.job)
        axis = model.coordinates.to_coef()[place, :, None]
        if isinstance(refit_or_status(model, rows, rest.kept_directions(), audit.job, axis), int):
            raise Skipped(f"a refit finds no finite estimate without one of the {units.noun}s")
