"""Several responses: the models of R's help pages, and the level of the screens."""

import json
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

TOLERANCE, SAMPLES = 1e-8, 1000
FORMULA = "cbind(a, b, c) ~ x + z"
MIXING = np.array([[1.0, 8, 0.05], [0, 6, -0.02], [0, 0, 0.03]])


def from_r():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "models.json"
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), path], check=True)
        return json.loads(path.read_text())


def compared(case):
    """The verdict, and its evidence."""
    data = pd.DataFrame({
        name: pd.Categorical(own["values"], own["levels"]) if own["levels"] else own["values"]
        for name, own in case["columns"].items()
    })  # fmt: skip
    try:
        fit = cw.fit(case["formula"], data)
    except cw.InputError as error:
        return "Refused", str(error).replace("|", "\\|")
    kept, tests, refits = ~np.isnan(fit.coef), np.array(case["tests"]), np.array(case["refits"])
    if (kept == np.isnan(np.array(case["coef"], float))).any():
        return "Differs", "in which columns are aliased"
    se, deleted = tests[:, 1], cw.deletion(fit, method="refit")
    used = deleted["status"] != "missing"
    lines = [cw.leave_one_out(fit, name) for name in np.array(fit.names)[kept]]
    gaps = [
        (fit.coef[kept] - tests[:, 0]) / se,
        (fit.cov[np.ix_(kept, kept)] - case["cov"]) / np.outer(se, se),
        cw.estimate(fit)["p_value"] - tests[:, 3],
        ((fit.coef - deleted.dfbeta)[:, kept] - refits[:, :, 0])[used] / se,
        (np.transpose([line["se"] for line in lines]) - refits[:, :, 1])[used] / se,
        (np.transpose([line["p_value"] for line in lines]) - refits[:, :, 3])[used],
    ]
    worst = np.max([np.abs(gap).max() for gap in gaps])
    return "Agrees" if worst < TOLERANCE else "Differs", f"within {worst:.0e}"


def help_pages():
    rows = [[own["source"], f"`{own['formula']}`", *compared(own)] for own in from_r()]
    print(*rows, sep="\n", file=sys.stderr)
    tally = ", ".join(f"{name.lower()}: {n}" for name, n in Counter(r[2] for r in rows).items())
    others = table(["Source", "Formula", "Verdict", "Why"], [r for r in rows if r[2] != "Agrees"])
    publish("validation.md", "multivariate_trial", f"Of {len(rows)} models, {tally}.", others)


def sample(rng, n):
    x, z, w = rng.standard_t(4, n), rng.integers(2, size=n), rng.uniform(0.3, 3, n)
    Y = x[:, None] + rng.standard_normal((n, 3)) @ MIXING / np.sqrt(w)[:, None]
    return pd.DataFrame(Y, columns=[*"abc"]).assign(x=x, z=z, w=w, g=np.arange(n) // 4)


def levels():
    rng, rows = np.random.default_rng(0), {}
    for n in (24, 200):
        for _ in range(SAMPLES):
            fit = cw.fit(FORMULA, sample(rng, n), weights="w")
            for name, options in {
                "Rows": {},
                "Rows, for one contrast": {"contrasts": cw.contrast("a:x - b:z")},
                "Groups of 4": {"by": "g"},
                "20 new rows": {"new": sample(rng, 20)},
                "Rows, robust": {"null": "robust"},
            }.items():
                result = cw.screen(fit, replicates=0, rng=0, **options)
                shares = np.mean(result["p_value"] < 0.05), result["flagged"].any()
                rows.setdefault((name, n), []).append(shares)
    lines = [[*key, *(f"{100 * s:.1f}" for s in np.mean(own, axis=0))] for key, own in rows.items()]
    header = ["Screen", "Rows", "Units with p < 0.05, %", "Samples with a flag, %"]
    publish("validation.md", "multivariate_levels", table(header, lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    help_pages()
    levels()
