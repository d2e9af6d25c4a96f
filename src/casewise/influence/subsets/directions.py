"""The longest sums of vectors, by a search over their directions. See docs/methods.md.

Its cost grows exponentially with the dimension, but slowly with the number of members.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casewise._kernels.subsets.branching import Brancher
from casewise._kernels.subsets.vector_sums import SHORT, ConeSearch
from casewise._types import Floats, Ints
from casewise.influence.ranks import largest

MOST_DIMENSIONS = 24  # beyond this no search would end
PROBES, CLIMBS = 128, 8
FIRST_FETCH = 4000  # candidates, for the probes
OUTSIDERS, MOST_EXPANSIONS = 32, 50  # tried in place of each member; of so many sets after a climb
AT_ONCE = 64  # cones, which all face the same bar, so that the threads change nothing
BUDGET = 10_000_000  # values of candidates, for one cone at a time
MOST_STEPS, MOST_SETS = 1_000_000, 256  # that a listing may visit, and a cone hand over
HASTE, LEAST_HASTE = 0.5, 1e-6  # see cones.h


class Node(NamedTuple):
    """A path of `depth` units, and the candidates for its m other places. See branching.pyx."""

    depth: int
    m: int
    units: Ints
    gains: Floats
    errors: Floats
    reaches: Floats

    def furthest(self, count: int) -> tuple[Ints, float]:
        """Return the candidates that reach furthest, and the longest reach among the rest."""
        order = largest(self.reaches, count + 1)
        return order[:count], self.reaches[order[count:]].max(initial=-np.inf)


class Directions:
    """Offers the `brancher` every way to complete the node that may beat its bar.

    Lengths are in units of the first bar, to suit single precision.
    """

    def __init__(self, brancher: Brancher, node: Node) -> None:
        self.brancher, self.node, self.m, self.scale = brancher, node, node.m, brancher.bar
        self.seen: set[tuple[int, ...]] = set()
        self._fetch(FIRST_FETCH + self.m)
        self.probes = np.random.default_rng(0).standard_normal((PROBES, len(self.change)))
        self.probes /= np.linalg.norm(self.probes, axis=1)[:, None]
        self.sums = self._best_sets(self.probes)[1]
        self.longest = self._climb(np.vstack([self.sums, self.vectors[:PROBES] + self.change]))

    @property
    def bar(self) -> float:
        return self.brancher.bar / self.scale

    def expected_cones(self) -> float:
        """Estimate the cones to search: the sphere's area over that which a probe rules out."""
        c = len(self.change)
        cosines = np.clip((self.sums * self.probes).sum(axis=1) / self.bar, 0.5, 0.95)
        sides = 2 * np.sqrt((1 - cosines**2) / c)
        return float(2 * math.pi ** (c / 2) / math.gamma(c / 2) * np.mean(sides ** (1 - c)))

    def search(self, keep_going: Callable[[], bool], threads: int) -> bool:
        """Search all directions. Return False if time runs out, or too many sets nearly tie."""
        m, c, spacing, haste = self.m, len(self.change), self._spacing(), HASTE
        threshold = float(np.partition(self.vectors @ self.longest, -m)[-m])
        least = (threshold - 1.5 * m * spacing) * self.scale
        self._fetch(max(int(np.count_nonzero(self.node.reaches > least)), m + 1))
        faces = np.vstack([np.eye(c), -np.eye(c)])
        cones = np.column_stack([faces, 1 - np.abs(faces), np.full(2 * c, threshold)])
        kernel = None
        while len(cones):
            if not keep_going():
                self.brancher.stopped = True
                return False
            kernel = kernel or ConeSearch(
                self.change, self.vectors, self.errors, m, self.tail, spacing, threads
            )
            bar = self.bar
            left, sets, visits, failures = kernel.run(
                cones[-AT_ONCE:], bar, haste, BUDGET, MOST_STEPS, MOST_SETS
            )
            cones = np.concatenate([cones[:-AT_ONCE], left])
            self.brancher.visited += visits
            for members in self.units[sets]:
                self.brancher.follow(members, self.node.depth)
            if failures:
                self._climb(np.array([cone[:c] for _, cone in failures[-8:]]))
            if not failures or self.bar > bar:
                continue
            if any(status == SHORT for status, _ in failures):
                self._fetch(2 * len(self.units))
                kernel = None
            elif (haste := haste / 2) < LEAST_HASTE:
                return False
        return True

    def _fetch(self, count: int) -> None:
        """Load the candidates that reach furthest. Each keeps its place, whatever the count."""
        depth, _, units, gains, errors, _ = self.node
        core, tail = self.node.furthest(count)
        change, pulls, _ = self.brancher.pulls(depth, units[core])
        self.units, self.change = units[core], change / self.scale
        self.vectors = pulls * (gains[core, None] / self.scale)
        self.errors, self.tail = errors[core] / self.scale, tail / self.scale

    def _spacing(self) -> float:
        """Return the typical gap between the sorted values along a direction, near the m-th."""
        m, later = self.m, min(3 * self.m, len(self.units))
        values = np.partition(self.probes @ self.vectors.T, (-later, -m))
        return max(float(np.median(values[:, -m] - values[:, -later])) / m, 0.02 / m**2)

    def _best_sets(self, directions: Floats) -> tuple[Ints, Floats]:
        """Return the m candidates that go furthest along each direction, and their sum."""
        chosen = np.argpartition(directions @ self.vectors.T, -self.m)[:, -self.m :]
        return chosen, self.vectors[chosen].sum(axis=1) + self.change

    def _climb(self, directions: Floats) -> Floats:
        """Raise the bar by local maxima and their neighbours. Returns the best direction."""
        for _ in range(CLIMBS):
            chosen, sums = self._best_sets(directions)
            first = np.unique(np.sort(chosen), axis=0, return_index=True)[1]
            chosen, directions = chosen[first], sums[first]
        waiting = self._offer(chosen, directions)
        for _ in range(MOST_EXPANSIONS):
            waiting.sort()
            if not waiting or waiting[-1][0] < self.bar:
                break
            waiting += self._offer(*self._exchanges(np.array(waiting.pop()[1])))
        lengths = np.linalg.norm(directions, axis=1)
        return np.asarray(directions[lengths.argmax()] / (lengths.max() or 1))

    def _exchanges(self, members: Ints) -> tuple[Ints, Floats]:
        """Return the sets that swap a weak member for an outsider, and their sums."""
        total = self.vectors[members].sum(axis=0) + self.change
        values = self.vectors @ total
        others = np.setdiff1d(largest(values, self.m + OUTSIDERS), members)
        places = largest(-values[members], OUTSIDERS)
        sets = np.tile(members, (len(places), len(others), 1))
        sets[np.arange(len(places)), :, places] = others
        sums = total - self.vectors[members[places], None] + self.vectors[others]
        return sets.reshape(-1, self.m), sums.reshape(-1, len(total))

    def _offer(self, sets: Ints, sums: Floats) -> list[tuple[float, tuple[int, ...]]]:
        """Offer the new sets that might beat the bar, and return each with its bound."""
        bounds = np.linalg.norm(sums, axis=1) + self.errors[sets].sum(axis=1)
        fresh = []
        for k in largest(bounds, len(bounds)):
            if bounds[k] < self.bar:
                break
            if (members := tuple(sorted(sets[k].tolist()))) not in self.seen:
                self.seen.add(members)
                self.brancher.follow(self.units[sets[k]], self.node.depth)
                fresh.append((float(bounds[k]), members))
        return fresh
