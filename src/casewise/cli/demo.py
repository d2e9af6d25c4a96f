"""`casewise demo`. It builds its design by hand, so that it needs no extra."""

import argparse
import textwrap
from typing import Any

import numpy as np

import casewise as cw
from casewise._grouping import group
from casewise._runtime import Job
from casewise.cli import common
from casewise.models.design import Source, prepare
from casewise.models.family import Family
from casewise.models.mixed.fit import estimate_mixed
from casewise.results.table import TEXT_WIDTH

FORMULA = "normexam ~ standLRT + sex + (standLRT | school)"


def add_to(commands: Any) -> None:
    common.add_command(
        commands, "demo", "screen the schools of the London exam data", "--output report.html", run
    )


def run(args: argparse.Namespace) -> int:
    fit = _fit_exam(args.threads)
    result = cw.screen(fit, rng=args.seed, **common.running(args))
    if not args.quiet:
        print("Which schools drive this model of London exam scores (Goldstein and others, 1993)?")
        print("", *str(fit).splitlines()[3:], "", sep="\n")
    common.deliver(result, args)
    if not args.quiet:
        print("", textwrap.fill(_reading(result), TEXT_WIDTH), sep="\n")
        if args.output is not None:
            print(f"\nWrote {args.output}.")
    return 0


def _fit_exam(threads: int | None) -> cw.MixedFit:
    exam = cw.datasets.exam()
    Z = np.column_stack([np.ones(len(exam["school"])), exam["standLRT"]])
    names = ["Intercept", "standLRT", "sex[T.M]"]
    with Job(threads) as job:
        design = prepare(
            exam["normexam"], np.column_stack([Z, exam["sex"] == "M"]), names=names, Z=Z,
            z_names=names[:2], groups=group(exam["school"], "school"), source=Source(FORMULA),
            threads=job.threads,
        )  # fmt: skip
        return estimate_mixed(design, Family("gaussian", "identity"), True, None, job)


def _reading(result: cw.ScreenResult) -> str:
    raw, scaled = (np.argsort(np.argsort(-result[name])) + 1 for name in ("cd", "scaled"))
    leaders = result.top(5).positions
    riser, largest = leaders[np.argmax((raw - scaled)[leaders])], np.argmin(raw)

    def school(k: np.intp) -> str:
        return f"School {result.labels[k]} ({result['size'][k]} pupils)"

    return (
        "Cook's distance grows with a school's size, so the raw rank favours big schools. The"
        " scaled rank compares each school with what chance gives for one like it."
        f" {school(largest)} has the largest distance, but ranks {scaled[largest]} once scaled."
        f" {school(riser)} rises from {raw[riser]} to {scaled[riser]}."
    )
