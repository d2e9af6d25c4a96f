"""A target of every model: its estimate, its refits, and the sets that overturn it."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import close, close_overall, doubts_allowed

import casewise as cw
from casewise.core.capabilities import OVERTURN
from casewise.core.targets import BoundTarget
from common.calls import on_models

COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value")


@dataclass(frozen=True)
class Curved(BoundTarget, cw.Target):
    """The last coefficient, bent, and scaled by an average over the rows that are left."""

    sizes: np.ndarray
    name = "curved"

    def _bind(self, fit):
        return [self]

    def at(self, coef, positions):
        size = self.sizes.mean() if positions is None else self.sizes[positions].mean()
        return size * np.sinh(coef[-1]), size * np.cosh(coef[-1]) * np.eye(len(coef))[-1]


def targets_of(fit, rows):
    """A coefficient, a combination, and a target that is neither."""
    return [fit.names[-1], {fit.names[-1]: 2.0, fit.names[-2]: -0.5}, Curved(rows.w.to_numpy())]


@on_models()
def test_an_estimate_follows_from_the_coefficients_and_their_covariance(entry):
    fit, weights = entry.fitted, np.zeros((2, len(entry.fitted.coef)))
    weights[0, -1], weights[1, -2:] = 1, [-0.5, 2]
    result = cw.estimate(fit, targets_of(fit, entry.rows)[:2])
    close(result["estimate"], weights @ fit.coef, 1e-12)
    close(result["se"] ** 2, np.diag(weights @ fit.cov @ weights.T), 1e-10)
    close(cw.estimate(fit)["se"], fit.se, 1e-12)


@on_models(OVERTURN)
def test_each_line_without_a_unit_is_a_real_refit(entry):
    fit, rows = entry.fitted, entry.rows
    results = [cw.leave_one_out(fit, target, by=rows.site) for target in targets_of(fit, rows)]
    for line in (0, 3):
        rest = rows[rows.site != results[0].labels[line]]
        with doubts_allowed():
            refit = entry.fit(rest)
        expected = cw.estimate(refit, targets_of(refit, rest))
        assert np.isfinite(expected["p_value"]).all()
        for name in COLUMNS:
            close_overall(
                [result[name][line] for result in results], expected[name], 30 * entry.rtol
            )


@pytest.mark.parametrize("kind", [1, 2], ids=["linear", "curved"])
@on_models(OVERTURN)
def test_a_set_that_takes_a_target_across_a_margin_is_confirmed(entry, kind):
    fit, rows = entry.fitted, entry.rows
    target = targets_of(fit, rows)[kind]
    full = cw.estimate(fit, target)
    margin = full["estimate"][0] - 0.5 * full["se"][0]
    result = cw.overturn(fit, target, by=rows.g, null_value=margin)
    rest = rows[~rows.g.isin(result.labels)]
    with doubts_allowed():
        refit = entry.fit(rest)
    expected = cw.estimate(refit, targets_of(refit, rest)[kind], null_value=margin)
    assert result.found
    assert result.estimate < margin
    close(result.path[0], full["estimate"][0], 1e-9)
    close(
        [result.estimate, result.se], [expected["estimate"][0], expected["se"][0]], 30 * entry.rtol
    )
    close(result.p_value, expected["p_value"][0], 1000 * entry.rtol)
