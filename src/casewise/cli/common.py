"""The arguments and steps that the commands share."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import casewise as cw
from casewise._dates import ORDERS, as_times
from casewise._errors import InputError, require
from casewise._grouping import name_parts
from casewise._options import check_integer, option_column
from casewise.cli import cluster
from casewise.core.sandwich import KNAPP_HARTUNG, OF_CLUSTERS, OF_ROWS, is_survey
from casewise.frontends.files import read_table
from casewise.frontends.formula.syntax import Brackets, Chain, Node
from casewise.frontends.formula.terms import Formula, parse_right_side, supported_formula
from casewise.frontends.request import SETTLE_ORDER, Dialect, NameOrExpression
from casewise.models.registry import FAMILY_NAMES
from casewise.results.export import check_new_folder

if TYPE_CHECKING:
    from casewise.frontends.formula.names import ColumnsAsked

FORMATS = (".csv", ".json", ".parquet", ".html")
NEEDS = {".parquet": ("pyarrow", "tables"), ".html": ("matplotlib", "plot")}


def add_command(
    commands: Any, name: str, summary: str, example: str, run: Callable[[argparse.Namespace], int]
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  casewise {name} {example}".rstrip(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation would break when a later flag shares it
    )
    parser.set_defaults(run=run)
    running = parser.add_argument_group("running")
    running.add_argument(
        "--output", metavar="FILE", help="the table as .csv, .json or .parquet; a report as .html"
    )
    running.add_argument(
        "--top", type=int, default=10, metavar="N", help="lines to print, or sets to find (10)"
    )
    running.add_argument("--seed", type=int, default=0, help="the seed of any random draws (0)")
    running.add_argument("--threads", type=int, metavar="N", help="the most threads to use (all)")
    running.add_argument("--quiet", action="store_true", help="print no summary and no progress")
    return parser


def add_data(parser: argparse.ArgumentParser, title: str = "DATA") -> None:
    parser.add_argument(
        "data",
        metavar=title,
        help="text, xlsx, Parquet, R, SAS, SPSS or Stata; - is standard input",
    )
    reading = parser.add_argument_group("reading the file")
    reading.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or R's data frame")
    reading.add_argument(
        "--header-rows",
        type=int,
        default=1,
        metavar="N",
        help="rows in the header; the first has the names (1)",
    )
    reading.add_argument("--codes", action="store_true", help="read codes, not their value labels")
    reading.add_argument("--encoding", help="the text's encoding, such as cp1251")
    reading.add_argument("--delimiter", type=_delimiter, help="one character, or tab")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    reading.add_argument("--date-order", choices=ORDERS, help="how to read a date like 01/02/2024")
    reading.add_argument(
        "--na", action="append", default=[], metavar="TEXT", help="read it as missing, as ? or -999"
    )
    reading.add_argument(
        "--factor", action="append", default=[], metavar="COLUMN", help="read it as categories"
    )


def _delimiter(text: str) -> str:
    delimiter = "\t" if text in ("tab", r"\t") else text
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError("use one character, or the word tab")
    return delimiter


def add_model(parser: argparse.ArgumentParser) -> None:
    add_data(parser)
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + (1 | g)"')
    model = parser.add_argument_group("the model")
    model.add_argument("--family", default="gaussian", help=f"{', '.join(FAMILY_NAMES)} (gaussian)")
    model.add_argument("--link", help="such as probit; the default suits the family")
    model.add_argument("--shape", type=float, help="a count's or a time's shape (estimated)")
    model.add_argument("--zero", metavar="TERMS", help='inflate the zeros, by "~ 1" or "~ z"')
    model.add_argument("--nodes", type=int, metavar="N", help="quadrature nodes; 1 is Laplace")
    model.add_argument(
        "--correlation",
        choices=["exchangeable", "ar1", "unstructured", "independent", "independence"],
        metavar="KIND",
        help="exchangeable, ar1, unstructured or independent; it gives a GEE with any --family but"
        " gaussian, for which write quasigaussian",
    )
    model.add_argument("--groups", metavar="COLUMN", help="groups whose errors are correlated")
    model.add_argument("--times", metavar="COLUMN", help="the rows' times, for --correlation")
    model.add_argument(
        "--prior", nargs=3, action="append", default=[], metavar=("NAME", "MEAN", "SD"),
        help="prior information on a linear model's coefficient",
    )  # fmt: skip
    model.add_argument("--ties", choices=["efron", "breslow"], help="a Cox model's ties (efron)")
    model.add_argument(
        "--variances",
        metavar="COLUMN",
        help='the variances of studies, or an expression such as "se^2"',
    )
    model.add_argument(
        "--tau2", type=_tau2, metavar="HOW", help="REML, DL, PM and so on; 0 is a common effect"
    )
    model.add_argument(
        "--weights", metavar="COLUMN", help='prior weights, or an expression such as "1 / n"'
    )
    model.add_argument(
        "--offset",
        metavar="COLUMN",
        help='a known part of the linear predictor, or an expression such as "log(t)"',
    )
    model.add_argument(
        "--vcov",
        type=_vcov,
        metavar="KIND",
        help="HC1, HC2, HC3, CRV1:COLUMN, CRV1:A+B, CRV3:COLUMN, knha or iid",
    )
    model.add_argument("--strata", metavar="COLUMN", help="the strata of a survey design")
    model.add_argument("--fpc", metavar="COLUMN", help="a survey's finite population correction")
    model.add_argument("--survey", action="store_true", help="a survey, though it has no strata")
    model.add_argument("--ml", action="store_true", help="maximum likelihood, not REML")
    add_safe(model)


def _tau2(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _vcov(text: str) -> str | dict[str, str]:
    if text.strip().lower() in ("iid", KNAPP_HARTUNG):
        return text.strip().lower()
    kind, *column = re.split("[:= ]", text.strip(), maxsplit=1)
    if kind.upper() not in (OF_CLUSTERS if column else OF_ROWS):
        raise argparse.ArgumentTypeError("use HC1, HC2, HC3, CRV1:COLUMN or CRV3:COLUMN")
    return {kind.upper(): column[0]} if column else kind.upper()


def _with_design(args: argparse.Namespace) -> str | dict[str, str | None] | None:
    """Return `fit`'s vcov, from --vcov and the flags of a survey design."""
    if not (args.survey or args.strata or args.fpc):
        return args.vcov  # type: ignore[no-any-return]
    if args.vcov is not None and not (isinstance(args.vcov, dict) and "CRV1" in args.vcov):
        raise cw.InputError(
            "A survey design has its own errors. Name its sampling units as --vcov CRV1:COLUMN, or"
            " leave out --vcov if each row is one."
        )
    return (args.vcov or {}) | {"strata": args.strata} | ({"fpc": args.fpc} if args.fpc else {})


