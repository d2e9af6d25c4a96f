"""The `crossed` kernels serve models with several grouping factors, random or absorbed."""
