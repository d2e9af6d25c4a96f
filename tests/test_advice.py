"""Whatever a message of a fit or a diagnostic advises must work.

Each line of a table has the advice, a call that is given it, and the calls that follow it.
"""

import warnings
from functools import cache, partial

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from sklearn.linear_model import Ridge

import casewise as cw


def table(n=96):
    rng, row = np.random.default_rng(1), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "z"])
    data = data.assign(row=row, g=row // 8, t=row % 8, f=np.array(list("abc"))[row % 3])
    effects = rng.normal(size=n // 8)[data.g] + rng.normal(size=8)[data.t]
    data["p"] = 2 * data.z + rng.normal(size=n)
    data["y"] = data.x + data.p + effects + rng.normal(size=n)
    data["count"] = rng.poisson(10 * np.exp(0.3 * data.x) * rng.gamma(2, 0.5, n))
    data["wins"] = rng.binomial(20, rng.beta(2, 2, n))
    data["event"] = rng.binomial(1, 0.7, n)
    data["time"], data["v"] = rng.exponential(size=n) + 0.1, rng.uniform(0.5, 2, n)
    data["state"] = np.where(data.event, "dead", "alive")
    data["day"] = pd.to_datetime(19_000 + row % 999, unit="D")
    data["gappy"], data["dose mg"] = data.x.mask(row == 4), data.w
    data["rare"], data["outcome"] = (row == 7) * 1, np.where(row == 7, 1, data.event)
    return data.assign(text=data.t.astype(str), decimal=(row % 2.0).astype(str))


DATA, LARGE = table(), table(40_008)
PARTS = dask.dataframe.from_pandas(DATA.select_dtypes("number"), npartitions=2)
X, Y, G = np.column_stack([np.ones(96), DATA.x]), DATA.y.to_numpy(), DATA.g.to_numpy()
SUCCESSES = "cbind(wins, 20 - wins) ~ x"
DRAWS = iter(LARGE.z)
PRIOR = {"x": (1, 0.5)}


def fit(formula, data=DATA, **options):
    return partial(cw.fit, formula, data, **options)


def survey(formula, **options):
    return fit(formula, vcov={"CRV1": "g", "strata": None}, **options)


def gee(formula="count ~ x", **options):
    usual = {"family": "poisson", "correlation": "exchangeable", "groups": "g"}
    return fit(formula, **usual | options)


def simulate(rng):
    return X * rng.normal(size=(96, 1))


MODELS = {
    "linear": fit("y ~ x"),
    "poisson": fit("count ~ x", family="poisson"),
    "negative binomial": fit("count ~ x", family="negative_binomial"),
    "gamma": fit("time ~ x", family="gamma", link="log"),
    "mixed": fit("y ~ x + p + (1 | g)"),
    "mixed counts": fit("count ~ x + (1 | g)", family="poisson"),
    "crossed": fit("y ~ x + p + (1 | g) + (1 | t)"),
    "correlated": fit("y ~ x", correlation="ar1", groups="g"),
    "gee": gee(),
    "absorbed": fit("y ~ x | g"),
    "absorbed counts": fit("count ~ x | g", family="poisson"),
    "instruments": fit("y ~ x | p ~ z"),
    "prior": fit("y ~ x", restrictions=PRIOR),
    "cox": fit("Surv(time, event) ~ x"),
    "meta": fit("y ~ x", variances="v"),
    "multilevel": fit("y ~ x + (1 | g/row)", variances="v"),
    "scores": partial(cw.from_scores, X * Y[:, None], X[:, :, None] * X[:, None]),
    "black box": partial(cw.from_refit, lambda rows: {"x": rows.y @ rows.x / len(rows)}, DATA),
    "arrays": partial(cw.fit_linear, Y, X),
    "weights": fit("y ~ x", weights=DATA.v),
    "dummies": fit("y ~ f"),
    "levels": fit("y ~ x + f"),
    "dask": fit("y ~ x", PARTS),
    "dask counts": fit("count ~ x", PARTS, family="poisson"),
}


@cache
def model(name):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return MODELS[name]()


def run(diagnostic, name, *arguments, **options):
    return lambda: diagnostic(model(name), *arguments, **options)


def outcome(call):
    """All that a call says, in an error, in warnings or in its summary; and whether it ran."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cw.FitWarning)
        try:
            text, ran = str(fit(call)() if isinstance(call, str) else call()), True
        except cw.InputError as error:
            text, ran = str(error), False
    return " ".join(" ".join([text, *(str(warning.message) for warning in caught)]).split()), ran


# fmt: off
FORMULAS = [
    ("within I(), as in I(2 * x)", "y ~ 2 * x", "y ~ I(2 * x)"),
    ("within I(), as in I(x^0.5)", "y ~ v^0.5", "y ~ I(v^0.5)"),
    ("A power goes within I()", "y ~ v^21", "y ~ I(v^21)"),
    ("put that within I()", "y ~ x - mean(x)", "y ~ I(x - mean(x))"),
    ("write I(a | b)", "y ~ x:(event | rare)", "y ~ x:I(event | rare)", "y ~ x + (1 | g)"),
    ("Write offset() alone", "y ~ x + stats::offset(w)", "y ~ x + offset(w)"),
    ("+ offset(-log(t))", "y ~ x - offset(log(v))", "y ~ x + offset(-log(v))"),
    ("Add it with +", "y ~ I(x + offset(w))", "y ~ x + offset(w)"),
    ("Add it outside the brackets", "y ~ (offset(w) | g)", "y ~ offset(w) + (1 | g)"),
    ("such as (1 | g)", "y ~ x + Error(g)", "y ~ x + (1 | g)"),
    ("Did you mean 'factor'", "y ~ factr(g)", "y ~ factor(g)"),
    ("Did you mean 'time'", "y ~ tme", "y ~ time"),
    ("Use R's operators", fit("y ~ x.abs()", safe=True), fit("y ~ abs(x)", safe=True)),
    ("Name the column alone", "data$y ~ x", "y ~ x"),
    ("To compare, write ==", "y ~ (t = 2)", "y ~ (t == 2)"),
    ("as in (1 + x | g)", "y ~ x + (| g)", "y ~ x + (1 + x | g)"),
    ("as in (1 + x | g)", "y ~ (1 | x | g)", "y ~ (1 + x | g)"),
    ("in backticks", "y ~ dose mg", "y ~ `dose mg`"),
    ("Join two comparisons with &", "y ~ I(0 < x < 1)", "y ~ I(0 < x & x < 1)"),
    ("Write &, which", "y ~ I(x > 0 && w > 0)", "y ~ I(x > 0 & w > 0)"),
    ("Write & for and", "y ~ I(x > 0 and w > 0)", "y ~ I(x > 0 & w > 0)"),
    ("Convert the text with as.numeric()", "y ~ I(text > 3)", "y ~ I(as.numeric(text) > 3)"),
    ("with ordered(), or use %in%", "y ~ I(factor(f) > 'a')", "y ~ I(ordered(f) > 'a')",
     "y ~ I(factor(f) %in% c('b', 'c'))"),
    ("Compare it with ==, or take", "y ~ log(f)", "y ~ I(f == 'a')", "y ~ log(as.numeric(f))"),
    ("Read dates with as.Date()", "y ~ I(as.character(day) - 1)",
     "y ~ I(as.Date(as.character(day)) - 1)"),
    ("Write it so, in quotes", "y ~ I(decimal == 1)", "y ~ I(decimal == '1.0')"),
    ("with as.numeric() or as.character()", "y ~ ifelse(x > 0, factor(f), 0)",
     "y ~ ifelse(x > 0, as.numeric(factor(f)), 0)",
     "y ~ ifelse(x > 0, as.character(factor(f)), 0)"),
    ("interaction(a, b)", "y ~ factor(f:state)", "y ~ factor(interaction(f, state))"),
    ("use addNA()", "y ~ factor(f, c('a', NA), exclude = NULL)", "y ~ addNA(factor(f, 'a'))"),
    ("relevel(factor(x, ordered = F), ...)", "y ~ relevel(ordered(f), 'b')",
     "y ~ relevel(factor(ordered(f), ordered = F), 'b')"),
    ("relevel(factor(x, ordered = F), ...)", "y ~ relevel(t, '2')",
     "y ~ relevel(factor(t, ordered = F), '2')"),
    ("Cut as.numeric() of them", "y ~ cut(day, 3)", "y ~ cut(as.numeric(day), 3)"),
    ("Use factor(x, ordered = FALSE)", fit("y ~ ordered(g)", table(800)),
     fit("y ~ factor(ordered(g), ordered = FALSE)", table(800))),
    ("paste(a, b) has only", "y ~ interaction(g, g, g, g, g)", "y ~ paste(g, g, g, g, g)"),
    ("absorb it, as in y ~ x | g", fit("y ~ x + factor(g)", LARGE), fit("y ~ x | g", LARGE),
     fit("y ~ x + (1 | g)", LARGE)),
    ("Use fewer random effects, or a linear model", "y ~ x + (1 | row)", "y ~ x"),
    ("Use a lower df", "y ~ ns(pmax(t, 5), 4)", "y ~ ns(pmax(t, 5), 1)"),
    ("use ns()", "y ~ poly(exp(5 * x), 40)", "y ~ ns(exp(5 * x), 10)"),
    ("give na.rm = TRUE", "y ~ I(x - mean(log(x)))", "y ~ I(x - mean(log(x), na.rm = TRUE))"),
    ('Give na.last = "keep"', "y ~ rank(gappy)", 'y ~ rank(gappy, na.last = "keep")'),
    ("Use addNA()", "y ~ ave(x, gappy > 0)", "y ~ ave(x, addNA(gappy > 0))"),
    ("Mark a number as one with i.x", "y ~ i(f, event, ref2 = 0)", "y ~ i(f, i.event, ref2 = 0)"),
    ("Add one, or an intercept", "y ~ 0", "y ~ 1"),
    ("data.rename(columns=str)", fit("y ~ .", DATA[["y", "x"]].rename(columns={"x": 0})),
     fit("y ~ .", DATA[["y", "x"]].rename(columns={"x": 0}).rename(columns=str))),
    ("family='binomial'", SUCCESSES, fit(SUCCESSES, family="binomial")),
    ("link='identity' stops", "cbind(wins, count) ~ x",
     fit("cbind(wins, count) ~ x", link="identity")),
    ("Fit each response by itself", "cbind(y, w) ~ x + (1 | g)", "y ~ x + (1 | g)"),
    ("Leave that response out", "cbind(y, w, y - w) ~ x", "cbind(y, w) ~ x"),
    ("write cbind outermost", "abs(cbind(y, w)) ~ x", "cbind(abs(y), abs(w)) ~ x"),
    ("an argument of its own", "cbind(y, cbind(v, w)) ~ x", "cbind(y, v, w) ~ x"),
    ("Leave out cbind, or add another", "cbind(y) ~ x", "y ~ x", "cbind(y, w) ~ x"),
    ("cbind(first = a, second = b)", "cbind(y, y = w) ~ x", "cbind(first = y, second = w) ~ x"),
    ("(1 | a) + (1 | b) for crossed", "y ~ (1 | g + t)", "y ~ (1 | g) + (1 | t)", "y ~ (1 | g/f)"),
    ("y ~ x | firm + year | price ~ tax", "y ~ x | g | t", "y ~ x | g + t | p ~ z"),
    ("as factor(g)", "y ~ x + (1 | g) | t", "y ~ x + (1 | g) + factor(t)"),
    ("by + alone", "y ~ x | g - t", "y ~ x | g + t"),
    ("columns joined by ^", "y ~ x | g:f", "y ~ x | g^f"),
    ("columns joined by :", "y ~ x + (1 | paste(g, f))", "y ~ x + (1 | g:f)"),
    ("Write it once", "y ~ p | p ~ z", "y ~ 1 | p ~ z"),
    ("Name at least one", "y ~ x | p ~ 1", "y ~ x | p ~ z"),
    ("Add a covariate before the bar", "y ~ 1 | g", "y ~ x | g"),
    ("status == 'dead'", "Surv(time, state) ~ x", "Surv(time, state == 'dead') ~ x"),
    ("status == 2", "Surv(time, t) ~ x", "Surv(time, t == 2) ~ x"),
    ("Use cluster() for robust errors, or strata()", "Surv(time) ~ x + frailty(g)",
     "Surv(time) ~ x + cluster(g)", "Surv(time) ~ x + strata(g)"),
    ("Use 'CRV1', which takes", fit("y ~ x", vcov={"CRV3": "g + t"}),
     fit("y ~ x", vcov={"CRV1": "g + t"}), fit("y ~ x", vcov={"CRV3": "g"})),
    ("that of its first stage", fit("y ~ x", vcov={"CRV1": "g + t", "strata": None}),
     fit("y ~ x", vcov={"CRV1": "g", "strata": None})),
    ("Give weights=", fit("y ~ x", vcov={"strata": "event", "fpc": 500}),
     fit("y ~ x", weights="v", vcov={"strata": "event", "fpc": 500})),
    ("Leave out the random terms, or the weights", survey("y ~ x + (1 | g)", weights="v"),
     survey("y ~ x", weights="v"), survey("y ~ x + (1 | g)")),
    ("Leave out correlation, groups and times",
     survey("y ~ x", weights="v", correlation="ar1", groups="g", times="t"),
     survey("y ~ x", weights="v")),
    ("Use strata(g)", "Surv(time) ~ x | g", "Surv(time) ~ x + strata(g)"),
    ("such as ns(x, 4)", "Surv(time) ~ pspline(x)", "Surv(time) ~ ns(x, 4)"),
    ("Surv(start, stop, event)", "Surv(time) ~ tt(x)", "Surv(time / 2, time, event) ~ x"),
    ("Use Surv.", "Surv2(time, event) ~ x", "Surv(time, event) ~ x"),
    ("use factor(g) for groups, or vcov", "y ~ x + cluster(g)", "y ~ x + factor(g)",
     fit("y ~ x", vcov={"CRV1": "g"})),
    ("Leave out that term, or those rows", fit("outcome ~ x + rare + (1 | g)", family="binomial"),
     fit("outcome ~ x + (1 | g)", family="binomial"),
     fit("outcome ~ x + rare + (1 | g)", DATA.drop(7), family="binomial")),
]

OPTIONS = [
    ("needs correlation and groups", fit("y ~ x", family="quasigaussian"), fit("y ~ x"),
     fit("y ~ x", family="quasigaussian", correlation="ar1", groups="g")),
    ("Give shape, or use family='poisson'", gee(family="negative_binomial"), gee(),
     gee(family="negative_binomial", shape=2)),
    ("Leave out times, to take", gee(correlation="ar1", groups="t", times="row"),
     gee(correlation="ar1", groups="t"), gee(groups="t", times="row")),
    ("A GEE needs groups", gee(groups=None), gee()),
    ("so use correlation='independent'", gee(groups="row"),
     gee(groups="row", correlation="independent")),
    ("Use 'ar1', or coarser times", gee(correlation="unstructured", times="row"),
     gee(correlation="ar1", times="row"), gee(correlation="unstructured", times="t")),
    ("Try 'exchangeable'. correlation='independent'", gee(correlation="unstructured", groups="t"),
     gee(groups="t"), gee(correlation="independent", groups="t")),
    ("or name a structure such as 'exchangeable'", gee(correlation=np.eye(96)), gee(),
     gee(correlation=np.eye(8))),
    ("vcov={'CRV3': 'g'} allows for that", gee(), gee(vcov={"CRV3": "g"})),
    ("Give times to keep each row", gee("count ~ gappy", correlation="ar1"),
     gee("count ~ gappy", correlation="ar1", times="t")),
    ("'quasipoisson' for mu", fit("time ~ x", family="quasi"),
     fit("time ~ x", family="quasipoisson"), fit("wins / 20 ~ x", family="quasibinomial"),
     fit("time ~ x", family="gamma"), fit("time ~ x", family="inverse_gaussian")),
    ("Use family='poisson'", fit("count ~ x", family="negative_binomial", shape=np.inf),
     fit("count ~ x", family="poisson")),
    ("shape is for family='negative_binomial'", fit("count ~ x", shape=2),
     fit("count ~ x", family="negative_binomial", shape=2)),
    ("Leave out shape", fit("count ~ x", family="negative_binomial", shape=50),
     fit("count ~ x", family="negative_binomial")),
    ("'quasipoisson' allows for it, as does 'negative_binomial'", MODELS["poisson"],
     fit("count ~ x", family="quasipoisson"), fit("count ~ x", family="negative_binomial")),
    ("'quasipoisson' allows for it.", MODELS["absorbed counts"],
     fit("count ~ x | g", family="quasipoisson")),
    ("'quasibinomial' allows for it.", fit(SUCCESSES, family="binomial"),
     fit(SUCCESSES, family="quasibinomial")),
    ("Try family='negative_binomial'", MODELS["mixed counts"],
     fit("count ~ x + (1 | g)", family="negative_binomial")),
    ("Try family='negative_binomial'", fit("count ~ x + (1 | g) + (1 | t)", family="quasipoisson"),
     fit("count ~ x + (1 | g) + (1 | t)", family="negative_binomial")),
    ("a level for each row", fit(f"{SUCCESSES} + (1 | g)", family="binomial"),
     fit(f"{SUCCESSES} + (1 | g) + (1 | row)", family="binomial")),
    ("Use family='binomial'", fit("event ~ x + (1 | g)", family="quasibinomial"),
     fit("event ~ x + (1 | g)", family="binomial")),
    ("with factor()", fit("count ~ x | g", family="negative_binomial"),
     fit("count ~ x + factor(g)", family="negative_binomial")),
    ("the gamma with the log", fit("time ~ x + (1 | g)", family="inverse_gaussian"),
     fit("time ~ x + (1 | g)", family="gamma", link="log")),
    ("or use the log link", fit("count ~ 0 + x", family="poisson", link="identity"),
     fit("count ~ x", family="poisson", link="identity"), fit("count ~ 0 + x", family="poisson")),
    ("add (1 | g)", fit("y ~ x", groups="g"), "y ~ x + (1 | g)",
     fit("y ~ x", groups="g", correlation="exchangeable")),
    ("choose one or the other", fit("y ~ x + (1 | g)", correlation="ar1"), "y ~ x + (1 | g)",
     fit("y ~ x", correlation="ar1")),
    ("needs groups", fit("y ~ x", correlation="exchangeable"),
     fit("y ~ x", correlation="exchangeable", groups="g")),
    ("Use 'ar1', or coarser times",
     fit("y ~ x", correlation="unstructured", groups="g", times="row"),
     fit("y ~ x", correlation="ar1", groups="g", times="row"),
     fit("y ~ x", correlation="unstructured", groups="g^f", times=DATA.t // 3)),
    ("Leave it out", fit("y ~ x", correlation=np.eye(96), times="t"),
     fit("y ~ x", correlation=np.eye(96))),
    ("giving a family and a term such as (1 | g)", fit("count ~ x", family="poisson", nodes=5),
     fit("count ~ x + (1 | g)", family="poisson", nodes=5)),
    ("nodes cannot be used in a linear model", fit("y ~ x", nodes=5), "y ~ x"),
    ("Leave it out, for Laplace's", fit("count ~ x + (1 | g) + (1 | t)", family="poisson", nodes=5),
     fit("count ~ x + (1 | g) + (1 | t)", family="poisson")),
    ("Surv(time, status)", fit("time ~ x", ties="breslow"),
     fit("Surv(time, event) ~ x", ties="breslow")),
    ("giving the studies' variances", fit("y ~ x", tau2=0), fit("y ~ x", tau2=0, variances="v")),
    ("0 for a common effect, or a positive number", fit("y ~ x", variances="v", tau2="none"),
     *(fit("y ~ x", variances="v", tau2=value) for value in ("DL", "REML", 0, 0.5))),
    ("Add a random term, such as (1 | study)", fit("y ~ x", variances=np.eye(96) + 0.1),
     fit("y ~ x + (1 | g)", variances=np.eye(96) + 0.1)),
    ("block_diag joins", fit("y ~ x + (1 | g)", variances=[np.eye(8) + 0.1] * 12),
     fit("y ~ x + (1 | g)", variances=linalg.block_diag(*[np.eye(8) + 0.1] * 12))),
    ("as a matrix, in variances", fit("y ~ x + (1 | g)", variances="v", correlation=np.eye(96)),
     fit("y ~ x + (1 | g)", variances=np.eye(96))),
    ("or by ML with reml=False", fit("y ~ x + (1 | g)", variances="v", tau2="ML"),
     fit("y ~ x + (1 | g)", variances="v", reml=False)),
    ("Keep one of those terms", fit("y ~ x + (1 | row/t)", variances="v"),
     fit("y ~ x + (1 | row)", variances="v")),
    ("Use 'HC1', 'HC2' or 'HC3'", fit("y ~ x", vcov="robust"),
     *(fit("y ~ x", vcov=kind) for kind in ("HC1", "HC2", "HC3", {"CRV1": G}, {"CRV3": "g"}))),
    ("whole levels of every grouping factor", fit("y ~ x + (1 | g/f)", vcov="HC1"),
     fit("y ~ x + (1 | g/f)", vcov={"CRV1": "g"})),
    ("for those leave out vcov", fit("y ~ x + (1 | g) + (1 | t)", vcov={"CRV1": "g"}),
     fit("y ~ x + (1 | g) + (1 | t)")),
    ("Leave out vcov, or restrictions", fit("y ~ x", vcov="HC1", restrictions=PRIOR),
     fit("y ~ x", vcov="HC1"), fit("y ~ x", restrictions=PRIOR)),
    ("name: (mean, standard deviation above 0)", fit("y ~ x", restrictions={"x": 1}),
     fit("y ~ x", restrictions=PRIOR)),
    ("a weight of 0 leaves the row out", fit("y ~ x", weights="w"),
     fit("y ~ x", weights="pmax(w, 0)")),
    *(
        ("data.compute()", fit(formula, PARTS, **options), fit(formula, PARTS.compute(), **options))
        for formula, options in [
            ("y ~ x | g", {}),
            ("y ~ x", {"vcov": "HC1"}),
            ("y ~ x", {"variances": "v"}),
            ("Surv(time) ~ x", {}),
            ("y ~ x + (1 | g) + (1 | t)", {}),
        ]
    ),
    ("Give shape=, use family='quasipoisson'", fit("count ~ x", PARTS, family="negative_binomial"),
     fit("count ~ x", PARTS, family="negative_binomial", shape=2),
     fit("count ~ x", PARTS, family="quasipoisson")),
    ("subtract x.mean()", fit("y ~ center(x)", PARTS),
     fit("y ~ x", PARTS.assign(x=PARTS.x - PARTS.x.mean()))),
]

SHUFFLED = DATA.y.sample(frac=1, random_state=0)
ARRAYS = [
    ("X.toarray()", partial(cw.fit_linear, Y, sparse.csr_array(X)),
     partial(cw.fit_linear, Y, sparse.csr_array(X).toarray())),
    ("X.to_numpy()", partial(cw.fit_linear, SHUFFLED, DATA[["x"]]),
     partial(cw.fit_linear, SHUFFLED, DATA[["x"]].to_numpy())),
    ("use a formula", partial(cw.fit_linear, Y, DATA[["f", "day"]]), "y ~ f + day"),
    ("go in a dict", partial(cw.fit_mixed, Y, X, DATA[["g", "t"]]),
     partial(cw.fit_mixed, Y, X, {"g": G, "t": DATA.t})),
    ("Z={'a': matrix}", partial(cw.fit_mixed, Y, X, {"g": G, "t": DATA.t}, Z=X),
     partial(cw.fit_mixed, Y, X, {"g": G, "t": DATA.t}, Z={"g": X})),
    ("Pass a label for each row", partial(cw.fit_linear, Y, X, vcov={"CRV1": "g"}),
     partial(cw.fit_linear, Y, X, vcov={"CRV1": G})),
    ("status == 'dead'", partial(cw.fit_cox, DATA.time, DATA.state, DATA.x),
     partial(cw.fit_cox, DATA.time, DATA.state == "dead", DATA.x)),
    ("set it to NaN", partial(cw.fit_linear, np.append(Y[1:], np.inf), X),
     partial(cw.fit_linear, np.append(Y[1:], np.nan), X)),
    ("Pass V", partial(cw.fit_linear, X[:, 1], X, restrictions={"x1": (1, 1)}),
     partial(cw.fit_linear, X[:, 1], X, restrictions=cw.Restrictions(["x1"], [2], V=[[1]]))),
]

SETS, BATCH = [[0, 1], [5]], DATA[:16]
deletion, screen, overturn = (
    partial(run, diagnostic) for diagnostic in (cw.deletion, cw.screen, cw.overturn)
)
DIAGNOSTICS = [
    ("Pass a label for each row, or casewise.ROWS", deletion("arrays", by="g"),
     deletion("arrays", by=G), deletion("arrays", by=cw.ROWS)),
    ("Use one of them", deletion("linear", by="g", subsets=SETS), deletion("linear", by="g"),
     deletion("linear", subsets=SETS)),
    ("such as [[0, 1], [5]]", deletion("linear", subsets=3), deletion("linear", subsets=SETS)),
    ("numpy.flatnonzero", deletion("linear", subsets=[G == 0]),
     deletion("linear", subsets=[np.flatnonzero(G == 0)])),
    ("Did you mean 'x'", deletion("linear", contrasts="X"), deletion("linear", contrasts="x")),
    ("Pass its transpose", deletion("linear", contrasts=pd.DataFrame({"Intercept": [0], "x": [1]})),
     deletion("linear", contrasts=pd.DataFrame({"Intercept": [0], "x": [1]}).T)),
    ("a column for each contrast", deletion("linear", contrasts=np.ones((3, 1))),
     deletion("linear", contrasts=np.ones((2, 1)))),
    ("parameters must be 'coefficients'", deletion("mixed", contrasts="x", parameters="all"),
     deletion("mixed", contrasts="x", parameters="coefficients")),
    ("name the others as contrasts", deletion("levels", by="f"),
     deletion("levels", by="f", contrasts="x")),
    ("simulate=", screen("scores", conditional=False),
     lambda: cw.screen(MODELS["scores"](simulate=simulate), conditional=False, replicates=20)),
    ("Use method='one-step'", deletion("scores", method="refit"),
     deletion("scores", method="one-step")),
    ("Only deletion and screen", overturn("prior", "x", by=cw.RESTRICTIONS),
     deletion("prior", by=cw.RESTRICTIONS), screen("prior", by=cw.RESTRICTIONS)),
    ("Use null='model'", screen("prior", by=cw.RESTRICTIONS, null="robust"),
     screen("prior", by=cw.RESTRICTIONS, null="model")),
    ("Leave one of them out", screen("poisson", null="robust", method="refit"),
     screen("poisson", null="robust"), screen("poisson", method="refit", replicates=2)),
    ("Leave one of them out", screen("linear", null="robust", conditional=False),
     screen("linear", conditional=False)),
    ("sets that share no row", screen("linear", null="robust", subsets=[[0, 1], [1, 2]]),
     screen("linear", null="robust", subsets=np.arange(96).reshape(-1, 2))),
    ("Use method='one-step'", screen("poisson", new=BATCH, method="refit"),
     screen("poisson", new=BATCH, method="one-step")),
    ("Leave it out", screen("linear", new=BATCH, conditional=False), screen("linear", new=BATCH)),
    ("Leave out by=RESTRICTIONS, or new", screen("prior", new=BATCH, by=cw.RESTRICTIONS),
     screen("prior", new=BATCH), screen("prior", by=cw.RESTRICTIONS)),
    ("new.compute()", screen("linear", new=PARTS), screen("linear", new=PARTS.compute())),
    ("new=(table, {'weights': ...})", screen("weights", new=BATCH),
     screen("weights", new=(BATCH, {"weights": BATCH.v}))),
    ("new=(y, X), or a dict", screen("arrays", new=BATCH), screen("arrays", new=(Y, X)),
     screen("arrays", new={"y": Y, "X": X})),
    ("first screen the fit with its own by", screen("linear", new=BATCH, by=G[:16], null="robust"),
     screen("linear", new=BATCH, by="g", null="robust"), screen("linear", by=G, null="robust"),
     screen("linear", new=BATCH, by=G[:16], null="robust")),
    ("Use overturn, or give the sets", run(cw.search, "instruments", 2),
     overturn("instruments", "p"), deletion("instruments", subsets=SETS)),
    ("Use overturn, or give the sets", run(cw.search, "crossed", 2),
     deletion("crossed", subsets=SETS)),
    ("Use whole clusters, or give the sets", run(cw.search, "mixed", 2, by=cw.ROWS),
     run(cw.search, "mixed", 2, by="g"), deletion("mixed", subsets=SETS)),
    ("Use a smaller size", run(cw.search, "mixed", 13), run(cw.search, "mixed", 2)),
    ("Use casewise.search", run(cw.all_subsets, "linear", 12),
     run(cw.search, "linear", 12, time_limit=0.5)),
    ("Use se='model', or whole clusters", overturn("mixed", "x", by="t", se="robust"),
     overturn("mixed", "x", by="t", se="model"), overturn("mixed", "x", by="g", se="robust")),
    ("if the random effects are not crossed", overturn("crossed", "x", by="g", se="robust"),
     overturn("crossed", "x", by="g", se="model")),
    ("Leave it out", overturn("linear", "x", df="satterthwaite"), overturn("linear", "x")),
    ("Use scale=None", run(cw.local_influence, "dummies", scheme="covariates"),
     run(cw.local_influence, "dummies", scheme="covariates", scale=None)),
    ("Use 'weights' or 'covariates'", run(cw.local_influence, "poisson", scheme="response"),
     *(run(cw.local_influence, "poisson", scheme=name) for name in ("weights", "covariates"))),
    ("names from fit.names", run(cw.audit, "linear", coefficients=[1]),
     run(cw.audit, "linear", coefficients=["x"])),
    ("label the sets in a column and give by=", deletion("dask", subsets=SETS),
     deletion("dask", by="g"), deletion("linear", subsets=SETS)),
    ("Use 'one-step'", deletion("dask counts", method="refit"),
     deletion("dask counts", method="one-step")),
    ("give casewise.from_refit a function", fit("y ~ x", family="tweedie"),
     partial(cw.from_refit, lambda rows: cw.fit_linear(rows.y, rows.x).coef, DATA)),
    ("Give by= for fewer, larger units", partial(cw.from_refit, np.mean, LARGE.y, time_limit=1),
     partial(cw.from_refit, np.mean, LARGE.y, by=LARGE.row % 50)),
    ("return a covariance too", partial(cw.from_refit, np.median, Y),
     partial(cw.from_refit, lambda y: (np.median(y), 1.57 * y.var() / len(y)), Y)),
    ("about 20 random buckets", partial(cw.from_refit, np.median, Y),
     partial(cw.from_refit, np.median, LARGE.y, by=LARGE.row % 20)),
    ("keep them as columns", partial(cw.from_refit, lambda y: y.mean() + next(DRAWS), Y),
     partial(cw.from_refit, lambda rows: (rows.y + rows.z).mean(), DATA)),
    ("as in {'y': y, 'X': X}", partial(cw.from_refit, np.mean, (Y, X)),
     partial(cw.from_refit, lambda rows: rows["y"] @ rows["X"], {"y": Y, "X": X})),
]
# fmt: on


def straight(theta, rows):
    return np.column_stack(
        [resid := rows["y"] - theta[0] - theta[1] * rows["x"], resid * rows["x"]]
    )


def instrumented(theta, rows):
    return rows["X"] ** 3 * (rows["y"] - rows["X"] @ theta)[:, None]


def equations(function, start=(0, 0), data=DATA, **options):
    return partial(cw.from_equations, function, start, data, **options)


def centred(rows):
    return rows.assign(x=rows.x - rows.x.mean())


RIDGE = Ridge().fit(X[:70], Y[:70])
# fmt: off
DOORS = [
    ("Return its transpose", equations(lambda t, d: straight(t, d).T), equations(straight)),
    ("Do that beforehand", equations(lambda t, d: straight(t, centred(d))),
     equations(straight, data=centred(DATA))),
    ("leave out jacobian", equations(straight, jacobian=lambda t, d: np.eye(2)),
     equations(straight)),
    ("Leave out a redundant parameter",
     equations(lambda t, d: straight(t, d)[:, [0, 1, 1]], [0] * 3), equations(straight)),
    ("use casewise.from_equations",
     partial(cw.from_scores, X**3 * Y[:, None], X[:, :, None] ** 3 * X[:, None]),
     equations(instrumented, data={"X": X, "y": Y})),
    ("Pass a dict such as", equations(lambda t, d: instrumented(t, {"X": X, "y": Y})),
     equations(instrumented, data={"X": X, "y": Y})),
    ("give them to screen as new=(X, y)", partial(cw.from_sklearn, RIDGE, X, Y),
     lambda: cw.screen(cw.from_sklearn(RIDGE, X[:70], Y[:70]), new=(X[70:], Y[70:]))),
]
# fmt: on
ADVICE = [*FORMULAS, *OPTIONS, *ARRAYS, *DIAGNOSTICS, *DOORS]


@pytest.mark.parametrize("line", ADVICE, ids=[line[0] for line in ADVICE])
def test_following_the_advice_works(line):
    advice, call, *remedies = line
    assert advice in outcome(call)[0]
    for remedy in remedies:
        text, ran = outcome(remedy)
        assert ran, text
        assert advice not in text


# A call, and what each phrase in its refusal or its summary advises.
REMEDIES = [
    (
        partial(cw.deletion, parameters="all"),
        {"method='refit' gives": lambda fit: cw.deletion(fit, method="refit")["cd_variance"]},
    ),
    (partial(cw.deletion, method="refit"), {"one-step": cw.deletion}),
    (cw.deletion, {"casewise.screen": partial(cw.screen, replicates=20)}),
    (partial(cw.screen, replicates=20), {'null="robust"': partial(cw.screen, null="robust")}),
    (
        partial(cw.search, size=2),
        {
            "subsets=": partial(cw.deletion, subsets=SETS),
            "Use overturn": partial(cw.overturn, coefficient="x"),
            "whole clusters": partial(cw.search, size=2, by="g"),
        },
    ),
    (
        partial(cw.overturn, coefficient="x", se="robust", by="t"),
        {"se='model'": partial(cw.overturn, coefficient="x", by="t")},
    ),
    (
        partial(cw.local_influence, scheme="response"),
        {
            f"{lead} {scheme!r}": partial(cw.local_influence, scheme=scheme)
            for scheme in ("weights", "covariates")
            for lead in ("Use", "or")
        },
    ),
]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_advises_only_what_it_can_do(name):
    for call, remedies in REMEDIES:
        refusal, _ = outcome(partial(call, model(name)))
        for phrase, remedy in remedies.items():
            if phrase in refusal:
                text, followed = outcome(partial(remedy, model(name)))
                assert followed, f"{refusal} Then: {text}"


def test_variance_ratios_come_with_refits():
    with pytest.raises(AttributeError, match=r"needs deletion\(fit, method='refit'\)"):
        _ = cw.deletion(model("mixed")).variance_ratios
    assert np.isfinite(cw.deletion(model("mixed"), method="refit").variance_ratios).all()
