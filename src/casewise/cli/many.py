"""The `casewise audit-many` command, for a matrix of responses and a sample sheet."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import casewise as cw
from casewise._errors import InputError, listing
from casewise.cli import common, targets
from casewise.frontends.files import read_table
from casewise.frontends.formula.terms import parse_right_side
from casewise.frontends.request import FIRST_COLUMN


def add_to(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "audit-many",
        "ask which discoveries among many responses rest on one sample",
        'expression.csv samples.csv "~ treated + age" --coefficient treated --moderated',
        run,
    )
    parser.add_argument(
        "matrix", metavar="MATRIX", help="a line for each response, and a column for each sample"
    )
    common.add_data(parser, "SAMPLES")
    parser.add_argument("terms", metavar="TERMS", help='the design, such as "~ treated + age"')
    layout = parser.add_argument_group("matching the files")
    layout.add_argument(
        "--sample", metavar="COLUMN", help="the samples' names in SAMPLES (the first)"
    )
    layout.add_argument("--labels", metavar="COLUMN", help="the lines' names in MATRIX (the first)")
    layout.add_argument(
        "--transposed", action="store_true", help="MATRIX has a line for each sample"
    )
    model = parser.add_argument_group("the model")
    model.add_argument(
        "--family", default="gaussian", help="gaussian, poisson or negative_binomial"
    )
    model.add_argument("--moderated", action="store_true", help="limma's moderated t test")
    model.add_argument(
        "--weights", metavar="FILE", help="a weight for each cell, laid out as MATRIX is"
    )
    model.add_argument("--groups", metavar="COLUMN", help="the groups of a random intercept")
    model.add_argument("--depth", metavar="COLUMN", help="library sizes, whose logs are the offset")
    model.add_argument(
        "--dispersion", metavar="COLUMN", help="MATRIX's column of 1 / shape (estimated)"
    )
    model.add_argument(
        "--test",
        choices=("wald", "likelihood_ratio"),
        default="wald",
        help="how counts are tested; edgeR uses the second (wald)",
    )
    common.add_safe(model)
    common.add_units(parser)
    parser.add_argument(
        "--coefficient", "--contrast", action="append", default=[], metavar="NAME", dest="contrast",
        help='a coefficient, or a sum such as "a - b"; it can be repeated (each slope)',
    )  # fmt: skip
    targets.add_test(parser, "the false discovery rate")
    parser.add_argument(
        "--units-output", metavar="FILE", help="as --output, for the table of samples"
    )


def run(args: argparse.Namespace) -> int:
    try:
        common.check_output(argparse.Namespace(**vars(args) | {"output": args.units_output}))
    except InputError as error:
        raise InputError(str(error).replace("--output", "--units-output", 1)) from None
    if (
        args.output
        and args.units_output
        and Path(args.output).resolve() == Path(args.units_output).resolve()
    ):
        raise InputError("--output and --units-output are the same file. Give each its own name.")
    if args.dispersion and args.transposed:
        raise InputError("--dispersion needs a line for each response. Transpose the file.")
    if args.family == "gaussian" and (args.depth or args.test != "wald"):
        flag = "--depth" if args.depth else "--test"
        raise InputError(f"{flag} is for counts. Give their --family, or leave it out.")
    if args.dispersion and args.family != "negative_binomial":
        raise InputError("--dispersion is for --family negative_binomial. Give that too.")
    samples = _samples(args)
    Y, dispersions = _matrix(args.matrix, samples.index.tolist(), args, args.dispersion)
    weights = args.weights and _matrix(args.weights, samples.index.tolist(), args)[0]
    if args.weights and not weights.columns.equals(Y.columns):
        raise InputError(
            f"{args.weights} does not have the responses of {args.matrix}, in their order."
        )
    if dispersions is not None and len(wrong := np.flatnonzero(~(dispersions >= 0))):
        raise InputError(
            f"--dispersion is {dispersions[wrong[0]]:g} for {Y.columns[wrong[0]]}. Give it a number"
            f" of at least 0, or remove that line from {args.matrix}."
        )
    with np.errstate(divide="ignore"):
        offset = np.log(_positive(samples[args.depth], "--depth")) if args.depth else None
        shape = None if dispersions is None else 1 / dispersions
    many = cw.fit_many(
        Y, args.terms, data=samples, weights=weights, offset=offset, groups=args.groups,
        family=args.family, shape=shape, moderated=args.moderated, safe=args.safe,
        test=args.test, **common.running(args),
    )  # fmt: skip
    chosen = [text if text in many.names else cw.contrast(text) for text in args.contrast]
    options = targets.test_of(args) | common.running(args)
    result = cw.audit(many, targets=chosen or None, by=common.units_of(args), **options)
    common.deliver(result, args)
    quiet = vars(args) | {"output": args.units_output, "quiet": True}
    common.deliver(result.units, argparse.Namespace(**quiet))
    return 0


def _positive(values: Any, flag: str) -> Any:
    if values.dtype.kind not in "iuf" or (values <= 0).any():
        raise InputError(
            f"{flag} names {values.name!r}, which must hold numbers above 0. Correct it."
        )
    return values.astype(float)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.inf


def _names(column: Any, path: str, flag: str) -> list[str]:
    if column.isna().any():
        raise InputError(
            f"Entry {int(column.isna().argmax()) + 1} of {path} has no name. Give it one, or name"
            f" the column of names as {flag}."
        )
    return [str(name) for name in column]


def _indexed(table: Any, title: str, path: str, flag: str) -> Any:
    """Put a table with a line for each sample under the samples' names."""
    names = _names(table[title], path, flag)
    table = table.set_axis(names).rename_axis("sample")
    if table.index.has_duplicates:
        raise InputError(
            f"{path} has the sample {table.index[table.index.duplicated()][0]!r} twice. Give each"
            f" its own name, or name the column of names as {flag}."
        )
    return table


