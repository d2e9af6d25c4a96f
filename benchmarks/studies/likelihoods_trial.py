"""The multinomial, zero-inflated and parametric survival models of R's help pages, beside R."""

import json
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from publish import publish, table

import casewise as cw
from studies.trials import data_of, from_r

HOMES = {"multinom": "nnet", "zeroinfl": "pscl", "survreg": "survival"}
OTHER_LAWS = {
    "its own": "The call defines a distribution of its own.",
    "gaussian": "The response is normal, and not a time.",
}
# In standard errors. multinom and zeroinfl use BFGS, and zeroinfl's errors come from differences.
ESTIMATES, ERRORS = 1e-4, 1e-4


def fitted(case):
    data = data_of(case)
    (formula, _, zero), given = case["formula"].partition("|"), dict(case["options"])
    options = {"family": "multinomial"}
    if case["fitter"] == "zeroinfl":
        family = "negative_binomial" if given.get("dist") == "negbin" else "poisson"
        options = {"family": family, "zero": zero}
    elif case["fitter"] == "survreg":
        shape = 1 / given["scale"] if "scale" in given else None
        options = {"family": given.get("dist", "weibull"), "shape": shape}
    return cw.fit(formula, data, weights=".weights" if ".weights" in data else None, **options)


def compared(case):
    """The verdict, and its evidence."""
    if (law := dict(case["options"]).get("dist")) in OTHER_LAWS:
        return "Refused", OTHER_LAWS[law]
    try:
        fit = fitted(case)
    except cw.InputError as error:
        return "Refused", str(error)
    refits = cw.deletion(fit, subsets=np.array(case["deleted"])[:, None], method="refit")
    coefs = np.vstack([fit.coef, fit.coef - refits.dfbeta])
    errors = np.vstack([fit.se, refits.dfbeta / refits.dfbetas])
    theirs = {
        name: np.array([own[name] for own in (case, *case["refits"])], float)
        for name in ("coef", "se")
    }
    # If a deletion makes an estimate infinite, casewise gives a status, and R a huge number or NA.
    lost = np.isnan(coefs).all(axis=1) & ~(np.abs(theirs["coef"] - fit.coef) < 8).all(axis=1)
    gain = fit.loglik - case["loglik"]
    apart, ratio = np.abs(coefs - theirs["coef"]) / errors, np.abs(errors / theirs["se"] - 1)
    apart, ratio = apart[~lost], ratio[~lost]
    evidence = f"log-likelihood {gain:+.0e}, estimates {apart.max():.0e}, errors {ratio.max():.0e}"
    if not fit.converged:
        return "Infinite estimate" if gain > -1e-6 else "Differs", fit.notes[-1]
    agrees = abs(gain) < 1e-6 and apart.max() < ESTIMATES and ratio.max() < ERRORS
    return "Agrees" if agrees else "Differs", evidence


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    cases = json.loads(Path(sys.argv[1]).read_text()) if sys.argv[1:] else from_r(__file__)
    rows = [
        [own["source"], own["fitter"], f"`{own['formula']}`".replace("|", "\\|"), *compared(own)]
        for own in cases
    ]
    print(*rows, sep="\n", file=sys.stderr)
    tallies = {}
    for source, fitter, _, verdict, _ in rows:
        pages = "Its own" if source.startswith(HOMES[fitter]) else "MASS's and AER's"
        tallies.setdefault((f"`{HOMES[fitter]}::{fitter}`", pages), Counter())[verdict] += 1
    verdicts = list(dict.fromkeys(["Agrees", "Differs", *(row[3] for row in rows)]))
    counts = [
        [*key, tally.total(), *(tally[verdict] for verdict in verdicts)]
        for key, tally in sorted(tallies.items())
    ]
    others = [[row[0], *row[2:]] for row in rows if row[3] != "Agrees"]
    publish(
        "validation.md",
        "likelihoods_trial",
        table(["Function", "Help pages", "Models", *verdicts], counts),
        table(["Source", "Formula", "Verdict", "Why"], others),
    )
