"""The model that many responses share, and its fits to a block of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from casewise import _status
from casewise._grouping import Members, members_of
from casewise._kernels.many import tiles
from casewise._stored import Stored
from casewise._types import Floats, Ints
from casewise.core.intersections import intersect
from casewise.models.many import shapes
from casewise.models.many.cells import Block

INVALID = 254  # the kernel's status for a response with a value that the model cannot take


class Solved(NamedTuple):
    """The kernel's answers. The last axis of each array is the responses'."""

    fit: dict[str, Floats]
    parameters: Floats
    contrasts: Floats
    deleted: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Solver(Stored, tag="solver of many responses"):
    """A block's `known` may have a "start" for the parameters, and has "alpha" if it is counts."""

    q: Floats  # the orthonormal design, with a row for each row of a block
    counts: bool = False
    free_shape: bool = False
    min_mean: float = 0.0
    cluster_of: Ints | None = None  # each row's group, for a random intercept
    _shapes: ClassVar = {"q": "n p", "cluster_of": "n <n"}

    @property
    def is_least_squares(self) -> bool:
        return not self.counts and self.cluster_of is None

    def _clusters(self) -> Members:
        assert self.cluster_of is not None
        return members_of(self.cluster_of, int(self.cluster_of.max()) + 1)[0]

    def _pieces(self, units: Members) -> tuple[Ints, Ints, Ints]:
        if self.cluster_of is None:
            return units.rows, units.offsets, np.arange(len(units) + 1)
        pieces = intersect(units, self.cluster_of, self._clusters())
        return pieces.members.rows, pieces.members.offsets, pieces.unit_offsets

    def solve(
        self,
        block: Block,
        units: Members | None = None,
        fields: Sequence[str] = (),
        *,
        null: float = 0.0,
        hold: bool = False,
        contrasts: Floats | None = None,
    ) -> Solved:
        """Fit at the known shapes, and find these fields without each unit. See `tiles.analyse`."""
        clusters = None
        if self.cluster_of is not None:
            clusters = (members := self._clusters()).rows, members.offsets, self.cluster_of
        fit, parameters, values, deleted = tiles.analyse(
            self.q, block.y, block.weights, block.offset,
            block.known["alpha"][None] if self.counts else None,
            np.log(self.min_mean) if self.min_mean else -np.inf, clusters,
            block.known.get("start"), self.q[:0] if contrasts is None else contrasts,
            None if units is None else self._pieces(units), fields, null, hold,
        )  # fmt: skip
        named = dict(zip(tiles.FIELDS, fit, strict=True))
        # What tells whether Y has changed must not depend on where the search for theta stopped.
        named["check"] = named["rss" if clusters is None else "move"]
        if self.free_shape and "unsettled" in block.known:
            named["status"][block.known["unsettled"]] = _status.NOT_CONVERGED
        return Solved(named, parameters, values, dict(zip(fields, deleted, strict=True)))

    def means(self, block: Block, parameters: Floats) -> Floats:
        eta = np.clip(self.q @ parameters[:-1] + block.offset, -300, 300)
        return np.maximum(np.exp(eta), self.min_mean)

    def afresh(self, block: Block) -> Block:
        """Prepare a block whose rows have changed: estimate any shapes, and forget any theta."""
        if self.cluster_of is not None:
            return replace(block, known={k: v for k, v in block.known.items() if k != "start"})
        if not self.free_shape:
            return block
        if len(self.q) > shapes.FEW_ROWS:
            return self._with_shapes(block)
        # With few rows the likelihood can have two peaks, so the search comes from both sides.
        starts = (np.full(block.y.shape[1], alpha) for alpha in shapes.STARTS)
        low, high = (self._with_shapes(block.knowing(alpha=alphas)) for alphas in starts)
        first, second = (
            shapes.log_likelihoods(own, self.solve(own).fit["rss"]) for own in (low, high)
        )
        is_higher = ~high.known["unsettled"] & (second > first + 1e-6)
        names = ("alpha", "start", "unsettled")
        return low.knowing(**{k: np.where(is_higher, high.known[k], low.known[k]) for k in names})

    def _with_shapes(self, block: Block) -> Block:
        """Find the shapes' maximum likelihood. The score at a refit is the profile likelihood's."""
        count = block.y.shape[1]
        search, parameters = (
            shapes.Search(block.known["alpha"]),
            np.empty((self.q.shape[1] + 1, count)),
        )
        waiting, part = np.arange(count), block.knowing(unsettled=np.zeros(count, bool))
        for _ in range(shapes.MOST_STEPS):
            solved = self.solve(part)
            parameters[:, waiting] = solved.parameters
            scores, information = shapes.row_terms(part, self.means(part, solved.parameters))
            going = search.step(waiting, scores.sum(axis=0), information.sum(axis=0))
            going &= np.isin(solved.fit["status"], shapes.FITTED)
            if not len(waiting := waiting[going]):
                break
            part = part.knowing(start=solved.parameters).take(np.flatnonzero(going))
            part = part.knowing(alpha=search.alphas[waiting])
        unsettled = np.isin(np.arange(count), waiting)
        return block.knowing(alpha=search.alphas, start=parameters, unsettled=unsettled)

    def along(self, direction: Floats) -> tuple["Solver", Floats]:
        """Turn the design so that this direction is its last axis, and give the turn of a start."""
        axes = np.linalg.qr(direction[:, None], mode="complete")[0][:, ::-1]
        axes[:, -1] = direction / np.linalg.norm(direction)
        turn = np.eye(len(axes) + 1)
        turn[:-1, :-1] = axes.T
        return replace(self, q=np.ascontiguousarray(self.q @ axes)), turn
