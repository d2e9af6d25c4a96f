"""The proof of which subsets are the most influential, and the guesses that start it."""

import heapq
import math
from collections.abc import Callable

import numpy as np

from casewise._kernels.subsets.branching import Brancher
from casewise._kernels.subsets.vector_sums import SumSearch
from casewise._types import Floats, Ints
from casewise.influence.ranks import largest
from casewise.influence.subsets import sharing
from casewise.influence.subsets.blocks import Blocks
from casewise.influence.subsets.directions import MOST_DIMENSIONS, Directions, Node
from casewise.influence.subsets.one_contrast import OneContrast
from casewise.influence.subsets.starts import ascend, greedy

# A bound cuts a subset off only if it is this far below the bar, which covers rounding.
MARGIN = 1e-7
# The guesses are made from the units that are strongest alone: so many, or so many for each member.
POOL, POOL_EACH = 1000, 4
# Larger sets are seldom proved, so the greedy one comes first. A smaller one waits for a time-out.
MOST_HOPEFUL = 64
STARTS = 64
POLISHED = 4
# With this many candidates, and errors below this share of the bar, a downdate at every node no
# longer pays, and the search becomes one for the longest sum of vectors.
LEAST_FOR_SUMS = 400
SMALL_ERROR = 0.03
PLAIN_VISITS = 0.5  # for each dot product that the tighter table would cost
# The search by members has at least so many visits before that by directions is prepared, and
# then so many for each cone expected. That is about a third of what the cones would cost.
FIRST_VISITS, CONE_VISITS = 10_000_000, 100
NO_LIMIT = 2**62
MOST_TO_DEFER = 10_000  # candidates of a node, which are copied


