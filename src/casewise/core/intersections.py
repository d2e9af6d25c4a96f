"""The models with clusters use these to cut units at the clusters' borders."""

from dataclasses import dataclass

import numpy as np

from casewise._grouping import Members, offsets_of
from casewise._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Intersections:
    """Units cut into pieces. A piece is the rows that one unit takes from one cluster."""

    members: Members
    cluster: Ints
    whole: Bools
    unit_offsets: Ints  # unit u is pieces unit_offsets[u]:unit_offsets[u + 1]

    @property
    def part_of(self) -> Ints:
        return np.where(self.whole, -1, self.cluster)

    @property
    def owners(self) -> Ints:
        """The unit that each piece belongs to."""
        return np.repeat(np.arange(len(self.unit_offsets) - 1), np.diff(self.unit_offsets))

    def sum_rows(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.members.offsets[:-1])

    def sum_by_unit(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.unit_offsets[:-1])


def intersect(units: Members, cluster_of: Ints, clusters: Members) -> Intersections:
    rows, owners = units.rows, units.owners
    cluster = cluster_of[rows]
    keys = owners * len(clusters) + cluster
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        rows, cluster, keys = rows[order], cluster[order], keys[order]
    offsets = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(rows)]])
    cluster = cluster[offsets[:-1]]
    whole = np.diff(offsets) == clusters.offsets[cluster + 1] - clusters.offsets[cluster]
    return Intersections(
        Members(rows, offsets), cluster, whole, offsets.searchsorted(units.offsets)
    )


def are_clusters(units: Members, cluster_of: Ints, clusters: Members) -> bool:
    """Tell whether the units are consecutive whole clusters. This is quicker than `intersect`."""
    first = int(cluster_of[units.rows[0]]) if len(units.rows) else 0
    run = clusters.part(slice(first, first + len(units)))
    return np.array_equal(run.offsets, units.offsets) and np.array_equal(run.rows, units.rows)


def known_members(clusters: Members, known: Bools) -> Members:
    """Return each cluster's known rows, which may be none."""
    kept = known[clusters.rows]
    sizes = np.bincount(clusters.owners[kept], minlength=len(clusters))
    return Members(clusters.rows[kept], offsets_of(sizes))


def variance_ratios(to_random: Floats, root: Floats, roots: Floats) -> Floats:
    """Divide each random effect's variance at `roots` by that at `root`, or give NaN for 0."""
    full = ((to_random @ root) ** 2).sum(axis=1)
    return np.asarray(((to_random @ roots) ** 2).sum(axis=2) / np.where(full > 0, full, np.nan))
