"""`casewise local`."""

import argparse
from typing import Any

import casewise as cw
from casewise.cli import common
from casewise.influence.local import SCHEMES


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "local",
        "find the small joint change to the data that moves a fit most",
        'textile.csv "consumption ~ income + price" --prior price -0.7 0.15 --scheme response',
        run,
    )
    common.add_model(parser)
    parser.add_argument("--scheme", choices=SCHEMES, default="weights", help="(weights)")
    parser.add_argument(
        "--parameters",
        nargs="+",
        default=["all"],
        metavar="NAME",
        help="all, coefficients, or names",
    )
    parser.add_argument("--unscaled", action="store_true", help="perturb in the data's own units")


def run(args: argparse.Namespace) -> int:
    parameters = args.parameters[0] if len(args.parameters) == 1 else args.parameters
    scale = None if args.unscaled else "sd"
    return common.diagnose(
        cw.local_influence, args, scheme=args.scheme, parameters=parameters, scale=scale
    )
