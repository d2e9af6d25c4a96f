"""A Cox model's simulated histories, against drawing them one at a time."""

import numpy as np
import pytest

from casewise._kernels.survival import cox, cox_draws

ROWS, SETS, P, SEED = 12, 40, 3, 7
MASK = 2**64 - 1


def split_mix(key, position):
    z = key + position * 0x9E3779B97F4A7C15 & MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


def exponentials(stream):
    key = split_mix(SEED, stream)
    return (-np.log1p(-(split_mix(key, k) >> 11) / 2**53) for k in range(1, 10**6))


class Cohort:
    """Each three rows follow each other in time. Some sets have no event, or no censoring."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.rows, self.means = rng.standard_normal((ROWS, P + 1)), rng.standard_normal((SETS, P))
        self.weights, self.risks, self.censoring_risks = rng.uniform(0.5, 2, (3, ROWS))
        self.entry = np.tile([2, 10, 20], ROWS // 3)
        self.exit = np.append(np.tile([10, 20, 25], ROWS // 3)[:-1], 20)  # one is never at risk
        steps = rng.random((2, SETS)) * (rng.random((2, SETS)) < 0.6) / 12
        self.hazards, self.censoring = steps.cumsum(axis=1)
        self.table = np.ones((SETS, cox.HAZARD + 1))
        self.exposures = (np.column_stack([self.means, np.ones(SETS)]) * steps[0, :, None]).cumsum(
            0
        )

    def compiled(self, by_unit):
        return cox_draws.Histories(
            self.rows, self.weights, self.risks, self.entry, self.exit, np.zeros(ROWS, np.uint8),
            self.table, self.means, self.exposures, self.hazards, self.censoring,
            self.censoring_risks, np.full(SETS, SETS - 1), by_unit, False,
        )  # fmt: skip

    def end(self, i, is_last, draws):
        """The row's last set, and whether it failed or was censored there."""
        first, last = self.entry[i], self.exit[i]
        failure = self.hazards[first] + next(draws) * self.weights[i] / self.risks[i]
        censoring = self.censoring[first] + next(draws) / self.censoring_risks[i]
        for k in range(first, SETS if is_last and first < last else last + 1):
            failed, censored = failure < self.hazards[k], censoring < self.censoring[k]
            if failed or censored:
                break
        return k, failed, censored

    def score(self, rows, by_unit, draws):
        score = np.zeros(P)
        for i in rows:
            k, failed, censored = self.end(i, i == rows[-1] or not by_unit, draws)
            exposure, x = self.exposures[k] - self.exposures[self.entry[i]], self.rows[i, :P]
            score += failed * self.weights[i] * (x - self.means[k])
            score -= self.risks[i] * (exposure[P] * x - exposure[:P])
            if by_unit and (failed or censored):
                break
        return score


@pytest.mark.parametrize("by_unit", [False, True])
def test_the_scores_are_those_of_histories_drawn_in_turn(by_unit):
    cohort, offsets = Cohort(), np.array([0, 1, 3, 6, 9, 12])
    out, streams = np.empty((5, P, 150)), np.arange(5) + 3
    axes = np.tile(np.eye(P), (5, 1, 1))
    cohort.compiled(by_unit).draw_scores(np.arange(ROWS), offsets, axes, streams, SEED, out, 2)
    for found, stream, rows in zip(
        out, streams.tolist(), np.split(np.arange(ROWS), offsets[1:-1]), strict=True
    ):
        draws = exponentials(stream)
        expected = [cohort.score(rows, by_unit, draws) for _ in range(150)]
        np.testing.assert_allclose(found.T, expected, 0, 1e-13)


def test_a_sample_ends_where_its_draws_say():
    cohort = Cohort()
    exits, events = cohort.compiled(False).draw_sample(np.arange(ROWS) + 5, SEED)
    expected = [cohort.end(i, True, exponentials(i + 5))[:2] for i in range(ROWS)]
    assert list(zip(exits, events, strict=True)) == expected
    assert 0 < events.sum() < ROWS
