"""Time every model and diagnostic at ten times the rows, the columns and the cluster size.

    python benchmarks/cliffs.py [--model cox] [--diagnostic screen] [--limit 10] [--publish]

It prints every time, and then lists what grows faster than expected. Times are of the processor, on
one thread, so a busy machine changes them little.
"""

import argparse
import signal
import time
import warnings
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from publish import machine, publish, table
from threadpoolctl import threadpool_limits

import casewise as cw


class Shape(NamedTuple):
    clusters: int
    size: int
    columns: int


BASE, WARM_UP = Shape(200, 10, 5), Shape(30, 10, 2)
# Each larger shape, and the growth in time above which it is listed.
AXES = {
    "rows": (Shape(2000, 10, 5), 25),
    "columns": (Shape(200, 10, 50), 50),
    "cluster size": (Shape(200, 100, 5), 25),
}
LARGER_INPUT = {("scores", "columns"): 250}  # a matrix for each row is a hundred times as large
WARMING, LIMIT, WHOLE = 0.2, 2.0, 250.0  # seconds for a first call, for a cell, and for them all
FAIR_SHARES = 8  # of the time left, that one cell may take
NOISE = 0.1  # seconds, below which no cell is listed
ONE = {"threads": 1, "progress": False}
DRAWS = ONE | {"replicates": 100, "rng": 0}


def data_of(shape):
    """Every kind of response. x0 is a few standard errors from zero, so it can be overturned."""
    rng, n = np.random.default_rng(0), shape.clusters * shape.size
    g, t = np.divmod(np.arange(n), shape.size)
    X, (z, error) = rng.standard_normal((n, shape.columns)), rng.standard_normal((2, n))
    item, half = rng.integers(20, size=n), t % 2
    effects = [rng.standard_normal(codes.max() + 1)[codes] / 2 for codes in (g, item, 2 * g + half)]
    eta = 4 * X[:, 0] / n**0.5 + X[:, 1] / 4
    shared, variance = eta + effects[0], rng.uniform(0.5, 1.5, n)
    slopes = rng.standard_normal(shape.clusters)[g] * X[:, 1] / 2
    columns = {
        "g": g, "t": t, "item": item, "half": half, "visit": t % 4, "z": z, "variance": variance,
        "d": z + error / 2 + rng.standard_normal(n),
        "y": eta + error,
        "clustered": shared + error,
        "sloped": shared + slopes + error,
        "crossed": shared + effects[1] + error,
        "nested": shared + effects[2] + error,
        "study": eta + error * (variance + 0.5) ** 0.5,
        "yes": rng.logistic(size=n) < eta,
        "clustered_yes": rng.logistic(size=n) < shared,
        "count": rng.poisson(np.exp(1 + eta)),
        "crossed_count": rng.poisson(np.exp(1 + shared + effects[1])),
        "overdispersed": rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n)),
        "amount": np.exp(eta) * rng.gamma(3, 1 / 3, n),
        "grade": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1]),
        "time": rng.exponential(size=n) / np.exp(eta),
        "event": rng.random(n) < 0.7,
        "inflated": rng.poisson(np.exp(1.5 + eta) * rng.gamma(3, 1 / 3, n)) * (rng.random(n) < 0.7),
        "multilevel": shared + error * (variance + 0.5) ** 0.5,
        "stratum": g // 10,
    }  # fmt: skip
    return pd.DataFrame(columns | {f"x{j}": column for j, column in enumerate(X.T)})


def covariates(data):
    return data.filter(regex=r"^x\d")


def by_formula(formula, **options):
    def fit(data):
        return cw.fit(formula.replace("X", " + ".join(covariates(data))), data, **options, **ONE)

    return fit


def restricted(data):
    X = covariates(data)
    prior = cw.Restrictions(np.eye(X.shape[1])[1:2], [0.25], [[0.01]])
    return cw.fit_linear(data.y, X, restrictions=prior, **ONE)


def from_scores(data):
    X = covariates(data)
    coef, design = np.linalg.lstsq(X, data.y)[0], X.to_numpy()
    information = design[:, :, None] * design[:, None]
    return cw.from_scores(X.mul(data.y - design @ coef, axis=0), information, coef=coef)


def from_equations(data):
    def equations(theta, rows):
        X = covariates(rows).to_numpy()
        return X * (rows.y.to_numpy() - X @ theta)[:, None]

    return cw.from_equations(equations, dict.fromkeys(covariates(data), 0.0), data, **ONE)


def visits(data):
    """Four responses for each row."""
    rng = np.random.default_rng(1)
    return data.y.to_numpy()[:, None] + rng.standard_normal((len(data), 4))


