"""The robust screen: false flags on clean data, power against masking, and new batches."""

import sys
import tempfile
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from peers import run_r
from publish import publish, table

import casewise as cw
from studies import untidy

LAWS = untidy.TUNED_ON | untidy.KEPT_ASIDE | untidy.AWKWARD
CLEAN_TABLES = {
    "robust_tuned": untidy.TUNED_ON,
    "robust_aside": untidy.KEPT_ASIDE,
    "robust_awkward": untidy.AWKWARD,
}
SAMPLES = {30: 100, 75: 100, 300: 200, 3000: 100, 30_000: 20, 1_000_000: 4}
MOST_CLUSTERS = 30_000
SHARES, MASKING_SAMPLES = (0.01, 0.1, 0.25), {300: 40, 3000: 10}
SHIFTS, SINGLE_SAMPLES = (4, 5, 6, 7), {300: 100, 3000: 50}
FIT_ROWS, BATCH_ROWS, FITS, BATCHES = 3000, 500, 40, 10
BATCH_LAWS = {
    "Normal": lambda rng, n: rng.standard_normal(n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "t8": lambda rng, n: rng.standard_t(8, n),
    "Log-normal": lambda rng, n: rng.lognormal(size=n),
}
# At the same false discovery rate as casewise's, from each fit's own residuals and scale.
PEERS = """
    flags <- function(z) p.adjust(2 * pnorm(-abs(z)), "BH") <= 0.05
    set.seed(1)
    lapply(c({files}), function(file) {{
        d <- read.csv(file, header = FALSE)
        mm <- suppressWarnings(lmrob(V1 ~ ., d))
        lts <- ltsReg(V1 ~ ., d, mcd = FALSE)
        list(unname(flags(resid(mm) / mm$scale)), unname(flags(resid(lts) / lts$scale)))
    }})"""


def generator(*case):
    return np.random.default_rng(zlib.crc32(repr(case).encode()))


def flags(fit, null="robust", **options):
    return cw.screen(fit, null=null, replicates=0, rng=0, threads=1, **options)["flagged"]


def percent(marks):
    return f"{100 * np.mean(marks):.0f}"


def any_flag(name, units):
    if name.startswith("Clusters") and units > MOST_CLUSTERS:
        return ""
    rng, count = generator(name, units), SAMPLES[units]
    found = [flags(LAWS[name](rng, units)).any() for _ in range(count)]
    return f"{100 * np.mean(found):.3g}" if count >= 100 else f"{sum(found)} of {count}"


def by_every_method(samples):
    """For each (y, X): the flags of the model's null, the robust one, lmrob and ltsReg."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k}.csv") for k in range(len(samples))]
        for file, (y, X) in zip(files, samples, strict=True):
            np.savetxt(file, np.column_stack([y, X[:, 1:]]), delimiter=",")
        theirs = run_r(PEERS.format(files=", ".join(f'"{own}"' for own in files)), "robustbase")
    fits = [cw.fit_linear(y, X) for y, X in samples]
    ours = [[flags(fit, "model"), flags(fit)] for fit in fits]
    return np.concatenate([np.array(ours), np.array(theirs)], axis=1)


def masking(kind, units, share):
    rng, count = generator(kind, units, share), MASKING_SAMPLES[units]
    if kind == "Clusters":
        fits, (bad, *_) = zip(
            *(untidy.masking_clusters(rng, units, share) for _ in range(count)), strict=True
        )
        found = np.array([[flags(fit, "model"), flags(fit)] for fit in fits])
    else:
        p = int(kind.rpartition(" ")[2])
        samples = [untidy.masking_rows(rng, units, share, p) for _ in range(count)]
        found, bad = by_every_method([own[:2] for own in samples]), samples[0][2]
    cells = [percent(found[:, method, bad]) for method in range(found.shape[1])]
    return [kind, f"{units:,}", f"{share:.0%}", *cells, *[""] * (4 - len(cells))]


def single(units, shift):
    rng = generator(units, shift)
    found = by_every_method(
        [untidy.one_outlier(rng, units, shift) for _ in range(SINGLE_SAMPLES[units])]
    )
    return [f"{units:,}", shift, *map(percent, found[:, :, 0].T)]


def batches(name):
    rng, found = generator("batches", name), []

    def draw(n):
        X = untidy.design(rng, n)
        return X.sum(axis=1) + BATCH_LAWS[name](rng, n), X

    for _ in range(FITS):
        fit = cw.fit_linear(*draw(FIT_ROWS))
        for new in (draw(BATCH_ROWS) for _ in range(BATCHES)):
            found.append([flags(fit, null, new=new).any() for null in ("model", "robust")])
    return [name, *(f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))]


def quietly(work, *case):
    with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
        return work(*case)


def clean_tables(run):
    for section, laws in CLEAN_TABLES.items():
        cells = iter(run(any_flag, [(name, units) for name in laws for units in SAMPLES]))
        rows = [[name, *(next(cells) for _ in SAMPLES)] for name in laws]
        yield section, ["Units", *(f"{units:,}" for units in SAMPLES)], rows


def power_tables(run):
    methods = ["Model", "Robust", "`lmrob`", "`ltsReg`"]
    kinds = ("Rows, p = 4", "Rows, p = 10", "Clusters")
    cases = [(kind, n, share) for kind in kinds for n in MASKING_SAMPLES for share in SHARES]
    yield "robust_masking", ["Group", "Units", "Share", *methods], run(masking, cases)
    cases = [(n, shift) for n in SINGLE_SAMPLES for shift in SHIFTS]
    yield "robust_single", ["Rows", "Shift", *methods], run(single, cases)


def batch_tables(run):
    rows = run(batches, [(name,) for name in BATCH_LAWS])
    yield "robust_batches", ["Errors", "Model", "Robust"], rows


PARTS = {"clean": clean_tables, "power": power_tables, "batches": batch_tables}

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:

        def run(work, cases):
            return [own.result() for own in [pool.submit(quietly, work, *case) for case in cases]]

        for part in sys.argv[1:] or PARTS:
            for section, header, rows in PARTS[part](run):
                publish("validation.md", section, table(header, rows))
