"""The `survival` kernels serve the Cox model."""