def crossover(data):
    subject, period = np.divmod(np.arange(len(data)), 2)
    return cw.fit_crossover(data.clustered, subject, period, (subject + period) % 2, reference=0)


MODELS = {
    "linear": by_formula("y ~ X"),
    "restricted": restricted,
    "logistic": by_formula("yes ~ X", family="binomial"),
    "Poisson": by_formula("count ~ X", family="poisson"),
    "gamma": by_formula("amount ~ X", family="gamma", link="log"),
    "negative binomial": by_formula("overdispersed ~ X", family="negative_binomial"),
    "ordinal": by_formula("grade ~ X", family="ordinal"),
    "Cox": by_formula("Surv(time, event) ~ X"),
    "meta-analysis": by_formula("study ~ X", variances="variance"),
    "mixed": by_formula("sloped ~ X + (x1 | g)"),
    "uncorrelated slope": by_formula("sloped ~ X + (x1 || g)"),
    "crossed": by_formula("crossed ~ X + (1 | g) + (1 | item)"),
    "nested": by_formula("nested ~ X + (1 | g/half)"),
    "GLMM": by_formula("clustered_yes ~ X + (1 | g)", family="binomial"),
    "crossed GLMM": by_formula("crossed_count ~ X + (1 | g) + (1 | item)", family="poisson"),
    "absorbed": by_formula("crossed ~ X | g + item"),
    "absorbed Poisson": by_formula("crossed_count ~ X | g + item", family="poisson"),
    "instruments": by_formula("y ~ X | d ~ z"),
    "AR(1)": by_formula("clustered ~ X", correlation="ar1", groups="g", times="t"),
    "exchangeable": by_formula("clustered ~ X", correlation="exchangeable", groups="g"),
    "unstructured": lambda data: cw.fit_gls(
        data.y, covariates(data), correlation="unstructured", groups=data.index // 4,
        times=data.index % 4, **ONE,
    ),
    "growth curves": lambda data: cw.fit_growth(
        visits(data), covariates(data), np.vander(np.arange(4.0), 2)
    ),
    "cross-over": crossover,
    "equicorrelation": lambda data: cw.fit_equicorrelation(visits(data)),
    "scores": from_scores,
    "multinomial": by_formula("grade ~ X", family="multinomial"),
    "zero-inflated": by_formula("inflated ~ X", family="negative_binomial", zero="~ z"),
    "Weibull": by_formula("Surv(time, event) ~ X", family="weibull"),
    "several responses": by_formula("cbind(y, clustered) ~ X"),
    "GEE": by_formula(
        "clustered_yes ~ X", family="binomial", correlation="exchangeable", groups="g"
    ),
    "multilevel meta-analysis": by_formula("multilevel ~ X + (1 | g/t)", variances="variance"),
    "survey": by_formula("y ~ X", weights="variance", vcov={"CRV1": "g", "strata": "stratum"}),
    "two-way clusters": by_formula("crossed ~ X", vcov={"CRV1": "g + item"}),
    "own equations": from_equations,
}  # fmt: skip


def first_name(fit):
    return next((name for name in fit.names if "x0" in name), fit.names[-1])


DIAGNOSTICS = {
    "deletion of rows": lambda fit, data: cw.deletion(fit, by=cw.ROWS, **ONE).dfbeta,
    "deletion of clusters": lambda fit, data: cw.deletion(fit, by=data.g, **ONE).dfbeta,
    "refits": lambda fit, data: cw.deletion(fit, by=data.g, method="refit", **ONE)["cd"],
    "screen": lambda fit, data: str(cw.screen(fit, **DRAWS)),
    "robust screen": lambda fit, data: str(cw.screen(fit, null="robust", **DRAWS)),
    "batch": lambda fit, data: cw.screen(fit, new=data, **DRAWS)["p_value"],
    "search": lambda fit, data: cw.search(fit, 2, by=data.g, **ONE),
    "overturn": lambda fit, data: cw.overturn(fit, first_name(fit), **ONE),
    "local influence": lambda fit, data: str(cw.local_influence(fit, **ONE)),
    "audit": lambda fit, data: cw.audit(fit, coefficients=first_name(fit), time_limit=None, **ONE),
}


class OutOfTime(BaseException):
    """No handler of ordinary errors may swallow it."""


class Cell(NamedTuple):
    seconds: float
    finished: bool
    answer: object = None

    def __str__(self):
        return f"{'' if self.finished else 'over '}{1000 * self.seconds:,.0f} ms"