def add_safe(parser: Any) -> None:
    parser.add_argument("--safe", action="store_true", help="run no Python that is in the formula")


def add_units(parser: argparse.ArgumentParser) -> None:
    units = parser.add_mutually_exclusive_group()
    units.add_argument("--by", metavar="COLUMN", help="delete the rows that share a label")
    units.add_argument("--rows", action="store_true", help="delete single rows of a mixed model")


def add_method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=["one-step", "refit"],
        default="one-step",
        help="refit estimates the variances again",
    )


def units_of(args: argparse.Namespace) -> Any:
    return cw.ROWS if args.rows else args.by


def running(args: argparse.Namespace) -> dict[str, Any]:
    threads = None if cluster.is_out_of_core(args) else args.threads  # there it counts workers
    return {"threads": threads, "progress": False if args.quiet else None}


def warn(message: object, *_: object, **__: object) -> None:
    print(f"casewise: warning: {message}", file=sys.stderr)


def check_output(args: argparse.Namespace) -> None:
    """Check --output and the other running options first, so that no work is wasted."""
    check_integer(args.top, "--top", 0)
    check_integer(args.seed, "--seed", 0)
    if args.threads is not None:
        check_integer(args.threads, "--threads", 1)
    if args.output is None:
        return
    output = Path(args.output)
    if not output.resolve().parent.is_dir():
        raise InputError(f"--output {args.output} is in a folder that does not exist.")
    if cluster.is_out_of_core(args):
        if cluster.writes_folder(args):
            check_new_folder(output)
            return
        if output.suffix == ".parquet" and output.exists():
            raise InputError(f"--output {args.output} may be among the input. Choose a new name.")
    if output.suffix.lower() not in FORMATS:
        raise InputError(f"--output {args.output} must end in one of {', '.join(FORMATS)}.")
    if output.is_dir():
        raise InputError(f"--output {args.output} is a folder. Name a file.")
    files = ("data", "matrix", "weights") if "matrix" in args else ("data", "new")
    inputs = filter(None, (getattr(args, name, None) for name in files))
    if output.exists() and any(_is_input(output, path) for path in inputs):
        raise InputError(f"--output {args.output} is the input. Choose another name.")
    if output.suffix.lower() in NEEDS:
        require(*NEEDS[output.suffix.lower()])


def _is_input(output: Path, data: str) -> bool:
    try:  # standard input may be redirected from the file
        source = os.fstat(sys.stdin.fileno()) if data == "-" else os.stat(data)
    except OSError:
        return False
    return os.path.samestat(source, output.stat())


