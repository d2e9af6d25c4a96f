"""The false flags and the power of the test for units that stand apart across many responses."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from publish import publish, table

import casewise as cw

PERMUTATIONS, PLANTINGS, SITES = 200, 40, 10
REAL = {
    "fusion": "ALL, BCR/ABL against none",
    "lineage": "ALL, B against T cells",
    "sex": "ALL, by sex",
    "bladder": "Bladder, cancer against not",
    "golub": "Golub's leukaemias",
    "gut": "Mouse gut bacteria, by diet",
    "lung": "Airway bacteria, mouth against the rest",
    "spectra": "Spectra of gasoline, by octane",
    "biobase": "Biobase's example arrays, by sex",
}


def units(Y, labels, by=None):
    return cw.audit(cw.fit_many(Y, np.column_stack([np.ones(len(Y)), labels])), by=by).units


def trial(draw, rng):
    """`draw` gives the responses and their labels."""
    Y, labels = draw()
    n, found, ranked, shifted = len(Y), [], [], []
    sites = np.arange(n) * min(SITES, n) // n
    permuted = [
        units(draw()[0], rng.permutation(labels))["flagged"].any() for _ in range(PERMUTATIONS)
    ]
    of_sites = [
        units(*draw(), rng.permutation(sites))["flagged"].any() for _ in range(PERMUTATIONS)
    ]
    for _ in range(PLANTINGS):
        Y, pair = draw()[0], [rng.choice(np.flatnonzero(labels == side)) for side in (0, 1)]
        swapped = labels.copy()
        swapped[pair] = 1, 0
        result = units(Y, swapped)
        found += list(result["flagged"][pair])
        ranked += list(np.isin(pair, np.argsort(-result["pull"])[: max(n // 10, 2)]))
        own = rng.permutation(sites)
        shifts = Y.std(axis=0) * rng.choice([-1, 0, 0, 1], Y.shape[1])
        result = units(Y + np.outer(own == 0, shifts), labels, own)
        shifted.append(result["flagged"][result.labels == 0][0])
    shares = [f"{np.mean(values):.1%}" for values in (permuted, of_sites)]
    return [
        f"{n} x {Y.shape[1]:,}",
        *shares,
        *(f"{np.mean(v):.0%}" for v in (found, ranked, shifted)),
    ]


def simulated(n, rng):
    """Three factors hold half of the variance, and a twentieth of the responses differ by 3 SD."""
    labels = np.arange(n) % 2.0
    effects, loadings = (
        np.outer(labels, 3 * 2**0.5 * (np.arange(1000) < 50)),
        rng.normal(size=(3, 1000)),
    )
    return lambda: (
        effects + rng.normal(size=(n, 3)) @ loadings / 3**0.5 + rng.normal(size=(n, 1000)),
        labels,
    )


def main():
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        for name, title in REAL.items():
            values = pd.read_csv(Path(folder) / f"{name}.csv").to_numpy()
            own = np.ascontiguousarray(values[:, 1:]), values[:, 0]
            rows.append([title, *trial(lambda own=own: own, rng), units(*own)["flagged"].sum()])
    for draw in (simulated(n, rng) for n in (8, 16, 50)):
        share = np.mean([units(*draw())["flagged"].any() for _ in range(PERMUTATIONS)])
        rows.append(["Simulated", *trial(draw, rng), f"Any in {share:.1%}"])
    header = [
        "Data", "Size", "Any flag, labels permuted", "Any flag, random sites", "Swaps flagged",
        "Swaps in the top tenth by `pull`", "Shifted sites flagged", "Flags as the data are",
    ]  # fmt: skip
    publish("validation.md", "many", table(header, rows))


if __name__ == "__main__":
    main()
