"""The rma.mv models of metafor's and metadat's help pages, beside R."""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from publish import publish, table

import casewise as cw

# R stops short of the maximum by about so much, above all where a variance is on its boundary.
LOGLIK, STANDARD_ERRORS, VARIANCES = 1e-4, 1e-3, 1e-3


class Inexpressible(Exception):
    pass


def from_r():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "models.json"
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), path], check=True)
        return json.loads(path.read_text())


def random_terms(case):
    """Write the call's terms as docs/meta.md advises. One whose variance is fixed at 0 goes."""
    if case["further"]:
        raise Inexpressible("No such argument: " + ", ".join(f"`{a}`" for a in case["further"]))
    terms, struct = [], case["struct"] or "CS"
    for bar in case["random"]:
        inner, outer = re.sub(r"factor\((\w+)\)", r"\1", bar[1:]).split(" | ")
        nested = outer.split("/")
        if inner == "1":
            terms += [f"(1 | {':'.join(nested[: k + 1])})" for k in range(len(nested))]
        elif struct == "CS" and case["rho"][0] >= 0:
            terms += [f"(1 | {outer})", f"(1 | {outer}:{inner})"]
        elif struct in ("UN", "GEN"):
            terms.append(f"({f'0 + factor({inner})' if struct == 'UN' else inner} | {outer})")
        else:
            negative = ", with a negative correlation" * (struct == "CS")
            raise Inexpressible(f'No term for `struct="{struct}"`{negative}')
    fixed = case["sigma2"] or [None] * len(terms)
    assert set(fixed) <= {None, 0}
    return [term for term, variance in zip(terms, fixed, strict=True) if variance is None]


def fitted(case):
    terms = random_terms(case)
    if "columns" not in case:
        raise Inexpressible("R could not fit it either, as the example needs a further package")
    data = pd.DataFrame({
        name: pd.Categorical(own["values"], own["levels"]) if own["levels"] else own["values"]
        for name, own in case["columns"].items()
    })  # fmt: skip
    return cw.fit(
        " + ".join([f"yi ~ {case['mods']}", *terms]), data, variances=np.array(case["V"], float),
        reml=case["method"] != "ML", tau2=None if terms else 0,
    )  # fmt: skip


def gaps(coef, se, theirs):
    """The largest differences in the estimates and in their errors, in standard errors."""
    coef, se = coef[~np.isnan(coef)], se[~np.isnan(coef)]
    return np.abs([coef - theirs["coef"], se - theirs["se"]] / se).max()


def variance_gap(fit, case):
    ours = np.concatenate([[], *(term.cov.diagonal() for term in fit.random_terms)])
    theirs = np.array(case["variances"], float)
    if case["sigma2"]:
        theirs = theirs[[own is None for own in case["sigma2"]]]
    if len(theirs) < len(ours):  # compound symmetry
        theirs = theirs * [case["rho"][0], 1 - case["rho"][0]]
    return np.abs(ours - theirs).max(initial=0) / max(ours.sum(), 1e-3)


def compared(case):
    """The verdict, its evidence, and the count of refits compared."""
    try:
        fit = fitted(case)
    except (Inexpressible, cw.InputError) as error:
        return "Refused", str(error), 0
    screened = cw.screen(fit, replicates=0, rng=0)
    assert np.isfinite(screened["p_value"][screened["status"] == "ok"]).all()
    np.testing.assert_allclose(fit.q, case["q"], 1e-8)
    distances = [gaps(fit.coef, fit.se, case)]
    if case["refits"]:
        without = cw.deletion(fit, subsets=[own["rows"] for own in case["refits"]], method="refit")
        distances += map(gaps, without["estimate_without"], without["se_without"], case["refits"])
    # R gives a common-effect model's restricted likelihood, and casewise its full one.
    gap = fit.loglik - case["loglik"] if fit.random_terms else 0.0
    spread = variance_gap(fit, case)
    agrees = abs(gap) < LOGLIK and np.max(distances) < STANDARD_ERRORS and spread < VARIANCES
    evidence = (
        f"Log-likelihood {gap:+.0e}; estimates and errors within {distances[0]:.0e} standard"
        f" errors, and {np.max(distances):.0e} with refits; variances within {spread:.0e}"
    )
    return "Agrees" if agrees else "Differs", evidence, len(case["refits"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    cases = json.loads(Path(sys.argv[1]).read_text()) if sys.argv[1:] else from_r()
    tallies, others = {own["package"]: Counter() for own in cases}, []
    for own in cases:
        verdict, why, refits = compared(own)
        print(own["page"], own["random"], verdict, why, file=sys.stderr)
        tallies[own["package"]].update({"Calls": 1, verdict: 1, "Refits compared": refits})
        random = ", ".join(f"`{bar}`" for bar in own["random"])
        line = [f"`?{own['page']}`", random or "None", verdict, why]
        others += [[cell.replace("|", "\\|") for cell in line]] * (verdict != "Agrees")
    header = ["Calls", "Agrees", "Differs", "Refused", "Refits compared"]
    counts = [[package, *(tally[name] for name in header)] for package, tally in tallies.items()]
    publish(
        "validation.md",
        "multilevel_trial",
        table(["Package", *header], counts),
        table(["Page", "Random", "Verdict", "Why"], others),
    )
