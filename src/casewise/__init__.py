"""Which rows, subjects or sets of them drive a fitted model, and is that more than chance?"""

from casewise import datasets
from casewise._errors import FitWarning, InputError
from casewise._version import __version__
from casewise.frontends.fit import fit
from casewise.influence.deletion import deletion
from casewise.influence.screen import screen
from casewise.influence.subsets.enumerate import all_subsets
from casewise.influence.subsets.overturn import overturn
from casewise.influence.subsets.search import search
from casewise.influence.units import ROWS
from casewise.models.base import Fit
from casewise.models.glm.fit import GLMFit, fit_glm
from casewise.models.gls.fit import GLSFit, fit_gls
from casewise.models.linear import LinearFit, fit_linear
from casewise.models.mixed.fit import MixedFit, fit_mixed
from casewise.models.scores import from_scores
from casewise.results.deletion import DeletionResult
from casewise.results.screen import ScreenResult
from casewise.results.subsets import OverturnResult, SearchResult
from casewise.results.table import Result

__all__ = [
    "ROWS",
    "DeletionResult",
    "Fit",
    "FitWarning",
    "GLMFit",
    "GLSFit",
    "InputError",
    "LinearFit",
    "MixedFit",
    "OverturnResult",
    "Result",
    "ScreenResult",
    "SearchResult",
    "__version__",
    "all_subsets",
    "datasets",
    "deletion",
    "fit",
    "fit_glm",
    "fit_gls",
    "fit_linear",
    "fit_mixed",
    "from_scores",
    "overturn",
    "screen",
    "search",
]
