"""Generalised least squares: linear models with correlated errors."""
