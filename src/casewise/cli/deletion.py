"""`casewise deletion`."""

import argparse
from typing import Any

import casewise as cw
from casewise.cli import cluster, common


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "deletion",
        "measure how far a fit moves without each cluster or row",
        'exam.csv "normexam ~ standLRT + (1 | school)" --method refit --output schools.csv',
        run,
    )
    common.add_model(parser)
    cluster.add_cluster(parser)
    common.add_units(parser)
    common.add_contrasts(parser)
    common.add_method(parser)
    parser.add_argument(
        "--parameters",
        choices=["coefficients", "all"],
        default="coefficients",
        help="all adds the variances to the distance",
    )


def run(args: argparse.Namespace) -> int:
    return common.diagnose(cw.deletion, args, parameters=args.parameters, method=args.method)
