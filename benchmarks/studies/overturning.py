"""The audit's test of fragility: its level, what other errors do to it, and its power."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from publish import publish, table

import casewise as cw
from casewise._runtime import Job
from casewise.influence.overturning.chance import chance_p_value
from casewise.influence.overturning.regression import regression_of
from casewise.influence.overturning.simulated_chance import simulated_p_values
from casewise.influence.units import choose_units

ERRORS = {
    "t with 15 df": lambda rng, x: rng.standard_t(15, len(x)),
    "t with 8 df": lambda rng, x: rng.standard_t(8, len(x)),
    "t with 3 df": lambda rng, x: rng.standard_t(3, len(x)),
    "Log-normal": lambda rng, x: rng.lognormal(size=len(x)),
    "Normal, with a spread that grows with x": lambda rng, x: rng.normal(0, np.exp(x / 4)),
    "Uniform": lambda rng, x: rng.uniform(-1, 1, len(x)),
}


def p_value(fit, rng, by=None):
    """As `audit` gives it for x, without its other steps."""
    model = fit._model
    with Job(1) as job:
        own = regression_of(model, choose_units(model, by).whole(), fit.names.index("x"), job)
        return chance_p_value(own, model.scale.df, rng, job)


def linear(rng, x, errors, t=2.5, **options):
    X = np.column_stack([x, rng.standard_normal((len(x), 2)), np.ones(len(x))])
    y = errors + t * errors.std() / (x.std() * len(x) ** 0.5) * x
    return cw.fit_linear(y, X, names=["x", "a", "b", "Intercept"], **options)


def rows(n, covariate=lambda rng, n: rng.standard_normal(n)):
    return lambda rng: (linear(rng, covariate(rng, n), rng.standard_normal(n)), None)


def grouped(formula, effects, by):
    def sample(rng):
        g, year = np.nonzero(np.arange(12) < rng.integers(2, 13, 60)[:, None])
        x, w = rng.standard_normal(len(g)) + rng.standard_normal(60)[g], rng.lognormal(size=len(g))
        y = 0.1 * x + effects * rng.standard_normal(60)[g] + rng.standard_normal(len(g)) / w**0.5
        return cw.fit(formula, {"y": y, "x": x, "g": g, "year": year}, weights=w), by

    return sample


NORMAL = {
    "30 rows": rows(30),
    "300 rows": rows(300),
    "3,000 rows": rows(3000),
    "300 rows, x a t with 2 df": rows(300, lambda rng, n: rng.standard_t(2, n)),
    "300 rows, a tenth of them treated": rows(300, lambda rng, n: 1.0 * (np.arange(n) < 30)),
    "60 groups of 2 to 12 weighted rows": grouped("y ~ x", 0, "g"),
    "Their rows, absorbing group and year": grouped("y ~ x | g + year", 1, None),
    "The groups, absorbing both": grouped("y ~ x | g + year", 1, "g"),
    "The groups, with random intercepts": grouped("y ~ x + (1 | g)", 1, None),
}


def percent(values, level=0.05):
    return f"{100 * np.mean(np.asarray(values) <= level):.1f}"


def level(name):
    rng, found = np.random.default_rng(len(name)), []
    for _ in range(2000):
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            fit, by = NORMAL[name](rng)
        found.append(p_value(fit, rng, by))
    return [name, percent(found), percent(found, 0.01)]


def other_errors(name):
    rng, cells = np.random.default_rng(len(name)), []
    for n in (100, 1000, 10_000):
        covariates = rng.standard_normal((200, n))
        cells.append(
            percent([p_value(linear(rng, x, ERRORS[name](rng, x)), rng) for x in covariates])
        )
    return [name, *cells]


def power(planted):
    """With no true effect, `count` of 1,000 rows at x = `place` add 2.5 to the t statistic."""
    count, place = planted
    rng, found, flags = np.random.default_rng(count), [], []
    shift = 2.5 * (1000 + count * (place**2 - 1)) ** 0.5 / (count * place)
    for _ in range(200):
        x, errors = rng.standard_normal((2, 1000))
        x[:count], errors[:count] = place, errors[:count] + shift
        found.append(p_value(fit := linear(rng, x, errors, 0), rng))
        flags.append(not cw.screen(fit, null="robust", replicates=0, rng=0)["flagged"].any())
    return [count, place, f"{shift:.1f}", percent(found), percent(flags, 0)]


def counted(n, formula, draw, covariate=None, size=1, **options):
    """`draw` gives the response's columns from the linear predictor. Clusters have `size` rows."""

    def sample(rng):
        x, a = (covariate or (lambda rng, n: rng.standard_normal(n)))(rng, n), rng.normal(size=n)
        g = np.arange(n) // size
        eta = 4 * x / (x.std() * n**0.5) + 0.5 * a
        eta += ("|" in formula) * 0.7 * rng.standard_normal(n)[g]
        by = "g" if size > 1 else None
        return cw.fit(formula, {"x": x, "a": a, "g": g, **draw(rng, eta)}, **options), by

    return sample


