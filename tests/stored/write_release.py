"""Write a pickle of every kind of fit that a release offers, with every kind of its results.

Run `python -m stored.write_release COMMIT` in `tests`, with that release installed. It never
replaces a file.
"""

import gzip
import pickle
import sys
import warnings

import dask
import dask.dataframe
import pandas as pd

import casewise as cw
from stored import write

ROBUST = {"null": "robust", "replicates": 0, "rng": 1}


def taken_over():
    import pyfixest as pf
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data = write.table().dropna().assign(time=lambda own: own.y.abs() + 0.1)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(data.g)[0]}}
    theirs = {
        "clustered": smf.ols("y ~ x", data).fit(**clustered),
        "glm": smf.glm("count ~ x", data, family=sm.families.Poisson()).fit(),
        "logit": smf.logit("yes ~ x", data).fit(disp=0),
        "mixed": smf.mixedlm("y ~ x", data, groups="g").fit(),
        "cox": smf.phreg("time ~ x", data, status=data.yes.to_numpy()).fit(),
    }
    fits = {f"statsmodels {name}": cw.from_statsmodels(own) for name, own in theirs.items()}
    return fits | {"pyfixest": cw.from_pyfixest(pf.feols("y ~ x | g", data, vcov={"CRV1": "g"}))}


def further_models():
    data = write.table()
    return {
        "crossed gamma": cw.fit("w ~ x + (1 | g) + (1 | k)", data, family="gamma", link="log"),
        "mixed gamma": cw.fit("w ~ x + (1 | g)", data, family="gamma", link="log"),
        "uncorrelated": cw.fit("y ~ x + (x || g)", data),
        "quasibinomial": cw.fit("cbind(count, k + 1) ~ x", data, family="quasibinomial"),
        "Knapp and Hartung": cw.fit("y ~ 1", data, variances="w", tau2="DL", vcov="knha"),
        "robust errors": cw.fit("y ~ x", data, vcov="HC3"),
    }


def on_dask():
    data = dask.dataframe.from_pandas(write.table(), npartitions=3, sort=False)
    return write.on_dask() | {"quasi": cw.fit("count ~ x", data, family="quasipoisson")}


def results_of(fit):
    """Return each kind of result that the fit offers. The fit then holds a robust law too."""
    last = fit.names[-1]
    calls = {
        "refit": lambda: cw.deletion(fit, method="refit"),
        "robust": lambda: cw.screen(fit, **ROBUST),
        "robust rows": lambda: cw.screen(fit, by=cw.ROWS, **ROBUST),
        "batch": lambda: cw.screen(fit, new=write.batch_for(fit), replicates=0, rng=1),
        "robust batch": lambda: cw.screen(fit, new=write.batch_for(fit), **ROBUST),
        "overturn": lambda: cw.overturn(fit, last),
        "audit": lambda: cw.audit(fit, coefficients=last, time_limit=2),
    }
    results = write.diagnostics(fit, "")
    for title, call in calls.items():
        try:
            result = call()
        except cw.InputError:
            continue
        results[title] = result.compute() if isinstance(result, cw.DaskResult) else result
    return results


def record(fits):
    cases = {}
    for name, fit in fits.items():
        results = results_of(fit)
        digests = {title: write.digest(own) for title, own in results.items()}
        cases[name] = {"fit": fit, "results": results, "digests": digests}
    return cases


def contents():
    """Yield a file for each library whose own objects a pickle holds, as in `write`."""
    pandas = f"pandas_{pd.__version__.partition('.')[0]}"
    yield "arrays", {"cases": record(arrays := write.from_arrays()), "others": write.others(arrays)}
    fits = write.from_tables() | write.with_several_terms() | write.of_events_and_studies()
    yield pandas, {"cases": record(fits | further_models() | taken_over())}
    lazy = [cw.screen(fit, **ROBUST) for fit in on_dask().values()]
    on_workers = [(own, own.compute()) for own in lazy]
    yield f"dask_{dask.__version__}", {"cases": record(on_dask()), "on workers": on_workers}


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        for kind, content in contents():
            if not (path := write.FOLDER / f"release_{sys.argv[1]}_{kind}.pickle.gz").exists():
                path.write_bytes(gzip.compress(pickle.dumps(content, 4), mtime=0))
