"""For limits.py: the kernels that are timed inside a public call, with their nominal work."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
from problems import VISITS, clustered, cohort, finding, fitted_trial, regression, trial
from timing import seconds

import casewise as cw
from casewise._kernels.correlated import patterns
from casewise._kernels.crossed import blocked_criterion, blocked_units
from casewise._kernels.deletion import additions
from casewise._kernels.mixed import mixed_optimum
from casewise._kernels.overturning import residual_bound
from casewise._kernels.robust import concentration
from casewise._kernels.survival import cox, cox_draws, cox_units
from casewise.influence.overturning import exchange
from casewise.influence.subsets import directions
from casewise.models import shape

STEPS = 4  # nominal, of a search


def inside(owner, name, work, method=None):
    """The least time that `work` spends in owner.name, or in a method of that class; the calls."""
    original, rounds = getattr(owner, name), []
    function = getattr(original, method) if method else original

    def timed(*arguments):
        taken, result = seconds(lambda: function(*arguments))
        rounds[-1].append(SimpleNamespace(seconds=taken, arguments=arguments, result=result))
        return result

    def remember(self, *arguments):
        original.__init__(self, *arguments)
        self.arguments = arguments

    patched = type(name, (original,), {method: timed, "__init__": remember}) if method else timed
    with mock.patch.object(owner, name, patched):
        for _ in range(5):
            rounds.append([])
            work()
    assert rounds[-1], f"the work no longer calls {name}"
    return min(sum(call.seconds for call in calls) for calls in rounds), rounds[-1]


def mixed_kernels(read, flops, cores):
    y, X, groups = clustered(10_000, 10, q=2)
    slopes = cw.fit_mixed(y, X, groups, Z=X[:, :2])
    taken, _ = inside(mixed_optimum, "refit", lambda: cw.deletion(slopes, method="refit"))
    # A step has four sums of 35 terms, and eight triangular solves or factors, of order 11.
    operations = 1e4 * STEPS * (4 * 35 * 2 * 11**2 + 8 * 11**3)
    yield "Refits by the series, 1e4 clusters with a slope", taken, "DGEMM", operations / flops

    y, X, groups = clustered(100_000, 10)
    fit = cw.fit_mixed(y, X, groups)
    taken, _ = inside(
        additions, "from_rows", lambda: cw.screen(fit, new=(y, X, groups), replicates=0)
    )
    operations = 1e5 * (10 * 11**2 + 5 * 10**3 + 30 * 10**2)
    yield "Adding 1e5 clusters of 10 x 10, with eigenvalues", taken, "DGEMM", operations / flops

    y, X, pupils = clustered(50_000, 4)
    factors = {"pupil": pupils, "class": pupils // 10, "school": pupils // 100}
    y += sum(np.sin(own) for own in factors.values())
    taken, calls = inside(blocked_criterion, "evaluate", lambda: cw.fit_mixed(y, X, factors))
    # Each point factors and inverts the pupils' 3 + 5 columns, and reads the rows for its gradient.
    points = sum(len(call.arguments[7]) for call in calls)
    size = 8 * (4 * 50_000 * 8 + len(y) * (5 + 3 + 3))
    yield "The deviance of three nested terms, 5e5 rows", taken, "Memory", points * size / read
    nested = cw.fit_mixed(y, X, factors)
    taken, _ = inside(blocked_units, "whiten", lambda: cw.deletion(nested, by="pupil"))
    size = 8 * len(y) * (2 * 5 + 3 + 3 + 1)
    yield "Whitening its 5e4 pupils given the others", taken, "Memory", size / read

    table = trial(10_000)
    taken, calls = inside(patterns, "add_scores", lambda: fitted_trial(table))
    # A visit's whitened values meet those of the subject's other visits.
    operations = sum(2 * VISITS * call.arguments[3].size for call in calls)
    limit = operations / (flops / cores)
    yield "An unstructured covariance's scores, 1e4 subjects", taken, "DGEMM on one core", limit


def regression_kernels(read, flops, cores):
    fit = cw.fit_linear(*regression(100_000, 10))
    taken, calls = inside(concentration, "settle", lambda: cw.screen(fit, null="robust"))
    # A step finds the residuals, and the Gram matrix of most rows.
    steps = sum(len(a[0]) * len(a[2]) * (a[4] + STEPS) for a in (c.arguments for c in calls))
    yield "The robust screen's starts, p = 10", taken, "DGEMM", steps * (11**2 + 2 * 11) / flops

    plain = cw.fit_linear(*regression(1_000_000, 10))
    taken, calls = inside(directions, "ConeSearch", lambda: cw.search(plain, 20), "run")
    # Nearly every visit is a cone. It moves, compares and sums 8,000 values, in single precision.
    operations = sum(call.result[2] for call in calls) * 8000 * 5 / 2
    yield "Searching the directions of sets of 20, 1e6 x 10", taken, "DGEMM", operations / flops

    y, X = finding(1_000_000)
    fit = cw.fit_linear(y, X)
    taken, calls = inside(exchange, "Remover", lambda: cw.overturn(fit, "x1"), "remove")
    # A step takes each candidate's column of the hat matrix, updates it, and finds its margin.
    steps = sum(call.result * call.arguments[0].arguments[0].shape[1] for call in calls)
    limit = steps * (2 * 10 + 30) / (flops / cores)
    yield "`overturn`'s greedy removal, 1e6 x 10", taken, "DGEMM on one core", limit
    absorbed = cw.fit_linear(y, X[:, 1:], absorb=np.arange(1_000_000) // 100)
    taken, calls = inside(residual_bound, "largest_sums", lambda: cw.overturn(absorbed, "x0"))
    size = sum(call.arguments[0].nbytes + call.arguments[3].nbytes for call in calls)
    yield "Its bound's largest sums, in 1e4 absorbed levels", taken, "Memory", size / read

    _, X = regression(1_000_000, 3)
    counts = np.random.default_rng(0).negative_binomial(2, 1 / (1 + np.exp(X[:, 1] / 2)))
    taken, calls = inside(shape, "shape_scores", lambda: cw.fit_glm(counts, X, "negative_binomial"))
    yield "A negative binomial shape's scores, 1e6 rows", taken, "Memory", len(calls) * 32e6 / read


def cox_kernels(read, flops, cores):
    taken, calls = inside(cox, "Cohort", lambda: cw.fit_cox(*cohort(1_000_000)), "evaluate")
    # Each row and each of the 650,000 risk sets enters a Gram matrix, and needs an exp or a log.
    operations = len(calls) * 1.65e6 * (11**2 + 4 * 11 + 40)
    yield "Cox's sweeps, 1e6 x 10", taken, "DGEMM", operations / flops

    def fit(n):
        return cw.fit_cox(*cohort(n))

    groups = np.arange(100_000) // 10
    taken, _ = inside(
        cox_units, "RiskTree", lambda: cw.deletion(fit(100_000), by=groups), "add_terms"
    )
    # A row joins and leaves its unit's sums, and its span takes about eight nodes of the tree.
    operations = 1e5 * (4 + 8 * 1.5) * 2 * 10**2
    yield "Deleting 1e4 clusters of 10 from a Cox fit", taken, "DGEMM", operations / flops

    pairs = np.arange(5000) // 2  # the screen of single rows needs no draws
    taken, calls = inside(
        cox_draws, "Histories", lambda: cw.screen(fit(5000), by=pairs, rng=0), "draw_scores"
    )
    draws = sum(len(call.arguments[1]) * call.arguments[6].shape[2] for call in calls)

    def draw():
        for _ in range(100):
            np.random.default_rng(0).standard_exponential(2 * draws // 100)

    limit = seconds(draw)[0] / cores
    yield "Simulating 5,000 rows' histories, 1,000 times", taken, "NumPy's draws", limit


def inner_kernels(read, flops, cores):
    """The kernel, its time, what bounds it, and the least time for that."""
    for kernels in (mixed_kernels, regression_kernels, cox_kernels):
        yield from kernels(read, flops, cores)