def timed(work, limit):
    """Run until the limit, which long calls notice as they do Ctrl-C. None stands for a refusal."""

    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    start = time.thread_time()  # the timer makes the process's own clock coarse
    try:
        try:
            signal.setitimer(signal.ITIMER_PROF, limit)
            answer = work()
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    except OutOfTime:
        return Cell(time.thread_time() - start, False)
    except cw.InputError:
        return None
    return Cell(time.thread_time() - start, True, answer)


def warm_up(data):
    """Load the modules, so that no cell is cut short in the middle of an import."""
    for name in cw.__all__:
        getattr(cw, name)
    str(cw.audit(MODELS["linear"](data), **ONE))


def measure(models, diagnostics, limit):
    """Yield each model and diagnostic, with its cell at the base and on each axis.

    Unless a `limit` is given, the cells' limit falls if the whole would otherwise take too long.
    """
    shapes = [WARM_UP, BASE, *(shape for shape, _ in AXES.values())]
    tables = [data_of(shape) for shape in shapes]
    left, end = len(models) * (len(diagnostics) + 1) * len(shapes), time.thread_time() + WHOLE

    def cell(work, data):
        share = (end - time.thread_time()) * FAIR_SHARES / (left + FAIR_SHARES)
        if data is tables[0]:
            return timed(partial(work, data), min(max(share, 0.01), WARMING))
        return timed(partial(work, data), limit or min(max(share, 0.01), LIMIT))

    timed(partial(warm_up, tables[0]), 60)
    for model in models:
        fits = [cell(MODELS[model], data) for data in tables]
        assert all(fits), f"The {model} model refused its data."
        left -= len(shapes)
        yield model, "fit", fits[1:]
        for diagnostic in diagnostics:
            cells = []
            for data, fit in zip(tables, fits, strict=True):
                work = partial(DIAGNOSTICS[diagnostic], fit.answer)
                hopeless = len(cells) > 1 and not (cells[1] and cells[1].finished)
                cells.append(cell(work, data) if fit.finished and not hopeless else None)
                left -= 1
            if cells[1]:
                yield model, diagnostic, cells[1:]


def chosen(names, wanted):
    return [name for name in names if any(part.lower() in name.lower() for part in wanted or [""])]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", nargs="+", help=f"parts of names: {', '.join(MODELS)}")
    parser.add_argument("--diagnostic", nargs="+", help=f"likewise: {', '.join(DIAGNOSTICS)}")
    parser.add_argument("--limit", type=float, help=f"seconds for each cell, in place of {LIMIT:g}")
    parser.add_argument("--publish", action="store_true", help="write docs/performance.md")
    options = parser.parse_args()
    models, diagnostics = chosen(MODELS, options.model), chosen(DIAGNOSTICS, options.diagnostic)
    if not models or not diagnostics:
        parser.error("No model or no diagnostic has that in its name. --help lists them.")
    if options.publish and (options.model or options.diagnostic):
        parser.error("Only a whole run can be published.")
    steep, within, undecided = defaultdict(list), 0, 0
    for model, diagnostic, (base, *larger) in measure(models, diagnostics, options.limit):
        times = [f"{axis} {cell or '-'}" for axis, cell in zip(AXES, larger, strict=True)]
        print(f"{model}, {diagnostic}: {base}; {'; '.join(times)}", flush=True)
        for (axis, (_, most)), cell in zip(AXES.items(), larger, strict=True):
            most = LARGER_INPUT.get((model, axis), most)
            if cell and cell.seconds > max(most * base.seconds, NOISE):
                growth = f"{'' if cell.finished else 'over '}{cell.seconds / base.seconds:,.0f}x"
                steep[diagnostic, axis].append(f"{model} ({growth})")
            elif cell and cell.finished:
                within += 1
            else:
                undecided += 1
    rows = [
        [diagnostic.capitalize(), axis.capitalize(), ", ".join(steep[diagnostic, axis])]
        for diagnostic in ["fit", *diagnostics]
        for axis in AXES
        if (diagnostic, axis) in steep
    ]
    blocks = [
        f"Measured on one thread of {machine()}. {within} cells grew as expected, and"
        f" {sum(map(len, steep.values()))} grew faster. Another {undecided} reached the time limit"
        " before that could be told, or were refused at the larger size.",
        *[table(["Work", "Ten times the", "Models (growth in time)"], rows)] * bool(rows),
    ]
    if options.publish:
        publish("performance.md", "cliffs", *blocks)
    else:
        print("", *blocks, sep="\n\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    with threadpool_limits(1):
        main()