def yes_no(rng, eta):
    return {"y": 1 * (rng.logistic(eta) > 0)}


def counts(rng, eta):
    return {"y": rng.poisson(np.exp(eta))}


def times(rng, eta):
    times, ends = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return {"t": np.minimum(times, ends), "event": 1 * (times < ends)}


def heavy(rng, n):
    return rng.standard_t(3, n)


PLAIN, COX, MIXED = "y ~ x + a", "Surv(t, event) ~ x + a", "y ~ x + a + (1 | g)"
SIMULATED = {
    "Logistic, 60 rows": counted(60, PLAIN, yes_no, family="binomial"),
    "Logistic, 1,000 rows": counted(1000, PLAIN, yes_no, family="binomial"),
    "Logistic, 1,000 rows, x a t with 3 df": counted(1000, PLAIN, yes_no, heavy, family="binomial"),
    "Logistic, 1,000 rows, a rare outcome": counted(
        1000, PLAIN, lambda rng, eta: yes_no(rng, eta - 3), family="binomial"
    ),
    "Poisson, 300 rows": counted(300, PLAIN, counts, family="poisson"),
    "Poisson, 60 groups of 5": counted(300, PLAIN, counts, size=5, family="poisson"),
    "Negative binomial, 300 rows": counted(
        300, PLAIN, lambda rng, eta: counts(rng, eta + np.log(rng.gamma(2, 1, len(eta)))),
        family="negative_binomial",
    ),
    "Gamma, 300 rows": counted(
        300, PLAIN, lambda rng, eta: {"y": rng.gamma(2, np.exp(eta))}, family="gamma", link="log"
    ),
    "Logistic, 60 random intercepts": counted(480, MIXED, yes_no, size=8, family="binomial"),
    "Poisson, 20 random intercepts": counted(160, MIXED, counts, size=8, family="poisson"),
    "Cox, 60 rows": counted(60, COX, times),
    "Cox, 500 rows": counted(500, COX, times),
    "Cox, 500 rows, x a t with 3 df": counted(500, COX, times, heavy),
    "Cox, 60 groups of 5": counted(300, COX, times, size=5),
}  # fmt: skip


def simulated_p_value(fit, rng, by=None):
    model, place = fit._model, fit.names.index("x")
    members, weights = choose_units(model, by).whole(), np.eye(len(fit.names))[[place]]
    with Job(1) as job:
        seed = int(rng.integers(2**63))
        return next(simulated_p_values(model, members, weights, fit.coef[[place]], seed, job))[1]


def simulated_level(name, samples=1000):
    rng, p_values = np.random.default_rng(len(name)), []
    while len(p_values) < samples:
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            fit, by = SIMULATED[name](rng)
        if fit.converged:
            p_values.append(simulated_p_value(fit, rng, by))
    return [name, percent(p_values), percent(p_values, 0.01)]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        header = ["Simulated from the model", "p <= 0.05", "p <= 0.01"]
        simulated = table(header, pool.map(simulated_level, SIMULATED))
        levels = table(["Normal errors", "p <= 0.05", "p <= 0.01"], pool.map(level, NORMAL))
        sizes = ["100 rows", "1,000", "10,000"]
        others = table(["Other errors: p <= 0.05", *sizes], pool.map(other_errors, ERRORS))
        header = [
            "Planted rows",
            "Their x",
            "Their shift",
            "p <= 0.05",
            "The robust screen flags any",
        ]
        plans = [(3, 2), (10, 2), (15, 2), (20, 2), (40, 2), (3, 6), (10, 6)]
        powers = table(header, pool.map(power, plans))
    publish("validation.md", "fragility", levels, simulated, others, powers)