def _samples(args: argparse.Namespace) -> Any:
    wanted, optional, labels, _ = common.columns_asked(parse_right_side(args.terms, "TERMS"))
    title = args.sample or FIRST_COLUMN
    units = [name for name in (args.by, args.groups) if name and name not in wanted]
    table = common.read(
        args, [title, *wanted, *filter(None, [args.depth])], [title, *labels, *units], optional
    )
    table = _indexed(table, title, args.data, "--sample")
    return table if args.sample else table.drop(columns=title)


def _matrix(
    path: str, samples: list[str], args: argparse.Namespace, extra: str | None = None
) -> tuple[Any, Any]:
    """Return the samples' values, with a column for each response, and any `extra` column."""
    title, extras = args.labels or FIRST_COLUMN, [extra] if extra else []
    dialect = replace(common.dialect_of(args), sheet=None, header_rows=1)
    try:
        table, notes = read_table(
            path, [title, *(["."] if args.transposed else samples), *extras], [title], dialect
        )
    except InputError as error:
        hint = " If it has a line for each sample, give --transposed. If the samples' names are not"
        hint = f"{hint} first in {args.data}, give --sample." * ("no column" in str(error))
        raise InputError(f"{path}: {error}{hint}") from None
    for note in notes:
        common.warn(f"{path}: {note}")
    values = table.drop(columns=title)
    for name, column in values.items():
        if column.dtype.kind not in "biuf" and column.notna().any():
            raise InputError(
                f"{path}: the column {name!r} is not numbers. Correct it, or remove it."
            )
    names = _names(table[title], path, "--labels")
    first = [_number(name) for name in names[:9]]
    if not args.labels and any(first == values[name].head(9).tolist() for name in values):
        raise InputError(
            f"{path} has no column of names. Add one in front, or name it as --labels."
        )
    if not args.transposed:
        matrix = values[samples].astype(float).set_axis(names).T
        return matrix.rename_axis("sample"), values[extra].to_numpy(float) if extra else None
    values = _indexed(table, title, path, "--labels").drop(columns=title)
    if absent := [name for name in samples if name not in values.index]:
        is_turned = set(absent) <= set(values.columns)
        remedy = "Leave out --transposed." if is_turned else f"Remove those from {args.data}."
        raise InputError(f"{path} has no line for {listing(absent)}. {remedy}")
    return values.loc[samples].astype(float), None
