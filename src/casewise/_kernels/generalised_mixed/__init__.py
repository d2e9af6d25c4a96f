"""These kernels serve generalised linear mixed models with one random term."""
