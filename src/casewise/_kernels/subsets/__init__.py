"""The `subsets` kernels enumerate and search sets of units."""
