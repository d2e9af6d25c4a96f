"""The package's exceptions and warning, and the helpers that word their messages."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

# Each refusal of a model that casewise lacks ends with this.
OTHER_MODELS = (
    "For any other model, give casewise.from_refit a function that fits it, or give"
    " casewise.from_equations its estimating equations."
)


class InputError(ValueError):
    """The input is invalid. The message names the argument or column, the row, and the remedy."""


class FitWarning(UserWarning):
    """The fit is doubtful, as with an aliased column, a boundary variance or no convergence."""


# Not in the classes' bodies, where `inspect` would then look for their source in the wrong file.
InputError.__module__ = FitWarning.__module__ = "casewise"


_postponed: ContextVar[list[str] | None] = ContextVar("postponed doubts", default=None)


@contextmanager
def postponing_doubts() -> Iterator[list[str]]:
    """Collect this thread's doubts instead of warning, so that the caller can warn only once."""
    doubts: list[str] = []
    token = _postponed.set(doubts)
    try:
        yield doubts
    finally:
        _postponed.reset(token)


def warn_of(doubts: tuple[str, ...]) -> None:
    """Give one warning for all of a fit's doubts, attributed to the user's own line."""
    if not doubts:
        return
    if (postponed := _postponed.get()) is not None:
        postponed += doubts
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("casewise."):
        level, frame = level + 1, frame.f_back
    warnings.warn(" ".join(doubts), FitWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [repr(str(item)) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that suggests the nearest known name, or else lists the names."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"The names are {listing(by_folded.values(), 20)}."


@contextmanager
def reading(kind: str, remedy: str = "Save it again.") -> Iterator[None]:
    """Turn any failure of another library's file reader into an InputError."""
    try:
        yield
    except (InputError, MissingExtraError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"The file cannot be read as {kind} ({reason}). {remedy}") from error


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'This needs {module}. In casewise\'s source folder, run: pip install ".[{extra}]"'
            f" (the casewise[{extra}] extra)"
        ) from error
