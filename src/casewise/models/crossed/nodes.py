"""A linear model's optimum without each of many units, from a few shared values of the variances.

At one such node, deleting a unit is a change of low rank, so one factorisation gives the exact
likelihood without every unit. A polynomial through the nodes then stands in for each unit's
likelihood. What its highest degree adds at the unit's optimum measures the error there.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from casewise._grouping import Members
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.triangles import invert_lower
from casewise.models.crossed.covariance import Blocks, times
from casewise.models.crossed.near import Chart, climb, spread_of
from casewise.models.glmm.interpolant import MARGIN, MOST_TERMS, ball_points
from casewise.models.monomials import monomials

TOLERANCE = 1e-6  # in standard errors, of what the highest degree adds. The error is far less
MOST_DEGREE = 12
USUAL_GAIN = 50.0  # in precision, from one more degree
CANDIDATES = 4000
PILOT = 1e-3  # of a chart's sizes: the radius of the nodes that find each unit's first step
# Rounding would swamp the gradient among nodes that are closer than both of these.
NARROWEST_ERRORS, NARROWEST_SIZES = 0.3, 0.01
WIDEST_SIZES = 0.15  # a polynomial converges too slowly for a longer move
KEPT_DOUBLES = 2**24


class Deviance(Protocol):
    """The deviance of `width` columns [X y], which are orthonormal once whitened at the fit."""

    @property
    def blocks(self) -> Blocks: ...

    @property
    def width(self) -> int: ...

    @property
    def divisor(self) -> float: ...

    @property
    def job(self) -> Job: ...

    def without(self, root: Floats, units: Members) -> tuple[Floats, Floats]:
        """Return log det V and the columns' Gram matrix without each unit, and then with all."""

    def logliks(self, log_dets: Floats, lowers: Floats, sizes: Ints) -> Floats:
        """Return the log-likelihoods without so many rows, given those Gram matrices' factors."""

    def node_cost(self, sizes: Ints, units: Members | None = None) -> float:
        """Return the rough nanoseconds that one node takes, for units of these sizes."""


class NearOptima(NamedTuple):
    """The optima of the units that are `served`, and the profile of all the rows at each."""

    served: Ints
    roots: Floats
    lowers: Floats
    full_log_dets: Floats
    full_lowers: Floats


def node_count(size: int, degree: int) -> int:
    return math.comb(size + degree, degree)


def usual_degree(count: int) -> int:
    """Return the degree that so many alike units need, as each moves a variance by 1 / count."""
    return min(math.ceil(math.log(TOLERANCE) / math.log(3 / max(count, 4))) + 1, MOST_DEGREE)


def units_at_once(deviance: Deviance, sizes: Ints, plain_cost: float) -> int:
    """Count the units that might share nodes, or return 0 if plain refits are as quick."""
    nodes = node_count(len(deviance.blocks), usual_degree(len(sizes)))
    if nodes > MOST_TERMS or 2 * nodes * deviance.node_cost(sizes) > plain_cost:
        return 0
    return KEPT_DOUBLES // max(nodes, deviance.width**2)


@lru_cache(maxsize=32)
def _leja(size: int, degree: int) -> tuple[Floats, Floats]:
    """Return nodes in the unit ball, and the matrix that turns values there into coefficients.

    Pivoting picks them as discrete Leja points, so those of a lower degree come first.
    """
    points = np.vstack([np.zeros(size), ball_points(np.zeros((0, size)), CANDIDATES)])
    powers = monomials(size, degree).at(points)
    chosen = np.argsort(linalg.lu(powers, p_indices=True)[0])[: powers.shape[1]]
    return points[chosen], np.asarray(np.linalg.inv(powers[chosen]), float)


def _highest_part(size: int, degree: int) -> Floats:
    """Return the matrix that gives the coefficients of what this degree adds to the one before."""
    part, before = _leja(size, degree)[1].copy(), _leja(size, degree - 1)[1]
    part[: len(before), : len(before)] -= before
    return part


class Nodes:
    """The likelihood at the points centre + reach @ x, for nodes x in the unit ball.

    Each array has a line for each unit, and then one for all the rows.
    """

    def __init__(self, deviance: Deviance, chart: Chart, units: Members, reach: Floats) -> None:
        self.deviance, self.chart, self.units, self.reach = deviance, chart, units, reach
        self.sizes = np.append(units.sizes, 0)
        self.logliks: list[Floats] = []
        self.kept: list[tuple[Floats, Floats]] = []

    def _profile(self, node: Floats) -> tuple[Floats, Floats]:
        """Return log det V, which is NaN for a dominant unit, and the factor of [X y]."""
        (root,) = self.chart.roots((self.chart.centre + self.reach @ node)[None])
        self.deviance.job.report("refitting", 0.0)
        log_dets, grams = self.deviance.without(root, self.units)
        dominant = ~(((grams - grams[-1]) ** 2).sum(axis=(1, 2)) < 0.25)
        log_dets[dominant], grams[dominant] = np.nan, grams[-1]
        return log_dets, np.asarray(np.linalg.cholesky(grams), float)

    def values(self, degree: int) -> Floats:
        """Return the log-likelihoods at this degree's nodes, less those at the centre."""
        for node in _leja(len(self.reach), degree)[0][len(self.logliks) :]:
            log_dets, lowers = self._profile(node)
            self.logliks.append(self.deviance.logliks(log_dets, lowers, self.sizes))
            if len(self.logliks) * lowers.size < KEPT_DOUBLES:
                self.kept.append((log_dets, lowers))
        return np.asarray(np.array(self.logliks) - self.logliks[0])

    def optima(self, degree: int, served: Ints, points: Floats) -> NearOptima:
        """Interpolate the profiles at some units' optima, and keep those that are precise."""
        size, width = len(self.reach), self.deviance.width
        (nodes, inverse), powers = _leja(size, degree), monomials(size, degree).at(points)
        weights, highest = (powers @ inverse).T, (powers @ _highest_part(size, degree)).T
        log_dets = np.zeros(len(served))
        lowers, errors, full = np.zeros((3, len(served), width, width))
        for at, node in enumerate(nodes):
            node_log_dets, node_lowers = (
                self.kept[at] if at < len(self.kept) else self._profile(node)
            )
            log_dets += weights[at] * node_log_dets[-1]
            full += weights[at, :, None, None] * node_lowers[-1]
            node_lowers = node_lowers[served]
            lowers += weights[at, :, None, None] * node_lowers
            errors += highest[at, :, None, None] * node_lowers
        errors[:, -1, :-1] *= np.sqrt(self.deviance.divisor)
        good = np.abs(errors).max(axis=(1, 2)) < TOLERANCE
        roots = self.chart.settled_roots(self.chart.centre + points[good] @ self.reach.T)
        return NearOptima(served[good], roots, lowers[good], log_dets[good], full[good])


