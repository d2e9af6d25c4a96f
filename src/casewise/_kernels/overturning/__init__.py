"""The `overturning` kernels find a set that overturns a result, and bound its size."""
