"""Call the user's function on some rows, and read what it returns."""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from casewise import _status
from casewise._arrays import is_pandas
from casewise._errors import InputError, listing
from casewise._runtime import stopping_at
from casewise._text import counted, printable
from casewise._types import Floats, Ints
from casewise.models.black_box.rows import take_rows

FORMS = (
    "It must return a number, an array, a dict or a Series; or a tuple of such estimates and their"
    " covariance matrix."
)


class Answer(NamedTuple):
    names: tuple[str, ...] | None
    estimates: Floats
    cov: Floats | None
    df: float | Floats  # of all the estimates, or of each


# A refit's status, estimates, covariance, degrees of freedom, and its error or first warning. It is
# a plain tuple, so that a pickle names no class.
Outcome = tuple[int, Floats | None, Floats | None, float | Floats, str]


def read_answer(value: Any) -> Answer:
    """Check and copy what the function returned."""
    # R's lists arrive as lists, in which only a matrix marks a covariance.
    is_listed = isinstance(value, list) and len(value) > 1 and np.ndim(value[1]) == 2
    if not (isinstance(value, tuple) or is_listed):
        return Answer(*_estimates(value), None, np.inf)
    fields = getattr(value, "_fields", ("", "cov"))  # SciPy's tests return named tuples
    if len(fields) > 1 and not re.search("cov|var", fields[1].lower()) and np.size(value[1]) == 1:
        raise InputError(
            f"The function returned a {type(value).__name__}, whose second item, {fields[1]!r},"
            f" would be taken for a variance. Return the estimate alone, as in result.{fields[0]},"
            " or a plain tuple of it and its variance."
        )
    if len(value) not in (2, 3):
        raise InputError(f"The function returned a tuple of {len(value)} items. {FORMS}")
    names, estimates = _estimates(value[0])
    cov, df = _covariance(value[1], names, len(estimates)), value[2] if value[2:] else np.inf
    return Answer(names, estimates, cov, _degrees_of_freedom(df, len(estimates)))


def _degrees_of_freedom(given: Any, count: int) -> float | Floats:
    is_numeric = isinstance(given, Real) or np.asarray(given).dtype.kind in "iuf"
    dfs = np.array(given, float).ravel() if is_numeric else np.zeros(0)
    if len(dfs) not in (1, count) or not (dfs > 0).all():
        raise InputError(
            f"The function returned {given!r:.60} as the degrees of freedom, after the covariance."
            " Return one positive number there, or one for each estimate, or nothing for a z test."
        )
    return float(dfs[0]) if len(dfs) == 1 else dfs


def _floats(value: Any) -> Floats:
    try:
        if value is not None and not isinstance(value, str) and not np.iscomplexobj(value):
            if is_pandas(value):
                return np.array(value.to_numpy(float, na_value=np.nan))
            return np.array(np.ma.filled(np.ma.asarray(value, float), np.nan))
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The function returned a {type(value).__name__}, which does not hold real numbers alone."
        f" {FORMS}"
    )


def _texts(labels: Any) -> tuple[str, ...]:
    return tuple(":".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels)


def _estimates(value: Any) -> tuple[tuple[str, ...] | None, Floats]:
    names = None
    if isinstance(value, Mapping):
        names, parts = _texts(value), [_floats(part) for part in value.values()]
        for name, part in zip(names, parts, strict=True):
            if part.size != 1:
                raise InputError(
                    f"The function returned {part.size} numbers for {name!r}. Give each estimate"
                    " its own name."
                )
        numbers = np.array([part.item() for part in parts])
    else:
        numbers = _floats(value)
        if numbers.shape[:1] == (1,) and hasattr(value, "columns"):
            names = _texts(getattr(value, "column_names", value.columns))
        elif is_pandas(value):
            names = _texts(value.index)
    if not numbers.size or numbers.size != max(numbers.shape, default=1):
        raise InputError(f"The function returned estimates of shape {numbers.shape}. {FORMS}")
    if names is not None and len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"The function names two estimates {repeated!r}. Give each its own name.")
    return names, numbers.ravel()


def _covariance(value: Any, names: tuple[str, ...] | None, count: int) -> Floats:
    cov = _floats(value)
    if cov.shape != (count, count) and not cov.size == count == 1:
        raise InputError(
            f"The function returned {counted(count, 'estimate')}, and then a covariance of shape"
            f" {cov.shape}. Return a {count} x {count} matrix, such as numpy.diag(se**2) for"
            " independent estimates. Several estimates go in one array or dict, not in a tuple."
        )
    cov = cov.reshape(count, count)
    for axis, labels in enumerate(map(_texts, value.axes) if is_pandas(value) else ()):
        if names is not None and set(labels) == set(names):
            cov = cov.take([labels.index(name) for name in names], axis)
    return cov


@dataclass(frozen=True, eq=False)
class Task:
    """All that a worker needs to run refits."""

    function: Callable[[Any], Any]
    data: Any
    rows: int
    names: tuple[str, ...] | None = None  # these and the next two are as the whole data gave them
    count: int = 0
    has_cov: bool = False

    def call(self, gone: Ints) -> Any:
        kept = np.ones(self.rows, bool)
        kept[gone] = False
        # The function may itself call casewise, which must not take our deadline for its own.
        with stopping_at(np.inf):
            return self.function(take_rows(self.data, np.flatnonzero(kept)))

    def refit(self, gone: Ints, notes_warnings: bool = True) -> Outcome:
        """Run one refit. Ctrl-C and a lack of memory pass through, and any other error is noted."""
        if len(gone) == self.rows:
            return _lost("no row is left")
        noting = warnings.catch_warnings(record=True, action="always")
        with noting if notes_warnings else nullcontext() as caught:
            try:
                value = self.call(gone)
            except MemoryError:
                raise
            except Exception as error:  # the function is any code
                return _status.FAILED, None, None, np.nan, error_text(error)
        try:
            answer = read_answer(value)
        except InputError:
            return _lost("the answer has another form")
        of_library = (DeprecationWarning, FutureWarning, PendingDeprecationWarning, ResourceWarning)
        doubts = [
            each.message for each in caught or () if not issubclass(each.category, of_library)
        ]
        return self._matched(answer, error_text(doubts[0]) if doubts else "")

    def _matched(self, answer: Answer, warning: str) -> Outcome:
        """Put the estimates in the order that the whole data gave, or say why that fails."""
        names, estimates, cov, df = answer
        if names and self.names and (odd := sorted(set(names) ^ set(self.names))):
            return _lost(f"the estimates' names differ in {listing(odd, 3)}")
        if len(estimates) != self.count:
            return _lost(f"the answer has {counted(len(estimates), 'estimate')}, not {self.count}")
        if (names is None) != (self.names is None) or (cov is not None) != self.has_cov:
            return _lost("the answer has another form")
        if names and self.names and names != self.names:
            order = [names.index(name) for name in self.names]
            estimates, cov = estimates[order], None if cov is None else cov[np.ix_(order, order)]
            df = df if isinstance(df, float) else df[order]
        if not np.isfinite(estimates).all():
            return _lost("an estimate is NaN or infinite")
        if cov is not None and not (np.isfinite(cov).all() and cov.diagonal().min() >= 0):
            return _lost("a variance is NaN, infinite or negative")
        return _status.OK, estimates, cov, df, warning


def _lost(why: str) -> Outcome:
    return _status.NOT_ESTIMABLE, None, None, np.nan, why


def error_text(error: object) -> str:
    first_line = printable(str(error).strip().partition("\n")[0], 160).rstrip(".")
    return type(error).__name__ + f": {first_line}" * bool(first_line)
