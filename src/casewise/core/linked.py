"""The rows of a model with a link function, apart from any weights that its fit gives them.

One step of Newton's method says little about a row whose fitted mean is absurd, as a miscoded
covariate makes it. These rows let a diagnostic use the likelihood itself instead.
"""

from typing import NamedTuple

import numpy as np

from casewise._kernels.families import glm
from casewise._types import Bools, Floats, Ints
from casewise.core.family import Family, is_yes_no

BISECTIONS = 80
INSIDE_EDGE = 1e-15  # a mean this near to 0 or 1 is as good as its limit, and is still possible


class LinkedRows(NamedTuple):
    family: Family
    y: Floats
    prior: Floats
    eta: Floats  # the linear predictor, without any random effects
    design: Floats  # in the model's coordinates
    dispersion: float
    effect_variances: Floats  # what the random effects add to each linear predictor
    error: float  # the standard error of a coefficient in those coordinates

    @classmethod
    def independent(
        cls, family: Family, y: Floats, prior: Floats, eta: Floats, x: Floats, dispersion: float
    ) -> "LinkedRows":
        """Describe the rows of a model whose information for x is the identity / `dispersion`."""
        return cls(family, y, prior, eta, x, dispersion, np.zeros(len(y)), dispersion**0.5)

    @classmethod
    def with_effects(
        cls, family: Family, y: Floats, prior: Floats, eta: Floats, x: Floats, loadings: Floats
    ) -> "LinkedRows":
        """Describe the rows of a mixed model, whose `loadings` multiply standard normal effects."""
        dispersion = 1 / family.shape if family.name == "gamma" else 1.0
        variances = np.einsum("ij,ij->i", loadings, loadings)
        return cls(family, y, prior, eta, x, dispersion, variances, 1.0)

    @property
    def is_yes_no(self) -> bool:
        return self.family.counts and is_yes_no(self.y)

    def order_within(self, groups: Ints) -> Ints:
        """Sort the rows of each group by their values, coarsely enough to ignore rounding."""
        return np.lexsort([self.prior, self.y, self.eta.round(5), groups])

    def at_responses(self) -> Floats:
        """Return a linear predictor near each row's own response."""
        return self.family.start(self.y, self.prior)

    def deviances(self, eta: Floats) -> Floats:
        """Return each row's scaled deviance, which is infinite at an impossible mean."""
        moments = glm.moments(self.family.codes, self.y, eta)
        possible = np.isfinite(moments[0])
        with np.errstate(over="ignore"):
            return np.where(possible, self.prior * moments[3] / self.dispersion, np.inf)

    def scores(self, eta: Floats) -> Floats:
        terms = glm.working_terms(self.family.codes, self.y, self.prior, eta)[1]
        return np.asarray(terms[0] / self.dispersion)

    def information(self, eta: Floats) -> Floats:
        """Return each row's expected information about its linear predictor."""
        terms = glm.working_terms(self.family.codes, self.y, self.prior, eta)[1]
        return np.asarray(terms[2] / self.dispersion)

    def _best_means(self) -> Floats:
        if self.family.name == "binomial":
            return np.clip(self.y, INSIDE_EDGE, 1 - INSIDE_EDGE)
        is_positive = self.family.counts or self.family.link == "log"
        return np.where(self.y > 0, self.y, INSIDE_EDGE) if is_positive else self.y

    @property
    def is_inner_count(self) -> Bools:
        """Mark the counts that no mean on the edge of its range could give."""
        return np.asarray((self.y == self._best_means()) & self.family.counts)

    def compromise(self, variances: Floats) -> tuple[Floats, Floats]:
        """Let each linear predictor give way to its row, at the cost of a normal error.

        Returns how far it moves, and the least sum of that cost and the row's deviance. That sum is
        the likelihood-ratio statistic of the row against the fit.
        """
        near, far = self.eta.copy(), np.nan_to_num(self.family.to_eta(self._best_means()))
        variances = np.maximum(variances, 1e-300)
        with np.errstate(all="ignore"):
            for _ in range(BISECTIONS):
                middle = (near + far) / 2
                pull = self.scores(middle) - (middle - self.eta) / variances
                onwards: Bools = (pull * (far - near) > 0) | np.isinf(self.deviances(middle))
                near, far = np.where(onwards, middle, near), np.where(onwards, far, middle)
            moves, unmoved = far - self.eta, self.deviances(self.eta)
            statistics = moves**2 / variances + self.deviances(far)
        return np.where(unmoved <= statistics, 0.0, moves), np.fmin(statistics, unmoved)
