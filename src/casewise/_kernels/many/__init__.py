"""Kernels that fit one design to many responses, side by side."""
