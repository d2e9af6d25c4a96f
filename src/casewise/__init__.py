"""Which rows, subjects or sets of them drive a fitted model, and is that more than chance?

Each public name is loaded when first used. `__init__.pyi` is the one list of them.
"""

import importlib
import re
from pathlib import Path
from typing import Any

# Now, so that a missing compiled module is an error here, and a later fork is noticed.
from casewise import _runtime  # noqa: F401

_IMPORT = r"^from ([\w.]+) import (\([^)]*\)|.*)"
_HOME_OF = {
    name: module
    for module, names in re.findall(_IMPORT, Path(__file__).with_suffix(".pyi").read_text(), re.M)
    for name in re.findall(r"\w+", names)
}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'casewise' has no attribute {name!r}")
    if _HOME_OF[name] == __name__:
        return importlib.import_module(f"{__name__}.{name}")
    return globals().setdefault(name, getattr(importlib.import_module(_HOME_OF[name]), name))


def __dir__() -> list[str]:
    return __all__
