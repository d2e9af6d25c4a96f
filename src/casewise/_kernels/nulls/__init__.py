"""The `nulls` kernels give the null law of a unit's distance."""
