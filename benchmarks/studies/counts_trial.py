"""The count and gamma models of MASS, lme4 and glmmTMB, as they are typed there, beside R."""

import json
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from publish import publish, table

import casewise as cw
from studies.trials import data_of, from_r

FAMILIES = {"nbinom2": "negative_binomial", "Gamma": "gamma"}
# R's defaults stop short of the maximum, by about so much.
LOGLIK, STANDARD_ERRORS = 1e-3, 0.02


def fitted(case):
    data = data_of(case)
    family = "negative_binomial" if case["family"].startswith("Negative") else case["family"]
    return cw.fit(
        case["formula"], data, family=FAMILIES.get(family, family), link=case["link"],
        weights=case["weights"], offset=case["offset"], nodes=1 if "|" in case["formula"] else None,
    )  # fmt: skip


def compared(case):
    """The verdict, and its evidence."""
    if case["further"]:
        return "No such argument", ", ".join(f"`{name}`" for name in case["further"])
    try:
        fit = fitted(case)
    except cw.InputError as error:
        return "Refused", str(error)
    for result in (cw.deletion(fit), cw.screen(fit, replicates=0, rng=0)):
        assert np.isfinite(result["cd"][result["status"] == "ok"]).all()
    gap = fit.loglik - (np.nan if case["loglik"] is None else case["loglik"])
    evidence = f"log-likelihood {gap:+.0e}"
    # Which of several aliased columns goes, and so what the others mean, depends on their order.
    ours, theirs = fit.coef, np.array(case["coef"], float)
    if not np.isnan(ours).any():
        order = np.argsort(ours)
        distance = np.max(np.abs(ours[order] - np.sort(theirs)) / fit.se[order])
        evidence += f", coefficients within {distance:.0e} standard errors"
    else:
        distance = 0 if np.isnan(ours).sum() == np.isnan(theirs).sum() else np.inf
    return "Differs" if abs(gap) > LOGLIK or distance > STANDARD_ERRORS else "Agrees", evidence


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    cases = json.loads(Path(sys.argv[1]).read_text()) if sys.argv[1:] else from_r(__file__)
    rows = [
        [
            own["source"],
            f"`{own['fitter']}`, {own['family'].split('(')[0]}",
            f"`{own['formula']}`".replace("|", "\\|"),
            *compared(own),
        ]
        for own in cases
    ]
    print(*rows, sep="\n", file=sys.stderr)
    tally = ", ".join(
        f"{verdict.lower()}: {n}" for verdict, n in Counter(r[3] for r in rows).items()
    )
    others = table(
        ["Source", "Call", "Formula", "Verdict", "Why"], [r for r in rows if r[3] != "Agrees"]
    )
    publish("validation.md", "counts_trial", f"Of {len(rows)} models, {tally}.", others)
