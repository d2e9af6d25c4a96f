"""The flags that describe a target, and the `estimate` and `leave-one-out` commands."""

import argparse
import csv
from typing import Any

import casewise as cw
from casewise._errors import InputError
from casewise.cli import common
from casewise.core.predictors import SCALES


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags = parser.add_argument_group("the target")
    flags.add_argument(
        "--contrast", action="append", default=[], metavar="EXPR",
        help='a coefficient, or an expression of them such as "wt / hp"',
    )  # fmt: skip
    flags.add_argument(
        "--effect", action="append", default=[], metavar="COLUMN",
        help="the mean change in the prediction with this column",
    )  # fmt: skip
    flags.add_argument("--prediction", action="store_true", help="the mean prediction")
    flags.add_argument(
        "--at", action="append", default=[], type=_setting, metavar="COLUMN=VALUE",
        help="hold a column there; for several values, write arm=placebo,drug",
    )  # fmt: skip
    flags.add_argument("--scale", choices=SCALES, help="of an effect or a prediction (response)")
    flags.add_argument("--over", choices=["rows", "levels"], help="what they average over (rows)")
    flags.add_argument("--outcome", metavar="NAME", help="their one response, or level (each)")


def _setting(text: str) -> tuple[str, list[str]]:
    name, _, values = (part.strip() for part in text.partition("="))
    if not name or not values or "\n" in values or "\r" in values:
        raise argparse.ArgumentTypeError("write COLUMN=VALUE, as in visit=7 or arm=placebo,drug")
    return name, [value.strip() for value in next(csv.reader([values], skipinitialspace=True))]


def add_test(parser: argparse.ArgumentParser, level: str = "the test's level") -> None:
    parser.add_argument(
        "--df", choices=["satterthwaite"], help="a small-sample t test (the fit's own test)"
    )
    parser.add_argument("--alpha", type=float, default=0.05, help=f"{level} (0.05)")
    parser.add_argument(
        "--null-value", type=float, default=0, metavar="X", help="the value that is tested (0)"
    )


def test_of(args: argparse.Namespace) -> dict[str, Any]:
    return {"df": args.df, "alpha": args.alpha, "null_value": args.null_value}


def targets_of(args: argparse.Namespace, fit: cw.Fit) -> list[Any]:
    """Return what the flags describe. A coefficient stays a plain name."""
    at: dict[str, list[str]] = {}
    for name, values in args.at:
        at.setdefault(name, []).extend(values)
    given = {"at": at, "scale": args.scale, "over": args.over, "outcome": args.outcome}
    options = {name: value for name, value in given.items() if value}
    if options and not args.effect and not args.prediction:
        raise InputError(f"--{next(iter(options))} needs --effect COLUMN or --prediction. Add one.")
    return [
        *(text if text in fit.names else cw.contrast(text) for text in args.contrast),
        *(cw.effect(name, **options) for name in args.effect),
        *([cw.prediction(**options)] if args.prediction else []),
    ]


def fit_and_target(args: argparse.Namespace) -> tuple[cw.Fit, Any]:
    if len(args.contrast) + len(args.effect) + args.prediction + bool(args.coefficient) != 1:
        raise InputError("Give one target: --coefficient, --contrast, --effect or --prediction.")
    fit = common.fit_model(args)
    return fit, [*targets_of(args, fit), args.coefficient][0]


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "estimate",
        "estimate a contrast, an effect or a prediction, with its interval",
        'trial.csv "change ~ arm * factor(visit) + (1 | patient)" --effect arm --at visit=7',
        run_estimate,
    )
    common.add_model(parser)
    parser.add_argument(
        "--coefficient", action="append", default=[], metavar="NAME", help="(all, with no target)"
    )
    add_flags(parser)
    add_test(parser)

    parser = common.add_command(
        commands,
        "leave-one-out",
        "estimate a target again without each cluster or row",
        'trial.csv "cured ~ arm + age" --family binomial --effect arm --by centre',
        run_leave_one_out,
    )
    common.add_model(parser)
    common.add_units(parser)
    parser.add_argument("--coefficient", metavar="NAME")
    add_flags(parser)
    add_test(parser)


def run_estimate(args: argparse.Namespace) -> int:
    fit = common.fit_model(args)
    result = cw.estimate(fit, [*args.coefficient, *targets_of(args, fit)] or None, **test_of(args))
    args.top = max(args.top, len(result))
    common.deliver(result, args)
    return 0


def run_leave_one_out(args: argparse.Namespace) -> int:
    options = test_of(args) | common.running(args)
    common.deliver(
        cw.leave_one_out(*fit_and_target(args), by=common.units_of(args), **options), args
    )
    return 0
