"""Which rows, subjects or sets of them drive a fitted model, and is that more than chance?

Each public name is loaded when first used. `__init__.pyi` is the one list of them.
"""

import lazy_loader

# Import this now, so that a missing compiled module fails here and a later fork is noticed.
from casewise import _runtime  # noqa: F401
from casewise._stored import format_1

format_1.install()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
