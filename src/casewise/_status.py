"""Why a row or unit has no value, as small codes until a user reads them."""

import numpy as np

OK, MISSING, ZERO_WEIGHT, NOT_ESTIMABLE, NOT_CONVERGED, NEW_LEVEL, SEPARATED = range(7)
NAMES = np.array(
    ["ok", "missing", "zero weight", "not estimable", "not converged", "new level", "separated"]
)
