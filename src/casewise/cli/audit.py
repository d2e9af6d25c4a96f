"""The `casewise audit` command."""

import argparse
from typing import Any

import casewise as cw
from casewise._errors import InputError
from casewise.cli import common, targets


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "audit",
        "ask whether a model's findings hold: start here",
        'countries.csv "infant ~ log(income) + oil" --by country --output report.html',
        run,
    )
    common.add_model(parser)
    common.add_units(parser)
    parser.add_argument(
        "--coefficient", action="append", metavar="NAME", help="audit only this; it can be repeated"
    )
    targets.add_flags(parser)
    targets.add_test(parser, "the level of the tests and flags")
    parser.add_argument(
        "--time-limit",
        type=float,
        default=60,
        metavar="SECONDS",
        help="the most time to spend (60)",
    )
    parser.add_argument("--fail-on-flag", action="store_true", help="exit 1 if a unit is flagged")


def run(args: argparse.Namespace) -> int:
    fit = common.fit_model(args)
    result = cw.audit(
        fit,
        coefficients=args.coefficient,
        by=common.units_of(args),
        targets=targets.targets_of(args, fit) or None,
        time_limit=args.time_limit,
        rng=args.seed,
        **targets.test_of(args),
        **common.running(args),
    )
    args.top = max(args.top, len(result))
    common.deliver(result, args)
    if args.fail_on_flag and result.screen is None:
        raise InputError(f"--fail-on-flag needs a screen, and none was run. {result.skipped[0]}")
    return int(args.fail_on_flag and len(result.flagged_labels) > 0)
