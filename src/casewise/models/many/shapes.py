"""The negative binomial shape of each of many responses. The work is in alpha, 1 / shape."""

import numpy as np

from casewise import _status
from casewise._kernels.families.dispersion import saturated_sums, shape_scores
from casewise._types import Bools, Floats, Ints
from casewise.core.family import Family
from casewise.models.many.cells import Block

MOST_STEPS = 60
SETTLED = 1e-7  # of a step, in standard errors
FEW_ROWS, STARTS = 60, (0.0, 5.0)
FITTED = (_status.OK, _status.NOT_ESTIMABLE, _status.SEPARATED)
KIND = Family("negative_binomial", "log", 1.0).kind


def row_terms(block: Block, means: Floats) -> Floats:
    """Return each cell's score and information for alpha, as 2 x rows x responses."""
    is_used = np.isfinite(block.y + block.weights + block.offset) & (block.y >= 0)
    y, means = (np.ascontiguousarray(np.where(is_used, v, 1.0).T) for v in (block.y, means))
    each = zip(y, means, block.known["alpha"].tolist(), strict=True)
    terms = np.array([shape_scores(KIND, *response) for response in each])
    return np.asarray(terms.transpose(1, 2, 0) * np.where(is_used, block.weights, 0))


def log_likelihoods(block: Block, deviances: Floats) -> Floats:
    """Return each response's log-likelihood, but for a term that does not depend on its fit."""
    is_used = np.isfinite(block.y + block.weights + block.offset) & (block.y >= 0)
    y, weights = (np.where(is_used, values, 0.0).T.ravel() for values in (block.y, block.weights))
    ends, alphas = np.arange(len(deviances) + 1) * len(block.y), block.known["alpha"]
    saturated = saturated_sums(KIND, y, weights, ends[:-1], ends[1:], alphas)[0]
    return np.asarray(saturated - deviances / 2)


class Search:
    """Newton's method for each alpha, kept between the last places where its score changed sign."""

    def __init__(self, alphas: Floats) -> None:
        self.alphas = np.array(alphas)
        self.lows, self.highs = np.full(len(alphas), -1.0), np.full(len(alphas), np.inf)

    def step(self, places: Ints, scores: Floats, information: Floats) -> Bools:
        """Move these responses' alphas, and tell which have yet to settle."""
        now = self.alphas[places]
        low = self.lows[places] = np.where(scores > 0, now, self.lows[places])
        high = self.highs[places] = np.where(scores > 0, self.highs[places], now)
        # Below the optimum the score falls like a power, which is straighter in the logarithm.
        change = scores / information
        newton = np.where(change > 0, now * np.exp(np.minimum(change / now, 2)), now + change)
        newton = np.where((now > 0) & (change < now), newton, now + 2 * np.maximum(change, 0))
        newton = np.maximum(newton, 0)
        halfway = np.where(np.isinf(high), 4 * now + 0.01, np.where(low < 0, 0, (low + high) / 2))
        is_inside = (information > 0) & (newton > low) & (newton < high)
        is_settled = (
            (scores**2 <= SETTLED**2 * information) | (high == 0) | (high - low < 1e-12 * now)
        )
        self.alphas[places] = np.where(is_settled, now, np.where(is_inside, newton, halfway))
        return np.asarray(~is_settled)
