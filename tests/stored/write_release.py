"""Write a pickle of every kind of fit that a release offers, with every kind of its results.

Run `python -m stored.write_release VERSION` in `tests`, with that release installed. It also lists
the release's interface, and never replaces a file.
"""

import gzip
import pickle
import sys
import warnings

import dask
import dask.dataframe
import numpy as np
import pandas as pd

import casewise as cw
from stored import interface, write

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


def other_likelihoods():
    data = write.table().dropna()
    data = data.assign(time=data.y.abs() + 0.1, stratum=data.g.str[1:].astype(int) % 4)
    data = data.assign(grade=pd.Categorical(data["count"].clip(upper=2), ordered=True))
    survey = {"weights": "w", "vcov": {"CRV1": "g", "strata": "stratum"}}
    return {
        "ordinal": cw.fit("grade ~ x", data, family="ordinal"),
        "multinomial": cw.fit("kind ~ x", data, family="multinomial"),
        "zero-inflated": cw.fit("I(count * b) ~ x", data, family="poisson", zero="~ 1"),
        "Weibull": cw.fit("Surv(time, yes) ~ x", data, family="weibull"),
        "GEE": cw.fit("yes ~ x", data, family="binomial", correlation="ar1", groups="g"),
        "multilevel": cw.fit("y ~ x + (1 | g/t)", data, variances="w"),
        "survey": cw.fit("y ~ x", data, **survey),
        "two-way": cw.fit("y ~ x", data, vcov={"CRV1": "g + t"}),
        "several responses": cw.fit("cbind(y, count) ~ x", data),
    }


# The pickles name these two functions, so they must stay here.
def standardised_means(data):
    return data[["y", "x"]].mean() / data[["y", "x"]].std()


def slope_equations(theta, data):
    residuals = data["y"] - theta[0] - theta[1] * data["x"]
    return np.column_stack([residuals, residuals * data["x"]])


def own_estimators():
    from sklearn.linear_model import Ridge

    data = write.table().dropna()
    X, names = np.column_stack([np.ones(len(data)), data.x]), ["(Intercept)", "x"]
    handed_over = {"names": names, "data": data, "random": [{"groups": data.g}]}
    return {
        "matrices": cw.from_matrices(data.y, X, **handed_over, df="containment"),
        "refit": cw.from_refit(standardised_means, data, by="g"),
        "equations": cw.from_equations(slope_equations, [0, 0], data),
        "scikit-learn": cw.from_sklearn(Ridge().fit(data[["x"]], data.y), data[["x"]], data.y),
    }


def targets():
    X = np.column_stack([np.ones(64), write.table().x.fillna(0)])
    fit = cw.fit("yes ~ x", write.table(), family="binomial")
    described = [
        cw.contrast("x / 2"),
        cw.contrast({"x": 2}),
        cw.effect("x"),
        cw.prediction(at={"x": 1}),
        cw.comparison(X, X * [1, 0], link="logit"),
    ]
    return [(fit, own, cw.estimate(fit, own), cw.leave_one_out(fit, own)) for own in described]


def many_responses():
    rng, data = np.random.default_rng(1), write.table().dropna()
    counts = rng.poisson(np.exp(2 + np.outer(data.x, rng.normal(0, 0.2, 12))))
    models = [
        {"moderated": True, "weights": rng.uniform(1, 2, counts.shape)},
        {"groups": "g"},
        {"family": "negative_binomial", "shape": 5, "test": "likelihood_ratio"},
    ]
    fits = [cw.fit_many(counts, "~ x", data=data, **options) for options in models]
    audits = [cw.audit(many, targets="x") for many in fits]
    return [
        (many, own, [write.digest(own), write.digest(own.units)])
        for many, own in zip(fits, audits, strict=True)
    ]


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
        "estimate": lambda: cw.estimate(fit),
        "leave one out": lambda: cw.leave_one_out(fit, last),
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
    fits |= further_models() | taken_over() | other_likelihoods() | own_estimators()
    yield pandas, {"cases": record(fits), "targets": targets(), "many": many_responses()}
    lazy = [cw.screen(fit, **ROBUST) for fit in on_dask().values()]
    on_workers = [(own, own.compute()) for own in lazy]
    yield f"dask_{dask.__version__}", {"cases": record(on_dask()), "on workers": on_workers}


def store(release):
    interface.write(release)
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        for kind, content in contents():
            if not (path := write.FOLDER / f"release_{release}_{kind}.pickle.gz").exists():
                path.write_bytes(gzip.compress(pickle.dumps(content, 4), mtime=0))


if __name__ == "__main__":
    from stored import write_release  # so that pickles do not look for functions in __main__

    write_release.store(sys.argv[1])
