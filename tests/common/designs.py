"""The entries for a survey design and for two-way clusters."""

from dataclasses import replace

import numpy as np

import casewise as cw
from casewise.reference import designs
from common import dense
from common.entry import Entry, X

FORMULA = "y ~ x + idle"


def with_errors(covariance):
    """Every distance is that of weighted least squares, and only the covariance differs."""

    def reference(rows, fit):
        design, w = X(rows).to_numpy(), rows.w.to_numpy()
        plain = dense.gaussian(rows.y, design, np.diag(1 / w))
        scores = design * (w * (rows.y.to_numpy() - design @ plain.coef))[:, None]
        influence = scores @ np.linalg.inv(design.T * w @ design)
        return replace(plain, cov=covariance(influence, rows))

    return reference


def in_strata(rows):
    """A unit with no response has no label here, as it would otherwise stay in the design."""
    design = {"CRV1": rows.g.where(rows.y.notna()), "strata": "site"}
    return cw.fit(FORMULA, rows, weights="w", vcov=design)


ENTRIES = [
    Entry(
        "survey",
        "Linear, under a survey design",
        in_strata,
        with_errors(lambda own, r: designs.stratified(own, r.g.to_numpy(), r.site.to_numpy())),
        without_design=Entry(
            "unweighted",
            "Linear",
            lambda r: cw.fit(FORMULA, r),
            lambda r, fit: dense.gaussian(r.y, X(r), np.eye(len(r))),
            batch=lambda rows, fit: rows,
        ),
    ),
    Entry(
        "two-way",
        "Linear",
        lambda r: cw.fit(FORMULA, r, weights="w", vcov={"CRV1": "g + item"}),
        with_errors(lambda own, r: designs.multiway(own, [r.g.to_numpy(), r.item.to_numpy()])),
        batch=lambda rows, fit: rows,
    ),
]
