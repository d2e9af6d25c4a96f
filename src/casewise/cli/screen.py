"""The `casewise screen` command."""

import argparse
from typing import Any

import casewise as cw
from casewise._errors import InputError
from casewise.cli import cluster, common, targets


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "screen",
        "find the clusters or rows that move a fit more than chance would",
        'exam.csv "normexam ~ standLRT + (1 | school)" --output schools.csv',
        run,
    )
    common.add_model(parser)
    cluster.add_cluster(parser)
    parser.add_argument("--new", metavar="FILE", help="test its rows against the fit to DATA")
    common.add_units(parser)
    targets.add_flags(parser)
    parser.add_argument(
        "--null",
        choices=["model", "robust"],
        default="model",
        help="robust allows for masking and heavy tails (model)",
    )
    parser.add_argument(
        "--replicates",
        type=int,
        default=1000,
        metavar="N",
        help="simulations for the p-values (1000)",
    )
    common.add_method(parser)
    parser.add_argument("--unconditional", action="store_true", help="compare by size alone")
    parser.add_argument("--alpha", type=float, default=0.05, help="the level of a flag (0.05)")
    parser.add_argument(
        "--adjust",
        choices=["fdr", "holm"],
        default="fdr",
        help="the multiple-testing adjustment (fdr)",
    )
    parser.add_argument("--fail-on-flag", action="store_true", help="exit 1 if a unit is flagged")


def run(args: argparse.Namespace) -> int:
    fit, new = (common.fit_model(args), None) if args.new is None else common.fit_and_batch(args)
    contrasts = targets.targets_of(args, fit) or None
    with common.of_batch(args):
        result = cw.screen(
            fit,
            new=new,
            by=common.units_of(args),
            contrasts=contrasts,
            null=args.null,
            replicates=args.replicates,
            method=args.method,
            conditional=not args.unconditional,
            alpha=args.alpha,
            adjust=args.adjust,
            rng=args.seed,
            **common.running(args),
        )
    common.deliver(result, args)
    if not args.fail_on_flag:
        return 0
    counts = result._counts()
    if new is not None and len(result) and not counts["screened"]:
        raise InputError("--fail-on-flag cannot decide, as no unit of the batch was screened.")
    return int(counts["flagged"] > 0)
