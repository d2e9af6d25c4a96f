"""The `families` kernels serve generalised linear models, with their links and shapes."""
