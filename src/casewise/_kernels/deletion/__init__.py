"""The `deletion` kernels delete each unit from a fit, or add it to one."""
