"""The products of powers of some variables, up to a degree."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from casewise._types import Floats, Ints


class Monomials(NamedTuple):
    """The monomials in order of degree, starting with the constant."""

    exponents: Ints  # terms x variables
    parents: Ints  # terms x variables: the term whose exponent of that variable is one less
    ends: Ints  # how many are of each degree or less

    @property
    def degrees(self) -> Ints:
        return np.asarray(self.exponents.sum(axis=1))

    def at(self, points: Floats) -> Floats:
        """Return the monomials' values, as points x terms."""
        powers = np.ones((len(self.exponents), len(points)))
        for first, stop in itertools.pairwise(self.ends):
            variables = self.exponents[first:stop].argmax(axis=1)
            parents = self.parents[np.arange(first, stop), variables]
            powers[first:stop] = powers[parents] * points.T[variables]
        return powers.T

    def gradients(self, coefficients: Floats, points: Floats) -> Floats:
        """Return the gradient of the polynomial coefficients[:, u] at points[u], for each u."""
        powers, gradients = self.at(points).T, np.empty(points.shape)
        for variable, exponents in enumerate(self.exponents.T):
            terms = np.flatnonzero(exponents)
            lower = powers[self.parents[terms, variable]]
            gradients[:, variable] = exponents[terms] @ (coefficients[terms] * lower)
        return gradients


@lru_cache(maxsize=16)
def monomials(variables: int, degree: int) -> Monomials:
    products = [
        product
        for length in range(degree + 1)
        for product in itertools.combinations_with_replacement(range(variables), length)
    ]
    place = {product: at for at, product in enumerate(products)}
    exponents, parents = np.zeros((2, len(products), variables), np.intp)
    for at, product in enumerate(products):
        for k, variable in enumerate(product):
            exponents[at, variable] += 1
            parents[at, variable] = place[product[:k] + product[k + 1 :]]
    return Monomials(exponents, parents, np.bincount(exponents.sum(axis=1)).cumsum())
