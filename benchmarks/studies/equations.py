"""`from_equations` on the models of nls's help pages, and the level of its robust screen."""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import estimators as own
import numpy as np
from publish import publish, table

import casewise as cw

exp, log = np.exp, np.log
FUNCTIONS = {
    "exp": exp,
    "log": log,
    "SSasymp": lambda x, top, first, lrc: top + (first - top) * exp(-exp(lrc) * x),
    "SSasympOff": lambda x, top, lrc, c0: top * (1 - exp(-exp(lrc) * (x - c0))),
    "SSasympOrig": lambda x, top, lrc: top * (1 - exp(-exp(lrc) * x)),
    "SSbiexp": lambda x, a, k, b, m: a * exp(-exp(k) * x) + b * exp(-exp(m) * x),
    "SSfol": lambda dose, t, e, a, c: (
        dose * exp(e + a - c) * (exp(-exp(e) * t) - exp(-exp(a) * t)) / (exp(a) - exp(e))
    ),
    "SSfpl": lambda x, a, b, middle, scale: a + (b - a) / (1 + exp((middle - x) / scale)),
    "SSgompertz": lambda x, top, b2, b3: top * exp(-b2 * b3**x),
    "SSlogis": lambda x, top, middle, scale: top / (1 + exp((middle - x) / scale)),
    "SSmicmen": lambda x, top, half: top * x / (half + x),
    "SSweibull": lambda x, top, drop, lrc, power: top - drop * exp(-exp(lrc) * x**power),
    "weighted_MM": lambda rate, x, top, half: (rate - (m := top * x / (half + x))) / np.sqrt(m),
    "cbind": lambda *columns: np.column_stack(np.broadcast_arrays(*columns)),
}
AGREES = 1e-4  # standard errors
# Each has the rows, the size of a unit, the shift of the first response and the number of samples.
SCREENS = {
    "300 rows": (300, 1, 0, 200),
    "5,000 rows": (5000, 1, 0, 40),
    "60 clusters of 5": (300, 5, 0, 60),
    "Finds 10 sd": (300, 1, 10, 20),
    "Finds 30 sd": (300, 1, 30, 20),
}
# The last entry is any response with normal errors of sd 1.
MODELS = {
    "Michaelis-Menten curve": (own.michaelis_menten, [20, 1], own.rates, "rate"),
    "Doubly robust effect": (own.doubly_robust, [0] * 10, own.observed_study, "y"),
    "Inverse weighted means": (own.inverse_weighted, [0] * 5, own.confounded, "y"),
    "Instrumental variables": (own.instrumental, [0] * 3, own.endogenous, "y"),
    "Mean and variance": (own.moments, [0, 1], own.normal, "y"),
    "Logistic, 16% events": (own.logistic, [0] * 3, own.rare_events, None),
    "Overdispersed counts": (own.quasi_poisson, [0] * 3, own.overdispersed, None),
    "Ratio, 90% zeros": (own.ratio, [1], own.spending, None),
}


def as_python(case):
    """Return a model's residuals as a function of theta and the data, and those data."""
    data = {name: np.array(values, float) for name, values in case["columns"].items()}
    if "conc1" in data:  # which shows that nls takes a column in pieces
        data["conc"] = np.append(data.pop("conc1"), data.pop("conc.1"))
    text = re.sub(r"weighted\.MM\S*\(.*", "weighted_MM(rate, conc, Vm, K)", case["formula"])
    left, right = (compile(side.strip(), "nls", "eval") for side in text.split("~"))
    if "Strip" in data:
        data["Strip"] = data["Strip"].astype(int) - 1

    def residuals(theta, rows):
        named = dict(zip(case["names"], theta, strict=True))
        if "Strip" in rows:
            named |= {"a": theta[:21], "b": theta[21:42]}
        linear = theta[[name.startswith(".lin") for name in case["names"]]]
        mean = eval(right, FUNCTIONS | named | rows)
        mean = mean.reshape(len(mean), -1) @ linear if len(linear) else mean
        return eval(left, dict(rows)) - mean

    return residuals, data


def compared(case):
    """Return the verdict, and the evidence for it."""
    residuals, data = as_python(case)
    reported = np.array(case["reported"])
    # A self-starting model has no start of its own, and gets its estimates to one digit.
    start = case["start"] or [float(f"{value:.0e}") for value in reported]
    try:
        fit = cw.from_equations(own.curve_equations(residuals), start, data)
    except cw.InputError as error:
        return "Refused", str(error).split(":")[0], False
    gaps = [np.abs(fit.coef - case.get("coef", reported)) / fit.se]
    if "gone" in case:
        refits = cw.deletion(fit, subsets=[[row] for row in case["gone"]], method="refit")
        gaps.append(np.abs(fit.coef - refits.dfbeta - case["refits"]) / fit.se)
    gap = np.max([each.max() for each in gaps])
    return "Agrees" if gap < AGREES else "Differs", f"{gap:.0e}", "coef" in case


def nls_trial():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(sys.argv[1]) if sys.argv[1:] else Path(folder) / "models.json"
        if not sys.argv[1:]:
            subprocess.run(["Rscript", Path(__file__).with_name("nls_trial.R"), path], check=True)
        cases = json.loads(path.read_text())
    rows = [[case["source"], f"`{case['formula']}`", *compared(case)] for case in cases]
    agreeing = [row for row in rows if row[2] == "Agrees"]
    summary = (
        f"Of {len(rows)} models, {len(agreeing)} agree, all within"
        f" {max(float(row[3]) for row in agreeing):.0e} standard errors. For"
        f" {sum(row[4] for row in agreeing)} of them that includes up to three refits."
    )
    others = [row[:4] for row in rows if row[2] != "Agrees"]
    header = ["Page", "Formula", "Verdict", "Why"]
    publish("validation.md", "nls_trial", summary, table(header, others))


def screened(function, start, make, response, rows, size, shift, samples):
    """Return the percentage of samples with any flag, or with a flag on a shifted first row."""
    if shift and response is None:
        return "-"
    count, by = 0, np.arange(rows) // size if size > 1 else None
    for seed in range(samples):
        data = make(rows, np.random.default_rng([seed, rows]))
        if shift:
            data[response][0] += shift
        fit = cw.from_equations(function, start, data, threads=1)
        flagged = cw.screen(fit, by=by, replicates=0, threads=1)["flagged"]
        count += flagged[0] if shift else flagged.any()
    return f"{100 * count / samples:.1f}"


def screens():
    rows = [
        [name, *(screened(*model, *design) for design in SCREENS.values())]
        for name, model in MODELS.items()
    ]
    publish("validation.md", "equations_screen", table(["Model", *SCREENS], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.FitWarning)
    nls_trial()
    screens()
