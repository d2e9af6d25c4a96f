"""Several random terms: the optimum beside lme4's on random designs, and the 5% test."""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from peers import run_r
from publish import publish, table

import casewise as cw

TERMS = {
    "Crossed intercepts": "(1 | a) + (1 | b)",
    "Three factors": "(1 | a) + (1 | b) + (1 | a:c)",
    "Crossed slopes": "(x | a) + (x + w | b)",
    "Nested, with a slope": "(x | a) + (1 | a:c) + (0 + w | a:c)",
    "Uncorrelated slopes": "(x + w || a) + (1 | b)",
}
GENERALISED = ("Crossed intercepts", "Crossed slopes")
DESIGNS, GENERALISED_DESIGNS, GAP = 80, 25, 1e-4
LME4 = """
    lapply(c({files}), function(file) tryCatch({{
        d <- read.csv(file, colClasses = c(a = "factor", b = "factor", c = "factor"))
        c(logLik(suppressWarnings(suppressMessages({call}))))
    }}, error = function(e) NA))"""
SAMPLES = {"gaussian": 400, "poisson": 60, "binomial": 60}


def response(rng, eta, family):
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta))
    return rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(eta) > 0)


def random_design(seed, family):
    """From 3 levels up, unbalanced, and with each variance zero, small or large."""
    rng = np.random.default_rng(seed)
    levels = rng.choice([3, 5, 8, 15, 40], 2)
    n = int(max(40, 8 * levels.max()) * rng.choice([1, 2, 4]))
    a, b = (rng.choice(count, n, p=rng.dirichlet(np.full(count, 2.0))) for count in levels)
    c, (x, w) = rng.integers(3, size=n), rng.standard_normal((2, n))
    sds = [0, 0.2, 1, 5] if family == "gaussian" else [0, 0.2, 0.5, 1]
    eta = 0.5 * x
    for codes in (a, b, 3 * a + c):
        for z in (1, x, w):
            eta += (
                z
                * rng.choice(sds)
                * rng.standard_normal(codes.max() + 1)[codes]
                * (rng.random() < 0.6)
            )
    return pd.DataFrame(
        {
            "y": response(rng, eta.clip(-60, 60 if family == "gaussian" else 6), family),
            "x": x,
            "w": w,
            "a": a,
            "b": b,
            "c": c,
        }
    )


def beside_lme4(name, family, reml):
    """For each design: our log-likelihood less lme4's, and whether ours is singular and settled."""
    count, formula = (
        DESIGNS // 2 if family == "gaussian" else GENERALISED_DESIGNS,
        f"y ~ x + {TERMS[name]}",
    )
    tables = [random_design([k, reml, list(TERMS).index(name)], family) for k in range(count)]
    call = f"lmer({formula}, d, REML = {str(reml).upper()})"
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k}.csv") for k in range(count)]
        for file, own in zip(files, tables, strict=True):
            own.to_csv(file, index=False)
        code = LME4.format(
            files=", ".join(f'"{own}"' for own in files),
            call=call if family == "gaussian" else f"glmer({formula}, d, {family})",
        )
        theirs = pd.to_numeric(pd.Series(run_r(code, "lme4"), dtype=object), "coerce")
    fits = [cw.fit(formula, own, family=family, reml=reml) for own in tables]
    return [(f.loglik - own, f.singular, f.converged) for f, own in zip(fits, theirs, strict=True)]


def optimum_table(run):
    kinds = [(name, "gaussian") for name in TERMS]
    kinds += [(name, family) for family in ("poisson", "binomial") for name in GENERALISED]
    cases = [(*kind, reml) for kind in kinds for reml in (False, True)[: 1 + ("gaussian" in kind)]]
    found, rows = dict(zip(cases, run(beside_lme4, cases), strict=True)), []
    for kind in kinds:
        gaps, singular, converged = np.transpose(
            [*found[*kind, False], *found.get((*kind, True), [])]
        )
        counts = (singular, gaps < -GAP, gaps > GAP, np.isnan(gaps), 1 - converged)
        rows.append([kind[0], kind[1].title(), len(gaps), *(int(own.sum()) for own in counts)])
    header = [
        "Terms",
        "Family",
        "Designs",
        "Singular",
        "Below lme4",
        "Above",
        "lme4 fails",
        "Not converged",
    ]
    return "crossed_optimum", header, rows


def unbalanced(rng, family):
    """Half of 40 subjects, and half of 30 items, have about four times the others' rows."""
    chances = np.outer(np.resize([0.25, 1], 40), np.resize([0.25, 1], 30))
    subject, item = np.nonzero(rng.random(chances.shape) < chances)
    x, effects = rng.standard_normal(len(item)), rng.standard_normal((3, 40))
    eta = 0.8 * effects[0, subject] + (0.5 + 0.4 * effects[1, subject]) * x + 0.6 * effects[2, item]
    columns = {"y": response(rng, eta, family), "x": x, "subject": subject, "item": item}
    return cw.fit("y ~ x + (x | subject) + (1 | item)", columns, family=family)


def levels(family, by):
    rng, found = np.random.default_rng(len(family)), []
    for _ in range(SAMPLES[family]):
        result = cw.screen(unbalanced(rng, family), by=by, replicates=0, rng=rng)
        large = result.labels % 2 == 1
        small = result["p_value"] < 0.05
        found.append([small[~large].mean(), small[large].mean(), result["flagged"].any()])
    rates = [f"{100 * rate:.1f}" for rate in np.mean(found, axis=0)]
    return [family.title(), f"{by.title()}s", *rates]


def level_table(run):
    rows = run(levels, [(family, by) for family in SAMPLES for by in ("subject", "item")])
    return "crossed_level", ["Family", "Units", "Small", "Large", "Any flag"], rows


def quietly(work, *case):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return work(*case)


PARTS = {"optimum": optimum_table, "level": level_table}

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:

        def run(work, cases):
            return [own.result() for own in [pool.submit(quietly, work, *case) for case in cases]]

        for part in sys.argv[1:] or PARTS:
            section, header, rows = PARTS[part](run)
            publish("validation.md", section, table(header, rows))
