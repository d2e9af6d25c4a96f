"""The entries for Cox models. `amount` is the time, and a row of a large `idle` is censored."""

import numpy as np

import casewise as cw
from casewise.reference import survival
from common.data import true_x
from common.dense import Dense
from common.entry import Entry

COVARIATES = ["x", "idle", "shift"]


def follow_up(rows):
    """A very long time goes with a high risk, and so is far out."""
    long = rows.amount > 30
    return rows.assign(
        x=rows.x.mask(long, -3 - rows.w),
        time=rows.amount,
        rounded=np.ceil(10 * rows.amount) / 10,
        entry=rows.amount.clip(upper=1) * (rows.w - 1).clip(0, 0.9),
        died=rows.other_z - true_x(rows) < 1,
    )


def dense(rows, start, stop, strata, weights, offset, efron):
    cohort = survival.Cohort(
        *(np.broadcast_to(own, len(rows)) for own in (start, stop, rows.died)),
        rows[COVARIATES].to_numpy(),
        *(np.broadcast_to(own, len(rows)) for own in (strata, weights, offset)),
        efron,
    )
    coef = survival.fit(cohort)
    information, linked = survival.likelihood(cohort, coef)[2], np.ones((len(rows),) * 2, bool)
    return Dense(
        coef,
        np.linalg.inv(information),
        information,
        lambda sets: survival.deletion(cohort, coef, sets),
        linked,
    )


def plain(rows):
    own = follow_up(rows)
    return cw.fit_cox(own.time, own.died, own[COVARIATES])


def with_everything(rows):
    formula = "Surv(entry, rounded, died) ~ x + idle + shift + strata(t > 0) + offset(z / 9)"
    return cw.fit(formula, follow_up(rows), weights="w", ties="breslow", vcov="iid")


def of_plain(rows, fit):
    own = follow_up(rows)
    return dense(own, -np.inf, own.time, 0, 1.0, 0.0, True)


def of_everything(rows, fit):
    own = follow_up(rows)
    return dense(own, own.entry, own.rounded, own.t > 0, own.w, own.z / 9, False)


ENTRIES = [
    Entry("cox", "Cox", plain, of_plain, 1e-7),
    Entry("cox-stratified", "Cox", with_everything, of_everything, 1e-7),
]
