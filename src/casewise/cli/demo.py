"""The `casewise demo` command. It builds its design without a formula, so it needs no extra."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

import casewise as cw
from casewise._runtime import Job
from casewise.cli import common
from casewise.core.design import Source, prepare
from casewise.models.linear import estimate_linear
from casewise.results.table import TEXT_WIDTH

FORMULA = "infant ~ log(income) + oil"
QUESTION = (
    "Around 1970, did more infants die in the countries that exported oil than in others as rich"
    " (Leinhardt and Wasserman, 1979)? This regression says so, and the audit asks what that rests"
    " on."
)


def add_to(commands: Any) -> None:
    common.add_command(
        commands, "demo", "audit a regression of infant mortality", "--output report.html", run
    )


def run(args: argparse.Namespace) -> int:
    result = cw.audit(_fit(args.threads), by="country", rng=args.seed, **common.running(args))
    if not args.quiet:
        print(textwrap.fill(QUESTION, TEXT_WIDTH), end="\n\n")
    # The demo's tables have always been a screen's.
    is_table = args.output is not None and Path(args.output).suffix.lower() != ".html"
    common.deliver(result, args, result.screen if is_table else None)
    if not args.quiet and args.output is not None:
        print(f"\nWrote {args.output}.")
    return 0


def _fit(threads: int | None) -> cw.Fit:
    data = cw.datasets.infant_mortality()
    X = np.column_stack([np.ones(len(data["oil"])), np.log(data["income"]), data["oil"] == "yes"])
    with Job(threads) as job:
        design = prepare(
            data["infant"], X, names=["Intercept", "log(income)", "oil[T.yes]"],
            source=Source(FORMULA, table=data), threads=job.threads,
        )  # fmt: skip
        return estimate_linear(design, job)
