"""False flags under each model, the power to find a planted unit, and what a wrong model does."""

import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from publish import publish, table

import casewise as cw
from studies.designs import DESIGNS, Departure

DATASETS = {30: 400, 300: 100}
PLANTINGS, WRONG_DATASETS = 200, 20
SMALL_SHIFT, LARGE_SHIFT = 4.0, 2.0


def screenings(name, units, count, departure):
    rng = np.random.default_rng(zlib.crc32(f"{name} {units} {departure}".encode()))
    return [DESIGNS[name].screen(rng, units, departure) for _ in range(count)]


def pooled(results, name):
    """Of the units that have a p-value."""
    return np.concatenate([result[name][result["status"] == "ok"] for result in results])


def percent(marks):
    return f"{100 * np.mean(marks):.1f}" if len(marks) else ""


def any_flag(results):
    return percent([result["flagged"].any() for result in results])


def rates(results):
    sizes, small = pooled(results, "size"), pooled(results, "p_value") < 0.05
    by_size = [
        percent(small[(low <= sizes) & (sizes <= high)]) for low, high in ((1, 3), (4, 7), (8, 10))
    ]
    return [*by_size, any_flag(results)]


def power(name, null):
    """casewise's cut-off is set to flag as many units under the model as the 4/n rule does."""
    rate = np.mean(pooled(null, "cooks_d") > 4 / 30)
    cut, (least, most) = np.quantile(pooled(null, "p_value"), rate), DESIGNS[name].sizes
    cells = [f"{100 * rate:.1f}"]
    for rows, shift in ((least, SMALL_SHIFT), (most, LARGE_SHIFT)):
        if len(cells) > 1 and least == most:
            return [*cells, "", ""]
        results = screenings(name, 30, PLANTINGS, Departure(rows, shift))
        cells.append(f"{100 * np.mean([own['p_value'][0] < cut for own in results]):.0f}")
        cells.append(f"{100 * np.mean([own['cooks_d'][0] > 4 / 30 for own in results]):.0f}")
    return cells


def wrong_model(name):
    cells = []
    for departure in (Departure(heavy=True), Departure(slope=True)):
        results = screenings(name, 300, WRONG_DATASETS, departure)
        warned = ["far from uniform" in text or "Overdispersion" in text for text in
                  (" ".join(str(result).split()) for result in results)]  # fmt: skip
        cells += [percent(pooled(results, "p_value") < 0.05), percent(pooled(results, "flagged"))]
        cells.append(f"{100 * np.mean(warned):.0f}")
    return cells


def study(name):
    warnings.simplefilter("ignore", cw.FitWarning)
    null = {units: screenings(name, units, count, Departure()) for units, count in DATASETS.items()}
    title = name.replace("_", " ") if "`" not in name else name
    found = [*rates(null[30]), *rates(null[300])], power(name, null[30]), wrong_model(name)
    print(title, *found, file=sys.stderr, flush=True)
    return [[title, *cells] for cells in found]


HEADERS = {
    "false_flags": [
        "30 units: 1-3 rows",
        "4-7",
        "8-10",
        "Any flag",
        "300 units: 1-3 rows",
        "4-7",
        "8-10",
        "Any flag",
    ],
    "power": ["False flags", "Small: casewise", "4/n", "Large: casewise", "4/n"],
    "wrong_model": [
        "Heavy tails: p < 0.05",
        "Flagged",
        "Warned",
        "Missing slope: p < 0.05",
        "Flagged",
        "Warned",
    ],
}

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        tables = list(zip(*pool.map(study, sys.argv[1:] or DESIGNS), strict=True))
    for (section, header), rows in zip(HEADERS.items(), tables, strict=True):
        if not sys.argv[1:]:
            publish("validation.md", section, table(["Model", *header], rows))
