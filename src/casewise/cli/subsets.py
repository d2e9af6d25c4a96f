"""`casewise subsets` and `casewise overturn`."""

import argparse
from typing import Any

import casewise as cw
from casewise.cli import common


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "subsets",
        "find the sets of rows or clusters that together move a fit most",
        'hbk.csv "Y ~ X1 + X2 + X3" --size 4',
        run_subsets,
    )
    common.add_model(parser)
    common.add_units(parser)
    common.add_contrasts(parser)
    parser.add_argument("--size", type=int, required=True, metavar="N", help="units in a set")
    parser.add_argument("--time-limit", type=float, default=60, metavar="SECONDS", help="(60)")

    parser = common.add_command(
        commands,
        "overturn",
        "find a small set whose removal overturns a coefficient",
        'trial.csv "profit ~ treatment" --coefficient treatment --goal reverse',
        run_overturn,
    )
    common.add_model(parser)
    common.add_units(parser)
    parser.add_argument("--coefficient", required=True, metavar="NAME")
    parser.add_argument(
        "--goal", choices=["sign", "significance", "reverse"], default="sign", help="(sign)"
    )
    parser.add_argument("--se", choices=["model", "robust"], default="model", help="(model)")
    parser.add_argument(
        "--df", choices=["satterthwaite"], help="a t test, in a linear mixed model (a z test)"
    )
    parser.add_argument("--alpha", type=float, default=0.05, help="the test's level (0.05)")
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="to tighten the bound (about a second)"
    )


def run_subsets(args: argparse.Namespace) -> int:
    return common.diagnose(
        cw.search, args, size=args.size, top=args.top, time_limit=args.time_limit
    )


def run_overturn(args: argparse.Namespace) -> int:
    return common.diagnose(
        cw.overturn,
        args,
        coefficient=args.coefficient,
        goal=args.goal,
        se=args.se,
        df=args.df,
        alpha=args.alpha,
        time_limit=args.time_limit,
    )
