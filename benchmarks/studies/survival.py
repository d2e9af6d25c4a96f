"""Cox models: the 5% test under each kind of follow-up, and the power to find planted subjects."""

import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from publish import publish, table

import casewise as cw

SAMPLES = {50: 400, 500: 60}  # by the number of units


def subjects(rng, count, slope=0.7):
    X = np.column_stack([rng.standard_normal(count), rng.random(count) < 0.5])
    risk = np.exp(X @ [slope, -0.5])
    return X, risk, rng.weibull(1.5, count) / risk ** (1 / 1.5)


def censored(rng, count, limit=np.inf, by_risk=False, fixed=False, steps=0, ties="efron"):
    X, risk, times = subjects(rng, count)
    ends = limit * (1 if fixed else rng.random(count) * (1 / risk if by_risk else 1))
    seen = np.minimum(times, ends)
    seen = np.ceil(seen * steps) if steps else seen
    return cw.fit_cox(seen, times <= ends, X, ties=ties)


def late_entry(rng, count):
    X, _, times = subjects(rng, 4 * count)
    starts = rng.random(4 * count)
    alive = np.flatnonzero(times > starts)[:count]
    X, times, starts = X[alive], times[alive], starts[alive]
    ends = starts + 2 * rng.random(count)
    return cw.fit_cox(np.minimum(times, ends), times <= ends, X, start=starts)


def stratified(rng, count, size, by_stratum=False):
    rows = count * (size if by_stratum else 1)
    (X, _, times), strata = subjects(rng, rows), np.arange(rows) // size
    ends, groups = 3 * rng.random(rows), strata if by_stratum else None
    return cw.fit_cox(np.minimum(times, ends), times <= ends, X, strata=strata, groups=groups)


def matched(rng, count):
    """One case and three controls."""
    (X, _, times), sets = subjects(rng, 4 * count), np.arange(4 * count) // 4
    cases = times == times.reshape(-1, 4).min(axis=1)[sets]
    return cw.fit_cox(np.ones(4 * count), cases, X, strata=sets, groups=sets)


def clustered(rng, count):
    groups = np.repeat(np.arange(count), np.resize([2, 12], count))
    (X, _, times), ends = subjects(rng, len(groups)), 3 * rng.random(len(groups))
    return cw.fit_cox(np.minimum(times, ends), times <= ends, X, groups=groups)


def visits(rng, count, recurring=False, by_rows=False):
    """A covariate is measured again every half unit of time."""
    rows = []
    for subject in range(count):
        now, end, treated = 0.0, 4 * rng.random(), rng.random() < 0.5
        marker, visit = rng.standard_normal(), 0.5
        while now < end:
            event = now + rng.exponential(2 / np.exp(0.7 * marker - 0.5 * treated))
            stop = min(event, visit, end)
            rows.append((now, stop, event == stop, marker, treated, subject))
            now = np.inf if event == stop and not recurring else stop
            if stop == visit:
                marker, visit = 0.8 * marker + 0.6 * rng.standard_normal(), visit + 0.5
    start, stop, event, *X, groups = np.transpose(rows)
    return cw.fit_cox(stop, event, np.transpose(X), start=start, groups=None if by_rows else groups)


DESIGNS = {
    "No censoring": censored,
    "40% censored": partial(censored, limit=3),
    "85% censored": partial(censored, limit=0.7),
    "All censored at one time": partial(censored, limit=1, fixed=True),
    "Censored sooner at high risk": partial(censored, limit=3, by_risk=True),
    "A dozen distinct times, Efron": partial(censored, limit=3, steps=4),
    "The same, Breslow": partial(censored, limit=3, steps=4, ties="breslow"),
    "Late entry": late_entry,
    "Strata of 10": partial(stratified, size=10),
    "Pairs as strata, by pair": partial(stratified, size=2, by_stratum=True),
    "Matched sets of 4, by set": matched,
    "Clusters of 2 and 12": clustered,
    "Changing covariates, by subject": visits,
    "The same, by row": partial(visits, by_rows=True),
    "Recurrent events, by subject": partial(visits, recurring=True),
}


def levels(name, count):
    rng, found = np.random.default_rng(zlib.crc32(f"{name} {count}".encode())), []
    for _ in range(SAMPLES[count]):
        if not (fit := DESIGNS[name](rng, count)).converged:
            continue
        own, robust = (cw.screen(fit, null=k, replicates=0, rng=rng) for k in ("model", "robust"))
        p_values = own["p_value"][own["status"] == "ok"]
        small = (p_values < 0.05).mean(), (p_values < 0.01).mean()
        found.append([*small, own["flagged"].any(), robust["flagged"].any()])
    return [f"{100 * rate:.1f}" for rate in np.mean(found, axis=0)]


def power(planted):
    """Of 300 subjects, some of high risk outlive everyone."""
    rng, found = np.random.default_rng(planted), []
    for _ in range(50):
        (X, _, times), ends = subjects(rng, 300, slope=1.0), 4 * rng.random(300)
        X[:planted, 0], times[:planted], ends[:planted] = rng.normal(2.5, 0.2, planted), 9, 4
        fit = cw.fit_cox(np.minimum(times, ends), times <= ends, X)
        flags = [
            cw.screen(fit, null=k, replicates=0, rng=rng)["flagged"] for k in ("model", "robust")
        ]
        found.append(
            [rate for own in flags for rate in (own[:planted].mean(), own[planted:].any())]
        )
    return [planted, *(f"{100 * rate:.0f}" for rate in np.mean(found, axis=0))]


def quietly(work, *case):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return work(*case)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        runs = {n: [pool.submit(quietly, levels, n, count) for count in SAMPLES] for n in DESIGNS}
        rows = [[n, *(cell for run in own for cell in run.result())] for n, own in runs.items()]
        columns = ("p < 0.05", "p < 0.01", "Any flag", "Robust")
        header = [
            f"{count} units: {own}" if own == columns[0] else own
            for count in SAMPLES
            for own in columns
        ]
        publish("validation.md", "cox_level", table(["Follow-up", *header], rows))
        header = ["Planted", "Model: found", "Any other", "Robust: found", "Any other"]
        rows = pool.map(partial(quietly, power), (1, 5, 15, 30))
        publish("validation.md", "cox_power", table(header, rows))