def dialect_of(args: argparse.Namespace) -> Dialect:
    # Before Python 3.13, argparse turns the value of --na=-- into an empty list.
    na = tuple("--" if text == [] else text.strip() for text in args.na)
    return Dialect(
        args.encoding, args.delimiter, args.decimal, args.sheet, args.codes, na, args.date_order,
        check_integer(args.header_rows, "--header-rows", 1),
    )  # fmt: skip


def read(
    args: argparse.Namespace,
    wanted: Collection[str],
    labels: Collection[str],
    optional: Collection[str] = (),
) -> Any:
    """Read DATA. An `optional` name is read only if the file has a column of exactly that name."""
    dialect, labels = dialect_of(args), [*labels, *args.factor]
    if cluster.is_out_of_core(args):
        from casewise.dask_backend.files import read_parquet_files

        if dialect != Dialect(decimal=args.decimal, na=dialect.na, date_order=args.date_order):
            raise InputError(
                "Parquet files take no --sheet, --header-rows, --codes, --encoding or --delimiter."
            )
        frame, notes = read_parquet_files(args.data, wanted, labels, dialect, optional)
    else:
        frame, notes = read_table(args.data, wanted, labels, dialect, optional)
    for note in notes:
        warn(note)
    return frame


def as_dates(texts: Collection[str], name: str, args: argparse.Namespace) -> Any:
    """Return the texts as dates, or None unless all of them are spelled as dates."""
    return as_times(np.array(list(texts), object), name, args.date_order, SETTLE_ORDER)


def dated(labels: Any, args: argparse.Namespace) -> Any:
    """Return a column of labels as dates, or None unless all its labels are spelled as dates."""
    if labels.dtype != "category":
        return None
    levels = labels.cat.categories
    dates = as_dates(levels, f"Column {labels.name!r}", args)
    return (
        None if dates is None else labels.astype(object).map(dict(zip(levels, dates, strict=True)))
    )


def _priors(args: argparse.Namespace) -> dict[str, tuple[float, float]] | None:
    if len({name for name, *_ in args.prior}) < len(args.prior):
        raise InputError("--prior names a coefficient twice. Give each one prior.")
    try:
        return {name: (float(mean), float(sd)) for name, mean, sd in args.prior} or None
    except ValueError:
        raise InputError("--prior takes a name and two numbers, as in: price -0.7 0.15.") from None


def columns_asked(formula: Formula | Node) -> "ColumnsAsked":
    for module in ("pandas", "formulaic"):
        require(module, "tables")
    from casewise.frontends.formula import names

    return names.columns_asked(formula)


def _combinations(units: list[str]) -> list[NameOrExpression]:
    """Pick out names such as school:class, which combine columns unless one has that name."""
    return [
        NameOrExpression.of([text], parts)
        for text in units
        if len(parts := name_parts(text)) > 1 and all(parts)
    ]


def _parts(combinations: list[NameOrExpression]) -> list[str]:
    return [part for text in combinations for part in text.parts]


def _summands(text: str | None) -> list[str]:
    return [name.strip() for name in text.split("+")] if text else []


def _with_zero(args: argparse.Namespace) -> Formula:
    """Return a formula that reads the columns of --zero too."""
    formula = supported_formula(args.formula)
    if args.zero is None:
        return formula
    sides = (formula.fixed, Brackets(parse_right_side(args.zero, "--zero")))
    return replace(formula, fixed=Chain(sides, ("+",)))


def _model_columns(
    args: argparse.Namespace, by: str | None
) -> tuple[list[str], list[str], list[str]]:
    """Return the columns that the model needs, those that are labels, and the optional ones."""
    wanted, optional, labels, removed = columns_asked(_with_zero(args))
    ways = _summands("+".join(args.vcov.values()) if isinstance(args.vcov, dict) else None)
    units = list(filter(None, [by, args.groups, args.strata, *ways]))
    joined = _combinations(units)
    # A covariate keeps its type, even where it labels the units too.
    labels += [
        name
        for name in (*units, *_parts(joined))
        if name in removed or not {name, "."} & {*wanted, args.times}
    ]
    if not cluster.is_out_of_core(args):  # where a level for each row would be costly
        labels += [name for name in removed if name != args.times]
    wanted += [*filter(None, [args.times]), *(name for name in units if name not in joined)]
    wanted += _summands(args.fpc)
    for option in ("weights", "offset", "variances"):
        if text := getattr(args, option):
            numbers, named, possible = _option_columns(text, option)
            labels = [name for name in labels if name not in numbers]
            wanted, optional = wanted + named, optional + possible
    return wanted, labels, [*optional, *joined]


