from . import compat, datasets, reference
from ._errors import FitWarning, InputError
from ._version import __version__
from .api.audit import audit
from .api.comparison import comparison
from .api.deletion import deletion
from .api.estimate import estimate
from .api.fit import fit
from .api.fit_many import fit_many
from .api.from_matrices import from_matrices
from .api.screen import screen
from .api.targets import contrast, effect, prediction
from .core.fit import Fit
from .core.sandwich import ClusterLeverage
from .core.targets import Target
from .dask_backend.table import DaskResult
from .frontends.from_equations import from_equations
from .frontends.from_pyfixest import from_pyfixest
from .frontends.from_refit import from_refit
from .frontends.from_sklearn import from_sklearn
from .frontends.from_statsmodels import from_statsmodels
from .frontends.growth import GrowthMatrices, growth_matrices
from .influence.leave_one_out import leave_one_out
from .influence.local import local_influence
from .influence.overturning.api import overturn
from .influence.subsets.enumerate import all_subsets
from .influence.subsets.search import search
from .influence.units import RESTRICTIONS, ROWS
from .models.absorbed.instruments import IVFit, fit_iv
from .models.cox.fit import CoxFit, fit_cox
from .models.crossover.influence import CrossoverFit, fit_crossover
from .models.equicorrelation.influence import (
    EquicorrelationFit,
    EquicorrelationTest,
    fit_equicorrelation,
)
from .models.gee.fit import GEEFit
from .models.glm.fit import GLMFit, fit_glm
from .models.gls.fit import GLSFit, fit_gls
from .models.growth.hypotheses import GrowthTest
from .models.growth.influence import (
    GrowthDeletion,
    GrowthDesign,
    GrowthFit,
    fit_growth,
    growth_design,
)
from .models.growth.multivariate_fit import MultivariateFit
from .models.linear import LinearFit, RestrictedFit, fit_linear
from .models.many.fit import ManyFit
from .models.meta.fit import MetaFit, fit_meta
from .models.mixed.fit import fit_mixed
from .models.mixed.result import MixedFit, RandomTerm
from .models.restricted import Restrictions
from .models.scores import from_scores
from .results.analyses import GrowthResult, LocalResult
from .results.audit import AuditResult
from .results.deletion import DeletionResult
from .results.estimates import EstimateResult, LeaveOneOutResult
from .results.many import ManyAuditResult, ManyUnitsResult
from .results.robust import RobustScreenResult
from .results.screen import ScreenResult
from .results.subsets import OverturnResult, SearchResult
from .results.table import Result
from .results.trials import EquicorrelationResult, EquivalenceResult, PerturbationResult

__all__ = [
    "RESTRICTIONS",
    "ROWS",
    "AuditResult",
    "ClusterLeverage",
    "CoxFit",
    "CrossoverFit",
    "DaskResult",
    "DeletionResult",
    "EquicorrelationFit",
    "EquicorrelationResult",
    "EquicorrelationTest",
    "EquivalenceResult",
    "EstimateResult",
    "Fit",
    "FitWarning",
    "GEEFit",
    "GLMFit",
    "GLSFit",
    "GrowthDeletion",
    "GrowthDesign",
    "GrowthFit",
    "GrowthMatrices",
    "GrowthResult",
    "GrowthTest",
    "IVFit",
    "InputError",
    "LeaveOneOutResult",
    "LinearFit",
    "LocalResult",
    "ManyAuditResult",
    "ManyFit",
    "ManyUnitsResult",
    "MetaFit",
    "MixedFit",
    "MultivariateFit",
    "OverturnResult",
    "PerturbationResult",
    "RandomTerm",
    "RestrictedFit",
    "Restrictions",
    "Result",
    "RobustScreenResult",
    "ScreenResult",
    "SearchResult",
    "Target",
    "__version__",
    "all_subsets",
    "audit",
    "comparison",
    "compat",
    "contrast",
    "datasets",
    "deletion",
    "effect",
    "estimate",
    "fit",
    "fit_cox",
    "fit_crossover",
    "fit_equicorrelation",
    "fit_glm",
    "fit_gls",
    "fit_growth",
    "fit_iv",
    "fit_linear",
    "fit_many",
    "fit_meta",
    "fit_mixed",
    "from_equations",
    "from_matrices",
    "from_pyfixest",
    "from_refit",
    "from_scores",
    "from_sklearn",
    "from_statsmodels",
    "growth_design",
    "growth_matrices",
    "leave_one_out",
    "local_influence",
    "overturn",
    "prediction",
    "reference",
    "screen",
    "search",
]
