"""Write a pickle of every kind of fit and result, with what each printed and gave.

`python tests/stored/write.py` writes the files of the installed casewise's format, and never
replaces one. Those of format 1 were written by commit 9c9658e, so all but `batches`,
`with_several_terms` and the audits keeps to its interface.
"""

import gzip
import hashlib
import pickle
import warnings
from operator import methodcaller
from pathlib import Path

import dask
import dask.dataframe
import numpy as np
import pandas as pd

import casewise as cw
from casewise._stored import PICKLE_FORMAT

FOLDER = Path(__file__).parent


def table():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(16), 4), rng.standard_normal(64)
    linear = x + rng.standard_normal(16)[g] * (1 + x)
    columns = {
        "y": linear + rng.standard_normal(64),
        "x": np.where(np.arange(64) == 5, np.nan, x),
        "w": rng.uniform(0.5, 2, 64),
        "k": np.arange(64) % 3,
        "b": rng.random(64) < 0.5,
        "kind": rng.choice(["a", "b", "c"], 64),
        "g": [f"s{k}" for k in g],
        "t": np.tile([0, 1, 3, 7], 16),
        "count": rng.poisson(np.exp(0.4 * linear + 0.5)),
        "yes": (rng.logistic(0.5 * linear) > 0).astype(int),
    }
    return pd.DataFrame(columns, pd.Index(np.arange(64)[::-1] + 100, name="visit"))


def from_arrays():
    t = {name: values.to_numpy() for name, values in table().items()}
    y, X, g = t["y"], np.column_stack([np.ones(64), t["x"]]), np.arange(64) // 4
    wide, centred = y.reshape(16, 4), (y - y.mean(), np.ones((64, 1, 1)))
    trial = np.arange(24) // 2, np.arange(24) % 2, np.tile([0, 1, 1, 0], 6)
    curve = wide, np.ones(16), np.vander(range(4), 2)
    return {
        "linear": cw.fit_linear(y, X, weights=t["w"] * (np.arange(64) != 9), offset=t["w"]),
        "aliased": cw.fit_linear(y, np.column_stack([X, 2 * t["x"]])),
        "restricted": cw.fit_linear(y, X, restrictions={"x1": (1, 0.5)}),
        "mixed": cw.fit_mixed(y, X, g, Z=X),
        "mixed by ML": cw.fit_mixed(y, X, t["g"].astype(str), reml=False),
        "poisson": cw.fit_glm(t["count"], X, "poisson"),
        "probit": cw.fit_glm(t["yes"], X, "binomial", link="probit"),
        "gamma": cw.fit_glm(t["w"], X, "gamma"),
        "negative binomial": cw.fit_glm(t["count"], X, "negative_binomial", shape=2),
        "poisson mixed": cw.fit_mixed(t["count"], X, g, family="poisson"),
        **{
            name: cw.fit_gls(y, X, correlation=name, groups=g, times=t["t"])
            for name in ("exchangeable", "ar1", "unstructured")
        },
        "known correlation": cw.fit_gls(y, X, correlation=np.eye(64) + 1),
        "scores": cw.from_scores(*centred),
        "simulated scores": cw.from_scores(
            *centred, simulate=methodcaller("standard_normal", (64, 1))
        ),
        "growth": cw.fit_growth(*curve),
        "growth, known": cw.fit_growth(*curve, cov=np.eye(4) + 1),
        "cross-over": cw.fit_crossover(y[:24] + 10 * trial[0] + 20, *trial, reference=0),
        "equicorrelation": cw.fit_equicorrelation(wide),
    }


FORMULAS = {
    "y ~ np.tanh(x) + C(k, contr.sum) + I(w**2) + kind + b": {"weights": "w"},
    "np.exp(y / 9) ~ x * factor(k) + I(x > 0) + offset(log(w))": {},
    "y ~ x + C(kind) + (x | g)": {},
    "count ~ x + np.log(w)": {"family": "poisson"},
}
IN_MEMORY_ONLY = {
    "y ~ center(x) + poly(w, 2) + {k + 1}": {},
    "cbind(yes, 2 - yes) ~ x + (1 | g)": {"family": "binomial"},
    "y ~ I(x^2)": {"correlation": "ar1", "groups": "g", "times": "t"},
}


def from_tables():
    import statsmodels.formula.api as smf

    fits = {text: cw.fit(text, table(), **own) for text, own in (FORMULAS | IN_MEMORY_ONLY).items()}
    matrices = cw.growth_matrices(table(), "y", time="t", subject="g")
    theirs = smf.ols("y ~ x + kind", table()).fit()
    return fits | {"growth": cw.fit_growth(*matrices), "statsmodels": cw.from_statsmodels(theirs)}


def with_several_terms():
    data = table().assign(y=lambda own: own.y + own.k)
    return {
        "crossed": cw.fit("y ~ x + (x | g) + (1 | k)", data, weights="w"),
        "nested counts": cw.fit("count ~ x + (1 | g/b)", data, family="poisson"),
        "absorbed": cw.fit("y ~ x | g + t", data, weights="w", vcov={"CRV3": "g"}),
        "absorbed counts": cw.fit("count ~ x | g + k", data, family="poisson", vcov="HC1"),
        "instruments": cw.fit("y ~ w | t | x ~ I(x + k)", data),
    }


