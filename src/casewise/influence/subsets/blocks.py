"""Units as blocks of rows whose scores and information simply add."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._grouping import Members, offsets_of
from casewise._kernels.subsets.downdate import Walker
from casewise._options import check_integer
from casewise._runtime import Job
from casewise._types import Bytes, Floats, Ints
from casewise.core.interface import Model, WhitenedModel
from casewise.core.triangles import triangle
from casewise.influence.one_step import OneStep, one_step
from casewise.influence.units import Units, stacks_by_size

AnyWalker = TypeVar("AnyWalker", bound=Walker)
NEGLIGIBLE = 1e-10  # of a unit's largest information, or score, along any axis


@dataclass(frozen=True, eq=False)
class Blocks:
    """The input of a `Walker`, with a block for every line of the unit table, usable or not."""

    rows: Floats
    offsets: Ints
    usable: Bytes
    single_rows: bool
    contrasts: Floats | None
    noise: float
    alone: OneStep  # each live unit on its own

    def walker(self, kind: type[AnyWalker], size: int, origin: float = 0.0) -> AnyWalker:
        count = self.rows.shape[1] - 1 if self.contrasts is None else self.contrasts.shape[1]
        origins = np.full(count, origin)
        return kind(self.rows, self.offsets, self.usable, self.contrasts, origins, self.noise, size)


class BestSets(NamedTuple):
    subsets: Ints
    distances: Floats
    visited: int
    not_estimable: int
    unseen: float = 0.0  # a bound on the distances of the subsets that were not ruled out


def check_size(size: object, units: Units) -> int:
    size = check_integer(size, "size", 1)
    if size > len(units.live):
        raise InputError(
            f"size is {size}, but the fit has only {len(units.live):,} {units.noun}s."
            " Use a smaller size."
        )
    return size


def check_measurable(model: Model) -> None:
    if not model.converged:
        raise InputError("The fit did not converge, so no set's influence can be measured.")
    if model.coordinates.resid_norm == 0:
        raise InputError("The fit is perfect, so deleting a set changes nothing.")


def build_blocks(given: Model, units: Units, contrasts: Floats | None, job: Job) -> Blocks:
    """Reduce the units to blocks. Terms that add only approximately are taken to add exactly."""
    check_measurable(given)
    model = given if given.operator.approximately_additive else given.separating(units.whole(), job)
    if model is None:
        raise InputError(given.inseparable(units.noun))
    if model.scale.rank > given.scale.rank:
        first = np.eye(model.scale.rank, given.scale.rank)
        contrasts = first if contrasts is None else first @ contrasts
    alone = one_step(model, units, contrasts, job)
    usable = (units.all_status(alone.status) == _status.OK).view(np.uint8)
    noise = model.operator.noise
    if (whitened := model.whitened) is None:
        rows, offsets = _factored_scores(model, units, job)
        return Blocks(rows, offsets, usable, False, contrasts, noise, alone)
    p, count = model.scale.rank, len(units.status)
    single_rows = units.members is None or len(units.members.rows) == len(units.live)
    offsets = np.arange(count + 1)
    if not single_rows:
        offsets = offsets_of(units.spread(np.minimum(units.sizes, p), 1))
    whole = len(units.live) == count == model.scale.rows
    if units.members is None and whole and not alone.remainders:
        rows, _ = whitened.unit_rows(Members(offsets[:-1], offsets), job)
    else:
        rows = np.zeros((offsets[-1], p + 1))
        for batch in job.batches("reducing", len(units.live), units.sizes * (200.0 + p * p)):
            _reduce(whitened, units.part(batch), rows, offsets[units.live[batch]], job)
    fixed = [_rows_in_no_unit(whitened, units, job)]
    for unit, remainder in alone.remainders.items():
        if remainder.lost.size and alone.status[unit] == _status.OK:
            line = units.live[unit]
            fixed.append(_take_lost(rows[offsets[line] : offsets[line + 1]], remainder.lost))
    if sum(map(len, fixed)):
        rows = np.concatenate([rows, *fixed])
    return Blocks(rows, offsets, usable, single_rows, contrasts, noise, alone)


def _factored_scores(model: Model, units: Units, job: Job) -> tuple[Floats, Ints]:
    """Return up to p rows [Q e] for each unit, with Q'Q its information and Q'e its score.

    A last block holds the information and the score that belong to no unit.
    """
    p, count = model.scale.rank, len(units.status)
    scores, information = model.unit_scores(units.whole(), job)
    scores = np.append(scores, [-scores.sum(axis=0)], axis=0)
    shares, axes = np.linalg.eigh(
        np.append(information, [np.eye(p) - information.sum(axis=0)], axis=0)
    )
    if shares[:-1].min() < -1e-7:
        raise InputError(
            f"A {units.noun}'s information is not positive semi-definite, so the influence of sets"
            " has no bound. Use the expected information, or deletion(fit, subsets=...)."
        )
    along = (scores[:, None, :] @ axes)[:, 0]
    # Q'e can give a score only where Q is not zero. So small a floor changes no distance.
    roots = np.sqrt(np.maximum(shares, 1e-18))
    rows = np.zeros((count + 1, p, p + 1))
    rows[[*units.live, count]] = np.dstack([axes.mT * roots[:, :, None], along / roots])
    # A unit of few rows has a low rank, and its other axes hold only rounding.
    matters = [abs(v) > NEGLIGIBLE * abs(v).max(axis=1)[:, None] for v in (shares, along)]
    kept = np.zeros((count + 1, p), bool)
    kept[[*units.live, count]] = matters[0] | matters[1]
    kept[:, -1] = True
    return rows[kept], offsets_of(kept[:count].sum(axis=1))


def _reduce(model: WhitenedModel, members: Members, out: Floats, starts: Ints, job: Job) -> None:
    """Rotate each unit's rows into at most p. What is left over holds no information."""
    rows, index = model.unit_rows(members, job)
    p = out.shape[1] - 1
    for chosen, places in stacks_by_size(members.offsets):
        stack = rows[index[places]]
        if stack.shape[1] > p:
            stack = np.asarray(np.linalg.qr(stack, mode="r"))[:, :p]
        out[starts[chosen, None] + np.arange(stack.shape[1])] = stack


def _rows_in_no_unit(model: WhitenedModel, units: Units, job: Job) -> Floats:
    width = model.scale.rank + 1
    if (len(units.live) if units.members is None else len(units.members.rows)) == model.scale.rows:
        return np.empty((0, width))
    return triangle(model.other_rows(units.whole().rows, np.eye(width), job))


def _take_lost(block: Floats, lost: Floats) -> Floats:
    """Move out the rows that only this unit informs, and that the contrasts do not need.

    They are fitted exactly, so keeping them changes nothing, and the unit's leverage drops below 1.
    """
    axes = np.linalg.qr(block[:, :-1] @ lost)[0]
    taken = axes.T @ block
    block -= axes @ taken
    return np.asarray(taken)
