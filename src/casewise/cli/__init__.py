"""The `casewise` command."""

import argparse
import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from casewise._errors import FitWarning, InputError, MissingExtraError
from casewise._version import __version__
from casewise.cli import (
    audit,
    cluster,
    common,
    demo,
    diagnostics,
    growth,
    many,
    screen,
    targets,
    trials,
)

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="casewise",
        description="Find the rows, subjects or sets of them that drive a fitted model.",
    )
    parser.add_argument("--version", action="version", version=f"casewise {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, audit, many, targets, screen, diagnostics, growth, trials):
        module.add_to(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if argv is None else list(argv)
    args = build_parser().parse_args(words)
    args.command = common.repeatable(words)
    try:
        common.check_output(args)
        place = cluster.connected(args) if cluster.is_out_of_core(args) else nullcontext()
        with warnings.catch_warnings(), place:
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = common.warn
            status: int = args.run(args)
        sys.stdout.flush()
    except (InputError, MissingExtraError) as error:
        return _refuse(str(error))
    except OSError as error:
        if _is_closed_pipe(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return CLOSED_PIPE
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        return _refuse(f"Out of memory. {error}")
    except KeyboardInterrupt:
        return INTERRUPTED
    return status


def _is_closed_pipe(error: OSError) -> bool:
    """Tell whether the output's reader has gone, which Windows reports as an invalid argument."""
    is_invalid = error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (os.name == "nt" and is_invalid)


def _refuse(message: str) -> int:
    print(f"casewise: error: {message}", file=sys.stderr)
    return BAD_INPUT