def of_events_and_studies():
    data = table().assign(time=lambda own: own.y.abs() + 0.1, event=lambda own: own["count"] > 0)
    counts = data.assign(count=data["count"] ** 2)
    return {
        "cox": cw.fit("Surv(time, event) ~ x + strata(k)", data),
        "cox clustered": cw.fit("Surv(time / 3, time, event) ~ x + cluster(g)", data),
        "meta": cw.fit("y ~ x", data, variances="w"),
        "estimated shape": cw.fit("count ~ x", counts, family="negative_binomial"),
        "quasi": cw.fit("count ~ x", counts, family="quasipoisson"),
        "mixed shape": cw.fit("count ~ x + (1 | g)", counts, family="negative_binomial"),
    }


def on_dask():
    data = dask.dataframe.from_pandas(table(), npartitions=3, sort=False)
    return {text: cw.fit(text, data, **options) for text, options in FORMULAS.items()}


def diagnostics(fit, name):
    """Each result that the fit offers, in memory."""
    calls = {
        "deletion": lambda: cw.deletion(fit),
        "rows": lambda: cw.deletion(fit, by=cw.ROWS, contrasts=fit.names[0]),
        "by a column": lambda: cw.deletion(fit, by="kind"),
        "restrictions": lambda: cw.deletion(fit, by=cw.RESTRICTIONS),
        "all parameters": lambda: cw.deletion(fit, parameters="all"),
        "screen": lambda: cw.screen(fit, replicates=50, rng=1),
        "top": lambda: cw.screen(fit, replicates=0, rng=1).top(3),
        "search": lambda: cw.search(fit, 2, top=3),
        "local": lambda: cw.local_influence(fit, "weights"),
    }
    if name in ("linear", "mixed", "poisson"):
        calls["refit"] = lambda: cw.deletion(fit, method="refit")
        calls["overturn"] = lambda: cw.overturn(fit, "x1", goal="significance")
    for method in ("scan", "perturb", "equivalence", "influence"):
        if hasattr(fit, method):
            calls[method] = getattr(fit, method)
    if hasattr(fit, "search_times"):
        calls["times"] = lambda: fit.search_times(1)
    found = {}
    for title, call in calls.items():
        try:
            result = call()
        except cw.InputError:
            continue
        found[title] = result.compute() if isinstance(result, cw.DaskResult) else result
    return found


def digest(result):
    return hashlib.sha256(result.to_csv().encode()).hexdigest()


def record(fits):
    cases = {}
    for name, fit in fits.items():
        results = diagnostics(fit, name)
        texts = {title: (str(own), digest(own)) for title, own in results.items()}
        cases[name] = {"fit": fit, "printed": str(fit), "results": results, "texts": texts}
    return cases


def others(fits):
    growth = fits["growth"]
    found = [
        growth.test(),
        growth.delete([0]),
        fits["equicorrelation"].test(),
        cw.growth_design(np.ones(5), np.ones(3), np.eye(3)),
        cw.Restrictions([[0, 1]], [1], V=[2]),
        cw.ROWS,
    ]
    return [(own, str(own)) for own in found]


def batch_for(fit):
    new = table()[:20].assign(y=lambda own: own.y + 3)
    return new if fit.formula else (new.y.to_numpy(), np.column_stack([np.ones(20), new.x]))


def batch_results(fit):
    return [
        cw.screen(fit, new=batch_for(fit), null=null, replicates=0, rng=1)
        for null in ("model", "robust")
    ]


def batches():
    """Fits that keep a learnt law, each with its robust screen and those of a batch."""
    data, found = table(), []
    data.loc[[101, 130], ["y", "count"]] += 30
    fits = [cw.fit(text, data, **own) for text, own in (FORMULAS | IN_MEMORY_ONLY).items()]
    for fit in (*fits, cw.fit_linear(data.y, np.column_stack([np.ones(64), data.x]))):
        result = cw.screen(fit, null="robust", replicates=0, rng=1)
        found.append((fit, result, str(result), batch_results(fit)))
    return found


def contents():
    """In several files, as one that holds a table may need the same pandas or Dask to open."""
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        arrays = from_arrays()
        yield "arrays", {"cases": record(arrays), "others": others(arrays)}
        pandas = pd.__version__.partition(".")[0]
        yield f"pandas_{pandas}", {"cases": record(from_tables())}
        yield f"pandas_{pandas}_batches", {"cases": {}, "batches": batches()}
        yield f"pandas_{pandas}_terms", {"cases": record(with_several_terms())}
        yield f"pandas_{pandas}_events", {"cases": record(of_events_and_studies())}
        audits = [cw.audit(arrays[name], coefficients="x1") for name in ("linear", "poisson")]
        yield "audits", {"cases": {}, "others": [(own, str(own)) for own in audits]}
        fits = on_dask()
        lazy = [own for fit in fits.values() for own in (cw.deletion(fit), cw.screen(fit, rng=1))]
        on_workers = [(own, own.compute()) for own in lazy]
        yield f"dask_{dask.__version__}", {"cases": record(fits), "on workers": on_workers}


if __name__ == "__main__":
    for kind, content in contents():
        if not (path := FOLDER / f"format_{PICKLE_FORMAT}_{kind}.pickle.gz").exists():
            path.write_bytes(gzip.compress(pickle.dumps(content, 4), mtime=0))
