"""This kernel serves models with correlated errors."""
