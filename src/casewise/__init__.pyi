from casewise import compat, datasets, reference
from casewise._errors import FitWarning, InputError
from casewise._version import __version__
from casewise.frontends.fit import fit
from casewise.frontends.from_statsmodels import from_statsmodels
from casewise.frontends.growth import GrowthMatrices, growth_matrices
from casewise.frontends.partitioned.table import DaskResult
from casewise.influence.crossover import CrossoverFit, fit_crossover
from casewise.influence.deletion import deletion
from casewise.influence.equicorrelation import (
    EquicorrelationFit,
    EquicorrelationTest,
    fit_equicorrelation,
)
from casewise.influence.growth.api import (
    GrowthDeletion,
    GrowthDesign,
    GrowthFit,
    fit_growth,
    growth_design,
)
from casewise.influence.growth.hypotheses import GrowthTest
from casewise.influence.local import local_influence
from casewise.influence.screen import screen
from casewise.influence.subsets.enumerate import all_subsets
from casewise.influence.subsets.overturn import overturn
from casewise.influence.subsets.search import search
from casewise.influence.units import RESTRICTIONS, ROWS
from casewise.models.base import Fit
from casewise.models.glm.fit import GLMFit, fit_glm
from casewise.models.gls.fit import GLSFit, fit_gls
from casewise.models.linear import LinearFit, RestrictedFit, fit_linear
from casewise.models.mixed.fit import MixedFit, fit_mixed
from casewise.models.restricted import Restrictions
from casewise.models.scores import from_scores
from casewise.results.analyses import GrowthResult, LocalResult
from casewise.results.deletion import DeletionResult
from casewise.results.screen import ScreenResult
from casewise.results.subsets import OverturnResult, SearchResult
from casewise.results.table import Result
from casewise.results.trials import EquicorrelationResult, EquivalenceResult, PerturbationResult

__all__ = [
    "RESTRICTIONS",
    "ROWS",
    "CrossoverFit",
    "DaskResult",
    "DeletionResult",
    "EquicorrelationFit",
    "EquicorrelationResult",
    "EquicorrelationTest",
    "EquivalenceResult",
    "Fit",
    "FitWarning",
    "GLMFit",
    "GLSFit",
    "GrowthDeletion",
    "GrowthDesign",
    "GrowthFit",
    "GrowthMatrices",
    "GrowthResult",
    "GrowthTest",
    "InputError",
    "LinearFit",
    "LocalResult",
    "MixedFit",
    "OverturnResult",
    "PerturbationResult",
    "RestrictedFit",
    "Restrictions",
    "Result",
    "ScreenResult",
    "SearchResult",
    "__version__",
    "all_subsets",
    "compat",
    "datasets",
    "deletion",
    "fit",
    "fit_crossover",
    "fit_equicorrelation",
    "fit_glm",
    "fit_gls",
    "fit_growth",
    "fit_linear",
    "fit_mixed",
    "from_scores",
    "from_statsmodels",
    "growth_design",
    "growth_matrices",
    "local_influence",
    "overturn",
    "reference",
    "screen",
    "search",
]
