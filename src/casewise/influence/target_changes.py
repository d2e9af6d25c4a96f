"""How far each unit's deletion moves a target, with the unit's rows leaving any average."""

from dataclasses import dataclass

import numpy as np

from casewise import _status
from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Bytes, Floats, Ints
from casewise.core.interface import Lazy, Model
from casewise.core.targets import BoundTarget, LinearTarget
from casewise.influence.contrasts import contrast_span, gradients_of, span_of
from casewise.influence.one_step import OneStep, record_remainder


@dataclass(frozen=True, eq=False)
class TargetChanges:
    model: Model
    targets: list[BoundTarget]
    coef: Floats
    positions: Ints  # of the fit's rows
    members: Members  # the rows that leave with each unit, as places among those

    @property
    def is_linear(self) -> bool:
        return all(isinstance(target, LinearTarget) for target in self.targets)

    def _gradients(self, positions: Ints) -> Floats:
        return gradients_of(self.targets, self.coef, positions)[self.model.coordinates.kept]

    def reconsider(self, solved: OneStep) -> None:
        """Judge again each unit that takes a coefficient with it, as its rows no longer need it."""
        for unit, remainder in [] if self.is_linear else list(solved.remainders.items()):
            rest = np.delete(self.positions, self.members.take(np.array([unit])).rows)
            if remainder.lost.size and len(rest):
                gradients = self._gradients(rest)
                solved.status[unit] = _status.NOT_ESTIMABLE
                if gradients.any(axis=0).all() and np.isfinite(gradients).all():
                    solved.status[unit] = _status.OK
                    span = contrast_span(self.model, gradients)
                    record_remainder(self.model, solved, unit, remainder, span)

    def columns(
        self, status: Bytes, steps: Floats, basis: Floats, job: Job
    ) -> tuple[Bytes, dict[str, Lazy]]:
        """Return the statuses, each target's change and new value, and the cd of those changes."""
        coordinates, good = self.model.coordinates, np.flatnonzero(status == _status.OK)
        to_coef = np.nan_to_num(coordinates.to_coef()) * coordinates.resid_norm
        full = np.array([target.at(self.coef, None)[0] for target in self.targets])
        changes, steps = np.full((len(full), len(status)), np.nan), steps[good]
        for line, target in enumerate(self.targets if len(good) else ()):
            if isinstance(target, LinearTarget):
                changes[line, good] = steps @ (target.weights @ to_coef)
                continue
            moves, members = steps @ to_coef.T, self.members.take(good)
            without = target.values_without(self.coef, moves, self.positions, members, job)
            changes[line, good] = full[line] - without
        changes[:, undefined := ~np.isfinite(changes).all(axis=0)] = np.nan
        status = np.where(undefined & (status == _status.OK), _status.NOT_ESTIMABLE, status)
        columns: dict[str, Lazy] = {}
        for target, value, change in zip(self.targets, full, changes, strict=True):
            suffix = f"[{target.name}]" * (len(full) > 1)
            columns[f"target_change{suffix}"] = change.view
            columns[f"target_without{suffix}"] = (value - change).view
        if not self.is_linear and len(good):
            columns["cd"] = self._distances(changes, to_coef, basis).view
        return status.astype(np.uint8), columns

    def _distances(self, changes: Floats, to_coef: Floats, basis: Floats) -> Floats:
        """Return the cd of the shortest step that would change the targets so, to first order."""
        axes = self._gradients(self.positions).T @ to_coef[self.model.coordinates.kept]
        lengths, span = np.hypot.reduce(axes, axis=1)[:, None], span_of(self.model, basis)
        assert span is not None
        to_distance = basis.T @ span @ np.linalg.pinv(axes / lengths @ span)
        squares = (to_distance @ (changes / lengths)) ** 2
        return np.asarray(self.model.scale.divisor * squares.sum(axis=0))
