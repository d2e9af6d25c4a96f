"""The `deletion`, `subsets`, `overturn` and `local` commands, which each run one diagnostic."""

import argparse
from collections.abc import Callable
from typing import Any

import casewise as cw
from casewise.cli import cluster, common, targets
from casewise.influence.local import SCHEMES


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "deletion",
        "measure how far a fit moves without each cluster or row",
        'exam.csv "normexam ~ standLRT + (1 | school)" --method refit --output schools.csv',
        run_deletion,
    )
    common.add_model(parser)
    cluster.add_cluster(parser)
    common.add_units(parser)
    targets.add_flags(parser)
    common.add_method(parser)
    parser.add_argument(
        "--parameters",
        choices=["coefficients", "all"],
        default="coefficients",
        help="all adds the variances to the distance",
    )

    parser = common.add_command(
        commands,
        "subsets",
        "find the sets of rows or clusters that together move a fit most",
        'hbk.csv "Y ~ X1 + X2 + X3" --size 4',
        run_subsets,
    )
    common.add_model(parser)
    common.add_units(parser)
    targets.add_flags(parser)
    parser.add_argument("--size", type=int, required=True, metavar="N", help="units in a set")
    parser.add_argument(
        "--time-limit",
        type=float,
        default=60,
        metavar="SECONDS",
        help="the most time to search (60)",
    )

    parser = common.add_command(
        commands,
        "overturn",
        "find a small set whose removal overturns a coefficient or another target",
        'trial.csv "profit ~ treatment" --coefficient treatment --goal reverse',
        run_overturn,
    )
    common.add_model(parser)
    common.add_units(parser)
    parser.add_argument("--coefficient", metavar="NAME")
    targets.add_flags(parser)
    parser.add_argument(
        "--goal",
        choices=["sign", "significance", "reverse"],
        default="sign",
        help="what to overturn (sign)",
    )
    parser.add_argument(
        "--se", choices=["model", "robust"], default="model", help="the standard errors (model)"
    )
    targets.add_test(parser)
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="time to tighten the bound (about a second)",
    )

    parser = common.add_command(
        commands,
        "local",
        "find the small joint change to the data that moves a fit most",
        'textile.csv "consumption ~ income + price" --prior price -0.7 0.15 --scheme response',
        run_local,
    )
    common.add_model(parser)
    parser.add_argument(
        "--scheme", choices=SCHEMES, default="weights", help="what to perturb (weights)"
    )
    parser.add_argument(
        "--parameters",
        nargs="+",
        default=["all"],
        metavar="NAME",
        help="all, coefficients, or names",
    )
    parser.add_argument("--unscaled", action="store_true", help="perturb in the data's own units")


def _diagnose(diagnostic: Callable[..., Any], args: argparse.Namespace, **options: Any) -> int:
    """Fit the model, run a diagnostic on it, deliver the result and return the exit status."""
    if "by" in args:
        options["by"] = common.units_of(args)
    fit = common.fit_model(args)
    if "contrast" in args:
        options["contrasts"] = targets.targets_of(args, fit) or None
    common.deliver(diagnostic(fit, **options, **common.running(args)), args)
    return 0


def run_deletion(args: argparse.Namespace) -> int:
    return _diagnose(cw.deletion, args, parameters=args.parameters, method=args.method)


def run_subsets(args: argparse.Namespace) -> int:
    return _diagnose(cw.search, args, size=args.size, top=args.top, time_limit=args.time_limit)


def run_overturn(args: argparse.Namespace) -> int:
    fit, target = targets.fit_and_target(args)
    result = cw.overturn(
        fit,
        target,
        by=common.units_of(args),
        goal=args.goal,
        se=args.se,
        time_limit=args.time_limit,
        **targets.test_of(args),
        **common.running(args),
    )
    common.deliver(result, args)
    return 0


def run_local(args: argparse.Namespace) -> int:
    parameters = args.parameters[0] if len(args.parameters) == 1 else args.parameters
    scale = None if args.unscaled else "sd"
    return _diagnose(
        cw.local_influence, args, scheme=args.scheme, parameters=parameters, scale=scale
    )
