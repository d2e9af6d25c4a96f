"""Look up the variables of the user's code, to recover what another library's fit did not keep."""

import inspect
from collections.abc import Iterator
from typing import Any


def callers_variables() -> Iterator[dict[str, Any]]:
    """Yield the variables that are visible where casewise was called, then in each outer call."""
    caller = inspect.currentframe()
    while caller:
        if caller.f_globals.get("__name__", "").partition(".")[0] != "casewise":
            yield {**caller.f_globals, **caller.f_locals}
        caller = caller.f_back
