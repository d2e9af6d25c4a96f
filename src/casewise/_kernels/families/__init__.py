"""These kernels serve generalised linear models, with their links and shapes."""
