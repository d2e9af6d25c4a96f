"""These kernels enumerate and search sets of units."""
