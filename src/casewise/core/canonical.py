"""The rows of a logistic or Poisson regression, whose refits can be bounded without running them.

In both models a row's information w changes no faster than itself: its first two derivatives in
the linear predictor are at most w in size.
"""

from typing import NamedTuple

import numpy as np

from casewise._types import Floats


class RowDerivatives(NamedTuple):
    """The derivatives of each row's log-likelihood in its linear predictor."""

    scores: Floats
    information: Floats
    skews: Floats  # the slope of the information, divided by the information


class CanonicalRows(NamedTuple):
    """Independent rows. A change d in the model's coordinates adds scales * (rows @ d) to `eta`."""

    rows: Floats
    scales: Floats
    eta: Floats
    y: Floats
    prior: Floats
    is_logistic: bool

    def derivatives(self, change: Floats) -> RowDerivatives:
        eta = self.eta + self.scales * (self.rows @ change) if change.any() else self.eta
        if not self.is_logistic:
            means = np.exp(eta)
            return RowDerivatives(
                self.prior * (self.y - means), self.prior * means, np.broadcast_to(1.0, len(eta))
            )
        odds = np.exp(eta.clip(-700, 700))
        failing = 1 / (1 + odds)
        means = odds * failing
        scores = self.y * failing - (1 - self.y) * means
        return RowDerivatives(self.prior * scores, self.prior * means * failing, failing - means)

    def information_slope(self, axis: Floats) -> Floats:
        """Return the gradient of the information along a unit axis, as the coefficients move."""
        skews = -np.tanh(self.eta / 2) if self.is_logistic else 1.0
        return np.asarray((skews * self.scales * (self.rows @ axis) ** 2) @ self.rows)
