"""The `casewise growth` command."""

import argparse
from typing import Any

import casewise as cw
from casewise._errors import InputError, listing
from casewise.cli import common
from casewise.frontends.formula.terms import parse_right_side


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "growth",
        "find the times, subjects or measurements that drive growth curves",
        "cattle.csv weight --subject animal --time day --between treatment --degree 3 --drop 4",
        run,
    )
    common.add_data(parser)
    parser.add_argument(
        "response", nargs="+", metavar="RESPONSE", help="a column, or several if wide"
    )
    parser.add_argument("--subject", metavar="COLUMN")
    clock = parser.add_mutually_exclusive_group(required=True)
    clock.add_argument("--time", metavar="COLUMN", help="a long table's column of times")
    clock.add_argument("--at", nargs="+", metavar="TIME", help="a wide table's times or dates")
    parser.add_argument("--between", default="1", metavar="TERMS", help="subjects' covariates (1)")
    parser.add_argument("--degree", type=int, default=1, metavar="N", help="the curve's degree (1)")
    parser.add_argument("--origin", default="0", metavar="TIME", help="the curve's time zero (0)")
    common.add_safe(parser)
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--scan", choices=["times", "subjects", "cells"], default="times")
    what.add_argument("--drop", type=int, metavar="N", help="find the N times that matter least")
    parser.add_argument(
        "--most", action="store_true", help="with --drop, find those that matter most"
    )
    parser.add_argument("--keep", nargs="+", default=[], metavar="TIME")
    parser.add_argument("--criterion", choices=["distance", "information_loss"], default="distance")


def _times(texts: list[str], flag: str, args: argparse.Namespace) -> list[Any]:
    try:
        return list(map(float, texts))
    except ValueError:
        if (dates := common.as_dates(texts, flag, args)) is None:
            raise InputError(f"{flag} takes numbers or dates, and has {listing(texts)}.") from None
        return list(dates.tolist())


def run(args: argparse.Namespace) -> int:
    if args.time is not None and len(args.response) > 1:
        raise InputError("A long table has one response. For a wide one, give --at.")
    if args.time is not None and args.subject is None:
        raise InputError("A long table needs --subject.")
    if args.drop is None and (args.most or args.keep or args.criterion != "distance"):
        raise InputError("--most, --keep and --criterion need --drop.")
    wanted, optional, labels, _ = common.columns_asked(parse_right_side(args.between, "--between"))
    wanted = [*args.response, *filter(None, [args.time]), *wanted]
    labels += filter(None, [args.subject])
    matrices = cw.growth_matrices(
        common.read(args, wanted, labels, optional),
        args.response[0] if args.time else args.response,
        time=args.time or _times(args.at, "--at", args),
        subject=args.subject,
        between=args.between,
        degree=args.degree,
        origin=_times([args.origin], "--origin", args)[0],
        safe=args.safe,
    )
    fit, times = cw.fit_growth(*matrices), matrices.T.index.tolist()
    if args.drop is None:
        common.deliver(fit.scan(args.scan), args)
        return 0
    keep = _times(args.keep, "--keep", args)
    if unknown := [text for text, time in zip(args.keep, keep, strict=True) if time not in times]:
        raise InputError(f"--keep has {unknown[0]}, and the times are {listing(times, 20)}.")
    result = fit.search_times(
        args.drop,
        least=not args.most,
        keep=[times.index(time) for time in keep],
        criterion=args.criterion,
        top=args.top,
        **common.running(args),
    )
    common.deliver(result, args)
    return 0
