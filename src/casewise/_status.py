"""The codes that say why a row or unit has no value, and their names."""

import numpy as np

OK, MISSING, ZERO_WEIGHT, NOT_ESTIMABLE, NOT_CONVERGED, NEW_LEVEL, SEPARATED, FAILED = range(8)
CONSTANT = 8  # a response, among many, that has one value
NAMES = np.array(
    [
        "ok",
        "missing",
        "zero weight",
        "not estimable",
        "not converged",
        "new level",
        "separated",
        "failed",
        "constant",
    ]
)
UNSETTLED = 255  # a refitter leaves such a unit to be fitted afresh, so no result has this status
