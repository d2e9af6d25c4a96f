"""The survey designs and multi-way errors of the help pages of survey and fixest, beside R."""

import json
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from publish import publish, table

import casewise as cw
from studies.trials import data_of, from_r

TOLERANCE = 1e-5  # of a standard error
NO_VARIANCE = 1e-9  # an error that R gives as rounding, and casewise as NaN


def fitted(case):
    data = data_of(case)
    if case["fitter"] == "svyglm":
        vcov = {"CRV1": "psu_", "strata": "stratum_", "fpc": "fpc_" if "fpc_" in data else None}
        vcov |= {"CRV1": "psu_ + ssu_", "fpc": "fpc_ + fpc2_"} if "ssu_" in data else {}
    else:
        vcov = {"CRV1": " + ".join(case["ways"])}
    return cw.fit(
        case["formula"], data, family=case["family"], link=case.get("link"), vcov=vcov,
        weights="w_" if "w_" in data else None,
    )  # fmt: skip


def gap(estimates, errors, df, theirs, names):
    """The largest difference in standard errors, or infinity if the degrees of freedom differ."""
    coef, se = (np.array([theirs[key][name] for name in names]) for key in ("coef", "se"))
    known = se > NO_VARIANCE
    if df != max(theirs["df"], 0) or not np.isnan(errors[~known]).all():
        return np.inf
    gaps = np.abs([estimates - coef, errors - se])[:, known] / se[known]
    return np.nan_to_num(gaps, nan=np.inf).max(initial=0)


def compared(case):
    """The verdict, its evidence, and the largest gap."""
    if "lacking" in case:
        return "Not offered", case["lacking"], 0
    try:
        fit = fitted(case)
    except cw.InputError as error:
        return "Refused", re.split(r"(?<=\.) ", str(error))[0].replace("|", "\\|"), 0
    # The two order and name their columns differently, so they are paired by their estimates.
    order = np.argsort(fit.coef)[: fit.rank]
    names, lines = sorted(case["coef"], key=case["coef"].get), cw.estimate(fit)
    gaps = [gap(fit.coef[order], fit.se[order], lines["df"][0], case, names)]
    for place in np.flatnonzero(~np.isnan(fit.se[order]))[-1:]:
        without = cw.leave_one_out(fit, fit.names[order[place]], by=case["by"])
        for rerun in case["reruns"]:
            line = without.labels == rerun["unit"]
            ours = without["estimate"][line], without["se"][line], without["df"][line][0]
            gaps.append(gap(*ours, rerun, [names[place]]))
    return "Agrees" if max(gaps) < TOLERANCE else "Differs", f"{max(gaps):.0e}", max(gaps)


def summary(cases, title):
    outcomes = [compared(case) for case in cases]
    for case, outcome in zip(cases, outcomes, strict=True):
        print(case["source"], case["formula"], *outcome[:2], sep=" | ", file=sys.stderr)
    tally = ", ".join(f"{v.lower()}: {n}" for v, n in Counter(o[0] for o in outcomes).items())
    worst = max(own[2] for own in outcomes if own[0] == "Agrees")
    pages = {}
    for case, (verdict, why, _) in zip(cases, outcomes, strict=True):
        if verdict != "Agrees":
            pages.setdefault((verdict, why), []).append(case["source"].split()[-1])
    blocks = (
        f"Of {len(cases)} {title}, {tally}. The largest gap among those that agree is {worst:.0e}"
        " standard errors.",
        table(
            ["Verdict", "Why", "Models", "Help pages"],
            [[*key, str(len(own)), ", ".join(dict.fromkeys(own))] for key, own in pages.items()],
        ),
    )
    return blocks if pages else blocks[:1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    cases = json.loads(Path(sys.argv[1]).read_text()) if sys.argv[1:] else from_r(__file__)
    assert not [case for case in cases if "failed" in case]
    surveys = [case for case in cases if case["fitter"] == "svyglm"]
    others = [case for case in cases if case["fitter"] != "svyglm"]
    publish(
        "validation.md",
        "surveys_trial",
        *summary(surveys, "calls of `svyglm`"),
        *summary(others, "multi-way covariances of fixest"),
    )
