"""Which coefficients and targets an audit gives a line."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise.core.design import INTERCEPTS
from casewise.core.fit import Fit
from casewise.core.targets import BoundTarget, Target, bind_targets

FIRST_LINES = 10
# A longer run of dummies is a nuisance, unless it may be the lags of an event study.
LONGEST_RUN, LONGEST_LAGS = 5, 40


class Lines(NamedTuple):
    targets: list[BoundTarget]
    leading: int  # so many come first, and get their share of the time before the others
    passed_over: list[str]  # the slopes that the default choice leaves out


def chosen_lines(fit: Fit, coefficients: Any, targets: Any) -> Lines:
    if coefficients is None and targets is None:
        return _by_default(fit)
    bound: list[BoundTarget] = []
    if coefficients is not None:
        single = isinstance(coefficients, str | Mapping) or not np.iterable(coefficients)
        given = [coefficients] if single else list(coefficients)
        if not all(isinstance(each, str | Mapping | Target) for each in given):
            raise InputError(f"coefficients is {coefficients!r:.60}. Pass names from fit.names.")
        names = [each for each in given if isinstance(each, str)]
        others = [each for each in given if not isinstance(each, str)]
        bound += bind_targets(fit, [*dict.fromkeys(map(str, names)), *others], "coefficients")
    if targets is not None:
        bound += bind_targets(fit, targets, "targets")
    name, count = Counter(target.name for target in bound).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"Two targets are called {name!r}. Leave one out, or give a contrast its own name=."
        )
    return Lines(bound, len(bound), [])


def _by_default(fit: Fit) -> Lines:
    # Formulas name a level in brackets, and pyfixest after two colons.
    terms = fit._term_labels or [re.sub(r"\[.*?\](?=:|$)|::[^:]*", "[]", n) for n in fit.names]
    arguments = getattr(getattr(fit._model, "sample", None), "arguments", None)
    constant = arguments.constant if arguments and arguments.X.count == len(terms) else ()
    constant = fit._intercepts or constant
    runs, estimated = Counter(terms), fit._model.coordinates.kept.tolist()
    slopes = [k for k in estimated if k not in constant and fit.names[k] not in INTERCEPTS]
    short = [k for k in slopes if runs[terms[k]] <= LONGEST_RUN]
    first = (short or slopes or estimated)[:FIRST_LINES]

    def may_be_lags(place: int) -> bool:
        """Beside absorbed effects, a factor that was only a nuisance would be absorbed too."""
        is_asked_for = ":" in fit.names[place].partition("[")[0] or "]:" in terms[place]
        is_asked_for |= fit._model.scale.absorbed > 0 or len({terms[k] for k in slopes}) == 1
        return is_asked_for and runs[terms[place]] <= LONGEST_LAGS

    further = [k for k in slopes if k not in first and (k in short or may_be_lags(k))]
    places = [*first, *further]
    targets = bind_targets(fit, [fit.names[k] for k in places], "coefficients")
    return Lines(targets, len(first), [fit.names[k] for k in slopes if k not in places])
