"""The `casewise crossover` and `casewise equicorrelation` commands."""

import argparse
from typing import Any

import casewise as cw
from casewise._errors import InputError
from casewise.cli import common

ROLES = ("subject", "period", "treatment")


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "crossover",
        "find the subjects that decide a 2x2 cross-over trial",
        "trial.csv auc --reference R --log --equivalence",
        run_crossover,
    )
    common.add_data(parser)
    parser.add_argument("response", metavar="RESPONSE", help="a column")
    for role in ROLES:
        parser.add_argument(f"--{role}", default=role, metavar="COLUMN", help=f"({role})")
    parser.add_argument("--reference", required=True, metavar="TREATMENT")
    parser.add_argument("--log", action="store_true", help="analyse the logarithm")
    what = parser.add_mutually_exclusive_group()
    what.add_argument(
        "--weight", nargs="+", type=float, default=[0.9], help="a number (0.9), or W's four by row"
    )
    what.add_argument("--equivalence", action="store_true", help="the verdict without each subject")
    parser.add_argument("--level", type=float, help="the confidence level for equivalence (0.9)")
    parser.add_argument("--limits", nargs=2, type=float, help="the equivalence limits (0.8 1.25)")

    parser = common.add_command(
        commands,
        "equicorrelation",
        "find the rows that decide a common correlation, and its test",
        "costs.csv fuel repair capital",
        run_equicorrelation,
    )
    common.add_data(parser)
    parser.add_argument("columns", nargs="+", metavar="COLUMN", help="the variables")


def run_crossover(args: argparse.Namespace) -> int:
    if len(args.weight) not in (1, 4):
        raise InputError("--weight takes one number, or four.")
    given = {
        name: value for name in ("level", "limits") if (value := getattr(args, name)) is not None
    }
    if given and not args.equivalence:
        raise InputError("--level and --limits need --equivalence.")
    roles = [getattr(args, role) for role in ROLES]
    table = common.read(args, [args.response], roles)
    fit = cw.fit_crossover(
        table[args.response], table[args.subject], _periods(table, args), table[args.treatment],
        reference=args.reference, log=args.log,
    )  # fmt: skip
    if args.equivalence:
        common.deliver(fit.equivalence(**given), args)
    else:
        first, *rest = args.weight
        common.deliver(fit.perturb([args.weight[:2], args.weight[2:]] if rest else first), args)
    return 0


def _periods(table: Any, args: argparse.Namespace) -> Any:
    """Return the periods. They stay a factor, in its order, only if the file stored one."""
    from casewise.frontends.columns import FROM_TEXT

    periods = table[args.period]
    if (dates := common.dated(periods, args)) is not None:
        return dates
    return periods.astype(object) if args.period in table.attrs[FROM_TEXT] else periods


def run_equicorrelation(args: argparse.Namespace) -> int:
    table = common.read(args, args.columns, [])
    common.deliver(cw.fit_equicorrelation(table[args.columns]).influence(), args)
    return 0