def _option_columns(text: str, option: str) -> tuple[list[str], list[str], list[str]]:
    """Return a numeric option's columns that must stay numbers, are needed, and are optional."""
    from casewise.frontends.formula.options import as_expression

    titles = list(dict.fromkeys([text, option_column(text, option, ())]))
    if (node := as_expression(text)) is None:
        if len(titles) == 1:
            return titles, titles, []
        return titles, [], [NameOrExpression.of(titles, titles[-1:])]
    parts, optional, labels, _ = columns_asked(Brackets(node, curly=True))
    numbers = [*titles, *(name for name in parts if name not in labels)]
    return numbers, [], [NameOrExpression.of(titles, parts), *optional]


def _times(table: Any, args: argparse.Namespace) -> Any:
    if args.correlation != "ar1" or args.times is None or cluster.is_out_of_core(args):
        return args.times
    dates = dated(table[args.times], args)  # the formula may have them as a factor too
    return args.times if dates is None else dates


def fit_model(args: argparse.Namespace) -> cw.Fit:
    return _fit(read(args, *_model_columns(args, getattr(args, "by", None))), args)


@contextmanager
def of_batch(args: argparse.Namespace) -> Iterator[None]:
    """Prefix errors with the name of the --new file, so that they say which file is at fault."""
    try:
        yield
    except InputError as error:
        if args.new is None:
            raise
        raise InputError(f"--new {args.new}: {error}") from None


def fit_and_batch(args: argparse.Namespace) -> tuple[cw.Fit, Any]:
    """Fit the model to DATA, and read the --new file. Only that file needs the --by column."""
    if args.data == args.new == "-":
        raise InputError("DATA and --new cannot both be standard input. Name a file for one.")
    if cluster.writes_folder(args):
        raise InputError(f"With --new, --output is a file that ends in {', '.join(FORMATS)}.")
    if Path(args.new).is_dir():
        raise InputError(f"--new {args.new} is a folder. A batch is one file.")
    table = read(args, *_model_columns(args, None))
    # What was text in DATA stays as typed, though it may look like numbers in the batch.
    labels = [name for name, dtype in table.dtypes.items() if dtype.kind in "OUT"]
    units = [args.by] if args.by else []
    joined = _combinations(units)
    labels += [name for name in (*units, *_parts(joined)) if name not in table.columns]
    with of_batch(args):
        batch, notes = read_table(
            args.new, list(table.columns), labels, dialect_of(args), joined, may_be_empty=True
        )
        times = _times(batch, args)
    for note in notes:
        warn(f"--new {args.new}: {note}")
    return _fit(table, args), (batch, {} if times is None else {"times": times})


def _fit(table: Any, args: argparse.Namespace) -> cw.Fit:
    vcov = _with_design(args)
    if vcov is not None and not is_survey(vcov) and "coefficient" not in args:
        warn("--vcov sets the coefficients' errors, and changes no distance or p-value of a unit.")
    return cw.fit(
        args.formula, table, weights=args.weights, offset=args.offset,
        reml=not args.ml, family=args.family, link=args.link, shape=args.shape, nodes=args.nodes,
        zero=args.zero,
        correlation=args.correlation, groups=args.groups, times=_times(table, args),
        restrictions=_priors(args), ties=args.ties, variances=args.variances, tau2=args.tau2,
        vcov=vcov, safe=args.safe, **running(args),
    )  # fmt: skip


def repeatable(words: Sequence[str]) -> list[str]:
    """Return the command without the flags that do not change its result."""
    kept, skip = ["casewise"], False
    for word in words:
        if not skip and word.partition("=")[0] not in ("--output", "--threads", "--quiet"):
            kept.append(word)
        skip = word in ("--output", "--threads")
    return kept


def deliver(
    result: cw.Result | cw.DaskResult, args: argparse.Namespace, written: cw.Result | None = None
) -> None:
    result = result._from_command(args.command, args.seed)
    if written is not None:
        _write(written._from_command(args.command, args.seed), args.output, args.top)
    elif args.output is not None and cluster.writes_folder(args):
        result.to_parquet(args.output)
    elif args.output is not None:
        whole = result.compute() if isinstance(result, cw.DaskResult) else result
        _write(whole, args.output, args.top)
    if not args.quiet:
        print(result.top(args.top))


def _write(result: cw.Result, path: str, top: int) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".html":
        result.to_html(path, top=top)
    else:
        {".csv": result.to_csv, ".json": result.to_json, ".parquet": result.to_parquet}[suffix](
            path
        )
