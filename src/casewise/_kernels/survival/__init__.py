"""These kernels serve the Cox model."""
