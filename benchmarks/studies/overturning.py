"""The audit's test of fragility: its level, what other errors do to it, and its power."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from publish import publish, table

import casewise as cw
from casewise._runtime import Job
from casewise.influence.overturning.chance import chance_p_value
from casewise.influence.overturning.regression import regression_of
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


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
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
    publish("validation.md", "fragility", levels, others, powers)
