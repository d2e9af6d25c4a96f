"""Every Cox model in survival's vignettes, and every `rma` in metafor's worked analyses.

Each is fitted as it was typed, held to R's answer, and then audited. This needs Debian's
r-cran-survival and r-cran-metafor, with their documentation.
"""

import json
import re
import subprocess
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from peers import run_r
from publish import publish, table

import casewise as cw

METAFOR_TESTS = Path("/usr/share/doc/r-cran-metafor/tests/testthat")
# Of the Wald statistic of all the coefficients, which no coding changes. metafor stops early.
TOLERANCES = {"coxph": 1e-5, "rma": 5e-3}
PAULE_MANDEL = ("EB", "SJIT")  # metafor's other names for the root of that equation
CAUSES = {
    "multi-state": "multi-state outcome",
    "penalised": "`pspline` or `ridge`",
    "frailt": "`frailty`",
    "time transforms": "`tt`",
    "ties is": "exact ties",
    "tau2 is": "another estimator of tau2",
    "weights cannot be used in a meta": "weights of one's own",
}


def harvest(script, *options):
    with tempfile.TemporaryDirectory() as folder:
        output, harvester = Path(folder, "models.json"), Path(__file__).with_name("harvest.R")
        command = ["Rscript", harvester.resolve(), script, output, *options]
        subprocess.run(command, cwd=folder, capture_output=True, check=True)
        return json.loads(output.read_text())


def column(own):
    if "levels" not in own:
        return pd.Series(own["values"]).convert_dtypes()
    return pd.Categorical.from_codes([(code or 0) - 1 for code in own["codes"]], own["levels"])


def table_of(model):
    return pd.DataFrame({name: column(own) for name, own in model["columns"].items()})


def fit_as_typed(model, data=None):
    data = table_of(model) if data is None else data.copy()
    weights = data.pop(".weights") if ".weights" in data else None
    if model["kind"] == "coxph":
        options = {"ties": model["ties"], "vcov": None if model["robust"] else "iid"}
    elif model["kind"] == "regression":
        options = {"family": model["family"].partition("(")[0], "link": model["link"]}
    else:
        common = model["method"] in ("EE", "FE", "CE")
        method = "PM" if model["method"] in PAULE_MANDEL else model["method"]
        tau2 = model["tau2"] if model["fixed"] or common else method
        vcov = "knha" if model["test"] == "knha" else None
        options = {"variances": "vi", "tau2": tau2, "vcov": vcov}
    return cw.fit(model["formula"], data, weights=weights, **options)


def outcome(model):
    """Anything but an InputError is a crash, and ends the study."""
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        try:
            fit = fit_as_typed(model)
        except cw.InputError as error:
            return next((CAUSES[k] for k in CAUSES if re.search(k, str(error))), str(error))
        cw.deletion(fit)
        cw.audit(fit, coefficients=fit.names[np.nanargmax(np.abs(fit.coef))], time_limit=3)
    kept = ~np.isnan(fit.coef)
    wald = fit.coef[kept] @ np.linalg.solve(fit.cov[np.ix_(kept, kept)], fit.coef[kept])
    same = np.isclose(wald, model["wald"], TOLERANCES[model["kind"]]) or not fit.converged
    same &= np.isclose(
        fit.loglik, model.get("loglik", fit.loglik), 1e-8, 1e-4 * (not fit.converged)
    )
    return "ran" if same else f"WRONG: {model['formula']}, {wald} for {model['wald']}"


def row(title, outcomes):
    counts = Counter(outcomes)
    ran, wrong = counts.pop("ran", 0), sum(own.startswith("WRONG") for own in outcomes)
    refused = ", ".join(f"{cause} {count}" for cause, count in counts.most_common())
    return [title, len(outcomes), ran, wrong, refused]


if __name__ == "__main__":
    vignettes = Path(run_r('system.file("doc", package = "survival")', "survival"))
    sources = {
        "survival's vignettes": sorted(vignettes.glob("*.R")),
        "metafor's worked analyses": sorted(METAFOR_TESTS.glob("test_analysis_example_*")),
    }
    with ProcessPoolExecutor() as pool:
        rows = []
        for title, scripts in sources.items():
            models = {json.dumps(own): own for some in pool.map(harvest, scripts) for own in some}
            rows.append(row(title, list(pool.map(outcome, models.values()))))
    header = ["Source", "Models", "Equal to R", "Wrong", "Refused"]
    publish("validation.md", "vignettes", table(header, rows))
