"""Kernels for multilevel meta-analyses."""