class BranchAndBound:
    """Keeps the `top` subsets with the longest change, of at least `floor`.

    With an `origin`, the change is a single contrast's plus that, and only positive ones count.
    Without `threads` no branch is deferred, so `keep_going` is asked at even intervals of work.
    """

    def __init__(
        self,
        blocks: Blocks,
        size: int,
        top: int,
        keep_going: Callable[[], bool],
        *,
        origin: float = 0.0,
        floor: float = 0.0,
        threads: int | None = None,
    ) -> None:
        self.size, self.top, self.keep_going = size, top, keep_going
        self.origin, self.floor, self.threads = origin, floor, threads or 1
        self.best: list[tuple[float, tuple[int, ...]]] = []  # a heap of the lengths
        self.held: set[tuple[int, ...]] = set()
        usable = np.flatnonzero(blocks.usable.view(bool))
        live = blocks.alone.status == 0
        strength = blocks.alone.distance if live.all() else blocks.alone.distance[live]
        pooled = max(POOL, POOL_EACH * size + top)
        self.pool = usable[largest(strength, pooled)]
        self.candidates = _without_spare_copies(blocks, usable, self.pool, size + top - 1)
        if len(self.candidates) < len(usable):
            self.pool = self.candidates[
                largest(strength[usable.searchsorted(self.candidates)], pooled)
            ]
        self.singular = 0
        if len(usable) < len(live):
            self.singular = math.comb(len(live), size) - math.comb(len(usable), size)
        self.blocks, self.spare = blocks, len(usable) - len(self.candidates)
        self.waiting, self.recorders = list[sharing.Branch](), list[sharing.Recorder]()
        self.brancher = self._new_brancher()
        self.brancher.prepare(self, self.spare)
        self.brancher.bar = floor * (1 - MARGIN)
        self.brancher.budget = sharing.BUDGET if threads else np.inf

    def _new_brancher(self) -> Brancher:
        brancher = self.blocks.walker(Brancher, self.size, self.origin)
        brancher.least_for_sums, brancher.most_to_defer = LEAST_FOR_SUMS, MOST_TO_DEFER
        brancher.small_error = 0.0 if self.origin else SMALL_ERROR
        return brancher

    def run(self) -> None:
        if len(self.candidates) >= self.size and not self._proves_one_contrast():
            if self.size > 1:
                self._guess()
            if self.size > MOST_HOPEFUL:
                self._start_greedily()
            if self.size > 1:
                self._polish()
            self.brancher.search(self.candidates)
            self.catch_up()
            if self.brancher.stopped and self.size <= MOST_HOPEFUL and not self.origin:
                self._start_greedily()
        self.brancher.prepare(None, 0)  # or the two would keep each other, and the data, alive

    def _last_length(self) -> float:
        return self.best[0][0] if len(self.best) == self.top else 0.0

    def _proves_one_contrast(self) -> bool:
        if self.origin or self.size == 1 or len(self.brancher.change_at(0)) > 1:
            return False
        proof = OneContrast(
            self.brancher, self.blocks, self.size, self.top, self._last_length, self.keep_going
        )
        if proved := proof.prove(self.pool, self.candidates):
            self.singular += proof.not_estimable
        return proved

    def _start_greedily(self) -> None:
        """Offer the greedy set and those that improve on it, whatever the time."""
        rows, width = self.blocks.rows.shape
        scan_cost = rows * (15 + width**2 / 4) * (1 if self.blocks.single_rows else 4)
        subset = greedy(self.brancher, self.candidates, self.size, scan_cost, self.keep_going)
        if subset is not None:
            self.pool = np.union1d(self.pool, ascend(self.brancher, subset, self.candidates)[1])

    def defer(self, path: Ints, units: Ints) -> None:
        self.waiting.append((path, units))

    def count(self, visits: int) -> None:
        self.brancher.visited += visits

    def catch_up(self) -> None:
        """Search the deferred branches. They all extend the path of any node that is still open."""
        brancher = self.brancher
        if self.waiting and not brancher.stopped:
            while len(self.recorders) < self.threads:
                self.recorders.append(sharing.Recorder(self._new_brancher(), self.spare))
            for calls in sharing.shared(self.waiting, self.recorders, lambda: brancher.bar):
                for method, arguments in calls:
                    getattr(self, method)(*arguments)
                brancher.stopped = brancher.stopped or not self.keep_going()
                if brancher.stopped:
                    break
        while self.waiting:  # time is up, so this only bounds them
            path, units = self.waiting.pop()
            brancher.follow(path)
            brancher.search(units, len(path))

    def ranking(self) -> list[tuple[float, tuple[int, ...]]]:
        return sorted(self.best, key=lambda entry: (-entry[0], entry[1]))

    def offer(self, subset: Ints, change: Floats) -> None:
        entry = float(np.sqrt(change @ change)), tuple(np.sort(subset).tolist())
        if entry[1] in self.held or entry[0] < self.floor or (self.origin and change[0] < 0):
            return
        self.held.add(entry[1])
        heapq.heappush(self.best, entry)
        if len(self.best) > self.top:
            self.held.remove(heapq.heappop(self.best)[1])
        if len(self.best) == self.top:
            self.brancher.bar = self.best[0][0] * (1 - MARGIN)

    def not_estimable(self, left: int, to_choose: int) -> None:
        self.singular += math.comb(left, to_choose)

    def _guess(self) -> None:
        """Start from sets that pull one way. An early high bar prunes most."""
        origin, pulls, leverage = self.brancher.pulls(0, self.pool)
        pulls /= np.maximum(1 - leverage, 0.01)[:, None]
        directions = pulls[:STARTS] + origin
        for _ in range(4):
            chosen = np.argpartition(-directions @ pulls.T, self.size - 1)[:, : self.size]
            directions = pulls[chosen].sum(axis=1) + origin
        for subset in np.unique(np.sort(chosen), axis=0):
            self.brancher.follow(self.pool[subset])

    def _polish(self) -> None:
        """Swap the members of the best sets, one at a time."""
        tried: set[tuple[int, ...]] = set()
        while fresh := [s for _, s in self.ranking()[:POLISHED] if s not in tried]:
            tried.add(fresh[0])
            for place in range(self.size):
                if not self.keep_going():
                    return
                self._exchange(np.array(fresh[0]), place)

    def _exchange(self, subset: Ints, place: int) -> None:
        others = np.delete(subset, place)
        if not self.brancher.follow(others):
            return
        change, pulls, leverage = self.brancher.pulls(self.size - 1, self.pool)
        lengths = np.linalg.norm(change + pulls / np.maximum(1 - leverage, 1e-6)[:, None], axis=1)
        taken = set(others.tolist())
        for unit in self.pool[largest(lengths, self.size + min(self.top, 20))].tolist():
            if unit not in taken:
                self.brancher.follow(np.array([unit]), self.size - 1)

    def linear_search(
        self, path: Ints, units: Ints, gains: Floats, errors: Floats, reaches: Floats
    ) -> None:
        """Complete a path by the search over members, or over directions if that looks quicker."""
        brancher, depth = self.brancher, len(path)
        node = Node(depth, self.size - depth, units, gains, errors, reaches)
        brancher.follow(path)
        change = brancher.pulls(depth, units[:1])[0]
        if len(change) <= MOST_DIMENSIONS and brancher.bar > 0:
            first = min(max(6 ** len(change), FIRST_VISITS), 10 * FIRST_VISITS)
            if self._by_members(node, change, first):
                return
            directions = Directions(brancher, node)
            visits = int(min(CONE_VISITS * directions.expected_cones(), NO_LIMIT))
            if visits > 2 * first and self._by_members(node, change, visits):
                return
            if directions.search(self.keep_going, self.threads):
                return
        self._by_members(node, change, NO_LIMIT)  # if time is up, this bounds what is left

    def _by_members(self, node: Node, change: Floats, visits: int) -> bool:
        """Search the sums of the candidates that reach furthest. Return False if visits run out."""
        brancher, (depth, m, units, gains, errors, reaches) = self.brancher, node
        typical, last = (brancher.bar - np.linalg.norm(change)) / m, brancher.visited + visits
        least, count, first, tight = 0.8 * typical, 4 * POOL, 0, False
        while True:
            count = max(count, int(np.count_nonzero(reaches >= least)))
            core, tail = node.furthest(count)
            vectors = brancher.pulls(depth, units[core])[1] * gains[core, None]
            search = SumSearch(brancher, depth, change, units[core], vectors, errors[core], tail)
            strong = int(np.count_nonzero(reaches[core] >= 0.85 * typical))
            plain = int(PLAIN_VISITS * strong * len(core))
            if not tight and search.run(first, min(plain, last - brancher.visited)):
                return True
            if not brancher.stopped and np.isinf(search.short_of) and brancher.visited <= last:
                first, tight = first if tight else search.begun, True
                search.tighten(strong, errors.max())
                if search.run(first, last - brancher.visited):
                    return True
            if brancher.stopped or brancher.visited > last:
                return brancher.stopped
            first, least, count = search.begun, search.short_of, 2 * count


def _without_spare_copies(blocks: Blocks, usable: Ints, pool: Ints, most: int) -> Ints:
    """Keep at most `most` copies of a row. More would only add ties to the list of the best."""

    def copy_numbers(units: Ints) -> Ints:
        rows = blocks.rows[units]
        order = np.lexsort(rows.T)
        fresh = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1))
        numbers = np.empty(len(units), np.intp)
        places = np.arange(len(units))
        numbers[order] = places - np.maximum.accumulate(places * fresh)
        return numbers

    if not blocks.single_rows or len(pool) <= most or copy_numbers(pool).max() < most:
        return usable
    return usable[copy_numbers(usable) < most]
