"""The models that geepack's help pages give to geeglm, beside its answers."""

from collections import Counter

import numpy as np
from publish import publish, table

import casewise as cw
from studies.trials import data_of, from_r

FAMILIES = {"gaussian": "quasigaussian", "Gamma": "gamma"}
AGREES = 1e-7  # in standard errors, or as a share of an error, or in a correlation


def fitted(case):
    data = data_of(case)
    return cw.fit(
        case["formula"], data, family=FAMILIES.get(case["family"], case["family"]),
        link=case["link"], correlation=case["matrix"] or case["correlation"],
        groups=case["groups"], times=case["times"],
    )  # fmt: skip


def largest_gap(fit, case):
    full, alpha = case["full"], fit.correlation
    places = np.argsort(full["coef"])[np.argsort(np.argsort(fit.coef))]  # R orders terms otherwise
    gaps = [
        (fit.coef - np.take(full["coef"], places)) / fit.se,
        fit.se / np.take(full["se"], places) - 1,
        fit.dispersion / full["dispersion"][0] - 1,
    ]
    if fit.structure == "unstructured":
        alpha = alpha[np.triu_indices(len(alpha), 1)]
    if fit.structure not in ("independent", "known"):
        gaps.append(alpha - np.array(full["alpha"]))
    for name, place, se in zip(fit.names, places, fit.se, strict=True):
        lines = cw.leave_one_out(fit, name).to_pandas()
        for label, refit in zip(case["gone"], case["without"], strict=True):
            gaps.append((lines.estimate[label] - refit["coef"][place]) / se)
            gaps.append(lines.se[label] / refit["se"][place] - 1)
    return np.abs(np.hstack(gaps)).max()


def compared(case):
    """The verdict, its evidence, and the largest gap."""
    if case["scale_fix"]:
        return "Refused", "No such argument: `scale.fix`", np.nan
    try:
        fit = fitted(case)
    except cw.InputError as error:
        return "Refused", str(error), np.nan
    if (gap := largest_gap(fit, case)) < AGREES:
        return "Agrees", "", gap
    return "Differs", f"The largest gap is {gap:.0e}", gap


if __name__ == "__main__":
    cases = from_r(__file__)
    rows = [
        [f"?{own['source']}", own["correlation"], f"`{own['formula']}`", *compared(own)]
        for own in cases
    ]
    tally = ", ".join(f"{name.lower()}: {n}" for name, n in Counter(r[3] for r in rows).items())
    worst = max(row[-1] for row in rows if row[3] == "Agrees")
    others = [row[:-1] for row in rows if row[3] != "Agrees"]
    publish(
        "validation.md",
        "gee_trial",
        f"Of {len(rows)} models, {tally}. Among those that agree, the largest gap is {worst:.0e}.",
        table(["Page", "Correlation", "Formula", "Verdict", "Why"], others),
    )
