"""Codes for a missing value, planted in the models of R's help pages.

This needs r-cran-aer, -car, -lme4, -mass, -metafor, -mlmrev, -pscl, -robustbase and -survival. The
models are kept in a file whose path may be given, as R takes minutes to run the pages.
"""

import json
import re
import sys
import tempfile
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from peers import run_r
from publish import publish, table

import casewise as cw
from studies.vignettes import fit_as_typed, harvest, table_of

PACKAGES = ("AER", "car", "datasets", "lme4", "MASS", "mlmRev", "pscl", "robustbase", "survival")
CODES = (99, 999, 9999, -999, 1e9)
SHARES = {"One row": 0.0, "2% of the rows": 0.02}
LEAST_ROWS, MOST_ROWS, MOST_COEFFICIENTS, MOST_FOR_ONE_TABLE = 30, 10_000, 40, 2
HARMFUL = 3  # standard errors
DRAW = 1  # of the rows and columns. The screen was tuned on another draw.
EXAMPLES = """
    example <- function(page) paste(capture.output(tools::Rd2ex(page, stdout())), collapse = "\\n")
    examples <- unname(lapply(tools::Rd_db("{package}"), example))
    Filter(function(code) grepl("(lm|glm.nb|lmer|coxph)[(]", code), examples)"""


def models_of(package):
    """Run each help page of a package that fits a model."""
    models = []
    with tempfile.TemporaryDirectory() as folder:
        for number, code in enumerate(run_r(EXAMPLES.format(package=package), package)):
            script = Path(folder, f"{number}.R")
            script.write_text(f"library({package})\n{code}")
            models += [model | {"package": package} for model in harvest(script, "regressions")]
    return models


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return call(*arguments, **options)


def usable(models):
    """Keep the first models of each table that casewise fits as they were typed."""
    kept, seen = [], {}
    for model in (model for model in models if model["kind"] != "rma"):
        data = table_of(model)
        key = (model["data"], len(data))
        if not LEAST_ROWS <= len(data) <= MOST_ROWS or len(seen.get(key, ())) >= MOST_FOR_ONE_TABLE:
            continue
        try:
            fit = quietly(fit_as_typed, model)
        except cw.InputError:
            continue
        kind = (model["formula"].partition("~")[0], model.get("family"), "|" in model["formula"])
        if fit.converged and fit.rank <= MOST_COEFFICIENTS and kind not in seen.get(key, ()):
            seen.setdefault(key, []).append(kind)
            kept.append(model)
    return kept


def places_in(model, data, rng):
    """Choose a numeric column of the response, and one of the covariates."""
    response, _, terms = model["formula"].partition("~")
    as_labels = " ".join(re.findall(r"\|[^)]*|(?:factor|strata|cluster)\([^)]*", terms))

    def named_in(text):
        return [name for name in data if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)]

    numeric = [name for name in data if data[name].dtype.kind in "if" and name != ".weights"]
    responses = [name for name in named_in(response) if name in numeric]
    covariates = [name for name in numeric if name not in named_in(f"{response} {as_labels}")]
    chosen = {"Response": responses[:1], "Covariate": rng.permutation(covariates)[:1].tolist()}
    return {place: names[0] for place, names in chosen.items() if names}


def screened(fit, null):
    return quietly(cw.screen, fit, by=cw.ROWS, null=null, replicates=0, rng=0, threads=1)


def outcome(model, data, name, rows, code, sound):
    """Return None if the code is refused or does no harm."""
    spoilt = data.astype({name: float})
    spoilt.loc[rows, name] = code
    try:
        fit = quietly(fit_as_typed, model, spoilt)
    except cw.InputError:
        return None
    with np.errstate(invalid="ignore"):
        if (
            fit.names != sound.names
            or not (np.abs(fit.coef - sound.coef) > HARMFUL * sound.se).any()
        ):
            return None
    robust, plain = screened(fit, "robust"), screened(fit, "model")
    return {
        "caught": bool((robust["flagged"] & ~robust["in_clean_fit"])[rows].all()),
        "by the model": bool(plain["flagged"][rows].all()),
        "in range": bool(data[name].min() <= code <= data[name].max()),
    }


def trials(model):
    data, lines = table_of(model), []
    rng = np.random.default_rng([zlib.crc32(model["formula"].encode()), DRAW])
    used = np.flatnonzero(
        quietly(cw.deletion, quietly(fit_as_typed, model), by=cw.ROWS)["status"] == "ok"
    )
    for place, name in places_in(model, data, rng).items():
        for share, fraction in SHARES.items():
            rows = rng.choice(
                used, min(max(round(fraction * len(used)), 1), len(used)), replace=False
            )
            try:
                sound = quietly(fit_as_typed, model, data.drop(index=rows))
            except cw.InputError:
                continue
            for code in CODES:
                if result := outcome(model, data, name, rows, code, sound):
                    about = {"data": model["data"], "formula": model["formula"], "column": name}
                    lines.append(about | {"place": place, "share": share, "code": code} | result)
    return lines


def line(title, lines):
    beyond = lines[~lines["in range"]]
    return [
        title,
        f"{len(lines):,}",
        f"{lines.caught.mean():.1%}",
        f"{beyond.caught.mean():.1%} of {len(beyond):,}",
        f"{lines['by the model'].mean():.1%}",
    ]


if __name__ == "__main__":
    store = Path(sys.argv[1] if sys.argv[1:] else Path(tempfile.mkdtemp(), "models.json"))
    with ProcessPoolExecutor() as pool:
        if not store.exists():
            store.write_text(json.dumps(usable(chain.from_iterable(pool.map(models_of, PACKAGES)))))
        models = json.loads(store.read_text())
        lines = pd.DataFrame([each for some in pool.map(trials, models) for each in some])
    print(lines[~lines.caught].to_string(), end="\n\n")
    rows = [
        line(f"{place}, {share.lower()}", some)
        for (place, share), some in lines.groupby(["place", "share"])
    ]
    rows += [line(f"The code {code:g}", lines[lines.code == code]) for code in CODES]
    header = [
        "Planted",
        "Harmful",
        "Caught",
        "Caught, of those outside the real range",
        "By the model's null",
    ]
    count = f"There are {len(models)} models, of {len({m['data'] for m in models})} tables."
    publish("validation.md", "codes", count, table(header, [*rows, line("All", lines)]))