def _first_steps(deviance: Deviance, chart: Chart, units: Members) -> tuple[Floats, Floats] | None:
    """Return a root of the estimates' covariance, and each unit's move in standard errors."""
    size, radii = len(chart.centre), PILOT * chart.sizes
    values = Nodes(deviance, chart, units, np.diag(radii)).values(2)
    coefficients, terms = _leja(size, 2)[1] @ values, monomials(size, 2)
    points = np.vstack([np.zeros(size), np.eye(size)])
    slopes = terms.gradients(coefficients[:, [-1] * len(points)], points)
    spread = spread_of((slopes[0] - slopes[1:]) / np.outer(radii, radii))
    return None if spread is None else (spread, coefficients[1 : size + 1, :-1].T / radii @ spread)


def _reach(moves: Floats, relative: Floats, left_out: int) -> Floats:
    """Return a root of an ellipsoid that holds all but the longest of these moves.

    It is in standard errors, which `relative` turns into shares of the chart's sizes.
    """
    precision = np.eye(len(relative)) / NARROWEST_ERRORS**2
    narrowest = np.linalg.inv(precision + relative.T @ relative / NARROWEST_SIZES**2)
    shape = moves.T @ moves / len(moves) + narrowest / 100
    squares = np.sort((moves @ np.linalg.inv(shape) * moves).sum(axis=1))
    return np.asarray(np.linalg.cholesky(MARGIN**2 * squares[-1 - left_out] * shape + narrowest))


def _maxima(nodes: Nodes, degree: int, to_ball: Floats) -> tuple[Floats, Floats]:
    """Return each polynomial's maximum in the ball, and its error, which is NaN if it has none."""
    size, values = len(to_ball), nodes.values(degree)[:, :-1]
    terms, coefficients = monomials(size, degree), _leja(size, degree)[1] @ values

    def gradients_at(moves: Floats) -> Floats:
        nodes.deviance.job.report("refitting", 0.0)
        points = moves @ to_ball.T
        points[(points**2).sum(axis=1) > 1] = np.nan
        return terms.gradients(coefficients, points) @ to_ball

    moves, inverses, good = climb(gradients_at, values.shape[1], size)
    points = moves @ to_ball.T
    highest = terms.gradients(_highest_part(size, degree) @ values, points) @ to_ball
    return points, np.where(good, np.linalg.norm(times(inverses, highest), axis=1), np.nan)


def near_optima(
    deviance: Deviance, root: Floats, units: Members, plain_cost: float
) -> NearOptima | None:
    """Find the optima that nodes around `root` give precisely, while that saves `plain_cost`."""
    chart, size = Chart(deviance.blocks, root), len(deviance.blocks)
    degree = usual_degree(len(units))
    affordable = plain_cost / deviance.node_cost(units.sizes, units)  # nodes
    if 2 * node_count(size, degree) > affordable:
        return None
    if (first := _first_steps(deviance, chart, units)) is None:
        return None
    (spread, moves), relative = first, first[0] / chart.sizes[:, None]
    lengths = np.linalg.norm([moves, moves @ relative.T / WIDEST_SIZES], axis=2)
    moves = moves[lengths.max(axis=0) < 1]
    if 2 * len(moves) < len(units):
        return None
    refits_per_node = len(units) / affordable
    left_out = min(int(node_count(size, degree) * refits_per_node / 8), len(moves) // 10)
    reach = _reach(moves, relative, left_out)
    nodes, degree = Nodes(deviance, chart, units, spread @ reach), max(degree - 1, 3)
    before = np.inf
    while True:
        points, errors = _maxima(nodes, degree, invert_lower(reach))
        failing, typical = errors[errors >= TOLERANCE], np.nanmedian(np.append(errors, 1.0))
        gain = float(np.clip(before / max(typical, 1e-30), 2, USUAL_GAIN))
        excess = np.median(failing) / TOLERANCE if len(failing) else 1.0
        needed = degree + 1 + int(math.log(excess, gain))
        terms = node_count(size, needed)
        pays = (terms - node_count(size, degree)) * refits_per_node < len(failing)
        if not pays or needed > MOST_DEGREE or terms > min(MOST_TERMS, 1.5 * affordable):
            served = np.flatnonzero(errors < TOLERANCE)
            return nodes.optima(degree, served, points[served])
        degree, before = degree + 1, typical
