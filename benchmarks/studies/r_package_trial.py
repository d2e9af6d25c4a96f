"""How the R package fares on every model that the help pages of its classes' packages fit."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from publish import publish, table

PACKAGES = (
    "metafor", "fixest", "stats", "MASS", "lme4", "lmerTest", "nlme", "mmrm", "glmmTMB", "ivreg",
    "survival", "ordinal", "nnet", "pscl", "geepack", "survey",
)  # fmt: skip
OUTCOMES = ("handed over", "refitted by R", "refused")
# In standard errors, or as a share of an error or of a critical value.
AGREES = {"estimate": 0.02, "se": 0.02, "critical": 0.002}
GLMER = 0.05  # by default it finds the modes so roughly that its errors are up to 3% out
LEAST_LISTED = 3


def models_of(package):
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "models.csv", Path(__file__).with_suffix(".R")
        python = os.environ | {"RETICULATE_PYTHON": sys.executable}
        subprocess.run(["Rscript", script, package, path], check=True, env=python)
        return pd.read_csv(path, dtype={"reason": str}).fillna({"reason": ""})


def tally(name, models):
    counts = [int((models.outcome == outcome).sum()) for outcome in OUTCOMES]
    return [name, len(models), *counts, f"{counts[0] / len(models):.0%}"]


def main():
    with ThreadPoolExecutor(2) as pool:
        models = pd.concat(pool.map(models_of, PACKAGES), ignore_index=True)
    assert set(models.outcome) <= set(OUTCOMES), models[~models.outcome.isin(OUTCOMES)]
    handed = models[models.outcome == OUTCOMES[0]]
    compared = handed[handed.compared > 0]
    limits = pd.DataFrame(AGREES, compared.index)
    limits.loc[compared["class"] == "glmerMod", ["estimate", "se"]] = GLMER
    differing = compared[(compared[list(AGREES)] > limits).any(axis=1)]
    rows = [tally(name, own) for name, own in models.groupby("package", sort=False)]
    reasons = models.reason[models.outcome == OUTCOMES[1]].str.partition(" Not compared")[0]
    counts = reasons.value_counts()
    common = [f"{reason} ({count})" for reason, count in counts[counts >= LEAST_LISTED].items()]
    repeated = models.fits[models.outcome == OUTCOMES[0]].sum() / models.fits.sum()
    publish(
        "validation.md", "r-package",
        table(["Help pages of", "Models", "Handed over", "Refitted by R", "Refused",
               "Share handed over"], [*rows, tally("All", models)]),
        f"If a model counts each time that a page fits it, {repeated:.0%} of"
        f" {models.fits.sum():,} fits are handed over.",
        f"Of the {len(handed)} models that are handed over, {len(compared)} were compared with R's"
        f" refits, and {len(differing) or 'none'} of those differ. The others have no refit in R,"
        " or none that estimates the target."
        + "".join(f" `{row.call}` differs." for row in differing.itertuples()),
        f"The commonest reasons for R's refits are these: {'; '.join(common)}.",
    )  # fmt: skip


if __name__ == "__main__":
    main()
